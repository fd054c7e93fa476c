"""Counts, zeros, bounds, skew, censoring and durations, through the estimator."""

import datetime

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from sklearn.model_selection import cross_val_score

import vbdr
from tests.support import polars as pl
from tests.support import slow_except
from vbdr import metrics
from vbdr.estimator.response.reading import Recorded
from vbdr.estimator.response.support import learn_support

GENERATOR = np.random.default_rng(0)
X, NEW = GENERATOR.normal(size=(2, 1000, 4))
E, U = GENERATOR.normal(size=1000), GENERATOR.random(1000)


def fit(y, x=X, **options):
    return vbdr.DensityRegressor(**{"n_init": 2, "random_state": 0} | options).fit(x, y)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("y", "expected"),
    [
        (E, "real"),
        (170 + 10 * E, "real"),
        ((2 * E).round(), "integer"),
        ((2 * E).round(1), "real"),
        ((500 * E).round(), "real"),
        (np.exp(E), "positive"),
        (np.exp(9 + E / 2).round(), "positive"),
        (5 * stats.poisson.ppf(U, 20), "real"),
        (stats.poisson.ppf(U, 0.2), "count"),
        (stats.poisson.ppf(U, 25), "count"),
        (1.0 * (E > 0), (0, 1)),
        (np.minimum(stats.poisson.ppf(U, 4), 4), (0, 4)),
        (np.maximum(E, 0), (0, np.inf)),
        (np.where(U < 0.98, 0, np.exp(7 + E)).round(), (0, np.inf)),
        (np.minimum(E, 1.5), (-np.inf, 1.5)),
        (np.clip(E, 0, 1), (0, 1)),
        (stats.expon.ppf(U).round(1), (0, np.inf)),
    ],
)
def test_the_support_is_found(y, expected):
    assert (
        learn_support(Recorded(y[:, None], y[:, None]), np.ones(1000), None, None).name == expected
    )


@pytest.mark.slow
@pytest.mark.parametrize(("low", "high"), [(-2, 2), (1, 5)])
def test_ratings_stay_whole_and_on_their_scale(low, high):
    middle = (low + high) / 2 + 0.7 * X[:, 0]
    dist = fit((middle + E).round().clip(low, high)).predict_dist(X)
    steps = np.arange(low, high)[:, None]
    assert np.abs(dist.cdf(steps) - stats.norm.cdf(steps + 0.5, middle)).mean() < 0.02
    assert set(dist.sample(jax.random.key(0))) == set(range(low, high + 1))


@pytest.mark.slow
def test_differences_of_counts_have_whole_modes_and_no_bound():
    dist = fit((3 * X[:, 0] + E).round()).predict_dist([[-1.0, 0, 0, 0]])
    assert dist.support.bounds == ()
    assert dist.modes()[0].tolist() == [-3]
    assert dist.highest_density_region(0.8)[0].tolist() == [[-4, -2]]


@pytest.mark.slow
def test_a_few_unordered_values_get_the_probabilities_of_a_classifier(tmp_path):
    generator = np.random.default_rng(0)
    centres, label = generator.normal(size=(7, 10)), generator.integers(7, size=1500)
    x = centres[label] + generator.normal(size=(1500, 10))
    truth = special.log_softmax(-((x[500:, None] - centres) ** 2).sum(2) / 2, 1)
    vbdr.save(fit(10 * label[:500], x[:500]), tmp_path / "classes.vbdr", include_rows=True)
    dist = vbdr.load(tmp_path / "classes.vbdr").predict_dist(x[500:])
    found = np.log(dist.cdf(10 * label[500:] + 5) - dist.cdf(10 * label[500:] - 5))
    assert (truth[np.arange(1000), label[500:]] - found).mean() < 0.15


