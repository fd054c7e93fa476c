"""The companion models: speed beside scikit-learn, scaling, and gradient variance."""

import warnings

import jax
import numpy as np
import optax
from common import announce, table, timed, warm_times
from jax.flatten_util import ravel_pytree
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import ARDRegression
from sklearn.mixture import BayesianGaussianMixture

import vbdr


def gaussian_mixture(generator, key):
    centres = generator.normal(0, 3, (16, 8))
    y = (centres[generator.integers(16, size=10**6)] + generator.normal(size=(10**6, 8))).astype(
        "f"
    )
    model, data = vbdr.GaussianMixture(16), vbdr.Data(y=y)
    # Both settle on a subset first, so that they are timed at equal accuracy.
    start = vbdr.fit(model, vbdr.Data(y=y[:20_000]), key, restarts=8).posterior
    state = vbdr.step(model, data, vbdr.init(model, data, posterior=start))
    peer = BayesianGaussianMixture(
        n_components=16,
        weight_concentration_prior_type="dirichlet_distribution",
        warm_start=True,
        n_init=4,
        random_state=0,
    ).fit(y[:20_000])
    # A fit ends with an extra E-step, so the time per step is a difference.
    short, long = (timed(lambda n=n: peer.set_params(max_iter=n, tol=0).fit(y))[1] for n in (1, 4))
    ours, theirs = warm_times(lambda: vbdr.step(model, data, state))[0], (long - short) / 3
    scores = (
        vbdr.predict(model, state.posterior).log_prob(y[-50_000:]).mean(),
        peer.score(y[-50_000:]),
    )
    accuracy = "log density {:.3f} and {:.3f}".format(*scores)
    return [
        "GaussianMixture, a step",
        f"{ours:.3f}",
        f"{theirs:.2f}",
        f"{theirs / ours:.1f}",
        accuracy,
    ]


def ard(generator, key):
    x = generator.standard_normal((10**5, 100), np.float32)
    truth = np.r_[generator.normal(size=10), np.zeros(90)]
    y = (x @ truth + generator.normal(size=len(x))).astype("f")
    ours = lambda: vbdr.fit(vbdr.LinearRegression("ard"), vbdr.Data(x, y), key).posterior.mean
    theirs = lambda: ARDRegression().fit(x, y).coef_
    times = warm_times(ours, theirs, repeats=2)
    accuracy = "coefficient error {:.4f} and {:.4f}".format(
        *(np.std(f() - truth) for f in (ours, theirs))
    )
    return [
        "ARD, a fit",
        f"{times[0]:.3f}",
        f"{times[1]:.2f}",
        f"{times[1] / times[0]:.1f}",
        accuracy,
    ]


def sparse_gp(generator, key):
    model, sizes, steps = vbdr.SparseGP(32), (10**3, 10**4, 10**5), []
    for size in sizes:
        x = generator.normal(size=(size, 2))
        data = vbdr.Data(x, np.sin(x.sum(1)) + 0.1 * generator.normal(size=size))
        steps.append(lambda d=data, s=vbdr.init(model, data, key): vbdr.step(model, d, s))  # noqa: B008
    rows = [
        [f"{n:,}", f"{t * 1e3:.1f}", f"{t / n * 1e6:.2f}"]
        for n, t in zip(sizes, warm_times(*steps), strict=True)
    ]
    table(["SparseGP, M = 32: rows", "step, ms", "µs per row"], rows)


def gradient_variance(generator, key):
    x = generator.normal(size=(500, 8))
    data = vbdr.Data(x, x @ generator.normal(size=8) + generator.logistic(size=500) > 0)
    posterior, rows = vbdr.fit(vbdr.LogisticRegression(), data, key).posterior, []
    for name in ("pathwise", "score"):
        # A step of plain gradient ascent at a known rate reveals the estimate.
        model = vbdr.LogisticRegression(name, optimizer=optax.sgd(1e-2))

        def estimate(key, model=model):
            state = vbdr.step(model, data, vbdr.init(model, data, key, posterior=posterior))
            return ravel_pytree(state.posterior.parameters)[0] / 1e-2

        rows.append([name, f"{jax.vmap(estimate)(jax.random.split(key, 1000)).var(0).sum():.3f}"])
    table(["estimator, 32 draws", "total variance at the optimum"], rows)


if __name__ == "__main__":
    announce()
    warnings.simplefilter("ignore", ConvergenceWarning)
    arguments = np.random.default_rng(0), jax.random.key(0)
    table(
        ["", "vbdr, s", "scikit-learn, s", "ratio", "accuracy"],
        [gaussian_mixture(*arguments), ard(*arguments)],
    )
    sparse_gp(*arguments)
    gradient_variance(*arguments)
