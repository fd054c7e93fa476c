"""The mixture with point estimates, under which a network trains and from which CAVI starts."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from vbdr._base import linalg
from vbdr._base.numerics import diagonal, diagonal_matrix, einsum, softmax_and_lse
from vbdr.experts.normal_wishart import NormalWishartPosterior, NormalWishartPrior
from vbdr.gates.softmax import SoftmaxPosterior
from vbdr.models.mixture import MixturePosterior
from vbdr.models.neural.frames import limited
from vbdr.models.neural.networks import Layers, normals

_DF = 30.0  # of its Student t components, so that one outlier cannot decide when training stops
_WILD = 10.0  # scales
_NOISE_FLOOR = 5e-6  # a variance in the frame, below any that the whiteners here can reach


def first_head(key: Array, count: int, width: int, size: int, dtype: np.dtype) -> Layers:
    """For K experts, a design of this width whose first column is ones, and P coordinates."""
    drawn = normals(key, {"gate": (count, width), "mean": (count, width, size)}, dtype)
    spread = np.where(np.arange(width) == 0, 0.8, 0.1 / width**0.5).astype(dtype) / size**0.5
    return {
        "gate": drawn["gate"] * 0.3 / width**0.5,
        "mean": drawn["mean"] * spread[None, :, None] * (count > 1),
        "whitener": jnp.zeros((count, size, size), dtype),
    }


def _triangular(raw: Float[Array, "*batch P P"]) -> Float[Array, "*batch P P"]:
    """A lower triangular matrix with a positive diagonal."""
    return jnp.tril(raw, -1) + diagonal_matrix(jnp.exp(limited(diagonal(raw))))


def _squares(
    head: Layers, design: Float[Array, "D N"], u: Float[Array, "P N"]
) -> Float[Array, "K N"]:
    """Of every expert's whitened residual, which one product gives."""
    whitener = _triangular(head["whitener"])
    maps = jnp.concatenate([whitener, -einsum("kpq,kdq->kpd", whitener, head["mean"])], 2)
    return (einsum("kpj,jn->kpn", maps, jnp.concatenate([u, design])) ** 2).sum(1)


def credence(
    head: Layers, design: Float[Array, "D N"], u: Float[Array, "P N"]
) -> Float[Array, " N"]:
    """1, but less for a wild row: one that is far from every expert, and would drag a Gaussian."""
    limit = _WILD**2 + 4 * len(u)
    return (limit / jnp.maximum(_squares(head, design, u).min(0), limit)) ** 2


def log_density(
    head: Layers, design: Float[Array, "D N"], u: Float[Array, "P N"]
) -> Float[Array, " N"]:
    """Up to a constant."""
    each = -(_DF + len(u)) / 2 * jnp.log1p(_squares(head, design, u) / _DF)
    each += limited(diagonal(head["whitener"])).sum(1)[:, None]
    logits = einsum("kd,dn->kn", head["gate"], design)
    # Normalised first. Added to a diverged gate's logits, the experts' terms would be rounded away.
    return softmax_and_lse(logits - softmax_and_lse(logits)[1][None] + each)[1]


def as_posterior(head: Layers, weight: Float[Array, ""]) -> MixturePosterior:
    """With these means, and as sure as if each expert had an equal share of the rows."""
    (count, width, size), dtype = head["mean"].shape, head["mean"].dtype
    rows, unit = 1 + weight.astype(dtype) / count, jnp.eye(width, dtype=dtype)
    factor = jnp.broadcast_to(unit * jnp.sqrt(rows), (count, width, width))
    mean = head["gate"] - head["gate"].mean(0, keepdims=True)
    gate = SoftmaxPosterior(mean, factor, jnp.full(width, jnp.sqrt((mean**2).mean() + 1 / rows)))
    prior = NormalWishartPrior(
        mean=jnp.zeros((width, size), dtype),
        precision=unit,
        df=jnp.asarray(size + 3, dtype),
        scatter=jnp.eye(size, dtype=dtype),
        noise_floor=jnp.full(size, _NOISE_FLOOR, dtype),
    )
    df = jnp.full(count, prior.df + rows)
    scatter = linalg.inverse_lower(_triangular(head["whitener"])) * jnp.sqrt(df)[:, None, None]
    return MixturePosterior(gate, NormalWishartPosterior(head["mean"], factor, df, scatter, prior))
