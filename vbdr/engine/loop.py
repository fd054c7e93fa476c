"""The one fitting loop: restarts side by side, with counting and status."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from vbdr._base.numerics import as_key
from vbdr._base.pytree import Pytree, cast_floats, select
from vbdr.block import Block
from vbdr.data import Data
from vbdr.engine.model import GradientModel, Model
from vbdr.engine.rows.memory import Rows
from vbdr.engine.rows.source import Source, Summable
from vbdr.engine.rows.sweep import block_totals, measure
from vbdr.engine.rules import trials
from vbdr.engine.rules.ascent import Ascent
from vbdr.engine.rules.stochastic import Blend, Gradient, Schedule
from vbdr.engine.rules.trials import Trial
from vbdr.engine.state import RUNNING, Outcome, Posterior, Result, State, Status, Totals

Rule = Ascent | Blend | Gradient
LAP = 40  # steps between comparisons of the restarts
_UNFINISHED_GAIN = 0.02  # nats per row

One = TypeVar("One")
Mapped = TypeVar("Mapped")


def choose_rule(
    model: Model,
    accelerate: bool = True,
    num_steps: int | None = None,
    minibatch: bool = False,
    schedule: Schedule | None = None,
) -> Rule:
    if isinstance(model, GradientModel):
        if minibatch and not model.additive:
            raise ValueError(
                f"{type(model).__name__} cannot use minibatches: its objective is not a sum."
            )
        return Gradient(num_steps, minibatch, model.noisy)
    return Blend(num_steps, True, schedule) if minibatch else Ascent(accelerate)


@dataclass(frozen=True)
class Plan:
    """The settings that shape the compiled program."""

    rule: Rule
    restarts: int
    max_steps: int
    batch_size: int | None = None
    merging: bool = False


class Run(Pytree):
    """The loop's carry. All but the last three fields have a leading restart axis."""

    states: State
    status: Int[Array, " R"]
    history: Float[Array, "R steps"]
    trials: Trial | None
    sample: Data | None
    clock: Array
    key: Array


def with_merges(plan: Plan, model: Model, source: Source) -> Plan:
    """`plan`, trying merges where they can save steps. Textbook ascent tries none."""
    merging = plan.rule == Ascent(True) and model._merges() and source.num_rows > trials.LEAST_ROWS
    return dataclasses.replace(plan, merging=merging)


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
def _first_run(
    plan: Plan, model: Model[Posterior], sample: Data, key: Array, posterior: Posterior | None
) -> Run:
    def first_state(key: Array) -> State:
        start = model.start(Block.of(sample), key) if posterior is None else posterior
        return blank_state(plan.rule, model, sample, cast_floats(start, sample.y.dtype), key)

    keys = jax.random.split(key, plan.restarts + 1)
    states = _each_restart(first_state, keys[:-1])
    return Run(
        states=states,
        trials=_each_restart(Trial.none, states) if plan.merging else None,
        sample=sample if plan.merging else None,
        status=jnp.full(plan.restarts, RUNNING, jnp.int32),
        history=jnp.zeros((plan.restarts, plan.max_steps), sample.y.dtype),
        clock=jnp.int32(-1),
        key=jax.random.key_data(keys[-1]),
    )


def _each_restart(function: Callable[[One], Mapped], stacked: One) -> Mapped:
    """`vmap`, skipped for a single restart, which then traces and runs faster."""
    if len(jax.tree.leaves(stacked)[0]) > 1:
        return jax.vmap(function)(stacked)
    return jax.tree.map(lambda a: a[None], function(jax.tree.map(lambda a: a[0], stacked)))


def begin(
    plan: Plan, model: Model[Posterior], source: Source, key: Array, posterior: Posterior | None
) -> Run:
    model = cast_floats(model, source.dtype)
    run = _first_run(plan, model, source.sample(model.sample_size()), key, posterior)
    if model.single_pass and plan.batch_size is None:
        totals = _each_restart(lambda p: measure(model, source, p), run.states.posterior)
        run = run.replace(states=run.states.replace(totals=totals))
    return run


def unfinished(run: Run, until: Array | np.integer | int) -> Array:
    return (run.status == RUNNING).any() & (run.clock < until)


def advance(
    plan: Plan,
    model: Model,
    source: Source,
    run: Run,
    tol: Array | np.ndarray,
    until: Array | np.integer | int,
) -> Run:
    """Step every restart until all have stopped or the clock reaches `until`."""
    model = cast_floats(model, source.dtype)

    def step_all(run: Run) -> Run:
        rows: Summable = source
        if plan.batch_size is not None:
            key = jax.random.fold_in(as_key(run.key), run.clock + 1)
            rows = source.minibatch(plan.batch_size, key)
        stepped = _each_restart(lambda state: plan.rule.step(model, rows, state), run.states)
        return _record_step(plan, run, stepped, tol)

    def steps_to_review(run: Run) -> Run:
        # Under `vmap` a condition costs both its branches, so it is not asked at every step.
        run, first = _review(plan, model, run), run.clock
        going = lambda run: (
            unfinished(run, until) & ((run.clock == first) | ~trials.is_due(run.clock))
        )
        return repeat(going, step_all, run)

    repeat = lax.while_loop if isinstance(source, Rows) else _repeat_on_host
    return repeat(
        lambda run: unfinished(run, until), steps_to_review if plan.merging else step_all, run
    )


