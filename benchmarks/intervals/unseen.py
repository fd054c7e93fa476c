"""The estimator on rows unlike its training rows: new groups, later times and far tails."""

import argparse
import warnings

import numpy as np
from scipy import stats

import vbdr
from benchmarks.common import announce, table
from benchmarks.intervals import unseen_data as data
from benchmarks.tables.everyday_data import LEVELS, crps
from vbdr import metrics


def fit(X, y, **options):
    return vbdr.DensityRegressor(random_state=0, **options).fit(X, y)


def scores(X, y, X_new, y_new, **options):
    dist = fit(X, y, **options).predict_dist(X_new)
    return metrics.coverage(dist, y_new), crps(dist.quantile(LEVELS[:, None]), y_new)


def simulated(seeds):
    rows = []
    for name, draw in data.SIMULATED.items():
        found = []
        for generator in map(np.random.default_rng, seeds):
            X, y, X_new, truth, options = draw(generator)
            y_new = truth.rvs(random_state=generator)
            covers, score = scores(X, y, X_new, y_new, **options)
            found.append([covers, score / crps(truth.ppf(LEVELS[:, None]), y_new)])
        covers, ratios = np.transpose(found)
        rows.append([name, f"{covers.mean():.0%}", f"{covers.min():.0%}", f"{ratios.mean():.2f}"])
    table(["asked about", "90% covers", "worst seed", "CRPS over the truth's"], rows)


def real(heading, splits):
    found = {name: np.mean([scores(*s) for s in parts], 0) for name, parts in splits.items()}
    rows = [[name, f"{covers:.0%}", f"{score:.4g}"] for name, (covers, score) in found.items()]
    covers, score = np.transpose(list(found.values()))
    rows.append(["mean", f"{covers.mean():.0%}", f"{stats.gmean(score):.4g}"])
    table([heading, "90% covers", "CRPS"], rows)


def tails(seeds):
    """The chance of exceeding the truth's far quantiles, over the true chance."""
    rows, chances = [], np.array([1e-3, 1e-4, 1e-5])
    for name, (noise, combine) in data.TAILS.items():
        found = []
        for generator in map(np.random.default_rng, seeds):
            x = generator.normal(size=(3000, 2))
            dist = fit(x, combine(x, noise.rvs(3000, random_state=generator))).predict_dist(x[:200])
            found.append([dist.sf(combine(x[:200], noise.isf(p))).mean() / p for p in chances])
        rows.append([name, *(f"{ratio:.2g}" for ratio in np.median(found, 0))])
    table(["noise", *(f"1 in {1 / p:,.0f}" for p in chances)], rows)


if __name__ == "__main__":
    parts = {
        "simulated": lambda: simulated(seeds),
        "groups": lambda: real("new groups", data.new_groups()),
        "times": lambda: real("later times", data.later_times()),
        "tails": lambda: tails(seeds),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--seeds", nargs=2, type=int, default=(100, 105), help="first and end")
    options = parser.parse_args()
    seeds = range(*options.seeds)
    announce()
    warnings.simplefilter("ignore", UserWarning)  # about new categories and far rows
    for name in options.only:
        parts[name]()
