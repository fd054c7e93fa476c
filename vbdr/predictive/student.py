"""The standard Student t distribution, accurate for any degrees of freedom and far into the tails.

With z² = ν ln(1 + t²/ν) the tail is a normal tail times a smooth factor,

    P(T > t) = c(ν) ∫_z^∞ φ(u) sqrt(w / (1 − exp(−w))) du,    w = u²/ν,

which a short Gauss-Legendre rule integrates to full precision. Unlike the continued fraction of
the incomplete beta function, it does not cancel at large ν, and has a slope in ν.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vbdr._base.numerics import LOG_2PI, epsilon
from vbdr.families.gamma import stirling_remainder

NORMAL_DF = 1e15  # beyond this a t is a normal to rounding error, and the formulas stay finite
_TRIES = 4


def log_normaliser(df: Array) -> Array:
    """ln[Γ((ν+1)/2) / (Γ(ν/2) sqrt(νπ))], without subtracting large numbers."""
    half = df / 2
    ratio = (
        half * jnp.log1p(1 / df) - 0.5 + stirling_remainder(half + 0.5) - stirling_remainder(half)
    )
    return ratio - LOG_2PI / 2


def log1p_square(u: Array) -> Array:
    """ln(1 + u²), also where u² overflows."""
    large = jnp.abs(u) > 1e9
    return jnp.where(
        large, 2 * jnp.log(jnp.abs(jnp.where(large, u, 1))), jnp.log1p(jnp.where(large, 0, u) ** 2)
    )


def log_kernel(t: Array, df: Array) -> Array:
    return -(df + 1) / 2 * log1p_square(t / jnp.sqrt(df))


def cdf(t: Array, df: Array, normaliser: Array) -> Array:
    size = jnp.minimum(jnp.where(t > 0, t, -t), float(jnp.finfo(t.dtype).max) / 16)
    tail = jnp.exp(log_tail(size, df, normaliser))
    return jnp.where(t > 0, 1 - tail, tail)


def log_tail(t: Array, df: Array, normaliser: Array) -> Array:
    """ln P(T > t), for a finite t ≥ 0."""
    eps = epsilon(t)
    u = t / jnp.sqrt(df)
    small = u < eps
    z = jnp.where(small, t, jnp.sqrt(df * log1p_square(jnp.where(small, 1, u))))
    reach = -2 * float(np.log(eps)) + 2
    width = reach / (jnp.sqrt(z * z + reach) + z)
    nodes, weights = np.polynomial.legendre.leggauss(14 if eps > 1e-10 else 40)

    def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
        step = width * node[0]
        w, decay = (z + step) ** 2 / df, jnp.exp(-step * (z + step / 2))
        return total + node[1] * decay * jnp.sqrt(w / -jnp.expm1(-w)), None

    # A node at a time stays in cache, and is several times faster than all nodes at once.
    rule = jnp.asarray((nodes + 1) / 2, t.dtype), jnp.asarray(weights / 2, t.dtype)
    return normaliser - z * z / 2 + jnp.log(width * lax.scan(add, jnp.zeros_like(z), rule)[0])


def log_mass(lower: Array, upper: Array, width: Array, df: Array, normaliser: Array) -> Array:
    """ln P(lower < T < upper). `width` is their difference, taken before they were rounded."""
    largest = float(jnp.finfo(width.dtype).max) ** 0.45
    lower, upper = (jnp.clip(end, -largest, largest) for end in (lower, upper))
    flipped = lower + upper > 0
    far, near = jnp.where(flipped, -upper, lower), jnp.where(flipped, -lower, upper)
    size = jnp.abs(near)
    # Across a narrow interval the density changes little, and the two tails would cancel.
    narrow = width * ((df + 1) * size / (df + size**2) + 1 / (1 + size)) < 0.4
    half = jnp.where(narrow & (width > 0), width, 1) / 2
    kernels = [log_kernel(near - half * (1 + node), df) for node in (0, -(0.6**0.5), 0.6**0.5)]
    sides = sum(jnp.exp(jnp.minimum(kernel - kernels[0], 1)) for kernel in kernels[1:])
    close = normaliser + kernels[0] + jnp.log(half * (8 + 5 * sides) / 9)
    tail, beyond = log_tail(jnp.stack([size, -far]), df[None], normaliser[None])
    outside = tail + jnp.log(-jnp.expm1(jnp.minimum(beyond - tail, -1e-3)))
    across = jnp.log1p(-jnp.minimum(jnp.exp(tail) + jnp.exp(beyond), 0.99))
    return jnp.where(narrow, close, jnp.where(near > 0, across, outside))


def tail_point(probability: Array, df: Array) -> Array:
    """A t with P(T > t) ≤ `probability`, from P(T > t) ≤ ½ (1 + t²/ν)^(−ν/2)."""
    exponent = jnp.maximum(-jnp.log(2 * probability), 0) / df
    return jnp.sqrt(-df * jnp.expm1(-2 * exponent)) * jnp.exp(exponent)


def draw_scale(df: Array, key: Array) -> Array:
    """sqrt(ν / χ²), which turns a normal draw into a t, by Marsaglia and Tsang's (2000) method.

    A fixed number of tries replaces their loop. All of them fail once in 10⁷ draws if ν ≥ 4, and
    in 10⁵ at worst. The first then stands, which is itself close to right.
    """
    keys, raised = jax.random.split(key), df < 2
    d = (df / 2 + raised - 1 / 3)[None]
    normal = jax.random.normal(keys[0], (_TRIES, *df.shape), df.dtype)
    logs = jnp.log1p(-jax.random.uniform(keys[1], (_TRIES + 1, *df.shape), df.dtype))
    e = jnp.maximum(normal * lax.rsqrt(9 * d), -0.999)
    accepted = logs[1:] < normal**2 / 6 + d * (3 * (jnp.log1p(e) - e) - e**3)
    e = jnp.take_along_axis(e, accepted.argmax(0)[None], 0)[0]
    log_gamma = jnp.log(2 * d[0] / df) + 3 * jnp.log1p(e) + raised * logs[0] * 2 / df
    return jnp.exp(-log_gamma / 2)


def rough_cdf(t: Array, df: Array) -> Array:
    """Hill's (1970) normal score, at a tenth of the cost. For ν ≥ 4 it errs by under 10⁻⁴."""
    shifted = jnp.maximum(df - 0.5, df / 2)
    y, b = jnp.minimum(shifted * log1p_square(t / jnp.sqrt(df)), 200), 48 * shifted**2
    correction = (((-0.4 * y - 3.3) * y - 24) * y - 85.5) / (0.8 * y * y + 100 + b)
    score = (1 + jnp.maximum(correction + y + 3, 0) / b) * jnp.sqrt(y / 2)
    return lax.erfc(jnp.where(t > 0, -score, score)) / 2
