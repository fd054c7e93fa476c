"""Mixing weights that are a softmax of linear functions of x."""

from typing import Any, NamedTuple, cast

import chex
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int
from typing_extensions import TypeVar

from vbdr import bounds
from vbdr._base import checks
from vbdr._base.numerics import diagonal, diagonal_matrix, einsum, push
from vbdr._base.pytree import Pytree
from vbdr.block import Block, Design, design_widths
from vbdr.data import Data
from vbdr.families import gaussian
from vbdr.families.softmax_normal import log_expected_softmax
from vbdr.gates.base import Gate
from vbdr.gates.merging import merged_gate

# Moving every expert's mean at once overshoots Newton's step by up to twice.
_MEAN_STEP = 0.7


class SoftmaxPosterior(Pytree):
    """q(γ_k) = N(mean_k, covariance_k), with shapes `[K, G]` and `[K, G, G]`.

    `prior_scale` `[G]` is the s in use, whether given or learned.
    """

    mean: Float[Array, "K G"]
    precision_factor: Float[Array, "K G G"]
    prior_scale: Float[Array, " G"]

    @property
    def precision(self) -> Array:
        return gaussian.precision(self.precision_factor)

    @property
    def covariance(self) -> Array:
        return gaussian.covariance(self.precision_factor)


class _Moments(NamedTuple):
    mean: Float[Array, "K G"]
    covariance: Float[Array, "K G G"]


class GateSums(Pytree):
    gradient: Float[Array, "K G"]  # Σ w (r − p) g
    curvature: Float[Array, "K G G"]  # Σ w h g gᵀ
    mass: Float[Array, " K"]  # Σ w h
    stiffness: Float[Array, " K"]  # Σ w h v²


GatePosterior = TypeVar("GatePosterior", bound=SoftmaxPosterior, default=SoftmaxPosterior)


