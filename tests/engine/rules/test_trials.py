"""Merging experts inside `fit`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vbdr
from tests.support import approx, assert_never_falls, lines_data, run
from vbdr.engine.rows.memory import Rows
from vbdr.engine.rows.pieces import of_one_shape
from vbdr.engine.rows.sweep import measure
from vbdr.models.merging import merge_targets

MODEL, DATA = vbdr.MixtureOfExperts(5), lines_data(rows=4096)


@pytest.fixture(scope="module")
def result():
    return vbdr.fit(MODEL, DATA, jax.random.key(0), restarts=2)


@pytest.mark.device
def test_merges_reach_the_optimum_in_far_fewer_steps(result, key):
    history = run(MODEL, DATA, vbdr.init(MODEL, DATA, jax.random.split(key, 3)[0]), 400)[1]
    assert result.restarts.elbo[0] > history[-1] - 0.5
    assert result.restarts.num_steps[0] < np.argmax(history > history[-1] - 0.5) / 1.5
    assert (vbdr.responsibilities(MODEL, DATA, result.posterior).sum(0) > 5).sum() == 2
    assert result.posterior.experts.mean.shape == (5, 3)
    assert_never_falls(np.asarray(result.history), 4096)
    assert result.elbo == approx(vbdr.elbo(MODEL, DATA, result.posterior), abs=0.01)


@pytest.mark.slow
def test_they_are_the_same_under_jit(result, key):
    traced = jax.jit(lambda data: vbdr.fit(MODEL, data, key, restarts=2))(DATA)
    np.testing.assert_allclose(
        traced.restarts.history[:, :20], result.restarts.history[:, :20], rtol=1e-4
    )


@pytest.mark.slow
def test_each_attempt_proposes_other_merges_until_none_is_left():
    """Two pairs of like experts, of which the first pair is the more alike."""
    y = np.random.default_rng(0).normal(np.repeat([0, 10], 200), 1)
    log_likelihood = -((y - np.array([[-0.1], [0.1], [9.2], [10.8]])) ** 2) / 2
    arrays = jnp.zeros((4, 400)), jnp.asarray(log_likelihood), jnp.ones(400), jnp.asarray(1.0)
    merged = lambda attempt: merge_targets(*arrays, 2.0, 1, jnp.asarray(8.0), jnp.int32(attempt))
    pairs = [np.asarray(merged(attempt)).reshape(2, 2) for attempt in range(3)]
    assert [(np.ptp(heir, axis=1) == 0).tolist() for heir in pairs] == [
        [True, False],
        [True, True],
        [False, False],
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    "gate",
    [vbdr.SoftmaxGate(), vbdr.SpikeSlabGate(), vbdr.DirichletGate()],
    ids=lambda gate: type(gate).__name__,
)
def test_spare_experts_go_on_few_rows(gate, key):
    model, data = MODEL.replace(gate=gate), lines_data(rows=300)
    result = vbdr.fit(model, data, key, restarts=2)
    assert (vbdr.responsibilities(model, data, result.posterior).sum(0) > 1).sum() == 2
    assert_never_falls(np.asarray(result.history), 300)


class Vandal(vbdr.MixtureOfExperts):
    """Always proposes to give every row to one expert."""

    def propose_merge(self, posterior, sample, allowance, attempt):
        gate = posterior.gate.replace(mean=posterior.gate.mean.at[0, 0].add(50.0))
        return posterior.replace(gate=gate), allowance > 0


@pytest.mark.filterwarnings("ignore:The fit reached max_steps")
def test_a_merge_that_lowers_the_elbo_is_undone(key):
    good = vbdr.fit(Vandal(2), DATA, key, restarts=1, max_steps=61)
    assert_never_falls(np.asarray(good.history), 4096)
    assert good.elbo == approx(vbdr.elbo(Vandal(2), DATA, good.posterior), abs=0.01)
    assert good.elbo == good.history[-1] > -1.2 * 4096


def test_pieces_have_the_sums_of_their_rows(result):
    sums = jax.jit(lambda rows: measure(MODEL, rows, result.posterior).sums.experts.gram)
    data = jax.tree.map(lambda array: np.asarray(array)[:700], DATA)
    pieces = of_one_shape(MODEL, 16, data)
    assert len(pieces) == 3
    np.testing.assert_allclose(sum(map(sums, pieces)), sums(Rows(data, 700)), atol=1e-3)
