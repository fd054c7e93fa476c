"""Coordinate ascent with momentum, guarded so that the ELBO never falls."""

import functools
from dataclasses import dataclass
from typing import Generic

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from vbdr._base.numerics import epsilon
from vbdr._base.programs import jit, size_of
from vbdr._base.pytree import Pytree, select
from vbdr.engine.model import Model
from vbdr.engine.rows.source import Source
from vbdr.engine.rows.sweep import prepared_for, totals_at
from vbdr.engine.rules.base import Rule
from vbdr.engine.state import RUNNING, Posterior, State, Status, Totals, each_restart

_QUIET_STEPS = 6  # momentum needs a few steps to show what it can gain
# A climb whose gains fall from so many times `tol` at once has little use for momentum.
_LEAP, _QUIET_AFTER_A_LEAP = 1000, 4
_PATIENCE = 40
_SHORTEST_TRUSTED_STEP = 1 / 32
_BLUR = 30  # in float32, the ELBO's noise if each residual is rounded by 1%


class AscentMemory(Pytree, Generic[Posterior]):
    last_update: Posterior  # the last accepted update, before momentum
    step_size: Float[Array, " *batch"]
    streak: Float[Array, " *batch"]  # accepted steps in a row
    gains: Float[Array, "*batch recent"]  # the ELBO's, per unit of weight and of step size
    idle: Int[Array, " *batch"]  # steps since the ELBO last rose
    remainder: Float[Array, " *batch"]  # what the state's ELBO lost to rounding


class Proposal(Pytree, Generic[Posterior]):
    update: Posterior
    posterior: Posterior  # the update, carried further by momentum


