"""What every kind of response does: it takes y to the experts' scale, and their answer back."""

import abc
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from vbdr import Data
from vbdr._base import checks
from vbdr._base.durations import in_days
from vbdr.estimator.features.scaling import Scaler
from vbdr.estimator.features.training import Training
from vbdr.estimator.notices import warn
from vbdr.estimator.response.reading import Recorded
from vbdr.estimator.settings import Settings
from vbdr.extend import Experts, Pytree, Support, static
from vbdr.predictive.maps.box import End
from vbdr.predictive.wrappers.host import NumpyDistribution

LEAST_STEP = 1e-3  # on the standardised scale, which float32 can still follow
_CONSTANT_WIDTH = 1e-3  # of a constant response's density, relative to its value


class Latent(NamedTuple):
    """y on the standardised scale. With `ends`, each row lies between them, and y stands in."""

    y: Float[np.ndarray, "N P"]
    ends: Float[np.ndarray, "N 2"] | None
    clipped: Bool[np.ndarray, " N"]


class Response(Pytree, abc.ABC):
    """`resolution` is in the user's units, and `atoms` lists heavily repeated values.

    `unit` is that of the standardised y, which the base learners see, on the scale of the experts.
    """

    scaler: Scaler
    resolution: Float[np.ndarray, " P"]
    atoms: Float[np.ndarray, " atoms"]
    support: Support = Support()
    unit: float = static(default=1.0)

    #: Whether columns of zeros leave its experts' fit as it is, so that tables can share programs.
    can_pad: ClassVar[bool] = True

    @abc.abstractmethod
    def experts(self, rows: Training, **prior: Any) -> Experts: ...

    @abc.abstractmethod
    def distribution(self, base: Any) -> NumpyDistribution:
        """That of y, from the experts' own."""

    @abc.abstractmethod
    def admit(self, recorded: Recorded) -> None:
        """Refuse further rows that it cannot take."""

    @property
    def support_name(self) -> str | tuple[End, End]:
        """As `DensityRegressor` takes it."""
        return self.support.name

    @property
    def is_transformed(self) -> bool:
        return False

    def check_width(self, recorded: Recorded) -> None:
        width = recorded.lower.shape[1]
        if width != len(self.resolution):
            raise ValueError(f"y has {width} columns, but had {len(self.resolution)} before.")

    def check_exposure(self, exposure: object) -> None:
        if exposure is not None:
            raise ValueError("exposure= was given, but this model was fitted without one.")

    def standardise(self, y: Float[np.ndarray, "N P"]) -> Float[np.ndarray, "N P"]:
        return self.scaler.apply(y)

    def covering(self, y: Float[np.ndarray, "N P"]) -> Self:
        """With a range that takes in these values, so that they are no longer clipped."""
        z = np.vstack([self.standardise(y), self.scaler.low, self.scaler.high])
        return self.replace(scaler=self.scaler.replace(low=z.min(0), high=z.max(0)))

    def latent(self, recorded: Recorded, limit: float | None = None) -> Latent:
        """Wild values are clipped to the training range. Later rows may go on to `limit`."""
        free = self.standardise(recorded.points)
        y = self.scaler.clip_to_range(free)
        if limit is not None:
            y = np.where(self.scaler.is_wild(free), y, np.clip(free, -limit, limit))
        wild = (np.abs(free - y) > 1e-6).any(1)
        return Latent(np.where(wild[:, None], y, free), None, wild)

    def start(self, outcome: np.ndarray, weights: np.ndarray) -> tuple[Latent, np.ndarray]:
        """A y for the base learners, and each row's information."""
        return self.latent(Recorded.of(outcome)), np.ones(len(outcome))

    def rows(self, training: Training) -> Training:
        """The same rows on this response's scale."""
        y, ends, _ = self.start(training.outcome, training.weights)[0]
        return training.replace(y=y, ends=ends)

    def data(self, x: np.ndarray, gate_x: np.ndarray | None, rows: Training) -> Data:
        return as_data(x, gate_x, rows, rows.weights)

    def prior_mean(self, centre: np.ndarray | None, width: int) -> np.ndarray | None:
        """The experts', from that of coefficients for the base learners' y."""
        return centre

    def log_jacobian(self, rows: Training) -> float:
        """What turns the ELBO of `rows` into that of y as recorded, so that scales compare."""
        return 0.0


def as_data(
    x: np.ndarray, gate_x: np.ndarray | None, latent: Latent | Training, weights: np.ndarray
) -> Data:
    if latent.ends is not None:
        return Data(x, latent.ends[:, 0], gate_x, weights, latent.ends[:, 1])
    return Data(x, latent.y[:, 0] if latent.y.shape[1] == 1 else latent.y, gate_x, weights)


def given_steps(settings: Settings, width: int) -> Float[np.ndarray, " P"] | None:
    if settings.resolution is None:
        return None
    given = checks.given("resolution", np.asarray(in_days(settings.resolution)), or_zero=True)
    checks.shape("resolution", given, (), (width,))
    return np.broadcast_to(given, width)


def with_some_width(
    scaler: Scaler, steps: np.ndarray, y: Float[np.ndarray, " P"], unit: np.ndarray | float
) -> tuple[Scaler, np.ndarray]:
    """A constant y gets a scale and a step. `unit` is that of the scaler's values, in y's own."""
    if scaler.varying.all():
        return scaler, steps
    warn("y is constant, so its density is a narrow peak whose width means nothing.")
    width = np.where(steps > 0, steps, _CONSTANT_WIDTH * np.where(y == 0, 1, abs(y)))
    scale = np.where(scaler.varying, scaler.scale, width / unit)
    return scaler.replace(scale=scale), np.where(scaler.varying, steps, width)
