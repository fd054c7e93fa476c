"""The groups' effects in a mixed model: their posterior given the coefficients, and its update.

Group j has the effects u_j = L b_j, where Σ = L Lᵀ. Everything is held in terms of b_j ~ N(0, I),
which stays well conditioned as Σ nears a singular matrix (Bates, Mächler, Bolker and Walker, 2015).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from vbdr._base import linalg
from vbdr._base.numerics import diagonal, diagonal_matrix, einsum, epsilon, identity
from vbdr._base.pytree import Pytree
from vbdr.families import gaussian

# The prior on Σ is worth this share of a group whose effects are a tenth of a unit. It only keeps Σ
# from reaching zero.
_PRIOR_GROUPS, _PRIOR_SIZE = 0.01, 0.1
_HALF_T_SCALE = 2.5  # units; in draws, of the prior on each effect's standard deviation


class RandomEffects(Pytree):
    """q(b_j | β) = N(mean_j − Σ_k coupling_jkᵀ (β_k − m_k), root_jᵀ root_j), and L as `scale`."""

    scale: Float[Array, "Q Q"]
    mean: Float[Array, "J Q"]
    coupling: Float[Array, "J K D Q"]
    root: Float[Array, "J Q Q"]
    unit: Float[Array, " Q"]


class GroupSums(Pytree):
    """Each expert's sums over each group's rows. v is Lᵀ times the random columns of x."""

    gram: Float[Array, "J K Q Q"]  # Σ w r h v vᵀ
    mixed: Float[Array, "J K D Q"]  # Σ w r h x vᵀ
    cross: Float[Array, "J K Q"]  # Σ w r p v

    @classmethod
    def of(
        cls,
        num_groups: int,
        codes: Int[Array, " N"],
        v: Float[Array, "Q N"],
        x: Float[Array, "D N"],
        slope: Float[Array, "K N"],
        curvature: Float[Array, "K N"],
    ) -> "GroupSums":
        """All three in one scatter, with the rows first."""
        size, shared = len(v), jnp.concatenate([v, x]).T
        factors = jnp.concatenate([shared[:, None] * curvature.T[..., None], slope.T[..., None]], 2)
        terms = factors[..., None] * v.T[:, None, None]
        sums = jax.ops.segment_sum(terms, codes, num_groups, mode="promise_in_bounds")
        return cls(sums[:, :, :size], sums[:, :, size:-1], sums[:, :, -1])


class ScaleSums(Pytree):
    """Twice the gradient and the Fisher information, in the covariance of b."""

    gradient: Float[Array, "Q Q"]
    information: Float[Array, "Q Q Q Q"]

    @classmethod
    def of(
        cls,
        v: Float[Array, "Q N"],
        precision: Float[Array, "K N"],
        excess: Float[Array, "K N"],
        counts: Float[Array, "K N"],
    ) -> "ScaleSums":
        """For rows that are groups of their own. `excess` is a squared z-score, less 1."""
        top = lax.stop_gradient(precision.max())  # since a precision's square can overflow
        outer, relative = top * v[:, None] * v[None], precision / top
        return cls(
            einsum("pqn,n->pq", outer, (counts * relative * excess).sum(0)),
            einsum("pqn,rsn->pqrs", outer * (counts * relative**2).sum(0)[None, None], outer),
        )


class Eliminated(NamedTuple):
    """The groups' effects solved for, and what that changes in the equations for β."""

    effects: RandomEffects  # as long as β stays at its old mean
    precision: Float[Array, "K D K D"]
    gradient: Float[Array, "K D"]


def from_prior(
    num_groups: int, shape: tuple[int, ...], unit: Float[Array, " Q"], scale: Float[Array, " Q"]
) -> RandomEffects:
    """Groups about which nothing is known, beside coefficients of this `shape`."""
    size, zeros = len(unit), lambda *shape: jnp.zeros((num_groups, *shape), unit.dtype)
    root = zeros(size, size) + identity(size, unit)[None]
    return RandomEffects(diagonal_matrix(scale), zeros(size), zeros(*shape, size), root, unit)


def _resolved(q: RandomEffects, root: Float[Array, "S K D"]) -> Float[Array, "J Q Q"]:
    """I − Cov b_j: the share of each group's effects that its rows have settled.

    The covariance of β is `root`ᵀ `root`.
    """
    through = einsum("skd,jkdq->jsq", root, q.coupling)
    both = jnp.concatenate([q.root, through], 1)
    return identity(len(q.unit), q.root)[None] - einsum("jsp,jsq->jpq", both, both)


