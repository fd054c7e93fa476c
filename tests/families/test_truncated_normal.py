import jax
import numpy as np
import pytest
from scipy import integrate

from vbdr.families.truncated_normal import quadrature, truncate

pytestmark = pytest.mark.quick

STARTS = [-3000, -40, -12, -5, -1, -0.2, 0, 0.3, 2, 9, 500]
WIDTHS = [1e-6, 1e-3, 0.02, 0.1, 0.3, 0.45, 1, 4, 30, 1e4, np.inf]


def integrated(lower, upper):
    peak = np.clip(0, lower, upper)
    reach = 12 if abs(peak) < 4 else 50 / abs(peak)
    ends = max(lower - peak, -reach), min(upper - peak, reach)
    moment = lambda power: integrate.quad(
        lambda t: (peak + t) ** power * np.exp(-peak * t - t * t / 2), *ends, epsabs=1e-15
    )[0]
    mass = moment(0)
    return np.log(mass / np.sqrt(2 * np.pi)) - peak**2 / 2, moment(1) / mass, moment(2) / mass


def intervals(dtype):
    pairs = [(start, start + width) for start in STARTS for width in WIDTHS]
    pairs += [(-upper, -lower) for lower, upper in pairs] + [(-np.inf, np.inf)]
    lower, upper = np.array(pairs, dtype).T
    return lower[lower < upper], upper[lower < upper]


@pytest.mark.filterwarnings("ignore::scipy.integrate.IntegrationWarning")
def test_moments_match_numerical_integration(dtype):
    lower, upper = intervals(dtype)
    expected = np.transpose(
        [integrated(float(a), float(b)) for a, b in zip(lower, upper, strict=True)]
    )
    found = jax.jit(truncate)(lower, upper, np.zeros_like(lower), np.ones_like(lower))
    tolerance = 5e-6 if dtype is np.float32 else 1e-10
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)
    nodes, weights, log_mass = quadrature(lower.astype(float), upper.astype(float))
    on_host = [log_mass, (weights * nodes).sum(1), (weights * nodes**2).sum(1)]
    np.testing.assert_allclose(on_host, expected, rtol=1e-6, atol=1e-6)


def test_the_slope_of_the_log_mass_is_the_mean(dtype):
    lower, upper = intervals(dtype)
    at = lambda mean: truncate(lower, upper, mean, np.ones_like(lower))
    slope = jax.jit(jax.grad(lambda mean: at(mean).log_mass.sum()))(np.zeros_like(lower))
    tolerance = 1e-4 if dtype is np.float32 else 1e-9
    expected = jax.jit(at)(np.zeros_like(lower)).mean
    np.testing.assert_allclose(slope, expected, rtol=tolerance, atol=tolerance)
