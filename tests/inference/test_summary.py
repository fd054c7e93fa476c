"""Tables, ArviZ's containers and plots of a core fit."""

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from scipy import special

import vbdr

pytest.importorskip("formulaic")

KEY, GENERATOR = jax.random.key(0), np.random.default_rng(0)
AGE, SITE = GENERATOR.uniform(20, 60, 240), np.arange(240) % 8
HIGH = GENERATOR.random(240) < special.expit((AGE - 46) / 8)
FRAME = pd.DataFrame(
    {
        "pay": np.where(HIGH, 900 + 5 * AGE, 100 + 10 * AGE) + 30 * GENERATOR.normal(size=240),
        "age": AGE,
        "<b>": np.resize(["<i>", "$x"], 240),
        "site": np.array(list("abcdefgh"))[SITE],
    }
)
ONE, TWO = vbdr.MixtureOfExperts(1), vbdr.MixtureOfExperts(2)
DATA = vbdr.Data.from_formula("pay ~ age + `<b>`", FRAME, gate="age")


@pytest.fixture(scope="module")
def posterior():
    return vbdr.fit(TWO, DATA, KEY, restarts=1).posterior


@pytest.fixture(scope="module")
def table(posterior):
    return vbdr.summary(TWO, posterior, KEY, data=DATA, level=0.8)


def test_far_experts_have_the_tables_of_separate_regressions(table):
    smf = pytest.importorskip("statsmodels.formula.api")
    frame, rows = (
        table.to_frame().set_index(["expert", "part", "term"]),
        FRAME.assign(high=1 * HIGH),
    )
    rows["other"] = rows["<b>"]
    for place, peer in {
        (0, "coefficient", "age"): smf.ols("pay ~ age + other", rows[~HIGH]).fit(),
        (1, "coefficient", "age"): smf.ols("pay ~ age + other", rows[HIGH]).fit(),
        (1, "gate", "age"): smf.logit("high ~ age", rows).fit(disp=False),
    }.items():
        own, error = frame.loc[place], peer.bse["age"]
        assert own.estimate == pytest.approx(peer.params["age"], abs=0.25 * error)
        assert own.sd == pytest.approx(error, rel=0.1)
        np.testing.assert_allclose(
            [own.lower, own.upper], peer.conf_int(0.2).loc["age"], atol=0.35 * error
        )
    assert frame.loc[1, "noise", "noise sd"].estimate == pytest.approx(30, rel=0.15)
    assert frame.loc[1, "noise", "noise sd"].share == pytest.approx(HIGH.mean(), abs=1e-3)


def test_names_stay_text(table):
    assert "<b>[T.<i>]" in str(table) and "10%" in str(table)
    assert "&lt;b&gt;[T.&lt;i&gt;]" in table._repr_html_() and "<b>" not in table._repr_html_()


@pytest.mark.slow
def test_random_effects_have_their_spread_and_their_labels():
    pytest.importorskip("arviz")
    effects = np.array([-3, -2, -1, 0, 0, 1, 2, 3.0])
    frame = FRAME.assign(pay=effects[SITE] + 0.1 * GENERATOR.normal(size=240))
    data = vbdr.Data.from_formula("pay ~ 1", frame, groups="site")
    model = ONE.replace(experts=vbdr.MixedEffectsExperts(data.num_groups))
    posterior = vbdr.fit(model, data, KEY).posterior
    row = vbdr.summary(model, posterior, KEY, data=data).rows[-1]
    assert row.term == "sd(Intercept)" and row.lower < effects.std(ddof=1) < row.upper < 5
    found = vbdr.to_arviz(model, vbdr.sample_posterior(model, posterior, KEY, data=data), data)
    each = found.posterior["group_effects"].sel(effect="Intercept")
    assert float((each.sel(group="h") - each.sel(group="a")).mean()) == pytest.approx(6, abs=0.1)


@pytest.mark.slow
def test_arviz_prefers_the_true_number_of_experts(posterior):
    arviz = pytest.importorskip("arviz")
    fits = {"two": (TWO, posterior), "one": (ONE, vbdr.fit(ONE, DATA, KEY).posterior)}
    draws = {name: vbdr.sample_posterior(*fit, KEY, data=DATA) for name, fit in fits.items()}
    found = {name: vbdr.to_arviz(fits[name][0], own, DATA) for name, own in draws.items()}
    assert list(arviz.compare(found).index) == ["two", "one"]
    slopes = found["two"].posterior["coefficients"].sel(term="age").mean(("chain", "draw"))
    np.testing.assert_allclose(slopes, [10, 5], atol=0.8)
    turned = vbdr.Data.from_formula("pay ~ `<b>` + age", FRAME, gate="age")
    both = (vbdr.log_likelihood(TWO, draws["two"], rows) for rows in (DATA, turned))
    np.testing.assert_array_equal(*both)
    with pytest.raises(ValueError, match="This model needs 'df'"):
        vbdr.log_likelihood(TWO.replace(experts=vbdr.StudentExperts()), draws["two"], DATA)


def test_plots_show_the_intervals_and_the_experts(table, posterior):
    ax = vbdr.plot.coefficients(table, terms=["age"])
    expected = [(row.lower, row.upper) for row in table.rows if row[2:4] == ("coefficient", "age")]
    np.testing.assert_allclose([c.get_segments()[0][:, 0] for c in ax.collections], expected)
    rows, line = vbdr.plot.experts(TWO, posterior, DATA, "age").lines[2:]
    np.testing.assert_allclose(np.sort(rows.get_xdata()), np.sort(AGE[HIGH]), 1e-6)
    np.testing.assert_allclose(line.get_ydata(), 900 + 5 * line.get_xdata(), atol=25)
    with pytest.raises(ValueError, match="no column 'height'"):
        vbdr.plot.experts(TWO, posterior, DATA, "height")
    plt.close("all")
