"""Mixing weights that do not depend on x."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from vbdr._base import checks
from vbdr._base.numerics import einsum, push_positive
from vbdr._base.pytree import Pytree
from vbdr.block import Block, Design
from vbdr.data import Data
from vbdr.engine.unconstrained import Draw, Unconstrained
from vbdr.families import dirichlet
from vbdr.gates.base import Gate, contrasts
from vbdr.units.scaled import split

_BARRED = 1e-3  # a concentration whose expected log weight is −1000


class DirichletPosterior(Pytree):
    """q(π) = Dir(concentration), `[K]`."""

    concentration: Float[Array, " K"]

    @property
    def mean(self) -> Array:
        return self.concentration / self.concentration.sum(-1, keepdims=True)


class DirichletGate(Gate[DirichletPosterior, Array, DirichletPosterior]):
    """Weights that do not depend on x: π ~ Dirichlet(c0, …, c0).

    The posterior is a Dirichlet too, which adds each expert's count of rows to c0 (Attias, 2000).

    Args:
        prior_concentration: c0, a scalar. Small values empty spare experts. The default is 1/K.

    >>> model = vbdr.MixtureOfExperts(3, gate=vbdr.DirichletGate(prior_concentration=0.1))
    """

    prior_concentration: Any = None
    follows_x: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self._set(
            prior_concentration=checks.positive("prior_concentration", self.prior_concentration)
        )

    def check(self, data: Data, posterior: DirichletPosterior | None = None) -> None:
        checks.shape("prior_concentration", self.prior_concentration, ())
        if posterior is not None:
            checks.posterior_of(self, split(posterior)[0], DirichletPosterior)

    def _prior(self, like: Float[Array, " K"]) -> Float[Array, " K"]:
        given = self.prior_concentration
        return jnp.full_like(like, 1 / len(like) if given is None else given)

    def start(self, sample: Block, counts: Float[Array, "K N"]) -> DirichletPosterior:
        # The floor of a row's weight keeps every expert in play for the first sweep.
        sizes = counts.sum(1) + sample.weights[0]
        return DirichletPosterior(self._prior(sizes) + sizes)

    def logits(self, prepared: DirichletPosterior, block: Block) -> Float[Array, "K N"]:
        expected = dirichlet.expected_log(prepared.concentration)
        return jnp.broadcast_to(expected[:, None], (len(expected), len(block.weights)))

    def statistics(
        self, prepared: DirichletPosterior, block: Block, counts: Float[Array, "K N"]
    ) -> tuple[Float[Array, " N"], Float[Array, " K"]]:
        return jnp.zeros_like(block.weights), counts.sum(1)

    def update(
        self,
        posterior: DirichletPosterior,
        statistics: Float[Array, " K"],
        step_size: Float[Array, ""],
    ) -> DirichletPosterior:
        return DirichletPosterior(self._prior(statistics) + statistics)

    def extrapolate(
        self, new: DirichletPosterior, old: DirichletPosterior, momentum: Float[Array, ""]
    ) -> DirichletPosterior:
        return DirichletPosterior(push_positive(new.concentration, old.concentration, momentum))

    def can_merge(self) -> bool:
        return True

    def merge(
        self, posterior: DirichletPosterior, sample: Block, targets: Int[Array, " K"]
    ) -> DirichletPosterior:
        prior = self._prior(posterior.concentration)
        sizes = jnp.maximum(posterior.concentration - prior, 0)
        moves = jax.nn.one_hot(targets, len(targets), dtype=sizes.dtype)
        merged = prior + einsum("k,kj->j", sizes, moves)
        # An expert that has overfitted its rows would win them back at the prior's weight.
        return DirichletPosterior(jnp.where(moves.any(0), merged, jnp.minimum(prior, _BARRED)))

    def divergence(self, posterior: DirichletPosterior) -> Float[Array, ""]:
        return dirichlet.divergence(posterior.concentration, self._prior(posterior.concentration))

    def log_weights(self, prepared: DirichletPosterior, gate_x: Design) -> Float[Array, "K N"]:
        mean = prepared.mean
        return jnp.broadcast_to(jnp.log(mean)[:, None], (len(mean), gate_x.values.shape[1]))

    def draw(self, posterior: DirichletPosterior, key: Array) -> dict[str, Array]:
        concentration = posterior.concentration
        return {"weights": jax.random.dirichlet(key, concentration, dtype=concentration.dtype)}

    def log_density(self, draw: Draw, block: Block) -> Float[Array, "K N"]:
        logs = jnp.log(draw["weights"])
        return jnp.broadcast_to(logs[:, None], (len(logs), len(block.weights)))

    def unconstrained(self, posterior: DirichletPosterior, used: Int[Array, " U"]) -> Unconstrained:
        held = posterior.concentration
        basis, prior = contrasts(used, held), self._prior(held)[0]
        logs = lambda point: jax.nn.log_softmax(einsum("ck,c->k", basis, point["contrasts"]))
        return Unconstrained(
            {"contrasts": einsum("ck,k->c", basis, jnp.log(held[used]))},
            lambda point: {"weights": jnp.exp(logs(point))},
            lambda point: prior * logs(point).sum(),
        )
