"""Random effects: each level of a category has a line of its own, drawn from one Gaussian.

This is `MixedEffectsExperts` with one expert and no other coefficients, fitted to what an additive
model leaves over. It runs on the host, since compiling the core for each column would take longer
than the rest of a fit.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from vbdr.estimator.features.cross_fitting import cross_fit
from vbdr.estimator.features.screening import effective_size
from vbdr.estimator.features.training import Inputs
from vbdr.estimator.learners.base import EVIDENCE, Task
from vbdr.extend import Pytree, static

_STEPS = 30  # of EM
_MOST_COLUMNS, _MOST_SLOPES = 3, 2  # limits on time
_PROMISING = 3.0  # standard errors by which a score test must exceed chance


class LevelEffects(Pytree):
    """Level j of `column` adds (1, z[features]) · effects_j to y. The last row is a new level's."""

    column: int = static()
    features: Int[np.ndarray, " slopes"]
    effects: Float[np.ndarray, "levels Q"]
    covariance: Float[np.ndarray, "levels Q Q"]

    def predict(self, inputs: Inputs) -> Float[np.ndarray, " N"]:
        return (_terms(inputs, self.features) * self.effects[inputs.levels[:, self.column]]).sum(1)

    def rise(self, inputs: Inputs, step: Float[np.ndarray, "N F"]) -> Float[np.ndarray, " N"]:
        """What a `step` in the features adds to each row's own line."""
        return (step[:, self.features] * self.effects[inputs.levels[:, self.column], 1:]).sum(1)

    def variance_of_rise(self, inputs: Inputs, step: np.ndarray) -> Float[np.ndarray, " N"]:
        """For known levels. It is what the line's variance gains by the step, up to `inputs`."""
        codes, far = inputs.levels[:, self.column], _terms(inputs, self.features)
        near = far - np.pad(step[:, self.features], ((0, 0), (1, 0)))
        gained = np.einsum("np,npq,nq->n", far - near, self.covariance[codes], far + near)
        return np.maximum(gained, 0) * (codes >= 0)


class NewLevel(Pytree):
    """A level of `column` that is new has an unknown line, with this `covariance` and `df`.

    The features that are `encoded` from the column get their likeliest values, (1, z) @ `fill`.
    So a new shop is like the shops of its size.
    """

    column: int = static()
    features: Int[np.ndarray, " slopes"]
    covariance: Float[np.ndarray, "Q Q"]
    df: Float[np.ndarray, ""]
    encoded: Int[np.ndarray, " encoded"]
    fill: Float[np.ndarray, "terms encoded"]

    @classmethod
    def like(cls, task: Task, column: int, features: np.ndarray, effects: np.ndarray) -> "NewLevel":
        """One more draw from where the known levels' `effects` came from.

        They were shrunk, and what that took from their spread is in every row's error already.
        """
        count, centred = len(effects), effects - effects.mean(0)
        covariance = centred.T @ centred / max(count - 1, 1) * (1 + 1 / count)
        df = np.array(
            max(count - 1.0, 3.0)
        )  # with fewer, the predictive variance would be infinite
        encoded, (means, precision) = task.layout.features_of(column), task.moments
        fill = -np.linalg.solve(precision[np.ix_(encoded, encoded)], precision[encoded]).T
        fill[encoded] = 0
        return cls(
            column,
            features,
            covariance,
            df,
            encoded,
            np.vstack([means[encoded] - means @ fill, fill]),
        )

    def filled(self, inputs: Inputs) -> Inputs:
        rows = np.flatnonzero(inputs.levels[:, self.column] < 0)
        z = inputs.z.copy() if len(rows) else inputs.z
        z[np.ix_(rows, self.encoded)] = self.fill[0] + z[rows] @ self.fill[1:]
        return inputs._replace(z=z)

    def variance(self, inputs: Inputs) -> Float[np.ndarray, " N"]:
        terms = _terms(inputs, self.features)
        return ((terms @ self.covariance) * terms).sum(1) * (inputs.levels[:, self.column] < 0)


