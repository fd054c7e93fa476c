import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vbdr
from tests import support
from tests.support import approx, lines_data, two_lines
from vbdr import Status

MODEL = vbdr.MixtureOfExperts(2)
X, Y = two_lines()


class Saboteur(vbdr.NormalGammaExperts):
    """Every update moves the experts away from the data."""

    push: float = 1.0

    def update(self, posterior, statistics, step_size):
        return posterior.replace(mean=posterior.mean + self.push * step_size)


@pytest.mark.quick
@pytest.mark.device
def test_result_describes_the_best_restart(key):
    result = vbdr.fit(MODEL, lines_data(), key)
    assert result.status == Status.CONVERGED
    assert result.elbo == result.restarts.elbo.max()
    assert result.restarts.posterior.gate.mean.shape == (4, 2, 3)
    assert result.history.shape == (500,)
    assert 5 < result.num_steps < 100
    assert (result.history[int(result.num_steps) - 1 :] == result.elbo).all()
    support.assert_never_falls(np.asarray(result.history))
    assert result.elbo == approx(vbdr.elbo(MODEL, lines_data(), result.posterior), rel=1e-5)
    chex.assert_trees_all_equal(result, vbdr.fit(MODEL, lines_data(), jax.random.PRNGKey(0)))


def test_progress_bar_changes_nothing_else(key, capsys):
    shown = vbdr.fit(MODEL, lines_data(), key, progress=True)
    assert "elbo=" in capsys.readouterr().err
    chex.assert_trees_all_equal(shown, vbdr.fit(MODEL, lines_data(), key))
    assert not capsys.readouterr().err


def test_folds_of_similar_size_share_one_compilation(key, caplog):
    vbdr.fit(MODEL, lines_data(), key)
    other = MODEL.replace(gate=vbdr.SoftmaxGate(prior_scale=vbdr.Standard(2)))
    with jax.log_compiles():
        vbdr.fit(other, lines_data(1, 117), key, tol=1e-5)
    assert "Compiling" not in caplog.text
    with jax.log_compiles():
        vbdr.Data(jnp.zeros((3, 1), int), jnp.zeros(3, "int8"))
    assert "Compiling" in caplog.text  # the log would have shown one


def test_step_limit_is_reported_and_can_be_continued(key):
    with pytest.warns(RuntimeWarning, match="max_steps"):
        short = vbdr.fit(MODEL, lines_data(), key, restarts=1, max_steps=3)
    assert (short.status, short.num_steps) == (Status.STEP_LIMIT, 3)
    assert vbdr.fit(MODEL, lines_data(), posterior=short.posterior).elbo > short.elbo


@pytest.mark.slow
def test_a_fit_whose_steps_are_all_refused_is_stalled(dtype, key):
    good = vbdr.fit(MODEL, lines_data(), key).posterior
    model = MODEL.replace(experts=Saboteur())
    with pytest.warns(RuntimeWarning, match="stalled"):
        result = vbdr.fit(
            model,
            lines_data(),
            posterior=good.replace(experts=good.experts.replace(mean=good.experts.mean + 0.1)),
        )
    assert result.status == Status.STALLED


class Fidget(vbdr.NormalGammaExperts):
    """Long steps also try a jump, which the ELBO refuses."""

    def update(self, posterior, statistics, step_size):
        exact = super().update(posterior, statistics, step_size)
        return exact.replace(mean=exact.mean + (step_size > 0.6))


@pytest.mark.slow
def test_a_jump_that_is_refused_now_and_then_is_no_stall(key):
    result = vbdr.fit(MODEL.replace(experts=Fidget()), lines_data(), key, restarts=1)
    assert result.status == Status.CONVERGED
    assert result.elbo == approx(vbdr.fit(MODEL, lines_data(), key).elbo, abs=0.01)


@pytest.mark.slow
def test_restarts_on_threads_equal_restarts_under_jit(float64, key):
    x, y = vbdr.datasets.random_mixture(jax.random.key(1), 4, 2).sample(key, 256)
    data = vbdr.Data(vbdr.datasets.add_intercept(x), y)
    fit = lambda data: vbdr.fit(vbdr.MixtureOfExperts(4), data, key, restarts=8, tol=1e-7).restarts
    threaded, traced = fit(data), jax.jit(fit)(data)
    assert {Status.CONVERGED, Status.OVERTAKEN} == set(threaded.status.tolist())
    support.assert_trees_close(threaded, traced, 1e-6)


def test_updates_that_are_not_finite_keep_the_last_good_state(key):
    with pytest.warns(RuntimeWarning, match="not finite"):
        result = vbdr.fit(
            MODEL.replace(experts=Saboteur(push=np.nan)), lines_data(), key, restarts=1
        )
    assert result.status == Status.NOT_FINITE
    assert np.isfinite(result.posterior.experts.mean).all()


def test_a_failed_restart_is_never_picked(key):
    from vbdr.engine.ending import best_of

    restarts = vbdr.fit(MODEL, lines_data(), key).restarts
    failed = restarts.replace(
        elbo=jnp.array([jnp.nan, 9.0, 1.0, 2.0]), status=jnp.array([3, 3, 0, 1])
    )
    assert best_of(failed).elbo == 2


