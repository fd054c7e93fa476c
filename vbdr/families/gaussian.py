"""Gaussians held as the lower Cholesky factor L of their precision, L Lᵀ."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from vbdr._base import linalg
from vbdr._base.numerics import diagonal, diagonal_matrix, einsum, epsilon


def factorize(precision: Float[Array, "*batch D D"]) -> Float[Array, "*batch D D"]:
    """The Cholesky factor of a sum of outer products.

    Rounding can leave such a sum slightly indefinite, so the diagonal is raised by a few units
    in the last place. Means are updated by residuals, so their fixed point does not move.
    """
    lift = (8 + 2 * precision.shape[-1] ** 0.5) * epsilon(precision)
    lifted = precision + diagonal_matrix(lift * diagonal(precision))
    return linalg.cholesky(lifted)


def precision(factor: Float[Array, "*batch D D"]) -> Float[Array, "*batch D D"]:
    lower = jnp.tril(factor)
    return einsum("...ij,...kj->...ik", lower, lower)


def root(factor: Float[Array, "*batch D D"]) -> Float[Array, "*batch D D"]:
    """L⁻¹, so that the covariance is rootᵀ root."""
    return linalg.inverse_lower(factor)


def covariance(factor: Float[Array, "*batch D D"]) -> Float[Array, "*batch D D"]:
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


def as_matrix(value: Array, size: int) -> Float[Array, "D D"]:
    """A scalar, a diagonal or a matrix, as a `[size, size]` matrix."""
    return value if value.ndim == 2 else diagonal_matrix(jnp.broadcast_to(value, (size,)))


def log_det_of(value: Array, size: int) -> Array:
    """The log-determinant of `as_matrix(value, size)`."""
    if value.ndim == 2:
        return log_det(linalg.cholesky(value))
    return jnp.log(jnp.broadcast_to(value, (size,))).sum()


def least_squares(design: Float[Array, "D N"], targets: Float[Array, "K N"]) -> Float[Array, "K D"]:
    """Coefficients `[K, D]` of targets `[K, rows]` on a design `[D, rows]`, lightly ridged."""
    gram = einsum("dn,en->de", design, design)
    ridge = 1e-4 * diagonal(gram) + 1e-20
    inverse = covariance(linalg.cholesky(gram + diagonal_matrix(ridge)))
    return einsum("ke,de->kd", einsum("kn,en->ke", targets, design), inverse)
