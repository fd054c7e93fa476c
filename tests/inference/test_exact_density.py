"""The parts' densities at a point, against SciPy's."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import vbdr
from tests.support import slow_except, two_lines
from tests.zoo import ZOO, example
from vbdr.inference import target as exact
from vbdr.inference.target import Target

KEY = jax.random.key(0)
X, Y = two_lines()


def started(model, data):
    """Any posterior will do, and this one compiles soonest."""
    if isinstance(model, vbdr.LinearRegression | vbdr.LogisticRegression):
        return vbdr.init(model, data, KEY).posterior
    halves = np.eye(2)[(Y > 0).astype(int)][:, : model.count_components()] + 0.01
    halves /= halves.sum(1, keepdims=True)
    return vbdr.init(model, data, responsibilities=halves).posterior


def log_densities_of_experts(name, draw, rows):
    """`[K, N]`."""
    x, y, extras = rows.x, rows.y, rows.extras
    if name in ("vector", "gaussian"):
        x = np.ones((len(y), 1)) if x is None else x
        pairs = zip(draw["coefficients"], draw["noise_covariance"], strict=True)
        return np.stack([stats.multivariate_normal.logpdf(y - x @ b, cov=c) for b, c in pairs])
    mean = 0 if name == "scale" else np.atleast_2d(draw["coefficients"]) @ x.T
    scale, new = np.reshape(draw.get("noise_scale", 1), (-1, 1)), 0
    if "group_effects" in draw:
        groups, v = extras["groups"], x[:, : draw["group_effects"].shape[1]]
        mean = mean + (draw["group_effects"][groups] * v).sum(1) * (groups >= 0)
        new = (v @ draw["group_covariance"] * v).sum(1) * (groups < 0)
    if name == "glmm":
        z, shape = np.linspace(-8, 8, 801)[:, None, None], 1 / draw["dispersion"][:, None]
        each = stats.gamma.pdf(y, shape, scale=np.exp(mean + z * np.sqrt(new)) / shape)
        return np.log(integrate.trapezoid(each * stats.norm.pdf(z), dx=0.02, axis=0))
    return {
        "student": lambda: stats.t.logpdf(y, draw["df"][:, None], mean, scale),
        "spread": lambda: stats.norm.logpdf(
            y, mean, np.exp(draw["log_variance_coefficients"] @ x.T / 2)
        ),
        "poisson": lambda: stats.poisson.logpmf(y, extras["exposure"] * np.exp(mean)),
        "binomial": lambda: stats.binom.logpmf(
            y, extras["trials"], special.expit(mean + extras["offset"])
        ),
        "logistic": lambda: stats.bernoulli.logpmf(y, special.expit(mean)),
    }.get(name, lambda: stats.norm.logpdf(y, mean, np.sqrt(scale**2 + new)))()


def log_weights(draw, rows):
    if "gate_coefficients" in draw:
        return special.log_softmax(draw["gate_coefficients"] @ rows.x.T, 0)
    return np.log(np.reshape(draw.get("weights", 1), (-1, 1)))


def on_host(tree):
    widened = lambda a: np.asarray(a, float if jnp.issubdtype(a.dtype, jnp.floating) else int)
    return jax.tree.map(widened, tree)


def nth(draws, index):
    return on_host({name: values[index] for name, values in draws.items()})


NAMES = [name for name in ZOO if name not in ("eigen", "latent", "gp", "classes", "bouchard")]


@pytest.mark.parametrize("name", slow_except(NAMES, "tilted"))
def test_each_rows_log_likelihood(name):
    model, data = example(name)
    draws = vbdr.sample_posterior(model, started(model, data), KEY, 3, mean_field=True)
    weights = np.arange(120) % 3
    found = vbdr.log_likelihood(model, draws, data.replace(weights=weights))
    draw, rows = nth(draws, 2), on_host(data)
    joint = log_weights(draw, rows) + log_densities_of_experts(name, draw, rows)
    np.testing.assert_allclose(found[2], weights * special.logsumexp(joint, 0), 2e-4, 2e-4)


def test_an_interval_has_its_probability():
    lower, upper = np.where(Y < -2, -np.inf, Y), np.where(Y > 2, np.inf, Y + (X[:, 1] > 0))
    draw = {"coefficients": np.array([[0.5, 1, 0]]), "noise_scale": np.array([2.0])}
    draws = {name: values[None] for name, values in (draw | {"weights": np.ones(1)}).items()}
    model = vbdr.MixtureOfExperts(1, vbdr.DirichletGate())
    found = vbdr.log_likelihood(model, draws, vbdr.Data(X, lower, y_upper=upper))
    noise = stats.norm(X @ draw["coefficients"][0], 2)
    expected = np.where(lower == upper, noise.pdf(Y), noise.cdf(upper) - noise.cdf(lower))
    np.testing.assert_allclose(found[0], np.log(expected), 1e-4, 1e-5)


def with_classes(draw, rows, kept):
    """The log-likelihood of the `kept` rows."""
    each, groups = log_densities_of_experts("classes", draw, rows) * kept, rows.extras["groups"]
    sums = [each[:, groups == j].sum(1) for j in range(6)] + list(each[:, groups < 0].T)
    return special.logsumexp(np.log(draw["weights"]) + sums, 1).sum()


def test_with_classes_a_row_is_scored_given_the_rest_of_its_group():
    model, data = example("classes")
    draw = {
        "coefficients": [[0.2, 1, 0], [0, 0.8, 0.1]],
        "noise_scale": [2, 2.1],
        "weights": [0.3, 0.7],
    }
    draws, rows = {name: np.array([values]) for name, values in draw.items()}, on_host(data)
    whole = with_classes(nth(draws, 0), rows, 1)
    expected = [whole - with_classes(nth(draws, 0), rows, kept) for kept in 1 - np.eye(120)]
    np.testing.assert_allclose(vbdr.log_likelihood(model, draws, data)[0], expected, atol=1e-4)


# With priors that are given in the data's units, the whole density can be written out.
NOISE = {"prior_rate": 0.7, "resolution": 0.0}
NORMAL = {"prior_mean": 0.3, "prior_precision": 0.5}
SOFTMAX = vbdr.SoftmaxGate(prior_scale=2.0)
GIVEN = {
    "tilted": vbdr.MixtureOfExperts(2, SOFTMAX, vbdr.NormalGammaExperts(**NORMAL, **NOISE)),
    "student": vbdr.MixtureOfExperts(2, SOFTMAX, vbdr.StudentExperts(**NORMAL, **NOISE)),
    "classes": ZOO["classes"].replace(experts=vbdr.NormalGammaExperts(**NORMAL, **NOISE)),
    "poisson": vbdr.MixtureOfExperts(2, SOFTMAX, vbdr.PoissonExperts(**NORMAL)),
    "mixed": vbdr.MixtureOfExperts(
        2, SOFTMAX, vbdr.MixedEffectsExperts(6, (0, 1), **NORMAL, **NOISE)
    ),
    "vector": vbdr.MixtureOfExperts(2, SOFTMAX, vbdr.NormalWishartExperts(0.3, 0.5, 4.0, 0.7, 0.0)),
}


def free_values(name, draw):
    """Those in which `log_prior` is a density."""
    gate = draw["weights"][:1] if "weights" in draw else np.diff(draw["gate_coefficients"], axis=0)
    values = [gate, draw["coefficients"], draw.get("noise_scale", np.ones(0)) ** -2]
    values += [draw.get("df", [])[:1], draw.get("group_effects", [])]
    for key in {"noise_covariance", "group_covariance"} & set(draw):
        values.append(draw[key][..., *np.tril_indices(2)])
    return np.concatenate([np.ravel(each) for each in values])


def log_prior(name, draw, posterior):
    beta, scale = draw["coefficients"], draw.get("noise_scale", np.ones(2))
    if "weights" in draw:
        total = stats.beta.logpdf(draw["weights"][0], 0.5, 0.5)
    else:
        total = stats.norm.logpdf(np.diff(draw["gate_coefficients"], axis=0), 0, 8**0.5).sum()
    if name == "vector":
        for b, covariance in zip(beta, draw["noise_covariance"], strict=True):
            total += stats.invwishart.logpdf(covariance, 4, 0.7 * np.eye(2))
            total += stats.multivariate_normal.logpdf(b - 0.3, cov=2 * covariance).sum()
        return total
    total += stats.norm.logpdf(beta, 0.3, 2**0.5 * (1 if name == "mixed" else scale[:, None])).sum()
    total += stats.gamma.logpdf(scale**-2, 2, scale=1 / 0.7).sum()
    total += stats.gamma.logpdf(draw.get("df", [1])[0], 2, scale=30)
    if name == "mixed":
        total += stats.multivariate_normal.logpdf(
            draw["group_effects"], cov=draw["group_covariance"]
        ).sum()
        units = posterior.experts.units
        back = np.linalg.inv(units.x.of_columns((0, 1)).matrix * units.y.scale)
        spread = np.sqrt(np.diag(back.T @ draw["group_covariance"] @ back))
        total += stats.t.logpdf(spread, 3, 0, 2.5 * posterior.experts.standard.effects.unit).sum()
        total -= 2 * np.log(spread).sum()  # from two deviations and a correlation to a covariance
    return total


@pytest.mark.slow
@pytest.mark.parametrize("name", slow_except(GIVEN, "tilted"))
def test_the_whole_density_with_its_jacobian(name, float64):
    model, data = GIVEN[name], example(name)[1]
    posterior, rows = started(model, data), on_host(data)
    target = Target.of(model, posterior, np.array([1, 0]), exact.weighted_rows(data), 64)
    centre = np.concatenate(exact.centre(target)[:2])
    points = centre + 0.2 * np.random.default_rng(0).normal(size=(4, len(centre)))
    gaps = []
    for point, found in zip(points, exact.log_densities(target, points), strict=True):
        near = point + 1e-6 * np.eye(len(point) + 1, len(point), -1)
        draws = exact.named(target, near, np.zeros((len(near), 0)))
        values = np.stack([free_values(name, nth(draws, i)) for i in range(len(near))])
        draw, jacobian = nth(draws, 0), (values[1:] - values[0]) / 1e-6
        if name == "classes":
            expected = with_classes(draw, rows, 1)
        else:
            joint = log_weights(draw, rows) + log_densities_of_experts(name, draw, rows)
            expected = special.logsumexp(joint, 0).sum()
        expected += log_prior(name, draw, posterior) + np.linalg.slogdet(jacobian)[1]
        gaps.append(found - expected)
    assert np.isfinite(gaps).all() and np.ptp(gaps) < 1e-3


class OffsetExperts(vbdr.NormalGammaExperts):
    def extra_names(self):
        return ("offset",)

    def shifted(self, block):
        return dataclasses.replace(block, y=block.y - block.extras["offset"])

    def start(self, sample, counts):
        return super().start(self.shifted(sample), counts)

    def log_likelihood(self, prepared, block):
        return super().log_likelihood(prepared, self.shifted(block))

    def statistics(self, prepared, block, counts):
        return super().statistics(prepared, self.shifted(block), counts)


class RestatedExperts(OffsetExperts):
    def log_density(self, draw, block):
        return vbdr.NormalGammaExperts.log_density(self, draw, self.shifted(block))


class TemperedGate(vbdr.DirichletGate):
    def divergence(self, posterior):
        return 2 * super().divergence(posterior)


@pytest.mark.slow
def test_a_subclass_with_new_mathematics_must_restate_the_hook():
    offset = 3 * X[:, 2] ** 2
    plain, data = vbdr.MixtureOfExperts(1, vbdr.DirichletGate()), vbdr.Data(X, Y)
    posterior, shifted = started(plain, data), vbdr.Data(X, Y + offset, offset=offset)
    with pytest.raises(TypeError, match="needs `log_density`, which OffsetExperts"):
        vbdr.sample_posterior(plain.replace(experts=OffsetExperts()), posterior, KEY, data=shifted)
    with pytest.raises(TypeError, match="needs `unconstrained`, which TemperedGate"):
        vbdr.sample_posterior(plain.replace(gate=TemperedGate()), posterior, KEY, data=data)
    right = vbdr.sample_posterior(plain, posterior, KEY, data=data)
    found = vbdr.sample_posterior(
        plain.replace(experts=RestatedExperts()), posterior, KEY, data=shifted
    )
    np.testing.assert_allclose(
        found["coefficients"].std(0), right["coefficients"].std(0), rtol=0.02
    )
