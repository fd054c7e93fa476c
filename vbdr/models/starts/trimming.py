"""A start that outliers cannot capture, for experts with heavy tails.

A line through a few rows is often free of outliers, and a robust fit from there finds the rest
(Rousseeuw and Van Driessen, 2006). The rows that lie far from the best such line are left out.
"""

import math
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from vbdr.block import Design
from vbdr.models.starts.pilot import PilotRows, refine, regress

_STEPS = 8
_MOST_SUBSETS, _LEAST_SUBSETS, _WORK = 32, 4, 2**11  # fewer where experts or columns are many
_KEPT = 0.08  # a Cauchy fit's weight at five scales, or three deviations of a normal
_NORMAL_ENTROPY, _CAUCHY_CONSTANT = math.log(2 * math.pi * math.e) / 2, math.log(math.pi)


def trimmed(rows: PilotRows, shares: Float[Array, "K N"]) -> Float[Array, "K N"]:
    """Each expert's `shares` of the rows, without its outliers."""
    subsets = int(
        np.clip(_WORK // (len(shares) * len(rows.joint) ** 2), _LEAST_SUBSETS, _MOST_SUBSETS)
    )
    places = np.random.default_rng(0).random((subsets, rows.width + 1, 1)).astype(shares.dtype)
    ones, flat = jnp.ones_like(shares[:1]), jnp.zeros((1, 1), shares.dtype)

    def kept(share: Array) -> Array:
        own = rows._replace(g=ones, weights=rows.weights * share, df=flat[0, 0] + 1)
        size = own.weights.sum()
        running = (jnp.cumsum(own.weights) / (size + 1e-30))[None, None]
        drawn = jnp.diff((running > places).sum(1), prepend=0).astype(share.dtype)
        firsts = jnp.concatenate([ones, drawn / (own.weights[None] + 1e-6)])
        fits = jax.vmap(lambda first: refine(own, first[None], flat, _STEPS))(firsts)
        best = fits.log_likelihood.argmax()
        # A normal fit of all the rows wins if there are no outliers, or too few rows to tell.
        whitener = regress(own, Design(own.joint), own.weights[None])[1][0]
        normal = size * (jnp.log(jnp.diagonal(whitener)).sum() - _NORMAL_ENTROPY)
        robust = fits.log_likelihood[best] - size * _CAUCHY_CONSTANT - rows.width
        trims = (robust > normal) & (size > 3 * rows.width)
        return (rows.weights > 0) & ~(trims & (cast(Array, fits.trust)[best, 0] < _KEPT))

    return jnp.where(jax.vmap(kept)(shares), shares, 0)
