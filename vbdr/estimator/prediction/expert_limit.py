"""Keeping stray experts near the range of a transformed y.

Far from its own rows, an expert's line may run well past every y that was seen, and the gate still
leaves it a little weight. That hardly changes the density. But a transformation magnifies its long
side hundreds of times, so such an expert can make up most of a row's mean.
"""

import numpy as np
from jaxtyping import Float

from vbdr._base.numerics import namespace
from vbdr.estimator.prediction.tails import centre_and_spread
from vbdr.estimator.response.scalar import Scalar
from vbdr.extend import Pytree, StudentMixture

_ROOM = 2.0  # spreads past the row's own centre, so that a trend can still carry y out of range


class ExpertLimit(Pytree):
    """`end` is the farthest standardised y on the transformation's long `side`, which is 1 or −1.

    Far from the rows, the uncertainty about a line can exceed the spread of y, and the
    transformation would turn that into a mean. So a row's spread counts up to `widest`, or half its
    distance past the end.
    """

    side: float
    end: float
    widest: float = np.inf

    def apply(self, dist: StudentMixture) -> StudentMixture:
        xp, (centre, spread) = namespace(dist.loc), centre_and_spread(dist)
        spread = xp.minimum(spread, xp.maximum(self.widest, self.side * (centre - self.end) / 2))
        limit = xp.maximum(self.side * self.end, self.side * centre + _ROOM * spread)
        gap = xp.maximum(limit - self.side * dist.loc, 0)
        # An expert's noise was seen in the rows, and stays. Only the uncertainty about its line is
        # cut.
        noise = dist.noise_share * dist.scale**2
        variance = xp.minimum(dist.scale**2, xp.maximum(noise, xp.maximum(gap / 2, spread) ** 2))
        return dist.replace(
            loc=xp.where(gap > 0, dist.loc, self.side * limit),
            scale=xp.sqrt(variance),
            noise_share=noise / variance,
        )

    def extended(self, y: Float[np.ndarray, "N P"] | None, total: float) -> "ExpertLimit | None":
        """Past a censored row, y may lie beyond all that was seen."""
        if y is None:
            return None
        return self.replace(end=float(self.side * np.max(self.side * np.append(y, self.end))))


def learn_limit(response: Scalar, y: Float[np.ndarray, " N"]) -> ExpertLimit | None:
    """None if y is bounded on the long side, since the experts past a bound give its mass."""
    if (transform := response.transform) is None or not response.is_transformed:
        return None
    side = 1.0 if transform.rise > transform.fall else -1.0
    bound = response.support.high if side > 0 else response.support.low
    if np.isfinite(bound) or (side < 0 and response.support.positive):
        return None
    return ExpertLimit(side, float(side * np.max(side * y)), widest=1.0)
