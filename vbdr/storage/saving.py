"""`save` and `load`: records as a JSON header, with their arrays beside it."""

import math
import os
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from vbdr._base import archive
from vbdr.storage import registry
from vbdr.storage.legacy import format_1, format_2, format_3
from vbdr.storage.records import Code, Record, map_records, to_object, to_records

_KIND = "vbdr model"
_MIGRATIONS = (format_1.migrate, format_2.migrate, format_3.migrate)  # each to the next version
_VERSION = len(_MIGRATIONS) + 1
_PREDICT_FROM_ROWS = {
    "guide.neighbours": "nearest neighbours",
    "table.clusters": "the centres of their clusters",
    **dict.fromkeys(("guide.gaussian_process", "legacy.log_process"), "a Gaussian process"),
}


def save(obj: object, path: archive.PathLike, *, include_rows: bool = False) -> None:
    """Write an estimator, or a model with its posterior, to one file.

    `obj` is a `DensityRegressor`, or any tuple, list or dict of vbdr's models, posteriors,
    results and arrays. The write is atomic. A kernel, network, optimiser or family of your own is
    code, so only its place is recorded, and `load` asks for it again.

    An estimator's training rows are written only with `include_rows=True`. One that cannot predict
    without them is otherwise refused.

    >>> vbdr.save((model, vbdr.fit(model, data, key).posterior), folder / "fit.vbdr")
    >>> model, posterior = vbdr.load(folder / "fit.vbdr")
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"save takes the object and then a path, got a {type(path).__name__} last.")
    arrays: list[np.ndarray] = []
    records = to_records(obj)
    content = _to_json(records if include_rows else map_records(_without_rows, records), arrays)
    archive.write(path, {"format": _KIND, "version": _VERSION, "content": content}, arrays)


def _without_rows(record: Record) -> Record:
    if record.tag in _PREDICT_FROM_ROWS:
        raise ValueError(
            f"This model predicts from its training rows, by {_PREDICT_FROM_ROWS[record.tag]}, so "
            "the file would hold them. Pass include_rows=True if it may, or fit with "
            "DensityRegressor(keep_rows=False)."
        )
    if record.tag in ("table.fit", "legacy.fit"):
        return Record(record.tag, record.fields | dict.fromkeys(("rows", "early", "hashes")))
    return record


def load(path: archive.PathLike, **code: object) -> Any:
    """Read what `save` wrote. Arrays come back as NumPy arrays of their saved type.

    Pass `kernel=`, `network=`, `family=` or `optimizer=` if the model had its own.
    `optimizer=None` gives the default.
    """
    try:
        header, arrays = archive.read(path, _KIND)
    except ValueError:
        _refuse_newer(path, archive.stated_version(path, _KIND))
        raise
    _refuse_newer(path, version := header.get("version"))
    try:
        if not isinstance(version, int) or version < 1:
            raise ValueError(f"its version is {version!r}")
        records = _from_json(header["content"], arrays, code)
        size = os.path.getsize(path)
        map_records(lambda record: _check_shapes(record, size), records)
        for migrate in _MIGRATIONS[version - 1 :]:
            records = map_records(migrate, records)
        return map_records(to_object, records)
    except registry.MissingCode:
        raise
    except Exception as error:  # a damaged header can break decoding in any way
        raise ValueError(f"{path} is damaged, or is not a {_KIND} file ({error!r}).") from error


def _refuse_newer(path: archive.PathLike, version: object) -> None:
    if isinstance(version, int) and version > _VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this vbdr reads up to {_VERSION}. "
            "It was saved by a newer release: upgrade vbdr."
        ) from None


def _check_shapes(record: Record, file_size: int) -> None:
    """An empty array takes no room however long it is, but what is built to match it does."""
    for leaf in jax.tree.leaves(record.fields):
        if isinstance(leaf, np.ndarray) and math.prod(filter(None, leaf.shape)) > file_size:
            raise ValueError(f"{record.tag} has an empty array of shape {leaf.shape}")


def _to_json(node: object, arrays: list[np.ndarray]) -> object:
    each = lambda values: {name: _to_json(value, arrays) for name, value in values.items()}
    match node:
        case np.ndarray() | np.generic() | jax.Array():
            arrays.append(np.asarray(jax.device_get(node)))
            return {"scalar" if isinstance(node, np.generic) else "array": len(arrays) - 1}
        case Record(tag, fields):
            return {"tag": tag, "fields": each(fields)}
        case Code(name):
            return {"code": name}
        case tuple() | list():
            return {type(node).__name__: [_to_json(item, arrays) for item in node]}
        case dict():
            return {"dict": each(node)}
    return node


def _from_json(node: object, arrays: list[np.ndarray], code: Mapping[str, object]) -> object:
    read = lambda value: _from_json(value, arrays, code)
    each = lambda values: {name: read(value) for name, value in values.items()}
    match node:
        case None | str() | int() | float():
            return node
        case {"array": int(index)}:
            return arrays[index]
        case {"scalar": int(index)}:
            return arrays[index][()]
        case {"tuple": list(items)}:
            return tuple(map(read, items))
        case {"list": list(items)}:
            return list(map(read, items))
        case {"dict": dict(values)}:
            return each(values)
        case {"code": str(name)}:
            if name not in code:
                raise registry.MissingCode(
                    f"The saved model had its own {name}. Pass load(path, {name}=...)."
                )
            return code[name]
        case {"tag": str(tag), "fields": dict(values)} | {
            "class": str(tag),
            "fields": dict(values),
        }:
            return Record(tag, each(values))
        case {"estimator": dict(arguments), "fitted": fitted}:  # format 1, as is "class" above
            return Record(
                registry.ESTIMATOR, {"arguments": each(arguments), "fitted": read(fitted)}
            )
    raise ValueError("unknown entry")
