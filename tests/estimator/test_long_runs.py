import gc
import signal

import jax
import numpy as np
import pytest

import vbdr
from tests.support import start_python, two_lines
from vbdr.engine.driver import Driver

ENDLESS = """
import signal, numpy as np, vbdr
from vbdr.engine import loop
signal.signal(signal.SIGINT, signal.default_int_handler)

def announced(task, source, run, *rest, advance=loop.advance, **options):
    if run.clock > 100:  # by now all is compiled
        print("stepping", flush=True)
    return advance(task, source, run, *rest, **options)

loop.advance = announced
x = np.random.default_rng(0).normal(size=(2000, 3))
regressor = vbdr.DensityRegressor(2, n_init=1, max_iter=10**7, tol=0, learn_features=False)
regressor.fit(x, np.sin(x.sum(1)))
"""


def test_ctrl_c_stops_a_long_fit():
    process = start_python(ENDLESS)
    try:
        assert process.stdout.readline() == "stepping\n"
        process.send_signal(signal.SIGINT)
        output, errors = process.communicate(timeout=60)
    finally:
        process.kill()
    assert errors.strip().endswith("KeyboardInterrupt")
    assert output.count("stepping") < 5  # it ended with the stretch of steps that it was in


@pytest.mark.slow
def test_fifty_fits_leave_nothing_behind():
    client, counts = jax.devices()[0].client, []
    for seed in range(50):
        x, y = two_lines(seed, 100 + seed % 20)
        # Trying a transformation takes programs of its own, so the first few tables need one too.
        y = np.exp(y) if seed % 3 == 0 else y
        regressor = vbdr.DensityRegressor(n_init=1, learn_features=False, random_state=seed)
        regressor.fit(x[:, 1:], y).predict(x[:, 1:])
        if seed in (4, 49):
            gc.collect()
            counts.append((len(jax.live_arrays()), len(client.live_executables())))
    assert counts[1] == counts[0]


@pytest.mark.optimised
def test_a_large_table_is_fitted_from_a_growing_sample(monkeypatch):
    stages, drive = [], Driver.__call__

    def noted(driver, task, source, *rest):
        stages.append(source.num_rows)
        return drive(driver, task, source, *rest)

    monkeypatch.setattr(Driver, "__call__", noted)
    x, y = two_lines(rows=130_000)
    fitted = vbdr.DensityRegressor(random_state=0).fit(x[10_000:, 1:], y[10_000:])
    assert stages[0] < 20_000 < 120_000 <= max(stages)
    small = vbdr.DensityRegressor(random_state=0).fit(x[10_000:13_000, 1:], y[10_000:13_000])
    scores = [np.mean(f.predict_dist(x[:10_000, 1:]).log_prob(y[:10_000])) for f in (fitted, small)]
    assert scores[0] > scores[1] - 0.005
    assert fitted.n_iter_ < small.n_iter_  # few steps are left for all the rows


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["real", "count", "calibrated"])
def test_no_batch_size_compiles_again(kind, compiled):
    x, y = two_lines(rows=3000)
    x, y = x[:, 1:], np.round(np.exp(y / 2)) if kind == "count" else y
    regressor = vbdr.DensityRegressor(2, n_init=1, learn_features=False, random_state=0)
    regressor.fit(x[:120], y[:120])
    if kind == "calibrated":
        regressor.calibrate(x[120:400], y[120:400])

    def answers(rows):
        dist = regressor.predict_dist(x[:rows])
        means = None if kind == "calibrated" else dist.mean()
        return dist.interval(0.9), dist.log_prob(y[:rows]), dist.cdf(y[:rows]), means

    answers(1)
    assert compiled(lambda: [answers(rows) for rows in (2, 77, 3000)]) == 0
