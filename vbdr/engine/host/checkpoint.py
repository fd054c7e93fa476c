"""Saving a run in progress, and resuming it."""

import hashlib
import os
import re
import time
from collections.abc import Callable

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from vbdr._base import archive, checks
from vbdr._base.pytree import cast_floats
from vbdr._base.settings import between_programs
from vbdr.engine import loop
from vbdr.engine.beginning import Start, begin
from vbdr.engine.model import Model
from vbdr.engine.rows.memory import Rows
from vbdr.engine.rows.mesh import gathered, shared_mesh
from vbdr.engine.rows.source import Source

_KIND = "vbdr checkpoint"
_UNREADABLE = -2  # no run's clock


class Checkpoint:
    """A file that belongs to one fit: its model, rows, key and settings."""

    def __init__(
        self,
        path: archive.PathLike,
        interval: float,
        plan: loop.Plan,
        model: Model,
        source: Source,
        start: Start,
        tol: ArrayLike,
    ) -> None:
        self._path, self._saved_at = path, -np.inf
        self._interval = checks.given("checkpoint_interval", interval, or_zero=True)
        self._shared = shared_mesh(source)
        mesh, schedule = getattr(source, "mesh", None), getattr(plan.rule, "schedule", None)
        settings = {
            "model": (_structure(model), model, _code_of(plan, model, source, start.key)),
            "data": source.checksum(),
            "key": start.key,
            "posterior": start.posterior,
            "restarts": (start.first_restart, plan.restarts),
            "merge_margin": start.merge_margin,
            "max_steps": plan.max_steps,
            "tol": tol,
            "batch_size": plan.batch_size,
            "accelerate": getattr(plan.rule, "accelerate", None),
            "schedule": schedule and _behaviour(schedule, np.int32(0)),
            "mesh": plan.batch_size and mesh and mesh.size,  # each device draws its own rows
        }
        self._fingerprint = {name: _digest(value) for name, value in settings.items()}

    def resume(self, fresh: loop.Run) -> loop.Run:
        if self._shared is None:
            return self._read(fresh)
        clock = _UNREADABLE
        try:
            run = self._read(fresh)
            clock = int(jax.device_get(run.clock))
        finally:  # or the other processes would wait for this one forever
            [clocks] = gathered(self._shared, clock)
        if (clocks != clock).any():
            raise ValueError(
                f"The processes of this fit see different files at checkpoint {self._path}. Give "
                "them one path on a shared file system, or copy the first one's file to the others."
            )
        return run

    def _read(self, fresh: loop.Run) -> loop.Run:
        if not os.path.exists(self._path):
            return fresh
        header, arrays = archive.read(self._path, _KIND)
        leaves, structure = jax.tree.flatten(fresh.replace(sample=None))
        layout = lambda values: [(value.shape, value.dtype) for value in values]
        stored, changed = header.get("fingerprint"), ["version of vbdr"]
        if isinstance(stored, dict):
            differing = [name for name, new in self._fingerprint.items() if stored.get(name) != new]
            changed = differing or changed * (layout(arrays) != layout(leaves))
        if changed:
            raise ValueError(
                f"checkpoint {self._path} belongs to a fit with another {' and '.join(changed)}. "
                "Pass the same arguments to resume it, or choose another path."
            )
        return jax.tree.unflatten(structure, arrays).replace(sample=fresh.sample)

    def save_if_due(self, run: loop.Run) -> None:
        if time.monotonic() - self._saved_at >= self._interval:
            self.save(run)

    def save(self, run: loop.Run) -> None:
        """Processes that share a fit hold the same run, so the first of them writes for all."""
        if self._shared is None or self._shared.devices.flat[0] in self._shared.local_devices:
            self._check_still_ours()
            leaves = jax.device_get(jax.tree.leaves(run.replace(sample=None)))
            arrays = [np.asarray(leaf) for leaf in leaves]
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
def _code_of(plan: loop.Plan, model: Model, source: Source, key: Array | np.ndarray) -> object:
    """What a kernel or an optimiser does in a start and a step."""
    if _structure(model) == str(jax.tree.structure(model)):  # no field prints as a function does
        return None

    def first_step(model: Model, rows: Rows, key: Array) -> object:
        run = begin(plan, model, rows, Start(key))
        state = jax.tree.map(lambda stacked: stacked[0], run.states)
        return plan.rule.step(cast_floats(model, rows.dtype), rows, state)

    return _behaviour(first_step, model, Rows(source.sample(64), 64), key)
