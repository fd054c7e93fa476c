"""Rows from a mixture of each kind of expert, with known parameters."""

import numpy as np
from scipy import special

import vbdr

KINDS = ["Student", "heteroscedastic", "Poisson", "mixed effects"]
GATE = np.array([0, 1.5, 0])  # the log-odds of the first expert
LINES = np.array([[2, 0.5, -0.3], [-2, -0.5, 0.8]])
NOISE, DF = np.array([0.3, 0.5]), 3
LOG_VARIANCES = np.c_[2 * np.log(NOISE), [0, 0], [1, -0.6]]
GROUP_SCALES = np.array([1, 0.4])


def coefficients(kind):
    return LINES / 2 + [1, 0, 0] if kind == "Poisson" else LINES


def simulate(kind, num_rows, seed, num_experts=2, num_groups=100):
    """The default model of this kind, and the rows as keyword arguments of `Data`."""
    generator = np.random.default_rng(seed)
    x = np.c_[np.ones(num_rows), generator.normal(size=(num_rows, 2))]
    made_by = (generator.random(num_rows) > special.expit(x @ GATE)) * (num_experts - 1)
    mean, normal = (x * coefficients(kind)[made_by]).sum(1), generator.normal(size=num_rows)
    if kind == "Student":
        experts = vbdr.StudentExperts()
        rows = {"y": mean + NOISE[made_by] * generator.standard_t(DF, num_rows)}
    elif kind == "heteroscedastic":
        experts = vbdr.HeteroscedasticExperts()
        rows = {"y": mean + np.exp((x * LOG_VARIANCES[made_by]).sum(1) / 2) * normal}
    elif kind == "Poisson":
        experts, exposure = vbdr.PoissonExperts(), generator.uniform(0.5, 2, num_rows)
        rows = {"y": generator.poisson(exposure * np.exp(mean)), "exposure": exposure}
    else:
        experts = vbdr.MixedEffectsExperts(num_groups, (0, 1))
        groups = generator.integers(num_groups, size=num_rows)
        effects = GROUP_SCALES * generator.normal(size=(num_groups, 2))
        y = mean + (x[:, :2] * effects[groups]).sum(1) + NOISE[made_by] * normal
        rows = {"y": y, "groups": groups}
    return vbdr.MixtureOfExperts(num_experts, experts=experts), rows | {"x": x}
