"""Coefficients with a Gaussian prior that does not depend on the noise, and their Newton step.

Unless a precision is given, each column has two normal priors: one on the experts' average
coefficient, and one on their deviations from it. Both precisions are learned. Experts then share
what the data do not tell apart, and an empty expert stays near the others.

Each has a hyperprior that is worth one value. For the deviations that is a unit over √D, and for
the average a few units. A unit is the coefficient with which a standard column moves y by its
spread, a log or a logit by 1, or a log variance by ½.
"""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from vbdr._base import checks
from vbdr._base.numerics import diagonal, diagonal_matrix, einsum, epsilon
from vbdr._base.pytree import Pytree
from vbdr.block import Block, Design
from vbdr.engine.standardising import Conversions
from vbdr.engine.unconstrained import loosened
from vbdr.families import gaussian
from vbdr.units.maps import Units
from vbdr.units.scaled import Reports, reported

_BROAD = 10.0  # times a large change, for a prior that hardly shrinks


class LearnedPrior(Pytree):
    """Each column's learned precisions: of the experts' average, and of their deviations.

    Each has a hyperprior that is worth one value, whose square is in `usual_squares`.
    """

    precisions: Float[Array, "2 D"]
    usual_squares: Float[Array, "2 D"]

    @classmethod
    def first(
        cls, x: Design, scale: Array | float = 1.0, breadth: float = _BROAD
    ) -> "LearnedPrior":
        """For standard columns, and a linear predictor in which a change of `scale` is large.

        The average may well be `breadth` times that. At the default it is hardly shrunk at all.
        """
        usual = scale**2 * np.array([[breadth**2], [1 / x.width]], x.values.dtype)
        squares = jnp.broadcast_to(usual, (2, x.width))
        return cls(1 / squares, squares)

    @property
    def scale(self) -> Float[Array, ""]:
        """As `first` was given it."""
        return lax.stop_gradient(jnp.sqrt(self.usual_squares[1].sum()))


COEFFICIENT_UNITS: Conversions = {
    "prior_mean": Units.standard_coefficients,
    "prior_precision": Units.standard_absolute_precision,
}
COEFFICIENT_REPORTS: Reports = {
    "mean": reported(Units.coefficients, "mean"),
    "covariance": reported(Units.covariance, "covariance"),
}


class Coefficients(Pytree):
    """q(β_k) = N(mean_k, covariance_k), with shapes `[K, D]` and `[K, D, D]`."""

    mean: Float[Array, "K D"]
    precision_factor: Float[Array, "K D D"]
    prior: LearnedPrior

    reports: ClassVar[Reports] = COEFFICIENT_REPORTS

    @property
    def covariance(self) -> Array:
        return gaussian.covariance(self.precision_factor)


class Moments(NamedTuple):
    """Of each expert's coefficients."""

    mean: Float[Array, "K D"]
    covariance: Float[Array, "K D D"]

    def at(self, x: Design) -> tuple[Float[Array, "K N"], Float[Array, "K N"]]:
        """The mean and the variance of x·β_k."""
        return x.linear(self.mean), x.quadratic(self.covariance)


class NewtonSums(Pytree):
    """Of Σ w r ℓ, where ℓ has the slope g and the curvature −h in x·β_k."""

    gradient: Float[Array, "K D"]  # Σ w r g x
    curvature: Float[Array, "K D D"]  # Σ w r h x xᵀ
    mass: Float[Array, " K"]  # Σ w r |h|

    @classmethod
    def of(
        cls, block: Block, counts: Float[Array, "K N"], slope: Array, curvature: Array | float
    ) -> "NewtonSums":
        """From each row's slope and curvature under each expert."""
        counts = without_floor(block, counts)
        return cls.weighted(block.x, counts * slope, counts * curvature)

    @classmethod
    def weighted(cls, x: Design | None, slope: Array, curvature: Array) -> "NewtonSums":
        """From terms that have been multiplied by the counts. No design stands for a constant."""
        mass = jnp.abs(curvature).sum(1)
        if x is None:
            return cls(slope.sum(1, keepdims=True), curvature.sum(1)[:, None, None], mass)
        return cls(x.moment(slope), x.gram(curvature), mass)

    def moved(self, change: Float[Array, "K D"]) -> "NewtonSums":
        """About means that lie `change` further on, as `recentre` needs them."""
        return self.replace(gradient=self.gradient - einsum("kde,ke->kd", self.curvature, change))


