"""One fit of a model on top of networks, on a CPU: each member trains on a thread of its own."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from vbdr._base import pool
from vbdr._base.programs import program
from vbdr.data import Data
from vbdr.engine import loop
from vbdr.engine.host.ascent import Stepper
from vbdr.engine.model import NetworkModel
from vbdr.engine.rows.source import sample_on_host
from vbdr.engine.rules import networks, training
from vbdr.engine.rules.networks import TrainAndAscend
from vbdr.engine.state import RUNNING, State


class NetworkStepper:
    """The steps of `TrainAndAscend`. Making one begins to compile it.

    `state` need only be shapes. `ascent` makes a `Stepper` over some rows, for a state like that.
    """

    def __init__(
        self,
        rule: TrainAndAscend,
        model: NetworkModel,
        data: Data,
        state: State,
        ascent: Callable[[Data, State], Stepper],
    ) -> None:
        self._model, self._data = model, data
        self._sizes = sizes = training.Sizes.of(
            model, state.posterior, data.num_rows, rule.batch_size
        )
        self._judged = sample_on_host(data, sizes.judged)
        state = jax.tree.map(lambda shape: np.zeros(shape.shape, shape.dtype), state)
        members, sampled = state.memory.members, data.num_rows > networks.MOST_SWEPT

        like = *self._shared(state), _one(members, 0), np.int32(0)
        self._train = program(training.train, sizes, like=like)
        losses = self._train.compile_ahead(*like)[1]

        inner = state.replace(memory=state.memory.ascent)
        self._on_all = ascent(data, inner)
        self._while_training = ascent(self._judged, inner) if sampled else self._on_all

        count = len(jax.tree.leaves(members)[0])
        for_all = lambda shape: np.zeros((count, *shape.shape), shape.dtype)
        stacked = model, state, members, jax.tree.map(for_all, losses)
        self._after_round = program(networks.after_round, sizes, sampled, like=stacked, quick=True)
        self._after_round.compile_ahead(*stacked)

    def _shared(self, state: State) -> tuple:
        schedule = state.memory.schedule
        rows = sample_on_host(self._data, self._sizes.pool, schedule.shift()), self._judged
        return jax.device_put((self._model, state.posterior, schedule, rows))

    def _round(self, state: State) -> State:
        shared, members = self._shared(state), state.memory.members
        train = lambda i: jax.tree.map(
            np.asarray, self._train(*shared, _one(members, i), np.int32(i))
        )
        each = pool.map(train, range(len(jax.tree.leaves(members)[0])))
        stacked = jax.tree.map(lambda *arrays: np.stack(arrays), *each)
        return jax.tree.map(np.asarray, self._after_round(self._model, state, *stacked))

    def advance(self, run: loop.Run, tol: Array, until: int) -> loop.Run:
        """As `loop.advance`, for a run of one restart that is held in NumPy arrays."""
        if float(tol) > 0:
            tol = jax.device_put(np.asarray(float(tol) + networks.NEGLIGIBLE, tol.dtype))
        while run.status[0] == RUNNING and run.clock < until:
            states = run.states
            if networks.is_training(states)[0]:
                states = jax.tree.map(lambda array: array[None], self._round(_one(states, 0)))
            going = networks.is_training(states)[0]
            stepper, last = (
                (self._while_training, run.clock + 1) if going else (self._on_all, until)
            )
            run = run.replace(states=states.replace(memory=states.memory.ascent))
            run = stepper.advance(run, tol, int(last))
            memory = states.memory.replace(ascent=run.states.memory)
            run = run.replace(states=run.states.replace(memory=memory))
            if np.isfinite(run.states.elbo[0]):
                run = run.replace(status=networks.with_training(run.status, memory.schedule))
        return run


def _one(stacked: Any, index: int) -> Any:
    return jax.tree.map(lambda array: array[index], stacked)
