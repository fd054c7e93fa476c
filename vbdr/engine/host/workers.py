"""Threads that keep the caller's settings, and stop when the caller does."""

import contextlib
import contextvars
import functools
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Self, TypeVar

import jax

Item = TypeVar("Item")
Returned = TypeVar("Returned")

_CANCELLED: contextvars.ContextVar[threading.Event] = contextvars.ContextVar("cancelled")


class Workers:
    """Leaving it, by Ctrl-C too, drops the waiting tasks and stops any `fit` under way."""

    def __init__(self, count: int) -> None:
        self._pool, self._cancelled = ThreadPoolExecutor(count), threading.Event()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._cancelled.set()
        self._pool.shutdown(cancel_futures=True)

    def submit(self, task: Callable[[], Returned]) -> Future[Returned]:
        def run() -> Returned:
            _CANCELLED.set(self._cancelled)
            return task()

        return self._pool.submit(_in_this_context(run))

    def map(self, function: Callable[[Item], Returned], items: Iterable[Item]) -> list[Returned]:
        futures = [self.submit(functools.partial(function, item)) for item in items]
        return [future.result() for future in futures]


def stop_if_cancelled() -> None:
    """Python delivers Ctrl-C to the main thread only, so long work on another must ask."""
    if (cancelled := _CANCELLED.get(None)) is not None and cancelled.is_set():
        raise KeyboardInterrupt


@functools.cache
def _settings() -> list[Any]:
    """Every setting that JAX offers as a context manager, such as `jax.debug_nans`."""
    return [value for value in vars(jax).values() if isinstance(value, type(jax.debug_nans))]


def _in_this_context(task: Callable[[], Returned]) -> Callable[[], Returned]:
    """`task`, for another thread. JAX's and NumPy's settings would otherwise stay behind."""
    values = [(setting, setting.value) for setting in _settings()]
    eager, variables = jax.config.jax_disable_jit, contextvars.copy_context()  # type: ignore[attr-defined]

    def run() -> Returned:
        with contextlib.ExitStack() as stack:
            for setting, value in values:
                if setting.value != value:
                    stack.enter_context(setting(value))
            stack.enter_context(jax.disable_jit(eager))
            return variables.run(task)

    return run
