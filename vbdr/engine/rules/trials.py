"""Merges on trial. Each gets a few steps, and is kept only if the ELBO has then risen."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from vbdr._base.pytree import Pytree, select
from vbdr.block import Block
from vbdr.engine.model import Model
from vbdr.engine.rules.ascent import restarted
from vbdr.engine.state import State

# Restarts are reviewed together, at multiples of this many steps. Convergence takes longer to
# show, so no fit ends without a review.
PERIOD = 4
_GAIN = 0.5  # nats; an expert that grows back gains less, and would be merged without end
_HORIZON = 16  # steps, in which a merge must be on course to make up what it lost
_KEPT_PACE = 0.5  # of its last gain, which an ascent is taken to keep up on average
_ALLOWANCE = 8.0  # the loss is judged before the target has adapted, which recovers most of it
_SETTLED = 0.01  # nats per row and step; a faster climb would pass any merge


class Trial(Pytree):
    """While a trial is `open`, `fallback` is the state that it has to beat.

    `margin` is the further nats that a merge must gain. If it is infinite, none is tried.
    """

    fallback: State
    open: Bool[Array, " *batch"]
    allowance: Float[Array, " *batch"]
    attempt: Int[Array, " *batch"]  # proposals lost in a row
    next_review: Int[Array, " *batch"]
    margin: Float[Array, " *batch"]

    @classmethod
    def none(cls, state: State, margin: ArrayLike) -> "Trial":
        allowance = jnp.full_like(state.elbo, _ALLOWANCE)
        margin, first = jnp.full_like(allowance, margin), jnp.int32(2 * PERIOD)
        return cls(state, jnp.asarray(False), allowance, jnp.int32(0), first, margin)


def is_due(state: State, trial: Trial, tol: Array | np.ndarray) -> Array:
    clock, gain = state.num_steps, state.memory.gains[..., 0]
    ripe = (gain < tol) | ((gain < _SETTLED) & (clock >= trial.next_review))
    return (clock % PERIOD == 0) & (trial.open | ripe) & (trial.margin < jnp.inf)


def _pace(state: State) -> Float[Array, ""]:
    """The nats that the last step gained."""
    return state.memory.gains[0] * state.memory.step_size * state.totals.weight


def review(
    model: Model,
    max_steps: Array | np.integer | int,
    sample: Block,
    state: State,
    trial: Trial,
    due: Array,
) -> tuple[State, Trial]:
    """End the open trial if its result is clear, and then begin one if the model proposes any."""
    clock, elapsed = state.num_steps, state.num_steps - trial.fallback.num_steps
    # The fallback would have gone on climbing, which is no credit to the merge.
    rival_pace = _KEPT_PACE * _pace(trial.fallback)
    behind = trial.fallback.elbo + _GAIN + trial.margin + rival_pace * elapsed - state.elbo
    time_left = clock + PERIOD < max_steps
    reach = (_pace(state) - rival_pace) * (_HORIZON - elapsed)
    unclear = trial.open & (behind >= 0) & (behind < reach) & (elapsed < _HORIZON) & time_left
    lost = due & trial.open & ~(behind < 0) & ~unclear
    back = trial.fallback.replace(num_steps=clock, num_refused=state.num_refused + 1)
    state, attempt = select(lost, back, state), jnp.where(lost, trial.attempt + 1, 0)

    looking = due & ~unclear & time_left & (state.memory.gains[0] < _SETTLED)
    merged, found = lax.cond(
        looking,
        lambda: model.propose_merge(state.posterior, sample, trial.allowance, attempt),
        lambda: (state.posterior, jnp.asarray(False)),
    )
    # A search that finds nothing is repeated ever less often.
    wait = jnp.where(looking, clock + clock // 2, clock)
    allowance = trial.allowance / jnp.where(lost & ~found, 4, 1)
    begun = Trial(state, found, allowance, attempt, jnp.where(found, 0, wait), trial.margin)
    return select(found, restarted(state, merged), state), select(due & ~unclear, begun, trial)
