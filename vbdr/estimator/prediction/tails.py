"""Power-law tails, by peaks over a threshold (Pickands, 1975).

Gaussian experts can follow any tail as far as the rows go, and no farther. So a generalised Pareto
distribution is fitted to the largest errors on each side. If it is a power law, one more Student
component, with the weight of one row, carries it on.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import stats

from vbdr._base.numerics import namespace
from vbdr.estimator.features.scaling import weighted_quantile
from vbdr.estimator.features.training import Training
from vbdr.estimator.prediction.change import location
from vbdr.estimator.response.scalar import Scalar
from vbdr.extend import Pytree, StudentMixture
from vbdr.predictive.wrappers.host import mapped

_LEAST_PEAKS = 30
_EVIDENCE = 2.0  # nats over an exponential tail, which is itself far heavier than a Gaussian's
_USUAL_RATIO, _RATIO_SPREAD = 0.7, 0.25
_LEAST_DF = 2.2  # so that the variance exists
_BEYOND = 30  # the component agrees with the power law at a chance so many times below one row's
# A transformation can magnify a few errors into a law that no y bears out, and its tail would be
# most of the mean. So at those two chances it goes at most so many times as far as the farthest y.
_FARTHEST = np.array([2, 12])


class Tails(Pytree):
    """A component for each heavy side. Its `loc` and `scale` are in spreads from the row's mean."""

    weight: Float[np.ndarray, " sides"]
    loc: Float[np.ndarray, " sides"]
    scale: Float[np.ndarray, " sides"]
    df: Float[np.ndarray, " sides"]

    def extended(self, y: Any, total: float) -> "Tails":
        return self

    def apply(self, dist: StudentMixture) -> StudentMixture:
        xp, (centre, spread) = namespace(dist.loc), centre_and_spread(dist)
        added = {
            "log_weights": xp.log(self.weight)[None],
            "loc": centre + spread * self.loc[None],
            "scale": spread * self.scale[None],
            "df": self.df[None],
            "noise_share": xp.ones((1, 1)),
        }
        dist = dist.replace(log_weights=dist.log_weights + xp.log1p(-self.weight.sum()))
        full = lambda field: xp.broadcast_to(field, added["loc"].shape).astype(centre.dtype)
        join = lambda name: xp.concatenate(
            [vars(dist)[name].astype(centre.dtype), full(added[name])], 1
        )
        return dist.replace(**{name: join(name) for name in added})


def centre_and_spread(dist: Any) -> tuple[Any, Any]:
    """`[N, 1]` each. A rare wide component hardly moves this spread, as it would the variance."""
    xp = namespace(dist.loc)
    average = lambda values: (xp.exp(dist.log_weights) * values).sum(1, keepdims=True)
    centre = location(dist)
    return centre, xp.exp(average(xp.log(dist.scale))) + average(xp.abs(dist.loc - centre))


class _Pareto(NamedTuple):
    threshold: float
    share: float  # of the rows, that lie beyond it
    shape: float
    scale: float

    def isf(self, chance: np.ndarray) -> np.ndarray:
        return stats.genpareto.isf(chance / self.share, self.shape, self.threshold, self.scale)


def learn_tails(dist: StudentMixture, rows: Training, response: Scalar) -> Tails | None:
    """`dist` predicts the standardised y. The power law is one of y in the user's units."""
    y, weights = rows.y[:, 0], rows.weights
    (centre, spread), count, support = centre_and_spread(dist), weights.sum(), response.support
    errors = (y - centre[:, 0]) / spread[:, 0]
    # Each error is given to one typical row.
    unit = response.scaler.scale[0] * np.median(spread)
    origin = response.scaler.centre[0] + response.scaler.scale[0] * np.median(centre)
    through = lambda method, v: (
        v if response.transform is None else mapped(response.transform, method, v)
    )
    values, sides = through("forward", origin + unit * errors), []
    for sign, bounded in (
        (-1, support.low > -np.inf or support.positive),
        (1, support.high < np.inf),
    ):
        if not bounded and (law := _power_law(sign * values, weights)):
            chances = np.array([1, 1 / _BEYOND]) / count
            middle, end = (
                sign * through("forward", np.array(origin)),
                max(sign * np.array(response.extent)),
            )
            ends = np.minimum(law.isf(chances), middle + _FARTHEST * (end - middle))
            near, far = (through("inverse", sign * ends) - origin) / unit
            df = max(1 / law.shape, _LEAST_DF)
            sides.append([1 / count, near, abs(far - near) / stats.t.isf(1 / _BEYOND, df), df])
    return Tails(*np.transpose(sides)) if sides else None


def _power_law(values: np.ndarray, weights: np.ndarray) -> _Pareto | None:
    """At the posterior's mode, along the one ratio of shape to scale that fixes both.

    That ratio is one over the distance from the threshold to the law's origin, which for Pareto and
    Student tails lies a little short of the median. A log-normal prior says so.
    """
    share = min(3 / np.sqrt(weights.sum()), 0.2)
    median, threshold = weighted_quantile(values, weights, [0.5, 1 - share])
    peaks = values > threshold
    if peaks.sum() < _LEAST_PEAKS or threshold == median:
        return None
    excess, own = values[peaks] - threshold, weights[peaks]
    mean = np.average(excess, weights=own)
    scores = np.linspace(-8, 8, 161)
    ratios = _USUAL_RATIO * np.exp(_RATIO_SPREAD * scores) / (threshold - median)
    shapes = np.average(np.log1p(ratios[:, None] * excess), 1, own)
    gains = own.sum() * (np.log(mean * ratios / shapes) - shapes) - scores**2 / 2
    best = gains.argmax()
    if not gains[best] > _EVIDENCE:
        return None
    shape = min(shapes[best], 1)  # a heavier law has no mean, and is more likely a few typos
    return _Pareto(float(threshold), own.sum() / weights.sum(), shape, shapes[best] / ratios[best])
