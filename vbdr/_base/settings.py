"""JAX's settings: those that a model's code runs under, and those that follow work to a thread."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax

#: JAX keeps these for each thread, and they change what a task computes, refuses or reports.
CARRIED = (
    "check_tracer_leaks",
    "debug_infs",
    "debug_key_reuse",
    "debug_nans",
    "default_device",
    "default_matmul_precision",
    "default_prng_impl",
    "disable_jit",
    "enable_checks",
    "enable_x64",
    "explain_cache_misses",
    "log_compiles",
    "no_tracing",
    "numpy_dtype_promotion",
    "numpy_rank_promotion",
    "threefry_partitionable",
    "transfer_guard_device_to_device",
    "transfer_guard_device_to_host",
    "transfer_guard_host_to_device",
)


def value_of(name: str) -> Any:
    """In this thread."""
    return getattr(jax.config, f"jax_{name}")


def current() -> dict[str, Any]:
    return {name: value_of(name) for name in CARRIED}


@contextlib.contextmanager
def applied(values: dict[str, Any]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for name, value in values.items():
            if value_of(name) != value:
                stack.enter_context(getattr(jax, name)(value))
        yield


@contextlib.contextmanager
def for_models() -> Iterator[None]:
    """What all of a model's code runs under, a user's kernel, gate or experts included.

    By default GPUs multiply float32 in TF32, and TPUs in bfloat16, which hides the ELBO's gains.
    The formulas multiply by counts and masks, which strict promotion would refuse.
    """
    with jax.default_matmul_precision("highest"), jax.numpy_dtype_promotion("standard"):
        yield


@contextlib.contextmanager
def between_programs() -> Iterator[None]:
    """The same for a model's code that Python runs, which sends its constants to the device."""
    with for_models(), jax.transfer_guard("allow"):
        yield
