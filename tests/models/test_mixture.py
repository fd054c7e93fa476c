import equinox as eqx
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import vbdr
from tests import support
from tests.support import (
    BOUNDS,
    approx,
    assert_matches_monte_carlo,
    lines_data,
    run,
    slow_except,
    two_lines,
)
from vbdr.block import Block

GATES = [*BOUNDS, "dirichlet"]


def model_of(name, count=3):
    return vbdr.MixtureOfExperts(count, support.gate(name), support.fixed_experts())


@pytest.mark.parametrize("name", slow_except(["bouchard", "dirichlet"]))
def test_one_expert_gives_the_exact_evidence_and_predictive(name, dtype, key):
    x, y = two_lines()
    precision = np.array([[2.0, 0.5, 0.0], [0.5, 1.0, 0.2], [0.0, 0.2, 0.5]])
    mean, a, b = np.array([0.3, -0.2, 0.1]), 2.5, 0.7
    model = vbdr.MixtureOfExperts(
        1, support.gate(name), vbdr.NormalGammaExperts(mean, precision, a, b)
    )

    def evidence(x, y):
        shape = b / a * (np.eye(len(y)) + x @ np.linalg.inv(precision) @ x.T)
        return stats.multivariate_t(x @ mean, shape, 2 * a).logpdf(y)

    data = vbdr.Data(x[1:], y[1:])
    state, tolerance = (
        run(model, data, vbdr.init(model, data, key), 3, accelerate=False)[0],
        100 * np.finfo(dtype).eps,
    )
    assert state.elbo == approx(evidence(x[1:], y[1:]), rel=tolerance)
    predictive = vbdr.predict(model, state.posterior, x[:1]).log_prob(y[0])[0]
    assert predictive == approx(evidence(x, y) - evidence(x[1:], y[1:]), abs=300 * tolerance)


