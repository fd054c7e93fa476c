"""Beyond the training range and at new levels, trends go on and intervals widen.

A gate knows nothing out there. So the mixture is asked about the nearest row inside the
range, and its answer is moved along the trend and given more variance.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from vbdr._base.numerics import Values, namespace, product
from vbdr._base.pytree import Pytree
from vbdr.estimator.features.training import Inputs
from vbdr.estimator.guides.level_effects import LevelEffects, NewLevel
from vbdr.predictive.base import Distribution
from vbdr.predictive.counts import NegativeBinomialMixture
from vbdr.predictive.mixture import StudentMixture

_WIDEST_RATE = 4.0  # the variance of a log rate; a negative binomial cannot follow a larger one


class Change(NamedTuple):
    """What each row's distribution gains: `doubt` is Σ variance² / df over the variance's parts."""

    rise: Float[Values, "N P"]
    variance: Float[Values, "N P"]
    doubt: Float[Values, "N P"]

    def apply(self, dist: Any) -> Distribution:
        rise, added, doubt = (values.astype(dist.loc.dtype) for values in self)
        xp = namespace(dist.loc)
        if isinstance(dist, NegativeBinomialMixture):  # these are changes in the log rate
            added = xp.minimum(added, _WIDEST_RATE)
            loc = dist.loc * xp.exp(xp.clip(rise, -30, 30) + added / 2)
            return dist.replace(loc=loc, dispersion=dist.dispersion + added)
        if isinstance(dist, StudentMixture):
            total = dist.scale**2 + added
            own = dist.scale**2 / total
            # Satterthwaite's degrees of freedom, but never more than the component had.
            df = xp.where(doubt > 0, 1 / (own / dist.df + doubt / total / total), dist.df)
            return dist.replace(
                loc=dist.loc + rise,
                scale=xp.sqrt(total),
                df=xp.minimum(df, dist.df),
                noise_share=dist.noise_share * own,
            )
        # A component's coordinates share one inflation, so the least sure of them sets it.
        extra = (added[:, None] / (dist.scale_factor**2).sum(2)[None]).max(2)
        return dist.replace(loc=dist.loc + rise[:, None], inflation=dist.inflation + extra)


class Extrapolation(Pytree):
    """At h beyond the range, y gains r · offset ± slope · h, where r = min(h/onset, 1).

    Its variance gains r² · jump + walk · h + growth · h². A first axis of 2 is the end of the
    range. The experts see `free` features as they are. For each response, there are the levels'
    `own` lines and the `new` levels' spreads. All is in a `unit` of the mixture's own y.
    """

    low: Float[np.ndarray, " F"]
    high: Float[np.ndarray, " F"]
    slopes: Float[np.ndarray, "2 F P"]
    onset: Float[np.ndarray, " F"]
    jump: Float[np.ndarray, "*ends F P"]
    growth: Float[np.ndarray, "2 F P"]
    offset: Float[np.ndarray, "2 F P"] | None = None
    walk: Float[np.ndarray, "2 F P"] | None = None
    free: Bool[np.ndarray, " F"] | None = None
    own: tuple[tuple[LevelEffects, ...], ...] = ()
    new: tuple[tuple[NewLevel, ...], ...] = ()
    unit: float = 1.0

    def nearest(self, inputs: Inputs, for_experts: bool = False) -> Inputs:
        """Just outside the range, so that guides can tell a forecast from a row at the edge."""
        xp = namespace(inputs.z)
        z = xp.clip(inputs.z, self.low[None] - 1e-9, self.high[None] + 1e-9)
        inside = inputs._replace(z=z)
        for level in self.new[0] if self.new else ():
            inside = level.filled(inside)
        if for_experts and self.free is not None:
            return inside._replace(z=inside.z + self.free[None] * (inputs.z - z))
        return inside

    def covering(self, z: Float[np.ndarray, "N F"]) -> "Extrapolation":
        low, high = np.minimum(self.low, z.min(0)), np.maximum(self.high, z.max(0))
        kept = np.stack([low == self.low, high == self.high])[..., None]
        offset = None if self.offset is None else self.offset * kept
        return self.replace(low=low, high=high, offset=offset)

    def change(self, inputs: Inputs) -> Change:
        z, xp = inputs.z, namespace(inputs.z)
        ends = xp.maximum(self.low[None] - z, 0), xp.maximum(z - self.high[None], 0)
        rise, variance, doubt = xp.zeros((3, len(z), self.jump.shape[-1]), z.dtype)
        for end, (sign, distance) in enumerate(zip((-1, 1), ends, strict=True)):
            ramp = xp.minimum(distance / self.onset[None], 1)
            rise = rise + sign * product(distance, self.slopes[end])
            variance = variance + product(
                ramp**2, xp.broadcast_to(self.jump, self.growth.shape)[end]
            )
            variance = variance + product(distance**2, self.growth[end])
            if self.offset is not None and self.walk is not None:
                rise = rise + product(ramp, self.offset[end])
                variance = variance + product(distance, self.walk[end])
        # A table with categories is never traced, so these are NumPy arrays.
        for response, (own, new) in enumerate(zip(self.own, self.new, strict=True)):
            for lines in own:
                rise[:, response] += lines.rise(inputs, ends[1] - ends[0])
                variance[:, response] += lines.variance_of_rise(inputs, ends[1] - ends[0])
            for level in new:
                variance[:, response] += (added := level.variance(inputs))
                doubt[:, response] += added**2 / level.df
        return Change(self.unit * rise, self.unit**2 * variance, self.unit**4 * doubt)
