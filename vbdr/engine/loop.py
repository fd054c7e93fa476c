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
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from vbdr._base.numerics import as_key
from vbdr._base.pytree import Pytree, cast_floats, select
from vbdr.block import Block
from vbdr.data import Data
from vbdr.engine import starts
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


def with_merges(plan: Plan, model: Model) -> Plan:
    """`plan`, trying merges if the model has any. Textbook ascent tries none."""
    return dataclasses.replace(plan, merging=plan.rule == Ascent(True) and model._merges())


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
    key: Array,
    posterior: Posterior | None,
    partitions: Float[Array, "R K N"] | None,
) -> Run:
    """Every restart at `posterior`, or else at the start that its partition of `sample` gives."""
    model = cast_floats(model, sample.y.dtype)

    def first_state(own: tuple[Array, Array | None]) -> State:
        start = starts.start(model, sample, *own) if posterior is None else posterior
        return blank_state(plan.rule, model, sample, cast_floats(start, sample.y.dtype), own[0])

    keys = jax.random.split(key, plan.restarts + 1)
    states = _each_restart(first_state, (keys[:-1], partitions))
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


def search_all(
    plan: Plan, model: Model, sample: Data, key: Array, first: ArrayLike = 0
) -> Float[Array, "R K N"] | None:
    """Each restart's first responsibilities. Their numbers count from `first`."""
    numbers = first + jnp.arange(plan.restarts, dtype=jnp.int32)
    set_up = lambda number: starts.set_up_search(model, sample, key, number)
    return _each_restart(lambda number: starts.run_search(set_up(number)), numbers)


def with_totals(plan: Plan, model: Model, source: Source, run: Run) -> Run:
    """`run` after the only sweep that a `single_pass` model needs."""
    model = cast_floats(model, source.dtype)
    totals = _each_restart(lambda p: measure(model, source, p), run.states.posterior)
    return run.replace(states=run.states.replace(totals=totals))


def begin(
    plan: Plan,
    model: Model[Posterior],
    source: Source,
    key: Array,
    posterior: Posterior | None,
    compiled: Callable[[Callable], Callable] = lambda stage: stage,
    search: Callable[..., ArrayLike | None] = search_all,
) -> Run:
    """The run before its first step. The host passes its own ways to run the stages."""
    sample = compiled(starts.draw_sample)(model.sample_size(), source)
    partitions = search(plan, model, sample, key) if posterior is None else None
    run = compiled(first_run)(plan, model, sample, key, posterior, partitions)
    if model.single_pass and plan.batch_size is None:
        run = compiled(with_totals)(plan, model, source, run)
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
        stepped = _each_restart(lambda state: plan.rule.step(model, rows, state), run.states)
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
    states, reviewed = _each_restart(one, (run.states, run.trials, _due(run, tol)))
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
