"""Regression trees as flat arrays, so that a saved model needs no tree library."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from vbdr.extend import Pytree

_PATHS_PER_CHUNK = 2**16  # rows × trees; this many stay in cache


class Tree(NamedTuple):
    """Node 0 is the root. A row goes left if its feature is at most the threshold."""

    feature: np.ndarray
    threshold: np.ndarray
    left: np.ndarray  # negative at a leaf
    right: np.ndarray
    value: np.ndarray


class Trees(Pytree):
    """A sum of trees. `number` is a split's threshold or a leaf's value.

    Both children of a leaf are the leaf itself.
    """

    roots: Int[np.ndarray, " trees"]
    feature: Int[np.ndarray, " nodes"]
    number: Float[np.ndarray, " nodes"]
    children: Int[np.ndarray, "nodes 2"]

    @classmethod
    def of(cls, trees: Sequence[Tree], factor: float) -> "Trees":
        """`factor` multiplies every value."""
        sizes = [len(tree.left) for tree in trees]
        roots = np.cumsum([0, *sizes[:-1]])
        feature, threshold, left, right, value = map(np.concatenate, zip(*trees, strict=True))
        leaf, own = left < 0, np.arange(len(left))
        children = np.column_stack([left, right]) + roots.repeat(sizes)[:, None]
        # Rounding down keeps each float32 feature on its side of the threshold.
        short = np.clip(threshold, -1e30, 1e30).astype(np.float32)
        short = np.where(short > threshold, np.nextafter(short, np.float32(-np.inf)), short)
        return cls(
            roots.astype(np.int32),
            np.where(leaf, 0, feature).astype(np.min_scalar_type(-feature.max(initial=0) - 1)),
            np.where(leaf, factor * value, short).astype(np.float32),
            np.where(leaf[:, None], own[:, None], children).astype(np.int32),
        )

    def predict(self, x: Float[np.ndarray, "N F"]) -> Float[np.ndarray, " N"]:
        x, total = x.astype(np.float32), np.zeros(len(x))
        for first in range(0, len(x), 1024):
            rows = slice(first, first + 1024)
            step = max(1, _PATHS_PER_CHUNK // len(x[rows]))
            for tree in range(0, len(self.roots), step):
                total[rows] += self._sum(x[rows], self.roots[tree : tree + step])
        return total

    def _sum(self, x: np.ndarray, roots: np.ndarray) -> np.ndarray:
        """Walk every path a level at a time, and set finished ones aside now and then."""
        cells, children = x.ravel(), self.children.ravel()
        node = roots.repeat(len(x))
        start = np.tile(np.arange(0, x.size, x.shape[1], dtype=np.int32), len(roots))
        total = np.zeros(len(x))
        # A sound tree is never deeper than it has nodes. A damaged one must not loop for ever.
        for _ in range(len(self.number)):
            for _ in range(3):
                right = cells.take(start + self.feature.take(node)) > self.number.take(node)
                node = children.take(2 * node + right)
            done = children.take(2 * node) == node
            total += np.bincount(start[done] // x.shape[1], self.number.take(node[done]), len(x))
            node, start = node[~done], start[~done]
            if not len(node):
                return total
        raise ValueError("A tree of this model has a loop, so its file was damaged.")
