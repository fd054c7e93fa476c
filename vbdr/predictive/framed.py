"""An average of Student t mixtures, each in a frame that depends on the row."""

import math
from collections.abc import Callable
from typing import ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from vbdr._base import linalg
from vbdr._base.jax_internals import is_traced
from vbdr._base.numerics import Values, diagonal, einsum, log_sum_exp
from vbdr._base.placement import on_device_of
from vbdr._base.programs import jit
from vbdr._base.pytree import assemble, float_type, static, widened
from vbdr._base.rowwise import map_broadcast, map_rows
from vbdr.families import gaussian
from vbdr.predictive import gradients, mixture, multivariate
from vbdr.predictive.base import Shape, row_fields, sample_shape
from vbdr.predictive.bounded import BoundedMixture
from vbdr.predictive.maps.box import Box, Margins, mapped_moments, to_latent
from vbdr.predictive.mixture import StudentMixture
from vbdr.predictive.multivariate import MultivariateStudentMixture
from vbdr.predictive.stacking import over_stack, sample_over_stack
from vbdr.predictive.vector import (
    Indices,
    VectorDistribution,
    product_in_range,
    with_a_row_for_each,
)

Results = TypeVar("Results")


class FramedMixture(VectorDistribution):
    """M members, each a mixture of K multivariate t's in coordinates of its own.

    A member maps each coordinate of y from [low, high] to a latent z, by a `Box` with its `centre`,
    `width` and `margins`. With no bounds that is z = (y − centre) / width. Its mixture is then one
    of u = `whitener` @ z, where the whitener is lower triangular.

    The other fields are as in `MultivariateStudentMixture`, with an axis M before K. The weights
    of all M × K components sum to 1.
    """

    shared_fields: ClassVar[tuple[str, ...]] = ("df", "scale_factor")

    centre: Float[Array, "*batch M P"]
    width: Float[Array, "*batch M P"]
    whitener: Float[Array, "*batch M P P"]
    log_weights: Float[Array, "*batch M K"]
    loc: Float[Array, "*batch M K P"]
    inflation: Float[Array, "*batch M K"]
    df: Float[Array, "M K"]
    scale_factor: Float[Array, "M K P P"]
    low: tuple[float, ...] = static()
    high: tuple[float, ...] = static()
    margins: Margins = ()

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.centre.shape[:-2]

    @property
    def event_shape(self) -> tuple[int, ...]:
        return self.centre.shape[-1:]

    @property
    def shared_depth(self) -> int:
        return self.df.ndim - 2

    @property
    def weights(self) -> Array:
        """Those of all members' components, `batch_shape + (M · K,)`."""
        return jnp.exp(self.log_weights).reshape(*self.batch_shape, -1)

    def _range(self) -> tuple[Values, Values, bool]:
        return np.array(self.low), np.array(self.high), False

    def log_prob(self, y: ArrayLike) -> Array:
        """The joint log density at y `[..., P]`. Outside the bounds it is −∞."""
        return self._log_prob_by(_log_prob, y)

    def sample(self, key: Array, shape: Shape = ()) -> Array:
        stack = self.batch_shape[: self.shared_depth]
        return sample_over_stack(_guarded_sample, widened(self), key, sample_shape(shape), stack)

    def _marginals(self) -> list[StudentMixture]:
        return [self._coordinate(index) for index in range(self.event_shape[0])]

    def mean(self) -> Array:
        return jnp.stack([marginal.mean() for marginal in self._marginals()], -1)

    def std(self) -> Array:
        return jnp.stack([marginal.std() for marginal in self._marginals()], -1)

    def variance(self) -> Array:
        return product_in_range(spread := self.std(), spread)

    def covariance(self) -> Array:
        """`batch_shape + (P, P)`. Near a bound, the correlations are close but not exact."""
        correlation, spread = _correlation(widened(self)), self.std()
        return product_in_range(correlation * spread[..., None], spread[..., None, :])

    def _coordinate(self, index: int) -> StudentMixture:
        place = on_device_of(self, np.int32(index))
        return _coordinate(self.low[index], self.high[index], widened(self), place)

    def _bounded_as(self, other: "FramedMixture", indices: Indices) -> "FramedMixture":
        ends = {name: tuple(vars(other)[name][i] for i in indices) for name in ("low", "high")}
        return assemble(FramedMixture, vars(self) | ends)

    def _coordinates(self, indices: Indices) -> "FramedMixture":
        return _reordered(widened(self), np.array(indices, np.int32))._bounded_as(self, indices)

    def _given(self, given: Indices, rest: Indices, values: Values) -> "FramedMixture":
        low, high = (np.take(ends, given) for ends in (self.low, self.high))
        if not is_traced(values):
            known = np.asarray(jax.device_get(values))
            margin = 1e-6 * np.abs(known)  # a draw on a bound has been rounded to float32
            if count := ((known + margin < low) | (known - margin > high)).sum():
                raise ValueError(f"{count} of the values lie outside the support.")
        dist = with_a_row_for_each(self._coordinates(given + rest), values)
        values = jnp.asarray(values, float_type(dist))
        return _given_first(dist, values)._bounded_as(self, rest)


