"""The checks that every verb makes before any work starts."""

import contextlib
from typing import Any, cast

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding

from vbdr._base import checks, platform
from vbdr._base.jax_internals import is_traced, under_trace
from vbdr._base.numerics import as_key
from vbdr._base.placement import home_of, on_device_of
from vbdr._base.row_checks import count_where, is_readable
from vbdr.data import (
    ASSIGNED,
    UPPER,
    Data,
    check_data,
    check_unbatched,
    in_memory,
    left_on_host,
    on_disk,
)
from vbdr.engine.model import Model
from vbdr.engine.rows.memory import Rows
from vbdr.engine.rows.mesh import shard
from vbdr.engine.rows.sweep import block_sizes
from vbdr.schema import Schema, matched, schema_in

_COPIES = 16  # of the posterior's size, held at once by the state, its proposal and their sums
_LONGEST_HISTORY = 5 * 10**7


def checked_rows(
    model: Model,
    data: Data,
    posterior: object = None,
    block_size: int | None = None,
    restarts: int = 1,
    mesh: Mesh | None = None,
    traced: bool = False,
) -> Rows:
    """`traced` says that the call is, though none of these arguments may show it."""
    checks.instance("model", model, Model)
    check_data(data)
    if mesh is not None:
        checks.instance("mesh", mesh, Mesh)
    resident = _bytes_per_device(data, mesh)
    if on_disk(data):  # before they are read in
        _check_memory(resident, 0, platform.device_of(None))
    with left_on_host() if mesh is not None else contextlib.nullcontext():
        data = in_memory(data)
    data = check_rows(model, data, posterior)
    device = platform.device_of(data) if mesh is None else mesh.local_devices[0]
    traced = traced or is_traced(model, data, posterior) or under_trace()
    room = platform.working_numbers(device, data.y.dtype.itemsize, resident, traced)
    sizes = block_sizes(model, data, restarts, room)
    if block_size is not None:
        sizes = (checks.count("block_size", block_size),) * 2
    size = sizes[not platform.on_cpu(device)]
    numbers = _COPIES * model.state_cost(data)
    numbers += 2 * model.row_cost(data) * max(min(size, data.num_rows), model.sample_size())
    _check_memory(resident, restarts * numbers * data.y.dtype.itemsize, device)
    if mesh is not None:
        return shard(Rows(data, size), mesh)
    if is_traced(data):  # the rows' device is not known yet, and compiling will choose
        return Rows(data, sizes[0], None, sizes[1])
    home = home_of(data)
    if isinstance(home, NamedSharding) and home.num_devices > 1:
        return shard(Rows(data, size), cast(Mesh, home.mesh))
    return Rows(on_device_of(data, data), size)


def checked_data(model: Model, data: Data, posterior: object) -> Data:
    """The same for work on each row, which leaves them where they are."""
    checked_rows(model, data, posterior)
    return matched(in_memory(data), schema_in(posterior))


def check_rows(model: Model, data: Data, posterior: object) -> Data:
    """The rows, with their columns as the posterior knows them."""
    check_unbatched(data, model.any_shape_of_x)
    data = check_against(model, data, posterior)
    model.check_y(data)
    return data


def check_against(model: Model, data: Data, posterior: object) -> Data:
    check_extras(model, data)
    schema = schema_in(posterior)
    data = matched(data, schema)
    model.check(data, posterior)
    check_kind(model, posterior)
    return data


def check_kind(model: Model, posterior: object) -> None:
    if (schema := schema_in(posterior)) is not None and schema.form != model.form():
        raise ValueError(
            f"This posterior is another model's. It was fitted with {schema.form!r}, and this "
            f"{type(model).__name__} has {model.form()!r}. Pass the model that it was fitted with."
        )


