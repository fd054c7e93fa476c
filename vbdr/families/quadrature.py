"""Rules for integrals over a normal variable, and a search for where their mass lies."""

import itertools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Tree = TypeVar("Tree")
#: Nodes `[Q, J]` and weights `[Q]`, for J independent standard normals.
Rule = tuple[np.ndarray, np.ndarray]

REACH = 8.0  # standard deviations, beyond which a normal has no mass that matters
_GRID = np.linspace(-1, 1, 9)


def hermite(points: Sequence[int]) -> Rule:
    """Gauss-Hermite's, with so many points along each axis."""
    rules = [np.polynomial.hermite_e.hermegauss(count) for count in points]
    nodes, weights = (np.array(list(itertools.product(*(r[i] for r in rules)))) for i in (0, 1))
    return nodes, weights.prod(1) / weights.prod(1).sum()


def cross(axes: int) -> Rule:
    """The three-point rule along one axis at a time, which leaves out products of variances."""
    steps = 3**0.5 * np.eye(axes)
    return np.r_[np.zeros((1, axes)), steps, -steps], np.r_[1 - axes / 3, np.full(2 * axes, 1 / 6)]


def at_nodes(
    function: Callable[[list[Array]], Tree],
    means: Sequence[Array],
    deviations: Sequence[Array],
    nodes: np.ndarray,
) -> Tree:
    """`function` of normal variables at each node, on a new first axis."""
    place = lambda z: [m + z[j] * s for j, (m, s) in enumerate(zip(means, deviations, strict=True))]
    return jax.vmap(lambda z: function(place(z)))(nodes.astype(means[0].dtype) if means else nodes)


def leading(values: np.ndarray, like: Array) -> np.ndarray:
    """`values`, laid along the first axis of `like`."""
    return values.reshape(-1, *[1] * (like.ndim - 1)).astype(like.dtype)


def sinh_rule(width: Array, low: Array, high: Array, points: int) -> tuple[Array, Array]:
    """Nodes from `low` to `high` on a new first axis, and the logarithms of their weights.

    They are closest within `width` of zero, and further out their gaps grow in proportion. So one
    rule follows both a sharp peak or step, and the broad normal that it lies on.
    """
    first, last = jnp.arcsinh(low / width)[None], jnp.arcsinh(high / width)[None]
    t = first + (last - first) * leading(np.linspace(0, 1, points), first)
    steps = width[None] * (last - first) / (points - 1) * jnp.cosh(t)
    return width[None] * jnp.sinh(t), jnp.log(steps)


def peak(function: Callable[[Array], Array], centre: Array, radius: Array, rounds: int) -> Array:
    """Where each element of `function` is highest, within 4^−`rounds` of the `radius`.

    It compares values on ever finer grids, so overflow far from the peak does no harm.
    """
    grid = jnp.asarray(_GRID, centre.dtype)

    def zoom(_: int, window: tuple[Array, Array]) -> tuple[Array, Array]:
        middle, reach = window
        values = lax.stop_gradient(jax.vmap(lambda t: function(middle + t * reach))(grid))
        best = jnp.where(jnp.isfinite(values), values, -jnp.inf).argmax(0).astype(centre.dtype)
        return middle + (best / 4 - 1) * reach, reach / 4

    return lax.fori_loop(0, rounds, zoom, lax.stop_gradient((centre, radius)))[0]
