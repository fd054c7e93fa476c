"""What a mixture asks of its experts."""

import abc
from typing import Generic

from jax import Array
from jaxtyping import Float

from vbdr.block import Block, Design
from vbdr.engine.model import Updatable, withdraw_if_overridden
from vbdr.engine.state import Posterior, Predictive, Prepared, Sums


class Experts(Updatable[Posterior, Sums, Prepared], Generic[Posterior, Sums, Prepared, Predictive]):
    """All K components. Arrays are `[K, rows]`; `counts` is responsibility times row weight.

    A subclass with a new `log_likelihood` or `statistics` must restate `extra_names` to keep them.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        withdraw_if_overridden(cls, Updatable.extra_names, "log_likelihood", "statistics")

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
