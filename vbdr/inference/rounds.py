"""Where to simulate next, for a posterior that is learned in rounds.

The truncated prior is reached by sequential Monte Carlo from the posterior q, through q^(1 − t) ×
prior^t inside the region. Particles move along the differences of others (ter Braak, 2006).
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vbdr._base import checks
from vbdr._base.jax_internals import is_traced
from vbdr._base.programs import jit
from vbdr.predictive.base import Distribution
from vbdr.predictive.maps.box import read_bounds

_LEAST_PARTICLES, _DRAWS_FOR_LEVEL = 4096, 2**15
_HIGHEST_LEVEL = 0.9999  # three of those draws lie beyond it
_MOVES = 8  # at each temperature
_TEMPERATURES = np.minimum(np.arange(21) / 16, 1)


def sample_truncated_prior(
    prior: Any, dist: Distribution, key: Array, num_draws: int, level: float = 0.999
) -> Array:
    """Draws from `prior`, cut down to the densest region that holds `level` of `dist`'s mass.

    Inside that region they are distributed as the prior is. So simulations from them join the
    earlier ones in an ordinary `fit`, with no corrected loss (Deistler, Gonçalves and Macke, 2022).
    A fixed number of steps of sequential Monte Carlo leads from `dist` to the truncated prior, so
    the time does not depend on how small the region is. It works under `jit`.

    Args:
        prior: A box `(low, high)`, as for `support`, or a continuous NumPyro distribution.
        dist: The current posterior at the observation: a prediction for one row.
        key: A random key.
        num_draws: The length of the result, whose other axes are those of one y.
        level: At most 0.9999. Mass that a round cuts off is seldom found again.

    >>> dist = vbdr.datasets.bimodal().density([[0.0]])
    >>> vbdr.sample_truncated_prior((-5, 5), dist, key, 100).shape
    (100,)
    """
    checks.instance("dist", dist, Distribution)
    num_draws = checks.count("num_draws", num_draws)
    if not 0 < level <= _HIGHEST_LEVEL:
        raise ValueError(f"level must lie above 0 and at most at {_HIGHEST_LEVEL}, got {level}.")
    if math.prod(dist.batch_shape) != 1:
        raise ValueError(f"dist must be for one observation, but has {dist.batch_shape} rows.")
    dist = dist[(0,) * len(dist.batch_shape)] if dist.batch_shape else dist
    if dist._range()[2]:
        raise ValueError("dist must be continuous, and is a distribution of whole numbers.")
    size = max(num_draws, _LEAST_PARTICLES)
    draws, overlap = _sample(size, _read_prior(prior, dist.event_shape), dist, key, level)
    if not is_traced(overlap) and overlap < 0.01:
        raise ValueError(
            f"Only {float(overlap):.1%} of dist's mass lies where the prior has any. They must be "
            "over the same parameters, in the same order and units."
        )
    return draws[:num_draws]


def _read_prior(prior: Any, shape: tuple[int, ...]) -> Any:
    if not hasattr(prior, "log_prob"):
        ends = tuple(map(np.array, read_bounds(prior, "prior")))
        for end in ends:
            checks.shape("Each end of prior", end, (), shape)
        return tuple(np.broadcast_to(end, shape) for end in ends)
    if prior.is_discrete or prior.shape() not in ((), shape):
        raise ValueError(
            f"prior must be continuous, and over values of dist's shape {shape}. It is a "
            f"{type(prior).__name__} of shape {prior.shape()}."
        )
    return prior if prior.shape() == shape else prior.expand(shape)


def _log_prior(prior: Any, point: Array) -> Array:
    """Up to a constant. NumPyro's densities go on beyond their supports."""
    if isinstance(prior, tuple):
        return jnp.where(((point >= prior[0]) & (point <= prior[1])).all(), 0, -jnp.inf)
    return jnp.where(prior.support(point).all(), prior.log_prob(point).sum(), -jnp.inf)


@jit(1)
def _sample(
    size: int, prior: Any, dist: Distribution, key: Array, level: float
) -> tuple[Array, Array]:
    """Also the share of `dist` that the prior allows. Stage t aims at dist^(1 − t) × prior^t."""
    keys = jax.random.split(key, 2)
    draws = dist.sample(keys[0], (max(size, _DRAWS_FOR_LEVEL),))
    least = jnp.quantile(dist.log_prob(draws), 1 - level)
    like = lambda flags: flags.reshape(-1, *[1] * (draws.ndim - 1))

    def measured(points: Any) -> tuple:
        own, other = dist.log_prob(points), jax.vmap(_log_prior, (None, 0))(prior, points)
        inside = (own >= least) & (other > -jnp.inf)
        return points, inside, jnp.where(inside, own, 0), jnp.where(inside, other - own, 0)

    def stage(particles: tuple, given: tuple) -> tuple[tuple, None]:
        (before, now, key), (_, inside, _, gain) = given, particles
        keys = jax.random.split(key, 3)
        weights = jnp.cumsum(jax.nn.softmax((now - before) * gain, where=inside))
        places = (jnp.arange(size) + jax.random.uniform(keys[0])).astype(weights.dtype) / size
        picks = jnp.searchsorted(weights, places * weights[-1] * (1 - 1e-6), side="right")
        particles = jax.tree.map(lambda a: a[jax.random.permutation(keys[1], picks)], particles)

        def move(old: tuple, key: Array) -> tuple[tuple, None]:
            """Along the difference of two other particles, which suits any scale and any modes."""
            chances = jax.random.uniform(key, (4, size), draws.dtype)
            first, second = old[0][(chances[:2] * size).astype(jnp.int32)]
            new = measured(old[0] + like(jnp.minimum(2 * 0.02 ** chances[2], 1)) * (first - second))
            taken = new[1] & (jnp.log(chances[3]) < new[2] - old[2] + now * (new[3] - old[3]))
            keep = lambda new, old: jnp.where(like(taken) if new.ndim > 1 else taken, new, old)
            return jax.tree.map(keep, new, old), None

        return lax.scan(move, particles, jax.random.split(keys[2], _MOVES))[0], None

    first, heat = measured(draws[:size]), _TEMPERATURES.astype(draws.dtype)
    stages = heat[:-1], heat[1:], jax.random.split(keys[1], len(heat) - 1)
    return lax.scan(stage, first, stages)[0][0], first[1].mean() / level
