"""The report must cover every model, be able to fail, and outlast a job that does."""

import inspect
import math
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import vbdr
from benchmarks.device import answers, jobs
from tests.support import ROOT, slow_except


@pytest.mark.quick
def test_it_has_a_case_for_every_model_gate_and_kind_of_expert():
    models = [case.run.args[0] for case in answers.CASES.values() if case.run.args]
    parts = [part for m in models if hasattr(m, "parts") for part in m.parts()[1:]]
    kinds = vbdr.extend.Model, vbdr.extend.Gate, vbdr.extend.Experts
    classes = filter(inspect.isclass, (getattr(vbdr, name) for name in vbdr.__all__))
    assert {type(each) for each in models + parts} >= {c for c in classes if issubclass(c, kinds)}


def test_a_wrong_or_missing_answer_is_a_mismatch():
    name = "linear regression"
    found = answers.answer(name)[1]
    assert answers.mismatches(name, found, found) == []
    one_row = found["log density"] + 1e-3 * (np.arange(answers.HELD_OUT) == 5)
    wrong = found | {"log density": one_row, "ELBO": np.nan, "converged": 0.0}
    assert sorted(answers.mismatches(name, wrong, found)) == ["ELBO", "converged", "log density"]


@pytest.mark.parametrize(
    ("call", "seconds", "reason"),
    slow_except(
        [
            ((math.sqrt, -1), 100, "ValueError"),
            ((signal.raise_signal, signal.SIGKILL), 100, "ended with code -9"),
            ((time.sleep, 100), 1, "out of time"),
        ]
    ),
)
def test_a_job_that_raises_dies_or_hangs_is_reported(call, seconds, reason):
    with pytest.raises(jobs.Failed, match=reason):
        jobs.run(jobs.REFERENCE, time.monotonic() + seconds, *call)


def report(folder, *arguments):
    script = [sys.executable, "-m", "benchmarks.device.run", "--out", folder, *arguments]
    settings = {
        "PYTHONPATH": str(ROOT),
        "JAX_PLATFORMS": "cpu",
        "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
    }
    code = subprocess.run(script, env=os.environ | settings, capture_output=True).returncode
    return code, (folder / "report.md").read_text("utf-8")


@pytest.mark.slow
def test_a_case_passes_from_end_to_end(tmp_path):
    code, text = report(tmp_path, "--parts", "answers", "--cases", "linear regression")
    assert (code, text.count("| ok |")) == (0, 1)
    assert "A rehearsal" in text


def test_with_no_time_it_lists_all_that_it_missed_and_fails(tmp_path):
    code, text = report(tmp_path, "--seconds", "0.01")
    assert code == 1
    assert text.count("FAILED: out of time") > len(answers.CASES) + 10
    assert "A real table, DensityRegressor: out of time" in text


@pytest.mark.slow
def test_the_timings_and_the_real_table_run(tmp_path):
    code, text = report(tmp_path, "--parts", "speed", "table", "--most-rows", "3")
    assert code == 0, text
    assert (tmp_path / "real_table.png").stat().st_size > 10_000
