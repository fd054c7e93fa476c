"""Learning from further batches, for `partial_fit`."""

from typing import Any, cast

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from vbdr.data import Data
from vbdr.engine.rows.padding import bucket, pad_rows
from vbdr.engine.state import State
from vbdr.engine.verbs import minibatch_step
from vbdr.estimator.ensemble.members import Member
from vbdr.estimator.features.tables import TableLike
from vbdr.estimator.fitted import Fitted
from vbdr.estimator.response.reading import read_rows
from vbdr.inference import linear_response

_PASSES_PER_BATCH = 4


def extend(fitted: Fitted, X: TableLike, y: TableLike, sample_weight: ArrayLike | None) -> Fitted:
    """Blend one more batch into every member."""
    z = fitted.standardise(X)
    y, weights = read_rows(y, sample_weight, len(z))
    total = float(fitted.summarised.totals.weight) + weights.sum()
    y = fitted.response.standardise(y, np.random.default_rng([fitted.seed, int(total)]))
    y, z = np.clip(y, -300, 300), np.clip(z, -300, 300)
    # More than the batch's share of the rows, so that sums made under early posteriors fade.
    share = max(weights.sum() / total, min((weights.sum() / total) ** 0.7, weights.sum() / 2000))
    rate = 1 - (1 - share) ** (1 / _PASSES_PER_BATCH)
    designs, dtype = fitted.designs_by_member(z), fitted.summarised.elbo.dtype

    def advance(member: Member) -> Member:
        x, gate_x = designs[member.uses_networks]
        batch = Data(x, y[:, 0] if y.shape[1] == 1 else y, gate_x, weights)
        batch = jax.tree.map(lambda a: a.astype(dtype), pad_rows(batch, bucket(len(y))))
        zero: Any = np.int32(0)
        state = State(member.posterior, cast(Array, member.elbo), zero, zero, member.totals, None)
        for _ in range(_PASSES_PER_BATCH):
            state = minibatch_step(fitted.model, batch, state, total_weight=total, rate=rate)
        state = jax.tree.map(np.array, state)
        if state.num_refused:
            raise FloatingPointError("This batch overflowed, and the estimator is unchanged.")
        return member.replace(posterior=state.posterior, totals=state.totals, elbo=state.elbo)

    members, summarised = tuple(map(advance, fitted.members)), advance(fitted.summarised)
    uncertainty = fitted.uncertainty and linear_response.mean_field(
        fitted.model, summarised.posterior
    )
    return fitted.replace(members=members, summarised=summarised, uncertainty=uncertainty)