def degrees_of_freedom(q: RandomEffects, root: Float[Array, "S K D"]) -> Float[Array, ""]:
    """How many groups' worth of information Σ rests on. Under 3, a t would have no variance."""
    return jnp.maximum((_resolved(q, root) ** 2).sum() / len(q.unit), 3)


def _prior_scatter(q: RandomEffects) -> Float[Array, "Q Q"]:
    white = linalg.inverse_lower(q.scale) * (_PRIOR_SIZE * lax.stop_gradient(q.unit))[None]
    return einsum("pi,qi->pq", white, white)


def divergence(q: RandomEffects, root: Float[Array, "S K D"]) -> Float[Array, ""]:
    """The expected KL(q(b | β) ‖ prior), and the penalty on Σ, which is zero at its mode."""
    each = q.mean**2 - diagonal(_resolved(q, root)) - 2 * jnp.log(diagonal(q.root))
    ratio = diagonal(q.scale) / (_PRIOR_SIZE * lax.stop_gradient(q.unit))
    penalty = (diagonal(_prior_scatter(q)) - 1 + 2 * jnp.log(ratio)).sum()
    return (each.sum() + _PRIOR_GROUPS * penalty) / 2


def scale_step(
    q: RandomEffects, root: Float[Array, "S K D"], lone: ScaleSums, step_size: Float[Array, ""]
) -> Float[Array, "Q Q"]:
    """The lower triangular T for which L T is the next L, by Fisher scoring.

    The update Σ = mean of E[u uᵀ] has the same fixed point, but crawls when the groups differ
    little. `lone` is from the rows that are groups of their own.
    """
    size, known, prior = len(q.unit), _resolved(q, root), _prior_scatter(q)
    eye = identity(size, prior)
    gradient = lone.gradient + (q.mean[:, :, None] * q.mean[:, None] - known).sum(0)
    gradient += _PRIOR_GROUPS * (prior - eye)
    weak = _PRIOR_GROUPS * einsum("pr,qs->pqrs", prior + eye / 2, eye)
    information = lone.information + einsum("jpr,jqs->pqrs", known, known)
    information += weak + weak.transpose(1, 0, 3, 2)
    factor = gaussian.factorize(information.reshape(size**2, size**2))
    change = gaussian.solve(factor, gradient.ravel()).reshape(size, size)
    # Rounding can leave the information indefinite. The slow update needs none.
    change = jnp.where(jnp.isfinite(change), change, gradient / len(known))
    change *= step_size * lax.rsqrt(jnp.maximum((change**2).sum(), 1))
    return eye + jnp.tril(change) - diagonal_matrix(diagonal(change)) / 2


def eliminate(
    q: RandomEffects,
    sums: GroupSums,
    noise_precision: Float[Array, " K"],
    turn: Float[Array, "Q Q"],
) -> Eliminated:
    """The best q(b | β) when L becomes L `turn`.

    The precision is to be added to each expert's τ Σ w r d dᵀ, where d = x − coupling v is what the
    group's effects leave of x. Starting from Σ w r x xᵀ, float32 would lose it to cancellation.
    """
    count, size, back = len(noise_precision), len(turn), linalg.inverse_lower(turn)
    gram = einsum("k,jkrs,rp,sq->jkpq", noise_precision, sums.gram, turn, turn)
    mixed = einsum("k,jkdr,rq->jkdq", noise_precision, sums.mixed, turn)
    slope = einsum("k,jkr,rq->jq", noise_precision, sums.cross, turn)
    mean, old = einsum("jr,qr->jq", q.mean, back), einsum("jkdr,qr->jkdq", q.coupling, back)
    # As in `gaussian.factorize`, a lift covers the rounding in a sum of outer products.
    total = gram.sum(1)
    root = linalg.whitener_of_small(total + diagonal_matrix(16 * epsilon(total) * diagonal(total)))
    white = einsum("jkdq,jpq->jkdp", mixed, root)
    coupling = einsum("jkdp,jpq->jkdq", white, root)

    eye = identity(size, turn)[None, None]
    others = eye + einsum("kl,jlpq->jkpq", 1 - identity(count, turn), gram)
    moved = coupling - old
    own = einsum("jkdp,jkpq,jkeq->kde", old, others, old)
    gained = einsum("jkdp,jpq,jkeq->kde", moved, eye[0] + total, moved)
    # This covers the subtraction's rounding, and is zero at the optimum.
    own += diagonal_matrix(epsilon(turn) ** 0.5 * diagonal(gained)) - gained
    same = identity(count, turn)[:, None, :, None] > 0
    precision = jnp.where(same, own[:, :, None], -einsum("jkdp,jlep->kdle", white, white))

    slope -= mean
    mean += einsum("jpq,jp->jq", root, einsum("jpq,jq->jp", root, slope))
    scale = einsum("pr,rq->pq", jnp.tril(q.scale), turn)
    effects = RandomEffects(scale, mean, coupling, root, lax.stop_gradient(q.unit))
    return Eliminated(effects, precision, -einsum("jkdq,jq->kd", coupling, slope))


