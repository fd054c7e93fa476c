"""Which restarts are averaged, and which one is summarised."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import vbdr
from vbdr.estimator.prediction.members import best, contenders

TEXTBOOK = {"gate_features": [], "support": "real", "target_transform": "identity", "resolution": 0}


def member(elbo, fit, experts):
    totals = SimpleNamespace(sums=SimpleNamespace(data_term=fit))
    return SimpleNamespace(elbo=elbo, totals=totals, in_use=range(experts), status=0)


@pytest.mark.quick
def test_only_a_restart_that_missed_a_simple_mixture_is_left_out():
    close, larger, missed = member(-102, -83, 2), member(-120, -75, 4), member(-150, -130, 2)
    simple, complex_ = member(-100, -80, 2), member(-100, -80, 8)
    assert contenders([missed, simple, close, larger]) == [simple, close, larger]
    assert contenders([missed, complex_]) == [missed, complex_]


@pytest.mark.quick
def test_a_credit_decides_only_a_close_result():
    one, two, eight = member(-43, -38, 1), member(-46, -30, 2), member(-80, -20, 8)
    twins = member(-45, -38, 2)
    assert best([one, two, eight]) is one
    assert best([one, two, eight], credit=5) is two
    assert best([twins, one], credit=5) is one
    assert contenders([one, two]) == [one, two]
    assert contenders([one, two], credit=5) == [two]


@pytest.mark.slow
@pytest.mark.parametrize("restarts", [2, "auto"])
def test_a_line_through_a_parabola_is_predicted_as_well_as_by_the_truth(restarts):
    generator = np.random.default_rng(0)
    x = generator.uniform(0, 10, 200)
    curves = np.stack([5 * x, 15 + 10 * x - x**2])
    X, y = np.c_[x, x**2], curves[np.arange(200) % 2, np.arange(200)] + generator.normal(0, 3, 200)
    regressor = vbdr.DensityRegressor(2, n_init=restarts, random_state=0, **TEXTBOOK).fit(X, y)
    truth = np.log(stats.norm.pdf(y, curves, 3).mean(0)).sum()
    assert regressor.n_components_ == 2
    assert regressor.predict_dist(X).log_prob(y).sum() > truth


@pytest.mark.slow
def test_experts_that_were_asked_for_stay_if_few_rows_support_them():
    """Twenty-eight rows like the textbook's countries, whose CO2 follows their GNP in two ways."""
    counts = []
    for seed in range(20):
        generator = np.random.default_rng(seed)
        x, rising = generator.uniform(3, 42, 28), np.arange(28) < 7
        x[rising] = generator.uniform(3, 28, 7)
        noise = generator.normal(size=28)
        y = np.where(rising, 1.4 + 0.68 * x + 0.8 * noise, 8.7 - 0.02 * x + 2 * noise)
        regressor = vbdr.DensityRegressor(2, random_state=0, **TEXTBOOK)
        counts.append(regressor.fit(x[:, None], y).n_components_)
    assert counts.count(2) >= 14  # seven rows do not always show a line; the ELBO alone keeps half


@pytest.mark.slow
def test_experts_that_were_asked_for_go_if_nothing_supports_them():
    generator = np.random.default_rng(0)
    x = generator.normal(size=(200, 2))
    regressor = vbdr.DensityRegressor(2, random_state=0, **TEXTBOOK)
    assert regressor.fit(x, x[:, 0] + generator.normal(size=200)).n_components_ == 1
