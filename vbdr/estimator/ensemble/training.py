"""The training rows in canonical form, and the settings that follow from their size."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from vbdr.data import Data
from vbdr.estimator.ensemble.designs import Designs
from vbdr.estimator.features.encoding import Encoder
from vbdr.estimator.notices import listed, warn


def gate_scale(num_features: int) -> float:
    """With one feature the gate needs larger coefficients to draw equally sharp borders."""
    return max(2.0, 4 / max(num_features, 1))


@dataclass(frozen=True)
class Training:
    """Standardised rows. `groups` numbers the distinct rows of `z`."""

    z: Float[np.ndarray, "N F"]
    y: Float[np.ndarray, "N P"]
    weights: Float[np.ndarray, " N"]
    groups: Int[np.ndarray, " N"]

    @classmethod
    def of(
        cls,
        z: Float[np.ndarray, "N F"],
        y: Float[np.ndarray, "N P"],
        weights: Float[np.ndarray, " N"],
    ) -> "Training":
        """Sort and merge rows, so that order does not matter and weights equal repeats."""
        distinct, groups = _distinct_rows(z)
        rows, index = _distinct_rows(np.column_stack([y, groups]))
        groups = rows[:, -1].astype(int)
        return cls(distinct[groups], rows[:, :-1], np.bincount(index, weights), groups)

    @property
    def size(self) -> float:
        """The number of rows that the evidence amounts to."""
        return float(min(self.weights.sum(), 20 * len(self.y)))

    @property
    def blank_features(self) -> np.ndarray:
        return np.zeros((len(self.y), 2 * self.y.shape[1]))

    def data(self, designs: Designs, learned: np.ndarray | None = None) -> Data:
        """The rows for a member with these learned features, or by default for one without."""
        if learned is None:
            learned = self.z[:, :0] if designs.networks is None else self.blank_features
        x, gate_x = designs.build(self.z, learned)
        return Data(x, self.y[:, 0] if self.y.shape[1] == 1 else self.y, gate_x, self.weights)

    def num_experts(self, width: int) -> int:
        """More than the data can fill, but not so many that each is left with too few rows."""
        wanted = min(1.35 * self.size**0.36, self.size / (2.5 * width), len(self.y) / 2)
        wanted = max(wanted, 1)
        # A coarse ladder lets the folds of a cross-validation agree, and share compiled code.
        ladder = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32])
        return int(ladder[np.abs(np.log(ladder / wanted)).argmin()])

    def num_members(self, width: int) -> int:
        """Averaging helps small data most, where it is also cheap."""
        work = len(self.y) * max(1.0, width / 20) ** 2
        return 2 if len(self.y) < 20 else 16 if work < 3000 else 8 if work < 6000 else 4


def _distinct_rows(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`np.unique(axis=0, return_inverse=True)`, several times faster, and sound with no columns."""
    order = np.lexsort(matrix.T[::-1]) if matrix.shape[1] else np.arange(len(matrix))
    ordered = matrix[order]
    first = np.r_[True, (ordered[1:] != ordered[:-1]).any(1)]
    index = np.empty(len(matrix), int)
    index[order] = np.cumsum(first) - 1
    return ordered[first], index


def warn_about_columns(
    z: Float[np.ndarray, "N F"], clipped: np.ndarray, encoder: Encoder, varying: np.ndarray
) -> None:
    names, sources = np.array(encoder.names, object), encoder.sources
    unused = list(np.delete(names, sources[varying]))
    if unused:
        warn(f"These columns are constant, empty or unusable, and are ignored: {listed(unused)}.")
    wild = list(names[np.unique(sources[(np.abs(z - clipped) > 1e-6).any(0)])])
    if wild:
        warn(f"Wild outliers were pulled in before fitting, in: {listed(wild)}. Check them.")
