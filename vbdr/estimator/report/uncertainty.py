"""The posterior covariance behind the summary, draws and bands.

A saved estimator has no rows to check draws against, so it keeps the normal approximation.

It has the variational mean, and the Hessian of the exact density with the coefficients' prior held
as it was learned. In no direction may it be over ten times as wide as the variational posterior.
Reaching that cap means that the fit is barely identified.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import linalg

from vbdr import Data, MixtureOfExperts, Status
from vbdr._base.deferred import Deferred
from vbdr._base.placement import led_by_host
from vbdr.estimator.blas import one_blas_thread
from vbdr.estimator.features.training import Training
from vbdr.estimator.prediction.average import Ensemble
from vbdr.estimator.response.base import Response
from vbdr.experts.spike_slab import SpikeSlabPosterior
from vbdr.inference import laplace
from vbdr.inference import target as exact
from vbdr.inference.gaussian_summary import GaussianSummary
from vbdr.inference.target import Target
from vbdr.models.mixture import MixturePosterior

_MOST_CORRECTED = 2000  # parameters; the correction costs rows × parameters²
_MOST_CORRECTION_WORK = 1e10  # a few seconds; beyond it, a sample of the rows stands in
_ROWS_PER_PARAMETER = 30  # in that sample, at least
_LEAST_INFORMATION = 0.01  # of the mean-field one in any direction: intervals widen tenfold at most
_MOST_CLUSTERS, _MOST_CLUSTER_WORK = 200, 2 * 10**9  # further groups are dealt among these
_MOST_LEVERAGE = 0.9
_BLOCK = 256  # rows; one size, so that no new length compiles


def posterior_uncertainty(
    summarised: Ensemble, response: Response, training: Training, seed: int
) -> Deferred[GaussianSummary] | None:
    """Autodiff takes a second to compile, which a fit that only predicts need not spend."""
    if training.y.shape[1] > 1 or summarised.members[0].status == Status.NOT_FINITE:
        return None
    return Deferred(lambda: _corrected(summarised, response, training, seed))


@led_by_host
def _corrected(
    summarised: Ensemble, response: Response, training: Training, seed: int
) -> GaussianSummary:
    summary = uncorrected_uncertainty(summarised)
    if summary.mean.size > _MOST_CORRECTED:
        return summary
    size = summary.mean.size
    most = max(int(_MOST_CORRECTION_WORK / size**2), _ROWS_PER_PARAMETER * size)
    if len(training.y) > most and not training.grouped:
        rows = np.random.default_rng([seed, 9]).choice(len(training.y), most, replace=False)
        weights = training.weights[rows] * training.weights.sum() / training.weights[rows].sum()
        training = training.take(rows).replace(weights=weights)
    with one_blas_thread():
        data = response.data(*summarised.designs.build(training.inputs), training)
        problem = _Problem.of(summarised, summary, data)
        information = problem.curvature(problem.rows, 1).information
        root, lowest = laplace.inverse_root(information, _LEAST_INFORMATION)
        problem, df = problem._replace(basis=problem.basis @ root), None
        if training.grouped:
            problem, df = _clustered(problem, training.units[training.weights > 0])
    root = problem.to_rows @ problem.basis
    root = np.pad(root, ((0, 0), (0, len(root) - root.shape[1])))
    return summary.replace(root=root, identified=lowest > _LEAST_INFORMATION, df=df)


def uncorrected_uncertainty(summarised: Ensemble) -> GaussianSummary:
    """The variational posterior as it is."""
    member, kept, wide = summarised.members[0], _real(summarised), lambda a: np.asarray(a, float)
    gate, q = member.posterior.gate, member.posterior.experts

    def moments(q: Any, kept: slice = kept) -> tuple[np.ndarray, np.ndarray]:
        factor = wide(q.precision_factor)[:, kept, kept]
        return wide(q.mean)[:, kept], np.linalg.inv(factor).swapaxes(1, 2)

    if hasattr(q, "further"):
        parts = [moments(q), *(moments(own, slice(None)) for own in q.further)]
    else:
        precision, spread = wide(q.concentration) / q.rate, wide(q.concentration) ** -0.5
        if isinstance(q, SpikeSlabPosterior):
            deviations = np.sqrt(wide(q.variance)[:, kept])
            first = wide(q.mean)[:, kept], np.stack([np.diag(row) for row in deviations])
        else:
            mean, root = moments(q)
            first = mean, root / np.sqrt(precision)[:, None, None]
        parts = [first, (np.log(precision)[:, None], spread[:, None, None])]
    means, roots = zip(moments(gate), *parts, strict=True)
    used, sizes = member.in_use, np.maximum(wide(member.sizes), 0) + 1e-12
    root = np.stack([linalg.block_diag(*(each[k] for each in roots)) for k in used])
    mean = np.hstack(means)[used]
    return GaussianSummary(used, sizes[used] / sizes.sum(), mean, root, means[0].shape[1], False)


class _Problem(NamedTuple):
    """The exact posterior about the fit. `to_rows` maps its points to a summary's rows."""

    target: Target
    rows: Data
    centre: Float[np.ndarray, " P"]
    basis: Float[np.ndarray, "P F"]
    to_rows: Float[np.ndarray, "R P"]

    @classmethod
    def of(cls, summarised: Ensemble, summary: GaussianSummary, data: Data) -> "_Problem":
        """Its basis is a root of the variational covariance, without the design's padding."""
        rows, fit = exact.weighted_rows(data), _with_fixed_prior(summarised)
        target = Target.of(*fit, summary.experts, exact.take(rows, np.arange(1)), _BLOCK)
        centre, _, jitter = exact.centre(target := target.cast(rows.y.dtype))
        points = centre + np.eye(len(centre) + 1, len(centre), -1)
        draws, kept = (
            exact.named(target, points, np.tile(jitter, (len(points), 1))),
            _real(summarised),
        )
        last = np.log(draws["dispersion"] if "dispersion" in draws else draws["noise_scale"] ** -2)
        each = np.dstack(
            [draws["gate_coefficients"][..., kept], draws["coefficients"][..., kept], last]
        )
        to_rows = (each[1:].astype(float) - each[0]).reshape(len(centre), -1).T
        # Its columns are orthonormal, but for the zeros of padding and of features left out.
        free = to_rows.any(0)
        root = to_rows.T[free] @ linalg.block_diag(*summary.root)
        basis = np.eye(len(centre))[:, free] @ np.linalg.cholesky(root @ root.T)
        return cls(target, rows, centre, basis, to_rows)

    def curvature(self, rows: Data, prior_weight: float) -> laplace.Curvature:
        blocks, weight = exact.in_blocks(rows, _BLOCK), self.target.prior_weight * prior_weight
        each = (
            self.target.replace(
                blocks=exact.take(blocks, np.array([i])), prior_weight=weight * (i == 0)
            )
            for i in range(len(blocks.y))
        )
        return laplace.curvature(each, self.centre, self.basis)


