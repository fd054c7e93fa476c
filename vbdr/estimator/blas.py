"""Keeping BLAS from starting threads beside ours."""

import contextlib
import functools
import threading
from collections.abc import Iterator

import threadpoolctl

_blas_lock, _blas_users, _blas_limits = threading.Lock(), [0], contextlib.ExitStack()


@functools.cache
def _libraries() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Our threads fill the cores already, and OpenBLAS's own threads would spin on them.

    The limit belongs to the process, so the last of several fits at once is the one to lift it.
    """
    with _blas_lock:
        if not _blas_users[0]:
            _blas_limits.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _blas_users[0] += 1
    try:
        yield
    finally:
        with _blas_lock:
            _blas_users[0] -= 1
            if not _blas_users[0]:
                _blas_limits.close()
