"""Centring, scaling and whitening, on the host in float64, before anything is cast."""

from typing import Any

import numpy as np

from vbdr.pytree import Pytree

_WILD = 30  # widths of the bulk beyond which a value is pulled in
_WHITENING_RIDGE = 0.03  # directions with less variance than this are not blown up to 1


def weighted_quantile(values: np.ndarray, weights: np.ndarray, levels: Any) -> Any:
    order = np.argsort(values, kind="stable")
    running = np.cumsum(weights[order])
    positions = np.searchsorted(running, np.asarray(levels) * running[-1] * (1 - 1e-12))
    return values[order[np.minimum(positions, len(values) - 1)]]


class Scaler(Pytree):
    """Per column: a centre and scale that outliers cannot drag, and the training range.

    `low` and `high` are on the standardised scale, and leave out wild values.
    """

    centre: Any
    scale: Any
    low: Any
    high: Any

    @classmethod
    def learn(cls, matrix: np.ndarray, weights: np.ndarray) -> "Scaler":
        learned = np.array([_learn_column(column, weights) for column in matrix.T]).reshape(-1, 4)
        return cls(*learned.T)

    @property
    def varying(self) -> np.ndarray:
        return self.high > self.low

    def apply(self, matrix: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return (matrix - self.centre) / self.scale

    def tame(self, standardised: np.ndarray) -> np.ndarray:
        return np.clip(standardised, self.low, self.high)


def _learn_column(values: np.ndarray, weights: np.ndarray) -> tuple[float, float, float, float]:
    low, high = values.min(), values.max()
    if high - low <= 8 * np.spacing(max(abs(low), abs(high))):
        return low, abs(low) or 1.0, 0.0, 0.0
    # The bulk leaves out 1% of the weight at each end, and at least one row if there are ten.
    tail = max(0.01, 1.5 / weights.sum()) if weights.sum() >= 10 else 0
    first, last = weighted_quantile(values, weights, [tail, 1 - tail * (1 - 1e-6)])
    if first == last:
        first, last = low, high
    width = last - first
    bulk = (np.clip(values, first - width, last + width) - first) / width
    mean = np.average(bulk, weights=weights)
    centre, scale = (
        first + width * mean,
        width * np.average((bulk - mean) ** 2, weights=weights) ** 0.5,
    )
    if np.isin(values, (low, high)).all():  # a rare indicator would otherwise become huge
        scale = (high - low) / 2
    low, high = max(low, first - _WILD * width), min(high, last + _WILD * width)
    return centre, scale, (low - centre) / scale, (high - centre) / scale


def whitener(standardised: np.ndarray, weights: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """A matrix that decorrelates the features in `mask`, turning each as little as it can."""
    rows = np.clip(standardised[:, mask], -8, 8) * np.sqrt(weights / weights.sum())[:, None]
    if len(rows) < rows.shape[1]:  # only the span of the rows matters
        _, singular, directions = np.linalg.svd(rows, full_matrices=False)
        largest = directions[np.arange(len(directions)), np.abs(directions).argmax(1)]
        mapping = directions.T * np.sign(largest) / np.sqrt(singular**2 + _WHITENING_RIDGE)
    else:
        variances, directions = np.linalg.eigh(rows.T @ rows)
        mapping = directions / np.sqrt(variances + _WHITENING_RIDGE) @ directions.T
    full = np.zeros((len(mask), mapping.shape[1]))
    full[mask] = mapping
    return full
