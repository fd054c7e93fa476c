"""The exact density of experts for a vector y. Ω_k is held as WᵀW, with a lower triangular W."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from vbdr._base import linalg
from vbdr._base.numerics import LOG_2PI, diagonal, diagonal_matrix, einsum
from vbdr.engine.unconstrained import Draw, Point, Unconstrained, loosened
from vbdr.experts import learned_mean
from vbdr.experts.floors import ADDED
from vbdr.families import gaussian

_WHITENER = "_whitener"


def log_density(draw: Draw, residual: Float[Array, "K P N"]) -> Float[Array, "K N"]:
    whitener = draw.get(_WHITENER)
    if whitener is None:
        whitener = gaussian.root(linalg.cholesky(draw["noise_covariance"]))
    peak = jnp.log(diagonal(whitener)) - (LOG_2PI + (whitener**2).sum(1) * draw.get(ADDED, 0)) / 2
    return peak.sum(1)[:, None] - (einsum("kij,kjn->kin", whitener, residual) ** 2).sum(1) / 2


def unconstrained(
    experts: Any,
    prior: Any,
    mean: Float[Array, "U D P"],
    fitted: Float[Array, "U P P"],
    added: Float[Array, "U P"],
    learned_scatter: bool,
) -> Unconstrained:
    """W is a triangular factor times the `fitted` one. That factor's diagonal is held as logs.

    The coefficients are measured from `mean` in units of the noise.
    """
    (count, width, size), usual = mean.shape, einsum("kip,kiq->pq", fitted, fitted)
    below = np.tril_indices(size, -1)

    def whitener(point: Point) -> Array:
        turn = diagonal_matrix(jnp.exp(point["log_diagonal"])).at[:, *below].set(point["below"])
        return einsum("kij,kjp->kip", turn, fitted)

    def draw(point: Point) -> Draw:
        root = linalg.inverse_lower(own := whitener(point))
        covariance = einsum("kpi,kqi->kpq", root, root)
        change = einsum("kdp,kip,kqi->kdq", point["coefficients"] - mean, fitted, root)
        named = {"coefficients": mean + change, "noise_covariance": covariance}
        return named | {_WHITENER: own, ADDED: added}

    def log_prior(point: Point) -> Array:
        spread = _spread(draw(point)["coefficients"], whitener(point))
        squares = prior.scatter * spread.total
        of_scatter = -squares.sum() / 2
        if learned_scatter:
            of_scatter = loosened(count * prior.df, diagonal(squares), 1.0).sum()
        # The Wishart's power of |Ω|, with the Jacobians of WᵀW, the logarithm and those units.
        powers = prior.df - size + 1 - width + jnp.arange(size)
        of_noise = (powers[None] * point["log_diagonal"]).sum() + of_scatter
        return learned_mean.log_prior(experts, prior, spread, usual) + of_noise

    zeros = lambda length: jnp.zeros((count, length), mean.dtype)
    centre = {"coefficients": mean, "log_diagonal": zeros(size), "below": zeros(len(below[0]))}
    return Unconstrained(centre, draw, log_prior)


def _spread(values: Float[Array, "U D P"], whitener: Float[Array, "U P P"]) -> learned_mean.Spread:
    each = einsum("kip,kiq->kpq", whitener, whitener)
    factor = linalg.cholesky(total := each.sum(0))
    average = einsum("kdp,kpq,qr->dr", values, each, gaussian.covariance(factor))
    white = einsum("kip,kdp->kid", whitener, values - average[None])
    log_dets = gaussian.log_det(whitener).sum(), gaussian.log_det(factor)
    return learned_mean.Spread(
        len(values), average, white.reshape(-1, len(average)), total, *log_dets
    )
