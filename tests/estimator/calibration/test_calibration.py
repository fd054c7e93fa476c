import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import vbdr
from vbdr import metrics
from vbdr.estimator.calibration import overlap
from vbdr.estimator.calibration.conformal import learn_map
from vbdr.estimator.features.reading.tables import read_table
from vbdr.estimator.response.reading import read_response, read_rows
from vbdr.predictive.wrappers.host import mapped


def rows(count, noise, seed):
    generator = np.random.default_rng(seed)
    x = generator.normal(size=(count, 2))
    return x, x[:, 0] + noise * generator.normal(size=count)


def new(**options):
    return vbdr.DensityRegressor(2, n_init=1, learn_features=False, random_state=0, **options)


@pytest.mark.quick
@pytest.mark.parametrize("count", [19, 20, 57, 400, 5000])
def test_every_interval_contains_the_conformal_one(count):
    for source in (stats.norm(), stats.t(3, 1, 2), stats.expon(), stats.norm(0, 0.05)):
        scores = np.sort(source.rvs(count, random_state=count)).clip(-12, 12)
        calibration, levels = learn_map(scores), np.linspace(0.1, (count - 1) / (count + 1), 500)
        ranks = np.floor((count + 1) * (1 - levels) / 2 + 1e-9).astype(int) - 1
        lower, upper = (
            mapped(calibration, "forward", special.ndtri((1 + side * levels) / 2))
            for side in (-1, 1)
        )
        assert (lower <= scores[ranks] + 1e-6).all()
        assert (upper >= scores[-1 - ranks] - 1e-6).all()
        np.testing.assert_allclose(
            mapped(calibration, "inverse", upper), special.ndtri((1 + levels) / 2)
        )


@pytest.mark.slow
def test_intervals_are_hardly_wider_than_they_must_be():
    ends = special.ndtri(np.array([0.05, 0.95]))
    maps = (learn_map(stats.logistic.rvs(size=500, random_state=seed)) for seed in range(30))
    assert (
        0.9
        < np.mean([np.diff(stats.logistic.cdf(mapped(m, "forward", ends))) for m in maps])
        < 0.92
    )


@pytest.mark.parametrize("noise", [0.4, 3])
def test_a_shift_in_the_noise_is_repaired_and_the_methods_agree(noise, key, tmp_path):
    regressor, (x, y) = new().fit(*rows(500, 1, 0)), rows(4000, noise, 2)
    assert abs(metrics.coverage(regressor.predict_dist(x), y) - 0.9) > 0.08
    assert regressor.calibrate(*rows(1000, noise, 1)) is regressor
    vbdr.save(regressor, tmp_path / "fit")
    dist = vbdr.load(tmp_path / "fit").predict_dist(x)
    for level in (0.5, 0.9, 0.98):
        assert -0.025 < metrics.coverage(dist, y, level) - level < 0.05
    assert (stats.norm(x[:, 0], noise).logpdf(y) - dist.log_prob(y)).mean() < 0.05

    one, levels = dist[:1], np.linspace(0.001, 0.999, 999)[:, None]
    grid = one.quantile(levels)
    np.testing.assert_allclose(one.cdf(grid), levels, atol=1e-4)
    np.testing.assert_allclose(
        one.prob((grid[1:] + grid[:-1]) / 2)[9:-9] * np.diff(grid, axis=0)[9:-9], 1e-3, rtol=0.02
    )
    draws = one.sample(key, 20_000)
    assert stats.kstest(one.cdf(draws).ravel(), "uniform").pvalue > 0.001
    np.testing.assert_allclose(
        [one.mean(), one.std()], [draws.mean(0), draws.std(0)], atol=0.03 * noise
    )
    assert "calibrated on 1000 rows" in str(regressor.summary())
    assert regressor.partial_fit(*rows(500, 1, 3)).predict_dist(x).std().mean() < 1.1


