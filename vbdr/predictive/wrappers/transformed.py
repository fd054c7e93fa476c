"""A distribution carried to another scale by a monotone map."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from vbdr._base import checks
from vbdr._base.jax_internals import is_traced
from vbdr._base.numerics import Values
from vbdr._base.tiles import elementwise
from vbdr.predictive.base import ScalarDistribution, Shape, log_prob_of_censored
from vbdr.predictive.censoring import is_censored
from vbdr.predictive.maps.base import Affine, Method, MonotoneMap, apply, depth_of
from vbdr.predictive.moments import Maps, Moments, VarianceParts
from vbdr.predictive.stacking import for_each_row
from vbdr.predictive.support import Support
from vbdr.predictive.vector import (
    Indices,
    VectorDistribution,
    product_in_range,
    with_a_row_for_each,
)
from vbdr.predictive.wrappers.base import Wrapper


class Transformed(Wrapper[ScalarDistribution], ScalarDistribution):
    """The distribution of `map.forward(Z)`, where Z has the continuous distribution `base`.

    >>> from vbdr.extend import Affine, Transformed
    >>> standard = vbdr.datasets.bimodal().density([[0.0]])
    >>> float((Transformed(standard, Affine(5.0, 2.0)).std() / standard.std())[0])
    2.0
    """

    shared_fields: ClassVar[tuple[str, ...]] = ("map",)

    map: MonotoneMap

    @property
    def shared_depth(self) -> int:
        return depth_of(self.map)

    def _map(self, method: Method, values: Values) -> Array:
        return apply(self.map, method, values, self.batch_shape)

    def _range(self) -> tuple[Values | float, Values | float, bool]:
        return _mapped_range(self)

    def _inverse(self, y: ArrayLike) -> Array:
        return self._map("inverse", checks.argument("y", y, self.batch_shape))

    def log_prob(self, y: ArrayLike) -> Array:
        if is_censored(y):
            return log_prob_of_censored(self, y)
        y = checks.argument("y", y, self.batch_shape)
        return _with_slope(self.base.log_prob(self._map("inverse", y)), self._map("log_slope", y))

    def log_prob_between(self, lower: Values, upper: Values) -> Array:
        return self.base.log_prob_between(self._inverse(lower), self._inverse(upper))

    def cdf(self, y: ArrayLike) -> Array:
        return self.base.cdf(self._inverse(y))

    def sf(self, y: ArrayLike) -> Array:
        return self.base.sf(self._inverse(y))

    def quantile(self, q: ArrayLike) -> Array:
        return self._map("forward", self.base.quantile(q))

    def tail_quantile(self, mass: Values, upper: Values | bool) -> Array:
        return self._map("forward", self.base.tail_quantile(mass, upper))

    def sample(self, key: Array, shape: Shape = ()) -> Array:
        return self._map("forward", self.base.sample(key, shape))

    def std(self) -> Values:
        if not self.map.affine:
            return super().std()
        return _spread(self._map("log_slope", spread := self.base.std()), spread)

    def moments(self, maps: Maps = (), support: Support = Support()) -> Moments:  # noqa: B008
        if maps or support.bounds or support.whole or not self.map.affine:
            return self.base.moments((self.map, *maps), support)
        mean, parts = self.base.moments()
        return Moments(self._map("forward", mean), _stretched(self._map("log_slope", mean), *parts))


def _mapped_range(
    dist: "Transformed | TransformedVector",
) -> tuple[Values | float, Values | float, bool]:
    *ends, _ = dist.base._range()
    if dist.map.affine and not is_traced(ends) and np.isinf(np.array(ends)).all():
        return -np.inf, np.inf, False
    low, high = (dist._map("forward", jnp.asarray(end, float)) for end in ends)
    return low, high, False


@elementwise()
def _with_slope(log_density: Array, log_slope: Array) -> Array:
    log_slope = jnp.broadcast_to(log_slope, log_density.shape)
    return jnp.where(log_density == -jnp.inf, -jnp.inf, log_density + log_slope)


@elementwise()
def _spread(log_slope: Array, std: Array) -> Array:
    return std * jnp.exp(-log_slope)


@elementwise()
def _stretched(log_slope: Array, *parts: Array) -> VarianceParts:
    return VarianceParts(*(part * jnp.exp(-2 * log_slope) for part in parts))


class TransformedVector(Wrapper[VectorDistribution], VectorDistribution):
    """The same for a vector Z and a straight map, whose fields have a last axis of coordinates."""

    shared_fields: ClassVar[tuple[str, ...]] = ("map",)

    map: Affine

    @property
    def shared_depth(self) -> int:
        return depth_of(self.map) - 1

    def _map(self, method: Method, values: Values) -> Array:
        of_coordinate = lambda map, values: apply(map, method, values, self.batch_shape)
        return jax.vmap(of_coordinate, -1, -1)(self.map, values)

    def log_prob(self, y: ArrayLike) -> Array:
        y = checks.argument("y", y, self.batch_shape, self.event_shape)
        log_slope = self._map("log_slope", y).sum(-1)
        return _with_slope(self.base.log_prob(self._map("inverse", y)), log_slope)

    def sample(self, key: Array, shape: Shape = ()) -> Array:
        return self._map("forward", self.base.sample(key, shape))

    def mean(self) -> Array:
        return self._map("forward", self.base.mean())

    def _scale(self) -> Array:
        return for_each_row(jnp.asarray(self.map.scale), self.shared_depth, self.batch_shape)

    def variance(self) -> Array:
        return product_in_range(self._scale() * self.base.variance(), self._scale())

    def std(self) -> Array:
        return self._scale() * self.base.std()

    def covariance(self) -> Array:
        scale = self._scale()
        return product_in_range(scale[..., None] * self.base.covariance(), scale[..., None, :])

    def _range(self) -> tuple[Values | float, Values | float, bool]:
        return _mapped_range(self)

    def _map_of(self, indices: int | Indices) -> Affine:
        return jax.tree.map(lambda field: field[..., np.array(indices)], self.map)

    def _coordinate(self, index: int) -> Transformed:
        return Transformed(self.base._coordinate(index), self._map_of(index))

    def _coordinates(self, indices: Indices) -> "TransformedVector":
        return TransformedVector(self.base._coordinates(indices), self._map_of(indices))

    def _given(self, given: Indices, rest: Indices, values: Values) -> "TransformedVector":
        dist = with_a_row_for_each(self, values)
        latent = dist.replace(map=dist._map_of(given))._map("inverse", values)
        return TransformedVector(dist.base._given(given, rest, latent), dist._map_of(rest))
