"""Bayesian linear regression with learned coefficient precisions."""

from typing import Any, ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from vbdr._base import checks
from vbdr._base.numerics import LOG_2PI, einsum, push_positive
from vbdr._base.pytree import Pytree, static
from vbdr._base.standard import Standard, unwrapped
from vbdr.block import Block, Design
from vbdr.data import Data
from vbdr.engine.standardising import Conversions
from vbdr.engine.unconstrained import Draw, Point, Unconstrained
from vbdr.experts.floors import ADDED, noise_floor, rounding_variance
from vbdr.experts.residuals import ResidualSums
from vbdr.experts.scalar_noise import log_normal
from vbdr.families import gamma, gaussian
from vbdr.models.regression import Regression
from vbdr.predictive.mixture import StudentMixture
from vbdr.units.maps import Units
from vbdr.units.scaled import Reports, reported
from vbdr.units.scaler import Scaler

_CONSTANT_PRECISION = 1e-2  # of a standard intercept, which is near zero only because y is centred


def _unit_precision(units: Units) -> Float[Array, " D"]:
    """A precision of 1 for each centred and scaled column's coefficient, in the data's units."""
    return (units.x.scaler.scale / cast(Scaler, units.y).scale) ** 2


class LinearPosterior(Pytree):
    """q(β) = N(mean, covariance), q(τ) = Gamma(concentration, rate), and gammas for α.

    `coefficient_precision` `[D]` is E[α] and `noise_precision` is E[τ], or the fixed values.
    """

    mean: Float[Array, " D"]
    precision_factor: Float[Array, "D D"]
    coefficient_precision: Float[Array, " D"]
    noise_precision: Float[Array, ""]
    concentration: Float[Array, ""]
    reference: Float[Array, " D"]  # the coefficients that the sums are taken about
    noise_floor: Float[Array, ""]

    reports: ClassVar[Reports] = {
        "mean": reported(Units.coefficients, "mean"),
        "covariance": reported(Units.covariance, "covariance"),
        "precision": lambda q, units: units.standard_variance(units.precision(q.precision)),
        "coefficient_precision": lambda q, units: q.coefficient_precision * _unit_precision(units),
        "noise_precision": reported(Units.standard_variance, "noise_precision"),
        "concentration": None,
        "rate": reported(Units.variance, "rate"),
    }

    @property
    def covariance(self) -> Array:
        return gaussian.covariance(self.precision_factor)

    @property
    def precision(self) -> Array:
        return gaussian.precision(self.precision_factor)

    @property
    def rate(self) -> Array:
        return self.concentration / self.noise_precision


class _Shrunk(NamedTuple):
    """The coefficients that α is about: `matrix`ᵀ β + `shift`. A posterior holds α over `unit`."""

    matrix: Float[Array, "D D"]
    shift: Float[Array, " D"]
    log_det: Any
    unit: Any
    fixed: Any  # for each, whether its α is held

    def mean(self, q: LinearPosterior) -> Float[Array, " D"]:
        return einsum("de,d->e", self.matrix, q.mean) + self.shift

    def squares(self, q: LinearPosterior) -> Float[Array, " D"]:
        root = einsum("cd,de->ce", gaussian.root(q.precision_factor), self.matrix)
        return self.mean(q) ** 2 + (root**2).sum(0)

    def precision(self, alpha: Float[Array, " D"]) -> Float[Array, "D D"]:
        return einsum("cd,ed->ce", self.matrix * alpha[None], self.matrix)


