"""Experts for any likelihood, against SciPy, statsmodels and lme4's published fits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpyro import distributions
from scipy import optimize, special, stats
from statsmodels.othermod.betareg import BetaModel

import vbdr
from tests.support import approx, rdatasets, slow_except
from vbdr.families.likelihood import Needs
from vbdr.families.supplied import family_of

KEY = jax.random.key(0)
T = np.random.default_rng(1).normal(size=400)
X = np.c_[np.ones(400), T]


def bernoulli(logit):
    return distributions.Bernoulli(logits=logit)


def cauchy(location, log_scale):
    return distributions.Cauchy(location, jnp.exp(log_scale))


def weibull(log_scale, log_shape):
    return distributions.Weibull(jnp.exp(log_scale), jnp.exp(log_shape))


def fitted(family, data, count=1, **options):
    model = vbdr.MixtureOfExperts(count, vbdr.DirichletGate(), vbdr.GLMExperts(family, **options))
    return model, vbdr.fit(model, data, KEY).posterior


@pytest.fixture
def generator():
    return np.random.default_rng(0)


# SciPy's log density in the two predictors, some values of y, and the widest first predictor.
DENSITIES = {
    "binomial": (
        lambda y, t, s: y * t - 7 * np.logaddexp(0, t) + np.log(special.comb(7, y)),
        [0, 3, 7],
        400,
    ),
    "poisson": (lambda y, t, s: stats.poisson.logpmf(y, np.exp(t)), [0, 1, 40], 4),
    "negative_binomial": (
        lambda y, t, s: stats.nbinom.logpmf(y, np.exp(-s), special.expit(-t - s)),
        [0, 1, 40],
        9,
    ),
    "gamma": (
        lambda y, t, s: stats.gamma.logpdf(y, np.exp(-s), scale=np.exp(t + s)),
        [0.01, 1, 40],
        4,
    ),
    "beta": (
        lambda y, t, s: stats.beta.logpdf(
            y, special.expit(t) / np.exp(s), special.expit(-t) / np.exp(s)
        ),
        [0.01, 0.5, 0.9],
        1,
    ),
    bernoulli: (lambda y, t, s: y * t - np.logaddexp(0, t), [0, 1, 1], 9),
    weibull: (
        lambda y, t, s: stats.weibull_min.logpdf(y, np.exp(s), scale=np.exp(t)),
        [0.1, 1, 5],
        1,
    ),
}


@pytest.mark.parametrize("name", DENSITIES)
def test_the_expected_log_density_and_its_slopes(name):
    """Under narrow predictors, where a quick rule serves, and under wide ones."""
    (density, y, widest), family = DENSITIES[name], family_of(name)
    count, y = 1 + len(family.further_names), np.array(y, float)
    z, w = np.linspace(-10, 10, 2001), np.polynomial.hermite_e.hermegauss(9)
    weights = np.outer(stats.norm.pdf(z), w[1]) / np.outer(stats.norm.pdf(z), w[1]).sum()

    def exact(m, s, v, u):
        each = density(y[:, None, None], (m + v**0.5 * z)[:, None], s + u**0.5 * w[0])
        return (weights * each).sum((1, 2))

    @jax.jit
    def terms(point):
        means, variances = (list(half[:count, None, None]) for half in point.reshape(2, 2))
        needs = Needs([jnp.ones(())] * count, jnp.ones((1, 1), bool), jnp.zeros((1, 3), bool))
        means[0], variances[0] = (jnp.broadcast_to(a[0], (1, 3)) for a in (means, variances))
        return family.terms(
            jnp.asarray(y)[None], means, variances, {"trials": jnp.full((1, 3), 7.0)}, needs
        )

    for point in np.array([[0.7, -1.0, 0.002, 0.001], [-0.4, -0.5, widest, 0.04]]):
        found, steps = terms(jnp.asarray(point)), 1e-5 * np.eye(4)
        slopes = [(exact(*(point + step)) - exact(*(point - step))) / 2e-5 for step in steps]
        np.testing.assert_allclose(found.expected[0], exact(*point), rtol=5e-4, atol=1e-4)
        for j in range(count):
            np.testing.assert_allclose(found.slopes[j][0], slopes[j], rtol=3e-3, atol=3e-3)
            np.testing.assert_allclose(
                found.curvatures[j][0], -2 * slopes[2 + j], rtol=0.02, atol=3e-3
            )


def real_table(family):
    """x and y in their raw units, any further arrays, and statsmodels' fit."""
    if family == "binomial":
        frame = rdatasets.data("MASS", "menarche")
        x, y, n = sm.add_constant(frame[["Age"]]), frame["Menarche"], frame["Total"]
        return x, y, {"trials": n}, sm.GLM(np.c_[y, n - y], x, sm.families.Binomial()).fit()
    if family in ("poisson", "negative_binomial"):
        frame = rdatasets.data("pscl", "bioChemists")
        x, y, offset = sm.add_constant(frame[["ment"]]), frame["art"], frame["phd"] / 10
        kind = sm.Poisson if family == "poisson" else sm.NegativeBinomial
        return x, y, {"offset": offset}, kind(y, x, offset=offset).fit(disp=0)
    if family == "gamma":
        frame = rdatasets.data("AER", "HousePrices")
        x, y = sm.add_constant(frame[["lotsize"]]), frame["price"]
        return x, y, {}, sm.GLM(y, x, sm.families.Gamma(sm.families.links.Log())).fit()
    frame = rdatasets.data("betareg", "FoodExpenditure")
    x, y = sm.add_constant(frame[["income"]]), frame["food"] / frame["income"]
    return x, y, {}, BetaModel(y, x).fit(disp=0)


