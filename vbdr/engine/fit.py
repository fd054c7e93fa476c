"""`fit`: choose where the rows live and which step rule applies, then run the loop."""

import os
import warnings
from collections.abc import Iterable
from typing import cast

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from vbdr._base import checks
from vbdr._base.jax_internals import is_traced, under_trace
from vbdr._base.numerics import Values
from vbdr._base.placement import any_sharding
from vbdr._base.programs import jit
from vbdr._base.pytree import cast_floats
from vbdr.data import Data
from vbdr.engine import arguments, driver, planning, starts
from vbdr.engine.beginning import Start
from vbdr.engine.checkpoint import Checkpoint
from vbdr.engine.ending import best_of
from vbdr.engine.growth import grow
from vbdr.engine.implicit import differentiable
from vbdr.engine.loop import LAP, Task
from vbdr.engine.model import Model
from vbdr.engine.rows.memory import Rows
from vbdr.engine.rules.base import Rule
from vbdr.engine.rules.stochastic import Schedule
from vbdr.engine.state import Outcome, Posterior, Result, Status
from vbdr.schema import Schema, with_schema

_ADVICE = {
    Status.STEP_LIMIT: "reached max_steps before converging. Raise max_steps, or go on from "
    "its result with posterior=.",
    Status.STALLED: "stalled: every step lowered the ELBO. Rounding is the usual cause, so use "
    "float64.",
    Status.NOT_FINITE: "is not finite: values overflowed, or a precision matrix could not be "
    "factorised. Use float64.",
}


