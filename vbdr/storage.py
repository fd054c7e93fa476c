"""Saving and loading, as arrays plus JSON. Nothing is pickled, and loading runs no stored code."""

import dataclasses
import importlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from vbdr import archive
from vbdr.pytree import Pytree, assemble

_KIND = "vbdr model"
_VERSION = 1
_ESTIMATOR = "DensityRegressor"
_CONTAINERS = {"tuple": tuple, "list": list}


def save(obj: Any, path: archive.PathLike) -> None:
    """Write an estimator, or a model with its posterior, to one file.

    `obj` is a `DensityRegressor`, or any tuple, list or dict of vbdr's models, posteriors,
    results and arrays. The write is atomic. A kernel function or an optimiser is code, so only its
    place is recorded, and `load` asks for it again.

    >>> vbdr.save((model, vbdr.fit(model, data, key).posterior), folder / "fit.vbdr")
    >>> model, posterior = vbdr.load(folder / "fit.vbdr")
    """
    arrays: list[np.ndarray] = []
    header = {"format": _KIND, "version": _VERSION, "content": _encode(obj, arrays)}
    archive.write(path, header, arrays)


def load(path: archive.PathLike, **code: Any) -> Any:
    """Read what `save` wrote. Arrays come back as NumPy arrays of their saved type.

    Pass `kernel=` or `optimizer=` if the model had its own. `optimizer=None` gives the default.
    """
    header, arrays = archive.read(path, _KIND)
    version = header.get("version")
    if isinstance(version, int) and version > _VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this vbdr reads up to {_VERSION}. "
            "It was saved by a newer release: upgrade vbdr."
        )
    try:
        if version != _VERSION:
            raise ValueError(f"its version is {version!r}")
        return _decode(header["content"], arrays, code)
    except _MissingCode:
        raise
    except Exception as error:  # a damaged header can break decoding in any way
        raise ValueError(f"{path} is damaged, or is not a {_KIND} file ({error!r}).") from error


class _MissingCode(ValueError):
    pass


def _name(cls: type) -> str:
    ours = cls.__module__.startswith("vbdr.")
    return cls.__name__.lstrip("_") if ours else f"{cls.__module__}.{cls.__qualname__}"


def _subclasses(cls: type) -> Iterator[type]:
    children: list[type] = cls.__subclasses__()
    for subclass in children:
        yield subclass
        yield from _subclasses(subclass)


def _encode(node: Any, arrays: list[np.ndarray], field: str | None = None) -> Any:
    each = lambda values: {name: _encode(v, arrays, name) for name, v in values.items()}
    if isinstance(node, np.ndarray | np.generic | jax.Array):
        array = np.asarray(node)
        if array.dtype.kind not in "biuf":
            return _encode(array.tolist(), arrays)
        arrays.append(array)
        return {"scalar" if isinstance(node, np.generic) else "array": len(arrays) - 1}
    if node is None or isinstance(node, str | int | float):
        return node
    if isinstance(node, Pytree):
        return {"class": _name(type(node)), "fields": each(vars(node))}
    if _name(type(node)) == _ESTIMATOR:
        return {
            "estimator": each(_plain_parameters(node)),
            "fitted": _encode(vars(node).get("_fitted"), arrays),
        }
    if field in ("kernel", "optimizer"):
        return {"code": field}
    if type(node) in _CONTAINERS.values():
        return {type(node).__name__: [_encode(item, arrays) for item in node]}
    if type(node) is dict and all(isinstance(name, str) for name in node):
        return {"dict": each(node)}
    raise TypeError(
        f"Cannot save a {type(node).__name__}. Call save(obj, path) with a DensityRegressor, "
        "or with a tuple such as (model, posterior)."
    )


def _plain_parameters(estimator: Any) -> dict[str, Any]:
    parameters = estimator.get_params()
    if isinstance(parameters["random_state"], np.random.RandomState | np.random.Generator):
        parameters["random_state"] = None  # a generator has moved on; the fit keeps its own seed
    for name in ("gate_features", "expert_features"):
        if not isinstance(parameters[name], str | int | tuple | np.generic | np.ndarray | None):
            parameters[name] = list(parameters[name])
    return parameters


def _decode(node: Any, arrays: list[np.ndarray], code: dict[str, Any]) -> Any:
    each = lambda values: {name: _decode(v, arrays, code) for name, v in values.items()}
    match node:
        case None | str() | int() | float():
            return node
        case {"array": int(index)}:
            return arrays[index]
        case {"scalar": int(index)}:
            return arrays[index][()]
        case {"tuple": list(items)} | {"list": list(items)}:
            return _CONTAINERS[next(iter(node))](_decode(item, arrays, code) for item in items)
        case {"dict": dict(values)}:
            return each(values)
        case {"code": str(name)}:
            if name not in code:
                raise _MissingCode(
                    f"The saved model had its own {name}. Pass load(path, {name}=...)."
                )
            return code[name]
        case {"class": str(name), "fields": dict(values)}:
            return _rebuild(name, each(values))
        case {"estimator": dict(parameters), "fitted": fitted}:
            module = importlib.import_module("vbdr.estimator.regressor")
            estimator = module.DensityRegressor(**each(parameters))
            return estimator if fitted is None else estimator._adopt(_decode(fitted, arrays, code))
    raise ValueError("unknown entry")


def _rebuild(name: str, values: dict[str, Any]) -> Any:
    """A file can name only classes that are already defined. It cannot cause an import."""
    known = {_name(cls): cls for cls in _subclasses(Pytree)}
    if name not in known:
        raise _MissingCode(f"The file needs the class {name}. Import it first, if it is your own.")
    if set(values) != {field.name for field in dataclasses.fields(known[name])}:
        raise ValueError(f"{name} has the wrong fields")
    return assemble(known[name], values)
