"""Each kind of expert as the corrected covariance needs it: derivatives on the host, in float64.

A row's log-likelihood ℓ depends on an expert's parameters through P predictors, such as the mean
and the log precision. Each predictor is linear in a block of parameters, with a design of its own.
"""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from scipy import linalg, special

from vbdr._base.pytree import float_type
from vbdr.data import GROUPS, Data
from vbdr.experts import random_effects
from vbdr.experts.base import Experts
from vbdr.experts.coefficients import CoefficientPrior, LearnedPrior
from vbdr.experts.grouping import RANDOM
from vbdr.experts.student import USUAL_DF
from vbdr.families.truncated_normal import quadrature

_LEFT_OF_PRIOR = 1e-3  # along a learned prior mean, so that a column of zeros still has a variance

Draws = dict[str, Any]


class Terms(NamedTuple):
    """Arrays that broadcast to `[rows, experts in use]`, listed by predictor."""

    log_likelihood: np.ndarray
    designs: list[np.ndarray]
    scores: list[np.ndarray]
    observed: dict[tuple[int, int], np.ndarray]  # minus the second derivatives, for i ≤ j
    complete: list[np.ndarray]  # the positive curvatures that mean-field inference goes by


class Likelihood(abc.ABC):
    """For the experts in `used`."""

    #: How many of an expert's last parameters all experts share.
    num_shared = 0

    def __init__(self, experts: Experts, posterior: Any, used: Int[np.ndarray, " used"]) -> None:
        self.given, self.used, self.width = posterior, used, posterior.mean.shape[1]
        self.experts: Any = experts
        self.q = jax.tree.map(lambda leaf: np.asarray(leaf, float), posterior)
        given = getattr(experts, "resolution", 0)
        if given is None:  # any that was found is part of the floor
            floor = (
                self.q.noise_floor if hasattr(self.q, "noise_floor") else self.q.prior.noise_floor
            )
            given = np.sqrt(12 * floor) * (getattr(experts, "prior_rate", None) is None)
        self.resolution = float(given)
        self.coefficients = np.asarray(self.q.mean, float)[used]

    @abc.abstractmethod
    def mean(self) -> Float[np.ndarray, "used width"]: ...

    @abc.abstractmethod
    def prior_information(self) -> list[np.ndarray]:
        """For each predictor's parameters, `[used, size, used, size]`."""

    @abc.abstractmethod
    def terms(self, rows: Data, x: np.ndarray) -> Terms: ...

    @abc.abstractmethod
    def named(self, values: Float[np.ndarray, "draws used width"], key: Array) -> Draws:
        """Draws of the parameters, under the names that the experts' own `draw` gives them."""

    def _independent(self, blocks: Any) -> np.ndarray:
        count, blocks = len(self.used), np.atleast_2d(blocks)
        blocks = np.broadcast_to(blocks, (count, *blocks.shape[-2:]))
        return linalg.block_diag(*blocks).reshape((count, blocks.shape[1]) * 2)

    def _exchangeable(self, prior: CoefficientPrior, learned: LearnedPrior) -> np.ndarray:
        """With the empty experts integrated out."""
        count, share = len(self.used), len(self.used) / len(self.q.mean)
        along, across = (np.asarray(p, float) for p in prior.precisions(learned, len(self.q.mean)))
        along = across @ np.linalg.solve(share * across + (1 - share) * along, along)
        return self._independent(across) + ((along - across) / count)[None, :, None]


def gaussian_terms(rows: Data, mean: np.ndarray, tau: np.ndarray, resolution: float) -> Terms:
    """For the predictors μ and ln τ, without their designs."""
    root, rounding = np.sqrt(tau), tau * resolution**2 / 24
    lower = (rows.y[:, None] - mean) * root
    if (upper := rows.y_upper) is None:
        log_likelihood, first, second = np.log(root) - lower**2 / 2, lower, lower**2
        spread = 0.0, 0.0, 0.0
    else:  # not knowing y within its interval loses the variance of its score
        nodes, weights, log_mass = quadrature(lower, (np.asarray(upper)[:, None] - mean) * root)
        average = lambda values: (weights * values).sum(-1)
        first, second = average(nodes), average(nodes**2)
        linear, quadratic = nodes - first[..., None], nodes**2 - second[..., None]
        spread = average(linear**2), average(linear * quadratic), average(quadratic**2)
        log_likelihood = log_mass + (rows.y == upper)[:, None] * np.log(root)
    half_square = second / 2 + rounding
    observed = {
        (0, 0): tau * (1 - spread[0]),
        (0, 1): root * (spread[1] / 2 - first),
        (1, 1): half_square - spread[2] / 4,
    }
    scores = [root * first, 0.5 - half_square]
    return Terms(log_likelihood - rounding, [], scores, observed, [tau, half_square])


