"""Proposing a transformation for a skewed y, whose mixture then competes with a plain one."""

import itertools
from collections.abc import Iterator

import numpy as np

from vbdr.estimator.features.scaling import weighted_quantile
from vbdr.estimator.features.screening import screen
from vbdr.estimator.features.training import Training
from vbdr.estimator.response import tobit
from vbdr.estimator.response.reading import Recorded
from vbdr.estimator.response.scalar import Scalar
from vbdr.predictive.maps.shifted_log import ShiftedLog
from vbdr.predictive.wrappers.host import in_float64, mapped

_MOST_ROWS, _MOST_FEATURES = 2000, 30  # a dozen transformations are tried, and must cost little
_OFFSETS = (3, 1, 0.3, 0.1, 0.03)  # of the logarithm's origin, in median distances from the end
_LEAST_GAIN, _EVIDENCE = 0.01, 4.0  # nats per row, and in all


def propose_transform(response: Scalar, training: Training, seed: int) -> Scalar | None:
    """The response under the transformation that makes an additive fit's errors most Gaussian."""
    recorded, support = Recorded.of(training.outcome), response.support
    # Experts beyond a bound will take its rows, whatever the transformation. But a zero is a count
    # like any.
    at_mass = recorded.exact & np.isin(recorded.points[:, 0], support.bounds) & (not support.whole)
    rows = np.flatnonzero(~at_mass)
    rows = np.sort(np.random.default_rng([seed, 2]).permutation(rows)[:_MOST_ROWS])
    first, last = response.extent
    y = np.clip(recorded.points[rows, 0], first, last)
    if len(np.unique(y)) < 3 or len(rows) < 8:
        return None
    part, exact = training.take(rows), recorded.exact[rows] & (not support.whole)
    tamed = (np.where(recorded.exact[rows], y, end[rows, 0]) for end in recorded)
    ends = np.where(
        exact[:, None], y[:, None], np.column_stack(in_float64(support.grid.cell, *tamed))
    )
    weights = part.weights / part.weights.mean()
    regression = tobit.least_squares(_terms(part.z, part.y[:, 0], weights))

    def score(transform: ShiftedLog) -> float:
        values, latent = (
            (mapped(transform, "inverse", v) - first) / (last - first) for v in (y, ends)
        )
        centre, unit = values.mean(), values.std()
        latent = (latent - centre) / unit
        fit = tobit.regress(regression, (values - centre) / unit, latent, weights)
        jacobian = exact * (mapped(transform, "log_slope", y) - np.log(unit))
        return float(np.mean(weights * (tobit.fill(latent, *fit).log_likelihood + jacobian)))

    over = lambda below, above: ShiftedLog.over(first, last, below, above, support.positive)
    straight = score(over(np.inf, np.inf))
    best, least = None, straight + max(_LEAST_GAIN, _EVIDENCE / len(rows))
    for ladder in _distances(response, y, weights):
        last_score = straight
        for transform in itertools.starmap(over, ladder):
            if not (found := score(transform)) >= last_score:  # a sharper bend would be worse still
                break
            last_score = found
            if found > least:
                best, least = transform, found
    return None if best is None else response.transformed(best, recorded, training.weights)


def _distances(
    response: Scalar, y: np.ndarray, weights: np.ndarray
) -> Iterator[list[tuple[float, float]]]:
    """How far below and above y's range the logarithms may start: on one side, the other, or both.

    Each ladder ends with its sharpest bend. A bound is the nearest start.
    """
    (first, last), support = response.extent, response.support
    median = weighted_quantile(y, weights, 0.5)
    gaps = first - (0 if support.positive else support.low), support.high - last
    least = max(support.step / 2, 1e-9 * (last - first))
    below, above = (gap if least < gap < np.inf else 0 for gap in gaps)

    def ladder(gap: float, unit: float) -> list[float]:
        offsets = _OFFSETS + (0,) * bool(gap)
        return [max(gap + offset * max(unit, support.step), least) for offset in offsets]

    yield [(distance, np.inf) for distance in ladder(below, median - first)]
    yield [(np.inf, distance) for distance in ladder(above, last - median)]
    if np.isfinite(gaps).all():
        margins = np.array([0.1, 0.01, 1e-3 * (not below * above)]) * (last - first)
        yield [(max(below + margin, least), max(above + margin, least)) for margin in margins]


def _terms(z: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The leading features, and bends in the first few and in their sum: ten rows for each."""
    room = len(y) // 10
    z = z[:, np.argsort(-screen(z, y, weights), kind="stable")[: min(room // 2, _MOST_FEATURES)]]
    lines = np.column_stack([np.ones(len(y)), np.clip(z, -8, 8)])
    curved = np.column_stack([tobit.least_squares(lines)(y, weights, 1)[0], lines[:, 1:9]])
    knots = np.quantile(curved, (0.25, 0.5, 0.75), axis=0).T
    bends = np.maximum(curved[:, :, None] - knots, 0).reshape(len(y), -1)
    return np.column_stack([lines, bends])[:, : max(room, 1)]
