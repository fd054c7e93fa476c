"""The names along the axes of draws."""

from typing import Any, NamedTuple

import numpy as np

from vbdr.block import design_widths
from vbdr.data import Data
from vbdr.engine.model import Model
from vbdr.models.mixture import Mixture
from vbdr.schema import Schema


class Terms(NamedTuple):
    """Any that are unknown are empty, and go by position."""

    x: tuple[str, ...]
    gate: tuple[str, ...]
    y: tuple[str, ...]
    groups: tuple[Any, ...]
    random_columns: tuple[int, ...]
    has_experts: bool

    @classmethod
    def of(cls, model: Model, schema: Schema | None, data: Data | None) -> "Terms":
        """The fit's names come first, since later rows are put in their order."""
        names = dict(() if data is None else data.columns) | dict(schema.columns if schema else ())
        own_gate = schema is not None and "gate_x" in schema.required
        if data is not None:
            own_gate, (width, gate_width) = data.gate_x is not None, design_widths(data)
            plain = ("mean",) if data.x is None else numbered("x", width)
            names = {"x": plain, "gate_x": numbered("g", gate_width)} | names
        experts = model.parts()[2] if isinstance(model, Mixture) else None
        return cls(
            names.get("x", ()),
            names.get("gate_x" if own_gate else "x", ()),
            names.get("y", ()),
            () if data is None else data.group_labels,
            getattr(experts, "random_columns", ()),
            experts is not None,
        )

    def axes(self, name: str, count: int) -> tuple[str, ...]:
        """Of one draw of the parameter `name`, which has `count` of them."""
        if name.startswith("group_"):
            return ("group", "effect") if name == "group_effects" else ("effect", "other_effect")
        known: tuple[str, ...] = ()
        if name == "gate_coefficients":
            known = ("gate_term",)
        elif name.endswith(("coefficients", "ratios")):
            known = "term", "response"
        elif name == "noise_covariance":
            known = "response", "other_response"
        return (*["expert"] * self.has_experts, *known, *numbered(f"{name}_axis", count))[:count]

    def labels(self) -> dict[str, Any]:
        effects = [self.x[column] for column in self.random_columns] if self.x else []
        names = {"term": self.x, "gate_term": self.gate, "group": self.groups}
        names |= dict.fromkeys(("effect", "other_effect"), tuple(effects))
        names |= dict.fromkeys(("response", "other_response"), self.y)
        return {axis: np.array(labels) for axis, labels in names.items() if labels}


def numbered(stem: str, count: int) -> tuple[str, ...]:
    return tuple(f"{stem}{index}" for index in range(count))
