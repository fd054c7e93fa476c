"""Scores for predictive distributions, most of which take `(dist, y)` and give a value per row.

>>> source = vbdr.datasets.bimodal()
>>> x, y = source.sample(key, 2000)
>>> bool(0.87 < vbdr.metrics.coverage(source.density(x), y, level=0.9) < 0.93)
True
"""

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, cast

import jax
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from vbdr._base import checks
from vbdr._base.durations import in_days
from vbdr._base.pipelines import as_table, rearranged, refuse_reordered
from vbdr.predictive.base import Distribution
from vbdr.predictive.censoring import exact_values, is_censored
from vbdr.predictive.estimators import predict_dist
from vbdr.predictive.support import NEAR, Support
from vbdr.predictive.wrappers.host import Scalar

if TYPE_CHECKING:
    from sklearn.utils import Bunch

__all__ = [
    "coverage",
    "crps",
    "energy_score",
    "joint_coverage",
    "log_likelihood_scorer",
    "log_score",
    "permutation_importance",
    "pit",
]

_TAIL = np.array([1e-5, 1e-3, 0.01, 0.04])
_LEVELS = np.concatenate([_TAIL, np.linspace(0.1, 0.9, 9), 1 - _TAIL[::-1]])
_DRAWS_AT_ONCE = 2**16
_PARTNERS = 4  # of each draw, in the mean distance between two draws


def _observed(dist: Distribution, y: ArrayLike, score: str) -> np.ndarray:
    y = np.ma.filled(np.ma.asarray(in_days(exact_values(y, score)), float), np.nan)
    shape = dist.batch_shape + dist.event_shape
    y = y[..., 0] if y.shape == (*shape, 1) else y
    if dist.batch_shape:
        checks.shape("y", y, shape)
    return np.asarray(checks.argument("y", y, dist.batch_shape, dist.event_shape))


def _cdf_across(dist: Any, y: np.ndarray) -> np.ndarray:
    """A plain `Distribution` with a `cdf` of its own is taken to be continuous."""
    if dist.event_shape:
        return _by_column(_cdf_across, dist, y)
    return np.asarray(
        dist.cdf_across(y) if hasattr(dist, "cdf_across") else [dist.cdf(y)] * 2, float
    )


def _by_column(score: Callable[[Scalar, np.ndarray], Any], dist: Any, y: np.ndarray) -> np.ndarray:
    return np.stack([score(dist.marginal(i), y[..., i]) for i in range(y.shape[-1])], -1)


def log_score(dist: Distribution, y: ArrayLike) -> Float[np.ndarray, " *rows"]:
    """The negative of `dist.log_prob` at each observation, censored or not. Lower is better."""
    if not is_censored(y):
        y = _observed(dist, y, "log_score")
    elif dist.batch_shape:
        checks.shape("y", y, dist.batch_shape)
    return -np.asarray(dist.log_prob(y), float)


def pit(
    dist: Distribution, y: ArrayLike, random_state: int | np.random.Generator | None = 0
) -> Float[np.ndarray, " *rows"]:
    """The probability integral transform F(y), uniform on (0, 1) if `dist` is calibrated.

    For a count, a rounded y or a point mass, it is drawn evenly from F's rise across y. For a
    vector, it is that of each column.
    """
    first, last = _cdf_across(dist, _observed(dist, y, "pit"))
    # A stream of its own, since a simulation may have drawn y with the same seed.
    generator = np.random.default_rng(random_state).spawn(1)[0]
    return first + generator.random(first.shape) * (last - first)


def coverage(dist: Distribution, y: ArrayLike, level: float = 0.9) -> Any:
    """The share of all observations inside their central interval at `level`, ends included.

    For a count, a rounded y or a point mass, it exceeds `level`, and `pit` is the finer test. For a
    vector it is an array, with the share of each column.
    """
    checks.probability("level", level)
    below, at_most = _cdf_across(dist, _observed(dist, y, "coverage"))
    inside = (at_most >= (1 - level) / 2) & (below <= (1 + level) / 2)
    return (
        inside.reshape(-1, *dist.event_shape).mean(0) if dist.event_shape else float(inside.mean())
    )


