"""A fitted estimator's predictions, drawn over one feature."""

from collections.abc import Sequence
from typing import Any, cast

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from numpy.typing import ArrayLike

from vbdr.estimator.features.reading.tables import TableLike
from vbdr.estimator.regressor import DensityRegressor
from vbdr.estimator.report.profile import Profile, profile
from vbdr.estimator.response.reading import Recorded, read_response
from vbdr.plot._common import as_scalar, axes_or_new, point_masses, support_of, value_grid
from vbdr.predictive.wrappers.host import NumpyDistribution


def density(
    estimator: DensityRegressor,
    X: TableLike,
    y: ArrayLike | None = None,
    feature: int | str = 0,
    *,
    ax: Axes | None = None,
) -> Axes:
    """p(y | x) as a heat map over one feature (a name or an index), with the data on top."""
    line, ax = profile(estimator, X, feature), axes_or_new(ax)
    dist = as_scalar(_predicted(line))
    recorded = None if y is None else _response(y, len(line.observed))
    span = np.asarray(dist.interval(0.98)) if recorded is None else recorded.points
    span = span[np.isfinite(span)]
    margin = 0.08 * np.ptp(span) or 1.0
    grid = value_grid(dist, span.min() - margin, span.max() + margin, 300)
    height = dist.prob(grid[:, None])
    norm = PowerNorm(0.6, 0, np.quantile(height, 0.999))
    mesh = ax.pcolormesh(line.grid, grid, height, cmap="Blues", norm=norm, rasterized=True)
    unit = "probability" if support_of(dist).whole else "density"
    ax.figure.colorbar(mesh, ax=ax, label=f"{unit} of {_name_of(y)}")
    # A point mass has no density, so it gets a strip and a scale of its own, just past its bound.
    shown = [
        pair for pair in point_masses(dist) if grid[0] - margin <= pair[0] <= grid[-1] + margin
    ]
    for bound, mass in shown:
        strip = bound + (-1 if bound <= grid[0] else 1) * np.ptp(grid) * np.array([0.015, 0.045])
        mesh = ax.pcolormesh(line.grid, strip, [mass, mass], cmap="Purples", vmin=0, vmax=1)
    if shown:
        bounds = " or ".join(f"{bound:g}" for bound, _ in shown)
        ax.figure.colorbar(mesh, ax=ax, label=f"probability of exactly {bounds}")
    if recorded is not None:
        _scatter(ax, line.observed, recorded)
    ax.set(xlabel=line.label, ylabel=_name_of(y))
    return ax


def quantiles(
    estimator: DensityRegressor,
    X: TableLike,
    y: ArrayLike | None = None,
    feature: int | str = 0,
    *,
    levels: Sequence[float] = (0.05, 0.25, 0.5, 0.75, 0.95),
    ax: Axes | None = None,
) -> Axes:
    """The predictive quantiles over one feature, numeric or categorical, with the data on top."""
    line, ax, levels = profile(estimator, X, feature, True), axes_or_new(ax), sorted(levels)
    curves = as_scalar(_predicted(line)).quantile(np.array(levels)[:, None])
    named, dash = line.grid.dtype.kind == "U", min(24, 150 / len(line.grid))
    for level, curve in reversed(list(zip(levels, curves, strict=True))):
        colour = plt.get_cmap("Blues")(1 - 1.2 * abs(level - 0.5))
        marks: dict[str, Any] = {"linestyle": "", "marker": "_", "markersize": dash, "mew": 2.5}
        ax.plot(
            line.grid, curve, color=colour, label=f"{100 * level:g}%", **(marks if named else {})
        )
    for lower, upper in zip(curves[: len(levels) // 2], curves[::-1], strict=False):
        if named:
            ax.bar(line.grid, upper - lower, 0.25, lower, color="C0", alpha=0.15)
        else:
            ax.fill_between(line.grid, lower, upper, color="C0", alpha=0.12, linewidth=0)
    if y is not None:
        rows = np.isin(line.observed, line.grid) if named else np.ones(len(line.observed), bool)
        _scatter(ax, line.observed[rows], _response(y, len(rows)).take(rows))
    ax.use_sticky_edges = False
    ax.tick_params("x", labelrotation=90 * (named and len(line.grid) > 5))
    ax.set(xlabel=line.label, ylabel=_name_of(y))
    ax.legend(title="quantile", loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return ax


def gate_weights(
    estimator: DensityRegressor, X: TableLike, feature: int | str = 0, *, ax: Axes | None = None
) -> Axes:
    """The weights of the experts of `summary()`, stacked, over one feature."""
    line, ax = profile(estimator, X, feature), axes_or_new(ax)
    weights = cast(DensityRegressor, line.regressor).gate_weights(line.table).T
    ax.stackplot(
        line.grid, weights, labels=[f"expert {k}" for k in range(len(weights))], alpha=0.85
    )
    ax.set(xlabel=line.label, ylabel="weight", ylim=(0, 1), xlim=line.grid[[0, -1]])
    if len(weights) <= 10:
        ax.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return ax


def band(
    estimator: DensityRegressor,
    X: TableLike,
    feature: int | str = 0,
    of: str = "mean",
    at: float | None = None,
    *,
    level: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """`estimator.credible_band` over one feature."""
    line, ax = profile(estimator, X, feature), axes_or_new(ax)
    lower, median, upper = cast(DensityRegressor, line.regressor).credible_band(
        line.table, of, at, level=level
    )
    label = {"mean": "mean", "density": f"density at {at}", "cdf": f"P(y ≤ {at})"}.get(of)
    label = label or f"{at} quantile"
    (curve,) = ax.plot(line.grid, median, label=f"{label}, with {level:.0%} band")
    ax.fill_between(line.grid, lower, upper, color=curve.get_color(), alpha=0.25, linewidth=0)
    ax.set(xlabel=line.label, ylabel="y" if of in ("mean", "quantile") else label)
    ax.legend()
    return ax


def _predicted(line: Profile) -> NumpyDistribution:
    """A count over an exposure is shown for an exposure of 1."""
    fitted = cast(DensityRegressor, line.regressor)._require_fit()
    return fitted.predictor.distribution(fitted.inputs(line.table))


def _name_of(y: object) -> str:
    return str(getattr(y, "name", None) or "y")


def _response(y: ArrayLike, num_rows: int) -> Recorded:
    recorded = read_response(y)
    if len(recorded.lower) != num_rows:
        raise ValueError(f"X has {num_rows} rows, but y has {len(recorded.lower)}.")
    return recorded


def _scatter(ax: Axes, x: np.ndarray, y: Recorded) -> None:
    """Censored rows are triangles, which point to where the true value lies."""
    style: dict[str, Any] = {"c": "#d95f02", "linewidths": 0}
    style["alpha"] = float(np.clip(15 / len(x) ** 0.5, 0.05, 0.9))
    above, below = np.isinf(y.upper[:, 0]), np.isinf(y.lower[:, 0])
    for rows, marker, size in ((~above & ~below, "o", 7), (above, "^", 14), (below, "v", 14)):
        if rows.any():
            ax.scatter(x[rows], y.points[rows, 0], size, marker=marker, **style)
