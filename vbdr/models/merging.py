"""Which experts of a mixture to merge, judged on a sample of the rows.

Coordinate ascent empties one of two like experts only over many steps, since each step moves a few
rows. Naming the pair outright skips them.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from vbdr._base.numerics import softmax_and_lse

_ALIKE = 1 / 16  # nats per row; the two halves of a round cluster lose 0.4 at an allowance of 8
_ONE_ROW = 0.3  # a gate's expected log weight makes one row look like 0.6, and none like 0.1
_NEAR = 2.0  # nats, which is the most that a row adds to the plain loss
_UNADAPTED = 4.0  # beside the allowance, so that a merge may lose twice what it saves


def merge_targets(
    logits: Float[Array, "K N"],
    log_likelihood: Float[Array, "K N"],
    row_weights: Float[Array, " N"],
    row_weight: Float[Array, ""],
    parameter_cost: float,
    responses: int,
    allowance: Float[Array, ""],
    attempt: Int[Array, ""],
) -> Int[Array, " K"]:
    """For each expert, itself or the one that is to take its rows.

    The parameters of an expert of n rows cost the ELBO about `parameter_cost` · ln n. It is given
    up if that should lose less than `allowance` times as much likelihood. Each `attempt` on one
    posterior proposes another set of such merges, until none is left. `row_weight` is that of
    one draw for the sample. The correlations of several `responses` are further parameters.
    """
    (weights, normaliser), count = softmax_and_lse(logits), len(logits)
    shares, evidence = softmax_and_lse(logits + log_likelihood)
    ratios = jnp.exp(jnp.clip(log_likelihood + (normaliser - evidence)[None], -30, 12))
    # The relative change d of each row's likelihood, if expert i's weight went to expert j.
    change = jnp.maximum(weights[:, None] * ratios[None] - shares[:, None], -1)
    # d averages zero, so −ln(1 + d) has the mean of the far less noisy d − ln(1 + d), near this.
    loss = (row_weights[None, None] * change**2 / (2 + 1.5 * change)).sum(2)
    sizes, index = (row_weights[None] * shares).sum(1), jnp.arange(count, dtype=jnp.int32)
    cost = loss / (parameter_cost * jnp.log(jnp.maximum(sizes, 3)))[:, None]
    if responses > 1:  # they are so many that the loss must count far rows in full
        gaps = jax.nn.relu(log_likelihood[:, None] - log_likelihood[None] - _NEAR)
        whole = loss + ((row_weights[None] * shares)[:, None] * gaps).sum(2)
        price = (parameter_cost + responses * (responses - 1) / 4) * jnp.log(jnp.maximum(sizes, 3))
        cost = jnp.minimum(cost, _UNADAPTED * whole / price[:, None])
    possible = (sizes[:, None] > 2) & (sizes[None] > 2) & (index[:, None] != index[None])

    def cheapest(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        targets, cost = carry
        giver, taker = jnp.divmod(cost.argmin().astype(jnp.int32), count)
        # Neither may give again, and the giver may take no more.
        spent = ((index == giver) | (index == taker))[:, None] | (index == giver)[None]
        return jnp.where(index == giver, taker, targets), jnp.where(spent, jnp.inf, cost)

    # Two halves of one expert lose in proportion to their rows, until the target has adapted.
    # Those of a vector y can lie end to end, and then lose twice as much.
    alike = loss < allowance * _ALIKE * min(responses, 2) * sizes[:, None]
    cost = jnp.where(possible & ((cost < allowance) | alike), cost, jnp.inf)

    def merges_up_to(limit: Array) -> Array:
        start = index, jnp.where(cost <= jnp.maximum(limit, cost.min()), cost, jnp.inf)
        return lax.while_loop(lambda carry: carry[1].min() < jnp.inf, cheapest, start)[0]

    # First the safe merges: on few rows even a true expert costs little, and could be lost among
    # spare ones. Then the cheapest alone. Then all, since slices of one expert may need that.
    safe = allowance * jnp.clip(row_weight / 8, 1 / 8, 1)
    proposals = jax.vmap(merges_up_to)(jnp.stack([safe, 0, jnp.inf]))
    differs = (proposals != proposals[:1]).any(1).at[0].set((proposals[0] != index).any())
    if responses > 1:
        # Last, experts too small for the sample, which can live on by overfitting a few rows.
        held = (row_weights[None] * weights).sum(1)
        unseen = (sizes <= 2) & (held > _ONE_ROW) & (held < 2 * responses)
        proposals = jnp.concatenate(
            [proposals, jnp.where(unseen, sizes.argmax().astype(jnp.int32), index)[None]]
        )
        differs = jnp.append(differs, unseen.any())
    chosen = differs & (jnp.cumsum(differs) == attempt + 1)
    return jnp.where(chosen.any(), proposals[chosen.argmax()], index)