@pytest.mark.slow
def test_rates_that_are_mostly_zero_or_one():
    y = np.where(U < 0.46, 0, np.where(U < 0.92, 1, stats.beta.ppf(stats.norm.cdf(E), 2, 2)))
    fitted = fit(y)
    dist = fitted.predict_dist(NEW)
    assert fitted.support_ == (0, 1)
    assert not (dist.cdf(-1e-9) + dist.sf(1)).any()
    assert dist.cdf(0).mean() == pytest.approx((y == 0).mean(), abs=0.02)
    assert dist.prob(1).mean() == pytest.approx((y == 1).mean(), abs=0.02)


@pytest.mark.slow
def test_rare_claims_keep_their_mean():
    y = np.where(U < 0.015, np.exp(7 + 1.3 * E), 0)
    dist = fit(y).predict_dist(NEW)
    assert dist.cdf(0).mean() == pytest.approx((y == 0).mean(), abs=0.01)
    assert 0.7 < dist.mean().mean() / y.mean() < 1.5


def test_counts_come_close_to_poissons_law():
    rate = lambda x: np.exp(0.6 * x[:, 0] - 0.5)
    fitted, y = fit(stats.poisson.ppf(U, rate(X))), stats.poisson.ppf(U[::-1], rate(NEW))
    dist = fitted.predict_dist(NEW)
    assert (stats.poisson.logpmf(y, rate(NEW)) - dist.log_prob(y)).mean() < 0.02
    assert np.median(dist.variance() / rate(NEW)) == pytest.approx(1, abs=0.2)
    assert "latent y" in str(fitted.summary())
    with pytest.raises(ValueError, match=r"outside the support 'count'.* in 1 of 1000 rows"):
        fitted.partial_fit(NEW, np.r_[-1, y[1:]])


@pytest.mark.slow
@pytest.mark.parametrize("learners", slow_except([True, False]))
def test_a_skewed_y_is_transformed_whatever_its_units(learners):
    truth = lambda x: stats.lognorm(1, 0, np.exp(x[:, 0]))
    y, new = truth(X).ppf(U), truth(NEW).ppf(U[::-1])
    dists = [fit(unit * y, learn_features=learners).predict_dist(NEW) for unit in (1, 1e6)]
    assert (truth(NEW).logpdf(new) - dists[0].log_prob(new)).mean() < 0.03
    assert np.median(dists[0].mean() / truth(NEW).mean()) == pytest.approx(1, abs=0.15)
    np.testing.assert_allclose(
        dists[1].log_prob(1e6 * new) + np.log(1e6), dists[0].log_prob(new), atol=0.02
    )


@pytest.mark.slow
@pytest.mark.parametrize(("transform", "skewed"), [(None, True), ("identity", False)])
def test_the_transform_can_be_turned_off(transform, skewed):
    # One expert on y's own scale is a Student t, which is symmetric.
    options = {"n_components": 1, "learn_features": False, "support": "real"}
    fitted = fit(np.exp(0.3 * X[:, 0] + E), target_transform=transform, **options)
    low, median, high = fitted.predict_dist(NEW[:20]).quantile(np.c_[[0.1, 0.5, 0.9]])
    ratio = (high - median) / (median - low)
    assert (ratio > 2).all() if skewed else np.allclose(ratio, 1, atol=1e-3)


@pytest.mark.slow
def test_the_summary_of_a_clipped_y_is_in_its_own_units():
    frame = fit(np.minimum(3 + 2 * X[:, 0] + E, 2.5)).summary(0.99).to_frame().set_index("term")
    for term, truth in {"intercept": 3, "x0": 2, "noise sd": 1}.items():
        assert frame.loc[term, "lower"] < truth < frame.loc[term, "upper"]


@pytest.mark.slow
@pytest.mark.parametrize("support", ["positive", (0, 1)])
def test_a_declared_range_holds_far_from_the_data(support):
    y = 0.5 + 0.1 * X[:, 0] + 0.02 * E
    with pytest.warns(UserWarning, match="far outside"):
        dist = fit(y, support=support).predict_dist([[-50.0, 0, 0, 0], [50, 0, 0, 0]])
    assert not dist.cdf(-1e-9).any()
    assert (np.r_[dist.quantile(0.001), dist.mean()] >= 0).all()
    assert (dist.quantile(0.999)[1] <= 1) == (support != "positive")


