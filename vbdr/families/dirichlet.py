"""Dirichlet distributions."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from vbdr.families import gamma


def expected_log(concentration: Float[Array, " K"]) -> Float[Array, " K"]:
    total = concentration.sum()
    return gamma.expected_log(concentration, total) - gamma.digamma_remainder(total)


def divergence(concentration: Float[Array, " K"], prior: Array) -> Float[Array, ""]:
    """KL(Dir(concentration) ‖ Dir(prior)).

    Independent gammas are a Dirichlet times an independent gamma total, so their KL splits.
    """
    prior = jnp.broadcast_to(prior, concentration.shape)
    total, prior_total = concentration.sum(), prior.sum()
    parts = gamma.divergence(concentration, total, prior, prior_total).sum()
    return parts - gamma.divergence(total, total, prior_total, prior_total)
