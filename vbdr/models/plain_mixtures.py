"""Mixtures without covariates. Each is a Dirichlet gate paired with experts."""

import abc
import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from vbdr._base import checks
from vbdr._base.numerics import diagonal, diagonal_matrix, epsilon
from vbdr._base.pytree import static
from vbdr.block import Block
from vbdr.data import Data
from vbdr.engine.state import Predictive
from vbdr.experts.base import Experts
from vbdr.experts.floors import pulled_in
from vbdr.experts.normal_wishart import (
    NormalWishartExperts,
    NormalWishartPosterior,
    NormalWishartPrior,
)
from vbdr.experts.zero_mean import ZeroMeanExperts
from vbdr.gates.base import Gate
from vbdr.gates.dirichlet import DirichletGate
from vbdr.models.mixture import Mixture, MixturePosterior
from vbdr.models.starts.clustering import agglomerated, cluster, standardized, whitened
from vbdr.predictive.mixture import StudentMixture
from vbdr.predictive.multivariate import MultivariateStudentMixture
from vbdr.units.maps import Survey, Units

_SEEDS = 3  # for each component


class _PlainMixture(Mixture[Predictive]):
    num_components: int = static()
    gate: Gate = DirichletGate()
    experts: Experts = ZeroMeanExperts()

    def __post_init__(self) -> None:
        self._set(num_components=checks.count("num_components", self.num_components))
        checks.instance("gate", self.gate, DirichletGate)

    def parts(self) -> tuple[int, Gate, Experts]:
        return self.num_components, self.gate, self.experts

    def check(self, data: Data, posterior: MixturePosterior | None = None) -> None:
        checks.no_covariates(self, data.x, data.gate_x)
        super().check(data, posterior)

    @abc.abstractmethod
    def _clusters(self, sample: Block, uniforms: Float[Array, " M"]) -> Float[Array, "K N"]:
        """The rows that each component starts from, by a few random numbers for each."""

    def start(self, sample: Block, key: Array) -> MixturePosterior:
        if sample.responsibilities is None:
            uniforms = jax.random.uniform(key, (_SEEDS * self.num_components,), jnp.float32)
            clusters = self._clusters(sample, uniforms.astype(sample.y.dtype))
            sample = dataclasses.replace(sample, responsibilities=clusters)
        return super().start(sample, key)


class BroadComponents(NormalWishartExperts):
    """Components whose covariance has that of the data as its prior mean.

    A learned prior shrinks with the components, which then keep splitting instead of emptying.
    This one is too broad for a component to collapse onto tied values.
    """

    resolution: Any = 0.0

    def units_from(self, survey: Survey) -> Units:
        return survey.experts

    def _mean_precision(self, sample: Block) -> None:
        """A prior on the components' shared mean would depend on the coordinates."""

    def _prior(self, learned: NormalWishartPrior) -> NormalWishartPrior:
        scatter = jax.lax.stop_gradient(learned.scatter)
        if self._units is not None and (covariance := self._units.y_covariance) is not None:
            lift = 64 * epsilon(scatter) * diagonal(covariance)
            scatter = 2 * (
                covariance + diagonal_matrix(jax.lax.stop_gradient(learned.noise_floor) + lift)
            )
        return super()._prior(learned.replace(scatter=scatter))

    def _learn_prior(self, q: NormalWishartPosterior) -> NormalWishartPrior:
        return self._prior(super()._learn_prior(q).replace(scatter=q.prior.scatter))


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

    default_restarts: ClassVar[int] = 1  # its merges and splits do more than further starts

    experts: Experts = BroadComponents()

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.instance("experts", self.experts, NormalWishartExperts)

    def sample_size(self) -> int:
        """Enough for the shapes of small clusters to show."""
        return max(super().sample_size(), min(256 * self.num_components, 4096))

    def _clusters(self, sample: Block, uniforms: Float[Array, " M"]) -> Float[Array, "K N"]:
        points = whitened(self.experts.working_response(sample))
        return agglomerated(points, uniforms, self.num_components)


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

    def _clusters(self, sample: Block, uniforms: Float[Array, " M"]) -> Float[Array, "K N"]:
        size = jnp.abs(sample.y)
        points = standardized(jnp.log(size / (pulled_in(size).mean() + 1e-30) + 0.1)[None])
        return cluster(points, uniforms[: self.num_components])