@pytest.mark.slow
def test_calibration_respects_the_support(key):
    counts = lambda x, y: (x, np.maximum(2 + 2 * y, 0).round())
    regressor = new().fit(*counts(*rows(500, 0.5, 0))).calibrate(*counts(*rows(1000, 1.5, 1)))
    x, y = counts(*rows(1000, 1.5, 2))
    dist, grid = regressor.predict_dist(x), np.arange(60.0)[:, None]
    assert stats.kstest(metrics.pit(dist, y), "uniform").statistic < 0.07
    draws = dist.sample(key, 5)
    assert ((draws >= 0) & (draws % 1 == 0)).all()
    np.testing.assert_allclose(dist[:4].prob(grid).cumsum(0), dist[:4].cdf(grid), atol=1e-4)
    np.testing.assert_allclose((grid * dist[:4].prob(grid)).sum(0), dist[:4].mean(), atol=0.03)


def test_what_cannot_be_calibrated_says_why():
    (x, y), regressor = rows(500, 1, 0), new()
    with pytest.raises(ValueError, match="not fitted"):
        regressor.calibrate(x, y)
    with pytest.raises(ValueError, match="at least 19 rows, and got 5"):
        regressor.fit(x, y).calibrate(x[:5], y[:5])
    with pytest.raises(ValueError, match="censored"):
        regressor.calibrate(x, vbdr.censored(y, y + 1))


def test_calibrating_on_fitted_rows_is_refused():
    x, y = rows(700, 1, 0)
    frame = pd.DataFrame(x, columns=["a", "b"])
    regressor = new().fit(frame[:600], y[:600], sample_weight=np.arange(600) < 500)
    with pytest.raises(ValueError, match="About 25% of these rows were used for fitting"):
        regressor.calibrate(frame.assign(extra=1.0)[["b", "extra", "a"]][450:650], y[450:650])
    regressor.calibrate(frame[500:], y[500:])


def test_fitted_rows_are_known_after_batches_and_in_a_file_that_holds_rows(tmp_path):
    x, y = rows(900, 1, 0)
    regressor = new().fit(x[:600], y[:600]).partial_fit(x[600:700], y[600:700])
    vbdr.save(regressor, tmp_path / "rows.vbdr", include_rows=True)
    for fitted in slice(100), slice(600, 700):
        with pytest.raises(ValueError, match="About 100% of these rows"):
            vbdr.load(tmp_path / "rows.vbdr").calibrate(x[fitted], y[fitted])
    regressor.calibrate(x[700:], y[700:])


def test_other_shops_on_the_same_days_are_not_taken_for_fitted_rows():
    def hashes(shop):
        sales = np.random.default_rng(ord(shop)).poisson(0.5, 300)
        table = read_table(pd.DataFrame({"day": np.arange(300), "shop": shop}))
        return overlap.row_hashes(table, read_rows(sales, None, 300)[0])

    overlap.refuse_fitted(overlap.smallest(hashes("a")), hashes("b"))
    with pytest.raises(ValueError, match="About 100%"):
        overlap.refuse_fitted(overlap.smallest(hashes("a")), hashes("a"))


@pytest.mark.parametrize(("count", "values"), [(300, 3), (300, 10), (5000, 30), (100_000, 100)])
def test_rows_that_repeat_by_chance_are_not_taken_for_fitted_ones(count, values):
    def hashes(seed):
        table = np.random.default_rng(seed).integers(values, size=(count, 3)) * [1, 0.37, 1e3]
        return overlap.row_hashes(read_table(table[:, 1:]), read_response(table[:, 0]))

    fitted = overlap.smallest(hashes(0))
    for seed in range(1, 20):
        overlap.refuse_fitted(fitted, hashes(seed))
    if values**3 > count:
        with pytest.raises(ValueError, match="About 100%"):
            overlap.refuse_fitted(fitted, hashes(0)[:1000])


@pytest.fixture(scope="module")
def with_spare_experts():
    """Empty experts give the mixture very long and very thin tails."""
    return vbdr.DensityRegressor(8, n_init=2, random_state=0).fit(*rows(1000, 1, 0))


