"""Keeping BLAS from starting threads beside ours."""

import contextlib
import functools
import threading
from collections.abc import Iterator

import threadpoolctl

from vbdr._base import pool

_lock, _users, _held = threading.Lock(), [0], contextlib.ExitStack()


@functools.cache
def _libraries() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


def _limit(limits: contextlib.ExitStack) -> None:
    """A limit that the host program holds is left to it, and is not put back after it ends."""
    threaded = lambda: [lib["filepath"] for lib in _libraries().info() if lib["num_threads"] != 1]
    limits.enter_context(_libraries().select(filepath=threaded()).limit(limits=1))
    if threaded():
        limits.close()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Our threads fill the cores already, and OpenBLAS's own threads would spin on them.

    The limit belongs to the process, so it lasts until the last of several calls at once has ended.
    Only the thread that set it can lift it, so one thread does both for all callers.
    """
    try:
        with _lock:
            _users[0] += 1
            if _users[0] == 1:
                thread = _held.enter_context(contextlib.closing(pool.OwnThread()))
                limits = contextlib.ExitStack()
                _held.callback(thread.call, limits.close)
                thread.call(functools.partial(_limit, limits))
        yield
    finally:
        with _lock:
            _users[0] -= 1
            if not _users[0]:
                _held.close()
