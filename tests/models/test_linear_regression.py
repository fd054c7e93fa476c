import jax
import numpy as np
import pytest
from scipy import stats
from sklearn.linear_model import ARDRegression, BayesianRidge

import vbdr
from tests.support import approx, assert_matches_monte_carlo, slow_except

GENERATOR = np.random.default_rng(0)
X = GENERATOR.normal(size=(250, 6))
Y = X @ [2.0, -1.0, 0.5, 0, 0, 0] + 0.5 * GENERATOR.normal(size=250)
X, Y = X - X.mean(0), Y - Y.mean()


def test_fixed_precisions_give_the_exact_posterior(dtype, key):
    alpha, tolerance = np.arange(1.0, 7.0), 1e-4 if dtype is np.float32 else 1e-10
    model = vbdr.LinearRegression(noise_precision=4.0, prior_precision=alpha)
    result = vbdr.fit(model, vbdr.Data(X, Y), key)
    covariance = np.linalg.inv(4 * X.T @ X + np.diag(alpha))
    np.testing.assert_allclose(result.posterior.covariance, covariance, atol=tolerance * 1e-3)
    np.testing.assert_allclose(result.posterior.mean, 4 * covariance @ X.T @ Y, atol=tolerance)
    evidence = stats.multivariate_normal(cov=np.eye(250) / 4 + X / alpha @ X.T).logpdf(Y)
    assert result.elbo == approx(evidence, rel=tolerance)
    variance = vbdr.predict(model, result.posterior, X[:3]).variance()
    np.testing.assert_allclose(variance, 0.25 + (X[:3] @ covariance * X[:3]).sum(1), rtol=tolerance)


@pytest.mark.parametrize(
    ("prior", "peer"), slow_except([("shared", BayesianRidge()), ("ard", ARDRegression())])
)
def test_is_close_to_scikit_learn(prior, peer, key):
    posterior = vbdr.fit(vbdr.LinearRegression(prior), vbdr.Data(X, Y), key).posterior
    peer.fit(X, Y)
    np.testing.assert_allclose(posterior.mean, peer.coef_, atol=1e-4 if prior == "shared" else 5e-3)
    assert posterior.noise_precision == approx(peer.alpha_, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["shared", "ard"])
def test_elbo_agrees_with_monte_carlo_and_is_stationary(prior, float64, key):
    model, data = vbdr.LinearRegression(prior, None, None, 2.0, 0.5, 1.5, 0.3), vbdr.Data(X, Y)
    result = vbdr.fit(model, data, key, tol=1e-14)
    q, count = result.posterior, 6 if prior == "ard" else 1
    shape = 1.5 + 3 / count
    q_beta = stats.multivariate_normal(q.mean, np.asarray(q.covariance))
    q_tau = stats.gamma(float(q.concentration), scale=1 / float(q.rate))
    q_alpha = stats.gamma(shape, scale=np.asarray(q.coefficient_precision[:count]) / shape)
    beta, tau, alpha = q_beta.rvs(20_000, 0), q_tau.rvs(20_000, 1), q_alpha.rvs((20_000, count), 2)
    samples = stats.norm.logpdf(Y, beta @ X.T, tau[:, None] ** -0.5).sum(1)
    samples += stats.norm.logpdf(beta, 0, alpha**-0.5).sum(1) - q_beta.logpdf(beta)
    samples += stats.gamma.logpdf(tau, 2, scale=2) - q_tau.logpdf(tau)
    samples += (stats.gamma.logpdf(alpha, 1.5, scale=1 / 0.3) - q_alpha.logpdf(alpha)).sum(1)
    assert_matches_monte_carlo(float(result.elbo), samples)
    gradient = jax.jit(jax.grad(lambda q: vbdr.elbo(model, data, q)))(q).standard
    if prior == "shared":  # the entries are copies of one value
        total = np.full(
            gradient.mean.shape, gradient.coefficient_precision @ q.standard.coefficient_precision
        )
        gradient = gradient.replace(coefficient_precision=total)
    assert max(np.abs(leaf).max() for leaf in jax.tree.leaves(gradient)) < 1e-4
