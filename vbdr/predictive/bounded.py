"""A mixture of Student t distributions, each of which is mapped into one interval."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from vbdr._base import tiles
from vbdr._base.programs import jit
from vbdr._base.pytree import static, widened
from vbdr.predictive import moments
from vbdr.predictive.components import Components, per_scale
from vbdr.predictive.maps.base import depth_of
from vbdr.predictive.maps.box import Box, Margins
from vbdr.predictive.mixture import StudentMixture, unit_like
from vbdr.predictive.moments import Maps, Moments, VarianceParts
from vbdr.predictive.support import Grid, Support


class BoundedMixture(StudentMixture):
    """Component k is a Student t, carried into [low, high] by a `Box` of its own.

    So `loc` and `scale` are those of a latent value. `centre`, `width` and each of `margins` are
    the boxes', and have the same shape. No mass lies on a bound.
    """

    centre: Float[Array, "*batch K"]
    width: Float[Array, "*batch K"]
    low: float = static()
    high: float = static()
    margins: Margins = ()

    @property
    def support(self) -> Support:
        return Support(self.low, self.high)

    def _components(self) -> "BoundedComponents":
        dist = widened(self)
        box = Box.of(dist.centre, dist.width, self.low, self.high, dist.margins)
        return BoundedComponents(dist.log_weights, dist.loc, dist.scale, dist.df, None, box)

    def moments(self, maps: Maps = (), support: Support = Support()) -> Moments:  # noqa: B008
        if moments.cap_of(maps) < 1 or any(map(depth_of, maps)):
            return moments.by_quantiles(self, maps, support.grid)
        of_tile = lambda dist: _moments(dist, maps, support.grid)
        size = tiles.rows_per_tile(32 * self.loc.shape[-1])
        return tiles.by_rows(of_tile, self, self.batch_shape, size, maps)

    def _std_of_tile(self) -> Array:
        return _std(self)


def _in_units(dist: BoundedMixture, unit: Array | float, maps: Maps, grid: Grid) -> Moments:
    """Those of y / unit. Each component counts as a row, since each has its own map."""
    parts = dist._components()
    fields = jnp.zeros_like(parts.loc), parts.loc, parts.scale, parts.df, dist.noise_share
    box = jax.tree.map(lambda field: field / unit, parts.box)
    means, own = moments.by_components(
        tuple(f[..., None] for f in fields), None, (box, *maps), grid
    )
    average = lambda values: (jax.nn.softmax(dist.log_weights) * values).sum(-1)
    mean = average(means)
    between = average((means - mean[..., None]) ** 2)
    return Moments(mean, VarianceParts(average(own.noise), between, average(own.parameter)))


@jit()
def _moments(dist: BoundedMixture, maps: Maps, grid: Grid) -> Moments:
    return _in_units(widened(dist), 1.0, maps, grid)


@jit()
def _std(dist: BoundedMixture) -> Array:
    dist = widened(dist)
    unit = unit_like(dist.width.min(-1))
    return unit * jnp.sqrt(_in_units(dist, unit[..., None], (), Support().grid).parts.total)


class BoundedComponents(Components):
    box: Box

    def _mark_outside(self, y: Float[Array, " N"], bounds_too: bool) -> Float[Array, " N"]:
        low, high = self.box.low[0], self.box.high[0]
        below, above = (y <= low, y >= high) if bounds_too else (y < low, y > high)
        return jnp.where(below, -jnp.inf, jnp.where(above, jnp.inf, y))

    def _standard(self, y: Float[Array, " N"]) -> Float[Array, "K N"]:
        z = self.box.latent(jnp.where(jnp.isinf(y), 0, y)[None])[0]
        return per_scale(jnp.where(jnp.isinf(y)[None], y[None], z) - self.loc, self.scale)

    def _log_slope(self, y: Float[Array, " N"]) -> Float[Array, "K N"]:
        return super()._log_slope(y) + self.box.latent(y[None])[1]

    def _standard_width(self, lower: Array, upper: Array, width: Array) -> Float[Array, "K N"]:
        endless = (jnp.isinf(lower) | jnp.isinf(upper))[None]
        ends = [self._standard(jnp.where(endless[0], 0, end)) for end in (lower, upper)]
        return jnp.where(endless, jnp.inf, ends[1] - ends[0])

    def _least(self) -> Array:
        return jnp.asarray(self.box.low[0])

    def point(self, t: Array) -> Array:
        return self.box.forward(super().point(t))

    def places(self) -> tuple[Array, Array]:
        first, middle, last = jax.vmap(lambda t: self.point(t))(jnp.array([-1, 0, 1], jnp.int8))
        return middle, jnp.maximum(last - first, 1e-30) / 2

    def mirrored(self, sign: Float[Array, " N"]) -> "BoundedComponents":
        return super().mirrored(sign).replace(box=self.box.mirrored(sign[None]))
