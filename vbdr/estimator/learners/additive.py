"""The additive mixed model: the ridge, with random effects where levels have lines of their own.

Besides being a learner, it says what no fit can see in its own rows: how y goes on beyond their
range, and how far off a new level may be.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse

from vbdr.estimator.features.cross_fitting import CrossFit
from vbdr.estimator.learners import censoring, level_effects, ridge
from vbdr.estimator.learners.base import Task
from vbdr.estimator.learners.level_effects import NewLevel
from vbdr.estimator.learners.series import Continuation, continuation
from vbdr.estimator.learners.trend import Trend

_RELATED = 0.9  # a correlation
_MANY_VALUES = 50  # a column with fewer, such as a year, has a shock at each, and goes on alone


class Additive(NamedTuple):
    """`curves` has the directions that y depends on: numeric features, and then `related` ones."""

    task: Task  # with any censored rows filled in
    learner: ridge.Ridge
    predictions: Float[np.ndarray, " N"]  # each made without the row's fold
    related: Float[np.ndarray, "sets F"]
    directions: dict[int, tuple[np.ndarray, np.ndarray]]
    curves: dict[int, Continuation]
    trend: Trend
    new_levels: tuple[NewLevel, ...]


def learn(task: Task) -> Additive:
    if task.rows.censored.any():
        task, learner, fitted = censoring.fill_in(task)
    else:
        learner, fitted = ridge.learn(task)
    learner, predictions = _with_own_lines(task, learner, fitted)
    z, errors, curves = task.inputs.z, task.y - learner.predict(task.inputs)[:, 0], {}
    directions = _directions(task, related := _related(task))
    for index, (x, features) in directions.items():
        effect = sum(learner.effect(j, z[:, j]) for j in features)
        if found := continuation(x, errors + effect, task.weights):
            curves[index] = _tempered(found) if index in task.layout.dates else found
    trend, new_levels = _trend(task, learner, curves), _new_levels(task, learner)
    return Additive(task, learner, predictions, related, directions, curves, trend, new_levels)


def _related(task: Task) -> Float[np.ndarray, "sets F"]:
    """For each set of features that move together, ±1 at its members, and 0 elsewhere."""
    z = task.inputs.z[task.some_rows(2000, "related")]
    numbers = np.setdiff1d(task.layout.varying_numbers(z), task.layout.dates)
    numbers = numbers[[len(np.unique(z[:, j])) > _MANY_VALUES for j in numbers]]
    standard = (z[:, numbers] - z[:, numbers].mean(0)) / z[:, numbers].std(0)
    correlations = standard.T @ standard / len(z)
    labels = sparse.csgraph.connected_components(np.abs(correlations) > _RELATED)[1]
    sets = [np.flatnonzero(labels == label) for label in np.flatnonzero(np.bincount(labels) > 1)]
    related = np.zeros((len(sets), z.shape[1]))
    for signs, own in zip(related, sets, strict=True):
        signs[numbers[own]] = np.sign(correlations[own[0], own])
    return related


def _directions(task: Task, related: np.ndarray) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """By the number of each, the rows' positions along it, and the features that it moves."""
    z = task.inputs.z
    found = {int(j): (z[:, j], np.array([j])) for j in task.layout.varying_numbers(z)}
    for index, signs in enumerate(related, z.shape[1]):
        found[index] = z @ signs / np.abs(signs).sum(), np.flatnonzero(signs)
    return found


def _tempered(curve: Continuation) -> Continuation:
    """Real series return to their long-run slope, which a random walk in the slope does not."""
    return curve._replace(slope=(curve.slope + curve.overall * np.array([-1, 1])) / 2)


def _with_own_lines(
    task: Task, learner: ridge.Ridge, fitted: CrossFit[ridge.Ridge]
) -> tuple[ridge.Ridge, np.ndarray]:
    """A column's lines take the place of its terms in the ridge, if held-out rows prefer them."""
    predictions = task.out_of_fold(fitted)[:, 0]
    numbers = task.layout.varying_numbers(task.inputs.z)
    for column, features in level_effects.promising(task, task.y - predictions, numbers):
        effects = np.array([fit.level_effects(task, column) for fit in fitted.fits])
        rest = predictions - effects[fitted.folds, task.inputs.levels[:, column]]
        lines, own = level_effects.fit(task, column, features, task.y - rest)
        if level_effects.improves(task, task.y - predictions, task.y - rest - own):
            learner, predictions = learner.with_lines(task, lines), rest + own
    return learner, predictions


def _trend(task: Task, learner: ridge.Ridge, curves: dict[int, Continuation]) -> Trend:
    z, count = task.inputs.z, len(task.importance)
    low, high, numbers = (
        np.full(count, -np.inf),
        np.full(count, np.inf),
        task.layout.varying_numbers(z),
    )
    low[numbers], high[numbers] = z[:, numbers].min(0), z[:, numbers].max(0)
    slopes, overall = np.zeros((2, count)), np.zeros(count)
    for j in curves.keys() & range(count):
        slopes[:, j], overall[j] = curves[j].slope * [-1, 1], curves[j].overall
    return Trend(low, high, slopes, overall, learner.lines)


def _new_levels(task: Task, learner: ridge.Ridge) -> tuple[NewLevel, ...]:
    lines, found = {own.column: own for own in learner.lines}, []
    for column in range(task.inputs.levels.shape[1]):
        if column in lines:
            features, effects = lines[column].features, lines[column].effects[:-1]
        else:
            features, effects = np.arange(0), learner.level_effects(task, column)[:, None]
        found.append(NewLevel.like(task, column, features, effects))
    return tuple(new for new in found if new.covariance.any())
