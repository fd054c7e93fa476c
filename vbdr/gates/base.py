"""What a mixture asks of its gate."""

import abc
from typing import ClassVar

import numpy as np
from jax import Array
from jaxtyping import Float, Int
from scipy.linalg import helmert

from vbdr.block import Block, Design
from vbdr.engine.model import Updatable, withdraw_if_overridden
from vbdr.engine.state import Posterior, Prepared, Sums


class Gate(Updatable[Posterior, Sums, Prepared]):
    """The mixing weights. Arrays are `[K, rows]`; `counts` is responsibility times row weight."""

    #: False if the weights do not depend on x. The search for a start then assumes the same.
    follows_x: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        withdraw_if_overridden(cls, Gate.can_merge, "start", "update")
        withdraw_if_overridden(cls, Updatable.log_density, "logits", "statistics")
        withdraw_if_overridden(cls, Updatable.unconstrained, "divergence")

    def required_names(self) -> tuple[str, ...]:
        return ("gate_x",) if self.follows_x else ()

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
        """The logarithm of the predictive weights. Given extras follow as keyword arguments."""

    def can_merge(self) -> bool:
        """Whether it has `merge`. A subclass with a new `start` or `update` must say so again."""
        return False

    def merge(self, posterior: Posterior, sample: Block, targets: Int[Array, " K"]) -> Posterior:
        """The posterior after expert k has given its weight to `targets[k]`, which may be k."""
        return posterior

    def draw(self, posterior: Posterior, key: Array) -> dict[str, Array]:
        """One draw of the parameters, by name."""
        raise TypeError(f"{type(self).__name__} does not define `draw`.")


def contrasts(used: Int[Array, " U"], like: Array) -> Float[np.ndarray, "C U"]:
    """Orthonormal rows that span all logits but a shared shift, which the weights ignore."""
    return helmert(len(used)).astype(like.dtype)
