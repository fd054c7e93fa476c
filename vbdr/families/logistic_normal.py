"""Expectations of logistic functions of a normal variable η, accurate at any variance.

A narrow normal is integrated by Gauss-Hermite. A wide one sees the sigmoid as a step that those
nodes would miss, so the roles swap: the step's part is exact, and the rest is integrated.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr
from jaxtyping import Float

from vbdr._base.numerics import LOG_2PI
from vbdr.families import quadrature

_WIDE = 1.5  # the deviation at which a sigmoid changes rules
_NARROW_UP_TO, _WIDE_FROM = 2.0, 3.0  # the variances between which a softplus does
_MILLS = 8.0  # from which a continued fraction is a normal's tail over its density


def expected_softplus(mean: Array, variance: Array) -> Array:
    return jax.nn.softplus(mean) + softplus_gap(mean, variance)


def softplus_gap(mean: Array, variance: Array) -> Array:
    """E softplus(η) − softplus(E η), to four digits of itself, however small that is."""
    size = jnp.where(mean < 0, -mean, mean)
    narrow = _narrow_gap(size, jnp.sqrt(jnp.minimum(variance, _WIDE_FROM) + 1e-30))
    wide = _wide_gap(size, jnp.maximum(variance, _NARROW_UP_TO))
    share = jnp.clip((variance - _NARROW_UP_TO) / (_WIDE_FROM - _NARROW_UP_TO), 0, 1)
    return narrow + share * share * (3 - 2 * share) * (wide - narrow)


def _narrow_gap(size: Array, deviation: Array) -> Array:
    """Opposite nodes are taken together, and then nothing cancels."""
    (nodes, weights), odds = quadrature.hermite([11], size), jnp.exp(-size)
    curvature, total = odds / (1 + odds) ** 2, jnp.zeros_like(size)
    for node, weight in zip(nodes[6:, 0], weights[6:], strict=True):
        rise = jnp.expm1(node * deviation)
        total += weight * jnp.log1p(curvature * rise * (rise / (1 + rise)))
    return total


def _wide_gap(size: Array, variance: Array) -> Array:
    """softplus(η) is max(η, 0) + exp(−|η|), less a bump that falls as exp(−2|η|)."""
    inverse = lax.rsqrt(variance)
    deviation, z = variance * inverse, size * inverse
    density = lambda z: jnp.exp(-(z * z + LOG_2PI) / 2)
    tail = lambda z: lax.erfc(z * 0.5**0.5) / 2

    def exponential(z: Array) -> Array:
        """E exp(−η) over η > 0, for a mean of z deviations."""
        t = deviation - z
        near = jnp.exp(jnp.minimum(deviation * (deviation / 2 - z), _MILLS**2)) * tail(t)
        far = jnp.maximum(t, _MILLS)
        return jnp.where(t < _MILLS, near, density(z) / (far + 1 / (far + 2 / (far + 3 / far))))

    total = deviation * density(z) - size * tail(z) + exponential(z) + exponential(-z)
    nodes, weights = np.polynomial.laguerre.laggauss(5)
    bump = (np.exp(-nodes / 2) - np.log1p(np.exp(-nodes / 2))) * np.exp(nodes) * weights / 2
    for x, weight in zip((nodes / 2).tolist(), bump.tolist(), strict=True):
        total -= weight * inverse * (density(z - x * inverse) + density(z + x * inverse))
    return total - jnp.log1p(jnp.exp(-size))


def log_expected_sigmoid(
    mean: Float[Array, " N"], deviation: Float[Array, " N"]
) -> Float[Array, " N"]:
    nodes, weights = quadrature.hermite([24], mean)
    narrow = jax.nn.log_sigmoid(mean[None] + deviation[None] * nodes) + np.log(weights)[:, None]
    nodes = np.arange(-16, 17, dtype=mean.dtype)[:, None]
    weights = np.cosh(nodes / 2) ** -2
    wide = log_ndtr((mean[None] + nodes) / jnp.maximum(deviation, _WIDE / 2)[None])
    wide += np.log(weights / weights.sum())
    return jnp.where(deviation > _WIDE, jax.nn.logsumexp(wide, 0), jax.nn.logsumexp(narrow, 0))
