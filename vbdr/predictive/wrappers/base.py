"""What the wrappers share."""

from typing import Generic, TypeVar

from vbdr._base.numerics import Values
from vbdr.predictive.base import Distribution

Base = TypeVar("Base", bound=Distribution)


class Wrapper(Distribution, Generic[Base]):
    """It has the rows, the event and the components of `base`."""

    base: Base

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.base.batch_shape

    @property
    def event_shape(self) -> tuple[int, ...]:
        return self.base.event_shape

    def _range(self) -> tuple[Values | float, Values | float, bool]:
        return self.base._range()

    @property
    def weights(self) -> Values:
        """Those of the components, if `base` is a mixture."""
        return self.base.weights  # type: ignore[attr-defined]
