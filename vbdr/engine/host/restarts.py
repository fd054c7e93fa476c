"""Restarts on a CPU: each on a thread of its own, and held in NumPy arrays between programs.

XLA keeps a block's small products on one core, and `vmap` steps every restart until the slowest has
ended. Threads use all the cores, and stop paying for a restart when it stops.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from vbdr._base import pool
from vbdr._base.programs import program
from vbdr.block import design_widths
from vbdr.data import Data
from vbdr.engine import beginning, loop
from vbdr.engine.beginning import Start
from vbdr.engine.host.ascent import Stepper
from vbdr.engine.host.networks import NetworkStepper
from vbdr.engine.host.whole_loop import WholeLoop
from vbdr.engine.model import Model
from vbdr.engine.rows.chunks import in_chunks
from vbdr.engine.rows.memory import Rows
from vbdr.engine.rows.padding import shareable
from vbdr.engine.rows.source import sample_on_host
from vbdr.engine.rules.ascent import Ascent
from vbdr.engine.rules.networks import TrainAndAscend
from vbdr.engine.rules.trials import Trial
from vbdr.engine.state import RUNNING, Result, State

# Below these many numbers per sweep, optimising a program costs more time than it saves.
_QUICK_LOOP, _QUICK_ONCE = 2**15, 2**23


def work(model: Model, data: Data) -> int:
    """About how many numbers one restart's step touches."""
    factorised = model.state_cost(data) * design_widths(data)[0] // 8
    return data.num_rows * model.row_cost(data) + factorised


class OnThreads:
    """The stages of a fit. Making it begins to compile them all, side by side."""

    def __init__(
        self, plan: loop.Plan, model: Model, rows: Rows, start: Start, block_size: int | None
    ) -> None:
        model, self._start, data = jax.tree.map(_released, (model, start, rows.data))
        sample = sample_on_host(data, model.sample_size())
        self._model, self._sample = jax.device_put((model, sample))
        self._plan, self._rows = plan, rows.replace(data=jax.device_put(data))
        state, trial = self._first_state(0, ahead=True)
        self._stepper = self._choose_stepper(data, block_size, state, trial)

    def _choose_stepper(
        self, data: Data, block_size: int | None, state: State, trial: Trial | None
    ) -> Stepper | NetworkStepper | WholeLoop:
        plan, model, sample = self._plan, self._model, self._sample

        def ascent(rule: Ascent, data: Data, state: State) -> Stepper:
            return Stepper(rule, model, in_chunks(model, data, block_size), sample, state, trial)

        if isinstance(plan.rule, Ascent):
            return ascent(plan.rule, data, state)
        if isinstance(plan.rule, TrainAndAscend):
            on_rows = functools.partial(ascent, Ascent(plan.rule.accelerate))
            return NetworkStepper(plan.rule, model, data, state, on_rows)
        # The other rules draw minibatches, or differentiate the sweep.
        rows = self._rows if plan.batch_size else shareable(self._rows)
        return WholeLoop(plan, model, rows, sample, state, work(model, data) <= _QUICK_LOOP)

    def _first_state(self, index: int, ahead: bool = False) -> Any:
        once = work(self._model, self._sample) <= _QUICK_ONCE

        def call(stage: Callable[..., Any], static: tuple, arguments: tuple) -> Any:
            quick = once and stage is not beginning.run_search  # which takes hundreds of steps
            found = program(stage, *static, like=arguments, quick=quick)
            return found.compile_ahead(*arguments) if ahead else found(*arguments)

        number = np.int32(self._start.first_restart + index)
        return beginning.first_state(
            self._plan, self._model, self._sample, self._start, number, call
        )

    def begin(self) -> loop.Run:
        one = lambda index: jax.tree.map(np.asarray, self._first_state(index))
        each = pool.map(one, range(self._plan.restarts), short_calls=True)
        states, trials = jax.tree.map(lambda *arrays: np.stack(arrays), *each)
        return beginning.first_run(self._plan, self._sample, self._start, states, trials, np)

    def advance(self, run: loop.Run, tol: Array, until: int) -> loop.Run:
        """As `loop.advance`. The restarts meet after each lap, to drop those that are overtaken."""
        parts = _apart(run)
        while (run.status == RUNNING).any() and run.clock < until:
            stop = min(until, (max(int(run.clock), 0) // loop.LAP + 1) * loop.LAP)
            running = np.flatnonzero(run.status == RUNNING).tolist()
            lap = functools.partial(self._stepper.advance, tol=tol, until=stop)
            moved = pool.map(lap, [parts[index] for index in running], short_calls=True)
            for index, part in zip(running, moved, strict=True):
                parts[index] = part
            run = _together(self._plan, parts, run.status)
        return run

    def finish(self, run: loop.Run) -> Result:
        if self._plan.batch_size is not None:
            arguments = self._model, self._rows, run
            quick = self._plan.restarts * work(self._model, self._rows.data) <= _QUICK_ONCE
            audited = program(loop.audited, self._plan, like=arguments, quick=quick)
            run = jax.tree.map(np.asarray, audited(*arguments))
        return loop.result_of(run)


def _released(leaf: Any) -> Any:
    """From its device, so that no program depends on that. NumPy cannot hold a model's own key."""
    is_key = isinstance(leaf, Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    # JAX 0.10 remembers the type that it gave a NumPy array, even if float64 is switched on
    # later. A view is new.
    return leaf if is_key else np.asarray(leaf).view()


def _by_restart(run: loop.Run) -> dict[str, object]:
    return {name: getattr(run, name) for name in ("states", "status", "history", "trials")}


def _apart(run: loop.Run) -> list[loop.Run]:
    own = lambda i: jax.tree.map(lambda array: array[i : i + 1], _by_restart(run))
    return [run.replace(**own(index)) for index in range(len(run.status))]


def _together(plan: loop.Plan, parts: list[loop.Run], before: np.ndarray | Array) -> loop.Run:
    stacked = jax.tree.map(lambda *a: np.concatenate(a), *map(_by_restart, parts))
    run = parts[0].replace(**stacked, clock=max(np.asarray(part.clock) for part in parts))
    run = run.replace(status=np.where(before == RUNNING, run.status, before))
    return run.replace(status=loop.drop_overtaken(plan, run).astype(np.int32))
