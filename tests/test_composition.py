"""vbdr inside other JAX programs, and other people's parts inside vbdr."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import optax
import orbax.checkpoint as ocp
import pytest
from scipy import stats

import vbdr
from tests.support import approx, lines_data, two_lines
from vbdr import extend

MODEL = vbdr.MixtureOfExperts(2)


@pytest.fixture(scope="module")
def result():
    return vbdr.fit(MODEL, lines_data(), jax.random.key(0), restarts=1)


@pytest.mark.slow
@pytest.mark.parametrize("batch_size", [400, 100])
def test_mixture_head_on_a_network(batch_size, key):
    model, generator = vbdr.MixtureOfExperts(4), np.random.default_rng(0)
    x = jnp.asarray(generator.uniform(-2, 2, (400, 1)))
    y = jnp.sin(2 * x[:, 0]) + generator.choice([-1.5, 1.5], 400) + 0.1 * generator.normal(size=400)
    network = eqx.nn.MLP(1, 4, 16, 1, jnp.tanh, key=key)
    optimizer = optax.adam(optax.warmup_cosine_decay_schedule(0, 0.01, 100, 500))
    rows = lambda network, i: vbdr.Data(vbdr.datasets.add_intercept(jax.vmap(network)(x[i])), y[i])

    @eqx.filter_jit
    def train(network, state, head, i):
        gradient = eqx.filter_grad(lambda n: -vbdr.elbo(model, rows(n, i), head.posterior))(network)
        change, state = optimizer.update(gradient, state)
        network = eqx.apply_updates(network, change)
        return network, state, vbdr.minibatch_step(model, rows(network, i), head, total_weight=400)

    carry = (
        network,
        optimizer.init(eqx.filter(network, eqx.is_array)),
        vbdr.init(model, rows(network, ...), key),
    )
    for _ in range(500):
        carry = train(*carry, generator.permutation(400)[:batch_size])
    score = vbdr.predict(model, carry[2].posterior, rows(carry[0], ...).x).log_prob(y).mean()
    assert score > -stats.norm(0, 0.1).entropy() - np.log(2) - 0.15
    assert carry[2].num_refused == 0


@pytest.mark.slow
def test_a_fitted_density_is_a_numpyro_likelihood(result, key):
    observed = -2.0 + 0.8 * 1.2 + np.linspace(-0.5, 0.5, 30)  # the lower line at x = (0, 1.2)

    def model():
        unknown = numpyro.sample("x", numpyro.distributions.Normal())
        dist = vbdr.predict(MODEL, result.posterior, jnp.array([[1.0, 0.0, unknown]]))
        numpyro.factor("y", dist.log_prob(observed[:, None]).sum())

    sampler = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model), num_warmup=100, num_samples=200, progress_bar=False
    )
    sampler.run(key)
    assert sampler.get_samples()["x"].mean() == approx(1.2, abs=0.25)


def test_arviz_reads_the_draws(result, key):
    arviz = pytest.importorskip("arviz")

    draws = vbdr.sample_posterior(MODEL, result.posterior, key, 2000, mean_field=True)
    chains = jax.tree.map(lambda draw: np.asarray(draw)[None], draws)
    summary = arviz.summary(arviz.convert_to_dataset(chains), kind="stats", round_to="none")
    mean = float(summary.loc["coefficients[1, 2]", "mean"])
    assert mean == approx(result.posterior.experts.mean[1, 2], abs=0.01)


def test_states_go_through_orbax(key, tmp_path):
    state = vbdr.step(MODEL, lines_data(), vbdr.init(MODEL, lines_data(), key))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", state)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "state", jax.tree.map(jnp.zeros_like, state))
    chex.assert_trees_all_equal(*(vbdr.step(MODEL, lines_data(), s) for s in (state, restored)))


class OwnJensen(extend.Bound):
    def value(self, mean, variance):
        return jax.nn.logsumexp(mean + variance / 2, axis=0)


class EvenGate(extend.Gate):
    def start(self, sample, counts):
        return jnp.full(len(counts), -np.log(len(counts)))

    def logits(self, prepared, block):
        return self.log_weights(prepared, block.gate_x)

    def log_weights(self, prepared, gate_x):
        return jnp.tile(prepared[:, None], (1, gate_x.values.shape[1]))

    def statistics(self, prepared, block, counts):
        return jnp.zeros_like(block.weights), None

    def update(self, posterior, statistics, step_size):
        return posterior

    def divergence(self, posterior):
        return 0.0


class Levels(extend.Experts):
    """y ~ N(m_k, noise²), with m_k ~ N(0, 1). The posterior is a mean and a variance."""

    noise: float = 1.0

    def start(self, sample, counts):
        return self.update(None, self.statistics(None, sample, counts), 1.0)

    def log_likelihood(self, prepared, block):
        mean, variance = (value[:, None] for value in prepared)
        return (
            jax.scipy.stats.norm.logpdf(block.y[None], mean, self.noise)
            - variance / self.noise**2 / 2
        )

    def statistics(self, prepared, block, counts):
        return counts.sum(1), (counts * block.y[None]).sum(1)

    def update(self, posterior, statistics, step_size):
        variance = 1 / (1 + statistics[0] / self.noise**2)
        return variance * statistics[1] / self.noise**2, variance

    def divergence(self, posterior):
        mean, variance = posterior
        return 0.5 * (mean**2 + variance - 1 - jnp.log(variance)).sum()

    def predict(self, prepared, x, log_weights):
        mean, variance = (value[:, None] for value in prepared)
        return extend.StudentMixture.from_experts(
            log_weights, mean, self.noise**2, variance, jnp.inf
        )


@pytest.mark.slow
def test_own_bound_equals_the_built_in_one(key):
    models = [
        vbdr.MixtureOfExperts(2, vbdr.SoftmaxGate(bound)) for bound in (OwnJensen(), "jensen")
    ]
    own, built_in = (vbdr.fit(model, lines_data(), key, restarts=1).history for model in models)
    np.testing.assert_allclose(own, built_in, rtol=1e-5)


def test_own_gate_and_experts_get_the_whole_engine(key, tmp_path):
    x, y = two_lines()
    single = vbdr.fit(
        vbdr.MixtureOfExperts(1, EvenGate(), Levels(2.0)), lines_data(), key, restarts=1
    )
    assert single.elbo == approx(
        stats.multivariate_normal(cov=4 * np.eye(120) + 1).logpdf(y), rel=1e-5
    )
    model = vbdr.MixtureOfExperts(2, EvenGate(), Levels(0.7))
    vbdr.save(
        (model, vbdr.fit(model, lines_data(), key, restarts=1, batch_size=64).posterior),
        tmp_path / "own",
    )
    modes = vbdr.predict(*vbdr.load(tmp_path / "own"), x)[0].modes()
    np.testing.assert_allclose(np.sort(modes), [y[y < 0].mean(), y[y > 0].mean()], atol=0.1)


def test_the_gradient_of_one_rows_density_is_finite_under_jit(result):
    def log_density(x):
        dist = vbdr.predict(MODEL, result.posterior, jnp.array([[1.0, 0.0, x]]))
        return dist.log_prob(np.linspace(-1.5, -0.5, 30)[:, None]).sum()

    slope = jax.jit(jax.grad(log_density))
    assert np.isfinite([slope(x) for x in (-50.0, -5.0, -0.78, 5.0, 1e6)]).all()
