"""`fit`: choose where the rows live and which step rule applies, then run the loop."""

import os
import warnings
from collections.abc import Iterable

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
from vbdr.data import Data, on_disk
from vbdr.engine import arguments, loop, starts
from vbdr.engine.beginning import Start, begin
from vbdr.engine.host.checkpoint import Checkpoint
from vbdr.engine.host.driver import drive, on_one_cpu, stages_of
from vbdr.engine.implicit import differentiable
from vbdr.engine.model import Model
from vbdr.engine.rows.memory import Rows
from vbdr.engine.rows.stream import Stream
from vbdr.engine.rules.base import Rule
from vbdr.engine.rules.stochastic import Schedule
from vbdr.engine.state import Outcome, Posterior, Result, Status

_ADVICE = {
    Status.STEP_LIMIT: "reached max_steps before converging. Raise max_steps, or go on from "
    "its result with posterior=.",
    Status.STALLED: "stalled: every step lowered the ELBO. Centre and scale the columns, remove "
    "nearly collinear ones, or use float64.",
    Status.NOT_FINITE: "is not finite: values overflowed, or a precision matrix could not be "
    "factorised. Centre and scale x and y, or use float64.",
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

    Args:
        model: The model.
        data: A `Data`, or a re-iterable source of `Data` batches. Sources and memory-mapped
            arrays are streamed.
        key: A JAX random key.
        restarts: Independent starts, which for a `MixtureOfExperts` differ in kind. The default is
            4, or 1 where starts would not differ. A range gives their numbers, so that
            `range(4, 8)` tries four that the default did not.
        max_steps: The step limit, and the length of `history`.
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
        accelerate: Use momentum, and try merging experts that are alike.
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
    first, restarts = _numbered(restarts)
    if batch_size is not None:
        batch_size = checks.count("batch_size", batch_size)
    max_steps = checks.count("max_steps", max_steps)
    rule = loop.choose_rule(model, accelerate, max_steps, batch_size, schedule)
    plan = loop.Plan(rule, restarts, max_steps, batch_size if rule.wants_minibatches() else None)
    tol, key = checks.given("tol", tol, or_zero=True), arguments.random_key(key, fresh)
    if not merge_margin >= 0:
        raise ValueError(f"merge_margin must be zero or more, got {merge_margin!r}.")
    traced = is_traced(model, key, tol, posterior, responsibilities) or under_trace()
    if responsibilities is not None:
        assigned = starts.assigned(model, data, responsibilities, posterior)
        rows = _open_source(plan, model, assigned, None, block_size, mesh, traced)
        posterior = starts.from_responsibilities(model, rows, key)
    source = _open_source(plan, model, data, posterior, block_size, mesh, traced)
    plan = loop.with_merges(plan, model)
    start = Start(jax.random.key_data(key), posterior, np.int32(first), np.float32(merge_margin))

    if traced or is_traced(source):
        if progress or checkpoint is not None or isinstance(source, Stream):
            raise ValueError("progress, checkpoint and streams cannot run under jit, vmap or grad.")
        ends = _restarts(plan, *lax.stop_gradient((model, source, start, tol)))
        return _best_of(differentiable(rule, model, source, ends))

    saver = None
    if checkpoint is not None:
        saver = Checkpoint(checkpoint, checkpoint_interval, plan, model, source, start, tol)
    result = drive(plan, model, source, start, tol, block_size, progress, saver)
    if warn and (advice := advice_for(rule, Status(int(jax.device_get(result.status))), tol)):
        warnings.warn(f"The fit {advice}", RuntimeWarning, stacklevel=3)
    return result


def compile_ahead(model: Model, data: Data) -> None:
    """On a CPU, begin to compile `fit` for this model, and for rows with these columns."""
    rows = arguments.checked_rows(model, data)
    if on_one_cpu(rows):
        plan = loop.with_merges(loop.Plan(loop.choose_rule(model), 1, 1), model)
        with stages_of(plan, model, rows, Start(np.zeros(2, np.uint32)), None):
            pass


def _numbered(restarts: int | range) -> tuple[int, int]:
    """The first restart's number, and how many there are."""
    if not isinstance(restarts, range):
        return 0, checks.count("restarts", restarts)
    if not restarts or restarts.start < 0 or restarts.step != 1:
        raise ValueError(f"restarts must count up by one from 0 or more, got {restarts}.")
    return restarts.start, len(restarts)


def advice_for(rule: Rule, status: Status, tol: float | Values) -> str | None:
    asked_for = status == Status.STEP_LIMIT and tol == 0
    return None if asked_for else rule.advice(status) or _ADVICE.get(status)


def _open_source(
    plan: loop.Plan,
    model: Model[Posterior],
    data: Data | Iterable[Data],
    posterior: Posterior | None,
    block_size: int | None,
    mesh: Mesh | None,
    traced: bool,
) -> Rows | Stream:
    def as_rows(batch: Data) -> Rows:
        return arguments.checked_rows(
            model, batch, posterior, block_size, plan.restarts, mesh, traced
        )

    whole = traced or mesh is not None or not plan.rule.can_stream()
    if not isinstance(data, Data) or (on_disk(data) and not whole):
        if mesh is not None:
            raise ValueError("mesh needs rows in memory: give each process a Data of its own rows.")
        if not plan.rule.can_stream():
            raise ValueError(f"{type(model).__name__} can only stream with batch_size.")
        return Stream(data, lambda batch: arguments.check_rows(model, batch, posterior), as_rows)
    rows = as_rows(data)
    if mesh is None:
        arguments.check_some_weight(rows.data)
    return rows


@jit(1)
def _restarts(plan: loop.Plan, model: Model, rows: Rows, start: Start, tol: Array) -> Outcome:
    run, last = begin(plan, model, rows, start), plan.max_steps
    run = loop.advance(plan, model, rows, run, tol, last, last)
    return loop.finish(plan, model, rows, run).restarts


_best_of = jit()(loop.best_of)
