"""Parts and models whose mathematics is written for standard coordinates.

Their public hooks take and give values in the data's units, as those of a user's parts do. Each
changes coordinates and calls the method of the same name with an underscore before it.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np
from jax import Array
from jaxtyping import Float, Int

from vbdr._base.pytree import assemble
from vbdr._base.standard import Standard, Zero
from vbdr.block import Block
from vbdr.data import Data
from vbdr.engine.model import Updatable, withdraw_if_overridden
from vbdr.engine.state import Sums
from vbdr.engine.unconstrained import Draw, Point, Unconstrained, public
from vbdr.units.maps import Survey, Units
from vbdr.units.scaled import joined, split

Conversions = dict[str, Callable[[Units, Any], Any]]


class _WithStandard(dict):
    """A draw in the data's units that keeps its standard form, in which float32 is enough.

    One that a subclass makes from it is a plain dictionary, and is read in the data's units.
    """

    standard: tuple[Any, Draw, Units | None]


class Standardising(Updatable[Any, Sums, Any]):
    """Its posterior is a `Scaled`, unless it was started from a sample that has no survey."""

    #: For each field that has units: from the data's to standard coordinates.
    prior_units: ClassVar[Conversions] = {}
    #: For each draw that has units: from standard coordinates to the data's.
    draw_units: ClassVar[Conversions] = {}
    #: The coordinates that `in_standard` made this copy for.
    _units: ClassVar[Units | None] = None

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        changes = "_log_likelihood", "_statistics"
        if own := [name for name in changes if hasattr(cls, name)]:
            withdraw_if_overridden(cls, Standardising._log_density, *own)
        if hasattr(cls, "_divergence"):
            withdraw_if_overridden(cls, Standardising._unconstrained, "_divergence")

    def in_standard(self, units: Units | None) -> Self:
        """A copy for use within one trace, whose prior values are all in these coordinates."""

        def converted(name: str, value: Any) -> Any:
            if isinstance(value, Zero) and self._is_in_data_units(
                name.replace("mean", "precision")
            ):
                value = value.value
            if isinstance(value, Standard):
                return value.value
            return value if units is None or value is None else self.prior_units[name](units, value)

        values = {name: converted(name, getattr(self, name)) for name in self.prior_units}
        return assemble(type(self), vars(self) | values | {"_units": units})

    def _constant_columns(self, width: int) -> Array | np.ndarray:
        """They carry the centres of all the others, so no prior may switch them off."""
        return np.zeros(width, bool) if self._units is None else self._units.x.constant != 0

    def _is_in_data_units(self, *names: str) -> bool:
        return any(not isinstance(getattr(self, name), Standard | None) for name in names)

    @abc.abstractmethod
    def units_from(self, survey: Survey) -> Units | None:
        """The coordinates that suit it. None takes the rows as they are."""

    def units_in_use(self, units: Units) -> Units:
        """Those that a posterior holds, unless they depend on its values."""
        return units

    def opened(self, posterior: Any) -> tuple[Self, Any, Units | None]:
        """Itself and `posterior` in standard coordinates, and those."""
        standard, units = split(posterior)
        units = units and self.units_in_use(units)
        return self.in_standard(units), standard, units

    def standard_block(self, units: Units | None, block: Block) -> Block:
        return block if units is None else units.block(block)

    def _started(self, sample: Block, *rest: Any) -> Any:
        held = sample.survey and self.units_from(sample.survey)
        own, _, units = self.opened(joined(None, held))
        return joined(own._start(self.standard_block(units, sample), *rest), held)

    def check(self, data: Data, posterior: Any = None) -> None:
        self._check(data, split(posterior)[0])

    def event_shape(self, posterior: Any) -> tuple[int, ...]:
        return self._event_shape(split(posterior)[0])

    def prepare(self, posterior: Any) -> Any:
        own, standard, _ = self.opened(posterior)
        return joined(own._prepare(standard), split(posterior)[1])

    def update(self, posterior: Any, statistics: Sums, step_size: Float[Array, ""]) -> Any:
        own, standard, _ = self.opened(posterior)
        return joined(own._update(standard, statistics, step_size), split(posterior)[1])

    def extrapolate(self, new: Any, old: Any, momentum: Float[Array, ""]) -> Any:
        standard, units = split(new)
        return joined(self._extrapolate(standard, split(old)[0], momentum), units)

    def recentre(self, statistics: Sums, old: Any, new: Any) -> Sums:
        own, standard, _ = self.opened(new)
        return own._recentre(statistics, split(old)[0], standard)

    def draw(self, posterior: Any, key: Array) -> dict[str, Array]:
        own, standard, units = self.opened(posterior)
        return self.draws_in(units, own._draw(standard, key))

    def draws_in(self, units: Units | None, standard: dict[str, Any]) -> dict[str, Any]:
        """Draws, with any leading axes, in the data's units."""
        if units is None:
            return standard
        known = self.draw_units
        return {name: known[name](units, v) if name in known else v for name, v in standard.items()}

    def _log_density_of(self, draw: Draw, block: Block) -> Float[Array, "K N"]:
        """`log_density`. In standard coordinates it lacks y's log Jacobian, which is constant."""
        if not isinstance(draw, _WithStandard):
            return self._log_density(draw, block)
        own, standard, units = draw.standard
        block = self.standard_block(units, block)
        designs = {name: getattr(block, name)._for_lines() for name in ("x", "gate_x")}
        return own._log_density(standard, dataclasses.replace(block, **designs))

    def _unconstrained_of(self, posterior: Any, used: Int[Array, " U"]) -> Unconstrained:
        own, standard, units = self.opened(posterior)
        found = own._unconstrained(standard, used)

        def draw(point: Point) -> Draw:
            values = found.draw(point)
            converted = _WithStandard(self.draws_in(units, public(values)))
            converted.standard = own, values, units
            return converted

        return found._replace(draw=draw)

    @abc.abstractmethod
    def _start(self, sample: Block, given: Any, /) -> Any: ...

    def _check(self, data: Data, posterior: Any) -> None:
        pass

    def _event_shape(self, posterior: Any) -> tuple[int, ...]:
        return ()

    def _prepare(self, posterior: Any) -> Any:
        return posterior

    @abc.abstractmethod
    def _update(self, posterior: Any, statistics: Sums, step_size: Float[Array, ""]) -> Any: ...

    def _extrapolate(self, new: Any, old: Any, momentum: Float[Array, ""]) -> Any:
        return new

    def _recentre(self, statistics: Sums, old: Any, new: Any) -> Sums:
        return statistics

    def _draw(self, posterior: Any, key: Array) -> dict[str, Array]:
        raise TypeError(f"{type(self).__name__} does not define `_draw`.")

    def _log_density(self, draw: Draw, block: Block) -> Float[Array, "K N"]:
        """It must hold in any coordinates that the draw and the block share."""
        raise self._lacks("_log_density")

    def _unconstrained(self, posterior: Any, used: Int[Array, " U"]) -> Unconstrained:
        raise self._lacks("_unconstrained")


def refuse_slab(units: Units, given: Any) -> Any:
    """The conversion of a slab. Centring would turn it into a prior on other coefficients."""
    raise ValueError(
        "This posterior was fitted with a slab in standard coordinates, and the model gives one in "
        "the data's units. Wrap it in vbdr.Standard, or start afresh."
    )
