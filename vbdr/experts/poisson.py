"""Poisson regressions as experts, for counts."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from vbdr._base import checks
from vbdr._base.numerics import LOG_2PI, Values, bounded_exp, push
from vbdr._base.row_checks import check_each_row
from vbdr._base.standard import Zero
from vbdr.block import Block, Design, design_widths
from vbdr.data import EXPOSURE, Data
from vbdr.engine.standardising import Conversions
from vbdr.experts.base import check_extra, check_scalar_y, own_counts, spoiled
from vbdr.experts.coefficients import (
    COEFFICIENT_REPORTS,
    COEFFICIENT_UNITS,
    CoefficientPrior,
    Coefficients,
    LearnedPrior,
    Moments,
    NewtonSums,
)
from vbdr.experts.standardised import RegressionExperts
from vbdr.families import gamma, gaussian
from vbdr.predictive.counts import NegativeBinomialMixture
from vbdr.predictive.negative_binomial import log_pmf
from vbdr.readings import Sample
from vbdr.units.maps import Survey, Units
from vbdr.units.scaled import Reports

_GOLDEN_RATIO = (1 + 5**0.5) / 2


class PoissonPosterior(Coefficients):
    """q(β_k) = N(mean_k, covariance_k), with shapes `[K, D]` and `[K, D, D]`."""

    reports: ClassVar[Reports] = COEFFICIENT_REPORTS


class PoissonExperts(RegressionExperts[NewtonSums, NegativeBinomialMixture]):
    """Experts y ~ Poisson(s exp(x·β_k)), for a count y over an exposure s.

    The exposure is the time, area or population that was counted over. Pass it as `exposure=` to
    `Data` and to `predict`. A fit without one takes it as 1. A mixture of these experts has more
    spread and more zeros than one Poisson can (Wang, Puterman, Cockburn and Le, 1996).

    Args:
        prior_mean: m0, a scalar or `[D]`.
        prior_precision: Λ0 in β_k ~ N(m0, Λ0⁻¹): a scalar, a diagonal `[D]` or a matrix `[D, D]`.
            None learns how far the experts' average lies from m0, and how much they differ.
        dispersion: d > 0 makes each expert a negative binomial, with the variance λ + d λ² about
            its mean λ. Large counts need it, since a Poisson is then very narrow.

    >>> counts = vbdr.Data([[1.0]] * 3, [9, 21, 30], exposure=[1.0, 2.0, 3.0])
    >>> poisson = vbdr.MixtureOfExperts(1, experts=vbdr.PoissonExperts())
    >>> posterior = vbdr.fit(poisson, counts, key).posterior
    >>> round(float(vbdr.predict(poisson, posterior, [[1.0]], exposure=[5.0]).mean()[0]))
    50
    """

    prior_mean: Any = Zero()
    prior_precision: Any = None
    dispersion: Any = None

    prior_units: ClassVar[Conversions] = COEFFICIENT_UNITS

    def __post_init__(self) -> None:
        mean, precision = CoefficientPrior.checked("prior", self.prior_mean, self.prior_precision)
        self._set(prior_mean=mean, prior_precision=precision)
        self._set(dispersion=checks.positive("dispersion", self.dispersion))

    @property
    def coefficient_prior(self) -> CoefficientPrior:
        return CoefficientPrior(self.prior_mean, self.prior_precision)

    def extra_names(self) -> tuple[str, ...]:
        return (EXPOSURE,)

    def required_names(self) -> tuple[str, ...]:
        return (EXPOSURE,)

    def form(self) -> str:
        return "no dispersion" if self.dispersion is None else "a dispersion"

    def units_from(self, survey: Survey) -> Units:
        return Units(survey.experts.x)

    def draws_in(self, units: Units | None, standard: dict[str, Any]) -> dict[str, Any]:
        draws = super().draws_in(units, standard)
        return draws if units is None else draws | {"rate_ratios": jnp.exp(draws["coefficients"])}

    def _linked(self, sample: Sample) -> np.ndarray:
        return np.log((sample.y + 0.5) / sample.extras.get(EXPOSURE, 1))

    def _check(self, data: Data, posterior: PoissonPosterior | None) -> None:
        check_scalar_y(self, data)
        check_extra(data, EXPOSURE, "is not positive", _not_positive)
        checks.shape("dispersion", self.dispersion, ())
        width = design_widths(data)[0]
        self.coefficient_prior.check("prior", width)
        if posterior is not None:
            checks.posterior_of(self, posterior, PoissonPosterior)
            checks.columns("x", width, posterior.mean.shape[-1])

    def check_y(self, data: Data) -> None:
        check_each_row("y must be a count, but is negative", _negative, data.y, data.weights)
        check_each_row(
            "y must be a count (for a rate, pass the count and exposure=), but is not whole",
            _fractional,
            data.y,
            data.weights,
        )

    def working_response(self, sample: Block) -> Float[Array, " N"]:
        """Log rates. Ties are spread out, or the search would give each small count an expert."""
        even = 0.01 + 0.98 * (np.arange(len(sample.weights)) * _GOLDEN_RATIO % 1)
        rates = sample.y + 2 * _nudge(sample) * even.astype(sample.y.dtype)
        return jnp.log(rates / _exposure(sample))

    def _start(self, sample: Block, counts: Float[Array, "K N"]) -> PoissonPosterior:
        """The first step of iteratively reweighted least squares, from rates near the counts."""
        rates = (sample.y + _nudge(sample))[None]
        working = jnp.log(rates / _exposure(sample)[None])
        pooled = gaussian.least_squares(sample.x.values, working)
        slope = rates * (working - sample.x.linear(pooled)) + sample.y[None] - rates
        if self.dispersion is not None:
            slope, rates = (value / (1 + self.dispersion * rates) for value in (slope, rates))
        # Every expert gets a row's worth of the whole sample, so that an empty one starts near it.
        counts = own_counts(sample, counts) + 1 / len(sample.weights)
        mean = jnp.broadcast_to(pooled, (len(counts), sample.x.width))
        sums = NewtonSums.of(sample, counts, slope, rates)
        learned = LearnedPrior.first(sample.x)
        return PoissonPosterior(**vars(self.coefficient_prior.solved(mean, learned, sums)))

    def _prepare(self, posterior: PoissonPosterior) -> Moments:
        return Moments(posterior.mean, posterior.covariance)

    def _expected(self, prepared: Moments, block: Block) -> "_Expected":
        mean, variance = prepared.at(block.x)
        mean += jnp.log(_exposure(block))[None]
        if self.dispersion is None:
            return _poisson(block.y[None], mean, variance)
        concentration = 1 / jnp.asarray(self.dispersion, mean.dtype)
        return _negative_binomial(block.y[None], mean, variance, concentration)

    def _log_likelihood(self, prepared: Moments, block: Block) -> Float[Array, "K N"]:
        each = self._expected(prepared, block).log_likelihood
        exposure = block.extras.get(EXPOSURE, jnp.ones_like(block.y))
        bad = _negative(block.y) | _fractional(block.y) | ~(exposure > 0)
        return spoiled(each, bad, block)

    def _statistics(
        self, prepared: Moments, block: Block, counts: Float[Array, "K N"]
    ) -> NewtonSums:
        return NewtonSums.of(block, counts, *self._expected(prepared, block)[1:])

    def _update(
        self, posterior: PoissonPosterior, statistics: NewtonSums, step_size: Float[Array, ""]
    ) -> PoissonPosterior:
        moved = self.coefficient_prior.damped_update(posterior, statistics, step_size)
        return PoissonPosterior(**vars(moved))

    def _extrapolate(
        self, new: PoissonPosterior, old: PoissonPosterior, momentum: Float[Array, ""]
    ) -> PoissonPosterior:
        return new.replace(mean=push(new.mean, old.mean, momentum))

    def _recentre(
        self, statistics: NewtonSums, old: PoissonPosterior, new: PoissonPosterior
    ) -> NewtonSums:
        return statistics.moved(new.mean - old.mean)

    def _divergence(self, posterior: PoissonPosterior) -> Float[Array, ""]:
        return self.coefficient_prior.divergence_of(posterior)

    def _predict(
        self,
        prepared: Moments,
        x: Design,
        log_weights: Float[Array, "K N"],
        exposure: Array | None = None,
    ) -> NegativeBinomialMixture:
        mean, variance = prepared.at(x)
        if exposure is not None:
            mean += jnp.log(exposure.astype(mean.dtype))[None]
        dist = NegativeBinomialMixture.from_log_rates(log_weights, mean, variance)
        return dist if self.dispersion is None else dist._dispersed(self.dispersion)

    def _draw(self, posterior: PoissonPosterior, key: Array) -> dict[str, Array]:
        coefficients = posterior.mean + gaussian.noise(posterior.precision_factor, key)
        draws = {"coefficients": coefficients, "rate_ratios": jnp.exp(coefficients)}
        if self.dispersion is None:
            return draws
        return draws | {
            "dispersion": jnp.full(len(coefficients), self.dispersion, coefficients.dtype)
        }


class _Expected(NamedTuple):
    """Under a Gaussian ln λ: ℓ, its slope in the mean, and −2 times its slope in the variance."""

    log_likelihood: Array
    slope: Array
    curvature: Array


def _poisson(y: Array, mean: Array, variance: Array) -> _Expected:
    # About a rate of y itself, since y ln λ, λ and ln y! are each far larger than their sum.
    n, log_rate = jnp.maximum(y, 1), mean + variance / 2
    excess, rate = jnp.expm1(jnp.minimum(log_rate - jnp.log(n), 30)), bounded_exp(log_rate)
    peak = -(LOG_2PI + jnp.log(n)) / 2 - gamma.stirling_remainder(n)
    each = jnp.where(y > 0, peak + n * (mean - jnp.log(n) - excess), -rate)
    return _Expected(each, y - rate, rate)


def _negative_binomial(y: Array, mean: Array, variance: Array, r: Array) -> _Expected:
    """A lower bound, from the tilted one on E ln(r + λ), with a = λ/(r + λ) at the mean."""
    rate = bounded_exp(jnp.clip(mean, -40, 40))
    a, b = rate / (r + rate), r / (r + rate)
    up, down = (jnp.expm1(jnp.minimum(tilt**2 * variance / 2, 30)) for tilt in (b, a))
    gap = a * up + b * down
    at_mean = log_pmf(*jnp.broadcast_arrays(y, rate, r, gamma.stirling_remainder(r)))
    p, q = a * (1 + up) / (1 + gap), b * (1 + down) / (1 + gap)
    curvature = (y + r) * (q * a**2 + p * b**2)
    # The tilt moves with the mean, which adds this much to the slope.
    moved = (y + r) * a * b * variance * (p - a)
    return _Expected(at_mean - (y + r) * jnp.log1p(gap), y * q - r * p + moved, curvature)


def _not_positive(values: Values) -> Values:
    return values <= 0


def _negative(values: Values) -> Values:
    return values < 0


def _fractional(values: Values) -> Values:
    return values != values.round()


def _exposure(block: Block) -> Float[Array, " N"]:
    given = block.extras.get(EXPOSURE, jnp.ones_like(block.y)).astype(block.y.dtype)
    return jnp.where(given > 0, given, 1)


def _nudge(sample: Block) -> Float[Array, " N"]:
    """What to add to each count so that a zero has a logarithm: ½, or less if events are rare."""
    exposure = _exposure(sample)
    return jnp.minimum((sample.y.sum() + 0.5) / exposure.sum() * exposure, 0.5)
