"""Everything that a fitted estimator knows, and prediction from it."""

from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from vbdr._base.deferred import Deferred
from vbdr._base.jax_internals import is_traced
from vbdr._base.pytree import Pytree, static
from vbdr.engine.rows.padding import bucket
from vbdr.estimator.ensemble.average import Ensemble, average
from vbdr.estimator.ensemble.expert_limit import ExpertLimit
from vbdr.estimator.ensemble.members import Member
from vbdr.estimator.ensemble.tails import Tails
from vbdr.estimator.features.encoding import Encoder
from vbdr.estimator.features.exposure import check_exposure, read_exposure
from vbdr.estimator.features.reading.tables import Table, TableLike
from vbdr.estimator.features.scaling import OutlierLimits, Scaler, standardise
from vbdr.estimator.features.training import Inputs
from vbdr.estimator.notices import listed, warn
from vbdr.estimator.response.rates import Rates
from vbdr.estimator.response.scale import Response
from vbdr.inference.gaussian_summary import GaussianSummary
from vbdr.predictive.calibration import Calibration
from vbdr.predictive.wrappers.host import NumpyDistribution, in_float64

_FAR = 1.0  # widths of the training range, beyond which a row draws a warning
_CHUNK = 8192  # rows at a time, which bounds memory


def adjusted(dist: Any, expert_limit: ExpertLimit | None, tails: Tails | None) -> Any:
    """The limit comes first, or it would pull in the tails' own components."""
    dist = dist if expert_limit is None else expert_limit.apply(dist)
    return dist if tails is None else tails.apply(dist)


class EarlyRows(Pytree):
    """All that `partial_fit` has been given, while that is too little to settle the model."""

    table: Table
    lower: Float[np.ndarray, "N P"]
    upper: Float[np.ndarray, "N P"]
    weights: Float[np.ndarray, " N"]
    num_fitted: int = static()  # rows at the last full fit


class Fitted(Pytree):
    """The members of `predictors` are averaged. `summarised` has one member, and no guides.

    They are on the scales of `response` and of `summary_response`, which is never warped.

    `uncertainty` is the Gaussian behind its summary (None for a vector y). `inclusion` and
    `gate_inclusion` have one value per encoded feature, with selection. `left_out` counts the
    features that the summarised fit had no room for. `rows_per_weight` turns relative weights into
    counts, and `first_weight` is the count that the fit began with, before any `partial_fit`.
    """

    encoder: Encoder
    scaler: Scaler
    response: Response
    summary_response: Response
    predictors: tuple[Ensemble, ...]
    summarised: Ensemble
    uncertainty: GaussianSummary | Deferred[GaussianSummary] | None
    outlier_limits: OutlierLimits
    inclusion: Float[np.ndarray, " F"] | None = None
    gate_inclusion: Float[np.ndarray, " F"] | None = None
    left_out: int = static(default=0)
    seed: int = static(default=0)
    score_gap: float | None = static(default=None)
    rows_per_weight: float | None = static(default=None)
    first_weight: float = static(default=0.0)
    early: EarlyRows | None = None
    calibration: Calibration | None = None
    tails: Tails | None = None
    expert_limit: ExpertLimit | None = None

    @property
    def has_exposure(self) -> bool:
        return isinstance(self.response, Rates)

    @property
    def term_names(self) -> list[str]:
        return ["intercept", *self.encoder.terms]

    @property
    def members(self) -> list[Member]:
        return [member for ensemble in self.predictors for member in ensemble.members]

    def exposed(self, X: TableLike, exposure: ArrayLike | None) -> Inputs:
        """`inputs`, with the exposure that a prediction is for."""
        inputs = self.inputs(X)
        check_exposure(self.has_exposure, exposure)
        spans = None if exposure is None else read_exposure(exposure, len(inputs.z))
        return inputs._replace(exposure=spans)

    def inputs(self, X: TableLike) -> Inputs:
        if is_traced(X):
            raise TypeError(
                "X is being traced by JAX, but this method reads tables on the host. Use "
                "regressor.to_jax(), which works under jit, vmap, scan and grad."
            )
        inputs, scaler = self.standardised(X), self.scaler
        z = inputs.z
        margin = _FAR * (scaler.high - scaler.low)
        far = (z < scaler.low - margin) | (z > scaler.high + margin)
        if far.any():
            names = [self.encoder.names[i] for i in np.unique(self.encoder.sources[far.any(0)])]
            warn(
                f"{far.any(1).sum()} rows lie far outside the training range of {listed(names)}. "
                "Their densities are extrapolations."
            )
        return inputs

    def standardised(self, X: TableLike) -> Inputs:
        features, levels = self.encoder.encode(X)
        return Inputs(standardise(features, self.scaler, self.outlier_limits), levels)

    def mixture(self, inputs: Inputs) -> Any:
        """On the latent scale, before any calibration."""
        return adjusted(average(self.predictors, inputs), self.expert_limit, self.tails)

    def distribution(self, inputs: Inputs) -> NumpyDistribution:
        base = self.mixture(inputs)
        if self.calibration is not None:
            base = in_float64(self.calibration.apply, base)
        return self.response.distribution(base)

    def moments(self, inputs: Inputs, *names: str) -> list[np.ndarray]:
        """Such as "mean" and "std", in bounded memory."""
        found = []
        for first in range(0, len(inputs.z), _CHUNK):
            rows = np.arange(first, min(first + _CHUNK, len(inputs.z)))
            # Chunks of similar length then share compiled code.
            padded = np.pad(rows, (0, bucket(len(rows)) - len(rows)), "edge")
            dist = self.distribution(inputs.take(padded))
            found.append([getattr(dist, name)()[: len(rows)] for name in names])
        return [np.concatenate(chunks) for chunks in zip(*found, strict=True)]

    def by_column(self, probabilities: np.ndarray) -> np.ndarray:
        """The probability that any of a column's features is in."""
        absent = np.ones(len(self.encoder.coders))
        np.multiply.at(absent, self.encoder.sources, 1 - probabilities)
        return 1 - absent
