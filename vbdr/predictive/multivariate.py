"""Predictive distributions of a vector response."""

import functools
import operator
from collections.abc import Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from vbdr._base import checks
from vbdr._base.numerics import LOG_2PI, diagonal, einsum, log_sum_exp
from vbdr._base.rowwise import map_broadcast
from vbdr.families import gamma, gaussian
from vbdr.predictive.base import Distribution, sample_shape
from vbdr.predictive.mixture import StudentMixture, pick_components


class MultivariateStudentMixture(Distribution):
    """Σ_k weights_k t(df_k, loc_k, inflation_k · F_k F_kᵀ), where F is `scale_factor`.

    `log_weights` and `inflation` are `batch_shape + (K,)`, and `loc` has a further axis P. All
    rows share `df` `[K]` and `scale_factor` `[K, P, P]`.
    """

    shared_fields: ClassVar[tuple[str, ...]] = ("df", "scale_factor")

    log_weights: Float[Array, "*batch K"]
    loc: Float[Array, "*batch K P"]
    inflation: Float[Array, "*batch K"]
    df: Float[Array, " K"]
    scale_factor: Float[Array, "K P P"]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.loc.shape[:-2]

    @property
    def event_shape(self) -> tuple[int, ...]:
        return self.loc.shape[-1:]

    @property
    def weights(self) -> Array:
        return jnp.exp(self.log_weights)

    def log_prob(self, y: ArrayLike) -> Array:
        """The joint log density at y `[..., P]`."""
        y = checks.argument("y", y, self.batch_shape, self.event_shape)
        return _log_prob(self, jnp.asarray(y, self.loc.dtype))

    def mean(self) -> Array:
        return (self.weights[..., None] * self.loc).sum(-2)

    def covariance(self) -> Float[Array, "*batch P P"]:
        """`batch_shape + (P, P)`. It is infinite if a component has df ≤ 2."""
        heavy = self.df <= 2
        noise = gaussian.precision(self.scale_factor)
        noise *= (self.df / jnp.where(heavy, 1, self.df - 2))[:, None, None]
        offset = self.loc - self.mean()[..., None, :]
        total = einsum("...k,kpq->...pq", self.weights * self.inflation, noise)
        total += einsum("...kp,...kq->...pq", self.weights[..., None] * offset, offset)
        return jnp.where(heavy.any(), jnp.inf, total)

    def variance(self) -> Array:
        return diagonal(self.covariance())

    def marginal(self, index: int) -> StudentMixture:
        """The distribution of one coordinate, with `cdf`, `quantile` and the rest."""
        index = range(self.event_shape[0])[operator.index(index)]
        spread = lambda shared: jnp.broadcast_to(shared, self.inflation.shape)
        scale = jnp.sqrt(self.inflation * spread((self.scale_factor[:, index] ** 2).sum(1)))
        loc = self.loc[..., index]
        return StudentMixture(self.log_weights, loc, scale, spread(self.df), 1 / self.inflation)

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Array:
        return _sample(self, key, sample_shape(shape))


@jax.jit
def _log_prob(dist: MultivariateStudentMixture, y: Array) -> Array:
    count, size = dist.loc.shape[-2:]
    df, whitener = dist.df[None], gaussian.root(dist.scale_factor)
    # ln Γ((ν+P)/2) − ln Γ(ν/2) − (P/2) ln(ν/2), by Stirling's remainders: ν grows with N.
    log_ratio = (df + size - 1) / 2 * jnp.log1p(size / df) - size / 2
    log_ratio += gamma.stirling_remainder((df + size) / 2) - gamma.stirling_remainder(df / 2)
    normaliser = log_ratio - (size * LOG_2PI + gaussian.log_det(dist.scale_factor)[None]) / 2

    def evaluate(rows: tuple[Array, ...], y: Array) -> Array:
        log_weights, loc, inflation = rows
        distance = (einsum("kij,nkj->nki", whitener, y[:, None] - loc) ** 2).sum(2) / inflation
        kernel = (df + size) * jnp.log1p(distance / df) + size * jnp.log(inflation)
        return log_sum_exp((log_weights + normaliser - kernel / 2).T)

    rows = (dist.log_weights, dist.loc, dist.inflation)
    return map_broadcast(evaluate, rows, dist.batch_shape, y, 3 * count * size, event_axes=1)


@functools.partial(jax.jit, static_argnames="shape")
def _sample(dist: MultivariateStudentMixture, key: Array, shape: tuple[int, ...]) -> Array:
    keys = jax.random.split(key, 3)
    index = jnp.broadcast_to(jnp.arange(len(dist.df)), dist.inflation.shape)
    fields = (dist.loc, dist.inflation, index)
    loc, inflation, index = pick_components(dist.log_weights, fields, keys[0], shape)
    half = dist.df[index] / 2
    scale = jnp.sqrt(inflation / gamma.draw(half, half, keys[1]))
    white = jax.random.normal(keys[2], loc.shape, loc.dtype) * scale[..., None]
    return loc + einsum("...pq,...q->...p", dist.scale_factor[index], white)
