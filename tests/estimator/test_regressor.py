import contextlib
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import vbdr
from tests.support import approx, mass, rdatasets, slow_except, two_lines
from vbdr import DensityRegressor

X, Y = two_lines()
X = X[:, 1:]


def regressor(**options):
    return DensityRegressor(**{"n_init": 2, "random_state": 0} | options)


either_route = pytest.mark.parametrize(
    "route", [{}, {"learn_features": False}], ids=["default", "without base learners"]
)


@pytest.fixture(scope="module")
def fitted():
    return regressor().fit(X, Y)


@pytest.mark.quick
def test_same_seed_same_fit_and_row_order_does_not_matter(fitted):
    again = regressor().fit(X[::-1], Y[::-1, None])
    np.testing.assert_allclose(again.predict(X), fitted.predict(X), atol=1e-5)
    np.testing.assert_array_equal(clone(fitted).fit(X, Y).predict(X), fitted.predict(X))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(fitted)).predict(X), fitted.predict(X))
    assert fitted.score(X, Y) == approx(1 - np.mean((Y - fitted.predict(X)) ** 2) / Y.var())


@pytest.mark.slow
@either_route
@pytest.mark.parametrize(("scale", "shift"), slow_except([(1e-6, 0), (1e6, 0), (1, 1e9)]))
def test_units_change_only_the_jacobian(scale, shift, route):
    # Rounding to what float64 can hold at the shift gives both fits the same information.
    x, y = X + shift - shift, Y + shift - shift
    expected = regressor(**route).fit(x, y).predict_dist(x).log_prob(y)
    x, y = x * [scale, 1 / scale] + shift, y * scale + shift
    found = regressor(**route).fit(x, y).predict_dist(x).log_prob(y)
    np.testing.assert_allclose(found + np.log(scale), expected, atol=2e-3)


@pytest.mark.slow
def test_spare_experts_do_not_blur_a_simple_density():
    source = vbdr.datasets.bimodal()
    x, y = source.sample(jax.random.key(1), 20_000)
    found = DensityRegressor(random_state=0).fit(*source.sample(jax.random.key(0), 1000))
    # Eight parameters cost about 8 / 2N = 0.004 nats. The restarts alone lose 0.02.
    assert (source.density(x).log_prob(y) - found.predict_dist(x).log_prob(y)).mean() < 0.01


def with_value(array, value):
    array = array.copy()
    array.flat[0] = value
    return array


AWKWARD = {
    "constant column": (np.c_[X, np.full(120, 0.1)], Y, "constant.*'x2'"),
    "only constants": (np.ones((120, 2)), Y, "constant"),
    "collinear": (np.c_[X, X[:, 0], X.sum(1)], Y, None),
    "wide": (np.random.default_rng(0).normal(size=(20, 60)), Y[:20], "selection=True"),
    "five rows": (X[:5], Y[:5], "only 5 rows"),
    "one row": (X[:1], Y[:1], "only 1 rows|constant"),
    "constant y": (X, np.full(120, 7.0), "y is constant"),
    "exact y": (X, X @ [1.0, 2.0], None),
    "wild y": (X, with_value(Y, 1e30), "y has wild outliers in 1 rows"),
    "wild x": (with_value(X, -1e300), Y, "Wild outliers.*'x0'|far outside"),
}


@either_route
@pytest.mark.parametrize("case", slow_except(AWKWARD))
def test_awkward_tables_give_a_finite_normalised_density(case, route, fitted):
    x, y, warning = AWKWARD[case]
    warning = None if case == "wide" and not route else warning  # base learners choose the features
    with pytest.warns(UserWarning, match=warning) if warning else contextlib.nullcontext():
        dist = regressor(**route).fit(x, y).predict_dist(x)
    assert np.isfinite([dist.log_prob(y), dist.mean(), dist.std()]).all()
    np.testing.assert_allclose(mass(dist[np.array([0, -1])]), 1, atol=0.01)
    if case.startswith("wild"):
        assert dist.log_prob(y)[1:].mean() > fitted.predict_dist(X).log_prob(Y).mean() - 0.15


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(Try selection|far outside)")
@pytest.mark.parametrize("rows", [20, 45, 120])
@either_route
def test_few_rows_per_feature_are_not_overfitted(rows, route):
    generator = np.random.default_rng(0)
    x = generator.normal(size=(rows + 120, 50))
    y = x[:, 0] + 0.3 * generator.normal(size=len(x))
    dist = regressor(**route).fit(x[:rows], y[:rows]).predict_dist(x[rows:])
    assert vbdr.metrics.coverage(dist, y[rows:]) > 0.75
    assert dist.log_prob(y[rows:]).mean() > stats.norm(0, y.std()).logpdf(y).mean() - 0.15


