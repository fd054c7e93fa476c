"""Stationary correlation functions of two points, each already divided by its lengthscales."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

Kernel = Callable[[Array, Array], Array]


def _distance(a: Array, b: Array) -> Array:
    # The offset keeps the gradient finite where two points coincide.
    return jnp.sqrt(((a - b) ** 2).sum() + 1e-20)


def rbf(a: Array, b: Array) -> Array:
    return jnp.exp(-0.5 * ((a - b) ** 2).sum())


def matern12(a: Array, b: Array) -> Array:
    return jnp.exp(-_distance(a, b))


def matern32(a: Array, b: Array) -> Array:
    r = 3**0.5 * _distance(a, b)
    return (1 + r) * jnp.exp(-r)


def matern52(a: Array, b: Array) -> Array:
    r = 5**0.5 * _distance(a, b)
    return (1 + r + r * r / 3) * jnp.exp(-r)


BY_NAME: dict[str, Kernel] = {k.__name__: k for k in (rbf, matern12, matern32, matern52)}
