"""A spread that grows towards an end of a feature's range goes on growing beyond it."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import optimize

from vbdr.estimator.ensemble.average import Ensemble, average
from vbdr.estimator.guides.base import Task
from vbdr.estimator.guides.series import continuation

_MOST_ROWS, _EDGE_ROWS = 20_000, 32
_MOST_RISES = 32  # each costs predictions at full width; more are echoes of correlated columns
_AHEAD = np.array([0, 0.25, 0.5])  # of the range


class Rise(NamedTuple):
    """At h beyond this `end` of a `feature`, the standard deviation is `level` + `slope` · h."""

    end: int
    feature: int
    level: float
    slope: float


def _mean_and_variance(dist: Any) -> tuple[np.ndarray, np.ndarray]:
    weights = np.exp(dist.log_weights)
    mean = (weights * dist.loc).sum(1)
    return mean, (weights * (dist.scale**2 + (dist.loc - mean[:, None]) ** 2)).sum(1)


def find_rises(task: Task, dist: Any) -> list[Rise]:
    """The steepest ones. `dist` is a mixture's prediction at the rows of `task`."""
    mean, variance = _mean_and_variance(dist)
    sizes: Float[np.ndarray, " N"] = np.abs(task.y - mean)
    sizes *= task.weights @ np.sqrt(variance) / (task.weights @ sizes + 1e-30)
    rows, rises = task.some_rows(_MOST_ROWS, "noise"), []
    for j in task.layout.varying_numbers(task.inputs.z[rows]):
        if curve := continuation(task.inputs.z[rows, j], sizes[rows], task.weights[rows]):
            ends = np.flatnonzero((curve.slope > 0) & (curve.level > 0))
            rises += [Rise(int(end), j, curve.level[end], curve.slope[end]) for end in ends]
    steepness = [rise.slope * np.ptp(task.inputs.z[rows, rise.feature]) for rise in rises]
    return [rises[index] for index in np.sort(np.argsort(steepness)[-_MOST_RISES:])]


def with_rises(ensemble: Ensemble, task: Task, rises: list[Rise]) -> Ensemble:
    """The extrapolation makes up whatever the mixture's own variance lacks out there.

    That may be nothing, if its experts spread apart. It may also be much at the very edge, where
    a few rows decide the gate.
    """
    beyond = ensemble.extrapolation
    if beyond is None or beyond.walk is None or not rises:
        return ensemble
    rows = np.resize(task.some_rows(_EDGE_ROWS, "edge"), (len(rises), len(_AHEAD), _EDGE_ROWS))
    inputs = task.inputs.take(rows.ravel())
    z = inputs.z.reshape(*rows.shape, -1)
    distances = [_AHEAD * (beyond.high - beyond.low)[rise.feature] for rise in rises]
    for own, (end, j, _, _), h in zip(z, rises, distances, strict=True):
        own[..., j] = (beyond.high[j] + h if end else beyond.low[j] - h)[:, None]
    inputs = inputs._replace(z=z.reshape(rows.size, -1))
    dist = average([ensemble.replace(extrapolation=None)], inputs, [ensemble.design(inputs)])
    spreads = np.sqrt(_mean_and_variance(dist)[1]).reshape(rows.shape).mean(2)

    terms = np.stack([beyond.jump, beyond.walk, beyond.growth])
    for (end, j, level, slope), h, spread in zip(rises, distances, spreads, strict=True):
        lacking = ((level + slope * h) ** 2 - spread**2) / beyond.unit**2
        terms[:, end, j, 0] += optimize.nnls(np.vander(h, increasing=True), lacking)[0]
    beyond = beyond.replace(jump=terms[0], walk=terms[1], growth=terms[2])
    return ensemble.replace(extrapolation=beyond)