class Gaussian(Likelihood):
    """The parameters are β and ln τ."""

    @property
    def tau(self) -> Float[np.ndarray, " used"]:
        return (self.q.concentration / self.q.rate)[self.used]

    def mean(self) -> Float[np.ndarray, "used width"]:
        return np.column_stack([self.coefficients, np.log(self.tau)])

    def prior_information(self) -> list[np.ndarray]:
        return [
            self._coefficient_prior(),
            self._independent(float(self.experts.prior_concentration)),
        ]

    def _coefficient_prior(self) -> np.ndarray:
        shared = self.q.prior.precision
        shared = np.diag(shared) if shared.ndim == 1 else shared
        information = self._independent(self.tau[:, None, None] * shared)
        if self.experts.prior_mean is None:  # then it says only that the experts are alike
            pairs, left = np.outer(self.tau, self.tau) / self.tau.sum(), _LEFT_OF_PRIOR
            if (
                self.experts.prior_precision is None
                and (own := self.q.prior.mean_precision) is not None
            ):
                left = own / (own + np.diag(shared) * self.tau.sum())
            information -= np.einsum("kl,de->kdle", pairs, shared * (1 - left))
        return information

    def terms(self, rows: Data, x: np.ndarray) -> Terms:
        terms = gaussian_terms(rows, x @ self.coefficients.T, self.tau, self.resolution)
        return terms._replace(designs=[x, np.ones((len(x), 1))])

    def named(self, values: Float[np.ndarray, "draws used width"], key: Array) -> Draws:
        scale = np.exp(-values[..., self.width] / 2)
        return {"coefficients": values[..., : self.width], "noise_scale": scale}


class SpikeSlab(Gaussian):
    def _coefficient_prior(self) -> np.ndarray:
        # A feature that is mostly out keeps its mean-field variance, which its prior then sets.
        out = 1 / (self.q.variance[self.used] + 1e-30)
        diagonals = np.where(self.q.inclusion > 0.5, self.q.prior.precision, out)
        return self._independent(np.stack([np.diag(row) for row in diagonals]))


class Student(Gaussian):
    """The parameters are β, ln τ and, if it was learned, ln ν."""

    def __init__(self, experts: Experts, posterior: Any, used: Int[np.ndarray, " used"]) -> None:
        super().__init__(experts, posterior, used)
        self.num_shared = int(self.experts.df is None)
        self.df = float(self.q.df if self.num_shared else self.experts.df)

    def mean(self) -> Float[np.ndarray, "used width"]:
        return np.c_[super().mean(), np.full((len(self.used), self.num_shared), np.log(self.df))]

    def prior_information(self) -> list[np.ndarray]:
        of_df = self._independent(self.df / USUAL_DF / len(self.used))
        return super().prior_information() + [of_df] * self.num_shared

    def terms(self, rows: Data, x: np.ndarray) -> Terms:
        df, tau, residual = self.df, self.tau, rows.y[:, None] - x @ self.coefficients.T
        distance = tau * (residual**2 + self.resolution**2 / 12) / df
        near, far, log = 1 / (1 + distance), distance / (1 + distance), np.log1p(distance)
        weight, half = tau * near * (1 + 1 / df), (df + 1) / 2
        gap = lambda order: special.polygamma(order, half) - special.polygamma(order, df / 2)
        scores = [weight * residual, 0.5 - half * far, (df * (gap(0) + far - log) - near) / 2]
        observed = {
            (0, 0): weight * (1 - 2 * tau * residual**2 * near / df),
            (0, 1): -scores[0] * near,
            (1, 1): half * far * near,
            (0, 2): scores[0] * (1 / (df + 1) - far),
            (1, 2): far * (df / 2 - half * near),
            (2, 2): -scores[2] - 0.5 - df**2 / 4 * gap(1) - far * (half * far - 1),
        }
        count, ones = 2 + self.num_shared, np.ones((len(x), 1))
        return Terms(
            np.log(tau) / 2 - half * log,
            [x, ones, ones][:count],
            scores[:count],
            {pair: value for pair, value in observed.items() if pair[1] < count},
            [weight, half * far, scores[2] ** 2][:count],
        )

    def named(self, values: Float[np.ndarray, "draws used width"], key: Array) -> Draws:
        df = np.exp(values[..., -1]) if self.num_shared else np.full(values.shape[:2], self.df)
        return super().named(values, key) | {"df": df}


