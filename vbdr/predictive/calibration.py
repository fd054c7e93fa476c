"""What `calibrate` learns: a move of the experts, and then a map of normal scores."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from vbdr._base import tiles
from vbdr._base.programs import jit
from vbdr._base.pytree import Pytree, cast_floats, static
from vbdr.predictive.maps.spline import Spline
from vbdr.predictive.mixture import StudentMixture
from vbdr.predictive.wrappers.calibrated import Calibrated


class Move(Pytree):
    """The components are shifted, and `spread` about their mean.

    Each has its scale multiplied by `stretch`, and keeps at most `df` degrees of freedom.
    """

    shift: Float[np.ndarray, ""]
    spread: Float[np.ndarray, ""]
    stretch: Float[np.ndarray, ""]
    df: Float[np.ndarray, ""]

    def apply(self, base: StudentMixture) -> StudentMixture:
        size = tiles.rows_per_tile(4 * base.loc.shape[-1])
        return tiles.by_rows(self._apply, base, base.batch_shape, size, self)

    @jit()
    def _apply(self, base: StudentMixture) -> StudentMixture:
        move, mean = cast_floats(self, base.loc.dtype), base.mean()[..., None]
        loc = mean + move.shift + move.spread * (base.loc - mean)
        return base.replace(
            loc=loc, scale=base.scale * move.stretch, df=jnp.minimum(base.df, move.df)
        )


class Calibration(Pytree):
    """`count` rows were used."""

    spline: Spline
    count: int = static()
    move: Move | None = None

    def extended(self, y: object, total: float) -> None:
        """It does not hold for a fit that has seen further rows."""

    def apply(self, base: StudentMixture) -> Calibrated:
        return Calibrated(base if self.move is None else self.move.apply(base), self.spline)
