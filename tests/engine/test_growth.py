"""Fits that begin on a sample. Here the first has 1,024 rows, so that few rows are many."""

import json
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vbdr
from tests.support import approx, assert_never_falls, output_of, slow_except, start_python
from tests.zoo import CONJUGATE, example
from vbdr import Status
from vbdr.engine import growth, loop
from vbdr.engine.rows.pieces import Pieces

MODEL, KEY, ROWS = vbdr.MixtureOfExperts(3), jax.random.key(0), 70_000
LINES = np.array([[2, 1], [-2, -1], [12, -2]])


@pytest.fixture(autouse=True)
def _small_samples(monkeypatch):
    monkeypatch.setattr(growth, "MOST_UNGROWN", 4096)


def table(rare=0, rows=ROWS):
    """Two lines, and a third in a few rows together, of which a first sample has one at most."""
    generator = np.random.default_rng(0)
    x = np.c_[np.ones(rows), generator.normal(size=rows)]
    labels = generator.integers(2, size=rows)
    labels[9 : 9 + rare] = 2
    return x, (x * LINES[labels]).sum(1) + 0.5 * generator.normal(size=rows), labels


def from_labels(data, labels, model=MODEL):
    """It reads all the rows from its first step."""
    return vbdr.fit(model, data, responsibilities=np.eye(model.count_components())[labels])


def has_line(result, line):
    return np.abs(np.asarray(result.posterior.experts.mean)[:, :2] - line).max(1).min() < 0.4


class Uneven(vbdr.MixtureOfExperts):
    """The first restart gives all its rows to one expert, and so finds only one line."""

    def can_split(self):
        return False

    def search(self, sample, key, restart):
        search = super().search(sample, key, jnp.ones_like(restart))
        return search.replace(
            starts=jnp.where(restart == 0, jnp.eye(3)[None, :, :1], search.starts)
        )


