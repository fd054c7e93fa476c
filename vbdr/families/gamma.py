"""Gamma distributions with a concentration a and a rate b.

Concentrations grow with N, where differences of log-gamma functions cancel in float32. So
everything is written with the small remainders of Stirling's series.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

__all__ = ["divergence", "draw", "expected_log", "stirling_remainder"]

_SHIFT = 8
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)


def _series(z: Array, coefficients: list[float]) -> Array:
    length = 3 if z.dtype == jnp.float32 else len(coefficients)
    total, inverse_square = jnp.zeros_like(z), 1 / (z * z)
    for coefficient in reversed(coefficients[:length]):
        total = total * inverse_square + coefficient
    return total


def stirling_remainder(a: Array) -> Array:
    """ln Γ(a) − [(a − ½) ln a − a + ½ ln 2π]. It takes two logarithms, since every row needs it."""
    shift = _SHIFT // 2 if a.dtype == jnp.float32 else _SHIFT
    z, terms = a + shift, [b / (2 * n * (2 * n - 1)) for n, b in enumerate(_BERNOULLI, 1)]
    steps = math.prod((a + i) / z for i in range(shift))
    return _series(z, terms) / z + ((a - 0.5) * jnp.log1p(shift / a) - shift - jnp.log(steps))


def digamma_remainder(a: Array) -> Array:
    """ψ(a) − ln a."""
    points, z = a[..., None] + jnp.arange(_SHIFT, dtype=a.dtype)[(None,) * a.ndim], a + _SHIFT
    tail = _series(z, [b / (2 * n) for n, b in enumerate(_BERNOULLI, 1)]) / (z * z)
    return jnp.log1p(_SHIFT / a) - (1 / points).sum(-1) - 0.5 / z - tail


def expected_log(concentration: Array, rate: Array) -> Array:
    """E ln τ."""
    return digamma_remainder(concentration) + jnp.log(concentration / rate)


def divergence(a: Array, b: Array, a0: Array, b0: Array) -> Array:
    """KL(Gamma(a, b) ‖ Gamma(a0, b0))."""
    ratio = (a / b) * (b0 / a0)
    return (
        a0 * (ratio - 1 - jnp.log(ratio))
        + (a - a0) * digamma_remainder(a)
        + 0.5 * jnp.log(a / a0)
        + stirling_remainder(a0)
        - stirling_remainder(a)
    )


def draw(concentration: Array, rate: Array, key: Array) -> Array:
    """One for each concentration."""
    return jax.random.gamma(key, concentration, dtype=concentration.dtype) / rate


# A learned precision has a Gamma(1 + c, c) hyperprior, which keeps it finite when experts agree.
_HYPERPRIOR = 0.01


def learned_precision(count: Array | int, squares: Array, shared: Array | bool = False) -> Array:
    """The best precisions for groups of `count` zero-mean normals with these sums of squares."""
    if shared is not False:
        count = jnp.broadcast_to(jnp.asarray(count, squares.dtype), squares.shape)
        count, squares = (jnp.where(shared, each.sum(), each) for each in (count, squares))
    return (count + 2 * _HYPERPRIOR) / (squares + 2 * _HYPERPRIOR)


def hyperprior_penalty(precision: Array, shared: Array | bool = False) -> Array:
    """Minus the log hyperprior, taken as zero at its mode so that the ELBO stays a lower bound."""
    each = _HYPERPRIOR * (precision - 1 - jnp.log(precision))
    return each.sum() if shared is False else jnp.where(shared, each.mean(), each.sum())
