"""On a CPU, one set of programs serves all sizes, and threads change no result."""

import os

import jax
import numpy as np
import pytest

import vbdr
from tests.support import assert_trees_close, lines_data, output_of, start_python, two_lines

MODEL = vbdr.MixtureOfExperts(2)


def test_no_number_of_rows_restarts_or_steps_compiles_again(key, compiled):
    posterior = vbdr.fit(MODEL, lines_data(), key).posterior
    vbdr.init(MODEL, lines_data(), posterior=posterior)
    weighted = lines_data(rows=700).replace(weights=np.arange(700) % 3)
    for data, restarts, steps in [(lines_data(rows=9), 1, 60), (weighted, 3, 77)]:
        options = {"restarts": restarts, "max_steps": steps, "warn": False}
        assert compiled(lambda: vbdr.fit(MODEL, data, key, **options)) == 0  # noqa: B023
    long = lines_data(rows=40_000)
    assert compiled(lambda: vbdr.fit(MODEL, long, posterior=posterior)) == 0
    assert compiled(lambda: vbdr.init(MODEL, long, key)) == 0
    assert compiled(lambda: vbdr.fit(vbdr.MixtureOfExperts(7), weighted, key, warn=False)) > 0


@pytest.mark.slow
def test_no_batch_size_compiles_again(key, compiled):
    posterior, (x, y) = vbdr.fit(MODEL, lines_data(), key).posterior, two_lines(rows=20_000)

    def answers(rows):
        dist = vbdr.predict(MODEL, posterior, x[:rows])
        grid = np.linspace(-3, 3, 20 + rows % 7)[:, None]
        return dist.interval(0.9), dist.std(), dist.cdf(y[:rows]), dist.prob(grid)

    answers(5)
    assert compiled(lambda: [answers(rows) for rows in (1, 2, 333, 20_000)]) == 0
    whole = jax.jit(lambda x: vbdr.predict(MODEL, posterior, x).interval(0.9))(x)
    assert_trees_close(answers(20_000)[0], whole, 1e-4)


@pytest.mark.slow
def test_chunks_on_threads_take_the_steps_of_the_compiled_loop(key):
    fit = lambda data: vbdr.fit(MODEL, data, key, restarts=2, max_steps=9, tol=0, block_size=16)
    data = lines_data(rows=1000)  # four chunks
    assert_trees_close(fit(data).restarts, jax.jit(fit)(data).restarts, 2e-3)


def test_chunks_that_overflow_end_in_a_status(key):
    x, y = two_lines(rows=1000)
    data = vbdr.Data(x, y, weights=np.full(1000, 1e36))
    assert vbdr.fit(MODEL, data, key, block_size=16, warn=False).status == vbdr.Status.NOT_FINITE


@pytest.mark.slow
def test_a_fit_runs_with_jit_disabled(key):
    fit = lambda: vbdr.fit(vbdr.LinearRegression(), lines_data(), key, max_steps=2, tol=0).elbo
    with jax.disable_jit():
        eager = fit()
    assert_trees_close(eager, fit(), 1e-4)


@pytest.mark.slow
def test_a_restart_is_the_same_in_any_company(key):
    model, data = vbdr.GaussianMixture(3), vbdr.Data(y=two_lines()[0][:, 1:])
    histories = lambda numbers: (
        vbdr.fit(model, data, key, restarts=numbers, max_steps=5, tol=0).restarts.history
    )
    np.testing.assert_array_equal(histories(range(2, 4)), histories(5)[2:4])
    assert (histories(2)[0] != histories(2)[1]).any()


class Centring(vbdr.LinearRegression):
    def predict(self, posterior, x, gate_x):
        return super().predict(posterior, x - x.mean(0, keepdims=True), gate_x)


def test_a_prediction_that_reads_all_rows_gets_them_all(key):
    data = lines_data()
    posterior = vbdr.fit(vbdr.LinearRegression(), data, key).posterior
    means = vbdr.predict(Centring(), posterior, data.x).mean()
    np.testing.assert_allclose(means, (data.x - data.x.mean(0)[None]) @ posterior.mean, atol=1e-5)


class Keyed(vbdr.MixtureOfExperts):
    key: jax.Array | None = None


@pytest.mark.slow
def test_a_model_may_hold_a_key(key):
    keyed, plain = (vbdr.fit(model, lines_data(), key) for model in (Keyed(2, key=key), MODEL))
    assert keyed.elbo == plain.elbo
    assert vbdr.predict(Keyed(2, key=key), keyed.posterior, lines_data().x).batch_shape == (120,)


ON_SOME_CORES = """
import hashlib, os, sys
if sys.argv[1] == "1":
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jax, numpy as np, vbdr
from tests.support import lines_data
jax.config.update("jax_enable_compilation_cache", False)  # each must compile for its own cores
vbdr._base.platform.num_cores = lambda: int(sys.argv[1])
model, data = vbdr.MixtureOfExperts(4), lines_data(rows=40_000)
result = vbdr.fit(model, data, jax.random.key(0), restarts=3, max_steps=45, warn=False)
found = result, vbdr.predict(model, result.posterior, data.x[:9000]).interval(0.9)
print(hashlib.sha256(b"".join(np.asarray(a).tobytes() for a in jax.tree.leaves(found))).hexdigest())
"""


@pytest.mark.optimised
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs Linux")
def test_a_seed_fixes_every_bit_on_any_number_of_cores():
    one, five = output_of(*(start_python(ON_SOME_CORES, cores) for cores in (1, 5)))
    assert one == five != ""
