import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import vbdr
from tests.support import lines_data, two_lines

pytestmark = pytest.mark.quick


@pytest.mark.slow
def test_a_long_move_along_a_flat_direction_stays_finite(key):
    """A batch that lacks a rare category leaves the curvature singular, or a rounding below."""
    model = vbdr.MixtureOfExperts(2)
    state = vbdr.init(model, lines_data(), key)
    flat = np.array([0, 1, -1]) / 2**0.5
    curvature = 1e5 * (np.eye(3) - (1 + 5e-7) * np.outer(flat, flat))
    sums = state.totals.sums.gate.replace(
        curvature=jnp.array([curvature, curvature]), gradient=jnp.array([1e3 * flat, -1e3 * flat])
    )
    assert np.isfinite(model.gate.update(state.posterior.gate, sums, jnp.float32(1)).mean).all()


@pytest.mark.slow
@pytest.mark.parametrize("slope", [0.0, 0.4, 0.6])
def test_relevance_is_the_odds_of_fits_with_and_without_a_feature(slope, key):
    generator, (x, _) = np.random.default_rng(1), two_lines(rows=250)
    upper = generator.random(250) < special.expit(x[:, 1] + slope * x[:, 2])
    data = vbdr.Data(x, 6 * upper + 0.3 * generator.normal(size=250))

    def fit(probability):
        gate = vbdr.SpikeSlabGate(prior_scale=1.0, prior_inclusion=[1, 1, probability])
        return vbdr.fit(vbdr.MixtureOfExperts(2, gate), data, key, restarts=1)

    odds = special.logit(float(fit(0.5).posterior.gate.relevance[2]))
    assert odds == pytest.approx(float(fit(1.0).elbo - fit(0.0).elbo), rel=0.15, abs=0.3)
