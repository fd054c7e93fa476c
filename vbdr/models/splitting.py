"""Which experts of a mixture to split in two, judged on a sample of the rows.

An expert that covers two clusters, or two lines, leaves residuals that are far from normal. One
half of its rows goes to an empty expert, or to one that adds less than the split should gain (after
Ueda, Nakano, Ghahramani and Hinton, 2000).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from vbdr._base.numerics import diagonal, diagonal_matrix, einsum, identity, softmax_and_lse
from vbdr.block import Design
from vbdr.families import gaussian
from vbdr.models.starts.pilot import PilotRows, refine, regress, residuals, worth_of

_CUTS = np.r_[-np.inf, np.linspace(-3, 3, 13)]  # in deviations; the first leaves all on one side
_CHANCE = 8.0  # nats that the best of an expert's splits seldom promises by chance
_MOST_FITTED, _STEPS = 16, 12  # responses, beyond which a half has too few rows for EM
_REGAINED = 0.5  # of a deleted expert's worth, once the others have adapted


class _Splits(NamedTuple):
    gains: Float[Array, "K C"]
    halves: Bool[Array, "K C N"]


def split_shares(rows: PilotRows, joint: Float[Array, "K N"]) -> tuple[Float[Array, "K N"], Array]:
    """New responsibilities, and whether they differ. The present ones are a softmax of `joint`."""
    shares, index = softmax_and_lse(joint)[0], jnp.arange(len(joint))
    counts = shares * rows.weights[None]
    sizes = counts.sum(1)
    errors, floor = _standard_errors(rows, counts)
    apart, overlapping = _separate(errors, counts, floor), _overlapping(rows, errors, counts)
    chance = _CHANCE + 2 * rows.width + len(rows.g)
    # A score only says that there is something to gain, so no expert is given up for one.
    spare, promising = (sizes < 1).any(), overlapping.gains.max() > chance
    overlapping = overlapping._replace(gains=jnp.where(spare, overlapping.gains, 0))
    if 1 < len(rows.rounding) <= _MOST_FITTED:
        fitted = lambda: _fitted(rows, counts, overlapping.halves)
        overlapping = lax.cond(spare | promising, fitted, lambda: overlapping)
    gains = jnp.concatenate([apart.gains, overlapping.gains], 1) - chance
    best = jax.nn.one_hot(gains.argmax(1), gains.shape[1], dtype=bool)[..., None]
    halves = (jnp.concatenate([apart.halves, overlapping.halves], 1) & best).any(1)
    gains = jnp.where(sizes > 4 * rows.width + 4, gains.max(1), -jnp.inf)

    parents = jnp.argsort(-gains)
    # A few wide rows gain half a nat for each entry of their covariance, by overfitting alone.
    worth = worth_of(shares, rows.weights) - len(rows.rounding) * (len(rows.rounding) - 1) / 4
    worth = jnp.where(sizes < 1, 0, jnp.maximum(worth, 1))
    worth = jnp.where(index == parents[0], jnp.inf, worth)
    heirs = jnp.argsort(worth)
    # Two like experts are each worth little, so only one that has rows may go at a time.
    made = (gains[parents] > _REGAINED * worth[heirs]) & ((worth[heirs] == 0) | (index == 0))
    moves = ((heirs[None] == index[:, None]) & made[None]).astype(shares.dtype)
    shares = softmax_and_lse(jnp.where(moves.any(1)[:, None], joint.min(0)[None] - 30, joint))[0]
    moves -= ((parents[None] == index[:, None]) & made[None]).astype(shares.dtype)
    return shares + einsum("km,mn->kn", moves, jnp.where(halves, shares, 0)[parents]), made.any()


def _standard_errors(
    rows: PilotRows, counts: Float[Array, "K N"]
) -> tuple[Float[Array, "K C N"], Float[Array, "K C"]]:
    """Each expert's residuals along C directions, and the least variance that a half can have."""
    errors, floor = (
        residuals(rows, regress(rows, Design(rows.joint), counts)[0]),
        rows.rounding[None],
    )
    if len(rows.rounding) > 1:
        errors, floor = _along_directions(errors, counts, rows.rounding)
    sizes = counts.sum(1)[:, None] + 1e-6
    errors -= (einsum("kcn,kn->kc", errors, counts) / sizes)[..., None]
    variance = einsum("kcn,kn->kc", errors**2, counts) / sizes + 1e-12
    return errors * lax.rsqrt(variance)[..., None], floor / variance


def _along_directions(
    errors: Float[Array, "K P N"], counts: Float[Array, "K N"], rounding: Float[Array, " P"]
) -> tuple[Float[Array, "K 3 N"], Float[Array, "K 3"]]:
    """Where an expert is widest beside the others, has least kurtosis, and is most skewed."""
    size, sizes = errors.shape[1], counts.sum(1)[:, None, None]
    scatter = einsum("kpn,kqn->kpq", errors * counts[:, None], errors)
    pooled = scatter.sum(0) / sizes.sum()
    pooled += (1e-5 * pooled + 1e-20) * identity(size, pooled)
    # An expert may have fewer rows than y has columns.
    least = size * pooled[None] / (sizes + size) + diagonal_matrix(rounding)[None]
    factor = gaussian.factorize(scatter / (sizes + size) + least)
    whitener = gaussian.root(factor)
    white = einsum("kpq,kqn->kpn", whitener, errors)
    relative = einsum("pq,kqr->kpr", gaussian.root(gaussian.factorize(pooled)), jnp.tril(factor))
    weighted = white * (counts * (white**2).sum(1))[:, None]
    fourth = einsum("kpn,kqn->kpq", weighted, white)
    flatness = diagonal(fourth).sum(1)[:, None, None] * identity(size, fourth)[None] - fourth
    axes = _leading(jnp.stack([einsum("kpq,kpr->kqr", relative, relative), flatness], 1))
    skew = weighted.sum(2)[:, None]
    skew *= lax.rsqrt((skew**2).sum(2, keepdims=True) + 1e-20)
    axes = einsum("kcp,kpq->kcq", jnp.concatenate([axes, skew], 1), whitener)
    return einsum("kcp,kpn->kcn", axes, errors), einsum("kcp,kpq,kcq->kc", axes, least, axes)


