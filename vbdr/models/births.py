"""A new expert for the rows that a mixture explains worst.

It is fitted by partial EM, in which the other experts stand still (Verbeek, Vlassis and Kröse,
2003). That also gives a lower bound on what it gains, so a hopeless birth costs no sweep.

With m the weight that it holds, W that of all rows and p_n the mixture's density, that bound is

    Σ_n w_n ln(1 + (m/W) exp(ℓ_n)/p_n) − m − ΔKL

to first order in m/W, where ΔKL is the rise in the experts' divergence from their prior.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from vbdr._base.numerics import softmax_and_lse
from vbdr.block import Block
from vbdr.experts.base import Experts
from vbdr.gates.base import Gate

# Each candidate begins with the rows between two ranks. The later ones leave the wildest out.
_RANKS = np.array([(0, 8), (0, 64), (0, 512), (32, 64), (128, 256)])
_STEPS, _HELD_STEPS = 20, 4  # experts that are not conjugate need a few to reach their rows
_GATE_STEPS = 16
_EMPTY = 8  # rows, of the weight that the worst have


def best_newborn(
    experts: Experts,
    posterior: Any,
    sums: Any,
    sizes: Float[Array, " K"],
    worst: Block,
    scores: Float[Array, " N"],
) -> tuple[Any, Float[Array, "K N"], Float[Array, ""]]:
    """The experts after the emptiest has taken rows, its counts of them, and the nats gained."""
    free, weights = sizes.argmin(), worst.weights
    counts_of = lambda shares: jax.nn.one_hot(free, len(sizes))[:, None] * (shares * weights)[None]

    def step(index: Array, carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        q, shares, _ = carry
        counts = counts_of(shares).astype(shares.dtype)
        own = experts.statistics(experts.prepare(q), worst, counts)
        both = jax.tree.map(jnp.add, experts.recentre(sums, posterior, q), own)
        q, mass = experts.update(q, both, jnp.ones((), shares.dtype)), counts.sum()
        odds = experts.log_likelihood(experts.prepare(q), worst)[free] - scores
        odds += jnp.log((mass + 1e-6) / sizes.sum())
        # Its weight in the mixture comes out of every row's density.
        gain = (weights * jax.nn.softplus(odds)).sum() - mass
        return q, jnp.where(index < _HELD_STEPS, shares, jax.nn.sigmoid(odds)), gain

    def candidate(shares: Array) -> tuple[Any, Array, Array]:
        first = posterior, shares, jnp.zeros((), shares.dtype)
        q, shares, gain = lax.fori_loop(0, _STEPS, step, first)
        return q, shares, gain - experts.divergence(q) + experts.divergence(posterior)

    rank = np.arange(len(weights))[None]
    tried = jax.vmap(candidate)(
        jnp.asarray((rank >= _RANKS[:, :1]) & (rank < _RANKS[:, 1:]), weights.dtype)
    )
    best = jnp.where(jnp.isfinite(tried[2]), tried[2], -jnp.inf).argmax()
    q, shares, gain = jax.tree.map(lambda stacked: stacked[best], tried)
    empty = sizes[free] < _EMPTY * jnp.maximum(weights.mean(), 1)
    return q, counts_of(shares).astype(shares.dtype), jnp.where(empty, gain, -jnp.inf)


def gate_with_newborn(
    gate: Gate, posterior: Any, sample: Block, worst: Block, counts: Float[Array, "K N"]
) -> Any:
    """The gate, fitted to `counts` of the worst rows beside its own weights on the sample.

    Its own weights have no noise, so the sample moves no other expert's.
    """
    kept = softmax_and_lse(gate.logits(gate.prepare(posterior), sample))[0] * sample.weights[None]
    taken = dataclasses.replace(worst, weights=counts.sum(0))

    def step(_: Array, q: Any) -> Any:
        prepared = gate.prepare(q)
        sums = (
            gate.statistics(prepared, sample, kept)[1],
            gate.statistics(prepared, taken, counts)[1],
        )
        return gate.update(q, jax.tree.map(jnp.add, *sums), jnp.ones((), counts.dtype))

    return lax.fori_loop(0, _GATE_STEPS, step, posterior)
