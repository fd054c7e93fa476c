"""Counts over unequal exposures."""

import jax
import numpy as np
import pandas as pd
import pytest
import sklearn
import statsmodels.api as sm
from scipy import stats
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

import vbdr
from tests.support import rdatasets

GENERATOR = np.random.default_rng(0)
X, NEW = GENERATOR.normal(size=(2, 1000, 2))
YEARS = GENERATOR.uniform(0.1, 4, 1000)


def fit(x, y, exposure, **options):
    regressor = vbdr.DensityRegressor(n_init=2, random_state=0, **options)
    return regressor.fit(x, y, exposure=exposure)


@pytest.fixture(scope="module")
def fitted():
    return fit(X, stats.poisson.rvs(np.exp(0.5 * X[:, 0]) * YEARS, random_state=0), YEARS)


@pytest.mark.slow
@pytest.mark.parametrize("span", [0.01, 1, 20])
def test_the_count_follows_the_exposure(fitted, span):
    truth, dist = stats.poisson(span * np.exp(0.5 * NEW[:, 0])), fitted.predict_dist(NEW, span)
    y = truth.rvs(random_state=1)
    assert (truth.logpmf(y) - dist.log_prob(y)).mean() < 0.02
    np.testing.assert_allclose(fitted.predict(NEW, exposure=np.full(1000, span)), dist.mean())
    assert np.abs(dist.mean() / truth.mean() - 1).mean() < 0.05


@pytest.mark.slow
def test_large_counts_with_a_curved_rate_and_a_spread_of_their_own():
    def truth(x):
        return stats.nbinom(20, 20 / (20 + 500 * YEARS * np.exp(np.sin(2 * x[:, 0]) * x[:, 1] / 2)))

    fitted, y = fit(X, truth(X).rvs(random_state=0), YEARS), truth(NEW).rvs(random_state=1)
    dist = fitted.predict_dist(NEW, exposure=YEARS)
    assert (truth(NEW).logpmf(y) - dist.log_prob(y)).mean() < 0.1
    assert vbdr.metrics.coverage(dist, y) == pytest.approx(0.9, abs=0.04)


@pytest.mark.slow
def test_insurance_claims_have_the_rate_ratios_of_statsmodels():
    book = rdatasets.data("MASS", "Insurance")
    x = pd.DataFrame({name: pd.factorize(book[name])[0] for name in ("Group", "Age")})
    claims, holders = book["Claims"], book["Holders"]
    peer = sm.GLM(claims, sm.add_constant(x), sm.families.Poisson(), exposure=holders).fit()
    table = fit(x, claims, holders, n_components=1).summary(0.95).to_frame()
    assert (np.abs(table["estimate"].to_numpy() - peer.params) < 0.3 * peer.bse).all()
    np.testing.assert_allclose((table["upper"] - table["lower"]) / 3.92, peer.bse, rtol=0.25)


@pytest.mark.slow
def test_it_is_saved_traced_and_explained(fitted, tmp_path):
    vbdr.save(fitted, tmp_path / "rates.vbdr")
    loaded, expected = vbdr.load(tmp_path / "rates.vbdr"), fitted.predict(NEW, exposure=YEARS)
    np.testing.assert_array_equal(loaded.predict(NEW, exposure=YEARS), expected)
    traced = jax.jit(lambda f, x, s: f(x, s).mean())(loaded.to_jax(), NEW, YEARS)
    np.testing.assert_allclose(traced, expected, rtol=1e-4)
    lower, _, upper = loaded.average_effect(NEW, 0, (0, 1), level=0.99)
    assert lower < np.exp(0.5) - 1 < upper < lower + 0.25
    assert loaded.sample_posterior(200)["coefficients"][:, 0, 1].mean() == pytest.approx(
        0.5, abs=0.06
    )


@pytest.mark.slow
def test_what_does_not_fit_is_named(fitted):
    counts, regressor = np.ones(1000), vbdr.DensityRegressor()
    for call, message in [
        (lambda: regressor.fit(X, counts, exposure=YEARS[:9]), "each of 1000 rows"),
        (lambda: regressor.fit(X, counts, exposure=YEARS.round()), "must be positive"),
        (lambda: regressor.fit(X, counts / YEARS, exposure=YEARS), "the count itself"),
        (lambda: fit(X, counts, YEARS, selection=True), "selection=True"),
        (lambda: fitted.predict(NEW, exposure=np.nan), "must be positive"),
        (lambda: fitted.partial_fit(X, counts), "fitted with exposure="),
        (lambda: fitted.calibrate(NEW, counts), "fitted with exposure="),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(ValueError, match="exposure=1 for their rates"):
        fitted.predict(NEW)


@pytest.mark.slow
def test_an_exposure_reaches_the_estimator_through_every_wrapper(fitted):
    y, pipeline = stats.poisson.rvs(YEARS, random_state=1), make_pipeline("passthrough", fitted)
    expected = fitted.predict_dist(NEW, YEARS).log_prob(y)
    found = vbdr.predict_dist(pipeline, NEW, exposure=YEARS).log_prob(y)
    np.testing.assert_array_equal(found, expected)
    with sklearn.config_context(enable_metadata_routing=True):
        frozen, rows = FrozenEstimator(fitted), np.arange(1000)
        options = {"scoring": vbdr.metrics.log_likelihood_scorer, "params": {"exposure": YEARS}}
        [score] = cross_val_score(frozen, NEW, y, cv=[(rows[:9], rows[9:])], **options)
    assert score == pytest.approx(expected[9:].mean())
    y = stats.poisson.rvs(YEARS * np.exp(0.5 * NEW[:, 0]), random_state=1)
    found = vbdr.metrics.permutation_importance(fitted, NEW, y, n_repeats=1, exposure=YEARS)
    assert found.importances_mean[0] > 0.2 > 0.01 > abs(found.importances_mean[1])
