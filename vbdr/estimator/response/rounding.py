"""Detecting that y was rounded, or that many rows share a value."""

import numpy as np
from jaxtyping import Float

from vbdr.predictive.support import NEAR


def detect_resolution(y: Float[np.ndarray, " N"], weights: Float[np.ndarray, " N"]) -> float:
    """The typical small gap between distinct values, or 0 if y has no more ties than chance."""
    values, index = np.unique(y, return_inverse=True)
    counts = np.bincount(index, weights)
    if len(values) < 2 or len(values) > 0.99 * len(y):
        return 0.0
    # A few stray values, such as imputed means, must not hide the step of ratings.
    common = counts >= 5
    if common.sum() >= 2 and counts[common].sum() >= 0.9 * counts.sum():
        values = values[common]
    return float(np.quantile(np.diff(values), 0.25, method="higher"))


def find_origin(
    y: Float[np.ndarray, " N"], weights: Float[np.ndarray, " N"], step: float
) -> float | None:
    """A value of y that nearly all others are a whole number of steps from, if there is one."""
    values, index = np.unique(y, return_inverse=True)
    if not len(values):
        return None
    origin = values[np.bincount(index, weights).argmax()]
    steps = (y - origin) / step
    on_lattice = np.average(np.abs(steps - steps.round()) < NEAR / 2, weights=weights)
    return float(origin) if on_lattice > 0.98 else None


def find_atoms(y: Float[np.ndarray, " N"], weights: Float[np.ndarray, " N"]) -> np.ndarray:
    """Values that hold 5% of the rows, and far more than the values beside them."""
    values, index, counts = np.unique(y, return_inverse=True, return_counts=True)
    if len(values) < 10:
        return values[:0]
    sizes = np.bincount(index, weights)
    walled = np.pad(sizes, 1)
    heavy = (counts >= 5) & (sizes >= 0.05 * sizes.sum())
    return values[heavy & (sizes >= 8 * np.maximum(walled[:-2], walled[2:]))]
