"""Modes and highest-density regions. Their number varies by row, so this runs on the host."""

from collections.abc import Callable
from typing import Protocol, Self, TypeVar

import numpy as np
from jax import Array
from jaxtyping import Bool, Float

#: An array for each row, in lists that nest as the batch's axes do.
ByRow = np.ndarray | list["ByRow"]

_CHUNK = 128
# Knots at quantiles follow the mass, so narrow peaks and wide ones are both resolved.
_TAIL = np.array([1e-6, 1e-5, 1e-4, 1e-3, 4e-3])
_LEVELS = np.concatenate([_TAIL, np.linspace(0.01, 0.99, 50), 1 - _TAIL[::-1]])


class Continuous(Protocol):
    """What the searches below ask of a batch of distributions."""

    def __len__(self) -> int: ...

    def log_prob(self, y: np.ndarray, /) -> Array | np.ndarray: ...

    def cdf(self, y: np.ndarray, /) -> Array | np.ndarray: ...

    def quantile(self, q: np.ndarray, /) -> Array | np.ndarray: ...


class Batch(Protocol):
    @property
    def batch_shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, rows: int | slice | None, /) -> Self: ...


SomeBatch = TypeVar("SomeBatch", bound=Batch)


def by_row(dist: SomeBatch, function: Callable[[SomeBatch], list[np.ndarray]]) -> ByRow:
    """`function` takes a few rows at a time, on one axis."""
    if not dist.batch_shape:
        return function(dist[None])[0]
    count = dist.batch_shape[0]
    if len(dist.batch_shape) > 1:
        return [by_row(dist[index], function) for index in range(count)]
    chunks = (dist[first : first + _CHUNK] for first in range(0, count, _CHUNK))
    return [row for chunk in chunks for row in function(chunk)]


def _scan(
    dist: Continuous,
) -> tuple[Float[np.ndarray, "points N"], Float[np.ndarray, "points N"]]:
    """A grid `[points, rows]` and the log density on it."""
    knots = np.asarray(dist.quantile(_LEVELS[:, None]), float)
    steps = np.arange(16)[None, :, None] / 16
    grid = (knots[:-1, None] + steps * np.diff(knots, axis=0)[:, None]).reshape(-1, len(dist))
    return grid, np.asarray(dist.log_prob(grid), float)


def _marked(mask: Bool[np.ndarray, "points N"]) -> tuple[np.ndarray, np.ndarray]:
    """The positions of each column's marks, padded to a common length, and which are real."""
    slots = 1 << int(mask.sum(0).max()).bit_length()
    positions = np.argsort(~mask, axis=0, kind="stable")[:slots]
    return positions, np.take_along_axis(mask, positions, 0)


def modes(dist: Continuous, min_height: float) -> list[np.ndarray]:
    grid, height = _scan(dist)
    walled = np.pad(height, ((1, 1), (0, 0)), constant_values=-np.inf)
    positions, real = _marked((height > walled[:-2]) & (height >= walled[2:]))
    low = np.take_along_axis(grid, np.maximum(positions - 1, 0), 0)
    high = np.take_along_axis(grid, np.minimum(positions + 1, len(grid) - 1), 0)
    for _ in range(24):
        left, right = low + 0.4 * (high - low), high - 0.4 * (high - low)
        rising = np.less(dist.log_prob(left), dist.log_prob(right))
        low, high = np.where(rising, left, low), np.where(rising, high, right)
    peaks = (low + high) / 2
    peak_heights = np.asarray(dist.log_prob(peaks), float)

    found = []
    for row in range(len(dist)):
        kept: list[int] = []
        order = np.argsort(-np.where(real[:, row], peak_heights[:, row], -np.inf))
        for slot in order[: real[:, row].sum()]:
            level = peak_heights[slot, row]
            spans = (sorted(positions[[slot, other], row]) for other in kept)
            # Rounding ripples a flat top, so a true mode needs a dip before every higher one.
            apart = all(height[a : b + 1, row].min() < level - 1e-4 for a, b in spans)
            if apart and np.exp(level - peak_heights[order[0], row]) >= min_height:
                kept.append(slot)
        found.append(peaks[kept, row])
    return found


def highest_density(dist: Continuous, level: float | np.ndarray) -> list[np.ndarray]:
    grid, height = _scan(dist)
    # The grid is coarse where it spans an empty gap, so the cells that hold an end are refined.
    _, _, left, right = _cut(dist, grid, height, level)
    extra = np.linspace(left, right, 18)[1:-1].reshape(-1, len(dist))
    grid = np.sort(np.concatenate([grid, extra]), axis=0)
    ends, real, _, _ = _cut(dist, grid, np.asarray(dist.log_prob(grid), float), level)
    return [ends[real[:, row], row].reshape(-1, 2) for row in range(len(dist))]


def _cut(
    dist: Continuous,
    grid: Float[np.ndarray, "points N"],
    height: Float[np.ndarray, "points N"],
    level: float | np.ndarray,
) -> tuple[np.ndarray, ...]:
    """Where the density crosses the height that leaves `level` above it, and in which cells."""
    wall = height.min(0, keepdims=True) - 1  # closes every interval inside the grid
    height = np.concatenate([wall, height[1:-1], wall])
    low, high = height[0], height.max(0)
    for _ in range(26):
        threshold = (low + high) / 2
        above = height > threshold
        positions, real = _marked(above[:-1] != above[1:])
        y0, y1, h0, h1 = (
            np.take_along_axis(values, positions + shift, 0)
            for values in (grid, height)
            for shift in (0, 1)
        )
        ends = y0 + (y1 - y0) * np.where(real, threshold - h0, 0) / np.where(real, h1 - h0, 1)
        mass = np.asarray(dist.cdf(ends), float) * real
        enough = (mass[1::2] - mass[::2]).sum(0) > level
        low, high = np.where(enough, threshold, low), np.where(enough, high, threshold)
    return ends, real, y0, y1
