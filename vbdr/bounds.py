"""Upper bounds on E[log Σ_k exp(η_k)] for independent Gaussian logits η_k ~ N(M_k, v_k).

The functions take the means M and variances v as `[..., K]` arrays.

>>> mean, variance = jnp.array([[0.0, 1.0, -1.0]]), jnp.full((1, 3), 0.2)
>>> [round(float(b(mean, variance)[0]), 2) for b in (tilted, jensen, bouchard)]
[1.46, 1.51, 2.19]
"""

import abc
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float
from numpy.typing import ArrayLike

from vbdr._base.numerics import epsilon, softmax_and_lse, unfused
from vbdr._base.pytree import Pytree

__all__ = ["bouchard", "bouchard_parameters", "jensen", "tilted"]


_Search = tuple[Array, Array, Array, Array, int]


class BoundTerms(NamedTuple):
    value: Float[Array, " *rows"]  # B
    slope: Float[Array, " K *rows"]  # p = ∂B/∂M
    curvature: Float[Array, " K *rows"]  # h = 2 ∂B/∂v


class Bound(Pytree, abc.ABC):
    """A bound as the gate uses it, on `[K, rows]` arrays.

    It must rise by c when every mean does, as log-sum-exp itself does.
    """

    #: True if the bound is a maximum of quadratics, so that the gate's full step is always safe.
    quadratic: ClassVar[bool] = False

    @abc.abstractmethod
    def value(
        self, mean: Float[Array, " K *rows"], variance: Float[Array, " K *rows"]
    ) -> Float[Array, " *rows"]:
        """The bound B, `[rows]`."""

    def terms(
        self, mean: Float[Array, " K *rows"], variance: Float[Array, " K *rows"]
    ) -> BoundTerms:
        """B, ∂B/∂M and 2 ∂B/∂v. Override this if a closed form is faster than autodiff."""
        value, pull_back = jax.vjp(self.value, mean, variance)
        slope, half_curvature = pull_back(jnp.ones_like(value))
        return BoundTerms(value, slope, 2 * half_curvature)


class _ClosedForm(Bound):
    def value(
        self, mean: Float[Array, " K *rows"], variance: Float[Array, " K *rows"]
    ) -> Float[Array, " *rows"]:
        return self.terms(mean, variance).value


class Tilted(_ClosedForm):
    def terms(
        self, mean: Float[Array, " K *rows"], variance: Float[Array, " K *rows"]
    ) -> BoundTerms:
        """B = ½ Σ_k t² v + lse_k u, where t = softmax M and u = M + (½ − t) v.

        With π = softmax u and d = t v (t − π), the slope is p = π + d − t Σ_k d and the curvature
        is c = (t − π)² + π (1 − π). That t is close to the best, and costs no iteration.
        """
        tilt, _ = softmax_and_lse(mean)
        share, lse = softmax_and_lse(mean + (0.5 - tilt) * variance)
        # The tilt moves with the mean. Without this term the step is not uphill near the optimum.
        pull = tilt * variance * (tilt - share)
        return BoundTerms(
            value=lse + 0.5 * (tilt * tilt * variance).sum(0),
            slope=share + pull - tilt * unfused(pull.sum(0))[None],
            curvature=(tilt - share) ** 2 + share * (1 - share),
        )


class Jensen(_ClosedForm):
    def terms(
        self, mean: Float[Array, " K *rows"], variance: Float[Array, " K *rows"]
    ) -> BoundTerms:
        """B = lse_k (M + v/2), whose slope and curvature are both softmax(M + v/2)."""
        share, lse = softmax_and_lse(mean + 0.5 * variance)
        return BoundTerms(lse, share, share)


class Bouchard(_ClosedForm):
    quadratic: ClassVar[bool] = True

    def terms(
        self, mean: Float[Array, " K *rows"], variance: Float[Array, " K *rows"]
    ) -> BoundTerms:
        """B = α + Σ_k [(M − α − ξ)/2 + softplus ξ], where ξ = √((M − α)² + v).

        With λ(ξ) = tanh(ξ/2)/4ξ, the slope is p = ½ + 2λ (M − α) and the curvature is c = 2λ. The
        best α has Σ_k p = 1.
        """
        alpha = _best_alpha(mean, variance)
        gap = mean - alpha[None]
        xi, curvature = _tangent(gap, variance)
        # For a gap far below zero, gap + ξ cancels; v/(ξ − gap) is the same number.
        rise = jnp.where(gap < -1, variance / (xi + jnp.abs(gap)), gap + xi)
        value = alpha + (rise / 2 + jnp.log1p(jnp.exp(-xi))).sum(0)
        return BoundTerms(value, 0.5 + curvature * gap, curvature)


BY_NAME: dict[str, Bound] = {"tilted": Tilted(), "bouchard": Bouchard(), "jensen": Jensen()}


