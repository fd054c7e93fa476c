"""What a mixture asks of its experts."""

import abc
from collections.abc import Callable
from typing import ClassVar, Generic

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from vbdr._base import checks
from vbdr._base.numerics import Values
from vbdr._base.row_checks import check_each_row
from vbdr.block import Block, Design
from vbdr.data import Data
from vbdr.engine.model import Updatable, withdraw_if_overridden
from vbdr.engine.state import Posterior, Predictive, Prepared, Sums
from vbdr.readings import Sample


class Experts(Updatable[Posterior, Sums, Prepared], Generic[Posterior, Sums, Prepared, Predictive]):
    """All K components. Arrays are `[K, rows]`; `counts` is responsibility times row weight.

    A subclass with a new `log_likelihood` or `statistics` must restate `extra_names` and
    `log_density` to keep them, and one with a new `divergence` must restate `unconstrained`.
    """

    #: True if outliers hardly move them. Their starts then leave outliers out.
    heavy_tailed: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        withdraw_if_overridden(cls, Updatable.extra_names, "log_likelihood", "statistics")
        withdraw_if_overridden(cls, Experts._noted, "log_likelihood", "statistics")
        withdraw_if_overridden(cls, Updatable.log_density, "log_likelihood", "statistics")
        withdraw_if_overridden(cls, Updatable.unconstrained, "divergence")
        withdraw_if_overridden(cls, Experts._is_conjugate, "log_likelihood", "update")

    def _is_conjugate(self) -> bool:
        """Whether one expert alone gets its exact posterior from the update."""
        return False

    def working_response(self, sample: Block) -> Float[Array, "*P N"]:
        """y on a scale where each expert is roughly a line with noise, for the starts' search."""
        return sample.y

    def _log_jacobian(self, prepared: Prepared, block: Block) -> Float[Array, " #N"] | None:
        """The part of each row's log-likelihood that comes from standardising y."""
        return None

    def _noted(self, prepared: Prepared, block: Block) -> Block:
        """`block` with any work that `log_likelihood` and `statistics` would both do."""
        return block

    def _check_sample(self, sample: Sample, count: int) -> None:
        """Raise if the rows have two readings, for `count` experts."""

    def sample_size(self, count: int) -> int:
        """The least number of rows that a start of `count` experts wants."""
        return 64 * count

    def row_cost(self, data: Data, count: int) -> int:
        """The numbers that `count` experts hold per row, beyond what linear Gaussian ones do."""
        return 0

    def state_cost(self, data: Data, count: int) -> int:
        """The numbers in their posterior, beyond a D × D matrix for each expert."""
        return 0

    @abc.abstractmethod
    def start(self, sample: Block, counts: Float[Array, "K N"]) -> Posterior:
        """A first posterior, from a clustering of the sample."""

    @abc.abstractmethod
    def log_likelihood(self, prepared: Prepared, block: Block) -> Float[Array, "K N"]:
        """The expected log-likelihood ℓ of each row under each expert."""

    @abc.abstractmethod
    def statistics(self, prepared: Prepared, block: Block, counts: Float[Array, "K N"]) -> Sums:
        """The sums that `update` needs."""

    @abc.abstractmethod
    def divergence(self, posterior: Posterior) -> Float[Array, ""]:
        """KL(posterior ‖ prior)."""

    @abc.abstractmethod
    def predict(
        self, prepared: Prepared, x: Design, log_weights: Float[Array, "K N"]
    ) -> Predictive:
        """The `Distribution` of these rows. Given extras follow as keyword arguments, rows last."""

    def draw(self, posterior: Posterior, key: Array) -> dict[str, Array]:
        """One draw of the parameters, by name."""
        raise TypeError(f"{type(self).__name__} does not define `draw`.")


def own_counts(sample: Block, counts: Float[Array, "K N"]) -> Float[Array, "K N"]:
    """For a start: the sample knows no more than its own rows, however many it stands for."""
    return counts / jnp.maximum(sample.weights[0], 1)


def check_scalar_y(experts: object, data: Data) -> None:
    if data.y.ndim != 1:
        raise ValueError(
            f"y must have shape [N] for {type(experts).__name__}, got {data.y.shape}. "
            "For a vector response use NormalWishartExperts."
        )


def check_extra(data: Data, name: str, problem: str, is_bad: Callable[[Values], Values]) -> None:
    """Check an array that has one number for each row, if it was given."""
    if (values := data.extras.get(name)) is not None:
        checks.shape(name, values, values.shape[:1])
        check_each_row(f"{name} {problem}", is_bad, values, data.weights)


def spoiled(values: Float[Array, "K N"], bad: Values, block: Block) -> Float[Array, "K N"]:
    """Under `jit` a bad row cannot raise, so it spoils the ELBO and shows in the status."""
    return jnp.where((bad & (block.weights != 0))[None], jnp.nan, values)
