"""The gamma prior on noise precisions that experts for a scalar response share."""

from typing import TYPE_CHECKING, Any, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from vbdr._base import checks
from vbdr._base.numerics import LOG_2PI
from vbdr.block import Block
from vbdr.data import Data
from vbdr.engine.standardising import Conversions
from vbdr.engine.unconstrained import Draw, loosened
from vbdr.experts.base import check_scalar_y
from vbdr.experts.floors import ADDED, added_variance, rounding_variance
from vbdr.experts.residuals import ResidualSums
from vbdr.families import gamma
from vbdr.families.truncated_normal import truncate
from vbdr.units.maps import Units
from vbdr.units.scaled import Reports, reported


class NoisePrior(Protocol):
    @property
    def rate(self) -> Array: ...

    @property
    def noise_floor(self) -> Array: ...

    def replace(self, **changes: object) -> Self: ...


class NoisePosterior(Protocol):
    @property
    def concentration(self) -> Array: ...

    @property
    def rate(self) -> Array: ...

    @property
    def prior(self) -> NoisePrior: ...


NOISE_UNITS: Conversions = {
    "prior_rate": Units.standard_variance,
    "resolution": Units.standard_noise,
}
NOISE_REPORTS: Reports = {"concentration": None, "rate": reported(Units.variance, "rate")}

Prior = TypeVar("Prior", bound=NoisePrior)


class ScalarNoise:
    """For experts with noise precisions τ_k ~ Gamma(a0, b0).

    Subclasses declare the three fields below, in the order that suits their signature.
    """

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            """`prior_concentration`, `prior_rate` and `resolution`."""

    def __post_init__(self) -> None:
        self._set(
            prior_concentration=checks.given("prior_concentration", self.prior_concentration),
            prior_rate=checks.prior(checks.positive, "prior_rate", self.prior_rate),
            resolution=checks.positive("resolution", self.resolution, or_zero=True),
        )

    def _check_noise(self, data: Data) -> None:
        check_scalar_y(self, data)
        for name in ("prior_concentration", "prior_rate", "resolution"):
            checks.shape(name, getattr(self, name), ())

    def _noise_prior(self, learned: Prior) -> Prior:
        """Given values come from the model, so that gradients reach them."""
        rate = learned.rate if self.prior_rate is None else self.prior_rate
        return learned.replace(rate=rate, noise_floor=jax.lax.stop_gradient(learned.noise_floor))

    def _best_rate(self, q: NoisePosterior) -> Array:
        return self.prior_concentration / (q.concentration / q.rate).mean()

    def _added_variance(
        self, prior: NoisePrior, mean: Float[Array, "K D"] | None
    ) -> Float[Array, " #K"]:
        """For experts with these coefficients, whose size sets the rounding of their residuals."""
        own = (
            jnp.zeros(1, prior.rate.dtype) if mean is None else rounding_variance((mean**2).sum(1))
        )
        return added_variance(self.resolution, prior.noise_floor + own, self.prior_rate is None)

    def _expected_log_density(
        self, q: NoisePosterior, square: Float[Array, "#K N"]
    ) -> Float[Array, "K N"]:
        """E[ln N(e; 0, 1/τ_k)] for squared residuals `[K, rows]`."""
        precision = q.concentration / q.rate
        offset = gamma.expected_log(q.concentration, q.rate) - LOG_2PI
        offset -= precision * self._added_variance(q.prior, getattr(q, "mean", None))
        return 0.5 * (offset[:, None] - precision[:, None] * square)

    def _expected_at(
        self, q: NoisePosterior, block: Block, mean: Float[Array, "K N"]
    ) -> Float[Array, "K N"]:
        """ℓ, but for the coefficients' uncertainty. An interval's latent y is integrated out:

        ℓ = ½ [ψ(a) − ln a − (a/b) h²/12] + ln Z,        Z = Φ(U) − Φ(L).
        """
        if block.ends is None:
            return self._expected_log_density(q, (block.y[None] - mean) ** 2)
        (lower, upper), scale = block.ends, jnp.sqrt(q.rate / q.concentration)[:, None]
        log_mass = truncate(lower[None], upper[None], mean, scale).log_mass
        peak = self._expected_log_density(q, jnp.zeros_like(scale)) + LOG_2PI / 2
        # A probability, unlike a density, has no factor 1/σ.
        return peak + log_mass + jnp.where((lower < upper)[None], jnp.log(scale), 0)

    def _residual_sums(
        self,
        q: NoisePosterior,
        block: Block,
        mean: Float[Array, "K N"],
        counts: Float[Array, "K N"],
    ) -> ResidualSums:
        if block.ends is None:
            return ResidualSums.of(block.x, block.y[None] - mean, counts)
        (lower, upper), scale = block.ends, jnp.sqrt(q.rate / q.concentration)[:, None]
        latent = truncate(lower[None], upper[None], mean, scale)
        return ResidualSums.of(block.x, scale * latent.mean, counts, scale**2 * latent.square)

    def _noise(
        self,
        count: Float[Array, " K"],
        square: Float[Array, " K"],
        prior: NoisePrior,
        mean: Float[Array, "K D"] | None,
    ) -> tuple[Float[Array, " K"], Float[Array, " K"]]:
        """The concentration and rate after `count` rows whose squared residuals sum to `square`."""
        square = square + count * self._added_variance(prior, mean)
        return self.prior_concentration + count / 2, prior.rate + square / 2

    def _noise_divergence(self, q: NoisePosterior) -> Array:
        prior_rate = self._noise_prior(q.prior).rate
        return gamma.divergence(q.concentration, q.rate, self.prior_concentration, prior_rate).sum()

    def _noise_centre(self, q: NoisePosterior, used: Int[Array, " U"]) -> dict[str, Array]:
        return {"log_precision": jnp.log(q.concentration / q.rate)[used]}

    def _noise_draw(
        self, q: NoisePosterior, used: Int[Array, " U"], log_precision: Float[Array, " U"]
    ) -> dict[str, Array]:
        mean = getattr(q, "mean", None)
        added = self._added_variance(q.prior, None if mean is None else mean[used])
        return {"noise_scale": jnp.exp(-log_precision / 2), ADDED: added[:, None]}

    def _noise_log_prior(self, q: NoisePosterior, log_precision: Float[Array, " U"]) -> Array:
        twice = 2 * self._noise_prior(q.prior).rate * jnp.exp(log_precision).sum()
        count = 2 * len(log_precision) * self.prior_concentration
        rest = loosened(count, twice, 1.0) if self.prior_rate is None else -twice / 2
        return self.prior_concentration * log_precision.sum() + rest


def log_normal(
    draw: Draw,
    block: Block,
    mean: Float[Array, "#K #N"],
    scale: Float[Array, " K #N"] | None = None,
) -> Float[Array, "K N"]:
    """The log density of y, or the log probability of its interval. `scale` is the draw's own."""
    scale = draw["noise_scale"][:, None] if scale is None else scale
    rate, log_scale = 1 / scale, jnp.log(scale)
    rounding = draw.get(ADDED, 0) * rate**2 / 2
    if block.ends is None:
        return -(((block.y[None] - mean) * rate) ** 2) / 2 - (log_scale + LOG_2PI / 2 + rounding)
    lower, upper = (end[None] for end in block.ends)
    log_mass = truncate(lower, upper, mean, scale).log_mass
    return log_mass - jnp.where(lower < upper, 0, log_scale) - rounding
