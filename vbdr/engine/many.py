"""`fit_many`: one model, fitted to each of many small data sets."""

import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vbdr._base import checks, platform, pool
from vbdr._base.control import branch
from vbdr._base.jax_internals import is_traced
from vbdr._base.numerics import Values
from vbdr._base.placement import any_sharding, home_of, on_device_of
from vbdr._base.programs import jit
from vbdr._base.pytree import assemble, cast_floats
from vbdr.block import Copies
from vbdr.data import Data, check_data, in_memory, layout
from vbdr.engine import arguments, beginning, ending, loop, planning, surveying
from vbdr.engine.fit import advice_for, remembering
from vbdr.engine.model import Model
from vbdr.engine.rows.memory import Rows
from vbdr.engine.rows.padding import pad_on_host
from vbdr.engine.rows.source import sample_on_host, take
from vbdr.engine.rules.trials import PERIOD
from vbdr.engine.state import Posterior, Result, Status
from vbdr.schema import matched

Sample = tuple[Data, Copies | None]

_CALL = 8  # times as many problems go into one call as are stepped at once


@any_sharding
def fit_many(
    model: Model[Posterior],
    datasets: Iterable[Data],
    key: Array,
    *,
    restarts: int | None = None,
    max_steps: int = 500,
    tol: float = 1e-6,
    accelerate: bool = True,
) -> list[Result[Posterior]]:
    """Fit a model to each data set: bootstrap samples, simulations, or the groups of a table.

    Problems are stepped in batches, and one that has converged gives its place to the next. Result
    i is that of `fit` with the key `jax.random.split(key, len(datasets))[i]`, to rounding, and
    holds NumPy arrays. It never begins on a sample, as `fit` does with over 65,536 rows. One
    warning counts the fits that did not converge.

    Args:
        model: The model.
        datasets: Their lengths may differ. Each doubling of the length compiles once more.
        key: A JAX random key.
        restarts: As in `fit`, like `max_steps`, `tol` and `accelerate`.

    >>> groups = [vbdr.Data(data.x[:n], data.y[:n]) for n in (80, 100, 120)]
    >>> results = vbdr.fit_many(vbdr.LinearRegression(), groups, key)
    >>> [bool(result.converged) for result in results]
    [True, True, True]
    """
    checks.instance("model", model, Model)
    if isinstance(datasets, Data) or not isinstance(datasets, Iterable):
        raise TypeError(f"datasets must be a list of Data, got {type(datasets).__name__}.")
    datasets, key = list(datasets), arguments.random_key(key)
    if is_traced(model, datasets, key, tol):
        raise ValueError("fit_many cannot run under jit, vmap or grad. Use jax.vmap of fit there.")
    restarts = checks.count("restarts", model.default_restarts if restarts is None else restarts)
    max_steps = arguments.step_limit(max_steps, restarts, len(datasets))
    tolerance = np.asarray(checks.given("tol", tol, or_zero=True))
    rule = planning.choose_rule(model, accelerate, max_steps)
    plan = planning.plan_of(model, rule, window=max_steps)
    keys = jax.device_get(jax.random.key_data(jax.random.split(key, len(datasets))))
    results: dict[int, Result] = {}
    given = list(datasets)
    for indices, example in _alike(model, datasets, restarts):
        group = [datasets[index] for index in indices]
        task = planning.task_of(plan, model, example.dtype, key, tolerance, max_steps)
        found = _fit_alike(task, restarts, example, group, keys[indices])
        results.update(zip(indices, found, strict=True))
    ordered = [
        remembering(results[index], arguments.schema_for(model, data, None))
        for index, data in enumerate(given)
    ]
    statuses = [int(result.status) for result in ordered]
    for status, count in Counter(statuses).items():
        if advice := advice_for(plan.rule, Status(status), tol):
            where = (
                f"{count} of {len(ordered)} fits, the first at position {statuses.index(status)}"
            )
            warnings.warn(f"In {where}, the fit {advice}", RuntimeWarning, stacklevel=3)
    return ordered


