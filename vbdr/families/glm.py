"""The built-in families. The first predictor is the log or the logit of the mean.

A second is the logarithm of the dispersion d, which is one over the shape or the precision.

The densities are written about their modes, with Stirling's remainders, so counts in the billions
lose nothing to cancellation.
"""

import abc
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr

from vbdr._base.numerics import Values, bounded_exp
from vbdr.families import counts, logit_beta, quadrature
from vbdr.families.likelihood import (
    Extras,
    Family,
    Guess,
    Needs,
    Peak,
    Predictors,
    Range,
    Terms,
    integrated,
)
from vbdr.families.logistic_normal import NARROW_UP_TO, softplus_gap
from vbdr.families.quadrature import REACH

TRIALS = "trials"
LOG_DISPERSION = "log_dispersion"
_COUNTS = Range(0.0, np.inf, True)
_LARGEST_LOG = 40.0  # of a dispersion, a rate, odds or their inverses
_POINTS = 64
_AT_MEAN, _OVER_DISPERSION = quadrature.hermite([1]), quadrature.hermite([1, 5])


class Threshold(NamedTuple):
    """Y ≤ y just if the first predictor is below a random ζ, whose log density is this."""

    peak: Peak
    log_density: Callable[[Array], Array]  # of the distance from the peak


class _Shifting(Family):
    """Its first predictor only shifts a threshold, so its CDF takes one integral and not two."""

    log_concave: ClassVar[bool] = True

    @abc.abstractmethod
    def threshold(self, y: Array, etas: Predictors, extras: Extras) -> Threshold: ...

    def log_marginal_tails(
        self, y: Array, means: Predictors, variance: Array, extras: Extras
    ) -> Array:
        (place, spread), log_density = self.threshold(y, means, extras)
        # The floor is a blur that no probability shows, and keeps the rule's range short.
        variance = variance + 1e-6 * lax.stop_gradient(jnp.minimum(spread, 1))
        gap = place - means[0]
        centre = -gap * spread / (variance + spread)
        width, reach = lax.rsqrt(1 / variance + 1 / spread), REACH * spread**0.5 + 16 * spread
        low, high = jnp.minimum(-reach - centre, -reach), jnp.maximum(reach - centre, reach)
        centre, width, low, high = lax.stop_gradient(jnp.broadcast_arrays(centre, width, low, high))
        side = jnp.where(gap < 0, 1, -1) * lax.rsqrt(variance)

        def at(offset: Array, log_weight: Array) -> Array:
            beyond = log_ndtr((gap + centre + offset) * side)
            return log_weight + log_density(centre + offset) + beyond

        tail = jax.nn.logsumexp(jax.vmap(at)(*quadrature.sinh_rule(width, low, high, _POINTS)), 0)
        return both_tails(tail, gap < 0)


def both_tails(tail: Array, lower: Array) -> Array:
    tail = jnp.minimum(tail, -1e-7)
    rest = jnp.log1p(-jnp.exp(tail))
    return jnp.stack([jnp.where(lower, tail, rest), jnp.where(lower, rest, tail)])


class _LogLink(_Shifting):
    ratios: ClassVar[str] = "rate_ratios"

    def mean(self, etas: Predictors, extras: Extras) -> Array:
        return bounded_exp(etas[0])

    def marginal_moments(
        self, means: Predictors, variance: Array, extras: Extras, spread: bool
    ) -> tuple[Array, Array, Array]:
        """The variance is a line in the mean and its square, and both are log-normal."""
        mean = jnp.exp(means[0] + variance / 2)
        linear, square = self._variance_terms(means)
        noise = mean * (linear + square * mean * jnp.exp(variance))
        return mean, noise, mean**2 * jnp.expm1(variance)

    def variance(self, etas: Predictors, extras: Extras) -> Array:
        (linear, square), mean = self._variance_terms(etas), self.mean(etas, extras)
        return mean * (linear + square * mean)

    @abc.abstractmethod
    def _variance_terms(self, etas: Predictors) -> tuple[float, Array | float]: ...


