"""Mixtures without covariates. Each is a Dirichlet gate paired with experts."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from vbdr import checks
from vbdr.block import Block
from vbdr.data import Data
from vbdr.experts.base import Experts
from vbdr.experts.normal_wishart import NormalWishartExperts
from vbdr.experts.zero_mean import ZeroMeanExperts
from vbdr.gates.base import Gate
from vbdr.gates.dirichlet import DirichletGate
from vbdr.models.clustering import standardized
from vbdr.models.mixture import Mixture
from vbdr.pytree import static


class _PlainMixture(Mixture):
    num_components: int = static()
    gate: Gate = DirichletGate()
    experts: Any = None

    def __post_init__(self) -> None:
        self._set(num_components=checks.count("num_components", self.num_components))
        checks.instance("gate", self.gate, DirichletGate)

    def parts(self) -> tuple[int, Gate, Experts]:
        return self.num_components, self.gate, self.experts

    def check(self, data: Data, posterior: Any = None) -> None:
        checks.no_covariates(self, data.x, data.gate_x)
        super().check(data, posterior)


class BroadComponents(NormalWishartExperts):
    """Components whose prior scatter stays at about the variance of the data.

    A learned one shrinks with the components, which then keep splitting instead of emptying.
    """

    def _first_scatter(self, variance: Array) -> Array:
        return 2 * variance

    def _learn_prior(self, q: Any) -> Any:
        return super()._learn_prior(q).replace(scatter=jax.lax.stop_gradient(q.prior.scatter))


class GaussianMixture(_PlainMixture):
    """The variational Gaussian mixture, for `Data(y=y)` with y `[N, P]`.

    Spare components empty themselves. The weights are `posterior.gate.mean`, the centres
    `posterior.experts.mean[:, 0]`, and the covariances `posterior.experts.covariance`.

    Args:
        num_components: K.
        gate: A `DirichletGate`, for the prior on the weights.
        experts: `NormalWishartExperts`, for the prior on the components. Here D is 1. By default
            the prior scatter is about the variance of the data, and the rest is learned.

    >>> mixture = vbdr.GaussianMixture(3)
    >>> result = vbdr.fit(mixture, vbdr.Data(y=jnp.c_[data.x[:, 1], data.y]), key)
    >>> vbdr.predict(mixture, result.posterior).sample(key, (5,)).shape
    (5, 2)
    """

    experts: Any = BroadComponents()

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.instance("experts", self.experts, NormalWishartExperts)

    def _cluster_on(self, sample: Block, uniform: Array) -> Array:
        return standardized(sample.y)


class ScaleMixture(_PlainMixture):
    """A mixture of zero-mean normals, for `Data(y=y)` with y `[N]`.

    The weights are `posterior.gate.mean`, and the standard deviations `posterior.experts.scale`.

    Args:
        num_components: K.
        gate: A `DirichletGate`, for the prior on the weights.
        experts: `ZeroMeanExperts`, for the prior on the precisions.

    >>> vbdr.fit(vbdr.ScaleMixture(2), vbdr.Data(y=data.y), key).posterior.experts.scale.shape
    (2,)
    """

    experts: Any = ZeroMeanExperts()

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.instance("experts", self.experts, ZeroMeanExperts)

    def _cluster_on(self, sample: Block, uniform: Array) -> Array:
        size = jnp.abs(sample.y)
        return standardized(jnp.log(size + 0.1 * size.mean() + 1e-30)[None])
