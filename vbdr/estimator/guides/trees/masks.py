"""Small trees on many rows, by bit masks (QuickScorer; Lucchese and others, 2015).

A tree's leaves are the bits of a word, from left to right. Each split at which a row would go right
rules out the leaves on its left, and the row ends in the first leaf that remains. So a feature's
splits can all be applied with one look-up, whatever their trees and depths. Walking the trees
instead makes the estimator's predictions for many rows about a quarter slower.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

_MOST_LEAVES = 64  # the bits of a word
_TREES, _ROWS = 128, 512  # at a time, to stay in cache


class Nodes(NamedTuple):
    """The arrays of `arrays.Trees`."""

    roots: np.ndarray
    feature: np.ndarray
    number: np.ndarray
    children: np.ndarray


def suit(trees: Nodes) -> bool:
    """Whether the trees are small, and none was damaged into a loop."""
    sizes, own = np.diff(trees.roots, append=len(trees.number)), np.arange(len(trees.number))
    splits = trees.children[trees.children[:, 0] != own].ravel()
    parents = np.bincount(np.r_[splits, trees.roots], minlength=len(own))
    return bool(sizes.max() < 2 * _MOST_LEAVES and (parents == 1).all())


def _leaf_ranges(trees: Nodes) -> tuple[np.ndarray, np.ndarray]:
    """For each node, the place of its first leaf in its tree, and how many leaves it has."""
    (left, right), levels, level = trees.children.T, [], trees.roots
    first, count = np.zeros(len(left), int), np.ones(len(left), int)
    while len(level := level[left[level] != level]):
        levels.append(level)
        level = np.r_[left[level], right[level]]
    for level in reversed(levels):
        count[level] = count[left[level]] + count[right[level]]
    for level in levels:
        first[left[level]], first[right[level]] = first[level], first[level] + count[left[level]]
    return first, count


def predict(trees: Nodes, x: Float[np.ndarray, "N F"]) -> Float[np.ndarray, " N"]:
    (first, count), left = _leaf_ranges(trees), trees.children[:, 0]
    word = np.dtype(np.uint32 if count.max() <= 32 else np.uint64)
    tree = np.searchsorted(trees.roots, np.arange(len(left)), "right") - 1
    is_split, one, bits = count > 1, word.type(1), 8 * word.itemsize
    keeps = ~(((one << count[left].astype(word)) - one) << first.astype(word))
    values = np.zeros((len(trees.roots), bits), np.float32)
    values[tree[~is_split], first[~is_split]] = trees.number[~is_split]
    used = np.unique(trees.feature[is_split])
    cuts = {j: np.unique(trees.number[is_split & (trees.feature == j)]) for j in used}
    ranks = {j: np.searchsorted(cuts[j], x[:, j]) for j in used}  # how many cuts a row exceeds

    total, starts = np.zeros(len(x)), np.r_[trees.roots[::_TREES], len(left)]
    for index, nodes in enumerate(map(np.arange, starts[:-1], starts[1:])):
        nodes, leaves = nodes[is_split[nodes]], values[index * _TREES :][:_TREES]
        tables = []
        for j in np.unique(trees.feature[nodes]):
            own = nodes[trees.feature[nodes] == j]
            passed, place = np.unique(
                np.searchsorted(cuts[j], trees.number[own]), return_inverse=True
            )
            table = np.full((1 + len(passed), len(leaves)), ~word.type(0))
            np.bitwise_and.at(table, (1 + place, tree[own] % _TREES), keeps[own])
            lookup = np.searchsorted(passed, np.arange(len(cuts[j]) + 1))[ranks[j]]
            tables.append((np.bitwise_and.accumulate(table), lookup))
        offsets = np.arange(len(leaves)) * bits - 1
        for rows in (slice(at, at + _ROWS) for at in range(0, len(x), _ROWS)):
            left_over = np.full((len(total[rows]), len(leaves)), ~word.type(0))
            for table, lookup in tables:
                left_over &= table.take(lookup[rows], 0)
            total[rows] += leaves.take(
                np.bitwise_count(left_over ^ (left_over - one)) + offsets
            ).sum(1)
    return total