class _Dispersed(Family):
    @property
    def further_names(self) -> tuple[str, ...]:
        return (LOG_DISPERSION,)

    def line_spread(self, guess: Guess, y: Array, etas: Predictors, extras: Extras) -> Array:
        return guess.rows.spread[None] + 1 / _shape(etas)


def _log_shape(etas: Predictors) -> Array:
    return -jnp.clip(etas[1], -_LARGEST_LOG, _LARGEST_LOG)


def _shape(etas: Predictors) -> Array:
    return jnp.exp(_log_shape(etas))


def _less_gap(
    at_mean: Terms,
    softplus: Callable[[Predictors], tuple[Array, Array]],
    means: Predictors,
    variances: Predictors,
    needs: Needs,
) -> Terms:
    """What the first variance costs a density that holds −n softplus(t), given n and t.

    That is small and changes slowly with a dispersion, so two nodes serve there.
    """

    def lost(precise: bool, etas: Predictors, variance: Array) -> Array:
        count, argument = softplus(etas)
        return count * softplus_gap(argument, variance, precise)

    rule = quadrature.hermite([1, 2][: len(means)])
    by_rule = lambda precise: integrated(partial(lost, precise), rule, means, variances)
    return jax.tree.map(jnp.subtract, at_mean, needs.choose(by_rule, variances[0] <= NARROW_UP_TO))


def _guess(family: Family, place: Array, spread: Array) -> Guess:
    ones = jnp.ones(1 + len(family.further_names), place.dtype)
    return Guess(Peak(place, spread), 0 * ones, ones)


def _negative(y: Values, *_: Values) -> Values:
    return y < 0


def _fractional(y: Values, *_: Values) -> Values:
    return y != y.round()


@dataclass(frozen=True)
class Poisson(_LogLink):
    nudges: ClassVar[bool] = True

    @property
    def range(self) -> Range:
        return _COUNTS

    def faults(self) -> dict[str, Callable[..., Values]]:
        return {
            "y must be a count, but is negative": _negative,
            "y must be a count (for a rate, pass the count and exposure=), but is not whole": _fractional,  # noqa: E501
        }

    def log_density(self, y: Array, etas: Predictors, extras: Extras) -> Array:
        n = jnp.maximum(y, 1)
        some = logit_beta.log_gamma_density(n, etas[0] - jnp.log(n)) - jnp.log(n)
        near, beyond = logit_beta.split_at(etas[0], _LARGEST_LOG)
        return jnp.where(y > 0, some, -jnp.exp(near) * (1 + beyond))

    def terms(
        self, y: Array, means: Predictors, variances: Predictors, extras: Extras, needs: Needs
    ) -> Terms:
        exact = lambda etas, v: self.log_density(y, [etas[0] + v / 2], extras) - y * v / 2
        return integrated(exact, _AT_MEAN, means, variances)

    def peak(self, y: Array, means: Predictors, extras: Extras, deviation: Array) -> Peak:
        return Peak(jnp.log(y + 0.5), 1 / (y + 0.5))

    def guess(self, y: Array, extras: Extras, offset: Array, jitter: Array | float) -> Guess:
        # A zero gets half a count, so that it has a logarithm, or less if events are rare.
        nudge = jnp.minimum((y.sum() + 0.5) * jax.nn.softmax(offset), 0.5)
        rate = jnp.maximum(y + 2 * jitter * nudge, 1e-12)
        return _guess(self, jnp.log(rate) - offset, 1 / rate)

    def linked(self, y: np.ndarray, extras: Mapping[str, np.ndarray]) -> np.ndarray:
        return np.log(y + 0.5)

    def threshold(self, y: Array, etas: Predictors, extras: Extras) -> Threshold:
        density = partial(logit_beta.log_gamma_density, y + 1)
        return Threshold(Peak(jnp.log1p(y), 1 / (y + 1)), density)

    def sample(self, key: Array, etas: Predictors, extras: Extras) -> Array:
        return counts.poisson(key, self.mean(etas, extras))

    def _variance_terms(self, etas: Predictors) -> tuple[float, Array | float]:
        return 1.0, 0.0


