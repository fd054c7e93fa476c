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

from vbdr._base.numerics import LOG_2PI, short_sum
from vbdr.families import quadrature
from vbdr.families.quadrature import leading

_WIDE = 1.5  # the deviation at which a sigmoid changes rules
NARROW_UP_TO, _WIDE_FROM = 2.0, 3.0  # the variances between which a softplus does
_WIDEST = 25.0  # beyond which the narrow rule's derivatives would overflow
_MILLS = 8.0  # from which a continued fraction is a normal's tail over its density


def expected_softplus(mean: Array, variance: Array) -> Array:
    return jax.nn.softplus(mean) + softplus_gap(mean, variance)


def softplus_gap(mean: Array, variance: Array, precise: bool = True) -> Array:
    """E softplus(η) − softplus(E η), to four digits of itself, however small that is.

    Unless it is `precise`, that holds only for variances up to `NARROW_UP_TO`.
    """
    size = jnp.where(mean < 0, -mean, mean)
    if not precise:
        return _narrow_gap(size, jnp.sqrt(jnp.minimum(variance, _WIDEST) + 1e-30))
    narrow = _narrow_gap(size, jnp.sqrt(jnp.minimum(variance, _WIDE_FROM) + 1e-30))
    wide = _wide_gap(size, jnp.maximum(variance, NARROW_UP_TO))
    share = jnp.clip((variance - NARROW_UP_TO) / (_WIDE_FROM - NARROW_UP_TO), 0, 1)
    return narrow + share * share * (3 - 2 * share) * (wide - narrow)


def _narrow_gap(size: Array, deviation: Array) -> Array:
    """Opposite nodes are taken together, and then nothing cancels."""
    (nodes, weights), odds = quadrature.hermite([11]), jnp.exp(-size)
    rise = jnp.expm1(leading(nodes[6:], size[None]) * deviation[None])
    each = jnp.log1p((odds / (1 + odds) ** 2)[None] * rise * (rise / (1 + rise)))
    return short_sum(leading(weights[6:], each) * each, 0)


def _wide_gap(size: Array, variance: Array) -> Array:
    """softplus(η) is max(η, 0) + exp(−|η|), less a bump that falls as exp(−2|η|)."""
    size, inverse = jnp.broadcast_arrays(size, lax.rsqrt(variance))
    deviation, z = variance * inverse, jnp.stack([size * inverse, -size * inverse])
    density = lambda z: jnp.exp(-(z * z + LOG_2PI) / 2)
    # E exp(−|η|) over each side of zero, as a normal's tail beyond t.
    t, height = deviation[None] - z, density(z[0])
    tails, far = lax.erfc(jnp.concatenate([t, z[:1]]) * 0.5**0.5) / 2, jnp.maximum(t, _MILLS)
    near = jnp.exp(jnp.minimum(deviation[None] * (t - deviation[None] / 2), _MILLS**2)) * tails[:2]
    sides = jnp.where(t < _MILLS, near, height[None] / (far + 1 / (far + 2 / (far + 3 / far))))

    nodes, weights = np.polynomial.laguerre.laggauss(5)
    bump = (np.exp(-nodes / 2) - np.log1p(np.exp(-nodes / 2))) * np.exp(nodes) * weights / 2
    each = density(z[:1] + leading(np.r_[nodes, -nodes] / 2, z) * inverse[None])
    total = deviation * height - size * tails[2] + short_sum(sides, 0)
    total -= inverse * short_sum(leading(np.r_[bump, bump], z) * each, 0)
    return total - jnp.log1p(jnp.exp(-size))


def log_expected_sigmoid(
    mean: Float[Array, " N"], deviation: Float[Array, " N"]
) -> Float[Array, " N"]:
    nodes, weights = (part.astype(mean.dtype) for part in quadrature.hermite([24]))
    narrow = jax.nn.log_sigmoid(mean[None] + deviation[None] * nodes) + np.log(weights)[:, None]
    nodes = np.arange(-16, 17, dtype=mean.dtype)[:, None]
    weights = np.cosh(nodes / 2) ** -2
    wide = log_ndtr((mean[None] + nodes) / jnp.maximum(deviation, _WIDE / 2)[None])
    wide += np.log(weights / weights.sum())
    return jnp.where(deviation > _WIDE, jax.nn.logsumexp(wide, 0), jax.nn.logsumexp(narrow, 0))
