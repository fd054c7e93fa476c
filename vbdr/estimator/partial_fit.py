"""Learning from further batches, for `partial_fit`."""

from typing import cast

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from vbdr.engine.rows.padding import bucket, pad_rows
from vbdr.engine.state import State
from vbdr.engine.verbs import minibatch_step
from vbdr.estimator.ensemble.average import Ensemble
from vbdr.estimator.ensemble.designs import as_data
from vbdr.estimator.ensemble.members import Member
from vbdr.estimator.features.tables import TableLike
from vbdr.estimator.features.training import Inputs
from vbdr.estimator.fitted import Fitted
from vbdr.estimator.report.uncertainty import uncorrected_uncertainty
from vbdr.estimator.response.reading import read_rows
from vbdr.estimator.response.scale import Latent, Response

_PASSES_PER_BATCH = 4
_LIMIT = 300  # standard deviations


def extend(fitted: Fitted, X: TableLike, y: TableLike, sample_weight: ArrayLike | None) -> Fitted:
    """Blend one more batch into every member."""
    inputs = fitted.inputs(X)
    recorded, weights = read_rows(y, sample_weight, len(inputs.z))
    kept = (weights > 0) & ~np.isnan(recorded.points[:, 0])
    if not kept.any():
        return fitted
    inputs = inputs._replace(z=np.clip(inputs.z, -_LIMIT, _LIMIT)).take(kept)
    recorded, weights = fitted.response.admit(recorded.take(kept)), weights[kept]
    total = float(fitted.summarised.members[0].totals.weight) + weights.sum()
    recorded = fitted.response.unrounded(recorded, np.random.default_rng([fitted.seed, int(total)]))

    def extended(ensemble: Ensemble, response: Response) -> Ensemble:
        return _extended(ensemble, inputs, response.latent(recorded, _LIMIT), weights, total)

    predictors = tuple(extended(ensemble, fitted.response) for ensemble in fitted.predictors)
    summarised = extended(fitted.summarised, fitted.summary_response)
    uncertainty = fitted.uncertainty and uncorrected_uncertainty(summarised)
    return fitted.replace(predictors=predictors, summarised=summarised, uncertainty=uncertainty)


def _extended(
    ensemble: Ensemble, inputs: Inputs, latent: Latent, weights: np.ndarray, total: float
) -> Ensemble:
    # More than the batch's share of the rows, so that sums made under early posteriors fade.
    share = max(weights.sum() / total, min((weights.sum() / total) ** 0.7, weights.sum() / 2000))
    rate = 1 - (1 - share) ** (1 / _PASSES_PER_BATCH)
    x, gate_x = ensemble.designs.build(inputs)
    dtype = ensemble.members[0].elbo.dtype
    batch = pad_rows(as_data(x, gate_x, latent.y, latent.ends, weights), bucket(len(x)))
    batch = jax.tree.map(lambda array: array.astype(dtype), batch)

    def advance(member: Member) -> Member:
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
