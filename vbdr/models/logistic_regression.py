"""Bayesian logistic regression by black-box variational inference."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import Float, Int

from vbdr._base import checks, linalg
from vbdr._base.jax_internals import is_traced
from vbdr._base.numerics import diagonal, diagonal_matrix, einsum, identity
from vbdr._base.programs import jit
from vbdr._base.pytree import Pytree, static
from vbdr._base.rowwise import map_rows
from vbdr._base.standard import Standard
from vbdr.block import Block, Design
from vbdr.data import Data
from vbdr.engine.model import GradientModel, Total, decaying_rate
from vbdr.engine.standardising import Conversions
from vbdr.engine.state import Totals
from vbdr.engine.unconstrained import Draw, Point, Unconstrained
from vbdr.families import gaussian, logistic_normal
from vbdr.models.regression import Regression
from vbdr.predictive.bernoulli import Bernoulli
from vbdr.units.maps import Survey, Units
from vbdr.units.scaled import Reports, reported, split


class LogisticPosterior(Pytree):
    """q(β) = N(mean, covariance), with covariance = scale_factor scale_factorᵀ.

    The optimiser's `parameters` are relative to a rough Laplace approximation (`origin` and
    `basis`), so that one learning rate suits any number of rows and any units.
    """

    parameters: dict[str, Array]
    origin: Float[Array, " D"]
    basis: Float[Array, "D D"]

    reports: ClassVar[Reports] = {
        "parameters": None,
        "mean": reported(Units.coefficients, "mean"),
        "covariance": reported(Units.covariance, "covariance"),
        "scale_factor": lambda q, units: linalg.lower_root(units.slopes(q.scale_factor.T).T),
    }

    @property
    def mean(self) -> Array:
        origin, basis = jax.lax.stop_gradient((self.origin, self.basis))
        return origin + einsum("...de,...e->...d", basis, self.parameters["shift"])

    @property
    def scale_factor(self) -> Array:
        raw = self.parameters["factor"]
        lower = jnp.tril(raw, -1) / raw.shape[-1] ** 0.5 + diagonal_matrix(jnp.exp(diagonal(raw)))
        return einsum("...de,...ef->...df", jax.lax.stop_gradient(self.basis), lower)

    @property
    def covariance(self) -> Array:
        return gaussian.precision(self.scale_factor)


class LogisticRegression(Regression[Array, Bernoulli], GradientModel[Any, Array, Any, Bernoulli]):
    """P(y = 1) = sigmoid(x·β), with β ~ N(0, I/λ) and a full-covariance Gaussian posterior.

    An optimiser follows a Monte Carlo estimate of the ELBO's gradient: the pathwise one (Titsias
    and Lázaro-Gredilla, 2014), or the score-function one (Ranganath, Gerrish and Blei, 2014). The
    ELBO that is reported comes from quadrature.

    Args:
        gradient: The estimator: "pathwise", or "score" (with a leave-one-out baseline).
        prior_precision: λ, a scalar or `[D]`. The default gives each standard coefficient a
            standard deviation of 2.5. A plain number is in the units of your data.
        num_draws: Draws of β per step.
        optimizer: An optax optimiser. The default is Adam with a decaying rate.

    >>> classifier = vbdr.LogisticRegression()
    >>> result = vbdr.fit(classifier, vbdr.Data(data.x, data.y > 0), key)
    >>> vbdr.predict(classifier, result.posterior, data.x[:3]).mean().shape
    (3,)
    """

    noisy: ClassVar[bool] = True

    gradient: str = static(default="pathwise")
    prior_precision: Any = Standard(0.16)
    num_draws: int = static(default=32)
    optimizer: optax.GradientTransformation | None = static(default=None)

    prior_units: ClassVar[Conversions] = {"prior_precision": Units.standard_precision}
    draw_units: ClassVar[Conversions] = {"coefficients": Units.coefficients}

    def __post_init__(self) -> None:
        checks.choice("gradient", self.gradient, ("pathwise", "score"))
        checks.optimizer(self.optimizer)
        self._set(
            prior_precision=checks.prior(checks.given, "prior_precision", self.prior_precision),
            num_draws=checks.count("num_draws", self.num_draws, 1 + (self.gradient == "score")),
        )

    def _check(self, data: Data, posterior: LogisticPosterior | None) -> None:
        checks.plain_regression(self, data, posterior, LogisticPosterior, lambda q: q.origin)
        checks.shape("prior_precision", self.prior_precision, (), data.x.shape[1:])
        readable = not is_traced(data.y) and getattr(data.y, "is_fully_addressable", True)
        if readable and not np.isin(np.asarray(data.y), (0, 1)).all():
            raise ValueError("y must hold only 0 and 1 for LogisticRegression.")

    def units_from(self, survey: Survey) -> Units:
        return Units(survey.experts.x)

    def _linked(self, y: np.ndarray) -> np.ndarray:
        return y - 0.5

    def row_cost(self, data: Data) -> int:
        return 2 * (self.num_draws + data.x.shape[1]) + 64

    def make_optimizer(self, num_steps: int | None) -> optax.GradientTransformation:
        return self.optimizer or optax.adam(decaying_rate(0.1, num_steps), b2=0.99)

    def _start(self, sample: Block, key: Array) -> LogisticPosterior:
        x, total = sample.x, sample.weights.sum()
        prior = gaussian.as_matrix(self.prior_precision, x.width)
        # The sample knows no more than its own rows, however many it stands for.
        weights = jnp.minimum(sample.weights, 1)

        def curvature(mean: Array, weights: Array) -> tuple[Array, Array]:
            p = jax.nn.sigmoid(x.linear(mean[None]))
            return p, x.gram(weights[None] * (p * (1 - p) + 1e-3))[0] + prior

        def newton(_: int, mean: Array) -> Array:
            p, hessian = curvature(mean, weights)
            slope = x.moment(weights[None] * (sample.y[None] - p))[0] - einsum(
                "de,e->d", prior, mean
            )
            return mean + gaussian.solve(gaussian.factorize(hessian), slope)

        origin = jax.lax.fori_loop(0, 8, newton, jnp.zeros(x.width, total.dtype))
        spread = gaussian.covariance(gaussian.factorize(curvature(origin, weights)[1]))
        # The mean may have the sample's error to travel. The spread starts at the full data's.
        shrink = 0.5 * jnp.log(weights.sum() / total) * identity(x.width, total)
        parameters = {"shift": jnp.zeros_like(origin), "factor": shrink}
        return LogisticPosterior(parameters, origin, gaussian.factorize(spread))

    def _update(
        self,
        posterior: LogisticPosterior,
        statistics: Float[Array, ""],
        step_size: Float[Array, ""],
    ) -> LogisticPosterior:
        constants = jax.lax.stop_gradient((posterior.origin, posterior.basis))
        return LogisticPosterior(posterior.parameters, *constants)

    def _prepare(self, posterior: LogisticPosterior) -> tuple[Array, Array]:
        return posterior.mean, posterior.scale_factor

    def _statistics(self, prepared: tuple[Array, Array], block: Block) -> Array:
        mean, deviation = _logit_moments(prepared, block.x.values)
        expected = block.y * mean - logistic_normal.expected_softplus(mean, deviation**2)
        # Under jit a label that is not 0 or 1 cannot raise, so it shows in the status.
        valid = (block.weights == 0) | ((block.y >= 0) & (block.y <= 1))
        return (block.weights * jnp.where(valid, expected, jnp.nan)).sum()

    def _objective(
        self, posterior: LogisticPosterior, statistics: Float[Array, ""]
    ) -> Float[Array, ""]:
        mean, width = posterior.mean, len(posterior.origin)
        second = posterior.covariance + mean[:, None] * mean[None]
        squares = (gaussian.as_matrix(self.prior_precision, width) * second).sum()
        log_det = gaussian.log_det_of(self.prior_precision, width)
        return (
            statistics - (squares - width - log_det - gaussian.log_det(posterior.scale_factor)) / 2
        )

    def gradient_at(
        self, posterior: Any, total: Total, key: Array
    ) -> tuple[Totals, dict[str, Array]]:
        white, draws = _draws(self, split(posterior)[0], key)
        totals, likelihood = total(_sums_at_draws, (self.prepare(posterior), draws))
        return totals, _estimate(self, posterior, white, draws, likelihood)

    def _predict(self, posterior: LogisticPosterior, x: Design) -> Bernoulli:
        def predict_rows(x: Array) -> Array:
            mean, deviation = _logit_moments(self._prepare(posterior), x.T)
            log_odds = [logistic_normal.log_expected_sigmoid(m, deviation) for m in (mean, -mean)]
            return log_odds[0] - log_odds[1]

        return Bernoulli(map_rows(predict_rows, x.values.T, 256 + x.width))

    def _draw(self, posterior: LogisticPosterior, key: Array) -> dict[str, Array]:
        white = jax.random.normal(key, posterior.origin.shape, posterior.origin.dtype)
        return {"coefficients": posterior.mean + einsum("de,e->d", posterior.scale_factor, white)}

    def _log_density(self, draw: Draw, block: Block) -> Float[Array, "1 N"]:
        logits = block.x.linear(draw["coefficients"][None])
        return -jax.nn.softplus((1 - 2 * block.y[None]) * logits)

    def _unconstrained(self, posterior: LogisticPosterior, used: Int[Array, " U"]) -> Unconstrained:
        prior = gaussian.as_matrix(self.prior_precision, len(posterior.origin))

        def log_prior(point: Point) -> Array:
            return -einsum("d,de,e->", point["coefficients"], prior, point["coefficients"]) / 2

        return Unconstrained({"coefficients": posterior.mean}, dict, log_prior)


def _logit_moments(
    prepared: tuple[Array, Array], x: Float[Array, "D N"]
) -> tuple[Float[Array, " N"], Float[Array, " N"]]:
    variance = (einsum("de,dn->en", prepared[1], x) ** 2).sum(0)
    return einsum("d,dn->n", prepared[0], x), jnp.sqrt(variance + 1e-20)


def _place(posterior: LogisticPosterior, white: Float[Array, "S D"]) -> Float[Array, "S D"]:
    return posterior.mean[None] + einsum("de,se->sd", posterior.scale_factor, white)


@jit()
def _draws(
    model: LogisticRegression, posterior: LogisticPosterior, key: Array
) -> tuple[Array, Array]:
    white = jax.random.normal(key, (model.num_draws, len(posterior.origin)), posterior.origin.dtype)
    return white, _place(posterior, white)


def _sums_at_draws(
    model: LogisticRegression, argument: tuple[Any, Array], block: Block
) -> tuple[Totals, Array]:
    """The usual sums, and each draw's log-likelihood (score) or its gradient (pathwise)."""
    prepared, draws = argument
    prepared, units = split(prepared)
    block = model.standard_block(units, block)
    logits, y, weights = block.x.linear(draws), block.y[None], block.weights[None]
    if model.gradient == "score":
        likelihood = (weights * (y * logits - jax.nn.softplus(logits))).sum(1)
    else:
        likelihood = block.x.moment(weights * (y - jax.nn.sigmoid(logits)))
    return Totals(weights.sum(), model._statistics(prepared, block)), likelihood


@jit()
def _estimate(
    model: LogisticRegression,
    scaled: Any,
    white: Float[Array, "S D"],
    draws: Float[Array, "S D"],
    likelihood: Array,
) -> dict[str, Array]:
    model, posterior, _ = model.opened(scaled)
    pull = einsum("sd,de->se", draws, gaussian.as_matrix(model.prior_precision, draws.shape[1]))

    def pathwise(q: LogisticPosterior) -> Array:
        slopes = likelihood - pull
        return (slopes * _place(q, white)).sum(1).mean() + gaussian.log_det(q.scale_factor) / 2

    def score(q: LogisticPosterior) -> Array:
        reward = likelihood + 0.5 * (white**2 - pull * draws).sum(1)
        # A leave-one-out baseline is the mean's, times S/(S − 1).
        advantage = (reward - reward.mean()) / (model.num_draws - 1)
        standard = einsum("de,se->sd", gaussian.root(q.scale_factor), draws - q.mean[None])
        log_q = -0.5 * ((standard**2).sum(1) + gaussian.log_det(q.scale_factor))
        return (advantage * log_q).sum()

    return jax.grad(pathwise if model.gradient == "pathwise" else score)(posterior).parameters
