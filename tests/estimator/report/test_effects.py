"""Average effects, and intervals that allow for groups."""

import copy

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats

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


@pytest.mark.slow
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


@pytest.mark.slow
def test_intervals_from_ten_groups_hold_their_level():
    group, covered = np.arange(300) % 10, []
    for generator in map(np.random.default_rng, range(60)):
        dose, own = generator.normal(size=(2, 10))[:, group]
        y = dose + own + generator.normal(size=300)
        row = new(**LINE).fit(dose[:, None], y, groups=group).summary().rows[1]
        covered.append(row.lower < 1 < row.upper)
    assert 0.8 < np.mean(covered) < 1  # it is 0.35 without the groups


@pytest.fixture(scope="module")
def confounded():
    """The treatment adds 0.5. A line in x would credit it with the wave as well."""
    generator = np.random.default_rng(0)
    x, w = generator.uniform(-3, 3, 500), generator.normal(size=500)
    treated = generator.random(500) < special.expit(2 * np.sin(2 * x))
    mean = 2 * np.sin(2 * x) + w**2 + 0.5 * treated
    table = pd.DataFrame({"x": x, "treated": treated, "w": w})
    return new().fit(table, mean + 0.5 * generator.normal(size=500)), table, mean


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"of": "quantile", "at": 0.7}, {"of": "cdf", "at": 1}])
def test_an_effect_on_curved_data_is_free_of_confounding(confounded, options):
    fitted, table, mean = confounded
    below = lambda dose: stats.norm.cdf(1, mean + 0.5 * (dose - table["treated"]), 0.5).mean()
    truth = below(1) - below(0) if options.get("of") == "cdf" else 0.5
    band = fitted.average_effect(table, "treated", (False, True), level=0.95, **options)
    assert band.lower < truth < band.upper < band.lower + 2 * abs(truth)


@pytest.mark.slow
def test_a_band_on_curved_data_lies_about_the_prediction(confounded):
    fitted, table, mean = confounded
    lower, middle, upper = fitted.credible_band(table)
    np.testing.assert_allclose(middle, fitted.predict(table), atol=1e-5)
    assert np.mean((lower < mean) & (mean < upper)) > 0.85
    assert np.median(upper - lower) < 0.9  # an interval for y itself is twice as wide
    band = np.array(fitted.credible_band(table[:4], "cdf", [[0.0], [9.0]]))
    assert band.shape == (3, 2, 4) and ((band >= 0) & (band <= 1)).all()


@pytest.mark.slow
def test_where_no_honest_interval_can_be_had_there_is_an_error(confounded):
    fitted, table, mean = confounded
    with pytest.raises(ValueError, match=r"for a density.*learn_features=False"):
        fitted.average_effect(table, "w", (0, 1), "density", 0)
    later = copy.copy(fitted).partial_fit(table[:50], mean[:50])
    for call in (later.credible_band, lambda rows: later.average_effect(rows, "w", (0, 1))):
        with pytest.raises(ValueError, match=r"training rows, which it lacks.*partial_fit"):
            call(table)


@pytest.mark.slow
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


@pytest.mark.slow
def test_intervals_from_the_posterior_hold_on_a_dozen_rows():
    held = []
    for seed in range(60):
        generator = np.random.default_rng(seed)
        x, slopes = generator.normal(size=(12, 3)), generator.normal(size=3) * [0.3, 1, 3][seed % 3]
        regressor = vbdr.DensityRegressor(
            learn_features=False, target_transform="identity", random_state=0
        ).fit(x, x @ slopes + generator.normal(size=12))
        effects = np.transpose([regressor.average_effect(x, j, (0, 1)) for j in range(3)])
        rows = [row for row in regressor.summary().rows if row.part == "coefficient"][1:4]
        listed = np.transpose([(row.lower, row.estimate, row.upper) for row in rows])
        pairs = (regressor.credible_band(x), x @ slopes), (effects, slopes), (listed, slopes)
        held.append([np.mean((band[0] < truth) & (truth < band[2])) for band, truth in pairs])
    np.testing.assert_allclose(np.mean(held, 0), 0.9, atol=0.08)
