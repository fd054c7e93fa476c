"""A smooth map from the real line into an interval, which is straight away from the ends.

A fixed probit map would bend every shape. Here logit Φ(t) is replaced by t √(8/π + t²/4), which is
within about 1% of it, and gives the map and its inverse in closed form.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from vbdr._base.numerics import diagonal, einsum, namespace
from vbdr.predictive.maps.base import MonotoneMap

#: One end of a support: for all coordinates, or for each.
End = float | tuple[float, ...]
Ends = tuple[float, ...]
#: Distances from the lower and the upper bound, or none at all.
Margins = tuple[Any, ...]

# logit Φ(t) is within about 1% of t·sqrt(α + t²/4), which has an inverse in closed form.
_ALPHA = 8 / np.pi
_FAR = 1e30  # stands for an infinite bound, on the logit scale
# A value on a bound has been rounded onto it, and counts as so many widths inside. Much closer in,
# a heavy latent tail makes a spike of density that holds little mass.
_ON_BOUND = 1e-3
_LEAST_EDGE = 6.0  # on the logit scale, so that an edge holds at most one part in 400
_EDGE_SHARE = 0.1  # of the logit at an edge, over which the latent value runs off to infinity
_NODES, _TERMS = 16, 7  # of the Hermite expansion


class Box(MonotoneMap):
    """It carries a standard normal to N(centre, width²) cut off at `low` and `high`, very nearly.

    A few widths inside the bounds it is y = centre + width · z. Either bound may be infinite.

    That alone would squeeze a Student tail into an infinite density at each bound. So within the
    `margins` of the two bounds, z grows as a power of the distance, and the density falls to zero.
    """

    centre: Array | np.ndarray
    width: Array | np.ndarray
    low: Array | np.ndarray
    high: Array | np.ndarray
    margins: Margins = ()

    @classmethod
    def of(
        cls, centre: Array, width: Array, low: object, high: object, margins: Margins = ()
    ) -> "Box":
        """With bounds and margins that broadcast against `centre`."""
        full = lambda end: jnp.broadcast_to(jnp.asarray(end, centre.dtype), centre.shape)
        return cls(centre, width, full(low), full(high), tuple(map(full, margins)))

    def mirrored(self, sign: Array) -> "Box":
        """The map from sign · z to sign · y."""
        low, high = sign * self.low, sign * self.high
        swap = lambda own, other: jnp.where(sign > 0, own, other)
        margins = tuple(map(swap, self.margins, self.margins[::-1]))
        return Box(sign * self.centre, self.width, swap(low, high), swap(high, low), margins)

    def _like(self, values: Array) -> tuple["Box", Array]:
        leaves, structure = jax.tree.flatten(self)
        *leaves, values = jnp.broadcast_arrays(*leaves, values)
        return jax.tree.unflatten(structure, leaves), values

    def _edge(self, side: Array) -> Array:
        """The size of the logit at which the margin on this side begins."""
        (_, a, first), (_, b, last) = self._end(-1), self._end(1)
        pick = lambda above, below: jnp.where(side > 0, above, below)
        near, standard = pick(last, -first), pick(b, a)
        margin = _over(pick(*self.margins[::-1]), self.width) * _secant(standard, standard)
        margin = jnp.maximum(margin, 1e-30)
        reach = jax.nn.softplus(near) - jax.nn.softplus(pick(first, -last))
        span = jnp.minimum(last - first, 1)
        return jnp.maximum(reach + jnp.log(span + margin) - jnp.log(margin), _LEAST_EDGE)

    def _end(self, side: int) -> tuple[Array, Array, Array]:
        """A bound as y, in widths from the centre, and on the logit scale."""
        bound = self.high if side > 0 else self.low
        y = jnp.where(jnp.isinf(bound), self.centre, bound)
        standard = _over(y - self.centre, self.width)
        return y, standard, jnp.where(jnp.isinf(bound), side * _FAR, _logit(standard))

    def latent(self, y: Array) -> tuple[Array, Array]:
        """z and ln dz/dy, for a finite y. At a bound or beyond it, y counts as just inside."""
        box, y = self._like(y)
        t = jnp.clip(_over(jnp.clip(y, box.low, box.high) - box.centre, box.width), -1e18, 1e18)
        logit, gaps = _logit(t), []
        for side in (-1, 1):
            bound, standard, end = box._end(side)
            # The distance is taken in y, since t has rounded it away.
            inside = _over(side * (bound - y), box.width)
            inside = jnp.where(inside > 1e-30, jnp.minimum(inside, 1e18), _ON_BOUND)
            gaps.append(jnp.where(side * end == _FAR, _FAR, inside * _secant(t, standard)))
            logit += side * (jax.nn.softplus(-side * end) - _log_rest(gaps[-1]))
        steepening = _log_rest(gaps[0] + gaps[1]) - _log_rest(gaps[0]) - _log_rest(gaps[1])
        if self.margins:
            sign = jnp.where(logit > 0, 1, -1).astype(logit.dtype)
            size, log_slope = _stretched(sign * logit, box._edge(sign))
            logit, steepening = sign * size, steepening + log_slope
        z = _probit(logit)
        return z, steepening + jnp.log(_secant(t, t) / _secant(z, z)) - jnp.log(box.width)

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
        logit = _logit(jnp.clip(z, -1e14, 1e14))
        if self.margins:
            sign = jnp.where(logit > 0, 1, -1).astype(logit.dtype)
            logit = sign * _unstretched(sign * logit, box._edge(sign))
        logit += softplus(first) - softplus(-last)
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


def read_bounds(support: Any, name: str = "support") -> tuple[End, End]:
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
        f"{name} must be a pair (low, high) with low < high. Each is a number, or has one for each "
        f"coordinate of y. Got {support!r}."
    )


def margins_of(y: Any, low: ArrayLike, high: ArrayLike) -> Margins:
    """For rows `[N, P]` of either library: distances within which about one in 30,000 would lie.

    They follow the power law of the nearest rows, so a density that does rise to a bound still can.
    """
    xp, found = namespace(y), []
    for gaps in (y - xp.asarray(low, y.dtype)[None], xp.asarray(high, y.dtype)[None] - y):
        ranked = xp.sort(gaps, 0)[np.array([1, 16]) * len(y) // 256]
        near, far = xp.where(xp.isinf(ranked), 1, xp.maximum(ranked, 1e-36))
        found.append(xp.maximum(near * (near / far) ** 1.75, 1e-36))
    return tuple(found)


def to_latent(
    y: Array, centre: Array, width: Array, low: ArrayLike, high: ArrayLike, margins: Margins
) -> tuple[Array, Array]:
    """`Box.latent`, for bounds that are known in advance. It is quicker if all are infinite."""
    y, centre, width = jnp.broadcast_arrays(y, centre, width)
    if np.isinf(low).all() and np.isinf(high).all():
        return _over(y - centre, width), -jnp.log(width)
    return Box.of(centre, width, low, high, margins).latent(y)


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


@jax.custom_jvp
def _over(length: Array, width: Array) -> Array:
    """JAX's own derivative squares the width, which overflows in extreme units."""
    return length / width


