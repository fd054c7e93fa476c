"""The one fitting loop, with its counting and status.

`advance` is the same code on every device. Under a trace it becomes one program. Otherwise Python
runs it, and calls a program for each stretch of steps and for each move between them.
"""

import functools
from dataclasses import dataclass
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from vbdr._base.control import branch, known, repeat
from vbdr._base.jax_internals import is_traced
from vbdr._base.numerics import Values, as_key
from vbdr._base.programs import jit, size_of
from vbdr._base.pytree import Pytree, select, static
from vbdr.block import Block, Copies
from vbdr.data import Data
from vbdr.engine.model import Model
from vbdr.engine.rows.memory import Rows, whole_if_resident
from vbdr.engine.rows.source import Source
from vbdr.engine.rows.sweep import work
from vbdr.engine.rules import trials
from vbdr.engine.rules.ascent import Ascent
from vbdr.engine.rules.base import Rule
from vbdr.engine.rules.trials import Trial
from vbdr.engine.state import RUNNING, State, Status, each_restart

LAP = 40  # steps between comparisons of the restarts
_WORST = 1024  # rows, among which a birth looks for a new component


@dataclass(frozen=True)
class Plan:
    """The settings that shape the programs. A run keeps the ELBOs of its last `window` steps."""

    rule: Rule
    batch_size: int | None = None
    merging: bool = False
    window: int = LAP


class Task(Pytree):
    """All that stays fixed during a run, but for the rows. `sample` stands for those."""

    plan: Plan = static()
    model: Model
    key: Values  # as plain integers
    tol: Values
    max_steps: Values
    merge_margin: Values
    sample: Data | None = None
    copies: Copies | None = None  # in the sample

    def sample_block(self) -> Block:
        return Block.of(cast(Data, self.sample), self.copies)


class Run(Pytree):
    """One restart, or a stack of them that step together and share the clock."""

    state: State
    trial: Trial | None
    status: Int[Array, " *R"]
    due: Bool[Array, " *R"]  # for a review of moves
    ready: Bool[Array, " *R"]  # for a split or a birth, after a review that began no merge
    reach: Float[Array, " *R"]  # the ELBO at which its present pace would end
    history: Float[Array, "*R window"]
    clock: Int[Array, ""]


def unfinished(run: Run, until: Values) -> Values:
    status, clock = known((run.status, run.clock))
    return (status == RUNNING).any() & (clock < until)


def advance(task: Task, source: Source, run: Run, until: Values, births: bool = False) -> Run:
    """Step until every restart has stopped, or the clock reaches `until`.

    A component is put back to work by a split, or with `births` by the worst of all the rows.
    """
    if not task.plan.merging:
        return steps(task, source, run, until)
    add = functools.partial(_birth, task, source) if births else functools.partial(_split, task)

    def stretch(run: Run) -> Run:
        run = reviewed_steps(task, source, run, until)
        if not (births or task.model.can_split()):
            return run
        # It runs once at most. Unlike a condition, a loop is skipped under `vmap` if none is ready.
        return repeat(lambda run: known(run.ready).any(), add, run)

    return repeat(lambda run: unfinished(run, until), stretch, run)


def reviewed_steps(task: Task, source: Source, run: Run, until: Values) -> Run:
    """Any review that is due, and then steps up to the next, unless a restart is `ready`."""
    # A traced loop comes here only for a review, and under `vmap` a condition saves nothing.
    if task.plan.merging and (is_traced(run.due) or known(run.due).any()):
        run = review(task, run)
    return steps(task, source, run, until)


def _work_of_steps(task: Task, rows: Rows, run: Run, _: Values) -> int:
    """A loop runs some thirty times as long as the programs that a fit calls now and then."""
    unswept = task.model.single_pass and task.plan.batch_size is None
    return 32 * (size_of(run) if unswept else work(task.model, rows.data))


@whole_if_resident(work=_work_of_steps)
def steps(task: Task, source: Source, run: Run, until: Values) -> Run:
    """As `advance`, but it stops when a review is due."""

    def step(run: Run) -> Run:
        size = task.plan.batch_size
        rows = source if size is None else source.minibatch(size, task.key, run.clock)
        return _step(task, rows, run)

    paused = lambda run: known(run.due).any() | known(run.ready).any()
    return repeat(lambda run: unfinished(run, until) & ~paused(run), step, run)


@whole_if_resident()
def _step(task: Task, source: Source, run: Run) -> Run:
    step = functools.partial(task.plan.rule.step, task.model, source)
    # Python hands pieces over once for a whole stack, so there the rule maps its own halves.
    mapped = each_restart(step, run.state.is_stack() and isinstance(source, Rows))
    state = mapped(run.state)
    if state.is_stack():
        state = _where_running(run.status, state, run.state)
    return run.replace(state=state, **_recorded(task, run.replace(state=state)))


@jit(work=size_of)
def _where_running(status: Array, stepped: State, before: State) -> State:
    return jax.vmap(select)(status == RUNNING, stepped, before)


