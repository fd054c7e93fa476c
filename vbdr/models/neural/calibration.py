"""The members' confidence, as held-out rows would have it.

The networks fit their own rows too well, so a mixture that is fitted to those rows is too sure.
Three numbers correct that. They maximise the held-out density of the members' average, by the
method of scoring, which needs only sums over rows.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from vbdr._base.numerics import einsum, softmax_and_lse
from vbdr._base.pytree import Pytree
from vbdr.families import gaussian
from vbdr.predictive import multivariate

# They are the logarithms of a factor on the experts' scales, of a heaviness that is added to their
# tails, and of a factor on the gate's logits. The held-out rows have chosen the networks, which
# flatters those a little, so the prior leans towards wider scales.
_PRIOR_MEAN, _PRIOR_SCALE = np.array([0.08, -3.5, 0.0]), np.array([0.2, 1.5, 0.2])
_LEAST, _MOST = np.array([-0.7, -7.0, -1.5]), np.array([1.5, 0.0, 0.7])
_LONGEST_STEP, _DAMPING = np.array([0.2, 1.0, 0.2]), 0.8
_LEAST_DF = 2.5  # so that every variance stays finite


class Confidence(NamedTuple):
    """What is corrected in each expert's prediction. The experts are on the first axis."""

    log_weights: Array  # up to a constant
    df: Array
    inflation: Array

    def calibrated(self, calibration: Float[Array, " 3"]) -> "Confidence":
        scale, heaviness, sharpness = jnp.exp(calibration)
        logits = sharpness * self.log_weights
        df = _LEAST_DF + 1 / (1 / (self.df - _LEAST_DF) + heaviness)
        return Confidence(logits - softmax_and_lse(logits)[1][None], df, self.inflation * scale**2)


class CalibrationSums(Pytree):
    score: Float[Array, " 3"]
    information: Float[Array, "3 3"]


def first_calibration(dtype: np.dtype) -> Float[Array, " 3"]:
    return jnp.asarray(_PRIOR_MEAN, dtype)


#: Each expert's confidence, the log Jacobian that makes its t a standard one, and y's square there.
Terms = tuple[Confidence, Float[Array, "K M N"], Float[Array, "K M N"]]


def log_density(calibration: Float[Array, " 3"], terms: Terms, size: int) -> Float[Array, " N"]:
    """Of the members' average."""
    (log_weights, df, inflation), log_slope, square = terms[0].calibrated(calibration), *terms[1:]
    each = multivariate.log_kernel(df, square, inflation, size)
    each += log_weights + log_slope + multivariate.log_constant(df, size)
    return softmax_and_lse(each.reshape(-1, each.shape[2]))[1] - math.log(each.shape[1])


def statistics(
    calibration: Float[Array, " 3"], terms: Terms, size: int, weights: Float[Array, " N"]
) -> CalibrationSums:
    at = lambda calibration: log_density(calibration, terms, size)
    scores = jax.vmap(lambda along: jax.jvp(at, (calibration,), (along,))[1])(
        np.eye(len(calibration), dtype=calibration.dtype)
    )
    scores = jnp.where(jnp.isfinite(scores), scores, 0)
    weighted = scores * weights[None]
    return CalibrationSums(weighted.sum(1), einsum("an,bn->ab", weighted, scores))


def update(calibration: Float[Array, " 3"], sums: CalibrationSums) -> Float[Array, " 3"]:
    like = lambda values: values.astype(calibration.dtype)
    precision = like(_PRIOR_SCALE**-2)
    slope = sums.score - precision * (calibration - like(_PRIOR_MEAN))
    step = gaussian.solve(gaussian.factorize(sums.information + np.diag(precision)), slope)
    step *= _DAMPING / jnp.maximum(jnp.abs(step / like(_LONGEST_STEP)).max(), 1)
    return jnp.clip(calibration + jnp.nan_to_num(step), like(_LEAST), like(_MOST))
