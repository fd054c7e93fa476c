"""Ridge regression on the features, their splines, seasons and category indicators.

Each kind of term has its own penalty, chosen by the evidence, so this is an additive model that
falls back on a line, or on the mean.
"""

import itertools

import numpy as np
from jaxtyping import Float, Int
from scipy import linalg

from vbdr._base import pool
from vbdr.estimator.features.cross_fitting import CrossFit, cross_fit
from vbdr.estimator.features.training import Inputs
from vbdr.estimator.learners.base import CROSS_TUNED_ROWS, Kind, Learner, Task
from vbdr.estimator.learners.level_effects import LevelEffects
from vbdr.extend import Pytree

_MOST_LINEAR, _MOST_KNOTS, _MOST_LEVELS = 1000, 320, 400  # terms of each kind, over all columns
_HARMONICS = np.arange(2, 9)  # enough for any pattern over months or weekdays
_CHUNK = 4096  # rows at a time, which bounds memory


class Basis(Pytree):
    """The terms: 1, lines, ramps between knots, higher harmonics of each cycle, and indicators."""

    linear: Int[np.ndarray, " lines"]
    ramp_features: Int[np.ndarray, " ramps"]
    ramp_ends: Float[np.ndarray, "ramps 2"]
    cycles: Int[np.ndarray, " cycles"]  # each one's sine, which its cosine follows
    waves: Float[np.ndarray, "cycles 2 2"]  # the offsets and factors that undo their scaling
    indicators: Int[np.ndarray, "indicators 2"]  # column and level

    def expand(self, inputs: Inputs) -> Float[np.ndarray, "N terms"]:
        z, (low, high) = inputs.z, self.ramp_ends.T
        ramps = np.clip((z[:, self.ramp_features] - low) / (high - low), 0, 1)
        raw = z[:, self.cycles[:, None] + np.arange(2)] * self.waves[:, 1] + self.waves[:, 0]
        angles = np.arctan2(raw[..., 0], raw[..., 1])[..., None] * _HARMONICS
        waves = np.concatenate([np.sin(angles), np.cos(angles)], 2).reshape(
            len(z), 2 * angles[0].size
        )
        marks = inputs.levels[:, self.indicators[:, 0]] == self.indicators[:, 1]
        return np.column_stack([np.ones(len(z)), z[:, self.linear], ramps, waves, marks])

    def kinds(self, dates: np.ndarray) -> Int[np.ndarray, " terms"]:
        """Terms with the same number share a penalty."""
        alone = np.r_[dates, self.cycles, self.cycles + 1]
        names = [
            "intercept",
            *(f"line {j}" if j in alone else "line" for j in self.linear),
            *(f"ramp {j}" for j in self.ramp_features),
            *(f"cycle {j}" for j in self.cycles.repeat(2 * len(_HARMONICS))),
            *(f"levels {c}" for c in self.indicators[:, 0]),
        ]
        return np.unique(names, return_inverse=True)[1]


class Ridge(Learner):
    basis: Basis
    coefficients: Float[np.ndarray, " terms"]
    lines: tuple[LevelEffects, ...] = ()

    @property
    def kind(self) -> Kind:
        return Kind("ridge on splines")

    def predict(self, inputs: Inputs) -> Float[np.ndarray, "N 1"]:
        terms = (self.basis.expand(inputs.take(rows)) for rows in chunks(inputs))
        shared = np.concatenate([own @ self.coefficients for own in terms])
        return (shared + sum(own.predict(inputs) for own in self.lines))[:, None]

    def _terms_of(self, task: Task, column: int) -> tuple[np.ndarray, np.ndarray]:
        """The positions of a column of categories' lines, and those of its indicators."""
        basis = self.basis
        lines = 1 + np.flatnonzero(np.isin(basis.linear, task.layout.features_of(column)))
        first = len(self.coefficients) - len(basis.indicators)
        return lines, first + np.flatnonzero(basis.indicators[:, 0] == column)

    def level_effects(self, task: Task, column: int) -> Float[np.ndarray, " levels"]:
        """What each level of a column of categories adds."""
        lines, marks = self._terms_of(task, column)
        effects, features = np.zeros(task.layout.num_levels[column]), self.basis.linear[lines - 1]
        effects[task.inputs.levels[:, column]] = (
            task.inputs.z[:, features] @ self.coefficients[lines]
        )
        effects[self.basis.indicators[marks - len(self.coefficients), 1]] += self.coefficients[
            marks
        ]
        return effects

    def with_lines(self, task: Task, own: LevelEffects) -> "Ridge":
        """They take the place of their column's terms."""
        coefficients = self.coefficients.copy()
        coefficients[np.concatenate(self._terms_of(task, own.column))] = 0
        return Ridge(self.basis, coefficients, (*self.lines, own))

    def less_lines(self, features: np.ndarray, slopes: np.ndarray) -> "Ridge":
        coefficients = self.coefficients.copy()
        coefficients[1 : 1 + len(self.basis.linear)] -= (
            self.basis.linear[:, None] == features
        ) @ slopes
        return self.replace(coefficients=coefficients)

    def effect(self, feature: int, values: Float[np.ndarray, " N"]) -> Float[np.ndarray, " N"]:
        """One feature's additive term, up to a constant."""
        basis, lines = self.basis, len(self.basis.linear)
        slope = self.coefficients[1 : 1 + lines][basis.linear == feature].sum()
        mine = np.flatnonzero(basis.ramp_features == feature)
        low, high = basis.ramp_ends[mine].T
        ramps = np.clip((values[:, None] - low) / (high - low), 0, 1)
        return slope * values + ramps @ self.coefficients[1 + lines + mine]


