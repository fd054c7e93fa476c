"""What it tells that a value is missing, where training had only a few such rows.

In the fit, an indicator marks those rows, and keeps them from misleading it. But so few cannot
teach the base learners or the gate what to do with another. So a prediction is made with the mark
off, and is then shifted as far as the marked rows clearly were.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from vbdr._base.numerics import namespace, product
from vbdr.estimator.features.encoding import Layout
from vbdr.estimator.features.training import Inputs, Training
from vbdr.estimator.prediction.change import Change
from vbdr.extend import Pytree

_CLEAR = 2.0  # standard errors, within which a shift is taken for chance
_MARKED_ROWS, _LEAST_EACH = 400, 4  # each is predicted under every imputation
_OTHER_ROWS = 500  # which show the usual error


class Marks(Pytree):
    """The indicators' positions among the `features`, and their values when they are `off`."""

    features: Int[np.ndarray, " C"]
    off: Float[np.ndarray, " C"]
    shift: Float[np.ndarray, "C P"]
    variance: Float[np.ndarray, "C P"]

    def removed(self, inputs: Inputs) -> Inputs:
        xp, z = namespace(inputs.z), inputs.z
        places = xp.arange(z.shape[1])[:, None] == self.features[None]
        off = (places * self.off[None]).sum(1).astype(z.dtype)
        return inputs._replace(z=xp.where(places.any(1)[None], off[None], z))

    def change(self, inputs: Inputs) -> Change:
        """Several marks are averaged, since their shifts may come from the same rows."""
        on = (inputs.z[:, self.features] > self.off[None] + 1e-3).astype(inputs.z.dtype)
        on /= on.sum(1, keepdims=True).clip(1)
        variance = product(on, self.variance)
        return Change(product(on, self.shift), variance, 0 * variance)


def learn_marks(
    moments: Callable[[Inputs], Any], rows: Training, unit: float, layout: Layout, seed: int
) -> Marks | None:
    """`moments` gives the mean and the variance over imputations, on a scale of `unit` times y."""
    features = layout.marks[np.ptp(rows.z[:, layout.marks], axis=0) > 0]
    if not len(features):
        return None
    off, zeros = rows.z[:, features].min(0), np.zeros((len(features), rows.y.shape[1]))
    marks, on = Marks(features, off, zeros, zeros), rows.z[:, features] > off
    order = np.random.default_rng([seed, 10]).permutation(len(on))
    each = max(_MARKED_ROWS // len(features), _LEAST_EACH)
    marked = [order[column[order]][:each] for column in on.T]
    others = order[~on.any(1)[order]][:_OTHER_ROWS]
    chosen = np.unique(np.concatenate([*marked, others]))
    rows, on = rows.take(chosen), on[chosen]

    unknown = on @ (layout.sources[features, None] == layout.sources[None])
    unknown[:, features] = False
    mean, spread = moments(marks.removed(rows.inputs)._replace(unknown=unknown))
    errors, weights = unit * rows.y - mean, rows.weights * rows.information
    usual = weights * (~on.any(1) + 1e-9)  # every row may have a mark
    errors -= np.average(errors, 0, usual)
    noise = np.average(errors**2, 0, usual) / rows.information[:, None]
    precision = rows.weights[:, None] / (spread + noise + 1e-12)
    variance = 1 / (on.T @ precision)
    shift = variance * (on.T @ (precision * errors))
    kept = np.maximum(1 - _CLEAR**2 * variance / (shift**2 + 1e-300), 0)
    # As if the shift were real with that probability, so that a doubtful one widens the interval.
    return marks.replace(shift=kept * shift, variance=kept * (variance + (1 - kept) * shift**2))
