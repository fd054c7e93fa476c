"""A mixture of multivariate Student t distributions, which linear experts predict for a vector."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from vbdr._base import linalg
from vbdr._base.numerics import LOG_2PI, Values, diagonal, einsum, log_sum_exp
from vbdr._base.placement import on_device_of
from vbdr._base.programs import jit
from vbdr._base.pytree import float_type, widened
from vbdr._base.rowwise import map_broadcast, map_rows
from vbdr.families import gamma, gaussian
from vbdr.predictive import gradients, mixture, student
from vbdr.predictive.base import Shape, sample_shape
from vbdr.predictive.mixture import StudentMixture, pick_components
from vbdr.predictive.stacking import for_each_row, over_stack, sample_over_stack
from vbdr.predictive.vector import Indices, VectorDistribution, with_a_row_for_each


class MultivariateStudentMixture(VectorDistribution):
    """Σ_k weights_k t(df_k, loc_k, inflation_k · F_k F_kᵀ), where F is `scale_factor`.

    `log_weights` and `inflation` are `batch_shape + (K,)`, and `loc` has a further axis P. All
    rows share `df` `[K]` and `scale_factor` `[K, P, P]`.
    """

    shared_fields: ClassVar[tuple[str, ...]] = ("df", "scale_factor")

    log_weights: Float[Array, "*batch K"]
    loc: Float[Array, "*batch K P"]
    inflation: Float[Array, "*batch K"]
    df: Float[Array, "*stack K"]
    scale_factor: Float[Array, "*stack K P P"]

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
        return self._log_prob_by(_log_prob, y)

    def mean(self) -> Array:
        return (self.weights[..., None] * self.loc).sum(-2)

    def covariance(self) -> Float[Array, "*batch P P"]:
        """`batch_shape + (P, P)`. It is infinite if a component has df ≤ 2."""
        return over_stack(_covariance, widened(self), self.shared_depth)

    def sample(self, key: Array, shape: Shape = ()) -> Array:
        stack = self.batch_shape[: self.shared_depth]
        return sample_over_stack(_guarded_sample, widened(self), key, sample_shape(shape), stack)

    def _coordinate(self, index: int) -> StudentMixture:
        return _coordinate(self, on_device_of(self, np.int32(index)))

    def _coordinates(self, indices: Indices) -> "MultivariateStudentMixture":
        return reordered(widened(self), np.array(indices, np.int32))

    def _given(self, given: Indices, rest: Indices, values: Values) -> "MultivariateStudentMixture":
        dist = with_a_row_for_each(self._coordinates(given + rest), values)
        return _normalised(given_first(dist, jnp.asarray(values, float_type(dist))))


@jit()
def _coordinate(dist: MultivariateStudentMixture, index: Array) -> StudentMixture:
    shared = dist.df, (jnp.tril(dist.scale_factor)[..., index, :] ** 2).sum(-1)
    df, square = for_each_row(shared, dist.shared_depth, dist.batch_shape)
    scale, share = jnp.sqrt(dist.inflation * square), 1 / jnp.maximum(dist.inflation, 1)
    return StudentMixture(dist.log_weights, dist.loc[..., index], scale, df, share)


@jit()
def reordered(
    dist: MultivariateStudentMixture, indices: Int[Array, " Q"]
) -> MultivariateStudentMixture:
    """The marginal of these coordinates."""
    factor = linalg.lower_root(jnp.tril(dist.scale_factor)[..., indices, :])
    return dist.replace(loc=dist.loc[..., indices], scale_factor=factor)


@jit()
def given_first(dist: MultivariateStudentMixture, values: Array) -> MultivariateStudentMixture:
    """The later coordinates, given the first few. Each weight gains the density of those values."""
    size, batch = values.shape[-1], dist.batch_shape
    head = dist.scale_factor[..., :size, :size]
    shared = dist.df, gaussian.root(head), dist.scale_factor[..., size:, :size]
    df, whitener, slopes = for_each_row(shared, dist.shared_depth, batch)
    normaliser = for_each_row(_log_normaliser(dist.df, head), dist.shared_depth, batch)
    offset = jnp.broadcast_to(values, (*batch, size))[..., None, :] - dist.loc[..., :size]
    white = (whitener * offset[..., None, :]).sum(-1)
    square = (white**2).sum(-1)
    return MultivariateStudentMixture(
        log_weights=dist.log_weights + normaliser + log_kernel(df, square, dist.inflation, size),
        loc=dist.loc[..., size:] + (slopes * white[..., None, :]).sum(-1),
        inflation=(df * dist.inflation + square) / (df + size),
        df=dist.df + size,
        scale_factor=dist.scale_factor[..., size:, size:],
    )


@jit()
def _normalised(dist: MultivariateStudentMixture) -> MultivariateStudentMixture:
    return dist.replace(log_weights=jax.nn.log_softmax(dist.log_weights))


@jit()
def _covariance(dist: MultivariateStudentMixture) -> Array:
    heavy = dist.df <= 2
    noise = gaussian.precision(dist.scale_factor)
    noise *= (dist.df / jnp.where(heavy, 1, dist.df - 2))[:, None, None]
    offset = dist.loc - dist.mean()[..., None, :]
    total = einsum("...k,kpq->...pq", dist.weights * dist.inflation, noise)
    total += einsum("...kp,...kq->...pq", dist.weights[..., None] * offset, offset)
    return jnp.where(heavy.any(), jnp.inf, total)


def log_constant(df: Array, size: int) -> Array:
    """The log density of a standard t at its centre."""
    # ln Γ((ν+P)/2) − ln Γ(ν/2) − (P/2) ln(ν/2), by Stirling's remainders: ν grows with N.
    log_ratio = (df + size - 1) / 2 * jnp.log1p(size / df) - size / 2
    log_ratio += gamma.stirling_remainder((df + size) / 2) - gamma.stirling_remainder(df / 2)
    return log_ratio - size * LOG_2PI / 2


def _log_normaliser(df: Array, factor: Array) -> Array:
    return log_constant(df, factor.shape[-1]) - gaussian.log_det(factor) / 2


def log_kernel(df: Array, square: Array, inflation: Array, size: int) -> Array:
    return -((df + size) * jnp.log1p(square / (inflation * df)) + size * jnp.log(inflation)) / 2


def log_densities(
    df: Float[Array, " K"],
    factor: Float[Array, "K P P"],
    offset: Float[Array, "N K P"],
    inflation: Float[Array, "N K"],
) -> Float[Array, "N K"]:
    """Of each component, at these offsets from its centre."""
    square = (einsum("kij,nkj->nki", gaussian.root(factor), offset) ** 2).sum(2)
    kernel = log_kernel(df[None], square, inflation, offset.shape[2])
    return _log_normaliser(df, factor)[None] + kernel


@jit()
def _log_prob(dist: MultivariateStudentMixture, y: Array) -> Array:
    def evaluate(rows: tuple[Array, ...], y: Array) -> Array:
        log_weights, loc, inflation = rows
        each = log_densities(dist.df, dist.scale_factor, y[:, None] - loc, inflation)
        return log_sum_exp((log_weights + each).T)

    rows, cost = (dist.log_weights, dist.loc, dist.inflation), 3 * dist.df.size * y.shape[-1]
    return map_broadcast(evaluate, rows, dist.batch_shape, y, cost, event_axes=1)


def ranks(dist: MultivariateStudentMixture, y: Array) -> tuple[Array, Array]:
    """Each coordinate's, given those before it."""
    return mixture.ranks(_about(dist, y), jnp.zeros_like(y))


