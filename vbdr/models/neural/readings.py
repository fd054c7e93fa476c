"""Rows that a `NeuralMixture` would answer wrongly, and so refuses."""

import numpy as np

from vbdr import readings
from vbdr.data import GROUPS
from vbdr.engine.rules.training import held_groups
from vbdr.models.neural.inputs import Decades

_LEAST_ROWS = 100
_LEAST_GROUPS, _LEAST_HELD = 20, 3
_MOST_DECADES = 1e4  # of `Decades.ratio`; a frame cannot be narrower than that, beside y's scale


def check_sample(sample: readings.Sample) -> None:
    readings.check_weights(sample)
    y = sample.y.reshape(len(sample.y), -1)
    count = len(np.unique(np.c_[sample.x, y], axis=0))
    # Rows with few values, such as counts, are many if each is there many times.
    if count < _LEAST_ROWS and sample.weight < 10 * _LEAST_ROWS:
        raise ValueError(
            f"NeuralMixture needs at least {_LEAST_ROWS} distinct rows, since it takes the width "
            f"of its intervals from the tenth that it holds out, but there are {count}. Use "
            "MixtureOfExperts or DensityRegressor."
        )
    if len(wide := np.flatnonzero(Decades.of(y).ratio > _MOST_DECADES)):
        raise ValueError(
            f"Column {wide[0]} of y spans so many decades that its small values would be lost. Fit "
            "its logarithm or its arcsinh. If its far values are codes, leave those rows out."
        )
    if GROUPS in sample.extras:
        _check_groups(sample.extras[GROUPS])


def _check_groups(codes: np.ndarray) -> None:
    named, alone = np.unique(codes[codes >= 0]), np.mean(codes < 0)
    if alone > 0.5:
        return
    if len(named) < _LEAST_GROUPS:
        raise ValueError(
            f"NeuralMixture needs at least {_LEAST_GROUPS} groups, since it holds some out whole, "
            f"but there are {len(named)}. Use MixedEffectsExperts, or DensityRegressor with groups."
        )
    if not _LEAST_HELD <= held_groups(named).sum() <= len(named) / 2:
        raise ValueError(
            "Groups are held out by their codes, and these would be shared out too unevenly. "
            "Number them from 0: np.unique(groups, return_inverse=True)[1]."
        )
