"""The components of a `GaussianMixture` that version 1.0.0 saved."""

from jax import Array
from jaxtyping import Float

from vbdr._base.numerics import diagonal, diagonal_matrix
from vbdr.models.plain_mixtures import BroadComponents


class DiagonalComponents(BroadComponents):
    """Their prior has only the diagonal of the data's covariance."""

    def scatter_of(self, covariance: Float[Array, "P P"], floor: Array) -> Float[Array, "P P"]:
        return diagonal_matrix(2 * (diagonal(covariance) + floor))
