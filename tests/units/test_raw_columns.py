"""Columns as people have them, against least squares and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import vbdr
from tests.support import two_lines

ROWS = 120
ONE, TWO = vbdr.MixtureOfExperts(1), vbdr.MixtureOfExperts(2)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def design(*columns):
    return np.column_stack([np.ones(len(columns[0])), *columns])


def fit(model, *arrays, **named):
    result = vbdr.fit(model, vbdr.Data(*arrays, **named), jax.random.key(0))
    assert result.converged
    return result.posterior


def least_squares(x, y):
    """The coefficients and their standard errors."""
    inverse = np.linalg.pinv(x / np.abs(x).max(0)) / np.abs(x).max(0)[:, None]
    variance = ((y - x @ inverse @ y) ** 2).sum() / (len(y) - x.shape[1])
    return inverse @ y, np.sqrt(variance * (inverse**2).sum(1))


@pytest.mark.slow
def test_the_gate_follows_a_calendar_year(rng):
    year = rng.uniform(1990, 2020, ROWS)
    y = np.where(rng.random(ROWS) < special.expit((year - 2005) / 2), 3, -3) + rng.normal(size=ROWS)
    posterior = fit(TWO, design(year, rng.normal(size=ROWS)), y)
    chance = vbdr.predict(TWO, posterior, [[1, 1992, 0], [1, 2018, 0]]).sf(0.0)
    np.testing.assert_allclose(chance, [0.002, 0.998], atol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("low, high", [(60, 70), (1990, 2020)], ids=["age", "year"])
def test_a_raw_quadratic_is_that_of_least_squares(rng, key, low, high):
    t = rng.uniform(low, high, ROWS)
    x, y = design(t, t**2), 4 * ((t - t.mean()) / t.std() - 0.5) ** 2 + rng.normal(size=ROWS)
    exact, error = least_squares(x, y)
    draws = vbdr.sample_posterior(ONE, fit(ONE, x, y), key, 2000)["coefficients"][:, 0]
    assert (np.abs(np.float64(draws).mean(0) - exact) < 0.25 * error).all()
    np.testing.assert_allclose(np.float64(draws).std(0), error, rtol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("extra", ["none", "intercept", "copy"])
def test_dummies_serve_as_the_constant_and_may_repeat_it(rng, extra):
    dummy, year = np.arange(ROWS) % 2, rng.uniform(1990, 2020, ROWS)
    x = np.c_[dummy, 1 - dummy, year]
    y = 5000 + 3 * dummy + 0.2 * year + 0.01 * rng.normal(size=ROWS)
    exact = x @ least_squares(x, y)[0]
    x = {"none": x, "intercept": design(*x.T), "copy": np.c_[x, 12 * year]}[extra]
    dist = vbdr.predict(ONE, fit(ONE, x, y), x)
    np.testing.assert_allclose(dist.mean(), exact, atol=2e-3)
    np.testing.assert_allclose(dist.std(), 0.01, rtol=0.25)


def test_a_given_prior_is_in_the_units_of_the_data(rng, key):
    x = design(rng.uniform(1990, 2020, ROWS), 1e-3 * rng.normal(size=ROWS))
    y = x @ [-350, 0.2, 900] + rng.normal(size=ROWS)
    mean, precision = np.array([-300, 0.1, 0]), np.array([1e-4, 50, 1e-5])
    model = vbdr.MixtureOfExperts(
        1, vbdr.DirichletGate(), vbdr.NormalGammaExperts(mean, precision, 3.0, 2.0)
    )
    result = vbdr.fit(model, vbdr.Data(x, y), key)
    shape = 2 / 3 * (np.eye(ROWS) + x / precision @ x.T)
    evidence = stats.multivariate_t(x @ mean, shape, 6).logpdf(y)
    exact = np.linalg.solve(np.diag(precision) + x.T @ x, precision * mean + x.T @ y)
    assert float(result.elbo) == pytest.approx(evidence, abs=0.01)
    np.testing.assert_allclose(result.posterior.experts.mean[0], exact, rtol=1e-3)


@pytest.mark.slow
def test_a_given_scale_holds_the_gate_in_the_units_of_the_data():
    x, y = two_lines()

    def slope(scale):
        model = vbdr.MixtureOfExperts(2, vbdr.SoftmaxGate(prior_scale=scale))
        return float(np.ptp(fit(model, x * [1, 1e-3, 1], y).gate.mean[:, 1]))

    assert slope(1.0) < 0.1
    assert slope(vbdr.Standard(1.0)) == pytest.approx(1500, rel=0.3)


def test_a_part_of_ones_own_sees_the_units_of_the_data(key):
    class Watching(vbdr.DirichletGate):
        def statistics(self, prepared, block, counts):
            normaliser, sums = super().statistics(prepared, block, counts)
            return normaliser + block.gate_x.values[1] + block.y, sums

    x, y = two_lines()
    data = vbdr.Data(x + np.array([0, 20, 0]), y + 10)
    plain = vbdr.MixtureOfExperts(1, vbdr.DirichletGate())
    result = vbdr.fit(plain, data, key)
    lost = result.elbo - vbdr.elbo(plain.replace(gate=Watching()), data, result.posterior)
    assert float(lost) == pytest.approx((x[:, 1] + y + 30).sum(), rel=1e-4)


@pytest.mark.slow
def test_a_few_wild_y_do_not_set_the_noise_of_the_others(rng):
    x, y = two_lines(rows=1000)
    y[:4], model = 9_999_999, vbdr.MixtureOfExperts(4)
    q = fit(model, x, y).experts
    noise = np.sqrt(q.rate / q.concentration)[np.argsort(-q.concentration)[:2]]
    np.testing.assert_allclose(np.sort(noise), [0.3, 0.5], rtol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["map coordinates", "an outlier"])
def test_clusters_stay_apart(rng, fault):
    y = np.array([[0, 0], [5, 0], [0, 5]])[np.arange(1500) % 3] + rng.normal(size=(1500, 2))
    y = np.r_[y, [[9999, 9999]]] if fault == "an outlier" else [5e5, 5.2e6] + 10 * y
    weights = np.sort(fit(vbdr.GaussianMixture(6), y=y).gate.mean)
    np.testing.assert_allclose(weights[-3:], 1 / 3, atol=0.02)


@pytest.mark.slow
def test_a_quiet_group_keeps_its_spread_beside_a_loud_one(rng):
    loud, noise = np.arange(ROWS) % 2, rng.normal(size=ROWS)
    x, y = design(loud, rng.normal(size=ROWS)), np.where(loud, 30_000 + 1000 * noise, noise)
    model = vbdr.MixtureOfExperts(1, experts=vbdr.HeteroscedasticExperts())
    spreads = vbdr.predict(model, fit(model, x, y), [[1, 0, 0], [1, 1, 0]]).std()
    np.testing.assert_allclose(spreads, [y[::2].std(), y[1::2].std()], rtol=0.2)


def test_experts_do_not_collapse_onto_a_rounded_y(rng):
    x = design(*rng.normal(size=(2, 1000)))
    model = vbdr.MixtureOfExperts(4)
    q = fit(model, x, 5 * np.round(0.5 * x[:, 1] + rng.normal(size=1000))).experts
    assert np.sqrt(q.rate / q.concentration).min() > 5 / 12**0.5


@pytest.mark.slow
@pytest.mark.parametrize("rows", [15, 40, 100])
def test_intervals_cover_with_few_rows_for_each_column(rows):
    covered = []
    for seed in range(10):
        generator = np.random.default_rng(seed)
        x = design(*generator.normal(size=(20, rows + 200)))
        y = 50 + x @ generator.normal(0, 0.3, 21) + generator.normal(size=len(x))
        posterior = fit(ONE, x[:rows], y[:rows])
        covered.append(vbdr.metrics.coverage(vbdr.predict(ONE, posterior, x[rows:]), y[rows:], 0.9))
    assert np.mean(covered) == pytest.approx(0.9, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["x", "y", "weights"])
def test_a_gradient_through_a_fit_follows_the_coordinates_too(float64, rng, key, name):
    """On so few rows the prior matters, and it moves with their centres and scales."""
    year = rng.uniform(1990, 2020, 16)
    x = design(year, year + 3 * rng.normal(size=16))
    given = {"x": x, "y": 0.1 * year + rng.normal(size=16), "weights": rng.uniform(0.5, 1.5, 16)}
    direction = rng.normal(size=given[name].shape) * ([0, 1, 1] if name == "x" else 1)

    def forecast(t):
        data = vbdr.Data(**given | {name: given[name] + t * direction})
        posterior = vbdr.fit(ONE, data, key, tol=1e-14, max_steps=2000, warn=False).posterior
        return vbdr.predict(ONE, posterior, jnp.array([[1.0, 2025, 2020]])).log_prob(203.0)[0]

    difference = (forecast(1e-3) - forecast(-1e-3)) / 2e-3
    assert float(jax.grad(forecast)(0.0)) == pytest.approx(float(difference), rel=2e-3)
