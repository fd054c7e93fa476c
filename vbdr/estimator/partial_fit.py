"""Learning from further batches, for `partial_fit`."""

import contextlib
from typing import cast

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from vbdr import State, censored, minibatch_step
from vbdr._base.placement import led_by_host
from vbdr._base.pytree import cast_floats
from vbdr.engine.rows.padding import bucket, pad_rows
from vbdr.estimator.calibration.overlap import row_hashes, smallest
from vbdr.estimator.features.preparing import warn_of_outliers
from vbdr.estimator.features.reading.joining import join
from vbdr.estimator.features.reading.tables import Table, TableLike, read_table
from vbdr.estimator.features.training import Inputs
from vbdr.estimator.fitted import EarlyRows, Fitted
from vbdr.estimator.fitting import fit_table
from vbdr.estimator.notices import warn
from vbdr.estimator.prediction.average import Ensemble
from vbdr.estimator.prediction.members import Member
from vbdr.estimator.report.uncertainty import uncorrected_uncertainty
from vbdr.estimator.response.base import Latent, as_data
from vbdr.estimator.response.outliers import warn_if_clipped
from vbdr.estimator.response.reading import Recorded, read_rows
from vbdr.estimator.response.weights import rows_per_weight
from vbdr.estimator.settings import Settings

_PASSES_PER_BATCH = 4  # the gate needs a few steps to follow the experts
_SETTLED = 2000  # rows, from which a fit has found its base learners and its experts
_SMALL_START = 500  # rows; a fit to fewer may have too few experts for a long stream
_FEW = 0.2  # of a batch; more far values than this are a real change
_LIMIT = 300  # standard deviations; one batch must not overflow the sums


@led_by_host
def learn_more(
    settings: Settings,
    fitted: Fitted | None,
    X: TableLike,
    y: TableLike,
    sample_weight: ArrayLike | None,
) -> Fitted:
    """While the rows are few they are kept, and fitted afresh each time that they double."""
    table = read_table(X) if fitted is None else fitted.encoder.as_trained(X)
    recorded, weights = read_rows(y, sample_weight, table.num_rows)
    rows, weighted = EarlyRows(table, *recorded, weights, 0), sample_weight is not None
    if fitted is not None:
        fitted.predictor.response.check_width(recorded)
        if fitted.early is None:
            return _extend(settings, fitted, table, recorded, weights, weighted)
        rows = _joined(fitted.early, rows)
    count = len(rows.weights)
    if fitted is not None and count < min(2 * rows.num_fitted, _SETTLED):
        # A batch unlike the first rows, such as one outside their support, leads to a refit.
        with contextlib.suppress(ValueError):
            return _extend(settings, fitted, table, recorded, weights, weighted).replace(early=rows)
    exact = (rows.lower == rows.upper).all()
    y = rows.lower if exact else censored(rows.lower[:, 0], rows.upper[:, 0])
    fitted = fit_table(settings, rows.table, y, rows.weights, None)
    return fitted.replace(early=rows.replace(num_fitted=count) if count < _SETTLED else None)


def _joined(early: EarlyRows, batch: EarlyRows) -> EarlyRows:
    columns = tuple(map(join, early.table.columns, batch.table.columns))
    names = ("lower", "upper", "weights")
    arrays = {name: np.concatenate([vars(early)[name], vars(batch)[name]]) for name in names}
    return early.replace(table=early.table.replace(columns=columns), **arrays)


def _as_counts(settings: Settings, fitted: Fitted, weights: np.ndarray) -> np.ndarray:
    """Relative weights keep the scale of the first batch."""
    return weights * (fitted.rows_per_weight or rows_per_weight(weights, settings.weight_type) or 1)


