"""From a table to a `Fitted`: features, response, base learners, ensemble, report."""

import numpy as np
from numpy.typing import ArrayLike

from vbdr._base.placement import led_by_host
from vbdr.estimator.blas import one_blas_thread
from vbdr.estimator.calibration.overlap import row_hashes, smallest
from vbdr.estimator.ensemble.finding import find_predictor, with_new_groups
from vbdr.estimator.ensemble.grouping import unnamed_groups
from vbdr.estimator.ensemble.problem import Problem
from vbdr.estimator.features.folds import read_groups
from vbdr.estimator.features.preparing import training_rows
from vbdr.estimator.features.reading.tables import TableLike, read_table
from vbdr.estimator.fitted import Fitted
from vbdr.estimator.notices import warn
from vbdr.estimator.report.uncertainty import posterior_uncertainty
from vbdr.estimator.response.base import Response
from vbdr.estimator.response.outliers import keep_explained
from vbdr.estimator.response.rates import Rates
from vbdr.estimator.response.reading import read_exposure, read_rows
from vbdr.estimator.response.scalar import Scalar
from vbdr.estimator.response.vector import Vector
from vbdr.estimator.response.weights import rows_per_copy, rows_per_weight
from vbdr.estimator.settings import Settings


@led_by_host
@one_blas_thread()
def fit_table(
    settings: Settings,
    X: TableLike,
    y: TableLike,
    sample_weight: ArrayLike | None,
    groups: ArrayLike | None,
    exposure: ArrayLike | None = None,
) -> Fitted:
    table = read_table(X)
    recorded, weights = read_rows(y, sample_weight, table.num_rows)
    # A row that is open at both ends says nothing.
    kept = (weights > 0) & ~np.isnan(recorded.points[:, 0])
    if not kept.any():
        raise ValueError("Every row of y is open at both ends, so there is nothing to fit.")
    labels = None if groups is None else read_groups(groups, len(kept))[kept]
    table, recorded, weights = table.take(kept), recorded.take(kept), weights[kept]
    factor = rows_per_weight(weights, settings.weight_type)
    weights = weights if factor is None else weights * factor
    if weights.sum() < 10:
        warn(f"With only {weights.sum():.3g} rows, the density is mostly a guess.")

    if exposure is None:
        outcome, kind = np.hstack(recorded), Scalar if recorded.lower.shape[1] == 1 else Vector
        response: Response = kind.learn(settings, recorded, weights)
    else:
        outcome = np.column_stack([*recorded, read_exposure(exposure, len(kept))[kept]])
        response = Rates.learn(settings, outcome, weights)
    latent, information = response.start(outcome, weights)
    encoder, scaler, rows, limits = training_rows(
        table, latent.y, weights, labels, settings.seed, outcome, information, factor is None
    )
    if settings.weight_type == "auto" and factor is None:
        factor = rows_per_copy(rows, encoder.layout())
        rows = rows.replace(weights=rows.weights * (factor or 1))
    if latent.clipped.any():
        response, rows = keep_explained(response, rows, settings.seed)

    problem = Problem.of(settings, encoder, scaler, response, rows)
    predictor, found = find_predictor(problem)
    if unnamed := unnamed_groups(problem):
        problem, predictor = unnamed[0], with_new_groups(predictor, *unnamed)
    fitted = Fitted(
        encoder=encoder,
        scaler=scaler,
        outlier_limits=limits,
        predictor=predictor,
        summary_response=response,
        summarised=found.summarised,
        uncertainty=posterior_uncertainty(
            found.summarised, response, problem.training, settings.seed
        ),
        inclusion=found.inclusion,
        gate_inclusion=found.gate_inclusion,
        left_out=found.left_out,
        seed=settings.seed,
        score_gap=max(float(found.score_gap), 0.0),
        rows_per_weight=factor,
        first_weight=float(rows.weights.sum()),
        hashes=smallest(row_hashes(table, recorded)),
    )
    needs_rows = fitted.needs_refits(np.ones(rows.z.shape[1], bool))
    return fitted.replace(rows=problem.training if settings.keep_rows and needs_rows else None)