def without_floor(block: Block, counts: Float[Array, "K N"]) -> Float[Array, "K N"]:
    """Responsibilities have a floor, which an exponential would turn into a large number."""
    return jnp.where(counts < epsilon(counts) ** 2 * block.weights[None], 0, counts)


class Precisions(NamedTuple):
    """The stacked prior's precision: along the direction that K experts share, and across it."""

    along: Float[Array, "D D"]
    across: Float[Array, "D D"]

    def own(self, count: int) -> Float[Array, "D D"]:
        """One expert's block on the diagonal."""
        return self.along / count + self.across * (1 - 1 / count)

    def stacked(self, count: int) -> Float[Array, "K D K D"]:
        share = np.full((count, 1, count, 1), 1 / count, self.along.dtype)
        rest = np.eye(count, dtype=share.dtype)[:, None, :, None] - share
        return share * self.along[None, :, None] + rest * self.across[None, :, None]


class CoefficientPrior(NamedTuple):
    """β_k ~ N(mean, precision⁻¹), with the updates of q(β_k). A precision of None is learned.

    Make it from the model's own fields, so that gradients reach them.
    """

    mean: Any
    precision: Any

    @property
    def worth(self) -> float:
        """The values that the hyperprior on the average stands for."""
        return 1.0

    @classmethod
    def checked(cls, prefix: str, mean: Any, precision: Any) -> "CoefficientPrior":
        if mean is None:
            raise ValueError(f"{prefix}_mean cannot be learned: give a number, or leave it out.")
        return cls(
            checks.prior(checks.finite, f"{prefix}_mean", mean),
            checks.prior(checks.precision, f"{prefix}_precision", precision),
        )

    def check(self, prefix: str, width: int) -> None:
        checks.shape(f"{prefix}_mean", self.mean, (), (width,))
        checks.shape(f"{prefix}_precision", self.precision, (), (width,), (width, width))

    def precisions(self, learned: LearnedPrior, count: int) -> Precisions:
        if self.precision is not None:
            given = gaussian.as_matrix(self.precision, learned.precisions.shape[1])
            return Precisions(given, given)
        average, deviation = diagonal_matrix(jnp.asarray(learned.precisions))
        return Precisions(average / count, deviation)

    def _split(self, mean: Float[Array, "K D"]) -> tuple[Float[Array, "1 D"], Float[Array, "K D"]]:
        average = mean.mean(0, keepdims=True)
        return average - jnp.broadcast_to(self.mean, average.shape), mean - average

    def pull(self, learned: LearnedPrior, mean: Float[Array, "K D"]) -> Float[Array, "K D"]:
        """The gradient of minus the log prior."""
        pairs = zip(self._split(mean), self.precisions(learned, len(mean)), strict=True)
        along, across = (einsum("kd,de->ke", *pair) for pair in pairs)
        return along + across

    def _scatters(self, q: Moments, total: Array | None) -> tuple[Array, Array]:
        """Along and across. `total` is the covariance of Σ_k β_k, if the experts are dependent."""
        count, own = len(q.mean), q.covariance.sum(0)
        shared = (own if total is None else total) / count
        average, deviation = (einsum("kd,ke->de", part, part) for part in self._split(q.mean))
        return count * average + shared, deviation + (own - shared) * (count > 1)

    def learn(self, learned: LearnedPrior, q: Moments, total: Array | None = None) -> LearnedPrior:
        """Maximise the ELBO in both precisions."""
        count, usual = len(q.mean), lax.stop_gradient(learned.usual_squares)
        along, across = map(diagonal, self._scatters(q, total))
        best = (
            (1 + self.worth) / (along / count + self.worth * usual[0]),
            count / (across + usual[1]),
        )
        return LearnedPrior(jnp.stack(best), usual)

    def divergence(
        self, learned: LearnedPrior, q: Moments, log_det: Array, total: Array | None = None
    ) -> Float[Array, ""]:
        """KL(q ‖ prior), where `log_det` is that of q's precision over all experts."""
        count, width = q.mean.shape
        pairs = zip(self._scatters(q, total), self.precisions(learned, count), strict=True)
        twice = sum((scatter * precision).sum() for scatter, precision in pairs)
        twice += log_det - count * width
        if self.precision is not None:
            return (twice - count * gaussian.log_det_of(self.precision, width)) / 2
        both = learned.precisions
        twice -= (jnp.log(both[0] / count) + (count - 1) * jnp.log(both[1])).sum()
        # The hyperpriors are taken as zero at their modes, so that the ELBO stays a lower bound.
        ratio = both * lax.stop_gradient(learned.usual_squares)
        of_average, of_deviations = (ratio - 1 - jnp.log(ratio)).sum(1)
        return (twice + self.worth * of_average + of_deviations) / 2

    def divergence_of(self, q: Coefficients) -> Float[Array, ""]:
        """KL(q ‖ prior), for independent experts."""
        log_det = gaussian.log_det(q.precision_factor).sum()
        return self.divergence(q.prior, Moments(q.mean, q.covariance), log_det)

    def log_density(self, learned: LearnedPrior, values: Float[Array, "U D"], count: int) -> Array:
        """Up to a constant, at the coefficients of those among `count` experts that are in use."""
        average, deviations = self._split(values)
        if self.precision is not None:
            whole, given = average + deviations, self.precisions(learned, count).along
            return -(gaussian.times(given, whole) * whole).sum() / 2
        # A narrow prior on the average steadies a fit, but would count as evidence here.
        of_average, of_deviations = jnp.asarray(learned.precisions)
        variance = jnp.maximum(1 / of_average, (_BROAD * learned.scale) ** 2)
        variance += (1 / len(values) - 1 / count) / of_deviations
        apart = loosened(len(values) - 1, of_deviations * (deviations**2).sum(0))
        return (apart - average[0] ** 2 / variance / 2).sum()

    def solved(self, mean: Array, learned: LearnedPrior, sums: NewtonSums) -> Coefficients:
        """One whole Newton step from `mean`, which never overshoots a quadratic ℓ."""
        count = len(mean)
        prior = self.precisions(learned, count)
        # All experts move at once, so each must allow for the stiffer of the two directions.
        stiffest = jnp.maximum(*prior) if count > 1 else prior.along
        both = sums.curvature[None] + jnp.stack([prior.own(count), stiffest])[:, None]
        factor, cautious = gaussian.factorize(both)
        move = gaussian.solve(cautious, sums.gradient - self.pull(learned, mean))
        return Coefficients(mean + move, factor, learned)

    def update(self, q: Coefficients, sums: NewtonSums) -> Coefficients:
        """For an ℓ that is quadratic in x·β_k."""
        return self.solved(q.mean, self.learn(q.prior, Moments(q.mean, q.covariance)), sums)

    def damped_update(
        self,
        q: Coefficients,
        sums: NewtonSums,
        step_size: Float[Array, ""],
        scale: Array | float = 1.0,
    ) -> Coefficients:
        """For an ℓ that holds exp(±x·β_k/`scale`), where a whole step can overshoot."""
        whole, mass = self.update(q, sums), sums.mass * scale**2 + 1e-6
        move = whole.mean - q.mean
        # The mean square of the move in x·β_k, which this keeps below 1.
        reach = jnp.abs((einsum("kde,ke->kd", sums.curvature, move) * move).sum(1)) / mass
        move *= (step_size * lax.rsqrt(1 + reach))[:, None]
        # A larger variance v of x·β_k raises the curvature by exp(v/2), and so undoes itself.
        variance = jnp.abs((q.covariance * sums.curvature).sum((1, 2))) / mass
        rate = (step_size / (1 + variance / 2))[:, None, None]
        old, target = map(gaussian.precision, (q.precision_factor, whole.precision_factor))
        factor = gaussian.factorize((1 - rate) * old + rate * target)
        return Coefficients(q.mean + move, factor, whole.prior)

    def definite(self, q: Coefficients, sums: NewtonSums) -> NewtonSums:
        """For an ℓ that is not concave: a curvature that gives a positive definite precision.

        Where its own gives an indefinite T, the precision V goes only so far towards T that it
        cannot halve. That still climbs, and leaves the optimum where T is V.
        """
        learned = self.learn(q.prior, Moments(q.mean, q.covariance))  # as the update first does
        prior = self.precisions(learned, len(q.mean)).own(len(q.mean))[None]
        target = sums.curvature + prior
        # With half the prior to spare, since a precision near zero would make a wild step.
        sound = jnp.isfinite(gaussian.factorize(lax.stop_gradient(target - prior / 2))[:, -1:, -1:])
        change = target - (precision := gaussian.precision(q.precision_factor))
        relative = lax.stop_gradient(einsum("kde,kef->kdf", q.covariance, change))
        size = jnp.sqrt(jnp.abs(einsum("kde,ked->k", relative, relative)))
        safe = precision - prior + change / jnp.maximum(2 * size, 1)[:, None, None]
        return sums.replace(curvature=jnp.where(sound, sums.curvature, safe))


class FirmPrior(CoefficientPrior):
    """For logits. Separated classes would draw a learned precision down to nothing."""

    @property
    def worth(self) -> float:
        return 100.0
