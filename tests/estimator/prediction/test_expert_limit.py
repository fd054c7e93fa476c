"""Under a transformation, an expert of little weight must not make up a row's mean."""

import numpy as np
import pytest

import vbdr
from tests.support import rdatasets
from vbdr.estimator.features.preparing import training_rows
from vbdr.estimator.features.reading.tables import read_table
from vbdr.estimator.prediction.expert_limit import ExpertLimit
from vbdr.estimator.prediction.tails import learn_tails
from vbdr.estimator.response.reading import Recorded
from vbdr.estimator.response.scalar import Scalar
from vbdr.extend import StudentMixture
from vbdr.predictive.maps.shifted_log import ShiftedLog


def two_experts(loc, scale, noise_share):
    fields = np.log([0.99, 0.01]), loc, scale, [30, 30], noise_share
    return StudentMixture(*np.array(fields, float)[:, None])


@pytest.mark.quick
@pytest.mark.parametrize("side", [1.0, -1.0])
def test_only_a_stray_expert_is_moved(side):
    limit = ExpertLimit(side, 2 * side)
    stray = limit.apply(two_experts([0, 10 * side], [0.2, 15], [1, 1e-4]))
    np.testing.assert_allclose(stray.loc, [[0, 2 * side]])
    assert stray.scale[0, 0] == pytest.approx(0.2)
    assert stray.scale[0, 1] < 0.5

    outliers = two_experts([0, 0], [0.2, 3], [1, 1])
    trend = two_experts([5 * side, 5.2 * side], [0.2, 0.2], [0.5, 0.5])
    other_side = two_experts([0, -10 * side], [0.2, 1], [1, 0.5])
    for dist in (outliers, trend, other_side):
        np.testing.assert_allclose(limit.apply(dist).loc, dist.loc)
        np.testing.assert_allclose(limit.apply(dist).scale, dist.scale)


@pytest.mark.slow
def test_a_far_row_gets_no_wild_mean():
    liver = rdatasets.data("texmex", "liver").drop(columns="rownames")
    x, y, far = liver.drop(columns="ALT.M"), liver["ALT.M"], liver["AST.M"] == liver["AST.M"].max()
    dist = (
        vbdr.DensityRegressor(n_init=2, random_state=0).fit(x[~far], y[~far]).predict_dist(x[far])
    )
    lower, upper = dist.interval(0.9)
    assert lower < y[far].item() < upper
    assert dist.mean() < 2 * y[far].item()


def test_a_tail_that_only_the_transform_magnifies_adds_little_to_the_mean():
    generator, ones = np.random.default_rng(0), np.ones((3000, 1))
    y = np.exp(generator.normal(size=(3000, 1)))
    settings = vbdr.DensityRegressor(support="real")._settings()
    response, transform = (
        Scalar.learn(settings, Recorded(y, y), ones[:, 0]),
        ShiftedLog.over(y.min(), y.max(), y.min(), np.inf),
    )
    response = response.transformed(transform, Recorded(y, y), ones[:, 0])
    z = response.standardise(y)
    rows = training_rows(read_table(z), z, ones[:, 0], None, 0)[2]
    # Most rows are wide, and a tenth are wrongly sure, so that their errors are many spreads.
    scale = np.where(generator.random((3000, 1)) < 0.1, 0.3, 1.0)
    dist = StudentMixture(0 * ones, 0 * ones, scale, 99 * ones, ones)
    tailed = learn_tails(dist, rows, response).apply(dist)
    before, after = (response.distribution(own[:200]).mean().mean() for own in (dist, tailed))
    assert before < after < 1.1 * before


@pytest.mark.slow
def test_the_least_doses_of_metals_have_small_means(tmp_path):
    table = rdatasets.data("drc", "metals").dropna(subset="conc")
    table = table.iloc[np.random.default_rng(4).permutation(len(table))]
    x, y, cut = table[["metal", "BIF"]], table["conc"], len(table) // 4
    vbdr.save(
        vbdr.DensityRegressor(random_state=0).fit(x[cut:], y[cut:]),
        tmp_path / "fit",
        include_rows=True,
    )
    # The doses reach 24. A stray expert would give some of those under 0.02 a mean near 3.
    assert vbdr.load(tmp_path / "fit").predict(x[:cut][y[:cut] < 0.02]).max() < 1.5


@pytest.mark.slow
def test_the_limit_follows_later_batches():
    generator = np.random.default_rng(0)
    x = generator.normal(size=(1000, 1))
    y = np.exp(0.5 * x[:, 0] + 0.7 * generator.normal(size=1000))
    regressor = vbdr.DensityRegressor(n_init=2, random_state=0).fit(x, y)
    steps = lambda: regressor._fitted.predictor.adjustments
    limit = lambda: next((step for step in steps() if isinstance(step, ExpertLimit)), None)
    first = limit().end
    regressor.partial_fit(x, y / 2)
    assert limit().end == first
    regressor.partial_fit(x, 1.5 * y)
    assert limit().end > first
    regressor.partial_fit(x, vbdr.censored(y, np.where(y > 2, np.inf, y)))
    assert limit() is None
