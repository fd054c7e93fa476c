"""Bounds on a vector y, which is fitted on a latent scale that has none."""

from typing import Any

import numpy as np
from jaxtyping import Float

from vbdr._base import checks
from vbdr._base.numerics import namespace
from vbdr._base.programs import jit
from vbdr.estimator.features.scaling import Scaler
from vbdr.predictive.framed import FramedMixture
from vbdr.predictive.maps.box import Box, End
from vbdr.predictive.multivariate import MultivariateStudentMixture
from vbdr.predictive.support import Support
from vbdr.predictive.wrappers.host import in_float64

_latent = jit()(Box.latent)


def learn_box(
    y: Float[np.ndarray, "N P"], weights: np.ndarray, declared: Support | tuple[End, End] | None
) -> Box | None:
    """It bends within about a standard deviation of each bound."""
    if isinstance(declared, Support):
        if declared.whole:
            raise ValueError(f"support={declared.name!r} needs a y with one column.")
        bounded = declared.bounds or declared.positive
        declared = (0.0 if declared.positive else declared.low, declared.high) if bounded else None
    if declared is None:
        return None
    for end in declared:
        checks.shape("Each end of support", end, (), y.shape[1:])
    scaler = Scaler.learn(y, weights)
    box = Box(scaler.centre, scaler.scale, *(np.full(y.shape[1], end, float) for end in declared))
    refuse_outside(box, y)
    return box


def bounds_of(box: Box) -> tuple[tuple[float, ...], tuple[float, ...]]:
    return tuple(box.low.tolist()), tuple(box.high.tolist())


def refuse_outside(box: Box, y: Float[np.ndarray, "N P"]) -> None:
    rows = np.flatnonzero(((y < box.low) | (y > box.high)).any(1))
    if len(rows):
        raise ValueError(
            f"y lies outside the support {bounds_of(box)} in {len(rows)} of {len(y)} rows, such as "
            f"{y[rows[0]].tolist()}. Correct those rows, or change support=."
        )


def unboxed(box: Box, y: Float[np.ndarray, "N P"], steps: np.ndarray) -> Float[np.ndarray, "N P"]:
    """A value that was rounded to a bound stands for the middle of the half step inside it."""
    inside = np.clip(y, box.low + steps / 4, box.high - steps / 4)
    fields = (np.asarray(field)[None] for field in vars(box).values())
    return np.asarray(in_float64(_latent, Box(*fields), inside)[0])


def boxed(box: Box, scaler: Scaler, base: MultivariateStudentMixture) -> FramedMixture:
    """The distribution of y, from that of the latent value as `scaler` standardises it."""
    xp = namespace(base.loc)
    rows: Any = lambda field: xp.tile(field, (len(base), 1, *[1] * field.ndim))
    member: Any = lambda field, axis=1: xp.expand_dims(field, axis)
    low, high = bounds_of(box)
    return FramedMixture(
        centre=rows(box.centre),
        width=rows(box.width),
        whitener=rows(xp.diag(1 / scaler.scale)),
        log_weights=member(base.log_weights),
        loc=member(base.loc) + (scaler.centre / scaler.scale)[None, None, None],
        inflation=member(base.inflation),
        df=member(base.df, 0),
        scale_factor=member(base.scale_factor, 0),
        low=low,
        high=high,
    )
