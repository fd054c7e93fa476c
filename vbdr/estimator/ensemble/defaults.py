"""The mixture's settings that follow from the size of the table."""

from typing import Any

import numpy as np

from vbdr import MixtureOfExperts, SoftmaxGate, SpikeSlabExperts, SpikeSlabGate
from vbdr.estimator.features.training import Training
from vbdr.estimator.response.base import Response
from vbdr.estimator.settings import Settings
from vbdr.readings import Sample

# A coarse ladder lets the folds of a cross-validation agree, and share compiled code.
_LADDER = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32])


class TableMixture(MixtureOfExperts):
    """It takes its rows as they are, since the estimator has read and standardised them."""

    def _standardises(self) -> bool:
        return False

    def _check_sample(self, sample: Sample) -> None:
        pass

    def can_split(self) -> bool:
        """The estimator averages its restarts, and gains from their differences."""
        return False


def fine_tolerance(settings: Settings) -> float:
    """For restarts on the table's own features, whose coefficients the summary may show."""
    return settings.tol / 10


def num_experts(training: Training, width: int) -> int:
    """More than the data can fill, but not so many that each is left with too few rows."""
    size = training.size
    wanted = max(min(1.35 * size**0.36, size / (2.5 * width), len(training.y) / 2), 1)
    return int(_LADDER[np.abs(np.log(_LADDER / wanted)).argmin()])


def expert_credit(settings: Settings) -> float:
    """Experts that the user asked for go only at a Bayes factor of 150 against them, in nats."""
    return 0.0 if settings.num_experts is None else 5.0


def num_members(training: Training, width: int) -> int:
    """Averaging helps small data most, where it is also cheap."""
    work = len(training.y) * max(1.0, width / 20) ** 2
    return 2 if len(training.y) < 20 else 16 if work < 3000 else 8 if work < 6000 else 4


def make_model(
    settings: Settings,
    response: Response,
    training: Training,
    width: int,
    most_experts: int | None = None,
) -> MixtureOfExperts:
    """`width` counts the intercept, but no padding."""
    count = settings.num_experts or min(num_experts(training, width), most_experts or _LADDER[-1])
    # With one feature the gate needs larger coefficients to draw equally sharp borders.
    gate_scale = max(2.0, 4 / max(width - 1, 1))
    prior: dict[str, Any] = {}
    if settings.selection:
        slab = SpikeSlabExperts(resolution=vars(response.experts(training))["resolution"])
        return TableMixture(count, SpikeSlabGate(settings.bound, gate_scale), slab)
    if training.size < 10 * width:
        # A learned prior mean is a free coefficient per feature, and so few rows would overfit it.
        prior |= {"prior_mean": 0.0, "shared_precision": True}
    if width > len(training.y):
        # Any rows can now be fitted exactly, so the ELBO would learn that there is no noise.
        prior["prior_precision"] = 4.0 * len(training.y)
    experts = response.experts(training, **prior)
    return TableMixture(count, SoftmaxGate(settings.bound, gate_scale), experts)
