"""Learning an `Extrapolation`, for a mixture over guides and for a plain one."""

from collections.abc import Sequence

import numpy as np

from vbdr.estimator.ensemble.extrapolation import Extrapolation
from vbdr.estimator.features.screening import beyond_chance
from vbdr.estimator.guides.additive import Additive
from vbdr.estimator.guides.choosing import FittedGuides
from vbdr.estimator.guides.level_effects import NewLevel

_ONSET = 0.1  # of a feature's range: by this distance the guides have lost what rows nearby gave
_SLOPE_DOUBT = 1 / 8  # a line that is straight across the rows may still bend beyond them


def for_guided(models: Sequence[Additive], chosen: Sequence[FittedGuides]) -> Extrapolation:
    found = _of_curves(models)
    for response, guides in enumerate(chosen):
        found.jump[:, :, response] += guides.lost_beyond
    return found.replace(
        own=tuple(model.guide.lines for model in models),
        new=tuple(_new_levels(model, held_out=True) for model in models),
    )


def for_plain(models: Sequence[Additive], unit: float) -> Extrapolation:
    """Linear experts go on by themselves, but know nothing of how a series wanders.

    They are held at the edge of a feature that y shows no sign of depending on, such as a row
    counter, since far out even a slope that is noise would decide everything.
    """
    found, rows = _of_curves(models), models[0].task.rows
    free = np.zeros(len(found.low), bool)
    for model in models:
        free |= beyond_chance(rows.z, model.task.y, rows.weights) > 0
        free[[*model.curves, *(j for lines in model.guide.lines for j in lines.features)]] = True
    in_time = np.isin(np.arange(len(free)), models[0].task.layout.dates)[:, None]
    return found.replace(
        **{name: 0 * vars(found)[name] for name in ("slopes", "offset", "jump")},
        **{name: in_time * vars(found)[name] for name in ("walk", "growth")},
        free=free,
        own=((),) * len(models),
        new=tuple(_new_levels(model, held_out=False) for model in models),
        unit=unit,
    )


def _of_curves(models: Sequence[Additive]) -> Extrapolation:
    trend, z = models[0].trend, models[0].task.inputs.z
    slopes = np.stack([model.trend.slopes for model in models], -1)
    offset, jump, walk, growth = np.zeros((4, *slopes.shape))
    for response, model in enumerate(models):
        for j, curve in model.curves.items():
            at = slice(None), j, response
            offset[at], jump[at], walk[at] = curve.offset, curve.jump, curve.walk
            growth[at] = curve.growth + (_SLOPE_DOUBT * curve.slope) ** 2
    onset = np.ones(len(trend.low))
    for j in models[0].task.layout.varying_numbers(z):
        # The first step beyond values that rows share, such as years, is all the way.
        values = np.unique(z[:, j])
        stepped = j in models[0].task.layout.dates or 2 * len(values) <= len(z)
        onset[j] = min(_ONSET * np.ptp(values), np.median(np.diff(values)) if stepped else np.inf)
    return Extrapolation(trend.low, trend.high, slopes, onset, jump, growth, offset, walk)


def _new_levels(model: Additive, held_out: bool) -> tuple[NewLevel, ...]:
    """Rows whose level was held out with them, as by `groups`, show a new level's error already.

    A mixture sees `held_out` guesses, or else only the means of many levels are held out.
    """
    rows, found = model.task.rows, []
    for new in model.new_levels:
        codes, share = rows.levels[:, new.column], 1.0
        if held_out or new.column < len(model.task.layout.level_means):
            folds = np.bincount(np.unique(codes * 10 + rows.folds % 10) // 10)
            share = float(np.average(folds[codes] > 1, weights=rows.weights))
        found += [new.replace(covariance=share * new.covariance)] * (share > 0)
    return tuple(found)
