"""A smooth map of normal scores, whose intervals contain the split conformal ones.

With n scores, the k-th smallest is at or above a new row's with probability k/(n + 1). A map
through every one of them would give a jagged density. So this takes the closest smooth map whose
quantiles lie at or outside them.
"""

import numpy as np
from jaxtyping import Float
from scipy import optimize, special

from vbdr.predictive.maps.spline import Spline
from vbdr.predictive.wrappers.host import mapped

_CENTRE = 0.1  # the narrowest central interval that is guaranteed
_MOST_RANKS = 1000  # bounds the linear program
_RAMP = 1.0  # the mixture's normal scores over which a steep end levels off


def learn_map(scores: Float[np.ndarray, " N"]) -> Spline:
    count, scores = len(scores), np.sort(scores)
    levels = np.arange(1, count + 1) / (count + 1)
    # The quantile at any level from k/(n + 1) to the next must lie outside the k-th score. With
    # very many scores, a run of them is held to the strictest of its demands.
    ranks = (
        np.unique(np.round(np.geomspace(1, count // 2, min(count, _MOST_RANKS))).astype(int)) - 1
    )
    inner = levels[np.r_[ranks[1:], ranks[-1] + 1]]
    at = special.ndtri(np.r_[inner, 1 - inner])
    bounds, side = np.r_[scores[ranks], scores[-1 - ranks]], np.repeat([-1, 1], len(ranks))
    guaranteed = np.tile(levels[ranks] <= (1 - _CENTRE) / 2, 2) & (side * at > 0)

    reach = special.ndtri(1 - min(max(2 / count, 0.002), 0.15))
    knots = np.linspace(-reach, reach, 2 * int(np.clip(count ** (1 / 3), 8, 12)) + 1)
    size, terms = len(knots), _terms(knots, at)
    # Slack is dearest near the levels that people ask for, from 80% to 95%.
    masses = np.tile(inner - levels[ranks], 2) * (0.2 + 8 * np.exp(-10 * (np.abs(at) - 1.65) ** 2))
    # The unknowns are the first value and the slopes, and then the size of three kinds of fault:
    # each slope's change, each unguaranteed rank's miss, and each fall that would make a mode.
    outward, free, roughness = side[:, None] * terms, ~guaranteed, 0.04 / count**0.5
    faults = np.vstack([np.diff(np.eye(size + 1)[1:], axis=0), terms[free], _falls(knots)])
    targets = np.r_[np.zeros(size - 1), bounds[free], np.zeros(size - 1)]
    prices = np.r_[np.full(size - 1, roughness), masses[free], np.full(size - 1, 10 * roughness)]
    sizes, two_sided = np.eye(len(faults)), slice(-(size - 1))
    spread = np.subtract(*np.quantile(scores, (0.9, 0.1))) / 2.56
    solution = optimize.linprog(
        np.r_[masses[guaranteed] @ outward[guaranteed], prices],
        np.block(
            [
                [-outward[guaranteed], np.zeros((guaranteed.sum(), len(faults)))],
                [faults, -sizes],
                [-faults[two_sided], -sizes[two_sided]],
            ]
        ),
        np.r_[-(side * bounds)[guaranteed], targets, -targets[two_sided]],
        bounds=[(None, None)] + _slope_limits(size, max(spread, 0.01)) + [(0, None)] * len(faults),
    )
    if not solution.success:
        raise ValueError(f"These rows could not be calibrated on: {solution.message}")
    unknowns = solution.x[: size + 1]
    slopes, values = unknowns[1:], _terms(knots, knots) @ unknowns
    return _with_tails(Spline(knots, slopes, values), max(at.max(), reach))


def _with_tails(spline: Spline, last: float) -> Spline:
    """Past the `last` guaranteed level, the tails fall off as the mixture's own do.

    A steep end would otherwise run on into their far reaches, and swamp the variance.
    """
    sides, ends = np.array([-1, 1]), spline.slopes[[0, -1]]
    near = sides * (last + 0.01)
    far, start = near + sides * _RAMP / np.maximum(ends, 1), mapped(spline, "forward", near)
    final = np.minimum(ends, near[1] / np.maximum(np.abs(start), near[1]))
    around = lambda inside, near, far: np.r_[far[0], near[0], inside, near[1], far[1]]
    return Spline(
        around(spline.knots, near, far),
        around(spline.slopes, ends, final),
        around(spline.values, start, start + (far - near) * (ends + final) / 2),
    )


def _falls(knots: np.ndarray) -> np.ndarray:
    """By how much each slope falls faster, going outward, than the normal density φ does.

    The map gives a normal the density φ(s) over the slope, so such a fall makes a mode. Within one
    standard deviation, where φ is flat, the rate at 1 is allowed.
    """
    slopes, middle = np.eye(len(knots) + 1)[1:], (knots[1:] + knots[:-1]) / 2
    ratio = 1 + np.maximum(np.abs(middle), 1) * np.diff(knots)
    left, right, ratio = slopes[:-1], slopes[1:], ratio[:, None]
    return np.where(middle[:, None] > 0, left - ratio * right, right - ratio * left)


def _slope_limits(size: int, spread: float) -> list[tuple[float | None, None]]:
    """The outer slopes decide the tails beyond the scores, which must not be cut short."""
    return [(spread * (0.7 if index in (0, size - 1) else 0.1), None) for index in range(size)]


def _terms(knots: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The spline at `at`, as a linear function of its first value and its slopes."""

    def response(slopes: np.ndarray) -> np.ndarray:
        values = np.r_[0, np.cumsum((slopes[1:] + slopes[:-1]) / 2 * np.diff(knots))]
        return mapped(Spline(knots, slopes, values), "forward", at)

    return np.column_stack([np.ones(len(at)), *map(response, np.eye(len(knots)))])
