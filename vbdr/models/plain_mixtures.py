"""Mixtures without covariates. Each is a Dirichlet gate paired with experts."""

import abc
import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from vbdr._base import checks
from vbdr._base.numerics import diagonal, diagonal_matrix, epsilon
from vbdr._base.pytree import static
from vbdr.block import Block
from vbdr.data import Data
from vbdr.engine.state import Predictive
from vbdr.engine.unconstrained import Unconstrained
from vbdr.experts.base import Experts
from vbdr.experts.floors import clipped
from vbdr.experts.normal_wishart import (
    NormalWishartExperts,
    NormalWishartPosterior,
    NormalWishartPrior,
    total_precision,
)
from vbdr.experts.zero_mean import ZeroMeanExperts
from vbdr.families import gaussian
from vbdr.gates.base import Gate
from vbdr.gates.dirichlet import DirichletGate
from vbdr.models.mixture import Mixture, MixturePosterior
from vbdr.models.starts.clustering import agglomerated, cluster, standardized, whitened
from vbdr.predictive.mixture import StudentMixture
from vbdr.predictive.multivariate import MultivariateStudentMixture
from vbdr.units.maps import Survey, Units

_ULPS = 64  # of the data's variance
_SEEDS = 3  # for each component
_FIRMNESS = 100.0  # the nats that it costs to shrink a broad prior by a further factor of e
_LEAST = 0.02  # of the broad prior, which bounds a component that sits on tied values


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
    """Components whose prior scatter is a multiple of the data's covariance: twice, at most.

    A freely learned prior shrinks with the components, which then keep splitting instead of
    emptying. This one shrinks only if many rows show that it would blur thin or distant clusters.
    """

    resolution: Any = 0.0

    def units_from(self, survey: Survey) -> Units:
        return survey.experts

    def _mean_precision(self, sample: Block) -> None:
        """A prior on the components' shared mean would depend on the coordinates."""

    def _broadest(self, floor: Float[Array, " P"]) -> Float[Array, "P P"] | None:
        """A posterior with no standard coordinates keeps the scatter that it has."""
        if self._units is None or (covariance := self._units.y_covariance) is None:
            return None
        lift = jax.lax.stop_gradient(floor) + 64 * epsilon(floor) * diagonal(covariance)
        return 2 * (covariance + diagonal_matrix(lift))

    def _first_scatter(self, residual: Float[Array, "P N"], floor: Float[Array, " P"]) -> Array:
        broadest = self._broadest(floor)
        return super()._first_scatter(residual, floor) if broadest is None else broadest

    def _prior(self, learned: NormalWishartPrior) -> NormalWishartPrior:
        scatter = jax.lax.stop_gradient(learned.scatter)
        if (broadest := self._broadest(learned.noise_floor)) is not None:
            scatter = _share(learned, broadest) * broadest
        return super()._prior(learned.replace(scatter=scatter))

    def _learn_prior(self, q: NormalWishartPosterior) -> NormalWishartPrior:
        prior, scatter = super()._learn_prior(q), q.prior.scatter
        if (broadest := self._broadest(prior.noise_floor)) is not None:
            usual = prior.df * len(q.df) * len(broadest) / 2
            found = (broadest * total_precision(q)).sum() / 2
            # Rounding would rule a component that is much thinner than this.
            least = jnp.maximum(_ULPS * epsilon(scatter) * q.df.mean(), _LEAST)
            least = jnp.minimum(
                least, _share(q.prior, broadest)
            )  # or more rows would lower the ELBO
            best = (usual + _FIRMNESS) / (found + _FIRMNESS)
            scatter = broadest * jnp.minimum(jnp.maximum(best, least), 1)
        return self._prior(prior.replace(scatter=scatter))

    def _divergence(self, posterior: NormalWishartPosterior) -> Float[Array, ""]:
        divergence = super()._divergence(posterior)
        if (broadest := self._broadest(posterior.prior.noise_floor)) is None:
            return divergence
        share = _share(posterior.prior, broadest)
        return divergence + _FIRMNESS * (share - 1 - jnp.log(share))

    def _unconstrained(
        self, posterior: NormalWishartPosterior, used: Int[Array, " U"], firm: bool = True
    ) -> Unconstrained:
        return super()._unconstrained(posterior, used, firm)


def _share(prior: NormalWishartPrior, broadest: Float[Array, "P P"]) -> Float[Array, ""]:
    return (
        diagonal(gaussian.as_matrix(prior.scatter, len(broadest))).sum() / diagonal(broadest).sum()
    )


class GaussianMixture(_PlainMixture[MultivariateStudentMixture]):
    """y ~ Σ_k π_k N(μ_k, Σ_k), for `Data(y=y)` with y `[N, P]`.

    This is the variational Gaussian mixture (Attias, 2000), whose spare components empty
    themselves. The weights are `posterior.gate.mean`, the centres `posterior.experts.mean[:, 0]`,
    and the covariances `posterior.experts.covariance`.

    Args:
        num_components: K.
        gate: A `DirichletGate`, for the prior on the weights.
        experts: `NormalWishartExperts`, for the prior on the components. Here D is 1. By default
            the prior scatter is up to twice the covariance of the data, and the rest is learned.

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
        points = standardized(jnp.log(size / (clipped(size).mean() + 1e-30) + 0.1)[None])
        return cluster(points, uniforms[: self.num_components])
