"""The way from y to the standardised latent scale, and back."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from vbdr._base import checks
from vbdr._base.durations import in_days
from vbdr._base.pytree import Pytree, static
from vbdr.estimator.features.scaling import Scaler
from vbdr.estimator.features.training import Training
from vbdr.estimator.notices import listed, warn
from vbdr.estimator.response import boxing, tobit
from vbdr.estimator.response.reading import Recorded
from vbdr.estimator.response.rounding import detect_resolution, find_atoms
from vbdr.estimator.response.support import hold_to, learn_support
from vbdr.predictive.base import Distribution, ScalarDistribution
from vbdr.predictive.maps.base import Affine, Exponential
from vbdr.predictive.maps.box import Box, End
from vbdr.predictive.maps.warp import Warp
from vbdr.predictive.multivariate import MultivariateStudentMixture
from vbdr.predictive.support import Support
from vbdr.predictive.wrappers.host import NumpyDistribution, in_float64, mapped
from vbdr.predictive.wrappers.observed import Observed
from vbdr.predictive.wrappers.transformed import Transformed, TransformedVector

_CONSTANT_WIDTH = 1e-3  # of a constant response's density, relative to its value
_FINE = 0.02  # standard deviations; cells this narrow are as good as exact, which is cheaper
_FLOOR = 1e-3  # on the standardised step, which float32 can still follow


class Latent(NamedTuple):
    """y on the standardised scale. With `ends`, each row lies between them, and y stands in."""

    y: Float[np.ndarray, "N P"]
    ends: Float[np.ndarray, "N 2"] | None
    pulled_in: Bool[np.ndarray, " N"]


class Response(Pytree):
    """`resolution` `[P]` is in the user's units, and `atoms` lists heavily repeated values.

    `scaler` acts on y after its `warp`, or its `log`. Every support but the whole line has a warp,
    which may be straight. A vector with bounds has a `box` instead.
    """

    scaler: Scaler
    resolution: Float[np.ndarray, " P"]
    atoms: Float[np.ndarray, " atoms"]
    log: bool = static()
    support: Support = Support()
    warp: Warp | None = None
    box: Box | None = None

    @classmethod
    def learn(
        cls,
        recorded: Recorded,
        weights: Float[np.ndarray, " N"],
        log: bool,
        resolution: ArrayLike | None,
        declared: Support | tuple[End, End] | None,
    ) -> "Response":
        y, exact = recorded.points, recorded.exact
        support, steps = _support_and_steps(recorded, weights, log, resolution, declared)
        box = boxing.learn_box(y, weights, declared) if y.shape[1] > 1 else None
        free = mapped(Exponential(), "inverse", y) if log else y
        free = free if box is None else boxing.unboxed(box, y, steps)
        scaler = _scaler(free, weights, np.isin(y[:, 0], support.bounds))
        if not scaler.varying.all():
            warn("y is constant, so its density is a narrow peak whose width means nothing.")
            width = np.where(steps > 0, steps, _CONSTANT_WIDTH * np.where(y[0] == 0, 1, abs(y[0])))
            steps = np.where(scaler.varying, steps, width)
            unit = width / y[0] if log else width if box is None else width / box.width
            scaler = scaler.replace(scale=np.where(scaler.varying, scaler.scale, unit))
        atoms = np.concatenate([find_atoms(column[exact], weights[exact]) for column in y.T])
        inner = atoms[~np.isin(atoms, support.bounds)]
        if len(inner) and resolution is None and not support.whole:
            warn(
                f"y has an atom: many rows are exactly {listed(inner.tolist())}. It becomes a "
                "narrow peak. Read its probability from cdf, or widen it with resolution=."
            )
        response = cls(scaler, steps, atoms, log, support, box=box)
        if log or not (support.bounds or support.positive):
            return response
        # The rows' own extremes, since a bound among them must be met exactly.
        z = scaler.apply(y)
        tame = y[(np.abs(z - scaler.clip_to_range(z)) < 1e-6) & ((y > 0) | (not support.positive))]
        first, last = tame.min(), tame.max()
        last = last if last > first else first + scaler.scale[0]
        return response.replace(warp=Warp.over(first, last, np.inf, np.inf, support.positive))

    @property
    def support_name(self) -> str | tuple[End, End]:
        """As `DensityRegressor` takes it."""
        return self.support.name if self.box is None else boxing.bounds_of(self.box)

    @property
    def extent(self) -> tuple[float, float]:
        """The range of the training rows, without wild ones."""
        if self.warp is not None:
            return float(self.warp.first), float(self.warp.first + self.warp.width)
        ends = self.scaler.centre + self.scaler.scale * np.r_[self.scaler.low, self.scaler.high]
        first, last = np.exp(ends) if self.log else ends
        return float(first), float(last)

    def warped(self, warp: Warp, recorded: Recorded, weights: np.ndarray) -> "Response":
        y = np.clip(recorded.points, *self.extent)
        scaler = _scaler(mapped(warp, "inverse", y), weights, np.isin(y[:, 0], self.support.bounds))
        return self.replace(scaler=scaler, warp=warp)

    def check_width(self, recorded: Recorded) -> None:
        width = recorded.lower.shape[1]
        if width != len(self.resolution):
            raise ValueError(f"y has {width} columns, but had {len(self.resolution)} before.")

    def admit(self, recorded: Recorded) -> Recorded:
        """Further rows, held to the support of the first."""
        if self.log:
            _refuse_nonpositive(recorded)
        if self.box is not None:
            boxing.refuse_outside(self.box, recorded.points)
        scalar = len(self.resolution) == 1
        return hold_to(self.support, recorded, self.extent[0]) if scalar else recorded

    @property
    def _map(self) -> Warp | Exponential | None:
        return Exponential() if self.log else self.warp

    def _standardise(self, y: Float[np.ndarray, "N P"]) -> Float[np.ndarray, "N P"]:
        y = y if self.box is None else boxing.unboxed(self.box, y, self.resolution)
        return self.scaler.apply(y if self._map is None else mapped(self._map, "inverse", y))

    def cells(self, recorded: Recorded) -> Float[np.ndarray, "N 2"]:
        """The standardised interval that each row of a scalar y stands for."""
        ends = map(np.asarray, in_float64(self.support.grid.cell, *recorded))
        return np.hstack([self._standardise(end) for end in ends])

    def latent(self, recorded: Recorded, limit: float | None = None) -> Latent:
        """Wild values are pulled in to the training range. Later rows may go on to `limit`."""
        free = self._standardise(recorded.points)
        y = self.scaler.clip_to_range(free)
        if limit is not None:
            y = np.where(self.scaler.is_wild(free), y, np.clip(free, -limit, limit))
        wild = (np.abs(free - y) > 1e-6).any(1)
        y = np.where(wild[:, None], y, free)
        if y.shape[1] > 1:
            return Latent(y, None, wild)
        ends = self.cells(recorded)
        ends = np.where(wild[:, None] & np.isfinite(ends), y, ends)
        ends = np.where(np.isfinite(ends), ends.clip(-1e6, 1e6), ends)
        return Latent(y, ends if np.diff(ends).max() > _FINE else None, wild)

    def rows(self, training: Training) -> Training:
        """The same rows on this response's scale."""
        recorded = recorded_in(training)
        y, ends, _ = self.latent(recorded)
        y = filled_in(y, ends, ~recorded.exact, training.weights)
        return dataclasses.replace(training, y=y, ends=ends)

    def log_jacobian(self, rows: Training) -> float:
        """What turns the ELBO of `rows` into that of y as recorded, so that warps compare."""
        if rows.y.shape[1] > 1:
            return 0.0
        y = np.clip(recorded_in(rows).points[:, 0], *self.extent)
        slope = 0 * y if self.warp is None else mapped(self.warp, "log_slope", y)
        slope += np.log((self.support.step or 1) / self.scaler.scale[0])
        exact = True if rows.ends is None else rows.ends[:, 0] == rows.ends[:, 1]
        return float(rows.weights @ (slope * exact))

    def model_resolution(self, rows: Training) -> np.ndarray:
        """The smallest step on the standardised scale, unless the rows' `ends` hold it already."""
        step = self.resolution / self.scaler.scale * (rows.ends is None)
        if self.log:
            step = step / self.extent[1]
        elif self.box is not None:
            step = step / np.asarray(self.box.width)
        elif self.warp is not None:
            step = step * np.exp(mapped(self.warp, "log_slope", np.linspace(*self.extent, 9)).min())
        return np.maximum(step, _FLOOR)

    def distribution(self, base: Distribution) -> NumpyDistribution:
        """That of y, from that of the standardised latent value."""
        centre, scale = self.scaler.centre, self.scaler.scale
        if isinstance(base, MultivariateStudentMixture):
            if self.box is not None:
                return NumpyDistribution(boxing.boxed(self.box, self.scaler, base))
            return NumpyDistribution(TransformedVector(base, Affine(centre, scale)))
        assert isinstance(base, ScalarDistribution)
        dist: ScalarDistribution = Transformed(base, Affine(centre[0], scale[0]))
        dist = dist if self._map is None else Transformed(dist, self._map)
        recorded = self.warp is not None or self.support.step
        return NumpyDistribution(Observed(dist, self.support) if recorded else dist)


