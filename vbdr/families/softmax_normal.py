"""E softmax(η) for independent normal logits η_k ~ N(mean_k, variance_k)."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from vbdr._base.numerics import epsilon, softmax_and_lse
from vbdr._base.platform import by_platform

_NUM_POINTS = 256
_SMALL_VARIANCE = 0.3
_TOLERANCE = 3e-4  # on the weights of a row, in all
_BATCH = 128  # rows


def log_expected_softmax(
    mean: Float[Array, "K N"], variance: Float[Array, "K N"]
) -> Float[Array, "K N"]:
    """By an expansion in the rows where that is accurate, and by sampling in the others."""
    weights, accurate = _expanded(mean, variance)
    everywhere = lambda: jnp.where(accurate[None], weights, _sampled(mean, variance))
    if mean.shape[1] <= _BATCH:
        weights = everywhere()
    else:
        weights = by_platform(lambda: _mended(weights, accurate, mean, variance), everywhere)
    return jnp.log(weights / weights.sum(0, keepdims=True))


def _expanded(
    mean: Float[Array, "K N"], variance: Float[Array, "K N"]
) -> tuple[Float[Array, "K N"], Bool[Array, " N"]]:
    """Second order in a small variance. A large one is allowed to an expert of little weight.

    Such an expert's weight is about E σ(g + √v z), for its log-odds g. That equals
    exp(g + v/2) · E σ(−g − v + √v z), and the last factor is close to a normal probability.
    """
    plain, normaliser = softmax_and_lse(mean)
    small, odds = variance < _SMALL_VARIANCE, mean - normaliser[None]
    score = (odds + variance) * lax.rsqrt(variance + np.pi**2 / 3)
    # ln Φ(−score), to within a few percent of Φ.
    log_share = -jax.nn.softplus(score * (1.6 + 0.07 * jnp.minimum(score**2, 25)))
    tilted = odds + variance * (0.5 - jnp.where(small, plain, 0)) + jnp.where(small, 0, log_share)
    weights = jnp.exp(jnp.clip(tilted, 2.5 * float(np.log(epsilon(mean))), 1))
    doubt = jnp.where(small, 0.1 * variance**2 * (1 - plain), 0.05 - 0.3 * log_share.clip(-3))
    # Far enough out, the approximation of Φ is itself in doubt.
    return weights, ((weights * doubt).sum(0) < _TOLERANCE) & (small | (score < 3)).all(0)


def _mended(
    weights: Float[Array, "K N"], accurate: Array, mean: Float[Array, "K N"], variance: Array
) -> Float[Array, "K N"]:
    """`weights` with the other rows sampled, a batch at a time while any are left."""
    count = len(accurate)
    padded = -(-count // _BATCH) * _BATCH
    rows = jnp.nonzero(~accurate, size=padded, fill_value=count)[0].reshape(-1, _BATCH)
    take = lambda values, rows: values.at[:, rows].get(mode="clip")

    def batch(rows: Array) -> Array:
        sample = lambda: _sampled(take(mean, rows), take(variance, rows))
        return lax.cond(rows[0] < count, sample, lambda: jnp.ones_like(mean[:, :_BATCH]))

    sampled = lax.map(jax.checkpoint(batch), rows).swapaxes(0, 1).reshape(len(mean), padded)
    return jnp.where(accurate[None], weights, take(sampled, jnp.cumsum(~accurate) - 1))


def _sampled(mean: Float[Array, "K N"], variance: Float[Array, "K N"]) -> Float[Array, "K N"]:
    deviation, points = jnp.sqrt(variance + 1e-20), _normal_points(len(mean)).astype(mean.dtype)

    # A point at a time stays in cache, and is far faster than several at once.
    def add(total: Array, point: Array) -> tuple[Array, None]:
        return total + softmax_and_lse(mean + deviation * point[:, None])[0], None

    return lax.scan(jax.checkpoint(add), jnp.zeros_like(mean), points)[0] / _NUM_POINTS


@functools.cache
def _normal_points(dimension: int) -> Float[np.ndarray, "points K"]:
    """Fixed quasi-Monte Carlo points for a standard normal, in antithetic pairs."""
    from scipy.special import ndtri
    from scipy.stats import qmc

    half = _NUM_POINTS // 2
    cells = qmc.Sobol(dimension, scramble=False).random(half)
    # A digital shift keeps the net's balance, and moves its first point off the far corner.
    shift = (np.arange(1, dimension + 1) * 0.7548776662 % 1 * half).astype(int)
    points = ndtri((((cells * half).astype(int) ^ shift) + 0.5) / half)
    points /= points.std(0)
    return np.concatenate([points, -points])
