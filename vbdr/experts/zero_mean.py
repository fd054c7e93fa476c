"""Normal components with mean zero and an unknown scale."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from vbdr import checks
from vbdr.block import Block, Design
from vbdr.data import Data
from vbdr.experts.residuals import noise_floor
from vbdr.experts.scalar_noise import ScalarNoiseExperts
from vbdr.families import gamma
from vbdr.numerics import push_positive
from vbdr.predictive.mixture import StudentMixture
from vbdr.pytree import Pytree


class ZeroMeanPrior(Pytree):
    rate: Array
    noise_floor: Array


class ZeroMeanPosterior(Pytree):
    """q(τ_k) = Gamma(concentration_k, rate_k)."""

    concentration: Array
    rate: Array
    prior: ZeroMeanPrior

    @property
    def scale(self) -> Array:
        return jnp.sqrt(self.rate / self.concentration)


class ZeroMeanExperts(ScalarNoiseExperts):
    """Components y ~ N(0, 1/τ_k), with τ_k ~ Gamma(a0, b0). They ignore x.

    Args:
        prior_concentration: a0.
        prior_rate: b0. None learns it.
        resolution: The step to which y was rounded, as in `NormalGammaExperts`.

    >>> model = vbdr.ScaleMixture(3, experts=vbdr.ZeroMeanExperts(prior_rate=0.1))
    """

    prior_concentration: Any = 2.0
    prior_rate: Any = None
    resolution: Any = 0.0

    def check(self, data: Data, posterior: Any = None) -> None:
        super().check(data, posterior)
        if posterior is not None:
            checks.instance("posterior.experts", posterior, ZeroMeanPosterior)

    def start(self, sample: Block, counts: Array) -> ZeroMeanPosterior:
        floor = noise_floor(sample.y)
        prior = self._noise_prior(ZeroMeanPrior(0.1 * jnp.abs(sample.y).mean() ** 2 + floor, floor))
        return ZeroMeanPosterior(*self._noise(*self.statistics(None, sample, counts), prior), prior)

    def log_likelihood(self, prepared: ZeroMeanPosterior, block: Block) -> Array:
        return self._expected_log_density(prepared, block.y[None] ** 2)

    def statistics(self, prepared: Any, block: Block, counts: Array) -> tuple[Array, Array]:
        return counts.sum(1), (counts * block.y[None] ** 2).sum(1)

    def update(self, posterior: Any, statistics: Any, step_size: Array) -> ZeroMeanPosterior:
        prior = self._noise_prior(posterior.prior.replace(rate=self._best_rate(posterior)))
        return ZeroMeanPosterior(*self._noise(statistics[0], statistics[1], prior), prior)

    def extrapolate(self, new: Any, old: Any, momentum: Array) -> ZeroMeanPosterior:
        return new.replace(
            rate=push_positive(new.scale, old.scale, momentum) ** 2 * new.concentration
        )

    def divergence(self, posterior: ZeroMeanPosterior) -> Array:
        return self._noise_divergence(posterior)

    def predict(self, prepared: Any, x: Design, log_weights: Array) -> StudentMixture:
        noise, df = prepared.scale[:, None] ** 2, 2 * prepared.concentration[:, None]
        return StudentMixture.from_experts(log_weights, 0 * noise, noise, 0 * noise, df)

    def draw(self, posterior: ZeroMeanPosterior, key: Array) -> dict[str, Array]:
        return {"noise_scale": gamma.draw(posterior.concentration, posterior.rate, key) ** -0.5}
