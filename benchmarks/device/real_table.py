"""The main job: a real table in its raw units, scored on rows that the fit did not see.

The table is scikit-learn's copy of the diabetes study of Efron, Hastie, Johnstone and Tibshirani
(2004): ten measurements of each of 442 patients, and how far the disease had gone a year later.
"""

import jax
import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.model_selection import train_test_split

import vbdr

LEVELS = 0.05, 0.25, 0.5, 0.75, 0.95


def _split():
    x, y = load_diabetes(return_X_y=True, scaled=False)
    return train_test_split(x, y, test_size=0.25, random_state=0)


def _scored(dist, y, converged=True):
    return {
        "converged": bool(converged),
        "NLL": -float(np.mean(dist.log_prob(y))),
        "CRPS": float(vbdr.metrics.crps(dist, y).mean()),
        "covers": float(vbdr.metrics.coverage(dist, y, 0.9)),
        "quantiles": np.asarray(dist.quantile(np.array(LEVELS)[:, None])),
        "y": y,
    }


def _least_squares(columns):
    x, new, y, observed = _split()
    x, new = (np.c_[np.ones(len(rows)), rows[:, columns]] for rows in (x, new))
    coefficients, [squares], rank, _ = np.linalg.lstsq(x, y)
    mean, variance = (new @ coefficients)[None], squares / (len(y) - rank)
    dist = vbdr.extend.StudentMixture.from_experts(0 * mean, mean, variance, 0.0, np.inf)
    return _scored(dist, observed)


def ignoring_x():
    return _least_squares(slice(0))


def least_squares():
    return _least_squares(slice(None))


def core():
    x, new, y, observed = _split()
    model, design = vbdr.MixtureOfExperts(4), vbdr.datasets.add_intercept
    result = vbdr.fit(model, vbdr.Data(design(x), y), jax.random.key(0), warn=False)
    return _scored(vbdr.predict(model, result.posterior, design(new)), observed, result.converged)


def estimator():
    x, new, y, observed = _split()
    regressor = vbdr.DensityRegressor(random_state=0).fit(x, y)
    return _scored(regressor.predict_dist(new), observed, regressor.converged_)


def draw(results, path):
    from matplotlib.figure import Figure

    figure = Figure((5.5 * len(results), 4), layout="constrained")
    axes = figure.subplots(1, len(results), sharey=True, squeeze=False)[0]
    for ax, (name, found) in zip(axes, results.items(), strict=True):
        order = found["quantiles"][2].argsort()
        places, (lowest, low, median, high, highest) = (
            range(len(order)),
            found["quantiles"][:, order],
        )
        ax.fill_between(places, lowest, highest, color="C0", alpha=0.2, lw=0, label="90% interval")
        ax.fill_between(places, low, high, color="C0", alpha=0.4, lw=0, label="50% interval")
        ax.plot(places, median, color="C0", label="median")
        ax.plot(places, found["y"][order], "k.", label="observed")
        ax.set(title=name, xlabel="held-out patients, in order of the predicted median")
    axes[0].set_ylabel("progression of diabetes after a year")
    axes[0].legend(frameon=False, loc="upper left")
    figure.savefig(path, dpi=110)
