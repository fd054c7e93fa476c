"""Mixing weights that are a softmax of linear functions of x."""

from typing import Any, ClassVar, Generic, NamedTuple, cast

import chex
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int
from typing_extensions import TypeVar

from vbdr import bounds
from vbdr._base import checks
from vbdr._base.numerics import diagonal, einsum, push, softmax_and_lse
from vbdr._base.pytree import Pytree
from vbdr._base.standard import Standard
from vbdr.block import Block, Design, design_widths
from vbdr.data import Data
from vbdr.engine.standardising import Conversions, Standardising
from vbdr.engine.unconstrained import Draw, Point, Unconstrained, loosened
from vbdr.families import gaussian
from vbdr.families.softmax_normal import log_expected_softmax
from vbdr.gates.base import Gate, contrasts
from vbdr.gates.merging import merged_gate
from vbdr.units.maps import Survey, Units
from vbdr.units.scaled import Reports, joined, reported, split

# Moving every expert's mean at once overshoots Newton's step by up to twice.
_MEAN_STEP = 0.7


class SoftmaxPosterior(Pytree):
    """q(γ_k) = N(mean_k, covariance_k), with shapes `[K, G]` and `[K, G, G]`.

    `prior_scale` `[G]` is the s in use. Only one that was given as a plain number is in the units
    of the data.
    """

    mean: Float[Array, "K G"]
    precision_factor: Float[Array, "K G G"]
    prior_scale: Float[Array, " G"]

    reports: ClassVar[Reports] = {
        "mean": reported(Units.coefficients, "mean"),
        "precision": reported(Units.precision, "precision"),
        "covariance": reported(Units.covariance, "covariance"),
        "prior_scale": None,
    }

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


class _GivenScale(NamedTuple):
    """An s in the data's units, and the precision that it comes to in standard coordinates."""

    scale: Array
    precision: gaussian.Precision

    @classmethod
    def of(cls, units: Units, scale: Array) -> "_GivenScale":
        # Under jit a negative one cannot raise, so it spoils the ELBO and shows in the status.
        return cls(scale, units.standard_precision(jnp.sign(scale) / scale**2))


GatePosterior = TypeVar("GatePosterior", bound=SoftmaxPosterior, default=SoftmaxPosterior)


