"""Keeping down the time and the memory that compiling takes."""

import contextlib
import ctypes
import functools
import sys
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np

_used: set[int] = set()
_locks: dict[int, threading.Lock] = {}


@functools.cache
def _quick_options() -> dict[str, Any]:
    """Those of XLA's options that this version has. They cut compile time about fourfold."""
    wanted: dict[str, Any] = {
        "xla_backend_optimization_level": 0,
        "xla_cpu_use_fusion_emitters": False,
    }
    cpu = jax.sharding.SingleDeviceSharding(jax.local_devices(backend="cpu")[0])
    probe = jax.jit(lambda value: value).lower(jax.ShapeDtypeStruct((), np.int32, sharding=cpu))
    known = {}
    for name, value in wanted.items():
        try:
            probe.compile({name: value})
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known


@functools.cache
def compiled(stage: Callable[..., Any], quick: bool) -> Callable[..., Any]:
    """`stage` under `jit`, with its first argument static. Only for calls that are not traced.

    `quick` is for a CPU alone, and for programs that take longer to compile than to run.
    """
    return jax.jit(stage, static_argnums=0, compiler_options=_quick_options() if quick else None)


@contextlib.contextmanager
def first_use(options: Hashable, *arguments: object) -> Iterator[bool]:
    """Whether arguments of this shape are new. If so, other threads that bring them wait."""
    leaves, structure = jax.tree.flatten(arguments)
    shapes = ((np.shape(leaf), getattr(leaf, "dtype", None)) for leaf in leaves)
    kind = hash((options, structure, *shapes))
    if kind not in _used:
        with _locks.setdefault(kind, threading.Lock()):
            if kind not in _used:
                yield True
                _used.add(kind)
                del _locks[kind]
                return
    yield False


def release_freed_memory() -> None:
    """glibc would keep what the compiler's threads have freed, about 0.3 GB, from all others."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
