"""A column with two readings is refused. One with a single reading is read in silence."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from tests.estimator.features.test_tables import column, learn
from vbdr._base import platform

pytestmark = pytest.mark.quick

DAYS = pd.date_range("2021-01-01", periods=794)
MONTHS = pd.date_range("2018-01-01", periods=30, freq="MS").repeat(3)
GENERATOR = np.random.default_rng(0)


@pytest.mark.parametrize("kind", [float, str])
@pytest.mark.parametrize("form", ["%Y%m%d", "%Y%m", "%Y%m%d%H", "%Y%m%d%H%M"])
def test_digits_that_begin_with_the_year_and_month_are_dates(form, kind):
    cells = (DAYS + pd.Timedelta(hours=15, minutes=30)).strftime(form)
    encoder, features = learn(pd.DataFrame({"c": cells.astype(kind)}), np.zeros((794, 1)))
    np.testing.assert_allclose(features, column(pd.to_datetime(cells, format=form)))
    later = encoder.encode(pd.DataFrame({"c": cells[-1:].astype(kind)}))
    np.testing.assert_allclose(later.features, features[-1:])
    with pytest.raises(ValueError, match=r"should hold dates.*20231301"):
        encoder.encode(pd.DataFrame({"c": [20231301]}))


@pytest.mark.parametrize("kind", [float, str])
@pytest.mark.parametrize("form", ["%y%m%d", "%d%m%Y", "%m%d%Y", "%Y%W", "%Y%j", "%Y.%m"])
def test_other_dates_as_digits(form, kind):
    with pytest.raises(ValueError, match=r"could be a date.*If they are quantities"):
        column(DAYS[DAYS.strftime("%W") != "00"].repeat(3).strftime(form).astype(kind))


@pytest.mark.parametrize(
    "values",
    [
        np.arange(1900, 2030),
        np.arange(200001, 200400),
        1000 * np.arange(190, 209),
        GENERATOR.integers(19_000_000, 21_000_000, 30),
        GENERATOR.uniform(1900, 2000, 30).round(2),
        ["Jan", "Feb", "Mar", "Apr"],
        ["1-5", "6-10", "11-12"],
        [f"m{i}" for i in range(10, 40)] * 3,
        ["marker 1", "marker 2", "decile 3", "Q11"],
        ["1.234", "2.500", "0"],
        ["1.234", "2.5", "987"],
        pd.Categorical(MONTHS.strftime("%b-%y")),
        DAYS.strftime("%d-%b-%y"),
    ],
    ids=range(13),
)
def test_plain_columns_are_read_in_silence(values):
    table = pd.DataFrame({"c": values})
    y = pd.factorize(table["c"])[0][:, None] % 2 - 0.5  # many levels are read through their y
    assert np.ptp(learn(table, y)[1][:, 0]) > 0


@pytest.mark.parametrize("form", ["%b-%y", "%b%y", "%b %d", "%YM%m", "%m/%y"])
def test_months_with_no_sure_reading(form):
    with pytest.raises(ValueError, match=r"looks like dates.*categorical type"):
        column(MONTHS.strftime(form))


def test_a_point_that_may_mark_thousands():
    with pytest.raises(ValueError, match=r"'1\.234' the point may mark decimals or thousands"):
        column(["1.234", "987", "2.500"])
    encoder = learn(pd.DataFrame({"c": ["200", "987"]}), np.zeros((2, 1)))[0]
    with pytest.raises(ValueError, match="thousands"):
        encoder.encode(pd.DataFrame({"c": ["1.234"]}))


@pytest.mark.parametrize("years", [range(1950, 1990), range(1920, 2020), range(1955, 1966)])
def test_years_of_two_digits(years):
    with pytest.raises(ValueError, match="century"):
        column([f"15-Mar-{year % 100:02}" for year in years])


@pytest.mark.parametrize("count", [2, 25])
def test_letter_case_is_ignored_aloud_unless_it_matters(count):
    codes = [f"{letter}{i}" for i in range(count) for letter in "xX"] * 3
    y, by_case = GENERATOR.normal(size=(len(codes), 1)), np.arange(len(codes))[:, None] % 2
    assert len(learn(pd.DataFrame({"c": codes}), y / 9 + by_case)[0].coders[0].levels) == 2 * count
    with pytest.warns(UserWarning, match="'X0', 'x0' are read as one category"):
        assert len(learn(pd.DataFrame({"c": codes}), y)[0].coders[0].levels) == count
    encoder = learn(pd.DataFrame({"c": pd.Categorical(codes)}), y)[0]
    assert len(set(encoder.encode(pd.DataFrame({"c": codes})).levels[:, 0])) == 2 * count


@pytest.mark.parametrize("zone", ["America/Denver", "+05:30"])
def test_times_backed_by_pyarrow_keep_their_zone(zone):
    times = pd.date_range("2024-03-08", periods=100, freq="h", tz=zone)
    encoder, expected = learn(pd.DataFrame({"t": times}), np.zeros((100, 1)))
    arrow = pa.array(times)
    for table in (
        pa.table({"t": arrow}),
        pd.DataFrame({"t": pd.arrays.ArrowExtensionArray(arrow)}),
    ):
        np.testing.assert_allclose(encoder.encode(table).features, expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("encode", [lambda array: array, pa.Array.dictionary_encode])
def test_large_integers_in_pyarrow_stay_apart(encode):
    shops = pa.array(1234567890123456789 + np.arange(60) % 4, mask=np.arange(60) == 0)
    assert len(np.unique(learn(pa.table({"shop": encode(shops)}))[1], axis=0)) == 5


def test_the_size_limit_counts_indicators(monkeypatch):
    table = pd.DataFrame(GENERATOR.integers(0, 10, (60, 5)))
    monkeypatch.setattr(platform, "host_memory", lambda: 50_000)
    learn(table)
    with pytest.raises(MemoryError, match="once its categories"):
        learn(table.astype("category"))
