"""The rows that a model is fitted to."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from vbdr._base.pytree import Pytree, is_traced

_OPEN_ENDS = {"y": -np.inf, "y_upper": np.inf}


class Data(Pytree):
    """Rows (x, y), used as given: no intercept is added and nothing is scaled.

    Args:
        x: The experts' design, `[N, D]`. Models without covariates leave it out.
        y: The response, `[N]`, or `[N, P]` for a vector.
        gate_x: The gate's design g, `[N, G]`. The default is `x`.
        weights: The counts w, `[N]`. Weight 2 repeats a row and weight 0 removes it.
        y_upper: Says that row n is only known to lie in [y, y_upper], `[N]`. Either end may be
            infinite, and equal ends are an exact value.

    The arrays take one floating type, float32 or wider. A `numpy.memmap` stays on disk, and
    `fit` streams it. Leading batch axes are allowed, for use under `jax.vmap`.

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
        if not any(is_mapped(array) for array in arrays.values()):
            dtype = working_dtype(*(v for name, v in arrays.items() if name != "weights"))
            _check_order(arrays)
            open_ends = _OPEN_ENDS if "y_upper" in arrays else {}
            arrays = {n: _checked(n, a, dtype, open_ends.get(n)) for n, a in arrays.items()}
        self._set(**arrays)

    @property
    def num_rows(self) -> int:
        return int(self.y.shape[0])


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


def working_dtype(*arrays: Array | np.ndarray) -> np.dtype:
    floats = [array.dtype for array in arrays if jnp.issubdtype(array.dtype, jnp.floating)]
    wide = not floats or any(dtype.itemsize >= 8 for dtype in floats)
    return jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32)


def _numeric(name: str, value: ArrayLike) -> Any:
    array: Array | np.ndarray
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
        is_design = name in ("x", "gate_x")
        if is_design and (array.ndim < 2 or array.shape[-1] == 0):
            raise ValueError(f"{name} must have shape [rows, columns], got {array.shape}.")
        rows = array.shape[:-1] if is_design else array.shape
        if not rows or rows not in (y.shape, y.shape[:-1]):
            raise ValueError(
                f"{name} and y must have the same rows, got shapes {array.shape} and {y.shape}."
            )


def _is_readable(array: Array | np.ndarray) -> bool:
    return not is_traced(array) and getattr(array, "is_fully_addressable", True)


def _check_order(arrays: dict[str, Array | np.ndarray]) -> None:
    lower, upper = arrays["y"], arrays.get("y_upper")
    if upper is not None and _is_readable(lower) and _is_readable(upper):
        bad = np.argwhere(np.asarray(upper) < np.asarray(lower))
        if len(bad):
            raise ValueError(
                f"y_upper is below y in {len(bad)} rows, the first at index {bad[0].tolist()}."
            )


def _checked(
    name: str, array: Array | np.ndarray, dtype: np.dtype, open_end: float | None = None
) -> jax.Array:
    if not _is_readable(array):
        return jnp.asarray(array, dtype)
    with np.errstate(over="ignore"):
        values = np.asarray(array).astype(dtype, copy=False)
    # The extremes reveal NaN and infinity without an N-sized temporary.
    if not np.isfinite([values.min(initial=0), values.max(initial=0)]).all():
        bad = np.argwhere(~np.isfinite(values) & (values != open_end))
        if len(bad):
            raise ValueError(
                f"{name} has {len(bad)} values that are NaN or infinite in {values.dtype}, "
                f"the first at index {bad[0].tolist()}."
            )
    if name == "weights" and values.min() < 0:
        raise ValueError(f"weights must not be negative; {(values < 0).sum()} of them are.")
    return jnp.asarray(array, dtype) if isinstance(array, jax.Array) else jax.device_put(values)
