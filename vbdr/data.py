"""The rows that a model is fitted to."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from vbdr._base.placement import beside, private_copy
from vbdr._base.platform import on_cpu
from vbdr._base.pytree import Pytree, is_traced

_CHUNK = 2**18


class Data(Pytree):
    """Rows (x, y), used as given: no intercept is added and nothing is scaled.

    Args:
        x: The experts' design, `[N, D]`. Models without covariates leave it out.
        y: The response, `[N]`, or `[N, P]` for a vector.
        gate_x: The gate's design g, `[N, G]`. The default is `x`.
        weights: The counts w, `[N]`. Weight 2 repeats a row and weight 0 removes it.
        y_upper: Says that row n is only known to lie in [y, y_upper], `[N]`. Either end may be
            infinite, and equal ends are an exact value.

    The arrays take one floating type, float32 or wider. NumPy arrays are copied, but a
    `numpy.memmap` stays on disk: `fit` streams it, and other functions read it in. Leading batch
    axes are allowed, for use under `jax.vmap`.

    >>> vbdr.Data([[1.0, 0.5], [1.0, 2.0]], [0, 3]).y
    Array([0., 3.], dtype=float32)
    """

    x: Any = None
    y: Any = None
    gate_x: Any = None
    weights: Any = None
    y_upper: Any = None

    def __post_init__(self) -> None:
        if self.y is None:
            raise ValueError("y is required. Without covariates, write Data(y=y).")
        arrays = {name: _numeric(name, v) for name, v in vars(self).items() if v is not None}
        _check_shapes(arrays)
        if any(is_mapped(array) for array in arrays.values()):
            kept = lambda array: is_mapped(array) or isinstance(array, jax.Array)
            arrays = {name: a if kept(a) else np.array(a) for name, a in arrays.items()}
        else:
            dtype = working_dtype(*(v for name, v in arrays.items() if name != "weights"))
            ends = "y_upper" in arrays
            arrays = {name: _checked(name, array, dtype, ends) for name, array in arrays.items()}
            if ends:
                _check_order(arrays["y"], arrays["y_upper"])
        self._set(**arrays)

    @property
    def num_rows(self) -> int:
        return int(self.y.shape[0])


class AssignedData(Data):
    """Rows with the responsibilities `[N, K]` that a mixture is to start from."""

    responsibilities: Array | np.ndarray | None = None


def design_rows(name: str, value: ArrayLike | None) -> Any:
    """Check the `x` or `gate_x` of a prediction."""
    if value is None:
        return None
    array = _numeric(name, value)
    if array.ndim != 2:
        raise ValueError(f"{name} must have shape [rows, columns], got {array.shape}.")
    return _checked(name, array, working_dtype(array))


def check_unbatched(data: Data) -> None:
    for name, most in {"x": 2, "gate_x": 2, "y": 2, "weights": 1, "y_upper": 1}.items():
        array = getattr(data, name)
        if array is not None and array.ndim > most:
            raise ValueError(
                f"{name} has too many axes: {array.shape}. For a batch of data sets use jax.vmap."
            )


def is_mapped(array: object) -> bool:
    return isinstance(array, np.memmap) and array.filename is not None


def in_memory(data: Data) -> Data:
    """`data` with any memory-mapped arrays read in."""
    if not any(is_mapped(array) for array in vars(data).values()):
        return data
    arrays = {name: np.asarray(a) if is_mapped(a) else a for name, a in vars(data).items()}
    return type(data)(**arrays)


def working_dtype(*arrays: Array | np.ndarray) -> np.dtype:
    floats = [array.dtype for array in arrays if jnp.issubdtype(array.dtype, jnp.floating)]
    wide = not floats or any(dtype.itemsize >= 8 for dtype in floats)
    return jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32)


def _numeric(name: str, value: ArrayLike) -> Any:
    array: Array | np.ndarray
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked cells. Fill them, or give their rows a weight of 0.")
    if isinstance(value, jax.Array) or (isinstance(value, np.memmap) and is_mapped(value)):
        array = value
    else:
        try:
            array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
        except ValueError as error:
            raise ValueError(f"{name} is not a rectangular array: {error}") from None
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise TypeError(
            f"{name} must hold real numbers, got {array.dtype}. DensityRegressor reads tables."
        )
    return array


def _check_shapes(arrays: dict[str, Array | np.ndarray]) -> None:
    y = arrays["y"]
    if y.ndim == 0 or y.size == 0:
        raise ValueError(f"y must have at least one row, got shape {y.shape}.")
    if arrays.get("y_upper", y).shape != y.shape:
        raise ValueError(f"y_upper must have y's shape {y.shape}, got {arrays['y_upper'].shape}.")
    for name, array in arrays.items():
        is_design = name in ("x", "gate_x", "responsibilities")
        if is_design and (array.ndim < 2 or array.shape[-1] == 0):
            raise ValueError(f"{name} must have shape [rows, columns], got {array.shape}.")
        rows = array.shape[:-1] if is_design else array.shape
        if not rows or rows not in (y.shape, y.shape[:-1]):
            raise ValueError(
                f"{name} and y must have the same rows, got shapes {array.shape} and {y.shape}."
            )


def is_readable(*arrays: Array | np.ndarray) -> bool:
    return not is_traced(arrays) and all(getattr(a, "is_fully_addressable", True) for a in arrays)


def count_where(test: Callable[..., Any], *arrays: Array | np.ndarray) -> tuple[int, list[int]]:
    """How many elements pass `test`, and the index of the first. Only those leave a device."""
    if all(isinstance(array, np.ndarray) or on_cpu(array) for array in arrays):
        # A chunk at a time, so that checking needs no temporary as large as the data.
        flat = [np.asarray(array).reshape(-1) for array in arrays]
        count = first = 0
        for start in range(0, len(flat[0]), _CHUNK):
            found = test(*(values[start : start + _CHUNK] for values in flat))
            first = first if count else start + int(found.argmax())
            count += int(np.count_nonzero(found))
    else:
        count, first = jax.device_get(_count_on_device(test, *beside(arrays, arrays)))
    return int(count), list(map(int, np.unravel_index(first, arrays[0].shape))) if count else []


@functools.partial(jax.jit, static_argnums=0)
def _count_on_device(test: Callable[..., Any], *arrays: Array) -> tuple[Array, Array]:
    found = test(*arrays)
    return found.sum(), found.argmax()


def _not_finite(values: Array | np.ndarray) -> Any:
    return ~((values > -np.inf) & (values < np.inf))


def _bad_lower(values: Array | np.ndarray) -> Any:
    return ~(values < np.inf)


def _bad_upper(values: Array | np.ndarray) -> Any:
    return ~(values > -np.inf)


def _negative(values: Array | np.ndarray) -> Any:
    return values < 0


def _check_order(lower: Array, upper: Array) -> None:
    count, first = count_where(operator.gt, lower, upper) if is_readable(lower, upper) else (0, [])
    if count:
        raise ValueError(f"y_upper is below y in {count} rows, the first at index {first}.")


def _checked(name: str, array: Array | np.ndarray, dtype: np.dtype, ends: bool = False) -> Array:
    if isinstance(array, np.ndarray):
        array = private_copy(array, dtype)
    elif array.dtype != dtype:
        array = array.astype(dtype)
    if is_readable(array):
        test = {"y": _bad_lower, "y_upper": _bad_upper}.get(name) if ends else None
        count, first = count_where(test or _not_finite, array)
        if count:
            raise ValueError(
                f"{name} has {count} values that are NaN or infinite in {dtype}, "
                f"the first at index {first}."
            )
        if name == "weights" and (count := count_where(_negative, array)[0]):
            raise ValueError(f"weights must not be negative; {count} of them are.")
    return array if isinstance(array, jax.Array) else jax.device_put(array)
