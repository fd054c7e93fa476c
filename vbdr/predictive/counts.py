"""A mixture of negative binomials: the predictive distribution of Poisson experts."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from vbdr._base import checks, tiles
from vbdr._base.numerics import Values, where
from vbdr._base.programs import jit
from vbdr._base.pytree import widened
from vbdr.families import counts
from vbdr.predictive import gradients, student
from vbdr.predictive.base import (
    ScalarDistribution,
    Shape,
    log_prob_of_censored,
    quantile_by_tails,
    sample_shape,
)
from vbdr.predictive.censoring import is_censored
from vbdr.predictive.evaluation import evaluate, of_one_rank
from vbdr.predictive.mixture import pick_components
from vbdr.predictive.moments import Maps, Moments, VarianceParts
from vbdr.predictive.negative_binomial import CountComponents
from vbdr.predictive.support import Support
from vbdr.predictive.wrappers import peaks

_POISSON = 1e-15  # a dispersion that is none to rounding error, at which the formulas stay finite
_MOST_DISPERSION = 4.0  # that of a rate that a quarter of an event has told us about
_LARGEST_LOG_RATE = 40.0


class NegativeBinomialMixture(ScalarDistribution):
    """Σ_k weights_k NB(loc_k, dispersion_k). Each field has shape `batch_shape + (K,)`.

    A component is a Poisson whose rate is uncertain. It has the mean `loc` and the variance
    loc + dispersion · loc². `prob` is a probability, and is zero between whole numbers.
    """

    log_weights: Float[Array, "*batch K"]
    loc: Float[Array, "*batch K"]
    dispersion: Float[Array, "*batch K"]

    @classmethod
    def from_log_rates(
        cls, log_weights: Array, mean: Array, variance: Array | float
    ) -> "NegativeBinomialMixture":
        """From the mean and the variance of the log rates, which broadcast to `[K, rows]`."""
        dispersion = jnp.clip(variance, _POISSON, _MOST_DISPERSION)
        loc = jnp.exp(jnp.minimum(mean + dispersion / 2, _LARGEST_LOG_RATE))
        return cls(*(field.T for field in jnp.broadcast_arrays(log_weights, loc, dispersion)))

    def _dispersed(self, dispersion: ArrayLike) -> "NegativeBinomialMixture":
        """With each rate multiplied by further noise, of mean 1 and variance `dispersion`."""
        more = jnp.asarray(dispersion, self.loc.dtype)
        return self.replace(dispersion=self.dispersion + more * (1 + self.dispersion))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.loc.shape[:-1]

    @property
    def weights(self) -> Array:
        return jnp.exp(self.log_weights)

    @property
    def support(self) -> Support:
        return Support(low=0.0, step=1.0, whole=True)

    def _components(self) -> CountComponents:
        log_weights, loc, dispersion = widened((self.log_weights, self.loc, self.dispersion))
        return CountComponents(log_weights, loc, 1 / jnp.maximum(dispersion, _POISSON))

    def _argument(self, y: ArrayLike) -> Values:
        return checks.argument("y", y, self.batch_shape)

    def log_prob(self, y: ArrayLike) -> Array:
        if is_censored(y):
            return log_prob_of_censored(self, y)
        return evaluate("log_prob", 8, self, self._argument(y))

    def log_prob_between(self, lower: Values, upper: Values) -> Array:
        return evaluate("log_mass", 64, self, *of_one_rank(lower, upper))

    def cdf(self, y: ArrayLike) -> Array:
        return evaluate("cdf", 32, self, self._argument(y))

    def sf(self, y: ArrayLike) -> Array:
        return evaluate("sf", 32, self, self._argument(y))

    def cdf_across(self, y: ArrayLike) -> tuple[Array, Array]:
        return evaluate("cdf_before", 32, self, self._argument(y)), self.cdf(y)

    def quantile(self, q: ArrayLike) -> Array:
        """The least count y with P(Y ≤ y) ≥ q."""
        return quantile_by_tails(self, q)

    def tail_quantile(self, mass: Values, upper: Values | bool) -> Array:
        return evaluate("tail_quantile", 128, self, mass, where(upper, -1.0, 1.0))

    def moments(self, maps: Maps = (), support: Support = Support()) -> Moments:  # noqa: B008
        if maps or support.bounds:
            return super().moments(maps, support)
        size = tiles.rows_per_tile(2 * self.loc.shape[-1])
        return tiles.by_rows(_moments, self, self.batch_shape, size)

    def sample(self, key: Array, shape: Shape = ()) -> Array:
        return _sample(sample_shape(shape), self, key)

    def _modes(self, min_height: float) -> list[np.ndarray]:
        return peaks.modes_of_counts(self, min_height)

    def _highest_density(self, level: float) -> list[np.ndarray]:
        return peaks.highest_density_of_counts(self, level)


@jit()
def _moments(dist: NegativeBinomialMixture) -> Moments:
    dist = widened(dist)
    mean = (dist.weights * dist.loc).sum(-1)
    between = (dist.weights * (dist.loc - mean[..., None]) ** 2).sum(-1)
    parameter = (dist.weights * dist.dispersion * dist.loc**2).sum(-1)
    return Moments(mean, VarianceParts(mean, between, parameter))


@jit(1)
def _sample(shape: tuple[int, ...], dist: NegativeBinomialMixture, key: Array) -> Array:
    keys, dist = jax.random.split(key, 3), widened(dist)
    parts = dist._components()
    chosen = pick_components(dist.log_weights, parts, keys[0], shape)
    fixed = jax.lax.stop_gradient(chosen)
    rate = fixed.mean / student.draw_scale(2 * fixed.concentration, keys[1]) ** 2
    draws = counts.poisson(keys[2], rate)
    return gradients.discrete(chosen.mean + chosen.log_weights, draws)
