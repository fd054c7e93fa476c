"""Filling in censored rows, so that no guide takes a censoring time for the event.

Each fold's rows are left out of one additive fit to the intervals. That fit guesses them, and
fills in y for the guides that are to guess them too.
"""

import numpy as np

from vbdr._base import pool
from vbdr.estimator.guides import ridge
from vbdr.estimator.guides.base import Task
from vbdr.estimator.response import tobit

_MOST_ROWS = 4000  # each Newton step refits the ridge


def fill_in(task: Task) -> tuple[Task, ridge.Folded]:
    """The task with a value for every row, and the ridge guide."""
    basis, censored, held_out = ridge.choose_basis(task), task.rows.censored, task.held_out(4)
    assert task.rows.ends is not None
    ends = np.where(censored[:, None], task.rows.ends, task.y[:, None])
    some = task.some_rows(_MOST_ROWS, "censoring")

    def without(held: np.ndarray) -> tuple[ridge.Ridge, np.ndarray]:
        rows = some[~held[some]]
        guide, scale = _fit(task.take(rows), basis, ends[rows])
        return guide, tobit.fill(ends, guide.guess(task.inputs)[:, 0], scale).y

    fits, blind = pool.map(without, held_out), np.zeros((len(ends), 4))
    y, folds = np.empty(len(ends)), []
    for held, (guide, filled) in zip(held_out, fits, strict=True):
        y[held] = filled[held]
        folds.append((held, guide))
        blind[:, task.rows.folds[held][0] % 4] = filled
    average = ridge.Ridge(basis, np.mean([guide.coefficients for guide, _ in fits], 0))
    return task.replace(y=y, blind=blind), ridge.Folded.of(task, average, folds)


def _fit(task: Task, basis: ridge.Basis, ends: np.ndarray) -> tuple[ridge.Ridge, float]:
    terms, kinds = basis.expand(task.inputs), basis.kinds(task.layout.dates)
    penalty, coefficients = np.r_[1e-6, np.full(len(kinds) - 1, 10.0)], np.zeros(len(kinds))

    def regression(y: np.ndarray, weights: np.ndarray, scale: float) -> tuple[np.ndarray, float]:
        rows = np.column_stack([terms, y]) * np.sqrt(weights)[:, None]
        moments = rows.T @ rows
        penalty[:], used = ridge.penalties(moments, kinds, penalty, scale**2)
        coefficients[:] = ridge.solve(moments, penalty)
        return terms @ coefficients, used

    scale = tobit.regress(regression, task.y, ends, task.weights)[1]
    return ridge.Ridge(basis, coefficients), scale
