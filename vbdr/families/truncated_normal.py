"""A standard normal cut to an interval, accurate in float32 however narrow or far it is."""

import functools
from collections.abc import Callable
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from vbdr._base.numerics import LOG_2PI, epsilon

_OPEN = 100.0  # an interval this wide holds all that lies beyond its near end
_PIVOT = 4.0


class Truncated(NamedTuple):
    """For a width w, `log_mass` is ln Z. For no width, it is the limit of ln(Z/w): ln φ."""

    log_mass: Float[Array, " *shape"]
    mean: Float[Array, " *shape"]
    square: Float[Array, " *shape"]  # E s²


def truncate(
    lower: Float[Array, " *#shape"],
    upper: Float[Array, " *#shape"],
    mean: Float[Array, " *#shape"],
    scale: Float[Array, " *#shape"],
) -> Truncated:
    """The mass of [lower, upper] under N(mean, scale²), and the moments of s = (u − mean)/scale.

    With L and U the standardised ends,

        Z = Φ(U) − Φ(L)        E s = [φ(L) − φ(U)]/Z        E s² = 1 + [L φ(L) − U φ(U)]/Z
    """
    no_lower, no_upper, rate = jnp.isinf(lower), jnp.isinf(upper), 1 / scale
    lower, upper = jnp.where(no_lower, 0, lower), jnp.where(no_upper, 0, upper)
    start = jnp.where(no_lower, -1e15, (lower - mean) * rate)
    end = jnp.where(no_upper, 1e15, (upper - mean) * rate)
    # The ends are subtracted first, since `end - start` would lose a narrow interval's width.
    width = jnp.where(no_lower | no_upper, _OPEN, jnp.minimum((upper - lower) * rate, _OPEN))
    # In the mirror image that puts most of the interval below zero, the upper end is the near one.
    flipped = start + end > 0
    near = jnp.minimum(jnp.where(flipped, -start, end), _OPEN / 4)
    narrow = width * jnp.maximum(1, width / 2 - near) < 6 * epsilon(near) ** (1 / 6)
    series = _narrow(near, jnp.where(narrow, width, 0))
    closed = _wide(near, jnp.where(narrow, _OPEN, width))
    log_mass, first, second = (jnp.where(narrow, *p) for p in zip(series, closed, strict=True))
    return Truncated(log_mass, jnp.where(flipped, -first, first), second)


def _narrow(near: Array, width: Array) -> tuple[Array, Array, Array]:
    """A series about the midpoint, to the fourth power of the width."""
    half = width / 2
    middle = near - half
    tilt, bend = (middle * half) ** 2, half**2
    log_mean = (tilt - bend) / 6 - (tilt * (tilt + 4 * bend) - 2 * bend**2) / 180
    shift = -middle * bend / 3 * (1 - (tilt + 2 * bend) / 15)
    square = bend / 3 * (1 + 2 * (tilt - bend) / 15)
    log_mass = jnp.log(jnp.where(width > 0, width, 1)) + log_mean - (middle**2 + LOG_2PI) / 2
    return log_mass, middle + shift, middle * (middle + 2 * shift) + square


def _wide(near: Array, width: Array) -> tuple[Array, Array, Array]:
    """Every term is taken relative to the density at the near end, so that none underflows."""
    far, inside = near - width, near > 0
    ratio = jnp.exp(jnp.maximum(width * (near - width / 2), -40))  # φ(far)/φ(near)
    tail, beyond = _mills(jnp.where(inside, near, -near)), ratio * _mills(-far)
    log_density = -(near**2 + LOG_2PI) / 2
    density = jnp.exp(jnp.where(inside, jnp.maximum(log_density, -60), 0))
    mass = jnp.where(inside, 1 - density * (tail + beyond), tail - beyond)
    hazard = density / mass
    log_mass = jnp.log(mass) + jnp.where(inside, 0, log_density)
    return log_mass, (ratio - 1) * hazard, 1 + (far * ratio - near) * hazard


def _mills(t: Array) -> Array:
    """Φ(−t)/φ(t) for t ≥ 0. It is smooth in 1/(t + 4), so one polynomial serves the whole line."""
    inverse = 1 / (t + _PIVOT)
    position, total = 1 - 2 * _PIVOT * inverse, jnp.zeros_like(t)
    for coefficient in _mills_polynomial(10 if epsilon(t) > 1e-10 else 23):
        total = total * position + coefficient
    return total * inverse


@functools.cache
def _mills_polynomial(degree: int) -> list[float]:
    from scipy.special import erfcx

    def scaled(position: np.ndarray) -> np.ndarray:
        shifted = 2 * _PIVOT / (1 - position)
        return shifted * np.sqrt(np.pi / 2) * erfcx((shifted - _PIVOT) / np.sqrt(2))

    chebyshev = np.polynomial.chebyshev
    return chebyshev.cheb2poly(chebyshev.chebinterpolate(cast(Callable, scaled), degree))[
        ::-1
    ].tolist()


def quadrature(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """On the host: nodes and weights `[..., nodes]` for any moment, and `Truncated.log_mass`.

    The ends are standardised.
    """
    peak = np.clip(0, lower, upper)
    reach = np.sqrt(peak**2 + 50)
    lower, upper = np.maximum(lower, -reach), np.minimum(upper, reach)
    nodes, weights = np.polynomial.legendre.leggauss(28)
    nodes = lower[..., None] + (upper - lower)[..., None] * (nodes + 1) / 2
    weights = weights / 2 * np.exp((peak[..., None] ** 2 - nodes**2) / 2)
    total = weights.sum(-1)
    log_mass = np.log(total * np.where(upper > lower, upper - lower, 1)) - (peak**2 + LOG_2PI) / 2
    return nodes, weights / total[..., None], log_mass
