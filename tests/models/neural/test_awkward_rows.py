"""Wild values, columns over many decades, few rows, groups and odd units."""

import jax
import numpy as np
import pytest
from scipy import stats

import vbdr
from vbdr.engine.rules import training
from vbdr.models.neural.inputs import Decades

MODEL = vbdr.NeuralMixture(4, num_members=2, width=16, depth=1, training_steps=800)
KEY = jax.random.key(0)


def fit(x, y, model=MODEL, **extras):
    return vbdr.fit(model, vbdr.Data(x, y, **extras), KEY).posterior


def curve(seed, rows=1000):
    generator = np.random.default_rng(seed)
    x = generator.uniform(-1, 1, (rows, 3))
    mean = np.sin(3 * x[:, 0]) + x[:, 1]
    return x, mean + 0.2 * generator.normal(size=rows), mean


NEW_X, NEW_Y, NEW_MEAN = curve(1)


def loss(dist, y=NEW_Y, mean=NEW_MEAN):
    return float((stats.norm.logpdf(y, mean, 0.2) - dist.log_prob(y)).mean())


@pytest.mark.slow
@pytest.mark.parametrize("value", [999, 9_999_999, -3e38])
@pytest.mark.parametrize("where", ["x", "y"])
def test_wild_values_do_no_harm_in_rows_that_train_or_that_judge(where, value):
    x, y, _ = curve(0)
    (x[:, 1] if where == "x" else y)[:20] = value
    data = vbdr.Data(x, y)
    assert 0 < training.held_out(data.x, data.y)[:20].sum() < 20
    dist = vbdr.predict(MODEL, fit(x, y), NEW_X)
    assert loss(dist) < 0.15 and np.median(dist.std()) < 0.3


@pytest.mark.slow
def test_a_rare_large_y_that_x_explains_is_kept():
    x, y, _ = curve(0)
    x[:, 2] = np.arange(1000) < 30
    dist = vbdr.predict(MODEL, fit(x, y + 20 * x[:, 2]), [[0.0, 0, 0], [0, 0, 1]])
    np.testing.assert_allclose(dist.quantile(0.5), [0, 20], atol=0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "spread",
    [lambda t: np.exp(9 * t + 9), lambda t: 5 - 1e-3 * np.exp(5 * t), lambda t: np.sinh(12 * t)],
    ids=["counts", "below an end", "of both signs"],
)
def test_a_column_over_many_decades_is_read_on_a_log_scale(spread):
    widened = lambda x: np.c_[x[:, 0], spread(x[:, 1]), x[:, 2]]
    x, y, _ = curve(0)
    posterior = fit(widened(x), y)
    assert posterior.logarithms.for_network.tolist() == [0, 1, 0]
    assert loss(vbdr.predict(MODEL, posterior, widened(NEW_X))) < 0.2


@pytest.mark.slow
def test_a_log_scale_keeps_the_gradient_in_x():
    x, y, _ = curve(0)
    posterior = fit(np.c_[x[:, 0], np.exp(9 * x[:, 1] + 9), x[:, 2]], y)
    slope = jax.jit(jax.grad(lambda at: vbdr.predict(MODEL, posterior, at[None]).mean()[0]))
    for count in (100.0, 1e6):
        assert 9 * count * slope(np.float32([0, count, 0]))[1] == pytest.approx(1, abs=0.3)


@pytest.mark.slow
def test_a_y_that_is_linear_in_such_a_column_keeps_its_line():
    generator = np.random.default_rng(0)
    x = np.c_[generator.lognormal(0, 2.5, 2000), generator.normal(size=(2000, 2))]
    y = x[:, 0] + 0.2 * generator.normal(size=2000)
    posterior = fit(x[:1000], y[:1000])
    assert posterior.logarithms.for_network[0] and not posterior.logarithms.for_line[0]
    assert loss(vbdr.predict(MODEL, posterior, x[1000:]), y[1000:], x[1000:, 0]) < 0.05


