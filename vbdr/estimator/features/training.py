"""Rows as the learners see them: standardised, and for training also sorted, merged and folded."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from vbdr.estimator.features.folds import distinct_rows


class Inputs(NamedTuple):
    """The standardised features, and the codes of each column of categories (−1 if new)."""

    z: Any  # `[N, F]`, in NumPy except in `to_jax`
    levels: Int[np.ndarray, "N C"]
    exposure: Any = None  # `[N]`

    def take(self, rows: np.ndarray | slice) -> "Inputs":
        exposure = None if self.exposure is None else self.exposure[rows]
        return Inputs(self.z[rows], self.levels[rows], exposure)


@dataclass(frozen=True)
class Training:
    """Rows with one number in `units` share a fold. `grouped` says that the user named them.

    `recorded` holds y's lower and then its upper ends in the user's units. `y` is standardised,
    and with `ends` it only stands in for a latent value between them. With an `exposure`, it is
    a guess at the log rate, and the mixture is fitted to the recorded counts.
    """

    z: Float[np.ndarray, "N F"]
    levels: Int[np.ndarray, "N C"]
    y: Float[np.ndarray, "N P"]
    weights: Float[np.ndarray, " N"]
    units: Int[np.ndarray, " N"]
    folds: Int[np.ndarray, " N"]
    recorded: Float[np.ndarray, "N ends"]
    ends: Float[np.ndarray, "N 2"] | None = None
    grouped: bool = False
    exposure: Float[np.ndarray, " N"] | None = None

    def merged(self) -> Self:
        """Sorted and merged, so that order does not matter and weights equal repeats."""
        features = distinct_rows(np.column_stack([self.z, self.levels]))[1]
        exposure = [] if self.exposure is None else [self.exposure]
        index = distinct_rows(np.column_stack([self.recorded, features, self.units, *exposure]))[1]
        first = np.unique(index, return_index=True)[1]
        return self.take(first, np.bincount(index, self.weights))

    def take(self, rows: np.ndarray, weights: np.ndarray | None = None) -> Self:
        weights = self.weights[rows] if weights is None else weights
        return type(self)(
            self.z[rows],
            self.levels[rows],
            self.y[rows],
            weights,
            self.units[rows],
            self.folds[rows],
            self.recorded[rows],
            None if self.ends is None else self.ends[rows],
            self.grouped,
            None if self.exposure is None else self.exposure[rows],
        )

    @property
    def inputs(self) -> Inputs:
        return Inputs(self.z, self.levels)

    @property
    def censored(self) -> Bool[np.ndarray, " N"]:
        return np.not_equal(*np.hsplit(self.recorded, 2)).any(1)

    @property
    def size(self) -> float:
        """The number of rows that the evidence amounts to."""
        return float(min(self.weights.sum(), 20 * len(self.y)))
