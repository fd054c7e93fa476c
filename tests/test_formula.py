"""Rows from a formula and a frame."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest

import vbdr

pytest.importorskip("formulaic")
pytestmark = pytest.mark.quick

GENERATOR = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "y": GENERATOR.normal(size=120),
        "dose.mg": GENERATOR.uniform(1, 9, 120),
        "arm": np.resize(["b", "a", "c"], 120),
        "site": np.resize(["north", "south", "east", "west"], 120),
        "n": np.arange(120) % 5 + 1,
    },
    index=np.arange(120) % 7,
)
read = vbdr.Data.from_formula
ROWS = "y ~ center(`dose.mg`) + arm", FRAME


def test_designs_and_further_arrays_come_with_their_names():
    double = lambda values: 2 * values  # noqa: F841
    data = read("y ~ double(n):arm", FRAME, gate="dose.mg", weights="n", groups="site")
    names = dict(data.columns)
    assert names["gate_x"] == ("Intercept", "dose.mg") and names["y"] == ("y",)
    column = names["x"].index("double(n):arm[a]")
    np.testing.assert_array_equal(data.x[:, column], 2 * FRAME.n * (FRAME.arm == "a"))
    np.testing.assert_array_equal(data.weights, FRAME.n)
    assert np.array(data.group_labels)[data.extras["groups"]].tolist() == FRAME.site.tolist()
    assert data.num_groups == 4 and not data.through_origin
    np.testing.assert_array_equal(data.like(FRAME[:2]).x, data.x[:2])
    assert read("y ~ n - 1", FRAME).through_origin
    assert dict(read("y ~ .", FRAME[["y", "n", "site"]], groups="site").columns)["x"] == (
        "Intercept",
        "n",
    )


def test_polars_gives_the_same_rows_and_a_category_keeps_its_order():
    pl = pytest.importorskip("polars")
    frame = pl.DataFrame({name: column.tolist() for name, column in FRAME.items()})
    np.testing.assert_array_equal(read(ROWS[0], frame).x, read(*ROWS).x)
    order = ["unused", "c", "b", "a"]
    for ordered in (
        frame.with_columns(pl.col("arm").cast(pl.Enum(order))),
        FRAME.assign(arm=pd.Categorical(FRAME.arm, order)),
    ):
        assert dict(read("y ~ arm", ordered).columns)["x"] == ("Intercept", "arm[T.b]", "arm[T.a]")


def test_new_rows_are_coded_as_the_fitted_ones(key):
    data, model = read(*ROWS, weights="n"), vbdr.LinearRegression()
    posterior, some = vbdr.fit(model, data, key).posterior, FRAME.iloc[[5, 2], ::-1]
    expected = vbdr.predict(model, posterior, data.x[np.array([5, 2])]).mean()
    for frame in (some, some.drop(columns=["y", "n"]), some.assign(y=np.nan)):
        for rows in (data, pickle.loads(pickle.dumps(data))):
            np.testing.assert_allclose(
                vbdr.predict(model, posterior, rows.like(frame)).mean(), expected
            )
    np.testing.assert_allclose(data.like(some).y, some.y, 1e-6)
    with pytest.raises(ValueError, match="These rows have no y"):
        vbdr.fit(model, data.like(some.drop(columns="y")), key)
    with pytest.raises(ValueError, match=r"coded afresh.*data.like"):
        vbdr.predict(model, posterior, read(ROWS[0], FRAME[:60]))
    with pytest.raises(ValueError, match="coded afresh"):
        vbdr.fit(model, [data, read(ROWS[0], FRAME[:60], weights="n")], key)
    assert jax.tree.structure(read(*ROWS, weights="n")) == jax.tree.structure(data)


def test_an_unseen_group_is_a_new_one():
    rows = read(*ROWS, groups="site").like(FRAME[:2].assign(site=["west", "up"]))
    assert rows.extras["groups"].tolist() == [3, -1]
    codings = (read("y ~ n", frame, groups="site").formula for frame in (FRAME, FRAME[:2]))
    assert len({formula.state for formula in codings}) == 2


def test_a_far_column_keeps_its_digits_in_one_new_row():
    frame = FRAME.assign(time=1.7e9 + np.arange(120))
    rows = read("y ~ time", frame).like(frame[7:8])
    assert np.float64(rows.x[0, 1]) + np.float64(rows.remainders["x"][0, 1]) == 1.7e9 + 7


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"arm": ["a", "z", "z"]}, "'arm' has a level that the fit did not see in 2 rows: 'z'"),
        ({"arm": ["a", None, "b"]}, "'arm' has a missing value in 1 of 3 rows"),
        ({"dose.mg": [1, np.nan, np.nan]}, "'dose.mg' has a missing value in 2 of 3 rows"),
        ({"dose.mg": "1"}, "'dose.mg' holds text, and in the fit it held numbers"),
        ({"site": 1}, "'site' holds numbers, and in the fit it held text"),
    ],
)
def test_bad_new_rows_are_named_and_counted(change, message):
    data = read(*ROWS, groups="site")
    with pytest.raises(ValueError, match=message):
        data.like(FRAME[:3].assign(**change))
    np.testing.assert_array_equal(data.like(FRAME).x, data.x)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ gap", {}, "'gap' has a missing value in 24 of 120 rows"),
        ("y ~ n", {"weights": "gap"}, "'gap' has a missing value in 24 of 120 rows"),
        ("y ~ np.log(n - 1)", {}, "not finite in 24 rows"),
        ("y ~ np.log(nothing)", {}, "nothing"),
        ("y ~ GENERATOR", {}, "lacks the columns 'GENERATOR'"),
        ("y ~ n + (1 | site)", {}, "groups="),
        ("y ~ n | site", {}, "groups="),
        ("arm ~ n", {}, r"write I\(arm == 'c'\)"),
        ("n", {}, "needs a response"),
        ("y ~ n", {"gate": "y ~ n"}, "without a response"),
        ("y ~ n", {"trials": "m"}, "trials= must name a column"),
        ("y ~ day", {}, "'day' holds times"),
    ],
)
def test_bad_formulas(formula, options, message):
    frame = FRAME.assign(gap=FRAME.n.where(FRAME.n > 1), day=pd.Timestamp("2020"))
    with pytest.raises(ValueError, match=message):
        read(formula, frame, **options)


def test_a_saved_formula_is_never_run(tmp_path):
    calls = []
    noted = lambda values: calls.append(1) or values  # noqa: F841
    data = read("y ~ noted(n)", FRAME, groups="site")
    vbdr.save(data, tmp_path / "rows")
    calls.clear()
    loaded = vbdr.load(tmp_path / "rows")
    assert (loaded.columns, loaded.group_labels) == (data.columns, data.group_labels)
    with pytest.raises(ValueError, match="a formula is code"):
        loaded.like(FRAME)
    assert not calls
