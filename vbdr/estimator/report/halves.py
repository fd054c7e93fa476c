"""How far a flexible fit may be off, from fits of the same kind to halves of its rows.

A fit to half of the rows lies about as far from the whole fit as that does from the truth.

A band is the prediction, plus or minus the root mean square of the ten differences times a quantile
of t with 7 degrees of freedom.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from vbdr._base import checks
from vbdr._base.placement import led_by_host
from vbdr.estimator.blas import one_blas_thread
from vbdr.estimator.ensemble.finding import find_predictor
from vbdr.estimator.ensemble.problem import Problem
from vbdr.estimator.features.cross_fitting import CrossFit, Mask, cross_fit
from vbdr.estimator.features.training import Inputs
from vbdr.estimator.fitted import Fitted
from vbdr.estimator.prediction.predictor import Predictor
from vbdr.estimator.settings import Settings
from vbdr.inference.bands import Band, functional

_SPLITS = 5  # each costs about as much as the fit
_LEAST_UNITS = 6

Halves = list[CrossFit[Predictor]]


@led_by_host
@one_blas_thread()
def fit_halves(settings: Settings, fitted: Fitted) -> Halves:
    rows, encoder, scaler = fitted.training(), fitted.encoder, fitted.scaler
    if (count := rows.units.max() + 1) < _LEAST_UNITS:
        raise ValueError(
            f"An interval needs at least {_LEAST_UNITS} groups, but there are {count}."
        )

    def refit(kept: Mask) -> Predictor:
        half = rows.take(kept).refolded(rows.units[kept], encoder.layout(), scaler, settings.seed)
        problem = Problem.of(settings, encoder, scaler, fitted.summary_response, half)
        return find_predictor(problem)[0]

    generator = np.random.default_rng([settings.seed, 8])
    return [cross_fit(generator.permutation(count)[rows.units] % 2, refit) for _ in range(_SPLITS)]


def value_of(predictor: Predictor, inputs: Inputs, of: str, at: ArrayLike | None) -> np.ndarray:
    return np.asarray(functional(predictor.distribution(inputs)[None], of, at))[..., 0, :]


def band(
    fitted: Fitted,
    halves: Callable[[], Halves],
    inputs: Inputs,
    of: str,
    at: ArrayLike | None,
    level: float,
) -> Band:
    """About the prediction itself. The two halves of a split err in nearly opposite ways."""
    checks.probability("level", level)
    if len(fitted.summary_response.resolution) > 1:
        raise ValueError("A band needs a y with one column.")
    value = value_of(fitted.predictor, inputs, of, at)
    others = [value_of(half, inputs, of, at) for split in halves() for half in split.fits]
    reach = stats.t.ppf((1 + level) / 2, _SPLITS + 2) * np.sqrt(np.square(others - value).mean(0))
    support = fitted.predictor.response.support
    limits = {"cdf": (0, 1), "density": (0, np.inf)}.get(of)
    low, high = limits or (0 if support.positive else support.low, support.high)
    return Band(np.maximum(value - reach, low), value, np.minimum(value + reach, high))
