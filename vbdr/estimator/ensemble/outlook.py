"""Learning an `Extrapolation`, for a mixture over base learners and for a plain one."""

from collections.abc import Sequence

import numpy as np

from vbdr.estimator.features.screening import beyond_chance
from vbdr.estimator.learners.additive import Additive
from vbdr.estimator.learners.choosing import FittedLearners
from vbdr.estimator.learners.level_effects import NewLevel
from vbdr.estimator.learners.series import continuation
from vbdr.estimator.prediction.extrapolation import Extrapolation

# Of a feature's range: by this distance the base learners have lost what rows nearby gave.
_ONSET = 0.1
_SLOPE_UNCERTAINTY = 1 / 8  # a line that is straight across the rows may still bend beyond them
_MOST_ROWS = 20_000  # for the curves of the spread


def of_curves(models: Sequence[Additive], errors: Sequence[np.ndarray]) -> Extrapolation:
    """What the additive models' curves, and the size of these held-out errors, say."""
    (task, trend), related = (models[0].task, models[0].trend), models[0].related
    count, rows = len(trend.low) + len(related), task.some_rows(_MOST_ROWS, "noise")
    onset, terms = np.ones(count), np.zeros((6, 2, count, len(models)))
    for j, (x, _) in models[0].directions.items():
        # The first step beyond values that rows share, such as years, is all the way.
        values = np.unique(x)
        stepped = j in task.layout.dates or 2 * len(values) <= len(x)
        onset[j] = min(_ONSET * np.ptp(values), np.median(np.diff(values)) if stepped else np.inf)
        for response, (model, own) in enumerate(zip(models, errors, strict=True)):
            if c := model.curves.get(j):
                growth = c.growth + (_SLOPE_UNCERTAINTY * c.slope) ** 2
                terms[:5, :, j, response] = c.slope * [-1, 1], c.offset, c.jump, c.walk, growth
            sizes = np.abs(own[rows])
            if np.ptp(x[rows]) and (c := continuation(x[rows], sizes, task.weights[rows])):
                terms[5, :, j, response] = c.slope.clip(0) / c.level.clip(sizes.mean() / 2)
    return Extrapolation(trend.low, trend.high, related, onset, *terms)


def for_stacked(
    curves: Extrapolation, models: Sequence[Additive], chosen: Sequence[FittedLearners], unit: float
) -> Extrapolation:
    lost = np.column_stack([learners.lost_beyond for learners in chosen])
    return curves.replace(
        jump=curves.jump + np.vstack([lost, np.abs(curves.related) @ lost]),
        own=tuple(model.learner.lines for model in models),
        new=tuple(_new_levels(model, held_out=True) for model in models),
        unit=unit,
    )


def for_plain(curves: Extrapolation, models: Sequence[Additive], unit: float) -> Extrapolation:
    """Linear experts go on by themselves, but know nothing of a series' random walk.

    They are held at the edge of a feature that y shows no sign of depending on, such as a row
    counter, since far out even a slope that is noise would decide everything.
    """
    task, free = models[0].task, np.zeros(len(curves.low), bool)
    for model in models:
        free |= beyond_chance(task.rows.z, model.task.y, task.rows.weights) > 0
        for features in (
            *(model.directions[j][1] for j in model.curves),
            *(o.features for o in model.learner.lines),
        ):
            free[features] = True
    in_time = np.isin(np.arange(len(curves.onset)), task.layout.dates)[:, None]
    return curves.replace(
        **{name: 0 * vars(curves)[name] for name in ("slopes", "offset", "jump")},
        **{name: in_time * vars(curves)[name] for name in ("walk", "growth")},
        free=free,
        own=((),) * len(models),
        new=tuple(_new_levels(model, held_out=False) for model in models),
        unit=unit,
    )


def _new_levels(model: Additive, held_out: bool) -> tuple[NewLevel, ...]:
    """Rows whose level was held out with them, as by `groups`, show a new level's error already.

    A mixture sees `held_out` predictions, or else only the means of many levels are held out.
    """
    rows, found = model.task.rows, []
    for new in model.new_levels:
        codes, share = rows.levels[:, new.column], 1.0
        if held_out or new.column < len(model.task.layout.level_means):
            folds = np.bincount(np.unique(codes * 10 + rows.folds % 10) // 10)
            share = float(np.average(folds[codes] > 1, weights=rows.weights))
        found += [new.replace(covariance=share * new.covariance)] * (share > 0)
    return tuple(found)
