"""One example of every model, for tests of what they all promise."""

import numpy as np
from scipy import special

import vbdr
from tests.support import two_lines

ZOO = {
    "tilted": vbdr.MixtureOfExperts(2),
    "bouchard": vbdr.MixtureOfExperts(2, vbdr.SoftmaxGate("bouchard")),
    "selection": vbdr.MixtureOfExperts(2, vbdr.SpikeSlabGate("jensen"), vbdr.SpikeSlabExperts()),
    "student": vbdr.MixtureOfExperts(2, experts=vbdr.StudentExperts()),
    "spread": vbdr.MixtureOfExperts(2, experts=vbdr.HeteroscedasticExperts()),
    "poisson": vbdr.MixtureOfExperts(2, experts=vbdr.PoissonExperts()),
    "mixed": vbdr.MixtureOfExperts(2, experts=vbdr.MixedEffectsExperts(6, (0, 1))),
    "binomial": vbdr.MixtureOfExperts(2, experts=vbdr.GLMExperts("binomial")),
    "glmm": vbdr.MixtureOfExperts(2, experts=vbdr.GLMExperts("gamma", num_groups=6)),
    "classes": vbdr.MixtureOfExperts(2, vbdr.DirichletGate(), num_groups=6),
    "vector": vbdr.MixtureOfExperts(2, experts=vbdr.NormalWishartExperts()),
    "gaussian": vbdr.GaussianMixture(2),
    "scale": vbdr.ScaleMixture(2),
    "linear": vbdr.LinearRegression(),
    "eigen": vbdr.PPCAMixture(2, 1),
    "latent": vbdr.PPCAMixture(2, 1, m_step="latent"),
    "gp": vbdr.SparseGP(6),
    "logistic": vbdr.LogisticRegression(),
}
GROUPED = ["mixed", "glmm", "classes"]
CONJUGATE = [name for name in ZOO if name not in ("gp", "logistic")]


def arrange(name, x, y, weights=None):
    """Rows of (x, y), arranged as the named model takes them."""
    vector = np.c_[y, 0.5 * y + x[:, 1], x[:, 2]]
    if name in ("gaussian", "eigen", "latent", "scale"):
        return vbdr.Data(y=y * x[:, 2] if name == "scale" else vector, weights=weights)
    digit = (1e3 * np.abs(x[:, 1].astype(float))).astype(int) % 7  # the same for a row's copies
    if name == "poisson":
        counts = np.round(2 * np.abs(y.astype(float) + 3))
        return vbdr.Data(x, counts, weights=weights, exposure=0.7 + digit / 10)
    if name == "binomial":
        trials = 20 + digit
        successes = np.round(trials * special.expit(y.astype(float) / 2))
        return vbdr.Data(x, successes, weights=weights, trials=trials, offset=digit / 20)
    if name in GROUPED:
        y = np.exp(np.arcsinh(y.astype(float))) if name == "glmm" else y
        return vbdr.Data(x, y, weights=weights, groups=digit - 1)
    y = {"vector": np.c_[y, y * x[:, 2]], "logistic": y > 0}.get(name, y)
    return vbdr.Data(x, y, weights=weights)


def example(name, rows=120):
    return ZOO[name], arrange(name, *two_lines(rows=rows))
