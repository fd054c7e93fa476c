"""Input that could mean two things is matched or refused, and its plain twin is accepted."""

import numpy as np
import pandas as pd
import pytest

import vbdr
from tests.support import two_lines
from tests.zoo import ZOO, example

TWO, LINE = ZOO["tilted"], ZOO["linear"]
X, Y = two_lines()
NOISE = np.random.default_rng(1).normal(size=120)


def fit(model, data, key):
    return vbdr.fit(model, data, key, restarts=1).posterior


@pytest.mark.parametrize("model", [TWO, LINE], ids=["mixture", "linear"])
def test_a_missing_intercept_is_refused(model, key):
    with pytest.raises(ValueError, match=r"add_intercept.*through_origin"):
        vbdr.fit(model, vbdr.Data(X[:, 1:], 10 + Y), key)


def test_a_line_through_the_origin_is_that_of_least_squares(key):
    x = np.c_[X[:, 1:] + 3, NOISE**2]
    clear, asked = x @ [1, 2, 3] + NOISE, x @ [1, 2, 3] + NOISE + 30
    for data in (vbdr.Data(x, clear), vbdr.Data(x, asked, through_origin=True)):
        exact = np.linalg.lstsq(x, np.float64(data.y))[0]
        np.testing.assert_allclose(fit(LINE, data, key).mean, exact, rtol=0.03)


def test_a_cubic_in_the_year_is_refused_where_float32_cannot_hold_it(key):
    t = np.linspace(-1, 1, 120)
    with pytest.raises(ValueError, match="Centre a column before taking its powers"):
        vbdr.fit(LINE, vbdr.Data(np.vander(2005 + 15 * t, 4), 30 * t**3 + NOISE), key)


@pytest.mark.parametrize("name", ["tilted", "gaussian", "linear", "gp", "logistic"])
def test_weights_that_add_up_to_one_are_refused(name, key):
    model, data = example(name)
    with pytest.raises(ValueError, match=r"weights / weights\.mean"):
        vbdr.fit(model, data.replace(weights=np.full(120, 1 / 120)), key)


def test_a_point_mass_is_refused_unless_it_is_explained(key):
    y = np.maximum(Y, -2)
    with pytest.raises(ValueError, match=r"y = -2 exactly.*y_upper.*resolution"):
        vbdr.fit(TWO, vbdr.Data(X, y), key)
    rounded = TWO.replace(experts=vbdr.NormalGammaExperts(resolution=0.5))
    q = fit(rounded, vbdr.Data(X, y), key).experts
    assert np.sqrt(q.rate / q.concentration).min() > 0.5 / 12**0.5


@pytest.mark.parametrize("declared", [1, 6])
def test_random_effects_of_one_group_are_refused(declared, key):
    model = vbdr.MixtureOfExperts(1, experts=vbdr.MixedEffectsExperts(declared))
    with pytest.raises(ValueError, match="one group"):
        vbdr.fit(model, vbdr.Data(X, Y, groups=np.zeros(120, int)), key)


@pytest.mark.slow
def test_a_prediction_needs_the_arrays_that_the_fit_had(key, tmp_path):
    model, data = example("poisson")
    vbdr.save(fit(model, data, key), tmp_path / "file")
    with pytest.raises(ValueError, match="fitted with exposure"):
        vbdr.predict(model, vbdr.load(tmp_path / "file"), X)
    posterior = fit(TWO, vbdr.Data(X, Y, gate_x=X[::-1]), key)
    with pytest.raises(ValueError, match="fitted with gate_x"):
        vbdr.predict(TWO, posterior, X)
    with pytest.raises(ValueError, match="fitted with gate_x"):
        vbdr.responsibilities(TWO, vbdr.Data(X, Y), posterior)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, other",
    [
        ("student", TWO),
        ("tilted", ZOO["student"]),
        ("tilted", ZOO["spread"]),
        ("tilted", vbdr.MixtureOfExperts(2, vbdr.DirichletGate())),
        ("tilted", LINE),
        ("poisson", vbdr.MixtureOfExperts(2, experts=vbdr.PoissonExperts(dispersion=0.1))),
        ("mixed", vbdr.MixtureOfExperts(2, experts=vbdr.MixedEffectsExperts(6, (0, 2)))),
    ],
)
def test_another_models_posterior_is_refused(name, other, key):
    model, data = example(name)
    with pytest.raises((TypeError, ValueError), match="posterior"):
        vbdr.predict(other, fit(model, data, key), X, **data.extras)


def test_a_frame_is_matched_by_the_names_of_its_columns(key, tmp_path):
    frame = pd.DataFrame(X, columns=["one", "a", "b"])
    vbdr.save(fit(TWO, vbdr.Data(frame, Y), key), tmp_path / "file")
    posterior, other = vbdr.load(tmp_path / "file"), frame[["b", "one", "a"]].assign(spare=NOISE)
    mean = lambda x: vbdr.predict(TWO, posterior, x).mean()
    np.testing.assert_allclose(mean(other), mean(X), atol=1e-5)
    elbo = lambda x: float(vbdr.elbo(TWO, vbdr.Data(x, Y), posterior))
    assert elbo(other) == pytest.approx(elbo(X))
    with pytest.raises(ValueError, match="lacks the columns 'a'"):
        mean(frame.rename(columns={"a": "c"}))


def test_names_outlive_the_adding_of_an_intercept(key):
    frame = pd.DataFrame(X[:, 1:], columns=["a", "b"])
    posterior = fit(TWO, vbdr.Data(vbdr.datasets.add_intercept(frame), Y), key)
    mean = lambda x: vbdr.predict(TWO, posterior, x).mean()
    swapped = vbdr.datasets.add_intercept(frame[["b", "a"]])
    np.testing.assert_allclose(mean(swapped), mean(X), atol=1e-5)


def test_the_parts_of_a_stream_are_matched_to_each_other(key):
    frame = pd.DataFrame(X, columns=["one", "a", "b"])
    parts = vbdr.Data(frame[:60], Y[:60]), vbdr.Data(frame[60:][["b", "a", "one"]], Y[60:])
    whole = fit(LINE, vbdr.Data(X, Y), key)
    np.testing.assert_allclose(fit(LINE, parts, key).mean, whole.mean, atol=1e-3)


@pytest.mark.quick
def test_data_takes_dummies_nullable_columns_and_large_exposures():
    frame = pd.get_dummies(pd.DataFrame({"size": [1.5, 2.5], "city": ["a", "b"]}))
    for x in (frame, frame.convert_dtypes()):
        data = vbdr.Data(x, [3, 40], exposure=np.array([3, 8 * 10**9]))
        np.testing.assert_array_equal(data.x, [[1.5, 1, 0], [2.5, 0, 1]])
        np.testing.assert_allclose(data.extras["exposure"], [3, 8e9])
    with pytest.raises(ValueError, match="x"):
        vbdr.Data(frame.convert_dtypes().assign(size=pd.array([1, None])), [3, 40])
