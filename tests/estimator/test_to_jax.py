"""A fitted estimator inside a JAX program, and inside a forked process."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import vbdr
from tests.support import output_of, start_python

GENERATOR = np.random.default_rng(0)
X, E = GENERATOR.normal(size=(600, 3)), GENERATOR.normal(size=600)
NEW = np.float32(1.4 * GENERATOR.normal(size=(40, 3)))  # some lie beyond the range


def new(**options):
    return vbdr.DensityRegressor(n_init=2, random_state=0, **options)


@pytest.fixture(scope="module")
def plain():
    return new(learn_features=False).fit(X, 50 + X @ [3, -1, 0] + E)


@pytest.fixture(scope="module")
def stacked():
    fitted = new().fit(X, np.exp(np.sign(X[:, 0]) * np.sin(2 * X[:, 1]) + 0.2 * E))
    assert "boosted trees" in fitted.summary().guides
    return fitted


def assert_agree(fitted, x=NEW):
    def answers(dist):
        return dist.mean(), dist.std(), dist.log_prob(expected.mean().round(2))

    expected = fitted.predict_dist(x)
    found = jax.jit(lambda density, x: answers(density(x)))(fitted.to_jax(), x)
    np.testing.assert_allclose(
        np.hstack(jax.tree.map(np.ravel, found)),
        np.hstack(jax.tree.map(np.ravel, answers(expected))),
        rtol=2e-3,
        atol=2e-3,
    )


@pytest.mark.slow
@pytest.mark.device
def test_it_agrees_with_predict_dist(plain, stacked):
    assert_agree(plain)
    assert_agree(stacked)


@pytest.mark.slow
def test_missing_values_heavy_tails_and_calibration_come_along():
    x, y = np.where(X > 1.5, np.nan, X), X[:, 0] + GENERATOR.standard_t(2, 600)
    fitted = new(learn_features=False).fit(x[:500], y[:500]).calibrate(x[500:], y[500:])
    assert_agree(fitted, x[:40])


@pytest.mark.slow
@pytest.mark.parametrize("support", ["auto", (-9, 9)])
def test_a_vector_comes_along(support):
    y = X[:, :2] + GENERATOR.normal(size=(600, 2))
    fitted = new(learn_features=False, n_components=2, support=support).fit(X, y)
    found = jax.jit(lambda density, x: density(x).log_prob(y[:40]))(fitted.to_jax(), NEW)
    np.testing.assert_allclose(found, fitted.predict_dist(NEW).log_prob(y[:40]), atol=1e-3)


@pytest.mark.slow
def test_learners_run_under_vmap_and_scan(stacked):
    density, expected = stacked.to_jax(), stacked.predict(NEW)
    np.testing.assert_allclose(jax.vmap(lambda row: density(row).mean())(NEW), expected, rtol=1e-3)
    scanned = jax.lax.scan(lambda _, x: (None, density(x).mean()), None, NEW.reshape(4, 10, 3))[1]
    np.testing.assert_allclose(scanned.ravel(), expected, rtol=1e-3)


def test_without_learners_it_is_pure_and_has_gradients(plain):
    mean = lambda row: plain.to_jax()(row).mean()
    assert "callback" not in str(jax.make_jaxpr(mean)(X[0]))
    np.testing.assert_allclose(jax.jit(jax.grad(mean))(X[0]), [3, -1, 0], atol=0.12)


@pytest.mark.slow
def test_a_gradient_that_would_ignore_trees_is_refused(stacked):
    density = stacked.to_jax()
    with pytest.raises(TypeError, match="NeuralMixture"):
        jax.jit(jax.grad(lambda x: density(x).mean().sum()))(NEW)
    slopes = jax.jit(jax.grad(lambda y: density(NEW).cdf(y).sum()))(jnp.ones(40))
    np.testing.assert_allclose(slopes, stacked.predict_dist(NEW).prob(1), rtol=1e-2, atol=1e-4)


def test_what_it_cannot_do_is_named(plain):
    for method in (plain.predict, plain.predict_dist):
        with pytest.raises(TypeError, match="to_jax"):
            jax.jit(method)(NEW)
    with pytest.raises(ValueError, match=r"shape \[N, 3\]"):
        plain.to_jax()(NEW[:, :2])
    with pytest.raises(ValueError, match="fitted without one"):
        plain.predict(NEW, exposure=2)
    table = pd.DataFrame(X[:, :2]).assign(shop=np.where(E > 0, "a", "b"))
    with pytest.raises(ValueError, match="categories or dates: 'shop'"):
        new(learn_features=False).fit(table, X[:, 2]).to_jax()


FORK = """
import multiprocessing, sys, vbdr
def work(_):
    return vbdr.load(sys.argv[1]).predict([[0, 0, 0]])[0].round()
for _ in range(2):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            print(pool.apply_async(work, [0]).get(100))
        except RuntimeError as error:
            print(error)
    work(0)
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_fork_works_before_jax_has_started_and_says_to_spawn_after(plain, tmp_path):
    vbdr.save(plain, tmp_path / "plain.vbdr")
    before, after = output_of(start_python(FORK, tmp_path / "plain.vbdr"))[0].splitlines()
    assert before == "50.0"
    assert "spawn" in after
