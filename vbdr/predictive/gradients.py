"""Gradients of draws, by implicit reparameterisation (Graves, 2016; Figurnov and others, 2018).

A draw y has the rank u = F(y; θ). Holding u fixed as θ changes gives dy = −dF(y; θ) / p(y). Unlike
the gradient of the chosen component's own draw, this sees mass move between components. For a
vector, each coordinate has its rank given the coordinates before it.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from vbdr._base import linalg
from vbdr._base.numerics import einsum

Fields = TypeVar("Fields")
#: From fields and y to the ranks of y, less any constant, and the log of their slopes in y.
Ranks = Callable[[Fields, Array], tuple[Array, Array]]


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