def test_everyday_columns_are_left_as_they_are():
    laws = stats.norm(), stats.expon(), stats.t(2), stats.bernoulli(0.03), stats.poisson(2)
    columns = np.column_stack([law.rvs(2048, random_state=0) for law in laws] + [np.ones(2048)])
    assert (Decades.of(columns).ratio < 15).all()


@pytest.mark.slow
def test_a_line_loses_at_most_twice_what_least_squares_does():
    lost = []
    for generator in map(np.random.default_rng, range(4)):
        x = generator.normal(size=(21_000, 3))
        y = (mean := x @ [1, -0.5, 0.3]) + 0.2 * generator.normal(size=len(x))
        lost.append(loss(vbdr.predict(MODEL, fit(x[:1000], y[:1000]), x), y, mean))
    assert np.mean(lost) < 2 * 5 / (2 * 1000)  # half a nat for each of five parameters


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-24, 1e30])
def test_spreads_hold_in_any_unit(unit):
    x, y, _ = curve(0)
    spread = lambda unit: np.median(vbdr.predict(MODEL, fit(x, unit * y), NEW_X).std()) / unit
    assert spread(unit) == pytest.approx(spread(1), rel=0.15)


def grouped(seed, count, size):
    """Three columns describe the group, by which a network could learn its effect by heart."""
    generator, codes = np.random.default_rng(seed), np.arange(count).repeat(size)
    x = np.c_[generator.normal(size=(count, 3))[codes], generator.normal(size=len(codes))]
    noise = generator.normal(size=count)[codes] + 0.3 * generator.normal(size=len(codes))
    return x, np.sin(x[:, 0]) + x[:, 3] + noise, codes


@pytest.mark.slow
def test_intervals_hold_for_new_groups():
    (new_x, new_y, new), covered = grouped(9, 2000, 1), []
    for x, y, codes in (grouped(seed, 60, 16) for seed in range(6)):
        dist = vbdr.predict(MODEL, fit(x, y, groups=codes), new_x, groups=new)
        covered.append(vbdr.metrics.coverage(dist, new_y))
    assert np.mean(covered) == pytest.approx(0.9, abs=0.04)


@pytest.mark.optimised
def test_the_fewest_rows_that_are_taken_give_intervals_that_cover():
    model = vbdr.NeuralMixture()
    dists = (vbdr.predict(model, fit(*curve(s, 100)[:2], model), NEW_X) for s in range(2, 12))
    assert np.mean([vbdr.metrics.coverage(d, NEW_Y) for d in dists]) == pytest.approx(0.9, abs=0.03)


@pytest.mark.optimised
def test_a_bound_adds_no_peak():
    generator, model = np.random.default_rng(1), vbdr.NeuralMixture(support=(-1, 1))
    y = generator.uniform(-1, 1, 3000)
    x = y**3 - 0.49 * y + 0.02 * generator.normal(size=3000)
    dist = vbdr.predict(model, fit(x[:, None], y, model), [[0.0]])[0]
    np.testing.assert_allclose(np.sort(dist.modes()), [-0.7, 0, 0.7], atol=0.03)
    assert dist.prob(1 - np.logspace(-7, -2, 30)).max() < 0.01 * dist.prob(0.0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"weights": np.arange(1000) < 50}, "at least 100 distinct rows.*DensityRegressor"),
        ({"y": np.exp(9 * NEW_X[:, 0])}, "Fit its logarithm"),
        ({"groups": np.arange(1000) % 8}, "at least 20 groups"),
        ({"groups": np.arange(1000) % 20 * 6765}, "Number them from 0"),
        ({"groups": np.arange(1000) / 7}, "an integer for each row"),
    ],
)
def test_rows_that_it_would_get_wrong_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        vbdr.fit(MODEL, vbdr.Data(NEW_X, NEW_Y).replace(**change), KEY)
