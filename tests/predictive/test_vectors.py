"""Marginals, conditionals and scores of vector distributions, and their use in NumPyro."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import pytest
from numpyro.distributions import biject_to
from scipy import integrate, stats

import vbdr
from tests.distributions import KINDS, framed, vector
from tests.support import approx, scoringrules, slow_except
from vbdr.extend import MultivariateStudentMixture

VECTORS = ["vector", "rescaled vector", "factors", "framed"]
POINT = np.array([0.4, 1.2, -0.3])
COVARIANCE = np.array([[1, 0.8, 0.3], [0.8, 1, 0], [0.3, 0, 1]])


def normal(loc, covariance=COVARIANCE):
    ones = jnp.ones((*loc.shape[:-1], 1))
    factor = jnp.linalg.cholesky(covariance)[None]
    return MultivariateStudentMixture(
        0 * ones, jnp.asarray(loc)[..., None, :], ones, jnp.array([1e9]), factor
    )


@pytest.mark.parametrize("kind", slow_except(VECTORS))
def test_a_marginal_integrates_the_joint_and_a_conditional_divides_it(kind):
    dist = KINDS[kind](0.3)
    grid = np.geomspace(1e-25, 30, 4001) if kind == "framed" else np.linspace(-25, 25, 4001)
    points = np.stack(np.broadcast_arrays(POINT[0], grid, POINT[2]), -1)[:, None]
    area = integrate.trapezoid(np.asarray(dist.prob(points), float), grid, axis=0)
    pair = dist.marginal([2, 0])
    np.testing.assert_allclose(pair.prob(POINT[[2, 0]]), area, rtol=3e-3)
    last = pair.marginal(0).log_prob(POINT[2])
    np.testing.assert_allclose(last, dist.marginal(-1).log_prob(POINT[2]), atol=1e-4)

    middle = dist.condition([2, 0], POINT[[2, 0]])
    ratio = dist.log_prob(POINT) - pair.log_prob(POINT[[2, 0]])
    np.testing.assert_allclose(middle.log_prob(POINT[1:2]), ratio, atol=2e-4)
    in_turn = dist.condition(2, POINT[2]).condition(0, POINT[0]).marginal(0)
    np.testing.assert_allclose(in_turn.log_prob(POINT[1]), ratio, atol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", VECTORS)
def test_values_to_condition_on_broadcast_against_the_rows(kind):
    dist, values = KINDS[kind](0.3), np.array([0.5, 1.0, 1.5]).reshape(3, 1, 1)
    many = dist.condition([1], values)
    assert many.batch_shape == (3, *(dist.batch_shape or (1,))) and many.event_shape == (2,)
    one = dist.condition([1], values[2, 0]).log_prob(POINT[::2])
    np.testing.assert_allclose(many.log_prob(POINT[::2])[2], one, atol=1e-4)


def test_a_normal_has_the_textbook_conditional_even_if_nearly_singular():
    rest = jax.jit(lambda value: normal(np.zeros(3)).condition([0], value))(jnp.ones(1))
    np.testing.assert_allclose(rest.mean(), [0.8, 0.3], atol=1e-5)
    np.testing.assert_allclose(rest.covariance(), [[0.36, -0.24], [-0.24, 0.91]], atol=1e-5)
    tight = normal(np.zeros(2), np.eye(2)).replace(scale_factor=jnp.array([[[1, 0], [1, 1e-4]]]))
    np.testing.assert_allclose(tight.condition(1, 0.0).std(), 1e-4, rtol=0.01)


@pytest.mark.slow
def test_draws_in_a_box_have_its_covariance_and_need_no_loop(key):
    dist = framed(0.3)
    draws = np.asarray(dist.sample(key, 40_000), float)
    assert (draws >= dist.low).all() and (draws <= dist.high).all()
    for row, covariance in enumerate(dist.covariance()):
        np.testing.assert_allclose(np.cov(draws[:, row].T), covariance, atol=0.015, rtol=0.03)
    assert "while" not in str(jax.make_jaxpr(lambda key: dist.sample(key, 5))(key))
    assert (dist.log_prob(np.array([[2.1, 1, 0], [0, -0.1, 0]])) == -np.inf).all()
    assert np.isfinite(dist.log_prob(np.array([[2, 1, 0], [-1, 0, 0]]))).all()


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda d: d.marginal([0, -3]), ValueError, "twice"),
        (lambda d: d.marginal(3), IndexError, "3 coordinates"),
        (lambda d: d.marginal([]), TypeError, "list of integers"),
        (lambda d: d.marginal([True, False, True]), TypeError, "list of integers"),
        (lambda d: d.condition([0, 1, 2], POINT), ValueError, "leaves none"),
        (lambda d: d.condition([0, 1], POINT), ValueError, "axis of 2"),
        (lambda d: d.condition([1], [-0.5]), ValueError, "outside the support"),
    ],
)
def test_bad_coordinates_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call(framed(0.3))


def rows_and_truth(count=1500):
    generator = np.random.default_rng(0)
    loc = generator.normal(size=(count, 3))
    return loc, loc + generator.multivariate_normal(np.zeros(3), COVARIANCE, count)


def test_scores_by_column_are_those_of_the_marginals():
    loc, y = rows_and_truth(100)
    dist = normal(loc)
    np.testing.assert_allclose(vbdr.metrics.pit(dist, y), stats.norm.cdf(y - loc), atol=1e-5)
    expected = scoringrules.crps_normal(y, loc, 1.0)
    np.testing.assert_allclose(vbdr.metrics.crps(dist, y), expected, atol=1e-3)
    inside = (np.abs(y - loc) < stats.norm.ppf(0.9)).mean(0)
    np.testing.assert_allclose(vbdr.metrics.coverage(dist, y, 0.8), inside)


@pytest.mark.slow
def test_joint_scores_see_a_dependence_that_columns_cannot(key):
    (loc, y), levels = rows_and_truth(), np.array([0.5, 0.9])
    for covariance in (COVARIANCE, COVARIANCE * [[1, -1, 1], [-1, 1, 1], [1, 1, 1]]):
        squares = ((y - loc) @ np.linalg.inv(covariance) * (y - loc)).sum(1)
        exact = (stats.chi2(3).cdf(squares)[:, None] < levels).mean(0)
        found = vbdr.metrics.joint_coverage(normal(loc, covariance), y, key, levels, 300)
        np.testing.assert_allclose(found, exact, atol=0.015)
    assert found[1] < 0.6
    one = vbdr.metrics.joint_coverage(normal(np.zeros(3)), y - loc, key, 0.9, 300)
    assert one == pytest.approx(0.9, abs=0.03)

    draws = loc[:20, None] + np.random.default_rng(1).multivariate_normal([0] * 3, COVARIANCE, 700)
    found = vbdr.metrics.energy_score(normal(loc[:20]), y[:20], key, 4000)
    np.testing.assert_allclose(found, scoringrules.es_ensemble(y[:20], draws), atol=0.08)


def test_the_plots_of_a_vector(key):
    figure = vbdr.plot.corner(normal(np.zeros((1, 3))), POINT, "abc", levels=[0.9])
    axes = np.reshape(figure.axes, (3, 3))
    assert [ax.get_xlabel() for ax in axes[2]] == ["a", "b", "c"] and not axes[0, 1].get_visible()
    across, height = axes[1, 1].lines[0].get_data()
    np.testing.assert_allclose(height, stats.norm.pdf(across), atol=1e-4)
    ring = axes[1, 0].collections[-1].get_paths()[0].vertices
    squares = (ring @ np.linalg.inv(COVARIANCE[:2, :2]) * ring).sum(1)
    np.testing.assert_allclose(squares, stats.chi2(2).ppf(0.9), rtol=0.02)
    with pytest.raises(ValueError, match=r"such as dist\[0\]"):
        vbdr.plot.corner(vector(0.3))

    loc, y = rows_and_truth()
    lines = vbdr.plot.coverage(normal(loc, COVARIANCE / 4), y, key, num_draws=300).lines
    assert lines[1].get_ydata()[45] == pytest.approx(0.59, abs=0.04)  # 2 Φ(1.645 / 2) − 1
    assert lines[-1].get_ydata()[45] == pytest.approx(0.33, abs=0.04)  # χ²₃ at 6.25 / 4
    plt.close("all")


@pytest.mark.parametrize(
    ("kind", "inside", "outside"),
    slow_except(
        [
            ("mixture", -9.0, np.nan),
            ("log", 0.1, -0.1),
            ("positive", 0.1, -0.1),
            ("bounded", 3.5, 3.6),
            ("count", 2, 2.5),
            ("binary", 1, 2),
            ("rescaled vector", [-9.0, 0, 9], [0, np.nan, 0]),
            ("framed", [1.9, 0.1, -9], [1.9, -0.1, 0]),
        ]
    ),
)
def test_numpyro_knows_the_support_and_scores_observations(kind, inside, outside, key):
    dist, inside = KINDS[kind](0.3), np.array(inside)
    adapted = dist.to_numpyro()
    with jax.numpy_rank_promotion("allow"):
        assert np.all(adapted.support(inside)) and not np.any(adapted.support(np.array(outside)))
        assert np.all(adapted.support(adapted.sample(key, (20,))))
        model = lambda: numpyro.sample("y", adapted, obs=inside)
        found = numpyro.infer.util.log_density(model, (), {}, {})[0]
    np.testing.assert_allclose(found, dist.log_prob(inside).sum(), rtol=1e-4)


def test_numpyro_samples_a_bounded_prior_on_a_scale_without_bounds():
    dist = framed(0.3)[0]
    model = lambda: numpyro.sample("y", dist.to_numpyro())
    with jax.numpy_rank_promotion("allow"):
        transform, free = biject_to(dist.to_numpyro().support), jnp.array([2.5, -2.0, 0.3])
        energy = jax.jit(lambda z: numpyro.infer.util.potential_energy(model, (), {}, {"y": z}))(
            free
        )
        y, slopes = jax.jit(lambda z: (transform(z), jax.jacfwd(transform)(z)))(free)
    assert -1 < y[0] < 2 and y[1] > 0
    assert -energy == approx(dist.log_prob(y) + np.linalg.slogdet(slopes)[1], abs=1e-3)
