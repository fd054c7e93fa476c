"""Exact draws against NUTS on real tables, and their calibration on data from the prior."""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np

import vbdr
from benchmarks.common import announce, table, timed
from benchmarks.intervals import draws_nuts, draws_prior


def fit_and_draw(model, data, seed):
    key = jax.random.key(seed)
    posterior = vbdr.fit(model, data, key).posterior
    return posterior, vbdr.sample_posterior(model, posterior, key, data=data)


def compared(name):
    """In a process of its own, so that the first times are cold ones."""
    model, data = draws_nuts.problem(name)
    (posterior, draws), cold = timed(lambda: fit_and_draw(model, data, 0))
    runs = [timed(lambda seed=seed: fit_and_draw(model, data, seed)) for seed in range(1, 6)]
    warm = np.median([seconds for _, seconds in runs])
    exact, their_warm, their_cold = draws_nuts.reference(name, data, posterior, draws)
    ours, spread = draws_nuts.flat({n: draws[n] for n in exact}), draws_nuts.flat(exact).std(0)
    ends = lambda values: np.quantile(values, [0.05, 0.95], axis=0)
    exact = draws_nuts.flat(exact)
    return [
        name,
        f"{draws.quality.method}, {draws.quality.effective_size:.0f}",
        f"{np.abs((ours.mean(0) - exact.mean(0)) / spread).max():.2f}",
        f"{np.abs(ours.std(0) / spread - 1).max():.0%}",
        f"{np.abs((ends(ours) - ends(exact)) / spread).max():.2f}",
        f"{warm:.2f} and {their_warm:.2f} ({their_warm / warm:.1f}×)",
        f"{cold:.1f} and {their_cold:.1f}",
    ]


def against_nuts():
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool:
        rows = list(pool.map(compared, draws_nuts.NAMES))
    header = ["draws, and their worth", "mean", "sd", "interval ends", "warm (s)", "cold (s)"]
    table(["table", *header], rows)


def calibration(kind, gate, num_rows, num_sets):
    """Putting the experts in order within each draw makes the check blind to their labels."""
    inside, refused = [], 0
    for seed in range(num_sets):
        model, data, truth = draws_prior.simulate(kind, gate, num_rows, seed)
        posterior = vbdr.fit(model, data, jax.random.key(seed), warn=False).posterior
        try:
            draws = vbdr.sample_posterior(model, posterior, jax.random.key(seed), 400, data=data)
        except RuntimeError:
            refused += 1
            continue
        if len(draws.experts) == model.num_experts:
            drawn = draws_nuts.flat(draws_prior.ordered({n: np.asarray(draws[n]) for n in truth}))
            true = draws_nuts.flat(draws_prior.ordered({n: v[None] for n, v in truth.items()}))
            lower, upper = np.quantile(drawn, [0.05, 0.95], axis=0)
            # A coefficient that is exactly zero, as a spike leaves it, says nothing of an interval.
            inside.append(np.mean(((lower <= true) & (true <= upper))[true != 0]))
    error = np.std(inside) / np.sqrt(len(inside))
    return f"{np.mean(inside):.1%} ± {error:.1%} ({len(inside)}, {refused})"


def calibrations(kinds, num_sets):
    designs = [("softmax", 30), ("Dirichlet", 300), ("softmax", 5000)]
    cells = lambda kind: [calibration(kind, *design, num_sets) for design in designs]
    header = [f"{rows:,} rows, {gate} gate" for gate, rows in designs]
    table(["experts", *header], ([kind, *cells(kind)] for kind in kinds))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["nuts", "calibration"])
    parser.add_argument("--kinds", nargs="+", choices=draws_prior.KINDS, default=draws_prior.KINDS)
    parser.add_argument("--sets", type=int, default=100)
    options = parser.parse_args()
    announce()
    if options.only != "calibration":
        against_nuts()
    if options.only != "nuts":
        calibrations(options.kinds, options.sets)
