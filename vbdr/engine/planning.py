"""What a fit settles before it begins: the step rule, and where the rows live."""

import functools
from collections.abc import Iterable
from typing import Any, cast

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from vbdr._base import platform
from vbdr._base.jax_internals import is_traced
from vbdr._base.placement import home_of
from vbdr.data import Data, on_disk
from vbdr.engine import arguments
from vbdr.engine.loop import LAP, Plan, Task
from vbdr.engine.model import GradientModel, Model, NetworkModel
from vbdr.engine.rows.memory import Rows
from vbdr.engine.rows.padding import bucket, pad_rows
from vbdr.engine.rows.pieces import Table, of_one_shape
from vbdr.engine.rows.source import Source
from vbdr.engine.rows.stream import Stream
from vbdr.engine.rules.ascent import Ascent
from vbdr.engine.rules.base import Rule
from vbdr.engine.rules.networks import TrainAndAscend
from vbdr.engine.rules.stochastic import Blend, Gradient, Schedule


def choose_rule(
    model: Model,
    accelerate: bool = True,
    num_steps: int | None = None,
    batch_size: int | None = None,
    schedule: Schedule | None = None,
) -> Rule:
    """The one place that tells the kinds of model apart."""
    minibatch = batch_size is not None
    if minibatch:
        model.check_minibatches()
    if isinstance(model, NetworkModel):
        rule: Rule = TrainAndAscend(accelerate, batch_size)
    elif isinstance(model, GradientModel):
        if minibatch and not model.additive:
            raise ValueError(
                f"{type(model).__name__} cannot use minibatches: its objective is not a sum."
            )
        rule = Gradient(num_steps, minibatch, model.noisy)
    elif minibatch:
        return Blend(num_steps, True, schedule)
    else:
        rule = Ascent(accelerate)
    if schedule is not None:
        raise ValueError(
            "schedule applies only with batch_size, and not to models with an optimizer."
        )
    return rule


def plan_of(model: Model, rule: Rule, batch_size: int | None = None, window: int = LAP) -> Plan:
    """Textbook ascent tries no merges or splits."""
    merging = rule == Ascent(True) and (model.can_merge() or model.can_split())
    return Plan(rule, batch_size if rule.wants_minibatches() else None, merging, window)


def task_of(
    plan: Plan,
    model: Model,
    dtype: np.dtype,
    key: Array,
    tol: Any = 0.0,
    max_steps: int = 1,
    merge_margin: float = 0.0,
) -> Task:
    tol = tol.astype(dtype) if is_traced(tol) else np.asarray(jax.device_get(tol), dtype)
    limits = tol, np.asarray(max_steps, np.int32), np.asarray(merge_margin, dtype)
    return Task(plan, model, jax.random.key_data(key), *limits)


def as_given(data: Data | Iterable[Data], source: Source) -> Data:
    """Some of the rows, with what they said of themselves before they were checked."""
    return data if isinstance(data, Data) else cast(Stream, source).first


def open_source(
    plan: Plan,
    model: Model,
    data: Data | Iterable[Data],
    posterior: object = None,
    block_size: int | None = None,
    restarts: int = 1,
    mesh: Mesh | None = None,
    traced: bool = False,
) -> Source:
    def as_rows(batch: Data) -> Rows:
        return arguments.checked_rows(model, batch, posterior, block_size, restarts, mesh, traced)

    for_cpu = functools.partial(of_one_shape, model, block_size)
    whole = traced or mesh is not None or not plan.rule.can_stream()
    if not isinstance(data, Data) or (on_disk(data) and not whole):
        if mesh is not None:
            raise ValueError("mesh needs rows in memory: give each process a Data of its own rows.")
        if not plan.rule.can_stream():
            raise ValueError(f"{type(model).__name__} can only stream with batch_size.")

        padded = lambda data, whole=False: [as_rows(pad_rows(data, bucket(data.num_rows)))]
        check = functools.partial(arguments.check_rows, model, posterior=posterior)
        stream = Stream(data, check, as_rows, for_cpu if platform.on_cpu(None) else padded)
        as_rows(stream.example())  # which refuses a model that is too large
        return stream
    rows = as_rows(data)
    if mesh is None:
        arguments.check_some_weight(rows.data)
    # The other rules draw minibatches, or differentiate the sweep.
    in_pieces = plan.rule.can_stream() and plan.batch_size is None
    if (
        in_pieces
        and not (traced or is_traced(rows))
        and rows.mesh is None
        and platform.on_cpu(rows)
    ):
        on_host = jax.tree.map(lambda array: array.view(), jax.device_get(rows.data))
        return Table(on_host, for_cpu, home_of(rows))
    return rows
