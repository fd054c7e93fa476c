"""Plots, on matplotlib (the `plot` extra). Each draws on `ax`, or on a new figure, and returns it.

Plots over a feature vary that column of X and hold the others at a typical row: each numeric
column's median, and each other column's most common value. They take a `DensityRegressor`,
or a pipeline or a fitted search that ends in one.

>>> x, y = vbdr.datasets.bimodal().sample(key, 300)
>>> regressor = vbdr.DensityRegressor(random_state=0).fit(x, y)
>>> vbdr.plot.density(regressor, x, y).get_xlabel()
'x0'
"""

from collections.abc import Iterable, Sequence
from typing import Any, cast

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from vbdr import metrics
from vbdr._base import checks
from vbdr.engine.state import Result
from vbdr.estimator.features.reading.tables import TableLike
from vbdr.estimator.regressor import DensityRegressor
from vbdr.estimator.report.profile import profile
from vbdr.estimator.response.reading import Recorded, read_response
from vbdr.predictive.base import Distribution
from vbdr.predictive.support import Support
from vbdr.predictive.wrappers.host import Scalar

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.colors import PowerNorm
    from matplotlib.figure import Figure
    from matplotlib.transforms import offset_copy
except ImportError as error:
    raise ImportError("vbdr.plot needs matplotlib: pip install matplotlib") from error

__all__ = [
    "band",
    "corner",
    "coverage",
    "density",
    "elbo_history",
    "gate_weights",
    "importances",
    "pit",
    "quantiles",
    "slices",
]


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _name_of(y: object) -> str:
    return str(getattr(y, "name", None) or "y")


def _response(y: ArrayLike, num_rows: int) -> Recorded:
    recorded = read_response(y)
    if len(recorded.lower) != num_rows:
        raise ValueError(f"X has {num_rows} rows, but y has {len(recorded.lower)}.")
    return recorded


def _scalar(dist: Distribution) -> Scalar:
    if dist.event_shape:
        raise ValueError("This plot needs a scalar response. Use dist.marginal(index).")
    return cast(Scalar, dist)


def _support(dist: Distribution) -> Support:
    return dist.support if isinstance(dist, Scalar) else Support()