@pytest.mark.slow
def test_each_term_agrees_with_monte_carlo(dtype, key):
    model, data, (x, y) = model_of("tilted"), lines_data(), two_lines()
    state = run(model, data, vbdr.init(model, data, key), 3)[0]
    gate, experts = state.posterior.gate, state.posterior.experts
    generator, size = np.random.default_rng(0), 20_000
    logits, likelihood, gate_kl, experts_kl = [], [], 0, 0
    for k in range(3):
        q_gate = stats.multivariate_normal(gate.mean[k], np.asarray(gate.covariance[k], float))
        q_tau = stats.gamma(float(experts.concentration[k]), scale=1 / float(experts.rate[k]))
        q_unit = stats.multivariate_normal(
            cov=np.linalg.inv(np.asarray(experts.precision[k], float))
        )
        gamma, tau, unit = (q.rvs(size, random_state=generator) for q in (q_gate, q_tau, q_unit))
        beta = np.asarray(experts.mean[k]) + unit / tau[:, None] ** 0.5
        gate_kl += q_gate.logpdf(gamma) - stats.norm.logpdf(gamma, 0, 1.5).sum(1)
        experts_kl += q_tau.logpdf(tau) + q_unit.logpdf(unit) + 1.5 * np.log(tau)
        experts_kl -= stats.gamma.logpdf(tau, 2.5, scale=1 / 0.7)
        experts_kl -= stats.norm.logpdf(beta, 0.2, (0.5 * tau[:, None]) ** -0.5).sum(1)
        logits.append(gamma @ x.T)
        likelihood.append(stats.norm.logpdf(y, beta @ x.T, tau[:, None] ** -0.5))
    logits, likelihood = np.stack(logits, 2), np.stack(likelihood, 2)

    @jax.jit
    def terms(model, posterior, data):
        ell = model.experts.log_likelihood(model.experts.prepare(posterior.experts), Block.of(data))
        return (
            ell.T,
            model.gate.divergence(posterior.gate),
            model.experts.divergence(posterior.experts),
        )

    ours = terms(jax.tree.map(dtype, model), state.posterior, data)
    for value, samples in zip(ours, (likelihood, gate_kl, experts_kl), strict=True):
        assert_matches_monte_carlo(np.asarray(value), samples)

    r = np.asarray(vbdr.responsibilities(model, data, state.posterior), float)
    bound = vbdr.bounds.tilted(logits.mean(0), logits.var(0)).sum()
    joint = (r * (logits + likelihood)).sum((1, 2)) + special.entr(r).sum() - gate_kl - experts_kl
    assert state.elbo == approx(joint.mean() - bound, abs=0.6)
    assert state.elbo < (joint - special.logsumexp(logits, 2).sum(1)).mean() + 0.1
    assert state.elbo == approx(vbdr.elbo(model, data, state.posterior), rel=1e-6)

    dist = vbdr.predict(model, state.posterior, x)
    np.testing.assert_allclose(dist.weights, special.softmax(logits, 2).mean(0), atol=0.012)
    np.testing.assert_allclose(support.mass(dist[:2]), 1, atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", slow_except(GATES))
def test_gradient_vanishes_at_convergence(name, float64, key):
    model, data = model_of(name), lines_data()
    state = run(model, data, vbdr.init(model, data, key), 1500)[0]
    gradient = jax.jit(jax.grad(lambda q: vbdr.elbo(model, data, q)))(state.posterior)
    assert max(np.abs(leaf).max() for leaf in jax.tree.leaves(support.standard(gradient))) < 1e-5


@pytest.mark.slow
def test_learned_priors_maximise_the_elbo(float64, key):
    model, data = vbdr.MixtureOfExperts(2, vbdr.SoftmaxGate(prior_scale=None)), lines_data()
    state = run(model, data, vbdr.init(model, data, key), 1000)[0]
    gradient = jax.jit(jax.grad(lambda q: vbdr.elbo(model, data, q)))
    for pick in (
        lambda q: q.experts.standard.prior.mean,
        lambda q: q.experts.standard.prior.precision,
        lambda q: q.experts.standard.prior.rate,
        lambda q: q.gate.standard.prior_scale,
    ):
        # An ELBO that ignored this leaf would be stationary too, so it must also pull back.
        moved = eqx.tree_at(pick, state.posterior, replace_fn=lambda leaf: 1.5 * leaf)
        assert np.vdot(pick(gradient(moved)), pick(state.posterior)) < -1e-2
    at_optimum = support.standard(gradient(state.posterior))
    prior = at_optimum.experts.prior
    for leaf in (prior.mean, prior.precision, prior.rate, at_optimum.gate.prior_scale.sum()):
        assert np.abs(leaf).max() < 1e-5


@pytest.mark.parametrize("name", slow_except(GATES))
@settings(max_examples=10)
@given(seed=st.integers(0, 10**6), spread=st.floats(0.1, 10), tail=st.floats(0, 2))
@pytest.mark.quick
def test_elbo_never_falls(name, dtype, seed, spread, tail):
    x, y = two_lines(seed)
    noise = np.random.default_rng(seed).standard_t(2, len(y))
    model, data = model_of(name), vbdr.Data(x * [1, spread, 1], y + tail * noise)
    state, history = run(model, data, vbdr.init(model, data, jax.random.key(seed)), 30)
    support.assert_never_falls(history)
    assert history[-1] > history[0]
    assert state.num_refused < 15


@pytest.mark.slow
@pytest.mark.parametrize("learned", [False, True])
def test_plain_bouchard_update_never_needs_refusing(learned, float64):
    model = (
        vbdr.MixtureOfExperts(3, vbdr.SoftmaxGate("bouchard", None))
        if learned
        else model_of("bouchard")
    )
    for seed in range(8):
        data = lines_data(seed)
        state = vbdr.init(model, data, jax.random.key(seed))
        state, history = run(model, data, state, 25, accelerate=False)
        assert state.num_refused == 0
        assert (np.diff(history) > 0).all()


@pytest.mark.quick
def test_bouchard_step_is_the_published_update(float64, key):
    model, data, (x, _) = model_of("bouchard"), lines_data(), two_lines()
    state = vbdr.init(model, data, key)
    gate, r = state.posterior.gate, np.asarray(vbdr.responsibilities(model, data, state.posterior))
    variance = np.einsum("nd,kde,ne->nk", x, gate.covariance, x)
    alpha, xi = map(np.asarray, vbdr.bounds.bouchard_parameters(x @ gate.mean.T, variance))
    slope = np.tanh(xi / 2) / (4 * xi)
    precision = np.eye(3) / 1.5**2 + 2 * np.einsum("nk,nd,ne->kde", slope, x, x)
    mean = np.linalg.solve(precision, ((r - 0.5 + 2 * slope * alpha[:, None]).T @ x)[..., None])[
        ..., 0
    ]
    new = vbdr.step(model, data, state, accelerate=False).posterior.gate
    support.assert_trees_close((new.precision, new.mean), (precision, mean - mean.mean(0)), 1e-9)


@pytest.mark.slow
def test_recovers_the_truth_and_empties_spare_experts(key):
    source = vbdr.datasets.bimodal()
    x, y = source.sample(key, 2000)
    model, data = vbdr.MixtureOfExperts(5), vbdr.Data(vbdr.datasets.add_intercept(x), y)
    result = vbdr.fit(model, data, key, restarts=2)
    assert (vbdr.responsibilities(model, data, result.posterior).sum(0) > 1).sum() == 2
    x, y = source.sample(jax.random.key(1), 2000)
    ours = vbdr.predict(model, result.posterior, vbdr.datasets.add_intercept(x)).log_prob(y)
    assert (source.density(x).log_prob(y) - ours).mean() < 0.01


@pytest.mark.slow
def test_gate_and_experts_have_their_own_designs(key):
    x, y = two_lines(rows=250)
    model, data = vbdr.MixtureOfExperts(2), vbdr.Data(x, y, gate_x=x[:, :2])
    posterior = vbdr.fit(model, data, key, restarts=1).posterior
    assert (posterior.gate.covariance.shape, posterior.experts.precision.shape) == (
        (2, 2, 2),
        (2, 3, 3),
    )
    assert abs(np.diff(posterior.gate.mean[:, 1])[0]) == approx(1.5, abs=0.5)
    assert vbdr.predict(model, posterior, x, gate_x=x[:, :2]).batch_shape == (250,)
    with pytest.raises(ValueError, match="gate_x"):
        vbdr.predict(model, posterior, x)


def test_wide_designs_give_the_same_products():
    from vbdr.block import Design, packs

    generator = np.random.default_rng(0)
    x, weights, roots = (
        generator.normal(size=(30, 50)),
        generator.random((4, 50)),
        generator.normal(size=(4, 30, 30)),
    )
    forms, design = roots @ roots.swapaxes(1, 2), Design(jax.numpy.asarray(x))
    assert packs(30, 4)
    assert not packs(30, 2)
    for count in (2, 4):
        gram = np.einsum("kn,dn,en->kde", weights[:count], x, x)
        np.testing.assert_allclose(design.gram(jax.numpy.asarray(weights[:count])), gram, atol=1e-4)
        quadratic = np.einsum("dn,kde,en->kn", x, forms[:count], x)
        np.testing.assert_allclose(
            design.quadratic(jax.numpy.asarray(forms[:count])), quadratic, rtol=1e-4
        )
