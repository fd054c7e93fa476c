"""`NeuralMixture` on the engine. The models are small: `test_defaults.py` has the real one."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import integrate, stats

import vbdr
from tests.support import approx, assert_trees_close, output_of, start_python
from vbdr.engine.rules import networks, training
from vbdr.models.neural import head

MODEL = vbdr.NeuralMixture(2, (-1, 1), 2, width=8, depth=1, training_steps=160)
KEY = jax.random.key(0)


def in_a_box(rows=500, seed=0):
    generator = np.random.default_rng(seed)
    y = generator.uniform(-1, 1, (rows, 2))
    return 100 + 20 * (y + 0.3 * generator.normal(size=y.shape)), y


DATA, (NEW_X, NEW_Y) = vbdr.Data(*in_a_box()), in_a_box(seed=1)


@functools.cache
def fitted():
    return vbdr.fit(MODEL, DATA, KEY)


def scores(posterior, model=MODEL):
    return np.asarray(vbdr.predict(model, posterior, NEW_X).log_prob(NEW_Y))


def assert_same_fit(result, tolerance=0.01):
    assert np.abs(scores(result.posterior) - scores(fitted().posterior)).mean() < tolerance


@pytest.mark.device
def test_it_finds_the_exact_posterior_which_is_normalised_in_its_box():
    centre = (NEW_X - 100) / 20
    truth = stats.truncnorm((-1 - centre) / 0.3, (1 - centre) / 0.3, centre, 0.3)
    assert fitted().converged
    assert truth.logpdf(NEW_Y).sum(1).mean() - scores(fitted().posterior).mean() < 0.08
    grid = np.linspace(-1, 1, 121)
    dist = vbdr.predict(MODEL, fitted().posterior, [[125.0, 80.0]])
    density = dist.prob(np.stack(np.meshgrid(grid, grid), -1))
    assert integrate.trapezoid(integrate.trapezoid(density, grid), grid) == approx(1, abs=0.02)


@pytest.mark.slow
def test_the_elbo_is_the_members_mean_bound_on_the_rows_that_trained():
    q, kept = fitted().posterior, ~np.asarray(training.held_out(DATA.x, DATA.y))
    assert 0.85 < kept.mean() < 0.95
    assert vbdr.elbo(MODEL, DATA, q) == approx(fitted().elbo, rel=1e-4)

    @jax.jit
    def bound(parameters, mixture):
        design, frame = MODEL._read(q, parameters, MODEL._inputs(q, DATA.x[kept], None))
        to_u = lambda y: frame.apply(y, (-1.0, -1.0), (1.0, 1.0))[0]
        y = DATA.y[kept].T
        # u is triangular in y, so its Jacobian's determinant is that of the diagonal.
        slopes = [jax.jvp(to_u, (y,), (jnp.zeros_like(y).at[i].set(1),))[1][i] for i in range(2)]
        plain = vbdr.elbo(MODEL._mixture, vbdr.Data(design.T, to_u(y).T), mixture)
        return plain + jnp.log(jnp.stack(slopes)).sum()

    each = [bound(*jax.tree.map(lambda a, m=m: a[m], (q.parameters, q.mixture))) for m in range(2)]
    assert np.mean(each) == approx(fitted().elbo, rel=1e-3)


@pytest.mark.slow
def test_a_loop_of_steps_is_the_fit_and_ascends_once_training_has_ended():
    state, history = vbdr.init(MODEL, DATA, KEY), []
    while vbdr.status(MODEL, state) == vbdr.Status.RUNNING:
        state = vbdr.step(MODEL, DATA, state)
        history += [] if networks.is_training(state) else [state.elbo]
    assert len(history) > 5 and np.diff(history).min() > -1e-3 and history[-1] > history[0]
    assert_same_fit(state)


@pytest.mark.slow
def test_padding_and_jit_change_nothing_and_a_bad_row_shows_in_the_status():
    (x, y), fit = in_a_box(), jax.jit(lambda data: vbdr.fit(MODEL, data, KEY))
    x, y, weights = np.r_[x, np.zeros((8, 2))], np.r_[y, np.full((8, 2), 5)], np.arange(508) < 500
    assert_same_fit(fit(vbdr.Data(x, y, weights=weights)))
    assert fit(vbdr.Data(x, y, weights=np.ones(508))).status == vbdr.Status.NOT_FINITE
    with pytest.raises(ValueError, match="8 of 508 rows, the first at index 500"):
        vbdr.fit(MODEL, vbdr.Data(x, y), KEY)


def test_weights_are_repeats():
    (x, y), weights = in_a_box(300), np.arange(300) % 4
    weighted = vbdr.fit(MODEL, vbdr.Data(x, y, weights=weights), KEY)
    repeated = vbdr.fit(MODEL, vbdr.Data(x.repeat(weights, 0), y.repeat(weights, 0)), KEY)
    assert np.abs(scores(weighted.posterior) - scores(repeated.posterior)).mean() < 0.01


@pytest.mark.slow
def test_a_stream_a_sample_of_the_rows_and_a_batch_size(monkeypatch):
    x, y = in_a_box()
    batches = [vbdr.Data(x[at : at + 250], y[at : at + 250]) for at in (0, 250)]
    monkeypatch.setattr(networks, "MOST_SWEPT", 100)
    for result in (vbdr.fit(MODEL, batches, KEY), vbdr.fit(MODEL, DATA, KEY, batch_size=32)):
        assert result.converged
        assert result.elbo == approx(vbdr.elbo(MODEL, DATA, result.posterior), rel=1e-4)
        assert_same_fit(result, 0.15)


@pytest.mark.slow
def test_a_checkpoint_resumes_and_a_warm_start_is_no_worse(tmp_path, monkeypatch, capsys):
    after_round, calls = networks._round, []

    def interrupted(*arguments):
        calls.append(None)
        if len(calls) == 6:
            raise KeyboardInterrupt
        return after_round(*arguments)

    monkeypatch.setattr(networks, "_round", interrupted)
    options = {"checkpoint": tmp_path / "run", "checkpoint_interval": 0, "progress": True}
    with pytest.raises(KeyboardInterrupt):
        vbdr.fit(MODEL, DATA, KEY, **options)
    assert (tmp_path / "run").exists()
    chex.assert_trees_all_equal(vbdr.fit(MODEL, DATA, KEY, **options), fitted())
    assert "elbo" in capsys.readouterr().err
    again = vbdr.fit(MODEL, DATA, posterior=fitted().posterior)
    assert scores(again.posterior).mean() > scores(fitted().posterior).mean() - 0.03


def test_a_short_fit_warns_and_still_predicts():
    with pytest.warns(RuntimeWarning, match="max_steps"):
        result = vbdr.fit(MODEL, DATA, KEY, max_steps=2)
    assert scores(result.posterior).mean() > np.log(1 / 4)  # the prior's


@pytest.mark.slow
def test_an_optimiser_that_diverges_is_reported():
    with pytest.warns(RuntimeWarning, match="Lower the optimizer's rate"):
        result = vbdr.fit(MODEL.replace(optimizer=optax.sgd(30.0)), DATA, KEY)
    assert result.status == vbdr.Status.STALLED and np.isfinite(scores(result.posterior)).all()


def test_the_loss_under_a_diverged_gate_is_that_of_its_chosen_expert():
    both = head.first_head(KEY, 2, 1, 1, np.dtype("float32"))
    both["gate"], first = jnp.array([[1e12], [-1e12]]), jax.tree.map(lambda a: a[:1], both)
    rows = jnp.ones((1, 3)), jnp.array([[-1.0, 0.5, 3.0]])
    assert_trees_close(head.log_density(both, *rows), head.log_density(first, *rows), 1e-6)


@pytest.mark.slow
def test_a_loop_of_minibatch_steps_learns():
    state, generator = vbdr.init(MODEL, DATA, KEY), np.random.default_rng(0)
    x, y = in_a_box()
    for rows in generator.integers(500, size=(120, 64)):
        state = vbdr.minibatch_step(MODEL, vbdr.Data(x[rows], y[rows]), state, total_weight=500)
    assert scores(state.posterior).mean() > scores(fitted().posterior).mean() - 0.15


def test_predictions_have_gradients_and_survive_saving(tmp_path):
    q = fitted().posterior
    score = jax.jit(lambda x: vbdr.predict(MODEL, q, x[None]).log_prob(jnp.array([0.3, 0]))[0])
    at, step = jnp.array([100.0, 100.0]), jnp.array([0.2, 0])
    assert jax.jit(jax.grad(score))(at)[0] == approx(
        (score(at + step) - score(at - step)) / 0.4, rel=0.02
    )
    vbdr.save((MODEL, fitted()), tmp_path / "fit")
    model, result = vbdr.load(tmp_path / "fit")
    assert_trees_close(scores(result.posterior, model), scores(q), 0)
    with pytest.raises(TypeError, match="stops early"):
        jax.eval_shape(jax.grad(lambda data: vbdr.fit(MODEL, data, KEY).elbo), DATA)


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_a_fit_and_its_draws_lower_for_accelerators(platform):
    def whole(data):
        dist = vbdr.predict(MODEL, vbdr.fit(MODEL, data, KEY).posterior, data.x)
        return dist.log_prob(dist.sample(KEY))

    text = jax.jit(whole).trace(DATA).lower(lowering_platforms=(platform,)).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products) and "callback" not in text


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: vbdr.NeuralMixture(support=(1, 0)), ValueError, "low < high"),
        (lambda: vbdr.NeuralMixture(support=[(0, 1)] * 3), ValueError, "a pair"),
        (lambda: vbdr.NeuralMixture(optimizer=optax.adam), TypeError, "optax"),
        (lambda: vbdr.fit(MODEL.replace(support=([0] * 3, 1)), DATA, KEY), ValueError, "support"),
        (lambda: vbdr.fit(MODEL, vbdr.Data(y=NEW_Y), KEY), ValueError, "needs x"),
        (lambda: vbdr.predict(MODEL, fitted().posterior, NEW_X[:, :1]), ValueError, "row of x"),
        (lambda: scores(fitted().posterior, MODEL.replace(support=None)), ValueError, "settings"),
        (lambda: scores(fitted().posterior, MODEL.replace(depth=2)), ValueError, "settings"),
        (
            lambda: vbdr.fit(
                vbdr.MixtureOfExperts(), vbdr.Data(np.ones((9, 4, 2)), np.ones(9)), KEY
            ),
            ValueError,
            "use NeuralMixture",
        ),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


MESH = """
import jax
jax.config.update("jax_num_cpu_devices", 3)
import vbdr
from tests.models.neural.test_neural_mixture import DATA, KEY, MODEL, scores
result = vbdr.fit(MODEL, DATA, KEY, mesh=jax.make_mesh((3,), ("rows",)))
print(scores(result.posterior).mean(), result.elbo)
"""


@pytest.mark.slow
def test_a_mesh_gives_the_same_fit():
    score, elbo = map(float, output_of(start_python(MESH))[0].split())
    assert score == approx(scores(fitted().posterior).mean(), abs=0.005)
    assert elbo == approx(fitted().elbo, abs=1)
