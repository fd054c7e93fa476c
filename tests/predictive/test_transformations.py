"""Every kind of distribution under jit, vmap and grad."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import vbdr
from tests.distributions import (
    COUNT,
    KINDS,
    calibrated,
    mixture,
)
from tests.support import assert_trees_close, slow_except
from vbdr.extend import (
    Affine,
    Observed,
    ScalarDistribution,
    StudentMixture,
    Transformed,
)
from vbdr.predictive.wrappers.calibrated import normal_score

DISCRETE = ["count", "negative binomial", "binary"]


def answers(dist):
    found = {"log_prob": dist.log_prob(np.ones(dist.event_shape)), "mean": dist.mean()}
    found["variance"] = dist.variance()
    if hasattr(dist, "cdf"):
        found |= {"cdf": dist.cdf(1.3), "quantile": dist.quantile(0.7)}
        found["censored"] = dist.log_prob(vbdr.censored(1.0, np.inf))
    if dist.event_shape:
        found["covariance"] = dist.covariance()
        found["marginal"] = dist.marginal(1).cdf(1.3)
    return found


def answers_at(kind, t):
    """Outside `jit`, the kinds share the compiled code of their base."""
    return answers(KINDS[kind](jnp.float32(t)))


@pytest.mark.parametrize(
    "kind",
    slow_except(KINDS, "mixture"),
)
def test_what_vmap_returns_is_a_distribution_of_a_larger_batch(kind, key):
    # Every axis is as long as K, so that a misplaced one raises no error.
    grid = jnp.array([[0.3, -0.4], [0.8, 0.0]])
    stacked, one = jax.vmap(jax.vmap(KINDS[kind]))(grid), KINDS[kind](0.8)
    assert stacked.batch_shape == (2, 2, *one.batch_shape)
    found = jax.jit(answers)(stacked)
    for index in np.ndindex(2, 2):
        own = jax.tree.map(lambda a, index=index: a[index], found)
        assert_trees_close(own, answers_at(kind, grid[index]), 1e-4)
    np.testing.assert_allclose(stacked[1, 0].mean(), found["mean"][1, 0], atol=1e-4)
    last = found["mean"].take(1, len(stacked.batch_shape) - 1)
    np.testing.assert_allclose(stacked[..., 1].mean(), last, atol=1e-4)

    draws = np.asarray(stacked.sample(key, 3000))
    assert draws.shape == (3000, *stacked.batch_shape, *one.event_shape)
    assert (np.abs(draws.mean(0) - found["mean"]) < 5 * np.sqrt(found["variance"] / 3000)).all()
    assert abs(np.corrcoef(draws.reshape(3000, 4, -1)[:, :2, 0].T)[0, 1]) < 0.08


@pytest.mark.parametrize("kind", slow_except(KINDS, "mixture"))
def test_gradients_equal_differences(kind):
    slopes = jax.jacrev(lambda t: answers_at(kind, t))(0.3)
    ahead, behind = answers_at(kind, 0.31), answers_at(kind, 0.29)
    for name, slope in slopes.items():
        expected = (ahead[name] - behind[name]) / 0.02
        np.testing.assert_allclose(slope, expected, rtol=0.03, atol=0.01, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind",
    slow_except([kind for kind in KINDS if kind not in DISCRETE], "mixture", "log", "bounded"),
)
def test_the_gradient_of_draws_is_that_of_their_moments(kind, key):
    def of_draws(t):
        draws = KINDS[kind](t).sample(key, 40_000)
        if draws.shape[-1] == 3:
            return jnp.concatenate([draws, draws * draws[..., ::-1]], -1)
        return jnp.stack([draws, jnp.log(draws) ** 2 if kind == "log" else draws**2], -1)

    def exact(t):
        dist = KINDS[kind](t)
        mean = dist.mean()
        if dist.event_shape:
            cross = dist.covariance()[..., np.arange(3), np.arange(3)[::-1]]
            return jnp.concatenate([mean, cross + mean * mean[..., ::-1]], -1)
        squared = mixture(t) if kind == "log" else dist
        return jnp.stack([mean, squared.variance() + squared.mean() ** 2], -1)

    slopes = np.asarray(jax.jacfwd(of_draws)(0.3))
    expected = (exact(0.31) - exact(0.29)) / 0.02
    error = 4.5 * slopes.std(0) / 200 + 0.002
    assert (np.abs(slopes.mean(0) - expected) < error).all()
    assert (error < 0.1 * np.abs(expected).max()).all()
    backward = jax.grad(lambda t: of_draws(t).mean())(0.3)
    assert float(backward) == pytest.approx(slopes.mean(), rel=1e-3, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", DISCRETE)
def test_discrete_draws_refuse_a_gradient_unless_it_is_stopped(kind, key):
    with pytest.raises(TypeError, match="no pathwise gradient"):
        jax.grad(lambda t: KINDS[kind](t).sample(key, 5).mean())(0.3)

    def by_scores(t):
        draws = jax.lax.stop_gradient(KINDS[kind](t).sample(key, 20_000))
        return (draws * KINDS[kind](t).log_prob(draws)).mean(0).sum()

    expected = (answers_at(kind, 0.31)["mean"] - answers_at(kind, 0.29)["mean"]).sum() / 0.02
    assert float(jax.grad(by_scores)(0.3)) == pytest.approx(float(expected), abs=0.08)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", slow_except(["log", "positive", "bounded", "calibrated"], "bounded")
)
def test_open_ends_leave_gradients_finite(kind):
    edges = jnp.array([-jnp.inf, -1e30, 1.2, 2.5, 1e30, jnp.inf])[:, None]

    def masses(t):
        dist = KINDS[kind](t)
        open_ = vbdr.censored([[-np.inf], [2.5], [-np.inf]], [[1.2], [np.inf], [np.inf]])
        impossible = jnp.exp(dist.log_prob(edges[::5]))
        return dist.cdf(edges), dist.sf(edges), jnp.exp(dist.log_prob(open_)), impossible

    cdf, sf, censored, impossible = jax.jacrev(masses)(jnp.float32(0.3))
    np.testing.assert_allclose(np.r_[cdf[:2], cdf[4:], impossible], 0, atol=1e-6)
    assert np.abs(cdf[2:4]).min() > 1e-3
    assert_trees_close((-sf, censored), (cdf, jnp.stack([cdf[2], -cdf[3], cdf[0]])), 1e-4)


@pytest.mark.parametrize("kind", ["mixture", "log", "calibrated"])
@pytest.mark.parametrize("level", [jnp.asarray(255 / 256, jnp.bfloat16), 1 - 1e-8])
def test_both_ends_of_a_wide_interval_leave_their_share_outside(kind, level):
    dist, tail = KINDS[kind](0.3), (1 - float(level)) / 2
    lower, upper = dist.interval(level)
    np.testing.assert_allclose([dist.cdf(lower), dist.sf(upper)], tail, rtol=2e-3)
    np.testing.assert_allclose(dist.quantile(1 - tail), upper, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("half", [jnp.bfloat16, jnp.float16])
@pytest.mark.parametrize("kind", ["mixture", "vector", "factors"])
def test_a_distribution_may_be_stored_in_half_precision(kind, half, key):
    dist = jax.tree.map(lambda leaf: leaf.astype(half), KINDS[kind](0.3))
    assert_trees_close(jax.tree.map(np.float32, answers(dist)), answers_at(kind, 0.3), 0.05)
    assert np.isfinite(dist.sample(key, 100)).all()


def test_normal_scores_hold_far_into_the_tails():
    y = np.array([-1e6, -300, -14, -11, -10, -2, 0.3, 10.5, 40])
    normal = StudentMixture.from_experts(np.zeros((1, 1)), 0.0, 1.0, 0.0, np.inf)
    expected = -np.sign(y) * special.ndtri_exp(stats.norm.logsf(np.abs(y)))
    np.testing.assert_allclose(normal_score(normal, y[:, None])[:, 0], expected, rtol=3e-4)


@pytest.mark.slow
def test_calibrated_moments_see_mass_move_between_distant_modes():
    def integrated(t):
        y = np.linspace(-40, 40, 8001)
        return integrate.simpson(y[:, None] * calibrated(t, 8.0).prob(y[:, None]), x=y, axis=0)

    mean = lambda t: calibrated(t, 8.0).mean()
    np.testing.assert_allclose(mean(0.3), integrated(0.3), atol=0.01)
    np.testing.assert_allclose(
        jax.jacrev(mean)(0.3), (integrated(0.32) - integrated(0.28)) / 0.04, rtol=0.01
    )


class Logistic(ScalarDistribution):
    loc: jax.Array

    @property
    def batch_shape(self):
        return self.loc.shape

    def _standard(self, y):
        return jnp.subtract(*jnp.broadcast_arrays(y, self.loc))

    def log_prob(self, y):
        return jax.scipy.stats.logistic.logpdf(self._standard(y))

    def cdf(self, y):
        return jax.nn.sigmoid(self._standard(y))

    def quantile(self, q):
        return jnp.add(*jnp.broadcast_arrays(jax.scipy.special.logit(q), self.loc))

    def sample(self, key, shape=()):
        return self.quantile(jax.random.uniform(key, (*shape, *self.batch_shape)))


@pytest.mark.slow
def test_a_users_distribution_gets_the_other_methods_and_every_wrapper():
    loc = np.array([0.5, 3.0])
    dist, exact = (
        Transformed(Logistic(jnp.asarray(loc)), Affine(0.0, 2.0)),
        stats.logistic(2 * loc, 2),
    )
    np.testing.assert_allclose([dist.mean(), dist.std()], [exact.mean(), exact.std()], rtol=2e-3)
    np.testing.assert_allclose(dist.interval(0.8), exact.interval(0.8), rtol=1e-4)
    np.testing.assert_allclose(np.ravel(dist.modes()), 2 * loc, atol=0.02)
    counts, values = Observed(dist, COUNT), np.arange(80)[:, None]
    masses = np.diff(exact.cdf(values + 0.5), axis=0, prepend=0)
    np.testing.assert_allclose(counts.prob(values[:12]), masses[:12], rtol=1e-3)
    np.testing.assert_allclose(counts.mean(), (values * masses).sum(0), rtol=2e-3)
