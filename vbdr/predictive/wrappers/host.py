"""Answers as float64 NumPy arrays, in which an offset of 10⁹ costs no precision."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, Self, TypeVar

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from vbdr._base import platform
from vbdr._base.jax_internals import is_traced, under_trace
from vbdr.predictive import regions
from vbdr.predictive.base import Distribution, ScalarDistribution, Shape
from vbdr.predictive.maps.base import Method, MonotoneMap, apply
from vbdr.predictive.moments import Moments, VarianceParts
from vbdr.predictive.support import Support
from vbdr.predictive.vector import VectorDistribution
from vbdr.predictive.wrappers.base import Wrapper

Results = TypeVar("Results")


@contextlib.contextmanager
def _float64() -> Iterator[None]:
    """On the CPU, whatever the default device is, since NumPy gives and takes all the arrays."""
    with jax.enable_x64(True), jax.transfer_guard("allow"), platform.host_as_default():
        yield


def _fresh(tree: Results) -> Results:
    """`tree` in the host's memory."""

    def fresh(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) and not platform.on_cpu(leaf):
            return jax.device_put(leaf, platform.host_device())
        # JAX 0.10 remembers the type that it gave a NumPy array, in either mode. A view is new.
        return leaf.view() if isinstance(leaf, np.ndarray) else leaf

    return jax.tree.map(fresh, tree)


def in_float64(function: Callable[..., Results], *arguments: object) -> Results:
    """Call `function` with JAX's float64 on. Arrays that are float32 already stay so inside it."""
    to_numpy = lambda a: np.array(a, float if a.dtype.kind == "f" else None)[()]
    with _float64():
        return jax.tree.map(
            lambda a: to_numpy(a) if isinstance(a, jax.Array) else a, function(*_fresh(arguments))
        )


def mapped(map: MonotoneMap, method: Method, values: np.ndarray) -> np.ndarray:
    """A method of `map`, for work on the host."""
    return np.asarray(
        in_float64(apply, jax.tree.map(np.array, map), method, np.asarray(values, float))
    )


class _Forwarded(Generic[Results]):
    """A method of the wrapped distribution, which exists only if that one has it."""

    def __init__(self, like: Callable[..., object]) -> None:
        self._name, self.__doc__ = like.__name__, like.__doc__

    def __get__(self, dist: "NumpyDistribution | None", _: type) -> Callable[..., Results]:
        if dist is None:
            return self  # type: ignore[return-value]
        method = getattr(dist.base, self._name)
        return functools.wraps(method)(
            lambda *args, **kwargs: dist._call(self._name, *args, **kwargs)
        )


class NumpyDistribution(Wrapper[Distribution]):
    """`base`, a JAX distribution, answering in float64 NumPy arrays.

    It has the methods that `base` has. Under `jit`, `vmap` and `grad` they give JAX arrays, of
    JAX's own precision.
    """

    def _call(self, name: str, *args: object, **kwargs: object) -> Any:
        """A method or a property of `base`."""

        def call(base: Distribution, args: tuple, kwargs: dict[str, object]) -> object:
            found = getattr(base, name)
            return found(*args, **kwargs) if callable(found) else found

        traced = is_traced(self, args, kwargs) or under_trace()
        given = self.base, args, kwargs
        return call(*given) if traced else in_float64(call, *given)

    @property
    def support(self) -> Support:
        return self.base.support  # type: ignore[attr-defined]

    @property
    def weights(self) -> np.ndarray:
        return self._call("weights")

    def log_prob(self, y: ArrayLike) -> np.ndarray:
        return self._call("log_prob", y)

    def sample(self, key: Array, shape: Shape = ()) -> np.ndarray:
        return self._call("sample", key, shape)

    def mean(self) -> np.ndarray:
        return self._call("mean")

    def variance(self) -> np.ndarray:
        return self._call("variance")

    def marginal(self, index: int | Sequence[int]) -> Self:
        """The distribution of one coordinate of a vector, or the joint one of a list of them."""
        return self._derived("marginal", index)

    def condition(self, indices: int | Sequence[int], values: ArrayLike) -> Self:
        """The distribution of a vector's other coordinates, given these ones' values."""
        return self._derived("condition", indices, values)

    def _derived(self, name: str, *args: object) -> Self:
        traced = is_traced(self, args) or under_trace()
        with contextlib.nullcontext() if traced else _float64():
            base, args = (self.base, args) if traced else _fresh((self.base, args))
            base = getattr(base, name)(*args)
        # Outside that mode, only NumPy can hold a float64 array.
        wide = lambda leaf: not traced and getattr(leaf, "dtype", None) == np.float64
        return self.replace(base=jax.tree.map(lambda a: np.array(a) if wide(a) else a, base))

    def to_numpyro(self) -> Any:
        return self.base.to_numpyro()

    covariance = _Forwarded[np.ndarray](VectorDistribution.covariance)
    cdf = _Forwarded[np.ndarray](ScalarDistribution.cdf)
    sf = _Forwarded[np.ndarray](ScalarDistribution.sf)
    quantile = _Forwarded[np.ndarray](ScalarDistribution.quantile)
    tail_quantile = _Forwarded[np.ndarray](ScalarDistribution.tail_quantile)
    log_prob_between = _Forwarded[np.ndarray](ScalarDistribution.log_prob_between)
    log_nearer_tail = _Forwarded[np.ndarray](ScalarDistribution.log_nearer_tail)
    cdf_across = _Forwarded[tuple[np.ndarray, np.ndarray]](ScalarDistribution.cdf_across)
    interval = _Forwarded[tuple[np.ndarray, np.ndarray]](ScalarDistribution.interval)
    moments = _Forwarded[Moments](ScalarDistribution.moments)
    variance_parts = _Forwarded[VarianceParts](ScalarDistribution.variance_parts)
    modes = _Forwarded[regions.ByRow](ScalarDistribution.modes)
    highest_density_region = _Forwarded[regions.ByRow](ScalarDistribution.highest_density_region)


#: What the scores and the plots take: the core's distribution of a scalar y, or the estimator's.
Scalar = ScalarDistribution | NumpyDistribution
