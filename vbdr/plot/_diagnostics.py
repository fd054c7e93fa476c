"""Plots that judge a fit."""

from typing import Any

import jax
import numpy as np
from jax import Array
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from vbdr import metrics
from vbdr._base import checks
from vbdr.engine.state import Result
from vbdr.plot._common import as_scalar, axes_or_new
from vbdr.predictive.base import Distribution
from vbdr.predictive.wrappers.host import Scalar


def pit(dist: Scalar, y: ArrayLike, bins: int = 10, *, ax: Axes | None = None) -> Axes:
    """A histogram of F(y). If `dist` is calibrated, 95% of the bars end in the shaded range."""
    values, ax = metrics.pit(as_scalar(dist), y), axes_or_new(ax)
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
    levels, ax = np.linspace(0, 1, 51), axes_or_new(ax)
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


def importances(result: Any, top: int = 15, *, ax: Axes | None = None) -> Axes:
    """The `top` columns of `metrics.permutation_importance`, each with its spread over repeats."""
    order, ax = np.argsort(result.importances_mean)[-checks.count("top", top) :], axes_or_new(ax)
    ax.barh(range(len(order)), result.importances_mean[order], xerr=result.importances_std[order])
    ax.set_yticks(range(len(order)), [str(name) for name in result.feature_names[order]])
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set(xlabel="log score lost by shuffling, nats per row")
    return ax


def elbo_history(fit: Any, *, ax: Axes | None = None) -> Axes:
    """Each restart's ELBO by step, for a `Result` or a fitted estimator."""
    ax = axes_or_new(ax)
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