def given(q: RandomEffects, change: Float[Array, "K D"]) -> RandomEffects:
    """The effects when β lies `change` away from its mean."""
    return q.replace(mean=q.mean - einsum("jkdq,kd->jq", q.coupling, change))


def damped(
    old: RandomEffects,
    whole: RandomEffects,
    change: Float[Array, "K D"],
    turn: Float[Array, "Q Q"],
    step_size: Float[Array, ""],
) -> RandomEffects:
    """Part of the way to `whole`, and then as the same evidence leaves it when L becomes L `turn`.

    `whole` is for β before its `change`. Each group is held back, as in `damped_update`.
    """
    in_units = lambda b: einsum("...q,pq->...p", b, old.scale / old.unit[:, None]) ** 2
    share = step_size * lax.rsqrt(1 + in_units(whole.mean - old.mean).sum(1, keepdims=True))
    rate = (step_size / (1 + in_units(old.root).sum((1, 2)) / 2))[:, None, None]
    earlier, target = (gaussian.precision(linalg.inverse_of_small(q.root)) for q in (old, whole))
    precision = earlier + rate * (target - earlier)
    mean = given(whole, change).mean - (1 - share) * (whole.mean - old.mean)
    coupling = old.coupling + rate[..., None] * (whole.coupling - old.coupling)

    evidence = precision - identity(len(turn), turn)[None]
    root = linalg.whitener_of_small(einsum("jrs,rp,sq->jpq", evidence, turn, turn))
    moved = einsum("jsp,jsr,tr,jtq->jpq", root, root, turn, precision)
    return whole.replace(
        scale=einsum("pr,rq->pq", whole.scale, turn),
        mean=einsum("jpq,jq->jp", moved, mean),
        coupling=einsum("jpq,jkdq->jkdp", moved, coupling),
        root=root,
    )


def draw(q: RandomEffects, change: Float[Array, "K D"], key: Array) -> Float[Array, "J Q"]:
    """Of every u_j, given that β lies `change` away from its mean."""
    white = jax.random.normal(key, q.mean.shape, q.mean.dtype)
    standard = given(q, change).mean + einsum("jpq,jp->jq", q.root, white)
    return einsum("pq,jq->jp", q.scale, standard)


def at_point(
    q: RandomEffects,
    change: Float[Array, "K D"],
    free: Float[Array, " F"],
    white: Float[Array, "J Q"],
    sharpening: Array | float,
) -> tuple[dict[str, Array], Array]:
    """The effects and Σ by name, and their log prior with its Jacobian.

    L moves by a triangular factor. `free` holds the logs of its diagonal, and then the rest. Each
    group's `white` is measured from the normal that the fit's evidence, times `sharpening`, leaves
    it under that L and β. So it is nearly independent of both, whatever the rows say (Tan, 2021).
    """
    logs, below = jnp.split(free, [len(q.unit)])
    turn = diagonal_matrix(jnp.exp(logs)).at[np.tril_indices(len(logs), -1)].set(below)
    precision = gaussian.precision(linalg.inverse_of_small(q.root))
    evidence = sharpening * (precision - identity(len(turn), turn)[None])
    root = linalg.whitener_of_small(einsum("jrs,rp,sq->jpq", evidence, turn, turn))
    pull = sharpening * einsum("jrs,js,rq->jq", precision, given(q, change).mean, turn)
    standard = einsum("jpq,jp->jq", root, einsum("jpq,jq->jp", root, pull) + white)
    scale = einsum("pr,rq->pq", jnp.tril(q.scale), turn)
    log_prior = (jnp.log(diagonal(root)) - standard**2 / 2).sum() + logs.sum()
    draw = {
        "group_effects": einsum("pq,jq->jp", scale, standard),
        "group_covariance": einsum("pr,qr->pq", scale, scale),
    }
    return draw, log_prior + _log_prior_of_scale(scale, q.unit)


def _log_prior_of_scale(scale: Float[Array, "Q Q"], unit: Float[Array, " Q"]) -> Array:
    """As in brms: standard deviations are half-t with ν = 3, and correlations are uniform."""
    variances, place = (scale**2).sum(1), jnp.arange(len(unit))
    half_t = -2 * jnp.log1p(variances / (3 * (_HALF_T_SCALE * unit) ** 2))
    logs = jnp.log(variances) / 2
    return (half_t + (len(unit) - place) * (jnp.log(diagonal(scale)) - logs) - place * logs).sum()
