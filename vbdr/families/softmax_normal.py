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
_SMALL_VARIANCE = 0.2
_TOLERANCE = 2e-4  # on the weights of a row, in all
_BATCH = 128  # rows


def log_expected_softmax(
    mean: Float[Array, "K N"], variance: Float[Array, "K N"]
) -> Float[Array, "K N"]:
    """By an expansion in the rows where that is accurate, and by sampling in the others.

    One fades into the other, since samplers and optimisers need a smooth function of x.
    """
    expanded, doubt = _expanded(mean, variance)
    share, everywhere = _fade(doubt)[None], lambda: _sampled(mean, variance)
    if mean.shape[1] <= _BATCH:
        sampled = everywhere()
    else:
        sampled = by_platform(lambda: _sampled_where(doubt > 1, mean, variance), everywhere)
    weights = (1 - share) * expanded + share * sampled
    return jnp.log(weights / weights.sum(0, keepdims=True))


def _fade(values: Array) -> Array:
    """From 0 at 1 to 1 at 2, with no kink."""
    position = jnp.clip(values - 1, 0, 1)
    return position**2 * (3 - 2 * position)


def _expanded(
    mean: Float[Array, "K N"], variance: Float[Array, "K N"]
) -> tuple[Float[Array, "K N"], Float[Array, " N"]]:
    """Second order in a small variance. A large one is allowed to an expert of little weight.

    Such an expert's weight is about E σ(g + √v z), for its log-odds g. That equals
    exp(g + v/2) · E σ(−g − v + √v z), and the last factor is close to a normal probability. Each
    row also gets a bound on its error, as a multiple of the tolerance.
    """
    plain, normaliser = softmax_and_lse(mean)
    large, odds = _fade(variance / _SMALL_VARIANCE), mean - normaliser[None]
    score = (odds + variance) * lax.rsqrt(variance + np.pi**2 / 3)
    # ln Φ(−score), to within a few percent of Φ.
    log_share = -jax.nn.softplus(score * (1.6 + 0.07 * jnp.minimum(score**2, 25)))
    tilted = odds + variance / 2 - (1 - large) * variance * plain + large * log_share
    weights = jnp.exp(jnp.clip(tilted, 2.5 * float(np.log(epsilon(mean))), 1))
    errors = (1 - large) * 0.1 * variance**2 * (1 - plain) + large * (
        0.05 - 0.3 * log_share.clip(-3)
    )
    # Far enough out, the approximation of Φ is itself in doubt.
    return weights, (weights * errors).sum(0) / _TOLERANCE + 2 * (large * _fade(score - 1)).sum(0)


def _sampled_where(
    wanted: Bool[Array, " N"], mean: Float[Array, "K N"], variance: Float[Array, "K N"]
) -> Float[Array, "K N"]:
    """Only the `wanted` rows are sampled, a batch at a time. The others hold finite filler."""
    count = len(wanted)
    padded = -(-count // _BATCH) * _BATCH
    rows = jnp.nonzero(wanted, size=padded, fill_value=count)[0].reshape(-1, _BATCH)
    take = lambda values, rows: values.at[:, rows].get(mode="clip")

    def batch(rows: Array) -> Array:
        sample = lambda: _sampled(take(mean, rows), take(variance, rows))
        return lax.cond(rows[0] < count, sample, lambda: jnp.ones_like(mean[:, :_BATCH]))

    sampled = lax.map(jax.checkpoint(batch), rows).swapaxes(0, 1).reshape(len(mean), padded)
    return take(sampled, jnp.cumsum(wanted) - 1)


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
