"""Beyond the training range, trends go on and intervals widen.

A gate knows nothing out there. So the mixture is asked about the nearest row inside the range, and
its answer is moved along the trend and given more variance.
"""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np
from jaxtyping import Float
from scipy import optimize

from vbdr._base import pool
from vbdr._base.pytree import Pytree
from vbdr.estimator.guides import ridge
from vbdr.estimator.guides.base import Task
from vbdr.estimator.guides.choosing import FittedGuides
from vbdr.estimator.guides.trees import boosting
from vbdr.estimator.guides.trend import Trend, learn_trend
from vbdr.predictive.mixture import StudentMixture
from vbdr.predictive.multivariate import MultivariateStudentMixture

Mixture = TypeVar("Mixture", StudentMixture, MultivariateStudentMixture)

_ONSET = 0.1  # of a feature's range: by this distance the guides have lost what rows nearby gave
_BACKTEST_ROWS = 10_000  # enough for the two numbers that a backtest fits


class Extrapolation(Pytree):
    """At h beyond the range, the variance gains jump · min(h/onset, 1)² + growth · h²."""

    low: Float[np.ndarray, " F"]
    high: Float[np.ndarray, " F"]
    slopes: Float[np.ndarray, "2 F P"]
    onset: Float[np.ndarray, " F"]
    jump: Float[np.ndarray, "F P"]
    growth: Float[np.ndarray, "2 F P"]

    def clip(self, z: Float[np.ndarray, "N F"]) -> Float[np.ndarray, "N F"]:
        """Just outside the range, so that guides can tell a forecast from a row at the edge."""
        return np.clip(z, self.low - 1e-9, self.high + 1e-9)

    def rise(self, z: Float[np.ndarray, "N F"]) -> Float[np.ndarray, "N P"]:
        below, above = self._beyond(z)
        return above @ self.slopes[1] - below @ self.slopes[0]

    def _beyond(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.maximum(self.low - z, 0), np.maximum(z - self.high, 0)

    def covering(self, z: Float[np.ndarray, "N F"]) -> "Extrapolation":
        return self.replace(
            low=np.minimum(self.low, z.min(0)), high=np.maximum(self.high, z.max(0))
        )

    def only(self, features: np.ndarray) -> "Extrapolation":
        kept = np.isin(np.arange(len(self.low)), features)
        return self.replace(
            low=np.where(kept, self.low, -np.inf), high=np.where(kept, self.high, np.inf)
        )

    def scaled(self, factor: float) -> "Extrapolation":
        """For a y that is `factor` times as large."""
        return self.replace(
            slopes=factor * self.slopes, jump=factor**2 * self.jump, growth=factor**2 * self.growth
        )

    def apply(self, dist: Mixture, z: Float[np.ndarray, "N F"]) -> Mixture:
        """Move and widen `dist`, which holds NumPy arrays for the clipped rows."""
        below, above = self._beyond(z)
        added = np.minimum((below + above) / self.onset, 1) ** 2 @ self.jump
        added += below**2 @ self.growth[0] + above**2 @ self.growth[1]
        rise, added = (values.astype(dist.loc.dtype) for values in (self.rise(z), added))
        if isinstance(dist, StudentMixture):
            scale = np.hypot(dist.scale, np.sqrt(added))
            share = dist.noise_share * (dist.scale / scale) ** 2
            return dist.replace(loc=dist.loc + rise, scale=scale, noise_share=share)
        # A component's coordinates share one inflation, so the least sure of them sets it.
        extra = (added[:, None] / (np.asarray(dist.scale_factor) ** 2).sum(2)).max(2)
        return dist.replace(loc=dist.loc + rise[:, None], inflation=dist.inflation + extra)


def learn_extrapolation(chosen: Sequence[FittedGuides]) -> Extrapolation:
    tasks, trend = [found.task for found in chosen], chosen[0].panel.trend
    width = np.where(np.isfinite(trend.low), trend.high - trend.low, 1)
    onset, times = _ONSET * width, _times(tasks[0], trend)
    onset[times] = 1e-9
    jumps, growths = [], []
    for task, found in zip(tasks, chosen, strict=True):
        trend = found.panel.trend
        error, ridge_error = (
            np.average(e**2, weights=task.weights) for e in (found.errors, found.ridge_errors)
        )
        jump = found.importance * max(ridge_error - error, 0)
        # A slope is in doubt by an eighth, by its change along the range, and by what noise hides.
        growth = (trend.slopes / 8) ** 2 + (trend.slopes - trend.overall) ** 2 + error / width**2
        for feature in times:
            measured = _backtest(task, found, feature)
            if measured is not None:
                jump[feature] = measured[0]
                growth[:, feature] = np.maximum(measured[1], growth[:, feature] / 4)
        jumps.append(jump)
        growths.append(growth)
    slopes = np.stack([found.panel.trend.slopes for found in chosen], -1)
    return Extrapolation(
        trend.low, trend.high, slopes, onset, np.stack(jumps, -1), np.stack(growths, -1)
    )


def _times(task: Task, trend: Trend) -> np.ndarray:
    return task.layout.dates[np.isfinite(trend.low[task.layout.dates])][:2]


def _backtest(task: Task, found: FittedGuides, feature: int) -> tuple[float, float] | None:
    """The jump and growth that forecasts from earlier rows show on later ones."""
    rows = task.some_rows(_BACKTEST_ROWS, "backtest")
    task, usual = task.take(rows), found.errors[rows]
    time, shares = task.inputs.z[:, feature], found.panel.forecast.weights

    def forecast_from(origin: float) -> np.ndarray:
        earlier, later = task.take(time <= origin), task.take(time > origin)
        errors = later.y - _forecast(earlier, later, shares[0] / (shares.sum() + 1e-12))
        excess = errors**2 - usual[time > origin] ** 2
        return np.stack([time[time > origin] - origin, excess, later.weights])

    origins = [
        origin
        for origin in np.unique(np.quantile(time, (0.6, 0.8), method="lower"))
        if time.min() < origin < time.max() and len(task.take(time <= origin).held_out(4)) > 1
    ]
    if not origins:
        return None
    distance, excess, weight = np.hstack(pool.map(forecast_from, origins))
    terms = np.column_stack([np.ones_like(distance), distance**2])
    jump, growth = optimize.nnls(terms * np.sqrt(weight)[:, None], excess * np.sqrt(weight))[0]
    return jump, growth


def _forecast(earlier: Task, later: Task, ridge_share: float) -> np.ndarray:
    """What a panel fitted to the earlier rows would guess, at a fraction of its cost."""
    additive = ridge.learn(earlier).guide
    trend, dates = learn_trend(earlier, additive), earlier.layout.dates
    inside = later.inputs._replace(z=trend.clip(later.inputs.z))
    guess = additive.guess(inside)[:, 0]
    if ridge_share < 0.99:
        drift = lambda inputs: inputs.z[:, dates] @ trend.overall[dates]
        trees = boosting.learn(
            earlier.replace(y=earlier.y - drift(earlier.inputs)), rough=True
        ).guide
        guess += (1 - ridge_share) * (trees.guess(inside)[:, 0] + drift(inside) - guess)
    return guess + trend.rise(later.inputs.z)
