"""The default fit, end to end. The tables share a few compiled programs."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import vbdr
from tests.support import rdatasets
from vbdr import metrics
from vbdr.estimator.prediction.predictor import Predictor


def fit(X, y, groups=None, **options):
    return vbdr.DensityRegressor(n_init=2, random_state=0, **options).fit(X, y, groups=groups)


def curved(rows, width=5, seed=0):
    generator = np.random.default_rng(seed)
    x = generator.normal(size=(rows, width))
    truth = stats.norm(
        np.sin(2 * x[:, 0]) + np.sign(x[:, 1]) * x[:, 2], 0.3 * np.exp(0.4 * x[:, 3])
    )
    return x, truth.rvs(random_state=generator), truth


@pytest.fixture(scope="module")
def fitted():
    return fit(*curved(1500)[:2])


def test_a_curved_mean_and_a_changing_spread_are_found(fitted):
    x, y, truth = curved(2500, seed=1)
    dist = fitted.predict_dist(x)
    assert (truth.logpdf(y) - dist.log_prob(y)).mean() < 0.2
    assert 0.87 < metrics.coverage(dist, y) < 0.94
    for rows in (x[:, 3] < -1, x[:, 3] > 1):  # the noise differs threefold between them
        assert 0.83 < metrics.coverage(dist[rows], y[rows]) < 0.97


def test_the_summary_names_the_learners_and_what_it_gives_up(fitted):
    x, y, _ = curved(2500, seed=1)
    summary = fitted.summary()
    assert "boosted trees" in summary.guides
    assert "does not describe the data" in str(summary)
    own = fitted._fitted
    simple = Predictor((own.summarised,), own.summary_response, own.predictor.imputations)
    gap = fitted.predict_dist(x).log_prob(y) - simple.distribution(own.inputs(x)).log_prob(y)
    assert summary.score_gap == pytest.approx(gap.mean(), abs=0.15)


def test_learners_are_saved_as_arrays_and_learn_on(fitted, tmp_path):
    x, y, _ = curved(300, seed=2)
    vbdr.save(fitted, tmp_path / "fit", include_rows=True)
    loaded = vbdr.load(tmp_path / "fit")
    np.testing.assert_array_equal(loaded.predict(x), fitted.predict(x))
    np.testing.assert_allclose(loaded.predict(x[:9]), fitted.predict(x)[:9], atol=1e-4)
    assert loaded.partial_fit(x, y).score(x, y) > fitted.score(x, y) - 0.01


def test_the_seed_fixes_the_fit_whatever_the_order_of_rows(fitted):
    x, y, _ = curved(1500)
    np.testing.assert_allclose(
        fit(x[::-1], y[::-1]).predict(x[:300]), fitted.predict(x[:300]), atol=1e-3
    )


def test_beyond_the_data_a_trend_goes_on_and_intervals_widen():
    x, y, _ = curved(1500)
    regressor, rows = fit(x, y + 2 * x[:, 4]), np.zeros((3, 5))
    rows[:, 4] = 0, 5, 8
    dist = regressor.predict_dist(rows)
    np.testing.assert_allclose(dist.mean(), [0, 10, 16], atol=1.5)
    assert (np.diff(dist.std()) > 0.05).all()


@pytest.mark.slow
def test_pure_noise_is_left_alone():
    generator = np.random.default_rng(0)
    frame = pd.DataFrame(generator.normal(size=(2400, 20))).add_prefix("x")
    frame["label"], y = generator.integers(200, size=2400).astype(str), generator.normal(size=2400)
    frame["label"] = "l" + frame["label"]
    with pytest.warns(UserWarning, match="not seen in training"):
        dist = fit(frame[:400], y[:400]).predict_dist(frame[400:])
    assert (stats.norm.logpdf(y[400:]) - dist.log_prob(y[400:])).mean() < 0.03


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*not seen in training")
def test_a_feature_that_passes_the_screen_by_chance_costs_little(tmp_path):
    generator = np.random.default_rng(3)
    X, y = pd.DataFrame(generator.normal(size=(5400, 20))), generator.normal(size=5400)
    X = X.add_prefix("x").assign(label=[f"l{i}" for i in generator.integers(200, size=5400)])
    regressor = fit(X[:400], y[:400])
    assert [member.columns is not None for member in regressor._fitted.members] == [False, True]
    vbdr.save(regressor, tmp_path / "fit")
    for fitted in (vbdr.load(tmp_path / "fit"), regressor.partial_fit(X[400:500], y[400:500])):
        dist = fitted.predict_dist(X[500:])
        assert (stats.norm.logpdf(y[500:]) - dist.log_prob(y[500:])).mean() < 0.02
    reduced = regressor._fitted.members[1]
    assert not reduced.totals.sums.experts.gram[:, ~reduced.columns].any()


@pytest.mark.slow
def test_a_wide_table_gets_a_narrow_mixture_and_a_limited_summary():
    x, y, _ = curved(1000, width=120)
    regressor = fit(x[:700], y[:700])
    assert regressor._fitted.members[0].posterior.experts.mean.shape[1] == 12
    assert regressor.score(x[700:], y[700:]) > 0.5
    assert "31 most relevant of its 120" in str(regressor.summary())
    assert "x0" in set(regressor.summary().to_frame()["term"])


@pytest.mark.slow
def test_intervals_hold_for_new_groups():
    generator, groups = np.random.default_rng(0), np.arange(3000) // 15
    x = generator.normal(size=(200, 5))[groups] + 0.05 * generator.normal(size=(3000, 5))
    y = x[:, 0] + generator.normal(size=200)[groups] + 0.2 * generator.normal(size=3000)
    covers = lambda *labels: metrics.coverage(
        fit(x[:1200], y[:1200], *labels).predict_dist(x[1200:]), y[1200:]
    )
    assert covers([f"patient {group}" for group in groups[:1200]]) > 0.83
    assert covers() > 0.8  # the groups are found from their close rows


@pytest.mark.parametrize(
    ("groups", "message"),
    [([1, 2], "one label for each"), ([1] * 50, "one label, so"), ([None, *range(49)], "missing")],
)
def test_bad_groups_are_named(groups, message):
    with pytest.raises(ValueError, match=message):
        fit(*curved(50)[:2], groups)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "step", "ahead", "transform"),
    [("AirPassengers", "MS", 24, "log"), ("UKgas", "QS", 12, None)],
)
def test_a_forecast_follows_trend_and_season(name, step, ahead, transform):
    y = rdatasets.data("datasets", name)["value"].to_numpy(float)
    x = pd.DataFrame({"when": pd.date_range("1950-01-01", periods=len(y), freq=step)})
    dist = fit(x[:-ahead], y[:-ahead], target_transform=transform).predict_dist(x[-ahead:])
    assert metrics.coverage(dist, y[-ahead:]) > 0.7
    assert np.sqrt(np.mean((dist.mean() - y[-ahead:]) ** 2)) < 0.7 * y[-ahead:].std()


@pytest.mark.slow
def test_a_forecast_keeps_the_trees_though_other_learners_fit_the_past_better():
    y = rdatasets.data("datasets", "UKgas")["value"].to_numpy(float)
    x = pd.DataFrame({"when": pd.date_range("1950-01-01", periods=len(y), freq="QS")})
    forecast = fit(x[:-12], y[:-12]).predict(x[-12:])
    last_year = np.tile(y[-16:-12], 3)
    assert np.linalg.norm(forecast - y[-12:]) < 0.7 * np.linalg.norm(last_year - y[-12:])
