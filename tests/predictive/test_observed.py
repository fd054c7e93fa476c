"""Counts, bounds, rounding and transformations, against draws and against SciPy's t."""

import jax
import numpy as np
import pytest
from scipy import stats

import vbdr
from tests.support import assert_matches_monte_carlo
from vbdr import metrics
from vbdr.extend import Affine, Observed, StudentMixture, Support, Transformed
from vbdr.predictive.maps.shifted_log import ShiftedLog
from vbdr.predictive.wrappers.host import NumpyDistribution, in_float64, mapped

WEIGHTS, DF = np.array([0.4, 0.6]), np.array([9.0, 200.0])
LOC, SCALE = np.array([[-1.0, 1.0], [0.5, 2.5], [-4.0, -3.0]]), np.array([0.7, 0.15])
BASE = StudentMixture.from_experts(
    np.log(WEIGHTS)[:, None], LOC.T, SCALE[:, None] ** 2, 0.0, DF[:, None]
)
CASES = {
    "count": (Support(0.0, step=1.0, whole=True), ShiftedLog.over(0, 30, 2, np.inf)),
    "rate": (Support(0.0, 1.0), ShiftedLog.over(0, 1, 0.3, 0.3)),
    "capped": (Support(high=2.0, step=0.1), ShiftedLog.over(-3, 2, np.inf, 1)),
    "positive": (Support(positive=True), ShiftedLog.over(0.2, 20, 0.2, np.inf, True)),
    "rounded": (Support(step=0.5), None),
}


def observed(name):
    (support, transform), latent = (
        CASES[name],
        Transformed(BASE, Affine(np.array(0.5), np.array(1.2))),
    )
    return NumpyDistribution(
        Observed(latent if transform is None else Transformed(latent, transform), support)
    )


def in_support(dist, y):
    return not in_float64(dist.support.grid.excludes, y, y).any()


@pytest.fixture(scope="module", params=CASES)
def case(request):
    dist = observed(request.param)
    return dist, dist.sample(jax.random.key(0), 200_000)


@pytest.mark.quick
@pytest.mark.parametrize("width", [1e-6, 1e-2, 0.1, 1.0, 50.0, np.inf])
def test_the_mass_of_an_interval_holds_in_far_tails_and_when_narrow(width):
    lower = np.array([-300, -20, -1.2, 0.9, 3, 40], np.float32).astype(float)[:, None]
    parts = stats.t(DF, LOC, SCALE)
    ends = lower[..., None], lower[..., None] + width
    mass = np.where(
        ends[0] > LOC,
        parts.sf(ends[0]) - parts.sf(ends[1]),
        parts.cdf(ends[1]) - parts.cdf(ends[0]),
    )
    found = BASE.log_prob(vbdr.censored(lower, lower + width))
    np.testing.assert_allclose(found, np.log(mass @ WEIGHTS), rtol=2e-5, atol=2e-5)


def test_a_transform_is_increasing_and_has_the_slope_it_claims():
    for _, transform in list(CASES.values())[:4]:
        y = (
            np.geomspace(1e-9, 100, 300)
            if transform.positive
            else np.linspace(-50, 100, 301) + 0.01
        )
        latent = lambda y, transform=transform: mapped(transform, "inverse", y)
        np.testing.assert_allclose(mapped(transform, "forward", latent(y)), y, rtol=1e-7, atol=1e-9)
        numeric = (latent(y * (1 + 1e-6)) - latent(y * (1 - 1e-6))) / (2e-6 * y)
        np.testing.assert_allclose(np.exp(mapped(transform, "log_slope", y)), numeric, rtol=1e-4)


def test_moments_cdf_and_quantiles_match_draws(case):
    dist, draws = case
    assert in_support(dist, draws)
    assert_matches_monte_carlo(dist.mean(), draws)
    assert_matches_monte_carlo(dist.variance(), (draws - dist.mean()) ** 2)
    for y in (-1e30, -0.5, 0, 0.4, 1, 2, 3.7, np.inf):
        np.testing.assert_allclose(dist.cdf(y), (draws <= y).mean(0), atol=0.005)
        np.testing.assert_allclose(dist.sf(y), (draws > y).mean(0), atol=0.005)
    points = dist.quantile(np.array([[0.1], [0.5], [0.95]]))
    assert (dist.cdf(points + 1e-5) >= np.array([[0.1], [0.5], [0.95]]) - 1e-4).all()
    assert (dist.cdf(points - 1e-3) <= np.array([[0.1], [0.5], [0.95]]) + 1e-4).all()
    np.testing.assert_allclose(jax.jit(lambda d: d.mean())(dist), dist.mean(), rtol=1e-4, atol=1e-6)


