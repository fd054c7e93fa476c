"""A mixture of Student t distributions: the predictive distribution of a scalar response."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from vbdr._base import checks
from vbdr._base.placement import any_sharding, beside
from vbdr._base.pytree import namespace
from vbdr._base.rowwise import map_broadcast
from vbdr.predictive import student
from vbdr.predictive.base import ScalarDistribution, sample_shape
from vbdr.predictive.censoring import is_censored
from vbdr.predictive.components import Components


class VarianceParts(NamedTuple):
    """Three shares of the predictive variance, which add up to it."""

    noise: Array | np.ndarray  #: the experts' own noise
    between_experts: Array | np.ndarray  #: the spread of the experts' means
    parameter: Array | np.ndarray  #: uncertainty about the experts' coefficients

    def scaled_to(self, total: np.ndarray) -> "VarianceParts":
        """The same proportions of another variance."""
        own = sum(self)
        shares = (np.where(own > 0, part / np.where(own > 0, own, 1), 1 / 3) for part in self)
        return VarianceParts(*(share * total for share in shares))


class StudentMixture(ScalarDistribution):
    """Σ_k weights_k t(df_k, loc_k, scale_k). Each field has shape `batch_shape + (K,)`.

    `noise_share` is the part of scale² that is noise, the rest being parameter uncertainty.
    """

    log_weights: Float[Array, "*batch K"]
    loc: Float[Array, "*batch K"]
    scale: Float[Array, "*batch K"]
    df: Float[Array, "*batch K"]
    noise_share: Float[Array, "*batch K"]

    @classmethod
    def from_experts(
        cls,
        log_weights: Array | np.ndarray | float,
        loc: Array | np.ndarray | float,
        noise: Array | np.ndarray | float,
        parameter: Array | np.ndarray | float,
        df: Array | np.ndarray | float,
    ) -> "StudentMixture":
        """Build from arrays that broadcast to `[K, rows]`, where scale² = noise + parameter."""
        total = noise + parameter
        # Beyond this a t is a normal to rounding error, and the formulas stay finite.
        fields = (log_weights, loc, jnp.sqrt(total), jnp.minimum(df, 1e15), noise / total)
        return cls(*(field.T for field in jnp.broadcast_arrays(*fields)))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.loc.shape[:-1]

    @property
    def weights(self) -> Array:
        return jnp.exp(self.log_weights)

    def log_prob(self, y: ArrayLike) -> Array:
        if is_censored(y):
            return jnp.asarray(self._log_prob_of_censored(y), self.loc.dtype)
        return _evaluate(Components.log_prob, self, self._argument("y", y), 4)

    def _log_mass(self, lower: Array | np.ndarray, upper: Array | np.ndarray) -> Array:
        xp = namespace(lower, upper)
        width = xp.where(lower < upper, upper, 0) - xp.where(lower < upper, lower, 0)
        cells = xp.stack(xp.broadcast_arrays(lower, upper, width), -1)
        return _evaluate(Components.log_mass, self, jnp.asarray(cells, self.loc.dtype), 40, 1)

    def cdf(self, y: ArrayLike) -> Array:
        return _evaluate(Components.cdf, self, self._argument("y", y), 16)

    def sf(self, y: ArrayLike) -> Array:
        return _evaluate(Components.sf, self, self._argument("y", y), 16)

    def quantile(self, q: ArrayLike) -> Array:
        checks.probability("q", q)
        return _evaluate(Components.quantile, self, self._argument("q", q), 16)

    def _tail_quantile(self, tail: np.ndarray, upper: np.ndarray) -> Array:
        """The point with `tail` below it, or where `upper` says so, above it."""
        signed = jnp.asarray(
            np.stack(np.broadcast_arrays(tail, 1 - 2.0 * upper), -1), self.loc.dtype
        )
        return _evaluate(Components.tail_quantile, self, signed, 16, 1)

    def _argument(self, name: str, value: ArrayLike) -> Array:
        value = checks.argument(name, value, self.batch_shape)
        return (
            value.astype(self.loc.dtype)
            if hasattr(value, "astype")
            else jnp.asarray(value, self.loc.dtype)
        )

    def mean(self) -> Array:
        return (self.weights * self.loc).sum(-1)

    def variance(self) -> Array:
        return jnp.stack(self.variance_parts()).sum(0)

    def variance_parts(self) -> VarianceParts:
        """The variance split three ways. It is infinite if a component has df ≤ 2."""
        return _variance_parts(self)

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Array:
        return _sample(self, key, sample_shape(shape))


def _evaluate(
    method: Callable[[Components, Array], Array], dist: StudentMixture, values: Array, *sizes: int
) -> Array:
    run = lambda dist, values: _evaluated(method, dist, beside(dist, values), *sizes)
    return any_sharding(run)(dist, values)


@functools.partial(jax.jit, static_argnums=(0, 3, 4))
def _evaluated(
    method: Callable[[Components, Array], Array],
    dist: StudentMixture,
    values: Array,
    cost: int,
    event_axes: int = 0,
) -> Array:
    fields = (dist.log_weights, dist.loc, dist.scale, dist.df)
    # Many values per row share a table of normalisers. One value per row needs no such memory.
    shape = values.shape[: values.ndim - event_axes]
    shared = jnp.broadcast_shapes(shape, dist.batch_shape) != dist.batch_shape
    table = student.log_normaliser(dist.df) if shared else None

    def apply(rows: tuple[tuple[Array, ...], Array | None], values: Array) -> Array:
        (log_weights, loc, scale, df), normaliser = jax.tree.map(jnp.transpose, rows)
        normaliser = normaliser if shared else student.log_normaliser(df)
        return method(Components(log_weights, loc, scale, df, normaliser), values)

    cost *= dist.loc.shape[-1]
    return map_broadcast(apply, (fields, table), dist.batch_shape, values, cost, event_axes)


@jax.jit
def _variance_parts(dist: StudentMixture) -> VarianceParts:
    weights, heavy = dist.weights, dist.df <= 2
    within = weights * dist.scale**2 * dist.df / jnp.where(heavy, 1, dist.df - 2)

    def share(fraction: Array) -> Array:
        return jnp.where(heavy & (fraction > 0), jnp.inf, within * fraction).sum(-1)

    between = (weights * (dist.loc - dist.mean()[..., None]) ** 2).sum(-1)
    return VarianceParts(share(dist.noise_share), between, share(1 - dist.noise_share))


@functools.partial(jax.jit, static_argnames="shape")
def _sample(dist: StudentMixture, key: Array, shape: tuple[int, ...]) -> Array:
    choice_key, noise_key = jax.random.split(key)
    loc, scale, df = pick_components(
        dist.log_weights, (dist.loc, dist.scale, dist.df), choice_key, shape
    )
    return loc + scale * jax.random.t(noise_key, df, df.shape, df.dtype)


def pick_components(
    log_weights: Float[Array, "*batch K"],
    fields: tuple[Array, ...],
    key: Array,
    shape: tuple[int, ...],
) -> tuple[Array, ...]:
    """Draw a component per sample and row, and look it up in `fields`, `[*batch, K, ...]` each."""
    batch = log_weights.shape[:-1]
    uniform = jax.random.uniform(key, (*shape, *batch, 1), log_weights.dtype)
    edges = jnp.cumsum(jnp.exp(log_weights), -1)[(None,) * len(shape)]
    chosen = (uniform * edges[..., -1:] >= edges[..., :-1]).sum(-1)
    rows = (index[(None,) * len(shape)] for index in jnp.indices(batch, sparse=True))
    index = (*rows, chosen)
    return jax.tree.map(lambda field: field[index], fields)
