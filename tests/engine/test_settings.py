"""Fits under JAX's strict settings, and the precision of a user's own products."""

import contextlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vbdr
from tests.support import approx, lines_data, slow_except, two_lines
from tests.zoo import ZOO, arrange
from vbdr._base import platform

MODELS = ZOO | {"neural": vbdr.NeuralMixture(2, num_members=1, depth=0, width=4, training_steps=16)}


def example(name):
    return MODELS[name], arrange(name, *two_lines())


@contextlib.contextmanager
def strictly():
    with jax.debug_nans(True), jax.numpy_dtype_promotion("strict"), jax.transfer_guard("disallow"):
        yield


def fit_and_predict(name, key):
    model, data = example(name)
    with strictly():
        result = vbdr.fit(model, data, key, restarts=2, warn=False)
        dist = vbdr.predict(model, result.posterior, data.x, **data.extras)
        answers = [dist.log_prob(data.y), dist.mean(), dist.std(), dist.sample(key)]
        answers += dist.interval(0.9) if hasattr(dist, "interval") else []
        elbo = vbdr.elbo(model, data, result.posterior)
    assert result.elbo == approx(elbo, rel=1e-4)
    assert all(np.isfinite(answer).all() for answer in answers)


@pytest.mark.device
@pytest.mark.parametrize("name", slow_except(MODELS, "tilted", "gp"))
def test_every_model_under_strict_settings(name, key):
    fit_and_predict(name, key)


@pytest.mark.slow
@pytest.mark.parametrize("name", slow_except(MODELS, "tilted"))
def test_the_same_by_the_accelerators_route(name, key, monkeypatch):
    monkeypatch.setattr(platform, "CPU_PLATFORMS", set())
    jax.clear_caches()
    try:
        fit_and_predict(name, key)
    finally:
        jax.clear_caches()


@pytest.mark.slow
@pytest.mark.device
@pytest.mark.parametrize(
    ("name", "batch_size"), [("tilted", None), ("linear", 32), ("logistic", 32), ("neural", None)]
)
def test_a_stream_under_strict_settings(name, batch_size, key):
    model, data = example(name)
    options = {"restarts": 2, "max_steps": 12, "batch_size": batch_size, "warn": False}
    with strictly():
        streamed = vbdr.fit(model, [data], key, **options)
    assert streamed.elbo == approx(vbdr.elbo(model, data, streamed.posterior), rel=1e-4)


@pytest.mark.slow
@pytest.mark.device
def test_the_other_verbs_under_strict_settings(key, tmp_path):
    model, data = example("tilted")
    np.save(tmp_path / "x.npy", np.asarray(data.x))
    mapped = vbdr.Data(np.load(tmp_path / "x.npy", mmap_mode="r"), data.y)
    labels = np.eye(2)[np.asarray(data.y > 0, int)]
    with strictly():
        result = vbdr.fit(model, mapped, responsibilities=labels, checkpoint=tmp_path / "fit")
        state = vbdr.step(model, data, vbdr.init(model, data, posterior=result.posterior))
        state = vbdr.minibatch_step(model, data, state)
        draws = vbdr.sample_posterior(model, result.posterior, key, 200, data=data)
        lower, _, upper = vbdr.credible_band(draws, data.x)
    assert result.converged and state.elbo == approx(result.elbo, abs=0.01)
    assert (lower < upper).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", slow_except(["linear", "neural"], "linear"))
