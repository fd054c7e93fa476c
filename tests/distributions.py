"""An example of every kind of distribution, each a function of one number t."""

import jax
import jax.numpy as jnp
import numpy as np

from vbdr.extend import (
    Affine,
    MultivariateStudentMixture,
    NegativeBinomialMixture,
    Observed,
    StudentMixture,
    Support,
    Transformed,
)
from vbdr.predictive.bernoulli import Bernoulli
from vbdr.predictive.factor_mixture import FactorMixture
from vbdr.predictive.framed import FramedMixture
from vbdr.predictive.maps.base import Exponential
from vbdr.predictive.maps.shifted_log import ShiftedLog
from vbdr.predictive.maps.spline import Spline
from vbdr.predictive.wrappers.calibrated import Calibrated
from vbdr.predictive.wrappers.host import NumpyDistribution
from vbdr.predictive.wrappers.transformed import TransformedVector


def log_weights(t):
    """Two rows of two components. t moves the weights far more than anything else."""
    return jax.nn.log_softmax(jnp.array([[2 * t, 0], [0.5, -2 * t]]))


def mixture(t, apart=1.0):
    loc = jnp.array([[apart + 0.1 * t, -apart], [0.5, -0.8]])
    return StudentMixture.from_experts(log_weights(t).T, loc.T, 0.3 + 0.05 * t, 0.02, 12 + t)


def rescaled(t):
    return Transformed(mixture(t), Affine(2 + 0.1 * t, 1.2 + 0.05 * t))


def calibrated(t, apart=1.0):
    slopes = jnp.array([1.2, 0.8 + 0.05 * t, 1.1])
    values = jnp.array([-(slopes[0] + slopes[1]) / 2, 0, (slopes[1] + slopes[2]) / 2]) + 0.1
    return Calibrated(mixture(t, apart), Spline(jnp.array([-1.0, 0, 1]), slopes, values))


def vector(t):
    loc = jnp.array([[1.0, -0.5, 0.3], [-0.6, 0.7, 0.1 * t]])
    factor = jnp.array([[0.8, 0, 0], [0.3 + 0.2 * t, 0.7, 0], [-0.2, 0.4, 0.6]])
    return MultivariateStudentMixture(
        log_weights(t),
        jnp.stack([loc, -loc]),
        jnp.full((2, 2), 1.1 + 0.1 * t),
        jnp.array([9 + t, 30]),
        jnp.stack([factor, 1.1 * factor]),
    )


def factors(t):
    parts = vector(t)
    weights, noise = jnp.exp(parts.log_weights[0]), jnp.array([0.4, 0.5 + 0.1 * t])
    return FactorMixture(weights, parts.loc[0], parts.scale_factor[..., :1], noise)


def framed(t):
    """Two members. The first coordinate has two bounds, the second has one and the third none."""
    parts, pair = vector(t), lambda a, b: jnp.stack([a, b], 1)
    whitener = jnp.array([[1.2, 0, 0], [0.3 * t, 0.9, 0], [0.4, -0.3, 1.0]])
    centre = jnp.array([[0.6, 1.0, 0.0], [1.6 + 0.2 * t, 0.3, 1.0]])
    return FramedMixture(
        centre=pair(centre, centre + 0.2),
        width=jnp.broadcast_to(jnp.array([[0.7 + 0.1 * t], [1.1]]), (2, 2, 3)),
        whitener=jnp.stack([jnp.stack([whitener, 1.3 * jnp.eye(3)])] * 2),
        log_weights=pair(parts.log_weights + np.log(0.7), parts.log_weights + np.log(0.3)),
        loc=pair(parts.loc, 0.5 * parts.loc),
        inflation=pair(parts.inflation, parts.inflation),
        df=jnp.stack([parts.df, parts.df + 5]),
        scale_factor=jnp.stack([parts.scale_factor] * 2),
        low=(-1.0, 0.0, -np.inf),
        high=(2.0, np.inf, np.inf),
        margins=(jnp.full((2, 2, 3), 2e-3), jnp.full((2, 2, 3), 1e-3)),
    )


POSITIVE, COUNT = ShiftedLog.over(0.2, 20, 0.2, np.inf, True), Support(0.0, step=1.0, whole=True)
KINDS = {
    "mixture": mixture,
    "log": lambda t: Transformed(mixture(t), Exponential()),
    "positive": lambda t: NumpyDistribution(
        Observed(Transformed(rescaled(t), POSITIVE), Support(positive=True))
    ),
    "bounded": lambda t: Observed(rescaled(t), Support(1.0, 3.5)),
    "count": lambda t: Observed(rescaled(t), COUNT),
    "negative binomial": lambda t: NegativeBinomialMixture.from_log_rates(
        log_weights(t).T, jnp.array([[1.2 + 0.1 * t, 0.3], [0.0, 0.9]]), 0.1 + 0.02 * t
    ),
    "calibrated": calibrated,
    "vector": vector,
    "rescaled vector": lambda t: TransformedVector(
        vector(t), Affine(jnp.array([1, 2, t]), jnp.array([1, 2 + 0.1 * t, 0.5]))
    ),
    "factors": factors,
    "framed": framed,
    "binary": lambda t: Bernoulli(jnp.array([t, 1 - t])),
}
