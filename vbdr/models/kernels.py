"""Stationary correlation functions of two points, each already divided by its lengthscales."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

Kernel = Callable[[Array, Array], Array]


def _distance(a: Float[Array, " D"], b: Float[Array, " D"]) -> Array:
    # The offset keeps the gradient finite where two points coincide.
    return jnp.sqrt(((a - b) ** 2).sum() + 1e-20)


def rbf(a: Float[Array, " D"], b: Float[Array, " D"]) -> Float[Array, ""]:
    return jnp.exp(-0.5 * ((a - b) ** 2).sum())


def matern12(a: Float[Array, " D"], b: Float[Array, " D"]) -> Float[Array, ""]:
    return jnp.exp(-_distance(a, b))


def matern32(a: Float[Array, " D"], b: Float[Array, " D"]) -> Float[Array, ""]:
    r = 3**0.5 * _distance(a, b)
    return (1 + r) * jnp.exp(-r)


def matern52(a: Float[Array, " D"], b: Float[Array, " D"]) -> Float[Array, ""]:
    r = 5**0.5 * _distance(a, b)
    return (1 + r + r * r / 3) * jnp.exp(-r)


BY_NAME: dict[str, Kernel] = {k.__name__: k for k in (rbf, matern12, matern32, matern52)}
