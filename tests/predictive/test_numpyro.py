"""`to_numpyro`, under NumPyro's own handlers."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer import Predictive
from numpyro.infer.util import log_density

from tests.distributions import KINDS, mixture
from tests.support import slow_except
from vbdr.extend import NegativeBinomialMixture, Observed, Support

STEPS = jnp.array([-0.6, 0.1, 0.8])
SOME = slow_except(KINDS, "mixture", "count", "vector")


def one_row(kind, t):
    dist = KINDS[kind](t)
    return dist[0] if dist.batch_shape else dist


@pytest.mark.slow
@pytest.mark.parametrize("kind", SOME)
@pytest.mark.parametrize("series", [3, 2], ids=["as many series as steps", "fewer"])
def test_a_plate_and_a_mask_inside_scan(kind, series, key):
    seen = jnp.stack([one_row(kind, t).sample(key, series) for t in STEPS])
    kept = np.arange(series) > 0

    def panel(seen):
        def step(_, now):
            dist = one_row(kind, now[0]).to_numpyro()
            with numpyro.plate("series", series):
                numpyro.sample("y", dist, obs=now[1])
                numpyro.sample("masked", dist.mask(kept), obs=now[1])
            return None, None

        scan(step, None, (STEPS, seen))

    each = np.stack([one_row(kind, t).log_prob(y) for t, y in zip(STEPS, seen, strict=True)])
    with jax.numpy_rank_promotion("allow"):  # NumPyro's own code needs it
        found = jax.jit(lambda seen: log_density(panel, (seen,), {}, {})[0])(seen)
        drawn = Predictive(panel, num_samples=4)(key, None)
    np.testing.assert_allclose(found, each.sum() + each[:, kept].sum(), rtol=1e-4)
    assert drawn["y"].shape == (4, *seen.shape)


@pytest.mark.slow
@pytest.mark.parametrize("kind", SOME)
def test_an_expanded_distribution_has_numpyros_shapes_and_its_own_support(kind, key):
    dist = KINDS[kind](0.3)
    batch = (5, *dist.batch_shape)
    wide = dist.to_numpyro().expand(batch)
    with jax.numpy_rank_promotion("allow"):
        draws = wide.sample(key, (200,))
        assert draws.shape == wide.shape((200,)) == (200, *batch, *dist.event_shape)
        assert wide.support(draws).all() and (draws[:, 0] != draws[:, 1]).any()
        np.testing.assert_allclose(wide.log_prob(draws), dist.log_prob(draws), rtol=1e-4)
    assert wide.is_discrete == (kind in ("count", "negative binomial", "binary"))


def test_large_counts_are_not_capped(key):
    rate = jnp.full((1, 1), np.log(6e9))
    dist = NegativeBinomialMixture.from_log_rates(0 * rate, rate, 0.01)
    assert np.mean(np.float64(dist.to_numpyro().sample(key, (500,)))) == pytest.approx(6e9, 0.05)


@pytest.mark.parametrize("high", [np.inf, 10, 1e10])
def test_whole_numbers_with_no_least_are_discrete(high):
    support = Observed(mixture(0.0), Support(high=high, step=1, whole=True)).to_numpyro().support
    assert support.is_discrete
    assert support(np.array([-7.0, 0.5, 11.0])).tolist() == [True, False, high > 10]
