"""Which rows must be held out together, and their folds."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike
from scipy import sparse

from vbdr.estimator.features.reading.cells import as_array, with_none
from vbdr.estimator.features.reading.text import FEW_LEVELS

NUM_FOLDS = 20  # learners that can afford fewer take the fold modulo 4, 5 or 10
LEAST_UNITS = 12  # three for each of a base learner's four folds
_MUCH = 0.4  # of a level's rows; without a smaller share, the rest still tell its effect
_COMMON = 0.05  # of the distinct rows of X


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


def group_units(
    features: Float[np.ndarray, "N F"], y: Float[np.ndarray, "N P"], groups: Int[np.ndarray, " N"]
) -> Int[np.ndarray, " N"]:
    """Number the sets of rows that share a fold, which are whole groups."""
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


def will_recur(
    points: Int[np.ndarray, " N"],
    numbers: Float[np.ndarray, "N numbers"],
    levels: Int[np.ndarray, "N C"],
    counts: Float[np.ndarray, " N"],
) -> Bool[np.ndarray, " N"]:
    """Whether new rows are likely to fall on each row's point, which is its distinct row of X.

    Such a point must not be held out whole, or the fit would be judged on a harder task than it
    will meet. They recur if X is a grid that the rows fill, or if one is much of its level.
    """
    sizes = np.bincount(points, counts)
    if len(sizes) < LEAST_UNITS or len(sizes) == len(points) == counts.sum():
        return np.zeros(len(points), bool)
    values = np.array([len(np.unique(column)) for column in (*numbers.T, *levels.T)], float)
    few = values <= FEW_LEVELS
    if few[: numbers.shape[1]].all() and np.log(values).sum() <= np.log(counts.sum()):
        return sizes[points] > 1
    many = levels.T[~few[numbers.shape[1] :]]
    much = [sizes[points] > np.maximum(_MUCH * np.bincount(c, counts)[c], 1) for c in many]
    return np.any([np.zeros(len(points), bool), *much], 0)


class Dealt(NamedTuple):
    """The table's `rows`, some of them in several parts. Each part has a unit and a fold."""

    rows: Int[np.ndarray, " parts"]
    weights: Float[np.ndarray, " parts"]
    units: Int[np.ndarray, " parts"]
    folds: Int[np.ndarray, " parts"]


def deal(
    units: Int[np.ndarray, " N"],
    apart: Bool[np.ndarray, " N"],
    y: Float[np.ndarray, "N ends"],
    weights: Float[np.ndarray, " N"],
    counts: Float[np.ndarray, " N"],
    seed: int,
) -> Dealt:
    """Each unit gets a fold, but the rows of those marked `apart` get folds of their own.

    Copies of one row, y included, still go together, unless y is so coarse that they tie by chance.
    Neither the order of the rows nor whether they come as `counts` changes the result.
    """
    if not apart.any():
        return Dealt(np.arange(len(units)), weights, units, assign_folds(units, seed))
    values = distinct_rows(y)[1]
    cells, parts = distinct_rows(np.column_stack([units, np.where(apart, values, -1)]))
    first, sizes = np.unique(parts, return_index=True)[1], np.bincount(parts, counts).round()
    own = apart[first]
    # If equal rows of X hardly ever differ in y, then they were copied.
    varied = np.mean(np.bincount(cells[:, 0])[np.unique(units[apart])] > 1) > _COMMON
    holders = np.bincount(cells[own, 1], minlength=values.max() + 1)[cells[:, 1]]
    tied = varied & own & (sizes > 1) & (holders > _COMMON * len(np.unique(units[apart])))
    # Even shares would make every fold a copy of the whole, with nothing left out.
    chances = np.full(NUM_FOLDS, 1 / NUM_FOLDS)
    drawn = np.random.default_rng([seed, 4]).multinomial(sizes[tied].astype(np.int64), chances)
    cell, fold = np.nonzero(drawn)
    shares = drawn[cell, fold] * (np.bincount(parts, weights)[tied] / sizes[tied])[cell]
    whole = np.flatnonzero(~tied[parts])
    numbered = np.r_[parts[whole], len(cells) + np.arange(len(cell))]
    return Dealt(
        np.r_[whole, first[tied][cell]],
        np.r_[weights[whole], shares],
        np.unique(numbered, return_inverse=True)[1],
        np.r_[assign_folds(parts, seed)[whole], fold],
    )
