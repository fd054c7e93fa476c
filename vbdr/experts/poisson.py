"""Poisson regressions as experts, for counts."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from vbdr._base import checks
from vbdr._base.standard import Zero
from vbdr.block import Design
from vbdr.data import EXPOSURE, Data
from vbdr.experts.linked import LinkedExperts
from vbdr.experts.linked_posterior import GLMPosterior
from vbdr.families.glm import NegativeBinomial, Poisson
from vbdr.families.likelihood import Family
from vbdr.predictive.counts import NegativeBinomialMixture


class PoissonExperts(LinkedExperts[NegativeBinomialMixture]):
    """Experts y ~ Poisson(s exp(x·β_k)), for a count y over an exposure s.

    The exposure is the time, area or population that was counted over. Pass it as `exposure=` to
    `Data` and to `predict`. A fit without one takes it as 1. A mixture of these experts has more
    spread and more zeros than one Poisson can (Wang, Puterman, Cockburn and Le, 1996).

    They are fitted as `GLMExperts` are. Their predictive is a negative binomial with the right mean
    and about the right variance, which is quicker than an integral over the rate.

    Args:
        prior_mean: m0, a scalar or `[D]`.
        prior_precision: Λ0 in β_k ~ N(m0, Λ0⁻¹): a scalar, a diagonal `[D]` or a matrix `[D, D]`.
            None learns how far the experts' average lies from m0, and how much they differ.
        dispersion: d > 0 makes each expert a negative binomial, with the variance λ + d λ² about
            its mean λ. `GLMExperts("negative_binomial")` learns it instead.

    >>> counts = vbdr.Data([[1.0]] * 3, [9, 21, 30], exposure=[1.0, 2.0, 3.0])
    >>> poisson = vbdr.MixtureOfExperts(1, experts=vbdr.PoissonExperts())
    >>> posterior = vbdr.fit(poisson, counts, key).posterior
    >>> round(float(vbdr.predict(poisson, posterior, [[1.0]], exposure=[5.0]).mean()[0]))
    50
    """

    prior_mean: Any = Zero()
    prior_precision: Any = None
    dispersion: Any = None

    def __post_init__(self) -> None:
        self._check_prior()
        self._set(dispersion=checks.positive("dispersion", self.dispersion))

    @property
    def likelihood(self) -> Family:
        return Poisson() if self.dispersion is None else NegativeBinomial()

    def given_predictors(self) -> list[Array]:
        return [] if self.dispersion is None else [jnp.log(self.dispersion)]

    def extra_names(self) -> tuple[str, ...]:
        return (EXPOSURE,)

    def required_names(self) -> tuple[str, ...]:
        return (EXPOSURE,)

    def form(self) -> str:
        return "no dispersion" if self.dispersion is None else "a dispersion"

    def _check(self, data: Data, posterior: GLMPosterior | None) -> None:
        super()._check(data, posterior)
        checks.shape("dispersion", self.dispersion, ())

    def _predict(
        self, prepared: Any, x: Design, log_weights: Float[Array, "K N"], **extras: Array
    ) -> NegativeBinomialMixture:
        mean, variance, _ = self._first_moments(prepared, x, extras)
        dist = NegativeBinomialMixture.from_log_rates(log_weights, mean, variance)
        return dist if self.dispersion is None else dist._dispersed(self.dispersion)
