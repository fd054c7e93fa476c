"""How often the estimator's 90% bands and average effects hold the truth, on curved data."""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import special, stats

import vbdr
from benchmarks.common import announce, table, timed

#: The mean without treatment, the log-odds of treatment, and its effect.
DESIGNS = {
    "A confounder that acts through a wave": (
        lambda x, w: 2 * np.sin(2 * x) + w**2,
        lambda x, w: 2 * np.sin(2 * x),
        lambda x, w: 0 * x,
    ),
    "Two that interact, and an effect that varies": (
        lambda x, w: x * w + np.sign(x),
        lambda x, w: 1.5 * np.tanh(x * w),
        lambda x, w: 0.5 + 0.5 * w,
    ),
}
NOISE, LEVEL = 0.5, 0.8  # the second is that of the quantile


def run(design, rows, seed):
    (base, odds, effect), generator = DESIGNS[design], np.random.default_rng(seed)
    x, w = generator.uniform(-3, 3, rows + 200), generator.normal(size=rows + 200)
    treated = 1.0 * (generator.random(len(x)) < special.expit(odds(x, w)))
    X, mean = (
        pd.DataFrame({"x": x, "treated": treated, "w": w}),
        base(x, w) + treated * effect(x, w),
    )
    y = mean + NOISE * generator.normal(size=len(x))
    fitted = vbdr.DensityRegressor(random_state=seed).fit(X[:rows], y[:rows])
    new, truth = X[rows:], effect(x, w)[rows:].mean()
    band, seconds = timed(lambda: fitted.credible_band(new))
    holds = lambda band, truth: np.mean((band.lower <= truth) & (truth <= band.upper))
    found = fitted.average_effect(new, "treated", (0, 1))
    return (
        holds(band, mean[rows:]),
        holds(
            fitted.credible_band(new, "quantile", LEVEL), stats.norm.ppf(LEVEL, mean[rows:], NOISE)
        ),
        holds(found, truth),
        holds(fitted.average_effect(new, "treated", (0, 1), "quantile", LEVEL), truth),
        found.median - truth,
        (found.upper - found.lower) / 2,
        seconds,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=20)
    parser.add_argument("--rows", type=int, default=400)
    options = parser.parse_args()
    announce()
    warnings.simplefilter("ignore", UserWarning)
    lines = []
    for design in DESIGNS:
        runs = np.array([run(design, options.rows, seed) for seed in range(options.sets)])
        shares, (bias, reach, seconds) = np.split(runs.mean(0), [4])
        errors = f"{bias:.3f}", f"{runs[:, 4].std():.3f}", f"{reach:.3f}", f"{seconds:.0f}"
        lines.append([design, *(f"{share:.0%}" for share in shares), *errors])
    header = "band: mean, band: quantile, effect: mean, effect: quantile, bias, sd, half-width, s"
    table(["design", *header.split(", ")], lines)
