"""Telling rare large values of y that x explains from slips that nothing does."""

import numpy as np
from scipy import stats

from vbdr.estimator.features.cross_fitting import Mask, cross_fit
from vbdr.estimator.features.forest import grow_forest
from vbdr.estimator.features.scaling import WILD
from vbdr.estimator.features.training import Training
from vbdr.estimator.notices import warn
from vbdr.estimator.response.base import Response
from vbdr.estimator.response.reading import Recorded

_MOST_ROWS = 20_000  # of the ordinary ones
_FORESEEN = 0.15  # a chance many times that of any row, since at most 1% are wild
_LUCK = 1e-3  # the chance that so many slips would be foreseen


def keep_explained(response: Response, rows: Training, seed: int) -> tuple[Response, Training]:
    """The range takes in each wild y that trees expect without that row. The others are clipped."""
    y = Recorded.of(rows.outcome).points
    wild = response.latent(Recorded.of(rows.outcome)).clipped
    used = wild | (np.random.default_rng([seed, 6]).permutation(len(wild)) < _MOST_ROWS)
    z, foreseen = rows.z[used], np.zeros(len(y), bool)

    def learn(kept: Mask) -> np.ndarray:
        generator = np.random.default_rng([seed, 6])
        return grow_forest(z, wild[used] * 1.0, np.ones(len(z)), kept, 1, 1.0, generator)[1]

    if z.shape[1] and len(np.unique(folds := rows.folds[used] % 10)) > 1:
        foreseen[used] = cross_fit(folds, learn).out_of_fold(lambda chances, _: chances) > _FORESEEN
    real, rate = wild & foreseen, (foreseen[~wild].sum() + 1) / used.sum()
    if real.sum() < 2 or stats.binom.sf(real.sum() - 1, wild.sum(), rate) > _LUCK:
        warn_if_clipped(wild)
        return response, rows
    sizes = np.abs(response.standardise(y)).max(1)
    real &= sizes <= WILD * np.median(sizes[real])  # a slip may lie among them too
    warn_if_clipped(slips := wild & ~real)
    clipped = np.tile(y.clip(y[~wild].min(0), y[~wild].max(0)), 2)
    outcome = np.where(slips[:, None] & np.isfinite(rows.outcome), clipped, rows.outcome)
    return response.covering(y[real]), rows.replace(outcome=outcome)


def warn_if_clipped(clipped: np.ndarray) -> None:
    if clipped.any():
        warn(
            f"y has wild outliers in {clipped.sum()} rows, which X does not explain. They were "
            "clipped to the range of the others. If they are real and y is positive, pass "
            "target_transform='log'."
        )
