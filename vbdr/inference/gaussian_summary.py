"""A normal posterior that is small enough to keep, and needs no rows to draw from."""

import numpy as np
from jaxtyping import Float, Int

from vbdr._base.pytree import Pytree


class GaussianSummary(Pytree):
    """A Gaussian over the experts in use. Each has a row in `mean`.

    A row is γ (G) and then the expert's own parameters, which for a Gaussian are β (D) and ln τ.
    Its covariance is `root` rootᵀ, over the flattened rows, or block by block if `root` is
    `[K, width, width]`. `identified` is False if some direction had to be capped. If the
    covariance was estimated from groups or few rows, it has `df` degrees of freedom.
    """

    experts: Int[np.ndarray, " used"]
    shares: Float[np.ndarray, " used"]
    mean: Float[np.ndarray, "used width"]
    root: np.ndarray
    gate_width: int
    identified: bool
    df: float | None = None

    def values(
        self, white: Float[np.ndarray, "draws used width"]
    ) -> Float[np.ndarray, "draws used width"]:
        """The rows for standard normal `white`."""
        if self.root.ndim == 3:
            return self.mean + np.einsum("kij,skj->ski", self.root, white)
        return self.mean + (white.reshape(len(white), -1) @ self.root.T).reshape(white.shape)

    def draws(self, white: Float[np.ndarray, "draws used width"]) -> dict[str, np.ndarray]:
        """The same by name, for Gaussian experts."""
        flat = self.values(white)
        return {
            "gate_coefficients": flat[..., : self.gate_width],
            "coefficients": flat[..., self.gate_width : -1],
            "noise_scale": np.exp(-flat[..., -1] / 2),
        }

    def covariance(self, first: int, second: int) -> Float[np.ndarray, "width width"]:
        """The covariance between the rows of two experts."""
        if self.root.ndim == 3:
            return self.root[first] @ self.root[second].T * (first == second)
        rows = self.root.reshape(*self.mean.shape, -1)
        return rows[first] @ rows[second].T
