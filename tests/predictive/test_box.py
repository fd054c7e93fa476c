"""The map into an interval, and the scalar mixture that is built on it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

from tests.distributions import framed
from vbdr.predictive import student
from vbdr.predictive.maps.box import Box

BOXES = [
    (0.2, 0.3, -1, 1),
    (1.9, 0.3, -1, 1),
    (0, 15, -1, 1),
    (-1, 2, 0, np.inf),
    (3, 1, -np.inf, 2),
]


def box_of(centre, width, low, high):
    return Box.of(jnp.float32(centre), jnp.float32(width), low, high)


@pytest.mark.parametrize("numbers", BOXES)
def test_it_carries_a_normal_to_a_truncated_normal_and_back(numbers):
    (centre, width, low, high), box = numbers, box_of(*numbers)
    z = jnp.linspace(-3, 3, 61)
    y, slope = jax.jit(lambda z: jax.jvp(box.forward, (z,), (jnp.ones_like(z),)))(z)
    truth = stats.truncnorm((low - centre) / width, (high - centre) / width, centre, width)
    np.testing.assert_allclose(truth.cdf(y), special.ndtr(z), atol=0.012)
    back, log_slope = jax.jit(box.latent)(y)
    np.testing.assert_allclose(back, z, atol=1e-3)
    np.testing.assert_allclose(log_slope, -np.log(slope), atol=2e-3)


def test_it_is_straight_far_from_the_bounds_and_precise_close_to_them():
    z = jnp.linspace(-4, 4, 9)
    for high in (1, np.inf):
        np.testing.assert_allclose(box_of(0.5, 0.02, 0, high).forward(z), 0.5 + 0.02 * z, atol=1e-6)
    box, tiny = box_of(2, 1, 0, np.inf), np.float32([1e-20, 1e-10, 1e-4])
    np.testing.assert_allclose(box.forward(box.inverse(tiny)), tiny, rtol=1e-4)
    assert box.forward(jnp.array([-np.inf, -1e30, np.inf])).tolist() == [0, 0, np.inf]


def test_a_bounded_mixture_agrees_with_its_own_density():
    dist, grid = framed(0.3).marginal(0), 3 * special.expit(np.linspace(-15, 15, 3001))[:, None] - 1
    density = np.asarray(dist.prob(grid), float)
    cdf = integrate.cumulative_trapezoid(density, grid, axis=0, initial=0)
    np.testing.assert_allclose(cdf[-1], 1, atol=2e-3)
    np.testing.assert_allclose(dist.cdf(grid[::300]), cdf[::300], atol=2e-3)
    np.testing.assert_allclose(dist.sf(grid[::300]), 1 - cdf[::300], atol=2e-3)
    mean = integrate.trapezoid(grid * density, grid, axis=0)
    np.testing.assert_allclose(dist.mean(), mean, atol=3e-3)
    variance = integrate.trapezoid((grid - mean) ** 2 * density, grid, axis=0)
    np.testing.assert_allclose(dist.variance(), variance, rtol=0.01)
    between = np.exp(dist.log_prob_between(np.array([grid[1400, 0], -5]), grid[1600]))
    np.testing.assert_allclose(between, [cdf[1600, 0] - cdf[1400, 0], cdf[1600, 1]], atol=2e-3)
    levels = np.array([1e-3, 0.3, 0.9])[:, None]
    np.testing.assert_allclose(dist.cdf(dist.quantile(levels)), levels * [1, 1], rtol=1e-3)
    assert dist.quantile(np.array([0, 1])).tolist() == [-1, 2]
    assert (dist.log_prob(np.array([-1.01, 2.01])) == -np.inf).all()
    assert dist.cdf(np.array([-1, 2])).tolist() == [0, 1]


@pytest.mark.parametrize("df", [0.7, 2.0, 4.0, 30.0, 1e6])
def test_draws_without_a_loop_have_the_chi_squared_distribution(df, key):
    scales = np.asarray(jax.jit(student.draw_scale)(jnp.full(20_000, df), key), float)
    assert stats.kstest(df / scales**2, stats.chi2(df).cdf).pvalue > 0.001
