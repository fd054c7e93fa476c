"""Mixing weights that do not depend on x."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from vbdr import checks
from vbdr.block import Block, Design
from vbdr.data import Data
from vbdr.families import dirichlet
from vbdr.gates.base import Gate
from vbdr.numerics import push_positive
from vbdr.pytree import Pytree


class DirichletPosterior(Pytree):
    """q(π) = Dir(concentration), `[K]`."""

    concentration: Array

    @property
    def mean(self) -> Array:
        return self.concentration / self.concentration.sum(-1, keepdims=True)


class DirichletGate(Gate):
    """Constant weights π ~ Dir(c0).

    Args:
        prior_concentration: c0, a scalar. Small values empty spare experts. The default is 1/K.

    >>> model = vbdr.MixtureOfExperts(3, gate=vbdr.DirichletGate(prior_concentration=0.1))
    """

    prior_concentration: Any = None

    def __post_init__(self) -> None:
        self._set(
            prior_concentration=checks.positive("prior_concentration", self.prior_concentration)
        )

    def check(self, data: Data, posterior: Any = None) -> None:
        checks.shape("prior_concentration", self.prior_concentration, ())

    def _prior(self, like: Array) -> Array:
        given = self.prior_concentration
        return jnp.full_like(like, 1 / len(like) if given is None else given)

    def start(self, sample: Block, counts: Array) -> DirichletPosterior:
        # The floor of a row's weight keeps every expert in play for the first sweep.
        sizes = counts.sum(1) + sample.weights[0]
        return DirichletPosterior(self._prior(sizes) + sizes)

    def logits(self, prepared: DirichletPosterior, block: Block) -> Array:
        expected = dirichlet.expected_log(prepared.concentration)
        return jnp.broadcast_to(expected[:, None], (len(expected), len(block.weights)))

    def statistics(self, prepared: Any, block: Block, counts: Array) -> tuple[Array, Array]:
        return jnp.zeros_like(block.weights), counts.sum(1)

    def update(self, posterior: Any, statistics: Array, step_size: Array) -> DirichletPosterior:
        return DirichletPosterior(self._prior(statistics) + statistics)

    def extrapolate(self, new: Any, old: Any, momentum: Array) -> DirichletPosterior:
        return DirichletPosterior(push_positive(new.concentration, old.concentration, momentum))

    def divergence(self, posterior: DirichletPosterior) -> Array:
        return dirichlet.divergence(posterior.concentration, self._prior(posterior.concentration))

    def log_weights(self, prepared: DirichletPosterior, gate_x: Design) -> Array:
        mean = prepared.mean
        return jnp.broadcast_to(jnp.log(mean)[:, None], (len(mean), gate_x.values.shape[1]))

    def draw(self, posterior: DirichletPosterior, key: Array) -> dict[str, Array]:
        concentration = posterior.concentration
        return {"weights": jax.random.dirichlet(key, concentration, dtype=concentration.dtype)}