@dataclass(frozen=True)
class NegativeBinomial(_Dispersed, Poisson):
    """The variance is μ + d μ²."""

    further_breadth: ClassVar[float] = 10.0  # no dispersion at all is only the Poisson

    def log_density(self, y: Array, etas: Predictors, extras: Extras) -> Array:
        n, shape = jnp.maximum(y, 1), _shape(etas)
        some = logit_beta.log_density(n, shape, etas[0] - jnp.log(n)) - jnp.log(n)
        return jnp.where(y > 0, some, -shape * jax.nn.softplus(etas[0] - _log_shape(etas)))

    def terms(
        self, y: Array, means: Predictors, variances: Predictors, extras: Extras, needs: Needs
    ) -> Terms:
        """The first predictor enters as −(y + 1/d) softplus(η + ln d), and otherwise as a line."""
        at_mean = lambda etas, _: self.log_density(y, etas, extras)
        softplus = lambda etas: (y + _shape(etas), etas[0] - _log_shape(etas))
        found = integrated(at_mean, _OVER_DISPERSION, means, variances)
        return _less_gap(found, softplus, means, variances, needs)

    def peak(self, y: Array, means: Predictors, extras: Extras, deviation: Array) -> Peak:
        return Peak(jnp.log(y + 0.5), 1 / (y + 0.5) + 1 / _shape(means))

    def threshold(self, y: Array, etas: Predictors, extras: Extras) -> Threshold:
        density = partial(logit_beta.log_density, y + 1, _shape(etas))
        return Threshold(Peak(jnp.log1p(y), 1 / (y + 1) + 1 / _shape(etas)), density)

    def sample(self, key: Array, etas: Predictors, extras: Extras) -> Array:
        keys = jax.random.split(key)
        return counts.poisson(keys[0], Gamma().sample(keys[1], etas, extras))

    def _variance_terms(self, etas: Predictors) -> tuple[float, Array | float]:
        return 1.0, 1 / _shape(etas)


def _not_positive(y: Values) -> Values:
    return y <= 0


@dataclass(frozen=True)
class Gamma(_Dispersed, _LogLink):
    """The variance is d μ²."""

    ratios: ClassVar[str] = "mean_ratios"

    @property
    def range(self) -> Range:
        return Range(0.0, np.inf, False)

    def faults(self) -> dict[str, Callable[..., Values]]:
        return {"A gamma y must be above 0, but is not": _not_positive}

    def log_density(self, y: Array, etas: Predictors, extras: Extras) -> Array:
        return logit_beta.log_gamma_density(_shape(etas), jnp.log(y) - etas[0]) - jnp.log(y)

    def terms(
        self, y: Array, means: Predictors, variances: Predictors, extras: Extras, needs: Needs
    ) -> Terms:
        def exact_in_first(etas: Predictors, variance: Array) -> Array:
            shifted = [etas[0] - variance / 2, etas[1]]
            return self.log_density(y, shifted, extras) - _shape(etas) * variance / 2

        return integrated(exact_in_first, _OVER_DISPERSION, means, variances)

    def peak(self, y: Array, means: Predictors, extras: Extras, deviation: Array) -> Peak:
        return Peak(jnp.log(y), 1 / _shape(means))

    def guess(self, y: Array, extras: Extras, offset: Array, jitter: Array | float) -> Guess:
        return _guess(self, jnp.log(y) - offset, jnp.zeros_like(y))

    def linked(self, y: np.ndarray, extras: Mapping[str, np.ndarray]) -> np.ndarray:
        return np.log(y)

    def threshold(self, y: Array, etas: Predictors, extras: Extras) -> Threshold:
        density = lambda distance: logit_beta.log_gamma_density(_shape(etas), -distance)
        return Threshold(Peak(jnp.log(y), 1 / _shape(etas)), density)

    def sample(self, key: Array, etas: Predictors, extras: Extras) -> Array:
        noise = jax.random.loggamma(key, _shape(etas), dtype=etas[0].dtype) - _log_shape(etas)
        return jnp.maximum(jnp.exp(etas[0] + noise), jnp.finfo(noise.dtype).tiny)

    def _variance_terms(self, etas: Predictors) -> tuple[float, Array | float]:
        return 0.0, 1 / _shape(etas)


