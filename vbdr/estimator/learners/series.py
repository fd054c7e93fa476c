"""How a curve goes on beyond its ends, by a structural time series model (Harvey, 1989).

The curve is a line, plus random walks in its slope and its level, and a random effect for each
value that rows share, such as a year. Any of the four may be absent. Their variances are averaged
out over a grid, given the curve's means in a few dozen bins.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

_BINS = 30
_EVIDENCE = 3.0  # nats over a flat curve, which pure noise reaches under once in a hundred
_SKEWED = 4  # the ratio of the distances from the median to the two ends
_MARGIN = 0.1  # of the shorter distance; the logarithm's origin lies so far outside the range
_POOLED_ROWS = 8  # a bin of so few rows gets a noise halfway to that of all bins
_AHEAD = np.array([0, 0.25, 0.5])  # of the range: the forecasts that the polynomials go through


class Continuation(NamedTuple):
    """The first axis is the end, lower and then upper. h is the distance beyond it.

    The curve is at `level` at its end. Beyond, it has moved by offset + slope · h, and its
    variance is jump + walk · h + growth · h². `overall` is its slope across the whole range.
    """

    level: Float[np.ndarray, " 2"]
    offset: Float[np.ndarray, " 2"]
    slope: Float[np.ndarray, " 2"]
    jump: Float[np.ndarray, " 2"]
    walk: Float[np.ndarray, " 2"]
    growth: Float[np.ndarray, " 2"]
    overall: float


class _Bins(NamedTuple):
    position: np.ndarray  # from −½ to ½
    mean: np.ndarray
    noise: np.ndarray  # the variance of the mean
    shock: np.ndarray  # the share of a shock's variance that is left in the mean


def continuation(
    x: Float[np.ndarray, " N"], y: Float[np.ndarray, " N"], weights: Float[np.ndarray, " N"]
) -> Continuation | None:
    """None if y may well not depend on x.

    A long tail of x has few rows, so its slope is borrowed from the rest. That is tried along x and
    along its logarithm, where a power law is straight.
    """
    evidence, curve = _along(x, y, weights)
    low, middle, high = np.quantile(np.unique(x), (0, 0.5, 1))
    short, long = sorted((middle - low, high - middle))
    if long > _SKEWED * short > 0:
        origin = low - _MARGIN * short if high - middle == long else high + _MARGIN * short
        side, slopes = np.sign(middle - origin), 1 / np.abs(np.array([low, high]) - origin)
        logged, bent = _along(side * np.log(np.abs(x - origin)), y, weights)
        if logged > evidence:
            evidence, curve = (
                logged,
                bent._replace(
                    slope=bent.slope * slopes,
                    walk=bent.walk * slopes,
                    growth=bent.growth * slopes**2,
                    overall=curve.overall,
                ),
            )
    return curve if evidence > _EVIDENCE else None


def _along(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> tuple[float, Continuation]:
    """The nats that the curve gains over a flat one, and how it goes on."""
    bins, width = _binned(x, y, weights), np.ptp(x)
    count, centre = len(bins.mean), np.average(bins.mean, weights=1 / bins.noise)
    kernels = _kernels(bins, np.r_[bins.position, -0.5 - _AHEAD, 0.5 + _AHEAD])
    sizes, log_prior = _grid(bins)
    covariance = (sizes @ kernels.reshape(len(kernels), -1)).reshape(-1, *kernels.shape[1:])
    known, cross = (
        covariance[:, :count, :count] + np.diag(bins.noise),
        covariance[:, :count, count:],
    )
    centred = np.broadcast_to((bins.mean - centre)[:, None], (len(sizes), count, 1))
    solved = np.linalg.solve(known, np.concatenate([centred, cross], 2))
    evidence = -(np.linalg.slogdet(known)[1] + (centred * solved)[..., 0].sum(1)) / 2
    gain = float(special.logsumexp((evidence + log_prior)[1:]) - evidence[0])

    shares, means = special.softmax(evidence + log_prior), (cross * solved[..., :1]).sum(1)
    variances = covariance.diagonal(0, 1, 2)[:, count:] - (cross * solved[..., 1:]).sum(1)
    variance = (shares @ (variances + (means - shares @ means) ** 2)).reshape(2, -1)
    mean, shock = (shares @ means).reshape(2, -1), shares @ sizes[:, -1]
    last_shocks = (shares * sizes[:, -1]) @ solved[:, [0, -1], 0] * bins.shock[[0, -1]]
    growth, walk, level_variance = np.polyfit(_AHEAD * width, variance.T, 2).clip(0)
    return gain, Continuation(
        level=centre + mean[:, 0] + last_shocks,
        offset=-last_shocks,
        slope=(mean[:, -1] - mean[:, 0]) / (_AHEAD[-1] * width),
        jump=shock + level_variance,
        walk=walk,
        growth=growth,
        overall=float(np.polyfit(bins.position, bins.mean, 1)[0] / width),
    )


def _binned(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> _Bins:
    values, index = np.unique(x, return_inverse=True)
    count, shared = len(values), 2 * len(values) <= len(x)
    if shared:  # each end is a bin of its own, since the learners have learned its shock
        inner = np.arange(count - 2) * min(_BINS - 2, count - 2) // max(count - 2, 1)
        bin_of = np.r_[0, 1 + inner, 2 + inner.max(initial=-1)]
    else:
        bin_of = np.arange(count) * min(_BINS, count) // count
    bins = bin_of[index]
    total = np.bincount(bins, weights)
    average = lambda values: np.bincount(bins, weights * values) / total
    if shared:  # each row against the others at its value
        sizes, rows = np.bincount(index, weights), np.bincount(index)[index]
        squares = (y - (np.bincount(index, weights * y) / sizes)[index]) ** 2
        squares, counted = squares * rows / np.maximum(rows - 1, 1), weights * (rows > 1)
    else:
        squares, counted = _squares_about_neighbours(x, y), weights
    pooled = np.average(squares, weights=counted)
    noise = np.bincount(bins, counted * squares) + _POOLED_ROWS * pooled
    noise /= np.bincount(bins, counted) + _POOLED_ROWS
    noise *= np.bincount(bins, weights**2) / total**2
    shock = np.bincount(bin_of, np.bincount(index, weights) ** 2) / total**2 * shared
    position, mean = (average(x) - values[0]) / np.ptp(values) - 0.5, average(y)
    # The floor stands for the error of binning, where rows have no noise.
    return _Bins(position, mean, noise + 1e-5 * mean.var() + 1e-12, shock)


def _squares_about_neighbours(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Each row's noise, by the line through its neighbours (Gasser and others, 1986).

    Plain differences would take a slope for noise where rows lie far apart.
    """
    if len(x) < 3:
        return np.full(len(x), y.var())
    order, squares = np.argsort(x, kind="stable"), np.empty(len(x))
    x, y = x[order], y[order]
    span = x[2:] - x[:-2]
    share = np.divide(x[2:] - x[1:-1], span, out=np.full(len(span), 0.5), where=span > 0)
    errors = share * y[:-2] + (1 - share) * y[2:] - y[1:-1]
    squares[order] = np.pad(errors**2 / (1 + share**2 + (1 - share) ** 2), 1, "edge")
    return squares