def density(
    estimator: DensityRegressor,
    X: TableLike,
    y: ArrayLike | None = None,
    feature: int | str = 0,
    *,
    ax: Axes | None = None,
) -> Axes:
    """p(y | x) as a heat map over one feature (a name or an index), with the data on top."""
    line, ax = profile(estimator, X, feature), _axes(ax)
    dist = _scalar(line.regressor.predict_dist(line.table))
    recorded = None if y is None else _response(y, len(line.observed))
    span = np.asarray(dist.interval(0.98)) if recorded is None else recorded.points
    span = span[np.isfinite(span)]
    margin = 0.08 * np.ptp(span) or 1.0
    grid = _grid(dist, span.min() - margin, span.max() + margin, 300)
    height = dist.prob(grid[:, None])
    norm = PowerNorm(0.6, 0, np.quantile(height, 0.999))
    mesh = ax.pcolormesh(line.grid, grid, height, cmap="Blues", norm=norm, rasterized=True)
    unit = "probability" if _support(dist).whole else "density"
    ax.figure.colorbar(mesh, ax=ax, label=f"{unit} of {_name_of(y)}")
    # A point mass has no density, so it gets a strip and a scale of its own, just past its bound.
    shown = [
        pair for pair in _point_masses(dist) if grid[0] - margin <= pair[0] <= grid[-1] + margin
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


def _grid(dist: Scalar, first: float, last: float, size: int) -> np.ndarray:
    """Values at which `prob` is on one scale: whole numbers, or those between the point masses."""
    support = _support(dist)
    low, high = support.low if support.whole else support.grid.first, support.high
    low = 0 if support.positive else low
    first, last = max(first, low), min(last, high)
    if _support(dist).whole:
        return np.unique(np.linspace(np.ceil(first), max(np.floor(last), first + 1), size).round())
    first = min(first, high - 1) if first >= high else first
    grid = np.linspace(first, last if last > first else min(first + 1, high), size + 2)
    return grid[1:-1]


def _point_masses(dist: Scalar) -> list[tuple[float, np.ndarray]]:
    bounds = () if _support(dist).whole else _support(dist).bounds
    return [(bound, np.diff(dist.cdf_across(bound), axis=0)[0]) for bound in bounds]


def _scatter(ax: Axes, x: np.ndarray, y: Recorded) -> None:
    """Censored rows are triangles, which point to where the true value lies."""
    style: dict[str, Any] = {"c": "#d95f02", "linewidths": 0}
    style["alpha"] = float(np.clip(15 / len(x) ** 0.5, 0.05, 0.9))
    above, below = np.isinf(y.upper[:, 0]), np.isinf(y.lower[:, 0])
    for rows, marker, size in ((~above & ~below, "o", 7), (above, "^", 14), (below, "v", 14)):
        if rows.any():
            ax.scatter(x[rows], y.points[rows, 0], size, marker=marker, **style)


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
    line, ax, levels = profile(estimator, X, feature, True), _axes(ax), sorted(levels)
    curves = _scalar(line.regressor.predict_dist(line.table)).quantile(np.array(levels)[:, None])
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


def importances(result: Any, top: int = 15, *, ax: Axes | None = None) -> Axes:
    """The `top` columns of `metrics.permutation_importance`, each with its spread over repeats."""
    order, ax = np.argsort(result.importances_mean)[-checks.count("top", top) :], _axes(ax)
    ax.barh(range(len(order)), result.importances_mean[order], xerr=result.importances_std[order])
    ax.set_yticks(range(len(order)), [str(name) for name in result.feature_names[order]])
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set(xlabel="log score lost by shuffling, nats per row")
    return ax


def slices(dist: Scalar, labels: Iterable[object] | None = None, *, ax: Axes | None = None) -> Axes:
    """The density of each row of `dist` as a curve. Pass a few rows, such as `dist[:3]`.

    Counts are dots, and a point mass at a bound is a stem on an axis of its own.
    """
    dist, ax = _scalar(dist if dist.batch_shape else dist[None]), _axes(ax)
    if len(dist) > 20:
        raise ValueError(f"dist has {len(dist)} rows. Choose at most 20, such as dist[:5].")
    ends = np.asarray(dist.interval(0.998))
    grid = _grid(dist, ends.min(), ends.max(), 600)
    # A long tail would leave few of those points where most of the mass is.
    middle = np.asarray(dist.interval(0.8))
    grid = np.union1d(grid, _grid(dist, middle.min(), middle.max(), 300))
    labels = [f"row {row}" for row in range(len(dist))] if labels is None else labels
    style: dict[str, Any] = (
        {"marker": "o", "markersize": 4, "linestyle": ":"} if _support(dist).whole else {}
    )
    curves = zip(np.asarray(dist.prob(grid[:, None])).T, labels, strict=True)
    lines = [ax.plot(grid, curve, label=str(label), **style)[0] for curve, label in curves]
    ax.set(xlabel="y", ylabel="probability" if _support(dist).whole else "density")
    ax.set(ylim=(0, 1.25 * ax.get_ylim()[1]))  # room for the legend
    if _support(dist).whole:
        ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    masses = [pair for pair in _point_masses(dist) if pair[1].max() > 0.002]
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


def gate_weights(
    estimator: DensityRegressor, X: TableLike, feature: int | str = 0, *, ax: Axes | None = None
) -> Axes:
    """The weights of the experts of `summary()`, stacked, over one feature."""
    line, ax = profile(estimator, X, feature), _axes(ax)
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
    line, ax = profile(estimator, X, feature), _axes(ax)
    lower, median, upper = cast(DensityRegressor, line.regressor).credible_band(
        line.table, of, at, level=level
    )
    label = {"mean": "mean", "density": f"density at {at}", "cdf": f"P(y < {at})"}.get(of)
    label = label or f"{at} quantile"
    (curve,) = ax.plot(line.grid, median, label=f"{label}, with {level:.0%} band")
    ax.fill_between(line.grid, lower, upper, color=curve.get_color(), alpha=0.25, linewidth=0)
    ax.set(xlabel=line.label, ylabel="y" if of in ("mean", "quantile") else label)
    ax.legend()
    return ax


def pit(dist: Scalar, y: ArrayLike, bins: int = 10, *, ax: Axes | None = None) -> Axes:
    """A histogram of F(y). If `dist` is calibrated, 95% of the bars end in the shaded range."""
    values, ax = metrics.pit(_scalar(dist), y), _axes(ax)
    noise = 1.96 * np.sqrt((bins - 1) / values.size)
    ax.hist(values.ravel(), bins=bins, range=(0, 1), density=True, edgecolor="white")
    ax.axhspan(max(1 - noise, 0), 1 + noise, color="black", alpha=0.15, linewidth=0)
    ax.axhline(1, color="black", linewidth=1)
    ax.set(xlabel="F(y | x)", ylabel="density", xlim=(0, 1))
    return ax


def coverage(
    dist: Distribution,
    y: ArrayLike,
    key: Array | None = None,
    *,
    num_draws: int = 500,
    ax: Axes | None = None,
) -> Axes:
    """The share of observations that a region holds, against the share that it claims.

    Thin lines are the central intervals of each column. For a vector, the thick one is
    `metrics.joint_coverage`, which uses `key` and `num_draws`. A curve below the diagonal is
    overconfident. If `dist` is calibrated, a curve is in the shaded range at 95% of the levels.
    """
    levels, ax = np.linspace(0, 1, 51), _axes(ax)
    central = np.abs(2 * metrics.pit(dist, y) - 1).reshape(-1, int(np.prod(dist.event_shape)))
    noise = 1.96 * np.sqrt(levels * (1 - levels) / len(central))
    ax.fill_between(levels, levels - noise, levels + noise, color="black", alpha=0.15, linewidth=0)
    ax.plot([0, 1], [0, 1], color="black", linewidth=0.8)
    lines = ax.plot(levels, (central[:, None] <= levels[None, :, None]).mean(0), "C0", linewidth=1)
    if dist.event_shape:
        key = jax.random.key(0) if key is None else key
        joint = metrics.joint_coverage(dist, y, key, levels, num_draws)
        (line,) = ax.plot(levels, joint, color="#d95f02", linewidth=2.5)
        ax.legend([lines[0], line], ["each column", "joint"], frameon=False)
    ax.set(xlabel="level", ylabel="share covered", xlim=(0, 1), ylim=(0, 1), aspect="equal")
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
        grids.append(_grid(marginal, ends.min() - margin, ends.max() + margin, 160))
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


def elbo_history(fit: Result | DensityRegressor, *, ax: Axes | None = None) -> Axes:
    """Each restart's ELBO by step, for a `Result` or a fitted estimator."""
    ax = _axes(ax)
    if isinstance(fit, Result):
        pairs = zip(
            np.asarray(fit.restarts.history), np.asarray(fit.restarts.num_steps), strict=True
        )
        histories = [history[:steps] for history, steps in pairs]
    else:
        histories = fit.elbo_history_
    for history in histories:
        ax.plot(np.arange(1, len(history) + 1), history, linewidth=1)
    ax.set(xlabel="step", ylabel="ELBO", xscale="log")
    return ax
