"""A plain function, an Equinox module and a Flax module in front of the built-in layers."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import vbdr

SMALL = {"num_experts": 1, "num_members": 2, "width": 8, "depth": 0, "training_steps": 250}


def series(generator, rows):
    """y is the log of a series' spread, which no line through the values can see."""
    y = generator.uniform(-1, 1, rows)
    return np.exp(y)[:, None, None] * generator.normal(size=(rows, 1, 24)), y


def images(generator, rows):
    x, y = series(generator, rows)
    return x.reshape(rows, 4, 6, 1), y


def plain(key):
    function = lambda weights, x: jnp.abs(x.reshape(-1, 1) * weights[None]).mean(0)
    return jax.tree_util.Partial(function, jax.random.normal(key, (3,)))


def in_equinox(key):
    pool = eqx.nn.Lambda(lambda hidden: jax.nn.relu(hidden).mean(1))
    return eqx.nn.Sequential([eqx.nn.Conv1d(1, 6, 2, key=key), pool])


def in_flax(key):
    # Flax uses JAX's private names, so it may not import until it catches up with a new JAX.
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)
    pool = lambda hidden: hidden.mean((0, 1))
    return nnx.Sequential(nnx.Conv(1, 6, (2, 2), rngs=nnx.Rngs(key)), nnx.relu, pool)


def in_linen(key):
    linen = pytest.importorskip("flax.linen", exc_type=ImportError)
    module = linen.Sequential([linen.Conv(6, (2, 2)), linen.relu, lambda h: h.mean((0, 1))])
    return jax.tree_util.Partial(module.apply, module.init(key, jnp.zeros((4, 6, 1))))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("network", "simulate", "optimizer"),
    [
        (plain, series, None),
        (in_equinox, series, optax.adamw(0.02)),
        (in_flax, images, None),
        pytest.param(in_linen, images, None, marks=pytest.mark.slow),
    ],
    ids=["function", "equinox", "flax", "linen"],
)
def test_it_is_trained_and_saved(network, simulate, optimizer, key, tmp_path):
    generator = np.random.default_rng(0)
    data, (x, y) = vbdr.Data(*simulate(generator, 500)), simulate(generator, 500)
    model = vbdr.NeuralMixture(network=network, optimizer=optimizer, **SMALL)
    posterior, first = vbdr.fit(model, data, key).posterior, vbdr.init(model, data, key).posterior
    scores = vbdr.predict(model, posterior, x).log_prob(y)
    assert scores.mean() > np.log(1 / 2) + 0.7  # the prior's density, and what x adds
    before, after = first.parameters["own"], posterior.parameters["own"]
    before, after = max(zip(before, after, strict=True), key=lambda pair: pair[0].size)
    assert np.abs(after - before).max() > 0.02 and np.abs(before[0] - before[1]).max() > 0.02

    vbdr.save((model, posterior), tmp_path / "fit")
    with pytest.raises(ValueError, match=r"load\(path, network=...\)"):
        vbdr.load(tmp_path / "fit")
    loaded = vbdr.load(tmp_path / "fit", network=network, optimizer=optimizer)
    np.testing.assert_array_equal(vbdr.predict(*loaded, x).log_prob(y), scores)


@pytest.mark.parametrize("network", [in_equinox, in_flax])
def test_a_network_that_is_built_already_is_explained(network, key):
    built = network(key)
    with pytest.raises(TypeError, match="from a random key"):
        vbdr.NeuralMixture(network=built)


def test_a_function_that_builds_no_network_is_explained(key):
    data = vbdr.Data(*series(np.random.default_rng(0), 500))
    for function in (jnp.tanh, lambda key: jnp.ones(3)):
        with pytest.raises(TypeError, match="from a random key"):
            vbdr.fit(vbdr.NeuralMixture(network=function), data, key)


def test_a_network_that_hides_its_weights_is_refused_and_a_fixed_map_is_not(key):
    data, Partial = vbdr.Data(*series(np.random.default_rng(0), 500)), jax.tree_util.Partial
    closure = lambda key: functools.partial(jnp.matmul, jax.random.normal(key, (4, 1)))
    start = lambda network: vbdr.init(vbdr.NeuralMixture(network=network, **SMALL), data, key)
    wrapped = lambda key: eqx.nn.Lambda(closure(key))
    for network in (closure, lambda _: closure(key), wrapped):
        with pytest.raises(TypeError, match="no arrays to train"):
            jax.eval_shape(functools.partial(start, network))
    assert (
        jax.eval_shape(lambda: start(lambda _: Partial(jnp.abs))).posterior.parameters["own"] == []
    )
