"""What the Student, heteroscedastic, Poisson and mixed-effects experts all promise."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, special, stats

import vbdr
from tests.support import (
    approx,
    assert_matches_monte_carlo,
    assert_never_falls,
    slow_except,
    standard,
    two_lines,
)
from tests.zoo import ZOO, arrange, example
from vbdr.extend import Block

NAMES = ["student", "spread", "poisson", "mixed"]
X, Y = two_lines()


@pytest.fixture(scope="module", params=NAMES)
def exact(request):
    """A fit in float64, to its last digits."""
    with jax.enable_x64(True):
        model, data = example(request.param)
        result = vbdr.fit(model, data, jax.random.key(0), restarts=1, tol=1e-14, max_steps=2000)
        draws = vbdr.sample_posterior(
            model, result.posterior, jax.random.key(1), 20_000, mean_field=True
        )
    return request.param, model, data, result.posterior, jax.tree.map(np.asarray, draws)


@pytest.mark.slow
def test_the_updates_stop_where_the_elbo_is_flat(exact, float64):
    _, model, data, posterior, _ = exact
    slopes = jax.jit(jax.grad(lambda q: vbdr.elbo(model, data, posterior.replace(experts=q))))
    flat = jax.tree.map(np.multiply, *standard((slopes(posterior.experts), posterior.experts)))
    for path, values in jax.tree.leaves_with_path(flat):
        assert np.abs(values).max() < 1e-3, jax.tree_util.keystr(path)


def test_the_expected_log_likelihood_is_that_of_draws(exact, float64):
    name, model, data, posterior, draws = exact
    experts, rows = model.experts, jax.tree.map(lambda array: np.asarray(array[:12]), data)
    found = experts.log_likelihood(experts.prepare(posterior.experts), Block.of(rows))
    mean = draws["coefficients"] @ rows.x.T
    if name == "poisson":
        samples = stats.poisson.logpmf(rows.y, rows.extras["exposure"] * np.exp(mean))
    elif name == "spread":
        scale = np.exp(draws["log_variance_coefficients"] @ rows.x.T / 2)
        samples = stats.norm.logpdf(rows.y, mean, scale)
    elif name == "mixed":
        groups = rows.extras["groups"]
        mean += (draws["group_effects"][:, groups] * rows.x[:, :2]).sum(-1)[:, None]
        samples = stats.norm.logpdf(rows.y, mean, draws["noise_scale"][..., None])
        found, samples = found[:, groups >= 0], samples[..., groups >= 0]
    else:  # the latent precision u is integrated out of exp(E ln p(y | u)), by quadrature
        df, scale = float(posterior.experts.df), draws["noise_scale"][..., None]
        u, step = np.exp(np.linspace(-12, 4, 2000))[:, None, None], 16 / 1999
        expected = np.log(u / (2 * np.pi)) / 2 - np.log(scale).mean(0)
        expected = expected - u * (((rows.y - mean) / scale) ** 2).mean(0) / 2
        prior = stats.gamma.logpdf(u, df / 2, scale=2 / df) + np.log(u * step)
        np.testing.assert_allclose(found, special.logsumexp(expected + prior, 0), 0.01, 0.005)
        return
    assert_matches_monte_carlo(found, samples)


def log_ratio_of_coefficients(values, mean, covariance, learned):
    """ln q − ln p for draws `[draws, 2, D]`, with the penalty on the learned precisions."""
    flat, (average, deviation) = values.reshape(len(values), -1), np.asarray(learned.precisions)
    prior = np.kron(np.ones((2, 2)), np.diag(1 / average))
    prior += np.kron(np.eye(2) - 1 / 2, np.diag(1 / deviation))
    hyperprior = stats.gamma(1.5, scale=2 / np.asarray(learned.usual_squares))
    penalty = hyperprior.logpdf(1 / learned.usual_squares) - hyperprior.logpdf(learned.precisions)
    log_q = stats.multivariate_normal.logpdf(flat, np.ravel(mean), covariance)
    return log_q - stats.multivariate_normal.logpdf(flat, cov=prior) + penalty.sum()


def divergence_of_mixed_effects(q, draws):
    beta, effects, tau = draws["coefficients"], draws["group_effects"], draws["noise_scale"] ** -2
    covariance = np.linalg.inv(q.precision_factor @ q.precision_factor.T)
    samples = log_ratio_of_coefficients(beta, q.mean, covariance, q.prior.coefficients)
    samples += stats.gamma.logpdf(tau, q.concentration, scale=1 / q.rate).sum(1)
    samples -= stats.gamma.logpdf(tau, 2, scale=1 / q.prior.rate).sum(1)
    samples -= stats.multivariate_normal.logpdf(effects, cov=q.group_covariance).sum(1)
    # The effects' entropy given the coefficients, from the draws' own joint covariance.
    joint = np.cov(np.c_[beta.reshape(-1, 6), effects.reshape(-1, 12)].T)
    whole, part = (stats.multivariate_normal(cov=c).entropy() for c in (joint, joint[:6, :6]))
    usual = np.diag((0.1 * q.effects.unit) ** 2)
    ratios = np.linalg.eigvals(np.linalg.solve(q.group_covariance, usual)).real
    return samples.mean() - (whole - part) + 0.01 * (ratios - 1 - np.log(ratios)).sum() / 2


def test_the_divergence_is_that_of_draws(exact, float64, key):
    name, model, _, posterior, _ = exact
    q, found = posterior.experts.standard, model.experts.divergence(posterior.experts)
    draw = jax.jit(jax.vmap(lambda key: model.experts.draw(q, key)))
    draws = jax.tree.map(np.asarray, draw(jax.random.split(key, 20_000)))
    own = lambda name, q: log_ratio_of_coefficients(
        draws[name], q.mean, linalg.block_diag(*q.covariance), q.prior
    )
    if name == "student":
        penalty = -np.diff(stats.gamma.logpdf([30, q.df], 2, scale=30))[0]
        assert found == approx(vbdr.NormalGammaExperts().divergence(posterior.experts) + penalty)
    elif name == "mixed":
        assert found == approx(divergence_of_mixed_effects(q, draws), abs=0.1)
    elif name == "poisson":
        assert_matches_monte_carlo(found, own("coefficients", q))
    else:
        spread = own("log_variance_coefficients", q.log_variance)
        assert_matches_monte_carlo(found, own("coefficients", q) + spread)


def test_the_predictive_is_the_average_over_draws(exact, float64):
    name, model, data, posterior, draws = exact
    rows = jax.tree.map(np.asarray, data)
    mean, y = draws["coefficients"][:4000] @ rows.x.T, rows.y
    draws = jax.tree.map(lambda values: values[:4000], draws)
    if name == "poisson":
        each = stats.poisson.pmf(y, rows.extras["exposure"] * np.exp(mean))
    elif name == "spread":
        each = stats.norm.pdf(y, mean, np.exp(draws["log_variance_coefficients"] @ rows.x.T / 2))
    elif name == "student":
        each = stats.t.pdf(y, draws["df"][..., None], mean, draws["noise_scale"][..., None])
    else:
        groups, v = rows.extras["groups"], rows.x[:, :2]
        own = (draws["group_effects"][:, groups] * v).sum(-1) * (groups >= 0)
        new = (v @ np.asarray(posterior.experts.group_covariance) * v).sum(1) * (groups < 0)
        each = stats.norm.pdf(
            y, mean + own[:, None], np.sqrt(draws["noise_scale"][..., None] ** 2 + new)
        )
    dist = vbdr.predict(model, posterior, data.x, **data.extras)
    expected = np.log((np.asarray(dist.weights).T * each.mean(0)).sum(0))
    assert np.abs(dist.log_prob(y) - expected).mean() < 0.01


@pytest.mark.slow
def test_bands_follow_the_kind_of_expert(exact, float64, key):
    name, model, data, posterior, plain = exact
    draws = jax.tree.map(np.asarray, vbdr.sample_posterior(model, posterior, key, 400, data=data))
    assert {n: v.shape[1:] for n, v in draws.items()} == {n: v.shape[1:] for n, v in plain.items()}
    x, options = X[:4], {"of": "cdf", "at": 3.0}
    mean = draws["coefficients"] @ x.T
    if name == "poisson":
        each, options["exposure"] = stats.poisson.cdf(3, 2 * np.exp(mean)), 2.0
    elif name == "spread":
        each = stats.norm.cdf(3, mean, np.exp(draws["log_variance_coefficients"] @ x.T / 2))
    elif name == "student":
        each = stats.t.cdf(3, draws["df"][..., None], mean, draws["noise_scale"][..., None])
    else:
        with pytest.raises(ValueError, match="only the mean has a band"):
            vbdr.credible_band(draws, x, **options)
        each, options = mean, {}
    values = (special.softmax(draws["gate_coefficients"] @ x.T, 1) * each).sum(1)
    expected = np.quantile(values, [0.05, 0.5, 0.95], axis=0)
    np.testing.assert_allclose(vbdr.credible_band(draws, x, **options), expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", slow_except(NAMES, "poisson"))
def test_the_gradient_through_a_fit_equals_differences(name, float64, key):
    model, data = example(name)
    start = vbdr.fit(model, data, key, restarts=1).posterior

    def problem(t):
        experts = model.experts.replace(prior_precision=jnp.exp(t[0]))
        return model.replace(experts=experts), data.replace(weights=jnp.exp(t[1] * X[:, 2]))

    @jax.jit
    @jax.value_and_grad
    def score(t):
        posterior = vbdr.fit(*problem(t), posterior=start, tol=0, max_steps=300).posterior
        return vbdr.predict(model, posterior, data.x, **data.extras).log_prob(data.y + 1).mean()

    differences = [(score(1e-3 * e)[0] - score(-1e-3 * e)[0]) / 2e-3 for e in np.eye(2)]
    np.testing.assert_allclose(score(np.zeros(2))[1], differences, rtol=5e-3, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", slow_except(NAMES, "mixed"))
def test_streams_and_padding_change_nothing(name, key):
    model, data = example(name)
    whole = vbdr.fit(model, data, key, restarts=1)
    halves = [arrange(name, X[rows], Y[rows]) for rows in (slice(50), slice(50, None))]
    assert vbdr.fit(model, halves, posterior=whole.posterior).elbo == approx(whole.elbo, abs=0.01)
    padded = jax.tree.map(lambda a: np.concatenate([a, np.full_like(a[:8], -7)]), data)
    padded = padded.replace(weights=np.arange(128) < 120)
    assert vbdr.fit(model, padded, key, restarts=1).elbo == approx(whole.elbo, abs=1e-3)
    draws = [vbdr.sample_posterior(model, whole.posterior, key, 9, data=d) for d in (data, padded)]
    np.testing.assert_allclose(*(each["coefficients"] for each in draws), rtol=1e-3, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "gate"),
    list(zip(NAMES, [vbdr.SpikeSlabGate(), vbdr.DirichletGate()] * 2, strict=True)),
)
def test_spare_experts_empty_under_other_gates(name, gate, key):
    x, y = two_lines(rows=1000)
    data = arrange(name, x, y)
    if name == "poisson":
        data = data.replace(
            y=np.random.default_rng(0).poisson(np.where(y > 0, 30, 3)), exposure=None
        )
    model = vbdr.MixtureOfExperts(4, gate, ZOO[name].experts)
    result = vbdr.fit(model, data, key, restarts=2)
    assert_never_falls(np.asarray(result.history), 1000)
    assert (vbdr.responsibilities(model, data, result.posterior).sum(0) > 20).sum() == 2


@pytest.mark.slow
@pytest.mark.parametrize("name", slow_except(NAMES, "poisson"))
def test_corrected_intervals_cover(name, key):
    truth, covered = np.array([[2.0, 0.3, -0.3], [0.5, -0.4, 0.4]]), []
    for seed in range(150):
        generator = np.random.default_rng(seed)
        x = np.c_[np.ones(240), generator.normal(size=(240, 2))]
        mean = (x * truth[(generator.random(240) > special.expit(x[:, 1])).astype(int)]).sum(1)
        groups, noise = np.arange(240) % 6, 0.3 * generator.normal(size=240)
        effects = (x[:, :2] * generator.normal(0, 0.3, (6, 2))[groups]).sum(1)
        data = {
            "student": vbdr.Data(x, mean + 0.3 * generator.standard_t(3, 240)),
            "spread": vbdr.Data(x, mean + noise * np.exp(0.4 * x[:, 2])),
            "poisson": vbdr.Data(
                x, generator.poisson(2 * np.exp(mean)), exposure=np.full(240, 2.0)
            ),
            "mixed": vbdr.Data(x, mean + effects + noise, groups=groups),
        }[name]
        posterior = vbdr.fit(ZOO[name], data, key, restarts=1).posterior
        draws = vbdr.sample_posterior(ZOO[name], posterior, jax.random.key(seed), data=data)
        draws = np.asarray(draws["coefficients"])
        lower, upper = np.quantile(draws[:, np.argsort(-draws.mean(0)[:, 0])], [0.05, 0.95], 0)
        covered.append((lower < truth) & (truth < upper))
    assert 0.87 <= np.mean(covered) <= 0.93


@pytest.mark.parametrize(
    ("name", "field", "value", "message"),
    slow_except(
        [
            ("poisson", "y", -1, "is negative"),
            ("poisson", "y", 0.5, "is not whole"),
            ("poisson", "exposure", 0, "exposure is not positive"),
            ("mixed", "groups", 6, "from 0 to 5 nor −1 for a new group"),
            ("mixed", "groups", -2, "from 0 to 5 nor −1 for a new group"),
        ]
    ),
)
def test_bad_rows_are_counted_and_show_in_the_status_under_jit(name, field, value, message, key):
    model, data = example(name)
    posterior = vbdr.fit(model, data, key, restarts=1).posterior
    values = np.array(data.y if field == "y" else data.extras[field])
    values[[5, 70]] = value
    bad, pattern = (
        data.replace(**{field: values}),
        f"{message} in 2 of 120 rows, the first at index 5",
    )
    with pytest.raises(ValueError, match=pattern):
        vbdr.fit(model, bad, key)
    if field != "y":
        with pytest.raises(ValueError, match=pattern):
            vbdr.predict(model, posterior, bad.x, **bad.extras)
    assert status_under_jit(model, data, posterior) == vbdr.Status.RUNNING
    assert status_under_jit(model, bad, posterior) == vbdr.Status.NOT_FINITE


@jax.jit
def status_under_jit(model, data, posterior):
    return vbdr.status(model, vbdr.init(model, data, posterior=posterior))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: vbdr.StudentExperts(0), "df must be positive"),
        (lambda: vbdr.PoissonExperts(None), "prior_mean cannot be learned"),
        (lambda: vbdr.HeteroscedasticExperts(log_variance_prior_precision=-1), "must be positive"),
        (lambda: vbdr.MixedEffectsExperts(0), "num_groups must be at least 1"),
        (lambda: vbdr.MixedEffectsExperts(3, 1), "must list positions"),
        (lambda: vbdr.MixedEffectsExperts(3, (1, 1)), "names a column twice"),
    ],
)
def test_bad_settings(make, message):
    with pytest.raises(ValueError, match=message):
        make()