def _over_rows(function: Callable[..., Results], dist: FramedMixture, *arrays: Array) -> Results:
    """`function(row, *values)` for each row, in bounded memory."""
    size = dist.event_shape[0]
    cost = 4 * math.prod(dist.df.shape[-2:]) * size * max(size, 16)

    def of_batch(own: tuple[FramedMixture, tuple[Array, ...]]) -> Results:
        dist, batch = own[0], own[0].batch_shape
        flat = lambda field: field.reshape(math.prod(batch), *field.shape[len(batch) :])
        one = lambda row: function(assemble(FramedMixture, vars(dist) | row[0]), *row[1])
        found = map_rows(jax.vmap(one), jax.tree.map(flat, (row_fields(dist), own[1])), cost)
        return jax.tree.map(lambda field: field.reshape(batch + field.shape[1:]), found)

    return over_stack(of_batch, (dist, arrays), dist.shared_depth)


def _in_z(row: FramedMixture) -> MultivariateStudentMixture:
    """One row's latent mixtures, whose batch is the members."""
    inverse = linalg.inverse_lower(row.whitener)
    loc = einsum("mpq,mkq->mkp", inverse, row.loc)
    factor = einsum("mpq,mkqr->mkpr", inverse, jnp.tril(row.scale_factor))
    return MultivariateStudentMixture(row.log_weights, loc, row.inflation, row.df, factor)


def _frame(row: FramedMixture, at: slice | Array) -> tuple[Array, Array, Margins]:
    """The centres, widths and margins of these coordinates."""
    return jax.tree.map(lambda field: field[:, at], (row.centre, row.width, row.margins))


def _from_z(
    centre: Array, width: Array, margins: Margins, members: MultivariateStudentMixture
) -> FramedMixture:
    """One row, whose bounds are still to be set."""
    size = centre.shape[-1]
    unit = jnp.broadcast_to(jnp.eye(size, dtype=centre.dtype), (*centre.shape, size))
    return FramedMixture(centre, width, unit, **vars(members), low=(), high=(), margins=margins)


def _in_u(dist: FramedMixture) -> MultivariateStudentMixture:
    """All components as one mixture, though each member has a u of its own."""
    flat = lambda field, own: field.reshape(
        *field.shape[: field.ndim - own - 2],
        dist.df.size,
        *field.shape[field.ndim - own :],
    )
    return MultivariateStudentMixture(
        flat(dist.log_weights, 0),
        flat(dist.loc, 1),
        flat(dist.inflation, 0),
        flat(dist.df, 0),
        flat(dist.scale_factor, 2),
    )


def _offsets(dist: FramedMixture, y: Array) -> tuple[Array, Array]:
    """u − loc `[..., M · K, P]`, and the log of each member's du/dy for each coordinate."""
    frame = dist.centre, dist.width, dist.low, dist.high, dist.margins
    z, log_slope = to_latent(y[..., None, :], *frame)
    full = lambda field: jnp.broadcast_to(field, z.shape[:-2] + field.shape[-3:])
    whitener = jnp.tril(full(dist.whitener))
    offset = (whitener * z[..., None, :]).sum(-1)[..., None, :] - full(dist.loc)
    offset = offset.reshape(*z.shape[:-2], dist.df.size, z.shape[-1])
    return offset, log_slope + jnp.log(diagonal(whitener))


@jit()
def _log_prob(dist: FramedMixture, y: Array) -> Array:
    """p(y | x) = |L| Π_i ∂z_i/∂y_i Σ_k π_k t_k(L z − c), where a `Box` maps z to y."""

    def evaluate(fields: dict[str, Array], y: Array) -> Array:
        rows = assemble(FramedMixture, vars(dist) | fields)
        low, high = (np.array([ends], y.dtype) for ends in (dist.low, dist.high))
        outside = (y < low) | (y > high) | jnp.isinf(y)
        flat, (offset, log_slope) = _in_u(rows), _offsets(rows, jnp.where(outside, 0, y))
        each = multivariate.log_densities(flat.df, flat.scale_factor, offset, flat.inflation)
        each += (rows.log_weights + log_slope.sum(-1)[..., None]).reshape(each.shape)
        return jnp.where(outside.any(1), -jnp.inf, log_sum_exp(each.T))

    cost = 3 * dist.df.size * y.shape[-1]
    return map_broadcast(evaluate, row_fields(dist), dist.batch_shape, y, cost, event_axes=1)


def _about(dist: FramedMixture, y: Array) -> StudentMixture:
    offset, log_slope = _offsets(dist, y)
    slope = jnp.exp(log_slope).repeat(dist.df.shape[1], -2)
    return multivariate.conditionals(_in_u(dist), offset, slope).replace(members=len(dist.df))


