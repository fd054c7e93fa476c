"""What a distribution asks of a monotone map, and the two simplest maps."""

import abc
import functools
from collections.abc import Callable
from typing import ClassVar, Literal, TypeVar, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vbdr._base.programs import jit
from vbdr._base.pytree import Pytree
from vbdr._base.tiles import elementwise
from vbdr.predictive.stacking import over_stack_at


class MonotoneMap(Pytree, abc.ABC):
    """An increasing function y = f(z). Its methods act on each element of an array."""

    #: True if f is a straight line, so that moments need no quadrature.
    affine: ClassVar[bool] = False
    #: Moments count the mass above this quantile as lying at it. Lower it if they are infinite.
    moment_cap: ClassVar[float] = 1.0
    #: The number of axes of the map's first field. Any before them are axes of the batch.
    parameter_ndim: ClassVar[int] = 0

    @abc.abstractmethod
    def forward(self, z: Array) -> Array:
        """f(z)."""

    @abc.abstractmethod
    def inverse(self, y: Array) -> Array:
        """The z with f(z) = y. Below the values that f takes it is −∞, and above them ∞."""

    def log_slope(self, y: Array) -> Array:
        """ln dz/dy, which the density of y gains. The default differentiates `inverse`."""
        z, slope = jax.jvp(self.inverse, (y,), (jnp.ones_like(y),))
        return jnp.log(jnp.where(jnp.isinf(z), 1, slope))


class Affine(MonotoneMap):
    """y = shift + scale · z, with a positive scale. Each is a number, or has one for each row."""

    shift: Array | np.ndarray | float
    scale: Array | np.ndarray | float
    affine: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if np.shape(self.shift) != np.shape(self.scale):
            shift, scale = jnp.broadcast_arrays(self.shift, self.scale)
            self._set(shift=shift, scale=scale)

    def forward(self, z: Array) -> Array:
        return self.shift + self.scale * z

    def inverse(self, y: Array) -> Array:
        z = (y - self.shift) / self.scale
        return jnp.where(jnp.isinf(y), y, jnp.clip(z, -1e30, 1e30))  # finite in float32 too

    def log_slope(self, y: Array) -> Array:
        return jnp.zeros_like(y) - jnp.log(self.scale)


class Exponential(MonotoneMap):
    """y = exp(z). The exponential of a Student t has no finite moments, so they are capped."""

    moment_cap: ClassVar[float] = 1 - 1e-4

    def forward(self, z: Array) -> Array:
        reach = 0.98 * float(np.log(jnp.finfo(z.dtype).max))
        return jnp.exp(jnp.where(jnp.isinf(z), z, jnp.clip(z, -reach, reach)))

    def inverse(self, y: Array) -> Array:
        return jnp.where(y > 0, -self.log_slope(y), -jnp.inf)

    def log_slope(self, y: Array) -> Array:
        return -jnp.log(jnp.where(y > 0, y, 1))


def depth_of(map: MonotoneMap) -> int:
    """How many axes of the batch the map's fields have."""
    leaves = jax.tree.leaves(map)
    return np.ndim(leaves[0]) - map.parameter_ndim if leaves else 0


def flat_at_infinity(function: Callable[[Array], Array], values: Array) -> Array:
    """`function(values)`, whose gradient at an infinite value is zero where it would be NaN."""
    infinite = jnp.isinf(values)
    limits = lax.stop_gradient(function(values))
    return jnp.where(infinite, limits, function(jnp.where(infinite, 1, values)))


Results = TypeVar("Results")
Method = Literal["forward", "inverse", "log_slope"]


def apply(
    map: MonotoneMap, method: Method, values: Array | np.ndarray, batch_shape: tuple[int, ...] = ()
) -> Array:
    """A method of `map`, at values that broadcast against a batch."""
    return _METHODS[method](map, batch_shape, values)


def with_map(function: Callable[..., Results]) -> Callable[..., Results]:
    """`function(map, batch_shape, *arrays)` compiled, where it acts on each of their elements."""

    @functools.wraps(function)
    def batch_first(batch_shape: tuple[int, ...], map: MonotoneMap, *arrays: Array) -> Results:
        return function(map, batch_shape, *arrays)

    for_each_row, for_all_rows = jit(1)(batch_first), elementwise(1, 1)(batch_first)

    def call(map: MonotoneMap, batch_shape: tuple[int, ...], *arrays: Array) -> Results:
        if depth_of(map):
            return for_each_row(batch_shape, map, *arrays)
        return for_all_rows((), map, *arrays)

    return call


def _compiled(method: Method) -> Callable[..., Array]:
    def mapped(map: MonotoneMap, batch_shape: tuple[int, ...], values: Array) -> Array:
        one = lambda map, values: flat_at_infinity(getattr(map, method), values)
        return over_stack_at(one, map, jnp.asarray(values), depth_of(map), batch_shape)

    return with_map(mapped)


_METHODS = {method: _compiled(method) for method in get_args(Method)}
