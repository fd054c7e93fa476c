"""The prior of conjugate experts, where it is left to be learned.

Their shared mean m0 has a prior and a Gaussian posterior of its own. As a point estimate, it would
lend the experts a certainty that it does not have. With few rows for each column it is held at
zero, and all columns share one precision, which makes a ridge regression.
"""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from vbdr.block import Block, Design

_ROWS_PER_COLUMN = 10
# Precisions of m0. In standard coordinates a coefficient is seldom much above 1.
_BROAD, _HELD = 1 / 16, 1e20


def mean_precision(sample: Block) -> Float[Array, " D"]:
    """That of m0's prior. A column of zeros has nothing to learn it from."""
    few = sample.weights.sum() < _ROWS_PER_COLUMN * sample.x.width - 0.5
    held = few | (sample.x.values == 0).all(1)
    return jnp.where(held, _HELD, _BROAD).astype(sample.y.dtype)


def is_shared(asked: bool | None, mean_precision: Float[Array, " D"] | None) -> Array | bool:
    if asked is not None or mean_precision is None:
        return bool(asked)
    return lax.stop_gradient(mean_precision).min() > 2 * _BROAD


def first_precision(x: Design, shared: Array | bool) -> Float[Array, " D"]:
    """A weak Λ0 to start from: a tenth of a row. A column of zeros gets the hyperprior's mode."""
    squares = (x.values**2).mean(1)
    squares = jnp.where(shared, squares.mean(), squares)
    return jnp.where(squares > 0, 0.1 * squares + 1e-12, 1)
