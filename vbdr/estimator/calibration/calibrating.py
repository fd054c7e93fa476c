"""From held-out rows to the calibration of a fit."""

import numpy as np
from scipy import special

from vbdr._base.placement import led_by_host
from vbdr.estimator.calibration.conformal import learn_map
from vbdr.estimator.calibration.moving import learn_move, normal_scores
from vbdr.estimator.calibration.overlap import refuse_fitted, row_hashes
from vbdr.estimator.features.reading.tables import TableLike
from vbdr.estimator.features.scaling import Scaler
from vbdr.estimator.fitted import Fitted
from vbdr.estimator.notices import warn
from vbdr.estimator.response.reading import read_rows
from vbdr.estimator.response.scalar import Scalar
from vbdr.extend import StudentMixture
from vbdr.predictive.calibration import Calibration
from vbdr.predictive.maps.spline import Spline
from vbdr.predictive.wrappers.host import mapped

_LEAST_ROWS = 19  # for a 90% interval
_REDRAWS = 6  # each draws under a better map than the last
_WILD = 30  # predicted spreads; no nearer row is wild, however alike the others are
_FARTHEST = 12.0  # normal scores; a float32 quantile can go no farther


@led_by_host
def calibrated(fitted: Fitted, X: TableLike, y: TableLike) -> Fitted:
    predictor = fitted.predictor.uncalibrated()
    if not isinstance(response := predictor.response, Scalar):
        raise ValueError(
            "calibrate needs a y with one column, and a model not fitted with exposure=."
        )
    table = fitted.encoder.as_trained(X)
    inputs = fitted.inputs(table)
    recorded = read_rows(y, None, len(inputs.z))[0]
    response.check_width(recorded)
    if not recorded.exact.all():
        raise ValueError("calibrate is undefined for censored rows, whose rank is not known.")
    if len(inputs.z) < _LEAST_ROWS:
        raise ValueError(
            f"calibrate needs at least {_LEAST_ROWS} rows, and got {len(inputs.z)}. With n rows, "
            "intervals hold up to the level (n − 1)/(n + 1). A few hundred are best."
        )
    if fitted.hashes is not None:
        refuse_fitted(fitted.hashes, row_hashes(table, recorded))
    response.admit(recorded)
    base = predictor.latent(inputs)
    lower, upper = _tamed(base, *response.cells(recorded).T)
    move = learn_move(base, lower, upper)
    first, last = normal_scores(base if move is None else move.apply(base), lower, upper)
    spline = _learn_between(first, last, fitted.seed)
    adjustments = *predictor.adjustments, Calibration(spline, len(lower), move)
    return fitted.replace(predictor=predictor.replace(adjustments=adjustments))


def _tamed(
    base: StudentMixture, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A row that is alone in being wildly far above or below its prediction is clipped.

    It would decide every mean, and only the highest level rests on it. Several are a real tail.
    """
    quartiles = np.asarray(base.quantile(np.array([[0.25], [0.5], [0.75]])), float)
    centre, spread = quartiles[1], np.maximum(quartiles[2] - quartiles[0], 1e-6) / 1.35
    errors = (np.clip(centre, lower, upper) - centre) / spread
    scaler = Scaler.learn(errors[:, None], np.ones(len(errors)))
    wild = scaler.clips(errors[:, None])[:, 0] & (np.abs(errors) > _WILD)
    lone = wild & (np.bincount(errors > 0, wild)[(errors > 0) * 1] == 1)
    if lone.any():
        warn(
            f"y has wild outliers in {lone.sum()} rows, which were clipped before calibrating. "
            f"So intervals are guaranteed only up to the level {1 - 4 / (len(errors) + 1):.4g}."
        )
    if (kept := wild & ~lone).any():
        warn(
            f"y is wildly far from its prediction in {kept.sum()} rows. They are taken as real, so "
            "they widen the tails, and move means and variances. Check them."
        )
    nearest = centre + spread * errors.clip(errors[~wild].min(), errors[~wild].max())
    return np.where(lone, nearest, lower), np.where(lone, nearest, upper)


def _learn_between(first: np.ndarray, last: np.ndarray, seed: int) -> Spline:
    """A score known only to lie in a cell is drawn there, each time under the latest map."""
    spline = Spline(np.zeros(1), np.ones(1), np.zeros(1))
    for _ in range(_REDRAWS if (first < last).any() else 1):
        low, high = (mapped(spline, "inverse", end.clip(-40, 40)) for end in (first, last))
        drawn = mapped(spline, "forward", _between(low, high, np.random.default_rng([seed, 3])))
        scores = np.where(first < last, drawn.clip(first, last), first)
        spline = learn_map(scores.clip(-_FARTHEST, _FARTHEST))
    return spline


def _between(first: np.ndarray, last: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """A standard normal score, drawn from between each pair."""
    sign = np.where(last < -first, 1, -1)
    near, far = (
        special.log_ndtr(np.minimum(last, -first)),
        special.log_ndtr(np.minimum(first, -last)),
    )
    share = generator.random(len(first))
    return sign * special.ndtri_exp(np.logaddexp(near + np.log(share), far + np.log1p(-share)))
