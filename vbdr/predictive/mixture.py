"""A mixture of Student t distributions: the predictive distribution of a scalar response."""

import dataclasses
from typing import TypeVar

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
from vbdr.predictive import gradients, moments, student
from vbdr.predictive.base import (
    ScalarDistribution,
    Shape,
    difference,
    log_prob_of_censored,
    quantile_by_tails,
    sample_shape,
)
from vbdr.predictive.censoring import is_censored
from vbdr.predictive.components import Components
from vbdr.predictive.evaluation import evaluate, evaluated, of_one_rank
from vbdr.predictive.moments import Maps, Moments, VarianceParts
from vbdr.predictive.support import Support

Fields = TypeVar("Fields")


class StudentMixture(ScalarDistribution):
    """Σ_k weights_k t(df_k, loc_k, scale_k). Each field has shape `batch_shape + (K,)`.

    `noise_share` is the part of scale² that is noise, the rest being parameter uncertainty. In an
    average of several `members`, each has as many components, and keeps its own total weight.
    """

    log_weights: Float[Array, "*batch K"]
    loc: Float[Array, "*batch K"]
    scale: Float[Array, "*batch K"]
    df: Float[Array, "*batch K"]
    noise_share: Float[Array, "*batch K"]
    members: int = dataclasses.field(default=1, kw_only=True, metadata={"static": True})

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
        fields = (
            log_weights,
            loc,
            jnp.sqrt(total),
            jnp.minimum(df, student.NORMAL_DF),
            noise / total,
        )
        return cls(*(field.T for field in jnp.broadcast_arrays(*fields)))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.loc.shape[:-1]

    @property
    def weights(self) -> Array:
        return jnp.exp(self.log_weights)

    def log_prob(self, y: ArrayLike) -> Array:
        if is_censored(y):
            return log_prob_of_censored(self, y)
        return evaluate("log_prob", 4, self, self._argument(y))

    def log_prob_between(self, lower: Values, upper: Values) -> Array:
        lower, upper = of_one_rank(lower, upper)
        # The width is taken before the ends are rounded to the mixture's floating type.
        on_device = isinstance(lower, Array) or isinstance(upper, Array)
        with np.errstate(invalid="ignore"):
            width = difference(upper, lower) if on_device else upper - lower
        return evaluate("log_mass", 40, self, lower, upper, width)

    def cdf(self, y: ArrayLike) -> Array:
        return evaluate("cdf", 16, self, self._argument(y))

    def sf(self, y: ArrayLike) -> Array:
        return evaluate("sf", 16, self, self._argument(y))

    def log_nearer_tail(self, y: Values) -> Array:
        return evaluate("log_nearer_tail", 16, self, y)

    def quantile(self, q: ArrayLike) -> Array:
        return quantile_by_tails(self, q)

    def tail_quantile(self, mass: Values, upper: Values | bool) -> Array:
        return evaluate("tail_quantile", 64, self, mass, where(upper, -1.0, 1.0))

    def _components(self) -> Components:
        return Components(*widened((self.log_weights, self.loc, self.scale, self.df)), None)

    def _argument(self, y: ArrayLike) -> Values:
        return checks.argument("y", y, self.batch_shape)

    def moments(self, maps: Maps = (), support: Support = Support()) -> Moments:  # noqa: B008
        if not (maps or support.bounds or support.whole):
            return tiles.by_rows(
                _moments, self, self.batch_shape, tiles.rows_per_tile(2 * self.loc.shape[-1])
            )
        cap = moments.cap_of(maps)
        fields = widened((self.log_weights, self.loc, self.scale, self.df, self.noise_share))
        top = self.quantile(cap) if cap < 1 else None
        return moments.by_components(fields, top, maps, support.grid)

    def std(self) -> Array:
        size = tiles.rows_per_tile(32 * self.loc.shape[-1])
        return tiles.by_rows(type(self)._std_of_tile, self, self.batch_shape, size)

    def _std_of_tile(self) -> Array:
        return _std(self)

    def sample(self, key: Array, shape: Shape = ()) -> Array:
        return self._guarded(_sample(sample_shape(shape), self, key))

    def _guarded(self, draws: Array) -> Array:
        return gradients.guarded(draws, self.log_weights, lambda dist, _: missed(dist), self)


def unit_like(size: Array) -> Array:
    """In which to take squares, which would leave float32's range long before y does."""
    return jax.lax.stop_gradient(jnp.where((size > 0) & (size < jnp.inf), size, 1))


@jit()
def _std(dist: StudentMixture) -> Array:
    dist = widened(dist)
    unit = unit_like((dist.weights * (dist.scale + jnp.abs(dist.loc - dist.loc[..., :1]))).sum(-1))
    scaled = dist.replace(loc=dist.loc / unit[..., None], scale=dist.scale / unit[..., None])
    return unit * jnp.sqrt(_moments(scaled).parts.total)


@jit()
def missed(dist: StudentMixture) -> Array:
    """As `gradients.guarded` takes it."""
    log_prob = lambda y: evaluated("log_prob", 4, dist, (y,))
    parts = dist._components()
    return gradients.missed(parts.log_weights, *parts.places(), log_prob, dist.members)


@jit()
def _moments(dist: StudentMixture) -> Moments:
    """The variance is infinite if a component has df ≤ 2."""
    dist = widened(dist)
    weights, heavy = dist.weights, dist.df <= 2
    within = weights * dist.scale**2 * dist.df / jnp.where(heavy, 1, dist.df - 2)

    def share(fraction: Array) -> Array:
        return jnp.where(heavy & (fraction > 0), jnp.inf, within * fraction).sum(-1)

    mean = (weights * dist.loc).sum(-1)
    between = (weights * (dist.loc - mean[..., None]) ** 2).sum(-1)
    return Moments(
        mean, VarianceParts(share(dist.noise_share), between, share(1 - dist.noise_share))
    )


def ranks(dist: StudentMixture, y: Array) -> tuple[Array, Array]:
    """As `gradients.reparameterised` takes them."""
    return evaluated("rank", 16, dist, (y,)), evaluated("log_prob", 4, dist, (y,))


@jit(1)
def _sample(shape: tuple[int, ...], dist: StudentMixture, key: Array) -> Array:
    def draw(dist: StudentMixture, key: Array) -> Array:
        keys = jax.random.split(key, 3)
        chosen = pick_components(dist.log_weights, dist._components(), keys[0], shape)
        normal = jax.random.normal(keys[1], chosen.df.shape, chosen.df.dtype)
        return chosen.point(normal * student.draw_scale(chosen.df, keys[2]))

    return gradients.reparameterised(draw, ranks, widened(dist), key, vector=False)


def pick_components(
    log_weights: Float[Array, "*batch K"],
    fields: Fields,
    key: Array,
    shape: tuple[int, ...],
) -> Fields:
    """Draw a component per sample and row, and look it up in `fields`, `[*batch, K, ...]` each."""
    batch = log_weights.shape[:-1]
    uniform = jax.random.uniform(key, (*shape, *batch, 1), log_weights.dtype)
    edges = jnp.cumsum(jnp.exp(log_weights), -1)[(None,) * len(shape)]
    chosen = (uniform * edges[..., -1:] >= edges[..., :-1]).sum(-1)
    rows = (index[(None,) * len(shape)] for index in jnp.indices(batch, sparse=True))
    index = (*rows, chosen)
    return jax.tree.map(lambda field: field[index], fields)