class SoftmaxGate(Gate[GatePosterior, GateSums, _Moments]):
    """Weights π_k = softmax_k(g·γ_k), with γ_k ~ N(0, s² I).

    g is a row of `gate_x`, or of x if there is none. Each γ_k has a Gaussian posterior. The ELBO
    then needs E[ln Σ_k exp(g·γ_k)], which has no closed form, so an upper bound stands in for it:
    the tilted one of Knowles and Minka (2011), or the quadratic one of Bouchard (2007).

    Args:
        bound: The bound on the expected log-sum-exp: "tilted", "bouchard", "jensen", or a
            `vbdr.extend.Bound`.
        prior_scale: s, a scalar or `[G]`. The default suits standardised features. None learns
            one shared value.

    >>> model = vbdr.MixtureOfExperts(4, gate=vbdr.SoftmaxGate(bound="bouchard", prior_scale=1.0))
    """

    bound: Any = "tilted"
    prior_scale: Any = 3.0

    def __post_init__(self) -> None:
        if not isinstance(self.bound, bounds.Bound):
            checks.choice("bound", self.bound, bounds.BY_NAME)
            self._set(bound=bounds.BY_NAME[self.bound])
        self._set(prior_scale=checks.positive("prior_scale", self.prior_scale))

    def check(self, data: Data, posterior: GatePosterior | None = None) -> None:
        width = design_widths(data)[1]
        checks.shape("prior_scale", self.prior_scale, (), (width,))
        if posterior is not None:
            checks.columns("gate_x (or x, in its absence)", width, posterior.mean.shape[-1])

    def _scale(self, posterior: GatePosterior) -> Float[Array, " G"]:
        if self.prior_scale is None:
            return posterior.prior_scale
        return jnp.broadcast_to(self.prior_scale, posterior.prior_scale.shape)

    def start(self, sample: Block, counts: Float[Array, "K N"]) -> GatePosterior:
        # Begin from a softened nearest-centre rule, so that the first sweep keeps the clusters.
        g = sample.gate_x.values
        spread = g.std(1, keepdims=True) + 1e-3 * jnp.abs(g).mean(1, keepdims=True) + 1e-20
        scaled = (g - g.mean(1, keepdims=True)) / spread
        sizes = (counts.sum(1) + sample.weights[0])[:, None]
        centres = einsum("kn,gn->kg", counts, scaled) / sizes
        logits = einsum("kg,gn->kn", centres, scaled) - 0.5 * (centres**2).sum(1)[:, None]
        logits = 0.6 * logits + jnp.log(sizes)
        mean = gaussian.least_squares(g, logits - logits.mean(0, keepdims=True))
        scale = jnp.broadcast_to(3.0 if self.prior_scale is None else self.prior_scale, g.shape[:1])
        scale = scale.astype(g.dtype)
        # Sharing the curvature evenly keeps every expert's logit variance small at first.
        share = (len(counts) - 1) / len(counts) ** 2
        gram = share * einsum("gn,hn->gh", g * sample.weights[None], g)
        factor = gaussian.factorize(gram + diagonal_matrix(scale**-2))
        mean = jnp.clip(mean, -3 * scale[None], 3 * scale[None])
        factors = jnp.broadcast_to(factor, (len(mean), *factor.shape))
        return cast(GatePosterior, SoftmaxPosterior(mean, factors, scale))

    def prepare(self, posterior: GatePosterior) -> _Moments:
        return _Moments(posterior.mean, posterior.covariance)

    def logits(self, prepared: _Moments, block: Block) -> Float[Array, "K N"]:
        return block.gate_x.linear(prepared.mean)

    def statistics(
        self, prepared: _Moments, block: Block, counts: Float[Array, "K N"]
    ) -> tuple[Float[Array, " N"], GateSums]:
        mean = self.logits(prepared, block)
        variance = block.gate_x.quadratic(prepared.covariance)
        if len(mean) == 1:  # the log-sum-exp of one logit needs no bound
            terms = bounds.BoundTerms(mean[0], jnp.ones_like(mean), jnp.zeros_like(mean))
        else:
            terms = self.bound.terms(mean, variance)
        chex.assert_equal_shape([mean, counts, terms.slope, terms.curvature])
        curvature = terms.curvature * block.weights[None]
        return terms.value, GateSums(
            gradient=block.gate_x.moment(counts - terms.slope * block.weights[None]),
            curvature=block.gate_x.gram(curvature),
            mass=curvature.sum(1),
            stiffness=(curvature * variance**2).sum(1),
        )

    def update(
        self, posterior: GatePosterior, statistics: GateSums, step_size: Float[Array, ""]
    ) -> GatePosterior:
        scale = self._scale(posterior)
        if self.prior_scale is None:
            squares = posterior.mean**2 + diagonal(posterior.covariance)
            scale = jnp.full_like(scale, jnp.sqrt((squares.sum() + 1) / (squares.size + 1)))
        return self._newton(posterior, statistics, step_size, scale)

    def _newton(
        self,
        posterior: GatePosterior,
        sums: GateSums,
        step_size: Float[Array, ""],
        scale: Float[Array, " G"],
    ) -> GatePosterior:
        prior_precision = scale[None] ** -2
        target = sums.curvature + diagonal_matrix(prior_precision)
        factor = gaussian.factorize(target)
        move = gaussian.solve(factor, sums.gradient - posterior.mean * prior_precision)
        if not self.bound.quadratic:
            # These bounds grow as exp(M + v/2). The precision's update then overshoots in
            # proportion to the larger logit variances, and the mean's once logits move by over 1.
            large_variance = sums.stiffness / (
                (posterior.covariance * sums.curvature).sum((1, 2)) + 1e-6
            )
            rate = (step_size / (1 + 2 * large_variance))[:, None, None]
            factor = gaussian.factorize((1 - rate) * posterior.precision + rate * target)
            reach = (einsum("kgh,kh->kg", sums.curvature, move) * move).sum(1) / (sums.mass + 1e-6)
            # A long move along a direction that the rows leave flat can round to a negative reach.
            move = move * (_MEAN_STEP * step_size * jax.lax.rsqrt(1 + jnp.abs(reach)))[:, None]
        mean = posterior.mean + move
        # The likelihood ignores a shift that all experts share, and the prior prefers none.
        mean = mean - mean.mean(0, keepdims=True)
        return posterior.replace(mean=mean, precision_factor=factor, prior_scale=scale)

    def extrapolate(
        self, new: GatePosterior, old: GatePosterior, momentum: Float[Array, ""]
    ) -> GatePosterior:
        return new.replace(mean=push(new.mean, old.mean, momentum))

    def can_merge(self) -> bool:
        return True

    def merge(
        self, posterior: GatePosterior, sample: Block, targets: Int[Array, " K"]
    ) -> GatePosterior:
        q = posterior
        mean, factor = merged_gate(q.mean, q.precision_factor, q.prior_scale, sample, targets)
        return q.replace(mean=mean, precision_factor=factor)

    def recentre(self, statistics: GateSums, old: GatePosterior, new: GatePosterior) -> GateSums:
        # The update spent the gradient: what is left of it balances the prior.
        return statistics.replace(gradient=new.mean * new.prior_scale[None] ** -2)

    def divergence(self, posterior: GatePosterior) -> Float[Array, ""]:
        scale = self._scale(posterior)
        squares = (posterior.mean**2 + diagonal(posterior.covariance)) / scale[None] ** 2
        log_ratio = gaussian.log_det(posterior.precision_factor) + 2 * jnp.log(scale).sum()
        divergence = 0.5 * ((squares - 1).sum(1) + log_ratio).sum()
        if self.prior_scale is None:  # a hyperprior worth one coefficient of size 1
            divergence += 0.5 * (scale[0] ** -2 - 1) + jnp.log(scale[0])
        return divergence

    def log_weights(self, prepared: _Moments, gate_x: Design) -> Float[Array, "K N"]:
        moments = gate_x.linear(prepared.mean), gate_x.quadratic(prepared.covariance)
        return log_expected_softmax(*moments)

    def draw(self, posterior: GatePosterior, key: Array) -> dict[str, Array]:
        return {
            "gate_coefficients": posterior.mean + gaussian.noise(posterior.precision_factor, key)
        }
