"""Draws from the exact posterior, against closed forms and grids."""

import pickle

import jax
import numpy as np
import pytest
from scipy import special, stats

import vbdr
from tests.support import slow_except, two_lines
from tests.zoo import ZOO, example
from vbdr.inference import labels

pytest.importorskip("blackjax")

KEY = jax.random.key(0)
ONE, TWO = vbdr.MixtureOfExperts(1), vbdr.MixtureOfExperts(2)
LEVELS = np.array([0.025, 0.5, 0.975])


def drawn(model, data, num_draws=4000):
    posterior = vbdr.fit(model, data, KEY, restarts=1).posterior
    return vbdr.sample_posterior(model, posterior, KEY, num_draws, data=data)


def quantiles_on(grid, log_density):
    return np.interp(LEVELS, np.cumsum(special.softmax(log_density)), grid)


def test_few_rows_give_the_conjugate_t():
    x, y = two_lines(rows=8)
    model = ONE.replace(experts=vbdr.NormalGammaExperts(0.0, 0.1, 2.0, 1.0))
    draws = drawn(model, vbdr.Data(x, y))
    covariance = np.linalg.inv(x.T @ x + 0.1 * np.eye(3))
    mean = covariance @ x.T @ y
    rate = 1 + (y @ y - mean @ x.T @ y) / 2
    exact = stats.t(12, mean[1], np.sqrt(rate / 6 * covariance[1, 1]))
    assert stats.kstest(draws["coefficients"][:, 0, 1], exact.cdf).statistic < 0.035
    exact = stats.gamma(6, scale=1 / rate)
    assert stats.kstest(draws["noise_scale"][:, 0] ** -2, exact.cdf).statistic < 0.035


@pytest.mark.slow
def test_a_learned_prior_is_no_evidence():
    """With one expert, the intervals are those of least squares."""
    x, y = two_lines(rows=32)
    draws, fit = drawn(ONE, vbdr.Data(x, y)), np.linalg.lstsq(x, y)
    errors = np.sqrt(fit[1] / 29 * np.diag(np.linalg.inv(x.T @ x)) * 29 / 27)
    np.testing.assert_allclose(draws["coefficients"][:, 0].std(0), errors, rtol=0.05)
    exact = np.sqrt(fit[1] / stats.chi2.isf(LEVELS, 29))
    np.testing.assert_allclose(np.quantile(draws["noise_scale"], LEVELS), exact, rtol=0.03)


@pytest.mark.device
@pytest.mark.parametrize("method", slow_except(["as it likes", "moved"]))
def test_a_level_without_events_has_the_rate_of_a_grid(method, monkeypatch):
    if method == "moved":
        monkeypatch.setattr(vbdr.inference.importance, "_SPARE", 100)
    treated = np.arange(120) % 2
    y = np.where(treated, 0, np.random.default_rng(0).poisson(2, 120))
    model = vbdr.MixtureOfExperts(1, experts=vbdr.PoissonExperts(0.0, 0.01))
    draws = drawn(model, vbdr.Data(np.c_[1 - treated, treated], y))
    grid = np.linspace(-60, 0, 6001)
    exact = quantiles_on(grid, -60 * np.exp(grid) - grid**2 / 200)
    np.testing.assert_allclose(np.quantile(draws["coefficients"][:, 0, 1], LEVELS), exact, rtol=0.1)
    assert draws.quality.method == "moved" or method != "moved"
    assert draws.quality.effective_size > 500


@pytest.mark.slow
def test_a_factor_that_decides_the_expert_keeps_its_sign():
    """The experts are far apart, so the gate is a logistic regression on known labels."""
    generator, flag = np.random.default_rng(0), np.arange(120) < 30
    high = flag | (generator.random(120) < 0.3)
    model = TWO.replace(gate=vbdr.SoftmaxGate(prior_scale=8.0))
    y = 20 * high + generator.normal(size=120)
    draws = drawn(model, vbdr.Data(np.ones((120, 1)), y, gate_x=np.c_[~flag, flag]))
    order = np.argsort(draws["coefficients"].mean(0)[:, 0])
    odds = np.diff(np.asarray(draws["gate_coefficients"])[:, order, 1])[:, 0]
    grid = np.linspace(-10, 70, 8001)
    exact = quantiles_on(grid, 30 * special.log_expit(grid) - grid**2 / (4 * 64))
    np.testing.assert_allclose(np.quantile(odds, LEVELS), exact, rtol=0.12)


@pytest.mark.slow
def test_the_spread_of_few_groups_is_that_of_a_grid():
    groups, generator = np.arange(120) % 5, np.random.default_rng(0)
    y = generator.normal(size=5)[groups] + generator.normal(size=120)
    experts = vbdr.MixedEffectsExperts(5, (0,), 0.0, 1e-4, 1e4, 1e4)  # the noise is known
    model, data = ONE.replace(experts=experts), vbdr.Data(np.ones((120, 1)), y, groups=groups)
    posterior = vbdr.fit(model, data, KEY).posterior
    draws = vbdr.sample_posterior(model, posterior, KEY, 4000, data=data)
    unit = float(posterior.experts.standard.effects.unit[0] * posterior.experts.units.y.scale)
    grid, means = np.linspace(0.001, 20, 20_000), np.bincount(groups, y) / 24
    variance = grid**2 + 1 / 24
    likelihood = -2 * np.log(variance) - 5 * means.var() / variance / 2
    exact = quantiles_on(grid, likelihood + stats.t.logpdf(grid, 3, 0, 2.5 * unit))
    np.testing.assert_allclose(np.quantile(draws["group_covariance"] ** 0.5, LEVELS), exact, 0.08)


