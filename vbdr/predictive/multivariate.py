"""Predictive distributions of a vector response."""

import operator
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from vbdr._base import checks
from vbdr._base.numerics import LOG_2PI, diagonal, einsum, log_sum_exp
from vbdr._base.programs import jit
from vbdr._base.pytree import float_type, widened
from vbdr._base.rowwise import map_broadcast
from vbdr.families import gamma, gaussian
from vbdr.predictive import gradients, mixture, student
from vbdr.predictive.base import Distribution, Shape, sample_shape
from vbdr.predictive.mixture import StudentMixture, pick_components
from vbdr.predictive.stacking import for_each_row, over_stack, over_stack_at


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
    def shared_depth(self) -> int:
        return self.df.ndim - 1

    @property
    def weights(self) -> Array:
        return jnp.exp(self.log_weights)

    def log_prob(self, y: ArrayLike) -> Array:
        """The joint log density at y `[..., P]`."""
        y = checks.argument("y", y, self.batch_shape, self.event_shape)
        shape, y = self.batch_shape + self.event_shape, jnp.asarray(y, float_type(self))
        return over_stack_at(_log_prob, widened(self), y, self.shared_depth, shape)

    def mean(self) -> Array:
        return (self.weights[..., None] * self.loc).sum(-2)

    def covariance(self) -> Float[Array, "*batch P P"]:
        """`batch_shape + (P, P)`. It is infinite if a component has df ≤ 2."""
        return over_stack(_covariance, widened(self), self.shared_depth)

    def variance(self) -> Array:
        return diagonal(self.covariance())

    def marginal(self, index: int) -> StudentMixture:
        """The distribution of one coordinate, with `cdf`, `quantile` and the rest."""
        index = range(self.event_shape[0])[operator.index(index)]
        shared = self.df, (jnp.tril(self.scale_factor)[..., index, :] ** 2).sum(-1)
        df, square = for_each_row(shared, self.shared_depth, self.batch_shape)
        scale, loc = jnp.sqrt(self.inflation * square), self.loc[..., index]
        return StudentMixture(self.log_weights, loc, scale, df, 1 / self.inflation)

    def sample(self, key: Array, shape: Shape = ()) -> Array:
        shape, depth = sample_shape(shape), self.shared_depth
        keys = jax.random.split(key, self.batch_shape[:depth]) if depth else key
        draw = lambda own: _sample(shape, *own)
        return over_stack(draw, (widened(self), keys), depth, len(shape))


def _covariance(dist: MultivariateStudentMixture) -> Array:
    heavy = dist.df <= 2
    noise = gaussian.precision(dist.scale_factor)
    noise *= (dist.df / jnp.where(heavy, 1, dist.df - 2))[:, None, None]
    offset = dist.loc - dist.mean()[..., None, :]
    total = einsum("...k,kpq->...pq", dist.weights * dist.inflation, noise)
    total += einsum("...kp,...kq->...pq", dist.weights[..., None] * offset, offset)
    return jnp.where(heavy.any(), jnp.inf, total)


@jit()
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


def ranks(dist: MultivariateStudentMixture, y: Array) -> tuple[Array, Array]:
    """Each coordinate's, given those before it. It is then a mixture of t's again."""
    full = lambda field, *own: jnp.broadcast_to(field, (*y.shape[:-1], len(dist.df), *own))
    size, factor = y.shape[-1], dist.scale_factor
    spread = jnp.sqrt(full(dist.inflation))[..., None] * full(diagonal(factor), size)
    white = einsum(
        "kpq,...kq->...kp", gaussian.root(factor), y[..., None, :] - full(dist.loc, size)
    )
    white /= jnp.sqrt(full(dist.inflation))[..., None]
    before = lambda terms: jnp.cumsum(jnp.insert(terms[..., :-1], 0, 0, -1), -1)
    first_df = full(dist.df[:, None], size)
    df = first_df + full(jnp.arange(size, dtype=y.dtype), size)
    stretch = jnp.sqrt((first_df + before(white**2)) / df)
    loc, scale = y[..., None, :] - spread * white, spread * stretch
    each = student.log_normaliser(df) + student.log_kernel(white / stretch, df) - jnp.log(scale)
    log_weights = jax.nn.log_softmax(full(dist.log_weights)[..., None] + before(each), -2)
    fields = (log_weights, loc, scale, df, jnp.ones_like(loc))
    return mixture.ranks(StudentMixture(*(field.swapaxes(-1, -2) for field in fields)), y)


@jit(1)
def _sample(shape: tuple[int, ...], dist: MultivariateStudentMixture, key: Array) -> Array:
    def draw(dist: MultivariateStudentMixture, key: Array) -> Array:
        keys = jax.random.split(key, 3)
        index = jnp.broadcast_to(jnp.arange(len(dist.df)), dist.inflation.shape)
        fields = (dist.loc, dist.inflation, index)
        loc, inflation, index = pick_components(dist.log_weights, fields, keys[0], shape)
        half = dist.df[index] / 2
        scale = jnp.sqrt(inflation / gamma.draw(half, half, keys[1]))
        white = jax.random.normal(keys[2], loc.shape, loc.dtype) * scale[..., None]
        return loc + einsum("...pq,...q->...p", dist.scale_factor[index], white)

    return gradients.reparameterised(draw, ranks, dist, key, vector=True)
