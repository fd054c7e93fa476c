"""Dates as text, and time zones. These tests stop at the feature matrix."""

import numpy as np
import pandas as pd
import pytest

from tests.support import polars as pl
from vbdr.estimator.features.encoding import Encoder
from vbdr.estimator.features.reading.tables import read_table

pytestmark = pytest.mark.quick

DAYS = pd.date_range("2023-11-01", periods=90, freq="3D")
HOURS = pd.date_range("2024-03-20", periods=480, freq="h", tz="Europe/London")  # across a change
FORMS = {
    "pandas": lambda cells: pd.DataFrame({"t": cells}),
    "polars": lambda cells: pl.DataFrame({"t": list(cells)}),
    "numpy": lambda cells: np.array(list(cells), object)[:, None],
}


def learn(table):
    table = read_table(table)
    encoder, encoded = Encoder.learn(table, np.zeros((table.num_rows, 1)), np.ones(table.num_rows))
    return encoder, encoded.features


@pytest.fixture(params=FORMS)
def form(request):
    return FORMS[request.param]


@pytest.mark.parametrize(
    "spelling",
    ["%Y/%m/%d", "%Y.%m.%d", "%d %b %Y", "%B %d, %Y", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y",
     "%d-%b-%y", "%m/%d/%y", "%A, %d %B %Y",
     "%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M:%S %p", "%Y-%m-%dT%H:%M:%S"],
)  # fmt: skip
def test_dates_with_one_reading(form, spelling):
    dates = DAYS + pd.Timedelta(hours=15, minutes=30) * int("%M" in spelling)
    expected = learn(pd.DataFrame({"t": dates}))[1]
    encoder, features = learn(form(dates.strftime(spelling)))
    np.testing.assert_allclose(features, expected)
    # The first of November alone has two readings, and gets the one that was fixed.
    np.testing.assert_allclose(
        encoder.encode(form(dates[:1].strftime(spelling))).features, expected[:1]
    )


def test_months_quarters_and_periods_stand_for_their_first_day():
    months = pd.period_range("2020-01", periods=30, freq="3M")
    expected = learn(pd.DataFrame({"t": months.to_timestamp()}))[1]
    quarters = months.asfreq("Q")
    for cells in (
        months,
        quarters,
        quarters.astype(str),
        *map(months.strftime, ("%Y-%m", "%b %Y", "%m/%Y")),
    ):
        np.testing.assert_array_equal(learn(pd.DataFrame({"t": cells}))[1], expected)


def test_two_readings_are_both_shown(form):
    with pytest.raises(ValueError, match="2024-02-01 if day first, and 2024-01-02 if month first"):
        learn(form(["01/02/2024", "03/04/2024"] * 9))
    encoder = learn(form(DAYS.strftime("%d/%m/%Y")))[0]
    with pytest.raises(ValueError, match="day first, but has '02/28/2024' in row 1"):
        encoder.encode(form(["01/02/2024", "02/28/2024"]))


@pytest.mark.parametrize(
    "cells", [DAYS.strftime("%Y-%m-%d"), DAYS.strftime("%d.%m.%Y"), ["2022", "2023", "2024"] * 30]
)
def test_one_spoiling_cell_is_quoted_with_its_row(form, cells):
    with pytest.raises(ValueError, match="'Grand Total' in row 90"):
        learn(form([*cells, "Grand Total"]))


def test_a_note_among_a_spreadsheets_dates_keeps_its_row_when_rows_are_dropped():
    table = read_table(pd.DataFrame({"t": [*DAYS, "Total"]})).take(np.arange(91) > 9)
    with pytest.raises(ValueError, match="'Total' in row 90"):
        learn(table)


def test_labels_that_resemble_dates_stay_labels():
    for cells in (
        ["1.2.3", "1.2.10"],
        ["10-11-12", "11-12-10"],
        ["7100-03", "7200-04"],
        ["may", "june"],
    ):
        assert learn(FORMS["pandas"](cells * 9))[1].shape == (18, 1)
        assert " vs " in learn(FORMS["pandas"](cells * 9))[0].terms[0]


def test_daily_patterns_follow_the_local_clock(form):
    expected = learn(pd.DataFrame({"t": HOURS.tz_localize(None)}))[1]
    for cells in (HOURS, HOURS.astype(str)):
        np.testing.assert_allclose(learn(form(cells))[1], expected, atol=1e-8)


def test_other_zones_are_converted_and_a_lost_zone_is_named(form):
    encoder, features = learn(form(HOURS))
    for cells in (HOURS.tz_convert("Asia/Kolkata"), HOURS.tz_convert("UTC").astype(str)):
        np.testing.assert_allclose(encoder.encode(form(cells)).features, features, atol=1e-8)
    with pytest.raises(ValueError, match=r"had the zone Europe/London.*local or UTC"):
        encoder.encode(form(HOURS.tz_localize(None)))
    with pytest.raises(ValueError, match="had none in training"):
        learn(form(HOURS.tz_localize(None)))[0].encode(form(HOURS))


def test_a_lost_zone_does_not_matter_to_whole_days():
    encoder, features = learn(pd.DataFrame({"t": DAYS.tz_localize("Asia/Tokyo")}))
    np.testing.assert_allclose(encoder.encode(pd.DataFrame({"t": DAYS})).features, features)


def test_times_with_and_without_a_zone_do_not_mix():
    with pytest.raises(ValueError, match=r"with and without a zone.*row 480"):
        learn(FORMS["pandas"]([*HOURS.astype(str), "2024-05-01 10:00"]))
