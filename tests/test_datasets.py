import jax
import numpy as np
import pytest
from scipy import stats

from tests.support import mass
from vbdr import datasets


@pytest.mark.parametrize(
    "make",
    [datasets.bimodal, datasets.dunson_park, lambda: datasets.random_mixture(jax.random.key(1))],
)
def test_samples_come_from_the_stated_density(make, key):
    x, y = make().sample(key, 3000)
    assert stats.kstest(np.asarray(make().density(x).cdf(y)), "uniform").pvalue > 1e-3
    np.testing.assert_allclose(mass(make().density(x[:2])), 1, atol=3e-3)


def test_dunson_park_is_the_published_density():
    x, y = np.array([0.1, 0.5, 0.9]), np.array([0.0, 0.4, 0.7])
    weight = np.exp(-2 * x)
    expected = weight * stats.norm.pdf(y, x, 0.1) + (1 - weight) * stats.norm.pdf(y, x**4, 0.2)
    np.testing.assert_allclose(
        datasets.dunson_park().density(x[:, None]).prob(y), expected, rtol=1e-5
    )