def _tangent(
    gap: Float[Array, " K *rows"], variance: Float[Array, " K *rows"]
) -> tuple[Array, Array]:
    """ξ and 2λ(ξ). The floor on ξ gives λ(0) = 1/8 and a finite gradient."""
    xi = jnp.sqrt(gap * gap + variance + epsilon(gap) ** 2)
    return xi, jnp.tanh(xi / 2) / (2 * xi)


def _alpha_derivatives(
    alpha: Float[Array, " *rows"],
    mean: Float[Array, " K *rows"],
    variance: Float[Array, " K *rows"],
) -> tuple[Array, Array]:
    gap = mean - alpha[None]
    xi, curvature = _tangent(gap, variance)
    along = (gap / xi) ** 2
    second = curvature * (1 - along) + (0.25 - (curvature * xi) ** 2) * along
    first = 1 - (0.5 + curvature * gap).sum(0)
    return first, jnp.maximum(second.sum(0), epsilon(mean))


def _best_alpha(
    mean: Float[Array, " K *rows"], variance: Float[Array, " K *rows"]
) -> Float[Array, " *rows"]:
    """Bracketed Newton iteration. The usual fixed point crawls when logits are large."""
    live = (mean, variance)
    mean, variance = lax.stop_gradient(live)
    count, eps = len(mean), epsilon(mean)
    # Below `low` two slopes exceed 1/2; above `high` every slope is under 1/K.
    low = mean.min(0) - (30 if count == 1 else 0)
    high = (mean + jnp.maximum(float(np.log(2 * count)), jnp.sqrt(count * variance / 2))).max(0)

    def improve(carry: _Search) -> _Search:
        alpha, low, high, _, iteration = carry
        first, second = _alpha_derivatives(alpha, mean, variance)
        low, high = jnp.where(first < 0, alpha, low), jnp.where(first < 0, high, alpha)
        newton = alpha - first / second
        moved = jnp.where((newton >= low) & (newton <= high), newton, (low + high) / 2)
        level = jnp.abs(first) <= 4 * count * eps
        # Newton squares the error, so a step of √eps is the last that is needed.
        far = jnp.abs(moved - alpha) > eps**0.5 + 4 * eps * jnp.abs(alpha)
        return jnp.where(level, alpha, moved), low, high, (far & ~level).any(), iteration + 1

    guess = jnp.clip(softmax_and_lse(mean)[1] - 0.5, low, high)
    start = (guess, low, high, jnp.asarray(True), 0)
    alpha = lax.while_loop(lambda c: c[3] & (c[4] < 60), improve, start)[0]
    return _implicit_alpha(alpha, *live)


@jax.custom_jvp
def _implicit_alpha(
    alpha: Float[Array, " *rows"],
    mean: Float[Array, " K *rows"],
    variance: Float[Array, " K *rows"],
) -> Float[Array, " *rows"]:
    return alpha


@_implicit_alpha.defjvp
def _implicit_alpha_jvp(
    primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]
) -> tuple[Array, Array]:
    alpha = _implicit_alpha(*primals)
    (_, second), (change, _) = jax.jvp(
        lambda mean, variance: _alpha_derivatives(alpha, mean, variance), primals[1:], tangents[1:]
    )
    return alpha, -change / second


def _experts_first(mean: ArrayLike, variance: ArrayLike) -> tuple[Array, Array]:
    mean, variance = jnp.array(mean) * 1.0, jnp.array(variance) * 1.0
    if mean.ndim == 0 or mean.shape != variance.shape:
        raise ValueError(
            f"mean and variance must share a shape [..., K], got {mean.shape} and {variance.shape}."
        )
    return jnp.moveaxis(mean, -1, 0), jnp.moveaxis(variance, -1, 0)


def bouchard_parameters(
    mean: ArrayLike, variance: ArrayLike
) -> tuple[Float[Array, " *rows"], Float[Array, "*rows K"]]:
    """The tightest α `[N]` and ξ `[N, K]` of Bouchard's bound."""
    mean, variance = _experts_first(mean, variance)
    alpha = _best_alpha(mean, variance)
    return alpha, jnp.moveaxis(_tangent(mean - alpha[None], variance)[0], 0, -1)


def bouchard(mean: ArrayLike, variance: ArrayLike) -> Float[Array, " *rows"]:
    """Bouchard's (2007) bound at its best α and ξ, `[N]`."""
    return Bouchard().value(*_experts_first(mean, variance))


def tilted(mean: ArrayLike, variance: ArrayLike) -> Float[Array, " *rows"]:
    """Knowles and Minka's (2011) bound with the tilt t = softmax(mean), `[N]`."""
    return Tilted().value(*_experts_first(mean, variance))


def jensen(mean: ArrayLike, variance: ArrayLike) -> Float[Array, " *rows"]:
    """The moment-generating-function bound, log Σ exp(mean + variance/2), `[N]`."""
    return Jensen().value(*_experts_first(mean, variance))
