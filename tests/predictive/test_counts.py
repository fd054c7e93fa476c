"""The negative binomial mixture, against SciPy."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import vbdr
from vbdr.extend import NegativeBinomialMixture

MEANS, CONCENTRATIONS = np.array(
    list(itertools.product([2.0**-6, 1.25, 40, 2000, 1e5], [0.25, 7, 300, 1e5]))
).T
LEVELS = np.array([1e-9, 1e-3, 0.3, 0.51, 0.95, 1 - 1e-9])[:, None]


def alone(means, dispersions):
    fields = np.broadcast_arrays(0.0, means, dispersions)
    return NegativeBinomialMixture(*(jnp.asarray(field[:, None]) for field in fields))


def test_from_a_long_tail_to_a_poisson(dtype):
    tolerance = 3e-4 if dtype is np.float32 else 1e-8
    for dist, peer in (
        (
            alone(MEANS, 1 / CONCENTRATIONS),
            stats.nbinom(CONCENTRATIONS, 1 / (1 + MEANS / CONCENTRATIONS)),
        ),
        (alone(MEANS, 0.0), stats.poisson(MEANS)),
    ):
        y = peer.ppf(LEVELS)
        np.testing.assert_allclose(dist.quantile(LEVELS), y, rtol=1e-5)
        np.testing.assert_allclose(dist.prob(y), peer.pmf(y), rtol=tolerance)
        np.testing.assert_allclose(dist.cdf(y + 0.5), peer.cdf(y), rtol=tolerance)
        np.testing.assert_allclose(dist.sf(y), peer.sf(y), rtol=tolerance)
        np.testing.assert_allclose([dist.mean(), dist.variance()], peer.stats(), rtol=1e-5)


@pytest.mark.slow
def test_draws_are_whole_and_follow_the_cdf(key):
    dist = alone(np.r_[MEANS, 900, 1100, 1e6], np.r_[1 / CONCENTRATIONS, 0, 0, 0])
    draws = np.asarray(dist.sample(key, 20_000))
    assert (draws == draws.round()).all()
    y = np.asarray(dist.quantile(LEVELS[1:-1]))
    np.testing.assert_allclose((draws[:, None] <= y).mean(0), dist.cdf(y), atol=0.013)


def two_modes(far):
    loc = jnp.array([[2.5, mean] for mean in far])
    return NegativeBinomialMixture(jnp.log(jnp.array([[0.3, 0.7]] * len(far))), loc, 0 * loc)


@pytest.mark.slow
def test_edges_and_intervals():
    dist = two_modes([20.5])[0]
    pmf = 0.3 * stats.poisson.pmf(np.arange(200), 2.5) + 0.7 * stats.poisson.pmf(
        np.arange(200), 20.5
    )
    edges = np.array([-np.inf, -1, 2.5, np.inf])
    np.testing.assert_array_equal(dist.prob(edges), 0)
    np.testing.assert_allclose(dist.cdf(edges), [0, 0, pmf[:3].sum(), 1], rtol=1e-5)
    np.testing.assert_array_equal(dist.quantile([0, 1]), [0, np.inf])
    np.testing.assert_allclose(dist.cdf_across(3), pmf.cumsum()[2:4], rtol=1e-5)
    ends = vbdr.censored([-np.inf, 2.5, 70, 4, 4.2], [1, 7, np.inf, 4, 4.8])
    expected = [pmf[:2].sum(), pmf[3:8].sum(), pmf[70:].sum(), pmf[4], 0]
    np.testing.assert_allclose(dist.prob(ends), expected, rtol=1e-4)
    crps = ((pmf.cumsum() - (np.arange(200) >= 9)) ** 2).sum()
    np.testing.assert_allclose(vbdr.metrics.crps(dist[None], [9]), crps, rtol=2e-3)


@pytest.mark.slow
def test_modes_and_regions_of_narrow_and_wide_rows():
    dist = two_modes([20.5, 3000.5])
    np.testing.assert_allclose(dist.modes(), [[2, 20], [2, 3000]], atol=0.5)
    for row, region in enumerate(dist.highest_density_region(0.9)):
        assert region.shape == (2, 2)
        mass = (dist[row].cdf(region[:, 1]) - dist[row].cdf(region[:, 0] - 1)).sum()
        assert 0.895 < mass < 0.92