class Heteroscedastic(Likelihood):
    """The parameters are β and δ."""

    def mean(self) -> Float[np.ndarray, "used width"]:
        return np.c_[self.coefficients, self.q.log_variance.mean[self.used]]

    def prior_information(self) -> list[np.ndarray]:
        return [
            self._exchangeable(self.experts.coefficient_prior, self.q.prior),
            self._exchangeable(self.experts.log_variance_prior, self.q.log_variance.prior),
        ]

    def terms(self, rows: Data, x: np.ndarray) -> Terms:
        tau = np.exp(np.clip(-x @ self.q.log_variance.mean[self.used].T, -200, 200))
        terms = gaussian_terms(rows, x @ self.coefficients.T, tau, self.resolution)
        return terms._replace(designs=[x, -x])

    def named(self, values: Float[np.ndarray, "draws used width"], key: Array) -> Draws:
        mean, spread = np.split(values, 2, -1)
        return {"coefficients": mean, "log_variance_coefficients": spread}


class WithEffects(Likelihood):
    """The terms hold the groups' effects at their means. `GroupInformation` frees them."""

    def groups(self, rows: Data, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's code, and its design for the group's standardised effects."""
        codes = rows.extras.get(GROUPS, np.full(len(x), -1)).astype(int)
        return codes, rows.extras.get(
            RANDOM, x[:, self.experts.random_columns]
        ) @ self.q.effects.scale

    def named(self, values: Float[np.ndarray, "draws used width"], key: Array) -> Draws:
        """Σ is an estimate, so the part of β's spread that comes from it has a t's tails."""
        draws, q, keys = super().named(values, key), self.given, jax.random.split(key)  # type: ignore[safe-super]
        root, coupling = np.asarray(q.root, float), self.q.effects.coupling
        df = float(random_effects.degrees_of_freedom(q.effects, q.root))
        stretch = np.sqrt(df / np.asarray(jax.random.chisquare(keys[0], df, (len(values), 1, 1))))
        change = np.zeros((len(values), *q.mean.shape))
        change[:, self.used] = draws["coefficients"] - self.coefficients
        between = np.tensordot(root, np.tensordot(coupling, coupling, ((0, 3), (0, 3))), 2)
        change += (stretch - 1) * np.tensordot(change, np.tensordot(between, root, (0, 0)), 2)
        draw = jax.vmap(random_effects.draw, (None, 0, 0))
        each = jnp.asarray(change, float_type(q)), jax.random.split(keys[1], len(values))
        return draws | {
            "coefficients": self.coefficients + change[:, self.used],
            "group_effects": draw(q.effects, *each),
        }


class MixedEffects(WithEffects, Gaussian):
    def _coefficient_prior(self) -> np.ndarray:
        return self._exchangeable(self.experts.coefficient_prior, self.q.prior.coefficients)

    def terms(self, rows: Data, x: np.ndarray) -> Terms:
        (codes, v), effects = self.groups(rows, x), self.q.effects
        known, size = (codes >= 0)[:, None], lambda v: (v**2).sum(1, keepdims=True)
        mean = x @ self.coefficients.T + known * (v * effects.mean[codes]).sum(1, keepdims=True)
        share = 1 / (1 + self.tau * size(v) * ~known)  # of a row's variance that is noise
        terms = gaussian_terms(rows, mean, self.tau * share, self.resolution)
        doubt = known * size(np.einsum("npq,nq->np", effects.root[codes], v))
        return Terms(
            terms.log_likelihood - self.tau * doubt / 2,
            [x, np.ones((len(x), 1))],
            [terms.scores[0], terms.scores[1] * share],
            {(i, j): value * share ** (i + j) for (i, j), value in terms.observed.items()},
            [terms.complete[0], terms.complete[1] * share**2],
        )
