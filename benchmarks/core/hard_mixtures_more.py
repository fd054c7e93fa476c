"""Mixtures with many components, counts or outliers, each with the labels that made its rows."""

import itertools
from typing import NamedTuple

import numpy as np

import vbdr

# The numbers of components, and of columns, that each family is tried with.
SIZES = {
    "clusters": [(2, 2), (4, 2), (8, 2), (16, 2), (8, 8), (16, 8), (32, 8), (16, 32), (4, 64)],
    "crossing lines": [(2, 1), (4, 1), (8, 1), (4, 5), (8, 5)],
    "gated lines": [(2, 1), (4, 1), (8, 1), (4, 5), (8, 5)],
    "counts": [(2, 2), (4, 2)],
    "outliers in y": [(1, 1), (2, 1), (4, 1), (1, 5), (2, 5)],
    "outliers in x": [(1, 1), (2, 1), (4, 1), (1, 5), (2, 5)],
}
# Of each size. Odd ones have uneven shares, and every other pair is the harsher.
VARIANTS = dict.fromkeys(SIZES, 12) | {"clusters": 4}


class Problem(NamedTuple):
    family: str
    components: int
    columns: int
    variant: int

    @property
    def shares(self):
        """Uneven shares fall by a constant factor, and the first is eight times the last."""
        shares = np.geomspace(8 if self.variant % 2 else 1, 1, self.components)
        return shares / shares.sum()

    @property
    def harsh(self):
        return self.variant % 4 >= 2

    def model(self, count):
        if self.family == "clusters":
            return vbdr.GaussianMixture(count)
        gated = self.family in ("gated lines", "counts")
        experts = vbdr.PoissonExperts() if self.family == "counts" else vbdr.NormalGammaExperts()
        experts = vbdr.StudentExperts() if "outliers" in self.family else experts
        return vbdr.MixtureOfExperts(
            count, vbdr.SoftmaxGate() if gated else vbdr.DirichletGate(), experts
        )

    def simulate(self, seed):
        """The rows, and their labels. An outlier has the label −1."""
        generator = np.random.default_rng([seed, list(SIZES).index(self.family), *self[1:]])
        return (_clusters if self.family == "clusters" else _regressions)(self, generator)


def problems(families=SIZES):
    return [
        Problem(family, *size, variant)
        for family in families
        for size, variant in itertools.product(SIZES[family], range(VARIANTS[family]))
    ]


def _clusters(problem, generator):
    """Harsh clusters differ in their size, and are each some five times longer than wide."""
    count, width = problem.components, problem.columns
    rows = int(np.clip(80 * count * width, 2000, 20_000))
    centres = generator.normal(size=(count, width)) * (3 * count**0.5 if width == 2 else 2)
    shapes = generator.normal(size=(count, width, width)) / width**0.5 + 0.7 * np.eye(width)
    if problem.harsh:
        axes = np.linalg.qr(shapes)[0] * np.geomspace(0.4, 2, width)
        shapes = axes * generator.uniform(0.5, 1.5, (count, 1, 1))
    labels, y = (
        generator.choice(count, rows, p=problem.shares),
        generator.normal(size=(rows, width)),
    )
    for label in range(count):
        y[labels == label] = centres[label] + y[labels == label] @ shapes[label].T
    return vbdr.Data(y=y), labels


def _regressions(problem, generator):
    """Harsh lines and counts have five times fewer rows. Harsh outliers lie together."""
    count, width, family = problem.components, problem.columns, problem.family
    scarce = problem.harsh and "outliers" not in family
    rows = (200 if scarce else 1000) * count if "outliers" not in family else 400 * count
    x = np.c_[np.ones(rows), generator.normal(size=(rows, width))]
    logits = np.log(problem.shares) + generator.gumbel(size=(rows, count))
    if family in ("gated lines", "counts"):
        logits += x[:, 1:] @ generator.normal(0, 2 / width**0.5, (width, count))
    labels = logits.argmax(1)
    lines = generator.normal(size=(count, 1 + width)) * np.r_[1, np.full(width, 2 / width**0.5)]
    mean = (x * lines[labels]).sum(1)
    if family == "counts":
        exposure = generator.uniform(0.5, 2, rows)
        return vbdr.Data(
            x, generator.poisson(exposure * np.exp(2 + mean / 2)), exposure=exposure
        ), labels
    y = mean + generator.uniform(0.15, 0.4, count)[labels] * generator.normal(size=rows)
    if "outliers" in family:
        wild = generator.random(rows) < (0.1 if family == "outliers in y" else 0.02)
        size = np.exp(generator.uniform(np.log(8), np.log(200)))
        errors = size * (
            generator.normal(1, 0.1, rows) if problem.harsh else generator.normal(size=rows)
        )
        (y if family == "outliers in y" else x[:, 1])[wild] += errors[wild]
        labels[wild] = -1
    return vbdr.Data(x, y), labels
