"""A pilot model: a mixture of regressions on the sample, fitted by a few cheap steps of EM.

It has point estimates and no bound, so a step costs a fraction of a step of the real model.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from vbdr._base import linalg
from vbdr._base.numerics import diagonal, einsum, push, softmax_and_lse
from vbdr.block import Copies, Design

_RIDGE = 0.01  # rows' worth of precision, for the coefficients
_GATE_RIDGE = 3.0
_LEAST_SQUARES = 0.003  # added to each expert's squared residuals, so that none fits exactly
_MOMENTUM = 0.7


class PilotRows(NamedTuple):
    """The sample in coordinates where x, g and the residuals of one line all have unit variance.

    `joint` holds x and then y. The first row of `g` is ones. `rounding` is the variance that ties
    in y stand for, and `weights` are at most 1 for each row that was drawn. With `df`, the noise is
    a Student t. With `groups`, each row has the expert of the row at that place, unless it is −1.
    """

    joint: Float[Array, "J N"]
    g: Float[Array, "G N"]
    weights: Float[Array, " N"]
    rounding: Float[Array, " P"]
    df: Float[Array, ""] | None = None
    groups: Int[Array, " N"] | None = None

    @property
    def width(self) -> int:
        return len(self.joint) - len(self.rounding)

    def condensed(self, copies: Copies) -> "PilotRows":
        """Copies of a row go everywhere together, so one can stand for all."""
        first, repeats, original = copies
        weights, groups = self.weights[first] * repeats, self.groups
        if groups is not None:
            groups = jnp.where(groups[first] < 0, -1, original[groups[first]])
        joint, g = self.joint[:, first], self.g[:, first]
        return self._replace(joint=joint, g=g, weights=weights, groups=groups)

    def pooled(self, values: Float[Array, "K N"]) -> Float[Array, "K N"]:
        """The weighted sum over each row's group."""
        if self.groups is None:
            return values
        sums = jax.ops.segment_sum((values * self.weights[None]).T, self.groups, len(self.groups))
        return jnp.where(self.groups[None] < 0, values, sums[self.groups].T)

    def for_gate(self) -> "PilotRows":
        """With a weight of 1 for each group."""
        if self.groups is None:
            return self
        sizes = self.pooled(jnp.ones_like(self.weights)[None])[0]
        return self._replace(weights=self.weights / (sizes + 1e-12))


class PilotFit(NamedTuple):
    responsibilities: Float[Array, "K N"]
    gate: Float[Array, "K G"]
    to_residuals: Float[Array, "K P J"]  # the rows [−Bᵀ, I], which map (x, y) to y − Bᵀx
    log_likelihood: Float[Array, ""]
    trust: Float[Array, "K N"] | None = None  # the further weight that a t gives each row


def unfitted(
    rows: PilotRows, responsibilities: Float[Array, "K N"], gate: Float[Array, "K G"]
) -> PilotFit:
    maps = jnp.zeros((len(gate), len(rows.rounding), len(rows.joint)), gate.dtype)
    trust = None if rows.df is None else jnp.ones_like(responsibilities)
    return PilotFit(responsibilities, gate, maps, jnp.asarray(-jnp.inf, gate.dtype), trust)


def worth_of(shares: Float[Array, "K N"], weights: Float[Array, " N"]) -> Float[Array, " K"]:
    """About how much likelihood would be lost with each expert, if the others stood still."""
    log_rest = lambda share: jnp.log(jnp.maximum(1 - share, 1e-4))
    size = (shares * weights[None]).sum(1, keepdims=True) / weights.sum()
    return ((log_rest(size) - log_rest(shares)) * weights[None]).sum(1)


def residuals(rows: PilotRows, maps: Float[Array, "K P J"]) -> Float[Array, "K P N"]:
    return einsum("kpj,jn->kpn", maps, rows.joint)


