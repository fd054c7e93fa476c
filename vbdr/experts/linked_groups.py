"""Random effects in the first linear predictor.

To the update, a row is a Gaussian observation of its predictor, with the precision w r c.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from vbdr._base.control import everywhere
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

_LONE_STEPS = 24
_FIRST_SCALE = 0.5  # of the effects, in the predictor's units


class GroupedSums(Pytree):
    """The fields of `JointSums`, and Σ w r h."""

    gram: Float[Array, "K D D"]
    cross: Float[Array, "K D"]
    groups: GroupSums
    lone: ScaleSums
    mass: Float[Array, " K"]


class Lone(NamedTuple):
    """For each row that is a group of its own. `share` is 1 in the others."""

    share: Float[Array, "K N"]  # of its curvature, that its own effect leaves
    precision: Float[Array, "K N"]
    excess: Float[Array, "K N"]


def terms(
    terms_at: Callable[[Array, Array, bool], Terms], rows: GroupedRows, scale: Float[Array, ""]
) -> tuple[Terms, Lone]:
    """`terms_at` takes the first predictor's mean and variance, and whether to seek a quick rule.

    A row that is a group of its own gets the best normal for its effect, given the rest. With a
    prior variance s, that has the mean s p and the variance s/(1 + s c).
    """
    free, own = (jnp.where(known, 0, rows.own)[None] for known in (rows.known, ~rows.known))

    def at(slope: Array, curvature: Array, quick: bool) -> Terms:
        share = 1 / (1 + free * curvature)
        return terms_at(rows.mean + free * slope, own + share * (free + share * rows.shared), quick)

    def improve(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (slope, curvature), found = carry, at(*carry, False)
        target = jnp.maximum(found.curvatures[0], 0)
        move = (found.slopes[0] - slope) / (1 + free * target)
        variance = free / (1 + free * jnp.maximum(curvature, target)) / scale**2
        slope += move * lax.rsqrt(1 + (free * move / scale) ** 2)
        return slope, curvature + (target - curvature) / (1 + variance / 2)

    none = jnp.zeros_like(rows.mean), jnp.full_like(rows.mean, scale**-2)
    solved = lambda: lax.fori_loop(0, _LONE_STEPS, improve, none)
    both = lax.cond(everywhere(rows.known), lambda: none, solved)
    # Those of the other rows are not needed, and their squares can overflow.
    slope, curvature = (jnp.where(rows.known[None], *pair) for pair in zip(none, both, strict=True))
    found, share = at(slope, curvature, True), 1 / (1 + free * curvature)
    precision = curvature * share + 1e-12 / scale**2
    square = slope**2 + precision**2 * rows.shared
    divergence = (free * (square - precision) + jnp.log1p(free * curvature)) / 2
    lone = Lone(share, precision, square / precision - 1)
    return found._replace(expected=found.expected - divergence), lone


def sums(
    num_groups: int,
    rows: GroupedRows,
    lone: Lone,
    terms: Terms,
    x: Design,
    counts: Float[Array, "K N"],
) -> GroupedSums:
    """A row whose curvature is negative counts as one that has none."""
    of_scale = ScaleSums.of(rows.v, lone.precision, lone.excess, counts * ~rows.known[None])
    curvature = counts * jnp.maximum(terms.curvatures[0], 0) * lone.share
    joint = rows.sums(num_groups, x, counts * terms.slopes[0], curvature, of_scale)
    return GroupedSums(*joint, curvature.sum(1))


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
    # Σ goes by the whole step. Effects that lag behind their rows would mislead it.
    root = gaussian.root(factor).reshape(q.root.shape)
    turn = random_effects.scale_step(
        random_effects.given(effects, change), root, sums.lone, step_size
    )
    # The experts share the effects, so only a step that shortens all alike is sure to climb.
    mass = sums.mass * learned.scale**2 + 1
    reach = jnp.abs((einsum("kde,ke->kd", sums.gram, change) * change).sum(1)) / mass
    change *= step_size * lax.rsqrt(1 + reach.max())
    rate = step_size / (1 + ((q.covariance * sums.gram).sum() / mass.sum()) / 2)
    return {
        "mean": q.mean + change,
        "precision_factor": q.precision_factor + rate * (factor - q.precision_factor),
        "prior": learned,
        "effects": random_effects.damped(q.effects, effects, change, turn, step_size),
    }
