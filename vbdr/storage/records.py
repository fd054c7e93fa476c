"""Between objects and records, which are what a file holds: tags and plain values, but no class."""

from collections.abc import Callable
from dataclasses import MISSING, dataclass, fields
from typing import Any

import jax
import numpy as np

from vbdr._base.deferred import resolved
from vbdr._base.pytree import Pytree, assemble
from vbdr.inference.draws import Draws
from vbdr.storage import arrays, registry

_CODE_FIELDS = ("kernel", "optimizer", "network", "family")
_LABELLED = ("table.encoder", "table.rows", "formula")


@dataclass(frozen=True)
class Record:
    """A stored object: its class's tag, and its values by their fields' tags."""

    tag: str
    fields: dict[str, Any]


@dataclass(frozen=True)
class Code:
    """The place of a function or an optimiser, which `load` asks for by this name."""

    name: str


def to_records(node: object) -> object:
    node = resolved(node)
    if isinstance(node, np.ndarray | np.generic | jax.Array):
        encoded = arrays.encode(node)
        if encoded is None:
            return node
        return Record(encoded[0], {n: to_records(v) for n, v in encoded[1].items()})
    if node is None or isinstance(node, str | int | float):
        return node
    if isinstance(node, Pytree):
        tag, names = registry.tag_of(type(node)), registry.fields_of(type(node))
        values = {field: getattr(node, name) for field, name in names.items()}
        if tag in _LABELLED and values["labels"] is not None:
            values["labels"] = tuple(map(_plain_label, values["labels"]))
        return Record(tag, {field: _named(field, value) for field, value in values.items()})
    if registry.is_estimator(type(node)):
        arguments, fitted = node._stored()  # type: ignore[attr-defined]
        stored = {"arguments": to_records(arguments), "fitted": to_records(fitted)}
        return Record(registry.ESTIMATOR, stored)
    if registry.is_estimator_subclass(type(node)):
        raise TypeError(
            f"Cannot save a {type(node).__name__}, which is a subclass of DensityRegressor: a file "
            "holds no code, and would lose what the subclass adds. Use pickle or joblib.dump."
        )
    if type(node) is tuple or type(node) is list:
        return type(node)(map(to_records, node))
    if type(node) is dict or isinstance(node, Draws):
        if others := [key for key in node if not isinstance(key, str)]:
            raise TypeError(f"Cannot save a dict with the key {others[0]!r}. Keys must be text.")
        return {name: _named(name, value) for name, value in node.items()}
    raise TypeError(
        f"Cannot save a {type(node).__name__}. Call save(obj, path) with a DensityRegressor, "
        "or with a tuple such as (model, posterior)."
    )


def _named(name: str, value: object) -> object:
    """Under a name that `load` takes, whatever is not data is code."""
    try:
        return to_records(value)
    except TypeError:
        if name not in _CODE_FIELDS:
            raise
        return Code(name)


def _plain_label(label: object) -> object:
    """Labels are matched by their text, so one such as a Timestamp can be saved as that."""
    if type(label) is tuple:
        return tuple(map(_plain_label, label))
    return label if isinstance(label, str | int | float | np.generic | None) else str(label)


def map_records(function: Callable[[Record], object], node: object) -> object:
    """Replace each record by `function` of it, innermost first."""
    if isinstance(node, Record):
        return function(
            Record(node.tag, {n: map_records(function, v) for n, v in node.fields.items()})
        )
    if type(node) is tuple or type(node) is list:  # an optimiser, a named tuple, stays whole
        return type(node)(map_records(function, item) for item in node)
    if isinstance(node, dict):
        return {name: map_records(function, value) for name, value in node.items()}
    return node


def to_object(record: Record) -> object:
    """Fields are set as stored. No constructor of a stored class runs, but the estimator's."""
    if record.tag in (arrays.KEY, arrays.ENCODED):
        return arrays.decode(record.tag, record.fields)
    cls = registry.class_of(record.tag)
    if record.tag == registry.ESTIMATOR:
        estimator, fitted = cls(**record.fields["arguments"]), record.fields["fitted"]
        return estimator if fitted is None else estimator._adopt(fitted)
    attributes, defaults = registry.fields_of(cls), _defaults(cls)
    values = defaults | {attributes.get(field, field): v for field, v in record.fields.items()}
    if set(values) != set(attributes.values()):
        raise ValueError(f"{record.tag} has the wrong fields")
    return assemble(cls, {name: values[name] for name in attributes.values()})


def _defaults(cls: type) -> dict[str, object]:
    """A file lacks the fields that its class has gained since it was written."""
    made = lambda field: field.default_factory() if field.default is MISSING else field.default
    optional = (
        f for f in fields(cls) if f.default is not MISSING or f.default_factory is not MISSING
    )
    return {field.name: made(field) for field in optional}
