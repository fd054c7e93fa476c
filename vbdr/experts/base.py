"""What a mixture asks of its experts."""

import abc
from typing import Any

from jax import Array

from vbdr.block import Block, Design
from vbdr.engine.model import Updatable


class Experts(Updatable):
    """All K components. Arrays are `[K, rows]`; `counts` is responsibility times row weight."""

    @abc.abstractmethod
    def start(self, sample: Block, counts: Array) -> Any:
        """A first posterior, from a clustering of the sample."""

    @abc.abstractmethod
    def log_likelihood(self, prepared: Any, block: Block) -> Array:
        """The expected log-likelihood ℓ of each row under each expert."""

    @abc.abstractmethod
    def statistics(self, prepared: Any, block: Block, counts: Array) -> Any:
        """The sums that `update` needs."""

    @abc.abstractmethod
    def divergence(self, posterior: Any) -> Array:
        """KL(posterior ‖ prior)."""

    @abc.abstractmethod
    def predict(self, prepared: Any, x: Design, log_weights: Array) -> Any:
        """The predictive mixture for these rows, as a `Distribution`."""

    def draw(self, posterior: Any, key: Array) -> dict[str, Array]:
        """One draw of the parameters, by name."""
        raise TypeError(f"{type(self).__name__} does not define `draw`.")
