"""Groups that no column names. A patient's visits share an age and a weight, for example."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from vbdr._base.numerics import namespace, product
from vbdr.estimator.features.encoding import Layout
from vbdr.estimator.features.folds import LEAST_UNITS, distinct_rows
from vbdr.estimator.features.training import Training
from vbdr.extend import Pytree

_TRIED, _PAIRS = 6, 4000  # limits on time
_TELLING = 0.15  # a column that more pairs of rows share by chance cannot tell groups apart
_CONSTANT, _LIFT = 0.9, 3  # a share of a group's pairs, and a multiple of the share by chance


class KnownGroups(Pytree):
    """A row is in one if z @ `direction` is among the sorted `keys`, which reveal no row."""

    direction: Float[np.ndarray, " F"]
    keys: Float[np.ndarray, " groups"]

    @classmethod
    def of(cls, z: Float[np.ndarray, "N F"], traits: np.ndarray, seed: int) -> "KnownGroups":
        direction = np.zeros(z.shape[1])
        direction[traits] = np.random.default_rng([seed, 5]).normal(size=len(traits))
        return cls(direction, np.unique(distinct_rows(z[:, traits])[0] @ direction[traits]))

    @classmethod
    def none(cls, num_features: int) -> "KnownGroups":
        return cls(np.zeros(num_features), np.ones(1))

    def hold(self, z: Any) -> Any:
        """Each key has room for float32's rounding, but all of them together take up little."""
        keys, room = product(z, self.direction[:, None])[:, 0], min(1e-4, 0.02 / len(self.keys))
        below, above = (namespace(z).searchsorted(self.keys, keys + s * room) for s in (-1, 1))
        return above > below


def shared_traits(rows: Training, layout: Layout) -> Iterator[Int[np.ndarray, " traits"]]:
    """Sets of numeric features on all of which rows agree far more often than by chance."""
    numbers = np.setdiff1d(layout.numbers, layout.dates)
    z, order = rows.z[:, numbers], np.random.default_rng(0).permutation(len(rows.z))
    chance, seen = np.array([_chance(column) for column in z.T]), set[int]()
    telling = np.flatnonzero((chance * len(z) > 0.5) & (chance < _TELLING))
    for first in telling[np.argsort(chance[telling], kind="stable")][:_TRIED]:
        agree, count = _agreement(z[:, first], z, order)
        others = np.flatnonzero((chance < 0.5) & (np.arange(len(chance)) != first))
        shared = others[(agree[others] > _LIFT * chance[others]) & (agree[others] * count > 20)]
        gaps = np.diff(np.unique(z[:, first]))
        # One column is enough if its values are so sparse that a new group would get another.
        if first in seen or not (len(shared) or np.median(gaps) > 2.5 * gaps.min()):
            continue
        groups = distinct_rows(z[:, [first, *shared[np.argsort(-agree[shared])[:1]]]])[1]
        traits = np.flatnonzero(_agreement(groups, z, order)[0] > _CONSTANT)
        seen.update(traits)
        # A category that names the groups tells a new one by itself.
        named = _agreement(groups, rows.levels, order)[0] > _CONSTANT
        named &= np.array([_chance(codes) for codes in rows.levels.T]) < 2 * _chance(groups)
        if LEAST_UNITS <= groups.max() + 1 <= 0.7 * len(z) and not named.any():
            yield numbers[traits]


def _chance(values: np.ndarray) -> float:
    """That two rows have the same value."""
    counts = np.unique(values, return_counts=True)[1]
    return float(counts @ (counts - 1) / len(values) ** 2)


def _agreement(groups: np.ndarray, table: np.ndarray, order: np.ndarray) -> tuple[np.ndarray, int]:
    """How often two rows of a group agree in each column, and the number of pairs compared."""
    order = order[np.argsort(groups[order], kind="stable")]
    pairs = np.flatnonzero(groups[order[1:]] == groups[order[:-1]])
    pairs = pairs[:: 1 + len(pairs) // _PAIRS]
    agreed = (table[order[pairs]] == table[order[pairs + 1]]).sum(0)
    return agreed / max(len(pairs), 1), len(pairs)
