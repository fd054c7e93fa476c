"""This checkout against release 1.1.0, which is installed into an environment of its own."""

import json
import subprocess
import sys
import venv
from importlib import metadata
from pathlib import Path

import jax
import numpy as np
from common import announce, held_out, mixture_problem, table, timed, warm_times
from scaling import peak_gigabytes

import vbdr

ROOT, RELEASE = Path(__file__).resolve().parents[1], "22d6dda"
SHAPES = [(300, 4), (700, 6), (1000, 10), (2500, 5), (5000, 8), (10_000, 6)]

# Each job yields (what, seconds, held-out NLL or None), and runs in a fresh process.


def core(rows):
    model, times, losses = vbdr.MixtureOfExperts(8), [], []
    for seed in range(5):
        train, test, truth = mixture_problem(rows, seed=seed)
        fit = lambda train=train: vbdr.fit(model, train, jax.random.key(0))
        result, seconds = timed(fit)
        times.append(warm_times(fit, repeats=4)[0])
        losses.append(truth - held_out(model, result.posterior, test))
        if seed == 0:
            yield f"core fit of {rows:,} rows, cold", seconds, None
    yield "the same, warm (KL)", np.mean(times), np.mean(losses)
    if rows < 10_000:
        return
    x = mixture_problem(1, seed=seed, num_test=300_000)[1].x
    predict = lambda: vbdr.predict(model, result.posterior, x)
    yield "core predict, 300,000 rows", warm_times(predict, repeats=2)[0], None


def curved(rows, width):
    generator = np.random.default_rng(rows)
    x = generator.normal(size=(rows + 20_000, width))
    mean = np.sin(2 * x[:, 0]) + x[:, 1] * x[:, 2] + 2 * generator.binomial(1, 0.3, len(x))
    y = mean + 0.3 * np.exp(0.3 * x[:, 3]) * generator.normal(size=len(x))
    return x[:rows], y[:rows], x[rows:], y[rows:]


def linear(rows, width):
    problem = mixture_problem(rows, num_features=width, num_test=20_000)[:2]
    return [np.array(array) for data in problem for array in (data.x[:, 1:], data.y)]


def estimator(source):
    tables, regressor = [source(*shape) for shape in SHAPES], vbdr.DensityRegressor
    fits, seconds = timed(lambda: [regressor(random_state=0).fit(*t[:2]) for t in tables])
    pairs = zip(fits, tables, strict=True)
    loss = -np.mean([f.predict_dist(t[2][:2000]).log_prob(t[3][:2000]) for f, t in pairs])
    yield f"six {source.__name__} tables, cold (NLL)", seconds, loss
    interval = lambda: fits[-1].predict_dist(tables[-1][2]).interval(0.9)
    yield f"interval, 20,000 {source.__name__} rows", warm_times(interval, repeats=1)[0], None


JOBS = {
    "core": lambda: core(10_000),
    "medium": lambda: core(1000),
    "small": lambda: core(300),
    "curved": lambda: estimator(curved),
    "linear": lambda: estimator(linear),
}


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


def compare():
    announce()
    rows, pythons = [], (released_python(), sys.executable)
    for job in JOBS:
        old, new = (json.loads(subprocess.check_output([p, __file__, job])) for p in pythons)
        assert old["source"] != new["source"]
        for (what, before, was), (_, after, now) in zip(old["rows"], new["rows"], strict=True):
            losses = "" if was is None else f"{was:.4f} and {now:.4f}"
            rows.append([what, f"{before:.3g}", f"{after:.3g}", f"{before / after:.2f}", losses])
        rows.append(
            ["peak memory of those, GB", f"{old['peak']:.2f}", f"{new['peak']:.2f}", "", ""]
        )
    table(["job", "1.1.0, s", "this, s", "ratio", "loss of each"], rows)


if __name__ == "__main__":
    if sys.argv[1:]:
        rows = list(JOBS[sys.argv[1]]())
        print(
            json.dumps(
                {"source": vbdr.__file__, "rows": rows, "peak": peak_gigabytes()}, default=float
            )
        )
    else:
        compare()
