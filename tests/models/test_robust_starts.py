"""Outliers do not capture the start of Student experts."""

import numpy as np
import pytest

import vbdr
from tests.support import rdatasets

ONE = vbdr.MixtureOfExperts(1, vbdr.DirichletGate(), vbdr.StudentExperts())
TWO = ONE.replace(num_experts=2)


def slopes(model, t, y, key):
    data = vbdr.Data(np.c_[np.ones(len(t)), t], y)
    return np.sort(vbdr.fit(model, data, key).posterior.experts.mean[:, 1])


@pytest.mark.parametrize("count, mistyped", [(1, 100), (1, 1e6), (4, -30)])
def test_a_mistyped_x_does_not_flatten_the_line(count, mistyped, key):
    t, noise = np.random.default_rng(0).normal(size=(2, 200))
    y = 1 + 2 * t + 0.5 * noise
    t[:count] = mistyped
    assert slopes(ONE, t, y, key) == pytest.approx(2, abs=0.15)


def test_the_belgian_phone_calls_get_the_slope_of_lmrob(key):
    calls = rdatasets.data("robustbase", "telef")
    assert slopes(ONE, 1900 + calls["Year"], calls["Calls"], key) == pytest.approx(0.110, abs=0.01)


@pytest.mark.slow
def test_two_lines_are_found_among_gross_outliers(key):
    for seed in range(5):
        generator = np.random.default_rng(seed)
        t, noise = generator.normal(size=(2, 800))
        y = generator.choice([-2, 1], 800) * t + 0.3 * noise
        y[::25] = 50 * generator.normal(size=32)
        assert slopes(TWO, t, y, key) == pytest.approx([-2, 1], abs=0.1)


def test_a_rare_group_is_not_taken_for_outliers(key):
    rare, noise = np.arange(200) < 4, np.random.default_rng(0).standard_t(2, 200)
    assert slopes(ONE, rare, 50 * rare + noise, key) == pytest.approx(50, abs=2)
