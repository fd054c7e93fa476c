"""The series model and the random effects, against simulation and statsmodels."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

from tests.estimator.learners.test_learners import task_of
from tests.support import rdatasets
from vbdr.estimator.learners import level_effects
from vbdr.estimator.learners.series import continuation

KINDS = {
    "line": lambda noise: 0.05 * np.arange(125) + noise,
    "walk": lambda noise: noise.cumsum(),
}


@pytest.mark.quick
@pytest.mark.parametrize("kind", KINDS)
def test_the_variance_ahead_is_that_of_the_errors(kind):
    scores = []
    for noise in np.random.default_rng(0).normal(size=(100, 125)):
        y = KINDS[kind](noise)
        curve = continuation(np.arange(100.0), y[:100], np.ones(100))
        if curve is not None:
            level, offset, slope, jump, walk, growth = (field[1] for field in curve[:-1])
            variance = 1 + jump + 25 * walk + 25**2 * growth
            scores.append((y[-1] - level - offset - 25 * slope) / np.sqrt(variance))
    assert len(scores) > 95
    assert 0.75 < np.std(scores) < 1.3


@pytest.mark.quick
def test_noise_is_rarely_taken_for_a_curve():
    noises = np.random.default_rng(0).normal(size=(100, 300))
    assert sum(continuation(np.arange(300.0), y, np.ones(300)) is not None for y in noises) <= 3


def test_each_sleeper_gets_the_line_of_a_mixed_model():
    study = rdatasets.data("lme4", "sleepstudy").astype({"Subject": "category"})
    peer = smf.mixedlm("Reaction ~ Days", study, groups="Subject", re_formula="~Days")
    peer = peer.fit(reml=False)
    rest = study["Reaction"] - peer.predict(study)
    task = task_of(study[["Days", "Subject"]], rest.to_numpy())
    found = level_effects.fit(task, 0, np.array([0]), task.y).effects.predict(task.inputs)
    expected = peer.fittedvalues - peer.predict(study)
    np.testing.assert_allclose(np.sort(found), np.sort(expected), atol=0.1)


@pytest.mark.quick
@pytest.mark.parametrize("side", [-1, 1])
def test_a_long_tail_goes_on_at_the_slope_of_its_end(side):
    generator = np.random.default_rng(0)
    x, noise = np.exp(2 * generator.normal(size=300)), 0.1 * generator.normal(size=300)
    slope = lambda y: continuation(side * x, y + noise, np.ones(300)).slope[int(side > 0)]
    assert slope(np.log(x)) == pytest.approx(1 / x.max(), rel=0.3)
    assert slope(x) == pytest.approx(1, rel=0.05)
