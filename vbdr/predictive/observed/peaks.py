"""Modes and highest-density regions of counts, and of a y with point masses at its bounds."""

from typing import TYPE_CHECKING

import numpy as np

from vbdr.predictive import regions

if TYPE_CHECKING:
    from vbdr.predictive.observed.distribution import Observed

_MOST_LISTED = 2048  # counts; a wider distribution is as good as continuous
_NEGLIGIBLE = 1e-4  # a mass whose shape float32 cannot resolve


class _Between:
    """The continuous part, given that y is at neither bound."""

    def __init__(self, dist: "Observed") -> None:
        self._free = dist.replace(support=type(dist.support)(step=dist.support.step))
        self._edges = dist.support.edges
        self.below, self.above = self._free.cdf(self._edges[0]), self._free.sf(self._edges[1])
        self.mass = np.maximum(1 - self.below - self.above, 1e-30)

    def __len__(self) -> int:
        return len(self._free)

    def log_prob(self, y: np.ndarray) -> np.ndarray:
        # A cell that reached past an edge would take in the point mass.
        half, (first, last) = self._free.support.step / 2, self._edges
        return self._free.log_prob(np.clip(y, min(first + half, last), max(last - half, first)))

    def cdf(self, y: np.ndarray) -> np.ndarray:
        return np.clip((self._free.cdf(y) - self.below) / self.mass, 0, 1)

    def quantile(self, q: np.ndarray) -> np.ndarray:
        levels = np.clip(self.below + q * self.mass, 1e-7, 1 - 1e-6)
        return np.clip(self._free.quantile(levels), *self._edges)


def _listed(dist: "Observed") -> tuple[np.ndarray, np.ndarray] | None:
    """Each row's likely counts and their probabilities, `[rows, counts]`, unless too many."""
    first, last = dist.quantile(np.array([[1e-4], [1 - 1e-4]]))
    count = 1 << int((last - first).max() + 1).bit_length()
    if count > _MOST_LISTED:
        return None
    values = first + np.arange(count)[:, None]
    return values.T, dist.prob(values).T


def _atoms(dist: "Observed", between: _Between, row: int) -> list[tuple[float, float]]:
    """(mass, bound), largest first."""
    pairs = (between.below[row], dist.support.low), (between.above[row], dist.support.high)
    return sorted((pair for pair in pairs if np.isfinite(pair[1])), reverse=True)


def modes(dist: "Observed", min_height: float) -> list[np.ndarray]:
    found = []
    if dist.support.whole and (listed := _listed(dist)):
        for values, mass in zip(*listed, strict=True):
            walled = np.pad(mass, 1)
            peak = (mass > walled[:-2]) & (mass >= walled[2:]) & (mass >= min_height * mass.max())
            found.append(values[peak][np.argsort(-mass[peak], kind="stable")])
        return found
    between = _Between(dist)
    ends = between.quantile(np.array([[1e-3], [1 - 1e-3]]))
    for row, inner in enumerate(regions.modes(between, min_height)):
        bounds = [at for mass, at in _atoms(dist, between, row) if mass >= min_height]
        # A density that rises towards a point mass has no mode of its own there.
        inner = inner[(inner > ends[0, row]) | (dist.support.low not in bounds)]
        inner = inner[(inner < ends[1, row]) | (dist.support.high not in bounds)]
        inner = inner[: len(inner) * (between.mass[row] > _NEGLIGIBLE)]
        found.append(np.r_[bounds, dist.support.record(inner)])
    return found


def highest_density(dist: "Observed", level: float) -> list[np.ndarray]:
    found = []
    if dist.support.whole and (listed := _listed(dist)):
        for values, mass in zip(*listed, strict=True):
            order = np.argsort(-mass, kind="stable")
            kept = np.sort(values[order[: 1 + np.searchsorted(mass[order].cumsum(), level)]])
            runs = np.split(kept, 1 + np.flatnonzero(np.diff(kept) > 1))
            found.append(np.array([run[[0, -1]] for run in runs]))
        return found
    between = _Between(dist)
    needed = 1 - (1 - level) / between.mass
    for row, inner in enumerate(regions.highest_density(between, np.clip(needed, 1e-3, 0.999))):
        inner = dist.support.record(inner)[: len(inner) * (needed[row] > 0)]
        # The grid stops just short of a bound, and a region that reaches its end takes it in.
        gap, held = 1e-3 * np.ptp(inner) if len(inner) else 0, 0.0
        for mass, bound in _atoms(dist, between, row):
            if (np.abs(inner - bound) <= gap).any():
                inner = np.where(np.abs(inner - bound) <= gap, bound, inner)
            elif held < level and mass > _NEGLIGIBLE:
                inner = np.vstack([inner, [bound, bound]])
            held += mass
        found.append(inner[np.argsort(inner[:, 0])])
    return found
