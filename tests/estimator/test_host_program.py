"""A fit leaves the program around it as it was."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import threadpoolctl

from tests.support import output_of, start_python
from vbdr.estimator.blas import one_blas_thread

HOST = """
import sys, threading, types
from concurrent.futures import ThreadPoolExecutor
import numpy as np
from vbdr import DensityRegressor  # on the main thread, which LightGBM's logger then serves

x = np.random.default_rng(0).normal(size=(100, 2))
y = np.sin(3 * x[:, 0]) + x[:, 1] / 10
fit = lambda seed: DensityRegressor(2, n_init=1, random_state=seed).fit(x, y)
list(ThreadPoolExecutor(2).map(fit, range(2)))
regressor = fit(0)

import lightgbm
lines = []
lightgbm.register_logger(types.SimpleNamespace(info=lines.append, warning=lines.append))
lightgbm.train({}, lightgbm.Dataset(x, y), 1)
print(bool(lines))

def serve():
    threading.main_thread().join()
    print(len(regressor.predict(np.tile(x, (60, 1)))))

threading.Thread(target=serve).start()
"""


@pytest.mark.slow
def test_first_fits_at_once_spare_the_logger_and_a_late_thread_predicts():
    pytest.importorskip("lightgbm")
    assert output_of(start_python(HOST))[0].split() == ["True", "6000"]


@pytest.fixture
def blas():
    """With two threads. The thread that sets a limit owns it while it lives, so this one ends."""
    libraries = threadpoolctl.ThreadpoolController().select(user_api="blas")
    with ThreadPoolExecutor(1) as thread:
        limit = thread.submit(libraries.limit, limits=2).result()
    yield libraries
    with ThreadPoolExecutor(1) as thread:
        thread.submit(limit.restore_original_limits).result()


def counts(blas):
    return {library["num_threads"] for library in blas.info()}


@pytest.mark.quick
def test_overlapping_calls_give_blas_its_threads_back(blas):
    entered, leave, before = threading.Event(), threading.Event(), counts(blas)

    def first():
        with one_blas_thread():
            entered.set()
            leave.wait(30)

    (thread := threading.Thread(target=first)).start()
    entered.wait(30)
    with one_blas_thread():
        leave.set()
        thread.join()
        assert counts(blas) <= {1}
    assert counts(blas) == before


@pytest.mark.quick
def test_a_limit_of_the_host_outlasts_a_call_and_can_be_lifted(blas):
    before = counts(blas)
    with blas.limit(limits=1):
        with one_blas_thread():
            pass
        assert counts(blas) <= {1}
    assert counts(blas) == before