def _alike(model: Model, datasets: list[Data], restarts: int) -> list[tuple[list[int], Rows]]:
    """The positions of data sets that can share a program, with a checked and padded example."""
    groups, examples = defaultdict(list), {}
    # On the host, checking and padding compile nothing, however many lengths there are.
    given = [in_memory(data) if isinstance(data, Data) else data for data in datasets]
    datasets[:] = jax.device_get(given)
    for index, data in enumerate(datasets):
        try:
            check_data(data)
            arguments.check_some_weight(data)
            through_origin, data = data.through_origin, matched(data, None)
            datasets[index] = data
            length = max(128, 1 << (data.num_rows - 1).bit_length())
            kind = (length, layout(data))
            if kind in examples:
                model.check(data)
                model.check_y(data)
            else:
                arguments.checked_rows(model, given[index])
                padded = jax.device_put(pad_on_host(data, length), home_of(given[index]))
                examples[kind] = arguments.checked_rows(model, padded, restarts=restarts)
            size = model.sample_size()  # copies of equally weighted rows would only cost time
            sample = sample_on_host(
                data, min(size, data.num_rows) if data.weights is None else size
            )
            surveying.check_readings(model, sample, through_origin)
        except (TypeError, ValueError) as error:
            raise type(error)(f"datasets[{index}]: {error}") from None
        groups[kind].append(index)
    return [(groups[kind], example) for kind, example in examples.items()]


