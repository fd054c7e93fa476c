"""Train the learners that promise to help, and keep those that do."""

import itertools
import operator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from vbdr._base import pool
from vbdr.estimator.features.screening import beyond_chance
from vbdr.estimator.learners import gaussian_process, neighbours, networks
from vbdr.estimator.learners.additive import Additive
from vbdr.estimator.learners.base import EVIDENCE, Learned, Task
from vbdr.estimator.learners.panel import Panel, Stack, Standardised, fit_stack
from vbdr.estimator.learners.trees import boosting, spread

_LEAST_SHARE = 0.02  # of the stack's weight; a lesser learner is not worth its time or its column
_FEW_CENSORED = 0.1  # of the rows; so few filled-in values leak little
_SMOOTH = 0.8  # the Gaussian process's error over the trees', below which networks are tried


class FittedLearners(NamedTuple):
    """A response's panel, with its held-out columns and errors at the training rows."""

    panel: Panel
    learner: Standardised
    columns: Float[np.ndarray, "N outputs"]
    errors: Float[np.ndarray, " N"]
    importance: Float[np.ndarray, " F"]  # all zero if no learner beats the mean
    lost_beyond: Float[np.ndarray, " F"]  # the variance that the learners explain only in range


def choose_learners(model: Additive, reduced: bool, keep_rows: bool = True) -> FittedLearners:
    task, trend, dates, z = model.task, model.trend, model.task.layout.dates, model.task.inputs.z
    # Only the ridge and the trees can keep filled-in rows from leaking between folds.
    plentiful = np.mean(task.weights * task.rows.censored) < _FEW_CENSORED
    # Trees and neighbours cannot follow a drift in time, so every learner learns y without it.
    drift = z[:, dates] @ trend.overall[dates]
    task = task.replace(y=task.y - drift)
    line = Learned(
        model.learner.less_lines(dates, trend.overall[dates]), (model.predictions - drift)[:, None]
    )
    boosted = boosting.learn(task)
    task = task.replace(importance=(boosted.learner.gains + 1e-6) * (task.importance > 0))

    learned: list[Learned] = [line, boosted]
    informed = _informed(task, learned)
    learned += _local_learners(task, learned, keep_rows) if informed and plentiful else []
    weights = fit_stack(task, [entry.predictions for entry in learned])[0].weights
    kept = weights >= _LEAST_SHARE * weights.sum()
    # Forecasts lean on the ridge and the trees alone, whatever their weight among the others.
    kept[1] |= len(dates) > 0
    learned = [line, *itertools.compress(learned[1:], informed & kept[1:])]

    predictions = [entry.predictions for entry in learned]
    stack = fit_stack(task, predictions)[0]
    steady = fit_stack(task, [e.predictions for e in learned if e is line or e is boosted])[0]
    if not informed:
        stack = steady = Stack(np.array(np.average(task.y, weights=task.weights)), np.zeros(1))
    errors = task.y - stack.centre(predictions)
    panel = Panel(
        learners=tuple(entry.learner for entry in learned),
        stack=stack,
        forecast=steady.replace(
            weights=np.pad(steady.weights, (0, len(learned) - len(steady.weights)))
        ),
        spread=None,
        trend=trend,
        dates=dates,
        least_spread=np.array(0.02 * np.average(np.abs(errors), weights=task.weights) + 1e-9),
        reduced=reduced,
    )
    importance = task.importance * informed
    panel, sizes = _with_spread(task, panel, predictions, errors) if plentiful else (panel, None)
    columns = panel.columns(task.inputs, predictions, sizes)
    learner = _standardised(panel, columns, task.weights)
    gain = lambda worse: max(task.error(worse) ** 2 - task.error(task.y - errors) ** 2, 0)
    lost = importance * gain(line.predictions[:, 0])
    lost[dates] = np.maximum(lost[dates], gain(panel.forecast.centre(predictions)))
    return FittedLearners(panel, learner, learner.apply(columns), errors, importance, lost)


def _informed(task: Task, learned: list[Learned]) -> bool:
    return fit_stack(task, [entry.predictions for entry in learned])[1] > EVIDENCE


def _local_learners(task: Task, cheap: list[Learned], keep_rows: bool) -> list[Learned]:
    """The learners that go by distance, and networks if those find y smooth in many inputs."""
    jobs = (
        lambda: gaussian_process.learn(task, cheap[1].predictions[:, 0]),
        lambda: neighbours.learn(task) if keep_rows else None,
    )
    process, nearest = pool.map(operator.call, jobs)
    found, smooth = [entry for entry in (nearest, process) if entry is not None], []
    if process is not None:
        weights = fit_stack(task, [entry.predictions for entry in cheap + found])[0].weights
        error, trees = (task.error(entry.predictions[:, 0]) for entry in (process, cheap[1]))
        if weights[-1] > weights.sum() / 2 and error < _SMOOTH * trees:
            smooth.append(networks.learn(task))
    return found * keep_rows + smooth


def _with_spread(
    task: Task, panel: Panel, predictions: list[np.ndarray], errors: np.ndarray
) -> tuple[Panel, np.ndarray | None]:
    """The panel with a learner of the spread, and its out-of-fold predictions, if that varies."""
    moves_spread = beyond_chance(task.inputs.z, errors, task.weights)
    task = task.replace(y=np.abs(errors), importance=task.importance + moves_spread)
    learner, sizes = spread.learn(task, panel.hints(predictions))
    if fit_stack(task, [sizes[:, None]])[1] > EVIDENCE:
        return panel.replace(spread=learner), sizes
    return panel, None


def _standardised(panel: Panel, columns: np.ndarray, weights: np.ndarray) -> Standardised:
    centre = np.average(columns, 0, weights)
    scale = np.sqrt(np.average((columns - centre) ** 2, 0, weights))
    low, high = columns.min(0), columns.max(0)
    low[0], high[0] = -np.inf, np.inf  # the centre is free to follow a trend
    # A floor on the scale keeps a flat prediction from being magnified into noise.
    return Standardised(panel, centre, np.maximum(scale, 1e-3), low, high)
