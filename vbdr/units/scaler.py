"""A centre and a scale for each column, which outliers cannot drag."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from vbdr._base.numerics import namespace
from vbdr._base.pytree import Pytree


class Bulk(NamedTuple):
    """The ends of most of each column's values. It clips those over `reach` widths beyond."""

    low: Any
    high: Any
    reach: float = 3.0

    @classmethod
    def of(cls, rows: Float[Array, " N *shape"]) -> "Bulk":
        """All but the outer quarter of the values on each side of the median.

        Ties with the median are on neither side, so a column that is mostly zero has a bulk too.
        """
        ordered = jnp.sort(rows, 0)
        middle = ordered[len(rows) // 2][None]
        ranks = jnp.stack(
            [(rows < middle).sum(0) // 4, len(rows) - 1 - (rows > middle).sum(0) // 4]
        )
        low, high = jnp.take_along_axis(ordered, ranks, 0, mode="promise_in_bounds")
        return cls(low, high)

    def limits(self) -> tuple[Any, Any]:
        """A bulk of no width gives no scale, by which a value could be far."""
        xp, width = namespace(self.low), self.high - self.low
        margin = xp.where(width > 0, self.reach * width, xp.finfo(width.dtype).max / 2)
        return self.low - margin, self.high + margin

    def clip(self, rows: Any) -> Any:
        low, high = self.limits()
        return namespace(rows).clip(rows, low[None], high[None])

    def is_two_valued(self, rows: Any) -> Any:
        near = lambda end: abs(rows - end[None]) <= 1e-3 * (self.high - self.low)[None]
        return (near(self.low) | near(self.high)).all(0)


class Scaler(Pytree):
    """The centre is held as one of the column's own values plus an offset.

    A shift of 10⁹ is then removed exactly, even in float32.
    """

    origin: Any
    offset: Any
    scale: Any

    @staticmethod
    def of(rows: Any, bulk: Bulk | None = None, weights: np.ndarray | None = None) -> "Scaler":
        """The mean and the standard deviation of `rows` `[N, ...]`, with far values clipped.

        A column of two values gets half their gap, or a rare indicator would become huge. A
        constant one gets its own size.
        """
        xp, bulk = namespace(rows), Bulk.of(rows) if bulk is None else bulk
        gap = bulk.high - bulk.low
        width = xp.where(gap > 0, gap, xp.where(bulk.low == 0, 1, abs(bulk.low)))
        relative = (bulk.clip(rows) - bulk.low[None]) / width[None]
        mean = xp.average(relative, 0, weights)
        variance = xp.average((relative - mean[None]) ** 2, 0, weights)
        variance = xp.where(gap > 0, xp.where(bulk.is_two_valued(rows), 0.25, variance), 1)
        return Scaler(bulk.low, width * mean, width * xp.sqrt(variance))

    @staticmethod
    def of_exact(rows: Array, remainder: Array | None) -> "Scaler":
        """The same for rows whose last digits are in `remainder`. The rest may all be equal."""
        if remainder is None:
            return Scaler.of(rows)
        origin = Bulk.of(rows).low
        near = rows - origin[None] + remainder
        scaler, constant = Scaler.of(near), (near == near[:1]).all(0) & (origin != 0)
        return Scaler(
            origin, scaler.centre, namespace(rows).where(constant, abs(origin), scaler.scale)
        )

    @property
    def centre(self) -> Any:
        return self.origin + self.offset

    def apply(self, rows: Any, remainder: Any = None, level: Any = 1) -> Any:
        """For rows `[N, ...]`. The centre is taken `level` times."""
        lead = (None,) * (rows.ndim - self.origin.ndim)
        with np.errstate(over="ignore"):
            near = rows - level * self.origin[lead]
            near = near if remainder is None else near + remainder
            return (near - level * self.offset[lead]) / self.scale[lead]
