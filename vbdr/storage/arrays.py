"""Arrays of the types that a `.npy` file of plain numbers cannot hold."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

KEY, ENCODED = "array.key", "array.encoded"


def encode(array: Any) -> tuple[str, dict[str, object]] | None:
    """A tag and fields of plain values, or None if the array can be stored as it is."""
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        return KEY, {"kind": str(jax.random.key_impl(array)), "bits": jax.random.key_data(array)}
    if isinstance(array, np.ma.MaskedArray) or (array.dtype.hasobject and array.dtype.names):
        raise TypeError("Cannot save a masked array or one of records. Save its parts.")
    dtype = np.dtype(array.dtype)
    if dtype.kind in "biuf" and dtype.type.__module__ == "numpy":
        return None
    flat = np.ascontiguousarray(array).reshape(-1)
    cells: object = flat.tolist() if dtype.kind in "OT" else flat.view(np.uint8)
    name = dtype.descr if dtype.names else dtype.str if dtype.kind in "cmMSU" else dtype.name
    shape = None if isinstance(array, np.generic) else tuple(array.shape)
    return ENCODED, {
        "dtype": "object" if dtype.kind == "T" else name,
        "shape": shape,
        "cells": cells,
    }


def decode(tag: str, fields: dict[str, Any]) -> object:
    if tag == KEY:
        return jax.random.wrap_key_data(fields["bits"], impl=fields["kind"])
    dtype, cells = jnp.dtype(fields["dtype"]), fields["cells"]
    if isinstance(cells, list):
        flat = np.fromiter(cells, object, len(cells))
    elif dtype.hasobject:
        raise ValueError("bytes cannot stand for objects")
    else:
        flat = cells.view(dtype)
    return flat[0] if fields["shape"] is None else flat.reshape(fields["shape"])
