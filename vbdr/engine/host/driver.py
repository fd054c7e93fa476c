"""Runs a fit from the host, in short stretches.

Between stretches Python can draw a progress bar, write a checkpoint and notice Ctrl-C.
"""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vbdr._base import platform, pool
from vbdr._base.placement import from_host, home_of, on_device_of, on_host
from vbdr._base.programs import program
from vbdr._base.progress import Bar
from vbdr._base.settings import between_programs
from vbdr.engine import beginning, loop
from vbdr.engine.beginning import Start
from vbdr.engine.host.checkpoint import Checkpoint
from vbdr.engine.host.restarts import OnThreads, work
from vbdr.engine.model import Model
from vbdr.engine.rows.memory import Rows
from vbdr.engine.rows.mesh import shared_mesh
from vbdr.engine.rows.padding import shareable
from vbdr.engine.rows.source import Source
from vbdr.engine.state import RUNNING, Posterior, Result, State

_STRETCH_SECONDS = 0.4
_STRETCH_WORK = 2**28  # the guide until a stretch has been timed


class Batched:
    """The stages of a fit whose restarts step together: on accelerators, meshes and streams."""

    def __init__(self, plan: loop.Plan, model: Model, source: Source, start: Start) -> None:
        if isinstance(source, Rows) and plan.batch_size is None:
            source = shareable(source)
        self._plan, self._source = plan, source
        self._model, self._start = self._near((model, start))

    def _near(self, small: Any) -> Any:
        return on_device_of(self._source, small)

    def _call(self, stage: Callable[..., Any], *rest: object) -> Any:
        arguments = self._model, self._source, *self._near(rest)
        if not isinstance(self._source, Rows):  # Python reads a stream, between compiled pieces
            with between_programs():
                return stage(self._plan, *arguments)
        return program(stage, self._plan, like=arguments)(*arguments)

    def begin(self) -> loop.Run:
        if isinstance(self._source, Rows):
            return self._call(beginning.begin, self._start)
        sample = self._near(self._source.sample(self._model.sample_size()))
        arguments = self._model, sample, self._start
        run = program(beginning.from_sample, self._plan, like=arguments)(*arguments)
        return self._call(beginning.with_totals, run)

    def advance(self, run: loop.Run, tol: Array, until: int) -> loop.Run:
        return self._call(loop.advance, run, tol, np.int32(until), np.int32(self._plan.max_steps))

    def finish(self, run: loop.Run) -> Result:
        return self._call(loop.finish, run)


def on_one_cpu(source: Source) -> bool:
    return isinstance(source, Rows) and source.mesh is None and platform.on_cpu(source)


@contextlib.contextmanager
def stages_of(
    plan: loop.Plan, model: Model, source: Source, start: Start, block_size: int | None
) -> Iterator[OnThreads | Batched]:
    if isinstance(source, Rows) and on_one_cpu(source):
        with on_host(source):
            yield OnThreads(plan, model, source, start, block_size)
    else:
        yield Batched(plan, model, source, start)


def first_measured(
    plan: loop.Plan, model: Model[Posterior], rows: Rows, start: Start, block_size: int | None
) -> State[Posterior]:
    """What `init` gives, by the programs of a fit."""
    with stages_of(plan, model, rows, start, block_size) as stages:
        run = stages.advance(stages.begin(), jax.device_put(np.zeros((), rows.dtype)), 0)
    return from_host(jax.tree.map(lambda array: array[0], run.states), home_of(rows))


def drive(
    plan: loop.Plan,
    model: Model[Posterior],
    source: Source,
    start: Start,
    tol: ArrayLike,
    block_size: int | None,
    progress: bool,
    checkpoint: Checkpoint | None,
) -> Result[Posterior]:
    stretch, in_step = 2, shared_mesh(source) is not None
    if isinstance(source, Rows) and checkpoint is None:
        stretch = int(np.clip(_STRETCH_WORK / plan.restarts / work(model, source.data), 2, 81))
    with stages_of(plan, model, source, start, block_size) as stages:
        limit, run = jax.device_put(np.asarray(jax.device_get(tol), source.dtype)), stages.begin()
        run = run if checkpoint is None else checkpoint.resume(run)
        clock, status = jax.device_get((run.clock, run.status))
        first = max(int(clock), 0)
        with Bar(total=plan.max_steps, initial=first, unit="step", disable=not progress) as bar:
            while clock < plan.max_steps and (status == RUNNING).any():
                pool.stop_if_cancelled()
                started = time.monotonic()
                run = stages.advance(run, limit, min(int(clock) + stretch, plan.max_steps))
                clock, status = jax.device_get((run.clock, run.status))
                pace = _STRETCH_SECONDS / max(time.monotonic() - started, 1e-6)
                # Processes must launch the same programs, so none can go by its own clock.
                stretch = 10 if in_step else max(1, int(stretch * min(pace, 16)))
                if progress:
                    bar.set_postfix(elbo=f"{np.fmax.reduce(jax.device_get(run.states.elbo)):.6g}")
                    bar.update(int(clock) - bar.n)
                if checkpoint is not None:
                    checkpoint.save_if_due(run)
            bar.total = bar.n
        if checkpoint is not None:
            checkpoint.save(run)
        result = stages.finish(run)
    return from_host(result, home_of(source)) if on_one_cpu(source) else result
