"""A linear mixed model with random slopes against lme4, and its time as rows and groups grow."""

import resource

import jax
import numpy as np

import vbdr
from benchmarks.common import announce, installed_in_r, run_r, table, timed, warm_times

NAMES = ["intercept", "slope a", "slope b"]
NAMES += [f"standard error, {name}" for name in NAMES]
NAMES += ["sd of group intercepts", "sd of group slopes", "their correlation", "sd of noise"]


def problem(num_rows, num_groups):
    """The columns, and a function that fits them. The groups' rows are shuffled together."""
    generator = np.random.default_rng(0)
    x = np.c_[np.ones(num_rows), generator.normal(size=(num_rows, 2))]
    groups = generator.integers(num_groups, size=num_rows)
    effects = generator.multivariate_normal([0, 0], [[1, 0.15], [0.15, 0.25]], num_groups)
    y = x @ [1, 2, -0.5] + (x[:, :2] * effects[groups]).sum(1) + generator.normal(size=num_rows)
    model = vbdr.MixtureOfExperts(1, experts=vbdr.MixedEffectsExperts(num_groups, (0, 1)))
    fit = lambda: vbdr.fit(model, vbdr.Data(x, y, groups=groups), jax.random.key(0))
    return {"y": y, "a": x[:, 1], "b": x[:, 2], "group": groups}, fit


def estimates(q):
    spread = np.sqrt(np.diag(q.group_covariance))
    correlation, noise = q.group_covariance[0, 1] / spread.prod(), (q.rate / q.concentration) ** 0.5
    return np.r_[q.mean[0], np.sqrt(np.diag(q.covariance[0])), spread, correlation, noise]


def against_lme4():
    columns, fit = problem(1_000_000, 50_000)
    result, cold = timed(fit)
    warm, ours = warm_times(fit, repeats=2)[0], estimates(result.posterior.experts)
    print(f"Peak memory of the process: {resource.getrusage(0).ru_maxrss / 1e6:.2f} GB")
    print(f"vbdr: {cold:.1f} s cold, {warm:.2f} s warm, {result.num_steps} steps")
    if installed_in_r("lme4"):
        seconds, *theirs = run_r("lme4.R", columns)
        print(f"lme4: {seconds:.1f} s, {seconds / cold:.1f} and {seconds / warm:.1f} times those\n")
        rows = zip(NAMES, ours, theirs, strict=True)
        table(["estimate", "vbdr", "lme4"], [[n, f"{a:.5f}", f"{b:.5f}"] for n, a, b in rows])


def growth():
    rows, sizes = [], [(250, 50), (1000, 50), (4000, 50), (1000, 12.5), (1000, 200), (4000, 200)]
    for num_rows, num_groups in (1000 * np.array(sizes)).astype(int).tolist():
        fit = problem(num_rows, num_groups)[1]
        steps, warm = int(fit().num_steps), warm_times(fit, repeats=2)[0]
        rows.append([f"{num_rows:,}", f"{num_groups:,}", steps, f"{warm:.2f}"])
    table(["rows", "groups", "steps", "warm (s)"], rows)


if __name__ == "__main__":
    announce()
    against_lme4()
    growth()
