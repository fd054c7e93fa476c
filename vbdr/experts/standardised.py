"""Experts that regress y on x, and do so in standard coordinates."""

import abc
from typing import Any, ClassVar, Generic

import numpy as np
from jax import Array
from jaxtyping import Float, Int

from vbdr import readings
from vbdr.block import Block, Design
from vbdr.engine.standardising import Conversions, Standardising
from vbdr.engine.state import Predictive, Sums
from vbdr.engine.unconstrained import Draw, Unconstrained
from vbdr.experts.base import Experts
from vbdr.units.maps import Survey, Units
from vbdr.units.scaled import split


class RegressionExperts(
    Standardising[Sums], Experts[Any, Sums, Any, Predictive], Generic[Sums, Predictive]
):
    """Experts whose mathematics sees x and y in standard coordinates.

    A subclass defines the hooks of `Experts` with an underscore before each name, as `_start`. Its
    posterior is then read in the data's units, through the functions in that class's `reports`.
    """

    draw_units: ClassVar[Conversions] = {
        "coefficients": Units.coefficients,
        "noise_scale": Units.noise,
    }

    def units_from(self, survey: Survey) -> Units | None:
        return survey.experts.replace(y_covariance=None)

    def _check_sample(self, sample: readings.Sample, count: int) -> None:
        readings.check_design(sample, self._linked(sample))
        noise_priors = (getattr(self, name, None) for name in ("prior_rate", "prior_scatter"))
        unguarded = getattr(self, "resolution", 0) is None and all(p is None for p in noise_priors)
        if count > 1 and unguarded:
            readings.check_point_masses(sample)

    def _linked(self, sample: readings.Sample) -> np.ndarray:
        """y, on the scale of x·β."""
        return sample.y

    def working_response(self, sample: Block) -> Float[Array, "*P N"]:
        units = sample.survey and sample.survey.experts
        return sample.y if units is None else units.block(sample).y

    def start(self, sample: Block, counts: Float[Array, "K N"]) -> Any:
        return self._started(sample, counts)

    def log_likelihood(self, prepared: Any, block: Block) -> Float[Array, "K N"]:
        own, standard, units = self.opened(prepared)
        each = own._log_likelihood(standard, self.standard_block(units, block))
        jacobian = self._log_jacobian(prepared, block)
        return each if jacobian is None else each + jacobian[None]

    def _log_jacobian(self, prepared: Any, block: Block) -> Float[Array, " #N"] | None:
        units = split(prepared)[1]
        return None if units is None else self.units_in_use(units).log_jacobian(block)

    def statistics(self, prepared: Any, block: Block, counts: Float[Array, "K N"]) -> Sums:
        own, standard, units = self.opened(prepared)
        return own._statistics(standard, self.standard_block(units, block), counts)

    def divergence(self, posterior: Any) -> Float[Array, ""]:
        own, standard, _ = self.opened(posterior)
        return own._divergence(standard)

    def log_density(self, draw: Draw, block: Block) -> Float[Array, "K N"]:
        return self._log_density_of(draw, block)

    def unconstrained(self, posterior: Any, used: Int[Array, " U"]) -> Unconstrained:
        return self._unconstrained_of(posterior, used)

    def predict(
        self, prepared: Any, x: Design, log_weights: Float[Array, "K N"], **extras: Any
    ) -> Predictive:
        own, standard, units = self.opened(prepared)
        if units is None:
            return own._predict(standard, x, log_weights, **extras)
        extras |= self._standard_extras(units, x)
        return units.distribution(
            own._predict(standard, units.x.design(x), log_weights, **extras), x
        )

    def _standard_extras(self, units: Units, x: Design) -> dict[str, Array]:
        """Further arrays that it makes from x while that is still in the data's units."""
        return {}

    @abc.abstractmethod
    def _log_likelihood(self, prepared: Any, block: Block) -> Float[Array, "K N"]: ...

    @abc.abstractmethod
    def _statistics(self, prepared: Any, block: Block, counts: Float[Array, "K N"]) -> Sums: ...

    @abc.abstractmethod
    def _divergence(self, posterior: Any) -> Float[Array, ""]: ...

    @abc.abstractmethod
    def _predict(
        self, prepared: Any, x: Design, log_weights: Float[Array, "K N"]
    ) -> Predictive: ...
