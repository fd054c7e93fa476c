"""A Bayesian linear regression beside the networks, with the weight that held-out rows give it.

Where y is linear in x, a network's noise would cost several times what least squares loses.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from vbdr._base.numerics import einsum, identity
from vbdr._base.pytree import Pytree
from vbdr.block import Design
from vbdr.experts.normal_wishart import (
    NormalWishartExperts,
    NormalWishartPosterior,
    NormalWishartPrior,
)
from vbdr.experts.residuals import VectorResidualSums
from vbdr.predictive import multivariate
from vbdr.predictive.framed import FramedMixture
from vbdr.predictive.multivariate import MultivariateStudentMixture
from vbdr.units.scaler import Scaler

MOST_INPUTS = 95  # a sweep costs the square of it
# These are all tried at once. With none between 0 and ¼, one stray row cannot add a broad line
# to sharp networks.
_SHARES = np.linspace(0, 1, 5)
_NOISE_FLOOR = 1e-11  # a variance of the standardised y


class LineSums(Pytree):
    residuals: VectorResidualSums
    scores: Float[Array, " shares"]  # the held-out rows' log density at each share


class Line(Pytree):
    """One expert on the straight inputs and the standardised y, and its `share` of a prediction."""

    expert: NormalWishartPosterior
    share: Float[Array, ""]

    @classmethod
    def first(cls, inputs: int, size: int, dtype: np.dtype) -> "Line":
        mean, df = jnp.zeros((1 + inputs, size), dtype), jnp.asarray(size + 3, dtype)
        unit, scatter = jnp.eye(1 + inputs, dtype=dtype), jnp.eye(size, dtype=dtype)
        prior = NormalWishartPrior(mean, unit, df, scatter, jnp.full(size, _NOISE_FLOOR, dtype))
        expert = NormalWishartPosterior(mean[None], unit[None], df[None], scatter[None], prior)
        return cls(expert, jnp.zeros((), dtype))

    def _predict(self, straight: Array) -> MultivariateStudentMixture:
        experts, certain = _experts(), jnp.zeros((1, len(straight)), straight.dtype)
        return experts.predict(experts.prepare(self.expert), _design(straight), certain)

    def beside(self, networks: FramedMixture, straight: Array, y: Scaler) -> FramedMixture:
        """The line as one more member, whose components are all alike."""
        dist, (count, size) = self._predict(straight), networks.loc.shape[-2:]
        share, rest = (jnp.log(jnp.maximum(part, 1e-30)) for part in (self.share, 1 - self.share))
        own = {
            "centre": y.centre,
            "width": y.scale,
            "whitener": identity(size, share),
            "log_weights": share - math.log(count),
            "loc": dist.loc[:, None],
            "inflation": dist.inflation[:, None],
            "df": dist.df,
            "scale_factor": dist.scale_factor,
        }
        fields = vars(networks) | {"log_weights": networks.log_weights + rest}

        def joined(name: str) -> Array:
            axis, field = int(name not in networks.shared_fields), fields[name]
            shape = (*field.shape[:axis], 1, *field.shape[axis + 1 :])
            return jnp.concatenate([field, jnp.broadcast_to(own[name], shape)], axis)

        return networks.replace(**{name: joined(name) for name in own})

    def statistics(
        self,
        straight: Array,
        y: Float[Array, "N P"],
        trained: Float[Array, " N"],
        judged: Float[Array, " N"],
        networks: Float[Array, " N"],
    ) -> LineSums:
        """With the weights of both kinds of row, and the `networks`' log density of the same y."""
        design, dist = _design(straight), self._predict(straight)
        offset = y[:, None] - dist.loc
        own = multivariate.log_densities(dist.df, dist.scale_factor, offset, dist.inflation)
        shares = _SHARES.astype(y.dtype).clip(1e-30)[:, None]
        gains = jnp.logaddexp(jnp.log(shares) + own.T - networks[None], jnp.log(shares[::-1]))
        residuals = VectorResidualSums.of(design, offset.transpose(1, 2, 0), trained[None])
        return LineSums(residuals, einsum("sn,n->s", jnp.where(judged[None] > 0, gains, 0), judged))

    def update(self, sums: LineSums, step_size: Float[Array, ""]) -> "Line":
        share = (jax.nn.softmax(sums.scores) * _SHARES.astype(sums.scores.dtype)).sum()
        return Line(_experts().update(self.expert, sums.residuals, step_size), share)


def _experts() -> NormalWishartExperts:
    return NormalWishartExperts(prior_mean=0.0, shared_precision=True)


def _design(straight: Array) -> Design:
    columns = straight.reshape(len(straight), -1).T
    return Design(jnp.concatenate([jnp.ones_like(columns[:1]), columns]))
