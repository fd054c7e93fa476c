"""The pure functions of a fitting loop. Each checks its arguments and calls compiled code."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from vbdr._base import checks
from vbdr._base.jax_internals import is_traced, under_trace
from vbdr._base.placement import any_sharding, on_device_of
from vbdr._base.programs import jit
from vbdr._base.pytree import cast_floats
from vbdr._base.rowwise import map_rows
from vbdr.block import Block
from vbdr.data import Data, check_data
from vbdr.engine import arguments, beginning, driver, planning, starts
from vbdr.engine.beginning import Start
from vbdr.engine.loop import Task
from vbdr.engine.model import Model
from vbdr.engine.planning import choose_rule
from vbdr.engine.rows.memory import Rows
from vbdr.engine.rows.pieces import Pieces
from vbdr.engine.rows.source import with_weights
from vbdr.engine.rows.sweep import block_sizes, informed, measure, weights_of
from vbdr.engine.rules.base import Rule, remeasured
from vbdr.engine.rules.stochastic import Schedule
from vbdr.engine.state import Posterior, State, Status
from vbdr.predictive.stacking import over_stack
from vbdr.schema import Schema, schema_in, with_schema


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
    traced = is_traced(model, data, key, posterior, responsibilities) or under_trace()
    checks.instance("model", model, Model)
    check_data(data)
    plan = planning.plan_of(model, choose_rule(model))
    opened = lambda data, posterior: planning.open_source(
        plan, model, data, posterior, block_size, traced=traced
    )
    source = opened(data, posterior)
    key = arguments.random_key(key, posterior is None and responsibilities is None)
    if responsibilities is not None:
        assigned = starts.assigned(model, data, responsibilities, posterior)
    schema, posterior = arguments.schema_for(model, data, posterior), with_schema(posterior, None)
    survey = (
        driver.survey_of(model, source, data.through_origin, True) if posterior is None else None
    )
    if responsibilities is not None:
        posterior = starts.from_responsibilities(model, opened(assigned, None), key, survey)
    task = planning.task_of(plan, model, source.dtype, key)
    start = Start.alone(posterior).replace(survey=survey if posterior is None else None)

    def first_state() -> State[Posterior]:
        own, rows, [alone] = driver.set_up(task, source, start, isinstance(source, Pieces))
        return beginning.measured(own, rows, beginning.begin(own, alone)).state

    state = _init(task, source, start) if traced else driver.led_from_python(source, first_state)
    return _with_schema(state, schema)


def _with_schema(state: State[Posterior], schema: Schema | None) -> State[Posterior]:
    posterior = with_schema(state.posterior, schema)
    return state if posterior is state.posterior else state.replace(posterior=posterior)


@jit()
def _init(task: Task, rows: Rows, start: Start) -> State:
    model = cast_floats(task.model, rows.dtype)
    task = task.replace(model=model, sample=rows.sample(model.sample_size()))
    return beginning.measured(task, rows, beginning.begin(task, start.of(0))).state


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
    model, bare = on_device_of(rows, (model, _with_schema(state, None)))
    stepped = _step(choose_rule(model, accelerate), model, rows, bare)
    return _with_schema(stepped, schema_in(state.posterior))


@jit(1)
def _step(rule: Rule, model: Model, rows: Rows, state: State) -> State:
    converted = state.elbo.dtype != rows.dtype
    model, state = cast_floats((model, state), rows.dtype)
    # An ELBO that was rounded in another type could outbid every step.
    return rule.step(model, rows, remeasured(model, rows, state) if converted else state)


def status(model: Model[Posterior], state: State[Posterior], tol: float | Array = 1e-6) -> Array:
    """The `Status` code of a loop over `step`, by the test with which `fit` stops.

    It is `Status.RUNNING` until the ELBO has converged, stalled or ceased to be finite.
    `minibatch_step` never compares ELBOs, so it leaves a CAVI state running.

    >>> state = vbdr.init(model, data, key)
    >>> while vbdr.status(model, state) == vbdr.Status.RUNNING:
    ...     state = vbdr.step(model, data, state)
    >>> bool(vbdr.status(model, state) == vbdr.Status.CONVERGED)
    True
    """
    checks.instance("model", model, Model)
    checks.instance("state", state, State)
    return _status(
        choose_rule(model), state, on_device_of(state, checks.given("tol", tol, or_zero=True))
    )


@jit(1)
def _status(rule: Rule, state: State, tol: Array) -> Array:
    one = lambda state: jnp.where(
        jnp.isfinite(state.elbo), rule.status(state, tol), Status.NOT_FINITE
    )
    return over_stack(one, state, state.elbo.ndim).astype(jnp.int32)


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
    rule = choose_rule(model, batch_size=1)  # of whatever size, since the rows are given
    share = rate(state.num_steps) if callable(rate) else rate
    checks.probability("rate", share)
    weight = checks.positive("total_weight", total_weight)
    model, *rest = on_device_of(rows, (model, _with_schema(state, None), weight, share))
    return _with_schema(_minibatch_step(rule, model, rows, *rest), schema_in(state.posterior))


@jit(1)
def _minibatch_step(
    rule: Rule,
    model: Model,
    rows: Rows,
    state: State,
    total_weight: float | Array | None,
    rate: Array,
) -> State:
    model, state = cast_floats((model, state), rows.dtype)
    if total_weight is not None:
        weights = weights_of(rows.data)
        weights = weights * (total_weight / weights.sum()).astype(weights.dtype)
        rows = rows.replace(data=with_weights(rows.data, weights))
    return rule.minibatch_step(model, rows, state, rate)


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
    model, posterior = on_device_of(rows, (model, with_schema(posterior, None)))
    return elbo_of(model, rows, posterior)


@jit()
def elbo_of(model: Model[Posterior], rows: Rows, posterior: Posterior) -> Float[Array, ""]:
    model, posterior = cast_floats((model, posterior), rows.dtype)
    return model.objective(posterior, measure(model, rows, posterior).sums)


@any_sharding
def responsibilities(
    model: Model[Posterior], data: Data, posterior: Posterior
) -> Float[Array, "N K"]:
    """r `[N, K]`: the probability that each row came from each component.

    With one class for each group, they rest on all of that group's rows in `data`.

    >>> vbdr.responsibilities(model, data, vbdr.fit(model, data, key).posterior).shape
    (200, 2)
    """
    data, posterior = arguments.checked_data(model, data, posterior), with_schema(posterior, None)
    return _responsibilities(on_device_of(data, model), data, on_device_of(data, posterior))


@jit(work=lambda model, data, _: data.num_rows * model.row_cost(data))
def _responsibilities(
    model: Model[Posterior], data: Data, posterior: Posterior
) -> Float[Array, "N K"]:
    model, posterior = cast_floats((model, posterior), data.y.dtype)
    rows = Rows(data, block_sizes(model, data, 1, 1)[0])
    prepared = informed(model, rows, model.prepare(posterior))
    of_chunk = lambda chunk: model.responsibilities(prepared, Block.of(chunk)).T
    return map_rows(of_chunk, data, model.row_cost(data))
