"""A smooth map from the real line into an interval, which is straight away from the ends."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from vbdr._base.numerics import diagonal, einsum
from vbdr.predictive.maps.base import MonotoneMap

#: One end of a support: for all coordinates, or for each.
End = float | tuple[float, ...]
Ends = tuple[float, ...]

# logit Φ(t) is within about 1% of t·sqrt(α + t²/4), which has an inverse in closed form.
_ALPHA = 8 / np.pi
_FAR = 1e30  # stands for an infinite bound, on the logit scale
# A value on a bound has been rounded onto it, and counts as so many widths inside. Much closer in,
# a heavy latent tail makes a spike of density that holds little mass.
_ON_BOUND = 1e-3
_NODES, _TERMS = 16, 7  # of the Hermite expansion


class Box(MonotoneMap):
    """It carries a standard normal to N(centre, width²) cut off at `low` and `high`, very nearly.

    A few widths inside the bounds it is y = centre + width · z. Either bound may be infinite.
    """

    centre: Array | np.ndarray
    width: Array | np.ndarray
    low: Array | np.ndarray
    high: Array | np.ndarray

    @classmethod
    def of(cls, centre: Array, width: Array, low: object, high: object) -> "Box":
        """With bounds that broadcast against `centre`."""
        full = lambda end: jnp.broadcast_to(jnp.asarray(end, centre.dtype), centre.shape)
        return cls(centre, width, full(low), full(high))

    def mirrored(self, sign: Array) -> "Box":
        """The map from sign · z to sign · y."""
        ends = sign * self.low, sign * self.high
        return Box(sign * self.centre, self.width, jnp.minimum(*ends), jnp.maximum(*ends))

    def _like(self, values: Array) -> tuple["Box", Array]:
        *fields, values = jnp.broadcast_arrays(self.centre, self.width, self.low, self.high, values)
        return Box(*fields), values

    def _end(self, side: int) -> tuple[Array, Array, Array]:
        """A bound as y, in widths from the centre, and on the logit scale."""
        bound = self.high if side > 0 else self.low
        y = jnp.where(jnp.isinf(bound), self.centre, bound)
        standard = (y - self.centre) / self.width
        return y, standard, jnp.where(jnp.isinf(bound), side * _FAR, _logit(standard))

    def latent(self, y: Array) -> tuple[Array, Array]:
        """z and ln dz/dy, for a finite y. At a bound or beyond it, y counts as just inside."""
        box, y = self._like(y)
        t = jnp.clip((jnp.clip(y, box.low, box.high) - box.centre) / box.width, -1e18, 1e18)
        logit, gaps = _logit(t), []
        for side in (-1, 1):
            bound, standard, end = box._end(side)
            # The distance is taken in y, since t has rounded it away.
            inside = side * (bound - y) / box.width
            inside = jnp.where(inside > 1e-30, jnp.minimum(inside, 1e18), _ON_BOUND)
            gaps.append(jnp.where(side * end == _FAR, _FAR, inside * _secant(t, standard)))
            logit += side * (jax.nn.softplus(-side * end) - _log_rest(gaps[-1]))
        z = _probit(logit)
        steepening = _log_rest(gaps[0] + gaps[1]) - _log_rest(gaps[0]) - _log_rest(gaps[1])
        return z, steepening + jnp.log(_secant(t, t) / (_secant(z, z) * box.width))

    def excludes(self, y: Array) -> Array:
        box, y = self._like(y)
        return (y < box.low) | (y > box.high) | jnp.isinf(y)

    def inverse(self, y: Array) -> Array:
        box, y = self._like(y)
        z = box.latent(jnp.where(jnp.isinf(y), box.centre, y))[0]
        return jnp.where(y <= box.low, -jnp.inf, jnp.where(y >= box.high, jnp.inf, z))

    def log_slope(self, y: Array) -> Array:
        return self.latent(jnp.where(jnp.isinf(y), 0, y))[1]

    def forward(self, z: Array) -> Array:
        box, z = self._like(z)
        (low, a, first), (high, b, last) = box._end(-1), box._end(1)
        softplus = jax.nn.softplus
        logit = _logit(jnp.clip(z, -1e14, 1e14)) + softplus(first) - softplus(-last)
        bend = softplus(-jnp.abs(logit - first)) - softplus(-jnp.abs(logit - last))
        t = _probit(jnp.clip(logit, first, last) + bend)
        # Close to a bound, the distance from it is far more precise than that from the centre.
        above = softplus(logit - first) - softplus(logit - last)
        below = softplus(last - logit) - softplus(first - logit)
        y = box.centre + box.width * t
        near = lambda gap, other: (gap < 1) & (gap < other)
        above, below = jnp.where(logit > last, 1, above), jnp.where(logit < first, 1, below)
        y = jnp.where(near(above, below), low + box.width * above.clip(0, 1) / _secant(t, a), y)
        y = jnp.where(near(below, above), high - box.width * below.clip(0, 1) / _secant(t, b), y)
        return jnp.clip(jnp.where(jnp.isinf(z), z, y), box.low, box.high)


def read_bounds(support: Any) -> tuple[End, End]:
    """A user's `(low, high)`. Each is a number or has one for each coordinate, and None is open."""

    def read(end: Any, open_end: float) -> End:
        values = np.where(np.equal(end, None), open_end, end).astype(float)  # type: ignore[call-overload]
        return tuple(map(float, values)) if values.ndim else float(values)

    try:
        low, high = (
            read(np.asarray(end), at) for end, at in zip(support, (-np.inf, np.inf), strict=True)
        )
        if not isinstance(support, str) and np.size(low) and np.less(low, high).all():
            return low, high
    except (TypeError, ValueError):
        pass
    raise ValueError(
        "support must be a pair (low, high) with low < high. Each is a number, or has one for each "
        f"coordinate of y. Got {support!r}."
    )


