"""The map into an interval, and the scalar mixture that is built on it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

from tests.distributions import framed
from vbdr.predictive import student
from vbdr.predictive.maps.box import Box, margins_of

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


@pytest.mark.slow
def test_it_is_straight_far_from_the_bounds_and_precise_close_to_them():
    z = jnp.linspace(-4, 4, 9)
    for high in (1, np.inf):
        np.testing.assert_allclose(box_of(0.5, 0.02, 0, high).forward(z), 0.5 + 0.02 * z, atol=1e-6)
    box, tiny = box_of(2, 1, 0, np.inf), np.float32([1e-20, 1e-10, 1e-4])
    np.testing.assert_allclose(box.forward(box.inverse(tiny)), tiny, rtol=1e-4)
    assert box.forward(jnp.array([-np.inf, -1e30, np.inf])).tolist() == [0, 0, np.inf]


@pytest.mark.slow
@pytest.mark.parametrize("numbers", [*BOXES, (0.5, 0.02, 0, 1)])
def test_margins_keep_the_map_exact_and_bring_a_heavy_tail_down_to_zero(numbers, float64):
    (centre, width), bounds = jnp.array(numbers[:2], float), numbers[2:]
    box, plain = Box.of(centre, width, *bounds, (1e-3, 1e-4)), Box.of(centre, width, *bounds)
    z = jnp.sinh(jnp.linspace(-5, 5, 201))
    y, slope = jax.jvp(box.forward, (z,), (jnp.ones_like(z),))
    back, log_slope = box.latent(y)
    np.testing.assert_allclose(back, z, rtol=1e-5, atol=1e-8)
    np.testing.assert_allclose(log_slope, -np.log(slope), atol=1e-4)
    np.testing.assert_allclose(box.mirrored(jnp.array(-1.0)).forward(-z), -y, atol=1e-12)
    np.testing.assert_allclose(y[90:111], plain.forward(z[90:111]), atol=2e-3 * min(width, 1))

    def density(box, y):
        z, log_slope = box.latent(jnp.array(y))
        return stats.t(4).pdf(z) * np.exp(log_slope)

    near = bounds[0] + 1e-12 if np.isfinite(bounds[0]) else bounds[1] - 1e-12
    assert density(box, near) < 1e-2 < 1e3 < density(plain, near)


def test_margins_lie_inside_all_but_a_few_rows_however_those_crowd_a_bound():
    for shape in (0.3, 1, 5):
        law = stats.gamma(shape)
        low, _ = margins_of(law.rvs((2048, 50), random_state=0), np.zeros(50), np.full(50, np.inf))
        assert np.median(law.cdf(low)) == pytest.approx(1 / 30_000, rel=0.8)


@pytest.mark.slow
@pytest.mark.parametrize("units", [(1e-24, 1, 1e30), (1e30, 1e-24, 1e-24)])
def test_spreads_and_covariances_hold_in_any_unit(units):
    dist, units = framed(0.3), np.array(units)
    each = lambda field: field * np.float32(units)[None, None]
    fields = jax.tree.map(each, {name: vars(dist)[name] for name in ("centre", "width", "margins")})
    ends = {name: tuple((units * vars(dist)[name]).tolist()) for name in ("low", "high")}
    scaled = dist.replace(**fields, **ends)
    np.testing.assert_allclose(np.asarray(scaled.std()) / units, dist.std(), rtol=1e-3)
    np.testing.assert_allclose(scaled.variance() / units**2, dist.variance(), rtol=1e-3)
    found = scaled.covariance() / np.outer(units, units)
    np.testing.assert_allclose(found, dist.covariance(), atol=1e-3)


@pytest.mark.slow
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
