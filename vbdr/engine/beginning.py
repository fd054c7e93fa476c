"""A run before its first step."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from vbdr._base.pytree import cast_floats
from vbdr.block import Block
from vbdr.data import Data
from vbdr.engine import starts
from vbdr.engine.loop import Plan, Run, each_restart
from vbdr.engine.model import Model
from vbdr.engine.rows.source import Source
from vbdr.engine.rows.sweep import block_totals, measure
from vbdr.engine.rules.base import Rule
from vbdr.engine.rules.trials import Trial
from vbdr.engine.state import RUNNING, Posterior, State


class Start(NamedTuple):
    """What a run begins from. Unlike a `Plan`, none of it shapes the compiled program."""

    key: Array
    posterior: object = None
    first_restart: ArrayLike = np.int32(0)  # the restarts are numbered from it
    merge_margin: ArrayLike = np.float32(0)


def blank_state(
    rule: Rule, model: Model[Posterior], example: Data, posterior: Posterior, key: Array
) -> State[Posterior]:
    """A state at step −1, whose first step measures it. That saves compiling a second sweep."""
    shapes = jax.eval_shape(
        lambda: block_totals(model, model.prepare(posterior), Block.of(example))
    )
    totals = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)
    elbo = jnp.asarray(-jnp.inf, example.y.dtype)
    memory = rule.memory(model, posterior, elbo, key)
    return State(posterior, elbo, jnp.int32(-1), jnp.int32(0), totals, memory)


@functools.partial(jax.jit, static_argnames="plan", inline=True)
def first_run(
    plan: Plan,
    model: Model[Posterior],
    sample: Data,
    start: Start,
    partitions: Float[Array, "R K N"] | None,
) -> Run:
    """Every restart at the given posterior, or else at the start that its partition gives."""
    model, (key, posterior, first, merge_margin) = cast_floats(model, sample.y.dtype), start

    def first_state(own: tuple[Array, Array | None]) -> State:
        q = starts.start(model, sample, *own) if posterior is None else posterior
        return blank_state(plan.rule, model, sample, cast_floats(q, sample.y.dtype), own[0])

    key = jax.lax.select(jnp.asarray(first) > 0, jax.random.fold_in(key, first), key)
    keys = jax.random.split(key, plan.restarts + 1)
    states = each_restart(first_state, (keys[:-1], partitions))
    return Run(
        states=states,
        trials=each_restart(lambda state: Trial.none(state, merge_margin), states)
        if plan.merging
        else None,
        sample=sample if plan.merging else None,
        status=jnp.full(plan.restarts, RUNNING, jnp.int32),
        history=jnp.zeros((plan.restarts, plan.max_steps), sample.y.dtype),
        clock=jnp.int32(-1),
        key=jax.random.key_data(keys[-1]),
    )


def search_all(
    plan: Plan, model: Model, sample: Data, key: Array, first: ArrayLike
) -> Float[Array, "R K N"] | None:
    """Each restart's first responsibilities. Their numbers count from `first`."""
    numbers = first + jnp.arange(plan.restarts, dtype=jnp.int32)
    set_up = lambda number: starts.set_up_search(model, sample, key, number)
    return each_restart(lambda number: starts.run_search(set_up(number)), numbers)


def with_totals(plan: Plan, model: Model, source: Source, run: Run) -> Run:
    """`run` after the only sweep that a `single_pass` model needs."""
    model = cast_floats(model, source.dtype)
    totals = each_restart(lambda p: measure(model, source, p), run.states.posterior)
    return run.replace(states=run.states.replace(totals=totals))


def begin(
    plan: Plan,
    model: Model,
    source: Source,
    start: Start,
    compiled: Callable[[Callable], Callable] = lambda stage: stage,
    search: Callable[..., ArrayLike | None] = search_all,
) -> Run:
    """The host passes its own ways to run the stages."""
    sample, partitions = compiled(starts.draw_sample)(model.sample_size(), source), None
    if start.posterior is None:
        partitions = search(plan, model, sample, start.key, start.first_restart)
    run = compiled(first_run)(plan, model, sample, start, partitions)
    if model.single_pass and plan.batch_size is None:
        run = compiled(with_totals)(plan, model, source, run)
    return run
