"""Linear-Gaussian experts whose log variance is linear in x."""

from typing import Any, ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from vbdr._base import checks
from vbdr._base.numerics import LOG_2PI, bounded_exp, push
from vbdr._base.pytree import Pytree
from vbdr._base.standard import Zero
from vbdr.block import Block, Design, design_widths
from vbdr.data import UPPER, Data
from vbdr.engine.standardising import Conversions
from vbdr.engine.unconstrained import Draw, Point, Unconstrained
from vbdr.experts.base import check_scalar_y, own_counts
from vbdr.experts.coefficients import (
    COEFFICIENT_UNITS,
    CoefficientPrior,
    Coefficients,
    LearnedPrior,
    Moments,
    NewtonSums,
)
from vbdr.experts.floors import ADDED, added_variance, clipped, floor_for, rounding_variance
from vbdr.experts.scalar_noise import log_normal
from vbdr.experts.standardised import RegressionExperts
from vbdr.families import gaussian
from vbdr.families.truncated_normal import truncate
from vbdr.predictive.mixture import StudentMixture
from vbdr.units.maps import Units
from vbdr.units.scaled import Reports
from vbdr.units.scaler import Scaler

# With a broader prior on δ, few rows let the variance fall to nothing at the edge of the design.
_LOG_VARIANCE_UNIT, _LOG_VARIANCE_BREADTH = 0.5, 2.0
_LARGEST_SQUARE = 1e25  # of a standardised residual, so that an empty expert's stays finite
# The variance of a predicted log variance, beyond which a t cannot follow it.
_MOST_UNCERTAINTY = 4.0


def _in_use(units: Units) -> Units:
    """Only a constant in x can take a change of y's scale into the log variance."""
    y = cast(Scaler, units.y)
    return units.replace(y=y.replace(scale=jnp.where((units.x.constant != 0).any(), y.scale, 1)))


def _of_log_variance(units: Units) -> Units:
    shift = 2 * jnp.log(cast(Scaler, units.y).scale)
    return units.replace(y=Scaler(shift, jnp.zeros_like(shift), jnp.ones_like(shift)))


def _moments(q: Coefficients, units: Units) -> Moments:
    return Moments(units.coefficients(q.mean), units.covariance(q.covariance))


class HeteroscedasticPosterior(Coefficients):
    """q(β_k) = N(mean_k, covariance_k), with shapes `[K, D]` and `[K, D, D]`.

    `log_variance` is q(δ_k), and has a `mean` and a `covariance` of the same shapes.
    """

    log_variance: Coefficients
    noise_floor: Float[Array, ""]

    reports: ClassVar[Reports] = {
        "mean": lambda q, units: _moments(q, _in_use(units)).mean,
        "covariance": lambda q, units: _moments(q, _in_use(units)).covariance,
        "log_variance": lambda q, units: _moments(q.log_variance, _of_log_variance(_in_use(units))),
    }


class HeteroscedasticSums(Pytree):
    mean: NewtonSums
    log_variance: NewtonSums


class _Prepared(NamedTuple):
    mean: Moments
    log_variance: Moments
    added_variance: Float[Array, "K 1"]


class _Terms(NamedTuple):
    log_likelihood: Float[Array, "K N"]
    precision: Float[Array, "K N"]  # t
    residual: Float[Array, "K N"]
    square: Float[Array, "K N"]  # t E


