"""Two experts of each kind, with parameters drawn from their own prior, and rows from those."""

import numpy as np
from scipy import special, stats

import vbdr

KINDS = [
    "normal",
    "Student",
    "heteroscedastic",
    "Poisson",
    "binomial",
    "mixed",
    "selection",
    "vector",
]
_GROUPS = 10
_NOISE = {"prior_concentration": 3.0, "prior_rate": 0.75, "resolution": 0.0}
_CONJUGATE = {"prior_mean": 0.0, "prior_precision": 0.0625}
_EXPERTS = {
    "normal": vbdr.NormalGammaExperts(**_CONJUGATE, **_NOISE),
    "Student": vbdr.StudentExperts(**_CONJUGATE, **_NOISE),
    "heteroscedastic": vbdr.HeteroscedasticExperts(0.0, 0.25, np.array([-1.4, 0]), 4.0, 0.0),
    "Poisson": vbdr.PoissonExperts(np.array([2.0, 0]), np.array([1.0, 4.0])),
    "binomial": vbdr.GLMExperts("binomial", prior_mean=0.0, prior_precision=0.5),
    "mixed": vbdr.MixedEffectsExperts(_GROUPS, (0,), 0.0, 0.25, **_NOISE),
    "selection": vbdr.SpikeSlabExperts(np.array([1, 0.5]), 0.25, **_NOISE),
    "vector": vbdr.NormalWishartExperts(
        **_CONJUGATE, prior_df=7.0, prior_scatter=1.5, resolution=0.0
    ),
}


def simulate(kind, gate, num_rows, seed):
    """The model, its rows, and the true parameters by name.

    The spread of random effects has a prior that goes by the rows, so it is drawn from 0.3 to 1.5.
    """
    generator = np.random.default_rng([seed, num_rows])
    normal, x = generator.normal, np.c_[np.ones(num_rows), generator.normal(size=num_rows)]
    if gate == "softmax":
        truth = {"gate_coefficients": normal(0, 0.7, (2, 2))}
        gate, chances = (
            vbdr.SoftmaxGate(prior_scale=0.7),
            special.softmax(x @ truth["gate_coefficients"].T, 1),
        )
    else:
        truth = {"weights": generator.dirichlet([3, 3])}
        gate, chances = vbdr.DirichletGate(3.0), truth["weights"][None]
    z, extras = (generator.random(num_rows) > chances[:, 0]).astype(int), {}
    beta, line = normal(0, 2, (2, 2)), lambda values: (x * values[z]).sum(1)
    if kind == "Poisson":
        beta = [2, 0] + beta * [0.5, 0.25]
        y = generator.poisson(np.exp(line(beta)))
    elif kind == "binomial":
        beta, extras = beta * 0.5**0.5, {"trials": np.full(num_rows, 30)}
        y = generator.binomial(30, special.expit(line(beta)))
    elif kind == "heteroscedastic":
        truth["log_variance_coefficients"] = delta = normal([-1.4, 0], 0.5, (2, 2))
        y = normal(line(beta), np.exp(line(delta) / 2))
    elif kind == "vector":
        truth["noise_covariance"] = stats.invwishart(7, 1.5 * np.eye(2)).rvs(2, generator)
        root = np.linalg.cholesky(truth["noise_covariance"])
        beta = normal(0, 4, (2, 2, 2)) @ root.swapaxes(1, 2)
        y = (x[:, None] @ beta[z])[:, 0] + (root[z] @ normal(size=(num_rows, 2, 1)))[..., 0]
    else:
        truth["noise_scale"] = scale = generator.gamma(3, 1 / 0.75, 2) ** -0.5
        y = scale[z] * normal(size=num_rows)
        if kind == "mixed":
            spread, extras = generator.uniform(0.3, 1.5), {"groups": np.arange(num_rows) % _GROUPS}
            truth["group_covariance"] = np.full((1, 1), spread**2)
            y += normal(0, spread, _GROUPS)[extras["groups"]]
        elif kind == "selection":
            beta[:, 1] *= generator.random() < 0.5
        else:
            beta *= 2 * scale[:, None]
        if kind == "Student":
            truth["df"] = np.full(2, generator.gamma(2, 30))
            y = scale[z] * generator.standard_t(truth["df"][z])
        y += line(beta)
    model = vbdr.MixtureOfExperts(2, gate, _EXPERTS[kind])
    return model, vbdr.Data(x, y, **extras), truth | {"coefficients": beta}


def ordered(draws):
    """By each expert's first coefficient, within each draw."""
    first = draws["coefficients"].reshape(len(draws["coefficients"]), 2, -1)[:, :, 0]
    index = np.arange(len(first))[:, None], np.argsort(first, 1)
    return {name: v if name.startswith("group_") else v[index] for name, v in draws.items()}
