"""From held-out rows to the calibration of a fit."""

from typing import cast

import numpy as np
from scipy import special

from vbdr.estimator.calibration.conformal import learn_map
from vbdr.estimator.calibration.moving import learn_move
from vbdr.estimator.calibration.overlap import row_hashes, warn_if_fitted
from vbdr.estimator.ensemble.average import average
from vbdr.estimator.features.reading.tables import TableLike
from vbdr.estimator.features.scaling import Scaler
from vbdr.estimator.fitted import Fitted
from vbdr.estimator.notices import warn
from vbdr.estimator.response.reading import read_rows
from vbdr.predictive.calibrated import Calibration, MovedCalibration, normal_score
from vbdr.predictive.mixture import StudentMixture
from vbdr.predictive.observed.distribution import Observed

_LEAST_ROWS = 19  # for a 90% interval
_REDRAWS = 6
_FARTHEST = 12.0  # normal scores; a float32 quantile can go no farther


def calibrated(fitted: Fitted, X: TableLike, y: TableLike, hashes: np.ndarray | None) -> Fitted:
    """`hashes` are of the rows that were fitted, if those are known."""
    table = fitted.encoder.as_trained(X)
    inputs = fitted.inputs(table)
    recorded = read_rows(y, None, len(inputs.z))[0]
    fitted.response.check_width(recorded)
    if recorded.lower.shape[1] > 1:
        raise ValueError("calibrate needs a y with one column.")
    if not recorded.exact.all():
        raise ValueError("calibrate is undefined for censored rows, whose rank is not known.")
    if len(inputs.z) < _LEAST_ROWS:
        raise ValueError(
            f"calibrate needs at least {_LEAST_ROWS} rows, and got {len(inputs.z)}. With n rows, "
            "intervals hold up to the level (n − 1)/(n + 1). A few hundred are best."
        )
    if hashes is not None:
        warn_if_fitted(hashes, row_hashes(table, recorded))
    recorded = fitted.response.admit(recorded)
    base = cast(StudentMixture, average(fitted.predictors, inputs))
    dist, values = fitted.response.distribution(base), recorded.lower[:, 0]
    if isinstance(dist, Observed):
        cell = dist.support.cell(values, values)
        lower, upper = (dist.latent._inward(dist._inward(end)) for end in cell)
    else:
        lower = upper = dist._inward(values)  # type: ignore[attr-defined]
    lower, upper = _tamed(lower, upper)
    move = learn_move(base, lower, upper)
    base = base if move is None else move.apply(base)
    found = _learn_between(normal_score(base, lower), normal_score(base, upper), fitted.seed)
    found = found if move is None else MovedCalibration(**vars(found), move=move)
    return fitted.replace(calibration=found)


def _tamed(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows that are wild among these are pulled in, as in `fit`. One would decide every mean."""
    closed = np.isfinite(lower) & np.isfinite(upper)
    if not closed.any():
        return lower, upper
    scaler = Scaler.learn(lower[closed, None], np.ones(closed.sum()))
    z = scaler.apply(np.where(closed, lower, scaler.centre)[:, None])
    wild = np.abs(z - scaler.clip_to_range(z))[:, 0] > 1e-6
    if not wild.any():
        return lower, upper
    warn(f"y has wild outliers in {wild.sum()} rows, which were pulled in before calibrating.")
    nearest = lambda end: np.where(wild, end.clip(*np.sort(end[closed & ~wild])[[0, -1]]), end)
    return nearest(lower), nearest(upper)


def _learn_between(first: np.ndarray, last: np.ndarray, seed: int) -> Calibration:
    """A score known only to lie in a cell is drawn there, each time under the latest map."""
    calibration = Calibration(np.zeros(1), np.ones(1), np.zeros(1), 0)
    for _ in range(_REDRAWS if (first < last).any() else 1):
        low, high = (calibration.from_base(end.clip(-40, 40))[0] for end in (first, last))
        drawn = calibration.to_base(_between(low, high, np.random.default_rng([seed, 3])))
        scores = np.where(first < last, drawn.clip(first, last), first)
        calibration = learn_map(scores.clip(-_FARTHEST, _FARTHEST))
    return calibration


def _between(first: np.ndarray, last: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """A standard normal score, drawn from between each pair."""
    sign = np.where(last < -first, 1, -1)
    near, far = (
        special.log_ndtr(np.minimum(last, -first)),
        special.log_ndtr(np.minimum(first, -last)),
    )
    share = generator.random(len(first))
    return sign * special.ndtri_exp(np.logaddexp(near + np.log(share), far + np.log1p(-share)))
