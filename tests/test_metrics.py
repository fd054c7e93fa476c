import numpy as np
import pytest
from scipy import stats

import vbdr
from tests.support import scoringrules
from vbdr.extend import StudentMixture

GENERATOR = np.random.default_rng(0)
WEIGHTS, LOC = GENERATOR.dirichlet(np.ones(3), 40), GENERATOR.normal(0, 3, (40, 3))
SCALE, Y = GENERATOR.uniform(0.1, 1.5, (40, 3)), np.r_[GENERATOR.normal(0, 3, 39), 14.0]


def mixture():
    return StudentMixture.from_experts(np.log(WEIGHTS.T), LOC.T, SCALE.T**2, 0.0, np.inf)


def test_normal_mixtures_equal_scoringrules():
    peer = (Y, LOC, SCALE, WEIGHTS)
    np.testing.assert_allclose(
        vbdr.metrics.crps(mixture(), Y),
        scoringrules.crps_mixnorm(*peer),
        rtol=2e-3,
    )
    np.testing.assert_allclose(
        vbdr.metrics.log_score(mixture(), Y),
        scoringrules.logs_mixnorm(*peer),
        rtol=1e-4,
    )


def test_heavy_tails_equal_scoringrules():
    dist = StudentMixture.from_experts(np.zeros((1, 40)), LOC.T[:1], SCALE.T[:1] ** 2, 0.0, 3.0)
    expected = scoringrules.crps_t(Y, 3.0, LOC[:, 0], SCALE[:, 0])
    np.testing.assert_allclose(vbdr.metrics.crps(dist, Y), expected, rtol=1e-3)


def test_pit_and_coverage():
    expected = (WEIGHTS * stats.norm.cdf(Y[:, None], LOC, SCALE)).sum(1)
    np.testing.assert_allclose(vbdr.metrics.pit(mixture(), Y[:, None]), expected, atol=1e-6)
    lower, upper = mixture().interval(0.8)
    assert vbdr.metrics.coverage(mixture(), Y, 0.8) == np.mean(
        np.asarray((lower <= Y) & (upper >= Y))
    )
    with pytest.raises(ValueError, match="y must have shape"):
        vbdr.metrics.pit(mixture(), Y[:5])
