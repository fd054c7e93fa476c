"""This checkout against release 1.2.0, which is installed into an environment of its own.

Each job runs in a fresh process of each version. The two take turns, a measurement at a time, so
that a machine whose speed drifts treats them alike. Name jobs to run only those.
"""

import argparse
import functools
import json
import subprocess
import sys
import venv
import warnings
from collections import defaultdict
from importlib import metadata
from pathlib import Path

import jax
import numpy as np

import vbdr
from benchmarks.common import announce, table, timed

ROOT, RELEASE = Path(__file__).resolve().parents[2], "03c0feb"
BATCH_SIZES = (1, 7, 30, 100, 333, 800, 1500, 2500)
LATER_TABLES = [(300, 4), (700, 6), (1000, 10), (2500, 5), (5000, 8), (10_000, 6)]


def mixture(rows, width, seed=0):
    """Rows from four linear experts, and 20,000 more. NumPy makes them, so that JAX stays cold."""
    generator = np.random.default_rng(seed)
    gate, slopes = 1.5 * generator.normal(size=(2, width, 4))
    x = np.c_[np.ones(rows + 20_000), generator.normal(size=(rows + 20_000, width - 1))]
    expert = (x @ gate + generator.gumbel(size=(len(x), 4))).argmax(1)
    y = (x * slopes.T[expert]).sum(1) + 0.4 * generator.normal(size=len(x))
    return x[:rows], y[:rows], x[rows:], y[rows:]


def curved(rows, width):
    generator = np.random.default_rng(rows)
    x = generator.normal(size=(rows + 20_000, width))
    mean = np.sin(2 * x[:, 0]) + x[:, 1] * x[:, 2] + 2 * generator.binomial(1, 0.3, len(x))
    y = mean + 0.3 * np.exp(0.3 * x[:, 3]) * generator.normal(size=len(x))
    return x[:rows], y[:rows], x[rows:], y[rows:]


# A job yields (what, seconds, held-out NLL or None). Those with one name are averaged.


def warm(what, function, repeats=4, loss=None):
    timed(function)
    for _ in range(repeats):
        yield what, timed(function)[1], loss


def core():
    model, key = vbdr.MixtureOfExperts(8), jax.random.key(0)
    fit = lambda rows: vbdr.fit(model, vbdr.Data(*rows[:2]), key).posterior
    interval = lambda q, x: vbdr.predict(model, q, x).interval(0.9)
    first, *others = (mixture(rows, 5) for rows in (10_000, 3000, 6500, 14_000))
    seconds = timed(lambda: interval(fit(first), first[2][:1000]))[1]
    yield "First core fit of 10,000 rows, `predict` and an interval", seconds, None
    seconds = timed(lambda: list(map(fit, others)))[1]
    yield "The same model next on 3,000, 6,500 and 14,000 rows", seconds, None


def warm_core():
    model, key = vbdr.MixtureOfExperts(8), jax.random.key(0)
    for rows in (300, 1000, 10_000):
        for seed in range(5):
            x, y, new_x, new_y = mixture(rows, 5, seed)
            fit = functools.partial(vbdr.fit, model, vbdr.Data(x, y), key)
            predict = functools.partial(vbdr.predict, model, fit().posterior)
            loss = -predict(new_x).log_prob(new_y).mean()
            yield from warm(f"Warm core fit of {rows:,} rows", fit, 3, loss)
    for rows in (100, 1000, 100_000):
        x = np.resize(new_x, (rows, 5))
        dist, repeats = predict(x), 5 if rows > 1000 else 30
        yield from warm(f"Warm `predict`, {rows:,} rows", functools.partial(predict, x), repeats)
        yield from warm(f"Warm interval, {rows:,} rows", dist.interval, repeats)
    density = functools.partial(predict(x[:1000]).log_prob, np.linspace(-9, 9, 200)[:, None])
    yield from warm("Warm density, 200 points at 1,000 rows", density, 10)


def large():
    model, key = vbdr.MixtureOfExperts(8), jax.random.key(0)
    for seed in range(3):
        x, y, new_x, new_y = mixture(2**20, 5, seed)
        fit = functools.partial(vbdr.fit, model, vbdr.Data(x, y), key)
        result, seconds = timed(fit)
        loss = -vbdr.predict(model, result.posterior, new_x).log_prob(new_y).mean()
        if seed == 0:
            yield "First default fit of 2²⁰ rows", seconds, loss
        for _ in range(2):
            yield "Warm default fit of 2²⁰ rows", timed(fit)[1], loss


def under_jit():
    """The README's example."""
    key, model = jax.random.key(0), vbdr.MixtureOfExperts(4)
    x, y = vbdr.datasets.bimodal().sample(key, 20_500)
    x = vbdr.datasets.add_intercept(x)
    fit = functools.partial(jax.jit(vbdr.fit), model, vbdr.Data(x[:500], y[:500]), key)
    result, seconds = timed(fit)
    loss = -vbdr.predict(model, result.posterior, x[500:]).log_prob(y[500:]).mean()
    yield "First `jit(fit)` of 500 rows", seconds, loss
    yield from warm("Warm `jit(fit)` of 500 rows", fit, 10)


