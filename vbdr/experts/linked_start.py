"""A first posterior for experts with linear predictors, from each row's own best predictor."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from vbdr.block import Block, Design
from vbdr.experts.coefficients import (
    CoefficientPrior,
    Coefficients,
    LearnedPrior,
    Moments,
    NewtonSums,
)
from vbdr.experts.floors import floor_for, rounding_variance
from vbdr.families import gaussian, quadrature
from vbdr.families.likelihood import Family, Guess

_GOLDEN_RATIO = (1 + 5**0.5) / 2
_FURTHER_REACH = 16.0  # units, from its usual value
_FURTHER_INFORMATION = 0.5  # in a row, as for the logarithm of a normal's variance


class Observations(NamedTuple):
    """Rows that are `bad` have harmless values."""

    y: Float[Array, " N"]
    extras: Mapping[str, Array]
    offset: Float[Array, " N"]
    bad: Bool[Array, " N"]


def working_response(family: Family, seen: Observations) -> Float[Array, " N"]:
    """Ties are spread out, or the search would give each small count an expert."""
    even = 0.01 + 0.98 * (np.arange(len(seen.y)) * _GOLDEN_RATIO % 1)
    return family.guess(*seen[:3], jnp.asarray(even, seen.y.dtype)).rows.place


def noise_floor(guess: Guess, seen: Observations, sample: Block, count: int) -> Array:
    """What rounding of a continuous y comes to, as a variance of the first predictor."""
    linked = dataclasses.replace(sample, y=guess.rows.place + lax.stop_gradient(seen.offset))
    return floor_for(linked, None, count) + rounding_variance(guess.units[0] ** 2)


def predictors(
    family: Family,
    guess: Guess,
    seen: Observations,
    sample: Block,
    counts: Float[Array, "K N"],
    priors: Sequence[CoefficientPrior],
    follows: Sequence[bool],
    given: Sequence[Array],
) -> list[Coefficients]:
    """A step of reweighted least squares, and then the best constant for each further predictor."""
    x, count = sample.x, len(counts)
    y, extras, offset, place = jax.tree.map(lambda a: a[None], (*seen[:3], guess.rows.place))
    given = [jnp.asarray(value, y.dtype).reshape(1, 1) for value in given]
    # Every expert gets a row's worth of the whole sample, so that an empty one starts near it.
    counts = counts + 1 / counts.shape[1]
    pooled = jnp.broadcast_to(gaussian.least_squares(x.values, place), (count, x.width))
    learned = _learned(priors[0], pooled, LearnedPrior.first(x, guess.units[0]))

    def line(mean: Array, further: Array) -> Coefficients:
        rest = [*further, *given]
        precision = 1 / family.line_spread(guess, y, [x.linear(mean) + offset, *rest], extras)
        slope = precision * (place - x.linear(mean))
        if family.nudges:
            density = lambda eta: family.log_density(y, [eta + offset, *rest], extras)
            slope += jax.jvp(density, (place,), (jnp.ones_like(place),))[1]
        sums = NewtonSums.of(sample, counts, slope, precision)
        return priors[0].solved(mean, learned, sums)

    if not follows:
        return [line(pooled, jnp.zeros((0, count, 1), y.dtype))]

    def improve(turn: Array, carry: tuple[Coefficients, Array]) -> tuple[Coefficients, Array]:
        first, further, index = line(carry[0].mean, carry[1]), carry[1], turn % len(follows)
        eta, level, unit = (
            x.linear(first.mean) + offset,
            guess.levels[1 + index],
            guess.units[1 + index],
        )

        def fit(values: Array) -> Array:
            each = family.log_density(y, [eta, *further.at[index].set(values)], extras)
            pull = ((values - level) / (family.further_breadth * unit)) ** 2 / 2
            return (counts * each).sum(1, keepdims=True) - pull

        centre = jnp.full_like(further[0], level)
        best = quadrature.peak(fit, centre, 0 * centre + _FURTHER_REACH * unit, 4)
        return first, further.at[index].set(best)

    levels = jnp.broadcast_to(guess.levels[1:, None, None], (len(follows), count, 1))
    blank = Coefficients(pooled, jnp.zeros((count, x.width, x.width), y.dtype), learned)
    first, levels = lax.fori_loop(0, 2 * len(follows), improve, (blank, levels))

    def further(index: int) -> Coefficients:
        own, unit = x if follows[index] else Design(jnp.ones_like(y)), guess.units[1 + index]
        mean = levels[index] * gaussian.least_squares(own.values, jnp.ones_like(y))
        prior = priors[1 + index]
        learned = _learned(prior, mean, LearnedPrior.first(own, unit, family.further_breadth))
        sums = NewtonSums.weighted(own, 0 * counts, _FURTHER_INFORMATION / unit**2 * counts)
        return prior.solved(mean, learned, sums).replace(mean=mean)

    return [first, *map(further, range(len(follows)))]


def _learned(prior: CoefficientPrior, mean: Array, first: LearnedPrior) -> LearnedPrior:
    """With an average as broad as `mean` needs, which in raw units can be far from zero."""
    known = Moments(mean, jnp.zeros((*mean.shape, mean.shape[1]), mean.dtype))
    average = jnp.minimum(prior.learn(first, known).precisions[0], first.precisions[0])
    return first.replace(precisions=jnp.stack([average, first.precisions[1]]))
