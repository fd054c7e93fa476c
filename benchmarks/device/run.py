"""Right answers, speed and a real table on JAX's default device. It installs and fetches nothing.

With no accelerator it is a rehearsal: a CPU takes the accelerator's route, at small sizes. Each
result is written as it comes, and the exit status is 1 if any is wrong or missing.
"""

import argparse
import os
import platform
import sys
import time
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path

import jax
import numpy as np

import vbdr
from benchmarks.device import answers, jobs, real_table
from benchmarks.device.jobs import ACCELERATOR, REFERENCE, STAND_IN, Failed
from benchmarks.device.report import Report
from benchmarks.device.speed_tables import timings
from vbdr._base.platform import num_cores

_SECONDS = 465  # on a GPU


def right_answers(report, options, deadline):
    def both(name):
        started = time.monotonic()
        fit, found = jobs.run(options.place, deadline, answers.answer, name)
        seconds = time.monotonic() - started
        return seconds, found, jobs.run(REFERENCE, deadline, answers.answer, name, fit)[1]

    questions = [question for question in answers.ALLOWED if question != "converged"]
    note = (
        "The largest gaps between the device in float32 and the CPU in float64. Those named "
        '"own" compare a fit on each, and the others are of the device\'s fit alone.'
    )
    report.table("Right answers", note, "Case", "Cold, s", *questions, "")
    with ThreadPoolExecutor(options.workers) as threads:
        names = {threads.submit(both, name): name for name in options.cases}
        for future in as_completed(names):
            name = names[future]
            try:
                seconds, found, expected = future.result()
            except Failed as failure:
                report.failed(name, failure)
                continue
            gaps = answers.gaps(found, expected)
            cells = [f"{seconds:.0f}", *(f"{gaps[q]:.0e}" if q in gaps else "" for q in questions)]
            if wrong := answers.mismatches(name, found, expected):
                report.failed(name, ", ".join(wrong), *cells)
            else:
                report.row(name, *cells, "ok")


def main_job(report, options, deadline):
    note = "Diabetes in its raw units: 331 patients to fit, and 111 held out."
    report.table("A real table", note, "Model", "NLL", "CRPS", "90% covers", "")
    ours = {"MixtureOfExperts(4)": real_table.core, "DensityRegressor": real_table.estimator}
    peers = {
        "A normal that ignores x": real_table.ignoring_x,
        "Least squares": real_table.least_squares,
    }
    results, bar = {}, np.inf
    with ThreadPoolExecutor(options.workers) as threads:
        start = lambda name, fit: threads.submit(
            jobs.run, options.place if name in ours else REFERENCE, deadline, fit
        )
        for name, future in [(name, start(name, fit)) for name, fit in (peers | ours).items()]:
            try:
                found = results[name] = future.result()
            except Failed as failure:
                report.failed(name, failure)
                continue
            cells = f"{found['NLL']:.3f}", f"{found['CRPS']:.1f}", f"{found['covers']:.0%}"
            bar = found["NLL"] if name == next(iter(peers)) else bar
            if name in ours and not found["NLL"] < bar:
                report.failed(name, "no better than ignoring x", *cells)
            else:
                verdict = "ok" if found["converged"] else "ok, but the fit did not converge"
                report.row(name, *cells, verdict * (name in ours))
    if drawn := {name: results[name] for name in ours if name in results}:
        path = report.folder / "real_table.png"
        try:
            jobs.run(REFERENCE, deadline + 10, real_table.draw, drawn, path)
            report.write("", f"![Held-out intervals]({path.name})")
        except Failed as failure:
            report.failed("the picture", failure)


def _device():
    return jax.default_backend(), jax.devices()[0].device_kind


#: Each part, and its share of the time that is left when it begins.
PARTS = {"answers": (right_answers, 3), "speed": (timings, 3), "table": (main_job, 1)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument(
        "--cases", nargs="+", choices=answers.CASES, default=list(answers.CASES), metavar="CASE"
    )
    parser.add_argument("--most-rows", type=int, choices=range(3, 9), help="as a power of ten")
    parser.add_argument("--seconds", type=float, help=f"the limit; {_SECONDS} on a GPU")
    parser.add_argument(
        "--workers", type=int, default=min(num_cores(), 16), help="processes at once"
    )
    parser.add_argument("--out", type=Path, default=Path("build/device"), help="a folder")
    options, started = parser.parse_args(), time.monotonic()
    # Each process would otherwise take three quarters of the card.
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    backend, kind = jobs.run(ACCELERATOR, started + 120, _device)
    rehearsal = backend == "cpu"
    options.place = STAND_IN if rehearsal else ACCELERATOR
    options.most_rows = options.most_rows or (4 if rehearsal else 8)
    if backend == "tpu":  # which only one process can open
        options.workers = 1
    end = started + (options.seconds or (_SECONDS if backend == "gpu" else 3600))

    report = Report(options.out)
    report.write(
        f"# vbdr {vbdr.__version__} on {kind}",
        "",
        f"Python {platform.python_version()}, JAX {jax.__version__}, {num_cores()} cores. Up to "
        f"{options.workers} processes compile at once, but warm times are taken alone.",
    )
    if rehearsal:
        report.write(
            "", "**A rehearsal.** A CPU took the accelerator's route, so no time here is a GPU's."
        )
    chosen = [part for name, part in PARTS.items() if name in options.parts]
    for index, (part, share) in enumerate(chosen):
        now, shares = time.monotonic(), sum(later for _, later in chosen[index:])
        part(report, options, now + (end - now) * share / shares)
    outcome = f"{len(report.failures)} failed" if report.failures else "Nothing failed"
    report.write("", f"{outcome}, in {time.monotonic() - started:.0f} s.")
    if report.failures:
        report.write("", *(f"- {failure}" for failure in report.failures))
    print(f"\nThe report is in {options.out}.")
    return bool(report.failures)


if __name__ == "__main__":
    sys.exit(main())
