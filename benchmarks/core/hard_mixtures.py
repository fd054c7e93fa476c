"""How often a default fit of overlapping experts is as good as one from the true labels."""

import argparse
import itertools
import subprocess
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from tqdm import tqdm

import vbdr
from benchmarks.common import announce, installed_in_r, table, timed
from benchmarks.core import hard_mixtures_data as problems
from benchmarks.core import hard_mixtures_more as more

WITHIN, WITHIN_MORE = 3, 10  # nats
TOO_MANY = vbdr.MixtureOfExperts().num_experts
RESTARTS = vbdr.MixtureOfExperts.default_restarts


def run_vbdr(setting, count, seed):
    x, y, labels = problems.simulate(setting, seed)
    gate = vbdr.SoftmaxGate() if setting.gated else vbdr.DirichletGate()
    model, data, key = vbdr.MixtureOfExperts(count, gate), vbdr.Data(x, y), jax.random.key(seed)
    found, seconds = timed(lambda: vbdr.fit(model, data, key))
    known = vbdr.fit(model, data, responsibilities=np.eye(count)[labels])
    behind = float(known.elbo) - np.asarray(found.restarts.elbo)
    return {"found": np.nanmin(behind) < WITHIN, "first": behind[0] < WITHIN, "seconds": seconds}


def run_flexmix(setting, seed):
    x, y, labels = problems.simulate(setting, seed)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "rows.csv")
        rows = pd.DataFrame(x[:, 1:]).add_prefix("x").assign(y=y, label=labels)
        rows.to_csv(file, index=False)
        arguments = map(str, (file, setting.experts, int(setting.gated), RESTARTS))
        command = ["Rscript", Path(__file__).with_suffix(".R"), *arguments]
        seconds, behind = map(float, subprocess.check_output(command).split()[-2:])
    return {"flexmix found": not behind >= WITHIN, "flexmix seconds": seconds}


def run_all(settings, seed):
    """Fits of one shape run together. The first compiles, and is timed again once warm."""
    jobs = [(s, count) for s in settings for count in (s.experts, TOO_MANY)]
    shape = lambda job: (job[0].width, job[0].gated, job[1], job[0].rows)
    runs = []
    for (*_, rows), alike in itertools.groupby(tqdm(sorted(jobs, key=shape)), shape):
        for index, (setting, count) in enumerate(alike):
            cold = run_vbdr(setting, count, seed)["seconds"] if index == 0 else np.nan
            run = {"setting": setting, "spare": count > setting.experts, "cold": cold}
            runs.append(setting._asdict() | run | run_vbdr(setting, count, seed))
        if rows == problems.ROWS[-1]:
            jax.clear_caches()  # a process cannot hold hundreds of compiled fits
    return pd.DataFrame(runs)


def run_more(families, seed):
    """Each problem with the right K, and with twice that."""
    runs = []
    for problem in tqdm(more.problems(families)):
        data, labels = problem.simulate(seed)
        for count in (problem.components, 2 * problem.components):
            model = problem.model(count)
            found = vbdr.fit(model, data, jax.random.key(seed))
            known = vbdr.fit(model, data, responsibilities=labels[:, None] == np.arange(count))
            behind = float(known.elbo) - np.asarray(found.restarts.elbo)
            run = {"found": np.nanmin(behind) < WITHIN_MORE, "first": behind[0] < WITHIN_MORE}
            runs.append(run | {"family": problem.family, "spare": count > problem.components})
    return pd.DataFrame(runs)


def with_total(runs, column):
    return [*runs.groupby(column, sort=column != "family"), ("all", runs)]


def report(runs, columns, too_many):
    share = lambda found: f"{found.mean():.1%}"
    for column in columns:
        rows = [
            [
                name,
                len(own),
                share(own.found),
                share(own.found[~own.spare]),
                share(own.found[own.spare]),
                share(own["first"]),
            ]
            for name, own in with_total(runs, column)
        ]
        table([column, "fits", "found", "K right", too_many, "first restart alone"], rows)


def beside_flexmix(runs, count, seed):
    """With K right. Spare experts always raise a likelihood, so it could not judge those fits."""
    right = runs[~runs.spare]
    some = right.sample(min(count, len(right)), random_state=seed).reset_index(drop=True)
    both = some.join(pd.DataFrame([run_flexmix(setting, seed) for setting in tqdm(some.setting)]))
    rows = [
        [
            name,
            len(own),
            f"{own.found.mean():.0%}",
            f"{own['flexmix found'].mean():.0%}",
            f"{(right if name == 'all' else right[right.rows == name]).cold.median():.1f}",
            f"{own.seconds.median():.3f}",
            f"{own['flexmix seconds'].median():.2f}",
        ]
        for name, own in with_total(both, "rows")
    ]
    times = ["vbdr cold, s", "vbdr warm, s", "flexmix, s"]
    table(["rows", "fits", "vbdr found", "flexmix found", *times], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=100, help="those below 100 chose the defaults")
    parser.add_argument("--columns", nargs="+", type=int, default=problems.COLUMNS)
    parser.add_argument("--flexmix", type=int, default=100, help="how many problems it gets")
    parser.add_argument("--scarce", action="store_true", help="2 to 5 rows for each coefficient")
    parser.add_argument("--more", nargs="*", help=f"any of {list(more.SIZES)}, in their place")
    options = parser.parse_args()
    announce()
    warnings.filterwarnings("ignore", "The fit")  # one at its step limit is judged like any other
    if options.more is not None:
        report(run_more(options.more or more.SIZES, options.seed), ["family"], "K twice that")
        raise SystemExit
    limits = (2, problems.ROWS_PER_COEFFICIENT) if options.scarce else ()
    runs = run_all(
        [s for s in problems.settings(*limits) if s.columns in options.columns], options.seed
    )
    report(runs, ("family", "rows", "experts", "columns", "gated"), f"K = {TOO_MANY}")
    if options.flexmix and installed_in_r("flexmix"):
        beside_flexmix(runs, options.flexmix, options.seed)
