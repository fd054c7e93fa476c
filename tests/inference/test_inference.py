import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import vbdr
from tests.support import two_lines

MODEL = vbdr.MixtureOfExperts(2)


@pytest.mark.slow
def test_corrected_gate_intervals_cover(key):
    covered = []
    for seed in range(100):
        data = vbdr.Data(*two_lines(seed, 250))
        posterior = vbdr.fit(MODEL, data, key, restarts=1).posterior
        draws = vbdr.sample_posterior(MODEL, posterior, key, 400, data=data)
        order = np.argsort(np.mean(draws["coefficients"], 0)[:, 0])
        odds = np.diff(np.asarray(draws["gate_coefficients"])[:, order], axis=1)[:, 0]
        lower, upper = np.quantile(odds, [0.05, 0.95], axis=0)
        covered.append((lower < [0, 1.5, 0]) & (upper > [0, 1.5, 0]))
    assert 0.85 <= np.mean(covered) <= 0.95


@pytest.mark.slow
def test_bands_are_quantiles_over_draws(key):
    x, y = two_lines(rows=250)
    data = vbdr.Data(x, y)
    draws = vbdr.sample_posterior(
        MODEL, vbdr.fit(MODEL, data, key, restarts=1).posterior, key, 400, data=data
    )
    host = jax.tree.map(np.asarray, draws)
    weights = special.softmax(host["gate_coefficients"] @ x[:4].T, 1)
    parts = stats.norm(host["coefficients"] @ x[:4].T, host["noise_scale"][..., None])
    for of, at, values in (
        ("mean", None, parts.mean()),
        ("cdf", 0.3, parts.cdf(0.3)),
        ("density", y[:4], parts.pdf(y[:4])),
    ):
        expected = np.quantile((weights * values).sum(1), [0.1, 0.5, 0.9], axis=0)
        np.testing.assert_allclose(
            vbdr.credible_band(draws, x[:4], of, at, level=0.8), expected, atol=1e-4
        )
    band = vbdr.credible_band(draws, x[:4], "quantile", np.array([[0.1], [0.9]]))
    below = (weights * parts.cdf(np.asarray(band.median)[0])).sum(1)
    np.testing.assert_allclose(np.median(below, 0), 0.1, atol=2e-3)
    with pytest.raises(ValueError, match="needs `at`"):
        vbdr.credible_band(draws, x[:4], "cdf")


@pytest.mark.slow
def test_comparison_finds_the_true_number_of_experts(key):
    for seed in range(3):
        source = vbdr.datasets.random_mixture(jax.random.key(seed), 3, 1)
        source = source.replace(
            coefficients=source.coefficients.at[:, 0].set(jnp.array([-4.0, 0.0, 4.0])),
            gate_coefficients=source.gate_coefficients / 2,
        )
        x, y = source.sample(key, 250)
        data = vbdr.Data(vbdr.datasets.add_intercept(x), y)
        comparison = vbdr.compare_num_experts(MODEL, data, key, [2, 3, 4], restarts=2)
        assert comparison.best == comparison.in_use[3] == 3
    assert "best" in str(comparison).splitlines()[2]
