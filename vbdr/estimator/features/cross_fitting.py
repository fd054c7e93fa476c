"""The one way in which a training row is predicted out of sample."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Int

from vbdr._base import pool

Fit = TypeVar("Fit")
Mask = Bool[np.ndarray, " N"]


class CrossFit(NamedTuple, Generic[Fit]):
    """Row n was left out of `fits[folds[n]]`."""

    folds: Int[np.ndarray, " N"]
    fits: list[Fit]

    def without(self, held: Mask) -> Fit:
        """The fit that has seen none of these rows, which must lie in one fold."""
        [fold] = np.unique(self.folds[held])
        return self.fits[fold]

    def out_of_fold(self, predict: Callable[[Fit, Mask], np.ndarray]) -> np.ndarray:
        """`predict(fit, held)` for the rows of each fold, in the order of the table."""
        found = pool.map(lambda f: predict(self.fits[f], self.folds == f), range(len(self.fits)))
        predictions = np.concatenate(found)
        predictions[np.argsort(self.folds, kind="stable")] = predictions.copy()
        return predictions


def cross_fit(folds: Int[np.ndarray, " N"], learn: Callable[[Mask], Fit]) -> CrossFit[Fit]:
    """`learn(kept)` without each fold in turn. What it returns may depend on no other row's y."""
    labels, folds = np.unique(folds, return_inverse=True)
    return CrossFit(folds, pool.map(lambda fold: learn(folds != fold), range(len(labels))))
