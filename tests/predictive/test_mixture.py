import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

from tests.support import approx, assert_matches_monte_carlo, mass
from vbdr.extend import StudentMixture

WEIGHTS = np.array([[0.5, 0.3, 0.2], [0.05, 0.05, 0.9]])
LOC = np.array([[-3.0, 0.0, 4.0], [1.0, 1.2, 1.1]])
SCALE = np.array([[0.3, 0.5, 0.2], [2.0, 0.4, 0.3]])
DF = np.array([9.0, 40.0, 1e6])
PARTS = stats.t(DF, LOC, SCALE)


def mixture():
    return StudentMixture.from_experts(
        np.log(WEIGHTS.T), LOC.T, 0.8 * SCALE.T**2, 0.2 * SCALE.T**2, DF[:, None]
    )


def reference(method, y):
    return (WEIGHTS * getattr(PARTS, method)(np.asarray(y)[..., None])).sum(-1)


@pytest.mark.device
def test_single_t_equals_scipy_for_any_df_and_far_tails(dtype):
    df = np.array([2.0, 2.5, 7.0, 100.0, 1e4, 1e7])
    zeros = np.zeros((1, len(df)))
    dist = StudentMixture.from_experts(zeros, zeros, zeros + 1, zeros, df[None])
    levels = np.array([1e-30, 1e-12, 1e-4, 0.1, 0.4999])[:, None]
    t, tolerance = stats.t.ppf(levels, df), 2e-4 if dtype is np.float32 else 1e-8
    np.testing.assert_allclose(dist.log_prob(t), stats.t.logpdf(t, df), rtol=tolerance / 10)
    np.testing.assert_allclose(dist.cdf(t), stats.t.cdf(t, df), rtol=tolerance)
    np.testing.assert_allclose(dist.sf(-t), stats.t.cdf(t, df), rtol=tolerance)
    np.testing.assert_allclose(dist.quantile(levels), t, rtol=tolerance, atol=tolerance / 100)


@pytest.mark.slow
@pytest.mark.device
def test_methods_agree_with_scipy_and_each_other(dtype):
    dist, grid = mixture(), np.linspace(-5, 6, 23)[:, None]
    assert dist.log_prob(grid).shape == (23, 2)
    assert dist.log_prob(grid).dtype == dtype
    for ours, theirs in (("prob", "pdf"), ("cdf", "cdf"), ("sf", "sf")):
        np.testing.assert_allclose(getattr(dist, ours)(grid), reference(theirs, grid), rtol=1e-4)
    np.testing.assert_allclose(mass(dist), 1, atol=2e-3)
    levels = np.linspace(0.001, 0.999, 23)[:, None]
    np.testing.assert_allclose(reference("cdf", dist.quantile(levels)) - levels, 0, atol=3e-6)
    np.testing.assert_allclose(
        reference("cdf", np.array(dist.interval(0.8))).T, [[0.1, 0.9]] * 2, atol=1e-5
    )

    fine = np.linspace(-60, 60, 40_001)[:, None]
    expect = lambda values: np.trapezoid(values * reference("pdf", fine), fine, axis=0)
    np.testing.assert_allclose(dist.mean(), expect(fine), rtol=1e-5)
    np.testing.assert_allclose(dist.std() ** 2, expect((fine - expect(fine)) ** 2), rtol=1e-4)


@pytest.mark.device
def test_samples_follow_the_distribution(key):
    draws = np.asarray(mixture().sample(key, (20_000,)))
    assert draws.shape == (20_000, 2)
    assert stats.kstest(reference("cdf", draws).ravel(), "uniform").pvalue > 1e-3
    assert_matches_monte_carlo(np.asarray(mixture().mean()), draws)


def test_variance_parts():
    parts, within = mixture().variance_parts(), (WEIGHTS * PARTS.var()).sum(1)
    np.testing.assert_allclose(
        [parts.noise, parts.parameter], [0.8 * within, 0.2 * within], rtol=1e-5
    )
    np.testing.assert_allclose(sum(parts), mixture().variance(), rtol=1e-6)
    assert np.isposinf(mixture().replace(df=jnp.full((2, 3), 2.0)).variance()).all()


