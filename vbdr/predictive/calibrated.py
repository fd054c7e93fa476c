"""A mixture whose CDF has been passed through a smooth increasing map."""

from collections.abc import Sequence
from typing import Any, Self

import jax
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy import special

from vbdr._base import checks
from vbdr._base.pytree import Pytree, is_traced, namespace, static
from vbdr.predictive.base import ScalarDistribution, sample_shape
from vbdr.predictive.censoring import is_censored
from vbdr.predictive.mixture import StudentMixture


class Calibration(Pytree):
    """The calibrated quantile at the normal score s is the mixture's at the normal score z(s).

    z is a quadratic spline with these `values` and `slopes` at its `knots`, and straight beyond
    them. `count` rows were used.
    """

    knots: Float[np.ndarray, " knots"]
    slopes: Float[np.ndarray, " knots"]
    values: Float[np.ndarray, " knots"]
    count: int = static()

    def apply(self, base: StudentMixture) -> "Calibrated":
        return Calibrated(base, self)

    def _piece(self, ends: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The knot at or below each point, and the spline's curvature there."""
        index = np.searchsorted(ends, at, "right")
        bends = np.pad(np.diff(self.slopes) / np.diff(self.knots), 1)
        return np.maximum(index - 1, 0), bends[index]

    def to_base(self, score: np.ndarray) -> np.ndarray:
        knot, bend = self._piece(self.knots, score)
        step = score - self.knots[knot]
        return self.values[knot] + step * (self.slopes[knot] + np.where(bend, step, 0) * bend / 2)

    def from_base(self, score: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """s, and dz/ds there."""
        knot, bend = self._piece(self.values, score)
        rise, first = score - self.values[knot], self.slopes[knot]
        slope = np.sqrt(first**2 + 2 * bend * np.where(bend, rise, 0))
        return self.knots[knot] + 2 * rise / (first + slope), slope


class Move(Pytree):
    """The components are shifted and `spread` about their mean. Each has its scale stretched, and
    keeps at most `df`."""

    shift: Float[np.ndarray, ""]
    spread: Float[np.ndarray, ""]
    stretch: Float[np.ndarray, ""]
    df: Float[np.ndarray, ""]

    def apply(self, base: StudentMixture) -> StudentMixture:
        mean = (namespace(base).exp(base.log_weights) * base.loc).sum(-1, keepdims=True)
        loc = mean + float(self.shift) + float(self.spread) * (base.loc - mean)
        scale = base.scale * float(self.stretch)
        return base.replace(loc=loc, scale=scale, df=base.df.clip(None, float(self.df)))


class MovedCalibration(Calibration):
    """The map acts on the mixture after a `move`."""

    move: Move

    def apply(self, base: StudentMixture) -> "Calibrated":
        return Calibrated(self.move.apply(base), self)


class Calibrated(ScalarDistribution):
    """It is evaluated on the host, in float64, and so not under `jit`."""

    base: StudentMixture
    calibration: Calibration

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.base.batch_shape

    @property
    def weights(self) -> Array:
        return self.base.weights

    def __getitem__(self, rows: Any) -> Self:
        return self.replace(base=self.base[rows])

    def _score(self, y: ArrayLike) -> np.ndarray:
        return self.calibration.from_base(normal_score(self.base, y))[0]

    def log_prob(self, y: ArrayLike) -> Any:
        if is_censored(y):
            return self._log_prob_of_censored(y)
        old = normal_score(self.base, y).clip(-1e150, 1e150)
        new, slope = self.calibration.from_base(old)
        density = np.asarray(self.base.log_prob(y), float)
        return np.where(density > -np.inf, density + (old**2 - new**2) / 2 - np.log(slope), density)

    def _log_mass(self, lower: Array | np.ndarray, upper: Array | np.ndarray) -> Any:
        first, last = (normal_score(self.base, end) for end in (lower, upper))
        (start, _), (end, _) = map(self.calibration.from_base, (first, last))
        with np.errstate(all="ignore"):
            near, far = np.minimum(end, -start), np.minimum(start, -end)
            tail = special.log_ndtr(near)
            wide = tail + np.log(-np.expm1(special.log_ndtr(far) - tail))
            # Across a narrow interval the scores' difference is lost, but the density ratio holds.
            middle = first / 2 + last / 2
            new, slope = self.calibration.from_base(middle)
            mass = np.asarray(self.base._log_mass(lower, upper), float)
            narrow = mass + (middle**2 - new**2) / 2 - np.log(slope)
            return np.where(mass > -np.inf, np.where(last - first < 0.01, narrow, wide), mass)

    def cdf(self, y: ArrayLike) -> Any:
        return special.ndtr(self._score(y))

    def sf(self, y: ArrayLike) -> Any:
        return special.ndtr(-self._score(y))

    def quantile(self, q: ArrayLike) -> Any:
        checks.probability("q", q)
        return self.at_score(special.ndtri(checks.argument("q", q, self.batch_shape)))

    def at_score(self, score: np.ndarray) -> np.ndarray:
        """The quantile at Φ(score). An upper one is a lower one of the mirror image."""
        old = self.calibration.to_base(score)
        tail = np.where(np.isfinite(old), np.maximum(special.ndtr(-np.abs(old)), 1e-36), 0)
        return np.asarray(self.base._tail_quantile(tail, old > 0), float)

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Any:
        scores = jax.random.normal(key, sample_shape(shape) + self.batch_shape)
        return self.at_score(np.asarray(scores, float))

    def mean(self) -> Any:
        return moments(self, lambda values: values)[0]

    def variance(self) -> Any:
        return moments(self, lambda values: values)[1]


def normal_score(base: StudentMixture, y: ArrayLike) -> np.ndarray:
    """Φ⁻¹(F(y)), from the log of the nearer tail, which does not underflow."""
    if is_traced(base, y):
        raise ValueError("A calibrated distribution cannot be used under jit, vmap or grad.")
    y = checks.argument("y", y, base.batch_shape)
    below, above = (
        np.asarray(base._log_mass(*ends), float) for ends in ((-np.inf, y), (y, np.inf))
    )
    return np.where(below < above, 1, -1) * special.ndtri_exp(np.minimum(below, above))


def moments(dist: Calibrated, outward: Any, cap: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of `outward` of the value, from its quantiles up to `cap`.

    They are close together in the middle, since between two modes the quantile leaps.
    """
    edges = np.sinh(np.linspace(-2.5, 2.5, 161)) * 0.75
    masses = np.diff(special.ndtr(np.r_[-np.inf, edges, np.inf]))
    scores = (
        -np.diff(np.exp(-(np.r_[-np.inf, edges, np.inf] ** 2) / 2)) / (2 * np.pi) ** 0.5 / masses
    )
    scores = np.minimum(scores, special.ndtri(cap))
    values = outward(dist.at_score(scores.reshape(-1, *[1] * len(dist.batch_shape))))
    mean = np.tensordot(masses, values, 1)
    return mean, np.tensordot(masses, (values - mean) ** 2, 1)
