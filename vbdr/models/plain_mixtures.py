"""Mixtures without covariates. Each is a Dirichlet gate paired with experts."""

import abc
import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from vbdr._base import checks
from vbdr._base.numerics import diagonal, diagonal_matrix, einsum, epsilon
from vbdr._base.pytree import static
from vbdr.block import Block
from vbdr.data import Data
from vbdr.engine.state import Predictive
from vbdr.experts.base import Experts
from vbdr.experts.normal_wishart import (
    NormalWishartExperts,
    NormalWishartPosterior,
    NormalWishartPrior,
)
from vbdr.experts.zero_mean import ZeroMeanExperts
from vbdr.gates.base import Gate
from vbdr.gates.dirichlet import DirichletGate
from vbdr.models.mixture import Mixture, MixturePosterior, MixtureSums
from vbdr.models.starts.clustering import cluster, standardized, whitened
from vbdr.predictive.mixture import StudentMixture
from vbdr.predictive.multivariate import MultivariateStudentMixture


class _PlainMixture(Mixture[Predictive]):
    num_components: int = static()
    gate: Gate = DirichletGate()
    experts: Experts = ZeroMeanExperts()
    _seed_candidates: ClassVar[int] = 1

    def __post_init__(self) -> None:
        self._set(num_components=checks.count("num_components", self.num_components))
        checks.instance("gate", self.gate, DirichletGate)

    def parts(self) -> tuple[int, Gate, Experts]:
        return self.num_components, self.gate, self.experts

    def check(self, data: Data, posterior: MixturePosterior | None = None) -> None:
        checks.no_covariates(self, data.x, data.gate_x)
        super().check(data, posterior)

    @abc.abstractmethod
    def _cluster_on(self, sample: Block) -> Float[Array, "C N"]:
        """The points whose k-means clusters start the components."""

    def start(self, sample: Block, key: Array) -> MixturePosterior:
        if sample.responsibilities is None:
            uniforms = jax.random.uniform(key, (self.num_components,), jnp.float32)
            points = self._cluster_on(sample)
            clusters = cluster(points, uniforms.astype(points.dtype), self._seed_candidates)
            sample = dataclasses.replace(sample, responsibilities=clusters)
        return super().start(sample, key)


class BroadComponents(NormalWishartExperts):
    """Components whose covariance has that of the data as its prior mean.

    A learned prior shrinks with the components, which then keep splitting instead of emptying.
    """

    def _first_scatter(self, residual: Array, floor: Array) -> Array:
        return self.scatter_of(einsum("pn,qn->pq", residual, residual) / residual.shape[1], floor)

    def scatter_of(self, covariance: Float[Array, "P P"], floor: Array) -> Float[Array, "P P"]:
        variance = diagonal(covariance)
        return 2 * (covariance + diagonal_matrix(floor + 64 * epsilon(variance) * variance))

    def _learn_prior(self, q: NormalWishartPosterior) -> NormalWishartPrior:
        return super()._learn_prior(q).replace(scatter=q.prior.scatter)


class GaussianMixture(_PlainMixture[MultivariateStudentMixture]):
    """y ~ Σ_k π_k N(μ_k, Σ_k), for `Data(y=y)` with y `[N, P]`.

    This is the variational Gaussian mixture (Attias, 2000), whose spare components empty
    themselves. The weights are `posterior.gate.mean`, the centres `posterior.experts.mean[:, 0]`,
    and the covariances `posterior.experts.covariance`.

    Args:
        num_components: K.
        gate: A `DirichletGate`, for the prior on the weights.
        experts: `NormalWishartExperts`, for the prior on the components. Here D is 1. By default
            the prior scatter is twice the covariance of the data, and the rest is learned.

    >>> mixture = vbdr.GaussianMixture(3)
    >>> result = vbdr.fit(mixture, vbdr.Data(y=jnp.c_[data.x[:, 1], data.y]), key)
    >>> vbdr.predict(mixture, result.posterior).sample(key, (5,)).shape
    (5, 2)
    """

    experts: Experts = BroadComponents()
    _seed_candidates: ClassVar[int] = 8

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.instance("experts", self.experts, NormalWishartExperts)

    def _cluster_on(self, sample: Block) -> Float[Array, "C N"]:
        return whitened(sample.y)

    def _with_broad_prior(
        self, posterior: MixturePosterior, statistics: MixtureSums
    ) -> MixturePosterior:
        """The sums give the data's covariance exactly, so gradients through a fit follow it too."""
        if not isinstance(self.experts, BroadComponents):
            return posterior
        q, sums = posterior.experts, statistics.experts
        total = sums.count.sum()
        centre = (sums.count[:, None] * q.mean[:, 0] + sums.cross[:, 0]).sum(0) / total
        covariance = sums.moved(centre[None, None] - q.mean).square.sum(0) / total
        prior = q.prior.replace(scatter=self.experts.scatter_of(covariance, q.prior.noise_floor))
        return posterior.replace(experts=q.replace(prior=prior))

    def objective(self, posterior: MixturePosterior, statistics: MixtureSums) -> Float[Array, ""]:
        return super().objective(self._with_broad_prior(posterior, statistics), statistics)

    def update(
        self, posterior: MixturePosterior, statistics: MixtureSums, step_size: Float[Array, ""]
    ) -> MixturePosterior:
        return super().update(self._with_broad_prior(posterior, statistics), statistics, step_size)


class ScaleMixture(_PlainMixture[StudentMixture]):
    """y ~ Σ_k π_k N(0, σ_k²), for `Data(y=y)` with y `[N]`.

    Such a mixture describes symmetric, heavy tails (Andrews and Mallows, 1974). The weights are
    `posterior.gate.mean`, and the standard deviations `posterior.experts.scale`.

    Args:
        num_components: K.
        gate: A `DirichletGate`, for the prior on the weights.
        experts: `ZeroMeanExperts`, for the prior on the precisions.

    >>> vbdr.fit(vbdr.ScaleMixture(2), vbdr.Data(y=data.y), key).posterior.experts.scale.shape
    (2,)
    """

    experts: Experts = ZeroMeanExperts()

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.instance("experts", self.experts, ZeroMeanExperts)

    def _cluster_on(self, sample: Block) -> Float[Array, "C N"]:
        size = jnp.abs(sample.y)
        return standardized(jnp.log(size + 0.1 * size.mean() + 1e-30)[None])
