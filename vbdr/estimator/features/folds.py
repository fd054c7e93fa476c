"""Which rows must be held out together, and their folds."""

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike
from scipy import sparse

from vbdr.estimator.features.reading.cells import as_array, with_none

NUM_FOLDS = 20  # learners that can afford fewer take the fold modulo 5 or 10


def distinct_rows(matrix: np.ndarray) -> tuple[np.ndarray, Int[np.ndarray, " N"]]:
    """`np.unique(axis=0, return_inverse=True)`, several times faster, and sound with no columns."""
    order = np.lexsort(matrix.T[::-1]) if matrix.shape[1] else np.arange(len(matrix))
    ordered = matrix[order]
    first = np.r_[True, (ordered[1:] != ordered[:-1]).any(1)]
    index = np.empty(len(matrix), int)
    index[order] = np.cumsum(first) - 1
    return ordered[first], index


def read_groups(groups: ArrayLike, num_rows: int) -> Int[np.ndarray, " N"]:
    """Each row's group as a number that does not depend on the order of the rows."""
    labels = as_array(groups)
    if labels.shape not in ((num_rows,), (num_rows, 1)):
        raise ValueError(
            f"groups must have one label for each of {num_rows} rows, got shape {labels.shape}."
        )
    # As text, labels of any type can be sorted, and large integers stay apart.
    labels = with_none(labels.ravel())
    missing = sum(label is None for label in labels)
    if missing:
        raise ValueError(f"groups is missing in {missing} rows. Give each of them a label.")
    return np.unique(labels.astype(str), return_inverse=True)[1]


def find_units(
    features: Float[np.ndarray, "N F"],
    y: Float[np.ndarray, "N P"],
    groups: Int[np.ndarray, " N"] | None,
) -> Int[np.ndarray, " N"]:
    """Number the sets of rows that share a fold: equal rows of X, or else whole groups."""
    if groups is None:
        return distinct_rows(features)[1]
    labels, groups = np.unique(groups, return_inverse=True)
    if len(labels) < 2:
        raise ValueError("groups has one label, so no group can be held out. Leave it out.")
    # Groups that hold copies of one row are joined, unless chance ties would chain many of them.
    copies = distinct_rows(np.column_stack([features, y]))[1]
    size = len(labels) + copies.max() + 1
    links = sparse.coo_array((np.ones(len(y)), (groups, len(labels) + copies)), (size, size))
    joined = sparse.csgraph.connected_components(links, directed=False)[1][groups]
    largest = max(2 * np.bincount(groups).max(), len(y) // NUM_FOLDS)
    return joined if joined.max() > 0 and np.bincount(joined).max() <= largest else groups


def assign_folds(units: Int[np.ndarray, " N"], seed: int) -> Int[np.ndarray, " N"]:
    return (np.random.default_rng([seed, 1]).permutation(units.max() + 1) % NUM_FOLDS)[units]