def schema_for(model: Model, data: Data, posterior: object) -> Schema:
    """That of a fit to `data`, which keeps the names that a posterior to start from has."""
    earlier = schema_in(posterior) or Schema()
    has = lambda name: getattr(data, name, None) is not None or name in data.extras
    columns = tuple(sorted((dict(data.columns) | dict(earlier.columns)).items()))
    required = tuple(filter(has, model.required_names()))
    coding = data.formula.state if data.formula else earlier.coding
    return Schema(columns, required, model.form(), UPPER in data.extras, coding)


def check_extras(model: Model, data: Data) -> None:
    unread = sorted(set(data.extras) - {ASSIGNED, *model.extra_names()})
    if UPPER in unread:
        raise ValueError(
            f"This {type(model).__name__} cannot take {UPPER}. Intervals need a MixtureOfExperts "
            "with NormalGammaExperts, SpikeSlabExperts or HeteroscedasticExperts, or experts that "
            "name it in extra_names. With one expert, that is Tobit's model."
        )
    if unread:
        raise TypeError(
            f"Unexpected keyword argument {unread[0]!r}: this {type(model).__name__} reads no such "
            f"array. Its extra_names are {model.extra_names()}."
        )


def _bytes_per_device(data: Data, mesh: Mesh | None) -> float:
    if is_traced(data):  # compiling decides where they lie, and whether they are held at all
        return 0
    home = home_of(data) if mesh is None else mesh
    devices = home.size if isinstance(home, Mesh) else getattr(home, "num_devices", 1)
    return sum(array.nbytes for array in jax.tree.leaves(data)) / devices


def _in_gb(size: float) -> str:
    return f"{size / 1e9:{',.0f' if size >= 1e10 else '.2g'}} GB"


def _check_memory(rows: float, work: float, device: jax.Device) -> None:
    available = platform.memory_limit(device)
    if rows + work <= available:
        return
    advice = (
        "Memory grows as restarts × components × columns². Lower one of them, or use "
        "DensityRegressor(selection=True) for wide tables."
    )
    if rows > work:
        advice = (
            f"The rows alone take {_in_gb(rows)}. Give `fit` memory-mapped arrays or a "
            "function that yields batches, or share the rows among devices with mesh=."
        )
    raise MemoryError(
        f"This fit needs about {_in_gb(rows + work)}, and the device has "
        f"{_in_gb(available)}. {advice}"
    )


def step_limit(max_steps: int, restarts: int, fits: int = 1) -> int:
    max_steps = checks.count("max_steps", max_steps)
    if max_steps * restarts > _LONGEST_HISTORY:
        raise ValueError(
            f"max_steps × restarts must be at most {_LONGEST_HISTORY:,}, got {max_steps:,} × "
            f"{restarts:,}. The result's history holds an ELBO for each."
        )
    # The best restart's is kept twice, and all are copied once.
    if (size := 8 * fits * (restarts + 1) * max_steps) > platform.host_memory():
        raise MemoryError(f"The histories of these fits need {_in_gb(size)}. Lower max_steps.")
    return max_steps


def _positive(values: Array) -> Array:
    return values > 0


def check_some_weight(data: Data) -> None:
    weights = data.weights
    if weights is not None and is_readable(weights) and not count_where(_positive, weights)[0]:
        raise ValueError("weights are all zero, so there is nothing to fit.")


def random_key(key: Any, required: bool = True) -> Array:
    """A key of the one kind that the loop stores."""
    if key is None and not required:
        return as_key(jax.device_put(np.zeros(2, np.uint32)))
    dtype = getattr(key, "dtype", None)
    if dtype == np.uint32 and key.ndim == 1:
        key = as_key(key) if key.shape == (2,) else jax.random.wrap_key_data(key, impl="rbg")
    elif dtype is None or not jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) or key.shape:
        raise TypeError(f"key must be one JAX random key, such as jax.random.key(0); got {key!r}.")
    if jax.random.key_impl(key) == "threefry2x32":
        return key
    return as_key(jax.random.bits(key, (2,), np.uint32))
