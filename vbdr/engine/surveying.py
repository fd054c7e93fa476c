"""What a fit first learns of its rows: whether they have two readings, and their units."""

from typing import Any

from vbdr._base.jax_internals import is_traced
from vbdr._base.programs import jit, size_of
from vbdr._base.settings import between_programs
from vbdr.block import Block
from vbdr.data import Data
from vbdr.engine.model import Model
from vbdr.engine.rows.memory import whole_if_resident
from vbdr.engine.rows.source import Source
from vbdr.readings import Sample
from vbdr.units import measuring
from vbdr.units.maps import Survey


def check_readings(model: Model, sample: Data, through_origin: bool) -> None:
    if not is_traced(sample):
        with between_programs():
            model._check_sample(Sample.of(sample, through_origin))


@whole_if_resident(work=lambda model, rows, sample: size_of(rows) // 8)
def surveyed(model: Any, source: Source, sample: Data) -> Survey:
    """It takes one pass over the rows. No `model` is needed, so all can share its programs."""
    rough = _rough(sample)
    return _exact(sample.y.shape[1:], rough, source.total(model, measuring.sums, rough))


@jit(work=size_of)
def _rough(sample: Data) -> dict[str, measuring.Rough]:
    return measuring.rough(Block.of(sample))


@jit(1, work=size_of)
def _exact(
    y_shape: tuple[int, ...], rough: dict[str, measuring.Rough], sums: dict[str, measuring.Sums]
) -> Survey:
    return measuring.exact(rough, sums, y_shape)
