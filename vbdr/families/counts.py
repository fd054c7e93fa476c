"""Draws of counts. JAX's own samplers round badly when the counts are large."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vbdr._base.numerics import as_key

_LARGEST_VARIANCE = 1000.0  # above it, a skewed normal has the CDF right to 10⁻⁵
_MOST_TRIALS = 1e5  # with more, a binomial of a smaller variance is Poisson to 1%


def _keys(key: Array) -> Array:
    """JAX's Poisson sampler takes only this kind."""
    return jax.random.split(as_key(jax.random.bits(key, (2,), np.uint32)), 3)


def _skewed_normal(key: Array, mean: Array, variance: Array, skew: Array | float) -> Array:
    z = jax.random.normal(key, mean.shape, mean.dtype)
    return jnp.round(mean + jnp.sqrt(variance) * z + skew * (z * z - 1) / 6)


def poisson(key: Array, rate: Array) -> Array:
    keys = _keys(key)
    exact = jax.random.poisson(keys[0], jnp.minimum(rate, _LARGEST_VARIANCE)).astype(rate.dtype)
    return jnp.where(rate <= _LARGEST_VARIANCE, exact, _skewed_normal(keys[1], rate, rate, 1.0))


def binomial(key: Array, trials: Array, logits: Array) -> Array:
    keys, rarer = _keys(key), jax.nn.sigmoid(-jnp.abs(logits))
    mean, variance = trials * rarer, trials * rarer * (1 - rarer)
    exact = jax.random.binomial(keys[0], jnp.minimum(trials, _MOST_TRIALS), rarer, dtype=mean.dtype)
    few = jnp.where(trials <= _MOST_TRIALS, exact, poisson(keys[1], mean))
    many = _skewed_normal(keys[2], mean, variance, 1 - 2 * rarer)
    found = jnp.where(variance <= _LARGEST_VARIANCE, few, many)
    return jnp.where(logits > 0, trials - found, found)
