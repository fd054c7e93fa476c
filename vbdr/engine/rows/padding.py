"""Rounding the number of rows up, so that data sets of similar size share compiled code."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from vbdr._base.jax_internals import is_traced
from vbdr._base.placement import home_of
from vbdr._base.platform import in_host_memory
from vbdr._base.programs import jit
from vbdr._base.row_checks import is_readable
from vbdr.data import Data
from vbdr.engine.rows.memory import Rows
from vbdr.engine.rows.source import with_weights

_MOST_PADDED = 2**21  # numbers; beyond this, compiling is cheaper than a padded copy


def bucket(num_rows: int) -> int:
    """The next of a few sizes per doubling: coarse where compiling costs more than fitting."""
    unit = max(128, 1 << num_rows.bit_length() >> (3 if num_rows < 4096 else 4))
    return -(-num_rows // unit) * unit


def shareable(rows: Rows) -> Rows:
    """`rows` with padding, so that data sets of similar length share one compilation."""
    data = rows.data
    size = sum(array.size for array in jax.tree.leaves(data))
    if is_traced(data) or rows.mesh is not None or size > _MOST_PADDED:
        return rows
    return rows.replace(data=pad_rows(data, bucket(data.num_rows)))


def pad_rows(data: Data, num_rows: int) -> Data:
    """`data` where it is, lengthened with rows of weight zero."""
    if (
        in_host_memory(data) and is_readable(data.y) and not is_traced(data)
    ):  # which spares a compilation
        return jax.device_put(pad_on_host(data, num_rows), home_of(data))
    return _pad_on_device(num_rows, data)


def pad_on_host(data: Data, num_rows: int) -> Data:
    return _padded(jax.device_get(data), num_rows, np)


@jit(1)
def _pad_on_device(num_rows: int, data: Data) -> Data:
    return _padded(data, num_rows, jnp)


def _padded(data: Data, num_rows: int, xp: ModuleType) -> Data:
    if data.weights is None:
        data = with_weights(data, xp.ones(data.num_rows, data.y.dtype))
    extra = num_rows - data.num_rows
    pad = lambda array: xp.concatenate([array, xp.zeros((extra, *array.shape[1:]), array.dtype)])
    return jax.tree.map(pad, data) if extra else data
