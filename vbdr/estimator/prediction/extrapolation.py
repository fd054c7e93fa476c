"""Beyond the training range and at new levels, trends go on and intervals widen.

A gate knows nothing out there. So the mixture is asked about the nearest row inside the
range, and its answer is moved along the trend and given more variance.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from vbdr._base.numerics import namespace, product
from vbdr.estimator.features.training import Inputs
from vbdr.estimator.learners.level_effects import LevelEffects, NewLevel
from vbdr.estimator.prediction.change import Change
from vbdr.extend import Pytree


class Extrapolation(Pytree):
    """At h beyond the range, y gains r · offset ± slope · h, where r = min(h/onset, 1).

    Its variance gains r² · jump + walk · h + growth · h². Its spread is multiplied by
    1 + `stretch` · h, along whichever direction gives most.

    A first axis of 2 is the end of the range. The D directions are the F features, and then the
    sets of `related` ones, which move together. The experts see `free` features as they are. For
    each response, there are the levels' `own` lines and the `new` levels' spreads. All is in a
    `unit` of the mixture's own y.
    """

    low: Float[np.ndarray, " F"]
    high: Float[np.ndarray, " F"]
    related: Float[np.ndarray, "sets F"]
    onset: Float[np.ndarray, " D"]
    slopes: Float[np.ndarray, "2 D P"]
    offset: Float[np.ndarray, "2 D P"]
    jump: Float[np.ndarray, "2 D P"]
    walk: Float[np.ndarray, "2 D P"]
    growth: Float[np.ndarray, "2 D P"]
    stretch: Float[np.ndarray, "2 D P"]
    free: Bool[np.ndarray, " F"] | None = None
    own: tuple[tuple[LevelEffects, ...], ...] = ()
    new: tuple[tuple[NewLevel, ...], ...] = ()
    unit: float = 1.0

    def _drawn_back(self, z: Any) -> tuple[Any, list[Any]]:
        """z after related features have gone back together, and at each end every direction's h.

        Clipping them one by one would change their differences, which y may hang on.
        """
        xp, low, high = namespace(z), self.low[None], self.high[None]
        joint: tuple[list[Any], list[Any]] = [], []
        for signs in self.related:
            for steps, outward in zip(joint, (-signs[None], signs[None]), strict=True):
                excess = xp.where(outward > 0, z - high, xp.where(outward < 0, low - z, 0))
                to_centre = xp.where(outward != 0, z * outward, xp.inf).min(1)  # none may pass it
                steps.append(xp.maximum(xp.minimum(excess.max(1), to_centre), 0))
                z = z - steps[-1][:, None] * outward
        alone = xp.maximum(low - z, 0), xp.maximum(z - high, 0)
        return z, [xp.column_stack([own, *steps]) for own, steps in zip(alone, joint, strict=True)]

    def nearest(self, inputs: Inputs, for_experts: bool = False) -> Inputs:
        """Just outside the range, so that learners can tell a forecast from a row at the edge."""
        z = self._drawn_back(inputs.z)[0].clip(self.low[None] - 1e-9, self.high[None] + 1e-9)
        inside = inputs._replace(z=z)
        for level in self.new[0] if self.new else ():
            inside = level.filled(inside)
        if for_experts and self.free is not None:
            return inside._replace(z=inside.z + self.free[None] * (inputs.z - z))
        return inside

    def covering(self, z: Float[np.ndarray, "N F"]) -> "Extrapolation":
        low, high = np.minimum(self.low, z.min(0)), np.maximum(self.high, z.max(0))
        kept = np.pad([low == self.low, high == self.high], ((0, 0), (0, len(self.related))))
        return self.replace(low=low, high=high, offset=self.offset * kept[..., None])

    def change(self, inputs: Inputs) -> Change:
        xp, (z, ends) = namespace(inputs.z), self._drawn_back(inputs.z)
        rise, variance, uncertainty, wider = xp.zeros((4, len(z), self.jump.shape[-1]), z.dtype)
        for end, (sign, h) in enumerate(zip((-1, 1), ends, strict=True)):
            r = xp.minimum(h / self.onset[None], 1)
            rise += sign * product(h, self.slopes[end]) + product(r, self.offset[end])
            for term, sizes in ((r**2, self.jump), (h, self.walk), (h**2, self.growth)):
                variance += product(term, sizes[end])
            wider = xp.maximum(wider, (h[..., None] * self.stretch[end][None]).max(1))
        # A table with categories is never traced, so these are NumPy arrays.
        for response, (own, new) in enumerate(zip(self.own, self.new, strict=True)):
            for lines in own:
                step = inputs.z - z.clip(self.low, self.high)
                rise[:, response] += lines.rise(inputs, step)
                variance[:, response] += lines.variance_of_rise(inputs, step)
            for level in new:
                variance[:, response] += (added := level.variance(inputs))
                uncertainty[:, response] += added**2 / level.df
        share = wider * (wider + 2)  # experts that go on by themselves move apart by themselves
        scaled = self.unit * rise, self.unit**2 * variance, self.unit**4 * uncertainty
        return Change(*scaled, share, share * (self.free is None))