@pytest.mark.quick
@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (
            np.r_[-1, 2, U[2:]],
            {"support": (0, 1)},
            r"outside the support \(0.0, 1.0\) in 2 of 1000",
        ),
        (np.r_[-1, U[1:]], {"support": "positive"}, "in 1 of 1000 rows"),
        (np.r_[0.5, np.ones(999)], {"support": "count"}, "in 1 of 1000 rows.*0.5"),
        (U, {"support": (1, 0)}, "support must be"),
        (U, {"support": "unit"}, "support must be"),
        (np.c_[U, U], {"support": "count"}, "one column"),
        (np.c_[U, np.r_[-1, U[1:]]], {"support": "positive"}, "in 1 of 1000 rows"),
        (vbdr.censored(U, np.inf), {}, "censored on the same side"),
    ],
)
def test_a_y_that_cannot_be_fitted_says_why(y, options, message):
    with pytest.raises(ValueError, match=message):
        fit(y, **options)


def survival(x, noise):
    """Times that are curved in x0, and censoring that depends on x1 alone."""
    truth = stats.lognorm(0.4, 0, np.exp(np.sin(2 * x[:, 0])))
    time, limit = truth.ppf(stats.norm.cdf(noise)), np.exp(0.2 + x[:, 1])
    return truth, time, vbdr.censored(np.minimum(time, limit), np.where(time < limit, time, np.inf))


@pytest.mark.slow
def test_learners_do_not_take_a_censoring_time_for_the_event():
    y, (truth, time, _) = survival(X, E)[2], survival(NEW, E[::-1])
    fitted = fit(y)
    dist = fitted.predict_dist(NEW)
    assert fitted.summary().guides
    assert (truth.logpdf(time) - dist.log_prob(time)).mean() < 0.08
    early = NEW[:, 1] < -1  # nearly all such rows were censored
    assert np.median((dist.quantile(0.5) / truth.median())[early]) == pytest.approx(1, abs=0.15)
    before = metrics.log_likelihood_scorer(fitted, NEW, survival(NEW, E[::-1])[2])
    assert (
        metrics.log_likelihood_scorer(fitted.partial_fit(X, y), NEW, survival(NEW, E[::-1])[2])
        > before - 0.01
    )
    with pytest.raises(ValueError, match="R² is undefined for censored rows"):
        fitted.score(X, y)


@pytest.mark.slow
def test_a_censored_y_passes_through_splitters_and_selection():
    y = np.floor(2 * X[:, 0] + E)
    y = vbdr.censored(np.where(y < -1, -np.inf, y), np.maximum(y, -2) + 1)
    regressor = vbdr.DensityRegressor(2, n_init=1, selection=True, random_state=0)
    scores = cross_val_score(
        regressor, X, y, scoring=metrics.log_likelihood_scorer, cv=2, error_score="raise"
    )
    assert (scores > -1.35).all()
    assert list(regressor.fit(X[:500], y[:500]).inclusion_probabilities_ > 0.5) == [1, 0, 0, 0]


def test_durations_are_days_everywhere():
    y = pd.Series(pd.to_timedelta(30 + 3 * X[:, 0] + 3 * E, unit="m"))
    fitted = fit(y)
    dist = fitted.predict_dist(X)
    assert dist.mean().mean() == pytest.approx(30 / 1440, rel=0.02)
    for same in (y, y.to_numpy(), pl.Series(y.to_numpy()), list(y)):
        assert metrics.coverage(dist, same) == pytest.approx(0.9, abs=0.03)
        assert fitted.score(X, same) == pytest.approx(0.5, abs=0.07)
    for half_hour in (
        np.timedelta64(30, "m"),
        datetime.timedelta(minutes=30),
        pd.Timedelta("30min"),
    ):
        np.testing.assert_allclose(dist.cdf(half_hour), dist.cdf(1 / 48))
    assert vbdr.censored(y[:1], y[:1].where([False]))["upper"] == np.inf


