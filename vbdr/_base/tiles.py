"""Row-by-row work on a CPU, in tiles of one shape, so that no new batch size is ever compiled.

NumPy cuts the tiles and joins their results, and the pool's threads share them out. Under a trace,
on a mesh and on an accelerator, a function gets its whole arguments instead.
"""

import functools
import math
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from vbdr._base import platform, pool
from vbdr._base.jax_internals import is_traced, under_trace
from vbdr._base.placement import aligned_zeros, from_host, home_of, on_host
from vbdr._base.programs import jit

Rows = TypeVar("Rows")
Results = TypeVar("Results")

_NUMBERS = 2**17  # in a tile: about a millisecond's work, of which the call takes a tenth
_ELEMENTS = 2**14
_VALUES_PER_ROW = 16  # so many share what is computed once for a row


def suits(*trees: object) -> bool:
    """Whether these are arrays, none of them empty, in the memory of one CPU."""
    leaves = jax.tree.leaves(trees)
    if is_traced(leaves) or not jax.sharding.get_abstract_mesh().empty:
        return False
    alone = (len(a.sharding.device_set) == 1 for a in leaves if isinstance(a, jax.Array))
    on_cpu = platform.in_host_memory(leaves) and platform.on_cpu(leaves)
    return on_cpu and all(alone) and all(map(np.size, leaves)) and not under_trace()


def rows_per_tile(cost_per_row: int) -> int:
    return max(1, 1 << (_NUMBERS // cost_per_row).bit_length() >> 1)


def tiled(
    function: Callable[[Rows], Results], rows: Rows, size: int, zeros: bool = False
) -> Results:
    """`function` of NumPy arrays that have rows first, as its results do.

    The last tile is filled up with copies of its last row, or with `zeros`.
    """
    count, making = len(jax.tree.leaves(rows)[0]), threading.Lock()
    results: list[Results] = []

    def fill(first: int) -> None:
        def cut(array: np.ndarray) -> np.ndarray:
            if first + size <= count:
                return array[first : first + size]
            tile = aligned_zeros((size, *array.shape[1:]), array.dtype)
            tile[: count - first], tile[count - first :] = array[first:], 0 if zeros else array[-1]
            return tile

        found = function(jax.tree.map(cut, rows))
        with making:
            if not results:
                room = lambda part: aligned_zeros((count, *part.shape[1:]), part.dtype)
                results.append(jax.tree.map(room, found))
        for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(found), strict=True):
            whole[first : first + size] = np.asarray(part)[: count - first]

    pool.map(fill, range(0, count, size), short_calls=True)
    return results[0]


def by_rows(
    function: Callable[[Rows], Results],
    rows: Rows,
    batch: tuple[int, ...],
    size: int,
    shared: object = None,
) -> Results:
    """`function(rows)`. The first axes of `rows` and of the results are `batch`.

    `shared` is whatever else the function reads.
    """
    if not suits(rows, shared):
        return function(rows)
    flat = lambda array: np.asarray(array).reshape(-1, *np.shape(array)[len(batch) :])
    with on_host((rows, shared)):
        results = tiled(function, jax.tree.map(flat, rows), size)
    shaped = jax.tree.map(lambda array: array.reshape(batch + array.shape[1:]), results)
    return from_host(shaped, home_of((rows, shared)))


def unstacked(array: Any) -> list[Array]:
    """`list(array)`, which JAX would compile for each shape."""
    if not isinstance(array, Array) or not suits(array):
        return list(array)
    with on_host(array):
        return from_host(list(np.asarray(array)), home_of(array))


def elementwise(
    num_static: int = 0, num_shared: int = 0
) -> Callable[[Callable[..., Results]], Callable[..., Results]]:
    """As `programs.jit`, for a function of each element of arrays that broadcast.

    Between the static arguments and those arrays come `num_shared` pytrees that it gets whole.
    """

    def decorate(function: Callable[..., Results]) -> Callable[..., Results]:
        whole: Any = jit(num_static)(function)

        @functools.wraps(function)
        def call(*given: Any) -> Results:
            fixed, arrays = given[: num_static + num_shared], given[num_static + num_shared :]
            shape = np.broadcast_shapes(*map(np.shape, arrays))
            if not shape or not suits(given[num_static:]):
                return whole(*given)

            def of_tile(tile: list[np.ndarray | None]) -> Results:
                pairs = zip(arrays, tile, strict=True)
                return whole(*fixed, *(array if part is None else part for array, part in pairs))

            # A single number stays one, and so keeps its weak type.
            with on_host(arrays):
                spread = [np.broadcast_to(a, shape) if np.ndim(a) else None for a in arrays]
            return by_rows(of_tile, spread, shape, _ELEMENTS, given[num_static:])

        return call

    return decorate


def at_values(
    function: Callable[[Rows, tuple[Any, ...]], Array],
    rows: Rows,
    batch: tuple[int, ...],
    values: tuple[Any, ...],
    cost: Callable[[int], int],
) -> Array:
    """`function(rows, values)`, for values that broadcast against the `batch` of the rows.

    `cost` gives the work on one row that has so many values.
    """
    if not suits(rows, values):
        return function(rows, values)
    shape, count = np.broadcast_shapes(batch, *map(np.shape, values)), math.prod(batch)
    # Each row's values are brought together, and cut into pieces of one width.
    order = np.argsort(np.equal((1,) * (len(shape) - len(batch)) + batch, 1), kind="stable")
    per_row = math.prod(shape) // count
    width = _VALUES_PER_ROW if per_row >= _VALUES_PER_ROW else 1
    columns = np.arange(-(-per_row // width) * width).clip(max=per_row - 1)

    def pieces(array: Any) -> np.ndarray:
        by_row = np.broadcast_to(array, shape).transpose(order).reshape(count, per_row)
        return (by_row if len(columns) == per_row else by_row[:, columns]).reshape(-1, width)

    def of_tile(tile: tuple[np.ndarray, tuple[np.ndarray, ...]]) -> Array:
        return function(jax.tree.map(lambda field: field.take(tile[0], 0), flat), tile[1])

    size = rows_per_tile(cost(width))
    with on_host((rows, values)):
        flat = jax.tree.map(lambda a: np.asarray(a).reshape(count, 1, *a.shape[len(batch) :]), rows)
        cut = tuple(map(pieces, values))
        if per_row == width:
            found: Any = tiled(lambda tile: function(*tile), (flat, cut), size)
        else:
            found = tiled(of_tile, (np.arange(count).repeat(len(columns) // width), cut), size)
    found = found.reshape(count, -1)[:, :per_row].reshape([shape[axis] for axis in order])
    return from_host(found.transpose(np.argsort(order)), home_of((rows, values)))
