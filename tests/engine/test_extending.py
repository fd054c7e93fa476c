"""A user's own model, arrays and merges, by the hooks that vbdr's parts use."""

import copy
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import vbdr
from tests.support import approx, assert_trees_close, lines_data, slow_except
from tests.zoo import example
from vbdr import Status, extend

GENERATOR = np.random.default_rng(0)
SHOP, OFFSET = GENERATOR.integers(3, size=120), GENERATOR.normal(size=(120, 2))
Y = np.array([-2.0, 0.5, 3])[SHOP] + OFFSET.sum(1) + GENERATOR.normal(size=120)
ROWS = {"y": Y, "shop": SHOP, "offset": OFFSET}
#: With a N(0, 1) prior and unit noise.
MEANS = np.bincount(SHOP, Y - OFFSET.sum(1)) / (np.bincount(SHOP) + 1)


class ShopMeans(extend.Experts):
    """y ~ N(m[k, shop] + Σ offset, 1). The posterior is a mean and a variance, `[K, 3]`."""

    def extra_names(self):
        return "shop", "offset"

    def start(self, sample, counts):
        return self.update(None, self.statistics(None, sample, counts), 1.0)

    def log_likelihood(self, prepared, block):
        mean, variance = (value[:, block.extras["shop"]] for value in prepared)
        residual = (block.y - block.extras["offset"].sum(0))[None]
        return jax.scipy.stats.norm.logpdf(residual, mean) - variance / 2

    def statistics(self, prepared, block, counts):
        marks = jax.nn.one_hot(block.extras["shop"], 3)
        return counts @ marks, (counts * (block.y - block.extras["offset"].sum(0))[None]) @ marks

    def update(self, posterior, statistics, step_size):
        return statistics[1] / (1 + statistics[0]), 1 / (1 + statistics[0])

    def divergence(self, posterior):
        mean, variance = posterior
        return 0.5 * (mean**2 + variance - 1 - jnp.log(variance)).sum()

    def predict(self, prepared, x, log_weights, shop, offset):
        mean, variance = (value[:, shop] for value in prepared)
        plain = extend.StudentMixture.from_experts(
            log_weights, mean + offset.sum(0)[None], 1.0, variance, jnp.inf
        )
        return extend.Transformed(plain, extend.Affine(0.0, 1.0))


SHOPS = vbdr.MixtureOfExperts(1, vbdr.DirichletGate(), ShopMeans())


def by_each_route(route, key, folder):
    data, options = vbdr.Data(**ROWS), {"restarts": 1}
    if route == "stream":
        data = [vbdr.Data(**{n: a[at : at + 60] for n, a in ROWS.items()}) for at in (0, 60)]
    if route == "memory map":
        np.save(folder / "shop.npy", SHOP)
        data = vbdr.Data(**ROWS | {"shop": np.load(folder / "shop.npy", mmap_mode="r")})
    if route == "many":
        return vbdr.fit_many(SHOPS, [data, data], key, **options)[1]
    if route == "jit":
        return jax.jit(lambda data: vbdr.fit(SHOPS, data, key, **options))(data)
    options |= {
        "blocks": {"block_size": 32},
        "mesh": {"mesh": jax.make_mesh((1,), ("rows",))},
        "checkpoint": {"checkpoint": folder / "run"},
        "responsibilities": {"responsibilities": np.ones((120, 1))},
    }.get(route, {})
    return vbdr.fit(SHOPS, data, key, **options)


@pytest.mark.parametrize(
    "route",
    ["blocks", "mesh", "checkpoint", "responsibilities", "stream", "memory map", "many", "jit"],
)
def test_further_arrays_reach_the_experts(route, key, tmp_path):
    result = by_each_route(route, key, tmp_path)
    np.testing.assert_allclose(result.posterior.experts[0][0], MEANS, atol=1e-4)


