"""Parts of estimators that earlier versions saved. The first three are from 1.0.0."""

import zlib

import numpy as np
from jaxtyping import Float

from vbdr.estimator.features.columns import Category, Date
from vbdr.estimator.features.reading import text
from vbdr.estimator.features.reading.cells import Column
from vbdr.estimator.features.training import Inputs
from vbdr.estimator.fitted import Fitted
from vbdr.estimator.learners.gaussian_process import GaussianProcess
from vbdr.estimator.notices import warn
from vbdr.estimator.report.summary import LARGE_GAP
from vbdr.estimator.response.base import Latent
from vbdr.estimator.response.reading import Recorded
from vbdr.estimator.response.scalar import Scalar


class UtcDate(Date):
    """Times with a zone are read in UTC."""

    def read(self, column: Column) -> Float[np.ndarray, " N"]:
        column = text.as_dates(column, self.orders)
        return column.values if column.offsets is None else column.values - column.offsets


class FloatCategory(Category):
    """A long integer is known only as the nearest float."""

    def level_of(self, value: object) -> str | None:
        label = super().level_of(value)
        long = label and label.isdecimal() and 15 < len(label) < 40
        return str(int(float(label))) if label and long else label


class JitteredResponse(Scalar):
    """The log of a rounded y, whose values are spread at random over their cells."""

    def latent(self, recorded: Recorded, limit: float | None = None) -> Latent:
        if recorded.exact.all():
            y, generator = (
                recorded.lower,
                np.random.default_rng(zlib.crc32(recorded.lower.tobytes())),
            )
            y = y + np.minimum(self.resolution, y) * generator.uniform(-0.5, 0.5, y.shape)
            recorded = Recorded(y, y)
        return super().latent(recorded, limit)


class LogProcess(GaussianProcess):
    """It was fitted to ln(1 + bend · (y − low)) / bend, and predicts no y above `high`."""

    low: Float[np.ndarray, ""]
    high: Float[np.ndarray, ""]
    bend: Float[np.ndarray, ""]

    def predict(self, inputs: Inputs) -> Float[np.ndarray, "N 1"]:
        top = np.log1p(self.bend * (self.high - self.low))
        return self.low + np.expm1(np.minimum(self.bend * super().predict(inputs), top)) / self.bend


class SummarisedFit(Fitted):
    """It has no rows to refit, so its bands are those of its summary, as they were when saved."""

    def _is_described(self) -> bool:
        return super().has_posterior() or (self.score_gap or 0) <= LARGE_GAP

    def needs_refits(self, features: np.ndarray) -> bool:
        return not self._is_described() or super().needs_refits(features)

    def has_posterior(self) -> bool:
        if not self._is_described():
            warn(
                "This model was saved by an earlier version. Its band is that of the simpler fit "
                "in summary(), which describes the data poorly. Fit it again for a true band."
            )
        return True
