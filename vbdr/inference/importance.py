"""Draws from the normal approximation, weighed against the exact density and resampled."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from vbdr.inference.laplace import Normal
from vbdr.inference.target import BATCH, Target, in_batches, log_densities

_PILOT = 8 * BATCH
#: Below this effective share, weights are too erratic to trust, and moving is cheaper.
LEAST_SHARE = 0.2
_GOOD_SHARE = 0.7
_LEAST_TO_ADAPT = 30  # effective draws
_SPARE = 1.5  # effective proposals for each draw, so that few are taken twice


class Weighed(NamedTuple):
    """Proposals in the white coordinates of their `normal`, with log importance ratios."""

    normal: Normal
    white: Float[np.ndarray, "S Z"]
    log_ratios: Float[np.ndarray, " S"]

    @property
    def weights(self) -> Float[np.ndarray, " S"]:
        return special.softmax(self.log_ratios)

    @property
    def effective_size(self) -> float:
        return float(1 / (self.weights**2).sum())

    @property
    def share(self) -> float:
        return self.effective_size / len(self.white)

    def resampled(self, count: int, generator: np.random.Generator) -> Int[np.ndarray, " count"]:
        """Systematically, which repeats a proposal only if its weight calls for that."""
        marks = (np.arange(count) + generator.random()) / count
        places = np.searchsorted(np.cumsum(self.weights)[:-1], marks)
        return generator.permutation(places)


def weighed(
    target: Target, normal: Normal, size: int, count: int, seed: np.random.Generator
) -> Weighed:
    """A Student t stands in for the normal, so that heavier tails than that show in the weights."""
    count, df = -(-count // BATCH) * BATCH, 2 * size + 10
    white = seed.standard_normal((count, size)) * np.sqrt(df / seed.chisquare(df, (count, 1)))
    exact = in_batches(
        lambda points: log_densities(target, points), target.dtype, normal.points(white)
    )
    return Weighed(normal, white, exact + (df + size) / 2 * np.log1p((white**2).sum(1) / df))


def proposals(
    target: Target, normal: Normal, size: int, num_draws: int, generator: np.random.Generator
) -> Weighed:
    """Enough to resample `num_draws` from, unless their share is under `LEAST_SHARE`."""
    found = weighed(target, normal, size, _PILOT, generator)
    if found.share < _GOOD_SHARE and found.effective_size > _LEAST_TO_ADAPT:
        normal = normal.matched(found.white, found.weights, found.effective_size)
        found = weighed(target, normal, size, _PILOT, generator)
    while found.share >= LEAST_SHARE and (lacking := _SPARE * num_draws - found.effective_size) > 0:
        more = weighed(target, normal, size, int(lacking / found.share) + 1, generator)
        found = Weighed(normal, *map(np.concatenate, zip(found[1:], more[1:], strict=True)))
    return found
