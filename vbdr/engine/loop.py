"""The one fitting loop: restarts side by side, with counting and status."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from vbdr._base.numerics import as_key
from vbdr._base.programs import jit
from vbdr._base.pytree import Pytree, cast_floats, select
from vbdr.block import Block
from vbdr.data import Data
from vbdr.engine.model import GradientModel, Model, NetworkModel
from vbdr.engine.rows.memory import Rows
from vbdr.engine.rows.source import Source, Summable
from vbdr.engine.rows.sweep import measure
from vbdr.engine.rules import trials
from vbdr.engine.rules.ascent import Ascent
from vbdr.engine.rules.base import Rule
from vbdr.engine.rules.networks import TrainAndAscend
from vbdr.engine.rules.stochastic import Blend, Gradient, Schedule
from vbdr.engine.rules.trials import Trial
from vbdr.engine.state import RUNNING, Outcome, Posterior, Result, State, Status, Totals

LAP = 40  # steps between comparisons of the restarts
_UNFINISHED_GAIN = 0.02  # nats per row
_MINIBATCHES = 2**31 - 1  # folded into the key for their sake, as no restart's number is

One = TypeVar("One")
Mapped = TypeVar("Mapped")


def choose_rule(
    model: Model,
    accelerate: bool = True,
    num_steps: int | None = None,
    batch_size: int | None = None,
    schedule: Schedule | None = None,
) -> Rule:
    """The one place that tells the kinds of model apart."""
    minibatch = batch_size is not None
    if minibatch:
        model.check_minibatches()
    if isinstance(model, NetworkModel):
        rule: Rule = TrainAndAscend(accelerate, batch_size)
    elif isinstance(model, GradientModel):
        if minibatch and not model.additive:
            raise ValueError(
                f"{type(model).__name__} cannot use minibatches: its objective is not a sum."
            )
        rule = Gradient(num_steps, minibatch, model.noisy)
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


def _in_turn(function: Callable[[One], Mapped], stacked: One) -> Mapped:
    leaves, structure = jax.tree.flatten(stacked)
    each = [function(jax.tree.unflatten(structure, own)) for own in zip(*leaves, strict=True)]
    return jax.tree.map(lambda *arrays: jnp.stack(arrays), *each)


def unfinished(run: Run, until: Array | np.integer | int) -> Array:
    return (run.status == RUNNING).any() & (run.clock < until)


def advance(
    plan: Plan,
    model: Model,
    source: Source,
    run: Run,
    tol: Array | np.ndarray,
    until: Array | np.integer | int,
    max_steps: Array | np.integer | int,
) -> Run:
    """Step every restart until all have stopped or the clock reaches `until`.

    A history that is shorter than `max_steps` is written round and round.
    """
    if not plan.merging:
        return _steps_to_review(plan, model, source, run, tol, until)
    # Under `vmap` a condition costs both its branches, so it is not asked at every step.
    lap = lambda run: _steps_to_review(
        plan, model, source, _review(plan, model, run, tol, max_steps), tol, until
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
    # Python reads a stream, and each restart's training decides which rows it wants.
    own_passes = isinstance(plan.rule, TrainAndAscend) and not isinstance(source, Rows)

    def step_all(run: Run) -> Run:
        rows: Summable = source
        if plan.batch_size is not None:
            key = jax.random.fold_in(as_key(run.key), _MINIBATCHES)
            rows = source.minibatch(plan.batch_size, jax.random.fold_in(key, run.clock + 1))
        each = _in_turn if own_passes else each_restart
        stepped = each(lambda state: plan.rule.step(model, rows, state), run.states)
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


@jit(1)
def _review(
    plan: Plan, model: Model, run: Run, tol: Array | np.ndarray, max_steps: Array | np.integer | int
) -> Run:
    """Judge and propose merges, for the restarts that are due."""
    sample = Block.of(cast(Data, run.sample))
    model = cast_floats(model, sample.y.dtype)
    one = lambda own: trials.review(model, max_steps, sample, *own)
    states, reviewed = each_restart(one, (run.states, run.trials, _due(run, tol)))
    return run.replace(states=states, trials=reviewed)


@jit(1)
def _record_step(plan: Plan, run: Run, stepped: State, tol: Array | np.ndarray) -> Run:
    running, clock = run.status == RUNNING, run.clock + 1
    states = stepped if plan.restarts == 1 else jax.vmap(select)(running, stepped, run.states)
    one = lambda own: standing(plan.rule, own[0], own[1], tol, plan.batch_size is not None)
    elbo, status = each_restart(one, (states, run.trials))
    status = jnp.where(running, status, run.status)
    place = lax.rem(jnp.maximum(clock - 1, 0), np.int32(run.history.shape[1]))
    history = lax.dynamic_update_index_in_dim(run.history, elbo, place, 1)
    run = run.replace(states=states, status=status.astype(jnp.int32), history=history, clock=clock)
    return run if plan.restarts == 1 else run.replace(status=drop_overtaken(plan, run))


def standing(
    rule: Rule, state: State, trial: Trial | None, tol: Array | np.ndarray, minibatch: bool = False
) -> tuple[Float[Array, ""], Int[Array, ""]]:
    """One restart's ELBO for its history, and its status."""
    status = rule.status(state, tol)
    # With tol = 0 the caller asks for every step, and standing still at the optimum is no fault.
    status = jnp.where((status == Status.CONVERGED) & (tol == 0), RUNNING, status)
    sound = jnp.isfinite(state.elbo) & (state.totals.weight > 0)
    if minibatch:  # a batch may hold only padding
        sound = jnp.isfinite(state.elbo) | (state.num_refused < 10)
    status = jnp.where(sound, status, Status.NOT_FINITE).astype(jnp.int32)
    if trial is None:
        return state.elbo, status
    # A merge counts only once it has passed its trial.
    return select(trial.open, (trial.fallback.elbo, jnp.int32(RUNNING)), (state.elbo, status))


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
    return _result(run if plan.batch_size is None else audited(plan, model, source, run))


def audited(plan: Plan, model: Model, source: Source, run: Run) -> Run:
    """A run of minibatches, judged on all the rows."""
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
    return run.replace(states=run.states.replace(elbo=elbo), status=status)


@jit()
def _value_and_update(
    model: Model[Posterior], posterior: Posterior, totals: Totals
) -> tuple[Float[Array, ""], Posterior]:
    update = model.update(posterior, totals.sums, jnp.ones_like(totals.weight))
    return model.objective(posterior, totals.sums), update


def result_of(run: Run) -> Result:
    """In the kind of array that `run` is held in."""
    xp, states = run.status.__array_namespace__(), run.states
    status = xp.where(run.status == RUNNING, int(Status.STEP_LIMIT), run.status)
    status = xp.where(xp.isfinite(states.elbo), status, int(Status.NOT_FINITE)).astype(np.int32)
    reached = xp.arange(run.history.shape[1])[None] < states.num_steps[:, None]
    history = xp.where(reached, run.history, states.elbo[:, None])
    return best_of(Outcome(states.posterior, states.elbo, history, states.num_steps, status))


_result = jit()(result_of)


def best_of(restarts: Outcome) -> Result:
    xp, failed = restarts.elbo.__array_namespace__(), restarts.status == int(Status.NOT_FINITE)
    best = xp.argmax(xp.where(failed, -xp.inf, restarts.elbo))
    return Result(**vars(jax.tree.map(lambda leaf: leaf[best, ...], restarts)), restarts=restarts)