def _ranks(dist: FramedMixture, y: Array) -> tuple[Array, Array]:
    return mixture.ranks(_about(dist, y), jnp.zeros_like(y))


@jit()
def _missed(dist: FramedMixture, draws: Array) -> Array:
    return mixture.missed(_about(dist, draws)).mean(0)


def _guarded_sample(shape: tuple[int, ...], dist: FramedMixture, key: Array) -> Array:
    return gradients.guarded(_sample(shape, dist, key), dist.log_weights, _missed, dist)


@jit(1)
def _sample(shape: tuple[int, ...], dist: FramedMixture, key: Array) -> Array:
    (members, count), size, batch = dist.df.shape, dist.event_shape[0], dist.batch_shape

    def draw(dist: FramedMixture, key: Array) -> Array:
        u, component = multivariate.draw(_in_u(dist), key, shape)
        row = jnp.broadcast_to(jnp.arange(math.prod(batch)).reshape(batch), component.shape)
        frame = row * members + component // count
        inverses = linalg.inverse_lower(dist.whitener).reshape(-1, size, size)
        z = multivariate.times_chosen(inverses, frame, u)
        fields = dist.centre, dist.width, *dist.margins
        centre, width, *margins = (field.reshape(-1, size)[frame] for field in fields)
        if not np.isfinite(dist.low + dist.high).any():
            return centre + width * z
        return Box.of(centre, width, dist.low, dist.high, tuple(margins)).forward(z)

    return gradients.reparameterised(draw, _ranks, dist, key, vector=True)


@jit(2)
def _coordinate(low: float, high: float, dist: FramedMixture, index: Array) -> StudentMixture:
    def of_row(row: FramedMixture) -> StudentMixture:
        along = linalg.inverse_lower(row.whitener)[:, index]
        square = (einsum("mq,mkqr->mkr", along, jnp.tril(row.scale_factor)) ** 2).sum(-1)
        loc, scale = einsum("mq,mkq->mk", along, row.loc), jnp.sqrt(square * row.inflation)
        share = 1 / jnp.maximum(row.inflation, 1)
        each = lambda field: jnp.broadcast_to(field[:, None], loc.shape)
        centre, width, margins = jax.tree.map(each, _frame(row, index))
        latent = StudentMixture(row.log_weights, loc, scale, row.df, share, members=len(loc))
        if np.isinf([low, high]).all():
            found = latent.replace(loc=centre + width * loc, scale=width * scale)
        else:
            box = {"centre": centre, "width": width, "margins": margins}
            found = BoundedMixture(**vars(latent), **box, low=low, high=high)
        return jax.tree.map(jnp.ravel, found)

    return _over_rows(of_row, dist)


@jit()
def _reordered(dist: FramedMixture, indices: Int[Array, " Q"]) -> FramedMixture:
    def of_row(row: FramedMixture) -> FramedMixture:
        members = multivariate.reordered(_in_z(row), indices)
        return _from_z(*_frame(row, indices), members)

    return _over_rows(of_row, dist)


@jit()
def _given_first(dist: FramedMixture, values: Array) -> FramedMixture:
    size = values.shape[-1]

    def of_row(row: FramedMixture, values: Array) -> FramedMixture:
        centre, width, margins = _frame(row, slice(size))
        ends = row.low[:size], row.high[:size]
        z, log_slope = to_latent(values[None], centre, width, *ends, margins)
        members = multivariate.given_first(_in_z(row), z)
        evidence = members.log_weights + log_slope.sum(1)[:, None]
        members = members.replace(log_weights=jax.nn.log_softmax(evidence, (0, 1)))
        return _from_z(*_frame(row, slice(size, None)), members)

    return _over_rows(of_row, dist, jnp.broadcast_to(values, (*dist.batch_shape, size)))


@jit()
def _correlation(dist: FramedMixture) -> Array:
    def of_row(row: FramedMixture) -> Array:
        members = _in_z(row)
        stretch = row.inflation * row.df / jnp.maximum(row.df - 2, 1e-3)
        latent = gaussian.precision(members.scale_factor) * stretch[..., None, None]
        each = lambda field: jnp.broadcast_to(field[:, None], row.loc.shape)
        centre, width, margins = jax.tree.map(each, (row.centre, row.width, row.margins))
        # About the first member's centre and in its width, since y may be of any size.
        origin, unit = jax.lax.stop_gradient((centre[:1, :1], width[:1, :1]))
        low, high = (np.array([[ends]], centre.dtype) - origin for ends in (row.low, row.high))
        box = jax.tree.map(lambda f: f / unit, Box.of(centre - origin, width, low, high, margins))
        means, within = mapped_moments(box, members.loc, latent)
        weights = jnp.exp(row.log_weights)
        offset = means - einsum("mk,mkp->p", weights, means)[None, None]
        total = einsum("mk,mkpq->pq", weights, within + offset[..., None] * offset[..., None, :])
        spread = jnp.sqrt(diagonal(total))
        return total / (spread[:, None] * spread[None])

    return _over_rows(of_row, dist)
