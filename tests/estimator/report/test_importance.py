import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import vbdr
from tests.support import polars as pl
from vbdr.metrics import permutation_importance

GENERATOR = np.random.default_rng(0)
FRAME = pd.DataFrame(GENERATOR.normal(size=(2000, 3)), columns=["centre", "spread", "noise"])
FRAME["shape"] = GENERATOR.choice(["one", "two"], 2000)
NOISE = GENERATOR.normal(size=2000)
NOISE = np.where(
    FRAME["shape"] == "two", 0.95 * np.sign(NOISE) + 0.3 * GENERATOR.normal(size=2000), NOISE
)
Y = (FRAME["centre"] + np.where(FRAME["spread"] > 0, 2, 0.7) * NOISE).to_numpy()


@pytest.fixture(scope="module")
def pipeline():
    regressor = vbdr.DensityRegressor(8, n_init=2, learn_features=False, random_state=0)
    return make_pipeline(FunctionTransformer(), regressor).fit(FRAME[:1500], Y[:1500])


@pytest.mark.slow
def test_columns_that_move_only_the_spread_or_the_shape_are_seen(pipeline):
    result = permutation_importance(pipeline, FRAME[1500:], Y[1500:], n_repeats=3)
    found = dict(zip(result.feature_names, result.importances_mean, strict=True))
    assert min(found["centre"], found["spread"], found["shape"]) > 0.1
    assert abs(found["noise"]) < 0.02
    polars = pl.DataFrame(FRAME[1500:].to_dict("list"))
    same = permutation_importance(pipeline[-1], polars, Y[1500:], n_repeats=3)
    np.testing.assert_allclose(same.importances, result.importances)
    ax = vbdr.plot.importances(result, top=3)
    assert {label.get_text() for label in ax.get_yticklabels()} == {"centre", "spread", "shape"}
    plt.close("all")


@pytest.mark.slow
def test_the_quantile_plot_shows_the_predictors_spread(pipeline):
    top, *_, bottom = (
        line.get_ydata() for line in vbdr.plot.quantiles(pipeline[-1], FRAME, Y, "spread").lines
    )
    assert (top - bottom)[150] > 2 * (top - bottom)[50]
    assert list(vbdr.plot.quantiles(pipeline, FRAME, Y, "shape").lines[0].get_xdata()) == [
        "one",
        "two",
    ]
    plt.close("all")


@pytest.mark.slow
def test_plots_show_point_masses_apart():
    y = np.maximum(Y, 0)
    regressor = vbdr.DensityRegressor(2, n_init=1, learn_features=False, random_state=0).fit(
        FRAME, y
    )
    dist = regressor.predict_dist(FRAME[:2])
    stems = vbdr.plot.slices(dist).figure.axes[1]
    np.testing.assert_allclose([line.get_ydata()[1] for line in stems.lines], dist.cdf(0))
    labels = [ax.get_ylabel() for ax in vbdr.plot.density(regressor, FRAME, y).figure.axes]
    assert "probability of exactly 0" in labels
    plt.close("all")


def test_importances_warn_once_of_what_is_odd_in_the_rows(pipeline):
    frame = FRAME[:200].sample(frac=1, random_state=0)
    y = pd.Series(Y)[frame.index]
    permutation_importance(pipeline, frame, y, n_repeats=1, random_state=np.random.default_rng(0))
    with pytest.raises(ValueError, match="same labels"):
        permutation_importance(pipeline, frame, y.sort_index())
    with pytest.warns(UserWarning, match="not seen in training") as caught:
        permutation_importance(pipeline, frame.replace("one", "three"), y, n_repeats=2)
    assert len(caught) == 1


def test_rows_that_cannot_be_explained_say_why(pipeline):
    with pytest.raises(ValueError, match="at least 2 rows"):
        permutation_importance(pipeline, FRAME[:1], Y[:1])
    for plot in (vbdr.plot.quantiles, vbdr.plot.density):
        with pytest.raises(ValueError, match="X has 2000 rows, but y has 5"):
            plot(pipeline, FRAME, Y[:5])
    plt.close("all")
