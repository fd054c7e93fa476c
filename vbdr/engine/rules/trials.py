"""Merges on trial. Each gets a few steps, and is kept only if the ELBO has then risen."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from vbdr._base.pytree import Pytree, select
from vbdr.block import Block
from vbdr.engine.model import Model
from vbdr.engine.rules.ascent import restarted
from vbdr.engine.state import State

#: With fewer rows than this, spare components empty themselves as soon.
LEAST_ROWS = 2048
_LENGTH = 4  # steps
_EARLY, _PERIOD = 40, 16  # after the early steps, one trial may begin in each period
_BOLDNESS = 8.0  # the loss is judged before the heir has adapted, which recovers most of it
_SETTLED = 0.01  # nats per row and step; a faster climb would pass any merge


class Trial(Pytree):
    """While a trial is `open`, `fallback` is the state that it has to beat."""

    fallback: State
    open: Bool[Array, " *batch"]
    boldness: Float[Array, " *batch"]

    @classmethod
    def none(cls, state: State) -> "Trial":
        return cls(state, jnp.asarray(False), jnp.full_like(state.elbo, _BOLDNESS))


def _may_begin(clock: Array) -> Array:
    return (clock > _LENGTH) & (clock % jnp.where(clock < _EARLY, _LENGTH, _PERIOD) == 0)


def is_due(clock: Array) -> Array:
    return _may_begin(clock) | _may_begin(clock - _LENGTH)


def review(
    model: Model, max_steps: int, sample: Block, state: State, trial: Trial, running: Array
) -> tuple[State, Trial]:
    """End the open trial, and begin another if the model has a merge to propose."""
    clock = state.num_steps
    lost = trial.open & ~(state.elbo > trial.fallback.elbo)
    back = trial.fallback.replace(num_steps=clock, num_refused=state.num_refused + 1)
    state, boldness = select(lost, back, state), trial.boldness / jnp.where(lost, 4, 1)
    merged, found = model._merged(state.posterior, sample, boldness)
    begin = found & running & _may_begin(clock) & (clock + _LENGTH < max_steps)
    begin &= (state.memory.gains[0] < _SETTLED) & (state.totals.weight > LEAST_ROWS)
    return select(begin, restarted(state, merged), state), Trial(state, begin, boldness)
