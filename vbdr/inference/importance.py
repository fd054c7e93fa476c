"""Draws from the normal approximation, weighed against the exact density and resampled."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from vbdr.inference.laplace import Normal
from vbdr.inference.target import BATCH, Target, in_batches, log_densities

_PILOT = 8 * BATCH
_GOOD_SHARE = 0.6
_LEAST_TO_ADAPT = 30  # effective draws
_LEAST_DRAWS = 500  # fewer would not show a tail that the normal lacks
_SPARE = 1.5  # effective proposals for each draw, so that few are taken twice
_MOST_COPIES = 5  # of one proposal among the draws, where it would distort an interval's end
_MOST_PROPOSALS = 12  # for each draw; beyond that, weights are erratic and moving is cheaper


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
    target: Target, normal: Normal, size: int, count: int, generator: np.random.Generator
) -> Weighed:
    """A Student t on each axis stands in for the normal, so that long tails get weight."""
    count, df = -(-count // BATCH) * BATCH, 3 + 2 * size**0.5
    t = generator.standard_t(df, (count, size))
    white, program = t * np.sqrt(1 - 1 / df), functools.partial(log_densities, target)
    exact = in_batches(program, target.dtype, normal.points(white))
    return Weighed(normal, white, exact + (df + 1) / 2 * np.log1p(t**2 / df).sum(1))


def proposals(
    target: Target, normal: Normal, size: int, num_draws: int, generator: np.random.Generator
) -> tuple[Weighed, bool]:
    """And whether they are good enough to resample `num_draws` from."""
    found, wanted = weighed(target, normal, size, _PILOT, generator), max(num_draws, _LEAST_DRAWS)
    if found.share < _GOOD_SHARE and found.effective_size > _LEAST_TO_ADAPT:
        normal = normal.matched(found.white, found.weights, found.effective_size)
        found = weighed(target, normal, size, _PILOT, generator)
    while True:
        growth = wanted * max(_SPARE / found.effective_size, found.weights.max() / _MOST_COPIES)
        if growth <= 1 or growth * len(found.white) > _MOST_PROPOSALS * wanted:
            return found, bool(growth <= 1)
        more = weighed(target, normal, size, int((growth - 1) * len(found.white)) + 1, generator)
        found = Weighed(normal, *map(np.concatenate, zip(found[1:], more[1:], strict=True)))
