"""Draws from a truncated prior, against rejection sampling."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions
from scipy import stats

import vbdr
from tests.distributions import KINDS, mixture
from tests.support import slow_except
from vbdr.extend import MultivariateStudentMixture


def two_peaks(scale):
    """Of unequal weights and sizes, with a correlation."""
    factor = scale * jnp.array([[[1, 0], [0.8, 0.6]], [[2, 0], [0, 0.5]]])
    loc = jnp.array([[-0.5, 0.2], [0.9, -0.4]])
    return MultivariateStudentMixture(
        jnp.log(jnp.array([0.8, 0.2])), loc, jnp.ones(2), jnp.full(2, 1e4), factor
    )


NORMAL = distributions.Normal(np.array([0.5, 0.0]), 0.5)
CASES = {
    "box": ((-1, 1), lambda g: g.uniform(-1, 1, (200_000, 2)), two_peaks(0.1)),
    "normal": (NORMAL, lambda g: g.normal([0.5, 0], 0.5, (200_000, 2)), two_peaks(0.1)),
    "scalar": (distributions.Exponential(), lambda g: g.exponential(size=9000), mixture(0.0)[:1]),
}


@pytest.mark.parametrize("case", slow_except(CASES))
def test_the_draws_are_those_of_rejection(case, key):
    prior, draw, dist = CASES[case]
    with jax.numpy_rank_promotion("allow"):  # NumPyro's own code needs it
        found = np.asarray(vbdr.sample_truncated_prior(prior, dist, key, 3000, 0.99))
    least = np.quantile(dist.log_prob(dist.sample(jax.random.key(1), 100_000)), 0.01)
    exact = draw(np.random.default_rng(0))
    exact = exact[np.asarray(dist.log_prob(exact) > least)]
    assert found.shape == (3000, *dist.event_shape) and len(np.unique(found, axis=0)) > 2990
    for ours, theirs in zip(*(a.reshape(len(a), -1).T for a in (found, exact)), strict=True):
        assert stats.ks_2samp(ours, theirs).statistic < 0.05


@pytest.mark.slow
def test_a_region_that_rejection_would_never_hit_is_filled_evenly_under_jit(key):
    dist = two_peaks(1e-5).replace(log_weights=jnp.array([0, -50.0]))
    found = jax.jit(lambda key: vbdr.sample_truncated_prior((-1, 1), dist, key, 3000, 0.99))(key)
    white = np.linalg.solve(dist.scale_factor[0], (np.float64(found) - np.float64(dist.loc[0])).T)
    # Over a disc, the squared radius is uniform.
    assert stats.kstest((white**2).sum(0) / stats.chi2(2).ppf(0.99), "uniform").statistic < 0.05


@pytest.mark.parametrize(
    ("prior", "dist", "level", "message"),
    [
        ((5, 6), two_peaks(0.1), 0.99, "where the prior has any"),
        ((1, 0), two_peaks(0.1), 0.99, "prior must be a pair"),
        (([0] * 3, 1), two_peaks(0.1), 0.99, "Each end of prior"),
        (distributions.Normal(np.zeros(3)), two_peaks(0.1), 0.99, "of dist's shape"),
        (distributions.Poisson(1.0), mixture(0.0)[0], 0.99, "must be continuous"),
        ((0, 9), KINDS["count"](0.0)[0], 0.99, "whole numbers"),
        ((-1, 1), mixture(0.0), 0.99, "one observation"),
        ((-1, 1), two_peaks(0.1), 1, "level"),
    ],
)
def test_bad_input_is_named(prior, dist, level, message, key):
    with pytest.raises(ValueError, match=message):
        vbdr.sample_truncated_prior(prior, dist, key, 10, level)
