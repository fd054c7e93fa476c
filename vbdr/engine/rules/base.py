"""What the engine asks of a step rule."""

import abc
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from vbdr.engine.model import Model
from vbdr.engine.rows.source import Source
from vbdr.engine.rows.sweep import measure
from vbdr.engine.state import Posterior, State, Status


class Rule(abc.ABC):
    """Rules are hashable, and part of the compiled program. The defaults suit CAVI."""

    #: True if Python has work of its own in a step on a CPU or a stream, for each restart apart.
    led_by_host: ClassVar[bool] = False

    @abc.abstractmethod
    def memory(self, model: Model, posterior: object, like: Array, key: Array) -> object:
        """What a first state keeps for this rule."""

    @abc.abstractmethod
    def step(self, model: Model, source: Source, state: State) -> State: ...

    @abc.abstractmethod
    def status(self, state: State, tol: Array | np.ndarray) -> Array: ...

    def compile_ahead(self, model: Model, source: Source, shapes: State) -> None:
        """Begin to compile all that `step` calls when Python runs it."""
        self.step(model, source, shapes)

    def advice(self, status: Status) -> str | None:
        """How a warning of this status goes on after "The fit", if not as usual."""
        return None

    def can_stream(self) -> bool:
        """Whether it can take rows that are read a batch at a time."""
        return True

    def wants_minibatches(self) -> bool:
        """Whether the loop should draw them for a `batch_size`. If not, the rule draws its own."""
        return True

    def measured(self, model: Model, source: Source, blank: State) -> State:
        """A blank state at step 0, with its sums and its ELBO."""
        return remeasured(model, source, blank).replace(num_steps=jnp.int32(0))

    def minibatch_step(self, model: Model, batch: Source, state: State, rate: Array) -> State:
        """`step`, with the user's own `rate` if the rule has a use for one."""
        return self.step(model, batch, state)

    def fixed_point(
        self, model: Model[Posterior], source: Source, posterior: Posterior
    ) -> tuple[Posterior, Array]:
        """One plain update, which leaves an optimum where it is, and the ELBO before it."""
        sums = measure(model, source, posterior).sums
        value = model.objective(posterior, sums)
        return model.update(posterior, sums, jnp.ones_like(value)), value


def remeasured(model: Model, source: Source, state: State) -> State:
    totals = measure(model, source, state.posterior)
    return state.replace(elbo=model.objective(state.posterior, totals.sums), totals=totals)
