"""The summarised fit's experts and gate, in the user's units and column names."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from vbdr._base.deferred import resolved
from vbdr.estimator.fitted import Fitted
from vbdr.estimator.prediction.few_rows import OF_PRIOR, FewRows
from vbdr.estimator.response.scalar import Scalar
from vbdr.inference.gaussian_summary import GaussianSummary
from vbdr.inference.table import Row, Summary
from vbdr.predictive.calibration import Calibration

LARGE_GAP = 0.05  # nats per row: intervals about a twentieth wider


@dataclass(frozen=True, repr=False)
class EstimatorSummary(Summary):
    """`guides` names the base learners that the predictions use.

    `score_gap` estimates the log score, in nats per row, that this simpler fit gives up. It is None
    if the saved model did not record it.
    """

    guides: tuple[str, ...] = ()
    score_gap: float | None = None


def _as_fitted(fitted: Fitted) -> GaussianSummary:
    if fitted.uncertainty is None:
        raise ValueError("Summaries, draws and bands need a y with one column, and a finite fit.")
    return resolved(fitted.uncertainty)


def uncertainty_of(fitted: Fitted) -> GaussianSummary:
    """Widened for few rows, as the predictions are."""
    q = _as_fitted(fitted)
    few = next((s for s in fitted.predictor.adjustments if isinstance(s, FewRows)), None)
    # A covariance from groups has its own degrees of freedom, and a count's goes by its mean.
    if few is None or q.df is not None or not isinstance(fitted.summary_response, Scalar):
        return q
    few = few.replace(num_learned=OF_PRIOR)  # the summarised fit has no base learners
    return q.replace(root=q.root * few.factor**0.5, df=few.df)


def to_user_units(fitted: Fitted, gate: bool) -> tuple[np.ndarray, np.ndarray]:
    """The affine map (matrix, offset) from an expert's row of parameters to `term_names`."""
    uncertainty, designs, scaler = uncertainty_of(fitted), fitted.summarised.designs, fitted.scaler
    mapping = designs.gate_map if gate and designs.gate_map is not None else designs.expert_map
    if fitted.inclusion is not None:  # features that this fit leaves out count as exactly zero
        q = fitted.summarised.members[0].posterior
        mapping = mapping * ((q.gate.selected if gate else q.experts.inclusion)[1:] > 0.5)
    first = 0 if gate else int(uncertainty.gate_width)
    matrix = np.zeros((1 + len(mapping), uncertainty.mean.shape[1]))
    matrix[1:, first + 1 : first + 1 + mapping.shape[1]] = mapping / scaler.scale[:, None]
    matrix[0] = -scaler.centre @ matrix[1:]
    matrix[0, first] = 1
    offset = np.zeros(len(matrix))
    if not gate:
        matrix *= fitted.summary_response.scaler.scale[0]
        offset[0] = fitted.summary_response.scaler.centre[0]
    return matrix, offset


def summarise(fitted: Fitted, level: float) -> EstimatorSummary:
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, got {level}.")
    q, tail = uncertainty_of(fitted), (1 + level) / 2
    sizes, df = fitted.summarised.members[0].sizes[q.experts], np.inf if q.df is None else q.df
    terms, rows = fitted.term_names, []

    def add(k: int, part: str, mean: np.ndarray, covariance: np.ndarray, multiple: float) -> None:
        matrix, offset = to_user_units(fitted, part == "gate")
        for index in np.flatnonzero(matrix.any(1)):
            estimate = matrix[index] @ mean + offset[index]
            size = np.abs(matrix[index]).max()  # the square of extreme units would overflow
            unit = matrix[index] / size
            sd = size * np.sqrt(max(unit @ covariance @ unit, 0))
            ends = map(float, (estimate, estimate - multiple * sd, estimate + multiple * sd, sd))
            rows.append(Row(k, float(q.shares[k]), part, terms[index], *ends))

    for k, mean in enumerate(q.mean):
        covariance, multiple = q.covariance(k, k), stats.t.ppf(tail, min(sizes[k] + 4, df))
        add(k, "coefficient", mean, covariance, multiple)
        if not isinstance(fitted.summary_response, Scalar):
            continue
        half = multiple * np.sqrt(covariance[-1, -1])
        noise = fitted.summary_response.scaler.scale[0] * np.exp(
            -(mean[-1] + np.array([0, half, -half])) / 2
        )
        sd = noise[0] * np.sqrt(covariance[-1, -1]) / 2
        rows.append(Row(k, float(q.shares[k]), "noise", "noise sd", *map(float, (*noise, sd))))
    for k in range(1, len(q.mean)):
        between = q.covariance(k, 0)
        covariance = q.covariance(k, k) + q.covariance(0, 0) - between - between.T
        add(k, "gate", q.mean[k] - q.mean[0], covariance, stats.t.ppf(tail, df))
    return EstimatorSummary(
        tuple(rows), level, tuple(_notes(fitted)), _learners(fitted), fitted.score_gap
    )


