"""The distribution of y as it is recorded."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from vbdr._base import checks
from vbdr._base.pytree import namespace
from vbdr.predictive import calibrated, regions
from vbdr.predictive.base import ScalarDistribution
from vbdr.predictive.censoring import is_censored
from vbdr.predictive.mixture import VarianceParts
from vbdr.predictive.observed import moments, peaks
from vbdr.predictive.observed.support import Support
from vbdr.predictive.observed.warp import Warp
from vbdr.predictive.rescaled import Rescaled


class Observed(ScalarDistribution):
    """A latent value is unwarped, and then recorded as `support` says.

    `prob` is a probability for a count, and at a bound of a y that is not rounded. For a rounded
    y it is the probability of the cell around y, over the step. Elsewhere it is a density.
    """

    latent: Rescaled
    support: Support
    warp: Warp | None = None

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.latent.batch_shape

    @property
    def weights(self) -> Any:
        return self.latent.weights

    @property
    def _is_whole(self) -> bool:
        return self.support.whole

    @property
    def _bounds(self) -> tuple[float, ...]:
        return () if self.support.whole else self.support.bounds

    def __getitem__(self, rows: Any) -> Self:
        return self.replace(latent=self.latent[rows])

    def _inward(self, y: Array | np.ndarray) -> Any:
        return y if self.warp is None else self.warp.apply(y)

    def _outward(self, values: Array | np.ndarray) -> Any:
        return self.support.record(values if self.warp is None else self.warp.undo(values))

    def log_prob(self, y: ArrayLike) -> Any:
        if is_censored(y):
            return self._log_prob_of_censored(y)
        y, support = checks.argument("y", y, self.batch_shape), self.support
        xp = namespace(self, y)
        if support.step:
            y = xp.round(y) if support.whole else y
            return self._log_mass(y, y) - np.log(support.step)
        outside = support.excludes(y, y)
        density = self.latent.log_prob(self._inward(y))
        density = density if self.warp is None else density + self.warp.log_slope(y)
        for bound in map(np.array, support.bounds):
            density = xp.where(y == bound, self._log_mass(bound, bound), density)
        return xp.where(outside, -np.inf, density)

    def _log_mass(self, lower: Array | np.ndarray, upper: Array | np.ndarray) -> Any:
        mass = self.latent._log_mass(*map(self._inward, self.support.cell(lower, upper)))
        return namespace(mass).where(self.support.excludes(lower, upper), -np.inf, mass)

    def _threshold(self, y: ArrayLike) -> Any:
        return self._inward(self.support.threshold(checks.argument("y", y, self.batch_shape)))

    def cdf(self, y: ArrayLike) -> Any:
        return self.latent.cdf(self._threshold(y))

    def sf(self, y: ArrayLike) -> Any:
        return self.latent.sf(self._threshold(y))

    def _cdf_across(self, y: np.ndarray) -> tuple[Any, Any]:
        support = self.support
        ends = np.where(support.excludes(y, y), support.threshold(y), support.cell(y, y))
        first, last = (self.latent.cdf(self._inward(end)) for end in ends)
        return first, last

    def quantile(self, q: ArrayLike) -> Any:
        return self._outward(self.latent.quantile(q))

    def interval(self, level: ArrayLike = 0.9) -> tuple[Any, Any]:
        """For a rounded y it reaches half a step past the quantiles, to hold what is recorded."""
        (lower, upper), support = super().interval(level), self.support
        half, low = support.step / 2 * (not support.whole), 0 if support.positive else support.low
        return (lower - half).clip(low), (upper + half).clip(None, support.high)

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Any:
        return self._outward(self.latent.sample(key, shape))

    def mean(self) -> Any:
        if self.warp is None:
            return self.latent.mean()
        if isinstance(self.latent.base, calibrated.Calibrated):
            return self._calibrated_moments()[0]
        return moments.of(self.latent, self.warp, self.support)[0]

    def variance(self) -> Any:
        return sum(self.variance_parts())

    def variance_parts(self) -> VarianceParts:
        """The variance split into noise, between-expert and parameter parts."""
        if self.warp is None:
            return self.latent.variance_parts()
        if isinstance(self.latent.base, calibrated.Calibrated):
            before = self.replace(latent=self.latent.replace(base=self.latent.base.base))
            return before.variance_parts().scaled_to(self._calibrated_moments()[1])
        return moments.of(self.latent, self.warp, self.support)[1]

    def _calibrated_moments(self) -> tuple[np.ndarray, np.ndarray]:
        return calibrated.moments(
            self.latent.base, lambda z: self._outward(self.latent._outward(z))
        )

    def modes(self, min_height: float = 0.01) -> Any:
        """Each row's local maxima, highest first: a list of arrays. Not for use under `jit`.

        Maxima lower than `min_height` times the highest are left out. A bound comes first, if it
        holds at least `min_height` of the mass.
        """
        if not self.support.bounds:
            return super().modes(min_height)
        checks.probability("min_height", min_height)
        return regions.by_row(self, peaks.modes, min_height)

    def _highest_density(self, level: float) -> Any:
        search = peaks.highest_density if self.support.bounds else regions.highest_density
        return regions.by_row(self, search, level)
