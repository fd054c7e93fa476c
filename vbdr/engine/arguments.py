"""The checks that every verb makes before any work starts."""

import os
from typing import Any

import jax
import numpy as np
from jax import Array

from vbdr._base import checks
from vbdr._base.pytree import is_traced
from vbdr.data import Data, check_unbatched, is_mapped
from vbdr.engine.model import Model
from vbdr.engine.rows.memory import Rows
from vbdr.engine.rows.sweep import default_block_size

_COPIES = 16  # of the posterior's size, held at once by the state, its proposal and their sums


def checked_rows(
    model: Model,
    data: Data,
    posterior: object = None,
    block_size: int | None = None,
    restarts: int = 1,
) -> Rows:
    checks.instance("model", model, Model)
    checks.instance("data", data, Data)
    check_unbatched(data)
    if any(is_mapped(array) for array in vars(data).values()):
        raise ValueError("data is memory-mapped, which only `fit` streams. Pass a slice's copy.")
    if data.y_upper is not None and not model._takes_intervals():
        raise ValueError(
            f"This {type(model).__name__} cannot take y_upper. Intervals need a MixtureOfExperts "
            "with NormalGammaExperts or SpikeSlabExperts. With one expert, that is Tobit's model."
        )
    model.check(data, posterior)
    if block_size is None:
        block_size = default_block_size(model, data, restarts)
    block_size = checks.count("block_size", block_size)
    numbers = _COPIES * model.state_cost(data)
    numbers += 2 * model.row_cost(data) * max(min(block_size, data.num_rows), model.sample_size())
    check_memory(restarts * numbers * data.y.dtype.itemsize)
    return Rows(data, block_size)


def check_memory(needed: int) -> None:
    available = _memory_limit()
    if needed > available:
        raise MemoryError(
            f"This fit needs about {needed / 1e9:,.0f} GB, and the device has "
            f"{available / 1e9:,.0f} GB. Memory grows as restarts × components × columns². Lower "
            "one of them, or use DensityRegressor(selection=True) for wide tables."
        )


def _memory_limit() -> float:
    reported = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if reported is None and hasattr(os, "sysconf"):
        reported = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return reported or np.inf


def check_some_weight(data: Data) -> None:
    weights = data.weights
    if weights is None or is_traced(weights) or not getattr(weights, "is_fully_addressable", True):
        return
    if not np.asarray(weights).any():
        raise ValueError("weights are all zero, so there is nothing to fit.")


def random_key(key: Any, posterior: object) -> Array:
    if key is None and posterior is not None:
        key = jax.random.key(0)
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        if key.shape == ():
            return key
    elif dtype == np.uint32 and key.ndim == 1:
        return jax.random.wrap_key_data(key)
    raise TypeError(f"key must be one JAX random key, such as jax.random.key(0); got {key!r}.")
