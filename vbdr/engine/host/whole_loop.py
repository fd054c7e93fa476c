"""One restart on a CPU, by the same compiled loop that an accelerator runs."""

import dataclasses

import jax
import numpy as np
from jax import Array

from vbdr._base.programs import program
from vbdr.data import Data
from vbdr.engine import loop
from vbdr.engine.beginning import Start, first_run
from vbdr.engine.model import Model
from vbdr.engine.rows.memory import Rows
from vbdr.engine.state import State


class WholeLoop:
    """Making one begins to compile it. `state` need only be shapes.

    The program keeps the history of one lap, and so serves any `max_steps`.
    """

    def __init__(
        self,
        plan: loop.Plan,
        model: Model,
        rows: Rows,
        sample: Data,
        state: State,
        quick: bool,
    ) -> None:
        self._fixed, self._max_steps = (model, rows), np.int32(plan.max_steps)
        lap = dataclasses.replace(plan, restarts=1, max_steps=loop.LAP)
        states = jax.tree.map(lambda s: np.zeros((1, *s.shape), s.dtype), state)
        run = first_run(lap, sample, Start(np.zeros(2, np.uint32)), states, None, np)
        like = model, rows, run, np.zeros((), rows.dtype), self._max_steps, self._max_steps
        self._advance = program(loop.advance, lap, like=like, quick=quick)
        self._advance.compile_ahead(*like)

    def advance(self, run: loop.Run, tol: Array, until: int) -> loop.Run:
        """For at most a lap, of a run that is held in NumPy arrays."""
        blank = run.replace(history=np.zeros((1, loop.LAP), run.history.dtype))
        moved = self._advance(*self._fixed, blank, tol, np.int32(until), self._max_steps)
        moved, history = jax.tree.map(np.asarray, moved), np.array(run.history)
        steps = np.arange(max(int(run.clock), 0), max(int(moved.clock), 1))
        history[:, steps] = moved.history[:, steps % loop.LAP]
        return moved.replace(history=history)