def test_many_fits_under_strict_settings(name, key):
    model, data = example(name)
    with strictly():
        results = vbdr.fit_many(model, [data, lines_data(1)], key)
    assert results[0].elbo == approx(vbdr.elbo(model, data, results[0].posterior), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", slow_except(["linear", "tilted", "poisson", "gp"], "linear"))
def test_a_gradient_under_strict_settings(name, key):
    model, data = example(name)

    def score(weights, data, key):
        result = vbdr.fit(model, data.replace(weights=weights), key, restarts=1, max_steps=2000)
        return (
            vbdr.predict(model, result.posterior, data.x, **data.extras)
            .log_prob(data.y)[:40]
            .mean()
        )

    weights = jnp.ones(120)
    with strictly():
        slope = jax.jit(jax.grad(score))(weights, data, key)
    assert slope[:40].sum() > 0 > slope[40:].sum()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tilted", "poisson"])
def test_a_traced_level_under_strict_promotion(name, key):
    model, data = example(name)
    dist = vbdr.predict(
        model, vbdr.fit(model, data, key, restarts=2).posterior, data.x, **data.extras
    )
    with jax.numpy_dtype_promotion("strict"):
        np.testing.assert_allclose(jax.jit(dist.quantile)(0.8), dist.quantile(0.8), atol=1e-4)


@pytest.mark.slow
def test_the_estimator_under_strict_settings():
    x, y = two_lines(rows=400)
    with strictly():
        regressor = vbdr.DensityRegressor(2, n_init=1, random_state=0).fit(x[:200, 1:], y[:200])
        low, high = regressor.calibrate(x[200:, 1:], y[200:]).predict_dist(x[:, 1:]).interval(0.9)
        means = regressor.predict(x[:, 1:])
    assert ((low < y) & (y < high)).mean() == approx(0.9, abs=0.05)
    assert np.corrcoef(means, y)[0, 1] > 0.4


class Broken(vbdr.LinearRegression):
    def objective(self, posterior, statistics):
        return jnp.log(-jnp.abs(super().objective(posterior, statistics)))


def test_debug_nans_still_stops_a_fit_that_has_one(key):
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        vbdr.fit(Broken(), lines_data(), key)


class OwnExperts(vbdr.NormalGammaExperts):
    def log_likelihood(self, prepared, block):
        return jnp.eye(2) @ super().log_likelihood(prepared, block)

    def draw(self, posterior, key):
        return {name: jnp.eye(2) @ value for name, value in super().draw(posterior, key).items()}


class OwnGate(vbdr.SoftmaxGate):
    def log_weights(self, prepared, gate_x):
        return jnp.eye(2) @ super().log_weights(prepared, gate_x)


def own_layer(key):
    return jax.tree_util.Partial(lambda weights, x: x @ weights, jax.random.normal(key, (3, 2)))


OWN = {
    "kernel": vbdr.SparseGP(3, kernel=lambda a, b: jnp.exp(-(a - b) @ (a - b))),
    "parts": vbdr.MixtureOfExperts(2, OwnGate(), OwnExperts()),
    "network": MODELS["neural"].replace(network=own_layer),
}


@pytest.mark.slow
def test_a_checkpoint_of_a_users_code_is_the_same_under_strict_settings(key, tmp_path):
    options = {"max_steps": 5, "warn": False, "checkpoint": tmp_path / "fit"}
    data = lines_data()
    first = vbdr.fit(OWN["kernel"], data, key, **options)
    with strictly(), jax.default_matmul_precision("bfloat16"):
        resumed = vbdr.fit(OWN["kernel"], data, key, **options)
    assert resumed.elbo == first.elbo


@pytest.mark.slow
@pytest.mark.parametrize("name", OWN)
def test_a_users_products_are_in_full_float32_and_the_callers_are_left_alone(name, key):
    model = OWN[name]

    def program(data, key):
        posterior = vbdr.fit(model, data, key, restarts=1).posterior
        draws = (
            vbdr.sample_posterior(model, posterior, key, 2, mean_field=True)
            if name == "parts"
            else None
        )
        return vbdr.predict(model, posterior, data.x, **data.extras).mean(), draws, data.y @ data.y

    text = jax.export.export(jax.jit(program), platforms=["cuda", "tpu"])(
        lines_data(), key
    ).mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    plain = [product for product in products if "[HIGHEST, HIGHEST]" not in product]
    assert len(products) > len(plain) > 0
    assert all("(tensor<120xf32>, tensor<120xf32>)" in product for product in plain)


def test_so_are_those_that_a_stream_runs_between_its_programs(key):
    seen = []

    class Noting(vbdr.LogisticRegression):
        def gradient_at(self, *arguments):
            seen.append(jax.config.jax_default_matmul_precision)
            return super().gradient_at(*arguments)

    with jax.default_matmul_precision("bfloat16"):
        vbdr.fit(Noting(), [example("logistic")[1]], key, batch_size=32, max_steps=2, warn=False)
    assert set(seen) == {"highest"}
