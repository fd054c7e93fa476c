"""Saving a run in progress, and resuming it."""

import hashlib
import os
import re
import time
from collections.abc import Callable

import jax
import numpy as np

from vbdr._base import archive, checks
from vbdr._base.pytree import cast_floats
from vbdr._base.settings import between_programs
from vbdr.engine.beginning import Start, begin
from vbdr.engine.loop import Run, Task
from vbdr.engine.model import Model
from vbdr.engine.rows.memory import Rows
from vbdr.engine.rows.mesh import gathered, shared_mesh
from vbdr.engine.rows.source import Source

Stage = tuple[list[Run], np.ndarray]  # the runs on one set of rows, and their history

_KIND = "vbdr checkpoint"
_LAYOUT = 5  # of the arrays; raise it when a `Run` changes
_UNREADABLE = -2  # no run's clock


class Checkpoint:
    """A file that belongs to one fit: its model, rows, key and settings.

    A fit that grows its sample has several stages. The file holds all that have begun.
    """

    def __init__(
        self, path: archive.PathLike, interval: float, task: Task, source: Source, start: Start
    ) -> None:
        self._path, self._saved_at, plan = path, -np.inf, task.plan
        self._interval = checks.given("checkpoint_interval", interval, or_zero=True)
        self._shared = shared_mesh(source)
        self._stages: list[list[np.ndarray]] = []
        mesh, schedule = getattr(source, "mesh", None), getattr(plan.rule, "schedule", None)
        settings = {
            "layout": _LAYOUT,
            "model": (_structure(task.model), task.model, _code_of(task, source)),
            "data": source.checksum(),
            "key": task.key,
            "posterior": start.posterior,
            "restarts": start.numbers,
            "merge_margin": task.merge_margin,
            "max_steps": task.max_steps,
            "tol": task.tol,
            "batch_size": plan.batch_size,
            "accelerate": getattr(plan.rule, "accelerate", None),
            "schedule": schedule and _behaviour(schedule, np.int32(0)),
            "mesh": plan.batch_size and mesh and mesh.size,  # each device draws its own rows
        }
        self._fingerprint = {name: _digest(value) for name, value in settings.items()}

    def resume(self, fresh: Stage) -> Stage:
        """Begin the next stage."""
        if self._shared is None:
            return self._read(fresh)
        clock = _UNREADABLE
        try:
            stage = self._read(fresh)
            clock = int(jax.device_get(stage[0][0].clock))
        finally:  # or the other processes would wait for this one forever
            [clocks] = gathered(self._shared, clock)
        if (clocks != clock).any():
            raise ValueError(
                f"The processes of this fit see different files at checkpoint {self._path}. Give "
                "them one path on a shared file system, or copy the first one's file to the others."
            )
        return stage

    def _read(self, fresh: Stage) -> Stage:
        first = sum(map(len, self._stages))
        self._stages.append([])
        if not os.path.exists(self._path):
            return fresh
        header, arrays = archive.read(self._path, _KIND)
        leaves, structure = jax.tree.flatten(fresh)
        own = arrays[first : first + len(leaves)]
        layout = lambda values: [(value.shape, value.dtype) for value in values]
        stored, changed = header.get("fingerprint"), ["version of vbdr"]
        if isinstance(stored, dict) and stored.get("layout") == self._fingerprint["layout"]:
            differing = [name for name, new in self._fingerprint.items() if stored.get(name) != new]
            changed = differing or ["kind of device"] * (layout(own) not in ([], layout(leaves)))
        if changed:
            raise ValueError(
                f"checkpoint {self._path} belongs to a fit with another {' and '.join(changed)}. "
                "Pass the same arguments to resume it, or choose another path."
            )
        self._stages[-1] = own
        return jax.tree.unflatten(structure, own) if own else fresh

    def save(self, stage: Stage, ended: bool) -> None:
        """If it is time. Processes that share a fit hold the same runs, and the first writes."""
        if not ended and time.monotonic() - self._saved_at < self._interval:
            return
        self._stages[-1] = [np.array(leaf) for leaf in jax.device_get(jax.tree.leaves(stage))]
        if self._shared is None or self._shared.devices.flat[0] in self._shared.local_devices:
            self._check_still_ours()
            arrays = [array for arrays in self._stages for array in arrays]
            archive.write(self._path, {"format": _KIND, "fingerprint": self._fingerprint}, arrays)
        self._saved_at = time.monotonic()

    def _check_still_ours(self) -> None:
        """Two fits that began together with one path would overwrite each other's work."""
        if not os.path.exists(self._path):
            return
        if archive.read(self._path, _KIND)[0].get("fingerprint") != self._fingerprint:
            raise ValueError(
                f"Another fit is writing to checkpoint {self._path}. Give each a path of its own, "
                "such as one that holds jax.process_index()."
            )


def _digest(tree: object) -> str:
    arrays = [np.asarray(leaf) for leaf in jax.device_get(jax.tree.leaves(tree))]
    return hashlib.sha256(repr([(a.shape, a.tobytes()) for a in arrays]).encode()).hexdigest()


def _without_addresses(text: str) -> str:
    return re.sub(r"0x[0-9a-f]+", "", text)


def _structure(model: Model) -> str:
    """The parts of a model, its options, and which of its values are given."""
    return _without_addresses(str(jax.tree.structure(model)))


@between_programs()
def _behaviour(function: Callable[..., object], *arguments: object) -> tuple[str, list[object]]:
    """A function cannot be stored, but the program that it traces to can be compared."""
    program = jax.make_jaxpr(function)(*arguments)
    numbers = [c for c in program.consts if not jax.dtypes.issubdtype(c.dtype, jax.dtypes.prng_key)]
    return _without_addresses(str(program.jaxpr)), numbers


@between_programs()
def _code_of(task: Task, source: Source) -> object:
    """What a kernel or an optimiser does in a start and a step."""
    model = task.model
    if _structure(model) == str(jax.tree.structure(model)):  # no field prints as a function does
        return None

    def first_step(task: Task, rows: Rows) -> object:
        model = cast_floats(task.model, rows.dtype)
        task = task.replace(model=model, sample=rows.sample(model.sample_size()))
        return task.plan.rule.step(model, rows, begin(task, Start.alone().of(0)).state)

    return _behaviour(first_step, task, Rows(source.sample(64), 64))
