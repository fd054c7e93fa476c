"""The predictive distribution of `GLMExperts`, against SciPy's on a fine grid."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions
from scipy import special, stats

from tests.support import slow_except
from vbdr.extend import GLMMixture


def weibull(log_scale, log_shape):
    return distributions.Weibull(jnp.exp(log_scale), jnp.exp(-log_shape))


# For each family: SciPy's, from the predictor and the dispersion, and some centres of predictors.
FAMILIES = {
    "binomial": (lambda t, d: stats.binom(TRIALS, special.expit(t)), [0.5, -3, -9]),
    "poisson": (lambda t, d: stats.poisson(np.exp(t)), [-2, 1, 8]),
    "negative_binomial": (lambda t, d: stats.nbinom(1 / d, 1 / (1 + d * np.exp(t))), [-2, 1, 8]),
    "gamma": (lambda t, d: stats.gamma(1 / d, scale=d * np.exp(t)), [-20, 1, 20]),
    "beta": (lambda t, d: stats.beta(special.expit(t) / d, special.expit(-t) / d), [-2, 0, 1]),
    "weibull": (lambda t, d: stats.weibull_min(1 / d, scale=np.exp(t)), [-5, 0, 9]),
}
DEVIATIONS = np.repeat([0.003, 0.4, 1.5], 3)
TRIALS = np.tile([1.0, 40, 50_000], 3)
DISPERSIONS = np.array([1.5, 0.2, 0.01, 0.01, 1.0, 0.2, 0.1, 0.01, 0.05])
Z = np.linspace(-7, 7, 7001)[:, None]
WEIGHTS = stats.norm.pdf(Z) / stats.norm.pdf(Z).sum()
CASES = slow_except(FAMILIES, "binomial", "negative_binomial", "weibull")
pytestmark = pytest.mark.filterwarnings("ignore:overflow encountered in power")  # in SciPy


def example(name):
    """Nine rows of one expert, and SciPy's distribution at each point of their grids."""
    of, centres = FAMILIES[name]
    loc, scale = np.c_[np.tile(centres, 3), np.log(DISPERSIONS)], np.c_[DEVIATIONS, np.zeros(9)]
    count = 1 if name in ("binomial", "poisson") else 2
    fields = (jnp.asarray(a[:, None, :count], float) for a in (loc, scale))
    extras = {"trials": jnp.asarray(TRIALS)} if name == "binomial" else {}
    dist = GLMMixture(jnp.zeros((9, 1)), *fields, weibull if name == "weibull" else name, extras)
    return dist, of(loc[:, 0] + DEVIATIONS * Z, DISPERSIONS)


def average(values):
    return (WEIGHTS * values).sum(0)


