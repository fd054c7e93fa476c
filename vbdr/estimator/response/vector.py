"""A y with several columns. With bounds, it is fitted on a latent scale that has none."""

from typing import Any

import numpy as np
from jaxtyping import Float

from vbdr import NormalWishartExperts
from vbdr._base import checks
from vbdr._base.numerics import namespace
from vbdr._base.programs import jit
from vbdr.estimator.features.scaling import Scaler
from vbdr.estimator.features.training import Training
from vbdr.estimator.response.base import LEAST_STEP, Response, given_steps, with_some_width
from vbdr.estimator.response.reading import Recorded
from vbdr.estimator.response.rounding import detect_resolution, find_atoms
from vbdr.estimator.settings import Settings
from vbdr.extend import Affine, MultivariateStudentMixture, Support, static
from vbdr.predictive.framed import FramedMixture
from vbdr.predictive.maps.box import Box, End, margins_of
from vbdr.predictive.wrappers.host import NumpyDistribution, in_float64
from vbdr.predictive.wrappers.transformed import TransformedVector

_latent = jit()(Box.latent)


class Vector(Response):
    """`box` holds the fields of a `Box`, if there are bounds. Those cannot be traced."""

    box: tuple[tuple[float, ...], ...] = static(default=())

    @classmethod
    def learn(cls, settings: Settings, recorded: Recorded, weights: np.ndarray) -> "Vector":
        for name, asked in (
            ("target_transform='log'", settings.log),
            ("selection=True", settings.selection),
        ):
            if asked:
                raise ValueError(f"{name} needs a y with one column.")
        y, steps = recorded.lower, given_steps(settings, recorded.lower.shape[1])
        steps = np.array([detect_resolution(c, weights) for c in y.T]) if steps is None else steps
        atoms, raw = np.concatenate([find_atoms(c, weights) for c in y.T]), Scaler.learn(y, weights)
        response = cls(raw, steps, atoms, box=_box(raw, settings.support))
        response.admit(recorded)
        if box := response.box:
            margins = (tuple(each.tolist()) for each in margins_of(y, *box[2:]))
            response = response.replace(box=(*box, *margins))
        scaler = Scaler.learn(response._unboxed(y), weights) if response.box else raw
        scaler, steps = with_some_width(scaler, steps, y[0], response._width)
        return response.replace(scaler=scaler, resolution=steps)

    @property
    def support_name(self) -> str | tuple[End, End]:
        return (self.box[2], self.box[3]) if self.box else "real"

    @property
    def _width(self) -> np.ndarray:
        return np.array(self.box[1] if self.box else 1.0)

    def admit(self, recorded: Recorded) -> None:
        y, (low, high) = recorded.lower, self.box[2:4] or (-np.inf, np.inf)
        if len(rows := np.flatnonzero(((y < low) | (y > high)).any(1))):
            raise ValueError(
                f"y lies outside the support {self.support_name} in {len(rows)} of {len(y)} rows, "
                f"such as {y[rows[0]].tolist()}. Correct those rows, or change support=."
            )

    def _unboxed(self, y: Float[np.ndarray, "N P"]) -> Float[np.ndarray, "N P"]:
        """A value that was rounded to a bound stands for the middle of the half step inside it."""
        fields = np.array(self.box)[:, None]
        box = Box(*fields[:4]).replace(margins=tuple(fields[4:]))
        inside = np.clip(y, box.low + self.resolution / 4, box.high - self.resolution / 4)
        return np.asarray(in_float64(_latent, box, inside)[0])

    def standardise(self, y: Float[np.ndarray, "N P"]) -> Float[np.ndarray, "N P"]:
        return self.scaler.apply(self._unboxed(y) if self.box else y)

    def experts(self, rows: Training, **prior: Any) -> NormalWishartExperts:
        steps = self.resolution / self.scaler.scale / self._width
        return NormalWishartExperts(resolution=np.maximum(steps, LEAST_STEP), **prior)

    def distribution(self, base: MultivariateStudentMixture) -> NumpyDistribution:
        centre, scale, xp = self.scaler.centre, self.scaler.scale, namespace(base.loc)
        if not self.box:
            return NumpyDistribution(TransformedVector(base, Affine(centre, scale)))
        rows: Any = lambda field: xp.tile(field, (len(base), 1, *[1] * field.ndim))
        member: Any = lambda field, axis=1: xp.expand_dims(field, axis)
        framed = FramedMixture(
            centre=rows(xp.asarray(self.box[0])),
            width=rows(xp.asarray(self.box[1])),
            whitener=rows(xp.diag(1 / scale)),
            log_weights=member(base.log_weights),
            loc=member(base.loc) + (centre / scale)[None, None, None],
            inflation=member(base.inflation),
            df=member(base.df, 0),
            scale_factor=member(base.scale_factor, 0),
            low=self.box[2],
            high=self.box[3],
            margins=tuple(rows(xp.asarray(each)) for each in self.box[4:]),
        )
        return NumpyDistribution(framed)


def _box(y: Scaler, declared: Support | tuple[End, End] | None) -> tuple[tuple[float, ...], ...]:
    """It bends within about a standard deviation of each bound."""
    if isinstance(declared, Support):
        if declared.whole:
            raise ValueError(f"support={declared.name!r} needs a y with one column.")
        bounded = declared.bounds or declared.positive
        declared = (0.0 if declared.positive else declared.low, declared.high) if bounded else None
    if declared is None:
        return ()
    for end in declared:
        checks.shape("Each end of support", end, (), y.scale.shape)
    return tuple(map(tuple, np.array(np.broadcast_arrays(y.centre, y.scale, *declared)).tolist()))