def test_far_queries(fitted):
    with pytest.warns(UserWarning, match="2 rows lie far outside.*'x0'"):
        dist = fitted.predict_dist([[1e3, 0], [-1e200, 0]])
    np.testing.assert_allclose(mass(dist), 1, atol=0.01)
    assert (dist.std() > 10 * Y.std()).all()


@pytest.mark.slow
def test_rounded_y_makes_no_spikes():
    y, grid = (Y / 2).round(), np.linspace(-3, 3, 601)[:, None]
    ratings = regressor().fit(X, with_value(y, 0.01))
    assert ratings.resolution_ == 1
    assert ratings.predict_dist(X[:5]).prob(grid).max() < stats.norm(0, 12**-0.5).pdf(0)
    assert regressor(resolution=4).fit(X, y).predict_dist(X[:5]).prob(grid).max() < 0.35


@pytest.mark.slow
def test_an_atom_is_reported_and_gets_its_mass():
    x, y = two_lines(rows=500)
    y = np.where(np.abs(y) < 1.6, 0, y)
    with pytest.warns(UserWarning, match="atom.*exactly 0.0"):
        fitted = regressor().fit(x[:, 1:], y)
    dist = fitted.predict_dist(x[:, 1:])
    assert fitted.atoms_.tolist() == [0]
    assert (dist.cdf(0.02) - dist.cdf(-0.02)).mean() == approx((y == 0).mean(), abs=0.03)
    assert np.isfinite(dist.log_prob(y)).all()


@pytest.mark.slow
def test_log_transform_keeps_y_positive_with_its_jacobian(fitted):
    dist = regressor(target_transform="log").fit(X, np.exp(Y)).predict_dist(X)
    np.testing.assert_allclose(
        dist.log_prob(np.exp(Y)) + Y, fitted.predict_dist(X).log_prob(Y), atol=1e-3
    )
    assert (dist.sample(jax.random.key(0), 50) > 0).all()
    assert np.isfinite(dist.std()).all()
    with pytest.raises(ValueError, match=r"positive y, but \d+ rows"):
        regressor(target_transform="log").fit(X, Y)


@pytest.mark.slow
@either_route
def test_sample_weight_equals_repeats(route):
    weights = np.arange(120) % 3
    weighted = regressor(resolution=0, **route).fit(X, Y, weights)
    repeated = regressor(resolution=0, **route).fit(X.repeat(weights, 0), Y.repeat(weights))
    np.testing.assert_allclose(weighted.predict(X), repeated.predict(X), atol=1e-4)


@pytest.mark.slow
def test_gate_and_expert_features_by_name_or_index():
    frame = pd.DataFrame(X, columns=["a", "b"])
    fitted = regressor(gate_features="a", expert_features=[1]).fit(frame, Y)
    terms = fitted.summary().to_frame().groupby("part")["term"].agg(set)
    assert (terms["gate"], terms["coefficient"]) == ({"intercept", "a"}, {"intercept", "b"})
    np.testing.assert_array_equal(
        fitted.predict_dist(frame).weights, fitted.predict_dist(frame.assign(b=0.0)).weights
    )
    with pytest.raises(ValueError, match="gate_features has 'c'"):
        regressor(gate_features=["c"]).fit(frame, Y)


