"""Weights, odd cells, pipelines and small batches, through the estimator."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import vbdr
from tests.support import two_lines
from vbdr.metrics import log_likelihood_scorer

GENERATOR = np.random.default_rng(0)
X = GENERATOR.normal(size=(500, 2))
Y = X @ [1, 0.5] + GENERATOR.normal(size=500)
FRAME = pd.DataFrame(X, columns=["a ", "b"])


def new(count=4, **options):
    return vbdr.DensityRegressor(
        count, **{"n_init": 1, "learn_features": False, "random_state": 0} | options
    )


@pytest.fixture(scope="module")
def fitted():
    return new().fit(FRAME, Y)


def width(regressor):
    frame = regressor.summary().to_frame()
    return (frame["upper"] - frame["lower"])[1]


@pytest.mark.slow
def test_relative_weights_are_as_sure_as_their_effective_size(fitted):
    weights = GENERATOR.lognormal(0, 1, 500)
    small, large = (new().fit(X, Y, scale * weights) for scale in (1e-3, 2000))
    np.testing.assert_allclose(small.predict(X), large.predict(X), atol=1e-3)
    assert small.n_components_ == 1
    effective = weights.sum() ** 2 / (weights**2).sum()
    assert width(small) / width(fitted) == pytest.approx((500 / effective) ** 0.5, rel=0.15)
    before = width(large)
    assert width(large.partial_fit(X, Y, 2000 * weights)) / before == pytest.approx(
        0.5**0.5, rel=0.1
    )


def test_the_weight_type_overrides_the_guess(fitted):
    with pytest.raises(ValueError, match=r"weight_type='frequency'.*weight_type='relative'"):
        new(1).fit(X, Y, 1 + np.arange(500) % 9)
    relative = new(weight_type="relative").fit(X, Y, np.full(500, 900))
    assert width(relative) == pytest.approx(width(fitted), rel=1e-3)
    halves = new(weight_type="frequency").fit(X, Y, np.full(500, 0.25))
    assert width(halves) / width(fitted) == pytest.approx(2, rel=0.1)


def test_a_value_that_was_clipped_predicts_sensibly(tmp_path):
    x = X.copy()
    x[:4, 0] = -1234
    with pytest.warns(UserWarning, match="Wild outliers"):
        vbdr.save(new().fit(x, Y), tmp_path / "fit")
    with pytest.warns(UserWarning, match="Wild outliers"):
        later = new().fit(X, Y).partial_fit(x, Y)
    for regressor in (vbdr.load(tmp_path / "fit"), later):
        assert regressor.score(x, Y) > 0.4


def test_a_reordered_index_is_refused(fitted):
    shuffled = pd.Series(Y).sample(frac=1, random_state=0)
    for call in (new().fit, new().partial_fit, fitted.score):
        with pytest.raises(ValueError, match="index of y holds the same labels"):
            call(FRAME, shuffled)
    with pytest.raises(ValueError, match="index of sample_weight"):
        new().fit(FRAME, Y, 1 + 0 * shuffled)
    assert fitted.score(FRAME, pd.Series(Y, range(500, 1000))) > 0.4


def test_names_frames_of_y_and_standard_deviations(fitted):
    dist = fitted.predict_dist(FRAME)
    assert list(fitted.feature_names_in_) == ["a ", "b"]
    np.testing.assert_array_equal(dist.log_prob(pd.DataFrame({"y": Y})), dist.log_prob(Y))
    np.testing.assert_allclose(
        fitted.predict(FRAME, return_std=True), [dist.mean(), dist.std()], atol=1e-5
    )


def test_numpy_scalars_are_accepted_and_saved(fitted, tmp_path):
    options = {"n_init": np.int8(1), "learn_features": np.False_, "selection": np.False_}
    options |= {"tol": np.float32(1e-4), "random_state": np.int64(0), "bound": np.str_("tilted")}
    frame = FRAME.set_axis(pd.date_range("2020-01-01", periods=2), axis=1)
    vbdr.save(new(np.int64(4), **options).fit(frame, Y), tmp_path / "fit")
    found = vbdr.load(tmp_path / "fit").predict(frame.iloc[:, ::-1])
    np.testing.assert_allclose(found, fitted.predict(FRAME), atol=1e-4)


def test_the_scorer_uses_weights_under_metadata_routing():
    weights = np.where(np.abs(Y) < 1, 3, 1)

    halves, fold_scores = (slice(250), slice(250, None)), []
    for train, test in (halves, halves[::-1]):
        density = new(1).fit(X[train], Y[train], weights[train]).predict_dist(X[test])
        fold_scores.append(np.average(density.log_prob(Y[test]), weights=weights[test]))
    with sklearn.config_context(enable_metadata_routing=True):
        estimator = new(1).set_fit_request(sample_weight=True)
        grid = GridSearchCV(estimator, {"n_init": [1]}, scoring=log_likelihood_scorer, cv=2)
        assert grid.fit(X, Y, sample_weight=weights).best_score_ == pytest.approx(
            np.mean(fold_scores)
        )


def test_a_distribution_comes_through_a_search_over_a_pipeline():
    frame = FRAME.assign(b=np.where(X[:, 1] > 0, "oak", "ash"))
    encode = make_column_transformer(
        (OneHotEncoder(drop="first"), ["b"]), remainder="passthrough", sparse_threshold=1
    )
    pipeline = make_pipeline(encode, "passthrough", new())
    search = GridSearchCV(pipeline, {}, scoring=log_likelihood_scorer, cv=2).fit(frame, Y)
    np.testing.assert_allclose(
        vbdr.predict_dist(search, frame).mean(), search.predict(frame), atol=1e-5
    )
    median = vbdr.plot.quantiles(search, frame, feature="a ").lines[2]
    assert np.polyfit(*median.get_data(), 1)[0] == pytest.approx(1, abs=0.15)
    with pytest.raises(TypeError, match="no predict_dist"):
        vbdr.predict_dist(encode, frame)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(far outside|not seen in training)")
def test_small_batches_grow_the_model_across_a_save(tmp_path):
    x, y = two_lines(rows=1300)
    frame = pd.DataFrame(x[:, 1:]).assign(kind=np.where(np.arange(1300) < 30, "a", "b"))
    frame["day"] = pd.date_range("2020-01-01", periods=1300, tz="Asia/Tokyo")[
        GENERATOR.permutation(1300)
    ]
    streamed = new("auto")
    with pytest.warns(UserWarning, match="constant"):
        streamed.partial_fit(frame[:20], y[:20])
    assert streamed.n_components_ == 1
    vbdr.save(streamed, tmp_path / "fit", include_rows=True)
    streamed = vbdr.load(tmp_path / "fit")
    for first, last in ((20, 30), (30, 250), (250, 300)):
        streamed.partial_fit(frame[first:last], y[first:last])
    assert streamed.n_components_ >= 2
    score = lambda regressor: log_likelihood_scorer(regressor, frame[300:], y[300:])
    assert score(streamed) > score(new("auto").fit(frame[:250], y[:250])) - 0.02 > -1.6


@pytest.mark.slow
def test_partial_fit_after_a_small_fit_warns_that_it_cannot_grow():
    with pytest.warns(UserWarning, match="fitted to 20 rows.*cannot add the experts"):
        new().fit(X[:20], Y[:20]).partial_fit(X, Y)


def test_the_scorer_takes_weights_among_several_metrics():
    weights, scorer = 1 + np.arange(len(Y)) % 3, log_likelihood_scorer

    def search(**options):
        grid = GridSearchCV(new(), {"n_components": [1]}, cv=2, **options)
        return grid.fit(X, Y, sample_weight=weights).best_score_

    several = search(scoring={"log": scorer, "r2": "r2"}, refit="log")
    assert several == pytest.approx(search(scoring=scorer))
