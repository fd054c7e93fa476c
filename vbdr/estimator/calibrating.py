"""Split-conformal calibration, as a smooth map of the predictive CDF.

With n scores, the k-th smallest is at or above a new row's with probability k/(n + 1). A map
through every one of them would give a jagged density. So this takes the closest smooth map whose
quantiles lie at or outside them, and its intervals contain the conformal ones.
"""

import jax
import numpy as np
from jaxtyping import Float
from scipy import optimize, special

from vbdr.estimator.ensemble.average import average
from vbdr.estimator.features.reading.tables import TableLike
from vbdr.estimator.fitted import Fitted
from vbdr.estimator.overlap import row_hashes, warn_if_fitted
from vbdr.estimator.response.reading import read_rows
from vbdr.predictive.calibrated import Calibration, normal_score
from vbdr.predictive.observed.distribution import Observed

_LEAST_ROWS = 19  # for a 90% interval
_CENTRE = 0.1  # the narrowest central interval that is guaranteed
_MOST_RANKS, _REDRAWS = 1000, 6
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
    base = jax.device_put(average(fitted.predictors, inputs))
    dist, values = fitted.response.distribution(base), recorded.lower[:, 0]
    if isinstance(dist, Observed):
        ends = map(dist._inward, dist.support.cell(values, values))
        first, last = (normal_score(base, dist.latent._inward(end)) for end in ends)
    else:
        first = last = normal_score(base, dist._inward(values))  # type: ignore[attr-defined]
    return fitted.replace(calibration=_learn_between(first, last, fitted.seed))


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


def learn_map(scores: Float[np.ndarray, " N"]) -> Calibration:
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
    # The unknowns: the first value, the slopes, each slope's change, and each other rank's miss.
    outward, free = side[:, None] * terms, ~guaranteed
    # Slack is dearest near the levels that people ask for, from 80% to 95%.
    masses = np.tile(inner - levels[ranks], 2) * (0.2 + 8 * np.exp(-10 * (np.abs(at) - 1.65) ** 2))
    changes, extra = np.diff(np.eye(size + 1)[1:], axis=0), size - 1 + free.sum()
    softened = np.vstack([changes, terms[free]])
    targets, roughness = np.r_[np.zeros(size - 1), bounds[free]], 0.04 / count**0.5
    spread = np.subtract(*np.quantile(scores, (0.9, 0.1))) / 2.56
    solution = optimize.linprog(
        np.r_[
            masses[guaranteed] @ outward[guaranteed],
            np.full(size - 1, roughness),
            masses[free],
        ],
        np.block(
            [
                [-outward[guaranteed], np.zeros((guaranteed.sum(), extra))],
                [softened, -np.eye(extra)],
                [-softened, -np.eye(extra)],
            ]
        ),
        np.r_[-(side * bounds)[guaranteed], targets, -targets],
        bounds=[(None, None)] + _slope_limits(size, max(spread, 0.01)) + [(0, None)] * extra,
    )
    if not solution.success:
        raise ValueError(f"These rows could not be calibrated on: {solution.message}")
    unknowns = solution.x[: size + 1]
    return Calibration(knots, unknowns[1:], _terms(knots, knots) @ unknowns, count)


def _slope_limits(size: int, spread: float) -> list[tuple[float | None, None]]:
    """The outer slopes decide the tails beyond the scores, which must not be cut short."""
    return [(spread * (0.7 if index in (0, size - 1) else 0.1), None) for index in range(size)]


def _terms(knots: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The spline at `at`, as a linear function of its first value and its slopes."""

    def response(slopes: np.ndarray) -> np.ndarray:
        values = np.r_[0, np.cumsum((slopes[1:] + slopes[:-1]) / 2 * np.diff(knots))]
        return Calibration(knots, slopes, values, 0).to_base(at)

    return np.column_stack([np.ones(len(at)), *map(response, np.eye(len(knots)))])
