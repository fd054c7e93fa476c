"""Timing and printing that the benchmarks share."""

import importlib.util
import os
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import jax
import numpy as np

import vbdr


def announce():
    device = jax.devices()[0]
    print(
        f"vbdr {vbdr.__version__}, JAX {jax.__version__}, device: {device.device_kind} "
        f"(x{jax.device_count()}), {os.cpu_count()} cores\n"
    )


def timed(function):
    """The result and the seconds that it took."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - start


def warm_times(*functions, repeats=5):
    """Each function's best time after compilation. Turns alternate, so all share any drift."""
    rounds = [[timed(function)[1] for function in functions] for _ in range(repeats + 1)]
    return [min(times) for times in zip(*rounds[1:], strict=True)]


def installed(package):
    found = importlib.util.find_spec(package) is not None
    if not found:
        print(f"Skipping {package}: it is not installed.")
    return found


def installed_in_r(package):
    probe = ["Rscript", "-e", f"library({package})"]
    found = shutil.which("Rscript") and not subprocess.run(probe, capture_output=True).returncode
    if not found:
        print(f"Skipping {package}: R or the package (Debian: r-cran-{package}) is not installed.")
    return found


def run_r(script, columns, *arguments):
    """The numbers that a script in `core/` prints, given a CSV of `columns` and these arguments."""
    with tempfile.TemporaryDirectory() as folder:
        file, values = Path(folder, "rows.csv"), np.column_stack(list(columns.values()))
        np.savetxt(file, values, "%.9g", ",", header=",".join(columns), comments="")
        command = ["Rscript", Path(__file__).parent / "core" / script, file, *map(str, arguments)]
        return np.array(subprocess.check_output(command).split(), float)


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    print("\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines), "\n", flush=True)


def mixture_problem(num_rows, num_experts=4, num_features=4, seed=0, num_test=50_000):
    """Training data, held-out data, and the truth's held-out mean log density."""
    keys = jax.random.split(jax.random.key(seed), 3)
    source = vbdr.datasets.random_mixture(keys[0], num_experts, num_features)
    train, test = source.sample(keys[1], num_rows), source.sample(keys[2], num_test)
    truth = float(source.density(test[0]).log_prob(test[1]).mean())
    return *(vbdr.Data(vbdr.datasets.add_intercept(x), y) for x, y in (train, test)), truth


def held_out(model, posterior, test):
    return float(vbdr.predict(model, posterior, test.x).log_prob(test.y).mean())