@jit(work=size_of)
def _recorded(task: Task, run: Run) -> dict[str, Array]:
    """The fields that change once the state has taken a step."""
    running, clock, state = run.status == RUNNING, run.clock + 1, run.state
    stack = state.is_stack()
    elbo, status, reach = each_restart(functools.partial(_standing, task), stack)(state, run.trial)
    status = jnp.where(running, status, run.status)
    if stack:
        status = without_overtaken(status, state.elbo, reach, clock)
    due = run.due
    if run.trial is not None:
        due = trials.is_due(state, run.trial, task.tol, task.merge_margin) & (status == RUNNING)
    place = lax.rem(jnp.maximum(clock - 1, 0), np.int32(task.plan.window))
    history = lax.dynamic_update_index_in_dim(run.history, elbo, place, elbo.ndim)
    return {"status": status, "due": due, "reach": reach, "history": history, "clock": clock}


def _standing(task: Task, state: State, trial: Trial | None) -> tuple[Array, Array, Array]:
    """One restart's ELBO for its history, its status and its reach."""
    rule, elbo, reach = task.plan.rule, state.elbo, jnp.full_like(state.elbo, jnp.inf)
    status = rule.status(state, task.tol)
    # With tol = 0 the caller asks for every step, and standing still at the optimum is no fault.
    waits = (task.tol == 0) | (trial is not None and trial.wants_birth(elbo))
    status = jnp.where((status == Status.CONVERGED) & waits, RUNNING, status)
    sound = jnp.isfinite(elbo) & (state.totals.weight > 0)
    if task.plan.batch_size is not None:  # a batch may hold only padding
        sound = jnp.isfinite(elbo) | (state.num_refused < 10)
    status = jnp.where(sound, status, Status.NOT_FINITE).astype(jnp.int32)
    if isinstance(rule, Ascent):
        steps_left = jnp.maximum(task.max_steps - state.num_steps, 1)
        reach = elbo + rule.gain(state) * state.totals.weight * steps_left
    if trial is None:
        return elbo, status, reach
    # A move counts only once it has passed its trial.
    on_trial = trial.fallback.elbo, jnp.int32(RUNNING), jnp.full_like(elbo, jnp.inf)
    return select(trial.open, on_trial, (elbo, status, reach))


def without_overtaken(status: Values, elbo: Values, reach: Values, clock: Values | int) -> Values:
    """After each lap, restarts stop if at their pace they cannot catch one that has converged."""
    xp = status.__array_namespace__()
    leader = xp.where(status == int(Status.CONVERGED), elbo, -xp.inf).max()
    hopeless = (reach < leader) & (status == RUNNING) & (clock % LAP == 0)
    return xp.where(hopeless, int(Status.OVERTAKEN), status).astype(np.int32)


@jit(work=lambda task, run: work(task.model, task.sample))
def review(task: Task, run: Run) -> Run:
    """Judge the moves on trial and propose merges, for the restarts that are due."""
    sample = task.sample_block()
    one = functools.partial(trials.review, task.model, task.max_steps, task.merge_margin, sample)
    state, trial = each_restart(one, run.state.is_stack())(run.state, run.trial, run.due)
    ready = run.due & trials.is_ready(state, trial, task.tol)
    return run.replace(state=state, trial=trial, due=jnp.zeros_like(run.due), ready=ready)


def _split(task: Task, run: Run) -> Run:
    """Begin a trial in each restart that is ready, and has an expert to split."""
    run, shares, found = proposed_splits(task, run)
    return branch(known(found).any(), run, lambda run: started_from(task, run, shares, found))


@jit(work=lambda task, run: work(task.model, task.sample))
def proposed_splits(task: Task, run: Run) -> tuple[Run, Array, Array]:
    one = functools.partial(trials.split, task.model, task.max_steps, task.tol, task.sample_block())
    trial, shares, found = each_restart(one, run.state.is_stack())(run.state, run.trial, run.ready)
    return run.replace(trial=trial, ready=jnp.zeros_like(run.ready)), shares, found


@jit(work=lambda task, *_: work(task.model, task.sample) // 8)
def started_from(task: Task, run: Run, shares: Array, found: Array) -> Run:
    one = functools.partial(trials.started_from, task.model, as_key(task.key), task.sample_block())
    return run.replace(state=each_restart(one, run.state.is_stack())(run.state, shares, found))


def _birth(task: Task, source: Source, run: Run) -> Run:
    """Offer the worst explained of all the rows to an empty component, in a run of one restart."""
    run = _unless_full(task, run)
    born = lambda run: _born(task, run, *_survey(task, source, run.state.posterior))
    return branch(known(run.ready), run, born)


@jit(work=lambda task, run: work(task.model, task.sample) // 8)
def _unless_full(task: Task, run: Run) -> Run:
    trial = cast(Trial, run.trial)
    full = trials.is_full(task.model, run.state.posterior, task.sample_block())
    trial = select(full, trial.begun(run.state, ~full, task.tol), trial)
    return run.replace(trial=trial, ready=~full)


@whole_if_resident()
def _survey(task: Task, source: Source, posterior: object) -> tuple[Any, Float[Values, " K"], Data]:
    return trials.survey(task.model, source, posterior, _WORST)


@jit(work=lambda task, *_: work(task.model, task.sample))
def _born(task: Task, run: Run, sums: Any, sizes: Float[Array, " K"], worst: Data) -> Run:
    rows = task.sample_block(), Block.of(worst)
    state, trial = trials.birth(
        task.model, task.max_steps, task.tol, *rows, sums, sizes, run.state, cast(Trial, run.trial)
    )
    return run.replace(state=state, trial=trial, ready=jnp.zeros_like(run.ready))