@pytest.mark.slow
@pytest.mark.parametrize(
    "noise", [stats.norm(0, 3), stats.norm(0, 100), stats.norm(30, 1), stats.t(4), stats.expon(-1)]
)
def test_a_large_change_is_repaired_down_to_the_moments(with_spare_experts, noise):
    x = rows(4000, 1, 1)[0].clip(-3, 3)
    y = x[:, 0] + noise.rvs(4000, random_state=0)
    dist = with_spare_experts.calibrate(x[:1000], y[:1000]).predict_dist(x[1000:])
    assert 0.88 < metrics.coverage(dist, y[1000:]) < 0.93
    assert (noise.logpdf(y - x[:, 0])[1000:] - dist.log_prob(y[1000:])).mean() < 0.1
    np.testing.assert_allclose(dist[:20].std(), noise.std(), rtol=0.5)
    np.testing.assert_allclose(
        dist[:20].mean(), x[1000:1020, 0] + noise.mean(), atol=0.3 * noise.std()
    )


@pytest.mark.slow
def test_coverage_holds_when_few_rows_choose_the_move_as_well():
    # The noise has grown unevenly, so the move changes the order of the scores.
    spread = lambda x: np.where(x[:, 1] > 0, 6.0, 2.0)
    regressor, x = new().fit(*rows(500, 1, 0)), rows(500, 1, 1)[0]
    truth, covered = stats.norm(x[:, 0] + 1, spread(x)), []
    for seed in range(2, 82):
        some, y = rows(19, 1, seed)
        regressor.calibrate(some, some[:, 0] + 1 + spread(some) * (y - some[:, 0]))
        lower, upper = regressor.predict_dist(x).interval(np.array([[0.5], [0.9]]))
        covered.append((truth.cdf(upper) - truth.cdf(lower)).mean(1))
    assert (np.mean(covered, 0) > [0.5, 0.9]).all()


def test_the_map_puts_no_spike_in_the_tails():
    grid = np.linspace(-2.3, 2.3, 500)
    for seed in range(20):
        spline = learn_map(stats.norm.rvs(size=230, random_state=seed))
        score = mapped(spline, "inverse", grid)
        density = stats.norm.pdf(score) * np.exp(mapped(spline, "log_slope", grid))
        for outward in (density[score > 1], density[score < -1][::-1]):
            assert (outward < 1.5 * np.minimum.accumulate(outward)).all()


@pytest.mark.parametrize("noise", [0.1, 0.9])
def test_a_change_of_noise_leaves_the_modes_where_they_are(noise):
    def forked(count, noise, seed):
        x, y = rows(count, noise, seed)
        return x, y + 3 * (-1) ** np.arange(count)

    regressor = new().fit(*forked(1000, 0.3, 0)).calibrate(*forked(1000, noise, 1))
    x, y = forked(2000, noise, 2)
    truth = np.logaddexp(*(stats.norm(x[:, 0] + side, noise).logpdf(y) for side in (-3, 3)))
    assert (truth - np.log(2) - regressor.predict_dist(x).log_prob(y)).mean() < 0.1


def test_one_wild_row_does_not_decide_the_mean():
    regressor, (x, y) = new().fit(*rows(500, 1, 0)), rows(500, 1, 1)
    with pytest.warns(UserWarning, match="wild outliers in 1 rows"):
        regressor.calibrate(x, np.r_[-99999, y[1:]])
    np.testing.assert_allclose(regressor.predict(x[:20]), x[:20, 0], atol=0.3)


def test_a_large_row_that_was_well_predicted_is_not_wild():
    regressor, (x, y) = new().fit(*rows(500, 0.1, 0)), rows(200, 0.1, 1)
    x[0, 0] = 1000
    with pytest.warns(UserWarning, match="far outside"):
        y[0] = regressor.predict(x[:1])[0]
    with pytest.warns(UserWarning, match="far outside"):
        regressor.calibrate(x, y)
    assert regressor.predict([[0.0, 0.0]], return_std=True)[1] < 0.15


def test_rare_outliers_keep_the_guarantee():
    def spoiled(count, seed):
        x, y = rows(count, 0.1, seed)
        return x, y + 1000 * (np.arange(count) % 125 == 0) - 1000 * (np.arange(count) % 125 == 1)

    with pytest.warns(UserWarning, match="taken as real"):
        regressor = new().fit(*rows(500, 0.1, 0)).calibrate(*spoiled(5000, 1))
    x, y = spoiled(10_000, 2)
    for level in (0.99, 0.999):
        assert metrics.coverage(regressor.predict_dist(x), y, level) > level - 0.002
