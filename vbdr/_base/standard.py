"""The mark of a prior value that has no units."""

from typing import Any

from vbdr._base.pytree import Pytree


class Standard(Pytree):
    """A prior value in standard coordinates, where x and y are centred and have a spread of 1.

    A plain number is in the units of your data. This one means the same in any units, as the
    defaults do.

    >>> gentle = vbdr.SoftmaxGate(prior_scale=vbdr.Standard(1.0))
    """

    value: Any


class Zero(Standard):
    """The default of a prior mean. It is in the same units as the precision beside it."""

    value: Any = 0.0


def unwrapped(value: Any) -> Any:
    return value.value if isinstance(value, Standard) else value
