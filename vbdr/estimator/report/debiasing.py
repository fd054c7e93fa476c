"""The doubly robust estimate of an average effect, for a fit that has no posterior for it.

A flexible fit shrinks an effect, and confounds it with what it has not quite learned. A weighted
sum of held-out errors removes that bias (Chernozhukov and others, 2018). The weights are the
effect's Riesz representer, which is fitted by least squares (Chernozhukov, Newey and Singh, 2022).

With m the halves' prediction, e_n row n's out-of-fold error and α_n its weight,

    θ = mean[m(x, t1) − m(x, t0)] + Σ_n α_n e_n

Its variance is Σ (α_n e_n)², with a group's terms added up first, plus that between the splits.
"""

from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike
from scipy import stats

from vbdr.estimator.features.cross_fitting import Mask
from vbdr.estimator.features.training import Inputs
from vbdr.estimator.fitted import Fitted
from vbdr.estimator.learners import ridge
from vbdr.estimator.learners.base import Task
from vbdr.estimator.learners.trees import boosting
from vbdr.estimator.prediction.predictor import Predictor
from vbdr.estimator.report.halves import Halves, value_of
from vbdr.estimator.response.scalar import Scalar
from vbdr.inference.bands import Band

_PENALTY = 0.1  # rows; more would leave bias where few rows are alike
_ROWS_PER_TERM = 50  # for the features that may change the effect


def _refuse_unobserved(fitted: Fitted, of: str) -> None:
    """The correction needs each row's error in what is averaged."""
    if fitted.training().y.shape[1] > 1:
        raise ValueError("An effect needs a y with one column.")
    rates = not isinstance(fitted.summary_response, Scalar)
    if fitted.training().censored.any() or of == "density" or (rates and of != "mean"):
        raise ValueError(
            "This fit is flexible, so an effect must be corrected by its errors. Those are unknown "
            "for censored rows, for a density, and with an exposure for all but the mean. Fit "
            "with learn_features=False and target_transform='identity' for a linear model's effect."
        )


def effect(
    fitted: Fitted,
    refit: Callable[[], Halves],
    settings: list[Inputs],
    own: Bool[np.ndarray, " F"],
    of: str,
    at: ArrayLike | None,
    level: float,
) -> Band:
    """From the first of the two `settings` to the second. They differ in their `own` features."""
    _refuse_unobserved(fitted, of)
    value_of(fitted.predictor, settings[0].take(slice(1)), of, at)  # checks them before the refits
    rows, response, halves = fitted.training(), fitted.summary_response, refit()
    y = rows.outcome[:, 0]
    y = y.clip(*response.extent) if isinstance(response, Scalar) else y / rows.outcome[:, -1]

    def errors(predictor: Predictor, held: Mask) -> np.ndarray:
        dist = predictor.distribution(rows.inputs.take(held))
        if at is None:
            return y[held] - dist.mean()
        if of == "cdf":
            return (y[held] <= np.asarray(at)) - dist.cdf(at)
        step = np.minimum(at, 1 - np.asarray(at)) / 2
        below, value, above = dist.quantile(np.add(at, step * np.array([[-1], [0], [1]])))
        return (dist.cdf(value) - (y[held] <= value)) * (above - below) / (2 * step)

    def change(predictor: Predictor) -> float:
        before, after = (value_of(predictor, inputs, of, at).mean() for inputs in settings)
        return float(after - before)

    changes = [np.mean(list(map(change, split.fits))) for split in halves]
    terms = _representer(fitted, settings, own) * [split.out_of_fold(errors) for split in halves]
    estimates, terms = changes + terms.sum(1), terms.mean(0)
    if rows.grouped:
        terms = np.bincount(rows.units, terms)
    elif fitted.rows_per_weight is None:  # each copy of a row is an observation
        terms = terms / np.sqrt(np.maximum(rows.weights, 1))
    spread = np.sqrt(terms @ terms + estimates.var(ddof=1))
    reach = stats.t.ppf((1 + level) / 2, len(terms) - 1) * spread
    return Band(*estimates.mean() + reach * np.array([-1, 0, 1]))


def _representer(
    fitted: Fitted, settings: list[Inputs], own: Bool[np.ndarray, " F"]
) -> Float[np.ndarray, " N"]:
    """Weights on the training rows that give the effect of any sum of the terms below."""
    rows, step = fitted.training(), (settings[1].z - settings[0].z).mean(0)
    rows = rows.replace(weights=rows.weights * rows.information)
    dose = lambda inputs: inputs.z @ step / (np.linalg.norm(step) + 1e-30)
    task = Task(rows, dose(rows), fitted.encoder.layout(), fitted.scaler, np.ones(len(own)), 0)
    basis, propensity = (
        ridge.choose_basis(task),
        boosting.learn(task.replace(importance=~own * 1.0)),
    )
    ranked = task.replace(importance=propensity.learner.gains + 1e-6 * ~own)
    modifiers = ranked.leading(len(task.y) // _ROWS_PER_TERM)

    def terms(inputs: Inputs, expected: np.ndarray) -> np.ndarray:
        others = np.column_stack([expected, inputs.z[:, modifiers]])
        return np.column_stack([basis.expand(inputs), expected, dose(inputs)[:, None] * others])

    def chunks(inputs: Inputs, expected: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        return ((at, terms(inputs.take(at), expected[at])) for at in ridge.chunks(inputs))

    expected = propensity.learner.predict(settings[0])
    before, after = (sum(own.sum(0) for _, own in chunks(s, expected)) for s in settings)
    gram = sum(
        own.T * task.weights[at] @ own for at, own in chunks(rows.inputs, propensity.predictions)
    )
    slopes = np.linalg.solve(
        gram + _PENALTY * np.eye(np.size(after)), (after - before) / len(expected)
    )
    found = [own @ slopes for _, own in chunks(rows.inputs, propensity.predictions)]
    return task.weights * np.concatenate(found)