@pytest.mark.slow
def test_learned_features_are_kept_only_where_they_help():
    generator = np.random.default_rng(0)
    x = generator.uniform(-1, 1, (1000, 4))
    y = (
        np.sin(3 * x[:, 0] * x[:, 1])
        + np.cos(3 * x[:, 2:].sum(1))
        + 0.1 * generator.normal(size=1000)
    )
    plain, rich = (regressor(learn_features=flag).fit(x[:500], y[:500]) for flag in (False, True))
    score = lambda fitted: vbdr.metrics.log_likelihood_scorer(fitted, x[500:], y[500:])
    assert score(rich) > score(plain) + 0.3
    assert 0.85 < vbdr.metrics.coverage(rich.predict_dist(x[500:]), y[500:]) < 0.97
    assert "learned nonlinear" in str(rich.summary())
    x, y = two_lines(rows=1000)
    assert "learned nonlinear" not in str(regressor().fit(x[:, 1:], y).summary())


@pytest.mark.slow
def test_follows_the_motorcycle_curve():
    crash = rdatasets.data("MASS", "mcycle")
    fitted = DensityRegressor(random_state=0).fit(crash[["times"]], crash["accel"])
    dist = fitted.predict_dist(pd.DataFrame({"times": [10.0, 21.0, 31.0]}))
    np.testing.assert_allclose(dist.quantile(0.5), [-3, -115, 35], atol=20)


@pytest.mark.slow
def test_vector_response():
    y = np.c_[Y, 1e6 + 100 * (Y + 0.2 * np.random.default_rng(0).normal(size=120))]
    fitted = regressor().fit(X, y)
    dist = fitted.predict_dist(X)
    assert fitted.predict(X).shape == (120, 2)
    apart = sum(dist.marginal(p).log_prob(y[:, p]) for p in range(2))
    assert (dist.log_prob(y) - apart).mean() > 0.5
    np.testing.assert_allclose(
        dist[0].covariance(), np.cov(dist[0].sample(jax.random.key(0), 40_000).T), rtol=0.05
    )


@pytest.mark.slow
def test_partial_fit_approaches_the_full_fit():
    x, y = two_lines(rows=4000)
    x, streamed = x[:, 1:], regressor()
    score = lambda fitted: vbdr.metrics.log_likelihood_scorer(fitted, x[2400:], y[2400:])
    first = score(streamed.partial_fit(x[:120], y[:120]))
    for start in range(120, 2400, 120):
        streamed.partial_fit(x[start : start + 120], y[start : start + 120])
    assert score(streamed) > max(first + 0.01, score(regressor().fit(x[:2400], y[:2400])) - 0.015)
    before = score(streamed)
    with pytest.raises(ValueError, match="y is missing"):
        streamed.partial_fit(X, with_value(Y, np.nan))
    assert score(streamed) == before


def test_non_convergence_warns_and_verbose_shows_a_bar(capsys):
    with pytest.warns(ConvergenceWarning, match="2 of 2 restarts reached max_iter"):
        assert not regressor(max_iter=2, verbose=True, learn_features=False).fit(X, Y).converged_
    assert "100%" in capsys.readouterr().err


@pytest.mark.slow
def test_works_in_pipelines_and_searches():
    pipeline, scorer = (
        make_pipeline(StandardScaler(), regressor()),
        vbdr.metrics.log_likelihood_scorer,
    )
    search = GridSearchCV(
        pipeline, {"densityregressor__n_components": [1, 4]}, scoring=scorer, cv=2
    ).fit(X, Y)
    assert search.best_params_ == {"densityregressor__n_components": 4}
    assert (
        scorer(search, X, Y)
        > cross_val_score(regressor(n_components=1), X, Y, scoring=scorer, cv=2).max()
    )


@pytest.mark.parametrize(
    "options",
    [
        {"n_components": 0},
        {"n_init": "many"},
        {"bound": "x"},
        {"target_transform": "sqrt"},
        {"resolution": -1},
        {"tol": -1},
    ],
)
def test_bad_arguments_are_named(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        regressor(**options).fit(X, Y)
