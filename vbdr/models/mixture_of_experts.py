"""The main model: a mixture of regressions, which searches for its start."""

import dataclasses
from typing import Any, cast

import jax.numpy as jnp
from jax import Array
from jaxtyping import Int
from typing_extensions import TypeVar

from vbdr._base import checks
from vbdr._base.pytree import static
from vbdr.block import Block
from vbdr.engine.model import Search
from vbdr.experts.base import Experts
from vbdr.experts.normal_gamma import NormalGammaExperts
from vbdr.gates.base import Gate
from vbdr.gates.softmax import SoftmaxGate
from vbdr.models.mixture import Mixture, MixturePosterior
from vbdr.models.starts.search import PilotSearch
from vbdr.predictive.base import Distribution
from vbdr.predictive.mixture import StudentMixture

Predicted = TypeVar("Predicted", bound=Distribution, default=StudentMixture, covariant=True)


class MixtureOfExperts(Mixture[Predicted]):
    """Density regression: p(y | x) = Σ_k π_k(x) p_k(y | x).

    Each of the K *experts* p_k is a regression of y on x, and the *gate* π gives their weights at x
    (Jacobs, Jordan, Nowlan and Hinton, 1991). The parameters of both get a variational posterior,
    as in Bishop and Svensén (2003). With the default parts,

        p(y | x) = Σ_k softmax_k(x·γ_k) N(y | x·β_k, 1/τ_k).

    Args:
        num_experts: K. Spare experts empty themselves, so err on the large side.
        gate: The weights π: `SoftmaxGate` (the default), `SpikeSlabGate` or `DirichletGate`.
        experts: The components: `NormalGammaExperts` (the default), `StudentExperts`,
            `HeteroscedasticExperts`, `GLMExperts`, `PoissonExperts`, `MixedEffectsExperts`,
            `SpikeSlabExperts` or `NormalWishartExperts`.
        num_groups: Makes all of a group's rows come from one expert, which is that group's *class*.
            Pass each row's group as `groups=` to `Data` and to `predict`, with the codes 0 to
            `num_groups` − 1, or −1 for a new one. The gate's columns must describe whole groups.

    >>> model = vbdr.MixtureOfExperts(4, gate=vbdr.SoftmaxGate(bound="bouchard"))
    """

    num_experts: int = static(default=8)
    gate: Gate = SoftmaxGate()
    experts: Experts[Any, Any, Any, Predicted] = cast(Any, NormalGammaExperts())
    num_groups: int | None = static(default=None)

    def __post_init__(self) -> None:
        self._set(num_experts=checks.count("num_experts", self.num_experts))
        if self.num_groups is not None:
            self._set(num_groups=checks.count("num_groups", self.num_groups))
        checks.instance("gate", self.gate, Gate)
        checks.instance("experts", self.experts, Experts)

    def parts(self) -> tuple[int, Gate, Experts]:
        return self.num_experts, self.gate, self.experts

    def _num_groups(self) -> int:
        return self.num_groups or 0

    @property
    def default_restarts(self) -> int:  # type: ignore[override]
        """One expert always starts from all the rows."""
        return 1 if self.num_experts == 1 else Mixture.default_restarts

    def search(self, sample: Block, key: Array, restart: Int[Array, ""]) -> Search | None:
        if self.num_experts == 1:
            return None
        return PilotSearch.of(*self._as_lines(sample), self.num_experts, key, restart)

    def start(self, sample: Block, key: Array) -> MixturePosterior:
        if self.num_experts == 1:
            whole = jnp.ones_like(sample.weights)[None]
            sample = dataclasses.replace(sample, responsibilities=whole)
        return super().start(sample, key)
