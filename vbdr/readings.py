"""Rows that have two readings, which a fit refuses. They are judged on its sample, on the host."""

from typing import NamedTuple

import jax
import numpy as np

from vbdr.data import Data

_CLEAR = 25.0  # the square of a t statistic
_MATERIAL = 0.1  # of the variance that is left
_FEW_ROWS = 10.0
# Among many values, one is a point mass if it has this share of the rows, and so many times the
# share of a common one.
_MANY_VALUES, _MASS_SHARE, _SPIKE = 20, 0.05, 20.0
_GAUSSIAN_ADVICE = (
    "If that is a limit at which y was cut off, say so with y_upper. If y was rounded, give the "
    "experts that step as resolution=."
)


class Sample(NamedTuple):
    """Equally weighted rows in float64, which stand for rows of this total `weight`."""

    x: np.ndarray | None
    y: np.ndarray
    extras: dict[str, np.ndarray]
    weight: float
    through_origin: bool
    dtype: np.dtype  # that the fit will compute in
    gate_x: np.ndarray | None = None

    @classmethod
    def of(cls, sample: Data, through_origin: bool) -> "Sample":
        rows = jax.device_get(sample)

        def whole(name: str) -> np.ndarray:
            return np.asarray(getattr(rows, name), float) + rows.remainders.get(name, 0)

        x, y = None if rows.x is None else whole("x").reshape(rows.num_rows, -1), whole("y")
        if rows.y_upper is not None:  # the finite end, or else the middle of the rest
            y = np.where(np.isfinite(y), y, rows.y_upper)
            known = np.isfinite(y)
            y = np.where(known, y, np.median(y[known]) if known.any() else 0)
        weight = float(rows.weights.sum(dtype=float))
        return cls(x, y, rows.extras, weight, through_origin, rows.y.dtype, rows.gate_x)


def check_weights(sample: Sample) -> None:
    if sample.weight >= _FEW_ROWS:
        return
    rows = sample.y if sample.x is None else np.c_[sample.x, sample.y]
    count = len(np.unique(rows, axis=0))
    if count > (1 if abs(sample.weight - 1) < 0.01 else max(4 * sample.weight, 1)):
        raise ValueError(
            f"weights add up to {sample.weight:.3g}. They are counts of rows, so that would be "
            f"hardly any data. If they are only relative, pass weights / weights.mean()."
        )


def check_design(sample: Sample, y: np.ndarray) -> None:
    """Refuse an x that cannot give what y clearly needs: a constant, or digits that it has lost."""
    x, rows = sample.x, min(sample.weight, len(y))
    if x is None or rows < x.shape[1] + 3:
        return
    y = _clipped(y.reshape(len(y), -1))
    centre, spread = x.mean(0), np.ptp(x, axis=0)
    columns = (x - centre)[:, spread > 0] / x.std(0)[spread > 0] / len(x) ** 0.5
    # einsum starts none of BLAS's threads, which would spin on the cores that the fit needs.
    squares, axes = np.linalg.eigh(np.einsum("nd,ne->de", columns, columns))
    real = squares > 1e-14
    unit = np.einsum("nd,de->ne", columns, axes[:, real]) / np.sqrt(squares[real])
    slopes = np.einsum("nd,np->dp", unit, y - y.mean(0))
    left = np.maximum(((y - y.mean(0)) ** 2).sum(0) - (slopes**2).sum(0), 1e-9 * len(y) * y.var(0))

    def matters(lost: np.ndarray, count: int = 1) -> bool:
        return bool((lost > left * max(_CLEAR * count / (rows - x.shape[1]), _MATERIAL)).any())

    blurred = squares[real] < (256 * np.finfo(sample.dtype).eps) ** 2
    if blurred.any() and matters((slopes[blurred] ** 2).sum(0), blurred.sum()):
        raise ValueError(
            f"y depends on how some columns of x differ, but they agree to more digits than "
            f"{sample.dtype} holds. Centre a column before taking its powers, or use float64."
        )
    if sample.through_origin or (centre[spread == 0] != 0).any():
        return
    ones = np.ones((len(x), 1))
    both = np.c_[ones, y]
    scaled = x / np.maximum(np.abs(x).max(0), 1e-300)
    rest = both - scaled @ np.linalg.lstsq(scaled, both, rcond=1e-9)[0]
    missing = (rest[:, 0] ** 2).sum()
    if missing > 1e-13 * len(x) and matters((rest[:, :1] * rest[:, 1:]).sum(0) ** 2 / missing):
        raise ValueError(
            "x has no constant column, and y clearly needs an intercept. Add one with "
            "vbdr.datasets.add_intercept(x). For a line through the origin, say so: "
            "Data(x, y, through_origin=True)."
        )


def _clipped(y: np.ndarray) -> np.ndarray:
    """By the whole range if most of y is tied, since the others may be all that it says."""
    low, high = np.sort(y, 0)[[len(y) // 8, -1 - len(y) // 8]]
    margin = np.where(high > low, 3 * (high - low), np.inf)
    return y.clip(low - margin, high + margin)


def check_point_masses(sample: Sample, advice: str = _GAUSSIAN_ADVICE) -> None:
    """Refuse a value of y that far more rows share than rounding could explain."""
    if "y_upper" in sample.extras:
        return
    for column in sample.y.reshape(len(sample.y), -1).T:
        values, counts = np.unique(column, return_counts=True)
        share, value = counts.max() / len(column), values[counts.argmax()]
        if share < _MASS_SHARE or share * sample.weight < _FEW_ROWS or len(values) < _MANY_VALUES:
            continue
        # On a grid, other values are tied too.
        if counts.max() > _SPIKE * np.quantile(counts, 0.9):
            raise ValueError(
                f"{share:.0%} of the rows have y = {value:g} exactly, and an expert would collapse "
                f"onto them. {advice} DensityRegressor fits such a point mass by itself."
            )