def _clustered(problem: _Problem, groups: Int[np.ndarray, " N"]) -> tuple[_Problem, float]:
    """The sandwich covariance, which holds however the rows within each group depend on each other.

    A group's score is scaled up by its leverage (Bell and McCaffrey, 2002). Where one group or
    the prior has all the information, no spread shows, and the model's own variance is kept.

    Where the model's own covariance is I, and group j has the score s_j and the information A_j,

        V = Σ_j (I − A_j)^−½ s_j s_jᵀ (I − A_j)^−½ + Σ_j A_j⁴ + (I − Σ_j A_j).
    """
    size = problem.basis.shape[1]
    count = min(groups.max() + 1, np.clip(_MOST_CLUSTER_WORK // size**3, 30, _MOST_CLUSTERS))
    members = (np.flatnonzero(groups % count == cluster) for cluster in range(count))
    found = [problem.curvature(exact.take(problem.rows, at), 0) for at in members if len(at)]
    total = sum(own.slope for own in found)  # not quite zero, since the fit is not the peak
    covariance = np.zeros((size, size))
    for _, score, own in found:
        values, axes = np.linalg.eigh(own)
        score = axes @ ((score - own @ total) @ axes / np.sqrt(1 - values.clip(0, _MOST_LEVERAGE)))
        covariance += np.outer(score, score) + (axes * values.clip(0, 1) ** 4) @ axes.T
    prior = _root(np.eye(size) - sum(own.information for own in found))
    root = _root(covariance + prior @ prior.T)
    return problem._replace(basis=problem.basis @ root), float(count - 1)


def _root(matrix: np.ndarray) -> np.ndarray:
    values, axes = np.linalg.eigh(matrix)
    return axes * np.sqrt(values.clip(0))


def _with_fixed_prior(summarised: Ensemble) -> tuple[MixtureOfExperts, MixturePosterior]:
    """Integrating out a learned precision leaves a t, whose curvature understates its spread."""
    model, posterior = summarised.model, summarised.members[0].posterior
    if hasattr(posterior.experts.prior, "precision"):
        experts = model.experts.replace(prior_precision=posterior.experts.prior.precision)
        model = model.replace(experts=experts)
    return model, posterior


def _real(summarised: Ensemble) -> slice:
    """Coefficients of the columns of zeros are independent of the rest, and are simply cut off."""
    return slice(-summarised.designs.padding or None)
