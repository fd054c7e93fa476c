"""Runs the compiled loop from the host, in short stretches.

Between stretches Python can draw a progress bar, write a checkpoint and notice Ctrl-C.
"""

import functools
import threading
import time
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from vbdr._base import platform
from vbdr._base.numerics import as_key
from vbdr._base.placement import beside
from vbdr._base.progress import Bar
from vbdr.block import design_widths
from vbdr.engine import loop
from vbdr.engine.host import threads
from vbdr.engine.host.checkpoint import Checkpoint
from vbdr.engine.host.compiling import compiled, release_freed_memory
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


def _stages(plan: loop.Plan, model: Model, source: Source, first_restart: int) -> tuple[Any, ...]:
    if not isinstance(source, Rows):
        return loop.begin, loop.advance, loop.finish
    work = _work(plan, model, source) if platform.on_cpu(source) else np.inf
    once, looped = work <= _QUICK_ONCE, work <= _QUICK_LOOP
    advance = compiled(loop.advance, looped)
    if threads.suits(plan, source):
        advance = functools.partial(threads.advance, advance)
    # A `single_pass` model makes its one sweep at the start.
    stage = lambda stage: compiled(stage, looped if stage is loop.with_totals else once)
    search = functools.partial(threads.search, first=first_restart)
    if not threads.on_one_cpu(source):
        first = beside(source, np.int32(first_restart))
        search = functools.partial(compiled(loop.search_all, False), first=first)
    begin = functools.partial(loop.begin, compiled=stage, search=search)
    return begin, advance, compiled(loop.finish, once)


def prepare(plan: loop.Plan, model: Model, source: Source, posterior: object) -> None:
    """Compile what `drive` will need for one restart, by running it for no steps."""
    begin, advance, finish = _stages(plan, model, source, 1)
    key, tol = as_key(jax.device_put(np.zeros(2, np.uint32))), np.zeros((), source.dtype)
    model, key, tol, posterior, until = beside(source, (model, key, tol, posterior, np.int32(-1)))
    run = begin(plan, model, source, key, posterior)
    finish(plan, model, source, advance(plan, model, source, run, tol, until))


def drive(
    plan: loop.Plan,
    model: Model[Posterior],
    source: Source,
    key: Array,
    tol: ArrayLike,
    posterior: Posterior | None = None,
    *,
    progress: bool = False,
    checkpoint: Checkpoint | None = None,
    cancel: threading.Event | None = None,
    first_restart: int = 0,
    merge_margin: float = 0.0,
) -> tuple[Result[Posterior], loop.Run]:
    """Restarts are numbered from `first_restart`. `Trial` explains `merge_margin`."""
    begin, advance, finish = _stages(plan, model, source, first_restart)
    near = lambda small: beside(source, small) if isinstance(source, Rows) else small
    model, key, tol, posterior = near((model, key, np.asarray(tol, source.dtype), posterior))
    run = begin(plan, model, source, key, posterior)
    if run.trials is not None and merge_margin:
        margin = near(np.full(plan.restarts, merge_margin, source.dtype))
        run = run.replace(trials=run.trials.replace(margin=margin))
    if checkpoint is not None:
        run = near(checkpoint.resume(run))
    (clock, status), first = jax.device_get((run.clock, run.status)), True
    stretch = 2 if checkpoint else int(np.clip(_STRETCH_WORK / _work(plan, model, source), 2, 81))
    with Bar(
        total=plan.max_steps, initial=max(int(clock), 0), unit="step", disable=not progress
    ) as bar:
        while clock < plan.max_steps and (status == RUNNING).any():
            if cancel is not None and cancel.is_set():
                raise KeyboardInterrupt
            started, until = time.monotonic(), np.int32(min(clock + stretch, plan.max_steps))
            run = advance(plan, model, source, run, tol, near(until))
            clock, status = jax.device_get((run.clock, run.status))
            pace = _STRETCH_SECONDS / max(time.monotonic() - started, 1e-6)
            if first and pace < 0.25:  # so slow a stretch has compiled
                release_freed_memory()
            first = False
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
    return finish(plan, model, source, run), run