def test_ends_of_the_range():
    dist, ends = mixture(), np.array([[-np.inf], [np.inf]])
    np.testing.assert_array_equal(dist.quantile([[0.0], [1.0]]), ends * [1, 1])
    np.testing.assert_allclose(dist.cdf(ends), [[0, 0], [1, 1]], atol=1e-7)
    assert np.isneginf(dist.log_prob(ends)).all()
    assert np.isfinite(dist.log_prob(1e30)).all()


def test_quantile_with_a_huge_empty_component():
    dist = mixture().replace(scale=jnp.asarray(SCALE * [1e8, 1, 1e-2]), df=jnp.full((2, 3), 2.0))
    levels = np.linspace(0.001, 0.999, 23)[:, None]
    np.testing.assert_allclose(dist.cdf(dist.quantile(levels)) - levels, 0, atol=5e-5)


def test_a_quantile_in_the_gap_between_modes_does_not_leap_over_one():
    generator = np.random.default_rng(0)
    weights = generator.dirichlet(np.ones(3), 3000)
    loc = np.sort(generator.normal(size=(3000, 3)))
    scale = 10 ** generator.uniform(-2.5, -1, (3000, 3))
    dist = StudentMixture.from_experts(np.log(weights.T), loc.T, scale.T**2, 0 * loc.T, DF[:, None])
    levels = weights[:, 0] * (1 + 1e-5 * generator.normal(size=3000))
    found = np.asarray(dist.quantile(levels))[:, None]
    reached = (weights * stats.t.cdf(found, DF, loc, scale)).sum(1)
    np.testing.assert_allclose(reached, levels, rtol=1e-4)


def test_indexing():
    dist = mixture()
    assert (len(dist), dist[1].batch_shape, dist[[1, 1, 0]].batch_shape) == (2, (), (3,))
    assert dist[1].cdf(1.0) == approx(reference("cdf", 1.0)[1], rel=1e-5)
    assert len(list(dist)) == 2
    with pytest.raises(IndexError):
        dist[2]


def test_many_rows_go_in_chunks():
    rows = np.arange(100_001) % 2
    y = np.linspace(-4, 4, len(rows))
    expected = (WEIGHTS[rows] * stats.t.pdf(y[:, None], DF, LOC[rows], SCALE[rows])).sum(1)
    np.testing.assert_allclose(mixture()[rows].prob(y), expected, rtol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["log_prob", "cdf", "quantile"])
def test_gradients_equal_finite_differences(method, float64):
    def value(change):
        dist = mixture()
        dist = dist.replace(loc=dist.loc * (1 + change[0]), df=dist.df * (1 + change[1]))
        return getattr(dist, method)(0.3 + change[2]).sum()

    value = jax.jit(value)
    numeric = [(value(1e-6 * e) - value(-1e-6 * e)) / 2e-6 for e in np.eye(3)]
    np.testing.assert_allclose(
        jax.jit(jax.grad(value))(jnp.zeros(3)), numeric, rtol=1e-5, atol=1e-8
    )


def test_modes_are_the_local_maxima():
    found = mixture().modes()
    depth = lambda y: -reference("pdf", y)[0]
    expected = [optimize.minimize_scalar(depth, bounds=(c - 1, c + 1)).x for c in (-3, 4, 0)]
    np.testing.assert_allclose(found[0], expected, atol=2e-3)
    assert len(found[1]) == 1
    assert len(mixture()[0].modes(min_height=0.5)) == 2


def test_highest_density_region():
    regions = mixture().highest_density_region(0.9)
    assert [len(region) for region in regions] == [3, 1]
    for row, region in enumerate(regions):
        assert np.diff(reference("cdf", region[..., None])[..., row]).sum() == approx(0.9, abs=1e-4)
        heights = reference("pdf", region[..., None])[..., row]
        np.testing.assert_allclose(heights, heights.mean(), rtol=5e-3)


@pytest.mark.parametrize(
    ("method", "argument", "message"),
    [
        ("quantile", 1.5, "q must lie"),
        ("interval", 90, "level must lie"),
        ("log_prob", np.nan, "y has 1 NaN"),
        ("cdf", np.zeros(5), r"y\[:, None\]"),
    ],
)
def test_bad_arguments(method, argument, message):
    with pytest.raises(ValueError, match=message):
        getattr(mixture(), method)(argument)
