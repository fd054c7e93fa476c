"""Least squares on the host for a y that is known only to lie in intervals."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from vbdr.families.truncated_normal import quadrature

_STEPS = 7  # of Newton's method; the values only start a fit, or rank transformations


class Filled(NamedTuple):
    """y's expected value in its interval, each row's share of an exact row's information, and
    its log-likelihood."""

    y: Float[np.ndarray, " *N"]
    information: Float[np.ndarray, " *N"]
    log_likelihood: Float[np.ndarray, " *N"]


def fill(ends: Float[np.ndarray, "N 2"], mean: Float[np.ndarray, " N"], scale: float) -> Filled:
    lower, upper = (ends.T - mean) / scale
    wide, first = lower < upper, lower.copy()
    information, log_likelihood = np.ones(len(ends)), np.empty(len(ends))
    log_likelihood[~wide] = -(lower[~wide] ** 2 + np.log(2 * np.pi)) / 2 - np.log(scale)
    nodes, weights, log_likelihood[wide] = quadrature(lower[wide], upper[wide])
    first[wide] = (weights * nodes).sum(1)
    information[wide] = 1 - (weights * (nodes - first[wide, None]) ** 2).sum(1)
    return Filled(mean + scale * first, np.maximum(information, 1e-3), log_likelihood)


#: From a target, weights and the noise's scale to fitted values and the parameters they used up.
Regression = Callable[[np.ndarray, np.ndarray, float], tuple[np.ndarray, float]]


def regress(
    regression: Regression,
    y: Float[np.ndarray, " N"],
    ends: Float[np.ndarray, "N 2"],
    weights: Float[np.ndarray, " N"],
) -> tuple[Float[np.ndarray, " N"], float]:
    """The fitted values and the noise's scale, by Newton's method from the rough values `y`."""
    mean = np.full(len(y), np.average(y, weights=weights))
    scale = spread = float(np.sqrt(np.average((y - mean) ** 2, weights=weights))) + 1e-12
    filled = fill(ends, mean, scale)
    for _ in range(_STEPS if (ends[:, 0] < ends[:, 1]).any() else 1):
        target = mean + (filled.y - mean) / filled.information
        mean, used = regression(target, weights * filled.information, scale)
        for _ in range(2):
            filled = fill(ends, mean, scale)
            known = weights @ filled.information
            variance = weights @ (filled.y - mean) ** 2 / max(known - used, known / 10)
            scale = float(np.clip(np.sqrt(variance), 1e-4 * spread, 10 * spread))
    return mean, scale


def least_squares(design: Float[np.ndarray, "N D"]) -> Regression:
    def regression(y: np.ndarray, weights: np.ndarray, _: float) -> tuple[np.ndarray, float]:
        weighted = design.T * weights
        gram = weighted @ design + 1e-2 * np.eye(design.shape[1])
        return design @ np.linalg.solve(gram, weighted @ y), design.shape[1]

    return regression
