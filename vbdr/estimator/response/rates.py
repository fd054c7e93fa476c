"""A count over an exposure. The experts model it as it is, and the guides see its log rate."""

import numpy as np
from jaxtyping import Float

from vbdr._base.pytree import static
from vbdr.estimator.features.exposure import by_information, log_ratios, pooled_rate
from vbdr.estimator.features.scaling import Scaler
from vbdr.estimator.features.training import Training
from vbdr.estimator.response.reading import Recorded
from vbdr.estimator.response.scale import Response
from vbdr.estimator.response.support import hold_to
from vbdr.estimator.settings import Settings
from vbdr.predictive.base import Distribution
from vbdr.predictive.support import Support
from vbdr.predictive.wrappers.host import NumpyDistribution

_COUNT = Support(low=0.0, step=1.0, whole=True, declared=True)


class Rates(Response):
    """The guides' y is about (ln rate − `log_rate`) / `unit`."""

    log_rate: float = static(default=0.0)
    unit: float = static(default=1.0)

    @classmethod
    def of(
        cls, settings: Settings, recorded: Recorded, weights: np.ndarray, exposure: np.ndarray
    ) -> tuple["Rates", Float[np.ndarray, "N 1"]]:
        """The response, and the guides' y."""
        _check(settings, recorded)
        counts = recorded.lower[:, 0]
        rate = pooled_rate(counts, exposure, weights)
        ratios = log_ratios(counts, rate * exposure)
        informed = by_information(weights, counts, exposure)
        centre = np.average(ratios, weights=informed)
        unit = float(np.sqrt(np.average((ratios - centre) ** 2, weights=informed))) or 1.0
        plain = Scaler(*np.array([[0.0], [0], [1], [-np.inf], [np.inf]]))
        response = cls(plain, np.ones(1), np.zeros(0), False, _COUNT)
        response = response.replace(log_rate=float(np.log(rate)), unit=unit)
        return response, ((ratios - centre) / unit)[:, None]

    def rows(self, training: Training) -> Training:
        return training

    def log_jacobian(self, rows: Training) -> float:
        return 0.0

    def distribution(self, base: Distribution) -> NumpyDistribution:
        return NumpyDistribution(base)


def _check(settings: Settings, recorded: Recorded) -> None:
    support = settings.support
    for clash, found in (
        ("a y with several columns", recorded.lower.shape[1] > 1),
        ("censored rows", not recorded.exact.all()),
        ("selection=True", settings.selection),
        ("target_transform='log'", settings.log),
        ("a support other than 'count'", support is not None and support != _COUNT),
        ("a resolution other than 1", not np.all(np.equal(settings.resolution or 1, 1))),
    ):
        if found:
            raise ValueError(f"exposure= is for plain counts, and does not go with {clash}.")
    try:
        hold_to(_COUNT, recorded, 0)
    except ValueError:
        raise ValueError(
            "With exposure=, y must be the count itself, but some rows are negative or not whole. "
            "If y is a rate, multiply it by the exposure and round."
        ) from None
