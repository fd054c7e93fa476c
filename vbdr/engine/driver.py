"""Takes restarts through `loop.advance` to their end: inside a program, or from Python.

Python goes in short stretches, between which it draws a progress bar, writes a checkpoint and
notices Ctrl-C. On a CPU it gives each restart a thread. XLA keeps a block's small products on one
core, and `vmap` would step every restart until the slowest has ended.
"""

import contextlib
import functools
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from vbdr._base import platform, pool
from vbdr._base.jax_internals import is_traced, under_trace
from vbdr._base.placement import from_host, home_of, on_device_of, on_host
from vbdr._base.programs import jit, shapes_of
from vbdr._base.progress import Bar
from vbdr._base.pytree import cast_floats
from vbdr._base.settings import between_programs
from vbdr.engine import beginning, ending, loop, surveying
from vbdr.engine.beginning import Start
from vbdr.engine.checkpoint import Checkpoint, Stage
from vbdr.engine.loop import LAP, Run, Task
from vbdr.engine.model import Model
from vbdr.engine.rows.memory import Rows
from vbdr.engine.rows.mesh import shared_mesh
from vbdr.engine.rows.padding import shareable
from vbdr.engine.rows.pieces import Pieces, Table
from vbdr.engine.rows.source import Source, join
from vbdr.engine.rows.sweep import work
from vbdr.engine.state import RUNNING, Outcome
from vbdr.units.maps import Survey

Returned = TypeVar("Returned")

_STRETCH_SECONDS = 0.4
_STRETCH_WORK = 2**29  # the estimate until a stretch has been timed


def in_program(task: Task, source: Source, start: Start, to_end: bool) -> Outcome:
    task = task.replace(sample=source.sample(task.model.sample_size()))
    run = beginning.begin(task, start if len(start.numbers) > 1 else start.of(0))
    if to_end:
        run = beginning.with_totals(task, source, run)
        run = loop.advance(task, source, run, task.max_steps, start.births)
        return ending.completed(ending.as_stack(ending.audited(task, source, run)))
    return ending.completed(ending.as_stack(beginning.measured(task, source, run)))


def led_from_python(source: Source, work: Callable[[], Returned]) -> Returned:
    """`work`, under the settings that all below needs. Its results come back beside the rows."""
    home = source.home if isinstance(source, Pieces) else home_of(source)
    cpu = on_host(_devices(source)) if on_one_cpu(source) else contextlib.nullcontext()
    with between_programs(), cpu:
        found = work()
    return from_host(found, home)


def _devices(source: Source) -> object:
    if not isinstance(source, Pieces):
        return source
    return source.home and list(source.home.device_set)


def on_one_cpu(source: Source) -> bool:
    """Whether the rows are in the memory of one CPU."""
    alone = isinstance(source, Table) or (isinstance(source, Rows) and source.mesh is None)
    return alone and platform.on_cpu(_devices(source))


