"""Right answers: each case runs on the device in float32, and then on the CPU in float64.

A case is a function of the device's fit, which is None on the device itself. It returns its own fit
and its answers. The CPU computes most answers from the device's fit, so those differ by rounding
alone. Those named "own" come from each side's own fit, and show whether the device found as good
an optimum.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np

import vbdr

ROWS, HELD_OUT = 4000, 1000
# The largest gaps that pass. Densities and ELBOs are in nats per row, and the others have no unit.
# Rounding in float32 moves a log density by up to 1e-5, and TF32 has 13 bits fewer.
ALLOWED = {
    "ELBO": 5e-5,
    "log density": 2e-4,
    "quantile": 1e-4,
    "gradient": 0.01,
    "draws": 0.05,
    "own ELBO": 2e-3,
    "own score": 0.01,
    "converged": 0,
}
_NOISY = {"own ELBO": 0.01, "own score": 0.02}  # minibatches, and optimisers with a decaying rate
_ILL_CONDITIONED = {"log density": 1e-3, "quantile": 5e-4}  # as a kernel's matrix is
_TRAINED = {"own ELBO": np.inf, "own score": 0.05}  # networks, whose ELBO does not rank fits


class Case(NamedTuple):
    run: functools.partial
    allowed: dict


def rows(kind, seed=0, count=ROWS):
    """Two regimes under a gate, as the arguments of `Data`. Both sides get the same digits."""
    generator = np.random.default_rng(seed)
    noise = lambda *shape: generator.normal(size=(count, *shape))
    x = np.c_[np.ones(count), noise(2)]
    upper = x[:, 1] + generator.logistic(size=count) > 0
    mean = np.where(upper, 2 + x[:, 2], -2 - x[:, 1])
    y, groups, exposure = mean + 0.4 * noise(), np.arange(count) % 20, 1 + np.arange(count) % 3
    vector = np.c_[y, y / 2 + noise(), x[:, 2]]
    arrays = {
        "lines": {"x": x, "y": y},
        "wide": {"x": np.c_[x, noise(37)], "y": y},
        "censored": {"x": x, "y": y.clip(max=2), "y_upper": np.where(y > 2, np.inf, y)},
        "heavy": {"x": x, "y": mean + 0.3 * generator.standard_t(4, count)},
        "spread": {"x": x, "y": mean + 0.3 * np.exp(x[:, 2] / 3) * noise()},
        "counts": {
            "x": x,
            "y": generator.poisson(exposure * np.exp(2 + mean / 2)),
            "exposure": exposure,
        },
        "successes": {
            "x": x,
            "y": np.round(10 * exposure / (1 + np.exp(-y))),
            "trials": 10 * exposure,
        },
        "amounts": {"x": x, "y": np.exp(y / 2)},
        "shares": {"x": x, "y": 1 / (1 + np.exp(-y / 2))},
        "grouped counts": {
            "x": x,
            "y": np.round(np.exp(2 + y / 2 + np.cos(groups))),
            "groups": groups,
        },
        "classes": {"x": x, "y": x[:, 1] * (groups % 2) + y - mean, "groups": groups},
        "groups": {"x": x, "y": y + np.cos(groups), "groups": groups},
        "vector": {"x": x, "y": vector[:, :2]},
        "curve": {"x": x[:, 1:2], "y": np.sin(2 * x[:, 1]) + 0.3 * noise()},
        "binary": {"x": x, "y": upper},
        "points": {"y": np.c_[vector[:, :2] + 6 * upper[:, None], x[:, 2]]},
        "scales": {"y": np.where(upper, 3, 0.3) * noise()},
    }[kind]
    digits = lambda name, a: a if name == "groups" else a.astype(np.float32).astype(float)
    return {name: digits(name, array) for name, array in arrays.items()}


def _key():
    return jax.random.key(0)


def _theirs_or(own, theirs):
    wide = lambda array: array.astype(float) if array.dtype.kind == "f" else array
    return own if theirs is None else jax.tree.map(wide, theirs)


def _predict(model, posterior, arrays):
    given = {name: array for name, array in arrays.items() if name not in ("y", "y_upper")}
    return vbdr.predict(model, posterior, **given)


def plainly(model, arrays):
    return vbdr.fit(model, vbdr.Data(**arrays), _key())


def under_jit(model, arrays):
    return jax.jit(vbdr.fit)(model, vbdr.Data(**arrays), _key())


def by_minibatches(model, arrays):
    return vbdr.fit(model, vbdr.Data(**arrays), _key(), batch_size=512)


def streamed(model, arrays):
    batch = lambda at: vbdr.Data(**{name: a[at : at + 1000] for name, a in arrays.items()})
    return vbdr.fit(model, [batch(at) for at in range(0, ROWS, 1000)], _key())


def among_many(model, arrays):
    others = [vbdr.Data(**rows("lines", seed, ROWS - 100 * seed)) for seed in range(2, 9)]
    return vbdr.fit_many(model, [*others, vbdr.Data(**arrays)], _key())[-1]


def fitted(model, kind, fit, theirs):
    train, test = rows(kind), rows(kind, 1, HELD_OUT)
    own = fit(model, train)
    posterior = _theirs_or(own.posterior, theirs)
    dist = _predict(model, posterior, test)
    draws = np.asarray(dist.sample(_key(), 40_000 // (len(dist) if dist.batch_shape else 1)))
    mean, spread = np.asarray(dist.mean()), np.asarray(dist.std())
    answers = {
        "ELBO": vbdr.elbo(model, vbdr.Data(**train), posterior) / ROWS,
        "log density": dist.log_prob(test["y"]),
        "draws": [((draws - mean) / spread).mean(), np.abs((draws - mean) / spread).mean()],
        "own ELBO": own.elbo / ROWS,
        "own score": _predict(model, own.posterior, test).log_prob(test["y"]).mean(),
        "converged": own.converged,
    }
    if hasattr(dist, "quantile") and not dist.support.whole:  # rounding could move a count by 1
        answers["quantile"] = np.asarray(dist.quantile(0.05)) / (spread + np.abs(mean))
    return own.posterior, answers


def gradient(model, kind, theirs):
    """Of a held-out score in the rows' weights. Both sides go on from the device's optimum."""
    train, test = rows(kind, count=400), rows(kind, 1, HELD_OUT)
    start = plainly(model, train).posterior if theirs is None else _theirs_or(None, theirs)

    def score(weights):
        data = vbdr.Data(**train, weights=weights)
        result = vbdr.fit(model, data, posterior=start, tol=1e-8, max_steps=2000)
        return _predict(model, result.posterior, test).log_prob(test["y"]).mean(), result.converged

    slope, converged = jax.jit(jax.grad(score, has_aux=True))(np.ones(400))
    return start, {"gradient": slope, "converged": converged}


def posterior_draws(model, kind, theirs):
    """Their means and spreads, both as they come and corrected, in units of the exact spread."""
    train = rows(kind)
    posterior = plainly(model, train).posterior if theirs is None else _theirs_or(None, theirs)
    unit = np.sqrt(np.diagonal(np.linalg.inv(np.float64(posterior.experts.precision)), 0, 1, 2))
    moments = []
    for data in (None, vbdr.Data(**train)):
        drawn = vbdr.sample_posterior(
            model, posterior, _key(), 20_000, data=data, mean_field=data is None
        )["coefficients"]
        moments += [np.float64(drawn).mean(0), np.float64(drawn).std(0)]
    return posterior, {"draws": np.array(moments) / unit}


def estimator(theirs):
    def table(seed, count):
        generator = np.random.default_rng(seed)
        x = generator.uniform(-2, 2, (count, 4))
        y = np.sin(x[:, 0] * x[:, 1]) + x[:, 2] ** 2 + 0.2 * generator.normal(size=count)
        return 50 + 10 * x, 100 * y

    train, (x, y) = table(0, 2000), table(1, HELD_OUT)
    own = vbdr.DensityRegressor(random_state=0).fit(*train)
    dist = (own if theirs is None else theirs).predict_dist(x)
    return own, {
        "log density": dist.log_prob(y),
        "quantile": dist.quantile(0.05) / y.std(),
        "own score": own.predict_dist(x).log_prob(y).mean(),
        "converged": own.converged_,
    }


def _case(function, *arguments, **allowed):
    return Case(functools.partial(function, *arguments), ALLOWED | allowed)


def _model(model, kind="lines", fit=plainly, **allowed):
    return _case(fitted, model, kind, fit, **allowed)


def _experts(experts, kind):
    return _model(vbdr.MixtureOfExperts(2, experts=experts), kind)


_TWO = vbdr.MixtureOfExperts(2)
# The slowest come first, so that the workers end together.
CASES = {
    "the estimator": _case(estimator, **_TRAINED),
    "network": _model(vbdr.NeuralMixture(3), **_TRAINED),
    "network, bounded vector": _model(vbdr.NeuralMixture(3, (-20, 20)), "vector", **_TRAINED),
    "gradient through a mixture's fit": _case(gradient, _TWO, "lines"),
    "gradient through a sparse GP's fit": _case(gradient, vbdr.SparseGP(4), "curve"),
    "fit_many": _model(_TWO, fit=among_many),
    "mixture with spare experts": _model(vbdr.MixtureOfExperts(4)),
    "mixture on 40 columns": _model(_TWO, "wide"),
    "under jit": _model(_TWO, fit=under_jit),
    "minibatches": _model(_TWO, fit=by_minibatches, **_NOISY),
    "stream": _model(_TWO, fit=streamed),
    "posterior draws": _case(posterior_draws, _TWO, "lines"),
    "Bouchard's bound": _model(vbdr.MixtureOfExperts(2, vbdr.SoftmaxGate("bouchard"))),
    "Dirichlet gate": _model(vbdr.MixtureOfExperts(2, vbdr.DirichletGate())),
    "selection, Jensen's bound": _model(
        vbdr.MixtureOfExperts(2, vbdr.SpikeSlabGate("jensen"), vbdr.SpikeSlabExperts())
    ),
    "censored y": _model(_TWO, "censored"),
    "Student experts": _experts(vbdr.StudentExperts(), "heavy"),
    "heteroscedastic experts": _experts(vbdr.HeteroscedasticExperts(), "spread"),
    "Poisson experts": _experts(vbdr.PoissonExperts(), "counts"),
    "mixed effects": _experts(vbdr.MixedEffectsExperts(20), "groups"),
    "binomial experts": _experts(vbdr.GLMExperts("binomial"), "successes"),
    "gamma experts": _experts(vbdr.GLMExperts("gamma", (True, True)), "amounts"),
    "beta experts": _experts(vbdr.GLMExperts("beta"), "shares"),
    "counts with random effects": _experts(
        vbdr.GLMExperts("negative_binomial", num_groups=20), "grouped counts"
    ),
    "a class for each group": _model(
        vbdr.MixtureOfExperts(2, vbdr.DirichletGate(), num_groups=20), "classes"
    ),
    "vector y": _experts(vbdr.NormalWishartExperts(), "vector"),
    "Gaussian mixture": _model(vbdr.GaussianMixture(2), "points"),
    "scale mixture": _model(vbdr.ScaleMixture(2), "scales"),
    "PPCA": _model(vbdr.PPCAMixture(2, 1), "points"),
    "sparse GP": _model(vbdr.SparseGP(6), "curve", **_NOISY, **_ILL_CONDITIONED),
    "linear regression": _model(vbdr.LinearRegression()),
    "logistic regression": _model(vbdr.LogisticRegression(), "binary", **_NOISY),
}


def answer(name, theirs=None):
    """In NumPy arrays, which can pass between processes."""
    fit, answers = jax.device_get(CASES[name].run(theirs))
    return fit, {question: np.asarray(value, float) for question, value in answers.items()}


def gaps(found, expected):
    """By the name of the answer. A gap that is NaN passes no limit."""

    def gap(name):
        difference = found[name] - expected[name]
        if name == "gradient":
            return np.linalg.norm(difference) / np.linalg.norm(expected[name])
        return 1 - found[name] if name == "converged" else np.abs(difference).max()

    return {name: float(gap(name)) for name in expected}


def mismatches(name, found, expected):
    allowed = CASES[name].allowed
    return [
        question for question, gap in gaps(found, expected).items() if not gap <= allowed[question]
    ]
