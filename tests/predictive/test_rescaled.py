import jax
import numpy as np
from scipy import stats

from vbdr.extend import StudentMixture
from vbdr.predictive.rescaled import Rescaled

NORMAL = StudentMixture.from_experts


def standard_normal():
    zeros = np.zeros((1, 1))
    return NORMAL(zeros, zeros, zeros + 1, zeros, np.inf)


def test_a_large_offset_loses_nothing():
    dist, exact = (
        Rescaled(standard_normal(), np.float64(1e9), np.float64(0.01)),
        stats.norm(1e9, 0.01),
    )
    np.testing.assert_allclose(dist.log_prob(1e9 + 0.02), exact.logpdf(1e9 + 0.02), atol=1e-5)
    np.testing.assert_allclose(dist.quantile(0.9) - 1e9, exact.ppf(0.9) - 1e9, atol=1e-6)


def test_log_gives_the_lognormal(key):
    dist = Rescaled(standard_normal(), np.float64(2.0), np.float64(0.5), log=True)
    exact, y = stats.lognorm(0.5, scale=np.exp(2)), np.array([[-1.0], [0.0], [3.0], [20.0]])
    np.testing.assert_allclose(dist.log_prob(y), exact.logpdf(y), rtol=1e-5)
    np.testing.assert_allclose(
        jax.jit(lambda d, y: d.log_prob(y))(dist, y), exact.logpdf(y), rtol=1e-5
    )
    np.testing.assert_allclose(dist.cdf(y), exact.cdf(y), rtol=1e-5)
    np.testing.assert_allclose(dist.quantile([[0.0], [0.3]]), exact.ppf([[0.0], [0.3]]), rtol=1e-5)
    np.testing.assert_allclose(
        [dist.mean()[0], dist.std()[0]], [exact.mean(), exact.std()], rtol=3e-3
    )
    np.testing.assert_allclose(dist.modes()[0], np.exp(2 - 0.25), rtol=2e-3)
    assert stats.kstest(dist.sample(key, 2000)[:, 0], exact.cdf).pvalue > 1e-3
