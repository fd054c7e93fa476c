"""Rows unlike the training rows: new levels, later times, far values and far tails."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import vbdr
from vbdr.estimator.learners import series
from vbdr.metrics import coverage

pytestmark = pytest.mark.filterwarnings("ignore:.*far outside the training range")


@pytest.fixture
def generator():
    return np.random.default_rng(1)


def fit(X, y, groups=None, **options):
    return vbdr.DensityRegressor(n_init=2, random_state=0, **options).fit(X, y, groups=groups)


def names(codes):
    return [f"n{code}" for code in codes]


def width(dist):
    return np.mean(np.diff(dist.interval(0.9), axis=0))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*are ignored. 'shop'")  # if every shop is held out whole
@pytest.mark.parametrize(("shops", "grouped"), [(12, False), (50, False), (50, True)])
def test_a_new_shop_gets_the_spread_between_shops(generator, shops, grouped):
    own, shop = generator.normal(size=shops), np.arange(1000) % shops
    own, price = 2 * (own - own.mean()) / own.std(), generator.normal(size=1000)
    X = pd.DataFrame({"shop": names(shop), "price": price})
    fitted = fit(
        X, own[shop] - price + 0.5 * generator.normal(size=1000), shop if grouped else None
    )
    with pytest.warns(UserWarning, match="not seen in training"):
        dist = fitted.predict_dist(X.assign(shop="new"))
    new = np.hypot(2, 0.5) * generator.normal(size=1000) - price
    assert coverage(dist, new) == pytest.approx(0.91, abs=0.05)
    assert grouped or width(fitted.predict_dist(X)) < 2


@pytest.mark.slow
def test_next_year_has_a_shock_of_its_own(generator):
    shocks, size = generator.normal(size=25), generator.normal(size=1000)
    X = pd.DataFrame({"year": np.repeat(np.arange(1990, 2015), 40), "size": size})
    y = size + np.repeat(shocks, 40) + 0.3 * generator.normal(size=1000)
    dist = fit(X, y).predict_dist(X.assign(year=2015))
    new = size + shocks.mean() + np.hypot(shocks.std(), 0.3) * generator.normal(size=1000)
    assert coverage(dist, new) == pytest.approx(0.9, abs=0.07)


@pytest.mark.slow
def test_each_firm_keeps_its_own_trend(generator):
    firm, year = np.divmod(np.arange(400), 16)
    truth = 3 * generator.normal(size=25)[firm] + generator.normal(size=25)[firm] * year
    y, past = truth + generator.normal(size=400), year < 12
    X = pd.DataFrame({"firm": names(firm), "year": year})
    dist = fit(X[past], y[past]).predict_dist(X[~past])
    # A line for each firm errs by 0.73.
    assert np.sqrt(np.mean((dist.mean() - truth[~past]) ** 2)) < 1.1
    assert coverage(dist, y[~past]) > 0.8


@pytest.mark.slow
def test_each_machine_keeps_its_own_spread(generator):
    machine, load = np.arange(1500) % 25, generator.normal(size=1500)
    X, noisy = pd.DataFrame({"machine": names(machine), "load": load}), machine % 4 == 0
    y, new = load + np.where(noisy, 4, 1) * generator.normal(size=(2, 1500))
    dist = fit(X, y).predict_dist(X)
    for rows in (noisy, ~noisy):
        assert coverage(dist[rows], new[rows]) == pytest.approx(0.9, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 5])
def test_a_growing_spread_goes_on_growing(seed):
    """On seed 0, predictions that left out one row at a time would give away that row's y."""
    generator = np.random.default_rng(seed)
    x, beyond = generator.uniform(1, 10, (1500, 1)), generator.uniform(12, 15, (2000, 1))
    draw = lambda x: x[:, 0] * (0.2 + 0.3 * generator.normal(size=len(x)))
    fitted = fit(x, draw(x), target_transform="identity")
    for rows in (x + 0.001, beyond):
        assert coverage(fitted.predict_dist(rows), draw(rows)) == pytest.approx(0.9, abs=0.05)


@pytest.mark.slow
def test_a_row_counter_does_no_harm(generator):
    x = generator.normal(size=(400, 2))
    fitted = fit(np.c_[np.arange(400), x], x @ [1, 0.5] + generator.normal(size=400))
    dist = fitted.predict_dist(np.c_[1e6 + np.arange(400), x])
    assert np.abs(dist.mean() - x @ [1, 0.5]).mean() < 0.2
    assert width(dist) == pytest.approx(3.29, rel=0.12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "noise", [stats.pareto(2), stats.t(3), stats.norm()], ids=["pareto", "t", "normal"]
)
def test_a_tail_goes_on_as_it_began(generator, noise, tmp_path):
    x = generator.normal(size=(3000, 2))
    scale = np.exp(0.1 * x[:, 0])
    vbdr.save(fit(x, scale * noise.rvs(3000, random_state=generator)), tmp_path / "tail.vbdr")
    dist = vbdr.load(tmp_path / "tail.vbdr").predict_dist(x[:200])
    assert 1 / 6 < dist.sf(scale[:200] * noise.isf(2e-5)).mean() / 2e-5 < 6
    assert (dist.mean() / scale[:200]).mean() == pytest.approx(noise.mean(), abs=0.2)
    assert np.isfinite(dist.std()).all()


@pytest.mark.slow
def test_selection_continues_only_the_columns_that_the_mixture_holds(generator, monkeypatch):
    curves, along = [], series._along
    monkeypatch.setattr(series, "_along", lambda *rows: curves.append(1) or along(*rows))
    x = generator.uniform(-1, 1, (300, 200))
    fitted = fit(x, 3 * x[:, 7] + 0.5 * generator.normal(size=300), selection=True)
    assert 0 < len(curves) <= 2 * 48  # one of y and one of the errors' size, for each
    far = np.full((1, 200), 1.5)
    assert fitted.predict(far) == pytest.approx(4.5, abs=0.4)
    assert fitted.predict_dist(far).std() == pytest.approx(0.5, abs=0.2)


@pytest.mark.slow
def test_a_spread_that_many_columns_echo_grows_once(generator):
    level = generator.uniform(0, 1, (2000, 1))
    x = level + 0.1 * generator.normal(size=(1, 100)) * generator.normal(size=(2000, 100))
    y = (0.1 + level[:, 0]) * generator.normal(size=2000)
    fitted = fit(x, y, learn_features=False, n_components=1)
    inside, beyond = fitted.predict_dist(np.full((2, 100), [[0.9], [1.5]])).std()
    assert 1.3 * inside < beyond < 2.5 * inside


@pytest.mark.slow
def test_finite_differences_of_a_prediction_lead_to_its_minimum(generator):
    x = generator.uniform(-2, 2, (500, 2))
    fitted = fit(x, ((x - [-0.4, 0.6]) ** 2).sum(1) + 0.1 * generator.normal(size=500))
    for predict in (fitted.predict, lambda rows: fitted.predict_dist(rows).quantile(0.9)):
        found = optimize.minimize(
            lambda at, f=predict: f(at[None])[0], x[0], options={"maxiter": 6}
        )
        assert found.x == pytest.approx([-0.4, 0.6], abs=0.3)
