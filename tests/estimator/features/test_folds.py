"""Which rows are held out together."""

import numpy as np
import pandas as pd
import pytest

import vbdr
from vbdr.estimator.features.preparing import training_rows
from vbdr.estimator.features.reading.tables import read_table

GENERATOR = np.random.default_rng(0)
SHOP, OWN = GENERATOR.integers(0, 50, 1000), GENERATOR.normal(size=50)
NOISE, RARE = GENERATOR.normal(size=1000), GENERATOR.random(1000) < 0.01
SHOPS = pd.DataFrame({"shop": [f"s{i}" for i in SHOP]})
SALES = OWN[SHOP] + NOISE / 3


def rows_of(x, y, weights=None):
    weights = np.ones(len(y)) if weights is None else weights
    return training_rows(read_table(x), y[:, None], weights, None, 0)[2]


@pytest.mark.quick
@pytest.mark.parametrize("y", [SALES, SALES.round(), 1.0 * (SALES > 0)], ids=range(3))
@pytest.mark.parametrize("beside", [{}, {"flag": RARE}, {"size": np.sin(SHOP)}], ids=range(3))
def test_a_held_out_row_knows_its_shop(beside, y):
    rows = rows_of(SHOPS.assign(**beside), y)
    assert rows.weights.sum() == 1000
    means = pd.Series(y).groupby(SHOP).transform("mean")
    found = np.corrcoef(*np.repeat([rows.z[:, 0], rows.y[:, 0]], rows.weights.astype(int), 1))
    assert found[0, 1] > np.corrcoef(means, y)[0, 1] - 0.05


@pytest.mark.quick
def test_a_coarse_y_does_not_leak_into_its_shops_mean():
    rows = rows_of(SHOPS, 1.0 * (NOISE > 0))
    found = np.corrcoef(*np.repeat([rows.z[:, 0], rows.y[:, 0]], rows.weights.astype(int), 1))
    assert abs(found[0, 1]) < 0.1  # means that had seen their rows would give 0.22


@pytest.mark.quick
@pytest.mark.parametrize("y", [SALES, SALES.round()], ids=range(2))
def test_copied_rows_stay_together(y):
    x, copies = SHOPS.assign(price=NOISE)[:300], np.arange(900) % 300
    assert len(rows_of(x.iloc[copies], y[copies]).y) == 300


@pytest.mark.quick
def test_counts_and_order_do_not_change_the_folds():
    long = SHOPS.assign(y=SALES.round())
    short = long.value_counts().reset_index()
    first = rows_of(long[["shop"]], long["y"].to_numpy())
    second = rows_of(short[["shop"]], short["y"].to_numpy(), 1.0 * short["count"].to_numpy())
    for name in ("levels", "y", "weights", "folds"):
        np.testing.assert_array_equal(getattr(first, name), getattr(second, name))


@pytest.mark.slow
def test_many_shops_and_a_rare_flag():
    x = SHOPS.assign(flag=RARE)
    regressor = vbdr.DensityRegressor(n_init=2, random_state=0).fit(x[:750], SALES[:750])
    assert np.std(regressor.predict(x[750:]) - OWN[SHOP[750:]]) < 0.15
    assert 0.84 < vbdr.metrics.coverage(regressor.predict_dist(x[750:]), SALES[750:]) < 0.96


@pytest.mark.slow
def test_one_heavy_count_does_not_drop_the_learners():
    x = np.random.default_rng(1).normal(size=(2000, 5))
    y = np.sin(3 * x[:, 0]) + x[:, 1] * x[:, 2] + 0.1 * np.tile(NOISE, 2)
    regressor = vbdr.DensityRegressor(n_init=2, weight_type="frequency", random_state=0)
    regressor.fit(x[:1000], y[:1000], np.r_[5000, np.ones(999)])
    assert regressor.score(x[1000:], y[1000:]) > 0.8
