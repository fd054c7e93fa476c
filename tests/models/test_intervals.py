"""Rows that are known only to lie in an interval."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import vbdr
from tests import support
from tests.support import approx, two_lines
from tests.zoo import ZOO, example

MODEL = vbdr.MixtureOfExperts(2)
X, Y = two_lines()
KIND = np.arange(120) % 4  # exact, rounded, right-censored at 1 and left-censored at −1
LOWER = np.select(
    [KIND == 1, (KIND == 2) & (Y > 1), (KIND == 3) & (Y < -1)], [Y // 1, 1, -np.inf], Y
)
UPPER = np.select(
    [KIND == 1, (KIND == 2) & (Y > 1), (KIND == 3) & (Y < -1)], [Y // 1 + 1, np.inf, -1], Y
)


def data(**options):
    return vbdr.Data(X, LOWER, y_upper=UPPER, **options)


def test_the_expected_log_likelihood_matches_quadrature(float64, key):
    experts = support.fixed_experts()
    q = vbdr.init(vbdr.MixtureOfExperts(2, experts=experts), data(), key).posterior.experts
    found = experts.log_likelihood(experts.prepare(q), vbdr.extend.Block.of(data()))
    for k, n in np.ndindex(2, 16):
        tau = stats.gamma(float(q.concentration[k]), scale=1 / float(q.rate[k]))
        offset = (
            tau.expect(np.log) - np.log(2 * np.pi) - X[n] @ np.linalg.solve(q.precision[k], X[n])
        )
        mean, precision = float(X[n] @ q.mean[k]), tau.mean()
        density = lambda u, o=offset, m=mean, p=precision: np.exp((o - p * (u - m) ** 2) / 2)
        exact = LOWER[n] == UPPER[n]
        mass = density(Y[n]) if exact else integrate.quad(density, LOWER[n], UPPER[n], epsabs=0)[0]
        assert found[k, n] == approx(np.log(mass), rel=1e-6, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tilted", "selection"])
def test_the_elbo_never_falls_and_plain_steps_are_never_refused(name, key):
    model = vbdr.MixtureOfExperts(2, vbdr.DirichletGate(), ZOO[name].experts)
    state, history = support.run(model, data(), vbdr.init(model, data(), key), 30, accelerate=False)
    support.assert_never_falls(history)
    assert state.num_refused == 0
    assert history[-1] > history[0] + 5


@pytest.mark.slow
def test_equal_ends_are_exact_and_narrow_ones_nearly_so(key):
    exact = vbdr.fit(MODEL, vbdr.Data(X, Y), key)
    equal = vbdr.fit(MODEL, vbdr.Data(X, Y, y_upper=Y), key)
    assert equal.elbo == approx(exact.elbo, abs=2e-3)
    lower = Y.astype(np.float32)
    upper = np.nextafter(lower, np.float32(np.inf))
    narrow = vbdr.fit(MODEL, vbdr.Data(X, lower, y_upper=upper), key)
    assert narrow.elbo - np.log(upper - lower).sum() == approx(exact.elbo, abs=0.05)


@pytest.mark.slow
def test_a_far_interval_costs_what_its_near_end_does(key):
    posterior = vbdr.fit(MODEL, vbdr.Data(X, Y, y_upper=Y), key).posterior
    lower = np.r_[300.0, Y[1:]]
    at_end = vbdr.elbo(MODEL, vbdr.Data(X, lower, y_upper=lower), posterior)
    beyond = vbdr.elbo(MODEL, vbdr.Data(X, lower, y_upper=np.r_[np.inf, Y[1:]]), posterior)
    assert at_end < -1e5
    assert -9 < beyond - at_end < -5  # the tail's mass is the density times σ²/distance


@pytest.mark.slow
def test_one_expert_is_the_tobit_model(float64, key):
    generator = np.random.default_rng(0)
    x = np.c_[np.ones(2000), generator.normal(size=(2000, 2))]
    y = np.minimum(x @ [1, 1, -0.5] + generator.normal(size=2000), 0)
    cut = y == 0  # three rows in four

    def loss(parameters):
        noise = stats.norm(x @ parameters[:3], np.exp(parameters[3]))
        return -np.where(cut, noise.logsf(0), noise.logpdf(y)).sum()

    best = optimize.minimize(loss, np.zeros(4), method="BFGS").x
    step = 1e-4 * np.eye(4)
    second = lambda a, b: (
        loss(best + a + b) - loss(best + a - b) - loss(best - a + b) + loss(best - a - b)
    )
    errors = np.sqrt(np.diag(np.linalg.inv([[second(a, b) / 4e-8 for a in step] for b in step])))

    rows = vbdr.Data(x, y, y_upper=np.where(cut, np.inf, y))
    model = vbdr.MixtureOfExperts(1, experts=vbdr.NormalGammaExperts(0.0, 1e-3, 1.0, 1.0))
    posterior = vbdr.fit(model, rows, key, restarts=1, tol=1e-9).posterior
    draws = vbdr.sample_posterior(model, posterior, key, 20_000, data=rows)
    draws = np.c_[draws["coefficients"][:, 0], np.log(draws["noise_scale"])]
    assert (np.abs(draws.mean(0) - best) < 0.2 * errors).all()
    np.testing.assert_allclose(draws.std(0), errors, rtol=0.04)
    plain = vbdr.sample_posterior(model, posterior, key, mean_field=True)
    assert plain["coefficients"].std(0)[0, 0] < errors[0] / 2
    with pytest.raises(ValueError, match="too sure"):
        vbdr.sample_posterior(model, posterior, key)


@pytest.mark.slow
def test_weights_padding_blocks_streams_and_minibatches(key):
    whole = vbdr.fit(MODEL, data(), key, restarts=1)
    junk = jax.tree.map(lambda a: jnp.concatenate([a, jnp.full_like(a[:8], jnp.nan)]), data())
    padded = jax.jit(
        lambda d, w: vbdr.elbo(MODEL, d.replace(weights=w), whole.posterior, block_size=48)
    )
    assert padded(junk, 1.0 * (np.arange(128) < 120)) == approx(whole.elbo, abs=1e-3)
    twice = jax.tree.map(lambda a: jnp.concatenate([a, a]), data())
    doubled = vbdr.elbo(MODEL, data(weights=np.full(120, 2)), whole.posterior)
    assert doubled == approx(vbdr.elbo(MODEL, twice, whole.posterior), abs=1e-3)
    halves = [vbdr.Data(X[r], LOWER[r], y_upper=UPPER[r]) for r in (slice(60), slice(60, None))]
    assert vbdr.fit(MODEL, halves, key, restarts=1).elbo == approx(whole.elbo, abs=0.01)
    assert vbdr.fit(MODEL, data(), key, restarts=1, batch_size=64).elbo == approx(whole.elbo, abs=1)


@pytest.mark.slow
def test_gradients_through_a_fit_reach_the_ends(float64, key):
    def intercept(shift):
        rows = vbdr.Data(X, LOWER + shift * (KIND == 2), y_upper=UPPER + shift * (KIND > 1))
        fitted = vbdr.fit(MODEL, rows, key, restarts=1, tol=1e-13, max_steps=2000)
        return fitted.posterior.experts.mean[:, 0].sum()

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(intercept)))(np.array([0.099, 0.1, 0.101]))
    assert slopes[1] == approx((values[2] - values[0]) / 0.002, rel=2e-3)


@pytest.mark.parametrize(
    "name",
    [name for name in ZOO if name not in ("tilted", "bouchard", "selection", "spread", "classes")],
)
def test_other_models_refuse_intervals(name, key):
    model, rows = example(name)
    with pytest.raises(ValueError, match="y_upper"):
        vbdr.fit(model, rows.replace(y_upper=rows.y + 1), key)


@pytest.mark.parametrize(
    ("lower", "upper", "message"),
    [
        ([0, 2], [1, 1], r"y_upper is below y in 1 rows.*\[1\]"),
        ([0, np.inf], [1, np.inf], "y has 1 values that are NaN or infinite"),
        ([0, 1], [np.nan, 1], "y_upper has 1 values that are NaN"),
        ([0, 1], [1], "y_upper must have y's shape"),
    ],
)
def test_bad_ends_are_named(lower, upper, message):
    with pytest.raises(ValueError, match=message):
        vbdr.Data(y=lower, y_upper=upper)


@pytest.mark.slow
def test_reversed_ends_under_jit_show_in_the_status(key):
    fit = jax.jit(lambda upper: vbdr.fit(MODEL, vbdr.Data(X, Y, y_upper=upper), key, restarts=1))
    assert fit(Y - 1).status == vbdr.Status.NOT_FINITE


def test_a_subclass_with_its_own_likelihood_refuses_intervals(key):
    class Tempered(vbdr.NormalGammaExperts):
        def log_likelihood(self, prepared, block):
            return -((block.y[None] - block.x.linear(prepared.posterior.mean)) ** 2) / 4

    with pytest.raises(ValueError, match="y_upper"):
        vbdr.init(vbdr.MixtureOfExperts(2, experts=Tempered()), data(), key)
