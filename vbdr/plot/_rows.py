"""The predicted distributions of single rows."""

from collections.abc import Iterable, Sequence
from typing import Any, cast

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.transforms import offset_copy
from numpy.typing import ArrayLike

from vbdr._base import checks
from vbdr.plot._common import as_scalar, axes_or_new, point_masses, support_of, value_grid
from vbdr.predictive.base import Distribution
from vbdr.predictive.wrappers.host import Scalar


def slices(dist: Scalar, labels: Iterable[object] | None = None, *, ax: Axes | None = None) -> Axes:
    """The density of each row of `dist` as a curve. Pass a few rows, such as `dist[:3]`.

    Counts are dots, and a point mass at a bound is a stem on an axis of its own.
    """
    dist, ax = as_scalar(dist if dist.batch_shape else dist[None]), axes_or_new(ax)
    if len(dist) > 20:
        raise ValueError(f"dist has {len(dist)} rows. Choose at most 20, such as dist[:5].")
    ends = np.asarray(dist.interval(0.998))
    grid = value_grid(dist, ends.min(), ends.max(), 600)
    # A long tail would leave few of those points where most of the mass is.
    middle = np.asarray(dist.interval(0.8))
    grid = np.union1d(grid, value_grid(dist, middle.min(), middle.max(), 300))
    labels = [f"row {row}" for row in range(len(dist))] if labels is None else labels
    style: dict[str, Any] = (
        {"marker": "o", "markersize": 4, "linestyle": ":"} if support_of(dist).whole else {}
    )
    curves = zip(np.asarray(dist.prob(grid[:, None])).T, labels, strict=True)
    lines = [ax.plot(grid, curve, label=str(label), **style)[0] for curve, label in curves]
    ax.set(xlabel="y", ylabel="probability" if support_of(dist).whole else "density")
    ax.set(ylim=(0, 1.25 * ax.get_ylim()[1]))  # room for the legend
    if support_of(dist).whole:
        ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    masses = [pair for pair in point_masses(dist) if pair[1].max() > 0.002]
    if masses:
        stems = ax.twinx()
        for row, line in enumerate(lines):
            # The stems stand side by side, a few points apart at any zoom.
            points = 4 * row - 2 * (len(dist) - 1)
            aside = offset_copy(stems.transData, cast(Figure, ax.figure), points, 0, "points")
            marks: dict[str, Any] = {"marker": "o", "markevery": [1], "color": line.get_color()}
            for bound, mass in masses:
                stems.plot([bound, bound], [0, mass[row]], transform=aside, **marks)
        stems.set(ylabel="probability of a point mass (dots)", ylim=(0, 1.05))
    ax.legend()
    return ax


def corner(
    dist: Distribution,
    truth: ArrayLike | None = None,
    labels: Sequence[str] | None = None,
    *,
    levels: Sequence[float] = (0.5, 0.9),
) -> Figure:
    """One row's vector distribution, as the density of each coordinate and of each pair.

    Pass one row, such as `dist[0]`. Each contour encloses the densest region that holds one of
    `levels` of a pair's mass. `truth` is a point to mark. It returns a new figure.
    """
    if not dist.event_shape or np.prod(dist.batch_shape) != 1:
        raise ValueError(
            "corner needs one row of a vector distribution, such as dist[0]. Got batch_shape "
            f"{dist.batch_shape} and event_shape {dist.event_shape}."
        )
    row: Any = dist[(0,) * len(dist.batch_shape)]
    size = row.event_shape[0]
    names = [f"y{i}" for i in range(size)] if labels is None else list(labels)
    point = None if truth is None else np.asarray(truth, float).ravel()
    checks.shape("labels", names, (size,))
    checks.shape("truth", point, (size,))
    checks.probability("levels", levels)
    inches = min(1 + 1.6 * size, 14)
    figure, axes = plt.subplots(
        size, size, figsize=(inches, inches), sharex="col", squeeze=False, layout="constrained"
    )
    grids = []
    for i, name in enumerate(names):
        marginal = row.marginal(i)
        ends = np.r_[np.asarray(marginal.interval(0.998)), [] if point is None else point[i]]
        margin = 0.08 * np.ptp(ends)
        grids.append(value_grid(marginal, ends.min() - margin, ends.max() + margin, 160))
        axes[i, i].plot(grids[i], marginal.prob(grids[i]))
        axes[i, i].set(yticks=[], ylim=(0, None), xlim=grids[i][[0, -1]])
        axes[-1, i].set_xlabel(name)
        for j in range(i):
            _draw_pair(axes[i, j], row.marginal([j, i]), grids[j], grids[i], levels)
            axes[i, j].set(ylabel=name if j == 0 else None)
            axes[i, j].tick_params(labelleft=j == 0)
            axes[j, i].set_visible(False)
        if point is not None:
            axes[i, i].axvline(point[i], color="#d95f02")
            for j in range(i):
                axes[i, j].plot(point[j], point[i], "+", color="#d95f02", markersize=10, mew=2)
    return figure


def _draw_pair(
    ax: Axes, pair: Distribution, across: np.ndarray, up: np.ndarray, levels: Sequence[float]
) -> None:
    height = np.asarray(pair.prob(np.stack(np.meshgrid(across, up), -1)), float)
    ordered = np.sort(height.ravel())[::-1]
    cuts = np.interp(levels, np.cumsum(ordered) / ordered.sum(), ordered)
    ax.pcolormesh(across, up, height, cmap="Blues", norm=PowerNorm(0.6, 0), rasterized=True)
    ax.contour(across, up, height, np.unique(cuts), colors="#08306b", linewidths=0.6)
