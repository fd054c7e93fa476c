"""Variable selection: 1,000 rows, 2 or 3 experts, and 5 true features among D."""

import argparse
import warnings

import jax
import numpy as np
from scipy import stats
from sklearn.linear_model import LassoCV

import vbdr
from benchmarks.common import announce, table, timed
from benchmarks.speed.scaling import peak_gigabytes


def simulate(seed, width, correlation):
    """Every pair of features has the given correlation. Two true features also drive the gate."""
    generator, count = np.random.default_rng(seed), 2 + seed % 2
    own, shared = generator.normal(size=(4000, width)), generator.normal(size=(4000, 1))
    x = (1 - correlation) ** 0.5 * own + correlation**0.5 * shared
    true = generator.choice(width, 5, replace=False)
    slopes = generator.choice([-1, 1], (count, 5)) * generator.uniform(0.5, 1.5, (count, 5))
    logits = x[:, true[:2]] @ generator.normal(0, 1.5, (2, count))
    expert = (logits + generator.gumbel(size=logits.shape)).argmax(1)
    mean = generator.normal(0, 2, count)[expert] + (x[:, true] * slopes[expert]).sum(1)
    y = mean + 0.5 * generator.normal(size=4000)
    return x[:1000], y[:1000], x[1000:], y[1000:], true


def discoveries(chosen, true):
    hits = chosen[true].sum()
    return hits / len(true), (chosen.sum() - hits) / max(chosen.sum(), 1)


def run(seed, width, correlation):
    x, y, x_test, y_test, true = simulate(seed, width, correlation)
    make = lambda **options: vbdr.DensityRegressor(random_state=seed, **options)
    score = lambda fitted, columns=slice(None): (
        fitted.predict_dist(x_test[:, columns]).log_prob(y_test).mean()
    )
    selected, seconds = timed(lambda: make(selection=True).fit(x, y))
    oracle = score(make(learn_features=False).fit(x[:, true], y), true)
    lasso = LassoCV(cv=3, alphas=15, eps=0.05, tol=1e-2, selection="random", random_state=0).fit(
        x, y
    )
    lasso_score = stats.norm.logpdf(
        y_test, lasso.predict(x_test), np.std(y - lasso.predict(x))
    ).mean()
    return (
        *discoveries(selected.inclusion_probabilities_ > 0.5, true),
        *discoveries(lasso.coef_ != 0, true),
        oracle - score(selected),
        oracle - lasso_score,
        oracle - score(make(n_init=2, max_iter=100, learn_features=False).fit(x, y)),
        seconds,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--widths", type=int, nargs="+", default=[50, 200, 2000])
    parser.add_argument("--seeds", type=int, default=10)
    options, rows = parser.parse_args(), []
    announce()
    warnings.filterwarnings("ignore", ".*(Try selection=True|reached max_iter)")
    for width in options.widths:
        for correlation in (0.0, 0.5):
            means = np.mean([run(seed, width, correlation) for seed in range(options.seeds)], 0)
            rows.append([width, correlation, *(f"{v:.3f}" for v in means[:-1]), f"{means[-1]:.1f}"])
            print(*rows[-1], flush=True)
        jax.clear_caches()
    found = ["power", "false", "lasso power", "lasso false"]
    table(["D", "correlation", *found, "nats lost", "by lasso", "unselected", "s"], rows)
    print(f"Peak memory: {peak_gigabytes():.1f} GB")
