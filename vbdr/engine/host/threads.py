"""Restarts on a thread each.

On a CPU, XLA keeps a block's small products on one core, and `vmap` steps every restart until the
slowest has ended. Threads use all the cores, and stop paying for a restart when it stops.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from vbdr._base import platform
from vbdr._base.placement import on_device_of
from vbdr.data import Data
from vbdr.engine import loop, starts
from vbdr.engine.host.workers import Workers
from vbdr.engine.model import Model
from vbdr.engine.rows.memory import Rows
from vbdr.engine.state import RUNNING

_set_up_search = jax.jit(starts.set_up_search)


def on_one_cpu(rows: Rows) -> bool:
    return rows.mesh is None and platform.on_cpu(rows)


def suits(plan: loop.Plan, rows: Rows) -> bool:
    return plan.restarts > 1 and on_one_cpu(rows)


def search(
    plan: loop.Plan, model: Model, sample: Data, key: Array, first: Array
) -> Array | np.ndarray | None:
    """`beginning.search_all`, by two programs that serve any number of rows and of restarts."""

    def one(number: int) -> Array | None:
        restart = on_device_of(sample, np.int32(jax.device_get(first) + number))
        set_up = _set_up_search(model, sample, key, restart)
        return None if set_up is None else starts.run_search(set_up)

    # This call compiles for all threads, and returns while its search is still running.
    if (found := one(0)) is None:
        return None
    with Workers(platform.num_cores()) as workers:
        others = workers.map(lambda number: np.asarray(one(number)), range(1, plan.restarts))
    return on_device_of(sample, np.stack([np.asarray(found), *others]))


def advance(
    advance_one: Callable[..., loop.Run],
    plan: loop.Plan,
    model: Model,
    rows: Rows,
    run: loop.Run,
    tol: Array,
    until: Array,
) -> loop.Run:
    """`loop.advance`, given its compiled form for one restart."""
    single = functools.partial(advance_one, dataclasses.replace(plan, restarts=1), model, rows)
    parts, last = list(_apart(run)), int(jax.device_get(until))
    status, clock = np.array(run.status), int(jax.device_get(run.clock))

    def step(index: int, stop: Array | np.integer) -> None:
        parts[index] = jax.block_until_ready(single(parts[index], tol, stop))

    single(parts[0], tol, run.clock)  # takes no step, but compiles once for all threads
    with Workers(platform.num_cores()) as workers:
        while (status == RUNNING).any() and clock < last:
            stop = on_device_of(
                rows, np.int32(min(last, (max(clock, 0) // loop.LAP + 1) * loop.LAP))
            )
            workers.map(
                functools.partial(step, stop=stop), np.flatnonzero(status == RUNNING).tolist()
            )
            run = _together(plan, parts, status)
            status, clock = np.array(run.status), int(jax.device_get(run.clock))
    return run


def _by_restart(run: loop.Run) -> dict[str, object]:
    return {name: getattr(run, name) for name in ("states", "status", "history", "trials")}


def _apart(run: loop.Run) -> list[loop.Run]:
    """On the host, where a CPU's arrays are anyway, so that nothing is compiled."""
    stacked = jax.tree.map(np.asarray, _by_restart(run))
    parts = [jax.tree.map(lambda a, i=i: a[i : i + 1], stacked) for i in range(len(run.status))]
    return [run.replace(**part) for part in on_device_of(run.clock, parts)]


def _together(plan: loop.Plan, parts: list[loop.Run], before: np.ndarray) -> loop.Run:
    stacked = jax.tree.map(lambda *a: np.concatenate(a), *map(_by_restart, parts))
    run = parts[0].replace(**stacked, clock=max(np.asarray(part.clock) for part in parts))
    run = run.replace(status=np.where(before == RUNNING, run.status, before))
    status = loop.drop_overtaken(plan, run).astype(np.int32)
    return on_device_of(parts[0].clock, run.replace(status=status))
