"""A run before its first step."""

import functools
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from vbdr._base.numerics import Values, as_key
from vbdr._base.programs import jit
from vbdr._base.pytree import Pytree, cast_floats, static
from vbdr.block import Block, Copies
from vbdr.data import Data
from vbdr.engine import loop, starts
from vbdr.engine.loop import Run, Task
from vbdr.engine.model import Model, Search
from vbdr.engine.rows.memory import Rows, whole_if_resident
from vbdr.engine.rows.source import Source
from vbdr.engine.rows.sweep import block_totals, measure, work
from vbdr.engine.rules.trials import Trial
from vbdr.engine.state import RUNNING, State, each_restart
from vbdr.units.maps import Survey


class Start(Pytree):
    """The numbers of some restarts. They share `posterior`, unless it holds their `own`.

    Without a posterior, they start afresh, in the coordinates of any `survey`.
    """

    numbers: Values
    posterior: object = None
    own: bool = static(default=False)
    births: bool = static(default=False)
    survey: Survey | None = None

    @classmethod
    def alone(cls, posterior: object = None, births: bool = False) -> "Start":
        return cls(np.zeros(1, np.int32), posterior, births=births)

    def is_stack(self) -> bool:
        return self.numbers.ndim > 0

    def of(self, index: int) -> "Start":
        pick = lambda stacked: stacked[index, ...]
        posterior = jax.tree.map(pick, self.posterior) if self.own else self.posterior
        return Start(pick(self.numbers), posterior, False, self.births, self.survey)


def begin(task: Task, start: Start) -> Run:
    """At step −1, so that the first step measures it. That saves compiling a second sweep."""
    partition = None
    if start.posterior is None and type(task.model).search is not Model.search:
        search = _set_up_search(task.model, task.sample, task.copies, task.key, start)
        partition = None if search is None else _search(start.is_stack(), search)
    return _blank(task, start, partition)


# What runs once is worth optimising only if it is eight times the usual size.
@jit(work=lambda model, sample, *_: work(model, sample) // 8)
def _set_up_search(
    model: Model, sample: Data, copies: Copies | None, key: Array, start: Start
) -> Search | None:
    block, numbers = Block.of(*jax.lax.stop_gradient((sample, copies, start.survey))), start.numbers
    one = lambda number: model.search(block, jax.random.fold_in(as_key(key), number), number)
    return each_restart(one, numbers.ndim > 0)(numbers)


@jit(1)
def _search(stack: bool, search: Search) -> Float[Array, "*R K N"]:
    return each_restart(lambda own: own.run(), stack)(search)


@jit(work=lambda task, *_: work(task.model, task.sample) // 8)
def _blank(task: Task, start: Start, partition: Float[Array, "*R K N"] | None) -> Run:
    model, sample = task.model, cast(Data, task.sample)
    dtype, shape = sample.y.dtype, start.numbers.shape
    adds = start.births or model.can_split()

    def one(number: Array, partition: Array | None, own: object) -> tuple[State, Trial | None]:
        key = jax.random.fold_in(as_key(task.key), number)
        posterior = own if start.own else start.posterior
        if posterior is None:
            posterior = starts.start(model, Block.of(sample, None, start.survey), key, partition)
        posterior = cast_floats(posterior, dtype)
        sums = lambda: block_totals(model, model.prepare(posterior), Block.of(sample))
        totals = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(sums))
        elbo = jnp.asarray(-jnp.inf, dtype)
        memory = task.plan.rule.memory(model, posterior, elbo, key)
        state = State(posterior, elbo, jnp.int32(-1), jnp.int32(0), totals, memory)
        return state, Trial.none(state, adds) if task.plan.merging else None

    own = start.posterior if start.own else None
    state, trial = each_restart(one, start.is_stack())(start.numbers, partition, own)
    return Run(
        state,
        trial,
        status=jnp.full(shape, RUNNING, jnp.int32),
        due=jnp.zeros(shape, bool),
        ready=jnp.zeros(shape, bool),
        reach=jnp.full(shape, jnp.inf, dtype),
        history=jnp.zeros((*shape, task.plan.window), dtype),
        clock=jnp.int32(-1),
    )


def with_totals(task: Task, source: Source, run: Run) -> Run:
    """`run` after the only sweep that a `single_pass` model needs. Others are left as they are."""
    if not task.model.single_pass or task.plan.batch_size is not None:
        return run
    return run.replace(state=_with_totals(task.model, source, run.state))


@whole_if_resident()
def _with_totals(model: Model, source: Source, state: State) -> State:
    return state.replace(totals=measure(model, source, state.posterior, state.is_stack()))


def measured(task: Task, source: Source, run: Run) -> Run:
    """`run` at step 0, with its sums and its ELBO."""
    if isinstance(source, Rows) and source.num_blocks is None:
        return _measured(task, source, run)  # which, unlike the loop, has a gradient
    return loop.steps(task, source, with_totals(task, source, run), np.zeros((), np.int32))


@jit()
def _measured(task: Task, rows: Rows, run: Run) -> Run:
    one = functools.partial(task.plan.rule.measured, task.model, rows)
    return run.replace(state=each_restart(one, run.state.is_stack())(run.state))