@pytest.mark.slow
def test_a_vector_stays_in_its_box(key, tmp_path):
    generator, low, high = np.random.default_rng(0), [1e9, 0], [1e9 + 2, None]
    y = np.c_[generator.uniform(0, 2, 900), generator.exponential(size=900)]
    X, y = y + 0.5 * generator.normal(size=y.shape), y + np.array([1e9, 0])
    options = {"n_components": 2, "n_init": 1, "learn_features": False, "random_state": 0}
    boxed = vbdr.DensityRegressor(support=(low, high), **options).fit(X[:600], y[:600])
    free = vbdr.DensityRegressor(**options).fit(X[:600], y[:600])
    assert boxed.support_ == ((1e9, 0), (1e9 + 2, np.inf))
    score = lambda regressor: vbdr.metrics.log_likelihood_scorer(regressor, X[600:], y[600:])
    assert score(boxed) > score(free) + 0.05
    dist = boxed.predict_dist(X[600:])
    draws = dist.sample(key, 20)
    assert (draws >= low).all() and (draws[..., 0] <= high[0]).all()
    np.testing.assert_allclose(vbdr.metrics.coverage(dist, y[600:]), 0.9, atol=0.05)
    for own in (dist, free.predict_dist(X[600:])):
        first = own.marginal([0]).log_prob(y[600:, :1])
        second = own.condition([0], y[600:, :1]).log_prob(y[600:, 1:])
        np.testing.assert_allclose(first + second, own.log_prob(y[600:]), atol=1e-3)

    vbdr.save(boxed, tmp_path / "fit")
    np.testing.assert_allclose(vbdr.load(tmp_path / "fit").predict(X[:3]), boxed.predict(X[:3]))
    with pytest.raises(ValueError, match=r"outside the support .* in 1 of 1 rows"):
        boxed.partial_fit(X[:1], [[1e9 + 3, 1]])
    with pytest.raises(ValueError, match="y has one column"):
        boxed.fit(X, y[:, 0])


@pytest.mark.slow
@pytest.mark.parametrize(("step", "origin"), [(0.1, 0.0), (5.0, 102.5)])
def test_the_cdf_of_a_rounded_y_holds_its_own_step(step, origin):
    y = origin + step * (2 * E).round()
    dist = fit(y, learn_features=False).predict_dist(NEW[:3])
    at = origin + step * np.arange(-3, 4)[:, None]
    expected = stats.norm.cdf(np.arange(-3, 4) + 0.5, 0, 2)
    np.testing.assert_allclose(dist.cdf(at).mean(1), expected, atol=0.03)
    np.testing.assert_allclose(dist.cdf(at) - dist.cdf(at - step), step * dist.prob(at), atol=1e-6)
    np.testing.assert_allclose(dist.cdf(at + 0.9 * step), 1 - dist.sf(at), atol=1e-6)
    cells = origin + step * np.arange(-40, 41)[:, None]
    chances = step * dist.prob(cells)
    apart = np.einsum("in,ij,jn->n", chances, np.abs(cells - cells.T), chances)
    expected = (chances * np.abs(cells - y[:3])).sum(0) - apart / 2
    np.testing.assert_allclose(metrics.crps(dist, y[:3]), expected, rtol=1e-3)


@pytest.mark.slow
def test_a_proportional_y_just_past_the_largest_row():
    size = np.exp(2 * X[:300, :1])
    fitted = fit(size[:, 0] * np.exp(0.1 * E[:300]), size * np.exp(0.1 * X[:300, 1:2]))
    assert fitted.predict([[1.3 * size.max()]]) == pytest.approx(1.3 * size.max(), rel=0.3)


@pytest.mark.slow
def test_the_cdf_of_marks_near_their_top():
    chance = special.expit(3 + 0.1 * X[:, 0])
    dist = fit(stats.binom.ppf(U, 100, chance)).predict_dist(X)
    for mark in (92, 95, 98):
        truth = stats.binom.cdf(mark, 100, chance).mean()
        assert dist.cdf(mark).mean() == pytest.approx(truth, abs=0.025)
