"""All that vbdr asks of JAX and XLA beyond their stable interfaces.

An upgrade can break any of these in silence, so each has a test that then fails.
"""

import functools
import sys
from typing import Any

import jax
import numpy as np
from jax.ad_checkpoint import checkpoint_name


def is_traced(*trees: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def under_trace() -> bool:
    """Whether a program is being built, as under `jit`, even if no argument is a tracer."""
    return is_traced(checkpoint_name(np.int32(0), "probe"))  # the cheapest operation that JAX has


def has_started() -> bool:
    """Whether JAX has opened its devices. Any public way to ask would open them."""
    return bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


@functools.cache
def quick_options() -> dict[str, Any]:
    """XLA's options for compiling soon on a CPU, as far as this version has them."""
    wanted: dict[str, Any] = {
        "xla_backend_optimization_level": 0,
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_parallel_codegen_split_count": 1,
    }
    on_cpu = jax.device_put(np.int32(0), jax.local_devices(backend="cpu")[0])
    probe = jax.jit(lambda value: value).lower(on_cpu)

    def known(options: dict[str, Any]) -> bool:
        try:
            probe.compile(options)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return wanted if known(wanted) else {n: v for n, v in wanted.items() if known({n: v})}
