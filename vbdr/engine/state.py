"""The values that pass between steps, and out of a fit."""

import enum
from collections.abc import Callable
from typing import Any, Generic

import jax
from jax import Array
from jaxtyping import Float, Int
from typing_extensions import TypeVar

from vbdr._base.pytree import Pytree
from vbdr.predictive.base import Distribution
from vbdr.units.maps import is_units, map_units

# Each may be left out, so that `Model` and `State[MyPosterior]` are both valid types.
Posterior = TypeVar("Posterior", default=Any)
Sums = TypeVar("Sums", default=Any)
Prepared = TypeVar("Prepared", default=Any)
Predictive = TypeVar("Predictive", bound=Distribution, default=Any, covariant=True)
Memory = TypeVar("Memory", default=Any)


class Status(enum.IntEnum):
    """How a fit ended. Results hold it as an integer array: compare with `==`.

    >>> vbdr.Status(0).name
    'CONVERGED'
    """

    #: The ELBO's gain per step and unit of weight fell below `tol`.
    CONVERGED = 0
    #: `max_steps` ran out first.
    STEP_LIMIT = 1
    #: No step was accepted, however short, though the posterior is not at an optimum.
    STALLED = 2
    #: The ELBO is NaN or infinite: bad input under `jit`, or overflow.
    NOT_FINITE = 3
    #: A restart was stopped because another was too far ahead, or went on to more rows without it.
    OVERTAKEN = 4
    #: From `vbdr.status` only: a further step may still gain.
    RUNNING = -1


RUNNING = int(Status.RUNNING)


class Totals(Pytree, Generic[Sums]):
    """A model's sums over rows, with the total weight of those rows."""

    weight: Float[Array, " *batch"]
    sums: Sums


class State(Pytree, Generic[Posterior, Memory]):
    """A fit in progress. It belongs to the data it was made on, and its size is free of N.

    Attributes:
        posterior: The current variational posterior.
        elbo: Its ELBO.
        num_steps: Steps taken, refused ones included.
        num_refused: Steps dropped because they lowered the ELBO.

    The other fields are the engine's own.
    """

    posterior: Posterior
    elbo: Float[Array, " *batch"]
    num_steps: Int[Array, " *batch"]
    num_refused: Int[Array, " *batch"]
    totals: Totals
    memory: Memory

    def is_stack(self) -> bool:
        """Whether it holds several restarts, along a first axis."""
        return self.elbo.ndim > 0


def each_restart(function: Callable[..., Any], stack: bool) -> Callable[..., Any]:
    """Restarts have the same standard coordinates, so a block is put in them only once."""

    def mapped(*arguments: Any) -> Any:
        shared = map_units(lambda units: jax.tree.map(lambda a: a[0], units), arguments)
        axes = jax.tree.map(lambda node: None if is_units(node) else 0, shared, is_leaf=is_units)
        return jax.vmap(function, axes)(*shared)

    return mapped if stack else function


class Outcome(Pytree, Generic[Posterior]):
    """Where a run ended. In `Result.restarts` every field has a leading restart axis."""

    posterior: Posterior
    elbo: Float[Array, " *batch"]
    history: Float[Array, "*batch steps"]
    num_steps: Int[Array, " *batch"]
    status: Int[Array, " *batch"]

    @property
    def converged(self) -> Array:
        return self.status == int(Status.CONVERGED)


class Result(Outcome[Posterior]):
    """What `fit` returns.

    Attributes:
        posterior: The posterior of the restart with the highest ELBO.
        elbo: Its ELBO.
        history: Its ELBO after each step, `[max_steps]`. The last value repeats once it stops.
        num_steps: The steps it took.
        status: A `Status` code. `converged` is the test for `Status.CONVERGED`.
        restarts: The same five fields for every restart, stacked.
    """

    restarts: Outcome[Posterior]