@any_sharding
def fit(
    model: Model[Posterior],
    data: Data | Iterable[Data],
    key: Array | None = None,
    *,
    restarts: int | range | None = None,
    max_steps: int = 500,
    tol: float | Values = 1e-6,
    posterior: Posterior | None = None,
    batch_size: int | None = None,
    schedule: Schedule | None = None,
    mesh: Mesh | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_interval: float = 60.0,
    progress: bool = False,
    accelerate: bool = True,
    block_size: int | None = None,
    responsibilities: ArrayLike | None = None,
    merge_margin: float = 0.0,
    warn: bool = True,
) -> Result[Posterior]:
    """Fit a model from several starts, and keep the best.

    It works under `jit`, `vmap` and `grad`. There the result's `status` is the only report of a
    failure; elsewhere a fit that did not converge also raises a `RuntimeWarning`.

    With over 65,536 rows, a mixture's restarts run on a sample. Only the best goes on with all the
    rows, and `history` and `num_steps` describe those steps.

    Args:
        model: The model.
        data: A `Data`, or a re-iterable source of `Data` batches. Sources and memory-mapped
            arrays are streamed.
        key: A JAX random key.
        restarts: Independent starts, which for a `MixtureOfExperts` differ in kind. The default is
            4, or 1 where more seldom gain. A range gives their numbers, so that
            `range(4, 8)` tries four that the default did not.
        max_steps: The step limit on each sample and on all rows, and the length of `history`.
        tol: Stop when the ELBO gains less than this per step and unit of weight. With 0, take
            every step.
        posterior: An earlier posterior to start from.
        batch_size: Use stochastic variational inference with this many rows per step. It always
            takes `max_steps` steps. For a `NeuralMixture` it is the rows per gradient step.
        schedule: An optax schedule for the minibatch rate ρ. The default decays as a cosine.
        mesh: Split the rows over this mesh's devices. Each process passes its own rows.
        checkpoint: A file to save progress to, and to resume from if it exists.
        checkpoint_interval: Seconds between saves.
        progress: Show a progress bar.
        accelerate: Use momentum, try merging and splitting experts, and begin on a sample.
        block_size: Rows per block of the sweep. It changes speed and memory, not results.
        responsibilities: Start a mixture from each row's probability of belonging to each
            component, `[N, K]`, such as `jax.nn.one_hot(labels, K)`. A row of zeros stands for an
            unknown label. The fit is free to move away from them.
        merge_margin: The further nats by which a merge must raise the ELBO, to be kept. With
            infinity, no merge is tried.
        warn: Warn if the fit did not converge. Turn it off if you read `status` yourself.

    >>> result = vbdr.fit(model, data, key, restarts=2)
    >>> bool(result.converged), result.restarts.elbo.shape
    (True, (2,))
    """
    checks.instance("model", model, Model)
    fresh = posterior is None and responsibilities is None
    if restarts is None:
        restarts = model.default_restarts if fresh else 1
    numbers = _numbered(restarts)
    if batch_size is not None:
        batch_size = checks.count("batch_size", batch_size)
    max_steps = arguments.step_limit(max_steps, len(numbers))
    rule = planning.choose_rule(model, accelerate, max_steps, batch_size, schedule)
    tol, key = checks.given("tol", tol, or_zero=True), arguments.random_key(key, fresh)
    if not merge_margin >= 0:
        raise ValueError(f"merge_margin must be zero or more, got {merge_margin!r}.")
    traced = is_traced(model, key, tol, posterior, responsibilities) or under_trace()
    traced = traced or (isinstance(data, Data) and is_traced(data))
    plan = planning.plan_of(model, rule, batch_size, max_steps if traced else LAP)
    options = block_size, len(numbers), mesh, traced
    if responsibilities is not None:
        assigned = starts.assigned(model, data, responsibilities, posterior)
    source = planning.open_source(plan, model, data, posterior, *options)
    if traced and (progress or checkpoint is not None or not isinstance(source, Rows)):
        raise ValueError("progress, checkpoint and streams cannot run under jit, vmap or grad.")
    given = planning.as_given(data, source)
    schema, posterior = arguments.schema_for(model, given, posterior), with_schema(posterior, None)
    survey = driver.survey_of(model, source, given.through_origin, posterior is None)
    if responsibilities is not None:
        rows = planning.open_source(plan, model, assigned, None, *options)
        posterior = starts.from_responsibilities(model, rows, key, survey)
    task = planning.task_of(plan, model, source.dtype, key, tol, max_steps, merge_margin)
    start = Start(np.array(numbers, np.int32), posterior, survey=survey if fresh else None)

    if traced:
        ends = _restarts(*lax.stop_gradient((task, source, start)))
        ends = differentiable(rule, model, cast(Rows, source), survey, ends)
        return remembering(_best_of(ends), schema)

    saver = None
    if checkpoint is not None:
        saver = Checkpoint(checkpoint, checkpoint_interval, task, source, start)
    drive = driver.Driver(progress, saver)
    result = driver.led_from_python(source, lambda: best_of(grow(drive, task, source, start)))
    if warn and (advice := advice_for(rule, Status(int(jax.device_get(result.status))), tol)):
        warnings.warn(f"The fit {advice}", RuntimeWarning, stacklevel=3)
    return remembering(result, schema)


def remembering(result: Result[Posterior], schema: Schema) -> Result[Posterior]:
    own = lambda outcome: outcome.replace(posterior=with_schema(outcome.posterior, schema))
    return own(result).replace(restarts=own(result.restarts))


def compile_ahead(model: Model, data: Data) -> None:
    """On a CPU, begin to compile `fit` for this model, and for rows with these columns."""
    plan = planning.plan_of(model, planning.choose_rule(model))
    source = planning.open_source(plan, model, data)
    task = planning.task_of(plan, model, source.dtype, arguments.random_key(None, False))

    def set_up() -> None:
        driver.set_up(task, source, Start.alone())

    driver.led_from_python(source, set_up)


def _numbered(restarts: int | range) -> range:
    if not isinstance(restarts, range):
        return range(checks.count("restarts", restarts))
    if not restarts or restarts.start < 0 or restarts.step != 1:
        raise ValueError(f"restarts must count up by one from 0 or more, got {restarts}.")
    return restarts


def advice_for(rule: Rule, status: Status, tol: float | Values) -> str | None:
    asked_for = status == Status.STEP_LIMIT and tol == 0
    return None if asked_for else rule.advice(status) or _ADVICE.get(status)


@jit()
def _restarts(task: Task, rows: Rows, start: Start) -> Outcome:
    task = task.replace(model=cast_floats(task.model, rows.dtype))
    return grow(driver.in_program, task, rows, start)


_best_of = jit()(best_of)
