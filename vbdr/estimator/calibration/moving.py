"""The likeliest shift, spread, stretch and tail weight of the experts, on held-out rows.

Rows that a fit did not expect would otherwise be ranked by its far tails, where one step in normal
score can multiply a quantile many times.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy import optimize, special, stats

from vbdr.extend import StudentMixture
from vbdr.predictive.calibration import Move
from vbdr.predictive.wrappers.calibrated import normal_score
from vbdr.predictive.wrappers.host import in_float64

_LEAST_GAIN, _EVIDENCE = 0.03, 9.0  # nats per row, and in all
_SURPRISE = 0.003  # the chance of so far an outlier among all the rows
_LEAST_DF = 4.0  # keeps the variance finite
_RANKS = 200  # from each end; the search scores them hundreds of times


def learn_move(
    base: StudentMixture, lower: Float[np.ndarray, " N"], upper: Float[np.ndarray, " N"]
) -> Move | None:
    """None unless the rows, each between `lower` and `upper`, clearly call for a move."""
    count = len(lower)
    scores = np.clip(0, *normal_scores(base, lower, upper))
    ranks, weights = _thinned(count)
    rows = np.argsort(scores, kind="stable")[ranks]
    move = _likeliest(base[rows], lower[rows], upper[rows], weights)
    gain = np.mean(_log_mass(move.apply(base), lower, upper) - _log_mass(base, lower, upper))
    outlier = 2 * count * special.ndtr(-np.abs(scores).max()) < _SURPRISE
    return move if outlier or gain > max(_LEAST_GAIN, _EVIDENCE / count) else None


def normal_scores(base: StudentMixture, *ends: Float[np.ndarray, " N"]) -> np.ndarray:
    return np.array([in_float64(normal_score, base, end) for end in ends])


def _thinned(count: int) -> tuple[Int[np.ndarray, " M"], Float[np.ndarray, " M"]]:
    """Ranks that include the extreme ones, and the share of all that each stands for."""
    half = np.geomspace(1, (count + 1) // 2, _RANKS).round().astype(int) - 1
    ranks = np.union1d(half, count - 1 - half)
    return ranks, np.gradient(ranks) / count


def _log_mass(dist: StudentMixture, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    exact = lower == upper
    found = np.asarray(dist.log_prob(np.where(exact, lower, 0)), float)
    found = found if exact.all() else np.where(exact, found, dist.log_prob_between(lower, upper))
    return found.clip(-1e6)


def _likeliest(
    base: StudentMixture, lower: np.ndarray, upper: np.ndarray, weights: np.ndarray
) -> Move:
    shares = np.exp(base.log_weights)
    mean, unit = (shares * base.loc).sum(1), 1.35 * np.median((shares * base.scale).sum(1))
    errors = np.clip(mean, lower, upper) - mean

    def move(steps: np.ndarray) -> Move:
        shift, spread, log_stretch, tail = steps
        return Move(*map(np.array, (shift * unit, spread, np.exp(log_stretch), 1 / (tail + 1e-15))))

    def loss(steps: np.ndarray) -> float:
        return -float(weights @ _log_mass(move(steps).apply(base), lower, upper))

    # Far from the rows the loss is nearly flat, so the errors' quartiles offer a second start.
    ratio = max(stats.iqr(errors) / unit, 0.1)
    guess = [np.median(errors) / unit, min(ratio, 1), np.log(ratio), 0.05]
    start = min(np.array([[0, 1, 0, 0.05], guess]), key=loss)
    simplex = start + np.eye(5, 4, -1) * [0.3 * np.exp(start[2]), 0.3, 0.3, 0.1]
    search = optimize.minimize(
        loss,
        start,
        method="Nelder-Mead",
        bounds=[(None, None), (0, 3), (np.log(0.05), None), (0, 1 / _LEAST_DF)],
        options={"initial_simplex": simplex, "xatol": 0.1, "fatol": 1e-3, "maxfev": 250},
    )
    return move(search.x)
