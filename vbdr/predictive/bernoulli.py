"""The predictive distribution of a binary response."""

import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from vbdr._base import checks
from vbdr._base.placement import on_device_of
from vbdr._base.programs import jit
from vbdr.predictive import gradients
from vbdr.predictive.base import Distribution, Shape, sample_shape


class Bernoulli(Distribution):
    """P(y = 1) = sigmoid(logits), which is `mean()`."""

    logits: Array

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.logits.shape

    def _range(self) -> tuple[float, float, bool]:
        return 0, 1, True

    def log_prob(self, y: ArrayLike) -> Array:
        return _log_prob(self.logits, on_device_of(self, checks.argument("y", y, self.batch_shape)))

    def mean(self) -> Array:
        return jax.nn.sigmoid(self.logits)

    def variance(self) -> Array:
        return jax.nn.sigmoid(self.logits) * jax.nn.sigmoid(-self.logits)

    def sample(self, key: Array, shape: Shape = ()) -> Array:
        probability = jnp.broadcast_to(self.mean(), (*sample_shape(shape), *self.batch_shape))
        draws = jax.random.bernoulli(key, probability).astype(self.logits.dtype)
        return gradients.discrete(probability, draws)


@jit()
def _log_prob(logits: Array, y: Array) -> Array:
    y, logits = jnp.broadcast_arrays(y, logits)
    log_prob = jax.nn.log_sigmoid(jnp.where(y == 1, logits, -logits))
    return jnp.where((y == 0) | (y == 1), log_prob, -jnp.inf)
