"""Calibrated 90% intervals on the everyday tables, against conformalised quantile regression.

Both methods fit three quarters of the training rows, and calibrate on the rest.
"""

import logging
import warnings

import numpy as np
from scipy import stats

import vbdr
from benchmarks.common import announce, installed, table
from benchmarks.tables import everyday_data as data
from benchmarks.tables import tree_peers


def ours(X, y, cut, X_test):
    regressor = vbdr.DensityRegressor(random_state=0).fit(X[:cut], y[:cut])
    return regressor.calibrate(X[cut:], y[cut:]).predict_dist(X_test).interval(0.9)


def mapie(X, y, cut, X_test):
    """On the tuned quantile boosters of the everyday benchmark."""
    from mapie.regression import ConformalizedQuantileRegressor

    read = tree_peers.lightgbm_reader(X[:cut])
    models = tree_peers.quantile_boosters(read(X[:cut]), y[:cut], (0.05, 0.95, 0.5))
    regressor = ConformalizedQuantileRegressor(models, confidence_level=0.9, prefit=True)
    regressor.conformalize(read(X[cut:]), y[cut:])
    return np.sort(regressor.predict_interval(read(X_test))[1][:, :, 0]).T


if __name__ == "__main__":
    announce()
    warnings.simplefilter("ignore", UserWarning)  # about IDs, new categories and the like
    logging.disable(logging.INFO)  # MAPIE logs each crossing of its quantiles
    methods, rows, results = [ours] + [mapie] * installed("mapie"), [], []
    for name in data.SOURCES:
        X, y, X_test, y_test = data.split(name)
        ends = [method(X, y, 3 * len(y) // 4, X_test) for method in methods]
        covers = [np.mean((lower <= y_test) & (y_test <= upper)) for lower, upper in ends]
        widths = [np.mean(upper - lower) for lower, upper in ends]
        results.append([*covers, widths[0] / widths[-1]])
        rows.append([name, *(f"{share:.1%}" for share in covers), f"{results[-1][-1]:.2f}"])
    *covers, ratios = np.transpose(results)
    summary = f"{stats.gmean(ratios):.2f}; narrower on {(ratios < 1).sum()}"
    rows.append(["all", *(f"{shares.mean():.1%}" for shares in covers), summary])
    table(["table", *["vbdr covers", "MAPIE covers"][: len(methods)], "width over MAPIE's"], rows)