def _tamed(fitted: Fitted, inputs: Inputs) -> tuple[Fitted, Inputs]:
    """Clip a batch's few wild values. If most of a column has moved, that is a real change."""
    wild = fitted.scaler.is_wild(inputs.z)
    wild &= wild.mean(0) < _FEW
    if not wild.any():
        return fitted, inputs
    warn_of_outliers(fitted.encoder, np.asarray(wild.any(0)))
    limits = fitted.outlier_limits.including(fitted.scaler, inputs.z, wild)
    return fitted.replace(outlier_limits=limits), inputs._replace(
        z=limits.clip(fitted.scaler, inputs.z)
    )


def _extend(
    settings: Settings,
    fitted: Fitted,
    table: Table,
    recorded: Recorded,
    weights: np.ndarray,
    weighted: bool,
) -> Fitted:
    """Blend one more batch into every member."""
    fitted, inputs = _tamed(fitted, fitted.standardised(table))
    kept = (weights > 0) & ~np.isnan(recorded.points[:, 0])
    if not kept.any():
        return fitted
    inputs = inputs._replace(z=np.clip(inputs.z, -_LIMIT, _LIMIT)).take(kept)
    predictor, recorded = fitted.predictor, recorded.take(kept)
    predictor.response.admit(recorded)
    weights = _as_counts(settings, fitted, weights[kept]) if weighted else weights[kept]
    before = float(fitted.summarised.members[0].totals.weight)
    total, first = before + float(weights.sum()), fitted.first_weight
    if fitted.early is None and first < _SMALL_START and before < 8 * first <= total:
        warn(
            f"This model was fitted to {first:.0f} rows, and partial_fit cannot add the experts "
            f"that {total:.0f} would support. Fit it again, or use partial_fit from the start."
        )

    latent = predictor.response.latent(recorded, _LIMIT)
    warn_if_clipped(latent.clipped)
    exact = latent.y if recorded.exact.all() else None
    adjustments = (step.extended(exact, total) for step in predictor.adjustments)
    ensembles = tuple(_extended(e, inputs, latent, weights, total) for e in predictor.ensembles)
    untransformed = fitted.summary_response.latent(recorded, _LIMIT)
    summarised = _extended(fitted.summarised, inputs, untransformed, weights, total)
    hashes = row_hashes(table.take(kept), recorded)
    return fitted.replace(
        predictor=predictor.replace(
            ensembles=ensembles, adjustments=tuple(filter(None, adjustments))
        ),
        summarised=summarised,
        uncertainty=fitted.uncertainty and uncorrected_uncertainty(summarised),
        rows=None,
        hashes=smallest(hashes if fitted.hashes is None else np.r_[fitted.hashes, hashes]),
    )


def _extended(
    ensemble: Ensemble, inputs: Inputs, latent: Latent, weights: np.ndarray, total: float
) -> Ensemble:
    # More than the batch's share of the rows, so that sums made under early posteriors fade.
    share = max(weights.sum() / total, min((weights.sum() / total) ** 0.7, weights.sum() / 2000))
    rate = 1 - (1 - share) ** (1 / _PASSES_PER_BATCH)
    x, gate_x = ensemble.designs.build(inputs)
    dtype = ensemble.members[0].elbo.dtype

    def advance(member: Member) -> Member:
        batch = as_data(member.seen(x), gate_x, latent, weights)
        batch = cast_floats(pad_rows(batch, bucket(len(x))), dtype)
        elbo, zero = cast(tuple[Array, Array], (member.elbo, np.int32(0)))
        state = State(member.posterior, elbo, zero, zero, member.totals, None)
        for _ in range(_PASSES_PER_BATCH):
            state = minibatch_step(ensemble.model, batch, state, total_weight=total, rate=rate)
        state = jax.tree.map(np.array, state)
        if state.num_refused:
            raise FloatingPointError("This batch overflowed, and the estimator is unchanged.")
        return member.replace(posterior=state.posterior, totals=state.totals, elbo=state.elbo)

    beyond = ensemble.extrapolation and ensemble.extrapolation.covering(inputs.z)
    return ensemble.replace(members=tuple(map(advance, ensemble.members)), extrapolation=beyond)
