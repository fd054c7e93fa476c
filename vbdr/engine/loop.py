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
from vbdr.engine.rows.sweep import measure
from vbdr.engine.rules import trials
from vbdr.engine.rules.ascent import Ascent
from vbdr.engine.rules.base import Rule
from vbdr.engine.rules.stochastic import Blend, Gradient, Schedule
from vbdr.engine.rules.trials import Trial
from vbdr.engine.state import RUNNING, Outcome, Posterior, Result, State, Status, Totals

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
    """The one place that tells the two kinds of model apart."""
    if isinstance(model, GradientModel):
        if minibatch and not model.additive:
            raise ValueError(
                f"{type(model).__name__} cannot use minibatches: its objective is not a sum."
            )
        rule: Rule = Gradient(num_steps, minibatch, model.noisy)
    elif minibatch:
        return Blend(num_steps, True, schedule)
    else:
        rule = Ascent(accelerate)
    if schedule is not None:
        raise ValueError(
            "schedule applies only with batch_size, and not to models with an optimizer."
        )
    return rule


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


def with_merges(plan: Plan, model: Model) -> Plan:
    """`plan`, trying merges if the model has any. Textbook ascent tries none."""
    return dataclasses.replace(plan, merging=plan.rule == Ascent(True) and model.can_merge())


def each_restart(function: Callable[[One], Mapped], stacked: One) -> Mapped:
    """`vmap`, skipped for a single restart, which then traces and runs faster."""
    if len(jax.tree.leaves(stacked)[0]) > 1:
        return jax.vmap(function)(stacked)
    return jax.tree.map(lambda a: a[None], function(jax.tree.map(lambda a: a[0], stacked)))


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
    if not plan.merging:
        return _steps_to_review(plan, model, source, run, tol, until)
    # Under `vmap` a condition costs both its branches, so it is not asked at every step.
    lap = lambda run: _steps_to_review(
        plan, model, source, _review(plan, model, run, tol), tol, until
    )
    return _repeat(source, lambda run: unfinished(run, until), lap, run)


def _steps_to_review(
    plan: Plan,
    model: Model,
    source: Source,
    run: Run,
    tol: Array | np.ndarray,
    until: Array | np.integer | int,
) -> Run:
    """As `advance`, but it stops as soon as a step has made a review of merges due."""
    model, first = cast_floats(model, source.dtype), run.clock

    def step_all(run: Run) -> Run:
        rows: Summable = source
        if plan.batch_size is not None:
            key = jax.random.fold_in(as_key(run.key), run.clock + 1)
            rows = source.minibatch(plan.batch_size, key)
        stepped = each_restart(lambda state: plan.rule.step(model, rows, state), run.states)
        return _record_step(plan, run, stepped, tol)

    def going(run: Run) -> Array:
        if not plan.merging:
            return unfinished(run, until)
        return unfinished(run, until) & ((run.clock == first) | ~_due(run, tol).any())

    return _repeat(source, going, step_all, run)


def _repeat(
    source: Source, going: Callable[[Run], Array], body: Callable[[Run], Run], run: Run
) -> Run:
    if isinstance(source, Rows):
        return lax.while_loop(going, body, run)
    while going(run):
        run = body(run)
    return run


def _due(run: Run, tol: Array | np.ndarray) -> Array:
    return trials.is_due(run.states, cast(Trial, run.trials), tol) & (run.status == RUNNING)


@functools.partial(jax.jit, static_argnames="plan", inline=True)
def _review(plan: Plan, model: Model, run: Run, tol: Array | np.ndarray) -> Run:
    """Judge and propose merges, for the restarts that are due."""
    sample = Block.of(cast(Data, run.sample))
    model = cast_floats(model, sample.y.dtype)
    one = lambda own: trials.review(model, plan.max_steps, sample, *own)
    states, reviewed = each_restart(one, (run.states, run.trials, _due(run, tol)))
    return run.replace(states=states, trials=reviewed)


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

    elbo, gain = each_restart(audit, run.states.posterior)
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
