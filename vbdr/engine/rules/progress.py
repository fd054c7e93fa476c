"""A convergence test for objectives that are noisy or not monotone."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from vbdr._base.pytree import Pytree


class Progress(Pytree):
    """Compares the objective's mean over each window of steps with the window before."""

    count: Float[Array, " *batch"]
    mean: Float[Array, " *batch"]
    scatter: Float[Array, " *batch"]
    last_mean: Float[Array, " *batch"]
    last_variance: Float[Array, " *batch"]
    gain: Float[Array, " *batch"]  # per step, beyond what noise explains

    @classmethod
    def empty(cls, like: Array) -> "Progress":
        zero = jnp.zeros_like(like)
        return cls(zero, zero, zero, zero - jnp.inf, zero, zero + jnp.inf)

    def observe(self, value: Array, window: int, noisy: bool) -> "Progress":
        count = self.count + 1
        mean = self.mean + (value - self.mean) / count
        scatter = self.scatter + (value - self.mean) * (value - mean)
        variance = jnp.abs(scatter) / window**2
        change = jnp.abs(mean - self.last_mean)
        if noisy:
            gain = jnp.maximum(change - 3 * jnp.sqrt(variance + self.last_variance), 0) / window
        else:  # an objective that still swings can have the same mean twice, by chance
            gain = jnp.maximum(change, jnp.sqrt(variance * window)) / window
        full = count >= window
        return Progress(
            count=jnp.where(full, 0, count),
            mean=jnp.where(full, 0, mean),
            scatter=jnp.where(full, 0, scatter),
            last_mean=jnp.where(full, mean, self.last_mean),
            last_variance=jnp.where(full, variance, self.last_variance),
            gain=jnp.where(full, gain, self.gain),
        )