class Fit(NamedTuple):
    """Each training row's `predictions` come from the effects as the other folds give them."""

    effects: LevelEffects
    predictions: Float[np.ndarray, " N"]


def _terms(inputs: Inputs, features: np.ndarray) -> Float[np.ndarray, "N Q"]:
    return np.column_stack([np.ones(len(inputs.z)), inputs.z[:, features]])


def _members(task: Task, column: int) -> sparse.csc_array:
    """A product with it sums the weighted rows of each level. The last level is empty."""
    codes, rows = task.inputs.levels[:, column], np.arange(len(task.y) + 1)
    shape = task.layout.num_levels[column] + 1, len(codes)
    return sparse.csc_array((task.weights, codes, rows), shape)


def fit(task: Task, column: int, features: np.ndarray, y: Float[np.ndarray, " N"]) -> Fit:
    """The covariance of the effects and the noise are those of maximum likelihood."""
    terms, members, size = _terms(task.inputs, features), _members(task, column), 1 + len(features)
    products = (terms[:, :, None] * np.column_stack([terms, y])[:, None]).reshape(len(y), -1)
    sums_of = lambda rows: (members[:, rows] @ products[rows]).reshape(-1, size, size + 1)
    sums, square = sums_of(slice(None)), task.weights @ y**2 + 1e-12
    used, noise = sums[:, 0, 0] > 0, square / len(y) / 2
    prior = noise * np.eye(size)

    def posterior(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        covariance = np.linalg.solve(np.eye(size) + prior @ sums[..., :-1] / noise, prior[None])
        return (covariance @ sums[..., -1:])[..., 0] / noise, covariance

    for _ in range(_STEPS):
        mean, covariance = posterior(sums)
        second = covariance + mean[:, :, None] * mean[:, None]
        misfit = square - 2 * (mean * sums[..., -1]).sum() + (second * sums[..., :-1]).sum()
        prior, noise = second[used].mean(0), max(misfit, 1e-8 * square) / len(y)

    codes = task.inputs.levels[:, column]
    fitted = cross_fit(task.rows.folds, lambda kept: posterior(sums - sums_of(~kept))[0])
    predictions = fitted.out_of_fold(
        lambda effects, held: (terms[held] * effects[codes[held]]).sum(1)
    )
    return Fit(LevelEffects(column, features, *posterior(sums)), predictions)


def promising(
    task: Task, errors: Float[np.ndarray, " N"], numbers: Int[np.ndarray, " numbers"]
) -> Sequence[tuple[int, Int[np.ndarray, " slopes"]]]:
    """The columns whose levels differ in their `errors`, each with the features of its slopes."""
    z, found = task.inputs.z[:, numbers], []
    errors = errors - np.average(errors, weights=task.weights)
    for column, codes in enumerate(task.inputs.levels.T):
        if not task.importance[task.layout.features_of(column)].any():
            continue
        members = _members(task, column)
        centres = members @ z / np.maximum(members.sum(1), 1e-30)[:, None]
        scores = np.column_stack([np.ones(len(z)), z - centres[codes]]) * errors[:, None]
        # The sum of the products of pairs of rows in a level, over its standard error.
        own = members @ (task.weights[:, None] * scores**2)
        pairs = ((members @ scores) ** 2 - own).sum(0)
        variance = 2 * (own**2 - members @ (task.weights[:, None] ** 3 * scores**4)).sum(0)
        excess = pairs / np.sqrt(np.maximum(variance, 1e-20))
        best = np.argsort(-excess[1:], kind="stable")[:_MOST_SLOPES]
        if excess.max() > _PROMISING:
            found.append((-excess.max(), column, numbers[best[excess[1 + best] > _PROMISING]]))
    return [entry[1:] for entry in sorted(found, key=lambda entry: entry[0])[:_MOST_COLUMNS]]


def improves(task: Task, before: np.ndarray, after: np.ndarray) -> bool:
    """Whether the held-out errors `after` are clearly the smaller."""
    squares = [task.weights @ errors**2 + 1e-30 for errors in (before, after)]
    return bool(effective_size(task.weights) / 2 * np.log(squares[0] / squares[1]) > EVIDENCE)
