"""A mixture of Gaussians with low-rank plus isotropic covariance."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from vbdr._base import linalg
from vbdr._base.numerics import LOG_2PI, Values, einsum, identity, log_sum_exp
from vbdr._base.programs import jit
from vbdr._base.pytree import widened
from vbdr._base.rowwise import map_broadcast
from vbdr.families import gaussian
from vbdr.predictive import gradients, multivariate
from vbdr.predictive.base import ScalarDistribution, Shape, sample_shape
from vbdr.predictive.stacking import over_stack, sample_over_stack
from vbdr.predictive.student import NORMAL_DF
from vbdr.predictive.vector import Indices, VectorDistribution


class FactorMixture(VectorDistribution):
    """Σ_k weights_k N(means_k, W_k W_kᵀ + σ_k² I).

    The shapes are `[K]`, `[K, P]`, `[K, P, L]` for the `loadings` W, and `[K]` for σ².
    """

    shared_fields: ClassVar[tuple[str, ...]] = ("weights", "means", "loadings", "noise_variance")

    weights: Float[Array, "*batch K"]
    means: Float[Array, "*batch K P"]
    loadings: Float[Array, "*batch K P L"]
    noise_variance: Float[Array, "*batch K"]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.weights.shape[:-1]

    @property
    def shared_depth(self) -> int:
        return len(self.batch_shape)

    @property
    def event_shape(self) -> tuple[int, ...]:
        return self.means.shape[-1:]

    def log_prob(self, y: ArrayLike) -> Array:
        """The log density at y `[..., P]`."""
        return self._log_prob_by(_log_prob, y)

    def mean(self) -> Array:
        return einsum("...k,...kp->...p", self.weights, self.means)

    def variance(self) -> Array:
        spread = (self.loadings**2).sum(-1) + (self.means - self.mean()[..., None, :]) ** 2
        return einsum("...k,...kp->...p", self.weights, spread + self.noise_variance[..., None])

    def covariance(self) -> Array:
        return over_stack(_covariance, self, self.shared_depth)

    def sample(self, key: Array, shape: Shape = ()) -> Array:
        stack = self.batch_shape
        return sample_over_stack(_guarded_sample, widened(self), key, sample_shape(shape), stack)

    def _dense(self) -> VectorDistribution:
        return over_stack(_dense, widened(self), self.shared_depth)

    def _coordinate(self, index: int) -> ScalarDistribution:
        return self._coordinates((index,))._dense()._coordinate(0)

    def _coordinates(self, indices: Indices) -> "FactorMixture":
        chosen = np.array(indices)
        return self.replace(means=self.means[..., chosen], loadings=self.loadings[..., chosen, :])

    def _given(self, given: Indices, rest: Indices, values: Values) -> VectorDistribution:
        return self._dense()._given(given, rest, values)


@jit()
def _covariance(mixture: FactorMixture) -> Array:
    offset = mixture.means - mixture.mean()[None]
    roots = jnp.concatenate([mixture.loadings, offset[:, :, None]], 2)
    noise = (mixture.weights * mixture.noise_variance).sum() * identity(offset.shape[1], offset)
    return einsum("k,kpl,kql->pq", mixture.weights, roots, roots) + noise


def _dense(mixture: FactorMixture) -> multivariate.MultivariateStudentMixture:
    """The same distribution, with a full factor of each covariance."""
    means, ones = mixture.means, jnp.ones_like(mixture.weights)
    noise = mixture.noise_variance[:, None, None] * identity(means.shape[1], means)[None]
    factor = linalg.cholesky(einsum("kpl,kql->kpq", mixture.loadings, mixture.loadings) + noise)
    return multivariate.MultivariateStudentMixture(
        jnp.log(mixture.weights), means, ones, NORMAL_DF * ones, factor
    )


def _ranks(mixture: FactorMixture, y: Array) -> tuple[Array, Array]:
    return multivariate.ranks(_dense(mixture), y)


@jit(1)
def _sample(shape: tuple[int, ...], mixture: FactorMixture, key: Array) -> Array:
    def draw(mixture: FactorMixture, key: Array) -> Array:
        keys, (_, size, rank) = jax.random.split(key, 3), mixture.loadings.shape
        index = jax.random.categorical(keys[0], jnp.log(mixture.weights), shape=shape)
        factors = jax.random.normal(keys[1], (*shape, rank), mixture.means.dtype)
        noise = jax.random.normal(keys[2], (*shape, size), mixture.means.dtype)
        signal = mixture.means[index] + einsum("...pl,...l->...p", mixture.loadings[index], factors)
        return signal + jnp.sqrt(mixture.noise_variance)[index][..., None] * noise

    return gradients.reparameterised(draw, _ranks, mixture, key, vector=True)


def _guarded_sample(shape: tuple[int, ...], mixture: FactorMixture, key: Array) -> Array:
    missed = lambda mixture, draws: multivariate.missed(_dense(mixture), draws)
    return gradients.guarded(_sample(shape, mixture, key), mixture.weights, missed, mixture)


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


@jit()
def _log_prob(mixture: FactorMixture, y: Array) -> Array:
    factor = factor_precision(mixture)
    evaluate = lambda _, y: log_sum_exp(explain(mixture, factor, y.T)[0])
    return map_broadcast(evaluate, (), (), y, 3 * mixture.means.size, event_axes=1)
