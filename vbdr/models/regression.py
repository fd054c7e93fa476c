"""A model of one regression, with no gate, which is fitted in standard coordinates."""

import abc
from typing import Any, Generic

import numpy as np
from jax import Array
from jaxtyping import Float, Int

from vbdr import readings
from vbdr.block import Block, Design
from vbdr.engine.model import Model
from vbdr.engine.standardising import Standardising
from vbdr.engine.state import Predictive, Sums
from vbdr.engine.unconstrained import Draw, Unconstrained
from vbdr.units.maps import Survey, Units


class Regression(Standardising[Sums], Model[Any, Sums, Any, Predictive], Generic[Sums, Predictive]):
    def _standardises(self) -> bool:
        return True

    def units_from(self, survey: Survey) -> Units:
        return survey.experts

    def _check_sample(self, sample: readings.Sample) -> None:
        readings.check_weights(sample)
        readings.check_design(sample, self._linked(sample.y))

    def _linked(self, y: np.ndarray) -> np.ndarray:
        """y, roughly on the scale of x·β."""
        return y

    def start(self, sample: Block, key: Array) -> Any:
        return self._started(sample, key)

    def statistics(self, prepared: Any, block: Block) -> Sums:
        own, standard, units = self.opened(prepared)
        return own._statistics(standard, self.standard_block(units, block))

    def _objective_parts(self, posterior: Any, statistics: Sums) -> tuple[Array, Array | None]:
        own, standard, _ = self.opened(posterior)
        return own._objective(standard, statistics), own._log_jacobian(statistics)

    def _log_jacobian(self, statistics: Sums) -> Array | None:
        return None

    def objective(self, posterior: Any, statistics: Sums) -> Float[Array, ""]:
        standard, jacobian = Regression._objective_parts(self, posterior, statistics)
        return standard if jacobian is None else standard + jacobian

    def _exact_parts(self) -> tuple[None, "Regression"]:
        return None, self

    def log_density(self, draw: Draw, block: Block) -> Float[Array, "K N"]:
        return self._log_density_of(draw, block)

    def unconstrained(self, posterior: Any, used: Int[Array, " U"]) -> Unconstrained:
        return self._unconstrained_of(posterior, used)

    def predicts_by_row(self) -> bool:
        return True

    def _takes_remainders(self) -> bool:
        return True

    def predict(
        self,
        posterior: Any,
        x: Any,
        gate_x: Float[Array, "N G"] | None,
        remainders: dict[str, Array] | None = None,
    ) -> Predictive:
        own, standard, units = self.opened(posterior)
        design = Design.of_rows(x, (remainders or {}).get("x"))
        if units is None:
            return own._predict(standard, design)
        return units.distribution(own._predict(standard, units.x.design(design)), design)

    @abc.abstractmethod
    def _statistics(self, prepared: Any, block: Block) -> Sums: ...

    @abc.abstractmethod
    def _objective(self, posterior: Any, statistics: Sums) -> Float[Array, ""]: ...

    @abc.abstractmethod
    def _predict(self, posterior: Any, x: Design) -> Predictive: ...
