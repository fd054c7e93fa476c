"""A first posterior from responsibilities: those that a model's search found, or the user's."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from vbdr._base.placement import on_device_of
from vbdr._base.programs import jit, size_of
from vbdr._base.pytree import assemble, cast_floats
from vbdr._base.row_checks import count_where, is_readable
from vbdr._base.settings import between_programs
from vbdr.block import Block
from vbdr.data import ASSIGNED, Data, design_rows, working_dtype
from vbdr.engine.model import Model
from vbdr.engine.rows.memory import whole_if_resident
from vbdr.engine.rows.source import Source, with_weights
from vbdr.engine.rows.sweep import measure
from vbdr.engine.state import Posterior, Totals
from vbdr.units.maps import Survey

_ROUNDING = 0.02  # of a row's sum, which allows for probabilities printed to two places


def start(
    model: Model[Posterior], sample: Block, key: Array, partition: Float[Array, "K N"] | None
) -> Posterior:
    return model.start(dataclasses.replace(sample, responsibilities=partition), key)


def assigned(model: Model, data: object, responsibilities: ArrayLike, posterior: object) -> Data:
    """The rows with their responsibilities, checked. Rows that have none get a weight of zero."""
    count = model.count_components()
    if posterior is not None:
        raise ValueError("Give either posterior or responsibilities to start from, not both.")
    if not isinstance(data, Data):
        raise ValueError(
            "responsibilities need all rows in one Data. For a stream, call init with them on one "
            "batch, and pass its posterior to fit."
        )
    if np.shape(responsibilities) != (data.num_rows, count):
        raise ValueError(
            f"responsibilities must have shape [N, K] = {(data.num_rows, count)}, got "
            f"{np.shape(responsibilities)}. For labels, pass jax.nn.one_hot(labels, {count})."
        )
    given = design_rows("responsibilities", responsibilities).astype(working_dtype(data.y))
    weights, proper = _weights_where_known(*on_device_of(data, (given, data.weights)))
    if is_readable(weights):
        improper, first = count_where(_is_false, proper)
        if improper:
            raise ValueError(
                "Each row of responsibilities must be probabilities that sum to 1, or all zeros "
                f"for an unknown label. {improper} rows are not, the first at index {first[0]}."
            )
        if not count_where(_is_positive, weights)[0]:
            raise ValueError("responsibilities are zero in every row that has any weight.")
    return with_weights(
        assemble(Data, vars(data) | {"extras": data.extras | {ASSIGNED: given}}), weights
    )


def _is_false(values: Array) -> Array:
    return ~values


def _is_positive(values: Array) -> Array:
    return values > 0


@jit()
def _weights_where_known(
    responsibilities: Float[Array, "N K"], weights: Float[Array, " N"] | None
) -> tuple[Float[Array, " N"], Array]:
    """Under `jit` an improper row cannot raise, so it spoils the start and shows in the status."""
    sums = responsibilities.sum(1)
    weights = jnp.ones_like(sums) if weights is None else weights
    proper = (responsibilities >= 0).all(1) & ((jnp.abs(sums - 1) <= _ROUNDING) | (sums == 0))
    proper |= weights == 0
    return jnp.where(proper, jnp.where(sums > 0, weights, 0), jnp.nan), proper


def from_responsibilities(
    model: Model[Posterior], source: Source, key: Array, survey: Survey | None
) -> Posterior:
    """`source` holds the rows that `assigned` gave."""
    with between_programs():
        model, *rest = on_device_of(source, (cast_floats(model, source.dtype), key, survey))
        return _started_and_updated(model, source, *rest)


@whole_if_resident()
def _started_and_updated(
    model: Model[Posterior], source: Source, key: Array, survey: Survey | None
) -> Posterior:
    """The update reads every row, since the sample can miss a rare component."""
    first = _started(model, source.sample(model.sample_size()), key, survey)
    return _updated(model, first, measure(model, source, first))


@jit(work=size_of)
def _started(model: Model[Posterior], sample: Data, key: Array, survey: Survey | None) -> Posterior:
    return model.start(Block.of(sample, None, survey), key)


@jit(work=size_of)
def _updated(model: Model[Posterior], posterior: Posterior, totals: Totals) -> Posterior:
    return model.update(posterior, totals.sums, jnp.ones_like(totals.weight))
