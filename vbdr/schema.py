"""What a posterior remembers of the rows that it was fitted to, so that later ones must match."""

import dataclasses
from typing import Any, TypeVar

import jax
import numpy as np

from vbdr._base import frames
from vbdr._base.jax_internals import is_traced
from vbdr._base.platform import in_host_memory
from vbdr._base.pytree import Pytree, assemble, static
from vbdr.data import Data

Tree = TypeVar("Tree")


class Schema(Pytree):
    """The names of any frames' columns, the arrays that later rows need, and the model's form."""

    columns: tuple[tuple[str, frames.Names], ...] = static(default=())
    required: tuple[str, ...] = static(default=())
    form: str = static(default="")
    censored: bool = static(default=False)
    coding: str | None = static(default=None)  # the `state` of any formula


class Remembering(Pytree):
    """A posterior that has a place for a schema."""

    schema: Schema | None = dataclasses.field(default=None, kw_only=True)


def schema_in(posterior: object) -> Schema | None:
    return posterior.schema if isinstance(posterior, Remembering) else None


def with_schema(posterior: Tree, schema: Schema | None) -> Tree:
    """Programs get posteriors without one, so that other names do not compile them again."""
    if not isinstance(posterior, Remembering) or posterior.schema is schema:
        return posterior
    return assemble(type(posterior), vars(posterior) | {"schema": schema})


def matched(data: Data, schema: Schema | None) -> Data:
    """`data` with its columns in the order of the fit, and with no more use for their names."""
    if schema is None and not (data.columns or data.through_origin or data.formula):
        return data
    fields: dict[str, Any] = vars(data) | {"columns": (), "through_origin": False, "formula": None}
    if schema and data.formula and schema.coding not in (None, data.formula.state):
        raise ValueError(
            "These rows were coded afresh, with other levels, knots, centres or groups than those "
            "of the fit. Code them as `data.like(frame)`, where `data` holds the rows of the fit."
        )
    fitted = dict(() if schema is None else schema.columns)
    for name in () if schema is None else schema.required:
        if fields.get(name) is None and name not in data.extras:
            raise ValueError(
                f"This posterior was fitted with {name}, and these rows have none. Pass {name}=."
                + " For a rate, pass ones." * (name == "exposure")
            )
    for name, names in data.columns:
        fallback = (
            fitted.get("x") if name == "gate_x" and schema and name not in schema.required else None
        )
        order = frames.positions(name, names, fitted.get(name, fallback))
        if order is not None:
            fields[name] = _columns(fields[name], order)
            if name in data.remainders:
                fields["remainders"] = fields["remainders"] | {
                    name: _columns(data.remainders[name], order)
                }
    return assemble(type(data), fields)


def _columns(array: Any, order: list[int]) -> Any:
    if is_traced(array) or not in_host_memory(array):
        return array[..., np.array(order)]
    picked = np.asarray(array)[..., order]  # which compiles nothing
    if isinstance(array, np.ndarray):
        return picked
    return jax.device_put(picked, array.sharding if array.committed else None)
