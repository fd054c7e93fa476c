"""`jax.jit`, with a limit on the programs that are kept and a choice of how hard XLA tries.

JAX keeps a function's programs for as long as the function lives. So each set of shapes gets a
function of its own here, and those that have gone longest without use are dropped.
"""

import ctypes
import functools
import math
import os
import sys
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax

from vbdr._base import platform, pool, settings
from vbdr._base.jax_internals import has_started, is_traced, quick_options, under_trace

Returned = TypeVar("Returned")

_MOST_KEPT = 128
_QUICK_WORK = 2**20  # numbers; below it, optimising a program costs more time than it saves

_kept: OrderedDict[Hashable, "Program"] = OrderedDict()
_keeping = threading.Lock()
_started_in: dict[str, int] = {}


class Program:
    """A function under `jit`, for arguments of one shape. Only one thread ever compiles it."""

    def __init__(self, function: Callable[..., Any], quick: bool) -> None:
        self._jitted = jax.jit(function, compiler_options=quick_options() if quick else None)
        self._compiling, self._tracing = threading.RLock(), threading.Lock()
        self._quick, self._used = quick, False
        self._results: object = None

    def __call__(self, *arguments: object) -> Any:
        if self._used:
            return self._jitted(*arguments)
        with self._compiling:
            results, self._used = self._jitted(*arguments), True
        return results

    def compile_ahead(self, *arguments: object) -> Any:
        """The shapes of the results. XLA then compiles on the pool, while Python traces on."""
        with self._tracing, jax.disable_jit(False):
            if self._results is None:
                traced = self._jitted.trace(*arguments)
                self._results = (shapes_of(traced.out_info),)
                if not self._used:
                    pool.submit(functools.partial(self._compile, traced.lower()))
        return self._results[0]  # type: ignore[index]

    def _compile(self, lowered: jax.stages.Lowered) -> None:
        with self._compiling:
            if not self._used:
                lowered.compile()  # the first call finds it in JAX's cache
        if not self._quick:
            _release_freed_memory()


def refuse_after_fork() -> None:
    """XLA's threads do not survive a fork, and a program would wait for them forever."""
    if _started_in.get("process", os.getpid()) != os.getpid():
        raise RuntimeError(
            "This process was forked after JAX had started, so JAX would hang in it. Start workers "
            'with multiprocessing.get_context("spawn"), or use joblib, which does so.'
        )


def _note_start() -> None:
    if has_started():
        _started_in.setdefault("process", os.getpid())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_note_start)


def shapes_of(tree: object) -> Any:
    weak = lambda array: getattr(array, "weak_type", False)
    shape_of = lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=weak(a))
    return jax.tree.map(shape_of, tree)


def are_shapes(tree: object) -> bool:
    return jax.ShapeDtypeStruct in map(type, jax.tree.leaves(tree))


def size_of(*arguments: object) -> int:
    """The `work` of a function that goes over its arguments a few times."""
    return 4 * sum(math.prod(getattr(leaf, "shape", ())) for leaf in jax.tree.leaves(arguments))


def jit(
    num_static: int = 0, work: Callable[..., int] | None = None
) -> Callable[[Callable[..., Returned]], Callable[..., Returned]]:
    """As `jax.jit`, for a function whose first few arguments are static. Pass all by position.

    `work` tells from the arguments about how many numbers a call touches. If they are few, a CPU
    builds the program unoptimised: it compiles five times sooner, and runs three times slower.
    A call with `shapes_of` any argument gives the shapes of the results, and begins to compile.
    """

    def decorate(function: Callable[..., Returned]) -> Callable[..., Returned]:
        @functools.wraps(function)
        def call(*given: Any) -> Returned:
            refuse_after_fork()
            static, arguments = given[:num_static], given[num_static:]
            leaves, structure = jax.tree.flatten(arguments)
            quick = work is not None and not (is_traced(leaves) or under_trace())
            quick = quick and platform.on_cpu(leaves)
            shapes = ((getattr(a, "shape", ()), getattr(a, "dtype", type(a))) for a in leaves)
            key: Any = (
                function,
                static,
                quick,
                settings.value_of("enable_x64"),
                structure,
                *shapes,
            )

            def build() -> Program:
                @settings.for_models()
                def own(*leaves: object) -> Returned:  # so that JAX need not flatten them again
                    return function(*static, *jax.tree.unflatten(structure, leaves))

                own.__name__ = function.__name__
                return Program(own, quick and work(*given) <= _QUICK_WORK)  # type: ignore[misc]

            found, ahead = _kept_or(key, build), are_shapes(leaves)
            return found.compile_ahead(*leaves) if ahead else found(*leaves)

        return call

    return decorate


def _kept_or(key: Hashable, build: Callable[[], Program]) -> Program:
    with _keeping:
        found = _kept[key] = _kept.pop(key) if key in _kept else build()
        if len(_kept) > _MOST_KEPT:
            _kept.popitem(last=False)
    return found


def _release_freed_memory() -> None:
    """glibc would keep what the compiler's threads have freed, about 0.3 GB, from all others."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
