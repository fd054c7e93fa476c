"""All that vbdr asks of JAX and XLA beyond their stable interfaces.

An upgrade can break any of these in silence, so each has a test that then fails.
"""

import functools
import sys
from typing import Any

import jax
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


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


def refused_if(tangent: Any, wrong: Any, message: str) -> Any:
    """`tangent`, which raises a ValueError if it is `wrong`, but only when something uses it.

    No stable rule for a derivative can both tell that it is used, and work in either mode.
    """
    return _refusal.bind(tangent, wrong, message=message)


def _refuse(tangent: Any, wrong: Any, message: str) -> Any:
    if wrong:
        raise ValueError(message)
    return tangent


def _compiled_refusal(tangent: Any, wrong: Any, message: str) -> Any:
    zero = np.zeros((), tangent.dtype)
    on_host = lambda: jax.pure_callback(lambda wrong: _refuse(zero, wrong, message), zero, wrong)
    return tangent + jax.lax.cond(wrong, on_host, lambda: zero)


def _transposed_refusal(cotangent: Any, _: Any, wrong: Any, message: str) -> list:
    unused = isinstance(cotangent, ad.Zero)
    return [cotangent if unused else refused_if(cotangent, wrong, message), None]


_refusal = Primitive("refused_if")
_refusal.def_impl(_refuse)
_refusal.def_abstract_eval(lambda tangent, *_, **__: tangent)
mlir.register_lowering(_refusal, mlir.lower_fun(_compiled_refusal, multiple_results=False))
ad.defjvp(_refusal, lambda change, _, wrong, message: refused_if(change, wrong, message), None)
ad.primitive_transposes[_refusal] = _transposed_refusal
batching.primitive_batchers[_refusal] = lambda given, axes, message: (
    refused_if(given[0], jax.numpy.any(given[1]), message),
    axes[0],
)