@pytest.mark.device
@pytest.mark.parametrize("traced", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_result_describes_all_the_rows(traced):
    x, y, labels = table()
    data, fit = vbdr.Data(x, y), lambda data: vbdr.fit(Uneven(3), data, KEY)
    result = jax.jit(fit)(data) if traced else fit(data)
    ends = result.restarts
    assert result.elbo == approx(from_labels(data, labels).elbo, abs=1)
    assert ends.status.tolist() == [Status.OVERTAKEN] + [Status.CONVERGED] * 3
    assert ends.num_steps.tolist() == [0] + [result.num_steps] * 3
    assert result.converged
    assert result.elbo == ends.elbo.max() == result.history[-1]
    assert_never_falls(np.asarray(result.history), ROWS)
    for index, elbo in enumerate(ends.elbo):
        posterior = jax.tree.map(lambda stacked: stacked[index], ends.posterior)  # noqa: B023
        assert elbo == approx(vbdr.elbo(MODEL, data, posterior), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", slow_except(CONJUGATE, "gaussian"))
def test_every_model_ends_at_an_optimum_of_all_the_rows(name):
    model, data = example(name, 5000)
    with jax.enable_x64(True), jax.debug_nans(True), jax.numpy_dtype_promotion("strict"):
        result = vbdr.fit(model, data, KEY, restarts=2, max_steps=2000)
    assert result.converged
    assert result.elbo.dtype == np.float32
    assert result.elbo == approx(vbdr.elbo(model, data, result.posterior), rel=1e-5)


class Counted:
    def __init__(self, x, y):
        self.x, self.y, self.passes = x, y, 0

    def __iter__(self):
        self.passes += 1
        for first in range(0, ROWS, 30_000):
            yield vbdr.Data(self.x[first : first + 30_000], self.y[first : first + 30_000])


@pytest.mark.slow
@pytest.mark.device
def test_a_stream_is_read_a_few_times_and_gives_the_same_fit():
    x, y, _ = table(rare=25)
    streamed = vbdr.fit(MODEL, stream := Counted(x, y), KEY)
    assert has_line(streamed, LINES[2])
    assert streamed.elbo == approx(vbdr.fit(MODEL, vbdr.Data(x, y), KEY).elbo, abs=1)
    assert stream.passes < streamed.num_steps + 15 < 50


class Barren(vbdr.MixtureOfExperts):
    def propose_birth(self, posterior, *_):
        return posterior, jnp.asarray(False)


@pytest.mark.slow
@pytest.mark.parametrize("gate", [vbdr.SoftmaxGate(), vbdr.DirichletGate()], ids=["x", "plain"])
def test_a_regime_that_the_sample_lacks_is_born(gate):
    """It is narrow, and only four deviations from the common line."""
    t, noise = np.random.default_rng(0).normal(size=(2, 60_000))
    rare = (np.arange(60_000) >= 3) & (np.arange(60_000) < 43)
    data = vbdr.Data(np.c_[t**0, t], t + np.where(rare, 2.2 + 0.1 * noise, 0.5 * noise))
    result = vbdr.fit(model := vbdr.MixtureOfExperts(2, gate), data, KEY)
    assert result.converged
    assert result.elbo == approx(from_labels(data, rare.astype(int), model).elbo, abs=1)
    assert_never_falls(np.asarray(result.history), 60_000)
    assert vbdr.fit(Barren(2, gate), data, KEY).elbo < result.elbo - 50


class Stillborn(vbdr.MixtureOfExperts):
    def propose_birth(self, posterior, statistics, sizes, sample, worst):
        gate = posterior.gate.replace(mean=posterior.gate.mean.at[0, 0].add(50.0))
        return posterior.replace(gate=gate), sizes.sum() > 0


@pytest.mark.slow
def test_a_birth_that_lowers_the_elbo_is_undone():
    x, y, labels = table(rows=5000)
    result = vbdr.fit(Stillborn(2), data := vbdr.Data(x, y), KEY, restarts=1)
    assert result.converged
    assert result.elbo == approx(from_labels(data, labels, Stillborn(2)).elbo, abs=0.1)
    assert_never_falls(np.asarray(result.history), 5000)


@pytest.mark.slow
@pytest.mark.parametrize("order", ["x", "y", "label"])
def test_sorted_rows_give_the_same_fit(order):
    x, y, labels = table(rare=25)
    rank = np.argsort({"x": x[:, 1], "y": y, "label": labels}[order], kind="stable")
    best = from_labels(vbdr.Data(x, y), labels).elbo
    assert vbdr.fit(MODEL, vbdr.Data(x[rank], y[rank]), KEY).elbo == approx(best, abs=2)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["a few heavy", "mostly zero", "small"])
def test_weights_do_not_mislead_the_sample(kind):
    x, y, labels = table(rare=25)
    weights = {
        "a few heavy": np.where(labels == 2, 4000, 1),
        "mostly zero": np.arange(ROWS) < 900,
        "small": np.full(ROWS, 0.05),
    }[kind]
    data = vbdr.Data(x, np.where(weights > 0, y, 1e5), weights=weights)
    assert vbdr.fit(MODEL, data, KEY).elbo > from_labels(data, labels).elbo - 3


@pytest.mark.slow
def test_a_column_that_is_zero_in_the_sample_gets_its_coefficients():
    x, y, _ = table()
    dummy = np.zeros(ROWS)
    dummy[9:49] = 1
    data = vbdr.Data(np.c_[x, dummy], y + 1.5 * dummy)
    posterior = vbdr.fit(MODEL, data, KEY).posterior
    in_use = np.asarray(vbdr.responsibilities(MODEL, data, posterior).sum(0)) > 100
    np.testing.assert_allclose(posterior.experts.mean[in_use, 2], [1.5, 1.5], atol=0.35)


@pytest.mark.slow
def test_a_long_table_compiles_once_for_all_lengths(compiled):
    fit = lambda rows: vbdr.fit(MODEL, vbdr.Data(*table(rows=rows)[:2]), KEY, block_size=256)
    fit(9000)
    assert compiled(lambda: [fit(rows) for rows in (12_345, ROWS)]) == 0


@pytest.mark.slow
def test_a_traced_fit_has_no_running_total_of_constant_weights():
    """XLA would fold it while compiling, in a time that grows as the square of the sample."""
    x, y, _ = table()
    totals = lambda **weights: re.findall(
        rf"\[(?:8192|{ROWS})\] = cumsum",
        str(jax.make_jaxpr(lambda x, y: vbdr.fit(MODEL, vbdr.Data(x, y, **weights), KEY))(x, y)),
    )
    assert not totals()
    assert totals(weights=np.ones(ROWS))


def test_the_worst_rows_of_many_pieces_are_the_worst_of_all():
    x, y, _ = table()
    plan = vbdr.engine.planning.plan_of(MODEL, vbdr.engine.planning.choose_rule(MODEL))
    source = vbdr.engine.planning.open_source(plan, MODEL, Counted(x, y))
    assert isinstance(source, Pieces)
    scores, rows = source.highest(MODEL, lambda model, _, block: block.y, None, 100)
    np.testing.assert_allclose(scores, np.sort(y)[::-1][:100], rtol=1e-6)
    np.testing.assert_allclose(rows.x, x[np.argsort(-y)[:100]], rtol=1e-6)


@pytest.mark.slow
def test_under_jit_it_is_the_same_and_has_the_gradient_of_the_full_elbo():
    x, y, _ = table(rare=25, rows=8000)

    def elbo(y):
        result = vbdr.fit(MODEL, vbdr.Data(x, y), KEY, restarts=2)
        return result.elbo, result

    slope, traced = jax.jit(jax.grad(elbo, has_aux=True))(y)
    assert traced.converged
    assert has_line(traced, LINES[2])
    assert traced.elbo == approx(elbo(y)[0], abs=0.1)
    # At an optimum, the posterior's own movement changes nothing.
    held = jax.grad(lambda y: vbdr.elbo(MODEL, vbdr.Data(x, y), traced.posterior))(y)
    np.testing.assert_allclose(slope, held, atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("stopped_in", [1024, 8192, ROWS])
def test_a_checkpoint_resumes_in_any_stage(stopped_in, tmp_path, monkeypatch):
    data, advance, calls = vbdr.Data(*table(rare=25)[:2]), loop.advance, []
    options = {"restarts": 1, "checkpoint": tmp_path / "fit", "checkpoint_interval": 0}
    unbroken = vbdr.fit(MODEL, data, KEY, restarts=1)

    def interrupted(task, source, run, **rest):
        rows = round(float(task.sample.weights.sum()))
        calls.append((rows if rows == ROWS else rows // 4, int(run.clock)))
        if calls[-1] == (stopped_in, 1) and calls.count(calls[-1]) == 1:
            raise KeyboardInterrupt
        return advance(task, source, run, **rest)

    monkeypatch.setattr(loop, "advance", interrupted)
    with pytest.raises(KeyboardInterrupt):
        vbdr.fit(MODEL, data, KEY, **options)
    stop = len(calls)
    chex.assert_trees_all_equal(vbdr.fit(MODEL, data, KEY, **options), unbroken)
    assert calls[stop] == (stopped_in, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"accelerate": False}, {"batch_size": 256}], ids=lambda options: str(*options)
)
def test_textbook_ascent_and_minibatches_take_every_restart_through_all_rows(options):
    data = vbdr.Data(*table(rows=5000)[:2])
    ends = vbdr.fit(MODEL, data, KEY, restarts=2, max_steps=5, warn=False, **options).restarts
    assert ends.num_steps.tolist() == [5, 5]


ON_A_MESH = """
import json, jax
jax.config.update("jax_num_cpu_devices", 3)
import vbdr
from tests.engine.test_growth import KEY, Uneven, growth, table
growth.MOST_UNGROWN = 4096
data, mesh = vbdr.Data(*table(25, 8000)[:2]), jax.make_mesh((3,), ("rows",))
results = [vbdr.fit(Uneven(3), data, KEY, restarts=2, mesh=mesh) for mesh in (None, mesh)]
print(json.dumps([[float(r.elbo), int(r.restarts.num_steps.min())] for r in results]))
"""


@pytest.mark.slow
def test_a_mesh_grows_its_sample_too():
    (alone, _), (shared, least_steps) = json.loads(output_of(start_python(ON_A_MESH))[0])
    assert shared == approx(alone, abs=0.1)
    assert least_steps == 0
