"""Keeping work on the devices of its rows, with every transfer an explicit one."""

import contextlib
import contextvars
import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from vbdr._base import platform, settings
from vbdr._base.jax_internals import is_traced, under_trace
from vbdr._base.platform import device_of
from vbdr._base.pytree import Pytree

T = TypeVar("T")
Arguments = ParamSpec("Arguments")
_ALIGNMENT = 64  # bytes; a CPU device adopts such a buffer, where it would copy another
_ACCELERATOR = contextvars.ContextVar[Any]("accelerator", default=None)


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    room = np.zeros(size + _ALIGNMENT, np.uint8)
    first = -room.ctypes.data % _ALIGNMENT
    return room[first : first + size].view(dtype).reshape(shape)


def private_copy(array: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """A copy to hand to a device. On a CPU, JAX may share the memory of what it is given."""
    copy = aligned_zeros(array.shape, dtype)
    with np.errstate(over="ignore"):
        copy[...] = array
    return copy


def home_of(tree: object) -> jax.sharding.Sharding | None:
    """Where a small array must be to meet `tree`. None leaves it to JAX."""
    arrays = [a for a in jax.tree.leaves(tree) if isinstance(a, jax.Array) and not is_traced(a)]
    shardings = [array.sharding for array in arrays if array.committed]
    if not shardings:
        return None
    widest = max(shardings, key=lambda sharding: sharding.num_devices)
    return (
        NamedSharding(widest.mesh, PartitionSpec()) if isinstance(widest, NamedSharding) else widest
    )


def on_device_of(rows: object, small: T) -> T:
    """`small` on the devices of `rows`."""
    if is_traced(rows, small):
        return small
    home = home_of(rows)
    if home is None and settings.value_of("transfer_guard_host_to_device") in (None, "allow"):
        return small  # a compiled call moves them to the default device sooner than this would
    if home is not None and not home.is_fully_addressable:
        # Each process holds the same values already, and JAX takes them from the host as they are.
        local = lambda a: isinstance(a, jax.Array) and a.is_fully_addressable and a.committed
        return jax.tree.map(lambda a: jax.device_get(a) if local(a) else a, small)
    leaves, structure = jax.tree.flatten(small)
    there = lambda a: isinstance(a, jax.Array) and (home is None or a.sharding == home)
    moving = [i for i, leaf in enumerate(leaves) if not there(leaf)]
    copies = [
        np.array(leaves[i]) if isinstance(leaves[i], np.ndarray) else leaves[i] for i in moving
    ]
    for index, leaf in zip(moving, jax.device_put(copies, home), strict=True):
        leaves[index] = leaf
    return jax.tree.unflatten(structure, leaves)


@contextlib.contextmanager
def on_host(tree: object) -> Iterator[None]:
    """For work in which NumPy and the CPU device of `tree` take turns. They share their memory."""
    device = device_of(tree)
    elsewhere = device != device_of(None)
    placed = jax.default_device(device) if elsewhere else contextlib.nullcontext()
    with jax.transfer_guard("allow"), placed:
        yield


def from_host(arrays: T, home: jax.sharding.Sharding | None) -> T:
    """The results of such work, where JAX itself would have left them."""
    with jax.transfer_guard("allow"):
        arrays = jax.tree.map(np.asarray, arrays)
        if home is None or home.is_fully_addressable:
            return jax.device_put(arrays, home)
        # Each process holds the same values already.
        return jax.tree.map(functools.partial(jax.make_array_from_process_local_data, home), arrays)


def flat_mesh(devices: np.ndarray) -> Mesh:
    return Mesh(devices.ravel(), ("rows",), axis_types=(AxisType.Auto,))


def any_sharding(function: Callable[Arguments, T]) -> Callable[Arguments, T]:
    """Let `function` take explicitly sharded arrays, and run under `jax.set_mesh`.

    It sees the mesh's axes as automatic ones. Its results come back whole on each device.
    """

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> T:
        leaves, structure = jax.tree.flatten((args, kwargs), _is_opaque)
        at = [i for i, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)]
        arrays, ambient = [leaves[i] for i in at], jax.sharding.get_abstract_mesh()
        meshes = [jax.typeof(array).sharding.mesh for array in arrays]
        explicit = [mesh for mesh in (ambient, *meshes) if mesh.explicit_axes]
        traced = is_traced(arrays) or (not ambient.empty and under_trace())
        if not explicit and (ambient.empty or traced):
            return function(*args, **kwargs)

        def call(*arrays: Any) -> T:
            given = dict(zip(at, arrays, strict=True))
            args, kwargs = jax.tree.unflatten(structure, [given.get(*p) for p in enumerate(leaves)])
            return function(*args, **kwargs)

        if traced:
            with jax.sharding.use_abstract_mesh(explicit[0]):
                return jax.sharding.auto_axes(call, out_sharding=PartitionSpec())(*arrays)
        mesh = home_of(arrays).mesh if ambient.empty else jax.sharding.get_mesh()  # type: ignore[union-attr]
        with jax.set_mesh(None):
            results = call(*map(_on_automatic_axes, arrays))
            whole = NamedSharding(mesh, PartitionSpec())
            restore = lambda a: jax.device_put(a, whole) if isinstance(a, jax.Array) else a
            return jax.tree.map(restore, results)

    return wrapped


def _is_opaque(node: object) -> bool:
    """Such as a stream, which JAX warns of if it is not told that it is a leaf."""
    return isinstance(node, Iterable) and not isinstance(node, tuple | list | dict | Pytree)


def _on_automatic_axes(array: jax.Array) -> jax.Array:
    sharding = array.sharding
    if not isinstance(sharding, NamedSharding):
        return array
    mesh = flat_mesh(np.asarray(sharding.mesh.devices))
    by_row = not sharding.is_fully_replicated and len(array) % mesh.size == 0
    return jax.device_put(array, NamedSharding(mesh, PartitionSpec(*["rows"] * by_row)))


def led_by_host(function: Callable[Arguments, T]) -> Callable[Arguments, T]:
    """For work on NumPy arrays. It runs on the CPU, whatever the caller's device or mesh.

    Its few heavy parts send their arrays to `accelerator()`.
    """

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> T:
        with contextlib.ExitStack() as stack:
            if not jax.sharding.get_abstract_mesh().empty:
                stack.enter_context(jax.set_mesh(None))
            if not platform.on_cpu(None):
                stack.callback(_ACCELERATOR.reset, _ACCELERATOR.set(device_of(None)))
                stack.enter_context(platform.host_as_default())
            stack.enter_context(jax.transfer_guard("allow"))
            return function(*args, **kwargs)

    return wrapped


def accelerator() -> jax.Device | None:
    """Within `led_by_host`: the caller's default device, unless that is a CPU."""
    return _ACCELERATOR.get()
