"""Filling in censored rows, so that no learner takes a censoring time for the event.

Each fold's rows are left out of one additive fit to the intervals. That fit predicts them, and
fills in y for the learners that are to predict them too.
"""

import numpy as np

from vbdr.estimator.features.cross_fitting import CrossFit, Mask, cross_fit
from vbdr.estimator.learners import ridge
from vbdr.estimator.learners.base import Task
from vbdr.estimator.response import tobit

_MOST_ROWS = 4000  # each Newton step refits the ridge


def fill_in(task: Task) -> tuple[Task, ridge.Ridge, CrossFit[ridge.Ridge]]:
    """The task with a value for every row, the ridge learner, and its fits without each fold."""
    basis, some = ridge.choose_basis(task), task.some_rows(_MOST_ROWS, "censoring")
    assert task.rows.ends is not None
    ends = np.where(task.rows.censored[:, None], task.rows.ends, task.y[:, None])

    def learn(kept: Mask) -> tuple[ridge.Ridge, np.ndarray]:
        rows = some[kept[some]]
        learner, scale = _fit(task.take(rows), basis, ends[rows])
        return learner, tobit.fill(ends, learner.predict(task.inputs)[:, 0], scale).y

    fitted = cross_fit(task.rows.coarse_folds, learn)
    y, learners = (
        fitted.out_of_fold(lambda fit, held: fit[1][held]),
        [fit[0] for fit in fitted.fits],
    )
    task = task.replace(y=y, filled=CrossFit(fitted.folds, [fit[1] - y for fit in fitted.fits]))
    average = ridge.Ridge(basis, np.mean([learner.coefficients for learner in learners], 0))
    return task, average, CrossFit(fitted.folds, learners)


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
