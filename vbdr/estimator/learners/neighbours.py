"""Nearest neighbours, in a metric that is learned to make them predict well.

Besides a weighted mean it gives the nearest row's y and distance. Where rows have near-copies, the
gate learns from the distance when to trust that one row.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import optimize, spatial

from vbdr.estimator.features.folds import distinct_rows
from vbdr.estimator.features.training import Inputs
from vbdr.estimator.learners.base import Kind, Learned, Learner, Task
from vbdr.estimator.learners.coordinates import Coordinates, leading_coordinates
from vbdr.estimator.learners.tuning import Trainer, cross_tuned
from vbdr.extend import static

_MOST_FEATURES = 10  # a k-d tree is slow in more dimensions
_MOST_ROWS, _TUNING_ROWS = 60_000, 1000  # these bound the saved file, and the time
_COUNT, _CANDIDATES = 12, 32  # tuning sees more, since a new metric reorders them
_SAME = 1e-5  # a distance that rounding to float32 can cause
_SLACK = 0.5  # a neighbour may be this share farther than the true one, which is much quicker


class Neighbours(Learner):
    """It predicts the mean, the nearest y, its log distance, and the log spread.

    A neighbour's y is carried to the row along `slope`, so `residuals` are y less that plane.
    If the table's rows were `distinct`, a row that meets a point is that training row, and is
    predicted from the others. The gate has seen nothing as near. In a table with copies, new rows
    will be copies too, and are looked up.
    """

    coordinates: Coordinates
    points: Float[np.ndarray, "rows axes"]
    residuals: Float[np.ndarray, " rows"]
    weights: Float[np.ndarray, " rows"]
    slope: Float[np.ndarray, " axes"]
    power: Float[np.ndarray, ""]
    distinct: bool = static(default=False)

    @property
    def kind(self) -> Kind:
        return Kind("nearest neighbours", locations=2, novelties=1)

    def predict(self, inputs: Inputs) -> Float[np.ndarray, "N 4"]:
        points = self.coordinates.place(inputs)
        distance, index = _nearest(self.points, points, _COUNT + self.distinct)
        if self.distinct:
            own = distance[:, :1] < _SAME
            distance, index = (np.where(own, a[:, 1:], a[:, :-1]) for a in (distance, index))
        values = self.residuals[index] + (points @ self.slope)[:, None]
        shares = _shares(distance**2, self.weights[index], self.power)
        mean = (shares * values).sum(1)
        spread = np.abs(values - mean[:, None]).mean(1)
        return np.column_stack(
            [mean, values[:, 0], np.log(distance[:, 0] + 1e-3), np.log(spread + 1e-3)]
        )


def _nearest(known: np.ndarray, points: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    tree = spatial.KDTree(known, balanced_tree=False)
    return tree.query(points, np.arange(1, min(count, len(known)) + 1), eps=_SLACK)


def _shares(squares: np.ndarray, weights: np.ndarray, power: np.ndarray) -> np.ndarray:
    closeness = weights * ((1 + squares.min(1, keepdims=True)) / (1 + squares)) ** power
    return closeness / closeness.sum(1, keepdims=True)


class Pairs(NamedTuple):
    """Rows against their candidate neighbours, `[rows, candidates]`."""

    squares: np.ndarray  # of the differences, with a last axis for the columns
    error: np.ndarray  # the neighbour's y less the row's
    rise: np.ndarray  # the plane at the row less the plane at the neighbour
    weights: np.ndarray


def tuning_loss(parameters: np.ndarray, pairs: Pairs) -> tuple[float, np.ndarray]:
    """The log of the mean absolute error, with its gradient.

    The parameters are each column's log stretch, the log of the power, and the plane's share.
    """
    stretch, power, carry = np.exp(2 * parameters[:-2]), np.exp(parameters[-2]), parameters[-1]
    squares, errors = pairs.squares @ stretch, pairs.error + carry * pairs.rise
    shares = _shares(squares, pairs.weights, power)
    error = (shares * errors).sum(1)
    size = np.sqrt(error**2 + 0.01 * pairs.error.var() + 1e-12)
    pull = (error / size / size.sum())[:, None] * shares
    in_log_share = pull * (errors - error[:, None])
    in_stretch = -2 * power * stretch * np.tensordot(in_log_share / (1 + squares), pairs.squares, 2)
    in_power = -power * (in_log_share * np.log1p(squares)).sum()
    prior = 2 / len(error)  # holds each stretch near the last
    value = np.log(size.sum()) + prior * (parameters[:-2] ** 2).sum() / 2
    return value, np.r_[in_stretch + prior * parameters[:-2], in_power, (pull * pairs.rise).sum()]


def _pairs(task: Task, coordinates: Coordinates, plane: np.ndarray) -> Pairs:
    """Rows of a few folds, each against the rows of all other folds."""
    points, folds = coordinates.place(task.inputs), task.rows.folds % 5
    held_out = [folds == f for f in np.unique(folds)[: int(np.ceil(5 * _TUNING_ROWS / len(folds)))]]
    count = min(_CANDIDATES, *((~held).sum() for held in held_out))

    def candidates(held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = task.generator("pairs").permutation(np.flatnonzero(held))[:_TUNING_ROWS]
        return rows, np.flatnonzero(~held)[_nearest(points[~held], points[rows], count)[1]]

    rows, index = map(np.concatenate, zip(*map(candidates, held_out), strict=True))
    by_column = coordinates.owners[:, None] == np.unique(coordinates.owners)
    return Pairs(
        (points[rows, None] - points[index]) ** 2 @ by_column.astype(float),
        task.y[index] - task.y[rows, None],
        plane[rows, None] - plane[index],
        task.weights[index],
    )


def learn(task: Task) -> Learned | None:
    """None if there are too few groups to tune the metric on."""
    return cross_tuned(task, _tune, _trainer) if len(np.unique(task.rows.folds)) > 5 else None


class _Metric(NamedTuple):
    coordinates: Coordinates
    slope: np.ndarray
    power: np.ndarray


def _tune(task: Task) -> _Metric:
    task = task.take(task.some_rows(_MOST_ROWS, "neighbours"))
    first = coordinates = leading_coordinates(task, _MOST_FEATURES)
    points, count = first.place(task.inputs), first.owners.max() + 1
    centred = points - points.mean(0)
    gram = centred.T @ centred + 1e-3 * np.eye(points.shape[1])
    slope = np.linalg.solve(gram, centred.T @ task.y)
    found = np.r_[np.full(count, 2.0), 0.5, 0.5]
    for _ in range(3):  # a new metric brings new candidates
        coordinates = coordinates.stretched(found[:-2])
        found = optimize.minimize(
            tuning_loss,
            np.r_[np.zeros(count), found[-2:]],
            (_pairs(task, coordinates, points @ slope),),
            method="L-BFGS-B",
            jac=True,
            bounds=[(-1.5, 1.5)] * count + [(-1, 2), (0, 1)],
            options={"maxfun": 10},
        ).x
    coordinates = coordinates.stretched(found[:-2])
    slope = found[-1] * slope * first.scale / coordinates.scale
    return _Metric(coordinates, slope, np.array(np.exp(found[-2])))


def _trainer(task: Task, metric: _Metric) -> Trainer:
    known = task.take(rows := task.some_rows(_MOST_ROWS, "neighbours"))
    points = metric.coordinates.place(known.inputs)
    distinct = len(distinct_rows(points)[0]) > max(0.99 * len(points), 2 * _COUNT)
    arrays = {
        "points": points,
        "residuals": known.y - points @ metric.slope,
        "weights": known.weights,
    }
    learner = Neighbours(**arrays, **metric._asdict(), distinct=distinct and not task.rows.copied)
    return lambda kept: learner.replace(**{name: a[kept[rows]] for name, a in arrays.items()})