def not_a_count(values: Values) -> Values:
    return (values < 0) | (values != values.round())


def _not_trials(y: Values, trials: Values) -> Values:
    return not_a_count(trials)


def _above_trials(y: Values, trials: Values) -> Values:
    return y > trials


@dataclass(frozen=True)
class Binomial(_Shifting):
    nudges: ClassVar[bool] = True
    ratios: ClassVar[str] = "odds_ratios"
    takes_exposure: ClassVar[bool] = False

    @property
    def extra_names(self) -> tuple[str, ...]:
        return (TRIALS,)

    @property
    def range(self) -> Range:
        return _COUNTS

    def faults(self) -> dict[str, Callable[..., Values]]:
        return {
            "trials must be a count, but is not": _not_trials,
            "y must count the successes, but is negative": _negative,
            "y must count the successes (for a share, pass the count and trials=), but is not whole": _fractional,  # noqa: E501
            "y is above trials=, which is 1 unless you give it,": _above_trials,
        }

    def harmless(self, y: Array, extras: Extras, used: Array) -> tuple[Array, Extras]:
        return jnp.where(used, y, 0), {TRIALS: jnp.where(used, extras[TRIALS], 1)}

    def log_density(self, y: Array, etas: Predictors, extras: Extras) -> Array:
        trials, eta = extras[TRIALS], etas[0]
        a, b = jnp.maximum(y, 1), jnp.maximum(trials - y, 1)
        mixed = logit_beta.log_density(a, b, eta - jnp.log(a / b)) + jnp.log(1 / a + 1 / b)
        return jnp.where((y > 0) & (y < trials), mixed, self._all_alike(y, etas, extras))

    def _all_alike(self, y: Array, etas: Predictors, extras: Extras) -> Array:
        """For no successes or no failures, as in every binary row. It takes a third of the time."""
        return -extras[TRIALS] * jax.nn.softplus(jnp.where(y > 0, -etas[0], etas[0]))

    def terms(
        self, y: Array, means: Predictors, variances: Predictors, extras: Extras, needs: Needs
    ) -> Terms:
        def at_mean(mixed: bool) -> Terms:
            density = self.log_density if mixed else self._all_alike
            return integrated(lambda etas, _: density(y, etas, extras), _AT_MEAN, means, variances)

        found = needs.choose(at_mean, (y == 0) | (y == extras[TRIALS]))
        return _less_gap(found, lambda etas: (extras[TRIALS], etas[0]), means, variances, needs)

    def peak(self, y: Array, means: Predictors, extras: Extras, deviation: Array) -> Peak:
        a, b = y + 0.5, extras[TRIALS] - y + 0.5
        return Peak(jnp.log(a / b), 1 / a + 1 / b)

    def guess(self, y: Array, extras: Extras, offset: Array, jitter: Array | float) -> Guess:
        trials = extras[TRIALS]

        def nudged(count: Array, share: Array | float) -> Array:
            nudge = jnp.minimum((count.sum() + 0.5) / (trials.sum() + 1) * trials, 0.5)
            return jnp.maximum(count + 2 * share * nudge, 1e-12)

        a, b = nudged(y, jitter), nudged(trials - y, 1 - jitter)
        return _guess(self, jnp.log(a / b) - offset, 1 / a + 1 / b)

    def linked(self, y: np.ndarray, extras: Mapping[str, np.ndarray]) -> np.ndarray:
        return np.log((y + 0.5) / (extras.get(TRIALS, 1) - y + 0.5))

    def threshold(self, y: Array, etas: Predictors, extras: Extras) -> Threshold:
        a, b = y + 1, jnp.maximum(extras[TRIALS] - y, 1)
        return Threshold(Peak(jnp.log(a / b), 1 / a + 1 / b), partial(logit_beta.log_density, a, b))

    def sample(self, key: Array, etas: Predictors, extras: Extras) -> Array:
        return counts.binomial(key, extras[TRIALS], etas[0])

    def mean(self, etas: Predictors, extras: Extras) -> Array:
        return extras[TRIALS] * jax.nn.sigmoid(etas[0])

    def variance(self, etas: Predictors, extras: Extras) -> Array:
        return self.mean(etas, extras) * jax.nn.sigmoid(-etas[0])