def _leading(matrices: Float[Array, "*batch D D"]) -> Float[Array, "*batch D"]:
    """The eigenvector of the largest eigenvalue in size, by repeated squaring."""

    def squared(_: int, power: Array) -> Array:
        power /= jnp.abs(power).max((-1, -2), keepdims=True) + 1e-30
        return einsum("...de,...ef->...df", power, power)

    power = lax.fori_loop(0, 8, squared, matrices)
    longest = jax.nn.one_hot(diagonal(power).argmax(-1), power.shape[-1], dtype=power.dtype)
    return einsum("...de,...e->...d", power, longest)


def _separate(
    errors: Float[Array, "K C N"], counts: Float[Array, "K N"], floor: Float[Array, "K C"]
) -> _Splits:
    """The best cut, and what a normal on each side gains (Kittler and Illingworth, 1986)."""
    cuts = jnp.asarray(_CUTS, errors.dtype)
    above = (errors[:, :, None] > cuts[None, None, :, None]).astype(errors.dtype)
    powers = jnp.stack([jnp.ones_like(errors), errors, errors**2]) * counts[None, :, None]
    upper = einsum("pkcn,kctn->pkct", powers, above)
    size, total, square = jnp.stack([upper, upper[..., :1] - upper], 1)
    size = jnp.maximum(size, 1e-6)
    # One row of the whole's variance keeps a side of a few rows from fitting them exactly.
    variance = (jnp.maximum(square - total**2 / size, 0) + 1) / (size + 1)
    variance += floor[None, ..., None]
    fit = (size * jnp.log(size / size.sum(0, keepdims=True) * lax.rsqrt(variance))).sum(0)
    return _Splits(fit.max(2) - fit[..., 0], errors > cuts[fit.argmax(2)][..., None])


def _overlapping(
    rows: PilotRows, errors: Float[Array, "K C N"], counts: Float[Array, "K N"]
) -> _Splits:
    """Half the score statistics for two parallel, nested or crossing experts, whichever is most."""
    sizes = counts.sum(1)[:, None] + 1e-6
    mean = lambda values: einsum("kcn,kn->kc", values, counts) / sizes
    skew, kurtosis = mean(errors**3), mean(errors**4) - 3
    nested = (kurtosis > 2 * jnp.abs(skew))[..., None]
    halves = jnp.where(nested, errors**2 > 1.5, errors > skew.clip(-2, 2)[..., None] / 2)
    gains = sizes * (skew**2 / 12 + kurtosis**2 / 48)
    if rows.width == 1:
        return _Splits(gains, halves)
    # Lines that cross leave residuals whose size grows along some direction of x.
    x, excess = Design(rows.joint[: rows.width]), errors**2 - 1
    growth = x.gram((excess * counts[:, None]).reshape(-1, counts.shape[1]))
    tilt = x.linear(_leading(growth)).reshape(errors.shape)
    square = tilt**2 - mean(tilt**2)[..., None]
    crossing = sizes * mean(excess * square) ** 2 / (4 * mean(square**2) + 1e-20)
    halves = jnp.where((crossing > gains)[..., None], errors * tilt > 0, halves)
    return _Splits(jnp.maximum(gains, crossing), halves)


def _fitted(rows: PilotRows, counts: Float[Array, "K N"], halves: Bool[Array, "K C N"]) -> _Splits:
    """By EM from `halves`. Vectors can differ in their covariance, which no one direction shows."""
    size, joint = len(rows.rounding), len(rows.joint)
    flat, ones = jnp.zeros((2, 1), counts.dtype), jnp.ones_like(counts[:1])

    def fit(weights: Array, half: Array) -> tuple[Array, Array]:
        found = refine(
            rows._replace(g=ones, weights=weights), jnp.stack([half, 1 - half]), flat, _STEPS
        )
        return found.log_likelihood, found.responsibilities

    # Halves that begin alike stay so, and give the likelihood of the whole.
    halves = jnp.concatenate([jnp.full_like(counts, 0.5)[:, None], halves.astype(counts.dtype)], 1)
    scores, shares = jax.vmap(jax.vmap(fit, (None, 0)))(counts, halves)
    smaller = einsum("kchn,kn->kch", shares[:, 1:], counts).min(2)
    chance = size * (size + 1 + 2 * rows.width) / 3 * (1 + 4 * joint / (smaller + 1e-3))
    return _Splits(scores[:, 1:] - scores[:, :1] - chance, shares[:, 1:, 0] > 0.5)
