"""The estimator against the published scores of two pretrained tabular models, TabPFN and TabICL.

The study is "Benchmarking tabular foundation models for conditional density estimation", by Izbicki
and colleagues (github.com/rizbicki/tabDensityComparisons). This follows its protocol at 1,000 rows.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.preprocessing import StandardScaler

import vbdr
from benchmarks.common import announce, table, timed

PEERS = {"tabpfn": "TabPFN 2.5", "tabicl": "TabICL v2", "best_classic": "the best of 19 others"}
SEEDS, POINTS, MARGIN = range(5), 200, 0.05


def crps_on_grid(dist, y, known):
    """The study's score: of the distribution given that it lies near the range of `known`."""
    grid = known.min() + np.ptp(known) * np.linspace(-MARGIN, 1 + MARGIN, POINTS)[:, None]
    below = np.asarray(dist.cdf(grid), float)
    given = (below - below[0]) / (below[-1] - below[0])
    return np.trapezoid(np.square(given - (y <= grid)), grid, axis=0).mean()


def run(X, y, seed):
    held_out = np.random.RandomState(seed).permutation(len(y))
    test, train = held_out[: len(y) // 4], held_out[len(y) // 4 :]
    X = StandardScaler().fit(X[train]).transform(X)
    fitted, seconds = timed(lambda: vbdr.DensityRegressor(random_state=0).fit(X[train], y[train]))
    dist = fitted.predict_dist(X[test])
    return crps_on_grid(dist, y[test], y[train]), vbdr.metrics.coverage(dist, y[test]), seconds


def read(path):
    """The files hold float32. Their shortest decimals are the values that were recorded."""
    with np.load(path) as file:
        return [np.array(file[name].astype(str), float) for name in "Xy"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    where = "a folder with NAME.npz (arrays X and y) for each row of its published.csv"
    parser.add_argument("--data", type=Path, required=True, help=where)
    folder = parser.parse_args().data
    announce()
    warnings.filterwarnings("ignore", "These columns are constant")
    published = pd.read_csv(folder / "published.csv", index_col="table")[list(PEERS)]
    rows, ratios = [], []
    for name, theirs in published.iterrows():
        X, y = read(folder / f"{name}.npz")
        crps, covers, seconds = np.mean([run(X, y, seed) for seed in SEEDS], 0)
        ratios.append(crps / theirs.to_numpy())
        cells = (f"{ratio:.3f}" for ratio in ratios[-1])
        rows.append([name, f"{crps:.4g}", *cells, f"{covers:.1%}", f"{seconds:.1f}"])
    for name, average in ("median", np.median), ("geometric mean", stats.gmean):
        rows.append([name, "", *(f"{ratio:.3f}" for ratio in average(ratios, 0)), "", ""])
    over = (f"over {name}" for name in PEERS.values())
    table(["table", "CRPS", *over, "90% covers", "fit, s"], rows)
