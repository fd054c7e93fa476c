"""`GLMExperts` and `PoissonExperts` as the corrected covariance needs them, by autodiff."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from vbdr._base import tiles
from vbdr._base.platform import host_as_default
from vbdr._base.programs import jit
from vbdr._base.pytree import cast_floats
from vbdr.data import Data
from vbdr.experts.linked import FURTHER_PRIOR, LinkedExperts
from vbdr.inference.likelihoods import Draws, Likelihood, Terms, WithEffects

_TILE = 512


class Linked(Likelihood):
    """The parameters are the coefficients of each predictor in turn."""

    def _blocks(self) -> list[Any]:
        return [self.q, *self.q.further]

    def mean(self) -> Float[np.ndarray, "used width"]:
        return np.hstack([q.mean[self.used] for q in self._blocks()])

    def prior_information(self) -> list[np.ndarray]:
        priors = [self.experts.coefficient_prior, *[FURTHER_PRIOR] * len(self.q.further)]
        return [self._exchangeable(p, q.prior) for p, q in zip(priors, self._blocks(), strict=True)]

    def _of_groups(self, rows: Data, x: np.ndarray) -> tuple[np.ndarray | float, np.ndarray | None]:
        """What they add to the first predictor, and the variance of any new group's effect."""
        return 0.0, None

    def terms(self, rows: Data, x: np.ndarray) -> Terms:
        designs = [x, *(x if follows else np.ones((len(x), 1)) for _, follows in self.q.names)]
        pairs = zip(designs, self._blocks(), strict=True)
        etas = np.stack([design @ q.mean[self.used].T for design, q in pairs], -1)
        effects, variance = self._of_groups(rows, x)
        etas[..., 0] += effects
        with jax.enable_x64(True), host_as_default():
            of_tile = lambda tile: _derivatives(cast_floats(self.experts, etas.dtype), *tile)
            found: Any = tiles.tiled(of_tile, (rows.y, etas, rows.extras, variance), _TILE)
        (value, slope, second), indices = found, range(len(designs))
        observed = {(i, j): -second[..., i, j] for j in indices for i in range(j + 1)}
        complete = [np.abs(observed[j, j]) for j in indices]
        return Terms(value, designs, [slope[..., j] for j in indices], observed, complete)

    def named(self, values: Float[np.ndarray, "draws used width"], key: Array) -> Draws:
        ends = np.cumsum([q.mean.shape[1] for q in self._blocks()])
        first, *further = np.split(values, ends[:-1], -1)
        return self.experts.named({"coefficients": first}, further)


class LinkedWithEffects(WithEffects, Linked):
    def _of_groups(self, rows: Data, x: np.ndarray) -> tuple[np.ndarray | float, np.ndarray | None]:
        codes, v = self.groups(rows, x)
        effects = (codes >= 0) * (v * self.q.effects.mean[codes]).sum(1)
        return effects[:, None], None if (codes >= 0).all() else (codes < 0) * (v**2).sum(1)


@jit()
def _derivatives(
    experts: LinkedExperts, y: Array, etas: Array, extras: dict[str, Array], variance: Array | None
) -> tuple[Array, Array, Array]:
    """Each row's log density under each expert, with its gradient and Hessian in the predictors."""
    offset, arrays = jax.tree.map(lambda a: a[:, None], experts.known_arrays(extras, y))
    family, given = experts.likelihood, [jnp.reshape(g, (1, 1)) for g in experts.given_predictors()]

    def density(etas: Array) -> Array:
        each = [etas[..., 0] + offset, *jnp.unstack(etas, axis=-1)[1:], *given]
        if variance is None:
            return family.log_density(y[:, None], each, arrays)
        return family.log_marginal(y[:, None], each, variance[:, None], arrays)

    slope = jax.grad(lambda etas: density(etas).sum())
    along = lambda axis: jax.jvp(slope, (etas,), (jnp.broadcast_to(axis, etas.shape),))[1]
    second = jax.vmap(along, out_axes=-1)(jnp.eye(etas.shape[-1]))
    # An expert can overflow in a row that it has no share of.
    finite = lambda values: jnp.where(jnp.abs(values) < 1e100, values, 0)
    return density(etas), finite(slope(etas)), finite(second)
