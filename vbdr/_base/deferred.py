"""A value that is worked out when it is first needed."""

from collections.abc import Callable
from typing import Generic, TypeVar

T = TypeVar("T")


class Deferred(Generic[T]):
    """A pickle or a saved file holds the value alone, and nothing that it was made from."""

    def __init__(self, make: Callable[[], T]) -> None:
        self._make = make

    def value(self) -> T:
        value = self._make()
        self._make = lambda: value
        return value

    def __reduce__(self) -> tuple:
        return resolved, (self.value(),)


def resolved(given: T | Deferred[T]) -> T:
    return given.value() if isinstance(given, Deferred) else given
