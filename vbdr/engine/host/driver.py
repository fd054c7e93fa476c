"""Runs the compiled loop from the host, in short stretches.

Between stretches Python can draw a progress bar, write a checkpoint and notice Ctrl-C.
"""

import functools
import time
from collections.abc import Callable

import jax
import numpy as np
from numpy.typing import ArrayLike

from vbdr._base import platform
from vbdr._base.placement import on_device_of
from vbdr._base.progress import Bar
from vbdr.block import design_widths
from vbdr.engine import beginning, loop
from vbdr.engine.host import threads
from vbdr.engine.host.checkpoint import Checkpoint
from vbdr.engine.host.compiling import compiled, first_use, release_freed_memory
from vbdr.engine.host.workers import stop_if_cancelled
from vbdr.engine.model import Model
from vbdr.engine.rows.memory import Rows
from vbdr.engine.rows.source import Source
from vbdr.engine.state import RUNNING, Posterior, Result

_STRETCH_SECONDS = 0.4
_STRETCH_WORK = 2**28  # the guide until a stretch has been timed
# Below these many numbers per sweep, optimising a program costs more time than it saves.
_QUICK_LOOP, _QUICK_ONCE = 2**15, 2**25


def _work(plan: loop.Plan, model: Model, source: Source) -> float:
    """About how many numbers a step touches."""
    if not isinstance(source, Rows):
        return np.inf
    swept = source.num_rows * model.row_cost(source.data)
    return plan.restarts * (
        swept + model.state_cost(source.data) * design_widths(source.data)[0] // 8
    )


def _stages(plan: loop.Plan, model: Model, source: Source) -> tuple[Callable, Callable, Callable]:
    if not isinstance(source, Rows):
        return beginning.begin, loop.advance, loop.finish
    work = _work(plan, model, source) if platform.on_cpu(source) else np.inf
    once, looped = work <= _QUICK_ONCE, work <= _QUICK_LOOP
    advance = compiled(loop.advance, looped)
    if threads.suits(plan, source):
        advance = functools.partial(threads.advance, advance)
    # A `single_pass` model makes its one sweep at the start.
    stage = lambda stage: compiled(stage, looped if stage is beginning.with_totals else once)
    search = threads.search if threads.on_one_cpu(source) else compiled(beginning.search_all, False)
    begin = functools.partial(beginning.begin, compiled=stage, search=search)
    return begin, advance, compiled(loop.finish, once)


def drive(
    plan: loop.Plan,
    model: Model[Posterior],
    source: Source,
    start: beginning.Start,
    tol: ArrayLike,
    progress: bool = False,
    checkpoint: Checkpoint | None = None,
) -> Result[Posterior]:
    begin, advance, finish = _stages(plan, model, source)
    near = lambda small: on_device_of(source, small) if isinstance(source, Rows) else small
    model, start, tol = near((model, start, np.asarray(tol, source.dtype)))
    # Threads that met a new program together would each compile it.
    with first_use(plan, model, start, source if isinstance(source, Rows) else None) as new:
        run = begin(plan, model, source, start)
        if new:
            no_step = near(np.int32(-1))
            advance(plan, model, source, run, tol, no_step)  # to compile it
            release_freed_memory()
    if checkpoint is not None:
        run = near(checkpoint.resume(run))
    clock, status = jax.device_get((run.clock, run.status))
    stretch = 2 if checkpoint else int(np.clip(_STRETCH_WORK / _work(plan, model, source), 2, 81))
    with Bar(
        total=plan.max_steps, initial=max(int(clock), 0), unit="step", disable=not progress
    ) as bar:
        while clock < plan.max_steps and (status == RUNNING).any():
            stop_if_cancelled()
            started, until = time.monotonic(), np.int32(min(clock + stretch, plan.max_steps))
            run = advance(plan, model, source, run, tol, near(until))
            clock, status = jax.device_get((run.clock, run.status))
            pace = _STRETCH_SECONDS / max(time.monotonic() - started, 1e-6)
            # Processes must launch the same programs, so they cannot each go by their own clock.
            stretch = 10 if jax.process_count() > 1 else max(1, int(stretch * min(pace, 16)))
            if progress:
                bar.set_postfix(elbo=f"{np.fmax.reduce(jax.device_get(run.states.elbo)):.6g}")
                bar.update(int(clock) - bar.n)
            if checkpoint is not None:
                checkpoint.save_if_due(run)
        bar.total = bar.n
    if checkpoint is not None:
        checkpoint.save(run)
    return finish(plan, model, source, run)
