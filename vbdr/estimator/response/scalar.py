"""A y with one column, which may be skewed, bounded, rounded or censored."""

from typing import Any, Self

import numpy as np
from jaxtyping import Float

from vbdr import NormalGammaExperts
from vbdr.estimator.features.scaling import Scaler
from vbdr.estimator.features.training import Training
from vbdr.estimator.notices import listed, warn
from vbdr.estimator.response import tobit
from vbdr.estimator.response.base import LEAST_STEP, Latent, Response, given_steps, with_some_width
from vbdr.estimator.response.reading import Recorded
from vbdr.estimator.response.rounding import find_atoms
from vbdr.estimator.response.support import NAMED, learn_support, refuse_codes, refuse_outside
from vbdr.estimator.settings import Settings
from vbdr.extend import Affine, Observed, ScalarDistribution, Support, Transformed, static
from vbdr.predictive.maps.base import Exponential
from vbdr.predictive.maps.shifted_log import ShiftedLog
from vbdr.predictive.wrappers.host import NumpyDistribution, in_float64, mapped

_FINE = 0.02  # standard deviations; cells this narrow are as good as exact, which is cheaper


class Scalar(Response):
    """`scaler` acts on y after its `transform`, or its `log`.

    Every support but the whole line has a transformation, which may be straight.
    """

    log: bool = static(default=False)
    transform: ShiftedLog | None = None

    @classmethod
    def learn(cls, settings: Settings, recorded: Recorded, weights: np.ndarray) -> "Scalar":
        y, exact, log = recorded.points, recorded.exact, settings.log
        support = _support(settings, recorded, weights)
        free = mapped(Exponential(), "inverse", y) if log else y
        scaler, steps = _scaler(free, weights, support, y), np.array([support.step])
        scaler, steps = with_some_width(scaler, steps, y[0], y[0] if log else 1.0)
        atoms = find_atoms(y[exact, 0], weights[exact])
        inner = atoms[~np.isin(atoms, support.bounds)]
        if len(inner) and settings.resolution is None and not support.whole:
            warn(
                f"y has an atom: many rows are exactly {listed(inner.tolist())}. It becomes a "
                "narrow peak. Read its probability from cdf, or widen it with resolution=."
            )
        response = cls(scaler, steps, atoms, support, log=log)
        if log or not (support.bounds or support.positive):
            return response
        # The rows' own extremes, since a bound among them must be met exactly.
        return response._straight_over(y[~scaler.clips(y) & ((y > 0) | (not support.positive))])

    def _straight_over(self, y: np.ndarray) -> Self:
        last = y.max() if np.ptp(y) else y.max() + self.scaler.scale[0]
        return self.replace(
            transform=ShiftedLog.over(y.min(), last, np.inf, np.inf, self.support.positive)
        )

    def covering(self, y: Float[np.ndarray, "N P"]) -> Self:
        wider = self if self.transform is None else self._straight_over(np.r_[y[:, 0], self.extent])
        return Response.covering(wider, y)

    @property
    def is_transformed(self) -> bool:
        return self.transform is not None and bool(self.transform.rise + self.transform.fall > 1e-6)

    @property
    def extent(self) -> tuple[float, float]:
        """The range of the training rows, without wild ones."""
        if self.transform is not None:
            return float(self.transform.first), float(self.transform.first + self.transform.width)
        ends = self.scaler.centre + self.scaler.scale * np.r_[self.scaler.low, self.scaler.high]
        first, last = np.exp(ends) if self.log else ends
        return float(first), float(last)

    def transformed(
        self, transform: ShiftedLog, recorded: Recorded, weights: np.ndarray
    ) -> "Scalar":
        y = np.clip(recorded.points, *self.extent)
        scaler = _scaler(mapped(transform, "inverse", y), weights, self.support, y)
        return Response.covering(self.replace(scaler=scaler, transform=transform), y)

    def admit(self, recorded: Recorded) -> None:
        if self.log:
            _refuse_nonpositive(recorded)
        refuse_outside(self.support, recorded)

    @property
    def _map(self) -> ShiftedLog | Exponential | None:
        return Exponential() if self.log else self.transform

    def standardise(self, y: Float[np.ndarray, "N P"]) -> Float[np.ndarray, "N P"]:
        return self.scaler.apply(y if self._map is None else mapped(self._map, "inverse", y))

    def cells(self, recorded: Recorded) -> Float[np.ndarray, "N 2"]:
        """The standardised interval that each row stands for."""
        ends = map(np.asarray, in_float64(self.support.grid.cell, *recorded))
        return np.hstack([self.standardise(end) for end in ends])

    def latent(self, recorded: Recorded, limit: float | None = None) -> Latent:
        (y, _, wild), ends = super().latent(recorded, limit), self.cells(recorded)
        ends = np.where(wild[:, None] & np.isfinite(ends), y, ends)
        ends = np.where(np.isfinite(ends), ends.clip(-1e6, 1e6), ends)
        return Latent(y, ends if np.diff(ends).max() > _FINE else None, wild)

    def start(self, outcome: np.ndarray, weights: np.ndarray) -> tuple[Latent, np.ndarray]:
        """Each censored row is at its expected value, as far as that is known without x."""
        latent, information = super().start(outcome, weights)
        y, ends, censored = latent.y[:, 0], latent.ends, outcome[:, 0] != outcome[:, 1]
        if ends is not None and censored.any():
            mean = tobit.least_squares(np.ones((len(y), 1)))
            filled = tobit.fill(ends, *tobit.regress(mean, y, ends, weights / weights.mean()))
            latent = latent._replace(y=np.where(censored, filled.y, y)[:, None])
        return latent, information

    def log_jacobian(self, rows: Training) -> float:
        y = np.clip(Recorded.of(rows.outcome).points[:, 0], *self.extent)
        slope = 0 * y if self.transform is None else mapped(self.transform, "log_slope", y)
        slope += np.log((self.support.step or 1) / self.scaler.scale[0])
        exact = True if rows.ends is None else rows.ends[:, 0] == rows.ends[:, 1]
        return float(rows.weights @ (slope * exact))

    def experts(self, rows: Training, **prior: Any) -> NormalGammaExperts:
        """With the smallest step on their scale, unless the rows' `ends` hold it already."""
        step = self.resolution[0] / self.scaler.scale[0] * (rows.ends is None)
        if self.log:
            step /= self.extent[1]
        elif self.transform is not None:
            step *= np.exp(mapped(self.transform, "log_slope", np.linspace(*self.extent, 9)).min())
        return NormalGammaExperts(resolution=max(step, LEAST_STEP), **prior)

    def distribution(self, base: ScalarDistribution) -> NumpyDistribution:
        dist = Transformed(base, Affine(self.scaler.centre[0], self.scaler.scale[0]))
        dist = dist if self._map is None else Transformed(dist, self._map)
        recorded = self.transform is not None or self.support.step
        return NumpyDistribution(Observed(dist, self.support) if recorded else dist)


