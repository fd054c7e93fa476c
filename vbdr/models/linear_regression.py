"""Bayesian linear regression with learned coefficient precisions."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from vbdr._base import checks
from vbdr._base.numerics import LOG_2PI, diagonal, diagonal_matrix, einsum, push_positive
from vbdr._base.pytree import Pytree, static
from vbdr.block import Block
from vbdr.data import Data
from vbdr.engine.model import Model
from vbdr.experts.residuals import ResidualSums, noise_floor
from vbdr.families import gamma, gaussian
from vbdr.predictive.mixture import StudentMixture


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

    @property
    def covariance(self) -> Array:
        return gaussian.covariance(self.precision_factor)

    @property
    def precision(self) -> Array:
        return gaussian.precision(self.precision_factor)

    @property
    def rate(self) -> Array:
        return self.concentration / self.noise_precision


class LinearRegression(Model[LinearPosterior, ResidualSums, LinearPosterior, StudentMixture]):
    """y ~ N(x·β, 1/τ), with β_d ~ N(0, 1/α_d), α ~ Gamma(e0, f0) and τ ~ Gamma(a0, b0).

    With one α per feature, the coefficients that the data do not need shrink to zero. That is
    automatic relevance determination (Bishop and Tipping, 2000). A fit reads the rows only once.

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
    prior_rate: Any = 1e-6
    hyperprior_concentration: Any = 1e-6
    hyperprior_rate: Any = 1e-6

    def __post_init__(self) -> None:
        checks.choice("prior", self.prior, ("ard", "shared"))
        for name, value in list(vars(self).items()):
            if name != "prior":
                check = checks.positive if name.endswith("precision") else checks.given
                self._set(**{name: check(name, value)})

    def check(self, data: Data, posterior: LinearPosterior | None = None) -> None:
        checks.plain_regression(self, data, posterior, LinearPosterior, lambda q: q.mean)
        checks.shape("prior_precision", self.prior_precision, (), data.x.shape[1:])
        for name, value in vars(self).items():
            if name not in ("prior", "prior_precision"):
                checks.shape(name, value, ())

    def _precisions(self, alpha: Float[Array, " D"], tau: Float[Array, ""]) -> tuple[Array, Array]:
        if self.prior_precision is not None:
            alpha = jnp.broadcast_to(self.prior_precision, alpha.shape)
        return alpha, tau if self.noise_precision is None else self.noise_precision

    def start(self, sample: Block, key: Array) -> LinearPosterior:
        x, y, floor = sample.x.values, sample.y, noise_floor(sample.y)
        reference = gaussian.least_squares(x, y[None])[0]
        alpha = jnp.full(len(x), ((x**2).mean(1).min() + 1e-12) / ((y**2).mean() + floor))
        alpha, tau = self._precisions(alpha, 1 / (y.var() + floor))
        gram = tau * sample.x.gram(sample.weights[None])[0]
        factor = gaussian.factorize(gram + diagonal_matrix(alpha))
        concentration = self.prior_concentration + sample.weights.sum() / 2
        return LinearPosterior(reference, factor, alpha, tau, concentration, reference, floor)

    def statistics(self, prepared: LinearPosterior, block: Block) -> ResidualSums:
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

    def _alpha_concentration(self, width: int) -> Array:
        return self.hyperprior_concentration + (1 if self.prior == "ard" else width) / 2

    def update(
        self, posterior: LinearPosterior, statistics: ResidualSums, step_size: Float[Array, ""]
    ) -> LinearPosterior:
        q = posterior
        alpha, tau = self._precisions(q.coefficient_precision, q.noise_precision)
        factor = gaussian.factorize(tau * statistics.gram[0] + diagonal_matrix(alpha))
        pull = tau * self._about_mean(q, statistics).cross[0] - alpha * q.mean
        constants = jax.lax.stop_gradient({"reference": q.reference, "noise_floor": q.noise_floor})
        q = q.replace(
            mean=q.mean + gaussian.solve(factor, pull), precision_factor=factor, **constants
        )

        squares = q.mean**2 + diagonal(q.covariance)
        squares = squares if self.prior == "ard" else jnp.full_like(squares, squares.sum())
        alpha = self._alpha_concentration(len(squares)) / (self.hyperprior_rate + squares / 2)
        concentration = self.prior_concentration + statistics.count[0] / 2
        tau = concentration / (self.prior_rate + self._expected_square(q, statistics) / 2)
        alpha, tau = self._precisions(alpha, tau)
        return q.replace(
            coefficient_precision=alpha, noise_precision=tau, concentration=concentration
        )

    def extrapolate(
        self, new: LinearPosterior, old: LinearPosterior, momentum: Float[Array, ""]
    ) -> LinearPosterior:
        alpha = push_positive(new.coefficient_precision, old.coefficient_precision, momentum)
        return new.replace(coefficient_precision=alpha)

    def objective(self, posterior: LinearPosterior, statistics: ResidualSums) -> Float[Array, ""]:
        q, width = posterior, len(posterior.mean)
        alpha, tau = self._precisions(q.coefficient_precision, q.noise_precision)
        log_alpha, log_tau, divergence = jnp.log(alpha), jnp.log(tau), 0.0 * tau
        if self.noise_precision is None:
            log_tau += gamma.digamma_remainder(q.concentration)
            prior = (self.prior_concentration, self.prior_rate)
            divergence += gamma.divergence(q.concentration, q.rate, *prior)
        if self.prior_precision is None:
            shape = self._alpha_concentration(width)
            log_alpha += gamma.digamma_remainder(shape)
            prior = (self.hyperprior_concentration, self.hyperprior_rate)
            each = gamma.divergence(shape, shape / alpha, *prior)
            divergence += each.sum() if self.prior == "ard" else each.mean()
        squares = q.mean**2 + diagonal(q.covariance)
        normal = (alpha * squares - log_alpha - 1).sum() + gaussian.log_det(q.precision_factor)
        fit = statistics.count[0] * (log_tau - LOG_2PI) - tau * self._expected_square(q, statistics)
        return (fit - normal) / 2 - divergence

    def predicts_by_row(self) -> bool:
        return True

    def predict(
        self, posterior: LinearPosterior, x: Any, gate_x: Float[Array, "N G"] | None
    ) -> StudentMixture:
        q = posterior
        loc = einsum("nd,d->n", x, q.mean)[None]
        spread = (einsum("ed,nd->ne", gaussian.root(q.precision_factor), x) ** 2).sum(1)[None]
        # With learned noise the exact predictive is a t plus a normal. One t stands in for it.
        df = 2 * q.concentration if self.noise_precision is None else jnp.full_like(q.rate, jnp.inf)
        tau = self._precisions(q.coefficient_precision, q.noise_precision)[1]
        spread *= jnp.maximum(1 - 2 / df, 0.1)
        return StudentMixture.from_experts(jnp.zeros_like(loc), loc, 1 / tau, spread, df)

    def draw(self, posterior: LinearPosterior, key: Array) -> dict[str, Array]:
        q, keys = posterior, jax.random.split(key)
        fixed = self.noise_precision is not None
        tau = q.noise_precision if fixed else gamma.draw(q.concentration, q.rate, keys[0])
        coefficients = q.mean + gaussian.noise(q.precision_factor, keys[1])
        return {"coefficients": coefficients, "noise_scale": tau**-0.5}
