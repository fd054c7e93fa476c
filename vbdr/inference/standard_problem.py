"""A fitted mixture and its rows in the standard coordinates of the fit, for work on the host."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from vbdr._base.programs import jit
from vbdr._base.pytree import assemble, cast_floats
from vbdr._base.rowwise import map_rows
from vbdr.block import Block
from vbdr.data import UPPER, Data
from vbdr.engine.standardising import Standardising
from vbdr.models.mixture import MixturePosterior
from vbdr.models.mixture_of_experts import MixtureOfExperts
from vbdr.units.scaled import Scaled, split


def opened(part: Any, posterior: Any) -> tuple[Any, Any, Any]:
    """As `Standardising.opened`, for any part."""
    if not isinstance(part, Standardising):
        return part, posterior, None
    return part.opened(posterior)


def standard_rows(model: MixtureOfExperts, data: Data, posterior: MixturePosterior) -> Data:
    if not any(isinstance(q, Scaled) for q in (posterior.gate, posterior.experts)):
        return data
    fields = _standard_rows(model, data, MixturePosterior(posterior.gate, posterior.experts))
    return assemble(Data, vars(data) | fields | {"remainders": {}})


@jit()
def _standard_rows(model: MixtureOfExperts, data: Data, posterior: MixturePosterior) -> dict:
    model, posterior = cast_floats((model, posterior), data.y.dtype)

    def of_rows(rows: Data) -> dict:
        block = Block.of(rows)
        for part, q in ((model.gate, posterior.gate), (model.experts, posterior.experts)):
            if isinstance(part, Standardising):
                block = part.standard_block(part.opened(q)[2], block)
        extras: dict[str, Array] = block.extras | (
            {} if block.ends is None else {UPPER: block.ends[1]}
        )
        y = block.y if block.ends is None else block.ends[0]
        fields = {"x": block.x.values, "gate_x": block.gate_x.values, "y": y, "extras": extras}
        return jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), fields)

    return map_rows(of_rows, data, model.row_cost(data))


def in_data_units(part: Any, posterior: Any, draws: dict[str, Any]) -> dict[str, Any]:
    """In float64, since an intercept can be a small difference of large terms."""
    if not isinstance(part, Standardising):
        return draws
    with jax.enable_x64(True):
        units = split(posterior)[1]
        units = units and part.units_in_use(cast_floats(units, jnp.dtype(float)))
        return jax.device_get(_converted(part, units, cast_floats(draws, jnp.dtype(float))))


@jit()
def _converted(part: Any, units: Any, draws: dict[str, Any]) -> dict[str, Any]:
    return part.draws_in(units, draws)