@pytest.mark.parametrize(
    "family",
    slow_except(["binomial", "poisson", "negative_binomial", "gamma", "beta"], "binomial"),
)
def test_one_expert_is_statsmodels_fit(family):
    x, y, extras, peer = real_table(family)
    model, posterior = fitted(family, data := vbdr.Data(x, y, **extras))
    params, errors = np.asarray(peer.params), np.asarray(peer.bse)
    assert (np.abs(posterior.experts.mean[0] - params[:2]) < 0.1 * errors[:2]).all()
    draws = vbdr.sample_posterior(model, posterior, KEY, 4000, data=data)
    np.testing.assert_allclose(draws["coefficients"][:, 0].std(0), errors[:2], rtol=0.08)
    if family == "negative_binomial":
        assert posterior.experts.dispersion[0] == approx(params[2], abs=0.2 * errors[2])
        assert draws["dispersion"].std() == approx(errors[2], rel=0.08)


@pytest.mark.slow
def test_cattle_herds_are_glmers_fit():
    """lme4 gives these for cbind(incidence, size - incidence) ~ period + (1 | herd)."""
    herds = rdatasets.data("lme4", "cbpp")
    x = np.column_stack([np.ones(56), *(herds["period"] == period for period in (2, 3, 4))])
    data = vbdr.Data(x, herds["incidence"], trials=herds["size"], groups=herds["herd"] - 1)
    model, posterior = fitted("binomial", data, num_groups=15)
    q, errors = posterior.experts, np.array([0.2312, 0.3032, 0.3228, 0.4220])
    assert (np.abs(q.mean[0] - np.array([-1.3983, -0.9919, -1.1282, -1.5797])) < 0.2 * errors).all()
    assert q.group_covariance[0, 0] ** 0.5 == approx(0.6421, rel=0.1)
    draws = vbdr.sample_posterior(model, posterior, KEY, 4000, data=data)
    np.testing.assert_allclose(draws["coefficients"][:, 0].std(0), errors, rtol=0.15)
    assert draws["group_effects"].shape == (4000, 15, 1)
    known, new = vbdr.predict(model, posterior, x[[0, 0]], trials=[30, 30], groups=[0, -1]).std()
    assert new > known


