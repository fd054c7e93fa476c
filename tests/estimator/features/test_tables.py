"""Reading tables. These tests stop at the feature matrix, which is all that the fit sees."""

import datetime
import io

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from tests.support import approx
from tests.support import polars as pl
from vbdr.estimator.features.encoding import Encoder
from vbdr.estimator.features.preparing import training_rows
from vbdr.estimator.features.reading.tables import read_table
from vbdr.estimator.response.reading import read_rows

pytestmark = pytest.mark.quick

GENERATOR = np.random.default_rng(0)
Y = GENERATOR.normal(size=(60, 1))
CLEAN = pd.DataFrame(
    {
        "size": GENERATOR.uniform(0, 9, 60).round(2),
        "kind": GENERATOR.choice(["oak", "red pine", "ash"], 60),
        "day": [datetime.date(2020, 1, 1) + datetime.timedelta(9 * i) for i in range(60)],
    }
)


def learn(table, y=Y):
    encoder, encoded = Encoder.learn(read_table(table), y, np.ones(len(y)))
    return encoder, encoded.features


def column(values):
    return learn(pd.DataFrame({"c": values}), np.zeros((len(values), 1)))[1]


def test_arrays_lists_and_frames_agree():
    x = GENERATOR.integers(0, 9, (60, 2))
    for table in (
        x,
        x.tolist(),
        jnp.asarray(x),
        pd.DataFrame(x),
        pl.DataFrame(x),
        pl.DataFrame(x).lazy(),
    ):
        np.testing.assert_array_equal(learn(table)[1], x)


def test_every_column_type_reads_alike_in_pandas_and_polars():
    columns = {
        "count": [1, None, 3, 4] * 15,
        "flag": [True, False, None, True] * 15,
        "kind": ["a", "b", None, "a"] * 15,
        "grade": ["1", "2", "2", "2"] * 15,
        "when": [datetime.datetime(2020, 1, 1, 6 * i, tzinfo=datetime.UTC) for i in range(3)] * 20,
        "lag": [datetime.timedelta(hours=12), None] * 30,
    }
    pandas = pd.DataFrame(columns).astype(
        {"count": "Int64", "flag": "boolean", "grade": "category"}
    )
    encoder, features = learn(pandas)
    np.testing.assert_array_equal(
        learn(pl.DataFrame(columns).cast({"grade": pl.Categorical}))[1], features
    )
    np.testing.assert_array_equal(encoder.encode(pandas.astype(object)).features, features)
    assert dict(zip(encoder.terms, features[1], strict=True)) == {
        "count": 3,
        "count is missing": 1,
        "flag": 0,
        "flag is missing": 0,
        "kind: b vs a": 1,
        "kind: missing vs a": 0,
        "grade: 1 vs 2": 0,
        "when (days)": 18262.25,
        "lag": 0.5,
        "lag is missing": 1,
    }


@pytest.mark.parametrize(
    ("texts", "numbers"),
    [
        (["1,5", " 3 ", "-2,25"], [1.5, 3, -2.25]),
        (["1.234,5", "7"], [1234.5, 7]),
        (["1,234.5", "1e3"], [1234.5, 1000]),
        (["0,125", "1,250"], [0.125, 1.25]),
        (["1\u00a0200", "\u22124"], [1200, -4]),
        (["1.5", "n/a", "2.5", "?", "9"], [1.5, 2.5, 2.5, 2.5, 9]),
    ],
)
def test_numbers_stored_as_text(texts, numbers):
    np.testing.assert_array_equal(column(texts)[:, 0], numbers)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["1,234", "5,678"], "'c'.*decimals or thousands"),
        ([*map(str, range(30)), "<5"], "'c' looks like numbers.*'<5'"),
        ([f"{i} kg" for i in range(30)], "'c' looks like numbers"),
        ([f"${i}.50" for i in range(30)], "'c' looks like numbers"),
        ([f"{i}/02/2024" for i in range(1, 32)], "'c' looks like dates.*'30/02/2024' in row 29"),
        ([f"{i}:30" for i in range(24)], "'c' looks like dates or times"),
        ([f"{i}. März 2024" for i in range(1, 31)], "'c' looks like dates or times"),
        ([f"2024年3月{i}日" for i in range(1, 31)], "'c' looks like dates or times"),
        ([1.0, np.inf], "'c' has 1 infinite"),
    ],
)
def test_what_cannot_be_read_names_the_column(values, message):
    with pytest.raises(ValueError, match=message):
        column(values)


def test_accents_typed_two_ways_are_one_category():
    assert column(["\u00e9rable", "e\u0301rable", "oak"]).tolist() == [[0], [0], [1]]


def test_an_id_column_is_ignored_with_a_warning():
    with pytest.warns(UserWarning, match="'c' has 500 different values.*Drop it"):
        assert column([f"user-{i}" for i in range(500)]).shape == (500, 0)


def test_many_levels_become_one_feature_that_does_not_leak():
    generator = np.random.default_rng(1)
    level, effects = generator.integers(300, size=3000), generator.normal(size=300)
    table, noise = (
        pd.DataFrame({"town": [f"t{i}" for i in level]}),
        generator.normal(size=(3000, 1)),
    )
    rows = training_rows(read_table(table.assign(row=range(3000))), noise, np.ones(3000), None, 0)[
        2
    ]
    assert abs(np.corrcoef(rows.z[:, 0], rows.y[:, 0])[0, 1]) < 0.06
    y = noise + effects[level, None]
    rows = training_rows(read_table(table.assign(row=range(3000))), y, np.ones(3000), None, 0)[2]
    assert np.corrcoef(rows.z[np.argsort(rows.z[:, 1]), 0], effects[level])[0, 1] > 0.9