def _support(settings: Settings, recorded: Recorded, weights: np.ndarray) -> Support:
    declared, steps = settings.support, given_steps(settings, 1)
    if isinstance(declared, tuple):
        raise ValueError("support has bounds for several coordinates, but y has one column.")
    if np.isinf(recorded.upper).all() or np.isinf(recorded.lower).all():
        raise ValueError("Every row of y is censored on the same side, so nothing bounds it.")
    if declared is None:
        refuse_codes(recorded)
    if settings.log:
        if declared and declared.name not in ("real", "positive"):
            raise ValueError(f"target_transform='log' does not go with support={declared.name!r}.")
        _refuse_nonpositive(recorded)
        declared = NAMED["positive"]
    support = learn_support(recorded, weights, declared, None if steps is None else float(steps[0]))
    refuse_outside(support, recorded)
    return support


def _scaler(free: np.ndarray, weights: np.ndarray, support: Support, y: np.ndarray) -> Scaler:
    """Beside a point mass at a bound, all other rows would look wild, so they are judged alone."""
    at_mass = np.isin(y[:, 0], support.bounds)
    if at_mass.all() or not at_mass.any():
        return Scaler.learn(free, weights)
    tame = free[at_mass[:, None] | ~Scaler.learn(free[~at_mass], weights[~at_mass]).clips(free)]
    origin, width = tame.min(keepdims=True), np.ptp(tame)
    shares = np.clip((free - origin) / width, 0, 1)
    mean = np.average(shares, 0, weights)
    spread = np.sqrt(np.average((shares - mean) ** 2, 0, weights))
    return Scaler(origin, width * mean, width * spread, -mean / spread, (1 - mean) / spread)


def _refuse_nonpositive(recorded: Recorded) -> None:
    count = (recorded.upper <= 0).sum()
    if count:
        raise ValueError(f"target_transform='log' needs a positive y, but {count} rows are not.")