def to_latent(
    y: Array, centre: Array, width: Array, low: ArrayLike, high: ArrayLike
) -> tuple[Array, Array]:
    """`Box.latent`, for bounds that are known in advance. It is quicker if all are infinite."""
    y, centre, width = jnp.broadcast_arrays(y, centre, width)
    if np.isinf(low).all() and np.isinf(high).all():
        return (y - centre) / width, -jnp.log(width)
    return Box.of(centre, width, low, high).latent(y)


def mapped_moments(box: Box, mean: Array, covariance: Array) -> tuple[Array, Array]:
    """The mean and covariance of a normal vector, after `box` has mapped each coordinate.

    By Mehler's formula, the covariance is Σ_n a_n b_n ρⁿ, where a and b are two coordinates'
    Hermite coefficients and ρ is their correlation.
    """
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    norms = np.sqrt(np.cumprod(np.maximum(np.arange(_TERMS), 1)))
    rule = np.polynomial.hermite_e.hermevander(nodes, _TERMS - 1) / norms
    spread = jnp.sqrt(diagonal(covariance))
    values = jax.vmap(lambda node: box.forward(mean + node * spread))(nodes.astype(mean.dtype))
    terms = einsum("qn,q...->n...", (rule.T * weights / weights.sum()).T.astype(mean.dtype), values)
    correlation, total = covariance / (spread[..., None] * spread[..., None, :]), 0 * covariance
    for term in terms[:0:-1]:
        total = correlation * (total + term[..., None] * term[..., None, :])
    return terms[0], total


def _logit(t: Array) -> Array:
    return t * jnp.sqrt(_ALPHA + t * t / 4)


def _probit(logit: Array) -> Array:
    return logit * jnp.sqrt(2 / (_ALPHA + jnp.hypot(_ALPHA, logit)))


def _secant(t: Array, other: Array) -> Array:
    """The slope of `_logit` between two points, which may be one."""
    roots = jnp.sqrt(_ALPHA + t * t / 4), jnp.sqrt(_ALPHA + other * other / 4)
    return roots[0] + other / 4 * ((t + other) / (roots[0] + roots[1]))


def _log_rest(gap: Array) -> Array:
    """ln(1 − exp(−gap))."""
    return jnp.log(-jnp.expm1(-gap))
