"""Inclusion probabilities."""

import jax.numpy as jnp
from jax import Array

from vbdr._base.numerics import Values


def divergence(probability: Array, prior: Array) -> Array:
    """KL(Bernoulli(probability) ‖ Bernoulli(prior)), with finite gradients at 0 and 1."""

    def term(p: Array, p0: Array) -> Array:
        present = p > 0
        return p * (jnp.log(jnp.where(present, p, 1)) - jnp.log(jnp.where(present, p0, 1)))

    return term(probability, prior) + term(1 - probability, 1 - prior)


def learned_rate(inclusion: Array, certain: Values) -> Array:
    """The best shared prior inclusion of the features that are not `certain` to be in.

    Its Beta(2, 2) hyperprior keeps it off 0 and 1.
    """
    free = jnp.asarray(~certain, inclusion.dtype)
    return ((free * inclusion).sum() + 1) / (free.sum() + 2)


def rate_penalty(rate: Array) -> Array:
    """Minus the log of that hyperprior, taken as zero at its mode."""
    return -jnp.log(4 * rate * (1 - rate))
