"""Dirichlet distributions."""

import jax.numpy as jnp
from jax import Array

from vbdr.families import gamma


def expected_log(concentration: Array) -> Array:
    total = concentration.sum()
    return gamma.expected_log(concentration, total) - gamma.digamma_remainder(total)


def divergence(concentration: Array, prior: Array) -> Array:
    """KL(Dir(concentration) ‖ Dir(prior)).

    Independent gammas are a Dirichlet times an independent gamma total, so their KL splits.
    """
    prior = jnp.broadcast_to(prior, concentration.shape)
    total, prior_total = concentration.sum(), prior.sum()
    parts = gamma.divergence(concentration, total, prior, prior_total).sum()
    return parts - gamma.divergence(total, total, prior_total, prior_total)