def chunks(inputs: Inputs) -> list[slice]:
    return [slice(first, first + _CHUNK) for first in range(0, len(inputs.z), _CHUNK)]


def learn(task: Task) -> tuple[Ridge, CrossFit[Ridge]]:
    """The fit to all the rows, and those without each fold."""
    basis, folds = choose_basis(task), task.rows.folds % 10  # each costs a factorisation

    def of_fold(fold: int) -> np.ndarray:
        """Σ w t tᵀ for t = [terms, y]."""
        part, total = task.take(folds == fold), 0.0
        for rows in chunks(part.inputs):
            terms = np.column_stack([basis.expand(part.inputs.take(rows)), part.y[rows]])
            terms *= np.sqrt(task.weights[folds == fold][rows])[:, None]
            total = total + terms.T @ terms
        return np.asarray(total)

    by_fold = dict(zip(labels := np.unique(folds), pool.map(of_fold, labels.tolist()), strict=True))
    total, kinds = np.sum([*by_fold.values()], 0), basis.kinds(task.layout.dates)
    moments = lambda kept: total - sum(by_fold[fold] for fold in np.unique(folds[~kept]))
    penalty = penalties(total, kinds)[0]
    # With a penalty per feature, a small table's own rows would flatter the out-of-fold
    # predictions.
    small = len(folds) <= CROSS_TUNED_ROWS and len(labels) == 10
    tuned = cross_fit(
        folds % 5, lambda kept: penalties(moments(kept), kinds)[0] if small else penalty
    )
    fitted = cross_fit(folds, lambda kept: Ridge(basis, solve(moments(kept), tuned.without(~kept))))
    return Ridge(basis, solve(total, penalty)), fitted


def solve(moments: np.ndarray, penalty: np.ndarray) -> np.ndarray:
    factor = linalg.cho_factor(moments[:-1, :-1] + np.diag(penalty), check_finite=False)
    return linalg.cho_solve(factor, moments[:-1, -1], check_finite=False)


def penalties(
    moments: np.ndarray,
    kinds: np.ndarray,
    start: np.ndarray | None = None,
    variance: float | None = None,
) -> tuple[np.ndarray, float]:
    """Each term's prior precision over the noise's, by MacKay's fixed point for the evidence.

    It also gives the number of parameters in use. From a `start` it takes fewer steps.
    """
    gram, cross, square, count = moments[:-1, :-1], moments[:-1, -1], moments[-1, -1], moments[0, 0]
    penalty = np.r_[1e-6, np.full(len(cross) - 1, 10.0)] if start is None else start.copy()
    for _ in range(8 if start is None else 2):
        factor = linalg.cholesky(gram + np.diag(penalty), lower=True, check_finite=False)
        root = linalg.lapack.dtrtri(factor, lower=True)[0]
        mean = root.T @ (root @ cross)
        used = 1 - penalty * (root**2).sum(0)
        misfit = max(square - mean @ cross - penalty @ mean**2, 1e-10 * square, 1e-30)
        noise = variance or misfit / max(count - used.sum(), 1)
        best = (np.bincount(kinds, used) + 0.01) * noise / (np.bincount(kinds, mean**2) + 1e-30)
        penalty[1:] = np.clip(best, 1e-7 * count, 1e4 * count)[kinds[1:]]
    return penalty, float(used.sum())


def choose_basis(task: Task) -> Basis:
    """No term is chosen by y, which would flatter the out-of-fold predictions."""
    z, layout = task.inputs.z, task.layout
    linear = np.setdiff1d(np.flatnonzero(task.importance > 0), layout.level_means)
    generator, rows = task.generator("ridge"), task.some_rows(5000, "knots")
    linear = np.sort(generator.permutation(linear)[:_MOST_LINEAR])
    curved = [j for j in np.intersect1d(linear, layout.numbers) if len(np.unique(z[rows, j])) > 2]
    count = min(int(1.5 * len(z) ** (1 / 3)), 24, _MOST_KNOTS // max(len(curved), 1))
    features: list[int] = []
    ends: list[tuple[float, float]] = []
    for j in curved if count >= 2 else ():
        values = np.unique(z[rows, j])
        knots = np.quantile(z[rows, j], np.linspace(0, 1, count + 1), method="nearest")
        knots = values if len(values) <= count + 1 else np.unique(knots)
        features += [j] * (len(knots) - 1)
        ends += itertools.pairwise(knots)

    sizes = [
        (-size, column, level)
        for column, codes in enumerate(task.inputs.levels.T[: len(layout.level_means)])
        if task.importance[layout.level_means[column]].any()
        for level, size in enumerate(np.bincount(codes))
        if size > 1
    ]
    indicators = np.array(sorted(sizes)[:_MOST_LEVELS], int).reshape(-1, 3)[:, 1:]
    cycles = layout.cycles[task.importance[layout.cycles] + task.importance[layout.cycles + 1] > 0]
    waves = cycles[:, None] + np.arange(2)
    return Basis(
        linear,
        np.array(features, int),
        np.array(ends, float).reshape(-1, 2),
        cycles,
        np.stack([task.scaler.centre[waves], task.scaler.scale[waves]], 1),
        indicators,
    )
