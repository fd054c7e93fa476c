"""Rows that a fit must not take at face value: missing, coded, rare, repeated or few."""

import zipfile

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import vbdr
from vbdr.estimator.features.clusters import tight_clusters
from vbdr.estimator.features.missing_codes import find_codes
from vbdr.metrics import coverage


@pytest.fixture
def generator():
    return np.random.default_rng(3)


def fit(X, y, groups=None, **options):
    return vbdr.DensityRegressor(n_init=2, random_state=0, **options).fit(X, y, groups=groups)


def interacting(generator, rows):
    x = generator.normal(size=(rows, 3))
    return x, 2 * x[:, 0] + 2 * x[:, 1] * x[:, 2] + 0.3 * generator.normal(size=rows)


@pytest.fixture(scope="module")
def fitted():
    x, y = interacting(np.random.default_rng(0), 500)
    x[0, 1] = np.nan
    return fit(x, y)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*had none in training")
@pytest.mark.parametrize("columns", [[0], [1], [0, 2]])
def test_a_value_that_training_hardly_missed_widens_the_interval(fitted, generator, columns):
    x, y = interacting(generator, 600)
    whole = fitted.predict(x[500:], return_std=True)
    x[:500, columns] = np.nan
    dist, truth = fitted.predict_dist(x[:500]), np.sqrt(4 * len(columns) + 0.3**2)
    assert coverage(dist, y[:500]) > 0.84
    assert np.sqrt(dist.variance().mean()) < 1.5 * truth
    np.testing.assert_allclose(
        fitted.predict(x[490:], True), np.c_[fitted.predict(x[490:500], True), whole], atol=1e-6
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*had none in training")
def test_it_does_so_under_jit_too(fitted):
    x = np.float32([[np.nan, 1, 1], [0, np.nan, 1], [0, 1, 1]])
    found = jax.jit(lambda density, x: density(x).std())(fitted.to_jax(), x)
    np.testing.assert_allclose(found, fitted.predict_dist(x).std(), rtol=0.01)
    assert found[:2].min() > 2 * found[2]


@pytest.mark.quick
@pytest.mark.parametrize(
    ("values", "codes"),
    [
        ([18, 90, -999, 9999], (-999, 9999)),
        ([0, 250_000, -9], (-9,)),
        ([1, 5, 97, 98, 99], (97, 98, 99)),
        ([3.5, 9.1, 999.9], (999.9,)),
        ([18, 90, 99], ()),
        ([-5, 40, -9], ()),
        ([0, 99], ()),
        ([1, 5, 1000], ()),
    ],
)
def test_codes_for_missing_are_told_by_their_digits_and_their_distance(values, codes):
    assert find_codes(np.array(values, float)) == codes


def test_a_code_that_is_new_has_two_readings(fitted, generator):
    for code in (-999, 9999, -99.9):
        with pytest.raises(ValueError, match=r"'x0' has the value.*by NaN.*If it is real") as error:
            fitted.predict([[code, 0, 0]])
        with pytest.warns(UserWarning, match="far outside"):
            fitted.predict([[float(str(error.value).split()[-1][:-1]), 0, 0]])
    x, y = interacting(generator, 100)
    with pytest.raises(ValueError, match=r"y has the value -999.*drop those rows.*support="):
        fit(x, np.where(x[:, 0] > 1, -999, y))


@pytest.mark.slow
def test_what_a_few_missing_values_tell_is_kept(generator):
    x, y = interacting(generator, 500)
    x[:8, 2], y[:8] = np.nan, y[:8] + 30
    assert fit(x, y).predict(x[:8]).mean() > 15


@pytest.mark.parametrize(
    ("count", "shift"),
    [(4, 8), *(pytest.param(n, 0, marks=pytest.mark.slow) for n in (1, 2, 4, 10, 30))],
)
def test_intervals_hold_for_a_value_that_a_few_rows_missed(generator, count, shift):
    (x, y), (new, truth) = interacting(generator, 500), interacting(generator, 300)
    x[:count, 1], y[:count], new[:, 1] = np.nan, y[:count] + shift, np.nan
    dist = fit(x, y).predict_dist(new)
    assert coverage(dist, truth + shift) > 0.82
    assert np.sqrt(dist.variance().mean()) < 1.5 * 2


def test_a_common_code_is_a_missing_value(generator):
    x, y = interacting(generator, 300)
    coded, blank = (np.where(np.c_[np.arange(300) < 40] & [1, 0, 0], v, x) for v in (-999, np.nan))
    with pytest.warns(UserWarning, match="-999 is taken as a code"):
        found = fit(coded, y, learn_features=False).predict(coded)
    np.testing.assert_array_equal(found, fit(blank, y, learn_features=False).predict(blank))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["category", "threshold"])
