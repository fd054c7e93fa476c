"""Mixtures of regressions whose experts overlap, so that a poor start ends at a poor optimum."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import special

FAMILIES = ("crossing", "nested", "parallel", "curved")
EXPERTS, COLUMNS, ROWS = (2, 3, 4, 5), (1, 3, 10), (100, 1000, 10_000)
ROWS_PER_COEFFICIENT = 5  # of the rarest expert


class Setting(NamedTuple):
    family: str
    experts: int
    columns: int
    rows: int
    uneven: bool
    gated: bool

    @property
    def shares(self):
        """Uneven shares fall by a constant factor, and the first is eight times the last."""
        shares = np.geomspace(8 if self.uneven else 1, 1, self.experts)
        return shares / shares.sum()

    @property
    def width(self):
        """Of the design. A curve in one column needs its square as well."""
        return 1 + max(self.columns, 2 if self.family == "curved" else 1)

    @property
    def rows_per_coefficient(self):
        return self.rows * self.shares.min() / self.width


def settings(least=ROWS_PER_COEFFICIENT, most=np.inf):
    both = (False, True)
    every = itertools.product(FAMILIES, EXPERTS, COLUMNS, ROWS, both, both)
    return [s for s in itertools.starmap(Setting, every) if least <= s.rows_per_coefficient < most]


def simulate(setting, seed):
    """The design with its intercept, y, and the expert that made each row."""
    generator = np.random.default_rng([seed, FAMILIES.index(setting.family), *setting[1:]])
    count, rows, width = setting.experts, setting.rows, setting.width
    x = np.c_[np.ones(rows), _columns(generator, rows, width - 1)]
    noise = generator.uniform(0.15, 0.35, count)
    coefficients = np.tile(generator.normal(size=width) / width**0.5, (count, 1))
    if setting.family == "crossing":
        coefficients[:, 1:] += _spread_out(generator, count, width - 1)
    elif setting.family == "nested":  # about one line, each three times as noisy as the last
        noise = 0.05 * 3.0 ** generator.permutation(count)
    elif setting.family == "parallel":
        gaps = generator.uniform(1.0, 1.5, count)
        coefficients[:, 0] += generator.permutation(gaps.cumsum())
    else:
        x[:, 2] = x[:, 1] ** 2 - 1
        coefficients[:, :3] += _spread_out(generator, count, 3)
    logits = np.log(setting.shares) + np.zeros((rows, 1))
    if setting.gated:  # gently, so that the experts still overlap
        logits += x[:, 1:] @ generator.normal(0, 0.7 / (width - 1) ** 0.5, (width - 1, count))
    running = special.softmax(logits, axis=1).cumsum(1)[:, :-1]
    labels = (running < generator.random((rows, 1))).sum(1)
    y = (x * coefficients[labels]).sum(1) + noise[labels] * generator.normal(size=rows)
    return x, y, labels


def _columns(generator, rows, count):
    """Normal, evenly spread, or on five values, all with variance 1."""
    kinds = (
        lambda: generator.normal(size=(rows, count)),
        lambda: generator.uniform(-(3**0.5), 3**0.5, (rows, count)),
        lambda: generator.integers(-2, 3, (rows, count)) / 2**0.5,
    )
    return kinds[generator.integers(len(kinds))]()


def _spread_out(generator, count, size):
    """Random vectors, of which the nearest two are 1 to 2 apart."""
    if size == 1:
        return generator.permutation(generator.uniform(1, 2, count).cumsum())[:, None] - count
    vectors = generator.normal(size=(count, size))
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    vectors *= generator.uniform(0.5, 1.5, (count, 1))
    distances = np.linalg.norm(vectors[:, None] - vectors, axis=2)[np.triu_indices(count, 1)]
    return vectors * generator.uniform(1, 2) / distances.min()
