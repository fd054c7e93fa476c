"""A run before its first step."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from vbdr._base.numerics import as_key
from vbdr._base.pytree import cast_floats
from vbdr.block import Block
from vbdr.data import Data
from vbdr.engine import starts
from vbdr.engine.loop import Plan, Run, each_restart
from vbdr.engine.model import Model, Search
from vbdr.engine.rows.source import Source
from vbdr.engine.rows.sweep import block_totals, measure
from vbdr.engine.rules.base import Rule
from vbdr.engine.rules.trials import Trial
from vbdr.engine.state import RUNNING, State

#: Calls a stage: `call(stage, static_arguments, arguments)`.
Call = Callable[[Callable[..., Any], tuple[Any, ...], tuple[Any, ...]], Any]


class Start(NamedTuple):
    """What a run begins from. Unlike a `Plan`, none of it shapes the compiled program."""

    key: Array | np.ndarray  # as plain integers
    posterior: object = None
    first_restart: ArrayLike = np.int32(0)  # the restarts are numbered from it
    merge_margin: ArrayLike = np.float32(0)


def first_state(
    plan: Plan,
    model: Model,
    sample: Data,
    start: Start,
    number: ArrayLike,
    call: Call = lambda stage, static, arguments: stage(*static, *arguments),
) -> tuple[State, Trial | None]:
    """One restart's. A CPU passes its own `call`, which makes a program of each stage."""
    partition = None
    if start.posterior is None and type(model).search is not Model.search:
        search = call(_set_up_search, (), (model, sample, start.key, number))
        partition = None if search is None else call(run_search, (), (search,))
    return call(_blank, (plan.rule, plan.merging), (model, sample, start, number, partition))


def _set_up_search(model: Model, sample: Data, key: Array, number: Array) -> Search | None:
    sample = jax.lax.stop_gradient(sample)
    return model.search(Block.of(sample), jax.random.fold_in(as_key(key), number), number)


def run_search(search: Search) -> Float[Array, "K N"]:
    return search.run()


def _blank(
    rule: Rule,
    merging: bool,
    model: Model,
    sample: Data,
    start: Start,
    number: Array,
    partition: Float[Array, "K N"] | None,
) -> tuple[State, Trial | None]:
    """A state at step −1, whose first step measures it. That saves compiling a second sweep."""
    dtype, key = sample.y.dtype, jax.random.fold_in(as_key(start.key), number)
    model, posterior = cast_floats(model, dtype), start.posterior
    if posterior is None:
        posterior = starts.start(model, sample, key, partition)
    posterior = cast_floats(posterior, dtype)
    shapes = jax.eval_shape(lambda: block_totals(model, model.prepare(posterior), Block.of(sample)))
    totals = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)
    elbo = jnp.asarray(-jnp.inf, dtype)
    memory = rule.memory(model, posterior, elbo, key)
    state = State(posterior, elbo, jnp.int32(-1), jnp.int32(0), totals, memory)
    return state, Trial.none(state, start.merge_margin) if merging else None


def first_run(
    plan: Plan, sample: Data, start: Start, states: State, trials: Trial | None, xp: ModuleType
) -> Run:
    return Run(
        states=states,
        trials=trials,
        sample=sample if plan.merging else None,
        status=xp.full(plan.restarts, RUNNING, np.int32),
        history=xp.zeros((plan.restarts, plan.max_steps), sample.y.dtype),
        clock=xp.asarray(-1, np.int32),
        key=xp.asarray(start.key),
    )


def from_sample(plan: Plan, model: Model, sample: Data, start: Start) -> Run:
    numbers = start.first_restart + jnp.arange(plan.restarts, dtype=jnp.int32)
    stacked = each_restart(lambda number: first_state(plan, model, sample, start, number), numbers)
    return first_run(plan, sample, start, *stacked, jnp)


def with_totals(plan: Plan, model: Model, source: Source, run: Run) -> Run:
    """`run` after the only sweep that a `single_pass` model needs. Others are left as they are."""
    if not model.single_pass or plan.batch_size is not None:
        return run
    model = cast_floats(model, source.dtype)
    totals = each_restart(lambda p: measure(model, source, p), run.states.posterior)
    return run.replace(states=run.states.replace(totals=totals))


def begin(plan: Plan, model: Model, source: Source, start: Start) -> Run:
    run = from_sample(plan, model, source.sample(model.sample_size()), start)
    return with_totals(plan, model, source, run)
