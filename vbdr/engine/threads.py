"""Restarts on a thread each.

On a CPU, XLA keeps a block's small products on one core, and `vmap` steps every restart until the
slowest has ended. Threads use all the cores, and stop paying for a restart when it stops.
"""

import dataclasses
import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np
from jax import Array

from vbdr.engine import loop
from vbdr.engine.model import Model
from vbdr.engine.rows.memory import Rows
from vbdr.engine.state import RUNNING

Returned = TypeVar("Returned")


def in_this_context(task: Callable[..., Returned]) -> Callable[..., Returned]:
    """`task`, for another thread. JAX's context settings would otherwise stay behind."""
    x64, device = jax.enable_x64.value, jax.default_device.value

    def run(*arguments: object) -> Returned:
        with jax.enable_x64(x64), jax.default_device(device):
            return task(*arguments)

    return run


def suits(plan: loop.Plan, rows: Rows) -> bool:
    return plan.restarts > 1 and rows.mesh is None and jax.default_backend() == "cpu"


def advance(
    advance_one: Callable[..., loop.Run],
    plan: loop.Plan,
    model: Model,
    rows: Rows,
    run: loop.Run,
    tol: Array | np.ndarray,
    until: np.integer,
) -> loop.Run:
    """`loop.advance`, given its compiled form for one restart."""
    run = jax.tree.map(np.array, run)
    single = functools.partial(advance_one, dataclasses.replace(plan, restarts=1), model, rows)
    stacked = (run.states, run.status, run.history)

    def restart(index: int, clock: Array) -> loop.Run:
        states, status, history = jax.tree.map(lambda a: a[index : index + 1], stacked)
        return loop.Run(states, status, history, clock, run.key)

    def step(index: int, clock: Array, stop: Array | np.integer) -> int:
        moved = single(restart(index, clock), tol, stop)
        results = jax.tree.leaves((moved.states, moved.status, moved.history))
        for whole, part in zip(jax.tree.leaves(stacked), results, strict=True):
            whole[index : index + 1] = part
        return int(moved.clock)

    step(0, run.clock, run.clock)  # takes no step, but compiles once for all threads
    with ThreadPoolExecutor(2 * (os.cpu_count() or 1)) as pool:
        while loop.unfinished(run, until):
            stop = np.int32(min(until, (max(run.clock, 0) // loop.LAP + 1) * loop.LAP))
            task = in_this_context(functools.partial(step, clock=run.clock, stop=stop))
            clock = max(pool.map(task, np.flatnonzero(run.status == RUNNING)))
            run = run.replace(clock=np.int32(clock))
            run.status[:] = loop.drop_overtaken(plan, run)  # type: ignore[index]
    return run
