"""What all models promise, over awkward but legal input."""

import os
import warnings

import chex
import jax
import numpy as np
import pytest
from hypothesis import example as explicit
from hypothesis import given, settings
from hypothesis import strategies as st

import vbdr
from tests.support import approx, assert_never_falls, slow_except, two_lines
from tests.zoo import CONJUGATE, ZOO, arrange, example

EXAMPLES = int(os.environ.get("VBDR_TEST_EXAMPLES", 25))
# A wide search found these rows, which drive log densities past 10⁹.
TINY_X = np.float32([[1, -1.5481904e-6, -3.6278911e-7], [1, -2.3672799e-6, 1.0435639e-6]])


def quiet_fit(model, data, key):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The fit reached max_steps")
        return vbdr.fit(model, data, key, restarts=2)


# The others are fitted by their own tests, or by their docstrings.
USUAL = "tilted", "selection", "poisson", "vector", "scale", "linear", "eigen", "gp", "logistic"


@pytest.mark.parametrize("name", slow_except(ZOO, *USUAL))
def test_fits_predicts_and_survives_saving(name, key, tmp_path):
    model, data = example(name)
    result = vbdr.fit(model, data, key, restarts=2)
    assert result.elbo == approx(vbdr.elbo(model, data, result.posterior), rel=1e-4)
    if name in CONJUGATE:
        assert_never_falls(np.asarray(result.history))
    dist = vbdr.predict(model, result.posterior, data.x, **data.extras)
    assert dist.log_prob(data.y).shape == (120,)
    draws = np.asarray(dist.sample(key, (2000,)))
    assert draws.shape == (2000, *dist.batch_shape, *dist.event_shape)
    assert (np.abs(draws.mean(0) - dist.mean()) < 5 * dist.std() / 2000**0.5 + 1e-3).all()
    assert np.mean(draws.std(0) / dist.std()) == approx(1, abs=0.08)

    vbdr.save((model, result), tmp_path / "fit")
    loaded_model, loaded = vbdr.load(tmp_path / "fit")
    chex.assert_trees_all_equal((loaded_model, loaded), (model, result))
    again = vbdr.predict(loaded_model, loaded.posterior, data.x, **data.extras)
    np.testing.assert_array_equal(again.log_prob(data.y), dist.log_prob(data.y))


@pytest.mark.parametrize("name", slow_except(ZOO))
def test_weights_equal_repeats(name, key):
    (x, y), weights = two_lines(rows=60), np.arange(60) % 4
    weighted = quiet_fit(ZOO[name], arrange(name, x, y, weights), key)
    repeated = quiet_fit(ZOO[name], arrange(name, x.repeat(weights, 0), y.repeat(weights)), key)
    np.testing.assert_allclose(
        weighted.restarts.history[:, :5], repeated.restarts.history[:, :5], rtol=2e-4
    )


@st.composite
def awkward_rows(draw):
    rows = draw(st.sampled_from([120, 7, 30, 4, 120, 7, 1, 2, 3]))
    generator = np.random.default_rng(draw(st.integers(0, 999)))
    x, y = two_lines(int(generator.integers(99)), rows)
    y = {
        "plain": y,
        "ties": y.round(),
        "constant": 0 * y + 3,
        "zero": 0 * y,
        "exact": x @ [1.0, 2.0, -1.0],
        "heavy": generator.standard_cauchy(rows),
    }[draw(st.sampled_from(["plain", "ties", "constant", "zero", "exact", "heavy"]))]
    x[:, 2] = {"own": x[:, 2], "copy": x[:, 1], "zero": 0}[
        draw(st.sampled_from(["own", "copy", "zero"]))
    ]
    kind = draw(st.sampled_from(["float32", "float32", "float16", "int32"]))
    if kind == "float32":
        x[:, 1:] *= draw(st.sampled_from([1e-6, 1, 1, 1e3]))
        y = y * draw(st.sampled_from([1e-6, 1, 1, 1e6]))
    weights = {
        "even": np.ones(rows),
        "one": 50.0 * (np.arange(rows) == 0),
        "skewed": (skewed := generator.lognormal(0, 2, rows)) / min(skewed.mean(), 1),
    }
    return (
        x.astype(kind),
        y.clip(-200, 200).astype(kind) if kind != "float32" else y,
        weights[draw(st.sampled_from(list(weights)))],
    )


def has_no_noise(name, data):
    """Three rows are fitted exactly, and seven are too few for a tail, a spread or a covariance.

    A vector without x has no density if its columns are dependent.
    """
    if data.num_rows <= (7 if name in LEARN_MORE else 3):
        return True
    y = np.asarray(data.y, float)
    scaled = (y - y.mean(0)) / (np.abs(y).max(0) + 1e-300)
    return data.x is None and y.ndim == 2 and np.linalg.cond(scaled) > 1e3


def is_one_group(data):
    groups = np.asarray(data.extras["groups"])[np.asarray(data.weights) > 0]
    return groups.min() == groups.max() >= 0


X, Y = two_lines()
LEARN_MORE = "student", "spread", "mixed", "glmm", "vector", "gaussian"


@pytest.mark.parametrize("name", slow_except(ZOO, "tilted", "linear"))
@settings(max_examples=EXAMPLES)
@given(rows=awkward_rows())
@explicit(rows=(TINY_X, np.array([-1.19724981, 0.09071479]), np.array([50.0, 0])))
@explicit(rows=(TINY_X, np.array([-1.19724981e-6, 9.07147924e-8]), np.array([50.0, 0])))
@explicit(rows=(two_lines(0, 3)[0] * [1, 1e3, 1e3], np.full(3, 3e6), np.ones(3)))
@explicit(rows=(np.array([[1, -0.503, 1.218]]), np.array([1.603]), np.array([50.0])))
@explicit(rows=(X, Y, 50.0 * (np.arange(120) == 0)))
@explicit(rows=(X, 1e6 * Y, np.ones(120)))
@explicit(rows=(X * [1, 100, 100], 1e-6 * Y, np.ones(120)))
@explicit(rows=(X, np.random.default_rng(0).standard_cauchy(120), np.ones(120)))
@explicit(rows=(X, Y.round(), np.random.default_rng(0).lognormal(0, 2, 120)))
def test_awkward_input_converges(name, rows):
    model, data = ZOO[name], arrange(name, *rows)
    if name in ("mixed", "glmm") and is_one_group(data):
        with pytest.raises(ValueError, match="All rows are in one group"):
            vbdr.fit(model, data, jax.random.key(0))
        return
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = vbdr.fit(model, data, jax.random.key(0), restarts=2)
        except ValueError as error:  # a weight repeats its row, so a heavy one is a point mass
            assert "would collapse" in str(error) and rows[2].max() > 20 * np.median(rows[2])
            return
    assert result.converged or "The fit" in str(caught[0].message)
    # Adam and the latent EM may need more steps on hard data, but no sound problem may stall.
    slow = name in ("gp", "latent") and result.status == vbdr.Status.STEP_LIMIT
    assert result.converged or slow or has_no_noise(name, data)
    assert result.status != vbdr.Status.NOT_FINITE
    # A fixed number of rows spares a compilation per case.
    rows = jax.tree.map(lambda a: np.resize(a, (120, *a.shape[1:])), data)
    dist = vbdr.predict(model, result.posterior, rows.x, **rows.extras)
    assert np.isfinite(dist.log_prob(rows.y)).all()
    if hasattr(dist, "weights"):
        np.testing.assert_allclose(dist.weights.sum(-1), 1, atol=1e-5)