def joint_coverage(
    dist: Distribution,
    y: ArrayLike,
    key: Array,
    levels: ArrayLike = (0.5, 0.9),
    num_draws: int = 1000,
) -> Float[np.ndarray, " *levels"]:
    """For each level, the share of observations inside the densest region that holds that mass.

    An observation is inside if less than `level` of its row's draws are denser than it is. Unlike
    `coverage`, this sees a wrong dependence between the columns. It is the expected coverage of
    Hermans and others (2022).
    """
    checks.probability("levels", levels)

    def denser(rows: Distribution, y: np.ndarray, draws: np.ndarray) -> np.ndarray:
        drawn, seen = np.split(np.asarray(rows.log_prob(np.concatenate([draws, y[None]]))), [-1])
        # y counts as one more draw, and ties as a half, which makes the ranks uniform.
        return ((drawn > seen).sum(0) + ((drawn == seen).sum(0) + 1) / 2) / (len(drawn) + 1)

    shares = _with_draws(denser, dist, _observed(dist, y, "joint_coverage"), key, num_draws)
    return np.asarray((shares.ravel() < np.asarray(levels, float)[..., None]).mean(-1))


def energy_score(
    dist: Distribution, y: ArrayLike, key: Array, num_draws: int = 1000
) -> Float[np.ndarray, " *rows"]:
    """E‖Y − y‖ − ½ E‖Y − Y′‖, estimated from draws Y and Y′. Lower is better.

    It is `crps` for vectors (Gneiting and Raftery, 2007). Distances add up the columns in their own
    units, so put those on one scale first.
    """

    def score(rows: Distribution, y: np.ndarray, draws: np.ndarray) -> np.ndarray:
        offsets = (draws - y[None]).reshape(*draws.shape[:2], -1)
        length = lambda vectors: np.sqrt(np.einsum("snp,snp->sn", vectors, vectors)).mean(0)
        shifts = range(1, min(_PARTNERS + 1, len(draws)))
        apart = np.mean([length(offsets - np.roll(offsets, by, 0)) for by in shifts], 0)
        return length(offsets) - apart / 2

    return _with_draws(score, dist, _observed(dist, y, "energy_score"), key, num_draws)


