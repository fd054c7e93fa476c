"""The additive mixed model: the ridge, with random effects where levels have lines of their own.

Besides being a guide, it says what no fit can see in its own rows: how y goes on beyond their
range, and how far off a new level may be.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from vbdr.estimator.guides import censoring, level_effects, ridge
from vbdr.estimator.guides.base import Task
from vbdr.estimator.guides.level_effects import NewLevel
from vbdr.estimator.guides.series import Continuation, continuation
from vbdr.estimator.guides.trend import Trend


class Additive(NamedTuple):
    """`curves` has the numeric features that y depends on."""

    task: Task  # with any censored rows filled in
    guide: ridge.Ridge
    guesses: Float[np.ndarray, " N"]  # each made without the row's fold
    curves: dict[int, Continuation]
    trend: Trend
    new_levels: tuple[NewLevel, ...]


def learn(task: Task) -> Additive:
    if task.rows.censored.any():
        task, folded = censoring.fill_in(task)
    else:
        folded = ridge.learn(task)
    guide, guesses = _with_own_lines(task, folded)
    z, errors, curves = task.inputs.z, task.y - guide.guess(task.inputs)[:, 0], {}
    for j in task.layout.varying_numbers(z):
        if found := continuation(z[:, j], errors + guide.effect(j, z[:, j]), task.weights):
            curves[int(j)] = _tempered(found) if j in task.layout.dates else found
    return Additive(
        task, guide, guesses, curves, _trend(task, guide, curves), _new_levels(task, guide)
    )


def _tempered(curve: Continuation) -> Continuation:
    """Real series return to their long-run slope, which a slope that wanders freely does not."""
    return curve._replace(slope=(curve.slope + curve.overall * np.array([-1, 1])) / 2)


def _with_own_lines(task: Task, folded: ridge.Folded) -> tuple[ridge.Ridge, np.ndarray]:
    """A column's lines take the place of its terms in the ridge, if held-out rows prefer them."""
    guide, guesses = folded.guide, folded.guesses
    numbers = task.layout.varying_numbers(task.inputs.z)
    for column, features in level_effects.promising(task, task.y - guesses, numbers):
        rest, codes = guesses.copy(), task.inputs.levels[:, column]
        for held, fit in folded.folds:
            rest[held] -= fit.level_effects(task, column)[codes[held]]
        lines, own = level_effects.fit(task, column, features, task.y - rest)
        if level_effects.improves(task, task.y - guesses, task.y - rest - own):
            guide, guesses = guide.with_lines(task, lines), rest + own
    return guide, guesses


def _trend(task: Task, guide: ridge.Ridge, curves: dict[int, Continuation]) -> Trend:
    z, count = task.inputs.z, len(task.importance)
    low, high, numbers = (
        np.full(count, -np.inf),
        np.full(count, np.inf),
        task.layout.varying_numbers(z),
    )
    low[numbers], high[numbers] = z[:, numbers].min(0), z[:, numbers].max(0)
    slopes, overall = np.zeros((2, count)), np.zeros(count)
    for j, curve in curves.items():
        slopes[:, j], overall[j] = curve.slope * [-1, 1], curve.overall
    return Trend(low, high, slopes, overall, guide.lines)


def _new_levels(task: Task, guide: ridge.Ridge) -> tuple[NewLevel, ...]:
    lines, found = {own.column: own for own in guide.lines}, []
    for column in range(task.inputs.levels.shape[1]):
        if column in lines:
            features, effects = lines[column].features, lines[column].effects[:-1]
        else:
            features, effects = np.arange(0), guide.level_effects(task, column)[:, None]
        found.append(NewLevel.like(task, column, features, effects))
    return tuple(new for new in found if new.covariance.any())