class SoftmaxGate(Standardising[GateSums], Gate[Any, GateSums, Any], Generic[GatePosterior]):
    """Weights π_k = softmax_k(g·γ_k), with γ_k ~ N(0, s² I).

    g is a row of `gate_x`, or of x if there is none. Each γ_k has a Gaussian posterior. The ELBO
    then needs E[ln Σ_k exp(g·γ_k)], which has no closed form, so an upper bound stands in for it:
    the tilted one of Knowles and Minka (2011), or the quadratic one of Bouchard (2007).

    Args:
        bound: The bound on the expected log-sum-exp: "tilted", "bouchard", "jensen", or a
            `vbdr.extend.Bound`.
        prior_scale: s, a scalar or `[G]`. A plain number is about the coefficients in the units
            of your data. None learns one value that all standard columns share.

    >>> model = vbdr.MixtureOfExperts(4, gate=vbdr.SoftmaxGate(bound="bouchard", prior_scale=None))
    """

    bound: Any = "tilted"
    prior_scale: Any = Standard(3.0)

    prior_units: ClassVar[Conversions] = {"prior_scale": _GivenScale.of}
    draw_units: ClassVar[Conversions] = {"gate_coefficients": Units.coefficients}

    def __post_init__(self) -> None:
        if not isinstance(self.bound, bounds.Bound):
            checks.choice("bound", self.bound, bounds.BY_NAME)
            self._set(bound=bounds.BY_NAME[self.bound])
        self._set(prior_scale=checks.prior(checks.positive, "prior_scale", self.prior_scale))

    def units_from(self, survey: Survey) -> Units | None:
        return survey.gate

    def start(self, sample: Block, counts: Float[Array, "K N"]) -> Any:
        return self._started(sample, counts)

    def logits(self, prepared: Any, block: Block) -> Float[Array, "K N"]:
        moments, units = split(prepared)
        return self.standard_block(units, block).gate_x.linear(moments.mean)

    def statistics(
        self, prepared: Any, block: Block, counts: Float[Array, "K N"]
    ) -> tuple[Float[Array, " N"], GateSums]:
        moments, units = split(prepared)
        return self._statistics(moments, self.standard_block(units, block), counts)

    def divergence(self, posterior: Any) -> Float[Array, ""]:
        own, standard, _ = self.opened(posterior)
        return own._divergence(standard)

    def log_weights(self, prepared: Any, gate_x: Design) -> Float[Array, "K N"]:
        moments, units = split(prepared)
        g = gate_x if units is None else units.x.design(gate_x)
        return log_expected_softmax(g.linear(moments.mean), g.quadratic(moments.covariance))

    def log_density(self, draw: Draw, block: Block) -> Float[Array, "K N"]:
        return self._log_density_of(draw, block)

    def unconstrained(self, posterior: Any, used: Int[Array, " U"]) -> Unconstrained:
        return self._unconstrained_of(posterior, used)

    def can_merge(self) -> bool:
        return True

    def merge(self, posterior: Any, sample: Block, targets: Int[Array, " K"]) -> Any:
        own, q, units = self.opened(posterior)
        prior = gaussian.as_matrix(own.prior_precision(q.prior_scale), len(q.prior_scale))
        sample = self.standard_block(units, sample)
        mean, factor = merged_gate(q.mean, q.precision_factor, prior, sample, targets)
        return joined(q.replace(mean=mean, precision_factor=factor), units)

    def _check(self, data: Data, posterior: GatePosterior | None) -> None:
        width = design_widths(data)[1]
        checks.shape("prior_scale", self.prior_scale, (), (width,))
        if posterior is not None:
            self._check_kind(posterior)
            checks.columns("gate_x (or x, in its absence)", width, posterior.mean.shape[-1])

    def _check_kind(self, posterior: object) -> None:
        checks.posterior_of(self, posterior, SoftmaxPosterior, *SoftmaxPosterior.__subclasses__())

    def _scale(self, posterior: GatePosterior) -> Float[Array, " G"]:
        return self._given_or(posterior.prior_scale)

    def _given_or(self, learned: Float[Array, " G"]) -> Float[Array, " G"]:
        given = self.prior_scale
        given = given.scale if isinstance(given, _GivenScale) else given
        return (
            learned
            if given is None
            else jnp.broadcast_to(given, learned.shape).astype(learned.dtype)
        )

    def prior_precision(self, scale: Float[Array, " G"]) -> Array | gaussian.Precision:
        """Of a gate that is `in_standard` coordinates, where `scale` is the s in use."""
        return (
            self.prior_scale.precision if isinstance(self.prior_scale, _GivenScale) else scale**-2
        )

    def _start(self, sample: Block, counts: Float[Array, "K N"]) -> GatePosterior:
        # Begin from a softened nearest-centre rule, so that the first sweep keeps the clusters.
        g = sample.gate_x.values
        spread = g.std(1, keepdims=True) + 1e-3 * jnp.abs(g).mean(1, keepdims=True) + 1e-20
        scaled = (g - g.mean(1, keepdims=True)) / jax.lax.stop_gradient(spread)
        sizes = (counts.sum(1) + sample.weights[0])[:, None]
        centres = einsum("kn,gn->kg", counts, scaled) / sizes
        logits = einsum("kg,gn->kn", centres, scaled) - 0.5 * (centres**2).sum(1)[:, None]
        logits = 0.6 * logits + jnp.log(sizes)
        mean = gaussian.least_squares(g, logits - logits.mean(0, keepdims=True))
        scale = self._given_or(jnp.full(len(g), 3, g.dtype))
        # Sharing the curvature evenly keeps every expert's logit variance small at first.
        share = (len(counts) - 1) / len(counts) ** 2
        gram = share * einsum("gn,hn->gh", g * sample.weights[None], g)
        factor = gaussian.factorize(gram + gaussian.as_matrix(self.prior_precision(scale), len(g)))
        if isinstance(self.prior_scale, _GivenScale):
            mean = einsum("kg,gh,hi->ki", mean, gram, gaussian.covariance(factor))
        else:
            mean = jnp.clip(mean, -3 * scale[None], 3 * scale[None])
        factors = jnp.broadcast_to(factor, (len(mean), *factor.shape))
        return cast(GatePosterior, SoftmaxPosterior(mean, factors, scale))

    def _prepare(self, posterior: GatePosterior) -> _Moments:
        return _Moments(posterior.mean, posterior.covariance)

    def _statistics(
        self, prepared: _Moments, block: Block, counts: Float[Array, "K N"]
    ) -> tuple[Float[Array, " N"], GateSums]:
        mean = block.gate_x.linear(prepared.mean)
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

    def _update(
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
        """A step towards the precision T and the mean μ + δ:

            T = I/s² + Σ w c g gᵀ        δ = T⁻¹ (Σ w (r − p) g − μ/s²)

        Under Bouchard's bound the whole step is exact coordinate ascent. The others damp it.
        """
        prior = self.prior_precision(scale)
        target = sums.curvature + gaussian.as_matrix(prior, len(scale))[None]
        factor = gaussian.factorize(target)
        move = gaussian.solve(factor, sums.gradient - gaussian.times(prior, posterior.mean))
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

    def _extrapolate(
        self, new: GatePosterior, old: GatePosterior, momentum: Float[Array, ""]
    ) -> GatePosterior:
        return new.replace(mean=push(new.mean, old.mean, momentum))

    def _recentre(self, statistics: GateSums, old: GatePosterior, new: GatePosterior) -> GateSums:
        # The update spent the gradient: what is left of it balances the prior.
        return statistics.replace(
            gradient=gaussian.times(self.prior_precision(new.prior_scale), new.mean)
        )

    def _divergence(self, posterior: GatePosterior) -> Float[Array, ""]:
        scale = self._scale(posterior)
        prior, width = self.prior_precision(scale), len(scale)
        trace = (posterior.covariance * gaussian.as_matrix(prior, width)[None]).sum((1, 2))
        squares = (gaussian.times(prior, posterior.mean) * posterior.mean).sum(1) + trace
        log_ratio = gaussian.log_det(posterior.precision_factor) - gaussian.log_det_of(prior, width)
        divergence = 0.5 * (squares - width + log_ratio).sum()
        if self.prior_scale is None:  # a hyperprior worth one coefficient of size 1
            divergence += 0.5 * (scale[0] ** -2 - 1) + jnp.log(scale[0])
        return divergence

    def _draw(self, posterior: GatePosterior, key: Array) -> dict[str, Array]:
        return {
            "gate_coefficients": posterior.mean + gaussian.noise(posterior.precision_factor, key)
        }

    def _log_density(self, draw: Draw, block: Block) -> Float[Array, "K N"]:
        logits = block.gate_x.linear(draw["gate_coefficients"])
        return logits - softmax_and_lse(logits)[1][None] if len(logits) > 1 else 0 * logits

    def _unconstrained(self, posterior: GatePosterior, used: Int[Array, " U"]) -> Unconstrained:
        basis, prior = contrasts(used, posterior.mean), self.prior_precision(self._scale(posterior))

        def log_prior(point: Point) -> Array:
            values = point["contrasts"]
            squares = (gaussian.times(prior, values) * values).sum()
            return loosened(values.size, squares) if self.prior_scale is None else -squares / 2

        return Unconstrained(
            {"contrasts": einsum("ck,kg->cg", basis, posterior.mean[used])},
            lambda point: {"gate_coefficients": einsum("ck,cg->kg", basis, point["contrasts"])},
            log_prior,
        )
