"""Gaussians held as the lower Cholesky factor L of their precision, L Lᵀ."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from vbdr._base import linalg
from vbdr._base.numerics import diagonal, diagonal_matrix, einsum, epsilon

__all__ = ["covariance", "factorize", "least_squares", "log_det", "noise", "precision", "solve"]


def factorize(precision: Float[Array, "*batch D D"]) -> Float[Array, "*batch D D"]:
    """The Cholesky factor of a sum of outer products.

    Rounding can leave such a sum slightly indefinite, so the diagonal is raised by a few units
    in the last place. Means are updated by residuals, so their fixed point does not move.
    """
    lift = (8 + 2 * precision.shape[-1] ** 0.5) * epsilon(precision)
    lifted = precision + diagonal_matrix(lift * diagonal(precision))
    return linalg.cholesky(lifted)


def precision(factor: Float[Array, "*batch D D"]) -> Float[Array, "*batch D D"]:
    """L Lᵀ."""
    lower = jnp.tril(factor)
    return einsum("...ij,...kj->...ik", lower, lower)


def root(factor: Float[Array, "*batch D D"]) -> Float[Array, "*batch D D"]:
    """L⁻¹, so that the covariance is rootᵀ root."""
    return linalg.inverse_lower(factor)


def covariance(factor: Float[Array, "*batch D D"]) -> Float[Array, "*batch D D"]:
    """(L Lᵀ)⁻¹."""
    inverse = root(factor)
    return einsum("...ji,...jk->...ik", inverse, inverse)


def solve(
    factor: Float[Array, "*batch D D"], vectors: Float[Array, "*batch D"]
) -> Float[Array, "*batch D"]:
    """(L Lᵀ)⁻¹ v. It goes through `root`, which the next sweep needs anyway."""
    inverse = root(factor)
    return einsum("...ji,...j->...i", inverse, einsum("...ij,...j->...i", inverse, vectors))


def noise(factor: Float[Array, "*batch D D"], key: Array) -> Float[Array, "*batch D"]:
    """A zero-mean draw for each factor."""
    white = jax.random.normal(key, factor.shape[:-1], factor.dtype)
    return einsum("...ji,...j->...i", root(factor), white)


def log_det(factor: Float[Array, "*batch D D"]) -> Float[Array, " *batch"]:
    """The log-determinant of L Lᵀ."""
    return 2 * jnp.log(diagonal(factor)).sum(-1)


class Precision(NamedTuple):
    """A matrix with its log-determinant, which rounding can have erased from the matrix itself."""

    matrix: Float[Array, "D D"]
    log_det: Float[Array, ""]

    @classmethod
    def through(cls, change: Float[Array, "D D"], log_det: Array, given: Array) -> "Precision":
        """That of b, where `change`ᵀ b has the precision `given`."""
        if given.ndim == 2:
            matrix = einsum("cd,de,fe->cf", change, given, change)
        else:
            matrix = einsum("cd,fd->cf", change * given.reshape(1, -1), change)
        return cls(matrix, log_det_of(given, len(change)) + 2 * log_det)


def as_matrix(value: Array | Precision, size: int) -> Float[Array, "D D"]:
    """A scalar, a diagonal or a matrix, as a `[size, size]` matrix."""
    if isinstance(value, Precision):
        return value.matrix
    return value if value.ndim == 2 else diagonal_matrix(jnp.broadcast_to(value, (size,)))


def log_det_of(value: Array | Precision, size: int) -> Array:
    """The log-determinant of `as_matrix(value, size)`."""
    if isinstance(value, Precision):
        return value.log_det
    if value.ndim == 2:
        return log_det(linalg.cholesky(value))
    return jnp.log(jnp.broadcast_to(value, (size,))).sum()


def times(value: Array | Precision, vectors: Float[Array, "K D"]) -> Float[Array, "K D"]:
    """A diagonal or a symmetric matrix, times each vector."""
    if isinstance(value, Precision) or value.ndim == 2:
        return einsum("kd,de->ke", vectors, as_matrix(value, vectors.shape[1]))
    return vectors * value[None]


def least_squares(design: Float[Array, "D N"], targets: Float[Array, "K N"]) -> Float[Array, "K D"]:
    """Coefficients `[K, D]` of targets `[K, rows]` on a design `[D, rows]`, lightly ridged."""
    gram = einsum("dn,en->de", design, design)
    ridge = 1e-4 * diagonal(gram) + 1e-20
    inverse = covariance(linalg.cholesky(gram + diagonal_matrix(ridge)))
    return einsum("ke,de->kd", einsum("kn,en->ke", targets, design), inverse)
