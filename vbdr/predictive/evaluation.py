"""A method of a mixture's components, at values that broadcast against its rows."""

from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vbdr._base import tiles
from vbdr._base.numerics import Values
from vbdr._base.placement import any_sharding, on_device_of
from vbdr._base.programs import jit
from vbdr._base.rowwise import map_broadcast

_NORMALISER_COST = 4  # in evaluations of a density, for which `evaluate` takes a cost of 4


class ScalarMixture(Protocol):
    @property
    def batch_shape(self) -> tuple[int, ...]: ...

    @property
    def log_weights(self) -> Array: ...

    def _components(self) -> Any:
        """A pytree with `log_weights`, and methods that work once it has been `normalised()`."""


def evaluate(method: str, cost: int, dist: ScalarMixture, *values: Values | float) -> Array:
    """The method at each value, or tuple of values. `cost` is per component."""
    whole = lambda dist, values: evaluated(method, cost, dist, on_device_of(dist, values))
    each = lambda count: (_NORMALISER_COST + count * cost // 4) * dist.log_weights.shape[-1]
    run = lambda dist, values: tiles.at_values(whole, dist, dist.batch_shape, values, each)
    return any_sharding(run)(dist, tuple(np.asarray(v) if np.isscalar(v) else v for v in values))


@jit(2)
def evaluated(method: str, cost: int, dist: ScalarMixture, given: tuple[Array, ...]) -> Array:
    """The same as one program, for use inside another."""
    parts = dist._components()
    arrays = jnp.broadcast_arrays(*(values.astype(parts.log_weights.dtype) for values in given))
    # Many values per row share a table of normalisers. One value per row needs no such memory.
    shared = jnp.broadcast_shapes(arrays[0].shape, dist.batch_shape) != dist.batch_shape

    def apply(rows: Any, values: Array) -> Array:
        rows = jax.tree.map(jnp.transpose, rows)
        return getattr(rows if shared else rows.normalised(), method)(values)

    several = len(arrays) > 1
    values = jnp.stack(arrays, -1) if several else arrays[0]
    cost *= dist.log_weights.shape[-1]
    return map_broadcast(
        apply, parts.normalised() if shared else parts, dist.batch_shape, values, cost, int(several)
    )


def of_one_rank(*arrays: Values) -> list[Values]:
    rank = max(map(np.ndim, arrays))
    return [a[(None,) * (rank - a.ndim)] if np.ndim(a) else a for a in arrays]
