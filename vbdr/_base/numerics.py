"""Array helpers that keep float32 accurate on every device."""

import functools
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

#: An array of either library.
Values = Array | np.ndarray

LOG_2PI = float(np.log(2 * np.pi))
_LARGEST_EXPONENT = 60.0
_LONGEST_WRITTEN_OUT = 12


def einsum(subscripts: str, *operands: Array | np.ndarray) -> Array:
    """In full float32, even outside a program, where `settings.for_models` does not reach."""
    return jnp.einsum(subscripts, *operands, precision=lax.Precision.HIGHEST)


def namespace(array: Array | np.ndarray) -> ModuleType:
    """NumPy or `jax.numpy`, for a formula that runs on the host and under `jit` alike."""
    return np if isinstance(array, np.ndarray) else jnp


def where(condition: Values | bool, if_true: Values | float, if_false: Values | float) -> Values:
    """In the library that `condition` belongs to, so that values on the host stay there."""
    return (jnp if isinstance(condition, Array) else np).where(condition, if_true, if_false)


def product(rows: Array | np.ndarray, matrix: Array | np.ndarray) -> Any:
    """rows @ matrix, in the library that `rows` belongs to."""
    return rows @ matrix if isinstance(rows, np.ndarray) else einsum("nf,fd->nd", rows, matrix)


def row_products(left: Float[Array, "A N"], right: Float[Array, "B N"]) -> Float[Array, "A B"]:
    """left · rightᵀ, in this order. A CPU first copies `right`, so that should be the smaller."""
    return lax.dot_general(left, right, (((1,), (1,)), ((), ())), lax.Precision.HIGHEST)


def epsilon(array: Array | np.ndarray) -> float:
    return float(jnp.finfo(array.dtype).eps)


def softmax_and_lse(
    logits: Float[Array, " K *rows"],
) -> tuple[Float[Array, " K *rows"], Float[Array, " *rows"]]:
    """Softmax and log-sum-exp over the first axis, from one exponential."""
    peak = lax.stop_gradient(logits.max(0, keepdims=True))
    # The floor keeps later products out of the subnormal range, where CPUs crawl. The ceiling is
    # for logits of 10⁹ and more: XLA may compute them twice, and round them past their own peak.
    reach = jnp.asarray(-2.5 * np.log(epsilon(logits)), peak.dtype)
    shifted = jnp.exp(lax.clamp(-reach, logits - peak, reach))
    total = shifted.sum(0, keepdims=True)
    return shifted * (1 / total), (peak + jnp.log(total))[0]


def log_sum_exp(values: Float[Array, " K *rows"]) -> Float[Array, " *rows"]:
    """Over the first axis. Terms may be −inf, or so large that they round away from their peak."""
    total = jax.nn.logsumexp(values, 0)
    # The gradient of `max` divides by the number of terms that equal it, and XLA may round them all
    # away from it by computing them twice.
    return jnp.where(jnp.isfinite(total), total, lax.stop_gradient(values).max(0))


def bounded_exp(values: Array) -> Array:
    """exp, kept so far from overflow and underflow that float32 can still multiply and sum it."""
    return jnp.exp(jnp.clip(values, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))


def nonnegative(values: Array) -> Array:
    """Clip rounding error below zero. NaN passes through."""
    return jnp.where(values < 0, 0, values)


def unfused(values: Array) -> Array:
    """The same values. On a CPU, XLA would fuse their sum into a later product, which is slow."""
    return jnp.where(jnp.isnan(values), jnp.nan, values)


def short_sum(values: Array, axis: int) -> Array:
    """A sum over an axis that is likely short. Written out, it is thirty times faster on a CPU."""
    if values.shape[axis] > _LONGEST_WRITTEN_OUT:
        return values.sum(axis)
    return functools.reduce(jnp.add, jnp.unstack(values, axis=axis))


def identity(size: int, like: Array) -> np.ndarray:
    return np.eye(size, dtype=like.dtype)


def diagonal(matrices: Float[Array, "*batch D D"]) -> Float[Array, "*batch D"]:
    return (matrices * identity(matrices.shape[-1], matrices)[_leading(matrices, 2)]).sum(-1)


def diagonal_matrix(vectors: Float[Array, "*batch D"]) -> Float[Array, "*batch D D"]:
    return vectors[..., None] * identity(vectors.shape[-1], vectors)[_leading(vectors, 1)]


def _leading(array: Array, core_axes: int) -> tuple[None, ...]:
    return (None,) * (array.ndim - core_axes)


def push(
    new: Float[Array, " *shape"], old: Float[Array, " *shape"], momentum: Float[Array, ""]
) -> Float[Array, " *shape"]:
    """Continue past `new`, along the line from `old`."""
    return new + momentum * (new - old)


def push_positive(
    new: Float[Array, " *shape"], old: Float[Array, " *shape"], momentum: Float[Array, ""]
) -> Float[Array, " *shape"]:
    """`push` on the log scale."""
    return new * jnp.clip(new / old, 0.5, 2.0) ** momentum


def as_key(bits: Array | np.ndarray) -> Array:
    """States hold keys as plain integers, always of this kind, whatever JAX's default is."""
    return jax.random.wrap_key_data(jnp.asarray(bits), impl="threefry2x32")
