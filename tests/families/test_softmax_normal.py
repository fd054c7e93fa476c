import jax
import numpy as np
import pytest
from scipy import special, stats

from vbdr.families.softmax_normal import log_expected_softmax
from vbdr.predictive import student

pytestmark = pytest.mark.quick
expected_softmax = jax.jit(lambda *moments: jax.numpy.exp(log_expected_softmax(*moments)))


@pytest.mark.parametrize(("spread", "tolerance"), [(0.01, 3e-4), (0.2, 3e-3), (9, 0.02)])
def test_it_matches_a_fine_sample_with_an_empty_expert_beside_the_others(spread, tolerance):
    generator = np.random.default_rng(0)
    mean, variance = generator.normal(0, 2, (4, 300)), spread * generator.random((4, 300))
    mean[0], variance[0] = mean.max(0) - 14, 6 * generator.random(300)
    points = special.ndtri(stats.qmc.Sobol(4, seed=0).random(2**13))[..., None]
    reference = special.softmax(mean + variance**0.5 * points, 1).mean(0)
    found = np.asarray(expected_softmax(mean, variance))
    np.testing.assert_allclose(found, reference, atol=tolerance)
    assert (reference * np.log(reference / found)).sum(0).mean() < 1e-3
    if spread < 0.1:  # the empty expert's weight decides the far tails
        np.testing.assert_allclose(found[0], reference[0], rtol=0.25)
    # A row's weights do not depend on the rows beside it.
    np.testing.assert_allclose(
        expected_softmax(mean[:, :9], variance[:, :9]), found[:, :9], rtol=1e-4
    )


def test_it_has_no_jump_where_the_method_changes(float64):
    variance = np.tile(np.linspace(0, 8, 4001), (2, 1))
    for gap in (0.5, 4, 9):
        found = np.log(expected_softmax(0 * variance + [[0], [gap]], variance)[0])
        assert np.abs(np.diff(found)).max() < 0.01


def test_the_rough_t_is_close():
    t, df = np.meshgrid(np.linspace(-30, 30, 601), [4.0, 10, 1e3, 1e12])
    np.testing.assert_allclose(student.rough_cdf(t, df), stats.t.cdf(t, df), atol=1e-4)
