"""`fit`: choose where the rows live and which step rule applies, then run the loop."""

import os
import warnings
from collections.abc import Iterable

import jax
from jax import Array, lax
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from vbdr._base import checks
from vbdr._base.placement import any_sharding
from vbdr._base.pytree import is_traced
from vbdr.data import Data, in_memory, is_mapped
from vbdr.engine import arguments, loop, starts
from vbdr.engine.host.checkpoint import Checkpoint
from vbdr.engine.host.driver import drive
from vbdr.engine.implicit import differentiable
from vbdr.engine.model import GradientModel, Model
from vbdr.engine.rows.memory import Rows
from vbdr.engine.rows.mesh import shard
from vbdr.engine.rows.padding import bucket, pad_rows
from vbdr.engine.rows.stream import Stream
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
    restarts: int | None = None,
    max_steps: int = 500,
    tol: float | Array = 1e-6,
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
) -> Result[Posterior]:
    """Fit a model, in one compiled loop over all restarts.

    It works under `jit`, `vmap` and `grad`. There the result's `status` is the only report of a
    failure; elsewhere a fit that did not converge also raises a `RuntimeWarning`.

    Args:
        model: The model.
        data: A `Data`, or a re-iterable source of `Data` batches. Sources and memory-mapped
            arrays are streamed.
        key: A JAX random key.
        restarts: Independent starts, which for a `MixtureOfExperts` differ in kind. The default is
            4, or 1 where starts would not differ.
        max_steps: The step limit, and the length of `history`.
        tol: Stop when the ELBO gains less than this per step and unit of weight. With 0, take
            every step.
        posterior: An earlier posterior to start from.
        batch_size: Use stochastic variational inference with this many rows per step. It always
            takes `max_steps` steps.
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

    >>> result = vbdr.fit(model, data, key, restarts=2)
    >>> bool(result.converged), result.restarts.elbo.shape
    (True, (2,))
    """
    checks.instance("model", model, Model)
    fresh = posterior is None and responsibilities is None
    if restarts is None:
        restarts = model.default_restarts if fresh else 1
    if batch_size is not None:
        batch_size = checks.count("batch_size", batch_size)
    if schedule is not None and (batch_size is None or isinstance(model, GradientModel)):
        raise ValueError(
            "schedule applies only with batch_size, and not to models with an optimizer."
        )
    max_steps = checks.count("max_steps", max_steps)
    rule = loop.choose_rule(model, accelerate, max_steps, batch_size is not None, schedule)
    plan = loop.Plan(rule, checks.count("restarts", restarts), max_steps, batch_size)
    tol, key = checks.given("tol", tol, or_zero=True), arguments.random_key(key, fresh)
    if responsibilities is not None:
        assigned = starts.assigned(model, data, responsibilities, posterior)
        rows = open_source(plan, model, assigned, None, block_size, mesh)
        posterior = starts.from_responsibilities(model, rows, key)
    source = open_source(plan, model, data, posterior, block_size, mesh)
    plan = loop.with_merges(plan, model)

    if is_traced(model, source, key, tol, posterior, jax.device_put(0)):  # a tracer under jit
        if progress or checkpoint is not None or isinstance(source, Stream):
            raise ValueError("progress, checkpoint and streams cannot run under jit, vmap or grad.")
        frozen = lax.stop_gradient((model, source, tol, posterior))
        return loop.best_of(differentiable(model, source, _restarts(plan, key, *frozen)))

    saver = None
    if checkpoint is not None:
        problem = plan, model, source, key, tol, posterior
        saver = Checkpoint(checkpoint, checkpoint_interval, *problem)
    result, _ = drive(plan, model, source, key, tol, posterior, progress=progress, checkpoint=saver)
    status = Status(int(jax.device_get(result.status)))
    if advice := advice_for(status, tol):
        warnings.warn(f"The fit {advice}", RuntimeWarning, stacklevel=3)
    return result


def advice_for(status: Status, tol: float | Array) -> str | None:
    return None if status == Status.STEP_LIMIT and tol == 0 else _ADVICE.get(status)


def open_source(
    plan: loop.Plan,
    model: Model[Posterior],
    data: Data | Iterable[Data],
    posterior: Posterior | None = None,
    block_size: int | None = None,
    mesh: Mesh | None = None,
) -> Rows | Stream:
    def as_rows(batch: Data) -> Rows:
        return arguments.checked_rows(model, batch, posterior, block_size, plan.restarts)

    must_hold = mesh is not None or (isinstance(model, GradientModel) and plan.batch_size is None)
    if isinstance(data, Data) and (must_hold or is_traced(model, jax.device_put(0))):
        data = in_memory(data)
    if not isinstance(data, Data) or any(is_mapped(array) for array in vars(data).values()):
        if mesh is not None:
            raise ValueError("mesh needs rows in memory: give each process a Data of its own rows.")
        if isinstance(model, GradientModel) and plan.batch_size is None:
            raise ValueError(f"{type(model).__name__} can only stream with batch_size.")
        return Stream(data, as_rows)
    rows = as_rows(data)
    if mesh is not None:
        return shard(rows, mesh)
    arguments.check_some_weight(data)
    large = sum(array.size for array in jax.tree.leaves(data)) > 2**21
    if is_traced(data) or plan.batch_size is not None or large or rows.mesh is not None:
        return rows
    # Folds of slightly different sizes then share one compilation.
    return rows.replace(data=pad_rows(rows.data, bucket(data.num_rows)))


@jax.jit(static_argnames="plan")
def _restarts(
    plan: loop.Plan,
    key: Array,
    model: Model[Posterior],
    rows: Rows,
    tol: Array,
    posterior: Posterior | None,
) -> Outcome[Posterior]:
    run = loop.begin(plan, model, rows, key, posterior)
    run = loop.advance(plan, model, rows, run, tol, plan.max_steps)
    return loop.finish(plan, model, rows, run).restarts
