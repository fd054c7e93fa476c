"""Mixtures whose experts overlap, which a poor start cannot separate."""

import jax
import numpy as np
import pytest

import vbdr
from tests.support import crossing_lines, rdatasets, slow_except
from vbdr.engine.rows.memory import Rows

CONSTANT = vbdr.MixtureOfExperts(2, vbdr.DirichletGate())


def in_use(model, data, posterior):
    return np.asarray(vbdr.responsibilities(model, data, posterior).sum(0)) > 3


@pytest.mark.parametrize(
    "model",
    slow_except([CONSTANT, vbdr.MixtureOfExperts(2), vbdr.MixtureOfExperts(8)]),
    ids=["constant", "softmax", "spare"],
)
def test_lines_that_cross_come_out_as_two_experts(model, key):
    for seed in range(4):
        data = vbdr.Data(*crossing_lines(seed)[:2])
        posterior = vbdr.fit(model, data, key).posterior
        slopes = np.asarray(posterior.experts.mean)[in_use(model, data, posterior), 1]
        assert np.sort(slopes) == pytest.approx([-1, 1], abs=0.1)


def test_one_restart_and_init_each_try_several_starts(key):
    for seed in range(6):
        data = vbdr.Data(*crossing_lines(seed)[:2])
        for found in (vbdr.fit(CONSTANT, data, key, restarts=1), vbdr.init(CONSTANT, data, key)):
            assert np.sort(found.posterior.experts.mean[:, 1]) == pytest.approx([-1, 1], abs=0.15)


def test_experts_that_differ_only_in_their_noise(key):
    x, _, side = crossing_lines()
    y = x[:, 1] + np.where(side, 1, 0.1) * np.random.default_rng(1).normal(size=len(x))
    experts = vbdr.fit(CONSTANT, vbdr.Data(x, y), key).posterior.experts
    assert np.sort(experts.rate / experts.concentration) ** 0.5 == pytest.approx([0.1, 1], rel=0.3)


@pytest.mark.slow
def test_vector_experts_that_cross(key):
    x, y, side = crossing_lines()
    other = np.random.default_rng(1).normal(size=len(y))
    model = CONSTANT.replace(experts=vbdr.NormalWishartExperts())
    data = vbdr.Data(x, np.c_[other, y])
    labels = vbdr.responsibilities(model, data, vbdr.fit(model, data, key).posterior).argmax(1)
    assert abs(np.mean(labels == side) - 0.5) > 0.38


@pytest.mark.slow
def test_selecting_experts_that_cross_among_more_columns_than_the_pilot_holds(key):
    x, y, _ = crossing_lines(rows=600)
    wide = np.c_[x[:, 0], np.random.default_rng(1).normal(size=(600, 30)), x[:, 1]]
    model = CONSTANT.replace(experts=vbdr.SpikeSlabExperts())
    experts = vbdr.fit(model, vbdr.Data(wide, y), key).posterior.experts
    assert np.sort(experts.mean[:, -1]) == pytest.approx([-1, 1], abs=0.1)
    assert np.flatnonzero(experts.inclusion[1:] > 0.5).tolist() == [30]


def test_the_ethanol_engine_matches_flexmix(key):
    """The figures are those of flexmix's best of 50 starts."""
    engine = rdatasets.data("lattice", "ethanol")
    data = vbdr.Data(np.c_[np.ones(88), engine["NOx"]], engine["E"].to_numpy())
    lines = np.asarray(vbdr.fit(CONSTANT, data, key).posterior.experts.mean)
    np.testing.assert_allclose(
        lines[lines[:, 0].argsort()], [[0.565, 0.085], [1.247, -0.083]], atol=0.005
    )


@pytest.mark.parametrize("rows", [1000, 1_000_000])
def test_a_row_of_weight_zero_is_never_sampled(rows):
    """A running sum that is taken in parallel can rise at a zero, by rounding."""
    generator = np.random.default_rng(1)
    weights = generator.uniform(0.5, 1.5, rows) * (generator.random(rows) < 0.5)
    data = jax.device_put(vbdr.Data(y=(weights > 0) * 1.0, weights=weights))
    assert jax.jit(lambda data: Rows(data, 4096).sample(65_536))(data).y.min() == 1
