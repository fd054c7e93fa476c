"""Modes and highest-density regions of counts, and of a y with point masses at its bounds."""

from collections.abc import Callable
from functools import partial

import numpy as np

from vbdr.predictive import regions
from vbdr.predictive.base import ScalarDistribution
from vbdr.predictive.support import Support

_MOST_LISTED = 2048  # counts; a wider distribution is as good as continuous
_NEGLIGIBLE = 1e-4  # a mass whose shape float32 cannot resolve


class _Between:
    """The continuous part, given that y is at neither bound."""

    def __init__(self, unbounded: ScalarDistribution, support: Support) -> None:
        self._dist, self._grid = unbounded, support.grid
        self.below = np.asarray(unbounded.cdf(self._grid.first), float)
        self.above = np.asarray(unbounded.sf(self._grid.last), float)
        self.mass = np.maximum(1 - self.below - self.above, 1e-30)

    def __len__(self) -> int:
        return len(self._dist)

    def log_prob(self, y: np.ndarray) -> np.ndarray:
        # A cell that reached past an edge would take in the point mass.
        half, first, last = self._grid.step / 2, self._grid.first, self._grid.last
        inside = np.clip(y, min(first + half, last), max(last - half, first))
        return np.asarray(self._dist.log_prob(inside), float)

    def cdf(self, y: np.ndarray) -> np.ndarray:
        return np.clip((np.asarray(self._dist.cdf(y), float) - self.below) / self.mass, 0, 1)

    def quantile(self, q: np.ndarray) -> np.ndarray:
        levels = np.clip(self.below + q * self.mass, 1e-7, 1 - 1e-6)
        return np.asarray(self._dist.quantile(levels), float).clip(
            self._grid.first, self._grid.last
        )

    def atoms(self, row: int) -> list[tuple[float, float]]:
        """(mass, bound), largest first."""
        pairs = (self.below[row], self._grid.low), (self.above[row], self._grid.high)
        return sorted((pair for pair in pairs if np.isfinite(pair[1])), reverse=True)

    def recorded(self, latent: np.ndarray) -> np.ndarray:
        return np.asarray(self._grid.record(latent), float)


class _Interpolated:
    """Counts as a continuous distribution, whose density peaks at whole numbers."""

    def __init__(self, counts: ScalarDistribution) -> None:
        self._counts = counts

    def __len__(self) -> int:
        return len(self._counts)

    def log_prob(self, y: np.ndarray) -> np.ndarray:
        ends = np.asarray(self._counts.log_prob(np.floor([y, y + 1])), float)
        return ends[0] + y % 1 * (ends[1] - ends[0])

    def cdf(self, y: np.ndarray) -> np.ndarray:
        """Each count's mass is spread over its cell, or for the lowest over the upper half."""
        before, after = map(np.asarray, self._counts.cdf_across(np.round(y)))
        most = 2 * (y - self._counts.support.low)
        return before + np.clip(y - np.round(y) + 0.5, 0, most) * (after - before)

    def quantile(self, q: np.ndarray) -> np.ndarray:
        return np.asarray(self._counts.quantile(q), float)


def _of_counts(
    dist: ScalarDistribution,
    from_list: Callable[[np.ndarray, np.ndarray], np.ndarray],
    as_continuous: Callable[[np.ndarray], list[np.ndarray]],
) -> list[np.ndarray]:
    """`from_list` gets a row's likely counts and their probabilities, if they are few enough.

    `as_continuous` gets the positions of the other rows.
    """
    first, last = np.asarray(dist.quantile(np.array([[1e-4], [1 - 1e-4]])), float)
    wide = last - first + 1 >= _MOST_LISTED
    values = (
        first + np.arange(1 << int((last - first)[~wide].max(initial=0) + 1).bit_length())[:, None]
    )
    lists = zip(values.T, np.asarray(dist.prob(values), float).T, wide, strict=True)
    others = iter(as_continuous(np.flatnonzero(wide)) if wide.any() else ())
    return [next(others) if other else from_list(counts, mass) for counts, mass, other in lists]


def _listed_modes(min_height: float, values: np.ndarray, mass: np.ndarray) -> np.ndarray:
    walled = np.pad(mass, 1)
    peak = (mass > walled[:-2]) & (mass >= walled[2:]) & (mass >= min_height * mass.max())
    return values[peak][np.argsort(-mass[peak], kind="stable")]


def _listed_region(level: float, values: np.ndarray, mass: np.ndarray) -> np.ndarray:
    order = np.argsort(-mass, kind="stable")
    kept = np.sort(values[order[: 1 + np.searchsorted(mass[order].cumsum(), level)]])
    runs = np.split(kept, 1 + np.flatnonzero(np.diff(kept) > 1))
    return np.array([run[[0, -1]] for run in runs])


def modes_of_counts(dist: ScalarDistribution, min_height: float) -> list[np.ndarray]:
    wide = lambda rows: list(map(np.round, regions.modes(_Interpolated(dist[rows]), min_height)))
    return _of_counts(dist, partial(_listed_modes, min_height), wide)


def highest_density_of_counts(dist: ScalarDistribution, level: float) -> list[np.ndarray]:
    wide = lambda rows: list(
        map(np.round, regions.highest_density(_Interpolated(dist[rows]), level))
    )
    return _of_counts(dist, partial(_listed_region, level), wide)


def modes(
    dist: ScalarDistribution, unbounded: ScalarDistribution, min_height: float
) -> list[np.ndarray]:
    """`unbounded` is `dist` before its bounds."""
    found = []
    between = _Between(unbounded, dist.support)
    ends = between.quantile(np.array([[1e-3], [1 - 1e-3]]))
    for row, inner in enumerate(regions.modes(between, min_height)):
        bounds = [at for mass, at in between.atoms(row) if mass >= min_height]
        # A density that rises towards a point mass has no mode of its own there.
        inner = inner[(inner > ends[0, row]) | (dist.support.low not in bounds)]
        inner = inner[(inner < ends[1, row]) | (dist.support.high not in bounds)]
        inner = inner[: len(inner) * (between.mass[row] > _NEGLIGIBLE)]
        found.append(np.r_[bounds, between.recorded(inner)])
    return found


def highest_density(
    dist: ScalarDistribution, unbounded: ScalarDistribution, level: float
) -> list[np.ndarray]:
    found = []
    between = _Between(unbounded, dist.support)
    needed = 1 - (1 - level) / between.mass
    for row, inner in enumerate(regions.highest_density(between, np.clip(needed, 1e-3, 0.999))):
        inner = between.recorded(inner)[: len(inner) * (needed[row] > 0)]
        # The grid stops just short of a bound, and a region that reaches its end takes it in.
        gap, held = 1e-3 * np.ptp(inner) if len(inner) else 0, 0.0
        for mass, bound in between.atoms(row):
            if (np.abs(inner - bound) <= gap).any():
                inner = np.where(np.abs(inner - bound) <= gap, bound, inner)
            elif held < level and mass > _NEGLIGIBLE:
                inner = np.vstack([inner, [bound, bound]])
            held += mass
        found.append(inner[np.argsort(inner[:, 0])])
    return found