def test_columns_are_matched_by_name():
    encoder, features = learn(CLEAN)
    shuffled = CLEAN[["day", "kind", "size"]].assign(extra=[{}] * 60)
    np.testing.assert_array_equal(encoder.encode(shuffled).features, features)
    with pytest.raises(ValueError, match=r"lacks columns.*'kind'"):
        encoder.encode(CLEAN.drop(columns="kind"))
    with pytest.warns(UserWarning, match="no column names"):
        np.testing.assert_array_equal(encoder.encode(CLEAN.to_numpy()).features, features)


def test_surprises_at_prediction_get_a_sensible_value_and_a_warning():
    encoder, features = learn(CLEAN[["size", "kind"]])
    with pytest.warns(UserWarning, match="'kind' has categories not seen in training: 'elm'"):
        row = encoder.encode(pd.DataFrame({"size": [1.0], "kind": ["elm"]})).features
    np.testing.assert_allclose(row[0, 1:], features[:, 1:].mean(0))
    with pytest.warns(UserWarning, match="'size' has 1 missing"):
        row = encoder.encode(pd.DataFrame({"size": [None], "kind": ["oak"]})).features
    assert row[0, 0] == approx(np.median(features[:, 0]), abs=0.2)


READERS = {
    "pandas": lambda text, separator=",": pd.read_csv(io.BytesIO(text.encode()), sep=separator),
    "polars": lambda text, separator=",": pl.read_csv(text.encode(), separator=separator),
}


def without_last_column(frame):
    return frame[:, :-1] if isinstance(frame, pl.DataFrame) else frame.iloc[:, :-1]


@pytest.mark.parametrize("read", READERS.values(), ids=READERS)
def test_files_as_people_save_them(read):
    expected, text = learn(CLEAN)[1], CLEAN.to_csv(index=False)
    european = CLEAN.to_csv(index=False, sep=";", decimal=",")
    for table in (
        read(text),
        read("\ufeff" + text),
        read(text.replace(",", " , ")),
        read(european, ";"),
    ):
        encoder, features = learn(table)
        assert encoder.names == ["size", "kind", "day"]
        np.testing.assert_array_equal(features, expected)
    with pytest.warns(UserWarning, match="'kind', 'OAK', 'oak' are read as one"):
        np.testing.assert_array_equal(learn(read(text.replace("oak", "OAK ", 3)))[1], expected)
    with pytest.raises(ValueError, match="separator ';'"):
        learn(read(CLEAN.to_csv(index=False, sep=";")))
    with pytest.warns(UserWarning, match="saved row index"):
        learn(read(CLEAN.to_csv()))
    with pytest.warns(UserWarning, match="saved row index"):
        learn(without_last_column(read(CLEAN.to_csv())))
    with pytest.raises(ValueError, match="wrong separator"):
        learn(without_last_column(read(CLEAN.to_csv(index=False, sep=";"))))
    with pytest.raises(ValueError, match=r"y is missing .* in 2 of 62 rows.*empty lines"):
        read_rows(read(text + ",,\n,,\n")["size"], None, 62)
    np.testing.assert_array_equal(
        read_rows(read(european, ";")["size"], None, 60)[0].lower[:, 0], CLEAN["size"]
    )


def test_masked_cells_are_missing_values_in_x_and_missing_in_y():
    values = np.arange(12).reshape(6, 2)
    masked, expected = (
        np.ma.masked_equal(values, 4),
        learn(np.where(values == 4, np.nan, values), Y[:6])[1],
    )
    for table in (masked, masked.astype(float), list(masked), [list(row) for row in masked]):
        np.testing.assert_array_equal(learn(table, Y[:6])[1], expected)
    with pytest.raises(ValueError, match=r"y is missing .* positions 2"):
        read_rows(masked[:, 0], None, 6)
    with pytest.raises(ValueError, match="sample_weight"):
        read_rows(masked[:, 1], masked[:, 0], 6)


@pytest.mark.parametrize(
    "labels",
    [[2021, 2022, 2023], [0, 1, 2], [2, 0, 1], [0.5, "a", None], [("a", 1), ("a", 2), ("b", 1)],
     pd.date_range("2020-01-01", periods=3)],
)  # fmt: skip
def test_labels_of_any_type_are_matched(labels):
    frame = pd.DataFrame(GENERATOR.normal(size=(60, 3)), columns=pd.Index(labels))
    encoder, features = learn(frame)
    for order in ([2, 0, 1], [1, 2, 0]):
        np.testing.assert_array_equal(encoder.encode(frame.iloc[:, order]).features, features)


def test_large_integers_stay_apart():
    shops = 1234567890123456789 + np.arange(60) % 3
    encoder, features = learn(pd.DataFrame({"shop": pd.Categorical(shops)}))
    assert len(np.unique(features, axis=0)) == 3
    for kind in (pd.DataFrame, pl.DataFrame):
        for cells in (shops, shops.astype(str)):
            np.testing.assert_array_equal(encoder.encode(kind({"shop": cells})).features, features)
            np.testing.assert_array_equal(learn(kind({"shop": cells}))[1], features)


def test_sparse_input_is_read_or_refused_at_once():
    x = GENERATOR.normal(size=(60, 3)) * (GENERATOR.random((60, 3)) < 0.3)
    frame = pd.DataFrame(x).astype(pd.SparseDtype(float, 0))
    for table in (sparse.csr_matrix(x), sparse.coo_array(x), frame):
        np.testing.assert_array_equal(learn(table)[1], x)
    with pytest.raises(MemoryError, match=r"10,000,000 rows.*limit is .* cells"):
        read_table(sparse.coo_array((10**7, 10**5)))
