"""Stationary correlation functions of two points, each already divided by its lengthscales."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

Kernel = Callable[[Array, Array], Array]


def _square(a: Float[Array, " D"], b: Float[Array, " D"]) -> Array:
    return ((a - b) ** 2).sum()


def _decay(square: Array) -> Array:
    """exp(−r), from r². The offset keeps the gradient finite where two points coincide."""
    return jnp.exp(-jnp.sqrt(square + 1e-20))


# In r², each kernel's slope is the next rougher one. Autodiff through r would divide by zero.
@jax.custom_jvp
def _once_smooth(square: Array) -> Array:
    return (1 + jnp.sqrt(square)) * _decay(square)


@jax.custom_jvp
def _twice_smooth(square: Array) -> Array:
    return (1 + jnp.sqrt(square) + square / 3) * _decay(square)


_once_smooth.defjvps(lambda change, _, square: -change * _decay(square) / 2)
_twice_smooth.defjvps(lambda change, _, square: -change * _once_smooth(square) / 6)


def rbf(a: Float[Array, " D"], b: Float[Array, " D"]) -> Float[Array, ""]:
    return jnp.exp(-0.5 * _square(a, b))


def matern12(a: Float[Array, " D"], b: Float[Array, " D"]) -> Float[Array, ""]:
    return _decay(_square(a, b))


def matern32(a: Float[Array, " D"], b: Float[Array, " D"]) -> Float[Array, ""]:
    return _once_smooth(3 * _square(a, b))


def matern52(a: Float[Array, " D"], b: Float[Array, " D"]) -> Float[Array, ""]:
    return _twice_smooth(5 * _square(a, b))


BY_NAME: dict[str, Kernel] = {k.__name__: k for k in (rbf, matern12, matern32, matern52)}
