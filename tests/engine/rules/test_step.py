import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vbdr
from tests import support
from tests.support import approx, assert_trees_close, lines_data, run, slow_except, two_lines
from tests.zoo import ZOO, example
from vbdr.engine.rows.memory import Rows

MODEL = vbdr.MixtureOfExperts(2)


def test_integer_weights_equal_repeats_and_zero_equals_removal(dtype, key):
    x, y = two_lines()
    weights = np.random.default_rng(0).integers(0, 4, len(y))
    repeated = vbdr.Data(x.repeat(weights, 0), y.repeat(weights))
    weighted = vbdr.Data(x, np.where(weights == 0, 1e30, y), weights=weights)
    states = [run(MODEL, data, vbdr.init(MODEL, data, key), 6)[0] for data in (repeated, weighted)]
    assert_trees_close(
        *((s.posterior, s.elbo) for s in states), 1e-3 if dtype is np.float32 else 1e-10
    )


@pytest.mark.device
def test_block_size_does_not_change_the_result(dtype, key):
    data = lines_data()
    start = vbdr.init(MODEL, data, key)
    states = [run(MODEL, data, start, 6, block_size=size)[0] for size in (None, 7, 60)]
    for other in states[1:]:
        tolerance = 1e-3 if dtype is np.float32 else 1e-10
        assert_trees_close(
            (other.posterior, other.elbo), (states[0].posterior, states[0].elbo), tolerance
        )


def test_keeps_shapes_and_types_and_traces_once(dtype, key):
    chex.clear_trace_counter()
    step = jax.jit(chex.assert_max_traces(vbdr.step, n=1))
    state = start = vbdr.init(MODEL, lines_data(), key)
    for seed, scale in enumerate((1, 2.5, 3.0)):
        model = MODEL.replace(gate=vbdr.SoftmaxGate(prior_scale=scale))
        state = step(model, lines_data(seed), state)
    chex.assert_trees_all_equal_shapes_and_dtypes(start, state)
    assert state.elbo.dtype == dtype
    assert all(120 not in leaf.shape for leaf in jax.tree.leaves(state))


def test_float32_data_stays_float32_when_float64_is_enabled(float64, key):
    data = vbdr.Data(*(a.astype(np.float32) for a in two_lines()))
    result = jax.eval_shape(vbdr.fit, MODEL, data, key)
    assert {leaf.dtype.name for leaf in jax.tree.leaves(result)} == {"float32", "int32"}


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_step_raises_the_elbo(self):
        state = vbdr.init(MODEL, lines_data(), jax.random.key(0))
        assert self.variant(vbdr.step)(MODEL, lines_data(), state).elbo > state.elbo


def test_scan_under_vmap_equals_a_loop(key):
    data, keys = lines_data(), jax.random.split(key, 2)

    def scanned(key):
        advance = lambda state, _: (vbdr.step(MODEL, data, state), None)
        return jax.lax.scan(advance, vbdr.init(MODEL, data, key), length=5)[0].elbo

    looped = [run(MODEL, data, vbdr.init(MODEL, data, key), 5)[0].elbo for key in keys]
    np.testing.assert_allclose(jax.jit(jax.vmap(scanned))(keys), looped, rtol=1e-5)


@pytest.mark.parametrize("name", slow_except(ZOO))
def test_lowers_for_accelerators_with_full_precision_products(name, key):
    model, data = example(name)

    def program(model, data, key):
        posterior = vbdr.step(model, data, vbdr.init(model, data, key), block_size=64).posterior
        return vbdr.predict(model, posterior, data.x, **data.extras).log_prob(data.y)

    exported = jax.export.export(jax.jit(program), platforms=["cuda", "tpu"])(model, data, key)
    products = re.findall(r"stablehlo\.dot_general.*", exported.mlir_module())
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_rows(key):
    model = vbdr.MixtureOfExperts(16)

    def temporary_bytes(function, rows):
        data = jax.eval_shape(
            vbdr.Data, *(jax.ShapeDtypeStruct(s, "float32") for s in ((rows, 3), (rows,)))
        )
        state = jax.eval_shape(vbdr.init, model, data, key)
        return (
            jax.jit(function)
            .lower(model, data, state)
            .compile()
            .memory_analysis()
            .temp_size_in_bytes
        )

    gradient = jax.grad(lambda model, data, state: vbdr.elbo(model, data, state.posterior), (0, 1))
    rows = 4_000_001
    assert temporary_bytes(vbdr.step, rows) < rows * 4
    assert temporary_bytes(gradient, rows) < rows * 4 * 8  # a few copies of a row, but no N × K


@pytest.mark.quick
def test_rows_without_weights_are_sampled_alike_with_no_array_of_their_length():
    """XLA would work such an array out while it compiles, since it is a constant."""
    data = lines_data(rows=5001)
    sample = jax.jit(lambda data: Rows(data, 512).sample(1024, jnp.float32(0.3)))
    support.assert_trees_close(sample(data), sample(data.replace(weights=np.ones(5001))), 0)
    made = [v.aval.shape for e in sample.trace(data).jaxpr.eqns for v in e.outvars]
    assert (1024,) in made and (5001,) not in made


@pytest.mark.slow
def test_elbo_gradients_reach_data_and_priors(float64, key):
    x, y = two_lines()
    model = vbdr.MixtureOfExperts(6, support.gate("tilted"), support.fixed_experts())
    data = vbdr.Data(x, y, weights=np.arange(120) % 3)
    posterior = run(model, data, vbdr.init(model, data, key), 100)[0].posterior
    assert posterior.experts.concentration.min() < 2.6  # an empty expert

    value = jax.jit(lambda pair: vbdr.elbo(*pair, posterior, block_size=50))
    gradient = jax.jit(jax.grad(value))((model, data))
    leaves, structure = jax.tree.flatten((model, data))
    for index, slope in enumerate(jax.tree.leaves(gradient)):
        direction = np.random.default_rng(index).random(np.shape(slope))
        moved = [*leaves[:index], leaves[index] + 1e-7 * direction, *leaves[index + 1 :]]
        numeric = (value(jax.tree.unflatten(structure, moved)) - value((model, data))) / 1e-7
        assert (slope * direction).sum() == approx(numeric, rel=1e-4, abs=1e-4)

    median = jax.jit(lambda x: vbdr.predict(model, posterior, x).quantile(0.3).sum())
    numeric = (median(x[:3] + 1e-6) - median(x[:3] - 1e-6)) / 2e-6
    assert jax.jit(jax.grad(median))(jnp.asarray(x[:3])).sum() == approx(numeric, rel=1e-5)
