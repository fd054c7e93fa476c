"""Migration from format 3.

Its posteriors are in the units of their rows, with no standard coordinates. They stay so.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from vbdr.storage.records import Record


def migrate(record: Record) -> Record:
    """A format-3 record, whose fields have been migrated already, in format 4."""
    step = _STEPS.get(record.tag)
    return record if step is None else step(**record.fields)


def _scaling(centre: np.ndarray, scale: np.ndarray) -> Record:
    fields = {"origin": centre, "offset": np.zeros_like(centre), "scale": scale}
    return Record("units.scaler", fields)


def _sparse_process(units: dict[str, Any], **rest: object) -> Record:
    origins = {f"{name}_origin": np.zeros_like(units[name]) for name in "xy"}
    return Record("model.sparse_gp.posterior", rest | {"units": units | origins})


def _ascent_memory(**fields: Any) -> Record:
    return Record("fit.ascent_memory", fields | {"remainder": np.zeros_like(fields["streak"])})


def _poisson(**fields: Any) -> Record:
    """It kept no count of rows. Nothing that Poisson experts predict depends on one."""
    return Record("experts.glm.posterior", fields | {"count": np.ones_like(fields["mean"][..., 0])})


def _mixture_sums(**fields: Any) -> Record:
    own = fields["experts"]
    if isinstance(own, Record) and own.tag == "experts.coefficients.sums":  # of Poisson experts
        own = Record("experts.glm.sums", {"count": np.ones_like(own.fields["mass"]), "first": own})
    return Record("model.mixture.sums", fields | {"experts": own})


def _member(counted: np.ndarray | None = None, **fields: Any) -> Record:
    """That of Poisson experts kept their count of rows beside its sums."""
    if counted is not None:
        fields["totals"].fields["sums"].fields["experts"].fields["count"] = counted
    return Record("table.member", fields)


_STEPS: dict[str, Callable[..., Record]] = {
    "experts.poisson.posterior": _poisson,
    "model.mixture.sums": _mixture_sums,
    "table.member": _member,
    "fit.ascent_memory": _ascent_memory,
    "model.neural.scaling": _scaling,
    "model.sparse_gp.posterior": _sparse_process,
    # Their prior differed, but a posterior holds the one that it was fitted with.
    "legacy.diagonal_components": lambda **fields: Record("experts.broad", fields),
}
