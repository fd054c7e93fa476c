"""The predictive distribution of `GLMExperts`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from vbdr._base import checks, tiles
from vbdr._base.numerics import Values, as_key, where
from vbdr._base.programs import jit
from vbdr._base.pytree import static, widened
from vbdr._base.rowwise import map_rows
from vbdr.families.likelihood import Range
from vbdr.families.supplied import family_of
from vbdr.predictive import gradients
from vbdr.predictive.base import (
    ScalarDistribution,
    Shape,
    log_prob_of_censored,
    quantile_by_tails,
    sample_shape,
)
from vbdr.predictive.censoring import is_censored
from vbdr.predictive.evaluation import evaluate, evaluated, of_one_rank
from vbdr.predictive.glm_components import FamilyComponents
from vbdr.predictive.mixture import pick_components
from vbdr.predictive.moments import Maps, Moments, VarianceParts
from vbdr.predictive.support import Support
from vbdr.predictive.wrappers import peaks

_COST = 256  # of one component's density, in the units of `evaluate`


class GLMMixture(ScalarDistribution):
    """Σ_k weights_k ∫ p(y | η) N(η | loc_k, scale_k²) dη, where p is a family of `GLMExperts`.

    `loc` and `scale` have a last axis for the family's J predictors. `extras` holds any further
    arrays that it reads, such as "trials", with a value for each row.
    """

    log_weights: Float[Array, "*batch K"]
    loc: Float[Array, "*batch K J"]
    scale: Float[Array, "*batch K J"]
    family: Any = static()
    extras: dict[str, Array] = dataclasses.field(default_factory=dict)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.log_weights.shape[:-1]

    @property
    def weights(self) -> Array:
        return jnp.exp(self.log_weights)

    @property
    def _values(self) -> Range:
        return family_of(self.family).range

    @property
    def support(self) -> Support:
        low, high, whole = self._values
        return Support(low, high, 1.0, True) if whole else Support(positive=low == 0)

    def _range(self) -> tuple[Values | float, Values | float, bool]:
        return self._values

    def _components(self) -> FamilyComponents:
        log_weights, loc, scale, extras = widened(
            (self.log_weights, self.loc, self.scale, self.extras)
        )
        return FamilyComponents(log_weights, loc, scale**2, extras, family_of(self.family))

    def _evaluate(self, method: str, *values: Values) -> Array:
        return evaluate(method, _COST * self.loc.shape[-1] ** 2, self, *values)

    def _argument(self, y: ArrayLike) -> Values:
        return checks.argument("y", y, self.batch_shape)

    def log_prob(self, y: ArrayLike) -> Array:
        if is_censored(y):
            return log_prob_of_censored(self, y)
        return self._evaluate("log_prob", self._argument(y))

    def log_prob_between(self, lower: Values, upper: Values) -> Array:
        return self._evaluate("log_mass", *of_one_rank(lower, upper))

    def cdf(self, y: ArrayLike) -> Array:
        return self._evaluate("cdf", self._argument(y))

    def sf(self, y: ArrayLike) -> Array:
        return self._evaluate("sf", self._argument(y))

    def cdf_across(self, y: ArrayLike) -> tuple[Array, Array]:
        if not self._values.whole:
            return super().cdf_across(y)
        return self._evaluate("cdf_before", self._argument(y)), self.cdf(y)

    def quantile(self, q: ArrayLike) -> Array:
        """The least y with P(Y ≤ y) ≥ q."""
        return quantile_by_tails(self, q)

    def tail_quantile(self, mass: Values, upper: Values | bool) -> Array:
        return self._evaluate("tail_quantile", mass, where(upper, -1.0, 1.0))

    def mean(self) -> Array:
        return self._moments(False).mean  # which a family that has no variance can give too

    def moments(self, maps: Maps = (), support: Support = Support()) -> Moments:  # noqa: B008
        return super().moments(maps, support) if maps or support.bounds else self._moments(True)

    def _moments(self, spread: bool) -> Moments:
        size = tiles.rows_per_tile(_COST // 4 * self.loc.shape[-2])
        return tiles.by_rows(lambda dist: _moments(spread, dist), self, self.batch_shape, size)

    def sample(self, key: Array, shape: Shape = ()) -> Array:
        draws = _sample(sample_shape(shape), self, key)
        return draws if self._values.whole else self._guarded(draws)

    def _guarded(self, draws: Array) -> Array:
        return gradients.guarded(draws, self.log_weights, lambda dist, _: _missed(dist), self)

    def _modes(self, min_height: float) -> list[np.ndarray]:
        if self._values.whole:
            return peaks.modes_of_counts(self, min_height)
        return super()._modes(min_height)

    def _highest_density(self, level: float) -> list[np.ndarray]:
        if self._values.whole:
            return peaks.highest_density_of_counts(self, level)
        return super()._highest_density(level)


@jit(1)
def _moments(spread: bool, dist: GLMMixture) -> Moments:
    def of_rows(rows: FamilyComponents) -> Moments:
        parts = jax.tree.map(jnp.transpose, rows)
        given = parts.variances[0], parts.row_extras(), spread
        (means, noise, parameter), log_weights = parts.by_node(
            lambda etas: parts.family.marginal_moments(etas, *given)
        )
        weights = jnp.exp(log_weights)
        mixed = lambda values: (weights * values).sum((0, 1))
        own, mean = (weights * means).sum(0) / (weights.sum(0) + 1e-37), mixed(means)
        between = mixed((own - mean[None])[None] ** 2)
        return Moments(
            mean, VarianceParts(mixed(noise), between, mixed(parameter + (means - own[None]) ** 2))
        )

    batch = dist.batch_shape
    flat = jax.tree.map(lambda a: a.reshape(-1, *a.shape[len(batch) :]), dist._components())
    found = map_rows(of_rows, flat, _COST * dist.loc.shape[-2])
    return jax.tree.map(lambda values: values.reshape(batch), found)


@jit()
def _missed(dist: GLMMixture) -> Array:
    """A family may have no moments, so a few fixed draws say where each component lies."""
    dist, key = widened(dist), as_key(np.zeros(2, np.uint32))
    etas = jnp.broadcast_to(dist.loc, (16, *dist.loc.shape))
    extras = {n: jnp.broadcast_to(a[..., None], etas.shape[:-1]) for n, a in dist.extras.items()}
    draws = family_of(dist.family).sample(key, jnp.unstack(etas, axis=-1), extras)
    log_prob = lambda y: evaluated("log_prob", _COST, dist, (y,))
    return gradients.missed(dist.log_weights, draws.mean(0), draws.std(0), log_prob)


def _ranks(dist: GLMMixture, y: Array) -> tuple[Array, Array]:
    return evaluated("rank", _COST, dist, (y,)), evaluated("log_prob", _COST, dist, (y,))


@jit(1)
def _sample(shape: tuple[int, ...], dist: GLMMixture, key: Array) -> Array:
    def draw(dist: GLMMixture, key: Array) -> Array:
        keys = jax.random.split(key, 3)
        loc, scale = pick_components(dist.log_weights, (dist.loc, dist.scale), keys[0], shape)
        etas = loc + scale * jax.random.normal(keys[1], loc.shape, loc.dtype)
        extras = {name: jnp.broadcast_to(a, loc.shape[:-1]) for name, a in dist.extras.items()}
        return family_of(dist.family).sample(keys[2], jnp.unstack(etas, axis=-1), extras)

    dist = widened(dist)
    if not dist._values.whole:
        return gradients.reparameterised(draw, _ranks, dist, key, vector=False)
    source = (dist.log_weights + (dist.loc + dist.scale).sum(-1)).sum()
    return gradients.discrete(source, draw(jax.lax.stop_gradient(dist), key))