@pytest.mark.quick
def test_a_count_has_probabilities_that_sum_to_its_cdf():
    dist, counts = observed("count"), np.arange(400.0)[:, None]
    np.testing.assert_allclose(dist.prob(counts).cumsum(0), dist.cdf(counts), atol=1e-5)
    np.testing.assert_allclose(
        (counts * dist.prob(counts)).sum(0), dist.mean(), rtol=3e-3, atol=1e-5
    )
    np.testing.assert_array_equal(dist.prob([[-1], [2.3]]), dist.prob([[-7], [2]]))
    assert not (dist.quantile(0.8) % 1).any()
    at_least_3 = dist.prob(vbdr.censored(3, np.inf))
    np.testing.assert_allclose(at_least_3, dist.prob(counts)[3:].sum(0), atol=1e-5)


def test_a_rounded_y_scores_its_cell_over_the_step():
    dist, cells = observed("rounded"), np.arange(-40, 40, 0.5)[:, None]
    np.testing.assert_allclose(
        0.5 * dist.prob(cells), dist.cdf(cells + 0.25) - dist.cdf(cells - 0.25), atol=1e-6
    )


def test_point_masses_and_the_density_between_them_sum_to_one():
    dist, grid = observed("rate"), np.linspace(1e-9, 1 - 1e-9, 4001)
    between = np.trapezoid(dist.prob(grid[:, None]), grid, axis=0)
    np.testing.assert_allclose(dist.prob(0) + between + dist.prob(1), 1, atol=1e-4)
    np.testing.assert_allclose(dist.prob(0), dist.cdf(0), atol=1e-6)
    assert not dist.prob([[-1e-9], [1.001]]).any()


@pytest.mark.slow
def test_modes_and_regions_stay_in_the_support(case):
    dist, draws = case
    for row, (modes, region) in enumerate(
        zip(dist.modes(), dist.highest_density_region(0.8), strict=True)
    ):
        assert len(modes)
        assert in_support(dist, np.r_[modes, region.ravel()])
        inside = ((draws[:, [row]] >= region[:, 0]) & (draws[:, [row]] <= region[:, 1])).any(1)
        assert inside.mean() > 0.79
        if dist.support.whole:
            assert modes[0] == np.bincount(draws[:, row].astype(int)).argmax()
        elif len(np.unique(draws[inside, row])) > 2:
            assert inside.mean() < 0.82


def test_pit_is_uniform_and_coverage_counts_the_interval(case):
    dist, draws = case
    many, step = dist[np.tile(np.arange(3), 1500)], dist.support.step
    y = draws[:1500].ravel()
    y = np.round(y / step) * step if step else y
    assert stats.kstest(metrics.pit(many, y), "uniform").pvalue > 0.001
    lower, upper = many.interval(0.8)
    assert np.mean((lower <= y) & (y <= upper)) > 0.78
    assert metrics.coverage(many, y, 0.8) == pytest.approx(
        np.mean((lower <= y) & (y <= upper)), abs=1e-3
    )


@pytest.mark.parametrize("name", ["count", "rate"])
def test_crps_integrates_the_steps(name):
    dist, y = observed(name), np.array([0.0, 1.0, 1.0])
    grid = np.arange(0, 400) + 0.5 if name == "count" else (np.arange(4000) + 0.5) / 4000
    expected = ((dist.cdf(grid[:, None]) - (grid[:, None] >= y)) ** 2).sum(0) * (grid[1] - grid[0])
    np.testing.assert_allclose(metrics.crps(dist, y), expected, rtol=5e-3)


@pytest.mark.quick
def test_scores_without_meaning_for_censored_rows_say_so():
    dist, y = observed("positive"), vbdr.censored([1, 2, 0], [1, np.inf, 3])
    expected = [dist.prob(1)[0], dist.sf(2)[1], dist.cdf(3)[2]]
    np.testing.assert_allclose(np.exp(-metrics.log_score(dist, y)), expected, rtol=1e-4)
    for score in (metrics.crps, metrics.pit, metrics.coverage):
        with pytest.raises(ValueError, match=f"{score.__name__} is undefined for censored rows"):
            score(dist, y)
    with pytest.raises(TypeError, match="censored"):
        dist.cdf(y)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("ends", "message"),
    [
        (([1, 2], [1, 1]), "1 censored rows upper is below lower.*position 1"),
        (([1, 2], [1, np.nan]), "NaN"),
        (([1, 2], [True, False]), "event flag"),
        (([1, 2], [1, 2, 3]), "shape"),
    ],
)
def test_bad_ends_are_named(ends, message):
    with pytest.raises((TypeError, ValueError), match=message):
        vbdr.censored(*ends)