@pytest.mark.slow
def test_groups_of_one_row_may_have_codes_or_not(generator):
    """Either way the fit is a Poisson-lognormal regression. Many of the groups are all zero."""
    y = generator.poisson(np.exp(0.5 * T + 1.2 * generator.normal(size=400)))
    z, w = np.polynomial.hermite_e.hermegauss(80)
    each = lambda t: stats.poisson.pmf(y[:, None], np.exp((X @ t[:2])[:, None] + t[2] * z)) @ w
    best = optimize.minimize(lambda t: -np.log(each(t)).sum(), [0, 0.5, 1], method="Nelder-Mead").x
    found = []
    for groups in (np.arange(400), np.full(400, -1)):
        model, posterior = fitted("poisson", data := vbdr.Data(X, y, groups=groups), num_groups=400)
        q, draws = posterior.experts, vbdr.sample_posterior(model, posterior, KEY, 4000, data=data)
        np.testing.assert_allclose(np.r_[q.mean[0], q.group_covariance[0] ** 0.5], best, atol=0.06)
        found.append(np.r_[vbdr.elbo(model, data, posterior), draws["coefficients"].std(0)[0]])
    assert found[0][0] == approx(found[1][0], abs=0.1)
    np.testing.assert_allclose(found[0][1:], found[1][1:], rtol=0.1)


@pytest.mark.slow
def test_no_optimiser_improves_on_a_weakly_known_spread_of_groups(float64):
    """Here a step that lets the effects lag behind Σ is refused, and the fit stops early."""

    @jax.jit
    @jax.value_and_grad
    def loss(flat, model, data, posterior):
        q = posterior.experts.standard
        scale, mean, root = jnp.split(flat[2:], [1, 41])
        effects = q.effects.replace(
            scale=jnp.exp(scale)[None], mean=mean[:, None], root=jnp.exp(root)[:, None, None]
        )
        q = posterior.experts.replace(standard=q.replace(mean=flat[None, :2], effects=effects))
        return -vbdr.elbo(model, data, posterior.replace(experts=q))

    for seed in range(8):
        generator, groups = np.random.default_rng(seed), np.arange(400) % 40
        y = generator.random(400) < special.expit(2.5 + T / 2 + generator.normal(size=40)[groups])
        model, posterior = fitted("binomial", data := vbdr.Data(X, y, groups=groups), num_groups=40)
        q, given = posterior.experts.standard, (model, data, posterior)
        parts = q.mean, np.log(q.effects.scale), q.effects.mean, np.log(q.effects.root)
        best = optimize.minimize(loss, np.concatenate(parts, None), given, "L-BFGS-B", jac=True)
        assert -best.fun == approx(vbdr.elbo(*given), abs=0.02)


