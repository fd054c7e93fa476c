"""GMRES (Saad and Schultz, 1986), for a system that is known only by its products.

JAX's own orthogonalises each vector once. In float32 that loses the directions of little curvature,
and can leave a solution wrong by its whole size while the residual looks small.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from vbdr._base.numerics import einsum, epsilon

Operator = Callable[[Array], Array]

_DIRECTIONS, _CYCLES = 80, 6


def solve(operator: Operator, target: Float[Array, " S"]) -> Float[Array, " S"]:
    """u with operator(u) = target, or the nearest that was found. The caller checks which."""
    return lax.custom_linear_solve(operator, target, _restarted, _restarted)


def _restarted(operator: Operator, target: Float[Array, " S"]) -> Float[Array, " S"]:
    size = jnp.linalg.norm(target)
    # Rounding keeps the true residual above the one that a cycle works with.
    enough, aim = size * epsilon(target) ** 0.6, size * epsilon(target) ** 0.8

    def cycle(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        solution, residual, left = carry
        moved = solution + _correction(operator, residual, aim)
        remaining = target - operator(moved)
        better = jnp.linalg.norm(remaining) < jnp.linalg.norm(residual)
        kept = jnp.where(better, moved, solution), jnp.where(better, remaining, residual)
        return *kept, jnp.where(better, left - 1, 0)

    going = lambda carry: (carry[2] > 0) & (jnp.linalg.norm(carry[1]) > enough)
    return lax.while_loop(going, cycle, (jnp.zeros_like(target), target, jnp.int32(_CYCLES)))[0]


def _correction(operator: Operator, residual: Float[Array, " S"], aim: Array) -> Float[Array, " S"]:
    """The best in the Krylov space of `residual`, which grows until only `aim` of that is left.

    The Givens rotations are kept as one matrix, so that a step has no inner loop for a GPU to wait
    on.
    """
    most, size = min(len(residual), _DIRECTIONS), jnp.linalg.norm(residual)

    def grow(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        k, basis, rotation, triangle = carry
        vector, column = operator(basis[k]), jnp.zeros_like(rotation[0])
        for _ in range(2):
            along = einsum("ms,s->m", basis, vector)
            vector, column = vector - einsum("m,ms->s", along, basis), column + along
        length = jnp.linalg.norm(vector)
        basis = basis.at[k + 1].set(vector / jnp.where(length > 0, length, 1))
        column = einsum("lm,m->l", rotation, column)
        diagonal = jnp.hypot(column[k], length)
        cos, sin = column[k] / diagonal, length / diagonal
        upper, lower = rotation[k], rotation[k + 1]
        rotation = rotation.at[k].set(cos * upper + sin * lower)
        rotation = rotation.at[k + 1].set(cos * lower - sin * upper)
        return k + 1, basis, rotation, triangle.at[:, k].set(column.at[k].set(diagonal)[:most])

    going = lambda carry: (carry[0] < most) & (size * jnp.abs(carry[2][carry[0], 0]) > aim)
    basis = jnp.zeros((most + 1, len(residual)), residual.dtype).at[0].set(residual / size)
    eye = jnp.eye(most + 1, dtype=residual.dtype)
    count, basis, rotation, triangle = lax.while_loop(
        going, grow, (jnp.int32(0), basis, eye, eye[:most, :most])
    )
    rotated = jnp.where(jnp.arange(most)[:, None] < count, size * rotation[:most, :1], 0)
    weights = lax.linalg.triangular_solve(triangle, rotated, left_side=True, lower=False)
    return einsum("m,ms->s", weights[:, 0], basis[:most])