@dataclass(frozen=True)
class Ascent(Rule):
    """One sweep per step. A proposal that lowers the ELBO is dropped, and the next is gentler."""

    accelerate: bool = True

    def memory(
        self, model: Model[Posterior], posterior: Posterior, like: Array, key: Array
    ) -> AscentMemory[Posterior]:
        gains = jnp.full(_QUIET_STEPS, jnp.inf, like.dtype)
        return AscentMemory(
            posterior,
            jnp.ones_like(like),
            jnp.zeros_like(like),
            gains,
            jnp.int32(0),
            jnp.zeros_like(like),
        )

    def step(self, model: Model, source: Source, state: State) -> State:
        (proposal, prepared), totals = _propose(self, model, state), state.totals
        if not model.single_pass:
            totals = totals_at(model, source, prepared, state.is_stack())
        return _settle(self, model, state, proposal, totals)

    def propose(self, model: Model[Posterior], state: State[Posterior]) -> Proposal[Posterior]:
        """The half of a step that comes before its sweep."""
        update = model.update(state.posterior, state.totals.sums, state.memory.step_size)
        pushed = model.extrapolate(update, state.memory.last_update, self._momentum(state))
        # A state from `beginning.begin` has no sums yet, and spends this sweep on them.
        unmoved = Proposal(state.posterior, state.posterior)
        return select(_is_blank(state), unmoved, Proposal(update, pushed))

    def settle(self, model: Model, state: State, proposal: Proposal, totals: Totals) -> State:
        """The other half: keep the proposal or drop it, by the sums that its sweep gave."""
        memory, blank = state.memory, _is_blank(state)
        standard, jacobian = model._objective_parts(proposal.posterior, totals.sums)
        elbo, change, remainder = standard, standard - state.elbo, memory.remainder
        if jacobian is not None:  # it is left out, or y's units would decide when a fit stops
            elbo, change = standard + jacobian, standard - (state.elbo - jacobian) - remainder
            remainder = jax.lax.stop_gradient(standard - (elbo - jacobian))
        change, weight, size = jax.lax.stop_gradient(
            (jnp.where(jnp.isfinite(elbo), change, jnp.nan), totals.weight, jnp.abs(standard))
        )
        rounding = 2 * epsilon(elbo) * (size + weight)
        accepted = (change >= -rounding) | blank
        # A refusal blames the momentum if there was any, and otherwise the step size.
        overshot = ~accepted & (self._momentum(state) > 0)
        # Short steps change little anywhere, so their changes count for more.
        gain = jnp.abs(change) / (weight * memory.step_size)
        lost_in_rounding = (change <= rounding) & (change >= -8 * rounding)
        lost_in_rounding &= memory.step_size >= _SHORTEST_TRUSTED_STEP
        # A close or thin fit magnifies rounding. The step is still halved, in case it was real.
        blur = _BLUR * jnp.sqrt(epsilon(elbo) * weight)
        blurred = (change < 0) & (change >= -blur - blur**2)
        quiet = lost_in_rounding | (blurred & (memory.step_size >= _SHORTEST_TRUSTED_STEP / 8))
        gains = jnp.roll(memory.gains, 1).at[0].set(jnp.where(quiet, 0, gain))
        blameless = lost_in_rounding | (overshot & (memory.streak > 2))
        factor = jnp.where(accepted, 1.15, jnp.where(blameless, 1.0, 0.5))
        kept = select(
            accepted,
            (proposal.posterior, elbo, totals, proposal.update),
            (state.posterior, state.elbo, state.totals, state.posterior),
        )
        memory = AscentMemory(
            last_update=kept[3],
            step_size=jnp.clip(memory.step_size * factor, 1e-6, 1).astype(elbo.dtype),
            streak=jnp.where(accepted & ~blank, memory.streak + 1, 0),
            gains=jnp.where(overshot | blank, memory.gains, gains),
            idle=jnp.where(change > rounding, 0, memory.idle + 1),
            remainder=select(accepted, remainder, memory.remainder),
        )
        return State(
            kept[0], kept[1], state.num_steps + 1, state.num_refused + ~accepted, kept[2], memory
        )

    def _momentum(self, state: State) -> Array:
        """Nesterov's schedule, restarted by each refusal."""
        streak = state.memory.streak
        return streak / (streak + 2) * self.accelerate

    def gain(self, state: State) -> Array:
        return state.memory.gains.max(-1)

    def status(self, state: State, tol: Array | np.ndarray) -> Array:
        stuck = state.memory.idle >= _PATIENCE
        failure = jnp.where(jnp.isnan(state.memory.gains[0]), Status.NOT_FINITE, Status.STALLED)
        # A discrete move that is tried and refused now and then does not spoil an optimum. The
        # step size regrows in five steps, so the window can hold two such refusals.
        busy = (~(state.memory.gains <= tol)).sum()
        converged = busy <= jnp.where(stuck, 2, 0)
        recent, earlier = jnp.split(state.memory.gains, [_QUIET_AFTER_A_LEAP])
        converged |= (recent <= tol).all() & ((earlier > _LEAP * tol) & (earlier < jnp.inf)).any()
        return jnp.where(converged, Status.CONVERGED, jnp.where(stuck, failure, RUNNING))


def _work(rule: Ascent, model: Model, state: State, *_: object) -> int:
    """By the sums, since an update leaves the rest of a large posterior alone."""
    return size_of(state.totals)


# Programs of their own, for when Python makes the sweep between them.
@jit(1, work=_work)
def _propose(rule: Ascent, model: Model, state: State) -> tuple[Proposal, object]:
    proposal = each_restart(functools.partial(rule.propose, model), state.is_stack())(state)
    return proposal, prepared_for(state.is_stack(), model, proposal.posterior)


@jit(1, work=_work)
def _settle(rule: Ascent, model: Model, state: State, *swept: Proposal | Totals) -> State:
    return each_restart(functools.partial(rule.settle, model), state.is_stack())(state, *swept)


def restarted(state: State[Posterior], posterior: Posterior) -> State[Posterior]:
    """`state` moved to another posterior, which its next step measures."""
    memory = state.memory
    memory = memory.replace(
        step_size=jnp.ones_like(memory.step_size),
        streak=jnp.full_like(memory.streak, -1),
        gains=jnp.full_like(memory.gains, jnp.inf),
        idle=jnp.zeros_like(memory.idle),
    )
    return state.replace(posterior=posterior, memory=memory)


def _is_blank(state: State) -> Array:
    return (state.num_steps < 0) | (state.memory.streak < 0)