@pytest.mark.slow
def test_a_dispersion_that_follows_x(generator):
    shape = np.exp(1 + 0.5 * T)
    y, raw = 1e6 * generator.gamma(shape, np.exp(0.3 * T) / shape), X * [1, 100] + [0, 2000]
    gamma = lambda t: stats.gamma(np.exp(-X @ t[2:]), scale=1e6 * np.exp(X @ (t[:2] + t[2:])))
    best = optimize.minimize(lambda t: -gamma(t).logpdf(y).sum(), np.zeros(4)).x
    model, posterior = fitted("gamma", data := vbdr.Data(raw, y), follows_x=(True, True))
    slopes = posterior.experts.predictors["log_dispersion"].mean[0]
    np.testing.assert_allclose(raw @ slopes, X @ best[2:], atol=0.03)
    draws = vbdr.sample_posterior(model, posterior, KEY, data=data)
    assert draws["log_dispersion_coefficients"][:, 0, 1].mean() == approx(slopes[1], rel=0.02)
    band = vbdr.credible_band(draws, raw[:3], "quantile", 0.9)
    np.testing.assert_allclose(band.median, gamma(best).ppf(0.9)[:3], rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(("centre", "unit"), [(0, 1e-6), (1e5, 1e3)])
def test_your_own_family_needs_no_units_and_need_not_be_concave(centre, unit, generator):
    y = np.where(generator.random(400) < 0.4, 2 * T, 1 - T) + 0.1 * generator.standard_cauchy(400)
    model, posterior = fitted(cauchy, vbdr.Data(X, centre + unit * y), 2)
    lines = (np.asarray(posterior.experts.mean, float) - [centre, 0]) / unit
    np.testing.assert_allclose(lines[lines[:, 1].argsort()], [[1, -1], [0, 2]], atol=0.04)
    scales = np.exp(posterior.experts.predictors["log_scale"].mean) / unit
    np.testing.assert_allclose(scales, 0.1, rtol=0.25)
    assert vbdr.sample_posterior(model, posterior, KEY, 5, mean_field=True)["log_scale"].shape == (
        5,
        2,
    )


@pytest.mark.slow
def test_a_supplied_family_is_saved_as_code_and_equals_the_built_in_one(generator, tmp_path):
    family = lambda logit, *, trials: distributions.Binomial(trials, logits=logit)
    trials = generator.integers(0, 9, 400)
    data = vbdr.Data(X, generator.binomial(trials, special.expit(T)), trials=trials)
    vbdr.save(fitted(family, data), tmp_path / "fit")
    with pytest.raises(ValueError, match=r"load\(path, family="):
        vbdr.load(tmp_path / "fit")
    ours, theirs = (
        vbdr.predict(*fit, X[:5], trials=np.full(5, 6)).prob(np.arange(8.0)[:, None])
        for fit in (fitted("binomial", data), vbdr.load(tmp_path / "fit", family=family))
    )
    np.testing.assert_allclose(ours, theirs, atol=1e-4)


def test_separated_and_all_zero_classes_are_finite_and_sensible():
    model, posterior = fitted("binomial", vbdr.Data(X, T > 0, trials=np.ones(400, int)))
    assert 10 < posterior.experts.mean[0, 1] < 50
    chances = vbdr.predict(model, posterior, [[1, -1], [1, 0], [1, 1]], trials=[1] * 3).mean()
    np.testing.assert_allclose(chances, [0, 0.5, 1], atol=0.2)
    model, posterior = fitted("binomial", vbdr.Data(X, 0 * T, trials=np.ones(400, int)))
    assert 0 < vbdr.predict(model, posterior, X, trials=np.ones(400, int)).mean().sum() < 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "family", slow_except(["binomial", "poisson", "negative_binomial"], "binomial")
)
def test_counts_in_the_billions(family, generator):
    extras = {"trials": np.full(400, 1e10)} if family == "binomial" else {}
    y = (
        generator.binomial(10**10, special.expit(0.3 * T - 1))
        if extras
        else generator.poisson(3e9 * np.exp(0.3 * T))
    )
    model, posterior = fitted(family, vbdr.Data(X, y, **extras))
    assert posterior.experts.mean[0, 1] == approx(0.3, abs=1e-5)
    dist = vbdr.predict(model, posterior, X, **extras)
    assert vbdr.metrics.coverage(dist, y) == approx(0.9, abs=0.05)


@pytest.mark.slow
def test_empty_experts_leave_the_prediction_alone(generator):
    y = generator.poisson(np.exp(np.where(generator.random(400) < 0.4, 3 + T, -1 - T)))
    two, six = (vbdr.predict(*fitted("poisson", vbdr.Data(X, y), count), X) for count in (2, 6))
    np.testing.assert_allclose(six.mean(), two.mean(), rtol=0.05)
    np.testing.assert_allclose(six.std(), two.std(), rtol=0.1)


