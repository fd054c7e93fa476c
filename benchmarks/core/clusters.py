"""`GaussianMixture` against its peers, all with their defaults, on sixteen clusters.

Give positions in `SIZES` to run only those.
"""

import sys
import warnings

import jax
import numpy as np
from sklearn import mixture

import vbdr
from benchmarks.common import announce, installed, installed_in_r, run_r, table, timed

COUNT, HELD_OUT, SEEDS = 16, 20_000, range(3)
SIZES = [(20_000, 8), (200_000, 8), (10**6, 8), (50_000, 32)]


def simulate(rows, width, seed):
    generator = np.random.default_rng([100, seed])
    centres = 2 * generator.normal(size=(COUNT, width))
    shapes = generator.normal(size=(COUNT, width, width)) / width**0.5 + 0.7 * np.eye(width)
    labels = generator.integers(COUNT, size=rows + HELD_OUT)
    y = generator.normal(size=(len(labels), width))
    for label in range(COUNT):
        y[labels == label] = centres[label] + y[labels == label] @ shapes[label].T
    return np.split(y.astype(np.float32), [rows])


# Each of these gives the seconds of a fit, and the mean log density of the new rows.


def with_vbdr(y, new, seed):
    model = vbdr.GaussianMixture(COUNT)
    result, seconds = timed(lambda: vbdr.fit(model, vbdr.Data(y=y), jax.random.key(seed)))
    return seconds, vbdr.predict(model, result.posterior).log_prob(new).mean()


def with_estimator(kind):
    def run(y, new, seed):
        fitted, seconds = timed(lambda: kind(n_components=COUNT, random_state=seed).fit(y))
        return seconds, fitted.score(new)

    return run


def with_mclust(y, new, seed):
    columns = {f"y{index}": column for index, column in enumerate(np.r_[y, new].T)}
    return run_r("mclust.R", columns, len(y), COUNT, seed)


if __name__ == "__main__":
    announce()
    warnings.filterwarnings("ignore", ".*did not converge")
    quick = {"vbdr": with_vbdr, "scikit-learn": with_estimator(mixture.GaussianMixture)}
    if installed("gmmx"):
        import gmmx

        quick["gmmx"] = with_estimator(gmmx.GaussianMixtureSKLearn)
    slow = {"scikit-learn, Bayesian": with_estimator(mixture.BayesianGaussianMixture)}
    slow |= {"mclust": with_mclust} if installed_in_r("mclust") else {}
    for rows, width in [SIZES[int(index)] for index in sys.argv[1:]] or SIZES:
        methods = quick | (slow if (rows, width) == SIZES[0] else {})
        tables = [(*simulate(rows, width, seed), seed) for seed in SEEDS]
        cold = {
            name: run(*tables[0])[0] for name, run in methods.items() if name in ("vbdr", "gmmx")
        }
        runs = np.array([[run(*own) for run in methods.values()] for own in tables], float)
        seconds, behind = runs[..., 0].mean(0), runs[:, :1, 1] - runs[..., 1]
        table(
            [f"{rows:,} × {width}", "first, s", "warm, s", "over vbdr's", "nats a row behind vbdr"],
            [
                [
                    name,
                    f"{cold[name]:.1f}" if name in cold else "",
                    f"{time:.2f}",
                    f"{time / seconds[0]:.1f}",
                    ", ".join(f"{gap:.3f}" for gap in gaps),
                ]
                for name, time, gaps in zip(methods, seconds, behind.T, strict=True)
            ],
        )
