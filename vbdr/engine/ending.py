"""From runs that have stopped to a result. Arrays stay in the library that they come in."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vbdr._base.control import known
from vbdr._base.numerics import Values
from vbdr._base.programs import jit, size_of
from vbdr.engine.loop import Run, Task
from vbdr.engine.model import Model
from vbdr.engine.rows.memory import whole_if_resident
from vbdr.engine.rows.source import Source
from vbdr.engine.rows.sweep import measure, work
from vbdr.engine.rules.stochastic import Blend
from vbdr.engine.state import RUNNING, Outcome, Result, State, Status, Totals, each_restart

_UNFINISHED_GAIN = 0.02  # nats per row


def audited(task: Task, source: Source, run: Run) -> Run:
    """A run of minibatches, judged on all the rows. Others are left as they are."""
    return run if task.plan.batch_size is None else _audited(task, source, run)


@whole_if_resident(work=lambda task, rows, run: work(task.model, rows.data) // 8)
def _audited(task: Task, source: Source, run: Run) -> Run:
    def swept(state: State) -> tuple[State, State]:
        totals = measure(task.model, source, state.posterior, state.is_stack())
        return _valued_and_updated(task.model, state, totals)

    state, update = swept(run.state)
    # What a full step would gain, which noise can hide.
    after = swept(update)[0] if isinstance(task.plan.rule, Blend) else state
    return run.replace(state=state, status=_if_finished(run.status, state, after))


@jit(work=size_of)
def _valued_and_updated(model: Model, state: State, totals: Totals) -> tuple[State, State]:
    def one(state: State, totals: Totals) -> tuple[State, State]:
        update = model.update(state.posterior, totals.sums, jnp.ones_like(totals.weight))
        valued = state.replace(elbo=model.objective(state.posterior, totals.sums), totals=totals)
        return valued, state.replace(posterior=update)

    return each_restart(one, state.is_stack())(state, totals)


@jit(work=size_of)
def _if_finished(status: Array, state: State, after: State) -> Array:
    gain = (after.elbo - state.elbo) / state.totals.weight
    return jnp.where(gain > _UNFINISHED_GAIN, Status.STEP_LIMIT, status)


def as_stack(run: Run) -> Outcome:
    """Where `run` stands, with a restart axis. Outside a program it is in NumPy arrays."""
    state = run.state
    found = known(Outcome(state.posterior, state.elbo, run.history, state.num_steps, run.status))
    return found if state.is_stack() else jax.tree.map(lambda array: array[None], found)


def completed(ends: Outcome) -> Outcome:
    """With final statuses, and the last ELBO repeated through the steps that were not taken."""
    xp = ends.status.__array_namespace__()
    status = xp.where(ends.status == RUNNING, int(Status.STEP_LIMIT), ends.status)
    status = xp.where(xp.isfinite(ends.elbo), status, int(Status.NOT_FINITE)).astype(np.int32)
    reached = xp.arange(ends.history.shape[1], dtype=np.int32)[None] < ends.num_steps[:, None]
    return ends.replace(history=xp.where(reached, ends.history, ends.elbo[:, None]), status=status)


def leader_of(ends: Outcome) -> Values:
    xp, failed = ends.elbo.__array_namespace__(), ends.status == int(Status.NOT_FINITE)
    return xp.argmax(xp.where(failed, -xp.inf, ends.elbo))


def best_of(ends: Outcome) -> Result:
    best = leader_of(ends)
    return Result(**vars(jax.tree.map(lambda leaf: leaf[best, ...], ends)), restarts=ends)