def _placed(source: Source, tree: Any) -> Any:
    """On a CPU nothing is committed to its device, so that no program depends on that."""
    if not on_one_cpu(source):
        return on_device_of(source if isinstance(source, Rows) else None, tree)

    def released(leaf: Any) -> Any:
        is_key = isinstance(leaf, Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        # JAX 0.10 remembers the type that it gave a NumPy array, even if float64 is switched on
        # later. A view is new.
        return leaf if is_key else np.asarray(leaf).view()

    return jax.device_put(jax.tree.map(released, tree))


def survey_of(model: Model, source: Source, through_origin: bool, fresh: bool) -> Survey | None:
    """Refuse rows that have two readings. For a `fresh` start, find their standard coordinates."""
    if is_traced(source) or under_trace():
        return _survey_in_program(model, source) if fresh and model._standardises() else None

    def work() -> Survey | None:
        sample = source.sample(model.sample_size())
        surveying.check_readings(model, sample, through_origin)
        if not (fresh and model._standardises()):
            return None
        rows = _as_programs_take(source, True, True)
        return surveying.surveyed(None, rows, _placed(rows, sample))

    return led_from_python(source, work)


@jit()
def _survey_in_program(model: Model, rows: Rows) -> Survey:
    return surveying.surveyed(None, rows, rows.sample(model.sample_size()))


def _as_programs_take(source: Source, resident: bool, padded: bool) -> Source:
    if isinstance(source, Table) and resident:
        return source.resident()
    if not isinstance(source, Rows):
        return source
    rows = shareable(source) if padded else source
    return _placed(rows, rows) if on_one_cpu(rows) else rows


def set_up(
    task: Task, source: Source, start: Start, ahead: bool = True
) -> tuple[Task, Source, list[Start]]:
    """The task and the rows as the programs take them, and restarts in groups that step together.

    With `ahead`, a CPU begins to compile those programs, side by side.
    """
    cpu, rule, count = on_one_cpu(source), task.plan.rule, len(start.numbers)
    apart = cpu or count == 1 or (rule.led_by_host and not isinstance(source, Rows))
    starts = [start.of(index) for index in range(count)] if apart else [start]
    sample = source.sample(task.model.sample_size())
    task = task.replace(model=cast_floats(task.model, source.dtype), sample=sample)
    task, starts = _placed(source, (task, starts))
    source = _as_programs_take(source, not rule.led_by_host, not task.plan.batch_size)
    if cpu and ahead:
        run = beginning.begin(task, shapes_of(starts[0]))
        if isinstance(source, Rows):
            loop.steps(task, source, run, task.max_steps)
        else:
            rule.compile_ahead(task.model, source, run.state)
        if task.plan.merging:
            loop.review(task, run)
            if task.model.can_split() and not start.births:
                loop.proposed_splits(task, run)
    return task, source, starts


@dataclass(frozen=True)
class Driver:
    """A `growth.Drive` whose results are in NumPy arrays."""

    progress: bool = False
    checkpoint: Checkpoint | None = None

    def __call__(self, task: Task, source: Source, start: Start, to_end: bool) -> Outcome:
        history = np.zeros((len(start.numbers), int(task.max_steps)), source.dtype)
        task, source, starts = set_up(task, source, start)
        first = beginning.with_totals if to_end else beginning.measured
        runs = _each(source, lambda own: first(task, source, beginning.begin(task, own)), starts)
        if to_end:
            runs, history = self._to_end(task, source, (runs, history), start.births)
            runs = _each(source, functools.partial(ending.audited, task, source), runs)
        ends = join([ending.as_stack(run) for run in runs])
        return ending.completed(ends.replace(history=history))

    def _to_end(self, task: Task, source: Source, stage: Stage, births: bool) -> Stage:
        runs, history = stage
        checkpoint, (count, last), stretch = self.checkpoint, history.shape, 2
        if checkpoint is not None:
            runs, history = checkpoint.resume(stage)
            runs, history = _placed(source, runs), np.array(history)
        elif isinstance(source, Rows):
            stretch = max(_STRETCH_WORK // (count * work(task.model, source.data)), 2)
        clock, status, elbo = _gathered(runs)[:3]
        with Bar(total=last, initial=max(clock, 0), unit="step", disable=not self.progress) as bar:
            while clock < last and (status == RUNNING).any():
                pool.stop_if_cancelled()
                started, done = time.monotonic(), max(clock, 0)
                until = np.array(min(clock + stretch, (done // LAP + 1) * LAP, last), np.int32)
                advance = functools.partial(loop.advance, task, source, until=until, births=births)
                runs = _each(source, advance, runs)
                pace = _STRETCH_SECONDS * (int(until) - clock) / (time.monotonic() - started + 1e-6)
                # Processes must launch the same programs, so none can go by its own clock.
                stretch = 10 if shared_mesh(source) else int(np.clip(pace, 1, 16 * stretch))
                clock, before, elbo, reach, window = _gathered(runs)
                history[:, done:clock] = window[:, done % LAP :][:, : max(clock - done, 0)]
                status = loop.without_overtaken(before, elbo, reach, clock)
                for index in np.flatnonzero(status != before):  # a stack has seen to its own
                    runs[index] = runs[index].replace(status=_placed(source, status[index]))
                if self.progress:
                    bar.set_postfix(elbo=f"{np.fmax.reduce(elbo):.6g}")
                    bar.update(clock - bar.n)
                if checkpoint is not None:
                    checkpoint.save((runs, history), clock == last or RUNNING not in status)
            bar.total = bar.n
        return runs, history


def _each(source: Source, function: Callable[[Any], Run], groups: list) -> list[Run]:
    if on_one_cpu(source):
        return pool.map(function, groups, short_calls=True)
    return [function(group) for group in groups]


def _gathered(runs: list[Run]) -> tuple[Any, ...]:
    """The clock, and each restart's status, ELBO, reach and window of history."""
    small = jax.device_get([(r.clock, r.status, r.state.elbo, r.reach, r.history) for r in runs])
    clocks, *scalars, windows = zip(*small, strict=True)
    return int(max(clocks)), *map(np.hstack, scalars), np.vstack(windows)
