"""A softmax gate's posterior after some experts have handed their rows to others."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from vbdr._base.numerics import einsum, softmax_and_lse
from vbdr.block import Block, condensed
from vbdr.families import gaussian

_EMPTY_MASS = 0.6  # rows' worth of weight that the ELBO's optimum leaves to an empty expert


def merged_gate(
    old_mean: Float[Array, "K G"],
    old_factor: Float[Array, "K G G"],
    prior: Float[Array, "G G"],
    sample: Block,
    targets: Int[Array, " K"],
) -> tuple[Float[Array, "K G"], Float[Array, "K G G"]]:
    """The new mean and precision factor, under a `prior` precision.

    The logit of each target is fitted to the log-sum-exp of those that it takes over.
    """
    sample = condensed(sample)
    g, index = sample.gate_x, jnp.arange(len(targets))
    weights, normaliser = softmax_and_lse(g.linear(old_mean))
    takes = (targets[None] == index[:, None]).astype(weights.dtype)
    gone, grown = targets != index, takes.sum(1) > 1
    joint = jnp.maximum(einsum("jk,kn->jn", takes, weights), weights)
    curvature = (joint * (1 - joint) + 1e-3) * sample.weights[None]
    factor = gaussian.factorize(g.gram(curvature) + prior[None])
    rise = gaussian.solve(factor, g.moment(curvature * jnp.log(joint / weights)))
    mean = old_mean + jnp.where(grown[:, None], rise, 0)
    factor = jnp.where(grown[:, None, None], factor, old_factor)

    held = (~gone & (einsum("kn,n->k", joint, sample.weights) > 2)).astype(mean.dtype)
    centre = einsum("k,kg->g", held, mean) / jnp.maximum(held.sum(), 1)
    empty_mean, empty_factor = _emptied(sample, centre, normaliser, prior)
    mean = jnp.where(gone[:, None], empty_mean[None], mean)
    factor = jnp.where(gone[:, None, None], empty_factor[None], factor)
    return mean - mean.mean(0, keepdims=True), factor


def _emptied(
    sample: Block, centre: Float[Array, " G"], normaliser: Float[Array, " N"], prior: Array
) -> tuple[Float[Array, " G"], Float[Array, "G G"]]:
    """Near an empty expert's optimum, which ascent would take some twenty steps to reach."""
    g, root = sample.gate_x.values, jnp.sqrt(sample.weights / sample.weights.max())[None]
    level = gaussian.least_squares(g * root, root)[0]  # the intercept's way
    offset = jnp.log(sample.weights / _EMPTY_MASS) - normaliser
    gram = lambda weights: einsum("gn,hn->gh", g * weights[None], g) + prior

    def improve(_: int, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        mean, precision = carry[:2]
        factor = gaussian.factorize(precision)
        covariance = gaussian.covariance(factor)
        variance = (einsum("gh,hn->gn", covariance, g) * g).sum(0)
        shares, total = softmax_and_lse(einsum("g,gn->n", mean, g) + variance / 2 + offset)
        mean -= level * total
        slope = einsum("gn,n->g", g, _EMPTY_MASS * shares) + einsum("gh,h->g", prior, mean - centre)
        moved = mean - einsum("gh,h->g", covariance, slope) / 2
        return moved, (precision + gram(_EMPTY_MASS * shares)) / 2, mean, factor

    precision = gram(_EMPTY_MASS * sample.weights / sample.weights.sum())
    return lax.fori_loop(0, 6, improve, (centre, precision, centre, precision))[2:]
