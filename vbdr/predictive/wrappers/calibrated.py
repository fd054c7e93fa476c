"""A distribution whose CDF has been passed through a smooth increasing map."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import special
from numpy.typing import ArrayLike

from vbdr._base import checks
from vbdr._base.numerics import LOG_2PI, Values
from vbdr._base.tiles import elementwise
from vbdr.predictive.base import (
    ScalarDistribution,
    Shape,
    log_prob_of_censored,
    quantile_by_tails,
    sample_shape,
)
from vbdr.predictive.censoring import is_censored
from vbdr.predictive.maps.base import MonotoneMap, apply, depth_of, with_map
from vbdr.predictive.moments import Maps, Moments, VarianceParts
from vbdr.predictive.support import Support
from vbdr.predictive.wrappers.base import Wrapper

_FAR = -60.0  # a log probability whose exponential float32 still holds with room to spare
_LARGEST_SCORE = 1e15  # its square is finite in float32
_NARROW = 0.01  # normal scores


class Calibrated(Wrapper[ScalarDistribution], ScalarDistribution):
    """Its quantile at the level Φ(s) is that of `base` at the level Φ(map.forward(s)).

    Φ is the standard normal CDF, and s is called a normal score.
    """

    shared_fields: ClassVar[tuple[str, ...]] = ("map",)

    map: MonotoneMap

    @property
    def shared_depth(self) -> int:
        return depth_of(self.map)

    def log_prob(self, y: ArrayLike) -> Array:
        if is_censored(y):
            return log_prob_of_censored(self, y)
        old = normal_score(self.base, y)
        return _reweighted(self.map, self.batch_shape, old, self.base.log_prob(y))

    def log_prob_between(self, lower: Values, upper: Values) -> Array:
        ends = (normal_score(self.base, end) for end in (lower, upper))
        return _log_mass(
            self.map, self.batch_shape, *ends, self.base.log_prob_between(lower, upper)
        )

    def cdf(self, y: ArrayLike) -> Array:
        return _level(self.map, self.batch_shape, normal_score(self.base, y), 1)

    def sf(self, y: ArrayLike) -> Array:
        return _level(self.map, self.batch_shape, normal_score(self.base, y), -1)

    def quantile(self, q: ArrayLike) -> Array:
        return quantile_by_tails(self, q)

    def tail_quantile(self, mass: Values, upper: Values | bool) -> Array:
        return self._at_score(_score_of_tail(mass, upper))

    def sample(self, key: Array, shape: Shape = ()) -> Array:
        scores = jax.random.normal(key, sample_shape(shape) + self.batch_shape)
        return self.base._guarded(self._at_score(scores))

    def _at_score(self, score: Array) -> Array:
        return self.base.tail_quantile(*_base_tail(self.map, self.batch_shape, score))

    def moments(self, maps: Maps = (), support: Support = Support()) -> Moments:  # noqa: B008
        """The variance is split in the proportions that `base` has."""
        mean, parts = super().moments(maps, support)
        return Moments(mean, _scaled_to(parts.noise, *self.base.moments(maps, support).parts))


def normal_score(dist: ScalarDistribution, y: ArrayLike) -> Array:
    """Φ⁻¹(F(y)), from the log of the nearer tail, which does not underflow."""
    return _score_of_log(dist.log_nearer_tail(checks.argument("y", y, dist.batch_shape)))


@elementwise()
def _score_of_log(signed: Array) -> Array:
    lower, log_tail = signed < 0, -jnp.abs(signed).astype(float)  # the widest type in use
    far, empty = log_tail < _FAR, log_tail == -jnp.inf
    near_score = special.ndtri(jnp.exp(jnp.where(far, -1, log_tail)))
    # Far out, −2 ln Φ(−z) = z² + ln 2π + 2 ln(z + 1/(z + 2/z)), by Laplace's continued fraction.
    total = -2 * jnp.where(far & ~empty, log_tail, _FAR) - LOG_2PI
    z = jnp.sqrt(total)
    for _ in range(4):
        z = jnp.sqrt(total - 2 * jnp.log(z + 1 / (z + 2 / z)))
    score = jnp.where(empty, -jnp.inf, jnp.where(far, -z, near_score))
    return jnp.where(lower, score, -score)


@elementwise()
def _score_of_tail(mass: Values, upper: Values | bool) -> Array:
    mass, upper = jnp.broadcast_arrays(mass, upper)
    return jnp.where(upper, -1, 1) * special.ndtri(mass)


@with_map
def _base_tail(map: MonotoneMap, batch: tuple[int, ...], score: Array) -> tuple[Array, Array]:
    old = apply(map, "forward", score, batch)
    tail = jnp.maximum(special.ndtr(-jnp.where(old > 0, old, -old)), 1e-36)
    return jnp.where(jnp.isinf(old), 0, tail), old > 0


@with_map
def _level(map: MonotoneMap, batch: tuple[int, ...], old: Array, side: int) -> Array:
    return special.ndtr(side * apply(map, "inverse", _finite(old), batch))


def _finite(score: Array) -> Array:
    return jnp.clip(score, -_LARGEST_SCORE, _LARGEST_SCORE)


@with_map
def _reweighted(map: MonotoneMap, batch: tuple[int, ...], old: Array, log_density: Array) -> Array:
    """A log density of the base, at the base's normal score `old`, as a calibrated one."""
    old = _finite(old)
    new, log_slope = (apply(map, method, old, batch) for method in ("inverse", "log_slope"))
    return log_density + (old - new) * (old + new) / 2 + log_slope


@with_map
def _log_mass(
    map: MonotoneMap, batch: tuple[int, ...], first: Array, last: Array, base_mass: Array
) -> Array:
    first, last = jnp.broadcast_arrays(_finite(first), _finite(last))
    # Across a narrow interval the scores' difference is lost, but the ratio of densities holds.
    narrow = last - first < _NARROW
    ends = jnp.where(narrow, 0, first), jnp.where(narrow, 1, last)
    start, end = (apply(map, "inverse", score, batch) for score in ends)
    flipped = start + end > 0
    near, far = jnp.where(flipped, -start, end), jnp.where(flipped, -end, start)
    tail = _log_ndtr(near)
    wide = tail + jnp.log(-jnp.expm1(_log_ndtr(far) - tail))
    return jnp.where(narrow, _reweighted(map, batch, first / 2 + last / 2, base_mass), wide)


def _log_ndtr(score: Array) -> Array:
    """JAX's own has a gradient that cancels to nothing, or overflows, in the far tail."""
    z = -jnp.minimum(score, -10)
    far = -(z * z + LOG_2PI) / 2 - jnp.log(z + 1 / (z + 2 / z))
    return jnp.where(score < -10, far, special.log_ndtr(jnp.clip(score, -10, 30)))


@elementwise()
def _scaled_to(total: Array, *parts: Array) -> VarianceParts:
    own = VarianceParts(*parts).total
    known = (own > 0) & (own < jnp.inf)
    shares = (jnp.where(known, part, 1) / jnp.where(known, own, 3) for part in parts)
    return VarianceParts(*(share * total for share in shares))
