"""`NeuralMixture` as users get it, against exact densities and a textbook table."""

import jax
import numpy as np
import pytest
from scipy import stats

import vbdr
from tests.support import rdatasets

pytestmark = pytest.mark.optimised


def test_a_posterior_in_a_box_is_right_at_the_edge_and_covers(key):
    generator, model = np.random.default_rng(0), vbdr.NeuralMixture(support=(-1, 1))
    y = generator.uniform(-1, 1, (7000, 2))
    x = y + 0.3 * generator.normal(size=y.shape)
    posterior = vbdr.fit(model, vbdr.Data(x[:4000], y[:4000]), key).posterior
    x, y, dist = x[4000:], y[4000:], vbdr.predict(model, posterior, x[4000:])
    truth = stats.truncnorm((-1 - x) / 0.3, (1 - x) / 0.3, x, 0.3)
    assert (truth.logpdf(y).sum(1) - dist.log_prob(y)).mean() < 0.03
    assert np.abs(dist.marginal(0).quantile(0.9) - truth.ppf(0.9)[:, 0]).mean() < 0.03
    score = lambda at: vbdr.predict(model, posterior, at[None]).log_prob(np.array([0.3, 0]))[0]
    np.testing.assert_allclose(jax.jit(jax.grad(score))(np.zeros(2)), [1 / 0.3, 0], atol=1)
    covered = vbdr.metrics.joint_coverage(dist, y, key, num_draws=200)
    np.testing.assert_allclose(covered, [0.5, 0.9], atol=0.03)


def test_the_networks_do_not_overfit_a_long_y_that_is_linear_in_x(key):
    generator, model = np.random.default_rng(0), vbdr.NeuralMixture()
    y = generator.normal(size=(14_000, 10))
    x = y + generator.normal(size=y.shape)
    posterior = vbdr.fit(model, vbdr.Data(x[4000:], y[4000:]), key).posterior
    truth = stats.norm(x[:4000] / 2, 0.5**0.5).logpdf(y[:4000]).sum(1)
    assert (truth - vbdr.predict(model, posterior, x[:4000]).log_prob(y[:4000])).mean() < 0.07


def test_few_rows_of_a_line_and_of_the_motorcycle_data(key):
    model, covered = vbdr.NeuralMixture(), []
    for generator in map(np.random.default_rng, range(8)):
        x = 5000 + 300 * generator.normal(size=(3200, 1))
        y = 1e-3 * (x[:, 0] / 300 + generator.normal(size=len(x)))
        posterior = vbdr.fit(model, vbdr.Data(x[:200], y[:200]), key).posterior
        dist, truth = vbdr.predict(model, posterior, x[200:]), 1e-3 * x[200:, 0] / 300
        assert (stats.norm.logpdf(y[200:], truth, 1e-3) - dist.log_prob(y[200:])).mean() < 0.08
        covered.append(vbdr.metrics.coverage(dist, y[200:]))
    # About 20 held-out rows set each fit's spread, so one fit's coverage varies by 4 points.
    assert np.mean(covered) == pytest.approx(0.9, abs=0.03)

    # Silverman (1985): quiet until 14 ms, then a trough near −120 g at 21 ms, with far more noise.
    crash = rdatasets.data("MASS", "mcycle")
    posterior = vbdr.fit(model, vbdr.Data(crash[["times"]], crash["accel"]), key).posterior
    lower, median, upper = vbdr.predict(model, posterior, [[8.0], [21.0], [32.0]]).quantile(
        np.array([[0.25], [0.5], [0.75]])
    )
    np.testing.assert_allclose(median, [-2, -120, 35], atol=20)
    assert (upper - lower)[2] > 4 * (upper - lower)[0]