def test_rare_large_values_are_clipped_only_if_nothing_explains_them(generator, kind):
    x, size = generator.normal(size=(2, 1000))
    rare = size > np.sort(size)[-8]
    y = np.where(rare, 9000, 30) * np.exp(0.2 * x + 0.1 * generator.normal(size=1000))
    X = pd.DataFrame(
        {"x": x, "size": np.where(rare, "pallet", "box") if kind == "category" else size}
    )
    slip = np.argmin(size)
    with pytest.warns(UserWarning, match="outliers in 1 rows, which X does not explain"):
        found = fit(X, np.where(np.arange(1000) == slip, 1e12, y)).predict(X)
    # Eight rows do not tell just where a threshold lies. Clipped, they would be at a ratio of 0.01.
    least, most = (0.8, 1.05) if kind == "category" else (0.4, 1.2)
    assert least < np.median(found[rare] / y[rare]) < 1.3
    assert 0.95 < np.median(found[~rare] / y[~rare]) < most


@pytest.mark.slow
@pytest.mark.parametrize("as_rows", [False, True])
def test_copies_of_continuous_rows_are_not_overfitted(generator, as_rows):
    x, counts = generator.normal(size=(2300, 3)), np.arange(300) % 5 + 1
    y, rows = x[:, 0] + generator.normal(size=2300), np.arange(300).repeat(counts)
    given = (x[rows], y[rows]) if as_rows else (x[:300], y[:300], counts)
    dist = vbdr.DensityRegressor(n_init=2, random_state=0).fit(*given).predict_dist(x[300:])
    assert (stats.norm.logpdf(y[300:], x[300:, 0]) - dist.log_prob(y[300:])).mean() < 0.04


def visits(generator, patients):
    """Ages and weights are whole numbers, so neither tells the patients apart by itself."""
    who = np.arange(patients).repeat(8)
    age, weight, own = generator.normal(size=(3, patients))[:, who]
    X = np.c_[(50 + 12 * age).round(), (80 + 15 * weight).round(), np.arange(len(who)) % 8]
    return X, age + 0.1 * X[:, 2] + own, who


@pytest.mark.slow
@pytest.mark.parametrize("learners", [True, False])
def test_groups_that_no_column_names_are_found(generator, learners):
    (X, mean, _), (new_X, new_mean, _) = visits(generator, 60), visits(generator, 250)
    noisy = lambda mean: mean + 0.3 * generator.normal(size=len(mean))
    fitted = fit(X, noisy(mean), learn_features=learners)
    assert coverage(fitted.predict_dist(new_X), noisy(new_mean)) == pytest.approx(0.9, abs=0.07)
    assert "allow for the groups" in str(fitted.summary())
    if learners:  # the patients that it knows lose nothing
        assert np.std(fitted.predict(X) - mean) < 0.3


@pytest.mark.slow
def test_one_measured_trait_is_enough_to_show_the_groups(generator):
    def rows(patients):
        height, own = generator.normal(size=(2, patients)).repeat(8, 1)
        visit, noise = generator.normal(size=(2, len(own)))
        return np.c_[height, visit], height + own + 0.3 * noise

    fitted, (X, y) = fit(*rows(60)), rows(250)
    assert coverage(fitted.predict_dist(X), y) == pytest.approx(0.9, abs=0.07)


def remeasured(generator, patients, visits=15):
    """Five traits that each visit measures anew, and a dose that changes."""
    traits, own = np.split(generator.normal(size=(patients, 6)).repeat(visits, 0), [5], 1)
    x = np.c_[traits + 0.05 * generator.normal(size=traits.shape), generator.normal(size=len(own))]
    return x, x[:, 0] + own[:, 0]