def many():
    lengths = np.random.default_rng(0).integers(40, 129, 1000)
    tables = [mixture(rows, 3, seed) for seed, rows in enumerate(lengths)]
    model, datasets = vbdr.MixtureOfExperts(2), [vbdr.Data(*rows[:2]) for rows in tables]
    for name, restarts in (("one restart", 1), ("four restarts", 4)):
        fit = functools.partial(
            vbdr.fit_many, model, datasets, jax.random.key(0), restarts=restarts
        )
        results, seconds = timed(fit)
        loss = -np.mean(
            [
                vbdr.predict(model, result.posterior, rows[2][:500]).log_prob(rows[3][:500]).mean()
                for result, rows in zip(results[:200], tables, strict=False)
            ]
        )
        yield f"First `fit_many` of 1,000 data sets, {name}", seconds, loss
        yield from warm(f"Warm `fit_many` of 1,000 data sets, {name}", fit, 3, loss)


def estimator():
    regressor, (x, y, new_x, _) = vbdr.DensityRegressor(random_state=0), curved(1000, 6)
    interval = lambda rows: regressor.predict_dist(new_x[:rows]).interval(0.9)
    seconds = timed(lambda: regressor.fit(x, y) and interval(200))[1]
    yield "The estimator's first fit of 1,000 × 6, with an interval", seconds, None
    seconds = timed(lambda: list(map(interval, BATCH_SIZES)))[1]
    yield "Its intervals for eight new batch sizes", seconds, None


def later_tables():
    warnings.filterwarnings("ignore", "These columns are constant")  # the core's intercept
    fit = lambda rows: vbdr.DensityRegressor(random_state=0).fit(*rows[:2])
    fitted = fit(rows := curved(1000, 6))
    yield from warm("The estimator's warm fit of 1,000 × 6", functools.partial(fit, rows), 3)
    for count in (1, 100, 20_000):
        interval = lambda x=rows[2][:count]: fitted.predict_dist(x).interval(0.9)
        yield from warm(
            f"Its warm interval, batch of {count:,}", interval, 3 if count > 100 else 10
        )
    for source in (curved, mixture):
        for shape in LATER_TABLES:
            fitted, seconds = timed(functools.partial(fit, rows := source(*shape)))
            loss = -fitted.predict_dist(rows[2][:2000]).log_prob(rows[3][:2000]).mean()
            yield f"A later table, {source.__name__}", seconds, loss


JOBS = {
    job.__name__: job for job in (core, warm_core, large, under_jit, many, estimator, later_tables)
}
COLD = ("core", "under_jit", "estimator")


def serve(job):
    """Take one measurement for each line of input."""
    measurements = JOBS[job]()
    print(json.dumps(vbdr.__file__), flush=True)
    for _ in sys.stdin:
        print(json.dumps(next(measurements, None), default=float), flush=True)


def in_turns(job, pythons):
    """Pairs of measurements, one from each version."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    # The root goes last on the path, so that each environment imports its own vbdr.
    code = f"import sys; sys.path += [{str(ROOT)!r}]; import {__spec__.name} as r; r.serve({job!r})"
    old, new = (subprocess.Popen([python, "-I", "-c", code], **pipes) for python in pythons)

    def ask(process):
        print(file=process.stdin, flush=True)
        return json.loads(process.stdout.readline())

    with old, new:
        assert old.stdout.readline() != new.stdout.readline()
        while (pair := (ask(old), ask(new)))[0] is not None:
            yield pair


def released_python():
    """With the same versions of the libraries that do the work."""
    home = ROOT / "build" / f"release-{RELEASE}"
    python = home / "bin" / "python"
    if not (home / "ready").exists():
        venv.create(home, with_pip=True, clear=True)
        names = ("jax", "jaxlib", "numpy", "scipy", "scikit-learn", "lightgbm")
        pins = [f"{name}=={metadata.version(name)}" for name in names]
        source = f"git+{ROOT.as_uri()}@{RELEASE}"
        subprocess.run([python, "-m", "pip", "install", "--quiet", source, *pins], check=True)
        (home / "ready").touch()
    return python


def compare(jobs, rounds):
    announce()
    found, pythons = defaultdict(list), (released_python(), sys.executable)
    for job in jobs:
        for _ in range(rounds if job in COLD else 1):
            for (what, *old), (_, *new) in in_turns(job, pythons):
                found[what].append([old, new])
    rows = []
    for what, pairs in found.items():
        (before, was), (after, now) = np.array(pairs, float).mean(0)
        losses = ("" if np.isnan(loss) else f"{loss:.3f}" for loss in (was, now))
        rows.append([what, f"{before:.3g}", f"{after:.3g}", f"{before / after:.2f}", *losses])
    table(["Job", "1.2.0, s", "This, s", "Times faster", "NLL of 1.2.0", "NLL of this"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=list(JOBS), help=", ".join(JOBS))
    parser.add_argument("--rounds", type=int, default=3, help="fresh processes for a cold job")
    options = parser.parse_args()
    compare(options.jobs, options.rounds)