@jit()
def missed(dist: MultivariateStudentMixture, draws: Array) -> Array:
    return mixture.missed(_about(dist, draws)).mean(0)


def _about(dist: MultivariateStudentMixture, y: Array) -> StudentMixture:
    offset = y[..., None, :] - jnp.broadcast_to(dist.loc, y.shape[:-1] + dist.loc.shape[-2:])
    return conditionals(dist, offset, jnp.ones_like(offset))


def conditionals(dist: MultivariateStudentMixture, offset: Array, slope: Array) -> StudentMixture:
    """Each coordinate's distribution given those before it, with y as its origin.

    It takes each component's `offset` from y `[..., K, P]`, and its `slope` in y's coordinate.
    """
    full = lambda field: jnp.broadcast_to(field, offset.shape)
    size, inflated = offset.shape[-1], full(jnp.sqrt(dist.inflation)[..., None])
    white = einsum("kpq,...kq->...kp", gaussian.root(dist.scale_factor), offset) / inflated
    spread = inflated * full(diagonal(dist.scale_factor)) / slope
    before = lambda terms: jnp.cumsum(jnp.insert(terms[..., :-1], 0, 0, -1), -1)
    first_df = full(dist.df[:, None])
    df = first_df + full(jnp.arange(size, dtype=offset.dtype))
    stretch = jnp.sqrt((first_df + before(white**2)) / df)
    scale = spread * stretch
    each = student.log_normaliser(df) + student.log_kernel(white / stretch, df) - jnp.log(scale)
    log_weights = jax.nn.log_softmax(full(dist.log_weights[..., None]) + before(each), -2)
    fields = (log_weights, -spread * white, scale, df, jnp.ones_like(scale))
    return StudentMixture(*(field.swapaxes(-1, -2) for field in fields))


def times_chosen(matrices: Float[Array, "C P P"], chosen: Array, vectors: Array) -> Array:
    """`matrices[chosen] @ vectors`, with no matrix in memory for each vector."""
    size = vectors.shape[-1]
    product = lambda rows: (matrices[rows[0]] * rows[1][:, None]).sum(2)
    flat = chosen.ravel(), vectors.reshape(-1, size)
    return map_rows(product, flat, size * size).reshape(vectors.shape)


def draw(
    dist: MultivariateStudentMixture, key: Array, shape: tuple[int, ...]
) -> tuple[Array, Array]:
    """Draws without a gradient, and the component that each came from."""
    keys = jax.random.split(key, 3)
    index = jnp.broadcast_to(jnp.arange(len(dist.df)), dist.inflation.shape)
    fields = (dist.loc, dist.inflation, index)
    loc, inflation, index = pick_components(dist.log_weights, fields, keys[0], shape)
    scale = jnp.sqrt(inflation) * student.draw_scale(dist.df[index], keys[1])
    white = jax.random.normal(keys[2], loc.shape, loc.dtype) * scale[..., None]
    return loc + times_chosen(jnp.tril(dist.scale_factor), index, white), index


@jit(1)
def _sample(shape: tuple[int, ...], dist: MultivariateStudentMixture, key: Array) -> Array:
    values = lambda dist, key: draw(dist, key, shape)[0]
    return gradients.reparameterised(values, ranks, dist, key, vector=True)


def _guarded_sample(shape: tuple[int, ...], dist: MultivariateStudentMixture, key: Array) -> Array:
    return gradients.guarded(_sample(shape, dist, key), dist.log_weights, missed, dist)
