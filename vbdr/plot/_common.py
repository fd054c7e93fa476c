"""What all plots share."""

from typing import cast

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from vbdr.predictive.base import Distribution
from vbdr.predictive.support import Support
from vbdr.predictive.wrappers.host import Scalar


def axes_or_new(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def as_scalar(dist: Distribution) -> Scalar:
    if dist.event_shape:
        raise ValueError("This plot needs a scalar response. Use dist.marginal(index).")
    return cast(Scalar, dist)


def support_of(dist: Distribution) -> Support:
    return dist.support if isinstance(dist, Scalar) else Support()


def value_grid(dist: Scalar, first: float, last: float, size: int) -> np.ndarray:
    """Values at which `prob` is on one scale: whole numbers, or those between the point masses."""
    support = support_of(dist)
    low, high = support.low if support.whole else support.grid.first, support.high
    low = 0 if support.positive else low
    first, last = max(first, low), min(last, high)
    if support_of(dist).whole:
        return np.unique(np.linspace(np.ceil(first), max(np.floor(last), first + 1), size).round())
    first = min(first, high - 1) if first >= high else first
    grid = np.linspace(first, last if last > first else min(first + 1, high), size + 2)
    return grid[1:-1]


def point_masses(dist: Scalar) -> list[tuple[float, np.ndarray]]:
    bounds = () if support_of(dist).whole else support_of(dist).bounds
    return [(bound, np.diff(dist.cdf_across(bound), axis=0)[0]) for bound in bounds]
