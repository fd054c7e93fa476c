"""A posterior that is held in standard coordinates, and read in the units of the data."""

from collections.abc import Callable
from typing import Any, Self

from vbdr._base.programs import jit, size_of
from vbdr.predictive.stacking import over_stack
from vbdr.schema import Remembering
from vbdr.units.maps import Units

#: For each public field of a posterior: its value in the data's units, or None if it has no units.
Reports = dict[str, Callable[[Any, Units], Any] | None]

_TO_STANDARD = {"mean": Units.standard_slopes, "rate": Units.standard_variance}


class Scaled(Remembering):
    """A posterior, `standard`, with the `units` that it was fitted in.

    Its other attributes, such as `mean`, are worked out from those two, in the data's own units.
    """

    standard: Any
    units: Units

    def __getattr__(self, name: str) -> Any:
        reports = getattr(vars(self).get("standard"), "reports", {})
        if name not in reports:
            raise AttributeError(f"This posterior has no {name!r}. It has {list(reports)}.")
        return getattr(self.standard, name) if reports[name] is None else _reported(name, self)

    def replace(self, **changes: Any) -> Self:
        """Of the fields that have units, `mean` and `rate` can be given in the data's."""
        inner = {}
        for name in set(changes) & set(reports := getattr(self.standard, "reports", {})):
            if reports[name] is None:
                inner[name] = changes.pop(name)
            elif name in _TO_STANDARD and name in vars(self.standard):
                inner[name] = _changed(name, self, changes.pop(name))
            else:
                raise TypeError(f"{name} is worked out from `standard`. Change it there.")
        own = {"standard": self.standard.replace(**inner)} if inner else {}
        return super().replace(**own | changes)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *getattr(self.standard, "reports", {})]


def reported(convert: Callable[[Units, Any], Any], name: str) -> Callable[[Any, Units], Any]:
    return lambda posterior, units: convert(units, getattr(posterior, name))


@jit(1, work=size_of)
def _reported(name: str, scaled: Scaled) -> Any:
    one = lambda own: own.standard.reports[name](own.standard, own.units)
    return over_stack(one, scaled, scaled.units.x.constant.ndim - 1)


@jit(1, work=size_of)
def _changed(name: str, scaled: Scaled, value: Any) -> Any:
    """Only the change is converted, so what is unchanged loses no digits."""
    one = lambda pair: _TO_STANDARD[name](*pair)
    change = scaled.units, value - _reported(name, scaled)
    return getattr(scaled.standard, name) + over_stack(
        one, change, scaled.units.x.constant.ndim - 1
    )


def split(posterior: Any) -> tuple[Any, Units | None]:
    """A bare posterior has no coordinates but those of the rows that it is given."""
    return (
        (posterior.standard, posterior.units)
        if isinstance(posterior, Scaled)
        else (posterior, None)
    )


def joined(standard: Any, units: Units | None) -> Any:
    return standard if units is None else Scaled(standard, units)
