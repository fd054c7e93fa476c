"""An exact Gaussian process on part of the rows, with a Matérn 3/2 kernel."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import linalg, optimize

from vbdr.estimator.features.cross_fitting import Mask
from vbdr.estimator.features.training import Inputs
from vbdr.estimator.learners.base import Kind, Learned, Learner, Task
from vbdr.estimator.learners.coordinates import Coordinates, leading_coordinates
from vbdr.estimator.learners.tuning import Trainer, cross_tuned, untuned

_MOST_FEATURES = 24  # each has a length scale to tune
_PRIOR = 0.5  # the precision of each log stretch about their mean
_TUNING_ROWS, _MOST_ROWS = 400, 2000  # time grows as their cube
_PROMISING = 1.15  # times the rival's error, below which it still adds to a stack


class _Tuned(NamedTuple):
    coordinates: Coordinates
    noise: float  # over the signal's variance


class GaussianProcess(Learner):
    """Only the posterior mean, since the variance would need a rows × rows matrix."""

    coordinates: Coordinates
    points: Float[np.ndarray, "rows axes"]
    coefficients: Float[np.ndarray, " rows *outputs"]
    offset: Float[np.ndarray, "*outputs"]

    @property
    def kind(self) -> Kind:
        return Kind("Gaussian process")

    def predict(self, inputs: Inputs) -> Float[np.ndarray, "N outputs"]:
        points = self.coordinates.place(inputs)
        chunks = np.array_split(points, 1 + len(points) // 128)
        means = [_matern(chunk, self.points)[0] @ self.coefficients for chunk in chunks]
        return (self.offset + np.concatenate(means)).reshape(len(points), self.offset.size)


def _matern(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The correlations (1 + r) exp(−r), and exp(−r)."""
    r = a @ (-2 * b.T)
    r += (a**2).sum(1)[:, None]
    r += (b**2).sum(1)
    np.sqrt(np.maximum(r, 0, out=r), out=r)
    decay = np.exp(-r)
    r += 1
    r *= decay
    return r, decay


def _factor(correlation: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The lower Cholesky factor of C + diag noise. It overwrites C."""
    correlation[np.diag_indices(len(noise))] += noise
    return linalg.cholesky(correlation.T, lower=True, overwrite_a=True, check_finite=False)


def _invert(correlation: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, float]:
    """(C + diag noise)⁻¹ and the log-determinant of C + diag noise. It overwrites C."""
    factor = _factor(correlation, noise)
    log_det = 2 * np.log(factor.diagonal()).sum()
    lower = linalg.lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    inverse = lower + lower.T
    inverse[np.diag_indices(len(noise))] /= 2
    return inverse, float(log_det)


def negative_log_evidence(
    parameters: np.ndarray,
    points: np.ndarray,
    owners: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray,
) -> tuple[float, np.ndarray]:
    """With its gradient, in the log stretch of each column and the log noise-to-signal ratio.

    The signal's variance is at its best value. A weak prior holds each stretch near its start.
    """
    stretch, noise = parameters[:-1], np.exp(parameters[-1]) / weights
    points = points * np.exp(stretch)[owners]
    correlation, decay = _matern(points, points)
    inverse, log_det = _invert(correlation, noise)
    solved = inverse @ y
    variance = y @ solved / len(y) + 1e-30
    slope = inverse - np.outer(solved / variance, solved)  # twice the slope in the covariance
    in_noise = slope.diagonal() @ noise / 2
    slope *= decay
    by_axis = (points * (slope @ points)).sum(0) - slope.sum(1) @ points**2
    offset = stretch - stretch.mean()
    value = (len(y) * np.log(variance) + log_det + _PRIOR * offset @ offset) / 2
    return value / len(y), np.r_[np.bincount(owners, by_axis) + _PRIOR * offset, in_noise] / len(y)


def _tune(task: Task) -> _Tuned:
    coordinates = leading_coordinates(task, _MOST_FEATURES)
    part, owners = task.take(task.some_rows(_TUNING_ROWS, "kernel")), coordinates.owners
    points, weights = coordinates.place(part.inputs), _bounded(part.weights)
    y, count = part.y - np.average(part.y, weights=weights), owners.max() + 1
    found = optimize.minimize(
        negative_log_evidence,
        np.r_[np.full(count, -0.3), -3.0],
        (points, owners, y, weights),
        method="L-BFGS-B",
        jac=True,
        bounds=[(-7, 5)] * count + [(-16, 5)],
        options={"maxfun": 20, "ftol": 3e-4},
    ).x
    return _Tuned(coordinates.stretched(found[:-1]), float(np.exp(found[-1])))


def _bounded(weights: np.ndarray) -> np.ndarray:
    """Extreme weights would make the kernel matrix singular."""
    return np.clip(weights, 1e-6, 10)


def learn(task: Task, rival: Float[np.ndarray, " N"]) -> Learned | None:
    """None if the table has many rows beyond its own, and there it is far behind the `rival`."""
    if len(task.y) <= 2 * _MOST_ROWS:
        return cross_tuned(task, _tune, _trainer)
    process = _trainer(task, _tune(task))
    rows = np.setdiff1d(
        task.some_rows(_MOST_ROWS + 500, "process"), task.some_rows(_MOST_ROWS, "process")
    )
    others, learner = task.take(rows), process(np.ones(len(task.y), bool))
    error = others.error(learner.predict(others.inputs)[:, 0])
    return untuned(task, process) if error < _PROMISING * others.error(rival[rows]) else None


def _trainer(task: Task, tuned: _Tuned) -> Trainer:
    return trainer(task, task.y[:, None], *tuned)


def trainer(
    task: Task, y: Float[np.ndarray, "N C"], coordinates: Coordinates, noise: float
) -> Trainer:
    """For any number of columns of y. `noise` is its variance over the signal's."""
    rows = task.some_rows(_MOST_ROWS, "process")
    part = task.take(rows)
    points, offset = coordinates.place(part.inputs), np.average(y[rows], 0, part.weights)
    factor = _factor(_matern(points, points)[0], noise / _bounded(part.weights))
    root = linalg.lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]  # inverse = rootᵀ root
    white = root @ (y[rows] - offset)

    def learn(kept: Mask) -> GaussianProcess:
        """Projecting the other rows out gives what a refit would, with no new factorisation."""
        held = root[:, ~kept[rows]]
        rest = white - held @ np.linalg.solve(held.T @ held, held.T @ white)
        return GaussianProcess(coordinates, points, root.T @ rest, offset)

    return learn
