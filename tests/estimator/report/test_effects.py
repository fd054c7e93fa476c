"""Average effects, and intervals that allow for groups."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import vbdr
from tests.support import rdatasets

GENERATOR = np.random.default_rng(0)
X = pd.DataFrame(
    {"arm": GENERATOR.choice(["drug", "placebo"], 2000), "age": GENERATOR.normal(size=2000)}
)
DRUG = (X["arm"] == "drug").to_numpy()
Y = X["age"] + DRUG + (1 + DRUG) * GENERATOR.normal(size=2000)
LINE = {
    "n_components": 1,
    "support": "real",
    "target_transform": "identity",
    "learn_features": False,
}


def new(**options):
    return vbdr.DensityRegressor(n_init=2, random_state=0, **options)


@pytest.fixture(scope="module")
def fitted():
    return new().fit(X, Y)


@pytest.mark.parametrize(
    ("options", "truth"),
    [
        ({}, 1),
        ({"of": "quantile", "at": 0.1}, 1 + stats.norm.ppf(0.1)),
        ({"of": "cdf", "at": 1}, 0.5 - stats.norm.cdf(0.5**0.5)),
    ],
)
def test_a_treatment_that_moves_the_mean_and_the_spread(fitted, options, truth):
    band = fitted.average_effect(X, "arm", ("placebo", "drug"), level=0.99, **options)
    assert band.lower < truth < band.upper < band.lower + 0.7
    back = fitted.average_effect(X, 0, ["drug", "placebo"], level=0.99, **options)
    np.testing.assert_allclose(back, -np.flip(band))


def test_one_expert_gives_the_interval_of_least_squares():
    y = 100 + 30 * X["age"] + 10 * GENERATOR.normal(size=2000)
    peer = sm.OLS(y, np.c_[np.ones(2000), X["age"], DRUG]).fit().conf_int(0.1).iloc[1]
    lower, _, upper = new(**LINE).fit(X, y).average_effect(X, "age", (-1, 1))
    np.testing.assert_allclose([lower, upper], 2 * peer, atol=0.1)


def test_groups_give_the_cluster_robust_interval():
    pupils = rdatasets.data("nlme", "MathAchieve")
    x, y, school = pupils[["SES", "MEANSES"]], pupils["MathAch"], pupils["School"]
    peer = sm.OLS(y, sm.add_constant(x)).fit(cov_type="cluster", cov_kwds={"groups": school})
    fitted = new(**LINE).fit(x, y, groups=school)
    table = fitted.summary(0.95).to_frame()[:3]
    np.testing.assert_allclose(table[["lower", "upper"]], peer.conf_int(), atol=0.03)
    lower, _, upper = fitted.average_effect(x, "MEANSES", (0, 1), level=0.95)
    np.testing.assert_allclose([lower, upper], peer.conf_int().loc["MEANSES"], atol=0.08)


def test_intervals_from_ten_groups_hold_their_level():
    group, covered = np.arange(300) % 10, []
    for generator in map(np.random.default_rng, range(60)):
        dose, own = generator.normal(size=(2, 10))[:, group]
        y = dose + own + generator.normal(size=300)
        row = new(**LINE).fit(dose[:, None], y, groups=group).summary().rows[1]
        covered.append(row.lower < 1 < row.upper)
    assert 0.8 < np.mean(covered) < 1  # it is 0.35 without the groups


def test_a_poor_fit_draws_a_warning():
    x = GENERATOR.normal(size=(600, 4))
    fitted = new().fit(x, np.sin(3 * x).sum(1) + 0.2 * GENERATOR.normal(size=600))
    with pytest.warns(UserWarning, match="describes the data poorly"):
        fitted.average_effect(x, 0, (0, 1))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("dose", (0, 1)), "not the name or index"),
        (("age", (0, 1, 2)), "must be a pair"),
        (("arm", ("placebo", "surgery")), "no category 'surgery'"),
        (("age", (0, 1), "quantile"), "needs `at`"),
        (("age", (0, 1), "quantile", [0.1, 0.9]), "one number"),
    ],
)
def test_bad_arguments_are_named(fitted, arguments, message):
    with pytest.raises(ValueError, match=message):
        fitted.average_effect(X, *arguments)