@pytest.mark.slow
def test_groups_whose_rows_are_only_close_are_found(generator):
    (X, mean), (new_X, new_mean) = remeasured(generator, 100), remeasured(generator, 400, 2)
    noisy = lambda mean: mean + 0.2 * generator.normal(size=len(mean))
    fitted = fit(X, noisy(mean))
    # So few patients show their spread only roughly: given groups=, it is 0.85 here.
    assert 0.75 < coverage(fitted.predict_dist(new_X), noisy(new_mean)) < 0.95
    again = X + 0.02 * generator.normal(size=X.shape)
    assert np.std(fitted.predict(again) - mean) < 0.15  # a patient's own effect has a spread of 1


@pytest.mark.slow
def test_the_centres_of_close_rows_count_as_rows(generator, tmp_path):
    X, y = remeasured(generator, 30, 6)
    fitted = fit(X[:, :5], y, learn_features=False)
    with pytest.raises(ValueError, match="centres of their clusters"):
        vbdr.save(fitted, tmp_path / "fit")
    vbdr.save(fit(X[:, :5], y, learn_features=False, keep_rows=False), tmp_path / "fit")
    assert "allow for the groups" in str(vbdr.load(tmp_path / "fit").summary())
    both = np.r_[X[:3, :5], -X[:3, :5]]
    traced = jax.jit(lambda density, x: density(x).std())(fitted.to_jax(), both)
    np.testing.assert_allclose(traced, fitted.predict_dist(both).std(), rtol=1e-3)


@pytest.mark.parametrize("columns", [2, 3, 10])
def test_scattered_rows_form_no_clusters(generator, columns):
    for z in (generator.normal(size=(500, columns)), generator.lognormal(0, 2, (60, columns))):
        assert tight_clusters(z, np.arange(columns)) is None


@pytest.mark.slow
def test_a_grid_of_settings_is_not_taken_for_groups(generator):
    x = generator.integers(12, size=(600, 3))
    fitted = fit(np.c_[x, x[:, 0] ** 2], x[:, 0] + generator.normal(size=600), learn_features=False)
    assert "groups" not in str(fitted.summary())


@pytest.mark.slow
def test_near_copies_go_beyond_their_range_together(generator):
    size = generator.lognormal(0, 0.4, 1000)
    x = size[:, None] * [1, 1, -3] * (1 + 0.01 * generator.normal(size=(1000, 3)))
    y = np.exp(0.6 * size + 15 * (x[:, 0] - x[:, 1]) / size + 0.2 * generator.normal(size=1000))
    beyond = 1.04 * size.max()
    dist = fit(x, y).predict_dist([[beyond, beyond, -3 * beyond]])
    assert dist.mean() / np.exp(0.6 * beyond) == pytest.approx(1, abs=0.35)
    assert dist.quantile(0.95) < 2.5 * np.exp(0.6 * beyond)


@pytest.mark.slow
def test_fourteen_rows_give_intervals_that_cover(generator):
    def batch(rows):
        x = generator.normal(size=(rows, 4))
        return x, x @ [2, -1, 1, 0] + 1.5 * generator.normal(size=rows)

    def share():
        x, y = batch(100)
        return coverage(fit(*batch(14)).predict_dist(x.clip(-3, 3)), y, 0.8)

    with pytest.warns(UserWarning, match="far outside"):
        assert np.mean([share() for _ in range(40)]) == pytest.approx(0.8, abs=0.04)


def arrays_with_a_row_each(path, count):
    with zipfile.ZipFile(path) as file:
        shapes = [
            np.load(file.open(name)).shape for name in file.namelist() if name.endswith("npy")
        ]
    return sum(shape[:1] == (count,) for shape in shapes)


def test_training_rows_are_saved_only_on_request(fitted, generator, tmp_path):
    with pytest.raises(ValueError, match=r"include_rows=True.*keep_rows=False"):
        vbdr.save({"inside": [fitted]}, path := tmp_path / "fit")
    assert not list(tmp_path.iterdir())
    vbdr.save(fitted, path, include_rows=True)
    assert arrays_with_a_row_each(path, 500)

    x, y = interacting(generator, 500)
    stream = vbdr.DensityRegressor(n_init=1, learn_features=False).partial_fit(x, y)
    for regressor in (stream, rowless := fit(x, y, keep_rows=False)):
        vbdr.save(regressor, path)
        assert not arrays_with_a_row_each(path, 500)
        np.testing.assert_array_equal(vbdr.load(path).predict(x), regressor.predict(x))
    assert rowless.score(*interacting(generator, 500)) > 0.8
