"""Expectations of logistic functions of a normal variable η ~ N(mean, deviation²).

A narrow normal is integrated by Gauss-Hermite. A wide one sees the sigmoid as a step that those
nodes would miss, so the roles swap: the normal part is exact, and the logistic is integrated.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr, ndtr
from jaxtyping import Float

from vbdr._base.numerics import LOG_2PI

_WIDE = 1.5


def _normal_rule(like: Array) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(24)
    return nodes[:, None].astype(like.dtype), (weights / weights.sum())[:, None].astype(like.dtype)


def _logistic_rule(like: Array) -> tuple[np.ndarray, np.ndarray]:
    nodes = np.arange(-16.0, 17.0)[:, None]
    weights = np.cosh(nodes / 2) ** -2
    return nodes.astype(like.dtype), (weights / weights.sum()).astype(like.dtype)


def expected_softplus(
    mean: Float[Array, " N"], deviation: Float[Array, " N"]
) -> Float[Array, " N"]:
    nodes, weights = _normal_rule(mean)
    narrow = (weights * jax.nn.softplus(mean[None] + deviation[None] * nodes)).sum(0)
    nodes, weights = _logistic_rule(mean)
    scale = jnp.maximum(deviation, _WIDE / 2)
    z = (mean[None] + nodes) / scale[None]
    wide = scale * (weights * (z * ndtr(z) + jnp.exp(-(z * z + LOG_2PI) / 2))).sum(0)
    return jnp.where(deviation > _WIDE, wide, narrow)


def log_expected_sigmoid(
    mean: Float[Array, " N"], deviation: Float[Array, " N"]
) -> Float[Array, " N"]:
    nodes, weights = _normal_rule(mean)
    narrow = jax.nn.log_sigmoid(mean[None] + deviation[None] * nodes) + np.log(weights)
    nodes, weights = _logistic_rule(mean)
    wide = log_ndtr((mean[None] + nodes) / jnp.maximum(deviation, _WIDE / 2)[None]) + np.log(
        weights
    )
    return jnp.where(deviation > _WIDE, jax.nn.logsumexp(wide, 0), jax.nn.logsumexp(narrow, 0))
