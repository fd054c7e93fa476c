"""What the distributions of a vector response share."""

import abc
import operator
from collections.abc import Callable, Sequence
from typing import Any, Self, cast, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from vbdr._base import checks
from vbdr._base.jax_internals import is_traced
from vbdr._base.numerics import Values
from vbdr._base.placement import on_device_of
from vbdr._base.pytree import float_type, widened
from vbdr.predictive.base import Distribution, ScalarDistribution, Shape, SomeDistribution
from vbdr.predictive.stacking import over_stack_at

Indices = tuple[int, ...]


class VectorDistribution(Distribution):
    """A batch of distributions of a y with P coordinates, numbered from 0."""

    @abc.abstractmethod
    def log_prob(self, y: ArrayLike) -> Array:
        """The joint log density at y `[..., P]`."""

    @abc.abstractmethod
    def sample(self, key: Array, shape: Shape = ()) -> Array:
        """Draws of shape `shape + batch_shape + (P,)`."""

    @abc.abstractmethod
    def mean(self) -> Array: ...

    @abc.abstractmethod
    def covariance(self) -> Array:
        """Of shape `batch_shape + (P, P)`."""

    def variance(self) -> Array:
        return jnp.diagonal(self.covariance(), 0, -2, -1)

    @overload
    def marginal(self, index: int) -> ScalarDistribution: ...
    @overload
    def marginal(self, index: Sequence[int]) -> "VectorDistribution": ...
    def marginal(self, index: int | Sequence[int]) -> Distribution:
        """The distribution of one coordinate, or the joint distribution of a list of them.

        That of one coordinate is a scalar distribution, with `cdf`, `quantile` and the rest. That
        of a list has its coordinates in the list's order.
        """
        chosen = self._checked("index", index)
        return self._coordinates(chosen) if np.ndim(index) else self._coordinate(chosen[0])

    def condition(self, indices: int | Sequence[int], values: ArrayLike) -> "VectorDistribution":
        """The distribution of the other coordinates, in their order, given these ones' values.

        `values` has a last axis with one value for each index, unless `indices` is one number. Its
        other axes broadcast against the rows. The result is a vector even if one coordinate is
        left, whose scalar distribution is then its `marginal(0)`.
        """
        given = self._checked("indices", indices)
        rest = tuple(i for i in range(self.event_shape[0]) if i not in given)
        if not rest:
            raise ValueError("indices name every coordinate, which leaves none to predict.")
        event = (len(given),) if np.ndim(indices) else ()
        known = checks.argument("values", values, self.batch_shape, event)
        return self._given(given, rest, known if event else known[..., None])

    def _log_prob_by(self, function: Callable[[Self, Array], Array], y: ArrayLike) -> Array:
        """`function` takes one distribution of a stack, and a checked y."""
        y = checks.argument("y", y, self.batch_shape, self.event_shape)
        placed = cast(Array, on_device_of(self, y.astype(float_type(self))))
        shape = self.batch_shape + self.event_shape
        return over_stack_at(function, widened(self), placed, self.shared_depth, shape)

    def _checked(self, name: str, given: int | Sequence[int]) -> Indices:
        size, listed = self.event_shape[0], np.ravel(given).tolist()
        if np.ndim(given) > 1 or not listed or any(type(i) is not int for i in listed):
            raise TypeError(f"{name} must be an integer or a list of integers, got {given!r}.")
        if not all(-size <= i < size for i in listed):
            raise IndexError(f"{name}={given!r} is out of range: y has {size} coordinates.")
        chosen = tuple(operator.mod(i, size) for i in listed)
        if len(set(chosen)) < len(chosen):
            raise ValueError(f"{name}={given!r} names a coordinate twice.")
        return chosen

    @abc.abstractmethod
    def _coordinate(self, index: int) -> ScalarDistribution: ...

    @abc.abstractmethod
    def _coordinates(self, indices: Indices) -> "VectorDistribution": ...

    @abc.abstractmethod
    def _given(self, given: Indices, rest: Indices, values: Values) -> "VectorDistribution": ...


def with_a_row_for_each(dist: SomeDistribution, values: Values) -> SomeDistribution:
    """`dist`, with its rows repeated as far as they broadcast against `values` `[..., P]`."""
    shape = np.broadcast_shapes(dist.batch_shape, values.shape[:-1])
    if shape == dist.batch_shape:
        return dist
    dist = dist if dist.batch_shape else dist[None]
    return dist[tuple(np.broadcast_to(i, shape) for i in np.indices(dist.batch_shape, sparse=True))]


def product_in_range(first: Array, second: Array) -> Any:
    """Outside a trace, a product that float32 cannot hold comes as a NumPy array of float64."""
    if not is_traced(first, second):
        wide = np.multiply(*jax.device_get((first, second)), dtype=float)
        sizes, limits = np.abs(wide[np.isfinite(wide) & (wide != 0)]), jnp.finfo(first.dtype)
        if ((sizes < float(limits.tiny)) | (sizes > float(limits.max))).any():
            return wide
    return first * second
