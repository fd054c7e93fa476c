"""Starting a mixture from what the user knows of each row's component."""

import jax
import numpy as np
import pytest

import vbdr
from tests.support import assert_trees_close, crossing_lines
from tests.zoo import example

MODEL = vbdr.MixtureOfExperts(2, vbdr.DirichletGate())
X, Y, SIDE = crossing_lines()
DATA, LABELS = vbdr.Data(X, Y), np.eye(2)[SIDE]


@pytest.mark.slow
def test_experts_come_in_the_order_of_the_labels():
    for labels, slopes in ((LABELS, [-1, 1]), (1 - LABELS, [1, -1])):
        result = vbdr.fit(MODEL, DATA, responsibilities=labels)
        assert result.converged and result.restarts.elbo.shape == (1,)
        assert np.asarray(result.posterior.experts.mean[:, 1]) == pytest.approx(slopes, abs=0.1)


def test_the_first_posterior_is_weighted_ridge_regression_on_the_known_rows():
    generator = np.random.default_rng(0)
    shares = generator.dirichlet([0.3, 0.3], len(Y)) * (generator.random((len(Y), 1)) < 0.7)
    weights = generator.uniform(0, 2, len(Y))
    model = MODEL.replace(experts=vbdr.NormalGammaExperts(0.0, 0.5))
    state = vbdr.init(model, vbdr.Data(X, Y, weights=weights), responsibilities=shares)
    for mean, counts in zip(state.posterior.experts.mean, shares.T * weights, strict=True):
        ridge = np.linalg.solve(X.T * counts @ X + 0.5 * np.eye(2), X.T * counts @ Y)
        np.testing.assert_allclose(mean, ridge, atol=1e-4)
    assert float(state.totals.weight) == pytest.approx(weights.sum(), rel=1e-5)


def test_a_component_too_rare_for_the_sample_is_kept():
    x, y, _ = crossing_lines(rows=20_000)
    rare = np.isin(np.arange(20_000), [3, 4, 5, 6, 7])
    data = vbdr.Data(x, np.where(rare, 30.0, y))
    state = vbdr.init(MODEL, data, responsibilities=np.c_[~rare, rare])
    assert float(state.totals.sums.experts.count[1]) == pytest.approx(5, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tilted", "selection", "vector", "gaussian", "scale", "eigen"])
def test_every_mixture_follows_them(name):
    model, data = example(name)
    y = np.asarray(data.y).reshape(120, -1)[:, 0]
    labels = np.abs(y) > np.median(np.abs(y)) if name == "scale" else y > 0
    for known in (labels, ~labels):
        state = vbdr.init(model, data, responsibilities=np.c_[~known, known])
        found = vbdr.responsibilities(model, data, state.posterior).argmax(1)
        assert np.mean(found == known) > 0.8


@pytest.mark.slow
def test_under_jit_an_improper_row_shows_in_the_status():
    fit = jax.jit(lambda labels: vbdr.fit(MODEL, DATA, responsibilities=labels))
    plain = vbdr.fit(MODEL, DATA, responsibilities=LABELS)
    assert_trees_close(fit(LABELS).posterior.experts.mean, plain.posterior.experts.mean, 1e-3)
    assert fit(np.r_[[[2.0, 0.0]], LABELS[1:]]).status == vbdr.Status.NOT_FINITE


def test_memory_mapped_rows_take_them(tmp_path):
    for name, values in {"x": X, "y": Y}.items():
        np.save(tmp_path / f"{name}.npy", values.astype(np.float32))
    mapped = vbdr.Data(*(np.load(tmp_path / f"{name}.npy", mmap_mode="r") for name in "xy"))
    result = vbdr.fit(MODEL, mapped, responsibilities=1 - LABELS)
    assert np.asarray(result.posterior.experts.mean[:, 1]) == pytest.approx([1, -1], abs=0.1)


@pytest.mark.parametrize(
    "given, message",
    [
        (SIDE, r"shape \[N, K\] = \(300, 2\).*one_hot"),
        (LABELS.T, "shape"),
        (2 * LABELS, "300 rows are not, the first at index 0"),
        (np.r_[LABELS[:-1], [[1.5, -0.5]]], "1 rows are not, the first at index 299"),
        (np.r_[LABELS[:-1], [[np.nan, 1]]], "NaN.*299"),
        (0 * LABELS, "zero in every row"),
    ],
)
def test_bad_responsibilities_are_named(given, message):
    for verb in (vbdr.init, vbdr.fit):
        with pytest.raises(ValueError, match=message):
            verb(MODEL, DATA, responsibilities=given)


@pytest.mark.slow
def test_they_need_a_mixture_with_all_its_rows_and_no_other_start(key):
    with pytest.raises(TypeError, match="not a mixture"):
        vbdr.fit(vbdr.LinearRegression(), DATA, responsibilities=LABELS)
    with pytest.raises(ValueError, match="all rows in one Data"):
        vbdr.fit(MODEL, [DATA, DATA], responsibilities=LABELS)
    posterior = vbdr.init(MODEL, DATA, key).posterior
    with pytest.raises(ValueError, match="not both"):
        vbdr.fit(MODEL, DATA, posterior=posterior, responsibilities=LABELS)
