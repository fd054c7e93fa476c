"""A softmax gate that selects its features.

It keeps one subset, with a narrow normal as its spike. Each step scores the features with the data
term taken as quadratic, and switches the best one. The score doubles the curvature in the means,
which is exact where two experts compete and cautious where more do.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logit
from jaxtyping import Float, Int

from vbdr._base import checks
from vbdr._base.numerics import diagonal, diagonal_matrix, einsum, epsilon
from vbdr.block import Block, design_widths
from vbdr.data import Data
from vbdr.engine.standardising import Conversions, refuse_slab
from vbdr.engine.unconstrained import Unconstrained
from vbdr.families import bernoulli, gaussian
from vbdr.gates.softmax import GateSums, SoftmaxGate, SoftmaxPosterior
from vbdr.units.maps import Survey, Units
from vbdr.units.scaled import Reports

_SPIKE = 1e-3  # the spike's scale, relative to the slab's


class SpikeSlabGatePosterior(SoftmaxPosterior):
    """A softmax gate's posterior, with two more arrays of shape `[G]`.

    `selected` is 1 for the features in the slab and 0 for the rest. `relevance` is each feature's
    probability of being in the slab, given the choice made for the others.
    """

    selected: Float[Array, " G"]
    relevance: Float[Array, " G"]

    reports: ClassVar[Reports] = SoftmaxPosterior.reports | {"selected": None, "relevance": None}


class SpikeSlabGate(SoftmaxGate[SpikeSlabGatePosterior]):
    """A softmax gate whose features are each in or out, for all experts at once.

    With probability π_g the K coefficients of feature g are N(0, s²), and otherwise they are a
    thousand times smaller (George and McCulloch, 1993). The posterior commits to one subset, which
    keeps the logits Gaussian and every bound valid. Each step switches the one feature that raises
    the ELBO most.

    Args:
        bound: As in `SoftmaxGate`.
        prior_scale: s, a scalar or `[G]`. With a plain number, nothing is centred.
        prior_inclusion: π, one probability or `[G]`. A 1 keeps a feature. None learns one value.
            The intercept is always kept, since the other columns are centred against it.

    >>> gate = vbdr.SpikeSlabGate(prior_inclusion=[1.0, 0.1, 0.1])
    """

    prior_inclusion: Any = None

    prior_units: ClassVar[Conversions] = {"prior_scale": refuse_slab}

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.given_at_all("prior_scale", self.prior_scale)
        self._set(prior_inclusion=checks.inclusion("prior_inclusion", self.prior_inclusion))

    def _check(self, data: Data, posterior: SpikeSlabGatePosterior | None) -> None:
        super()._check(data, posterior)
        checks.shape("prior_inclusion", self.prior_inclusion, (), (design_widths(data)[1],))

    def _check_kind(self, posterior: object) -> None:
        checks.posterior_of(self, posterior, SpikeSlabGatePosterior)

    def units_from(self, survey: Survey) -> Units | None:
        """A slab in the data's units is about the coefficients as they are, with no centring."""
        if self._is_in_data_units("prior_scale"):
            return None
        return survey.gate.replace(x=survey.gate.x.by_column())

    def _scale(self, posterior: SpikeSlabGatePosterior) -> Float[Array, " G"]:
        return self._scale_of(posterior.selected)

    def _scale_of(self, selected: Float[Array, " G"]) -> Float[Array, " G"]:
        return self.prior_scale * jnp.where(selected > 0.5, 1, _SPIKE).astype(selected.dtype)

    def _inclusion(self, selected: Float[Array, " G"]) -> Float[Array, " G"]:
        given, certain = self.prior_inclusion, self._constant_columns(len(selected))
        rate = bernoulli.learned_rate(selected, certain) if given is None else given
        return jnp.where(certain, 1, jnp.broadcast_to(rate, selected.shape))

    def _start(self, sample: Block, counts: Float[Array, "K N"]) -> SpikeSlabGatePosterior:
        full = super()._start(sample, counts)
        selected = (self._inclusion(0 * full.prior_scale) == 1).astype(full.mean.dtype)
        scale = self._scale_of(selected)
        factor = gaussian.factorize(full.precision + diagonal_matrix(scale**-2)[None])
        return SpikeSlabGatePosterior(0 * full.mean, factor, scale, selected, selected)

    def _update(
        self, posterior: SpikeSlabGatePosterior, statistics: GateSums, step_size: Float[Array, ""]
    ) -> SpikeSlabGatePosterior:
        selected, old_scale = posterior.selected, self._scale(posterior)
        odds = jax.lax.stop_gradient(self._log_odds(posterior, statistics))
        gain = jnp.where(selected > 0.5, -odds, odds)
        # The gain is an estimate. After a refusal the step is short, and nothing switches.
        switch = (jnp.arange(len(gain)) == gain.argmax()) & (gain > 1e-2) & (step_size > 0.6)
        selected = jnp.where(switch, 1 - (selected > 0.5), selected > 0.5).astype(gain.dtype)
        scale = self._scale_of(selected)

        # A switched feature jumps to its own conditional posterior, uncorrelated with the rest.
        keep = ~(switch[:, None] | switch[None])
        own = jnp.where(switch[None], diagonal(statistics.curvature) + scale[None] ** -2, 0)
        precision = jnp.where(keep[None], posterior.precision, 0) + diagonal_matrix(own)
        change = jnp.where((switch & (scale < old_scale))[None], -posterior.mean, 0)
        gradient = statistics.gradient - einsum("kgh,kh->kg", statistics.curvature, change)
        switched = posterior.replace(
            mean=posterior.mean + change,
            precision_factor=gaussian.factorize(precision),
            selected=selected,
            relevance=jax.nn.sigmoid(odds),
        )
        return self._newton(switched, statistics.replace(gradient=gradient), step_size, scale)

    def _log_odds(self, posterior: SpikeSlabGatePosterior, sums: GateSums) -> Float[Array, " G"]:
        """Each feature's log odds of slab against spike, with the data term taken as quadratic."""
        scale, inclusion = self._scale(posterior), self._inclusion(posterior.selected)
        prior_precision = scale[None] ** -2
        covariance = gaussian.covariance(
            gaussian.factorize(sums.curvature + diagonal_matrix(prior_precision))
        )
        pull = sums.gradient - posterior.mean * prior_precision
        mean, variance = (
            posterior.mean + einsum("kgh,kh->kg", covariance, pull),
            diagonal(covariance),
        )
        # The data's own precision for a coefficient is 1/variance less the prior's; this form of
        # it does not cancel under the spike.
        information = jnp.maximum((covariance * sums.curvature).sum(-1) / variance, 0)
        # Rival experts' coefficients move in opposite ways, which doubles the means' curvature.
        score = mean / variance + information * posterior.mean

        def evidence(scale: Array) -> Array:
            spread = jnp.broadcast_to(scale, inclusion.shape)[None] ** 2
            fit = score**2 * spread / (1 + 2 * information * spread)
            return 0.5 * (fit - jnp.log1p(information * spread)).sum(0)

        eps = epsilon(scale)
        odds = logit(jnp.clip(inclusion, eps, 1 - eps))
        odds += evidence(self.prior_scale) - evidence(self.prior_scale * _SPIKE)
        return jnp.where(inclusion == 1, 1e30, jnp.where(inclusion == 0, -1e30, odds))

    def _extrapolate(
        self, new: SpikeSlabGatePosterior, old: SpikeSlabGatePosterior, momentum: Float[Array, ""]
    ) -> SpikeSlabGatePosterior:
        steady = (new.selected == old.selected).all()
        return super()._extrapolate(new, old, jnp.where(steady, momentum, 0))

    def _divergence(self, posterior: SpikeSlabGatePosterior) -> Float[Array, ""]:
        inclusion = self._inclusion(posterior.selected)
        divergence = super()._divergence(posterior)
        divergence += bernoulli.divergence(posterior.selected, inclusion).sum()
        if self.prior_inclusion is None:
            divergence += bernoulli.rate_penalty(
                bernoulli.learned_rate(posterior.selected, self._constant_columns(len(inclusion)))
            )
        return divergence

    def _unconstrained(
        self, posterior: SpikeSlabGatePosterior, used: Int[Array, " U"]
    ) -> Unconstrained:
        """Given the subset that the fit has chosen."""
        return super()._unconstrained(posterior, used)
