"""Step rules that never compare ELBOs: blended minibatch sums, and optax gradient steps."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from vbdr._base.numerics import as_key
from vbdr._base.pytree import Pytree, cast_floats, select
from vbdr.engine.model import GradientModel, Model
from vbdr.engine.rows.source import Source
from vbdr.engine.rows.sweep import measure
from vbdr.engine.rules.base import Rule
from vbdr.engine.rules.progress import Progress
from vbdr.engine.state import RUNNING, Posterior, State, Status, Totals

Schedule = Callable[[Array], jax.typing.ArrayLike]
_NEGLIGIBLE = 0.2  # nats per window: about what a decaying rate gains by calming the noise


class Optimised(Protocol):
    """The posterior of a `GradientModel`."""

    @property
    def parameters(self) -> dict[str, Array]: ...

    def replace(self, **changes: object) -> Self: ...


class NoisyMemory(Pytree):
    progress: Progress
    failures: Array  # steps in a row that were not finite
    optimizer_state: tuple[optax.OptState, dict[str, Array]] | None = None
    key: Array | None = None


@dataclass(frozen=True)
class _Unguarded(Rule):
    num_steps: int | None = None
    minibatch: bool = False

    def is_noisy(self) -> bool:
        return self.minibatch

    def status(self, state: State, tol: Array | np.ndarray) -> Array:
        # Noise hides slow progress, so a noisy run finishes its schedule before it is judged.
        due = state.num_steps >= (self.num_steps or 0) if self.is_noisy() else True
        negligible = _NEGLIGIBLE / (self._window() * state.totals.weight) * self.is_noisy()
        converged = due & (state.memory.progress.gain <= tol + negligible)
        failure = jnp.where(state.memory.failures >= 10, Status.NOT_FINITE, RUNNING)
        return jnp.where(converged & (state.memory.failures == 0), Status.CONVERGED, failure)

    def _window(self) -> int:
        return max((self.num_steps or 400) // 8, 2) if self.is_noisy() else 10

    def _observe(self, before: State, after: State) -> State:
        value = jax.lax.stop_gradient(after.elbo / after.totals.weight)
        progress = before.memory.progress.observe(value, self._window(), self.is_noisy())
        failed = after.num_refused > before.num_refused
        failures = jnp.where(failed, before.memory.failures + 1, 0)
        return after.replace(memory=after.memory.replace(progress=progress, failures=failures))


def _keep_if_finite(before: State, after: State) -> State:
    leaves = jax.tree.leaves((after.posterior, after.elbo))
    finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in leaves]).all()
    kept = select(finite, after, before.replace(num_refused=before.num_refused + 1))
    return kept.replace(num_steps=before.num_steps + 1)


@dataclass(frozen=True)
class Blend(_Unguarded):
    """Stochastic variational inference: S ← (1 − ρ) S + ρ Ŝ(batch), then the usual update."""

    schedule: Schedule | None = None

    def memory(self, model: Model, posterior: object, like: Array, key: Array) -> NoisyMemory:
        return NoisyMemory(Progress.empty(like), jnp.int32(0))

    def step(self, model: Model, source: Source, state: State) -> State:
        # Long steps cover the distance; the decay to zero then averages the noise away.
        schedule = self.schedule or optax.cosine_decay_schedule(0.9, self.num_steps or 500, 0.01)
        rate = jnp.where(state.totals.weight > 0, schedule(jnp.maximum(state.num_steps, 0)), 1)
        return self._observe(state, self.minibatch_step(model, source, state, rate))

    def minibatch_step(self, model: Model, batch: Source, state: State, rate: Array) -> State:
        return blend(model, state, measure(model, batch, state.posterior), rate)


def blend(model: Model, state: State, batch: Totals, rate: Array | float) -> State:
    """Mix `batch` into the state's sums, which are first rescaled to the same total weight."""
    rate = jnp.asarray(rate, batch.weight.dtype)
    past = state.totals
    kept = (1 - rate) * batch.weight / jnp.where(past.weight > 0, past.weight, 1)
    sums = jax.tree.map(lambda old, new: kept * old + rate * new, past.sums, batch.sums)
    posterior = model.update(state.posterior, sums, jnp.ones_like(rate))
    totals = Totals(batch.weight, model.recentre(sums, state.posterior, posterior))
    estimate = model.objective(state.posterior, batch.sums)
    return _keep_if_finite(state, state.replace(posterior=posterior, elbo=estimate, totals=totals))


