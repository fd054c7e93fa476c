"""Undoing the swaps of experts that chains can make, since the posterior ignores their order.

A draw is put in the order that shares out the rows most as the fit does (Stephens, 2000).
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy import optimize

from vbdr._base.numerics import einsum, softmax_and_lse
from vbdr._base.programs import jit
from vbdr.block import Block
from vbdr.data import Data
from vbdr.inference.target import Target, in_batches, scores

_ROWS_PER_EXPERT = 64


def anchors(shares: Float[np.ndarray, "N U"], generator: np.random.Generator) -> np.ndarray:
    """Rows that each expert accounts for, by their weighted responsibilities `shares`."""
    chances = (shares + 1e-30) / (shares + 1e-30).sum(0)
    return np.concatenate([generator.choice(len(p), _ROWS_PER_EXPERT, p=p) for p in chances.T])


def orders(target: Target, rows: Data, centre: np.ndarray, points: np.ndarray) -> np.ndarray:
    """For each point, the order of its experts that shares out `rows` most as `centre` does."""
    if len(target.used) == 1:
        return np.zeros((len(points), 1), int)
    program = functools.partial(_overlaps, target.without_rows(), rows, centre.astype(target.dtype))
    overlaps = in_batches(program, target.dtype, points)
    found = np.broadcast_to(np.arange(len(target.used)), overlaps.shape[:2]).copy()
    for index in np.flatnonzero((overlaps.argmax(2) != found).any(1)):
        found[index] = optimize.linear_sum_assignment(overlaps[index], maximize=True)[1]
    return found


def reordered(draws: dict[str, np.ndarray], order: np.ndarray) -> dict[str, np.ndarray]:
    """What belongs to the groups, or has no axis of experts, stays as it is."""
    own = lambda name, v: v.shape[:2] == order.shape and not name.startswith("group_")
    index = np.arange(len(order))[:, None], order
    return {name: v[index] if own(name, v) else v for name, v in draws.items()}


@jit(work=lambda *_: 0)
def _overlaps(target: Target, rows: Data, centre: Array, points: Array) -> Float[Array, "B U U"]:
    space, block = target.space(), Block.of(rows)
    shares = lambda point: softmax_and_lse(scores(target.model, space.draws(point), block).joint)[0]
    each = jax.vmap(shares)(jnp.concatenate([centre[None], points]))
    return jnp.nan_to_num(einsum("kn,bln->bkl", each[0], each[1:]))