def recorded_in(training: Training) -> Recorded:
    return Recorded(*np.hsplit(training.recorded, 2))


def filled_in(
    y: Float[np.ndarray, "N P"], ends: np.ndarray | None, censored: np.ndarray, weights: np.ndarray
) -> Float[np.ndarray, "N P"]:
    """y with each censored row at its expected value, as far as that is known without x."""
    if ends is None or not censored.any():
        return y
    regression, weights = tobit.least_squares(np.ones((len(y), 1))), weights / weights.mean()
    filled = tobit.fill(ends, *tobit.regress(regression, y[:, 0], ends, weights))
    return np.where(censored, filled.y, y[:, 0])[:, None]


def _support_and_steps(
    recorded: Recorded,
    weights: np.ndarray,
    log: bool,
    resolution: ArrayLike | None,
    declared: Support | tuple[End, End] | None,
) -> tuple[Support, np.ndarray]:
    width, steps = recorded.lower.shape[1], None
    if resolution is not None:
        given = checks.given("resolution", np.asarray(in_days(resolution)), or_zero=True)
        checks.shape("resolution", given, (), (width,))
        steps = np.broadcast_to(given, width)
    if width > 1:
        if log:
            raise ValueError("target_transform='log' needs a y with one column.")
        found = (detect_resolution(column, weights) for column in recorded.lower.T)
        return Support(), np.array(list(found)) if steps is None else steps
    if isinstance(declared, tuple):
        raise ValueError("support has bounds for several coordinates, but y has one column.")
    if np.isinf(recorded.upper).all() or np.isinf(recorded.lower).all():
        raise ValueError("Every row of y is censored on the same side, so nothing bounds it.")
    if log:
        if declared and declared.name not in ("real", "positive"):
            raise ValueError(f"target_transform='log' does not go with support={declared.name!r}.")
        _refuse_nonpositive(recorded)
        declared = Support(positive=True, declared=True)
    support = learn_support(recorded, weights, declared, None if steps is None else float(steps[0]))
    hold_to(support, recorded, 0)
    return support, np.array([support.step])


def _scaler(y: Float[np.ndarray, "N P"], weights: np.ndarray, piled: np.ndarray) -> Scaler:
    """Next to a pile of rows at a bound, all others would look wild. So they are judged alone."""
    if piled.all() or not piled.any():
        return Scaler.learn(y, weights)
    rest = Scaler.learn(y[~piled], weights[~piled])
    z = rest.apply(y)
    tame = piled[:, None] | (np.abs(z - rest.clip_to_range(z)) < 1e-6)
    y = np.clip(y, y[tame].min(), y[tame].max())
    origin, width = y.min(0), np.ptp(y)
    mean = np.average((y - origin) / width, 0, weights)
    spread = np.sqrt(np.average(((y - origin) / width - mean) ** 2, 0, weights))
    return Scaler(origin, width * mean, width * spread, -mean / spread, (1 - mean) / spread)


def _refuse_nonpositive(recorded: Recorded) -> None:
    count = (recorded.upper <= 0).sum()
    if count:
        raise ValueError(f"target_transform='log' needs a positive y, but {count} rows are not.")
