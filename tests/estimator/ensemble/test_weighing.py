"""How the restarts are shared out, and that padding for the compiler changes nothing."""

import numpy as np
import pytest

import vbdr
from tests.support import two_lines
from vbdr.estimator.ensemble import candidates
from vbdr.estimator.ensemble.weighing import weigh

USUAL = {"one_scale": True, "reducible": False, "crowded": False, "grouped": False}


@pytest.mark.quick
@pytest.mark.parametrize(
    ("rival", "lead", "facts", "expected"),
    [
        ("stacked", 0.3, {}, {"stacked": 8}),
        ("stacked", 0.3, {"reducible": True}, {"stacked": 4, "reduced": 4}),
        ("stacked", 0.01, {"reducible": True}, {"stacked": 2, "reduced": 2, "plain": 4}),
        ("stacked", 0.01, {"one_scale": False}, {"stacked": 8}),
        ("stacked", -0.01, {"reducible": True}, {"plain": 8}),
        ("stacked", -0.01, {"crowded": True}, {"larger": 8}),
        ("stacked", -2.0, {"grouped": True}, {"stacked": 8}),
        ("stacked", np.nan, {}, {"plain": 8}),
        ("discounted", -2.0, {"grouped": True}, {"discounted": 8}),
        ("transformed", 0.01, {"one_scale": False}, {"transformed": 8}),
        ("transformed", -0.01, {"one_scale": False, "grouped": True}, {"plain": 8}),
    ],
)
def test_shares(rival, lead, facts, expected):
    scores = {"plain": -1.0, rival: lead - 1}
    assert weigh(scores, 8, **USUAL | facts) == expected
    assert all(
        sum(weigh(scores, count, **USUAL | facts).values()) == count for count in range(1, 8)
    )


@pytest.mark.slow
def test_padding_changes_neither_the_number_of_experts_nor_the_fit(monkeypatch):
    x, y = two_lines(rows=70)
    x = np.c_[x[:, 1:], np.random.default_rng(0).normal(size=(70, 2))]
    fit = lambda: vbdr.DensityRegressor(n_init=1, random_state=0).fit(x, y)
    padded = fit()
    monkeypatch.setattr(candidates, "PADDED_WIDTHS", ())
    exact = fit()
    summarised = [regressor._fitted.summarised for regressor in (padded, exact)]
    assert [ensemble.designs.padding for ensemble in summarised] == [7, 0]
    assert [ensemble.model.num_experts for ensemble in summarised] == [6, 6]
    scores = [regressor.predict_dist(x).log_prob(y).mean() for regressor in (padded, exact)]
    assert scores[0] == pytest.approx(scores[1], abs=0.02)


@pytest.mark.slow
def test_a_plain_mixture_that_is_short_of_experts_gets_more():
    """Six planes in twenty columns. With the first four experts, the score is about −1.1."""
    generator = np.random.default_rng(0)
    x, slopes = generator.normal(size=(8000, 20)), generator.normal(size=(6, 20))
    chosen = (x @ generator.normal(0, 0.9, (20, 6)) + generator.gumbel(size=(8000, 6))).argmax(1)
    y = (x * slopes[chosen]).sum(1) + 0.1 * generator.normal(size=8000)
    regressor = vbdr.DensityRegressor(random_state=0).fit(x[:4000], y[:4000])
    assert regressor.predict_dist(x[4000:]).log_prob(y[4000:]).mean() > -0.2
