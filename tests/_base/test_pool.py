import threading

import pytest

from vbdr._base import platform, pool

pytestmark = pytest.mark.quick


@pytest.fixture(autouse=True)
def _two_cores(monkeypatch):
    monkeypatch.setattr(platform, "num_cores", lambda: 2)


def test_items_run_side_by_side_and_come_back_in_order():
    meeting = threading.Barrier(2, timeout=20)
    assert pool.map(lambda item: (meeting.wait(), -item)[1], range(6)) == [0, -1, -2, -3, -4, -5]


def test_maps_nest_deeper_than_the_pool_has_threads():
    leaves = lambda depth: sum(pool.map(leaves, [depth - 1] * 3, short_calls=True)) if depth else 1
    assert leaves(6) == 3**6


def test_an_error_drops_the_waiting_items_and_stops_the_running_ones():
    main, meeting, begun = threading.current_thread(), threading.Barrier(2, timeout=20), []

    def task(item):
        begun.append(item)
        meeting.wait()
        if threading.current_thread() is main:
            raise ValueError("the cause")
        while True:
            pool.stop_if_cancelled()

    with pytest.raises(ValueError, match="the cause"):
        pool.map(task, range(10))
    assert sorted(begun) == [0, 1]


def test_a_helpers_error_reaches_the_caller():
    main, meeting = threading.current_thread(), threading.Barrier(2, timeout=20)

    def task(_):
        meeting.wait()
        assert threading.current_thread() is main, "the cause"

    with pytest.raises(AssertionError, match="the cause"):
        pool.map(task, range(2))
