"""Batched factorisations that cannot deadlock on a CPU.

jaxlib 0.10 spreads a large batch of LAPACK calls over its thread pool and blocks until they end.
When as many such calls run at once as there are threads, none is left to do the work. So on a CPU
a large batch goes one matrix at a time, whatever `vmap` has added to it.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from vbdr._base.numerics import diagonal, diagonal_matrix, einsum, epsilon, nonnegative
from vbdr._base.platform import by_platform

Factors = TypeVar("Factors")

_INLINE_WORK = 50_000  # Σ n³; jaxlib starts to use threads at a few times this
# From 32 rows OpenBLAS solves with threads, which then spin for 0.1 s on the sweep's cores.
_HALVED_SIZES = range(32, 128)


def _one_at_a_time(function: Callable[[Array], Factors]) -> Callable[[Array], Factors]:
    @jax.custom_batching.custom_vmap
    def apply(matrices: Array) -> Factors:
        size, batch = matrices.shape[-1], matrices.shape[:-2]
        small = matrices.size * size <= _INLINE_WORK or math.prod(batch) == 1

        def in_turn(matrices: Array) -> Factors:
            results = lax.map(function, matrices.reshape(-1, *matrices.shape[-2:]))
            return jax.tree.map(lambda result: result.reshape(batch + result.shape[1:]), results)

        return function(matrices) if small else by_platform(in_turn, function, matrices)

    @apply.def_vmap
    def _(axis_size: int, batched: list[bool], matrices: Array) -> tuple[Factors, object]:
        results = apply(matrices)
        return results, jax.tree.map(lambda _: batched[0], results)

    return jax.jit(apply, inline=True)


def _eye(like: Array) -> Array:
    """Made in the program: `custom_vmap` fails if an outer `vmap` batches one of its constants."""
    return jnp.broadcast_to(jnp.eye(like.shape[-1], dtype=like.dtype), like.shape)


def _invert_lower(factor: Array) -> Array:
    return lax.linalg.triangular_solve(factor, _eye(factor), left_side=True, lower=True)


_factorize = _one_at_a_time(lambda matrix: lax.linalg.cholesky(matrix, symmetrize_input=False))
_inverse = _one_at_a_time(_invert_lower)
_eigh = _one_at_a_time(lambda matrix: jnp.linalg.eigh(matrix)[:2])
#: The left singular vectors as columns, and the singular values. It has no derivative.
left_svd = _one_at_a_time(lambda matrix: jnp.linalg.svd(matrix, full_matrices=False)[:2])


def _inverse_by_halves(factor: Array) -> Array:
    size = factor.shape[-1]
    if size not in _HALVED_SIZES:
        return _inverse(factor)
    half, odd = -(-size // 2), size % 2
    blocks = jnp.stack([factor[..., :half, :half], factor[..., -half:, -half:]])
    top, bottom = _inverse_by_halves(blocks)
    bottom = bottom[..., odd:, odd:]  # blocks of one size overlap when the size is odd
    corner = -einsum("...ij,...jk,...kl->...il", bottom, factor[..., half:, :half], top)
    return jnp.block([[top, jnp.zeros_like(corner.swapaxes(-1, -2))], [corner, bottom]])


@jax.custom_jvp
def cholesky(matrices: Float[Array, "*batch D D"]) -> Float[Array, "*batch D D"]:
    """The lower factor L.

    A matrix that rounding has left indefinite is tried again with a slightly larger diagonal. If
    that fails too, its factor is NaN.
    """
    # Both are always made. A condition would cost a GPU a wait for the host, and XLA more kernels.
    lift = _eye(matrices) * matrices * 3 * epsilon(matrices) ** 0.5
    factor, lifted = _factorize(jnp.stack([matrices, matrices + lift]))
    return jnp.where(jnp.isnan(factor[..., -1:, -1:]), lifted, factor)


@cholesky.defjvp
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    factor = cholesky(*primals)
    inverse, change = inverse_lower(factor), (tangents[0] + tangents[0].swapaxes(-1, -2)) / 2
    inner = einsum("...ij,...jk,...lk->...il", inverse, change, inverse)
    half = jnp.tril(inner) - diagonal_matrix(diagonal(inner)) / 2
    return factor, einsum("...ij,...jk->...ik", factor, half)


@jax.custom_jvp
def inverse_lower(factor: Float[Array, "*batch D D"]) -> Float[Array, "*batch D D"]:
    """L⁻¹, reading only the lower triangle."""
    if factor.shape[-1] not in _HALVED_SIZES:
        return _inverse(factor)
    return by_platform(_inverse_by_halves, _inverse, factor)


@inverse_lower.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = inverse_lower(*primals)
    return inverse, -einsum("...ij,...jk,...kl->...il", inverse, jnp.tril(tangents[0]), inverse)


def whitener_of_small(matrices: Float[Array, "*batch Q Q"]) -> Float[Array, "*batch Q Q"]:
    """L⁻¹, where L Lᵀ = I + `matrices`, which are positive semidefinite.

    The elimination is written out, since LAPACK would be called once for each of a long batch.
    """
    size = matrices.shape[-1]
    inverse, lead = _eye(matrices), (None,) * (matrices.ndim - 2)
    for i in range(size):
        scale = lax.rsqrt(1 + nonnegative(matrices[..., i, i : i + 1]))
        below = matrices[..., i] * scale * (jnp.arange(size) > i)[lead]
        row = (inverse[..., i, :] * scale)[..., None, :]
        matrices -= below[..., None] * below[..., None, :]
        inverse = jnp.where(
            (jnp.arange(size) == i)[lead][..., None], row, inverse - below[..., None] * row
        )
    return inverse


def inverse_of_small(factors: Float[Array, "*batch Q Q"]) -> Float[Array, "*batch Q Q"]:
    """L⁻¹, written out for the same reason."""
    eye = _eye(factors)
    rows: list[Array] = []
    for i in range(factors.shape[-1]):
        earlier = sum(factors[..., i, j, None] * row for j, row in enumerate(rows))
        rows.append((eye[..., i, :] - earlier) / factors[..., i, i, None])
    return jnp.stack(rows, -2)


def lower_root(matrices: Float[Array, "*batch Q P"]) -> Float[Array, "*batch Q Q"]:
    """The lower factor of A Aᵀ, by Gram-Schmidt. Forming that product would square A's rounding."""

    def column(rest: Array, index: Array) -> tuple[Array, Array]:
        row = lax.dynamic_index_in_dim(rest, index, rest.ndim - 2)
        unit = row * lax.rsqrt((row**2).sum(-1, keepdims=True))
        along = (rest * unit).sum(-1)
        return rest - along[..., None] * unit, along

    columns = lax.scan(column, matrices, jnp.arange(matrices.shape[-2]))[1]
    return jnp.tril(jnp.moveaxis(columns, 0, -1))


@jax.custom_jvp
def eigh(
    matrices: Float[Array, "*batch D D"],
) -> tuple[Float[Array, "*batch D"], Float[Array, "*batch D D"]]:
    """Ascending eigenvalues, and eigenvectors as columns."""
    return _eigh(matrices)


@eigh.defjvp
def _eigh_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    values, vectors = eigh(*primals)
    change = (tangents[0] + tangents[0].swapaxes(-1, -2)) / 2
    inner = einsum("...ji,...jk,...kl->...il", vectors, change, vectors)
    gaps = values[..., None, :] - values[..., None]
    turn = jnp.where(gaps == 0, 0, 1 / jnp.where(gaps == 0, 1, gaps)) * inner
    return (values, vectors), (diagonal(inner), einsum("...ij,...jk->...ik", vectors, turn))
