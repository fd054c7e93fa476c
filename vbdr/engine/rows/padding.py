"""Rounding the number of rows up, so that data sets of similar size share compiled code."""

import jax
import numpy as np

from vbdr.data import Data
from vbdr.engine.rows.sweep import with_weights


def bucket(num_rows: int) -> int:
    """The next of a few sizes per doubling: coarse where compiling costs more than fitting."""
    unit = max(128, 1 << num_rows.bit_length() >> (3 if num_rows < 4096 else 4))
    return -(-num_rows // unit) * unit


def pad_rows(data: Data, num_rows: int) -> Data:
    """`data` on the host, lengthened with rows of weight zero."""
    if data.weights is None:
        data = with_weights(data, np.ones(data.num_rows, data.y.dtype))
    extra = num_rows - data.num_rows

    def pad(array: np.ndarray) -> np.ndarray:
        array = np.asarray(array)
        return np.pad(array, [(0, extra)] + [(0, 0)] * (array.ndim - 1)) if extra else array

    return jax.tree.map(pad, data)
