"""Centring, scaling and whitening, on the host in float64, before anything is cast."""

from typing import TypeVar

import numpy as np
from jax import Array
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from vbdr._base.numerics import namespace
from vbdr.extend import Pytree
from vbdr.units.scaler import Bulk
from vbdr.units.scaler import Scaler as Centring

WILD = 30  # widths of the bulk beyond which a value is clipped to the range of the others
_WHITENING_RIDGE = 0.03  # directions with less variance than this are not blown up to 1
_FARTHEST = 1e6  # standard deviations; beyond this, squares would strain float32

Rows = TypeVar("Rows", np.ndarray, Array)  # `[N, F]`


def weighted_quantile(
    values: Float[np.ndarray, " N"], weights: Float[np.ndarray, " N"], levels: ArrayLike
) -> np.ndarray:
    order = np.argsort(values, kind="stable")
    running = np.cumsum(weights[order])
    positions = np.searchsorted(running, np.asarray(levels) * running[-1] * (1 - 1e-12))
    return values[order[np.minimum(positions, len(values) - 1)]]


class Scaler(Centring):
    """Per column: a centre and scale that outliers cannot drag, and the training range.

    `low` and `high` are on the standardised scale, and leave out wild values.
    """

    low: Float[np.ndarray, " F"]
    high: Float[np.ndarray, " F"]

    @classmethod
    def learn(cls, matrix: Float[np.ndarray, "N F"], weights: Float[np.ndarray, " N"]) -> "Scaler":
        learned = np.array([_learn_column(column, weights) for column in matrix.T]).reshape(-1, 5)
        return cls(*learned.T)

    @property
    def varying(self) -> Bool[np.ndarray, " F"]:
        return self.high > self.low

    def is_wild(self, standardised: Float[np.ndarray, "N F"]) -> Bool[np.ndarray, "N F"]:
        """For later rows, by much the same rule as for the first."""
        excess = np.abs(standardised - self.clip_to_range(standardised))
        return (excess > WILD * (self.high - self.low)) & self.varying

    def clips(self, raw: Float[np.ndarray, "N F"]) -> Bool[np.ndarray, "N F"]:
        z = self.apply(raw)
        return np.abs(z - self.clip_to_range(z)) > 1e-6

    def clip_to_range(self, standardised: Rows) -> Rows:
        return namespace(standardised).clip(standardised, self.low[None], self.high[None])


class OutlierLimits(Pytree):
    """Standardised values beyond these are like ones that were clipped for fitting."""

    below: Float[np.ndarray, " F"]
    above: Float[np.ndarray, " F"]

    @classmethod
    def none(cls, count: int) -> "OutlierLimits":
        return cls(np.full(count, -np.inf), np.full(count, np.inf))

    def including(self, scaler: Scaler, z: np.ndarray, wild: np.ndarray) -> "OutlierLimits":
        """Each limit lies halfway from the training range to the nearest `wild` cell of z."""
        below = np.where(wild & (z < scaler.low), z, -np.inf).max(0) / 2 + scaler.low / 2
        above = np.where(wild & (z > scaler.high), z, np.inf).min(0) / 2 + scaler.high / 2
        return OutlierLimits(np.maximum(self.below, below), np.minimum(self.above, above))

    def clip(self, scaler: Scaler, z: Rows) -> Rows:
        wild = (z < self.below[None]) | (z > self.above[None])
        return namespace(z).where(wild, scaler.clip_to_range(z), z)


def standardise(features: Rows, scaler: Scaler, limits: OutlierLimits) -> Rows:
    """Rows to be predicted."""
    z = limits.clip(scaler, scaler.apply(features))
    return z.clip(-_FARTHEST, _FARTHEST) * (scaler.high > scaler.low)[None]  # type: ignore[return-value]


def _learn_column(
    values: Float[np.ndarray, " N"], weights: Float[np.ndarray, " N"]
) -> tuple[float, ...]:
    low, high = values.min(), values.max()
    if high - low <= 8 * np.spacing(max(abs(low), abs(high))):
        return low, 0.0, abs(low) or 1.0, 0.0, 0.0
    # The bulk leaves out 1% of the weight at each end, and at least one row if there are ten.
    tail = max(0.01, 1.5 / weights.sum()) if weights.sum() >= 10 else 0
    first, last = weighted_quantile(values, weights, [tail, 1 - tail * (1 - 1e-6)])
    if first == last:
        first, last = low, high
    width = last - first
    found = Scaler.of(values[:, None], Bulk(np.array([first]), np.array([last]), 1), weights)
    inliers = found.apply(values[np.abs(values - first - width / 2) <= (WILD + 0.5) * width, None])
    return first, found.offset[0], found.scale[0], inliers.min(), inliers.max()


def whitener(
    standardised: Float[np.ndarray, "N F"],
    weights: Float[np.ndarray, " N"],
    mask: Bool[np.ndarray, " F"],
) -> Float[np.ndarray, "F D"]:
    """A matrix that decorrelates the features in `mask`, turning each as little as it can."""
    rows = np.clip(standardised[:, mask], -8, 8) * np.sqrt(weights / weights.sum())[:, None]
    if len(rows) < rows.shape[1]:  # only the span of the rows matters
        _, singular, directions = np.linalg.svd(rows, full_matrices=False)
        singular, directions = singular[singular > 1e-6], directions[singular > 1e-6]
        largest = directions[np.arange(len(directions)), np.abs(directions).argmax(1)]
        mapping = directions.T * np.sign(largest) / np.sqrt(singular**2 + _WHITENING_RIDGE)
    else:
        variances, directions = np.linalg.eigh(rows.T @ rows)
        mapping = directions / np.sqrt(variances + _WHITENING_RIDGE) @ directions.T
    full = np.zeros((len(mask), mapping.shape[1]))
    full[mask] = mapping
    return full