@pytest.mark.slow
def test_further_arrays_reach_predictions_gradients_and_files(key, tmp_path):
    def forecast(data):
        posterior = vbdr.fit(SHOPS, data, key, restarts=1).posterior
        return vbdr.predict(SHOPS, posterior, shop=[2, 0], offset=[[1.0, 1], [0, 0]]).mean()

    vbdr.save(vbdr.Data(**ROWS), tmp_path / "rows")
    data = vbdr.load(tmp_path / "rows")
    assert data.extras["shop"].dtype == np.int32
    np.testing.assert_allclose(forecast(data), MEANS[[2, 0]] + [2, 0], atol=1e-4)
    slope = jax.grad(lambda offset: forecast(data.replace(offset=offset))[0])(jnp.asarray(OFFSET))
    np.testing.assert_allclose(slope[:, 1], -1.0 * (SHOP == 2) / (1 + (SHOP == 2).sum()), atol=1e-4)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("arrays", "error", "message"),
    [
        ({"wieghts": Y}, TypeError, "Unexpected keyword argument 'wieghts'"),
        ({"shop": SHOP[:5]}, ValueError, "shop and y must have the same rows"),
        ({"shop": SHOP + 2**40}, ValueError, "shop has 120 integers beyond int32"),
        ({"shop": ["a"] * 120}, TypeError, "shop must hold real numbers"),
        ({"offset": OFFSET * np.nan}, ValueError, "offset has 240 values that are NaN"),
        ({"y_upper": Y}, ValueError, "y_upper"),
    ],
)
def test_bad_further_arrays_are_named(arrays, error, message):
    posterior = vbdr.init(SHOPS, vbdr.Data(**ROWS), jax.random.key(0)).posterior
    with pytest.raises(error, match=message):
        vbdr.elbo(SHOPS, vbdr.Data(**ROWS | arrays), posterior)
    with pytest.raises(error, match=message.replace("shop and y must have the same", "shop has 5")):
        vbdr.predict(SHOPS, posterior, **{"shop": SHOP, "offset": OFFSET} | arrays)


@pytest.mark.quick
def test_replacing_one_array_keeps_the_others():
    data = vbdr.Data(**ROWS, y_upper=Y + 1)
    for replace in (vbdr.Data.replace, dataclasses.replace):
        changed = replace(data, y_upper=Y + 2, weights=np.ones(120))
        assert set(changed.extras) == {"shop", "offset", "y_upper"}
        np.testing.assert_allclose(changed.y_upper, Y + 2, rtol=1e-6)
    assert set(data.replace(y_upper=None, shop=None).extras) == {"offset"}


class Counted(vbdr.DirichletGate):
    def update(self, posterior, statistics, step_size):
        return super().update(posterior, statistics, step_size)


class CountedAndMerging(Counted):
    def can_merge(self):
        return True


class Tempered(vbdr.NormalGammaExperts):
    def log_likelihood(self, prepared, block):
        return 0.5 * super().log_likelihood(prepared, block)


class TemperedOnIntervals(Tempered):
    def extra_names(self):
        return ("y_upper",)


@pytest.mark.quick
def test_a_subclass_with_new_mathematics_must_restate_its_parents_hooks():
    assert [gate().can_merge() for gate in (Counted, CountedAndMerging)] == [False, True]
    assert [e().extra_names() for e in (Tempered, TemperedOnIntervals)] == [(), ("y_upper",)]


@pytest.mark.slow
def test_a_users_gate_merges_as_the_built_in_one_does(key):
    def history(gate, **options):
        model = vbdr.MixtureOfExperts(5, gate)
        return vbdr.fit(model, lines_data(rows=1000), key, restarts=1, **options).history

    merging, without = history(CountedAndMerging()), history(Counted())
    np.testing.assert_allclose(merging, history(vbdr.DirichletGate()), rtol=1e-6)
    np.testing.assert_allclose(
        without, history(CountedAndMerging(), merge_margin=np.inf), rtol=1e-5
    )
    assert merging[20] > without[20] + 1


class Centre(extend.Pytree):
    parameters: dict


class Median(extend.GradientModel):
    """The location of a logistic distribution."""

    def start(self, sample, key):
        return Centre({"at": jnp.zeros(())})

    def statistics(self, prepared, block):
        return (
            block.weights * jax.scipy.stats.logistic.logpdf(block.y, prepared.parameters["at"])
        ).sum()

    def objective(self, posterior, statistics):
        return statistics

    def make_optimizer(self, num_steps):
        return optax.sgd(0.02)

    def gradient_at(self, posterior, total, key):
        def of_block(model, posterior, block):
            value, slope = jax.value_and_grad(model.statistics)(posterior, block)
            return extend.Totals(block.weights.sum(), value), slope.parameters

        return total(of_block, posterior)

    def predict(self, posterior, x, gate_x):
        at = posterior.parameters["at"].reshape(1, 1)
        return extend.StudentMixture.from_experts(0 * at, at, 2.4, 0.0, 7.0)[0]


