"""Normal components with mean zero and an unknown scale."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from vbdr import readings
from vbdr._base import checks
from vbdr._base.numerics import push_positive
from vbdr._base.pytree import Pytree
from vbdr.block import Block, Design
from vbdr.data import Data
from vbdr.engine.unconstrained import Draw, Unconstrained
from vbdr.experts.base import Experts
from vbdr.experts.floors import clipped, floor_for
from vbdr.experts.scalar_noise import ScalarNoise, log_normal
from vbdr.families import gamma
from vbdr.predictive.mixture import StudentMixture


class ZeroMeanPrior(Pytree):
    rate: Float[Array, ""]
    noise_floor: Float[Array, ""]


class ZeroMeanPosterior(Pytree):
    """q(τ_k) = Gamma(concentration_k, rate_k)."""

    concentration: Float[Array, " K"]
    rate: Float[Array, " K"]
    prior: ZeroMeanPrior

    @property
    def scale(self) -> Array:
        return jnp.sqrt(self.rate / self.concentration)


class ZeroMeanExperts(
    ScalarNoise, Experts[ZeroMeanPosterior, tuple[Array, Array], ZeroMeanPosterior, StudentMixture]
):
    """Components y ~ N(0, 1/τ_k), with τ_k ~ Gamma(a0, b0). They ignore x.

    A mixture of them is symmetric, with heavier tails than a normal (Andrews and Mallows, 1974).

    Args:
        prior_concentration: a0.
        prior_rate: b0. None learns it.
        resolution: The step to which y was rounded, as in `NormalGammaExperts`.

    >>> model = vbdr.ScaleMixture(3, experts=vbdr.ZeroMeanExperts(prior_rate=0.1))
    """

    prior_concentration: Any = 2.0
    prior_rate: Any = None
    resolution: Any = None

    def __post_init__(self) -> None:
        checks.finite("prior_rate", self.prior_rate)  # they have no standard coordinates
        super().__post_init__()

    def check(self, data: Data, posterior: ZeroMeanPosterior | None = None) -> None:
        self._check_noise(data)
        if posterior is not None:
            checks.posterior_of(self, posterior, ZeroMeanPosterior)

    def _check_sample(self, sample: readings.Sample, count: int) -> None:
        if count > 1 and self.resolution is None and self.prior_rate is None:
            readings.check_point_masses(sample)

    def start(self, sample: Block, counts: Float[Array, "K N"]) -> ZeroMeanPosterior:
        floor = floor_for(sample, self.resolution, len(counts))
        prior = self._noise_prior(
            ZeroMeanPrior(0.1 * jnp.abs(clipped(sample.y)).mean() ** 2 + floor, floor)
        )
        return ZeroMeanPosterior(
            *self._noise(*self.statistics(None, sample, counts), prior, None), prior
        )

    def log_likelihood(self, prepared: ZeroMeanPosterior, block: Block) -> Float[Array, "K N"]:
        return self._expected_log_density(prepared, block.y[None] ** 2)

    def statistics(
        self, prepared: ZeroMeanPosterior | None, block: Block, counts: Float[Array, "K N"]
    ) -> tuple[Float[Array, " K"], Float[Array, " K"]]:
        return counts.sum(1), (counts * block.y[None] ** 2).sum(1)

    def update(
        self,
        posterior: ZeroMeanPosterior,
        statistics: tuple[Float[Array, " K"], Float[Array, " K"]],
        step_size: Float[Array, ""],
    ) -> ZeroMeanPosterior:
        prior = self._noise_prior(posterior.prior.replace(rate=self._best_rate(posterior)))
        return ZeroMeanPosterior(*self._noise(statistics[0], statistics[1], prior, None), prior)

    def extrapolate(
        self, new: ZeroMeanPosterior, old: ZeroMeanPosterior, momentum: Float[Array, ""]
    ) -> ZeroMeanPosterior:
        return new.replace(
            rate=push_positive(new.scale, old.scale, momentum) ** 2 * new.concentration
        )

    def divergence(self, posterior: ZeroMeanPosterior) -> Float[Array, ""]:
        return self._noise_divergence(posterior)

    def predict(
        self, prepared: ZeroMeanPosterior, x: Design, log_weights: Float[Array, "K N"]
    ) -> StudentMixture:
        noise, df = prepared.scale[:, None] ** 2, 2 * prepared.concentration[:, None]
        return StudentMixture.from_experts(log_weights, 0 * noise, noise, 0 * noise, df)

    def draw(self, posterior: ZeroMeanPosterior, key: Array) -> dict[str, Array]:
        return {"noise_scale": gamma.draw(posterior.concentration, posterior.rate, key) ** -0.5}

    def _is_conjugate(self) -> bool:
        return True

    def log_density(self, draw: Draw, block: Block) -> Float[Array, "K N"]:
        return log_normal(draw, block, jnp.zeros_like(block.y)[None])

    def unconstrained(self, posterior: ZeroMeanPosterior, used: Int[Array, " U"]) -> Unconstrained:
        return Unconstrained(
            self._noise_centre(posterior, used),
            lambda point: self._noise_draw(posterior, used, point["log_precision"]),
            lambda point: self._noise_log_prior(posterior, point["log_precision"]),
        )
