import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree

import vbdr
from tests.support import approx, lines_data, two_lines
from vbdr._base.pytree import cast_floats
from vbdr.engine.rows.memory import Rows
from vbdr.engine.rules.stochastic import Gradient

X, Y = two_lines(rows=60)
HELD = lines_data(1)


def problem(theta):
    gate = vbdr.SoftmaxGate(prior_scale=jnp.exp(theta[0]))
    model = vbdr.MixtureOfExperts(
        2, gate, vbdr.NormalGammaExperts(prior_precision=jnp.exp(theta[1]))
    )
    return model, vbdr.Data(X, Y + theta[2] * X[:, 1] ** 2, weights=jnp.exp(theta[3] * X[:, 2]))


def held_out_loss(model, posterior, elbo):
    return -vbdr.predict(model, posterior, HELD.x).log_prob(HELD.y).mean() + 1e-3 * elbo


def through_fit(theta, max_steps=400):
    model, data = problem(theta)
    result = vbdr.fit(model, data, jax.random.key(0), restarts=1, max_steps=max_steps, tol=0)
    return held_out_loss(model, result.posterior, result.elbo)


@pytest.mark.slow
def test_equals_finite_differences_and_unrolling_and_learns_a_prior_scale(float64):
    def unrolled(theta):
        model, data = problem(theta)
        state = vbdr.init(model, data, jax.random.split(jax.random.key(0), 2)[0])
        advance = lambda state, _: (vbdr.step(model, data, state, accelerate=False), None)
        state = jax.lax.scan(advance, state, length=400)[0]
        return held_out_loss(model, state.posterior, state.elbo)

    theta, both = jnp.array([-1.5, -1.0, 0.0, 0.0]), jax.jit(jax.value_and_grad(through_fit))
    start, gradient = both(theta)
    numeric = [(both(theta + 1e-4 * e)[0] - both(theta - 1e-4 * e)[0]) / 2e-4 for e in np.eye(4)]
    np.testing.assert_allclose(gradient, numeric, rtol=1e-3, atol=1e-5)
    np.testing.assert_allclose(gradient, jax.jit(jax.grad(unrolled))(theta), rtol=1e-5, atol=1e-8)

    optimizer = optax.adam(0.2)
    state = optimizer.init(theta)
    for _ in range(15):
        loss, gradient = both(theta)
        change, state = optimizer.update(gradient * np.array([1, 0, 0, 0]), state)
        theta += change
    assert theta[0] > -0.5
    assert loss < start - 0.02


@pytest.mark.slow
@pytest.mark.device
def test_a_sparse_gps_gradient_in_float32_is_that_of_a_dense_solve_in_float64(key):
    """Its system is nearly singular, since some pseudo-inputs barely move the objective."""
    model = vbdr.SparseGP(4)
    score = lambda posterior, x, y: vbdr.predict(model, posterior, x[200:]).log_prob(y[200:]).mean()

    @jax.jit
    def implicit(x, y):
        def through_fit(weights):
            data = vbdr.Data(x[:200], y[:200], weights=weights)
            posterior = vbdr.fit(model, data, key, tol=1e-8, max_steps=2000).posterior
            return score(posterior, x, y), posterior

        return jax.grad(through_fit, has_aux=True)(jnp.ones(200))

    @jax.jit
    def dense(posterior, x, y):
        flat, unravel = ravel_pytree(cast_floats(posterior, x.dtype))

        def update(flat, weights):
            rows = Rows(vbdr.Data(x[:200], y[:200], weights=weights), 256)
            return ravel_pytree(Gradient().fixed_point(model, rows, unravel(flat))[0])[0]

        in_posterior, in_weights = jax.jacrev(update, (0, 1))(flat, jnp.ones(200))
        moves = jnp.linalg.solve(jnp.eye(len(flat)) - in_posterior, in_weights)
        return jax.grad(lambda flat: score(unravel(flat), x, y))(flat) @ moves

    for seed in (2, 5, 6, 17, 18, 20):
        x, y = (np.float32(array) for array in two_lines(seed, 260))
        found, posterior = jax.device_get(implicit(x[:, 1:2], y))
        with jax.enable_x64(True):
            expected = np.asarray(dense(posterior, np.float64(x[:, 1:2]), np.float64(y)))
        assert np.linalg.norm(found - expected) < 0.02 * np.linalg.norm(expected), seed


@pytest.mark.slow
def test_a_second_derivative_is_right_in_reverse_mode_and_refused_in_forward_mode(float64, key):
    def squared_slope(tilt):
        data = vbdr.Data(X, Y, weights=jnp.exp(tilt * X[:, 1]))
        model = vbdr.LinearRegression()
        return vbdr.fit(model, data, key, tol=0, max_steps=200).posterior.mean[1] ** 2

    both = jax.jit(jax.value_and_grad(jax.grad(squared_slope)))
    assert both(0.3)[1] == approx((both(0.3001)[0] - both(0.2999)[0]) / 2e-4, rel=0.01)
    with pytest.raises(TypeError, match="forward-mode"):
        jax.eval_shape(jax.hessian(squared_slope), 0.3)


@pytest.mark.slow
def test_memory_is_independent_of_the_number_of_steps():
    def largest_value(max_steps):
        def sizes(jaxpr):
            for equation in jaxpr.eqns:
                yield from (v.aval.size for v in equation.outvars if hasattr(v.aval, "size"))
            for inner in jax.extend.core.subjaxprs(jaxpr):
                yield from sizes(inner)

        return max(
            sizes(jax.make_jaxpr(jax.grad(lambda t: through_fit(t, max_steps)))(jnp.zeros(4)).jaxpr)
        )

    import jax.extend

    assert largest_value(10**6) == 10**6  # the history, and nothing per step besides


@pytest.mark.optimised
@pytest.mark.parametrize("name", ["selection", "vector", "gaussian", "scale", "linear", "eigen"])
def test_other_models_equal_finite_differences(name, float64, key):
    from tests.zoo import example

    model, data = example(name)

    def loss(tilt):
        weighted = data.replace(weights=jnp.exp(tilt * jnp.linspace(-1, 1, 120)))
        posterior = vbdr.fit(model, weighted, key, restarts=1, max_steps=3000, tol=0).posterior
        return vbdr.predict(model, posterior, data.x).log_prob(data.y)[:40].mean()

    both = jax.jit(jax.value_and_grad(loss))
    assert both(0.0)[1] == approx((both(1e-4)[0] - both(-1e-4)[0]) / 2e-4, rel=1e-2)
