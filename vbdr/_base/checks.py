"""Argument checks. Values are checked when they are concrete, and shapes always."""

import numbers
from collections.abc import Callable, Collection
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from vbdr._base import platform
from vbdr._base.durations import in_days
from vbdr._base.jax_internals import is_traced
from vbdr._base.numerics import Values
from vbdr._base.programs import jit
from vbdr._base.pytree import widened
from vbdr._base.standard import Standard, unwrapped

Posterior = TypeVar("Posterior")


def count(name: str, value: object, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}.")
    return int(value)


def choice(name: str, value: object, options: Collection[object]) -> None:
    if not isinstance(value, str | bool | np.bool_ | None) or value not in options:
        raise ValueError(f"{name} must be one of {list(options)}, got {value!r}.")


def finite(name: str, value: ArrayLike | None) -> Values | None:
    """`value` as a floating array leaf. None (to be learned) and tracers pass through."""
    if value is None or is_traced(value):
        return cast("Array | None", value)
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number or an array, got {value!r}.") from None
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, got {value!r}.")
    # JAX 0.10 remembers an array's type even if float64 is switched on later, and all models share
    # their default values. It does not remember a scalar's.
    return array[()]


def prior(check: Callable[..., Any], name: str, value: Any, **options: bool) -> Any:
    """`check` for a value that has units, and so may be given as a `Standard` one."""
    if isinstance(value, Standard):
        return type(value)(check(name, given_at_all(name, value.value), **options))
    return check(name, value, **options)


def positive(name: str, value: ArrayLike | None, *, or_zero: bool = False) -> Values | None:
    array = finite(name, value)
    if isinstance(array, np.ndarray | np.generic) and (array < 0 if or_zero else array <= 0).any():
        raise ValueError(f"{name} must be positive{' or zero' * or_zero}, got {value!r}.")
    return array


def probability(name: str, value: ArrayLike | None) -> None:
    if not is_traced(value):
        array = np.asarray(value, dtype=float)
        outside = ~((array >= 0) & (array <= 1))
        if outside.any():
            raise ValueError(f"{name} must lie between 0 and 1, got {array[outside][0]}.")


def precision(name: str, value: ArrayLike | None) -> Values | None:
    """A positive scalar, a positive diagonal, or a positive definite matrix."""
    if value is None or np.ndim(value) < 2:
        return positive(name, value)
    matrix = finite(name, value)
    if isinstance(matrix, np.ndarray):
        symmetric = matrix.shape == matrix.T.shape and np.allclose(matrix, matrix.T)
        if not symmetric or np.linalg.eigvalsh(matrix).min() <= 0:
            raise ValueError(f"{name} must be symmetric and positive definite.")
    return matrix


def shape(name: str, value: ArrayLike | Standard | None, *allowed: tuple[int, ...]) -> None:
    value = unwrapped(value)
    if value is not None and np.shape(value) not in allowed:
        options = " or ".join(str(option) for option in allowed)
        raise ValueError(f"{name} must have shape {options}, got {np.shape(value)}.")


def columns(name: str, width: int, expected: int) -> None:
    if width != expected:
        raise ValueError(f"{name} has {width} columns, but the posterior has {expected}.")


def given_at_all(name: str, value: Any) -> Any:
    if value is None:
        raise ValueError(f"{name} cannot be learned: give a number, or leave it out.")
    return value


def given(name: str, value: ArrayLike | None, *, or_zero: bool = False) -> Values:
    """A positive value that the model has no way to learn."""
    return cast(Values, positive(name, given_at_all(name, value), or_zero=or_zero))


def posterior_of(owner: object, posterior: object, kind: type, *others: type) -> None:
    """`others` are the subclasses of `kind` that other models make."""
    if not isinstance(posterior, kind) or isinstance(posterior, others):
        raise TypeError(
            f"This posterior is another model's: {type(owner).__name__} needs an instance of "
            f"{kind.__name__}, got {type(posterior).__name__}. "
            "Pass the model that it was fitted with."
        )


def instance(name: str, value: object, kind: type) -> None:
    if not isinstance(value, kind):
        got = f"the class {value.__name__}" if isinstance(value, type) else type(value).__name__
        raise TypeError(f"{name} must be an instance of {kind.__name__}, got {got}.")


def argument(
    name: str, value: ArrayLike, batch_shape: tuple[int, ...], event_shape: tuple[int, ...] = ()
) -> Values:
    """The argument of a distribution's method, which must broadcast against its rows."""
    if is_traced(value) or (isinstance(value, jax.Array) and not platform.on_cpu(value)):
        value = jnp.asarray(value)  # the rows stay on their device
        value = widened(value) if jnp.issubdtype(value.dtype, jnp.floating) else value.astype(float)
        if not is_traced(value) and (missing := int(jax.device_get(_count_nan(value)))):
            raise ValueError(f"{name} has {missing} NaN values.")
    else:
        if getattr(getattr(value, "dtype", None), "names", None):
            raise TypeError(f"{name} holds censored rows, which only log_prob and prob accept.")
        if hasattr(value, "columns") and np.shape(value) == (*batch_shape, 1) and not event_shape:
            value = np.asarray(value)[..., 0]  # a frame of y, where an array would be a grid
        value = np.ma.filled(np.ma.array(in_days(value), float, copy=True), np.nan)
        if np.isnan(value).any():
            raise ValueError(f"{name} has {np.isnan(value).sum()} NaN values.")
    if event_shape and np.shape(value)[-1:] != event_shape:
        raise ValueError(f"{name} must end in an axis of {event_shape[0]}, got {np.shape(value)}.")
    try:
        np.broadcast_shapes(np.shape(value), batch_shape + event_shape)
    except ValueError:
        raise ValueError(
            f"{name} has shape {np.shape(value)}, which does not broadcast against {batch_shape} "
            f"rows. For a grid of values at every row, pass {name}[:, None]."
        ) from None
    return value


@jit()
def _count_nan(values: Array) -> Array:
    return (values != values).sum()


def inclusion(name: str, value: ArrayLike | None) -> Values | None:
    array = finite(name, value)
    if array is not None:
        probability(name, array)
    return array


def above(name: str, value: ArrayLike | None, limit: float) -> None:
    if value is not None and not is_traced(value) and np.any(np.asarray(value) <= limit):
        raise ValueError(f"{name} must be above {limit}, got {value}.")


def no_covariates(model: object, x: object, gate_x: object) -> None:
    if x is not None or gate_x is not None:
        raise ValueError(f"{type(model).__name__} takes no x or gate_x. Use Data(y=y).")


def plain_regression(
    model: object,
    data: Any,
    posterior: Posterior | None,
    kind: type[Posterior],
    per_feature: Callable[[Posterior], Array],
) -> None:
    """For models with x, a scalar y and no gate. `per_feature` picks a posterior's `[D]` array."""
    name = type(model).__name__
    if data.x is None or data.gate_x is not None:
        raise ValueError(f"{name} needs x, and takes no gate_x.")
    if data.y.ndim != 1:
        raise ValueError(f"y must have shape [N] for {name}, got {data.y.shape}.")
    if posterior is not None:
        posterior_of(model, posterior, kind)
        columns("x", data.x.shape[1], per_feature(posterior).shape[-1])


def optimizer(value: object) -> None:
    if value is not None and not (hasattr(value, "init") and hasattr(value, "update")):
        raise TypeError(
            f"optimizer must be an optax optimiser, such as optax.adam(0.01): {value!r}."
        )
