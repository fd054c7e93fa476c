"""An exact Gaussian process on part of the rows, with a Matérn 3/2 kernel."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import linalg, optimize

from vbdr.estimator.features.training import Inputs
from vbdr.estimator.guides.base import Guide, Kind, Learned, Task
from vbdr.estimator.guides.coordinates import Coordinates, leading_coordinates
from vbdr.estimator.guides.trees import boosting
from vbdr.estimator.guides.tuning import CROSS_TUNED_ROWS, cross_tuned

_MOST_FEATURES = 24  # each has a length scale to tune
_PRIOR = 0.5  # the precision of each log stretch about their mean
_TUNING_ROWS, _MOST_ROWS = 400, 2000  # time grows as their cube
_SMOOTH, _FOLDS = 0.05, 5  # a row's mean share in its own fit, below which folds are left out


class _Tuned(NamedTuple):
    coordinates: Coordinates
    noise: float  # over the signal's variance


class GaussianProcess(Guide):
    """Only the posterior mean, since the variance would need a rows × rows matrix."""

    coordinates: Coordinates
    points: Float[np.ndarray, "rows axes"]
    coefficients: Float[np.ndarray, " rows *outputs"]
    offset: Float[np.ndarray, "*outputs"]

    @property
    def kind(self) -> Kind:
        return Kind("Gaussian process")

    def guess(self, inputs: Inputs) -> Float[np.ndarray, "N outputs"]:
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


def learn(task: Task) -> Learned | None:
    """None if the table is too large for all its rows, and a trial on a few shows no promise."""
    if len(task.y) <= CROSS_TUNED_ROWS:
        return cross_tuned(task, _tune, _fit)
    tuned, rows = _tune(task), task.some_rows(_TUNING_ROWS, "kernel")
    few, others = task.take(rows), task.take(np.setdiff1d(task.some_rows(2000, "trial"), rows))
    if len(few.held_out(4)) < 2:
        return None
    process, trees = _fit(few, tuned).guide, boosting.learn(few, rough=True).guide
    errors = [others.error(guide.guess(others.inputs)[:, 0]) for guide in (process, trees)]
    return _fit(task, tuned) if errors[0] < errors[1] else None


def _fit(task: Task, tuned: _Tuned) -> Learned:
    return regress(task, task.y[:, None], *tuned)


def regress(
    task: Task, y: Float[np.ndarray, "N C"], coordinates: Coordinates, noise: float
) -> Learned[GaussianProcess]:
    """For any number of columns of y. `noise` is its variance over the signal's."""
    rows = task.some_rows(_MOST_ROWS, "process")
    part = task.take(rows)
    points, offset = coordinates.place(part.inputs), np.average(y[rows], 0, part.weights)
    noises = noise / _bounded(part.weights)
    factor = _factor(_matern(points, points)[0], noises)
    root = linalg.lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]  # inverse = rootᵀ root
    solved = root.T @ (root @ (y[rows] - offset))
    guide = GaussianProcess(coordinates, points, solved, offset)

    guesses, others = np.empty(y.shape), np.setdiff1d(np.arange(len(y)), rows)
    diagonal = np.einsum("ij,ij->j", root, root)
    guesses[rows] = y[rows] - solved / diagonal[:, None]
    if len(others):
        guesses[others] = guide.guess(task.inputs.take(others))
    # A very smooth curve less one row's pull is a curve that the experts can draw too, and the
    # difference would tell them that row's y. Such a process spares a whole fold at little cost.
    leverage = np.mean(1 - diagonal * noises)
    units = task.rows.folds % _FOLDS if leverage < _SMOOTH else task.rows.units
    # A unit of several rows is taken out as a block, from the guesses at all of its rows.
    shared = np.intersect1d(units[rows], np.flatnonzero(np.bincount(units) > 1))
    tied = np.flatnonzero(np.isin(units[rows], shared))
    rows_of_inverse = root[:, tied].T @ root
    for unit in shared:
        own = units[rows[tied]] == unit
        block, inverse = tied[own], rows_of_inverse[own]
        everyone = np.flatnonzero(units == unit)
        change = np.linalg.solve(inverse[:, block], solved[block])
        blind = guide.replace(coefficients=solved - inverse.T @ change)
        guesses[everyone] = blind.guess(task.inputs.take(everyone))
    return Learned(guide, guesses)
