"""The response: reading it, its transform and scale, its resolution and its atoms."""

from typing import Any

import numpy as np

from vbdr import checks
from vbdr.estimator import text
from vbdr.estimator.notices import listed, warn
from vbdr.estimator.scaling import Scaler
from vbdr.estimator.tables import read_columns
from vbdr.predictive.rescaled import Rescaled, RescaledVector
from vbdr.pytree import Pytree, static

_CONSTANT_WIDTH = 1e-3  # of a constant response's density, relative to its value


def read_response(y: Any) -> np.ndarray:
    """y as float64, `[N, P]`."""
    if y is None:
        raise ValueError("DensityRegressor requires y to be passed, but the target y is None.")
    return np.column_stack([text.as_numbers(column).values for column in read_columns("y", y)])


def read_rows(y: Any, sample_weight: Any, num_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The checked response and weights of `num_rows` rows."""
    y = read_response(y)
    if len(y) != num_rows:
        raise ValueError(f"X has {num_rows} rows, but y has {len(y)}.")
    weights = np.asarray(1.0 if sample_weight is None else sample_weight, float)
    checks.shape("sample_weight", weights, (), (num_rows,))
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise ValueError("sample_weight must be finite and not negative.")
    if not weights.any():
        raise ValueError("Every sample_weight is zero, so there is nothing to fit.")
    for problem, found in (("missing (NaN)", np.isnan(y)), ("infinite", np.isinf(y))):
        rows = np.flatnonzero(found.any(1))
        if len(rows):
            raise ValueError(
                f"y is {problem} in {len(rows)} of {num_rows} rows, at positions "
                f"{listed(rows.tolist())}. Drop those rows; empty lines of a file are one cause."
            )
    return y, np.broadcast_to(weights, num_rows)


class Response(Pytree):
    """`resolution` `[P]` is in the user's units, and `atoms` lists heavily repeated values."""

    scaler: Scaler
    resolution: Any
    atoms: Any
    log: bool = static()

    @classmethod
    def learn(cls, y: np.ndarray, weights: np.ndarray, log: bool, resolution: Any) -> "Response":
        if resolution is None:
            steps = np.array([_detect_resolution(column, weights) for column in y.T])
        else:
            checks.shape("resolution", resolution, (), y.shape[1:])
            steps = np.broadcast_to(
                checks.positive("resolution", resolution, or_zero=True), y.shape[1:]
            )
        scaler = Scaler.learn(_transform(y, log), weights)
        if not scaler.varying.all():
            warn("y is constant, so its density is a narrow peak whose width means nothing.")
            width = np.where(steps > 0, steps, _CONSTANT_WIDTH * np.where(y[0] == 0, 1, abs(y[0])))
            steps = np.where(scaler.varying, steps, width)
            unit = width / y[0] if log else width
            scaler = scaler.replace(scale=np.where(scaler.varying, scaler.scale, unit))
        atoms = np.concatenate([_find_atoms(column, weights) for column in y.T])
        if len(atoms) and resolution is None:
            warn(
                f"y has an atom: many rows are exactly {listed(atoms.tolist())}. It becomes a "
                "narrow peak. Read its probability from cdf, or widen it with resolution=."
            )
        return cls(scaler, steps, atoms, log)

    def standardise(
        self, y: np.ndarray, generator: np.random.Generator | None = None
    ) -> np.ndarray:
        if y.shape[1] != len(self.resolution):
            raise ValueError(f"y has {y.shape[1]} columns, but had {len(self.resolution)} before.")
        values = _transform(y, self.log)
        if self.log and generator is not None:
            # On the log scale the rounding step differs by row, so it is spread out at random.
            spread = np.minimum(self.resolution, y) / y
            values = values + np.log1p(spread * generator.uniform(-0.5, 0.5, y.shape))
        return self.scaler.apply(values)

    @property
    def model_resolution(self) -> np.ndarray:
        """The step on the standardised scale, with a floor that float32 can follow."""
        step = self.resolution / self.scaler.scale
        if self.log:  # the smallest step, which is at the largest y
            step = step * np.exp(-self.scaler.centre - self.scaler.scale * self.scaler.high)
        return np.maximum(step, 1e-3)

    def distribution(self, base: Any) -> Rescaled | RescaledVector:
        if base.event_shape:
            return RescaledVector(base, self.scaler.centre, self.scaler.scale)
        return Rescaled(base, self.scaler.centre[0], self.scaler.scale[0], self.log)


def _transform(y: np.ndarray, log: bool) -> np.ndarray:
    if log and y.shape[1] > 1:
        raise ValueError("target_transform='log' needs a y with one column.")
    if log and (y <= 0).any():
        raise ValueError(
            f"target_transform='log' needs a positive y, but {(y <= 0).sum()} rows are not."
        )
    return np.log(y) if log else y


def _detect_resolution(y: np.ndarray, weights: np.ndarray) -> float:
    """The typical small gap between distinct values, or 0 if y has no more ties than chance."""
    values, index = np.unique(y, return_inverse=True)
    counts = np.bincount(index, weights)
    if len(values) < 2 or len(values) > 0.99 * len(y):
        return 0.0
    # A few stray values, such as imputed means, must not hide the step of ratings.
    common = counts >= 5
    if common.sum() >= 2 and counts[common].sum() >= 0.9 * counts.sum():
        values = values[common]
    return float(np.quantile(np.diff(values), 0.25, method="higher"))


def _find_atoms(y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Values that hold 5% of the rows, and far more than the values beside them."""
    values, index, counts = np.unique(y, return_inverse=True, return_counts=True)
    if len(values) < 10:
        return values[:0]
    sizes = np.bincount(index, weights)
    walled = np.pad(sizes, 1)
    heavy = (counts >= 5) & (sizes >= 0.05 * sizes.sum())
    return values[heavy & (sizes >= 8 * np.maximum(walled[:-2], walled[2:]))]
