"""Gradients of draws, by implicit reparameterisation (Graves, 2016; Figurnov and others, 2018).

A draw y has the rank u = F(y; θ). Holding u fixed as θ changes gives dy = −dF(y; θ) / p(y). Unlike
the gradient of the chosen component's own draw, this sees mass move between components. For a
vector, each coordinate has its rank given the coordinates before it.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from vbdr._base import linalg
from vbdr._base.jax_internals import is_traced, refused_if
from vbdr._base.numerics import einsum

Fields = TypeVar("Fields")
#: From fields and y to the ranks of y, less any constant, and the log of their slopes in y.
Ranks = Callable[[Fields, Array], tuple[Array, Array]]

_GRID = np.linspace(-3, 3, 24)  # standard deviations, at which gaps between modes are looked for
_FASTEST = 300.0  # standard deviations per logit; to average such speeds takes 100,000 draws
_MOST_MISSED = 0.02  # standard deviations per logit
_JUDGED_DRAWS = 8
_APART = (
    "These draws have no usable gradient: mass can move between modes that are so far apart that "
    "hardly any draw falls between them. Differentiate mean(), cdf or log_prob instead. For the "
    "mean of any f(y), take y = jax.lax.stop_gradient(draws), and differentiate the mean of "
    "f(y) * jnp.exp(log_prob(y) - jax.lax.stop_gradient(log_prob(y)))."
)


def reparameterised(
    draw: Callable[[Fields, Array], Array], ranks: Ranks, fields: Fields, key: Array, vector: bool
) -> Array:
    """`draw(fields, key)`, with its implicit gradient."""

    @jax.custom_jvp
    def follow(fields: Fields, y: Array) -> Array:
        return y

    @follow.defjvp
    def _(primals: tuple[Fields, Array], tangents: tuple[Fields, Array]) -> tuple[Array, Array]:
        fields, y = primals[0], follow(*primals)
        _, change, log_density = jax.jvp(
            lambda f: ranks(f, y), (fields,), tangents[:1], has_aux=True
        )
        width = jnp.exp(-log_density)
        if not vector:
            return y, -change * width

        def column(direction: Array) -> Array:
            along = (jnp.broadcast_to(direction, y.shape),)
            return jax.jvp(lambda y: ranks(fields, y)[0], (y,), along)[1] * width

        # An earlier coordinate's move changes the later ones' ranks, which makes this triangular.
        jacobian = jax.vmap(column, out_axes=-1)(jnp.eye(y.shape[-1], dtype=y.dtype))
        return y, -einsum("...pq,...q->...p", linalg.inverse_lower(jacobian), change * width)

    return follow(fields, draw(lax.stop_gradient(fields), key))


def missed(
    log_weights: Array, middle: Array, spread: Array, log_prob: Callable, members: int = 1
) -> Array:
    """How much of the mean's slope in a logit comes from gaps that draws do not reach, by row.

    A logit moves the mass F (1 − F) across a point that has the weight F on one side, so draws
    there move at F (1 − F) / p(y). The components' fields are `[*batch, K]`.
    """
    weights = jnp.exp(log_weights)
    centre = (weights * middle).sum(-1, keepdims=True)
    unit = (weights * (spread + jnp.abs(middle - centre))).sum(-1, keepdims=True)
    squares = (spread / unit) ** 2 + ((middle - centre) / unit) ** 2
    std = unit * jnp.sqrt((weights * squares).sum(-1, keepdims=True))
    points = centre[None] + _GRID.astype(std.dtype).reshape(-1, *[1] * std.ndim) * std[None]
    by_member = lambda each: each.reshape(*each.shape[:-1], members, -1).sum(-1)
    below, whole = by_member(weights[None] * (middle[None] < points)), by_member(weights[None])
    flux = (below * (1 - below / (whole + 1e-30))).sum(-1)
    unreached = flux > _FASTEST * jnp.exp(log_prob(points[..., 0]) + jnp.log(std[None, ..., 0]))
    return (flux * unreached).sum(0) * float(_GRID[1] - _GRID[0])


def guarded(
    draws: Array, log_weights: Array, missed: Callable[[Any, Array], Array], dist: Any
) -> Array:
    """`draws`, whose gradient is an error if the weights move it, and it would miss much of that.

    `missed` gets `dist` and the first few draws, on one axis.
    """
    if not is_traced(log_weights):
        return draws

    @jax.custom_jvp
    def follow(draws: Array, log_weights: Array, dist: Any) -> Array:
        return draws

    def rule(primals: tuple, tangents: tuple) -> tuple[Array, Any]:
        (draws, _, dist), (change, moved, _) = primals, tangents
        if not (isinstance(change, SymbolicZero) or isinstance(moved, SymbolicZero)) and draws.size:
            first = draws.reshape(-1, *dist.batch_shape, *dist.event_shape)[:_JUDGED_DRAWS]
            shares = missed(*lax.stop_gradient((dist, first)))
            change = refused_if(change, (shares > _MOST_MISSED).any(), _APART)
        return follow(*primals), change

    follow.defjvp(rule, symbolic_zeros=True)
    return follow(draws, log_weights, dist)


@jax.custom_vjp
def discrete(source: Array, draws: Array) -> Array:
    """`draws`, which refuse a gradient in the `source` that they were made from."""
    return draws


def _refuse(_: None, cotangent: Array | SymbolicZero) -> tuple[None, None]:
    if isinstance(cotangent, SymbolicZero):  # the caller has stopped the gradient
        return None, None
    raise TypeError(
        "Draws of a count or a binary y have no pathwise gradient. Differentiate mean() instead, "
        "or wrap the draws in jax.lax.stop_gradient and differentiate their log_prob."
    )


discrete.defvjp(lambda _, draws: (draws.value, None), _refuse, symbolic_zeros=True)