def _with_draws(
    score: Callable[[Distribution, np.ndarray, np.ndarray], np.ndarray],
    dist: Distribution,
    y: np.ndarray,
    key: Array,
    num_draws: int,
) -> np.ndarray:
    """`score(rows, y, draws)`, for so few rows at a time that memory stays bounded."""
    num_draws, batch = checks.count("num_draws", num_draws, 2), dist.batch_shape
    shape = y.shape[: y.ndim - len(dist.event_shape)]
    y, found = y.reshape(-1, *dist.event_shape), []
    size = max(1, min(len(y), _DRAWS_AT_ONCE // num_draws))
    for first in range(0, len(y), size):
        index = np.arange(first, first + size).clip(max=len(y) - 1)  # all share one program
        rows = dist[np.unravel_index(index, batch)] if batch else dist
        count = (num_draws,) if batch else (num_draws, size)
        draws = np.asarray(rows.sample(jax.random.fold_in(key, first), count))
        found.append(score(rows, y[index], draws))
    return np.concatenate([np.zeros(0), *found])[: len(y)].reshape(shape)


def crps(dist: Distribution, y: ArrayLike) -> Float[np.ndarray, " *rows"]:
    """The continuous ranked probability score, ∫ (F(t) − [t ≥ y])² dt. Lower is better.

    For a vector, it is that of each column.
    """
    y = _observed(dist, y, "crps")
    return _by_column(_crps, dist, y) if dist.event_shape else _crps(cast(Scalar, dist), y)


def _crps(dist: Scalar, y: np.ndarray) -> np.ndarray:
    """It is integrated between quantiles, so that the nodes follow the mass."""
    knots = np.asarray(dist.quantile(_LEVELS.reshape(-1, *[1] * y.ndim)), float)
    support = dist.support if isinstance(dist, Scalar) else Support()
    stepped = support.whole or (support.inclusive and support.origin is not None)
    step, origin = support.step if stepped else 1.0, support.origin or 0.0
    knots = origin + step * np.round((knots - origin) / step) if stepped else knots
    knots = np.broadcast_to(knots, (len(knots), *y.shape))
    inside = np.clip(y, knots[0], knots[-1])
    knots = np.sort(np.concatenate([knots, inside[None]]), axis=0)
    # Nodes crowd at a panel's ends, which is where F moves when the panel spans an empty gap.
    nodes, weights = np.polynomial.legendre.leggauss(10)
    total, width = np.abs(y - inside), np.diff(knots, axis=0)
    # If F is flat between the steps of y, a short panel is summed exactly.
    cells = np.round(width / step)
    summed = stepped & (cells <= len(nodes)) & (np.abs(width / step - cells) < NEAR)
    for index, (node, weight) in enumerate(zip(nodes, weights, strict=True)):
        offset = np.where(summed, (index + 0.5) * step, width * (node + 1) / 2)
        length = np.where(summed, (index < cells) * step, weight * width / 2)
        cdf = np.asarray(dist.cdf(knots[:-1] + offset), float)
        total = total + (length * (cdf - (knots[:-1] >= inside)) ** 2).sum(0)
    return total


def log_likelihood_scorer(
    estimator: object,
    X: object,
    y: ArrayLike,
    sample_weight: ArrayLike | None = None,
    exposure: ArrayLike | None = None,
) -> float:
    """The mean log density, for scikit-learn's `scoring=`. Higher is better.

    It takes a `DensityRegressor`, or a pipeline or a fitted search that ends in one.
    """
    refuse_reordered(X=X, y=y, sample_weight=sample_weight, exposure=exposure)
    return _mean_log_density(estimator, X, y, sample_weight, exposure)


def _mean_log_density(
    estimator: object,
    X: object,
    y: ArrayLike,
    sample_weight: ArrayLike | None,
    exposure: ArrayLike | None,
) -> float:
    scores = log_score(predict_dist(estimator, X, exposure), y)
    if sample_weight is None:
        return -float(scores.mean())
    weights = np.broadcast_to(
        checks.given("sample_weight", sample_weight, or_zero=True), len(scores)
    )
    return -float(np.average(scores[weights > 0], weights=weights[weights > 0]))


def permutation_importance(
    estimator: object,
    X: object,
    y: ArrayLike,
    *,
    n_repeats: int = 5,
    sample_weight: ArrayLike | None = None,
    random_state: int | np.random.RandomState | np.random.Generator | None = 0,
    exposure: ArrayLike | None = None,
) -> "Bunch":
    """The log score, in nats per row, that is lost when each column of X is shuffled.

    It scores the whole density, so it sees a column that moves only the spread or the shape. Use
    rows that were not fitted. Of two columns that say the same, either may seem unimportant.

    Returns scikit-learn's `Bunch`, with `importances_mean`, `importances_std` and `feature_names`
    for each column, and `importances` `[columns, n_repeats]`.
    """
    from sklearn import inspection

    table, names = as_table(X)
    if table.shape[0] < 2:
        raise ValueError("permutation_importance needs at least 2 rows to shuffle.")
    if not np.isfinite(log_likelihood_scorer(estimator, table, y, sample_weight, exposure)):
        raise ValueError(
            "Some y lie outside the fit's support, so the log score is infinite. Leave those "
            "rows out, or fit with a wider support=."
        )
    if isinstance(random_state, np.random.Generator):
        random_state = int(random_state.integers(2**31))

    spans = None if exposure is None else np.asarray(exposure)  # shuffled rows have a new index

    def scorer(estimator: object, rows: np.ndarray, _: object) -> float:
        # The rows as given have drawn their warnings already.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return _mean_log_density(estimator, rearranged(table, rows), y, sample_weight, spans)

    # scikit-learn shuffles row numbers, so that X keeps its own kind and types.
    rows = np.arange(table.shape[0], dtype=np.int32)[:, None].repeat(len(names), 1)
    options = {"n_repeats": checks.count("n_repeats", n_repeats), "random_state": random_state}
    result = inspection.permutation_importance(estimator, rows, None, scoring=scorer, **options)
    result["feature_names"] = np.fromiter(names, object, len(names))
    return result


def _scorer_routing() -> object:
    """Without this, scikit-learn's metadata routing would keep these arguments from the scorer."""
    from sklearn.utils.metadata_routing import MetadataRequest

    request = MetadataRequest(owner="log_likelihood_scorer")
    for name in ("sample_weight", "exposure"):
        request.score.add_request(param=name, alias=True)
    return request


log_likelihood_scorer.get_metadata_routing = _scorer_routing  # type: ignore[attr-defined]
# Without routing, scikit-learn asks this of each of several scorers.
log_likelihood_scorer._accept_sample_weight = lambda: True  # type: ignore[attr-defined]
