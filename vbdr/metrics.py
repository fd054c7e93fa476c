"""Scores for predictive distributions. Each takes `(dist, y)` and returns a value per row.

>>> source = vbdr.datasets.bimodal()
>>> x, y = source.sample(key, 2000)
>>> bool(0.87 < vbdr.metrics.coverage(source.density(x), y, level=0.9) < 0.93)
True
"""

from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from vbdr._base import checks
from vbdr._base.durations import in_days
from vbdr.predictive.base import Distribution, ScalarDistribution
from vbdr.predictive.censoring import exact_values, is_censored

__all__ = ["coverage", "crps", "log_likelihood_scorer", "log_score", "pit"]

_TAIL = np.array([1e-5, 1e-3, 0.01, 0.04])
_LEVELS = np.concatenate([_TAIL, np.linspace(0.1, 0.9, 9), 1 - _TAIL[::-1]])


def _observed(dist: Distribution, y: ArrayLike, score: str) -> np.ndarray:
    y = np.ma.filled(np.ma.asarray(in_days(exact_values(y, score)), float), np.nan)
    shape = dist.batch_shape + dist.event_shape
    y = y[..., 0] if y.shape == (*shape, 1) else y
    if dist.batch_shape:
        checks.shape("y", y, shape)
    return checks.argument("y", y, dist.batch_shape, dist.event_shape)


def log_score(dist: Distribution, y: ArrayLike) -> Float[np.ndarray, " *rows"]:
    """The negative of `dist.log_prob` at each observation, censored or not. Lower is better."""
    if not is_censored(y):
        y = _observed(dist, y, "log_score")
    elif dist.batch_shape:
        checks.shape("y", y, dist.batch_shape)
    return -np.asarray(dist.log_prob(y), float)


def pit(
    dist: ScalarDistribution, y: ArrayLike, random_state: int | np.random.Generator | None = 0
) -> Float[np.ndarray, " *rows"]:
    """The probability integral transform F(y), uniform on (0, 1) if `dist` is calibrated.

    For a count, a rounded y or a point mass, it is drawn evenly from F's rise across y.
    """
    first, last = (np.asarray(v, float) for v in dist._cdf_across(_observed(dist, y, "pit")))
    # A stream of its own, since a simulation may have drawn y with the same seed.
    generator = np.random.default_rng(random_state).spawn(1)[0]
    return first + generator.random(first.shape) * (last - first)


def coverage(dist: ScalarDistribution, y: ArrayLike, level: float = 0.9) -> float:
    """The share of all observations inside their central interval at `level`, ends included.

    The interval of a count or a point mass holds more than `level`. There `pit` is the finer test.
    """
    checks.probability("level", level)
    y = _observed(dist, y, "coverage")
    at_most = np.asarray(dist.cdf(y), float)
    jumps = dist._is_whole | np.isin(y, dist._bounds)
    below = np.where(jumps, dist._cdf_across(y)[0], at_most) if jumps.any() else at_most
    return float(((at_most >= (1 - level) / 2) & (below <= (1 + level) / 2)).mean())


def crps(dist: ScalarDistribution, y: ArrayLike) -> Float[np.ndarray, " *rows"]:
    """The continuous ranked probability score, ∫ (F(t) − [t ≥ y])² dt. Lower is better.

    It is integrated between quantiles, so that the nodes follow the mass.
    """
    y = _observed(dist, y, "crps")
    knots = np.asarray(dist.quantile(_LEVELS.reshape(-1, *[1] * y.ndim)), float)
    knots = np.broadcast_to(knots, (len(knots), *y.shape))
    inside = np.clip(y, knots[0], knots[-1])
    knots = np.sort(np.concatenate([knots, inside[None]]), axis=0)
    # Nodes crowd at a panel's ends, which is where F moves when the panel spans an empty gap.
    nodes, weights = np.polynomial.legendre.leggauss(10)
    total, width = np.abs(y - inside), np.diff(knots, axis=0)
    # A count's F is flat between whole numbers, so a short panel is summed exactly.
    summed = dist._is_whole & (width <= len(nodes)) & (width % 1 == 0)
    for index, (node, weight) in enumerate(zip(nodes, weights, strict=True)):
        offset = np.where(summed, index, width * (node + 1) / 2)
        length = np.where(summed, index < width, weight * width / 2)
        cdf = np.asarray(dist.cdf(knots[:-1] + offset), float)
        total = total + (length * (cdf - (knots[:-1] >= inside)) ** 2).sum(0)
    return total


def log_likelihood_scorer(
    estimator: Any, X: object, y: ArrayLike, sample_weight: ArrayLike | None = None
) -> float:
    """The mean log density, for scikit-learn's `scoring=`. Higher is better.

    It takes a `DensityRegressor`, or a pipeline or a fitted search that ends in one.
    """
    while not hasattr(estimator, "predict_dist"):
        if hasattr(estimator, "best_estimator_"):
            estimator = estimator.best_estimator_
        elif hasattr(estimator, "steps"):
            X = estimator[:-1].transform(X) if len(estimator) > 1 else X
            estimator = estimator[-1]
        else:
            raise TypeError(
                f"{type(estimator).__name__} has no predict_dist, so it has no density."
            )
    weights = None if sample_weight is None else np.asarray(sample_weight)
    return -float(np.average(log_score(estimator.predict_dist(X), y), weights=weights))
