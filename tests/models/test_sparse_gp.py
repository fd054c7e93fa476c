import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import vbdr
from tests.support import approx, rdatasets, slow_except
from vbdr.models.kernels import BY_NAME

GENERATOR = np.random.default_rng(0)
X = GENERATOR.uniform(-3, 3, (30, 2))
Y = np.sin(X.sum(1)) + 0.2 * GENERATOR.normal(size=30)
SCALES, HOLD = np.array([0.8, 1.3]), optax.set_to_zero()


def rational_quadratic(a, b):
    return 1 / (1 + ((a - b) ** 2).sum() / 2)


@pytest.mark.parametrize(
    ("kernel", "peer"),
    slow_except(
        [
            ("rbf", kernels.RBF()),
            ("matern12", kernels.Matern(nu=0.5)),
            ("matern32", kernels.Matern(nu=1.5)),
            ("matern52", kernels.Matern(nu=2.5)),
            (rational_quadratic, kernels.RationalQuadratic()),
        ]
    ),
)
def test_all_rows_as_pseudo_inputs_give_the_exact_gp(kernel, peer, float64, key):
    model = vbdr.SparseGP(30, kernel, HOLD, X, SCALES, 1.7, 0.05)
    state = vbdr.init(model, vbdr.Data(X, Y), key)
    peer = GaussianProcessRegressor(1.7 * peer + kernels.WhiteKernel(0.05), alpha=0, optimizer=None)
    peer.fit(X / SCALES, Y)
    assert state.elbo == approx(peer.log_marginal_likelihood_value_, rel=1e-6)
    dist = vbdr.predict(model, state.posterior, X[:9] + 0.3)
    np.testing.assert_allclose(
        (dist.mean(), dist.std()), peer.predict((X[:9] + 0.3) / SCALES, True), atol=1e-6
    )


@pytest.mark.slow
def test_equals_dense_fitc_even_with_duplicate_pseudo_inputs(dtype, key):
    kernel = 1.7 * kernels.RBF(SCALES)
    low_rank = kernel(X, X[:5]) @ np.linalg.solve(kernel(X[:5]), kernel(X[:5], X))
    exact = stats.multivariate_normal(cov=low_rank + np.diag(1.75 - np.diag(low_rank))).logpdf(Y)
    model = vbdr.SparseGP(10, "rbf", None, np.r_[X[:5], X[:5]], SCALES, 1.7, 0.05)
    state = vbdr.init(model, vbdr.Data(X, Y), key)
    assert state.elbo == approx(exact, rel=1e-3)
    for _ in range(20):
        state = vbdr.step(model, vbdr.Data(X, Y), state)
    assert state.num_refused == 0
    assert state.elbo > exact + 1


@pytest.mark.slow
def test_motorcycle(key):
    frame = rdatasets.data("MASS", "mcycle")
    x, y, model = frame[["times"]].to_numpy(), frame["accel"].to_numpy(), vbdr.SparseGP(10)
    # Rounding decides which optimum is climbed, and the steps do not reach the top of all.
    keys = map(jax.random.key, range(8))
    fits = (vbdr.fit(model, vbdr.Data(x, y), k, max_steps=2000, warn=False) for k in keys)
    ends = [fit.history[: fit.num_steps][-100:] for fit in fits if fit.converged]
    assert len(ends) >= 6
    assert max(abs(end[-1] - end[0]) for end in ends) < 0.2
    result = vbdr.fit(model, vbdr.Data(x, y), key, warn=False)
    dist = vbdr.predict(model, result.posterior, x)
    assert result.elbo > -625  # the exact GP reaches about −621
    assert jnp.sqrt(((dist.mean() - y) ** 2).mean()) < 24
    assert 0.85 < vbdr.metrics.coverage(dist, y) < 0.97


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_a_fit_follows_the_unit_of_y(unit, key):
    model = vbdr.SparseGP(6)
    plain, scaled = (
        vbdr.fit(model, vbdr.Data(X, Y * u), key, max_steps=50, tol=0) for u in (1, unit)
    )
    assert scaled.elbo + len(Y) * np.log(unit) == approx(plain.elbo, abs=0.02)
    expected, found = (vbdr.predict(model, f.posterior, X).interval(0.9) for f in (plain, scaled))
    np.testing.assert_allclose(np.array(found) / unit, expected, atol=0.01)


def test_own_code_is_asked_for_on_loading(tmp_path):
    vbdr.save(vbdr.SparseGP(3, rational_quadratic), tmp_path / "gp")
    with pytest.raises(ValueError, match=r"load\(path, kernel="):
        vbdr.load(tmp_path / "gp")
    assert vbdr.load(tmp_path / "gp", kernel=rational_quadratic).kernel is rational_quadratic


def test_a_float32_fit_is_the_same_function_in_float64(key):
    # With a long lengthscale the kernel matrix is nearly singular, and its jitter matters.
    model = vbdr.SparseGP(6, "rbf", HOLD, X[:6], 30.0, 100.0, 0.05)
    posterior = vbdr.init(model, vbdr.Data(X, Y), key).posterior
    narrow = np.asarray(vbdr.predict(model, posterior, X).mean())
    with jax.enable_x64(True):
        wide = vbdr.predict(model, jax.tree.map(lambda a: np.asarray(a, float), posterior), X)
        assert wide.mean().dtype == np.float64
        np.testing.assert_allclose(wide.mean(), narrow, atol=0.02)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("name", "curvature"), [("rbf", -1), ("matern32", -3), ("matern52", -5 / 3)]
)
def test_a_smooth_kernel_has_its_curvature_where_two_points_meet(name, curvature):
    for at in (0.0, 1e-6, 1e-4):
        hessian = jax.hessian(BY_NAME[name])(np.float32([at, 0]), np.zeros(2, "f4"))
        np.testing.assert_allclose(hessian, curvature * np.eye(2), atol=2e-3)
