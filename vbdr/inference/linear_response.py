"""Posterior covariance that accounts for not knowing which expert made each row.

Mean-field inference treats the assignments as independent of the parameters, so its intervals
run narrow. The Hessian of the log posterior with the assignments summed out does not. By Louis's
identity it is the complete-data information less the variance of the complete-data score. It is
computed once, on the host, in float64.
"""

from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy import linalg, special

from vbdr._base.pytree import Pytree
from vbdr.data import Data
from vbdr.experts.normal_gamma import NormalGammaPosterior
from vbdr.experts.scalar_noise import ScalarNoiseExperts
from vbdr.experts.spike_slab import SpikeSlabPosterior
from vbdr.families.truncated_normal import quadrature
from vbdr.gates.dirichlet import DirichletPosterior
from vbdr.gates.softmax import SoftmaxPosterior
from vbdr.models.mixture import MixtureOfExperts, MixturePosterior

_BLOCK = 2048
_MOST_MISSING = 0.99  # of the information in any direction: intervals widen tenfold at most


class GaussianSummary(Pytree):
    """A Gaussian over the experts in use. Each has a row [γ (G), β (D), ln τ] in `mean`.

    Its covariance is `root` rootᵀ, over the flattened rows, or block by block if `root` is
    `[K, width, width]`. `identified` is False if some direction had to be capped.
    """

    experts: Int[np.ndarray, " used"]
    shares: Float[np.ndarray, " used"]
    mean: Float[np.ndarray, "used width"]
    root: np.ndarray
    gate_width: int
    identified: bool

    def draws(self, white: Float[np.ndarray, "draws used width"]) -> dict[str, np.ndarray]:
        """Parameters for standard normal `white`, `[draws, *mean.shape]`."""
        if self.root.ndim == 3:
            flat = self.mean + np.einsum("kij,skj->ski", self.root, white)
        else:
            flat = self.mean + (white.reshape(len(white), -1) @ self.root.T).reshape(white.shape)
        return {
            "gate_coefficients": flat[..., : self.gate_width],
            "coefficients": flat[..., self.gate_width : -1],
            "noise_scale": np.exp(-flat[..., -1] / 2),
        }

    def covariance(self, first: int, second: int) -> Float[np.ndarray, "width width"]:
        """The covariance between the rows of two experts."""
        if self.root.ndim == 3:
            return self.root[first] @ self.root[second].T * (first == second)
        rows = self.root.reshape(*self.mean.shape, -1)
        return rows[first] @ rows[second].T


class _Start(NamedTuple):
    used: Int[np.ndarray, " used"]
    shares: Float[np.ndarray, " used"]
    mean: Float[np.ndarray, "used width"]
    gate_width: int
    prior_information: np.ndarray


def experts_in_use(sizes: Float[np.ndarray, " K"]) -> Int[np.ndarray, " used"]:
    """The experts that hold at least one row's weight, largest first. There is always one."""
    return np.argsort(-sizes, kind="stable")[: max(1, (sizes >= 1).sum())]


def _experts_of(model: MixtureOfExperts) -> ScalarNoiseExperts:
    return cast(ScalarNoiseExperts, model.experts)  # `_start` refuses any others


def rows_per_expert(
    model: MixtureOfExperts, posterior: MixturePosterior
) -> Float[np.ndarray, " K"]:
    added = posterior.experts.concentration - _experts_of(model).prior_concentration
    return 2 * np.asarray(added, float)


def _start(model: MixtureOfExperts, posterior: MixturePosterior) -> _Start:
    gate, experts = jax.tree.map(
        lambda a: np.asarray(a, float), (posterior.gate, posterior.experts)
    )
    if not isinstance(gate, SoftmaxPosterior | DirichletPosterior) or not isinstance(
        experts, NormalGammaPosterior | SpikeSlabPosterior
    ):
        raise TypeError(
            "Corrected uncertainty needs a MixtureOfExperts with a scalar y and built-in parts."
        )
    sizes = np.maximum(rows_per_expert(model, posterior), 0) + 1e-12
    used = experts_in_use(sizes)
    tau = (experts.concentration / experts.rate)[used]
    gate_mean: Any
    priors: Any
    if isinstance(gate, SoftmaxPosterior):
        gate_mean, gate_prior = gate.mean[used], np.diag(gate.prior_scale**-2)
    else:  # constant weights are a softmax over a column of ones
        gate_mean, gate_prior = np.log(gate.concentration[used, None]), np.full((1, 1), 0.1)
    if isinstance(experts, NormalGammaPosterior):
        shared = experts.prior.precision
        priors = tau[:, None, None] * (np.diag(shared) if shared.ndim == 1 else shared)
    else:
        # A feature that is mostly out keeps its mean-field variance, which its prior then sets.
        out = 1 / (experts.variance[used] + 1e-30)
        diagonals = np.where(experts.inclusion > 0.5, experts.prior.precision, out)
        priors = np.stack([np.diag(row) for row in diagonals])
    shape = float(_experts_of(model).prior_concentration)
    blocks = np.stack([linalg.block_diag(gate_prior, prior, shape) for prior in priors])
    mean = np.column_stack([gate_mean, experts.mean[used], np.log(tau)])
    return _Start(used, sizes[used] / sizes.sum(), mean, gate_mean.shape[1], blocks)


def num_parameters(model: MixtureOfExperts, posterior: MixturePosterior) -> int:
    return _start(model, posterior).mean.size


