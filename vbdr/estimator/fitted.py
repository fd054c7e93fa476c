"""Everything that a fitted estimator knows, and prediction from it."""

import jax
import numpy as np
from jaxtyping import Float

from vbdr._base.pytree import Pytree, static
from vbdr.engine.rows.padding import bucket
from vbdr.estimator.ensemble.average import Ensemble, average
from vbdr.estimator.ensemble.members import Member
from vbdr.estimator.features.encoding import Encoder
from vbdr.estimator.features.scaling import Scaler
from vbdr.estimator.features.tables import TableLike
from vbdr.estimator.features.training import Inputs
from vbdr.estimator.notices import listed, warn
from vbdr.estimator.response.scale import Response
from vbdr.inference.linear_response import GaussianSummary
from vbdr.predictive.base import Distribution

_FAR = 1.0  # widths of the training range
_FARTHEST = 1e6  # standard deviations; beyond this, squares would strain float32
_CHUNK = 8192


class Fitted(Pytree):
    """The members of `predictors` are averaged. `summarised` has one member, and no guides.

    They are on the scales of `response` and of `summary_response`, which is never warped.

    `uncertainty` is the Gaussian behind its summary (None for a vector y). `inclusion` and
    `gate_inclusion` have one value per encoded feature, with selection. `left_out` counts the
    features that the summarised fit had no room for.
    """

    encoder: Encoder
    scaler: Scaler
    response: Response
    summary_response: Response
    predictors: tuple[Ensemble, ...]
    summarised: Ensemble
    uncertainty: GaussianSummary | None
    inclusion: Float[np.ndarray, " F"] | None = None
    gate_inclusion: Float[np.ndarray, " F"] | None = None
    left_out: int = static(default=0)
    seed: int = static(default=0)

    @property
    def term_names(self) -> list[str]:
        return ["intercept", *self.encoder.terms]

    @property
    def members(self) -> list[Member]:
        return [member for ensemble in self.predictors for member in ensemble.members]

    def inputs(self, X: TableLike) -> Inputs:
        (features, levels), scaler = self.encoder.encode(X), self.scaler
        z = np.clip(scaler.apply(features), -_FARTHEST, _FARTHEST) * scaler.varying
        margin = _FAR * (scaler.high - scaler.low)
        far = (z < scaler.low - margin) | (z > scaler.high + margin)
        if far.any():
            names = [self.encoder.names[i] for i in np.unique(self.encoder.sources[far.any(0)])]
            warn(
                f"{far.any(1).sum()} rows lie far outside the training range of {listed(names)}. "
                "Their densities are extrapolations."
            )
        return Inputs(z, levels)

    def distribution(self, inputs: Inputs) -> Distribution:
        return self.response.distribution(jax.device_put(average(self.predictors, inputs)))

    def mean(self, inputs: Inputs) -> np.ndarray:
        means = []
        for first in range(0, len(inputs.z), _CHUNK):
            rows = np.arange(first, min(first + _CHUNK, len(inputs.z)))
            # Chunks of similar length then share compiled code.
            padded = np.pad(rows, (0, bucket(len(rows)) - len(rows)), "edge")
            means.append(self.distribution(inputs.take(padded)).mean()[: len(rows)])
        return np.concatenate(means)

    def by_column(self, probabilities: np.ndarray) -> np.ndarray:
        """The probability that any of a column's features is in."""
        absent = np.ones(len(self.encoder.coders))
        np.multiply.at(absent, self.encoder.sources, 1 - probabilities)
        return 1 - absent