@pytest.mark.slow
def test_a_posterior_too_narrow_for_float32_is_drawn_in_float64():
    x, y = two_lines(rows=32)
    draws, fit = drawn(ONE, vbdr.Data(x, y, weights=np.full(32, 1e8))), np.linalg.lstsq(x, y)
    errors = np.sqrt(fit[1] / 32 * np.diag(np.linalg.inv(1e8 * x.T @ x)))
    np.testing.assert_allclose(draws["coefficients"][:, 0].std(0), errors, rtol=0.05)
    assert draws["coefficients"].dtype == np.float32


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in ZOO if name not in ("eigen", "latent", "gp")])
def test_every_model_has_exact_draws_near_its_variational_ones(name):
    model, data = example(name)
    posterior = vbdr.fit(model, data, KEY, restarts=1).posterior
    draws = vbdr.sample_posterior(model, posterior, KEY, data=data)
    plain = vbdr.sample_posterior(model, posterior, KEY, mean_field=True)
    assert set(draws) == set(plain) and draws.quality.effective_size > 400
    key = "noise_scale" if name == "scale" else "coefficients"
    theirs = plain[key] if name in ("linear", "logistic") else plain[key][:, draws.experts]
    assert (np.abs(draws[key].mean(0) - theirs.mean(0)) < 0.8 * draws[key].std(0)).all()
    assert (draws[key].std(0) > 0.9 * theirs.std(0)).all()
    assert np.isfinite(vbdr.summary(model, posterior, KEY, data=data).to_frame()["sd"]).all()


def test_chains_that_disagree_are_an_error(monkeypatch):
    monkeypatch.setattr(vbdr.inference.importance, "_SPARE", 100)
    monkeypatch.setattr("vbdr.inference.moves._ROUNDS", (2, 4))
    monkeypatch.setattr(
        "vbdr.inference.moves._ACCEPTANCE", 5.0
    )  # which shrinks the steps to nothing
    treated = np.arange(120) % 2
    model = vbdr.MixtureOfExperts(1, experts=vbdr.PoissonExperts(0.0, 0.01))
    with pytest.raises(RuntimeError, match="could not be made good"):
        drawn(model, vbdr.Data(np.c_[1 - treated, treated], 2 * (1 - treated)))


@pytest.mark.slow
def test_swapped_experts_are_put_back():
    exact, (model, data) = vbdr.inference.target, example("tilted")
    posterior, rows = vbdr.fit(model, data, KEY, restarts=1).posterior, exact.weighted_rows(data)
    target = exact.Target.of(model, posterior, np.arange(2), rows, 128)
    gate, lines, logs = np.split(centre := exact.centre(target)[0], [3, 9])
    lines, stretch = lines.reshape(2, 3), np.exp((logs - logs[::-1]) / 2)[:, None]
    points = np.stack(
        [centre, np.r_[-gate, np.ravel(lines + (lines[::-1] - lines) / stretch), logs[::-1]]]
    )
    order = labels.orders(target, rows, points[0], points)
    assert order.tolist() == [[0, 1], [1, 0]]
    for values in labels.reordered(exact.named(target, points, np.zeros((2, 0))), order).values():
        np.testing.assert_allclose(values[0], values[1], atol=1e-6)


def test_draws_are_a_dictionary_that_jax_and_files_take(tmp_path):
    draws = drawn(*example("tilted"), 50)
    assert draws.shares.sum() == pytest.approx(1) and draws.shares[0] >= draws.shares[1]
    assert pickle.loads(pickle.dumps(draws)).quality == draws.quality
    assert jax.vmap(lambda draw: draw["noise_scale"].sum())(draws).shape == (50,)
    assert jax.tree.map(lambda values: values[:5], draws).quality is None
    vbdr.save(draws, tmp_path / "draws")
    np.testing.assert_array_equal(
        vbdr.load(tmp_path / "draws")["noise_scale"], draws["noise_scale"]
    )


def test_what_cannot_cover_or_fit_in_memory_is_refused():
    model, data = example("tilted")
    posterior = vbdr.fit(model, data, KEY, restarts=1).posterior
    sample = lambda *count, **options: vbdr.sample_posterior(
        model, posterior, KEY, *count, **options
    )
    with pytest.raises(ValueError, match=r"data=.*mean_field=True"):
        sample()
    with pytest.raises(ValueError, match="or mean_field=True"):
        sample(data=data, mean_field=True)
    with pytest.raises(TypeError, match="under jit"):
        jax.jit(lambda: sample(data=data))()
    for options in ({"data": data}, {"mean_field": True}):
        with pytest.raises(MemoryError, match="10,000,000,000 draws"):
            sample(10**10, **options)
    counts = ONE.replace(experts=vbdr.PoissonExperts())
    with pytest.raises(ValueError, match="too sure"):
        vbdr.sample_posterior(counts, posterior, KEY)
