"""The normal approximation to the exact posterior, at its mode.

The rows are summed on their device. The algebra of one matrix is the host's, in float64.
"""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from vbdr.inference.target import (
    BATCH,
    IMPOSSIBLE,
    Target,
    derivatives,
    log_densities,
)

_MOST_STEPS = 12
_CLOSE = 0.3  # standard deviations from the mode, within which the Hessian hardly changes
_MOST_TANGENTS = 64
_WIDEST = 3.0  # times the last step's spread, along a direction that does not curve down


class Normal(NamedTuple):
    """Of the proper parameters: `mean` + `root` z. Any latent values follow z as they are."""

    mean: Float[np.ndarray, " P"]
    root: Float[np.ndarray, "P P"]

    def points(self, white: Float[np.ndarray, "S Z"]) -> Float[np.ndarray, "S Z"]:
        own, latent = np.split(white, [len(self.mean)], 1)
        return np.hstack([self.mean + own @ self.root.T, latent])

    def matched(self, white: np.ndarray, weights: np.ndarray, worth: float) -> "Normal":
        """Moved towards the moments of weighted points, as far as `worth` independent ones tell."""
        size = len(self.mean)
        mean = weights @ (own := white[:, :size])
        covariance = (weights[:, None] * (own - mean)).T @ (own - mean)
        spread = np.diag(covariance) ** (worth / (worth + 20) / 2) + 1e-3
        unit, trust = np.diag(covariance) ** -0.5, worth / (worth + 4 * size)
        related = trust * covariance * np.outer(unit, unit) + (1 - trust) * np.eye(size)
        root = spread[:, None] * np.linalg.cholesky(related)
        return Normal(self.mean + self.root @ mean * worth / (worth + size), self.root @ root)


class Curvature(NamedTuple):
    """The log density near a point, in the coordinates z of point + basis z."""

    value: float
    slope: Float[np.ndarray, " P"]
    information: Float[np.ndarray, "P P"]  # minus the Hessian

    @property
    def is_finite(self) -> bool:
        return self.value > IMPOSSIBLE / 2


def curvature(targets: Iterable[Target], point: np.ndarray, basis: np.ndarray) -> Curvature:
    """Of their sum, by autodiff. Rounding is least if `basis` makes the information near 1."""
    size, count = min(_MOST_TANGENTS, len(point)), basis.shape[1]
    places = np.arange(-(-count // size) * size).reshape(-1, size) % count
    value, slope, hessian = 0.0, np.zeros(len(point)), np.zeros((places.size, len(point)))
    for target in targets:
        at, tangents = point.astype(target.dtype), basis.T.astype(target.dtype)
        found = jax.device_get([derivatives(target, at, tangents[some]) for some in places])
        value, slope = value + float(found[0][0]), slope + found[0][1]
        hessian += np.concatenate([products for _, _, products in found])
    sound = min(hessian.min(), slope.min()) > IMPOSSIBLE / 2
    information = -hessian[:count] @ basis
    return Curvature(
        value if sound else IMPOSSIBLE, slope @ basis, (information + information.T) / 2
    )


def inverse_root(information: np.ndarray, least: float) -> tuple[np.ndarray, float]:
    """With each eigenvalue at least `least` in size, and the lowest as it was.

    The root is the symmetric one, which rounding cannot turn, so a key's draws change smoothly.
    """
    values, axes = np.linalg.eigh(information)
    return (axes / np.sqrt(np.maximum(np.abs(values), least))) @ axes.T, float(values[0])


class Peak(NamedTuple):
    normal: Normal
    value: float
    is_resolved: bool  # whether the floating type is fine enough for so narrow a posterior


def at_mode(target: Target, point: np.ndarray, num_latent: int) -> Peak:
    """By Newton's method from `point`, with the step lengths tried side by side."""
    epsilon, basis = np.finfo(target.dtype).eps, np.eye(len(point))
    for step in range(_MOST_STEPS):
        here = curvature([target], point, basis)
        if not here.is_finite:
            return Peak(Normal(point, basis), here.value, False)
        if step:
            root, _ = inverse_root(here.information, _WIDEST**-2)
        else:  # the units of the parameters are unknown
            sharpness = np.sqrt(np.abs(np.diag(here.information))) + 1e-15
            scaled = here.information / np.outer(sharpness, sharpness)
            root, lowest = inverse_root(scaled, 30 * epsilon)
            root /= sharpness[:, None]
            blur = epsilon * (sharpness * np.maximum(np.abs(point), 1)).max()
            if target.dtype != np.float64 and (blur > 3e-3 or abs(lowest) < 30 * epsilon):
                return Peak(Normal(point, root), here.value, False)
        basis, move = basis @ root, here.slope @ root
        if np.linalg.norm(move) < _CLOSE:
            return Peak(Normal(point + basis @ move, basis), here.value, True)
        shares = np.r_[0, np.geomspace(1e-4, 2, BATCH - 1)][:, None]
        tried = Normal(point, basis).points(np.pad(shares * move, ((0, 0), (0, num_latent))))
        values = np.asarray(log_densities(target, tried.astype(target.dtype)))
        point = tried[values.argmax(), : len(point)]
        if not values.argmax():
            break
    return Peak(Normal(point, basis), here.value, True)
