"""One class for each group: all of a group's rows come from one expert.

    r_jk = softmax_k(M_jk + Σ_{n in j} w_n ℓ_nk)

A first pass over the rows adds up each group's terms, so its rows may lie anywhere. In the second,
the gate sees each row with its share of the group's weight, and so counts the group once.

One pass could use the previous step's r. It would need twice the steps, and its ELBO would not be a
function of the parameters alone.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from vbdr._base.numerics import softmax_and_lse
from vbdr._base.platform import in_host_memory
from vbdr._base.row_checks import is_readable
from vbdr.block import Block
from vbdr.data import GROUPS, Data
from vbdr.experts.base import spoiled
from vbdr.experts.grouping import codes_of, not_a_code

_SAME_LOGIT = 0.02  # beyond the rounding in a large group's average
_SAME_VALUE = 1e-6  # of a column's size


class Scores(NamedTuple):
    """What each row's responsibilities are a softmax of, and its weight for the gate."""

    logits: Float[Array, "K N"]
    log_likelihood: Float[Array, "K N"]
    weights: Float[Array, " N"]

    @property
    def joint(self) -> Float[Array, "K N"]:
        return self.logits + self.log_likelihood


def group_sums(num_groups: int, block: Block, values: Float[Array, "C N"]) -> Float[Array, "J C"]:
    codes, known = codes_of(block.extras[GROUPS], num_groups)
    terms = jnp.where(known[None], values, 0).T
    return jax.ops.segment_sum(terms, codes, num_groups, mode="promise_in_bounds")


def first_pass(num_groups: int, block: Block, rows: Scores) -> Float[Array, "J C"]:
    """Each group's weight, and then its weighted sums of M and of ℓ."""
    terms = jnp.concatenate([jnp.ones_like(rows.logits[:1]), rows.logits, rows.log_likelihood])
    return group_sums(num_groups, block, terms * rows.weights[None])


def pooled(totals: Float[Array, "J C"], block: Block, rows: Scores) -> Scores:
    """Each row gets its group's scores. One with the code −1 is a group of its own."""
    codes, known = codes_of(block.extras[GROUPS], len(totals))
    own = totals.at[codes].get(mode="promise_in_bounds").T
    weight, (logits, log_likelihood) = jnp.where(own[0] > 0, own[0], 1), jnp.split(own[1:], 2)
    logits = jnp.where(known[None], logits / weight[None], rows.logits)
    varies = (jnp.abs(logits - rows.logits) > _SAME_LOGIT * (1 + jnp.abs(logits))).any(0)
    bad = varies | not_a_code(len(totals))(block.extras[GROUPS])
    return Scores(
        spoiled(logits, bad, block),
        jnp.where(known[None], log_likelihood, rows.log_likelihood),
        rows.weights / jnp.where(known, weight, 1),
    )


def log_evidence(totals: Float[Array, "J C"]) -> Float[Array, ""]:
    """Σ_j ln Σ_k exp(M_jk + Σ w ℓ), over the groups that have rows."""
    weight, (logits, log_likelihood) = totals[:, 0], jnp.split(totals[:, 1:].T, 2)
    joint = logits / jnp.where(weight > 0, weight, 1)[None] + log_likelihood
    return jnp.where(weight > 0, softmax_and_lse(joint)[1], 0).sum()


def for_gate(num_groups: int, sample: Block) -> Block:
    """A sample in which each group has a weight of 1."""
    codes, known = codes_of(sample.extras[GROUPS], num_groups)
    weights = group_sums(num_groups, sample, sample.weights[None])[codes, 0]
    return dataclasses.replace(sample, weights=sample.weights / jnp.where(known, weights, 1))


def first_places(num_groups: int, sample: Block) -> Int[Array, " N"]:
    """For each row of a sample, the first of its group, or −1 for a group of its own."""
    codes, known = codes_of(sample.extras[GROUPS], num_groups)
    places = jnp.where(known, jnp.arange(len(codes), dtype=jnp.int32), len(codes))
    return jnp.where(known, jax.ops.segment_min(places, codes, num_groups)[codes], -1)


def log_weights(
    classes: Float[Array, "J K"], groups: Array, of_gate: Float[Array, "K N"]
) -> Float[Array, "K N"]:
    """A group that had rows keeps its own. Any other gets the gate's."""
    codes, known = codes_of(groups, len(classes))
    own = classes[codes].T
    total = own.sum(0, keepdims=True)
    seen = known[None] & (total > 0)
    found = jnp.where(seen, jnp.log(jnp.where(seen, own / jnp.where(seen, total, 1), 1)), of_gate)
    return jnp.where(not_a_code(len(classes))(groups)[None], jnp.nan, found)


def check_rows(data: Data, gated: bool) -> None:
    """Rows on an accelerator are left there. The fit's sample and `pooled` see to those."""
    if GROUPS not in data.extras:
        raise ValueError("With num_groups, give each row's group: Data(groups=...).")
    g = data.x if data.gate_x is None else data.gate_x
    arrays = [a for a in (g, data.extras[GROUPS], data.weights) if a is not None]
    if gated and g is not None and is_readable(*arrays) and in_host_memory(arrays):
        codes = np.asarray(arrays[1])
        used = codes if data.weights is None else np.where(np.asarray(data.weights) > 0, codes, -1)
        check_gate_columns(np.asarray(g), used, data.gate_x is not None)


def check_gate_columns(g: np.ndarray, codes: np.ndarray, own_design: bool) -> None:
    rows = np.flatnonzero(codes >= 0)
    codes = codes[rows].astype(np.intp)
    member = np.zeros(codes.max(initial=0) + 1, np.intp)
    member[codes] = rows
    for column, values in enumerate(g.T):
        values, usual = values[rows], values[member[codes]]
        varies = np.abs(values - usual) > _SAME_VALUE * np.abs(usual)
        if varies.any():
            advice = "Give gate_x" if own_design else "The gate sees x. Pass as gate_x="
            raise ValueError(
                f"Column {column} of {'gate_x' if own_design else 'x'} varies within "
                f"{len(np.unique(codes[varies]))} groups, such as group {codes[varies][0]}, but a "
                f"group has one class. {advice} only columns that describe a whole group, or use "
                "DirichletGate()."
            )
