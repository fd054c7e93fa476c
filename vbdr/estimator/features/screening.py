"""Each feature's own evidence of a link with y, at a cost linear in the table."""

import numpy as np
from jaxtyping import Float
from scipy import stats


def screen(
    z: Float[np.ndarray, "N F"], y: Float[np.ndarray, " N"], weights: Float[np.ndarray, " N"]
) -> Float[np.ndarray, " F"]:
    """Squared correlations. Those of squares reveal gate features, and slopes that cancel."""
    weights = weights / weights.sum()

    def standard(values: np.ndarray) -> np.ndarray:
        values = values - weights @ values
        return values / np.sqrt(weights @ values**2 + 1e-12)

    y, z = standard(stats.norm.ppf(stats.rankdata(y) / (len(weights) + 1))), standard(z)
    linear, quadratic = weights * y, weights * standard(y**2)
    return (linear @ z) ** 2 + (quadratic @ z) ** 2 + (quadratic @ standard(z**2)).clip(0) ** 2


def effective_size(weights: Float[np.ndarray, " N"]) -> float:
    return float(weights.sum() ** 2 / (weights**2).sum())


def beyond_chance(
    z: Float[np.ndarray, "N F"], y: Float[np.ndarray, " N"], weights: Float[np.ndarray, " N"]
) -> Float[np.ndarray, " F"]:
    """Each feature's share of the evidence that the best of F noise features would not reach."""
    excess = np.maximum(
        screen(z, y, weights) * effective_size(weights) - 2 * np.log(z.shape[1]) - 10, 0
    )
    return excess / max(excess.sum(), 1)