def _learners(fitted: Fitted) -> tuple[str, ...]:
    panels = (
        learner for ensemble in fitted.predictor.ensembles for learner in ensemble.designs.learners
    )
    return tuple(dict.fromkeys(name for panel in panels for name in panel.names))


def _notes(fitted: Fitted) -> list[str]:
    q, count = uncertainty_of(fitted), len(fitted.members)
    notes = [
        f"The best restart uses {len(q.mean)} of {fitted.summarised.model.num_experts} "
        f"experts. Predictions average {count} restart{'s' * (count > 1)}."
    ]
    stacked = sum(len(e.members) for e in fitted.predictor.ensembles if e.designs.learners)
    if stacked:
        notes.append(
            f"{stacked} of those use learned nonlinear features from base learners "
            f"({', '.join(_learners(fitted)) or 'none of which helped'}), and this fit does not."
        )
    if (response := fitted.predictor.response).is_transformed:
        notes.append("Predictions are made on a transformed scale of y, and this fit is not.")
    gap = fitted.score_gap
    if gap is not None:
        verdict = (
            "It does not describe the data well: read permutation importances instead."
            if gap > LARGE_GAP
            else "It describes the data about as well as the predictions do."
        )
        notes.append(f"This fit gives up about {gap:.2f} nats of log score per row. {verdict}")
    for step in fitted.predictor.adjustments:
        if isinstance(step, Calibration):
            notes.append(f"Predictions are calibrated on {step.count} rows, and this fit is not.")
    if fitted.left_out:
        kept = int(fitted.summarised.designs.expert_map.any(1).sum())
        notes.append(
            f"The table is wide, so this fit is limited to the {kept} most relevant of its "
            f"{kept + fitted.left_out} features. The intervals do not allow for that choice."
        )
    support = response.support
    if not isinstance(response, Scalar):
        given = vars(fitted.summarised.model.experts).get("dispersion")  # as older fits have it
        each = np.exp(q.mean[:, -1]) if given is None else np.ravel(given)
        notes.append(
            "Coefficients refer to the log of the rate per unit of exposure. A count with the mean "
            f"m has the variance m + d m², where d is {', '.join(f'{d:.2g}' for d in each)}."
        )
    elif response.log:
        notes.append("Coefficients and noise refer to log y.")
    elif support.bounds:
        notes.append(
            "Coefficients and noise refer to a latent y, which is then "
            f"{'rounded and ' * support.whole}held within [{support.low:g}, {support.high:g}]."
        )
    if fitted.inclusion is not None:
        notes.append("Only the features that this fit selects are listed.")
    if any(ensemble.for_new for ensemble in fitted.predictor.ensembles):
        notes.append("Rows that are alike in several values were found to form groups.")
    if _as_fitted(fitted).df is not None:
        notes.append("The intervals allow for the groups.")
    if q.root.ndim == 3:
        notes.append("The intervals are uncorrected mean-field ones, and run narrow.")
    elif not q.identified:
        notes.append("Some parameters are barely identified, so the intervals are rough.")
    return notes
