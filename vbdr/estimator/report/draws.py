"""Draws from the posterior of the summarised fit, and the densities that they give."""

from typing import cast

import numpy as np

from vbdr._base import checks
from vbdr._base.placement import led_by_host
from vbdr.estimator.features.training import Inputs
from vbdr.estimator.fitted import Fitted
from vbdr.estimator.report.summary import to_user_units, uncertainty_of
from vbdr.estimator.response.scalar import Scalar
from vbdr.experts.linked import LinkedExperts
from vbdr.inference.bands import conditionals
from vbdr.predictive.wrappers.host import NumpyDistribution


def white_noise(fitted: Fitted, num_draws: int, seed: int) -> np.ndarray:
    """Normal, or Student's t if the covariance was estimated from groups or from few rows."""
    q, generator = uncertainty_of(fitted), np.random.default_rng(seed)
    white = generator.normal(size=(checks.count("num_draws", num_draws), *q.mean.shape))
    if q.df is None:
        return white
    return white * np.sqrt(q.df / generator.chisquare(q.df, (num_draws, 1, 1)))


def _draws(fitted: Fitted, white: np.ndarray) -> dict[str, np.ndarray]:
    q = uncertainty_of(fitted)
    if isinstance(fitted.summary_response, Scalar):
        return q.draws(white)
    gate, own = np.split(q.values(white), [int(q.gate_width)], -1)
    experts = cast(LinkedExperts, fitted.summarised.model.experts)
    first, further = np.split(own, [own.shape[-1] - len(experts.further)], -1)
    draws = experts.named({"coefficients": first}, [further] * len(experts.further))
    return draws | {"rate_ratios": np.exp(first.clip(max=700)), "gate_coefficients": gate}


@led_by_host
def densities(fitted: Fitted, inputs: Inputs, white: np.ndarray) -> NumpyDistribution:
    """With batch shape `[draws, N]`."""
    (x, gate_x), draws = fitted.summarised.designs.build(inputs), _draws(fitted, white)
    x = x[:, : draws["coefficients"].shape[2]]  # the draws may leave out the design's padding
    latent = conditionals(draws, x, x if gate_x is None else gate_x)
    return fitted.summary_response.distribution(latent)


def in_user_units(fitted: Fitted, white: np.ndarray) -> dict[str, np.ndarray]:
    q, drawn = uncertainty_of(fitted), {}
    rows = q.values(white)
    if isinstance(fitted.summary_response, Scalar):
        drawn["noise_scale"] = (
            q.draws(white)["noise_scale"] * fitted.summary_response.scaler.scale[0]
        )
    for name, values in ("coefficients", rows), ("gate_coefficients", rows - rows[:, :1]):
        matrix, offset = to_user_units(fitted, name == "gate_coefficients")
        drawn[name] = values @ matrix.T + offset
    return drawn