def test_a_users_gradient_model_is_fitted_and_differentiated(key):
    def centre(shift):
        result = vbdr.fit(Median(), vbdr.Data(y=Y + shift), key, tol=1e-9)
        return vbdr.predict(Median(), result.posterior).mean()

    assert np.tanh((Y - centre(0.0)) / 2).mean() == approx(0, abs=1e-3)
    assert jax.grad(centre)(0.0) == approx(1, abs=1e-3)


def test_a_users_loop_stops_where_fit_does(key):
    model, data = vbdr.MixtureOfExperts(2), lines_data()
    first = vbdr.init(model, data, key)
    running = lambda state: vbdr.status(model, state, 1e-4) == Status.RUNNING
    state = jax.lax.while_loop(running, lambda state: vbdr.step(model, data, state), first)
    result = vbdr.fit(model, data, posterior=first.posterior, tol=1e-4, merge_margin=np.inf)
    assert (int(state.num_steps), float(state.elbo)) == (result.num_steps, approx(result.elbo))
    stacked = jax.tree.map(
        lambda *a: jnp.stack(a), first, state, state.replace(elbo=state.elbo * np.nan)
    )
    expected = [Status.RUNNING, Status.CONVERGED, Status.NOT_FINITE]
    assert vbdr.status(model, stacked, 1e-4).tolist() == expected


@pytest.mark.slow
def test_a_range_of_restarts_goes_on_from_earlier_ones(key):
    model, options = vbdr.MixtureOfExperts(3), {"max_steps": 3, "warn": False}
    all_four = vbdr.fit(model, lines_data(), key, restarts=4, **options).restarts.history
    fit = lambda: (
        vbdr.fit(model, lines_data(), key, restarts=range(2, 4), **options).restarts.history
    )
    assert_trees_close((fit(), jax.jit(fit)()), (all_four[2:], all_four[2:]), 1e-4)
    with pytest.raises(ValueError, match="restarts must count up"):
        vbdr.fit(model, lines_data(), key, restarts=range(0, 4, 2))


@pytest.mark.slow
@pytest.mark.parametrize("name", slow_except(["tilted", "linear", "gp"], "tilted"))
@pytest.mark.parametrize(("held", "given"), [("f4", "f8"), ("f8", "f4"), (jnp.bfloat16, "f4")])
def test_a_state_takes_the_floating_type_of_its_rows(name, held, given, key, float64):
    cast = lambda tree, kind: jax.tree.map(
        lambda a: a.astype(kind) if a.dtype.kind == "f" else a, tree
    )
    # JAX 0.10 remembers the float32 that another test gave the shared default prior.
    model, data = copy.deepcopy(example(name))
    state, rows = vbdr.init(model, data, key), cast(data, given)
    for verb in [vbdr.step] + [vbdr.minibatch_step] * (name != "gp"):
        stepped = verb(model, rows, cast(state, held))
        assert stepped.elbo.dtype == given
        assert stepped.elbo == approx(verb(model, data, state).elbo, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tilted", "vector", "eigen"])
def test_a_posterior_may_be_stored_in_bfloat16(name, key):
    model, data = example(name)
    posterior = vbdr.fit(model, data, key, restarts=1).posterior
    half = jax.tree.map(lambda leaf: leaf.astype(jnp.bfloat16), posterior)
    dists = [vbdr.predict(model, q, data.x) for q in (half, posterior)]
    assert_trees_close(*(dist.log_prob(data.y).mean() for dist in dists), 0.02)
    if name == "tilted":
        assert_trees_close(*(dist.quantile(0.99) for dist in dists), 0.1)
        assert (
            vbdr.sample_posterior(model, half, key, 3, mean_field=True)["coefficients"].dtype
            == np.float32
        )