@dataclass(frozen=True)
class Gradient(_Unguarded):
    """An optax step. The state keeps the gradient at its posterior, so a step is one sweep."""

    monte_carlo: bool = False

    def is_noisy(self) -> bool:
        return self.minibatch or self.monte_carlo

    def memory(self, model: Any, posterior: Any, like: Array, key: Array) -> NoisyMemory:
        optimizer_state = without_keys(
            model.make_optimizer(self.num_steps).init(posterior.parameters)
        )
        gradient = jax.tree.map(jnp.zeros_like, posterior.parameters)
        carried = cast_floats((optimizer_state, gradient), like.dtype)
        return NoisyMemory(Progress.empty(like), jnp.int32(0), carried, jax.random.key_data(key))

    def step(self, model: Any, source: Source, state: State) -> State:
        posterior, optimizer_state, key = _move(self, model, source, state)
        total = functools.partial(source.total, model)
        totals, gradient = model.gradient_at(posterior, total, key)
        after = state.replace(
            posterior=model.update(posterior, totals.sums, jnp.ones_like(state.elbo)),
            elbo=model.objective(posterior, totals.sums),
            totals=totals,
            memory=state.memory.replace(optimizer_state=(optimizer_state, gradient)),
        )
        return self._observe(state, _keep_if_finite(state, after))

    def can_stream(self) -> bool:
        return self.minibatch

    def measured(self, model: Model, source: Source, blank: State) -> State:
        return self.step(model, source, blank)

    def fixed_point(
        self, model: Model, source: Source, posterior: Posterior
    ) -> tuple[Posterior, Array]:
        def evaluate(posterior: Optimised) -> tuple[Array, Totals]:
            totals = measure(model, source, posterior)
            return model.objective(posterior, totals.sums), totals

        start = cast(Optimised, posterior)
        (value, totals), gradient = jax.value_and_grad(evaluate, has_aux=True)(start)
        climb = lambda at, slope: at + slope / jax.lax.stop_gradient(totals.weight)
        climbed = jax.tree.map(climb, start.parameters, gradient.parameters)
        moved = start.replace(parameters=climbed)
        return model.update(moved, totals.sums, jnp.ones_like(value)), value


def _move(
    rule: Gradient, model: GradientModel, rows: Source, state: State
) -> tuple[Optimised, optax.OptState, Array]:
    (stored, gradient), parameters = state.memory.optimizer_state, state.posterior.parameters
    key = jax.random.fold_in(as_key(state.memory.key), state.num_steps + 1)
    optimizer = optax.with_extra_args_support(model.make_optimizer(rule.num_steps))
    descent, blank = jax.tree.map(jnp.negative, gradient), state.num_steps < 0
    change, advanced = optimizer.update(
        descent,
        with_keys(stored, optimizer.init(parameters)),
        parameters,
        value=jnp.where(blank, 0, -state.elbo),
        grad=descent,
        value_fn=_loss(model, rows, state.posterior, key),
    )
    moved = optax.apply_updates(parameters, change), without_keys(advanced)
    moved = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), moved, (parameters, stored))
    parameters, stored = select(blank, (parameters, stored), moved)
    return state.posterior.replace(parameters=parameters), stored, key


def _loss(
    model: GradientModel, rows: Source, posterior: Optimised, key: Array
) -> Callable[..., Array]:
    """Minus the objective, for optimisers that search along a line. Others never call it."""

    def value_and_slope(parameters: dict[str, Array]) -> tuple[Array, dict[str, Array]]:
        moved = posterior.replace(parameters=parameters)
        totals, gradient = model.gradient_at(moved, functools.partial(rows.total, model), key)
        return -model.objective(moved, totals.sums), jax.tree.map(jnp.negative, gradient)

    def loss(parameters: dict[str, Array]) -> Array:
        fixed = jax.lax.stop_gradient(parameters)
        value, slope = value_and_slope(fixed)
        # These terms are zero, and give the value the model's own gradient.
        return value + sum((slope[name] * (parameters[name] - fixed[name])).sum() for name in fixed)

    return loss


def _is_key(leaf: Array) -> bool:
    return hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def without_keys(tree: optax.OptState) -> optax.OptState:
    """Keys as plain integers, which NumPy can hold between steps and in a checkpoint."""
    return jax.tree.map(lambda a: jax.random.key_data(a) if _is_key(a) else jnp.asarray(a), tree)


def with_keys(tree: optax.OptState, like: optax.OptState) -> optax.OptState:
    wrap = lambda bits, key: jax.random.wrap_key_data(bits, impl=jax.random.key_impl(key))
    return jax.tree.map(lambda a, b: wrap(a, b) if _is_key(b) else a, tree, like)
