"""The prior of conjugate experts, where it is left to be learned.

Their shared mean m0 has a prior and a Gaussian posterior of its own. As a point estimate, it would
lend the experts a certainty that it does not have. With few rows for each column it is held at
zero, and all columns share one precision, which makes a ridge regression.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from vbdr._base.numerics import diagonal, einsum
from vbdr.block import Block, Design
from vbdr.engine.unconstrained import loosened
from vbdr.families import gaussian

_ROWS_PER_COLUMN = 10
# Precisions of m0. In standard coordinates a coefficient is seldom much above 1.
_BROAD, _HELD = 1 / 16, 1e20
_LEFT = 1e-3  # of the prior's precision along a point estimate of m0, for columns of zeros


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


class Spread(NamedTuple):
    """Of the experts' coefficients B_k `[D, P]`, each weighted by its noise precision Ω_k."""

    num_experts: int
    average: Float[Array, "D P"]
    deviations: Float[Array, "M D"]  # the columns of each (B_k − average) Ω_k^½
    total: Float[Array, "P P"]  # Σ Ω_k
    log_dets: Float[Array, ""]  # Σ ln |Ω_k|
    log_det_of_total: Float[Array, ""]


def log_prior(experts: Any, prior: Any, spread: Spread, usual: Float[Array, "P P"]) -> Array:
    """That of the coefficients given the noise, with a learned m0 and Λ0 integrated out.

    `prior` holds the values in use, and `usual` is the fit's Σ Ω_k.
    """
    (width, size), own = spread.average.shape, prior.mean_precision
    each = diagonal(gaussian.as_matrix(prior.precision, width))
    times = functools.partial(
        gaussian.times, each if experts.prior_precision is None else prior.precision
    )
    offset = (spread.average - prior.mean.reshape(width, size)).T
    between = lambda total: (times(offset) * einsum("pq,qd->pd", total, offset)).sum(0)
    held: Any = jnp.full(width, experts.prior_mean is not None)
    if experts.prior_mean is not None:
        of_average: Any = 0
    elif experts.prior_precision is not None or own is None:
        of_average = _LEFT * between(usual).sum()
    else:
        held = own > 2 * _BROAD
        variance = 1 / own[:, None] + 1 / (each[:, None] * diagonal(usual)[None])
        of_average = (~held[:, None] * spread.average**2 / variance).sum()
    squares = (times(spread.deviations) * spread.deviations).sum(0) + held * between(spread.total)
    rest = (width * spread.log_dets - (~held).sum() * spread.log_det_of_total - of_average) / 2
    if experts.prior_precision is not None:
        return rest - squares.sum() / 2
    counts = size * (spread.num_experts - 1 + held.astype(each.dtype))
    together, apart = loosened(counts.sum(), squares.sum()), loosened(counts, squares).sum()
    return rest + jnp.where(is_shared(experts.shared_precision, own), together, apart)