class LinearRegression(Regression[ResidualSums, StudentMixture]):
    """y ~ N(x·β, 1/τ), with β_d ~ N(0, 1/α_d), α ~ Gamma(e0, f0) and τ ~ Gamma(a0, b0).

    With one α per feature, the coefficients that the data do not need shrink to zero. That is
    automatic relevance determination (Bishop and Tipping, 2000). A fit reads the rows twice: once
    for their units, and once for all its steps.

    By default α is about the centred and scaled columns, and spares the intercept. If α or f0 is a
    plain number, it is about every coefficient in the units of your data.

    Args:
        prior: "ard" learns one α per feature, and "shared" one for all.
        noise_precision: Fixes τ.
        prior_precision: Fixes α, a scalar or `[D]`.
        prior_concentration: a0.
        prior_rate: b0.
        hyperprior_concentration: e0.
        hyperprior_rate: f0.

    >>> vbdr.fit(vbdr.LinearRegression(prior="ard"), data, key).posterior.mean.shape
    (2,)
    """

    single_pass: ClassVar[bool] = True

    prior: str = static(default="ard")
    noise_precision: Any = None
    prior_precision: Any = None
    prior_concentration: Any = 1e-6
    prior_rate: Any = Standard(1e-6)
    hyperprior_concentration: Any = 1e-6
    hyperprior_rate: Any = Standard(1e-6)

    prior_units: ClassVar[Conversions] = {
        "noise_precision": Units.variance,
        "prior_rate": Units.standard_variance,
    }
    draw_units: ClassVar[Conversions] = {
        "coefficients": Units.coefficients,
        "noise_scale": Units.noise,
    }

    def __post_init__(self) -> None:
        checks.choice("prior", self.prior, ("ard", "shared"))
        for name, value in list(vars(self).items()):
            if name != "prior":
                check = checks.positive if name.endswith("precision") else checks.given
                plain = name.endswith("concentration")
                self._set(
                    **{name: check(name, value) if plain else checks.prior(check, name, value)}
                )

    def _check(self, data: Data, posterior: LinearPosterior | None) -> None:
        checks.plain_regression(self, data, posterior, LinearPosterior, lambda q: q.mean)
        checks.shape("prior_precision", self.prior_precision, (), data.x.shape[1:])
        for name, value in vars(self).items():
            if name not in ("prior", "prior_precision"):
                checks.shape(name, value, ())

    def _shrunk(self, like: Float[Array, " D"]) -> _Shrunk:
        units, width = self._units, len(like)
        none, zeros = np.zeros(width, bool), jnp.zeros_like(like)
        if units is None or units.x.mixing is None:
            return _Shrunk(jnp.eye(width, dtype=like.dtype), zeros, 0, 1, none)
        learned = self.prior_precision is None
        if self._is_in_data_units("hyperprior_rate" if learned else "prior_precision"):
            log_det = units.x.log_det + width * jnp.log(cast(Scaler, units.y).scale)
            matrix, unit = units.noise(units.x.matrix), _unit_precision(units)
            return _Shrunk(matrix, units.coefficients(zeros), log_det, unit, none)
        fixed = self._constant_columns(width) & learned
        return _Shrunk(units.x.mixing.matrix, zeros, units.x.mixing.log_det, 1, fixed)

    def _precisions(self, held: Float[Array, " D"], tau: Float[Array, ""]) -> tuple[Array, Array]:
        """α and τ, from those that a posterior holds."""
        shrunk = self._shrunk(held)
        alpha = jnp.where(shrunk.fixed, _CONSTANT_PRECISION, held * shrunk.unit)
        if self.prior_precision is not None:
            alpha = jnp.broadcast_to(unwrapped(self.prior_precision), alpha.shape)
        return alpha, tau if self.noise_precision is None else self.noise_precision

    def _start(self, sample: Block, key: Array) -> LinearPosterior:
        x, y, floor = sample.x.values, sample.y, noise_floor(sample.y)
        reference = gaussian.least_squares(x, y[None])[0]
        floor, shrunk = floor + rounding_variance((reference**2).sum()), self._shrunk(reference)
        # So weak a prior shrinks none of the coefficients, however nearly they cancel.
        sizes = (einsum("de,d->e", shrunk.matrix, reference) + shrunk.shift) ** 2
        sizes += (shrunk.matrix**2).sum(0) * ((y**2).mean() + floor)
        sizes = sizes if self.prior == "ard" else jnp.full_like(sizes, sizes.max())
        alpha, tau = self._precisions(1 / (sizes * shrunk.unit), 1 / (y.var() + floor))
        gram = tau * sample.x.gram(sample.weights[None])[0]
        factor = gaussian.factorize(gram + shrunk.precision(alpha))
        concentration = self.prior_concentration + sample.weights.sum() / 2
        held = alpha / shrunk.unit
        return LinearPosterior(reference, factor, held, tau, concentration, reference, floor)

    def _statistics(self, prepared: LinearPosterior, block: Block) -> ResidualSums:
        reference = jax.lax.stop_gradient(prepared.reference)[None]
        return ResidualSums.of(
            block.x, block.y[None] - block.x.linear(reference), block.weights[None]
        )

    def _about_mean(self, q: LinearPosterior, sums: ResidualSums) -> ResidualSums:
        return sums.moved((q.mean - jax.lax.stop_gradient(q.reference))[None])

    def _expected_square(self, q: LinearPosterior, sums: ResidualSums) -> Array:
        floor = jax.lax.stop_gradient(q.noise_floor) if self.noise_precision is None else 0
        spread = (sums.gram[0] * q.covariance).sum() + sums.count[0] * floor
        return self._about_mean(q, sums).square[0] + spread

    def _alpha_concentration(self, free: Float[Array, " D"]) -> Array:
        return self.hyperprior_concentration + (1 if self.prior == "ard" else free.sum()) / 2

    def _update(
        self, posterior: LinearPosterior, statistics: ResidualSums, step_size: Float[Array, ""]
    ) -> LinearPosterior:
        q, shrunk = posterior, self._shrunk(posterior.mean)
        alpha, tau = self._precisions(q.coefficient_precision, q.noise_precision)
        factor = gaussian.factorize(tau * statistics.gram[0] + shrunk.precision(alpha))
        pull = tau * self._about_mean(q, statistics).cross[0]
        pull -= einsum("de,e->d", shrunk.matrix, alpha * shrunk.mean(q))
        constants = jax.lax.stop_gradient({"reference": q.reference, "noise_floor": q.noise_floor})
        q = q.replace(
            mean=q.mean + gaussian.solve(factor, pull), precision_factor=factor, **constants
        )

        squares, free = shrunk.squares(q), jnp.asarray(~shrunk.fixed, tau.dtype)
        squares = squares if self.prior == "ard" else jnp.full_like(squares, (free * squares).sum())
        alpha = self._alpha_concentration(free) / (unwrapped(self.hyperprior_rate) + squares / 2)
        concentration = self.prior_concentration + statistics.count[0] / 2
        tau = concentration / (self.prior_rate + self._expected_square(q, statistics) / 2)
        alpha, tau = self._precisions(alpha / shrunk.unit, tau)
        return q.replace(
            coefficient_precision=alpha / shrunk.unit,
            noise_precision=tau,
            concentration=concentration,
        )

    def _extrapolate(
        self, new: LinearPosterior, old: LinearPosterior, momentum: Float[Array, ""]
    ) -> LinearPosterior:
        alpha = push_positive(new.coefficient_precision, old.coefficient_precision, momentum)
        return new.replace(coefficient_precision=alpha)

    def _objective(self, posterior: LinearPosterior, statistics: ResidualSums) -> Float[Array, ""]:
        q, shrunk = posterior, self._shrunk(posterior.mean)
        alpha, tau = self._precisions(q.coefficient_precision, q.noise_precision)
        log_alpha, log_tau, divergence = jnp.log(alpha), jnp.log(tau), 0.0 * tau
        if self.noise_precision is None:
            log_tau += gamma.digamma_remainder(q.concentration)
            prior = (self.prior_concentration, self.prior_rate)
            divergence += gamma.divergence(q.concentration, q.rate, *prior)
        if self.prior_precision is None:
            free = jnp.asarray(~shrunk.fixed, tau.dtype)
            shape = self._alpha_concentration(free)
            log_alpha += free * gamma.digamma_remainder(shape)
            prior = (self.hyperprior_concentration, unwrapped(self.hyperprior_rate))
            total = (free * gamma.divergence(shape, shape / alpha, *prior)).sum()
            divergence += total if self.prior == "ard" else total / jnp.maximum(free.sum(), 1)
        normal = (alpha * shrunk.squares(q) - log_alpha - 1).sum()
        normal += gaussian.log_det(q.precision_factor) - 2 * shrunk.log_det
        fit = statistics.count[0] * (log_tau - LOG_2PI) - tau * self._expected_square(q, statistics)
        return (fit - normal) / 2 - divergence

    def _log_jacobian(self, statistics: ResidualSums) -> Array | None:
        if self._units is None:
            return None
        return -statistics.count[0] * jnp.log(cast(Scaler, self._units.y).scale)

    def _predict(self, posterior: LinearPosterior, x: Design) -> StudentMixture:
        q = posterior
        loc = x.linear(q.mean[None])
        spread = (x.linear(gaussian.root(q.precision_factor)) ** 2).sum(0)[None]
        # With learned noise the exact predictive is a t plus a normal. One t stands in for it.
        df = 2 * q.concentration if self.noise_precision is None else jnp.full_like(q.rate, jnp.inf)
        tau = self._precisions(q.coefficient_precision, q.noise_precision)[1]
        spread *= jnp.maximum(1 - 2 / df, 0.1)
        return StudentMixture.from_experts(jnp.zeros_like(loc), loc, 1 / tau, spread, df)

    def _draw(self, posterior: LinearPosterior, key: Array) -> dict[str, Array]:
        q, keys = posterior, jax.random.split(key)
        fixed = self.noise_precision is not None
        tau = q.noise_precision if fixed else gamma.draw(q.concentration, q.rate, keys[0])
        coefficients = q.mean + gaussian.noise(q.precision_factor, keys[1])
        return {"coefficients": coefficients, "noise_scale": tau**-0.5}

    def _log_density(self, draw: Draw, block: Block) -> Float[Array, "1 N"]:
        mean = block.x.linear(draw["coefficients"][None])
        return log_normal(draw, block, mean, draw["noise_scale"].reshape(1, 1))

    def _unconstrained(self, posterior: LinearPosterior, used: Int[Array, " U"]) -> Unconstrained:
        """Given α, which amounts to a choice of the features."""
        q, shrunk, learned = posterior, self._shrunk(posterior.mean), self.noise_precision is None
        alpha, tau = self._precisions(q.coefficient_precision, q.noise_precision)

        def draw(point: Point) -> Draw:
            scale = jnp.exp(-point.get("log_precision", jnp.log(tau)) / 2)
            added = q.noise_floor * learned
            return {"coefficients": point["coefficients"], "noise_scale": scale, ADDED: added}

        def log_prior(point: Point) -> Array:
            squares = alpha * shrunk.mean(q.replace(mean=point["coefficients"])) ** 2
            log_tau = point.get("log_precision", jnp.log(tau))
            of_noise = self.prior_concentration * log_tau - self.prior_rate * jnp.exp(log_tau)
            return of_noise - squares.sum() / 2

        noise = {"log_precision": jnp.log(tau)} if learned else {}
        return Unconstrained({"coefficients": q.mean} | noise, draw, log_prior)