def regress(
    rows: PilotRows, joint: Design, counts: Float[Array, "K N"]
) -> tuple[Float[Array, "K P J"], Float[Array, "K P P"]]:
    """Each expert's map to its residuals, and the triangular matrix that whitens those.

    Both are in the Cholesky factor of the scatter of (x, y).
    """
    width, size, sizes = rows.width, len(rows.rounding), counts.sum(1)
    added = jnp.concatenate(
        [
            jnp.full((len(counts), width), _RIDGE, counts.dtype),
            _LEAST_SQUARES + sizes[:, None] * rows.rounding[None],
        ],
        axis=1,
    )
    scatter = joint.gram(counts)
    scatter += (added[:, None] + 1e-5 * scatter) * np.eye(width + size, dtype=counts.dtype)[None]
    factor = linalg.cholesky(scatter)
    inverse = linalg.inverse_lower(factor)[:, width:]
    freedom = jnp.maximum(sizes - width, 0) + 1
    maps = einsum("kpq,kqj->kpj", factor[:, width:, width:], inverse)
    return maps, inverse[:, :, width:] * jnp.sqrt(freedom)[:, None, None]


def refine(
    rows: PilotRows,
    responsibilities: Float[Array, "K N"],
    gate: Float[Array, "K G"],
    steps: int,
) -> PilotFit:
    """EM with momentum, from a division of the rows."""
    joint, gated = Design(rows.joint), rows.for_gate()

    def step(index: Array, fit: PilotFit) -> PilotFit:
        counts = fit.responsibilities * rows.weights[None]
        maps, whitener = regress(rows, joint, counts if fit.trust is None else counts * fit.trust)
        pushed = push(maps, fit.to_residuals, _MOMENTUM * (index > 0).astype(maps.dtype))
        white = residuals(rows, einsum("kpq,kqj->kpj", whitener, pushed))
        rounding = ((whitener**2).sum(1) * rows.rounding[None]).sum(1)
        height = jnp.log(diagonal(whitener)).sum(1) - rounding / 2
        gate = _moved_gate(gated, fit.gate, fit.responsibilities * gated.weights[None])
        square, trust = (white**2).sum(1), None
        if rows.df is not None:
            power = rows.df + len(rows.rounding)
            square, trust = power * jnp.log1p(square / rows.df), power / (rows.df + square)
        scores = _logits(rows, gate) + rows.pooled(height[:, None] - square / 2)
        shares, evidence = softmax_and_lse(scores)
        return PilotFit(shares, gate, maps, (evidence * gated.weights).sum(), trust)

    fit = lax.fori_loop(
        jnp.int32(0), jnp.int32(steps), step, unfitted(rows, responsibilities, gate)
    )
    # Only the last step's score is used, so the steps leave out the gate's normaliser.
    normaliser = softmax_and_lse(_logits(rows, fit.gate))[1]
    return fit._replace(log_likelihood=fit.log_likelihood - (normaliser * gated.weights).sum())


def _logits(rows: PilotRows, gate: Float[Array, "K G"]) -> Float[Array, "K M"]:
    return gate if len(rows.g) == 1 else einsum("kg,gn->kn", gate, rows.g)


def _moved_gate(
    rows: PilotRows, gate: Float[Array, "K G"], counts: Float[Array, "K N"]
) -> Float[Array, "K G"]:
    """The intercepts match the experts' sizes, and the slopes take a diagonal Newton step."""
    sizes = counts.sum(1, keepdims=True) + 0.1
    if len(rows.g) == 1:
        return jnp.log(sizes)
    weights = softmax_and_lse(_logits(rows, gate))[0]
    expected = weights * rows.weights[None]
    curvature = (expected * (1 - weights)).sum(1, keepdims=True) + _GATE_RIDGE
    slopes = einsum("kn,gn->kg", counts - expected, rows.g[1:]) / curvature
    level = jnp.log(sizes / (expected.sum(1, keepdims=True) + 0.1))
    # With two experts each step would otherwise be made twice, once by each.
    return gate + jnp.concatenate([level, slopes * (1 - 1 / len(gate))], axis=1)
