"""Regression sums taken about the current coefficients.

Raw sums such as Σ y² − mᵀQm cancel to noise in float32. Sums of residuals do not.
"""

from jax import Array
from jaxtyping import Float

from vbdr._base.numerics import diagonal, diagonal_matrix, einsum, epsilon, nonnegative
from vbdr._base.pytree import Pytree
from vbdr.block import Design


class ResidualSums(Pytree):
    count: Float[Array, " K"]  # Σ w r
    gram: Float[Array, "K D D"]  # Σ w r x xᵀ
    cross: Float[Array, "K D"]  # Σ w r e x
    square: Float[Array, " K"]  # Σ w r e²

    @classmethod
    def of(
        cls,
        x: Design,
        residual: Float[Array, "#K N"],
        counts: Float[Array, "K N"],
        square: Float[Array, "K N"] | None = None,
    ) -> "ResidualSums":
        """`square` is E e², for residuals that are known only in expectation."""
        weighted = counts * residual
        squares = weighted * residual if square is None else counts * square
        return cls(counts.sum(1), x.gram(counts), x.moment(weighted), squares.sum(1))

    def moved(self, change: Float[Array, "K D"]) -> "ResidualSums":
        """The same sums about coefficients that differ by `change`, `[K, D]`."""
        cross = self.cross - einsum("kde,ke->kd", self.gram, change)
        square = nonnegative(self.square - ((self.cross + cross) * change).sum(1))
        return ResidualSums(self.count, self.gram, cross, square)


class VectorResidualSums(Pytree):
    """The same sums for a response of length P."""

    count: Float[Array, " K"]
    gram: Float[Array, "K D D"]
    cross: Float[Array, "K D P"]  # Σ w r x eᵀ, [K, D, P]
    square: Float[Array, "K P P"]  # Σ w r e eᵀ, [K, P, P]

    @classmethod
    def of(
        cls, x: Design, residual: Float[Array, "K P N"], counts: Float[Array, "K N"]
    ) -> "VectorResidualSums":
        weighted = counts[:, None] * residual
        cross = einsum("dn,kpn->kdp", x.values, weighted)
        return cls(counts.sum(1), x.gram(counts), cross, einsum("kpn,kqn->kpq", weighted, residual))

    def moved(self, change: Float[Array, "K D P"]) -> "VectorResidualSums":
        cross = self.cross - einsum("kde,kep->kdp", self.gram, change)
        drop = einsum("kdp,kdq->kpq", self.cross + cross, change)
        square = self.square - (drop + drop.swapaxes(1, 2)) / 2
        # Covering the rounding error of that subtraction keeps the matrix positive definite.
        size = diagonal(self.square) + einsum("kd,kdp->kp", diagonal(self.gram), change**2)
        square += diagonal_matrix(64 * epsilon(size) * size)
        return VectorResidualSums(self.count, self.gram, cross, square)
