"""The libraries that grow boosted trees, behind one interface.

LightGBM is the quicker. But its wheels need the system's OpenMP library, which macOS and slim
containers lack, and there scikit-learn's booster stands in.
"""

import re
from typing import NamedTuple, Protocol

import numpy as np
import threadpoolctl
from sklearn.ensemble import HistGradientBoostingRegressor

from vbdr.estimator.guides.trees.arrays import Tree

# LightGBM's logger serves only the thread that first imports it, which must be the user's.
try:
    import lightgbm
except (ImportError, OSError):
    lightgbm = None  # type: ignore[assignment]

_BINS = 255  # the most that scikit-learn takes


class Growth(NamedTuple):
    rate: float
    leaves: int
    leaf_rows: int
    feature_share: float
    seed: int


class Booster(Protocol):
    """Least-squares boosting of a y whose weighted mean is zero."""

    def __init__(
        self, x: np.ndarray, y: np.ndarray, weights: np.ndarray, growth: Growth
    ) -> None: ...

    def grow(self, rounds: int, x: np.ndarray) -> np.ndarray:
        """Add trees, and predict at `x`, which is the same in every call."""

    def trees(self, rounds: int) -> tuple[list[Tree], np.ndarray]:
        """The first trees, and each feature's total gain in them."""


class LightGBM:
    def __init__(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray, growth: Growth) -> None:
        settings = {
            "objective": "regression",
            "boost_from_average": False,
            "learning_rate": growth.rate,
            "num_leaves": growth.leaves,
            "min_data_in_leaf": growth.leaf_rows,
            "min_data_in_bin": 1,
            "feature_fraction_bynode": growth.feature_share,
            "lambda_l2": 3.0,
            "seed": growth.seed,
            "num_threads": 1,  # the folds run side by side
            "force_col_wise": True,
            "deterministic": True,
            "feature_pre_filter": False,
            "verbosity": -1,
        }
        rows = lightgbm.Dataset(x, y, weight=weights, params=settings)
        self._booster, self._total = lightgbm.Booster(settings, rows), np.zeros(())

    def grow(self, rounds: int, x: np.ndarray) -> np.ndarray:
        first = self._booster.current_iteration()
        # LightGBM's log level belongs to a thread, and is set by a call that takes settings.
        self._booster.predict(x[:1], 0, 1, num_threads=1, verbosity=-1)
        for _ in range(rounds):
            self._booster.update()
        if self._booster.current_iteration() > first:  # it adds no tree where no split gains
            self._total = self._total + self._booster.predict(x, first, rounds, num_threads=1)
        return self._total

    def trees(self, rounds: int) -> tuple[list[Tree], np.ndarray]:
        text = self._booster.model_to_string(rounds).partition("end of trees")[0]
        gains = self._booster.feature_importance("gain", rounds)
        return _read_trees(text), gains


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


class ScikitLearn:
    def __init__(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray, growth: Growth) -> None:
        # Each call of `fit` would bin the rows anew, which with weights is most of its time.
        self._edges = [_bin_edges(column) for column in x.T]
        self._rows = self._binned(x), y, weights if np.ptp(weights) else None
        self._rounds = 0
        self._threads = threadpoolctl.ThreadpoolController().select(user_api="openmp")
        self._model = HistGradientBoostingRegressor(
            learning_rate=growth.rate,
            max_leaf_nodes=growth.leaves,
            min_samples_leaf=growth.leaf_rows,
            max_features=growth.feature_share,
            l2_regularization=3.0,
            early_stopping=False,
            warm_start=True,
            random_state=growth.seed,
        )

    def _binned(self, x: np.ndarray) -> np.ndarray:
        return np.column_stack(list(map(np.searchsorted, self._edges, x.T))).astype(float)

    def grow(self, rounds: int, x: np.ndarray) -> np.ndarray:
        self._rounds += rounds
        with self._threads.limit(limits=1):
            model = self._model.set_params(max_iter=self._rounds).fit(*self._rows)
            return model.predict(self._binned(x))

    def trees(self, rounds: int) -> tuple[list[Tree], np.ndarray]:
        trees, gains = [], np.zeros(self._model.n_features_in_)
        for (predictor,) in self._model._predictors[:rounds]:  # it has no public way to its trees
            nodes, leaf = predictor.nodes, predictor.nodes["is_leaf"] > 0
            left, right = (
                np.where(leaf, -1, nodes[side].astype(int)) for side in ("left", "right")
            )
            feature = nodes["feature_idx"].astype(int)
            bins, threshold = nodes["num_threshold"].astype(int), np.zeros(len(nodes))
            threshold[~leaf] = [self._edges[feature[i]][bins[i]] for i in np.flatnonzero(~leaf)]
            trees.append(Tree(feature, threshold, left, right, nodes["value"]))
            np.add.at(gains, feature[~leaf], nodes["gain"][~leaf])
        return trees, gains


def _bin_edges(column: np.ndarray) -> np.ndarray:
    """Midway between values, with about as many rows in each bin."""
    values, counts = np.unique(column, return_counts=True)
    edges = (values[1:].astype(float) + values[:-1]) / 2
    if len(values) <= _BINS:
        return edges
    after = np.searchsorted(counts.cumsum(), np.arange(1, _BINS) * len(column) / _BINS)
    return edges[np.unique(after.clip(max=len(edges) - 1))]


def available() -> type[Booster]:
    return ScikitLearn if lightgbm is None else LightGBM
