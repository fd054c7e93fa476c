import itertools

import jax
import numpy as np
import pytest
from scipy import special, stats

import vbdr
from tests import support
from tests.support import BOUNDS, run, slow_except


def enumerate_subsets(x, y, inclusion, slab, tau):
    subsets = np.array(list(itertools.product([0, 1], repeat=x.shape[1])))
    covariances = (np.eye(len(y)) / tau + (x * s) @ x.T / slab for s in subsets)
    joint = np.array([stats.multivariate_normal(cov=c).logpdf(y) for c in covariances])
    joint += stats.bernoulli(inclusion).logpmf(subsets).sum(1)
    return special.softmax(joint) @ subsets, special.logsumexp(joint)


@pytest.mark.parametrize(("orthogonal", "tolerance"), slow_except([(True, 1e-4), (False, 0.08)]))
def test_agrees_with_enumeration(orthogonal, tolerance, float64, key):
    generator = np.random.default_rng(0)
    x = generator.normal(size=(80, 8))
    x = np.linalg.qr(x)[0] * 9 if orthogonal else x
    y = x @ [1.0, -0.5, 0.17, 0.12, 0, 0, 0, 0] + 0.5 * generator.normal(size=80)
    # A sharp prior pins the noise, which makes mean-field exact for orthogonal features.
    experts = vbdr.SpikeSlabExperts(0.3, 2.0, prior_concentration=4e7, prior_rate=1e7)
    model, data = vbdr.MixtureOfExperts(1, vbdr.DirichletGate(), experts), vbdr.Data(x, y)
    state = run(model, data, vbdr.init(model, data, key), 30)[0]
    inclusion, evidence = enumerate_subsets(x, y, 0.3, 2.0, 4.0)
    np.testing.assert_allclose(state.posterior.experts.inclusion, inclusion, atol=tolerance)
    assert -1e-6 <= evidence - state.elbo < 3 * tolerance

    draws = vbdr.sample_posterior(model, state.posterior, key, 20_000, mean_field=True)[
        "coefficients"
    ][:, 0]
    np.testing.assert_allclose((draws != 0).mean(0), inclusion, atol=tolerance + 0.015)
    parts = vbdr.predict(model, state.posterior, x[:3]).variance_parts()
    np.testing.assert_allclose(parts.parameter, (draws @ x[:3].T).var(0), rtol=0.06)


def noisy_lines(seed):
    x, y = support.two_lines(seed, 250)
    return vbdr.Data(np.c_[x, np.random.default_rng(seed + 99).normal(size=(250, 7))], y)


@pytest.mark.slow
@pytest.mark.parametrize(
    "gate", [*map(vbdr.SpikeSlabGate, BOUNDS), vbdr.SoftmaxGate(), vbdr.DirichletGate()]
)
def test_selects_with_every_gate_and_the_elbo_never_falls(gate):
    model = vbdr.MixtureOfExperts(2, gate, vbdr.SpikeSlabExperts())
    for seed in range(3):
        data = noisy_lines(seed)
        state, history = run(model, data, vbdr.init(model, data, jax.random.key(seed)), 60)
        support.assert_never_falls(history, 250)
        assert (state.posterior.experts.inclusion > 0.5).tolist() == [True] * 3 + [False] * 7
        if isinstance(gate, vbdr.SpikeSlabGate):
            assert (state.posterior.gate.relevance[1:] > 0.5).tolist() == [True] + [False] * 8


@pytest.mark.slow
def test_updates_are_exact_and_respect_certain_priors(float64, key):
    experts = vbdr.SpikeSlabExperts(prior_inclusion=[1, 0, *[0.5] * 7, 1])
    model, data = vbdr.MixtureOfExperts(2, vbdr.DirichletGate(), experts), noisy_lines(0)
    state = run(model, data, vbdr.init(model, data, key), 300, accelerate=False)[0]
    assert state.num_refused == 0
    assert np.asarray(state.posterior.experts.inclusion)[[0, 1, -1]].tolist() == [1, 0, 1]
    gradient = jax.jit(jax.grad(lambda q: vbdr.elbo(model, data, q)))(
        state.posterior
    ).experts.standard
    for leaf in (
        gradient.slab_mean,
        gradient.slab_variance,
        gradient.rate,
        gradient.prior.precision,
    ):
        assert np.abs(leaf).max() < 1e-5
