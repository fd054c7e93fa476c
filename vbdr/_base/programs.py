"""`jax.jit`, with a limit on the programs that are kept and a choice of how hard XLA tries.

JAX keeps a function's programs for as long as the function lives. So each set of shapes gets a
function of its own here, and those that have gone longest without use are dropped.
"""

import ctypes
import functools
import os
import sys
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax

from vbdr._base import pool, settings
from vbdr._base.jax_internals import has_started, quick_options

Returned = TypeVar("Returned")

_MOST_KEPT = 128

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
                self._results = (jax.tree.map(_shape_of, traced.out_info),)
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


def _shape_of(array: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, array.dtype, weak_type=array.weak_type)


def program(
    function: Callable[..., Any], *static: Hashable, like: tuple[object, ...], quick: bool = False
) -> Program:
    """`function(*static, *arguments)`, for arguments with the shapes of `like`.

    A `quick` one compiles four times sooner, and its loops over elements run a few times slower.
    It is for a CPU alone, and cannot be traced.
    """
    refuse_after_fork()
    leaves, structure = jax.tree.flatten(like)
    shapes = ((getattr(leaf, "shape", ()), getattr(leaf, "dtype", type(leaf))) for leaf in leaves)
    key: Any = (function, static, quick, settings.value_of("enable_x64"), structure, *shapes)
    with _keeping:
        found = _kept.get(key)
        if found is not None:
            _kept.move_to_end(key)
            return found
        own = settings.for_models()(functools.partial(function, *static))
        own.__name__ = function.__name__  # type: ignore[attr-defined]
        found = _kept[key] = Program(own, quick)
        if len(_kept) > _MOST_KEPT:
            _kept.popitem(last=False)
    return found


def jit(num_static: int = 0) -> Callable[[Callable[..., Returned]], Callable[..., Returned]]:
    """As `jax.jit`, for a function whose first few arguments are static. Pass all by position."""

    def decorate(function: Callable[..., Returned]) -> Callable[..., Returned]:
        @functools.wraps(function)
        def call(*given: Any) -> Returned:
            static, arguments = given[:num_static], given[num_static:]
            return program(function, *static, like=arguments)(*arguments)

        return call

    return decorate


def _release_freed_memory() -> None:
    """glibc would keep what the compiler's threads have freed, about 0.3 GB, from all others."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