def _fit_alike(
    task: loop.Task, restarts: int, example: Rows, datasets: list[Data], keys: np.ndarray
) -> list[Result]:
    model, on_cpu = task.model, platform.on_cpu(example)
    swept = min(example.num_rows, example.block_size) * model.row_cost(example.data)
    cost = restarts * (swept + 16 * model.state_cost(example.data))
    # A call holds `_CALL` times as many problems, so they take a traced call's smaller share.
    room = platform.working_numbers(example, example.dtype.itemsize, traced=True)
    width = int(np.clip((2**17 if on_cpu else room) // cost, 1, 32 if on_cpu else 4096))
    width = 1 << min(width, len(datasets)).bit_length() >> 1
    size = min(_CALL * width, 1 << (len(datasets) - 1).bit_length())
    task = on_device_of(example, task)

    def call(first: int) -> list[Result]:
        some = datasets[first : first + size]
        rows = example.replace(data=_stacked(some, example, size))
        own = on_device_of(
            example, (np.resize(keys[first : first + size], (size, 2)), np.int32(len(some)))
        )
        leaves, structure = jax.tree.flatten(
            jax.device_get(_fit(restarts, width, task, rows, *own))
        )
        return [
            jax.tree.unflatten(structure, [a[i, ...] for a in leaves]) for i in range(len(some))
        ]

    # Calls that met on an accelerator would each take their share of its memory.
    each = pool.map if on_cpu else map
    return [result for some in each(call, range(0, len(datasets), size)) for result in some]


def _stacked(datasets: list[Data], example: Rows, size: int) -> Data:
    """`[size, rows, ...]`, with weight zero wherever there is no row."""
    stacked = jax.tree.map(lambda a: np.zeros((size, *a.shape), a.dtype), example.data)
    wholes = jax.tree.leaves(stacked)
    for index, data in enumerate(datasets):
        for whole, array in zip(
            wholes, jax.tree.leaves(pad_on_host(data, data.num_rows)), strict=True
        ):
            whole[index, : len(array)] = array
    for whole in wholes:
        whole[len(datasets) :] = whole[0]
    return on_device_of(example, stacked)


def _sample(rows: Rows, size: int) -> Sample:
    """The sample that `fit` would take. A short data set fills it with copies, which cost time."""
    if 2 * rows.num_rows > size:
        return rows.sample(size), None
    numbers = jnp.arange(rows.num_rows, dtype=jnp.int32)
    # The row numbers take x's place, and so are picked as its rows are.
    numbered = assemble(Data, vars(rows.data) | {"x": numbers, "gate_x": None, "extras": {}})
    original = rows.replace(data=numbered).sample(size).x
    first = jnp.zeros_like(numbers).at[original].max(jnp.arange(size, dtype=jnp.int32))
    count = jnp.zeros(rows.num_rows, rows.dtype).at[original].add(1)
    return rows.sample(size), Copies(first, count, original)


@jit(2)
def _fit(
    restarts: int, width: int, task: loop.Task, rows: Rows, keys: Array, count: Array
) -> Result:
    """Step the first `width` unfinished problems for a lap, until none of `count` is left."""
    task = task.replace(model=cast_floats(task.model, rows.dtype))
    start = beginning.Start(np.arange(restarts, dtype=np.int32))
    own = lambda key, sample: task.replace(key=key, sample=sample[0], copies=sample[1])

    def begin(problem: tuple[Rows, Array]) -> tuple[Sample, loop.Run]:
        rows, key = problem
        sample = _sample(rows, task.model.sample_size())
        survey = surveying.surveyed(None, rows, sample[0]) if task.model._standardises() else None
        first = start.replace(survey=survey)
        run = beginning.begin(own(key, sample), first if restarts > 1 else first.of(0))
        return sample, beginning.with_totals(task, rows, run)

    def waiting(runs: loop.Run) -> Values:
        unfinished = jax.vmap(lambda run: loop.unfinished(run, task.max_steps))(runs)
        return unfinished & (jnp.arange(len(keys)) < count)

    def stepping(runs: loop.Run) -> Values:
        return waiting(runs) & ~runs.ready.reshape(len(keys), -1).any(1)

    def advance(key: Array, sample: Sample, rows: Rows, run: loop.Run) -> loop.Run:
        # A review of merges costs the whole batch, so laps end where all can share the next one.
        until = jnp.minimum((run.clock.clip(0) // PERIOD + 1) * PERIOD, task.max_steps)
        return loop.reviewed_steps(own(key, sample), rows, run, until)

    def lap(runs: loop.Run) -> loop.Run:
        chosen = jnp.argsort(~stepping(runs), stable=True)[:width]
        moved = jax.vmap(advance)(*take((keys, samples, rows, runs), chosen))
        put = lambda whole, part: whole.at[chosen].set(part, unique_indices=True)
        return jax.tree.map(put, runs, moved)

    def split_lap(runs: loop.Run) -> loop.Run:
        """Splits are dear, so restarts that are ready for one wait, and then go together."""
        with_clock = lambda runs, clock: assemble(loop.Run, vars(runs) | {"clock": clock})
        apart = with_clock(runs, jnp.repeat(runs.clock, restarts).reshape(runs.ready.shape))
        flat = jax.tree.map(lambda array: lax.collapse(array, 0, runs.ready.ndim), apart)
        chosen = jnp.argsort(~flat.ready, stable=True)[:width]
        problems = take((keys, samples), chosen // restarts)

        def each(function: Callable[..., Any], *arguments: object) -> Any:
            one = lambda key, sample, *rest: function(own(key, sample), *rest)
            return jax.vmap(one)(*problems, *arguments)

        moved, shares, found = each(loop.proposed_splits, take(flat, chosen))
        moved = branch(found.any(), moved, lambda run: each(loop.started_from, run, shares, found))
        put = lambda old, whole, part: whole.at[chosen].set(part).reshape(old.shape)
        return with_clock(jax.tree.map(put, apart, flat, moved), runs.clock)

    def either_lap(runs: loop.Run) -> loop.Run:
        if not (task.plan.merging and task.model.can_split()):
            return lap(runs)
        enough = runs.ready.sum() >= jnp.minimum(width, jnp.maximum(stepping(runs).sum(), 1))
        return lax.cond(enough, split_lap, lap, runs)

    split = lambda array: array.reshape(len(keys) // width, width, *array.shape[1:])
    begun = lax.map(jax.vmap(begin), jax.tree.map(split, (rows, keys)))
    samples, runs = jax.tree.map(lambda array: lax.collapse(array, 0, 2), begun)
    runs = lax.while_loop(lambda runs: waiting(runs).any(), either_lap, runs)
    return jax.vmap(lambda run: ending.best_of(ending.completed(ending.as_stack(run))))(runs)
