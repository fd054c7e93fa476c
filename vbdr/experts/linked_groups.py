"""Random effects in the first linear predictor.

To the update, a row is a Gaussian observation of its predictor, with the precision w r h.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from vbdr._base.numerics import einsum, identity
from vbdr._base.pytree import Pytree
from vbdr.block import Block, Design
from vbdr.data import GROUPS
from vbdr.experts import random_effects
from vbdr.experts.coefficients import CoefficientPrior, Coefficients, LearnedPrior
from vbdr.experts.grouping import GroupedRows, JointGaussian, JointSums, codes_of
from vbdr.experts.random_effects import GroupSums, RandomEffects, ScaleSums
from vbdr.families import gaussian
from vbdr.families.likelihood import Terms

#: From the first predictor's mean and variance, and the rows' weights.
TermsAt = Callable[[Array, Array, Array], Terms]

_LONE_STEPS = 24
_FIRST_SCALE = 0.5  # of the effects, in the predictor's units


class GroupedSums(Pytree):
    """The fields of `JointSums`, and Σ w r h."""

    gram: Float[Array, "K D D"]
    cross: Float[Array, "K D"]
    groups: GroupSums
    lone: ScaleSums
    mass: Float[Array, " K"]


def terms(
    terms_at: TermsAt,
    num_groups: int,
    rows: GroupedRows,
    x: Design,
    counts: Float[Array, "K N"],
    scale: Float[Array, ""],
) -> tuple[Terms, GroupedSums]:
    """A row that is a group of its own gets the best normal for its effect, given the rest.

    With a prior variance s, that has the mean s p and the variance s/(1 + s h).
    """
    free, own = (jnp.where(known, 0, rows.own)[None] for known in (rows.known, ~rows.known))

    def at(slope: Array, curvature: Array, weights: Array) -> Terms:
        share = 1 / (1 + free * curvature)
        variance = own + share * (free + share * rows.shared)
        return terms_at(rows.mean + free * slope, variance, weights)

    def improve(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (slope, curvature), found = carry, at(*carry, jnp.ones_like(counts))
        target = jnp.maximum(found.curvatures[0], 0)
        move = (found.slopes[0] - slope) / (1 + free * target)
        variance = free / (1 + free * jnp.maximum(curvature, target)) / scale**2
        slope += move * lax.rsqrt(1 + (free * move / scale) ** 2)
        return slope, curvature + (target - curvature) / (1 + variance / 2)

    none = jnp.zeros_like(counts), jnp.full_like(counts, scale**-2)
    solved = lambda: lax.fori_loop(0, _LONE_STEPS, improve, none)
    slope, curvature = lax.cond(rows.known.all(), lambda: none, solved)
    found, share = at(slope, curvature, counts), 1 / (1 + free * curvature)
    precision = curvature * share
    square = slope**2 + precision**2 * rows.shared
    divergence = (free * (square - precision) + jnp.log1p(free * curvature)) / 2
    excess = square / jnp.maximum(precision, 1e-12 / scale**2) - 1
    lone = ScaleSums.of(rows.v, precision + 1e-12 / scale**2, excess, counts * ~rows.known[None])
    weighted = jnp.maximum(found.curvatures[0], 0) * share
    sums = rows.sums(num_groups, x, found.slopes[0], weighted, lone)
    return found._replace(expected=found.expected - divergence), GroupedSums(*sums, weighted.sum(1))


def unknown_effects(
    first: Coefficients, num_groups: int, columns: tuple[int, ...]
) -> tuple[Float[Array, "S S"], RandomEffects]:
    """The factor of all experts' joint precision, and effects that follow their prior."""
    blocks, unit = first.precision_factor, jnp.full(len(columns), first.prior.scale)
    joint = blocks[:, :, None] * identity(len(blocks), blocks)[:, None, :, None]
    scale = _FIRST_SCALE * unit / len(columns)
    effects = random_effects.from_prior(num_groups, first.mean.shape, unit, scale)
    return joint.reshape(first.mean.size, -1), effects


def within_groups(y: Float[Array, " N"], sample: Block, num_groups: int) -> Float[Array, " N"]:
    """y, less most of its group's mean residual."""
    codes, known = codes_of(sample.extras[GROUPS], num_groups)
    x = sample.x if sample.survey is None else sample.survey.experts.x.design(sample.x)
    residual = y - x.linear(gaussian.least_squares(x.values, y[None]))[0]
    weights = jnp.minimum(sample.weights, 1) * known
    total, size = (jax.ops.segment_sum(a, codes, num_groups) for a in (weights * residual, weights))
    return y - jnp.where(known, (total / (size + 1))[codes], 0)


def update(
    q: JointGaussian,
    prior: CoefficientPrior,
    learned: LearnedPrior,
    sums: GroupedSums,
    step_size: Float[Array, ""],
) -> dict[str, Any]:
    """The fields that change, in a step that is damped as `CoefficientPrior.damped_update` is."""
    learned, joint = prior.learn(learned, *q.moments()), JointSums(*list(vars(sums).values())[:4])
    unturned = jnp.eye(len(q.effects.unit), dtype=sums.mass.dtype)
    change, factor, effects = q.solved(prior, learned, joint, jnp.ones_like(sums.mass), unturned)
    mass = sums.mass * learned.scale**2 + 1e-6
    reach = jnp.abs((einsum("kde,ke->kd", sums.gram, change) * change).sum(1)) / mass
    change *= lax.rsqrt(1 + reach)[:, None]
    # Σ goes by the whole step. Effects that lag behind their rows would mislead it.
    whole, root = random_effects.given(effects, change), gaussian.root(factor).reshape(q.root.shape)
    turn = random_effects.scale_step(whole, root, sums.lone, step_size)
    rate = step_size / (1 + ((q.covariance * sums.gram).sum() / mass.sum()) / 2)
    old, target = map(gaussian.precision, (q.precision_factor, factor))
    return {
        "mean": q.mean + step_size * change,
        "precision_factor": gaussian.factorize((1 - rate) * old + rate * target),
        "prior": learned,
        "effects": random_effects.damped(q.effects, whole, turn, step_size),
    }
