import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special

from tests.support import BOUNDS, approx
from vbdr import bounds

pytestmark = pytest.mark.quick


def logits(count, size=3.0):
    generator = np.random.default_rng(count)
    return generator.normal(0, size, (12, count)), generator.gamma(0.7, 2, (12, count))


@pytest.mark.parametrize("name", BOUNDS)
@pytest.mark.parametrize("count", [2, 7])
def test_lies_above_monte_carlo(name, count, dtype):
    mean, variance = logits(count)
    noise = np.random.default_rng(0).normal(size=(40_000, *mean.shape))
    samples = special.logsumexp(mean + variance**0.5 * noise, axis=-1)
    value = jax.jit(getattr(bounds, name))(mean, variance)
    assert value.dtype == dtype
    assert (value > samples.mean(0) - 4 * samples.std(0) / 200).all()


@pytest.mark.parametrize("name", ["tilted", "jensen"])
def test_is_exact_without_variance(name):
    mean, variance = logits(4)
    value = getattr(bounds, name)(mean, 0 * variance)
    np.testing.assert_allclose(value, special.logsumexp(mean, axis=1), atol=1e-5)


@pytest.mark.parametrize("size", [0.1, 3.0, 300.0])
def test_bouchard_is_the_minimum_of_the_tangent_form(size, dtype):
    mean, variance = logits(5, size)
    alpha, xi = map(np.asarray, jax.jit(bounds.bouchard_parameters)(mean, variance))

    def tangent_form(alpha, xi, m, v):
        slope = np.tanh(xi / 2) / (4 * xi)
        quadratic = slope * ((m - alpha) ** 2 + v - xi**2)
        return alpha + ((m - alpha - xi) / 2 + quadratic + np.logaddexp(0, xi)).sum()

    values = jax.jit(bounds.bouchard)(mean, variance)
    for a, x, m, v, value in zip(alpha, xi, mean, variance, values, strict=True):
        profile = lambda a, m=m, v=v: tangent_form(a, np.sqrt((m - a) ** 2 + v), m, v)
        best = optimize.minimize_scalar(profile, bounds=(m.min() - 30, m.max() + 30)).fun
        assert value == approx(best, rel=1e-5, abs=1e-5)
        assert tangent_form(float(a), x.astype(float), m, v) == approx(best, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("name", BOUNDS)
def test_closed_form_slopes_equal_autodiff(name, float64):
    mean, variance = (jnp.asarray(a.T) for a in logits(4))
    bound = bounds.BY_NAME[name]
    automatic = jax.jit(lambda m, v: bounds.Bound.terms(bound, m, v))(mean, variance)
    for ours, theirs in zip(jax.jit(bound.terms)(mean, variance), automatic, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)


def test_bouchard_is_finite_where_xi_is_zero():
    zeros = jnp.zeros((1, 2))
    assert np.isfinite(jax.grad(lambda m: bounds.bouchard(m, zeros).sum())(zeros)).all()
    np.testing.assert_allclose(bounds.bouchard(zeros, zeros), 2 * np.log(2), rtol=1e-5)


def test_shapes_must_agree():
    with pytest.raises(ValueError, match="mean and variance"):
        bounds.tilted(np.zeros((3, 2)), np.zeros((2, 3)))
