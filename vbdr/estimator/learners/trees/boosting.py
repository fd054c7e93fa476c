"""Boosted trees: the average of four models, each of which left a fold out."""

import contextlib
import re

import numpy as np
from jaxtyping import Float

from vbdr._base import pool
from vbdr.estimator.features.cross_fitting import Mask, cross_fit
from vbdr.estimator.features.training import Inputs
from vbdr.estimator.learners.base import Kind, Learned, Learner, Task
from vbdr.estimator.learners.trees import randomised
from vbdr.estimator.learners.trees.arrays import Tree, Trees

# LightGBM's logger serves only the thread that first imports it, which must be the user's.
try:
    import lightgbm
except (ImportError, OSError):  # its wheels need the system's OpenMP, which macOS lacks
    lightgbm = None  # type: ignore[assignment]

_STRETCH = 20  # rounds between looks at the held-out rows
_MOST_ROUNDS = 600  # a limit on time
_LEAST_GAIN = 0.004  # of the squared error, in two stretches


class Boosted(Learner):
    """`gains` is each feature's share of what the splits explain."""

    trees: Trees
    offset: Float[np.ndarray, ""]
    gains: Float[np.ndarray, " F"]

    @property
    def kind(self) -> Kind:
        return Kind("boosted trees")

    def predict(self, inputs: Inputs) -> Float[np.ndarray, "N 1"]:
        return (self.offset + self.trees.predict(inputs.z))[:, None]


class Booster:
    """Least-squares boosting on the rows `kept`, which predicts the others as it grows."""

    def __init__(self, task: Task, kept: Mask) -> None:
        x, y, weights = task.z_from(kept), task.y_from(kept)[kept], task.weights[kept]
        settings = {
            "objective": "regression",
            "boost_from_average": False,
            "learning_rate": 0.1,
            "num_leaves": int(np.clip(len(x) ** 0.5 / 3, 4, 64)),
            "min_data_in_leaf": int(np.clip(len(x) ** 0.5 / 6, 2, 40)),
            "min_data_in_bin": 1,
            "feature_fraction_bynode": 0.4 if x.shape[1] > 2 else 1.0,
            "lambda_l2": 3.0,
            "seed": int(task.generator("boosting").integers(2**31)),
            "num_threads": 1,  # the folds run side by side
            "force_col_wise": True,
            "deterministic": True,
            "feature_pre_filter": False,
            "verbosity": -1,
        }
        self.mean, self._held = float(np.average(y, weights=weights)), x[~kept]
        rows = lightgbm.Dataset(x[kept], y - self.mean, weight=weights, params=settings)
        self._model = lightgbm.Booster(settings, rows)
        self._predictions = np.full(len(self._held), self.mean)

    def grow(self) -> np.ndarray:
        first = self._model.current_iteration()
        # LightGBM's log level belongs to a thread, and is set by a call that takes settings.
        self._model.predict(self._held[:1], 0, 1, num_threads=1, verbosity=-1)
        for _ in range(_STRETCH):
            self._model.update()
        if self._model.current_iteration() > first:  # it adds no tree where no split gains
            self._predictions += self._model.predict(self._held, first, _STRETCH, num_threads=1)
        return self._predictions

    def trees(self, rounds: int) -> tuple[list[Tree], np.ndarray]:
        """The first trees, and each feature's total gain in them."""
        text = self._model.model_to_string(rounds).partition("end of trees")[0]
        return _read_trees(text), self._model.feature_importance("gain", rounds)


def _read_trees(text: str) -> list[Tree]:
    """LightGBM lists splits and leaves apart, and writes leaf i as the child −1 − i."""
    names = ("num_leaves", "split_feature", "threshold", "left_child", "right_child", "leaf_value")
    lines = (" ".join(re.findall(f"\n{name}=(.*)", text)) for name in names)
    leaves, feature, threshold, left, right, value = (
        np.array(line.split(), float) for line in lines
    )
    splits, sizes = leaves.astype(int) - 1, 2 * leaves.astype(int) - 1
    is_split = np.arange(sizes.sum()) < (sizes.cumsum() - sizes + splits).repeat(sizes)
    child = lambda c: np.where(c < 0, splits.repeat(splits) - 1 - c, c)
    whole, real = np.full((3, len(is_split)), -1), np.zeros((2, len(is_split)))
    whole[:, is_split] = feature, child(left), child(right)
    real[0, is_split], real[1, ~is_split] = threshold, value
    ends = zip(sizes.cumsum() - sizes, sizes.cumsum(), strict=True)
    return [
        Tree(whole[0, a:b], real[0, a:b], whole[1, a:b], whole[2, a:b], real[1, a:b])
        for a, b in ends
    ]


def learn(task: Task) -> Learned[Boosted]:
    if lightgbm is None:
        trees, predictions, gains = randomised.learn(task, task.z_from, leaf_rows=3)
        return Learned(Boosted(trees, np.zeros(()), gains), predictions[:, None])
    # A thread on which LightGBM was told to be quiet stays quiet, so it must not be the user's.
    with contextlib.closing(pool.OwnThread()) as thread:
        return thread.call(lambda: _boost(task))


def _boost(task: Task) -> Learned[Boosted]:
    boosters = cross_fit(task.rows.coarse_folds, lambda kept: Booster(task, kept))
    # All folds stop together, so that one number is tuned on the held-out rows, and not four.
    history, best = [], (np.inf, 0, task.y)
    for rounds in range(_STRETCH, _MOST_ROUNDS + 1, _STRETCH):
        pool.stop_if_cancelled()
        predictions = boosters.out_of_fold(lambda booster, _: booster.grow())
        history.append(task.error(predictions) ** 2)
        best = min(best, (history[-1], rounds, predictions), key=lambda entry: entry[0])
        if len(history) > 2 and history[-1] > (1 - _LEAST_GAIN) * history[-3]:
            break

    trees, gains = zip(*pool.map(lambda own: own.trees(best[1]), boosters.fits), strict=True)
    learner = Boosted(
        Trees.of([tree for fold in trees for tree in fold], 1 / len(trees)),
        np.array(np.mean([booster.mean for booster in boosters.fits])),
        np.sum(gains, 0) / (np.sum(gains) + 1e-30),
    )
    return Learned(learner, best[2][:, None])
