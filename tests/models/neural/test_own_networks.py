"""A plain function, an Equinox module and a Flax module in front of the built-in layers."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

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


class InFlax(nnx.Module):
    def __init__(self, key):
        self.convolution = nnx.Conv(1, 6, (2, 2), rngs=nnx.Rngs(key))

    def __call__(self, image):
        return nnx.relu(self.convolution(image)).mean((0, 1))


@pytest.mark.parametrize(
    ("network", "simulate", "optimizer"),
    [(plain, series, None), (in_equinox, series, optax.adamw(0.02)), (InFlax, images, None)],
    ids=["function", "equinox", "flax"],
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


def test_a_network_that_is_given_in_another_form_is_explained(key):
    data = vbdr.Data(*series(np.random.default_rng(0), 50))
    for built in (in_equinox(key), InFlax(key)):
        with pytest.raises(TypeError, match="from a random key"):
            vbdr.NeuralMixture(network=built)
    for function in (jnp.tanh, lambda key: jnp.ones(3)):
        with pytest.raises(TypeError, match="from a random key"):
            vbdr.fit(vbdr.NeuralMixture(network=function), data, key)
