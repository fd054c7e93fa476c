"""The rule for a model on top of networks: training while that lasts, and coordinate ascent."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vbdr._base import pool, tiles
from vbdr._base.control import branch, known
from vbdr._base.programs import jit
from vbdr._base.pytree import Pytree, select
from vbdr.block import Block
from vbdr.data import Data
from vbdr.engine.model import Model, NetworkModel
from vbdr.engine.rows.source import Source, take
from vbdr.engine.rules import training
from vbdr.engine.rules.ascent import Ascent, AscentMemory, restarted
from vbdr.engine.rules.base import Rule, remeasured
from vbdr.engine.rules.training import Losses, Member, Schedule, Sizes
from vbdr.engine.state import RUNNING, Posterior, State, Status

#: With more rows than this, a sample of them stands for all until training has ended.
MOST_SWEPT = 2**16
#: Nats per row and step of CAVI, which held-out rows would not notice.
NEGLIGIBLE = 3e-3


class NetworkMemory(Pytree):
    ascent: AscentMemory
    members: Member
    schedule: Schedule


@dataclass(frozen=True)
class TrainAndAscend(Rule):
    """A step is a round of training, while that lasts, and then a step of `Ascent`.

    A round that improves the held-out loss gives the posterior new networks. Its step of ascent
    then only measures the ELBO, which may have fallen.
    """

    led_by_host: ClassVar[bool] = True
    accelerate: bool = True
    batch_size: int | None = None

    def memory(self, model: Any, posterior: Any, like: Array, key: Array) -> NetworkMemory:
        members = jax.vmap(lambda own: Member.first(model, own, like.dtype))(posterior.parameters)
        ascent = Ascent().memory(model, posterior, like, key)
        return NetworkMemory(ascent, members, Schedule.first(like, key))

    def step(self, model: Any, source: Source, state: State) -> State:
        sizes, sampled = self._sizes(model, source, state), source.num_rows > MOST_SWEPT

        def trained(state: State) -> State:
            drawn = source.sample(sizes.pool, known(state.memory.schedule).shift())
            rows = drawn, source.sampled(sizes.judged).example()
            return _after_round(sizes, sampled, model, state, *_round(sizes, model, state, rows))

        def ascended(source: Source, state: State) -> State:
            return on_ascent(functools.partial(Ascent(self.accelerate).step, model, source), state)

        state = branch(is_training(state), state, trained)
        if not sampled:
            return ascended(source, state)
        on_sample = lambda state: ascended(source.sampled(sizes.judged), state)
        return branch(is_training(state), state, on_sample, functools.partial(ascended, source))

    def compile_ahead(self, model: Any, source: Source, shapes: State) -> None:
        sizes, memory = self._sizes(model, source, shapes), shapes.memory
        rows = source.sample(sizes.pool), source.sampled(sizes.judged).example()
        reshaped = lambda tree, shape: jax.tree.map(lambda a: a.update(shape=shape(a.shape)), tree)
        first, count = reshaped(memory.members, lambda shape: shape[1:]), _count(memory.members)
        losses = _train(sizes, (model, shapes.posterior, memory.schedule, rows), first, np.int32(0))
        on_ascent(functools.partial(Ascent(self.accelerate).step, model, source), shapes)
        losses = reshaped(losses[1], lambda shape: (count, *shape))
        _after_round(sizes, source.num_rows > MOST_SWEPT, model, shapes, memory.members, losses)

    def _sizes(self, model: Any, source: Source, state: State) -> Sizes:
        return Sizes.of(model, state.posterior, source.num_rows, self.batch_size)

    def status(self, state: State, tol: Array | np.ndarray) -> Array:
        status = Ascent().status(state.replace(memory=state.memory.ascent), tol + NEGLIGIBLE)
        schedule = state.memory.schedule
        status = jnp.where((status != RUNNING) & schedule.failed(), Status.STALLED, status)
        return jnp.where(schedule.running, RUNNING, status)

    def advice(self, status: Status) -> str | None:
        if status != Status.STALLED:
            return None
        return (
            "stalled: its networks did not learn. Lower the optimizer's rate, or give it more "
            "distinct rows, since it holds out one in ten."
        )

    def wants_minibatches(self) -> bool:
        return False

    def measured(self, model: Model, source: Source, blank: State) -> State:
        return self.step(model, source, blank)

    def minibatch_step(self, model: Any, batch: Any, state: State, rate: Array) -> State:
        """One gradient step on all of the batch, with no early stopping."""
        memory, before = state.memory, remeasured(model, batch, state)
        block, schedule = Block.of(batch.data), memory.schedule
        x = block.x.values.T.reshape(batch.data.x.shape)
        rows = x, block.y.T, batch.data.remainders.get("x"), block.weights / block.weights.sum()
        step = lambda member: training.gradient_step(
            model, state.posterior, member, rows, schedule, 1.0
        )
        members = jax.vmap(step)(memory.members)
        posterior = model.with_parameters(state.posterior, members.average, before.totals.weight)
        memory = memory.replace(
            members=members, schedule=schedule.replace(count=schedule.count + 1)
        )
        state = before.replace(memory=memory, num_steps=state.num_steps + 1)
        return on_ascent(lambda own: restarted(own, posterior), state)

    def fixed_point(
        self, model: Model[Posterior], source: Source, posterior: Posterior
    ) -> tuple[Posterior, Array]:
        raise TypeError(
            f"A fit of {type(model).__name__} has no gradient: it stops early, and not at an "
            "optimum. Differentiate predict or elbo, or wrap the fit in jax.lax.stop_gradient."
        )


def is_training(state: State) -> Array:
    return known(state.memory.schedule.running)


def on_ascent(function: Callable[[State], State], state: State) -> State:
    """`function` of the state as `Ascent` knows it."""
    moved = function(state.replace(memory=state.memory.ascent))
    return moved.replace(memory=state.memory.replace(ascent=moved.memory))


@jit(2, work=lambda *_: 0)
def _after_round(
    sizes: Sizes,
    sampled: bool,
    model: NetworkModel,
    state: State,
    members: Member,
    losses: Losses,
) -> State:
    """If the sums were `sampled` during training, its end has them measured afresh."""
    schedule, better = state.memory.schedule.after_round(sizes, losses)
    moved = model.with_parameters(state.posterior, members.average, state.totals.weight)
    afresh = better | (sampled & ~schedule.running)
    posterior = select(better, moved, state.posterior)
    state = on_ascent(lambda own: select(afresh, restarted(own, posterior), own), state)
    return state.replace(memory=state.memory.replace(members=members, schedule=schedule))


def _count(members: Member) -> int:
    return len(jax.tree.leaves(members)[0])


def _round(
    sizes: Sizes, model: NetworkModel, state: State, rows: tuple[Data, Data]
) -> tuple[Member, Losses]:
    """A CPU trains each member on a thread, which is far quicker there than `vmap`."""
    shared, members = (model, state.posterior, state.memory.schedule, rows), state.memory.members
    numbers = np.arange(_count(members), dtype=np.int32)
    if not tiles.suits(members):
        return _train(sizes, shared, members, numbers)
    shared, own = jax.device_put(shared), (jax.device_get(members), numbers)
    one = lambda index: jax.device_get(_train(sizes, shared, *take(own, index)))
    each = pool.map(one, numbers)
    return jax.tree.map(lambda *arrays: np.stack(arrays), *each)


@jit(1)
def _train(sizes: Sizes, shared: tuple, members: Member, numbers: Array) -> tuple[Member, Losses]:
    one: Callable = functools.partial(training.train, sizes, *shared)
    return (jax.vmap(one) if numbers.ndim else one)(members, numbers)
