"""A mixture of Gaussians with low-rank plus isotropic covariance."""

from collections.abc import Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from vbdr._base import checks
from vbdr._base.numerics import LOG_2PI, einsum, identity, log_sum_exp
from vbdr._base.rowwise import map_broadcast
from vbdr.families import gaussian
from vbdr.predictive.base import Distribution, sample_shape


class FactorMixture(Distribution):
    """Σ_k weights_k N(means_k, W_k W_kᵀ + σ_k² I).

    The shapes are `[K]`, `[K, P]`, `[K, P, L]` for the `loadings` W, and `[K]` for σ².
    """

    shared_fields: ClassVar[tuple[str, ...]] = ("weights", "means", "loadings", "noise_variance")

    weights: Float[Array, " K"]
    means: Float[Array, "K P"]
    loadings: Float[Array, "K P L"]
    noise_variance: Float[Array, " K"]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def event_shape(self) -> tuple[int, ...]:
        return self.means.shape[-1:]

    def log_prob(self, y: ArrayLike) -> Array:
        """The log density at y `[..., P]`."""
        y = checks.argument("y", y, (), self.event_shape)
        return _log_prob(self, jnp.asarray(y, self.means.dtype))

    def mean(self) -> Array:
        return einsum("k,kp->p", self.weights, self.means)

    def variance(self) -> Array:
        spread = (self.loadings**2).sum(2) + (self.means - self.mean()[None]) ** 2
        return einsum("k,kp->p", self.weights, spread + self.noise_variance[:, None])

    def covariance(self) -> Array:
        offset = self.means - self.mean()[None]
        roots = jnp.concatenate([self.loadings, offset[:, :, None]], 2)
        noise = (self.weights * self.noise_variance).sum() * identity(offset.shape[1], offset)
        return einsum("k,kpl,kql->pq", self.weights, roots, roots) + noise

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Array:
        shape, keys = sample_shape(shape), jax.random.split(key, 3)
        index = jax.random.categorical(keys[0], jnp.log(self.weights), shape=shape)
        factors = jax.random.normal(keys[1], (*shape, self.loadings.shape[2]), self.means.dtype)
        noise = jax.random.normal(keys[2], (*shape, *self.event_shape), self.means.dtype)
        signal = self.means[index] + einsum("...pl,...l->...p", self.loadings[index], factors)
        return signal + jnp.sqrt(self.noise_variance)[index][..., None] * noise


def factor_precision(mixture: FactorMixture) -> Float[Array, "K L L"]:
    """The Cholesky factor of I + WᵀW/σ², the precision of the factors given a row."""
    gram = einsum("kpl,kpm->klm", mixture.loadings, mixture.loadings)
    gram /= mixture.noise_variance[:, None, None]
    return gaussian.factorize(gram + identity(gram.shape[1], gram)[None])


def explain(
    mixture: FactorMixture, factor: Float[Array, "K L L"], y: Float[Array, "P N"]
) -> tuple[Float[Array, "K N"], Float[Array, "K L N"], Float[Array, "K P N"]]:
    """For y `[P, rows]`: log joint `[K, rows]`, E[z] `[K, L, rows]` and y − μ − W E[z].

    This is Woodbury's identity as a sum of squares, which cannot cancel.
    """
    variance = mixture.noise_variance[:, None]
    offset = y[None] - mixture.means[:, :, None]
    projection = einsum("klm,kpm->klp", gaussian.covariance(factor), mixture.loadings)
    factors = einsum("klp,kpn->kln", projection / variance[:, :, None], offset)
    residual = offset - einsum("kpl,kln->kpn", mixture.loadings, factors)
    distance = (residual**2).sum(1) / variance + (factors**2).sum(1)
    log_det = len(y) * (LOG_2PI + jnp.log(variance)) + gaussian.log_det(factor)[:, None]
    return jnp.log(mixture.weights)[:, None] - 0.5 * (log_det + distance), factors, residual


@jax.jit
def _log_prob(mixture: FactorMixture, y: Array) -> Array:
    factor = factor_precision(mixture)
    evaluate = lambda _, y: log_sum_exp(explain(mixture, factor, y.T)[0])
    return map_broadcast(evaluate, (), (), y, 3 * mixture.means.size, event_axes=1)
