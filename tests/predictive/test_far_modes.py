"""The gradient of draws, where mass moves through a gap that no draw falls in."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests.distributions import calibrated, factors, framed, log_weights, mixture, vector
from tests.support import slow_except
from vbdr.extend import GLMMixture, StudentMixture

FAR = 40.0


def gamma(t):
    loc = jnp.broadcast_to(jnp.array([[0.0, -4.0], [5.0, -4.0]]), (2, 2, 2))
    return GLMMixture(log_weights(t), loc, jnp.full_like(loc, 0.01), family="gamma", extras={})


APART = {
    "mixture": lambda t: mixture(t, FAR),
    "calibrated": lambda t: calibrated(t, FAR),
    "gamma": gamma,
    "vector": lambda t: vector(t).replace(loc=vector(t).loc * np.float32([[[1, FAR, 1]]])),
    "factors": lambda t: factors(t).replace(means=FAR * factors(t).means),
    "framed": lambda t: framed(t).replace(loc=framed(t).loc * np.float32([[[[1, 1, 4 * FAR]]]])),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", slow_except(APART, "mixture", "vector", "gamma"))
def test_it_is_an_error(kind, key):
    with pytest.raises(ValueError, match="so far apart"):
        jax.grad(lambda t: APART[kind](t).sample(key, 10).mean())(0.1)


@pytest.mark.slow
def test_it_is_an_error_in_forward_mode_and_when_compiled(key):
    drawn = lambda t, apart: mixture(t, apart).sample(key, 10).mean()
    with pytest.raises(ValueError, match="so far apart"):
        jax.jacfwd(drawn)(0.1, FAR)
    slopes = jax.jit(jax.vmap(jax.grad(drawn), (None, 0)))
    assert np.isfinite(slopes(0.1, np.array([1.0, 1.2]))).all()
    with pytest.raises((ValueError, jax.errors.JaxRuntimeError), match="so far apart"):
        slopes(0.1, np.array([1.0, FAR])).block_until_ready()


@pytest.mark.slow
def test_the_advice_in_the_error_gives_the_right_gradient(key):
    def by_scores(t):
        dist = mixture(t, FAR)[0]
        y = jax.lax.stop_gradient(dist.sample(key, 20_000))
        log_prob = dist.log_prob(y)
        return (jnp.tanh(y) * jnp.exp(log_prob - jax.lax.stop_gradient(log_prob))).mean()

    # The mean of tanh y is the difference of the weights, which is tanh t.
    assert jax.grad(by_scores)(0.1) == pytest.approx(1 / np.cosh(0.1) ** 2, abs=0.05)


@pytest.mark.slow
def test_far_modes_have_a_gradient_if_no_mass_moves_between_them(key):
    fixed = lambda t: mixture(t, FAR).replace(log_weights=log_weights(0.0))[0]
    assert jax.grad(lambda t: fixed(t).sample(key, 4000).mean())(0.0) == pytest.approx(0.05, 0.1)

    def members(t):
        loc, ones = jnp.array([-FAR, 1 - FAR, FAR, FAR + 1]), jnp.ones(4)
        each = jnp.tile(jax.nn.log_softmax(jnp.array([0, t])), 2) - np.log(2)
        return StudentMixture(each, loc, ones, 100 * ones, ones, members=2)

    assert jax.grad(lambda t: members(t).sample(key, 4000).mean())(0.0) == pytest.approx(0.25, 0.1)