@pytest.mark.device
def test_vmap_equals_separate_fits_and_failures_stay_apart(key):
    lengths, scales = [120, 90, 61, 120, 120, 120, 120], np.array([3.0, 1.0, 0.5, 3, 3, 3, -1])
    y = np.tile(Y, (7, 1))
    weights = 1.0 * (np.arange(120) < np.c_[lengths])
    weights[0] = np.random.default_rng(0).multinomial(120, np.full(120, 1 / 120))
    y[3, 5], weights[4, 5], weights[5] = np.nan, -1, 0

    def fit(x, y, weights, scale):
        model = vbdr.MixtureOfExperts(2, vbdr.SoftmaxGate(prior_scale=scale))
        return vbdr.fit(model, vbdr.Data(x, y, weights=weights), key)

    together = jax.jit(jax.vmap(fit, (None, 0, 0, 0)))(X, y, weights, scales)
    assert together.status.tolist() == [Status.CONVERGED] * 3 + [Status.NOT_FINITE] * 4
    for i, n in enumerate(lengths[:3]):
        alone = fit(X[:n], Y[:n], weights[i, :n], scales[i])
        np.testing.assert_allclose(together.restarts.elbo[i], alone.restarts.elbo, rtol=1e-5)
        means = together.restarts.posterior.experts.mean[i]
        np.testing.assert_allclose(means, alone.restarts.posterior.experts.mean, atol=1e-3)


def poisoned(array, value):
    array = np.array(array)
    array[3] = value
    return array


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: vbdr.Data(X[:, 1], Y), "x must have shape"),
        (lambda: vbdr.Data(X[:-1], Y), "x and y must have the same rows"),
        (lambda: vbdr.Data(X, Y, gate_x=X[:5]), "gate_x and y"),
        (lambda: vbdr.Data(X, Y, weights=np.ones(5)), "weights and y"),
        (lambda: vbdr.Data(X[:0], Y[:0]), "at least one row"),
        (lambda: vbdr.Data(X), "y is required"),
        (lambda: vbdr.Data(poisoned(X, np.nan), Y), r"x has 3 .*NaN.*\[3, 0\]"),
        (lambda: vbdr.Data(X, poisoned(Y, np.inf)), "y has 1 .*infinite"),
        (lambda: vbdr.Data(X, poisoned(Y, 1e300)), "y has 1 .*float32"),
        (lambda: vbdr.Data(X, Y, weights=poisoned(Y**2, -1)), "weights must not be negative"),
        (lambda: vbdr.Data(X, Y.astype(str)), "y must hold real numbers"),
        (lambda: vbdr.MixtureOfExperts(0), "num_experts must be at least 1"),
        (lambda: vbdr.MixtureOfExperts(2.5), "num_experts must be an integer"),
        (lambda: vbdr.MixtureOfExperts(2, vbdr.SoftmaxGate), "gate must be an instance"),
        (lambda: vbdr.SoftmaxGate("tight"), "bound must be one of"),
        (lambda: vbdr.SoftmaxGate(prior_scale=0), "prior_scale must be positive"),
        (lambda: vbdr.NormalGammaExperts(prior_precision=[[1, 2], [2, 1]]), "prior_precision"),
        (lambda: vbdr.NormalGammaExperts(prior_mean=np.nan), "prior_mean must be finite"),
        (lambda: vbdr.SpikeSlabExperts(prior_inclusion=2), "prior_inclusion"),
        (
            lambda: vbdr.fit(MODEL, vbdr.Data(X, Y[:, None]), jax.random.key(0)),
            r"y must have shape \[N\]",
        ),
        (
            lambda: vbdr.fit(MODEL, vbdr.Data(X, Y, weights=0 * Y**2), jax.random.key(0)),
            "weights are all zero",
        ),
        (lambda: vbdr.fit(MODEL, vbdr.Data(X, Y), 0), "key must be"),
        (lambda: vbdr.fit(MODEL, lines_data(), jax.random.key(0), max_steps=10**9), "max_steps"),
        (
            lambda: vbdr.fit_many(MODEL, [lines_data()], jax.random.key(0), max_steps=10**9),
            "max_steps",
        ),
        (lambda: vbdr.fit(MODEL, (X, Y), jax.random.key(0)), "data must be a Data"),
        (lambda: vbdr.fit(MODEL, vbdr.Data(X, Y), jax.random.key(0), restarts=0), "restarts"),
        (lambda: vbdr.fit(MODEL, vbdr.Data(X[None], Y[None]), jax.random.key(0)), "jax.vmap"),
        (
            lambda: vbdr.init(vbdr.GaussianMixture(2), vbdr.Data(X, X), jax.random.key(0)),
            "takes no x",
        ),
        (
            lambda: vbdr.init(vbdr.LogisticRegression(), vbdr.Data(X, Y), jax.random.key(0)),
            "only 0 and 1",
        ),
    ],
)
def test_errors_name_the_argument(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


def test_posterior_must_match(key):
    result = vbdr.fit(MODEL, lines_data(), key)
    with pytest.raises(ValueError, match="x has 2 columns"):
        vbdr.predict(MODEL, result.posterior, X[:, :2])
    with pytest.raises(ValueError, match="posterior has 2 components"):
        vbdr.elbo(vbdr.MixtureOfExperts(3), lines_data(), result.posterior)
    with pytest.raises(TypeError, match="needs an instance of MixturePosterior, got Result"):
        vbdr.predict(MODEL, result, X)


@pytest.mark.device
def test_an_impossible_request_is_refused_at_once(key):
    with pytest.raises(MemoryError, match=r"needs about [\d,]+ GB.*selection=True"):
        vbdr.fit(vbdr.MixtureOfExperts(100), vbdr.Data(np.ones((2, 20_000)), np.ones(2)), key)
