"""What a mixture asks of its gate."""

import abc
from typing import ClassVar

from jax import Array
from jaxtyping import Float, Int

from vbdr.block import Block, Design
from vbdr.engine.model import Updatable
from vbdr.engine.state import Posterior, Prepared, Sums


class Gate(Updatable[Posterior, Sums, Prepared]):
    """The mixing weights. Arrays are `[K, rows]`; `counts` is responsibility times row weight."""

    _follows_x: ClassVar[bool] = True

    @abc.abstractmethod
    def start(self, sample: Block, counts: Float[Array, "K N"]) -> Posterior:
        """A first posterior, from a clustering of the sample."""

    @abc.abstractmethod
    def logits(self, prepared: Prepared, block: Block) -> Float[Array, "K N"]:
        """The expected log weights M, up to a normaliser that the experts share."""

    @abc.abstractmethod
    def statistics(
        self, prepared: Prepared, block: Block, counts: Float[Array, "K N"]
    ) -> tuple[Float[Array, " N"], Sums]:
        """That normaliser B `[rows]` (or a bound on it), and the sums that `update` needs."""

    @abc.abstractmethod
    def divergence(self, posterior: Posterior) -> Float[Array, ""]:
        """KL(posterior ‖ prior)."""

    @abc.abstractmethod
    def log_weights(self, prepared: Prepared, gate_x: Design) -> Float[Array, "K N"]:
        """The logarithm of the predictive weights."""

    def _merges(self) -> bool:
        """Whether `_merged` knows all that this gate's posterior holds."""
        return False

    def _merged(self, posterior: Posterior, sample: Block, heir: Int[Array, " K"]) -> Posterior:
        """The posterior after each expert has given its weight to its `heir`, or kept it."""
        return posterior

    def draw(self, posterior: Posterior, key: Array) -> dict[str, Array]:
        """One draw of the parameters, by name."""
        raise TypeError(f"{type(self).__name__} does not define `draw`.")
