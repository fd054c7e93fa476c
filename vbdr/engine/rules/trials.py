"""Merges, splits and births on trial. Each is kept if the ELBO has risen a few steps later.

A trial lasts 4 to 16 steps, during which `history` repeats the earlier value. The ELBO must end
half a nat above where the earlier fit was heading. After a failed merge, up to two other sets are
tried: the cheapest one alone, and all at once. Splits are sought once no merge is left, again after
any move that is kept, and whenever the ELBO has gained 20 nats.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from vbdr._base.numerics import Values, einsum, epsilon
from vbdr._base.pytree import Pytree, select
from vbdr.block import Block
from vbdr.data import Data
from vbdr.engine.model import Model
from vbdr.engine.rows.source import Source
from vbdr.engine.rows.sweep import prepared_for
from vbdr.engine.rules.ascent import restarted
from vbdr.engine.state import State
from vbdr.units.maps import Survey

# Restarts are reviewed together, at multiples of this many steps. Convergence takes longer to
# show, so no fit ends without a review.
PERIOD = 4
_GAIN = 0.5  # nats; an expert that grows back gains less, and would be merged without end
_HORIZON = 16  # steps, in which a merge must be on course to make up what it lost
_KEPT_PACE = 0.5  # of its last gain, which an ascent is taken to keep up on average
_ALLOWANCE = 8.0  # the loss is judged before the target has adapted, which recovers most of it
_CHANGED = 20.0  # nats, after which a birth is tried again
_ENDED = 3e-5  # nats per row and step
_SETTLED = 0.01  # nats per row and step; a faster climb would pass any merge


class Fallback(Pytree):
    """What a move has to beat. Its sums are not kept, since one step finds them again."""

    posterior: Any
    elbo: Float[Array, " *batch"]
    num_steps: Int[Array, " *batch"]
    step_size: Float[Array, " *batch"]
    gains: Float[Array, "*batch recent"]

    @classmethod
    def of(cls, state: State) -> "Fallback":
        memory = state.memory
        return cls(state.posterior, state.elbo, state.num_steps, memory.step_size, memory.gains)

    def restored(self, state: State) -> State:
        state = restarted(state, self.posterior)
        memory = state.memory.replace(step_size=self.step_size, gains=self.gains)
        return state.replace(elbo=self.elbo, num_refused=state.num_refused + 1, memory=memory)


class Trial(Pytree):
    fallback: Fallback
    open: Bool[Array, " *batch"]
    margin: Float[Array, " *batch"]  # the further nats that the open one must gain
    allowance: Float[Array, " *batch"]
    attempt: Int[Array, " *batch"]  # proposals lost in a row
    next_review: Int[Array, " *batch"]
    next_birth: Float[Array, " *batch"]  # the ELBO above which one is tried, or a split

    @classmethod
    def none(cls, state: State, births: bool) -> "Trial":
        return cls(
            Fallback.of(state),
            open=jnp.asarray(False),
            margin=jnp.zeros_like(state.elbo),
            allowance=jnp.full_like(state.elbo, _ALLOWANCE),
            attempt=jnp.int32(0),
            next_review=jnp.int32(2 * PERIOD),
            next_birth=jnp.full_like(state.elbo, -jnp.inf if births else jnp.inf),
        )

    def wants_birth(self, elbo: Values) -> Values:
        return (elbo > self.next_birth) & ~self.open

    def begun(self, state: State, found: Array, tol: Values) -> "Trial":
        """After a search for a birth or a split."""
        # Quiet steps may each gain `tol`, and are no reason to look again.
        quiet = 2 * PERIOD * (tol + epsilon(tol)) * state.totals.weight
        return self.replace(
            fallback=Fallback.of(state),
            open=found,
            margin=jnp.zeros_like(self.margin),
            next_birth=state.elbo + _CHANGED + quiet,
        )


def is_due(state: State, trial: Trial, tol: Values, margin: Values) -> Array:
    """With an infinite `margin`, no merge is tried."""
    clock, gain = state.num_steps, state.memory.gains[..., 0]
    ripe = (gain < tol) | ((gain < _SETTLED) & (clock >= trial.next_review))
    wanted = trial.wants_birth(state.elbo) | (margin < jnp.inf)
    return (clock % PERIOD == 0) & (trial.open | (ripe & wanted))


def review(
    model: Model,
    max_steps: Values,
    margin: Values,
    sample: Block,
    state: State,
    trial: Trial,
    due: Array,
) -> tuple[State, Trial]:
    """End the open trial if its result is clear, and then begin one if the model has a merge."""
    clock, fallback = state.num_steps, trial.fallback
    elapsed, time_left = clock - fallback.num_steps, clock + PERIOD < max_steps
    pace = lambda memory: memory.gains[0] * memory.step_size * state.totals.weight
    # The fallback would have gone on climbing, which is no credit to the move.
    rival_pace = _KEPT_PACE * pace(fallback)
    behind = fallback.elbo + _GAIN + trial.margin + rival_pace * elapsed - state.elbo
    reach = (pace(state.memory) - rival_pace) * (_HORIZON - elapsed)
    unclear = trial.open & (behind >= 0) & (behind < reach) & (elapsed < _HORIZON) & time_left
    lost = due & trial.open & ~(behind < 0) & ~unclear
    state, attempt = select(lost, fallback.restored(state), state), (trial.attempt + 1) * lost

    looking = due & ~unclear & time_left & (state.memory.gains[0] < _SETTLED) & (margin < jnp.inf)
    merged, found = lax.cond(
        looking,
        lambda: model.propose_merge(state.posterior, sample, trial.allowance, attempt),
        lambda: (state.posterior, jnp.asarray(False)),
    )
    # A search that finds nothing is repeated ever less often.
    wait = jnp.where(looking, clock + clock // 2, clock)
    begun = trial.replace(
        fallback=Fallback.of(state),
        open=found,
        margin=margin,
        allowance=trial.allowance / jnp.where(lost & ~found, 4, 1),
        attempt=attempt,
        next_review=jnp.where(found, 0, wait),
        # A move that is kept may have freed a component.
        next_birth=jnp.where(
            trial.open & ~lost & (trial.next_birth < jnp.inf), -jnp.inf, trial.next_birth
        ),
    )
    return select(found, restarted(state, merged), state), select(due & ~unclear, begun, trial)


def is_full(model: Model, posterior: object, sample: Block) -> Array:
    """Whether every component has rows of the sample, which saves reading all for a `survey`."""
    return model.responsibilities(model.prepare(posterior), sample).sum(1).min() > 2


def survey(model: Model, source: Source, posterior: object, size: int) -> tuple[Any, Values, Data]:
    """The sums, the weight that each component holds, and the `size` worst explained rows.

    A state's own sums are not those of its posterior just after a move was undone.
    """
    prepared = prepared_for(False, model, posterior)
    sums, sizes = source.total(model, _sums_and_sizes, prepared)
    return sums, sizes, source.highest(model, _surprise, prepared, size)[1]


def _sums_and_sizes(model: Model, prepared: object, block: Block) -> tuple[Any, Float[Array, " K"]]:
    sizes = einsum("kn,n->k", model.responsibilities(prepared, block), block.weights)
    return model.statistics(prepared, block), sizes


def _surprise(model: Model, prepared: object, block: Block) -> Float[Array, " N"]:
    return jnp.where(block.weights > 0, -model.row_scores(prepared, block), -jnp.inf)


def birth(
    model: Model,
    max_steps: Values,
    tol: Values,
    sample: Block,
    worst: Block,
    sums: Any,
    sizes: Float[Array, " K"],
    state: State,
    trial: Trial,
) -> tuple[State, Trial]:
    """Begin a trial, if the model finds a new component in what a `survey` gave."""
    born, found = model.propose_birth(state.posterior, sums, sizes, sample, worst)
    found &= state.num_steps + PERIOD < max_steps
    return select(found, restarted(state, born), state), trial.begun(state, found, tol)


def is_ready(state: State, trial: Trial, tol: Values) -> Array:
    """For a split or a birth. Until the climb has ended, it would find what the climb will."""
    return trial.wants_birth(state.elbo) & (state.memory.gains[..., 0] < jnp.maximum(tol, _ENDED))


def split(
    model: Model,
    max_steps: Values,
    tol: Values,
    sample: Block,
    state: State,
    trial: Trial,
    ready: Array,
) -> tuple[Trial, Float[Array, "K N"], Array]:
    """Open a trial if the model finds a split. Also its responsibilities, and whether it did."""
    shares, found = model.propose_split(state.posterior, _surveyed(sample, state.posterior))
    found &= ready & (state.num_steps + PERIOD < max_steps)
    return select(ready, trial.begun(state, found, tol), trial), shares, found


def started_from(
    model: Model, key: Array, sample: Block, state: State, shares: Float[Array, "K N"], found: Array
) -> State:
    sample = dataclasses.replace(_surveyed(sample, state.posterior), responsibilities=shares)
    # A posterior from an older file lacks some static fields.
    leaves = jax.tree.leaves(model.start(sample, key))
    started = jax.tree.unflatten(jax.tree.structure(state.posterior), leaves)
    return select(found, restarted(state, started), state)


def _surveyed(sample: Block, posterior: object) -> Block:
    return dataclasses.replace(sample, survey=Survey.held_by(posterior))