def _kernels(bins: _Bins, at: np.ndarray) -> Float[np.ndarray, "5 points points"]:
    """Of a constant, a line, the random walks of slope and level, and the random effects."""
    near, far = np.minimum.outer(abs(at), abs(at)), np.maximum.outer(abs(at), abs(at))
    line = np.outer(at, at)
    walk, shocks = near * (line > 0), np.pad(bins.shock, (0, len(at) - len(bins.shock)))
    return np.stack([np.ones_like(line), line, walk**2 * (3 * far - near), walk, np.diag(shocks)])


def _grid(bins: _Bins) -> tuple[Float[np.ndarray, "grid 5"], Float[np.ndarray, " grid"]]:
    """The kernels' variances, with a flat curve first, and their log prior probabilities."""
    least = 1 / (1 / bins.noise).mean()
    most = bins.mean.var() + least

    def ladder(low: float, high: float, count: int) -> list[tuple[float, float]]:
        return [(0, 1 / 2), *((size, 1 / 2 / count) for size in np.geomspace(low, high, count))]

    steepest = most / bins.position.var()  # a line that explains all the means
    trends = [(0, 0, 1 / 2)] + [(steepest, b, p / 2) for b, p in ladder(10 * least, 300 * most, 4)]
    shocks = ladder(least, most / bins.shock.mean(), 5) if bins.shock.any() else [(0, 1)]
    grid = np.array(
        [
            (100 * most, line, bend, walk, shock, p * q * r)
            for (line, bend, p), (walk, q), (shock, r) in itertools.product(
                trends, ladder(least, 5 * most, 4), shocks
            )
        ]
    )
    return grid[:, :-1], np.log(grid[:, -1])