def test_bands_of_a_binomial(generator):
    y = generator.binomial(5, special.expit(T))
    model, posterior = fitted("binomial", vbdr.Data(X, y, trials=np.full(400, 5)))
    draws = vbdr.sample_posterior(model, posterior, KEY, 200, mean_field=True)
    chances = special.expit(np.asarray(draws["coefficients"][:, 0]) @ X[:3].T + 0.5)
    expected = np.quantile(stats.binom.cdf(2, 6, chances), [0.05, 0.5, 0.95], axis=0)
    found = vbdr.credible_band(draws, X[:3], "cdf", 2.0, trials=6, offset=0.5)
    np.testing.assert_allclose(found, expected, atol=1e-4)
    with pytest.raises(ValueError, match="exposure applies only"):
        vbdr.credible_band(draws, X[:3], exposure=2.0)


@pytest.mark.parametrize(
    ("family", "value", "message"),
    [
        ("binomial", 2, "above trials=, which is 1 unless you give it,"),
        ("binomial", 0.5, "is not whole"),
        ("negative_binomial", -1, "is negative"),
        ("gamma", 0, "must be above 0, but is not"),
        ("beta", 1, "between 0 and 1, but does not"),
        (weibull, -1, "outside the family's support"),
        (bernoulli, 0.5, "outside the family's support"),
    ],
)
def test_a_y_outside_the_support_is_counted(family, value, message):
    y = np.full(400, 0.5 if family == "beta" else 1.0)
    y[[5, 70, 71]] = value
    with pytest.raises(ValueError, match=f"{message} in 2 of 400 rows, the first at index 5"):
        fitted(family, vbdr.Data(X, y, weights=np.arange(400) != 71))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: vbdr.GLMExperts("normal"), ValueError, "must be one of"),
        (lambda: vbdr.GLMExperts(lambda *etas: None), ValueError, "This one names 0"),
        (lambda: vbdr.GLMExperts("gamma", (True,)), ValueError, "each of the family's 2"),
        (lambda: vbdr.GLMExperts("gamma", (False, True)), ValueError, "True for the first"),
        (lambda: vbdr.GLMExperts("gamma", random_columns=(0, 1)), ValueError, "needs num_groups"),
        (lambda: fitted(lambda eta: eta, vbdr.Data(X, T)), TypeError, "with a log_prob"),
        (
            lambda: fitted(lambda eta, *, se: bernoulli(eta), vbdr.Data(X, T)),
            ValueError,
            "Pass se=",
        ),
        (lambda: fitted("beta", vbdr.Data(X, T, exposure=T**2)), TypeError, "'exposure'"),
        (lambda: fitted("binomial", vbdr.Data(X, T > 0, trials=T**2)), ValueError, "trials must"),
        (lambda: fitted("gamma", vbdr.Data(X, T**2), num_groups=4), ValueError, "each row's group"),
    ],
)
def test_bad_settings(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_a_prediction_needs_the_arrays_and_the_family_of_the_fit():
    model, posterior = fitted("binomial", vbdr.Data(X, T[::-1] < T, trials=np.full(400, 2)))
    with pytest.raises(ValueError, match="Pass trials="):
        vbdr.predict(model, posterior, X)
    with pytest.raises(ValueError, match=r"another model's|trials"):
        vbdr.predict(model.replace(experts=vbdr.GLMExperts("poisson")), posterior, X)


def test_a_curvature_that_is_not_concave_still_lowers_the_precision():
    prior, one = vbdr.extend.CoefficientPrior(np.zeros(()), np.ones(())), jnp.ones((1, 1))
    learned = vbdr.extend.LearnedPrior.first(vbdr.extend.Design(one))
    q = vbdr.extend.Coefficients(0 * one, 0.5 * one[None], learned)
    for curvature in (-0.9, -5.0):
        sums = vbdr.extend.NewtonSums(0 * one, curvature * one[None], abs(curvature) * one[0])
        new = prior.damped_update(q, prior.definite(q, sums), jnp.ones(()))
        assert 4 < new.covariance.item() <= 8
