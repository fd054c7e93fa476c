import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import sklearn

import vbdr
from tests.support import approx, two_lines

X, Y = two_lines(rows=1000)
FRAME = pd.DataFrame({"<b>a</b>": 100 + 10 * X[:, 1], "b": X[:, 2] / 1000})


@pytest.fixture(scope="module")
def fitted():
    return vbdr.DensityRegressor(n_init=4, learn_features=False, random_state=0).fit(FRAME, 5 * Y)


def test_summary_is_in_the_users_units(fitted):
    frame = fitted.summary(0.999).to_frame()
    upper = [10 - 25, 0.25, -1500, 1.5]  # intercept, a, b and noise, from `two_lines`
    lower = [-10 + 25, -0.25, 4000, 2.5]
    upper_first = frame["estimate"][0] < 0
    truth = [*upper, *lower, 15, -0.15, 0] if upper_first else [*lower, *upper, -15, 0.15, 0]
    assert ((frame["lower"] < truth) & (frame["upper"] > truth)).all()
    assert ((frame["upper"] - frame["lower"])[:8] < 0.6 * np.abs(truth[:8])).all()
    assert frame.groupby("expert")["share"].first().sum() == approx(1, abs=1e-3)
    assert fitted.summary().to_frame("polars").columns == list(frame.columns)


def test_summary_survives_extreme_units(fitted):
    extreme = sklearn.clone(fitted).fit(FRAME * 1e-100, 5e100 * Y).summary().to_frame()
    slopes = extreme["term"].eq("b") & extreme["part"].eq("coefficient")
    expected = fitted.summary().to_frame()["upper"][slopes]
    np.testing.assert_allclose(extreme["upper"][slopes] / 1e200, expected, rtol=1e-2)


def test_summary_prints_and_escapes(fitted):
    summary = fitted.summary()
    assert "<b>a</b>" in str(summary)
    assert "Predictions average 4 restarts" in str(summary)
    assert "<b>" not in summary._repr_html_()
    assert "&lt;b&gt;a" in summary._repr_html_()


def test_draws_agree_with_the_summary_and_the_bands(fitted):
    draws, frame = fitted.sample_posterior(20_000), fitted.summary().to_frame()
    assert fitted.get_term_names() == ["intercept", "<b>a</b>", "b"]
    for part, values in (
        ("coefficient", draws["coefficients"]),
        ("gate", draws["gate_coefficients"][:, 1:]),
        ("noise", draws["noise_scale"]),
    ):
        rows = frame[frame["part"] == part]
        assert (
            abs(np.quantile(values, 0.95, 0).ravel() - rows["upper"])
            < 0.03 * (rows["upper"] - rows["lower"])
        ).all()
    band, dist = fitted.credible_band(FRAME[:9], "quantile", 0.25), fitted.predict_dist(FRAME[:9])
    assert ((band.lower < dist.quantile(0.25)) & (dist.quantile(0.25) < band.upper)).all()


def test_plots_show_the_fit(fitted, key):
    axes, dist = iter(plt.subplots(2, 4)[1].flat), fitted.predict_dist(FRAME)
    ax = vbdr.plot.density(fitted, FRAME, 5 * Y, "b", ax=next(axes))
    assert ax.get_xlabel() == "b (other columns held at typical values)"
    np.testing.assert_allclose(ax.collections[1].get_offsets(), np.c_[FRAME["b"], 5 * Y])
    curve = vbdr.plot.slices(dist[:2], ax=next(axes)).lines[1]
    assert np.trapezoid(curve.get_ydata(), curve.get_xdata()) == approx(1, abs=0.01)
    assert len(vbdr.plot.gate_weights(fitted, FRAME, ax=next(axes)).collections) == 2
    heights = [bar.get_height() for bar in vbdr.plot.pit(dist, 5 * Y, ax=next(axes)).containers[0]]
    np.testing.assert_allclose(heights, 1, atol=0.3)
    assert len(vbdr.plot.elbo_history(fitted, ax=next(axes)).lines) == 4
    below = vbdr.plot.band(fitted, FRAME, of="cdf", at=0.0, ax=next(axes)).lines[0].get_ydata()
    assert below[40] > 0.9 > 0.1 > below[-1]
    with pytest.raises(ValueError, match="feature has 'c'"):
        vbdr.plot.band(fitted, FRAME, "c")
    plt.close("all")


@pytest.mark.slow
def test_selection_ignores_units_and_column_order():
    generator = np.random.default_rng(5)
    frame = pd.DataFrame(generator.normal(size=(500, 80))).add_prefix("noise")
    frame = frame.assign(a=X[:500, 1], b=X[:500, 2], kind=generator.choice(list("pqr"), 500))
    frame["other"] = generator.choice(list("pqr"), 500)
    y = Y[:500] + (frame["kind"] == "q")

    def select(frame):
        fitted = vbdr.DensityRegressor(selection=True, n_init=4, random_state=0).fit(frame, y)
        columns = {
            "experts": fitted.inclusion_probabilities_,
            "gate": fitted.gate_inclusion_probabilities_,
        }
        return pd.DataFrame(columns, index=fitted.feature_names_in_).sort_index(), fitted

    found, fitted = select(frame)
    assert list(found.index[found["experts"] > 0.5]) == ["a", "b", "kind"]
    assert list(found.index[found["gate"] > 0.5]) == ["a"]
    assert "noise0" not in str(fitted.summary())
    changed = frame.assign(a=frame["a"] * 1e6, noise3=frame["noise3"] / 1e6 + 4).iloc[:, ::-1]
    np.testing.assert_allclose(select(changed)[0], found, atol=0.01)


@pytest.mark.slow
def test_a_pickle_holds_the_covariance_and_not_the_rows_behind_it():
    x, y = np.random.default_rng(0).normal(size=(2, 300, 1))
    regressor = vbdr.DensityRegressor(1, n_init=1, learn_features=False, random_state=0)
    stored = pickle.dumps(regressor.fit(x, y[:, 0]))
    assert b"Training" not in stored and b"GaussianSummary" in stored
    assert pickle.loads(stored).summary().rows == regressor.summary().rows