class HeteroscedasticExperts(RegressionExperts[HeteroscedasticSums, StudentMixture]):
    """Experts y ~ N(x·β_k, exp(x·δ_k)), whose spread grows or shrinks with x.

    The model is that of Nott, Tan, Villani and Kohn (2012). x needs a column of ones, which sets
    the level of the noise. It takes `y_upper`.

    Args:
        prior_mean: m0, a scalar or `[D]`.
        prior_precision: Λ0 in β_k ~ N(m0, Λ0⁻¹): a scalar, a diagonal `[D]` or a matrix `[D, D]`.
            None learns how far the experts' average lies from m0, and how much they differ.
        log_variance_prior_mean: The same for δ_k.
        log_variance_prior_precision: The same for δ_k.
        resolution: The step to which y was rounded, as in `NormalGammaExperts`.

    >>> widening = vbdr.MixtureOfExperts(2, experts=vbdr.HeteroscedasticExperts())
    >>> vbdr.fit(widening, data, key).posterior.experts.log_variance.mean.shape
    (2, 2)
    """

    prior_mean: Any = Zero()
    prior_precision: Any = None
    log_variance_prior_mean: Any = Zero()
    log_variance_prior_precision: Any = None
    resolution: Any = None

    prior_units: ClassVar[Conversions] = COEFFICIENT_UNITS | {
        "log_variance_prior_mean": lambda u, given: _of_log_variance(u).standard_coefficients(
            given
        ),
        "log_variance_prior_precision": Units.standard_precision,
        "resolution": Units.standard_noise,
    }
    draw_units: ClassVar[Conversions] = {
        "coefficients": Units.coefficients,
        "log_variance_coefficients": lambda units, draws: _of_log_variance(units).coefficients(
            draws
        ),
    }

    def __post_init__(self) -> None:
        mean = CoefficientPrior.checked("prior", *self.coefficient_prior)
        spread = CoefficientPrior.checked("log_variance_prior", *self.log_variance_prior)
        self._set(
            prior_mean=mean.mean,
            prior_precision=mean.precision,
            log_variance_prior_mean=spread.mean,
            log_variance_prior_precision=spread.precision,
            resolution=checks.positive("resolution", self.resolution, or_zero=True),
        )

    @property
    def coefficient_prior(self) -> CoefficientPrior:
        return CoefficientPrior(self.prior_mean, self.prior_precision)

    @property
    def log_variance_prior(self) -> CoefficientPrior:
        return CoefficientPrior(self.log_variance_prior_mean, self.log_variance_prior_precision)

    def units_in_use(self, units: Units) -> Units:
        return _in_use(units)

    def extra_names(self) -> tuple[str, ...]:
        return (UPPER,)

    def _check(self, data: Data, posterior: HeteroscedasticPosterior | None) -> None:
        check_scalar_y(self, data)
        width = design_widths(data)[0]
        self.coefficient_prior.check("prior", width)
        self.log_variance_prior.check("log_variance_prior", width)
        checks.shape("resolution", self.resolution, ())
        if posterior is not None:
            checks.posterior_of(self, posterior, HeteroscedasticPosterior)
            checks.columns("x", width, posterior.mean.shape[-1])

    def row_cost(self, data: Data, count: int) -> int:
        return 4 * count

    def state_cost(self, data: Data, count: int) -> int:
        return count * design_widths(data)[0] ** 2

    def _start(self, sample: Block, counts: Float[Array, "K N"]) -> HeteroscedasticPosterior:
        """Each expert's own line, with a variance that does not yet follow x."""
        x, floor = sample.x, floor_for(sample, self.resolution, len(counts))
        added = added_variance(self.resolution, floor, True)
        # Every expert gets a row's worth of the whole sample, so that an empty one starts near it.
        tame = clipped(sample.y)[None]
        usual = (tame == sample.y[None]).astype(tame.dtype)
        counts = own_counts(sample, counts) + usual / len(sample.weights)
        pooled = gaussian.least_squares(x.values, tame)
        mean = jnp.broadcast_to(pooled, (len(counts), x.width))
        scale = jnp.sqrt(jnp.abs(tame - x.linear(pooled)).mean() ** 2 + added)
        learned, variance = LearnedPrior.first(x), jnp.full_like(mean[:, :1], scale**2)
        for _ in range(2):
            slope = (sample.y[None] - x.linear(mean)) / variance
            sums = NewtonSums.of(sample, counts, slope, 1 / variance)
            line = self.coefficient_prior.solved(mean, learned, sums)
            mean, uncertainty = line.mean, x.quadratic(line.covariance)
            squares = counts * ((sample.y[None] - x.linear(mean)) ** 2 + uncertainty + added)
            variance = squares.sum(1, keepdims=True) / counts.sum(1, keepdims=True)
        level = jnp.log(variance) * gaussian.least_squares(x.values, jnp.ones_like(counts[:1]))
        sums = NewtonSums.of(sample, counts, jnp.zeros_like(variance), jnp.full_like(variance, 0.5))
        learned = LearnedPrior.first(x, _LOG_VARIANCE_UNIT, _LOG_VARIANCE_BREADTH)
        spread = self.log_variance_prior.solved(level, learned, sums).replace(mean=level)
        return HeteroscedasticPosterior(**vars(line), log_variance=spread, noise_floor=floor)

    def _prepare(self, posterior: HeteroscedasticPosterior) -> _Prepared:
        floor = jax.lax.stop_gradient(posterior.noise_floor)
        floor += rounding_variance((posterior.mean**2).sum(1, keepdims=True))
        mean, spread = (Moments(q.mean, q.covariance) for q in (posterior, posterior.log_variance))
        return _Prepared(mean, spread, added_variance(self.resolution, floor, True))

    def _terms(self, prepared: _Prepared, block: Block) -> _Terms:
        """ℓ = −½ [ln 2π + M + t E], where the log variance has the mean M and the variance v.

        The expected precision is t = exp(v/2 − M), and E = e² + xᵀ Q⁻¹ x.
        """
        mean, variance = prepared.mean.at(block.x)
        log_variance, uncertainty = prepared.log_variance.at(block.x)
        log_precision = uncertainty / 2 - log_variance
        precision = bounded_exp(log_precision)
        rest = jnp.minimum(precision * (variance + prepared.added_variance), _LARGEST_SQUARE)
        if block.ends is None:
            residual = block.y[None] - mean
            square = jnp.minimum(precision * residual**2 + rest, _LARGEST_SQUARE)
            return _Terms(-(LOG_2PI + log_variance + square) / 2, precision, residual, square)
        (lower, upper), scale = block.ends, jax.lax.rsqrt(precision)
        latent = truncate(lower[None], upper[None], mean, scale)
        # A probability, unlike a density, has no factor 1/σ.
        log_mass = latent.log_mass + jnp.where((lower < upper)[None], jnp.log(scale), 0)
        log_likelihood = log_mass - (log_variance + rest) / 2
        return _Terms(log_likelihood, precision, scale * latent.mean, latent.square + rest)

    def _log_likelihood(self, prepared: _Prepared, block: Block) -> Float[Array, "K N"]:
        return self._terms(prepared, block).log_likelihood

    def _statistics(
        self, prepared: _Prepared, block: Block, counts: Float[Array, "K N"]
    ) -> HeteroscedasticSums:
        _, precision, residual, square = self._terms(prepared, block)
        return HeteroscedasticSums(
            NewtonSums.of(block, counts, precision * residual, precision),
            NewtonSums.of(block, counts, (square - 1) / 2, square / 2),
        )

    def _update(
        self,
        posterior: HeteroscedasticPosterior,
        statistics: HeteroscedasticSums,
        step_size: Float[Array, ""],
    ) -> HeteroscedasticPosterior:
        spread = self.log_variance_prior.damped_update(
            posterior.log_variance, statistics.log_variance, step_size
        )
        return HeteroscedasticPosterior(
            **vars(self.coefficient_prior.update(posterior, statistics.mean)),
            log_variance=spread,
            noise_floor=jax.lax.stop_gradient(posterior.noise_floor),
        )

    def _extrapolate(
        self,
        new: HeteroscedasticPosterior,
        old: HeteroscedasticPosterior,
        momentum: Float[Array, ""],
    ) -> HeteroscedasticPosterior:
        spread = push(new.log_variance.mean, old.log_variance.mean, momentum)
        return new.replace(
            mean=push(new.mean, old.mean, momentum),
            log_variance=new.log_variance.replace(mean=spread),
        )

    def _recentre(
        self,
        statistics: HeteroscedasticSums,
        old: HeteroscedasticPosterior,
        new: HeteroscedasticPosterior,
    ) -> HeteroscedasticSums:
        return HeteroscedasticSums(
            statistics.mean.moved(new.mean - old.mean),
            statistics.log_variance.moved(new.log_variance.mean - old.log_variance.mean),
        )

    def _divergence(self, posterior: HeteroscedasticPosterior) -> Float[Array, ""]:
        of_spread = self.log_variance_prior.divergence_of(posterior.log_variance)
        return self.coefficient_prior.divergence_of(posterior) + of_spread

    def _predict(
        self, prepared: _Prepared, x: Design, log_weights: Float[Array, "K N"]
    ) -> StudentMixture:
        """A t with the exact variance, whose tails thicken as the noise's size is less sure."""
        mean, parameter = prepared.mean.at(x)
        log_variance, uncertainty = prepared.log_variance.at(x)
        uncertainty = jnp.minimum(uncertainty, _MOST_UNCERTAINTY)
        noise = bounded_exp(log_variance + uncertainty / 2)
        excess = uncertainty * (noise / (noise + parameter)) ** 2 + 1e-12  # 2/(ν − 2)
        noise, parameter = noise / (1 + excess), parameter / (1 + excess)
        return StudentMixture.from_experts(log_weights, mean, noise, parameter, 2 + 2 / excess)

    def _draw(self, posterior: HeteroscedasticPosterior, key: Array) -> dict[str, Array]:
        parts = {"coefficients": posterior, "log_variance_coefficients": posterior.log_variance}
        return {
            name: q.mean + gaussian.noise(q.precision_factor, own)
            for (name, q), own in zip(parts.items(), jax.random.split(key), strict=True)
        }

    def _log_density(self, draw: Draw, block: Block) -> Float[Array, "K N"]:
        scale = bounded_exp(block.x.linear(draw["log_variance_coefficients"]) / 2)
        return log_normal(draw, block, block.x.linear(draw["coefficients"]), scale)

    def _unconstrained(
        self, posterior: HeteroscedasticPosterior, used: Int[Array, " U"]
    ) -> Unconstrained:
        parts = {
            "coefficients": (self.coefficient_prior, posterior),
            "log_variance_coefficients": (self.log_variance_prior, posterior.log_variance),
        }

        def log_prior(point: Point) -> Any:
            pairs, count = parts.items(), len(posterior.mean)
            return sum(prior.log_density(q.prior, point[name], count) for name, (prior, q) in pairs)

        added = {ADDED: self._prepare(posterior).added_variance[used]}
        centre = {name: q.mean[used] for name, (_, q) in parts.items()}
        return Unconstrained(centre, lambda point: point | added, log_prior)
