"""Checks of every row's value, made where the rows lie and in bounded memory."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vbdr._base.jax_internals import is_traced
from vbdr._base.numerics import Values
from vbdr._base.placement import on_device_of
from vbdr._base.platform import in_host_memory
from vbdr._base.programs import jit

_CHUNK = 2**18


def is_readable(*arrays: Values) -> bool:
    return not is_traced(arrays) and all(getattr(a, "is_fully_addressable", True) for a in arrays)


def count_where(test: Callable[..., Values], *arrays: Values) -> tuple[int, list[int]]:
    """How many elements pass `test`, and the index of the first. Only those leave a device."""
    if in_host_memory(arrays):
        # A chunk at a time, so that checking needs no temporary as large as the data.
        flat = [np.asarray(array).reshape(-1) for array in arrays]
        count = first = 0
        for start in range(0, len(flat[0]), _CHUNK):
            found = test(*(values[start : start + _CHUNK] for values in flat))
            first = first if count else start + int(found.argmax())
            count += int(np.count_nonzero(found))
    else:
        count, first = jax.device_get(_count_on_device(test, *on_device_of(arrays, arrays)))
    return int(count), list(map(int, np.unravel_index(first, arrays[0].shape))) if count else []


def check_each_row(
    problem: str, test: Callable[..., Values], values: Values, weights: Values | None, *more: Values
) -> None:
    """Raise if `test(values, *more)` holds in any row that has weight.

    Under `jit` the values are unknown, and nothing is raised.
    """
    arrays = (values, *more) if weights is None else (weights, values, *more)
    test = test if weights is None else _if_weighted(test)
    count, first = count_where(test, *arrays) if is_readable(*arrays) else (0, [])
    if count:
        raise ValueError(
            f"{problem} in {count} of {len(values)} rows, the first at index {first[0]}."
        )


@functools.lru_cache(64)  # so that a device compiles each test once
def _if_weighted(test: Callable[..., Values]) -> Callable[..., Values]:
    return lambda weights, *values: test(*values) & (weights > 0)


@jit(1)
def _count_on_device(test: Callable[..., Values], *arrays: Array) -> tuple[Array, Array]:
    found = jnp.asarray(test(*arrays))
    return found.sum(), found.argmax()
