"""The pure functions of the public interface. Each checks its arguments and calls compiled code."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from vbdr._base import checks
from vbdr._base.placement import any_sharding, beside, home_of
from vbdr._base.pytree import assemble, cast_floats, float_type
from vbdr._base.rowwise import map_rows
from vbdr.block import Block
from vbdr.data import Data, design_rows, in_memory
from vbdr.engine import arguments, starts
from vbdr.engine.loop import Rule, blank_state, choose_rule
from vbdr.engine.model import GradientModel, Model, Search
from vbdr.engine.rows.memory import Rows
from vbdr.engine.rows.sweep import measure, weights_of, with_weights
from vbdr.engine.rules.stochastic import Schedule, blend
from vbdr.engine.state import Posterior, State


@any_sharding
def init(
    model: Model[Posterior],
    data: Data,
    key: Array | None = None,
    *,
    posterior: Posterior | None = None,
    block_size: int | None = None,
    responsibilities: ArrayLike | None = None,
) -> State[Posterior]:
    """The first state of a fit.

    Args:
        model: The model.
        data: The rows that the state will belong to.
        key: A JAX random key, for a fresh start.
        posterior: An earlier posterior to start from instead.
        block_size: Rows per block of the sweep. It changes speed and memory, not results.
        responsibilities: For a mixture, `[N, K]` probabilities to start from instead, as in `fit`.

    >>> state = vbdr.init(model, data, key)
    >>> state.posterior.experts.mean.shape
    (2, 2)
    """
    rows = arguments.checked_rows(model, data, posterior, block_size)
    arguments.check_some_weight(rows.data)
    key = arguments.random_key(key, posterior is None and responsibilities is None)
    if responsibilities is not None:
        assigned = starts.assigned(model, data, responsibilities, posterior)
        posterior = starts.from_responsibilities(
            model, arguments.checked_rows(model, assigned, None, block_size), key
        )
    model, key, posterior = beside(rows, (model, key, posterior))
    sample = partition = None
    if posterior is None:
        sample, search = _sample_and_search(model, rows, key)
        partition = starts.run_search(search)  # apart, so that other models share its program
    return _init(choose_rule(model), model, rows, key, posterior, sample, partition)


@jax.jit
def _sample_and_search(model: Model, rows: Rows, key: Array) -> tuple[Data, Search | None]:
    sample = rows.sample(model.sample_size())
    return sample, starts.set_up_search(model, sample, key, jnp.int32(0))


@functools.partial(jax.jit, static_argnames="rule")
def _init(
    rule: Rule,
    model: Model[Posterior],
    rows: Rows,
    key: Array,
    posterior: Posterior | None,
    sample: Data | None,
    partition: Float[Array, "K N"] | None,
) -> State[Posterior]:
    model = cast_floats(model, rows.dtype)
    if sample is not None:
        posterior = starts.start(model, sample, key, partition)
    assert posterior is not None
    posterior = cast_floats(posterior, rows.dtype)
    state = blank_state(rule, model, rows.data, posterior, key)
    if isinstance(model, GradientModel):
        return rule.step(model, rows, state)
    totals = measure(model, rows, posterior)
    value = model.objective(posterior, totals.sums)
    return state.replace(elbo=value, totals=totals, num_steps=jnp.int32(0))


@any_sharding
def step(
    model: Model[Posterior],
    data: Data,
    state: State[Posterior],
    *,
    accelerate: bool = True,
    block_size: int | None = None,
) -> State[Posterior]:
    """One step of coordinate ascent, in one sweep over the data that `state` was made on.

    A proposal that would lower the ELBO by more than rounding is dropped. `accelerate=False`
    turns off momentum, which leaves the textbook update. Models with an optax optimiser take one
    of its steps instead.

    >>> state = vbdr.init(model, data, key)
    >>> bool(vbdr.step(model, data, state).elbo > state.elbo)
    True
    """
    checks.instance("state", state, State)
    rows = arguments.checked_rows(model, data, state.posterior, block_size)
    model, state = beside(rows, (model, state))
    return _step(choose_rule(model, accelerate), model, rows, state)


@functools.partial(jax.jit, static_argnames="rule")
def _step(rule: Rule, model: Model, rows: Rows, state: State) -> State:
    return rule.step(cast_floats(model, rows.dtype), rows, state)


@any_sharding
def minibatch_step(
    model: Model[Posterior],
    batch: Data,
    state: State[Posterior],
    *,
    total_weight: float | Array | None = None,
    rate: float | Array | Schedule = 0.5,
) -> State[Posterior]:
    """One step of stochastic variational inference, for your own loop.

    It never compares ELBOs, so the rows or their features may change at every step. The
    result's `elbo` is this batch's estimate for the posterior that came in.

    Args:
        model: The model.
        batch: The rows of this step.
        state: From `init` on any batch, or from an earlier step.
        total_weight: The weight (usually the number) of all rows. The default is the batch's own.
        rate: ρ in (0, 1], the share of the batch in the blended sums, or an optax schedule of
            `state.num_steps`. Models with an optax optimiser use that instead.

    >>> batch = vbdr.Data(data.x[:50], data.y[:50])
    >>> state = vbdr.minibatch_step(model, batch, vbdr.init(model, batch, key), total_weight=200)
    """
    checks.instance("state", state, State)
    rows = arguments.checked_rows(model, batch, state.posterior)
    rule = choose_rule(model, minibatch=True)
    rate = rate(state.num_steps) if callable(rate) else rate
    checks.probability("rate", rate)
    total_weight = checks.positive("total_weight", total_weight)
    model, *rest = beside(rows, (model, state, total_weight, rate))
    return _minibatch_step(rule, model, rows, *rest)


@functools.partial(jax.jit, static_argnames="rule")
def _minibatch_step(
    rule: Rule,
    model: Model,
    rows: Rows,
    state: State,
    total_weight: float | Array | None,
    rate: float | Array,
) -> State:
    model = cast_floats(model, rows.dtype)
    if total_weight is not None:
        weights = weights_of(rows.data)
        weights = weights * (total_weight / weights.sum()).astype(weights.dtype)
        rows = rows.replace(data=with_weights(rows.data, weights))
    if isinstance(model, GradientModel):
        return rule.step(model, rows, state)
    return blend(model, state, measure(model, rows, state.posterior), rate)


@any_sharding
def elbo(
    model: Model[Posterior], data: Data, posterior: Posterior, *, block_size: int | None = None
) -> Float[Array, ""]:
    """The evidence lower bound, with every constant, so that values compare across models.

    >>> result = vbdr.fit(model, data, key)
    >>> bool(jnp.isclose(vbdr.elbo(model, data, result.posterior), result.elbo))
    True
    """
    rows = arguments.checked_rows(model, data, posterior, block_size)
    model, posterior = beside(rows, (model, posterior))
    return elbo_of(model, rows, posterior)


@jax.jit
def elbo_of(model: Model[Posterior], rows: Rows, posterior: Posterior) -> Float[Array, ""]:
    model, posterior = cast_floats((model, posterior), rows.dtype)
    return model.objective(posterior, measure(model, rows, posterior).sums)


@any_sharding
def responsibilities(
    model: Model[Posterior], data: Data, posterior: Posterior
) -> Float[Array, "N K"]:
    """r `[N, K]`: the probability that each row came from each component.

    >>> vbdr.responsibilities(model, data, vbdr.fit(model, data, key).posterior).shape
    (200, 2)
    """
    arguments.checked_rows(model, data, posterior)
    data = in_memory(data)
    return _responsibilities(beside(data, model), data, beside(data, posterior))


@jax.jit
def _responsibilities(
    model: Model[Posterior], data: Data, posterior: Posterior
) -> Float[Array, "N K"]:
    model, posterior = cast_floats((model, posterior), data.y.dtype)
    prepared = model.prepare(posterior)
    of_chunk = lambda chunk: model.responsibilities(prepared, Block.of(chunk)).T
    return map_rows(of_chunk, data, model.row_cost(data))


@any_sharding
def predict(
    model: Model[Posterior],
    posterior: Posterior,
    x: ArrayLike | None = None,
    gate_x: ArrayLike | None = None,
) -> Any:
    """The predictive distribution at the rows of `x`, with batch shape `[N]`.

    Models without covariates take no `x`, and return one distribution.

    >>> dist = vbdr.predict(model, vbdr.fit(model, data, key).posterior, data.x[:5])
    >>> dist.log_prob(jnp.linspace(-3, 3, 100)[:, None]).shape
    (100, 5)
    """
    checks.instance("model", model, Model)
    x, gate_x = design_rows("x", x), design_rows("gate_x", gate_x)
    if x is not None and gate_x is not None and len(x) != len(gate_x):
        raise ValueError(f"x has {len(x)} rows, but gate_x has {len(gate_x)}.")
    y = np.zeros((1, *model.event_shape(posterior)))
    model.check(
        assemble(Data, {"x": x, "y": y, "gate_x": gate_x, "weights": None, "y_upper": None}),
        posterior,
    )
    # Rows from the host go to the posterior, and otherwise the posterior goes to the rows.
    anchor = (x, gate_x) if home_of((x, gate_x)) else posterior
    if anchor is posterior:
        x, gate_x = beside(posterior, (x, gate_x))
    return _predict(*beside(anchor, (model, posterior)), x, gate_x)


@jax.jit
def _predict(
    model: Model[Posterior],
    posterior: Posterior,
    x: Float[Array, "N D"] | None,
    gate_x: Float[Array, "N G"] | None,
) -> Any:
    model, x, gate_x = cast_floats((model, x, gate_x), float_type(posterior))
    return model.predict(posterior, x, gate_x)
