"""The one place that tells a CPU from an accelerator, and that asks what the machine has."""

import contextlib
import functools
import operator
import os
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import jax
from jax import lax

from vbdr._base import settings
from vbdr._base.jax_internals import is_traced

Returned = TypeVar("Returned")

#: Tests empty this, and so run the accelerator's branches on a CPU.
CPU_PLATFORMS = {"cpu"}
_SMALL_CARD = 2**34  # bytes, assumed when a CPU traces a program for an accelerator
_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def by_platform(
    on_cpu: Callable[..., Returned], elsewhere: Callable[..., Returned], *arguments: object
) -> Returned:
    """Inside a program: the branch for the platform that it is being compiled for."""
    branches = dict.fromkeys(CPU_PLATFORMS, on_cpu)
    return lax.platform_dependent(*arguments, default=elsewhere, **branches)


def device_of(tree: object) -> jax.Device:
    """A device that holds `tree`'s first array, or else the one that a new array would go to."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Device):
            return leaf
        if isinstance(leaf, jax.Array) and not is_traced(leaf):
            return min(leaf.sharding.addressable_devices, key=operator.attrgetter("id"))
    default = settings.value_of("default_device")
    return jax.local_devices(backend=default)[0] if isinstance(default, str | None) else default


def on_cpu(tree: object) -> bool:
    """Outside a program: whether the host can read `tree` where it lies."""
    return device_of(tree).platform in CPU_PLATFORMS


def host_device() -> jax.Device | None:
    """The CPU, unless JAX was told to do without it."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def host_as_default() -> contextlib.AbstractContextManager:
    """For work on NumPy arrays, which would otherwise go to an accelerator and come back."""
    return contextlib.nullcontext() if on_cpu(None) else jax.default_device(host_device())


def in_host_memory(tree: object) -> bool:
    """Whether NumPy can read all of `tree` with no transfer."""
    return all(not isinstance(leaf, jax.Array) or on_cpu(leaf) for leaf in jax.tree.leaves(tree))


def num_cores() -> int:
    """This process's share. joblib gives that of a parallel search's worker as OpenMP's limit."""
    share = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0]
    return min(_own_cores(), int(share)) if share.isdigit() and int(share) else _own_cores()


def _own_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, int(min(cores or 1, _container_limits()[0])))


def memory_limit(tree: object) -> float:
    """In bytes, for the device that holds `tree`."""
    reported = (device_of(tree).memory_stats() or {}).get("bytes_limit")
    return reported or host_memory()


def working_numbers(tree: object, itemsize: int, resident: float = 0, traced: bool = False) -> int:
    """How many numbers one block may hold on an accelerator, beside `resident` bytes.

    It goes by the card's size, and not by what is free now, so that a fit repeats. A traced call
    takes less, since it shares the card with the caller's program, and `vmap` may multiply it.
    """
    card = _SMALL_CARD if on_cpu(tree) else memory_limit(tree)
    share = max(card - resident, 0) / (32 if traced else 8)
    return int(share) // (2 * itemsize)  # XLA holds most of them twice


def host_memory() -> float:
    if not hasattr(os, "sysconf"):
        return float("inf")
    return min(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), _container_limits()[1])


@functools.cache
def _container_limits() -> tuple[float, float]:
    """The cores and bytes that Linux's control groups allow, in either version of them."""

    def numbers(*files: Path) -> list[float]:
        try:
            words = [word for file in files for word in file.read_text().split()]
        except OSError:
            return []
        return [float(word) for word in words] if all(map(str.isdigit, words)) else []

    lines = _OWN_CGROUPS.read_text().splitlines() if _OWN_CGROUPS.exists() else []
    cores, memory = [float("inf")], [float("inf")]
    for _, controllers, path in (line.split(":", 2) for line in lines):
        own = Path(path.lstrip("/"))
        for group in (_CGROUPS / controllers / folder for folder in (own, *own.parents)):
            memory += numbers(group / "memory.max") + numbers(group / "memory.limit_in_bytes")
            quota = numbers(group / "cpu.max")
            quota = quota or numbers(group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us")
            cores += [-(-quota[0] // quota[1])] if quota else []
    return min(cores), min(memory)
