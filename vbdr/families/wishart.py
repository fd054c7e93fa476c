"""Wishart distributions, held as degrees of freedom ν and the Cholesky factor of W⁻¹."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from vbdr._base.numerics import diagonal_matrix, einsum
from vbdr.families import gamma, gaussian


def _halves(df: Float[Array, " *batch"], size: int) -> Array:
    """(ν + 1 − i)/2 for i = 1..P, on a new last axis."""
    return (df[..., None] - np.arange(size, dtype=df.dtype)[(None,) * df.ndim]) / 2


def expected_log_det(
    df: Float[Array, " *batch"], factor: Float[Array, "*batch P P"]
) -> Float[Array, " *batch"]:
    halves = _halves(df, factor.shape[-1])
    return gamma.expected_log(halves, jnp.full_like(halves, 0.5)).sum(-1) - gaussian.log_det(factor)


def divergence(
    df: Float[Array, " *batch"],
    factor: Float[Array, "*batch P P"],
    prior_df: Float[Array, ""],
    prior_factor: Float[Array, "P P"],
) -> Float[Array, " *batch"]:
    """KL from one prior to each of `[K]` posteriors.

    Bartlett's decomposition makes it a sum of gamma divergences and of normal ones.
    """
    size = factor.shape[-1]
    relative = einsum("kij,jl->kil", gaussian.root(factor), jnp.tril(prior_factor))
    halves, prior_halves = _halves(df, size), _halves(prior_df, size)[None]
    # With equal scales only the chi-square terms differ. The scale's share is added apart.
    ratio = (prior_df / df)[:, None]
    shape_part = gamma.divergence(halves, jnp.ones_like(halves), prior_halves, ratio)
    shape_part -= halves * (ratio - 1) - prior_halves * jnp.log(ratio)
    log_ratio = gaussian.log_det(factor) - gaussian.log_det(prior_factor)
    return shape_part.sum(-1) + (prior_df * log_ratio + df * ((relative**2).sum((1, 2)) - size)) / 2


def draw_covariance_root(
    df: Float[Array, " *batch"], factor: Float[Array, "*batch P P"], key: Array
) -> Float[Array, "*batch P P"]:
    """C with C Cᵀ = Ω⁻¹ for a draw Ω, by Bartlett's decomposition."""
    chi_key, normal_key = jax.random.split(key)
    halves = _halves(df, factor.shape[-1])
    lower = jnp.tril(jax.random.normal(normal_key, factor.shape, factor.dtype), -1)
    lower += diagonal_matrix(jnp.sqrt(2 * jax.random.gamma(chi_key, halves, dtype=df.dtype)))
    return einsum("kij,klj->kil", jnp.tril(factor), gaussian.root(lower))