_over.defjvps(lambda d, _, __, width: d / width, lambda d, ratio, _, width: d / width * -ratio)


def _stretched(logit: Array, edge: Array) -> tuple[Array, Array]:
    """A logit ≥ 0 as it is, but for growing exponentially past the edge. Also the log slope."""
    softplus, a = jax.nn.softplus, _EDGE_SHARE**2
    left = jnp.maximum(softplus(edge - logit), 1e-12)
    past, lift = softplus(logit - edge), softplus(-edge)
    ratio = jnp.minimum((edge + lift) / left, 1e16)
    log_slope = jnp.log((1 + a * ratio**2) / (1 + a)) + lift - past
    return (logit - past + lift) * (1 + a * ratio) * jnp.exp(lift) / (1 + a), log_slope


def _unstretched(stretched: Array, edge: Array) -> Array:
    """Its inverse, by the root of a quadratic."""
    lift, a = jax.nn.softplus(-edge), _EDGE_SHARE**2
    value = stretched * (1 + a) * jnp.exp(-lift)
    past = value / (edge + lift) - (1 - a)
    root = jnp.hypot(past, 2 * _EDGE_SHARE)
    total = root + jnp.abs(past)
    left = (edge + lift) * jnp.where(past > 0, 2 * a / total, total / 2)
    return 2 * value / (past + 2 + root) - lift - _log_rest(left)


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
