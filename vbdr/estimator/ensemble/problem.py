"""A table's rows and settings, as the search for a mixture needs them."""

import dataclasses
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from jaxtyping import Bool

from vbdr.estimator.ensemble import outlook
from vbdr.estimator.features.encoding import Encoder, Layout
from vbdr.estimator.features.folds import LEAST_UNITS
from vbdr.estimator.features.scaling import Scaler
from vbdr.estimator.features.training import Training
from vbdr.estimator.learners import additive
from vbdr.estimator.learners.base import Task
from vbdr.estimator.prediction.extrapolation import Extrapolation
from vbdr.estimator.response.base import Response
from vbdr.estimator.response.scalar import Scalar
from vbdr.estimator.response.transforming import propose_transform
from vbdr.estimator.settings import Settings

_HEAVIEST = 10  # times the mean weight


@dataclass(frozen=True)
class Problem:
    """`transformed` is the response to try, if any. The masks mark the usable features."""

    settings: Settings
    training: Training
    response: Response
    transformed: Response | None
    layout: Layout
    scaler: Scaler
    expert_mask: Bool[np.ndarray, " F"]
    gate_mask: Bool[np.ndarray, " F"]

    @classmethod
    def of(
        cls,
        settings: Settings,
        encoder: Encoder,
        scaler: Scaler,
        response: Response,
        rows: Training,
    ) -> Self:
        rows, varying, transformed = response.rows(rows), np.ptp(rows.z, axis=0) > 0, None
        names = "expert_features", "gate_features"
        masks = (encoder.choose(name, getattr(settings, name)) & varying for name in names)
        if settings.may_transform and not settings.selection and isinstance(response, Scalar):
            transformed = propose_transform(response, rows, settings.seed)
        return cls(settings, rows, response, transformed, encoder.layout(), scaler, *masks)

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    @property
    def can_hold_out(self) -> bool:
        rows = self.training
        distinct = len(rows.y) if rows.grouped else rows.units.max() + 1
        return bool((self.expert_mask | self.gate_mask).any() and distinct >= LEAST_UNITS)

    @property
    def suits_learners(self) -> bool:
        same = (self.expert_mask == self.gate_mask).all()
        return bool(self.settings.learn_features and same and self.can_hold_out)

    def grouped_by(self, groups: np.ndarray) -> Self:
        rows = self.training.refolded(groups, self.layout, self.scaler, self.settings.seed)
        mask = np.ptp(rows.z, axis=0) > 0
        return self.replace(training=rows.replace(grouped=True)).narrowed_to(mask)

    def narrowed_to(self, mask: Bool[np.ndarray, " F"]) -> Self:
        return self.replace(expert_mask=self.expert_mask & mask, gate_mask=self.gate_mask & mask)

    def tasks(self, rows: Training) -> list[Task]:
        """One for each column of y, on the scale of these rows."""
        mask, weights = self.expert_mask | self.gate_mask, _capped(rows.weights) * rows.information
        rows = rows.replace(z=rows.z * mask, weights=weights, information=np.ones(len(weights)))
        counters = [j for j in self.layout.numbers if _counts_rows(rows.z[:, j])]
        dates = np.union1d(self.layout.dates, counters).astype(int)
        shared = dataclasses.replace(self.layout, dates=dates), self.scaler, mask * 1.0
        return [Task(rows, y, *shared, self.settings.seed) for y in rows.y.T]

    def additive(self, rows: Training) -> tuple[Extrapolation | None, list[np.ndarray]]:
        """For a fit without base learners: how y goes on beyond the rows, and held-out errors."""
        if not self.can_hold_out:
            return None, []
        models = list(map(additive.learn, self.tasks(rows)))
        errors = [model.task.y - model.predictions for model in models]
        return outlook.for_plain(
            outlook.of_curves(models, errors), models, self.response.unit
        ), errors


def _capped(weights: np.ndarray) -> np.ndarray:
    """A row is held out whole, so it is one test of a base learner however often it was counted."""
    ordered = np.sort(weights)
    # The mean weight if each in turn were the cap.
    means = (ordered.cumsum() + ordered * np.arange(len(ordered))[::-1]) / len(ordered)
    return np.minimum(weights, _HEAVIEST * means[ordered <= _HEAVIEST * means].max())


def _counts_rows(values: np.ndarray) -> bool:
    """Whether a feature steps evenly from row to row, like the time of a series."""
    distinct = np.unique(values)
    if len(distinct) < max(LEAST_UNITS, 0.9 * len(values)):
        return False
    return bool(np.ptp(distinct) < 2 * len(distinct) * np.diff(distinct).min())
