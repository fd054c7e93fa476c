"""E softmax(η) for independent normal logits η_k ~ N(mean_k, variance_k)."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float
from scipy.special import ndtri

from vbdr._base import sobol
from vbdr._base.numerics import epsilon, softmax_and_lse
from vbdr._base.platform import by_platform

_NUM_POINTS = 2 * sobol.SIZE
_SMALL_VARIANCE = 0.2
_TOLERANCE = 2e-4  # on the weights of a row, in all
_BATCH = 64  # rows
# On an accelerator. A CPU takes one point at a time, which is several times faster at 16 experts.
_POINTS_AT_ONCE = 64


def log_expected_softmax(
    mean: Float[Array, "K N"], variance: Float[Array, "K N"]
) -> Float[Array, "K N"]:
    """By an expansion in the rows where that is accurate, and by sampling in the others.

    One fades into the other, since samplers and optimisers need a smooth function of x.
    """
    expanded, uncertainty = _expanded(mean, variance)
    share = _fade(uncertainty)[None]
    on_cpu = lambda: _sampled_where(uncertainty > 1, mean, variance)
    sampled = by_platform(on_cpu, lambda: _sampled(mean, variance, _POINTS_AT_ONCE))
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
    if count <= _BATCH:
        return _sampled(mean, variance, 1)
    # Sorting brings them to the front, in far fewer kernels than `nonzero` takes.
    order = lax.sort(jnp.where(wanted, jnp.arange(count, dtype=jnp.int32), count), is_stable=False)
    batches = jnp.pad(order, (0, -count % _BATCH), constant_values=count).reshape(-1, _BATCH)
    moments = jnp.stack([mean, variance])

    def batch(rows: Array) -> Array:
        def sample() -> Array:
            own = moments.at[:, :, rows].get(mode="clip", wrap_negative_indices=False)
            return _sampled(own[0], own[1], 1).T

        return lax.cond(rows[0] < count, sample, lambda: jnp.ones_like(mean[:, :_BATCH].T))

    sampled = lax.map(jax.checkpoint(batch), batches).reshape(-1, len(mean))
    places = jnp.ones_like(mean.T).at[batches.ravel()]
    return places.set(sampled, mode="drop", wrap_negative_indices=False).T


def _sampled(
    mean: Float[Array, "K N"], variance: Float[Array, "K N"], at_once: int
) -> Float[Array, "K N"]:
    deviation, points = jnp.sqrt(variance + 1e-20), _normal_points(len(mean)).astype(mean.dtype)

    def add(total: Array, some: Float[Array, "K points"]) -> tuple[Array, None]:
        logits = mean[:, None] + deviation[:, None] * some[:, :, None]
        return total + softmax_and_lse(logits)[0].sum(1), None

    groups = points.reshape(-1, at_once, len(mean)).swapaxes(1, 2)
    return lax.scan(jax.checkpoint(add), jnp.zeros_like(mean), groups)[0] / _NUM_POINTS


@functools.cache
def _normal_points(dimension: int) -> Float[np.ndarray, "points K"]:
    """Fixed quasi-Monte Carlo points for a standard normal, in antithetic pairs."""
    half = _NUM_POINTS // 2
    # A digital shift keeps the net's balance, and moves its first point off the far corner.
    shift = (np.arange(1, dimension + 1) * 0.7548776662 % 1 * half).astype(int)
    points = ndtri(((sobol.cells(dimension) ^ shift) + 0.5) / half)
    points /= points.std(0)
    return np.concatenate([points, -points])
