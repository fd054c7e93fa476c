"""Everything that a fitted estimator knows, and prediction from it."""

import numpy as np
from jaxtyping import Bool, Float, UInt64
from numpy.typing import ArrayLike

from vbdr._base.deferred import Deferred
from vbdr._base.jax_internals import is_traced
from vbdr.engine.rows.padding import bucket
from vbdr.estimator.features.encoding import Encoder
from vbdr.estimator.features.missing_codes import find_codes
from vbdr.estimator.features.reading.tables import Table, TableLike
from vbdr.estimator.features.scaling import OutlierLimits, Scaler, standardise
from vbdr.estimator.features.training import Inputs, Training
from vbdr.estimator.notices import listed, warn
from vbdr.estimator.prediction.average import Ensemble
from vbdr.estimator.prediction.members import Member
from vbdr.estimator.prediction.predictor import Predictor
from vbdr.estimator.response.base import Response
from vbdr.estimator.response.reading import read_exposure
from vbdr.extend import Pytree, static
from vbdr.inference.gaussian_summary import GaussianSummary

_FAR = 1.0  # widths of the training range, beyond which a row draws a warning
_CHUNK = 8192  # rows at a time, which bounds memory


class EarlyRows(Pytree):
    """All that `partial_fit` has been given, while that is too little to settle the model."""

    table: Table
    lower: Float[np.ndarray, "N P"]
    upper: Float[np.ndarray, "N P"]
    weights: Float[np.ndarray, " N"]
    num_fitted: int = static()  # rows at the last full fit


class Fitted(Pytree):
    """`summarised` has one member and no base learners, and `summary_response` no transformation.

    `rows` are kept only if an interval needs refits to them. `hashes` recognise fitted rows.

    `uncertainty` is the Gaussian behind its summary (None for a vector y). `inclusion` and
    `gate_inclusion` have one value per encoded feature, with selection. `left_out` counts the
    features that the summarised fit had no room for. `rows_per_weight` turns relative weights into
    counts, and `first_weight` is the count that the fit began with, before any `partial_fit`.
    """

    encoder: Encoder
    scaler: Scaler
    predictor: Predictor
    summary_response: Response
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
    rows: Training | None = None
    hashes: UInt64[np.ndarray, " kept"] | None = None

    def has_posterior(self) -> bool:
        """Whether the summarised fit is a restart of the model that predicts."""
        stacked = any(ensemble.designs.learners for ensemble in self.predictor.ensembles)
        return not (stacked or self.predictor.response.is_transformed)

    def needs_refits(self, features: Bool[np.ndarray, " F"]) -> bool:
        """For an effect of these. A posterior knows nothing of the noise in a level's mean of y."""
        return not self.has_posterior() or bool(features[self.encoder.layout().level_means].any())

    def training(self) -> Training:
        if self.rows is None:
            raise ValueError(
                "An interval for this fit comes from refitting its training rows, which it lacks. "
                "They are dropped by keep_rows=False, by partial_fit, and by vbdr.save without "
                "include_rows=True. Fit again. With learn_features=False and "
                "target_transform='identity', the fit's own posterior gives the interval."
            )
        return self.rows

    @property
    def term_names(self) -> list[str]:
        return ["intercept", *self.encoder.terms]

    @property
    def members(self) -> list[Member]:
        return [member for ensemble in self.predictor.ensembles for member in ensemble.members]

    def exposed(self, X: TableLike, exposure: ArrayLike | None) -> Inputs:
        """`inputs`, with the exposure that a prediction is for."""
        inputs = self.inputs(X)
        self.predictor.response.check_exposure(exposure)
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
        (features, levels, unknown), scaler = self.encoder.encode(X), self.scaler
        z, layout = standardise(features, scaler, self.outlier_limits), self.encoder.layout()
        beyond = (z < scaler.low) | (z > scaler.high)
        for j in np.setdiff1d(layout.numbers[beyond.any(0)[layout.numbers]], layout.dates):
            known = scaler.centre[j] + scaler.scale[j] * np.r_[scaler.low[j], scaler.high[j]]
            if codes := find_codes(features[beyond[:, j], j], tuple(known.round(9))):
                raise ValueError(
                    f"Column {self.encoder.names[layout.sources[j]]!r} has the value {codes[0]:g}, "
                    "which is unlike those of training. If it is a code for a missing value, "
                    f"replace it by NaN. If it is real, give it as {1.0001 * codes[0]:.7g}."
                )
        return Inputs(z, levels, unknown if unknown.any() else None)

    def moments(self, inputs: Inputs, *names: str) -> list[np.ndarray]:
        """Such as "mean" and "std", in bounded memory."""
        found = []
        for first in range(0, len(inputs.z), _CHUNK):
            rows = np.arange(first, min(first + _CHUNK, len(inputs.z)))
            # Chunks of similar length then share compiled code.
            padded = np.pad(rows, (0, bucket(len(rows)) - len(rows)), "edge")
            dist = self.predictor.distribution(inputs.take(padded))
            found.append([getattr(dist, name)()[: len(rows)] for name in names])
        return [np.concatenate(chunks) for chunks in zip(*found, strict=True)]

    def by_column(self, probabilities: np.ndarray) -> np.ndarray:
        """The probability that any of a column's features is in."""
        absent = np.ones(len(self.encoder.coders))
        np.multiply.at(absent, self.encoder.sources, 1 - probabilities)
        return 1 - absent
