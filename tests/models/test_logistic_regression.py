import jax
import numpy as np
import numpyro
import optax
import pytest
from jax.flatten_util import ravel_pytree
from scipy import special, stats

import vbdr
from tests.support import approx, assert_matches_monte_carlo, rdatasets, two_lines

X, Y = two_lines()
ESTIMATORS = ["pathwise", "score"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ESTIMATORS)
def test_estimator_is_unbiased_against_quadrature(name, float64, key):
    model, data = vbdr.LogisticRegression(name, 0.5, 4, optax.sgd(1e-3)), vbdr.Data(X, Y > 0)
    start = vbdr.init(model, data, key).posterior
    start = start.replace(parameters=jax.tree.map(lambda p: p + 0.4, start.parameters))
    flat, unravel = ravel_pytree(start.parameters)

    nodes, weights = np.polynomial.hermite_e.hermegauss(100)

    def quadrature(flat):
        q = start.replace(parameters=unravel(flat))
        mean, covariance = np.asarray(q.mean), np.asarray(q.covariance)
        logits = X @ mean + np.sqrt((X @ covariance * X).sum(1)) * nodes[:, None]
        likelihood = (
            weights @ special.log_expit(np.where(Y > 0, logits, -logits)).sum(1) / weights.sum()
        )
        prior = stats.norm.logpdf(mean, 0, 2**0.5).sum() - np.trace(covariance) / 4
        return likelihood + prior + stats.multivariate_normal(cov=covariance).entropy()

    assert vbdr.elbo(model, data, start) == approx(quadrature(flat), rel=1e-6)
    exact = [
        (quadrature(flat + 1e-5 * e) - quadrature(flat - 1e-5 * e)) / 2e-5
        for e in np.eye(len(flat))
    ]

    def estimate(key):
        state = vbdr.step(model, data, vbdr.init(model, data, key, posterior=start))
        return (ravel_pytree(state.posterior.parameters)[0] - flat) / 1e-3

    assert_matches_monte_carlo(
        np.array(exact), np.asarray(jax.jit(jax.vmap(estimate))(jax.random.split(key, 4000)))
    )


@pytest.fixture(scope="module")
def pima():
    frame = rdatasets.data("MASS", "Pima.tr")
    x = frame[["npreg", "glu", "bp", "skin", "bmi", "ped", "age"]].to_numpy(float)
    data = vbdr.Data(
        vbdr.datasets.add_intercept((x - x.mean(0)) / x.std(0)), frame["type"] == "Yes"
    )

    def model():
        beta = numpyro.sample("beta", numpyro.distributions.Normal().expand([8]))
        numpyro.sample("y", numpyro.distributions.Bernoulli(logits=data.x @ beta), obs=data.y)

    sampler = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model), num_warmup=300, num_samples=4000, progress_bar=False
    )
    with jax.numpy_rank_promotion("allow"):
        sampler.run(jax.random.key(0))
    return data, np.asarray(sampler.get_samples()["beta"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options"),
    [("pathwise", {}), ("score", {}), ("pathwise", {"batch_size": 32, "max_steps": 4000})],
)
def test_is_close_to_nuts_on_pima(name, options, pima, key):
    (data, draws), model = pima, vbdr.LogisticRegression(name, prior_precision=1.0)
    q = vbdr.fit(model, data, key, **options).posterior
    assert (np.abs(q.mean - draws.mean(0)) < 0.2 * draws.std(0)).all()
    np.testing.assert_allclose(np.diag(q.covariance) ** 0.5, draws.std(0), rtol=0.1)
    np.testing.assert_allclose(q.covariance, np.cov(draws.T), atol=0.01)
    probability = special.expit(draws @ np.asarray(data.x).T).mean(0)
    np.testing.assert_allclose(vbdr.predict(model, q, data.x).mean(), probability, atol=0.025)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"batch_size": 1, "max_steps": 2000}])
def test_separable_classes_stay_finite(options, key):
    model, data = vbdr.LogisticRegression(prior_precision=0.01), vbdr.Data(X, X[:, 1] > 0)
    dist = vbdr.predict(model, vbdr.fit(model, data, key, **options).posterior, X)
    assert -0.2 < dist.log_prob(data.y).mean() < 0
    np.testing.assert_allclose(dist.prob(0) + dist.prob(1), 1, atol=1e-6)
