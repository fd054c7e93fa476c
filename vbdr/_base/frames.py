"""The little that the core knows of data frames: their numbers, and their columns' names."""

from collections.abc import Sequence
from typing import Any

import numpy as np

Names = tuple[str, ...]
_SHOWN = 8


class Named(np.ndarray):
    """An array that was made from a frame. What is computed from it has no `columns`."""

    columns: Names | None = None


def names_of(value: object) -> Names | None:
    columns = getattr(value, "columns", None)
    return None if columns is None else tuple(map(str, columns))


def as_array(value: Any) -> np.ndarray:
    """NumPy alone makes objects of a pandas frame that mixes numbers, booleans or nullables."""
    kinds = set(value.dtypes) if hasattr(value, "iloc") and value.ndim == 2 else set()
    mixed = len(kinds) > 1 or not all(isinstance(kind, np.dtype) for kind in kinds)
    if mixed and all(kind.kind in "biuf" for kind in kinds):
        return value.to_numpy(float, na_value=np.nan)
    return np.asarray(value)


def positions(name: str, given: Names | None, fitted: Names | None) -> list[int] | None:
    """Where each of the `fitted` columns is among those `given`. None takes them as they are."""
    if given is None or fitted is None or given == fitted:
        return None
    place = {column: index for index, column in enumerate(given)}
    missing = [column for column in fitted if column not in place]
    if missing and any(names == tuple(map(str, range(len(names)))) for names in (given, fitted)):
        return None  # labels that only count are no names
    if missing:
        raise ValueError(
            f"{name} lacks the columns {listed(missing)}, which the fit had. It has "
            f"{listed(given)}. Rename them, or pass an array to match them by position."
        )
    if any(given.count(column) > 1 or fitted.count(column) > 1 for column in fitted):
        raise ValueError(
            f"{name} has other columns than the fit had, and some share a name, so they cannot be "
            "matched. Give each a name of its own, or pass an array to match them by position."
        )
    return [place[column] for column in fitted]


def listed(names: Sequence[object]) -> str:
    return ", ".join(map(repr, names[:_SHOWN])) + ", …" * (len(names) > _SHOWN)
