"""What a mixture asks of its gate."""

import abc
from typing import Any

from jax import Array

from vbdr.block import Block, Design
from vbdr.engine.model import Updatable


class Gate(Updatable):
    """The mixing weights. Arrays are `[K, rows]`; `counts` is responsibility times row weight."""

    @abc.abstractmethod
    def start(self, sample: Block, counts: Array) -> Any:
        """A first posterior, from a clustering of the sample."""

    @abc.abstractmethod
    def logits(self, prepared: Any, block: Block) -> Array:
        """The expected log weights M, up to a normaliser that the experts share."""

    @abc.abstractmethod
    def statistics(self, prepared: Any, block: Block, counts: Array) -> tuple[Array, Any]:
        """That normaliser B `[rows]` (or a bound on it), and the sums that `update` needs."""

    @abc.abstractmethod
    def divergence(self, posterior: Any) -> Array:
        """KL(posterior ‖ prior)."""

    @abc.abstractmethod
    def log_weights(self, prepared: Any, gate_x: Design) -> Array:
        """The logarithm of the predictive weights."""

    def draw(self, posterior: Any, key: Array) -> dict[str, Array]:
        """One draw of the parameters, by name."""
        raise TypeError(f"{type(self).__name__} does not define `draw`.")
