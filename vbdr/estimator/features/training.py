"""Rows as the learners see them: standardised, and for training also sorted, merged and folded."""

from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from vbdr.estimator.features.encoding import Layout
from vbdr.estimator.features.folds import assign_folds, distinct_rows
from vbdr.estimator.features.levels import held_out_means
from vbdr.estimator.features.scaling import Scaler
from vbdr.extend import Pytree, static


class Inputs(NamedTuple):
    """The standardised features, and the codes of each column of categories (−1 if new).

    `unknown` marks missing values in columns that had too few in training to learn from.
    """

    z: Any  # `[N, F]`, in NumPy except in `to_jax`
    levels: Int[np.ndarray, "N C"]
    unknown: Any = None  # `[N, F]`
    exposure: Any = None  # `[N]`

    def take(self, rows: np.ndarray | slice) -> "Inputs":
        return Inputs._make(None if field is None else field[rows] for field in self)


class Training(Pytree):
    """Rows with one number in `units` share a fold. If they are `grouped`, those are the groups.

    `outcome` is the response as it was recorded, in columns that its `Response` can read. `y` is
    standardised, and with `ends` it only stands in for a latent value between them. Categories are
    encoded by their means of `target`. `information` is what each row tells a least-squares fit.
    """

    z: Float[np.ndarray, "N F"]
    levels: Int[np.ndarray, "N C"]
    y: Float[np.ndarray, "N P"]
    target: Float[np.ndarray, "N P"]
    outcome: Float[np.ndarray, "N columns"]
    weights: Float[np.ndarray, " N"]
    information: Float[np.ndarray, " N"]
    units: Int[np.ndarray, " N"]
    folds: Int[np.ndarray, " N"]
    ends: Float[np.ndarray, "N 2"] | None = None
    grouped: bool = static(default=False)
    copied: bool = static(default=False)  # whether over one row in a hundred came more than once

    def merged(self) -> Self:
        """Sorted and merged, so that order does not matter and weights equal repeats."""
        features = distinct_rows(np.column_stack([self.z, self.levels]))[1]
        index = distinct_rows(np.column_stack([self.outcome, features, self.units]))[1]
        first = np.unique(index, return_index=True)[1]
        weights, copied = np.bincount(index, self.weights), self.weights.sum() > 1.01 * len(first)
        return self.take(first).replace(weights=weights, copied=bool(copied))

    def take(self, rows: np.ndarray) -> Self:
        return jax.tree.map(lambda field: field[rows], self)

    def with_level_means(
        self, layout: Layout, scaler: Scaler | None, kept: np.ndarray | bool = True
    ) -> Self:
        """Each row's come from the rows `kept` in other folds. With no `scaler`, z is raw."""
        z, weights = self.z.copy(), self.weights * self.information * kept
        for codes, at in zip(self.levels.T, layout.level_means, strict=False):
            means = held_out_means(codes, self.target, weights, self.folds % 10)
            z[:, at] = means if scaler is None else (means - scaler.centre[at]) / scaler.scale[at]
        return self.replace(z=z)

    def refolded(self, units: np.ndarray, layout: Layout, scaler: Scaler, seed: int) -> Self:
        units = np.unique(units, return_inverse=True)[1]
        rows = self.replace(units=units, folds=assign_folds(units, seed))
        return rows.with_level_means(layout, scaler)

    @property
    def inputs(self) -> Inputs:
        return Inputs(self.z, self.levels)

    @property
    def coarse_folds(self) -> Int[np.ndarray, " N"]:
        """For learners that are too dear to fit for every fold."""
        return self.folds % 4

    @property
    def censored(self) -> Bool[np.ndarray, " N"]:
        return self.outcome[:, 0] != self.outcome[:, self.y.shape[1]]

    @property
    def size(self) -> float:
        """The number of rows that the evidence amounts to."""
        return float(min(self.weights.sum(), 20 * len(self.y)))
