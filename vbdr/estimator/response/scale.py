"""The response's transform and scale."""

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from vbdr._base import checks
from vbdr._base.pytree import Pytree, static
from vbdr.estimator.features.scaling import Scaler
from vbdr.estimator.notices import listed, warn
from vbdr.estimator.response.rounding import detect_resolution, find_atoms
from vbdr.predictive.base import Distribution
from vbdr.predictive.rescaled import Rescaled, RescaledVector

_CONSTANT_WIDTH = 1e-3  # of a constant response's density, relative to its value


class Response(Pytree):
    """`resolution` `[P]` is in the user's units, and `atoms` lists heavily repeated values."""

    scaler: Scaler
    resolution: Float[np.ndarray, " P"]
    atoms: Float[np.ndarray, " atoms"]
    log: bool = static()

    @classmethod
    def learn(
        cls,
        y: Float[np.ndarray, "N P"],
        weights: Float[np.ndarray, " N"],
        log: bool,
        resolution: ArrayLike | None,
    ) -> "Response":
        if resolution is None:
            steps = np.array([detect_resolution(column, weights) for column in y.T])
        else:
            checks.shape("resolution", resolution, (), y.shape[1:])
            steps = np.broadcast_to(
                checks.positive("resolution", resolution, or_zero=True), y.shape[1:]
            )
        scaler = Scaler.learn(_transform(y, log), weights)
        if not scaler.varying.all():
            warn("y is constant, so its density is a narrow peak whose width means nothing.")
            width = np.where(steps > 0, steps, _CONSTANT_WIDTH * np.where(y[0] == 0, 1, abs(y[0])))
            steps = np.where(scaler.varying, steps, width)
            unit = width / y[0] if log else width
            scaler = scaler.replace(scale=np.where(scaler.varying, scaler.scale, unit))
        atoms = np.concatenate([find_atoms(column, weights) for column in y.T])
        if len(atoms) and resolution is None:
            warn(
                f"y has an atom: many rows are exactly {listed(atoms.tolist())}. It becomes a "
                "narrow peak. Read its probability from cdf, or widen it with resolution=."
            )
        return cls(scaler, steps, atoms, log)

    def standardise(
        self, y: Float[np.ndarray, "N P"], generator: np.random.Generator | None = None
    ) -> Float[np.ndarray, "N P"]:
        if y.shape[1] != len(self.resolution):
            raise ValueError(f"y has {y.shape[1]} columns, but had {len(self.resolution)} before.")
        values = _transform(y, self.log)
        if self.log and generator is not None:
            # On the log scale the rounding step differs by row, so it is spread out at random.
            spread = np.minimum(self.resolution, y) / y
            values = values + np.log1p(spread * generator.uniform(-0.5, 0.5, y.shape))
        return self.scaler.apply(values)

    @property
    def model_resolution(self) -> np.ndarray:
        """The step on the standardised scale, with a floor that float32 can follow."""
        step = self.resolution / self.scaler.scale
        if self.log:  # the smallest step, which is at the largest y
            step = step * np.exp(-self.scaler.centre - self.scaler.scale * self.scaler.high)
        return np.maximum(step, 1e-3)

    def distribution(self, base: Distribution) -> Rescaled | RescaledVector:
        if base.event_shape:
            return RescaledVector(base, self.scaler.centre, self.scaler.scale)
        return Rescaled(base, self.scaler.centre[0], self.scaler.scale[0], self.log)


def _transform(y: Float[np.ndarray, "N P"], log: bool) -> Float[np.ndarray, "N P"]:
    if log and y.shape[1] > 1:
        raise ValueError("target_transform='log' needs a y with one column.")
    if log and (y <= 0).any():
        raise ValueError(
            f"target_transform='log' needs a positive y, but {(y <= 0).sum()} rows are not."
        )
    return np.log(y) if log else y
