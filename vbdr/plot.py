"""Plots, on matplotlib (the `plot` extra). Each draws on `ax`, or on a new figure, and returns it.

Plots over a feature vary that column of X and hold the others at a typical row: each numeric
column's median, and each other column's most common value.

>>> x, y = vbdr.datasets.bimodal().sample(key, 300)
>>> regressor = vbdr.DensityRegressor(random_state=0).fit(x, y)
>>> vbdr.plot.density(regressor, x, y).get_xlabel()
'x0'
"""

from collections.abc import Iterable
from typing import cast

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from vbdr import metrics
from vbdr.engine.state import Result
from vbdr.estimator.features.tables import TableLike
from vbdr.estimator.regressor import DensityRegressor
from vbdr.estimator.report.profile import profile
from vbdr.estimator.response.reading import read_response
from vbdr.predictive.base import Distribution, ScalarDistribution

try:
    import matplotlib.pyplot as plt
    from matplotlib.colors import PowerNorm
except ImportError as error:
    raise ImportError("vbdr.plot needs matplotlib: pip install matplotlib") from error

__all__ = ["band", "density", "elbo_history", "gate_weights", "pit", "slices"]


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _name_of(y: object) -> str:
    return str(getattr(y, "name", None) or "y")


def _scalar(dist: Distribution) -> ScalarDistribution:
    if dist.event_shape:
        raise ValueError("This plot needs a scalar response. Use dist.marginal(index).")
    return cast(ScalarDistribution, dist)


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
    dist = _scalar(estimator.predict_dist(line.table))
    observed = None if y is None else read_response(y).points[:, 0]
    span = np.asarray(dist.interval(0.98)) if observed is None else observed
    margin = 0.08 * np.ptp(span) or 1.0
    grid = np.linspace(span.min() - margin, span.max() + margin, 300)
    height = dist.prob(grid[:, None])
    norm = PowerNorm(0.6, 0, np.quantile(height, 0.999))
    mesh = ax.pcolormesh(line.grid, grid, height, cmap="Blues", norm=norm, rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label=f"density of {_name_of(y)}")
    if observed is not None:
        opacity = float(np.clip(15 / len(observed) ** 0.5, 0.05, 0.9))
        ax.scatter(line.observed, observed, s=7, c="#d95f02", alpha=opacity, linewidths=0)
    ax.set(xlabel=line.label, ylabel=_name_of(y))
    return ax


def slices(
    dist: ScalarDistribution, labels: Iterable[object] | None = None, *, ax: Axes | None = None
) -> Axes:
    """The density of each row of `dist` as a curve. Pass a few rows, such as `dist[:3]`."""
    dist, ax = _scalar(dist if dist.batch_shape else dist[None]), _axes(ax)
    if len(dist) > 20:
        raise ValueError(f"dist has {len(dist)} rows. Choose at most 20, such as dist[:5].")
    ends = np.asarray(dist.interval(0.998))
    grid = np.linspace(ends.min(), ends.max(), 600)
    labels = [f"row {row}" for row in range(len(dist))] if labels is None else labels
    for curve, label in zip(np.asarray(dist.prob(grid[:, None])).T, labels, strict=True):
        ax.plot(grid, curve, label=str(label))
    ax.set(xlabel="y", ylabel="density", ylim=(0, 1.25 * ax.get_ylim()[1]))  # room for the legend
    ax.legend()
    return ax


def gate_weights(
    estimator: DensityRegressor, X: TableLike, feature: int | str = 0, *, ax: Axes | None = None
) -> Axes:
    """The weights of the experts of `summary()`, stacked, over one feature."""
    line, ax = profile(estimator, X, feature), _axes(ax)
    weights = estimator.gate_weights(line.table).T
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
    lower, median, upper = estimator.credible_band(line.table, of, at, level=level)
    label = {"mean": "mean", "density": f"density at {at}", "cdf": f"P(y < {at})"}.get(of)
    label = label or f"{at} quantile"
    (curve,) = ax.plot(line.grid, median, label=f"{label}, with {level:.0%} band")
    ax.fill_between(line.grid, lower, upper, color=curve.get_color(), alpha=0.25, linewidth=0)
    ax.set(xlabel=line.label, ylabel="y" if of in ("mean", "quantile") else label)
    ax.legend()
    return ax


def pit(dist: ScalarDistribution, y: ArrayLike, bins: int = 10, *, ax: Axes | None = None) -> Axes:
    """A histogram of F(y). If `dist` is calibrated, 95% of the bars end in the shaded range."""
    values, ax = metrics.pit(_scalar(dist), y), _axes(ax)
    noise = 1.96 * np.sqrt((bins - 1) / values.size)
    ax.hist(values.ravel(), bins=bins, range=(0, 1), density=True, edgecolor="white")
    ax.axhspan(max(1 - noise, 0), 1 + noise, color="black", alpha=0.15, linewidth=0)
    ax.axhline(1, color="black", linewidth=1)
    ax.set(xlabel="F(y | x)", ylabel="density", xlim=(0, 1))
    return ax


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