def mean_field(model: MixtureOfExperts, posterior: MixturePosterior) -> GaussianSummary:
    """The uncorrected posterior in the same form, for fits too large to correct."""
    start, experts = _start(model, posterior), posterior.experts
    gate_roots = np.linalg.inv(np.asarray(posterior.gate.precision_factor, float)).swapaxes(1, 2)
    if isinstance(experts, NormalGammaPosterior):
        roots = np.linalg.inv(np.asarray(experts.precision_factor, float)).swapaxes(1, 2)
        roots *= np.sqrt(np.asarray(experts.rate / experts.concentration))[:, None, None]
    else:
        roots = np.stack([np.diag(row) for row in np.sqrt(np.asarray(experts.variance, float))])
    spread = np.asarray(experts.concentration, float) ** -0.5
    root = np.stack([linalg.block_diag(gate_roots[k], roots[k], spread[k]) for k in start.used])
    return GaussianSummary(start.used, start.shares, start.mean, root, start.gate_width, False)


def corrected(model: MixtureOfExperts, data: Data, posterior: MixturePosterior) -> GaussianSummary:
    start = _start(model, posterior)
    complete, missing = information(model, data, posterior)
    complete += linalg.block_diag(*start.prior_information)
    unit = np.diag(complete) ** -0.5
    scaled = lambda matrix: matrix * unit[:, None] * unit[None]
    fractions, directions = linalg.eigh(
        scaled(missing), scaled(complete) + 1e-12 * np.eye(len(unit))
    )
    root = unit[:, None] * directions / np.sqrt(1 - np.minimum(fractions, _MOST_MISSING))
    identified = bool(fractions.max() < _MOST_MISSING)
    return GaussianSummary(start.used, start.shares, start.mean, root, start.gate_width, identified)


class _Latent(NamedTuple):
    """Each row's standardised residual s under each expert, `[rows, used]`."""

    log_likelihood: np.ndarray
    mean: np.ndarray
    square: np.ndarray
    covariance: tuple[np.ndarray, ...] | None = None  # Var s, Cov(s, s²) and Var s²


def _latent(rows: Data, mean: np.ndarray, scale: np.ndarray) -> _Latent:
    lower = (rows.y[:, None] - mean) / scale
    if (upper := rows.y_upper) is None:
        return _Latent(-np.log(scale) - lower**2 / 2, lower, lower**2)
    nodes, weights, log_mass = quadrature(lower, (np.asarray(upper)[:, None] - mean) / scale)
    average = lambda values: (weights * values).sum(-1)
    first, second = average(nodes), average(nodes**2)
    linear, quadratic = nodes - first[..., None], nodes**2 - second[..., None]
    covariance = tuple(map(average, (linear**2, linear * quadratic, quadratic**2)))
    exact = (rows.y == upper)[:, None]
    return _Latent(log_mass - exact * np.log(scale), first, second, covariance)


def information(
    model: MixtureOfExperts, data: Data, posterior: MixturePosterior
) -> tuple[np.ndarray, np.ndarray]:
    """Complete and missing information. Their difference is minus the log-likelihood's Hessian."""
    start = _start(model, posterior)
    count, width = start.mean.shape
    gate, slopes = slice(0, start.gate_width), slice(start.gate_width, -1)
    tau = np.exp(start.mean[:, -1])
    complete, missing = np.zeros((2, count, width, count, width))
    data = jax.tree.map(np.asarray, data)
    for first in range(0, data.num_rows, _BLOCK):
        rows = jax.tree.map(lambda a, at=first: a[at : at + _BLOCK].astype(float), data)
        ones = np.ones((rows.num_rows, 1))
        x = ones if rows.x is None else rows.x
        g = x if rows.gate_x is None else rows.gate_x
        g = ones if isinstance(posterior.gate, DirichletPosterior) else g
        w = ones if rows.weights is None else rows.weights[:, None]

        logits = g @ start.mean[:, gate].T
        latent = _latent(rows, x @ start.mean[:, slopes].T, tau**-0.5)
        rounding = tau * float(_experts_of(model).resolution) ** 2 / 24
        half_square = latent.square / 2 + rounding
        r = special.softmax(logits + latent.log_likelihood - rounding, axis=1)
        p = special.softmax(logits, axis=1)
        score = np.empty((len(g), count, width))
        score[..., gate], score[..., -1] = g[:, None], 0.5 - half_square
        score[..., slopes] = (np.sqrt(tau) * latent.mean)[..., None] * x[:, None]

        expected = (np.sqrt(w) * r)[..., None] * score
        flat = expected.reshape(len(g), -1)
        missing -= (flat.T @ flat).reshape(missing.shape)
        flat = ((np.sqrt(w) * p)[..., None] * g[:, None]).reshape(len(g), -1)
        complete[:, gate, :, gate] -= (flat.T @ flat).reshape(count, g.shape[1], count, -1)
        for k in range(count):
            share = w * r[:, k : k + 1]
            missing[k, :, k] += (share * score[:, k]).T @ score[:, k]
            complete[k, gate, k, gate] += (w * p[:, k : k + 1] * g).T @ g
            complete[k, slopes, k, slopes] += tau[k] * (share * x).T @ x
            complete[k, -1, k, -1] += share[:, 0] @ half_square[:, k]
            # This cross term is near zero at the optimum. On this side, `complete` stays definite.
            cross = share[:, 0] @ score[:, k, slopes]
            if latent.covariance is not None:  # not knowing y within its interval loses more
                first, both, second = (share * c[:, k : k + 1] for c in latent.covariance)
                missing[k, slopes, k, slopes] += tau[k] * (first * x).T @ x
                missing[k, -1, k, -1] += second.sum() / 4
                cross -= np.sqrt(tau[k]) * both[:, 0] @ x / 2
            missing[k, slopes, k, -1] += cross
            missing[k, -1, k, slopes] += cross
    return complete.reshape(count * width, -1), missing.reshape(count * width, -1)
