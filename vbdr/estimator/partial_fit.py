"""Learning from further batches, for `partial_fit`."""

from typing import cast

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from vbdr.data import Data
from vbdr.engine.rows.padding import bucket, pad_rows
from vbdr.engine.state import State
from vbdr.engine.verbs import minibatch_step
from vbdr.estimator.ensemble.average import Ensemble
from vbdr.estimator.ensemble.members import Member
from vbdr.estimator.features.tables import TableLike
from vbdr.estimator.features.training import Inputs
from vbdr.estimator.fitted import Fitted
from vbdr.estimator.report.uncertainty import uncorrected_uncertainty
from vbdr.estimator.response.reading import read_rows

_PASSES_PER_BATCH = 4


def extend(fitted: Fitted, X: TableLike, y: TableLike, sample_weight: ArrayLike | None) -> Fitted:
    """Blend one more batch into every member."""
    inputs = fitted.inputs(X)
    y, weights = read_rows(y, sample_weight, len(inputs.z))
    total = float(fitted.summarised.members[0].totals.weight) + weights.sum()
    y = fitted.response.standardise(y, np.random.default_rng([fitted.seed, int(total)]))
    y, inputs = np.clip(y, -300, 300), inputs._replace(z=np.clip(inputs.z, -300, 300))
    y = y[:, 0] if y.shape[1] == 1 else y
    predictors = tuple(_extended(e, inputs, y, weights, total) for e in fitted.predictors)
    summarised = _extended(fitted.summarised, inputs, y, weights, total)
    uncertainty = fitted.uncertainty and uncorrected_uncertainty(summarised)
    return fitted.replace(predictors=predictors, summarised=summarised, uncertainty=uncertainty)


def _extended(
    ensemble: Ensemble, inputs: Inputs, y: np.ndarray, weights: np.ndarray, total: float
) -> Ensemble:
    # More than the batch's share of the rows, so that sums made under early posteriors fade.
    share = max(weights.sum() / total, min((weights.sum() / total) ** 0.7, weights.sum() / 2000))
    rate = 1 - (1 - share) ** (1 / _PASSES_PER_BATCH)
    x, gate_x = ensemble.designs.build(inputs)
    dtype = ensemble.members[0].elbo.dtype
    batch = pad_rows(Data(x, y, gate_x, weights), bucket(len(y)))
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

    beyond = ensemble.extrapolation and ensemble.extrapolation.covering(inputs.z[weights > 0])
    return ensemble.replace(members=tuple(map(advance, ensemble.members)), extrapolation=beyond)
