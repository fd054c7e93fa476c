"""Migration from format 2, whose files may also hold what was first saved in format 1."""

from collections.abc import Callable
from typing import Any

import numpy as np

from vbdr.storage.records import Record

Fields = dict[str, Any]


def migrate(record: Record) -> Record:
    """A format-2 record, whose fields have been migrated already, in format 3."""
    step = _STEPS.get(record.tag)
    return record if step is None else step(**record.fields)


def _data(y_upper: np.ndarray | None, **rest: object) -> Record:
    return Record("data", rest | {"extras": {} if y_upper is None else {"y_upper": y_upper}})


def _transformed(base: Record, tag: str, fields: Fields) -> Record:
    return Record("distribution.transformed", {"base": base, "map": Record(tag, fields)})


def _in_numpy(base: Record) -> Record:
    return Record("distribution.numpy", {"base": base})


def _rescaled(base: Record, log: bool, **affine: object) -> Record:
    dist = _transformed(base, "map.affine", affine)
    return _in_numpy(_transformed(dist, "map.exponential", {}) if log else dist)


def _rescaled_vector(base: Record, **affine: object) -> Record:
    fields = {"base": base, "map": Record("map.affine", affine)}
    return _in_numpy(Record("distribution.transformed_vector", fields))


def _observed(latent: Record, support: Record, warp: Record | None) -> Record:
    base = latent.fields["base"]
    base = base if warp is None else _transformed(base, warp.tag, warp.fields)
    return _in_numpy(Record("distribution.observed", {"base": base, "support": support}))


def _calibration(count: int, move: Record | None = None, **spline: object) -> Record:
    fields = {"spline": Record("map.spline", spline), "count": count, "move": move}
    return Record("table.calibration", fields)


def _calibrated(base: Record, calibration: Record) -> Record:
    """The base was stored after its move."""
    return Record("distribution.calibrated", {"base": base, "map": calibration.fields["spline"]})


def _components(correlated: bool, **rest: object) -> Record:
    return Record("experts.broad" if correlated else "legacy.diagonal_components", rest)


def _sparse_process(units: Fields, **rest: object) -> Record:
    units = {"epsilon": np.zeros_like(units["y"])} | units
    return Record("model.sparse_gp.posterior", rest | {"units": units})


def _process_guide(warp: Record, **rest: object) -> Record:
    if warp.fields["bend"]:
        return Record("legacy.log_process", rest | warp.fields)
    return Record("guide.gaussian_process", rest)


def _date(local: bool, **rest: object) -> Record:
    return Record("column.date" if local else "legacy.utc_date", rest)


def _category(**fields: Any) -> Record:
    integers = [level for level in fields["levels"] if level and level.isdecimal()]
    long = [level for level in integers if 15 < len(level) < 40]
    rounded = long and all(level == str(int(float(level))) for level in long)
    return Record("legacy.float_category" if rounded else "column.category", fields)


def _encoder(**fields: Any) -> Record:
    if fields["labels"] is None and fields["named"]:
        fields["labels"] = tuple(coder.fields["name"] for coder in fields["coders"])
    return Record("table.encoder", fields)


def _response(**fields: Any) -> Record:
    jittered = fields["log"] and fields["resolution"].any() and not fields["support"].fields["step"]
    return Record("legacy.jittered_response" if jittered else "table.response", fields)


def _fit(**fields: Any) -> Record:
    if fields["wild"] is None:
        limit = np.full(len(fields["scaler"].fields["scale"]), np.inf)
        fields["wild"] = Record("table.wild", {"below": -limit, "above": limit})
    return Record("table.fit", fields)


_STEPS: dict[str, Callable[..., Record]] = {
    "data": _data,
    "distribution.rescaled": _rescaled,
    "distribution.rescaled_vector": _rescaled_vector,
    "distribution.observed": _observed,
    "distribution.calibrated": _calibrated,
    "table.calibration": _calibration,
    "table.calibration.moved": _calibration,
    "table.member.brief": lambda **fields: Record("table.member", fields),
    "experts.broad": _components,
    "model.sparse_gp.posterior": _sparse_process,
    "guide.gaussian_process": _process_guide,
    "column.date": _date,
    "column.category": _category,
    "table.encoder": _encoder,
    "table.response": _response,
    "table.fit": _fit,
}