def _not_a_share(y: Values) -> Values:
    return (y <= 0) | (y >= 1)


def _logit(y: Array) -> Array:
    return jnp.log(y) - jnp.log1p(-y)


@dataclass(frozen=True)
class Beta(_Dispersed):
    """The variance is μ (1 − μ) d/(1 + d)."""

    ratios: ClassVar[str] = "odds_ratios"
    takes_exposure: ClassVar[bool] = False

    @property
    def range(self) -> Range:
        return Range(0.0, 1.0, False)

    def faults(self) -> dict[str, Callable[..., Values]]:
        return {"A beta y must lie strictly between 0 and 1, but does not": _not_a_share}

    def _shapes(self, etas: Predictors) -> tuple[Array, Array]:
        eta = jnp.clip(etas[0], -_LARGEST_LOG, _LARGEST_LOG)
        return _shape(etas) * jax.nn.sigmoid(eta), _shape(etas) * jax.nn.sigmoid(-eta)

    def log_density(self, y: Array, etas: Predictors, extras: Extras) -> Array:
        of_logit = logit_beta.log_density(*self._shapes(etas), _logit(y) - etas[0])
        return of_logit - jnp.log(y) - jnp.log1p(-y)

    def log_tails(self, y: Array, etas: Predictors, extras: Extras) -> Array:
        (a, b), distance = self._shapes(etas), _logit(y) - etas[0]
        a, b, odds = jnp.broadcast_arrays(a, b, bounded_exp(_logit(y)))
        length = logit_beta.tail_length(a, b, b * odds)
        return both_tails(jnp.log(length) + logit_beta.log_density(a, b, distance), b * odds < a)

    def peak(self, y: Array, means: Predictors, extras: Extras, deviation: Array) -> Peak:
        """A y that is very near a bound says only that the mean is within d of it."""
        a, b = _shape(means) * y + 0.5, _shape(means) * (1 - y) + 0.5
        return Peak(jnp.log(a / b), 1 / a + 1 / b)

    def guess(self, y: Array, extras: Extras, offset: Array, jitter: Array | float) -> Guess:
        near = jnp.clip(y, y.mean() / 100, 1 - (1 - y).mean() / 100)
        return _guess(self, _logit(near) - offset, jnp.zeros_like(y))

    def linked(self, y: np.ndarray, extras: Mapping[str, np.ndarray]) -> np.ndarray:
        return np.log(y / (1 - y))

    def line_spread(self, guess: Guess, y: Array, etas: Predictors, extras: Extras) -> Array:
        a, b = self._shapes(etas)
        return 1 / (a + 0.5) + 1 / (b + 0.5)

    def sample(self, key: Array, etas: Predictors, extras: Extras) -> Array:
        info = jnp.finfo(etas[0].dtype)
        draws = jax.random.beta(key, *self._shapes(etas), dtype=info.dtype)
        return jnp.clip(draws, info.tiny, 1 - info.epsneg)

    def mean(self, etas: Predictors, extras: Extras) -> Array:
        return jax.nn.sigmoid(etas[0])

    def variance(self, etas: Predictors, extras: Extras) -> Array:
        return jax.nn.sigmoid(etas[0]) * jax.nn.sigmoid(-etas[0]) / (1 + _shape(etas))


BY_NAME: dict[str, Family] = {
    "binomial": Binomial(),
    "poisson": Poisson(),
    "negative_binomial": NegativeBinomial(),
    "gamma": Gamma(),
    "beta": Beta(),
}
