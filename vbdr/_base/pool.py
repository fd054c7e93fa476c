"""The one pool of threads. Its tasks keep the caller's settings, and stop when the caller does."""

import contextvars
import functools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

from vbdr._base import platform, settings

Item = TypeVar("Item")
Returned = TypeVar("Returned")

# A thread that makes short compiled calls leaves its core idle between them.
_CALLS_PER_CORE = 2

# One for each `map` that this thread is helping with, the outermost first.
_CANCELLED = contextvars.ContextVar[tuple[threading.Event, ...]]("cancelled", default=())


@functools.cache
def _pool(size: int, process: int) -> ThreadPoolExecutor:
    """A forked process has none of its parent's threads, and so needs a pool of its own."""
    return ThreadPoolExecutor(size, "vbdr")


def submit(task: Callable[[], Returned]) -> Future[Returned]:
    """For work that nobody waits for. A task that waited for another could hold up the pool."""
    return _offer(_pool(_CALLS_PER_CORE * platform.num_cores(), os.getpid()), task)


def _offer(threads: ThreadPoolExecutor, task: Callable[[], Returned]) -> Future[Returned]:
    """Once the main thread has ended, Python takes no more tasks. They come back cancelled."""
    try:
        return threads.submit(_in_this_context(task))
    except RuntimeError:
        refused = Future[Returned]()
        refused.cancel()
        return refused


class OwnThread:
    """A thread apart from the caller's, for a library that ties its settings to a thread."""

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "vbdr")

    def call(self, task: Callable[[], Returned]) -> Returned:
        cancelled = threading.Event()

        def run() -> Returned:
            _CANCELLED.set((*_CANCELLED.get(), cancelled))
            return task()

        try:
            future = _offer(self._thread, run)
            return task() if future.cancelled() else future.result()
        finally:
            cancelled.set()

    def close(self) -> None:
        self._thread.shutdown()


def map(
    function: Callable[[Item], Returned], items: Iterable[Item], short_calls: bool = False
) -> list[Returned]:
    """The results in order. The caller works too, so that a map inside a map never lacks a thread.

    Leaving it, by Ctrl-C too, drops the waiting items and stops any `fit` under way.
    """
    waiting = deque(enumerate(items))
    if len(waiting) < 2:
        return [function(item) for _, item in waiting]
    results: list[Any] = [None] * len(waiting)
    cancelled = threading.Event()

    def work() -> None:
        while True:
            try:
                index, item = waiting.popleft()
            except IndexError:
                return
            stop_if_cancelled()
            results[index] = function(item)

    def assist() -> None:
        _CANCELLED.set((*_CANCELLED.get(), cancelled))
        try:
            work()
        finally:
            waiting.clear()

    cores = platform.num_cores()
    threads = cores * _CALLS_PER_CORE if short_calls and cores > 1 else cores
    helpers = [submit(assist) for _ in range(min(len(waiting), threads) - 1)]
    try:
        work()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    finally:
        cancelled.set()
        wait([helper for helper in helpers if not helper.cancel()])
    return results


def stop_if_cancelled() -> None:
    """Python delivers Ctrl-C to the main thread only, so long work on another must ask."""
    if any(cancelled.is_set() for cancelled in _CANCELLED.get()):
        raise KeyboardInterrupt


def _in_this_context(task: Callable[[], Returned]) -> Callable[[], Returned]:
    """`task`, for another thread. JAX's and NumPy's settings would otherwise stay behind."""
    values, variables = settings.current(), contextvars.copy_context()

    def run() -> Returned:
        with settings.applied(values):
            return variables.run(task)

    return run
