"""A count over an exposure. The experts model it as it is, and base learners see its log rate."""

from typing import Any, ClassVar

import numpy as np

from vbdr import Data, GLMExperts
from vbdr.estimator.features.scaling import Scaler
from vbdr.estimator.features.training import Training
from vbdr.estimator.response.base import Latent, Response
from vbdr.estimator.response.reading import Recorded
from vbdr.estimator.response.support import NAMED
from vbdr.estimator.settings import Settings
from vbdr.extend import static
from vbdr.predictive.wrappers.host import NumpyDistribution

_ENOUGH = 3.0  # expected events; beyond about so many, the rates' own spread outweighs chance


class Rates(Response):
    """Learners see about (ln rate − `log_rate`) / `unit`. An outcome ends in its exposure."""

    log_rate: float = static(default=0.0)

    can_pad: ClassVar[bool] = False

    @classmethod
    def learn(cls, settings: Settings, outcome: np.ndarray, weights: np.ndarray) -> "Rates":
        _check(settings, outcome)
        log_rate = float(np.log(max(weights @ outcome[:, 0], 0.5) / (weights @ outcome[:, -1])))
        plain = Scaler(*np.array([[0.0], [0], [1], [-np.inf], [np.inf]]))
        response = cls(plain, np.ones(1), np.zeros(0), NAMED["count"], 1.0, log_rate)
        ratios, information = response.start(outcome, weights)
        variance = np.average(ratios.y[:, 0] ** 2, weights=weights * information)
        return response.replace(unit=float(np.sqrt(variance)) or 1.0)

    def start(self, outcome: np.ndarray, weights: np.ndarray) -> tuple[Latent, np.ndarray]:
        """ln(count / expected) for large counts. For small ones it is linear, and so unbiased."""
        counts, expected = outcome[:, 0], outcome[:, -1] * np.exp(self.log_rate)
        shares = expected / (expected + _ENOUGH)
        ratios = np.log((counts + _ENOUGH) / (expected + _ENOUGH)) / shares
        y = (ratios - np.average(ratios, weights=weights * shares))[:, None] / self.unit
        return Latent(y, None, np.zeros(len(y), bool)), shares / np.average(shares, weights=weights)

    def admit(self, recorded: Recorded) -> None:
        raise ValueError("partial_fit cannot extend a model that was fitted with exposure=.")

    def check_exposure(self, exposure: object) -> None:
        if exposure is None:
            raise ValueError(
                "This model was fitted with an exposure. Pass the rows' own as exposure= for their "
                "counts, or exposure=1 for their rates."
            )

    def data(self, x: np.ndarray, gate_x: np.ndarray | None, rows: Training) -> Data:
        return Data(x, rows.outcome[:, 0], gate_x, rows.weights, exposure=rows.outcome[:, -1])

    def experts(self, rows: Training, **prior: Any) -> GLMExperts:
        return GLMExperts("negative_binomial")

    def prior_mean(self, centre: np.ndarray | None, width: int) -> np.ndarray:
        return np.r_[
            self.log_rate, np.zeros(width - 1) if centre is None else self.unit * centre[1:]
        ]

    def distribution(self, base: Any) -> NumpyDistribution:
        return NumpyDistribution(base)


def _check(settings: Settings, outcome: np.ndarray) -> None:
    support, counts = settings.support, outcome[:, 0]
    for clash, found in (
        ("a y with several columns", outcome.shape[1] > 3),
        ("censored rows", (counts != outcome[:, 1]).any()),
        ("selection=True", settings.selection),
        ("target_transform='log'", settings.log),
        ("a support other than 'count'", support is not None and support != NAMED["count"]),
        ("a resolution other than 1", not np.all(np.equal(settings.resolution or 1, 1))),
    ):
        if found:
            raise ValueError(f"exposure= is for plain counts, and does not go with {clash}.")
    if (counts < 0).any() or (counts % 1).any():
        raise ValueError(
            "With exposure=, y must be the count itself, but some rows are negative or not whole. "
            "If y is a rate, multiply it by the exposure and round."
        )
