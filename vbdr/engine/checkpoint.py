"""Saving a run in progress, and resuming it."""

import hashlib
import os
import time
from typing import Any

import jax
import numpy as np
from jax import Array

from vbdr._base import archive, checks
from vbdr.engine.loop import Plan, Run
from vbdr.engine.model import Model
from vbdr.engine.rows.source import Source

_KIND = "vbdr checkpoint"


class Checkpoint:
    """A file that belongs to one fit: its model, rows, key and settings."""

    def __init__(
        self,
        path: archive.PathLike,
        interval: float,
        plan: Plan,
        model: Model,
        source: Source,
        key: Array,
        posterior: object,
    ) -> None:
        self._path, self._saved_at = path, -np.inf
        self._interval = checks.given("checkpoint_interval", interval, or_zero=True)
        digest = hashlib.sha256(repr((type(plan.rule), plan.restarts, plan.batch_size)).encode())
        digest.update(repr((plan.max_steps, _class_names(model))).encode())
        sample = source.sample(256)
        for leaf in jax.tree.leaves((model, sample, jax.random.key_data(key), posterior)):
            digest.update(np.asarray(leaf).tobytes())
        self._fingerprint = digest.hexdigest()

    def resume(self, fresh: Run) -> Run:
        if not os.path.exists(self._path):
            return fresh
        header, arrays = archive.read(self._path, _KIND)
        leaves, structure = jax.tree.flatten(fresh)
        layout = lambda values: [(value.shape, value.dtype) for value in values]
        if header.get("fingerprint") != self._fingerprint or layout(arrays) != layout(leaves):
            raise ValueError(
                f"checkpoint {self._path} belongs to a fit with another model, data, key or "
                "settings. Pass the same arguments to resume it, or choose another path."
            )
        return jax.tree.unflatten(structure, arrays)

    def save_if_due(self, run: Run) -> None:
        if time.monotonic() - self._saved_at >= self._interval:
            self.save(run)

    def save(self, run: Run) -> None:
        if jax.process_index() == 0:
            arrays = [np.asarray(leaf) for leaf in jax.tree.leaves(run)]
            archive.write(self._path, {"format": _KIND, "fingerprint": self._fingerprint}, arrays)
        self._saved_at = time.monotonic()


def _class_names(node: object) -> Any:
    """The parts and options of a model, without the addresses that a function's repr holds."""
    if isinstance(node, str | int | None):
        return node
    fields = vars(node).values() if hasattr(node, "__dataclass_fields__") else ()
    return type(node).__name__, [_class_names(field) for field in fields]
