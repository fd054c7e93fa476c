"""The logit of a Beta(a, b) variable, at a distance δ from its mode ln(a/b).

Binomial, negative binomial and beta likelihoods are all this density, and Poisson and gamma ones
are its limit for a large b. Taken about the mode, it stays accurate for counts in the billions.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vbdr._base.numerics import LOG_2PI, epsilon
from vbdr.families.gamma import stirling_remainder

_LARGEST_EXPONENT = 36.0


def split_at(values: Array, limit: float) -> tuple[Array, Array]:
    """The parts up to and beyond a limit. A difference would cancel in the gradient."""
    return jnp.minimum(values, limit), jax.nn.relu(values - limit)


def _by_series(far: Array, size: Array | float, share: Array | float, distance: Array) -> Array:
    """The fall from the mode is `far`, whose two terms cancel close to it."""
    close = jnp.abs(distance) < 2 * epsilon(distance) ** 0.25
    t, spread = jnp.where(close, distance, 0), share * (1 - share)
    series = t * t * (1 / 2 + t * ((1 - 2 * share) / 6 + t * (1 - 6 * spread) / 24))
    return jnp.where(close, size * (1 - share) * series, far)


def deviance(distance: Array) -> Array:
    """exp δ − 1 − δ. Far out it is a line, so that a fit that strays there finds its way back."""
    near, beyond = split_at(distance, _LARGEST_EXPONENT)
    return _by_series(jnp.expm1(near) * (1 + beyond) - distance, 1.0, 0.0, distance)


def _fall(size: Array, total: Array, share: Array, distance: Array) -> Array:
    near, beyond = split_at(distance, _LARGEST_EXPONENT)
    return total * (jnp.log1p(share * jnp.expm1(near)) + beyond) - size * distance


def log_density(a: Array, b: Array, distance: Array) -> Array:
    # The fall has two equal forms, and this takes the one whose terms are smaller.
    size, total = jnp.where(a < b, a, b), a + b
    own = size / total, jnp.where(a < b, distance, -distance)
    fall = _by_series(_fall(size, total, *own), size, *own)
    rest = stirling_remainder(total) - stirling_remainder(a) - stirling_remainder(b)
    return (jnp.log(a * (b / total)) - LOG_2PI) / 2 + rest - fall


def log_gamma_density(a: Array, distance: Array) -> Array:
    """That of the logarithm of a Gamma(a) variable, at a distance from its mode."""
    return (jnp.log(a) - LOG_2PI) / 2 - stirling_remainder(a) - a * deviance(distance)


def tail_length(a: Array, b: Array, m: Array) -> Array:
    """The mass beyond the point δ = ln(m/a), away from the mode, over the density at that point.

    The density is log-concave, so a Gauss-Legendre rule can follow it until it has died away.
    """
    eps, size, share = epsilon(m), jnp.where(m < b, a, b), jnp.minimum(m, b) / (b + m)
    sign = jnp.where((m >= a) == (m < b), 1, -1).astype(m.dtype)
    fall = lambda s: _fall(size, a + b, share, sign * s)
    reach, slope = 1 - float(np.log(eps)), jnp.abs(m - a) * (b / (b + m))
    width = 2 * reach / (slope + jnp.sqrt(slope**2 + 2 * reach * (a + b) * share * (1 - share)))
    for _ in range(3):  # Newton's method on ln(fall) against ln(s), which is nearly a line
        value, slope = jax.jvp(fall, (width,), (width,))
        width = lax.stop_gradient(width * (reach / value) ** jnp.clip(value / slope, 0.1, 1))

    def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
        return total + node[1] * jnp.exp(-fall(width * node[0])), None

    nodes, weights = np.polynomial.legendre.leggauss(24 if eps > 1e-10 else 64)
    rule = jnp.asarray((nodes + 1) / 2, m.dtype), jnp.asarray(weights / 2, m.dtype)
    return width * lax.scan(add, jnp.zeros_like(width), rule)[0]
