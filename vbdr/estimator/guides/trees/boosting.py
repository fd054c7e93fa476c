"""Boosted trees: the average of four models, each of which left a fold out."""

import contextlib

import numpy as np
from jaxtyping import Float

from vbdr._base import pool
from vbdr.estimator.features.training import Inputs
from vbdr.estimator.guides.base import Guide, Kind, Learned, Task
from vbdr.estimator.guides.trees import boosters
from vbdr.estimator.guides.trees.arrays import Trees

_STRETCH = 20  # rounds between looks at the held-out rows
_MOST_ROUNDS = 600  # a limit on time
_LEAST_GAIN = 0.004  # of the squared error, in two stretches


class Boosted(Guide):
    """`gains` is each feature's share of what the splits explain."""

    trees: Trees
    offset: Float[np.ndarray, ""]
    gains: Float[np.ndarray, " F"]

    @property
    def kind(self) -> Kind:
        return Kind("boosted trees")

    def guess(self, inputs: Inputs) -> Float[np.ndarray, "N 1"]:
        return (self.offset + self.trees.predict(inputs.z))[:, None]


def learn(task: Task, rough: bool = False) -> Learned[Boosted]:
    """A `rough` fit is one quick model, and has guesses for one fold only."""
    # A thread on which LightGBM was told to be quiet stays quiet, so it must not be the user's.
    with contextlib.closing(pool.OwnThread()) as thread:
        return thread.call(lambda: _learn(task, rough))


def _learn(task: Task, rough: bool) -> Learned[Boosted]:
    held_out = task.held_out(4)[: 1 if rough else None]
    growth = boosters.Growth(
        rate=0.2 if rough else 0.1,
        leaves=int(np.clip(len(task.y) ** 0.5 / 3.0, 4, 64)),
        leaf_rows=int(np.clip(len(task.y) ** 0.5 / 6.0, 2, 40)),
        feature_share=0.4 if task.inputs.z.shape[1] > 2 else 1.0,
        seed=int(task.generator("boosting").integers(2**31)),
    )

    def begin(held: np.ndarray) -> tuple[boosters.Booster, np.ndarray, float]:
        x, y, weights = (
            task.features_without(held),
            task.y_without(held)[~held],
            task.weights[~held],
        )
        mean = float(np.average(y, weights=weights))
        return boosters.available()(x[~held], y - mean, weights, growth), x[held], mean

    folds = pool.map(begin, held_out)
    # All folds stop together, so that one number is tuned on the held-out rows, and not four.
    seen, history = np.any(held_out, 0), []
    best = (np.inf, 0, task.y)
    for rounds in range(_STRETCH, _MOST_ROUNDS + 1, _STRETCH):
        guesses = np.full(len(task.y), np.nan)
        pool.stop_if_cancelled()
        grown = pool.map(lambda fold: fold[2] + fold[0].grow(_STRETCH, fold[1]), folds)
        for held, values in zip(held_out, grown, strict=True):
            guesses[held] = values
        history.append(task.weights[seen] @ (task.y - guesses)[seen] ** 2)
        best = min(best, (history[-1], rounds, guesses), key=lambda entry: entry[0])
        if len(history) > 2 and history[-1] > (1 - _LEAST_GAIN) * history[-3]:
            break

    trees, gains = zip(*pool.map(lambda fold: fold[0].trees(best[1]), folds), strict=True)
    guide = Boosted(
        Trees.of([tree for fold in trees for tree in fold], 1 / len(folds)),
        np.array(np.mean([fold[2] for fold in folds])),
        np.sum(gains, 0) / (np.sum(gains) + 1e-30),
    )
    return Learned(guide, best[2][:, None])
