import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

from tests.support import approx, assert_matches_monte_carlo
from vbdr.families import dirichlet, gamma, logistic_normal, wishart

pytestmark = pytest.mark.quick


def test_stirling_forms_equal_scipy(dtype):
    a = np.logspace(-3, 7, 30).astype(dtype)
    tolerance = {"rtol": 50 * np.finfo(dtype).eps, "atol": 50 * np.finfo(dtype).eps}
    exact = a.astype(float)
    remainder = special.digamma(exact) - np.log(exact)
    np.testing.assert_allclose(jax.jit(gamma.digamma_remainder)(a), remainder, **tolerance)
    small = exact[exact < 10]
    remainder = (
        special.gammaln(small) - (small - 0.5) * np.log(small) + small - np.log(2 * np.pi) / 2
    )
    np.testing.assert_allclose(
        jax.jit(gamma.stirling_remainder)(a)[: len(small)], remainder, **tolerance
    )


@pytest.mark.parametrize("a", [0.6, 30.0, 5e6])
def test_gamma_divergence_does_not_cancel_in_float32(a):
    q, (a0, b0) = stats.gamma(a, scale=3 / a), (2.0, 0.7)
    expected_log = special.digamma(a) - np.log(a / 3)
    cross = a0 * np.log(b0) - special.gammaln(a0) + (a0 - 1) * expected_log - b0 * q.mean()
    value = gamma.divergence(*map(jnp.float32, (a, a / 3, a0, b0)))
    assert value == approx(-q.entropy() - cross, abs=2e-5)


def test_dirichlet_divergence():
    c, c0 = np.array([0.8, 4.0, 40.0]), np.full(3, 0.5)
    draws = stats.dirichlet(c).rvs(50_000, random_state=0).T
    samples = stats.dirichlet(c).logpdf(draws) - stats.dirichlet(c0).logpdf(draws)
    assert_matches_monte_carlo(dirichlet.divergence(jnp.asarray(c), jnp.asarray(c0)), samples)
    assert_matches_monte_carlo(np.asarray(dirichlet.expected_log(jnp.asarray(c))), np.log(draws.T))


def test_wishart_divergence():
    scatter, prior = np.array([[3.0, 1.0], [1.0, 2.0]]), np.array([[0.5, -0.2], [-0.2, 1.0]])
    q, p = stats.wishart(9.0, np.linalg.inv(scatter)), stats.wishart(3.5, np.linalg.inv(prior))
    draws = q.rvs(8000, random_state=0).T
    factors = [jnp.asarray(np.linalg.cholesky(m)) for m in (scatter[None], prior)]
    value = wishart.divergence(jnp.array([9.0]), factors[0], jnp.array(3.5), factors[1])
    assert_matches_monte_carlo(value[0], q.logpdf(draws) - p.logpdf(draws))


@pytest.mark.parametrize("deviation", [0.01, 1.4, 1.6, 30.0])
def test_logistic_normal_expectations(deviation):
    for mean in (-6.0, 0.5):
        expect = lambda f, m=mean: integrate.quad(
            lambda z: f(m + deviation * z) * stats.norm.pdf(z), -9, 9, points=[0], limit=200
        )[0]
        arguments = jnp.array([mean]), jnp.array([deviation])
        softplus = logistic_normal.expected_softplus(arguments[0], arguments[1] ** 2)[0]
        assert softplus == approx(expect(lambda t: np.logaddexp(0, t)), rel=1e-4, abs=1e-5)
        sigmoid = np.exp(logistic_normal.log_expected_sigmoid(*arguments)[0])
        assert sigmoid == approx(expect(special.expit), rel=1e-3)
