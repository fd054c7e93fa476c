import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from vbdr.extend import Affine, MonotoneMap, StudentMixture, Transformed
from vbdr.predictive.maps.base import Exponential
from vbdr.predictive.wrappers.host import NumpyDistribution

NORMAL = StudentMixture.from_experts


def standard_normal():
    zeros = np.zeros((1, 1))
    return NORMAL(zeros, zeros, zeros + 1, zeros, np.inf)


def test_a_large_offset_loses_nothing():
    dist, exact = (
        NumpyDistribution(Transformed(standard_normal(), Affine(np.array(1e9), np.array(0.01)))),
        stats.norm(1e9, 0.01),
    )
    traced = jax.jit(lambda y: dist.log_prob(y))  # its float32 must not stick to the arrays
    assert traced(1e9).dtype == np.float32
    np.testing.assert_allclose(dist.log_prob(1e9 + 0.02), exact.logpdf(1e9 + 0.02), atol=1e-5)
    np.testing.assert_allclose(dist.quantile(0.9) - 1e9, exact.ppf(0.9) - 1e9, atol=1e-6)


def test_log_gives_the_lognormal(key):
    dist = NumpyDistribution(
        Transformed(Transformed(standard_normal(), Affine(2.0, 0.5)), Exponential())
    )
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


class Sinh(MonotoneMap):
    stretch: float = 2.0

    def forward(self, z):
        return jnp.sinh(z / self.stretch)

    def inverse(self, y):
        return self.stretch * jnp.arcsinh(y)


def test_a_users_map_needs_only_its_two_directions():
    dist, exact = Transformed(standard_normal(), Sinh()), stats.johnsonsu(0, 2)
    y = np.array([[-3.0], [0.2], [9.0]])
    np.testing.assert_allclose(dist.log_prob(y), exact.logpdf(y), rtol=1e-5)
    np.testing.assert_allclose(dist.sf(y), exact.sf(y), rtol=1e-4)
    np.testing.assert_allclose(dist.variance(), exact.var(), rtol=1e-4)


def test_a_map_may_differ_from_row_to_row():
    shift, scale = np.array([0.0, 5, -2]), np.array([1.0, 2, 3])
    dist, exact = (
        Transformed(standard_normal()[[0, 0, 0]], Affine(shift, scale)),
        stats.norm(shift, scale),
    )
    y = np.array([[-1.0], [4.0]])
    np.testing.assert_allclose(dist.log_prob(y), exact.logpdf(y), rtol=1e-5)
    np.testing.assert_allclose(dist.interval(0.9), exact.interval(0.9), rtol=1e-4)
    np.testing.assert_allclose(dist[1:].std(), scale[1:], rtol=1e-5)


def test_numpy_answers_are_float64_and_may_be_written_to():
    dist = NumpyDistribution(Transformed(standard_normal(), Affine(2.0, 0.5)))
    answers = [
        dist.mean(),
        dist.std(),
        dist.prob(1),
        dist.weights,
        *dist.interval(),
        *dist.variance_parts(),
    ]
    assert all(type(a) is np.ndarray and a.dtype == float and a.flags.writeable for a in answers)
    assert not hasattr(dist, "covariance")
    assert float(jax.jit(lambda: dist.quantile(0.5))()[0]) == pytest.approx(2)
    assert not jax.config.jax_enable_x64