def _repeat_on_host(going: Callable[[Run], Array], body: Callable[[Run], Run], run: Run) -> Run:
    while going(run):
        run = body(run)
    return run


@functools.partial(jax.jit, static_argnames="plan", inline=True)
def _review(plan: Plan, model: Model, run: Run) -> Run:
    def review_all(run: Run) -> Run:
        sample = Block.of(cast(Data, run.sample))
        review = lambda one: trials.review(model, plan.max_steps, sample, *one)
        states, reviewed = _each_restart(review, (run.states, run.trials, run.status == RUNNING))
        return run.replace(states=states, trials=reviewed)

    return lax.cond(trials.is_due(run.clock), review_all, lambda run: run, run)


@functools.partial(jax.jit, static_argnames="plan", inline=True)
def _record_step(plan: Plan, run: Run, stepped: State, tol: Array | np.ndarray) -> Run:
    running, clock = run.status == RUNNING, run.clock + 1
    states = stepped if plan.restarts == 1 else jax.vmap(select)(running, stepped, run.states)
    status = jax.vmap(lambda state: plan.rule.status(state, tol))(states)
    # With tol = 0 the caller asks for every step, and standing still at the optimum is no fault.
    status = jnp.where((status == Status.CONVERGED) & (tol == 0), RUNNING, status)
    sound = jnp.isfinite(states.elbo) & (states.totals.weight > 0)
    if plan.batch_size is not None:  # a batch may hold only padding
        sound = jnp.isfinite(states.elbo) | (states.num_refused < 10)
    status = jnp.where(running, jnp.where(sound, status, Status.NOT_FINITE), run.status)
    elbo = states.elbo
    if run.trials is not None:  # a merge counts only once it has passed its trial
        status = jnp.where(run.trials.open, RUNNING, status)
        elbo = jnp.where(run.trials.open, run.trials.fallback.elbo, elbo)
    history = lax.dynamic_update_index_in_dim(run.history, elbo, jnp.maximum(clock - 1, 0), 1)
    run = run.replace(states=states, status=status.astype(jnp.int32), history=history, clock=clock)
    return run if plan.restarts == 1 else run.replace(status=drop_overtaken(plan, run))


def drop_overtaken(plan: Plan, run: Run) -> Int[Array, " R"]:
    """The statuses, after stopping restarts that at their pace cannot catch a converged one."""
    xp, states = run.status.__array_namespace__(), run.states  # NumPy between threaded laps
    if not isinstance(plan.rule, Ascent):
        return run.status
    leader = xp.where(run.status == int(Status.CONVERGED), states.elbo, -xp.inf).max()
    with np.errstate(invalid="ignore", over="ignore"):
        reach = plan.rule.gain(states) * states.totals.weight * (plan.max_steps - run.clock)
        hopeless = (states.elbo + reach < leader) & (run.status == RUNNING)
    hopeless &= True if run.trials is None else ~run.trials.open
    return xp.where(hopeless & (run.clock % LAP == 0), int(Status.OVERTAKEN), run.status)


def finish(plan: Plan, model: Model, source: Source, run: Run) -> Result:
    if plan.batch_size is None:
        return _result(run)
    model = cast_floats(model, source.dtype)

    def audit(posterior: object) -> tuple[Array, Array]:
        """The exact ELBO, and what a full step would gain per row, which noise can hide."""
        totals = measure(model, source, posterior)
        elbo, update = _value_and_update(model, posterior, totals)
        if not isinstance(plan.rule, Blend):
            return elbo, jnp.zeros_like(elbo)
        after = _value_and_update(model, update, measure(model, source, update))[0]
        return elbo, (after - elbo) / totals.weight

    elbo, gain = _each_restart(audit, run.states.posterior)
    status = jnp.where(gain > _UNFINISHED_GAIN, Status.STEP_LIMIT, run.status)
    return _result(run.replace(states=run.states.replace(elbo=elbo), status=status))


@functools.partial(jax.jit, inline=True)
def _value_and_update(
    model: Model[Posterior], posterior: Posterior, totals: Totals
) -> tuple[Float[Array, ""], Posterior]:
    update = model.update(posterior, totals.sums, jnp.ones_like(totals.weight))
    return model.objective(posterior, totals.sums), update


@functools.partial(jax.jit, inline=True)
def _result(run: Run) -> Result:
    states = run.states
    status = jnp.where(run.status == RUNNING, Status.STEP_LIMIT, run.status)
    status = jnp.where(jnp.isfinite(states.elbo), status, Status.NOT_FINITE).astype(jnp.int32)
    reached = jnp.arange(run.history.shape[1])[None] < states.num_steps[:, None]
    history = jnp.where(reached, run.history, states.elbo[:, None])
    return best_of(Outcome(states.posterior, states.elbo, history, states.num_steps, status))


@functools.partial(jax.jit, inline=True)
def best_of(restarts: Outcome) -> Result:
    best = jnp.argmax(jnp.where(restarts.status == Status.NOT_FINITE, -jnp.inf, restarts.elbo))
    return Result(**vars(jax.tree.map(lambda leaf: leaf[best], restarts)), restarts=restarts)