@pytest.mark.parametrize("name", slow_except(FAMILIES, "binomial"))
def test_densities_tails_and_quantiles(name):
    dist, exact = example(name)
    levels = np.array([0.002, 0.3, 0.99])
    for level, y in zip(levels, np.asarray(dist.quantile(levels[:, None]), float), strict=True):
        below, above = average(exact.cdf(y)), average(exact.sf(y))
        np.testing.assert_allclose(dist.cdf(y), below, rtol=2e-3)
        np.testing.assert_allclose(dist.sf(y), above, rtol=2e-3, atol=1e-7)
        if dist.support.whole:
            assert (below > level - 1e-4).all() and (average(exact.cdf(y - 1)) < level + 1e-4).all()
            density = exact.pmf(y)
        else:
            inside = (y > 1e-29) & (np.abs(y - 1) > 1e-5)  # where float32 can tell values apart
            np.testing.assert_allclose(below[inside], level, rtol=3e-3)
            with np.errstate(over="ignore"):  # in SciPy's Weibull, where the density is zero
                density = np.exp(exact.logpdf(y))
        inside = (y > 1e-29) & (y != 1) | dist.support.whole
        found = dist.log_prob(y)
        np.testing.assert_allclose(found[inside], np.log(average(density))[inside], atol=3e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_moments_and_draws(name, key):
    dist, exact = example(name)
    means = exact.mean()
    np.testing.assert_allclose(dist.mean(), average(means), rtol=1e-3)
    parts = dist.variance_parts()
    np.testing.assert_allclose(parts.noise, average(exact.var()), rtol=5e-3)
    np.testing.assert_allclose(parts.parameter, average((means - average(means)) ** 2), rtol=0.01)
    draws = np.asarray(dist.sample(key, 20_000), float)
    for y in np.quantile(draws, [0.1, 0.5, 0.9], axis=0, method="lower"):
        np.testing.assert_allclose((draws <= y).mean(0), average(exact.cdf(y)), atol=0.015)


@pytest.mark.parametrize("deviation", [3.0, 30.0, 1000.0])
def test_a_logit_may_be_as_uncertain_as_it_likes(deviation):
    loc, scale = jnp.full((1, 1, 1), -0.7 * deviation), jnp.full((1, 1, 1), deviation)
    dist = GLMMixture(jnp.zeros((1, 1)), loc, scale, "binomial", {"trials": jnp.ones(1)})
    z = np.linspace(-8, 8, 200_001)
    exact = np.trapezoid(special.expit(deviation * (z - 0.7)) * stats.norm.pdf(z), z)
    found = [dist.prob(1.0), 1 - dist.prob(0.0), dist.sf(0.0), dist.mean()]
    np.testing.assert_allclose(np.ravel(found), exact, atol=3e-4)


def test_experts_and_uncertainty_about_the_dispersion_are_mixed():
    loc, scale = jnp.array([[[0.0, -1], [2, -3]]]), jnp.array([[[0.3, 0.5], [0.1, 0.4]]])
    dist = GLMMixture(jnp.log(jnp.array([[0.3, 0.7]])), loc, scale, "gamma")
    normal = np.random.default_rng(0).normal(size=(200_000, 2, 2))
    mean, dispersion = np.exp(np.asarray(loc) + np.asarray(scale) * normal).T
    each, weights = stats.gamma(1 / dispersion, scale=mean * dispersion), np.array([0.3, 0.7])
    for y in (0.2, 3.0, 12.0):
        np.testing.assert_allclose(dist.prob(y), weights @ each.pdf(y).mean(1), rtol=0.01)
        np.testing.assert_allclose(dist.cdf(y), weights @ each.cdf(y).mean(1), rtol=0.01)
    square = weights @ (each.var() + mean**2).mean(1)
    np.testing.assert_allclose(dist.variance(), square - (weights @ mean.mean(1)) ** 2, rtol=0.01)


def test_values_outside_the_support():
    counts, amounts = example("binomial")[0][1], example("weibull")[0][1]
    y = np.array([-1, 0.5, 41, np.inf])
    np.testing.assert_array_equal(counts.log_prob(y), -np.inf)
    np.testing.assert_allclose(counts.cdf(y), [0, counts.prob(0.0), 1, 1], rtol=1e-4)
    np.testing.assert_array_equal(counts.quantile([0.0, 1.0]), [0, 40])
    np.testing.assert_array_equal(amounts.log_prob([-1, np.inf]), -np.inf)
    np.testing.assert_array_equal(amounts.cdf([-1, 0, np.inf]), [0, 0, 1])
    between = np.exp(counts.log_prob_between(np.array(1.0), np.array(3.0)))
    np.testing.assert_allclose(between, counts.prob(np.arange(1.0, 4)).sum(), rtol=1e-4)


@pytest.mark.slow
def test_quantiles_and_draws_have_gradients(key):
    """The first predictor of a gamma scales y, so it moves the log of any quantile as much."""
    dist = example("gamma")[0][4:5]
    moved = lambda t: dist.replace(loc=dist.loc.at[..., 0].add(t))
    of_quantile = jax.grad(lambda t: jnp.log(moved(t).quantile(0.8)).sum())(0.0)
    of_draws = jax.grad(lambda t: jnp.log(moved(t).sample(key, 50)).mean())(0.0)
    np.testing.assert_allclose([of_quantile, of_draws], 1, rtol=2e-3)
    counts = example("binomial")[0]
    with pytest.raises(TypeError, match="no pathwise gradient"):
        jax.grad(lambda t: counts.replace(loc=counts.loc + t).sample(key).sum())(0.0)


def test_a_family_that_lacks_a_method_says_which(key):
    class Logistic:
        def __init__(self, loc):
            self.loc = loc

        def log_prob(self, y):
            return jax.scipy.stats.logistic.logpdf(y, self.loc)

    dist = GLMMixture(jnp.zeros((1, 1)), jnp.ones((1, 1, 1)), jnp.zeros((1, 1, 1)), Logistic)
    np.testing.assert_allclose(dist.log_prob(3.0), stats.logistic.logpdf(3, 1), rtol=1e-5)
    for name, call in (
        ("mean", dist.mean),
        ("cdf", dist.interval),
        ("sample", lambda: dist.sample(key)),
    ):
        with pytest.raises(NotImplementedError, match=f"family's {name}, which Logistic does not"):
            call()
