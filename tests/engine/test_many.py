import jax
import numpy as np
import pytest

import vbdr
from tests.support import approx, lines_data, two_lines

MODEL = vbdr.MixtureOfExperts(2)


@pytest.mark.slow
def test_each_result_is_that_of_its_own_fit(key):
    datasets = [lines_data(seed, 40 + seed % 80) for seed in range(300)]
    datasets[3] = lines_data(3, 200)
    datasets[5] = vbdr.Data(*two_lines(5, 50), weights=np.arange(50) % 3)
    results, keys = (
        vbdr.fit_many(MODEL, iter(datasets), key, restarts=2),
        jax.random.split(key, 300),
    )
    assert len(results) == 300
    assert all(result.converged for result in results)
    for index in (0, 3, 5, 77, 299):
        alone = vbdr.fit(MODEL, datasets[index], keys[index], restarts=2)
        assert results[index].restarts.elbo.shape == (2,)
        np.testing.assert_allclose(
            results[index].restarts.history[:, :5], alone.restarts.history[:, :5], rtol=1e-4
        )
        assert results[index].elbo == approx(alone.elbo, abs=0.01)
        assert vbdr.elbo(MODEL, datasets[index], results[index].posterior) == approx(
            alone.elbo, abs=0.01
        )


@pytest.mark.slow
def test_one_warning_counts_the_unfinished_fits(key):
    with pytest.warns(RuntimeWarning, match="In 2 of 2 fits.*max_steps") as caught:
        vbdr.fit_many(vbdr.LinearRegression(), [lines_data(), lines_data(1)], key, max_steps=2)
    assert len(caught) == 1


@pytest.mark.quick
def test_bad_input_names_its_position(key):
    assert vbdr.fit_many(MODEL, [], key) == []
    with pytest.raises(TypeError, match=r"datasets\[1\]: data must be"):
        vbdr.fit_many(MODEL, [lines_data(), two_lines()], key)
    with pytest.raises(TypeError, match="list of Data"):
        vbdr.fit_many(MODEL, lines_data(), key)
