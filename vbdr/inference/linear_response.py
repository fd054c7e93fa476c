"""Posterior covariance that accounts for not knowing which expert made each row.

Mean-field inference treats the assignments as independent of the parameters, so its intervals
run narrow. The Hessian of the log posterior with the assignments summed out does not. By Louis's
identity it is the complete-data information less the variance of the complete-data score. It is
computed once, on the host, in float64.
"""

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple, cast

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from scipy import linalg, sparse, special

from vbdr._base.pytree import Pytree
from vbdr.data import GROUPS, Data
from vbdr.engine.rows.sweep import weights_of
from vbdr.engine.verbs import responsibilities
from vbdr.experts.heteroscedastic import HeteroscedasticPosterior
from vbdr.experts.linked_posterior import GLMMPosterior, GLMPosterior
from vbdr.experts.mixed_effects import MixedEffectsPosterior
from vbdr.experts.normal_gamma import NormalGammaPosterior
from vbdr.experts.scalar_noise import ScalarNoise
from vbdr.experts.spike_slab import SpikeSlabPosterior
from vbdr.experts.student import StudentPosterior
from vbdr.families import gaussian
from vbdr.gates.dirichlet import DirichletPosterior
from vbdr.gates.softmax import SoftmaxPosterior
from vbdr.inference import likelihoods, linked
from vbdr.inference.grouped import GroupInformation, add_by_group
from vbdr.inference.likelihoods import Draws, Likelihood, Terms, WithEffects
from vbdr.inference.standard_problem import in_data_units, opened, standard_rows
from vbdr.models.mixture import MixturePosterior
from vbdr.models.mixture_of_experts import MixtureOfExperts

_BLOCK = 2048
_MOST_MISSING = 0.99  # of the information in any direction: intervals widen tenfold at most
_MOST_CLUSTERS, _MOST_CLUSTER_WORK = 200, 2 * 10**9  # further groups are dealt among these
_MOST_LEVERAGE = 0.9
NEEDS_BUILT_IN = (
    "Corrected uncertainty needs a MixtureOfExperts with a scalar y and built-in parts."
)
_LIKELIHOODS: dict[type, type[Likelihood]] = {
    StudentPosterior: likelihoods.Student,
    NormalGammaPosterior: likelihoods.Gaussian,
    SpikeSlabPosterior: likelihoods.SpikeSlab,
    HeteroscedasticPosterior: likelihoods.Heteroscedastic,
    MixedEffectsPosterior: likelihoods.MixedEffects,
    GLMMPosterior: linked.LinkedWithEffects,
    GLMPosterior: linked.Linked,
}


class GaussianSummary(Pytree):
    """A Gaussian over the experts in use. Each has a row in `mean`.

    A row is γ (G) and then the expert's own parameters, which for a Gaussian are β (D) and ln τ.
    Its covariance is `root` rootᵀ, over the flattened rows, or block by block if `root` is
    `[K, width, width]`. `identified` is False if some direction had to be capped. If the
    covariance was estimated from groups of rows, it has `df` degrees of freedom.
    """

    experts: Int[np.ndarray, " used"]
    shares: Float[np.ndarray, " used"]
    mean: Float[np.ndarray, "used width"]
    root: np.ndarray
    gate_width: int
    identified: bool
    df: float | None = None

    def values(
        self, white: Float[np.ndarray, "draws used width"]
    ) -> Float[np.ndarray, "draws used width"]:
        """The rows for standard normal `white`."""
        if self.root.ndim == 3:
            return self.mean + np.einsum("kij,skj->ski", self.root, white)
        return self.mean + (white.reshape(len(white), -1) @ self.root.T).reshape(white.shape)

    def draws(self, white: Float[np.ndarray, "draws used width"]) -> dict[str, np.ndarray]:
        """The same by name, for Gaussian experts."""
        flat = self.values(white)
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
    likelihood: Likelihood
    shares: Float[np.ndarray, " used"]
    num_groups: int | None  # of which each has one class
    gate_mean: Float[np.ndarray, "used G"]
    gate_prior: Float[np.ndarray, "G G"]
    follows_x: bool

    @property
    def mean(self) -> Float[np.ndarray, "used width"]:
        return np.c_[self.gate_mean, self.likelihood.mean()]

    def summary(self, root: np.ndarray, identified: bool) -> GaussianSummary:
        used, width = self.likelihood.used, len(self.gate_prior)
        return GaussianSummary(used, self.shares, self.mean, root, width, identified)


def experts_in_use(sizes: Float[np.ndarray, " K"]) -> Int[np.ndarray, " used"]:
    """The experts that hold at least one row's weight, largest first. There is always one."""
    return np.argsort(-sizes, kind="stable")[: max(1, (sizes >= 1).sum())]


def rows_per_expert(
    model: MixtureOfExperts, posterior: MixturePosterior, data: Data | None = None
) -> Float[np.ndarray, " K"]:
    """Experts with a gamma prior on their noise keep the count, and need no `data`."""
    if isinstance(model.experts, ScalarNoise):
        added = posterior.experts.concentration - model.experts.prior_concentration
        return 2 * np.asarray(added, float)
    rows = cast(Data, data)
    shares = np.asarray(responsibilities(model, rows, posterior), float)
    return np.asarray(weights_of(rows), float) @ shares


def _start(
    model: MixtureOfExperts, posterior: MixturePosterior, data: Data | None = None
) -> _Start:
    if not isinstance(model, MixtureOfExperts):
        raise TypeError(NEEDS_BUILT_IN)
    weigher, gate, _ = opened(model.gate, posterior.gate)
    gate = jax.tree.map(lambda a: np.asarray(a, float), gate)
    sizes = np.maximum(rows_per_expert(model, posterior, data), 0) + 1e-12
    used = experts_in_use(sizes)
    own, q, _ = opened(model.experts, posterior.experts)
    kind = next((_LIKELIHOODS[kind] for kind in _LIKELIHOODS if isinstance(q, kind)), None)
    if kind is None:
        raise TypeError(NEEDS_BUILT_IN)
    experts = kind(own, q, used), sizes[used] / sizes.sum(), model.num_groups
    if isinstance(gate, SoftmaxPosterior):
        prior = weigher.prior_precision(gate.prior_scale)
        prior = (
            np.asarray(prior.matrix, float)
            if isinstance(prior, gaussian.Precision)
            else np.diag(prior)
        )
        return _Start(*experts, np.asarray(gate.mean[used]), prior, True)
    if isinstance(gate, DirichletPosterior):  # constant weights are a softmax over a column of ones
        return _Start(*experts, np.log(gate.concentration[used, None]), np.full((1, 1), 0.1), False)
    raise TypeError(NEEDS_BUILT_IN)


def mean_field(model: MixtureOfExperts, posterior: MixturePosterior) -> GaussianSummary:
    """The uncorrected posterior of Gaussian experts, for fits too large to correct."""
    start, experts = _start(model, posterior), posterior.experts
    gate_roots = np.linalg.inv(np.asarray(posterior.gate.precision_factor, float)).swapaxes(1, 2)
    if isinstance(experts, NormalGammaPosterior):
        roots = np.linalg.inv(np.asarray(experts.precision_factor, float)).swapaxes(1, 2)
        roots *= np.sqrt(np.asarray(experts.rate / experts.concentration))[:, None, None]
    else:
        roots = np.stack([np.diag(row) for row in np.sqrt(np.asarray(experts.variance, float))])
    spread, used = np.asarray(experts.concentration, float) ** -0.5, start.likelihood.used
    root = np.stack([linalg.block_diag(gate_roots[k], roots[k], spread[k]) for k in used])
    return start.summary(root, False)


def corrected(model: MixtureOfExperts, data: Data, posterior: MixturePosterior) -> GaussianSummary:
    """In the standard coordinates of the fit, if it has any."""
    return _corrected(_start(model, posterior, data), standard_rows(model, data, posterior))


def corrected_draws(
    model: MixtureOfExperts, data: Data, posterior: MixturePosterior, key: Array, num_draws: int
) -> tuple[Draws, bool]:
    """Draws by name, and whether every direction was identified."""
    start = _start(model, posterior, data)
    summary = _corrected(start, standard_rows(model, data, posterior))
    white = np.asarray(jax.random.normal(key, (num_draws, *summary.mean.shape)))
    gate, experts = np.split(summary.values(white), [summary.gate_width], -1)
    draws = start.likelihood.named(experts, jax.random.fold_in(key, 1))
    draws = in_data_units(model.experts, posterior.experts, draws)
    if start.follows_x:
        of_gate = in_data_units(model.gate, posterior.gate, {"gate_coefficients": gate})
        return draws | of_gate, summary.identified
    return draws | {"weights": special.softmax(gate[..., 0], -1)}, summary.identified


def clustered(
    model: MixtureOfExperts, data: Data, posterior: MixturePosterior, groups: Int[np.ndarray, " N"]
) -> GaussianSummary:
    """The sandwich covariance, which holds however the rows within each group depend on each other.

    A group's score is scaled up by its leverage (Bell and McCaffrey, 2002). Where one group or
    the prior has all the information, no spread shows, and the model's own variance is kept.
    """
    start, data = _start(model, posterior, data), jax.tree.map(np.asarray, data)
    summary, size = _corrected(start, data), start.mean.size
    count = min(groups.max() + 1, np.clip(_MOST_CLUSTER_WORK // size**3, 30, _MOST_CLUSTERS))
    scores, leverages, covariance, prior = [], [], np.zeros((size, size)), np.eye(size)
    for cluster in range(count):
        rows = np.flatnonzero(groups % count == cluster)
        found = _information(start, jax.tree.map(lambda a, rows=rows: a[rows], data))
        own = summary.root.T @ (found.complete - found.missing).reshape(size, -1) @ summary.root
        scores.append(found.score.ravel() @ summary.root)
        leverages.append(own)
        prior -= own
    total = np.sum(scores, 0)  # not quite zero, since the estimate is not the likelihood's peak
    for score, own in zip(scores, leverages, strict=True):
        values, axes = np.linalg.eigh(own)
        score = axes @ ((score - own @ total) @ axes / np.sqrt(1 - values.clip(0, _MOST_LEVERAGE)))
        covariance += np.outer(score, score) + (axes * values.clip(0, 1) ** 4) @ axes.T
    root = _root(covariance + _root(prior) @ _root(prior).T)
    return summary.replace(root=summary.root @ root, df=float(count - 1))


def _root(matrix: np.ndarray) -> np.ndarray:
    values, axes = np.linalg.eigh(matrix)
    return axes * np.sqrt(values.clip(0))


def _corrected(start: _Start, data: Data) -> GaussianSummary:
    count, width = start.mean.shape
    complete, missing, _ = _information(start, data)
    of_gate = np.einsum("kl,gh->kglh", np.eye(count), start.gate_prior)
    priors = [of_gate, *start.likelihood.prior_information()]
    for block, prior in zip(_slices(prior.shape[1] for prior in priors), priors, strict=True):
        complete[:, block, :, block] += prior
    # A parameter that the experts share has a place in each one's row, and is one unknown.
    places = np.arange(count * width).reshape(count, width)
    places[:, width - start.likelihood.num_shared :] %= width
    places = np.unique(places.ravel(), return_inverse=True)[1]
    tie = sparse.csr_array((np.ones(len(places)), (places, np.arange(len(places)))))
    complete, missing = (tie @ (tie @ m.reshape(len(places), -1)).T for m in (complete, missing))

    unit = np.diag(complete) ** -0.5
    scaled = lambda matrix: matrix * unit[:, None] * unit[None]
    fractions, directions = linalg.eigh(
        scaled(missing), scaled(complete) + 1e-12 * np.eye(len(unit))
    )
    root = unit[:, None] * directions / np.sqrt(1 - np.minimum(fractions, _MOST_MISSING))
    # Rounding can turn or flip the directions, and would then change a key's draws.
    root = linalg.qr(root.T, mode="r")[0].T
    root *= np.sign(np.diag(root))
    root = np.pad(root[places], ((0, 0), (0, len(places) - len(root))))
    return start.summary(root, bool(fractions.max() < _MOST_MISSING))


def _slices(sizes: Iterable[int]) -> list[slice]:
    return [slice(*ends) for ends in itertools.pairwise(np.cumsum([0, *sizes]))]


def information(
    model: MixtureOfExperts, data: Data, posterior: MixturePosterior
) -> tuple[np.ndarray, np.ndarray]:
    """Complete and missing information. Their difference is minus the log-likelihood's Hessian."""
    start = _start(model, posterior, data)
    complete, missing, _ = _information(start, standard_rows(model, data, posterior))
    return complete.reshape(start.mean.size, -1), missing.reshape(start.mean.size, -1)


def _weighted_rows(data: Data) -> Iterator[Data]:
    """In blocks, without the rows of weight zero, which may hold anything."""
    data = jax.tree.map(np.asarray, data)
    kept = np.arange(data.num_rows) if data.weights is None else np.flatnonzero(data.weights)
    for first in range(0, len(kept), _BLOCK):
        yield jax.tree.map(lambda a, at=kept[first : first + _BLOCK]: a[at].astype(float), data)


class _Information(NamedTuple):
    complete: Float[np.ndarray, "used width used width"]
    missing: Float[np.ndarray, "used width used width"]
    score: Float[np.ndarray, "used width"]


class _Rows(NamedTuple):
    data: Data
    g: Float[np.ndarray, "N G"]
    weights: Float[np.ndarray, " N"]
    terms: Terms
    classes: Int[np.ndarray, " N"]  # the group whose class each row has, or −1 for its own


def _blocks_of(start: _Start, data: Data) -> Iterator[_Rows]:
    for rows in _weighted_rows(data):
        ones = np.ones((rows.num_rows, 1))
        x, w = (ones if array is None else array for array in (rows.x, rows.weights))
        g = (x if rows.gate_x is None else rows.gate_x) if start.follows_x else ones
        classes = rows.extras[GROUPS] if start.num_groups else -ones[:, 0]
        yield _Rows(rows, g, w.ravel(), start.likelihood.terms(rows, x), classes.astype(int))


def _classes(start: _Start, data: Data) -> tuple[np.ndarray, np.ndarray]:
    """Each group's weight and responsibilities. A last group, with no rows, has the code −1."""
    sums = np.zeros(((start.num_groups or 0) + 1, 3, len(start.shares)))
    for _, g, w, terms, classes in _blocks_of(start, data) if start.num_groups else ():
        each = np.broadcast_arrays(1.0, g @ start.gate_mean.T, terms.log_likelihood)
        add_by_group(sums, classes, w, np.stack(each, 1))
    weights = np.where(sums[:, 0] > 0, sums[:, 0], 1)
    return weights[:, 0], special.softmax(sums[:, 1] / weights + sums[:, 2], 1)


def _information(start: _Start, data: Data) -> _Information:
    likelihood, (count, width) = start.likelihood, start.mean.shape
    complete, missing = np.zeros((2, count, width, count, width))
    groups, total, size = None, np.zeros((count, width)), 0
    if isinstance(likelihood, WithEffects):
        num_groups, size = likelihood.q.effects.mean.shape
        groups = GroupInformation(num_groups, size, count, width)
    sizes, of_classes = _classes(start, data)
    class_scores = np.zeros((*of_classes.shape, width + size))

    def add_missing(codes: np.ndarray, r: np.ndarray, w: np.ndarray, scores: np.ndarray) -> None:
        """The variance of the score over the experts, for rows or for groups."""
        score, of_effects = np.split(scores, [width], -1)
        flat = ((np.sqrt(w)[:, None] * r)[..., None] * score).reshape(len(r), -1)
        missing[...] -= (flat.T @ flat).reshape(missing.shape)
        for k in range(count):
            missing[k, :, k] += ((w * r[:, k])[:, None] * score[:, k]).T @ score[:, k]
        if groups is not None:
            groups.add_missing(codes, r, w, score, of_effects)

    for rows, g, w, terms, classes in _blocks_of(start, data):
        logits, alone, share = g @ start.gate_mean.T, classes < 0, 1 / sizes[classes][:, None]
        gate, *blocks = _slices(design.shape[1] for design in (g, *terms.designs))
        r, p = special.softmax(logits + terms.log_likelihood, 1), special.softmax(logits, 1)
        r, codes = np.where(alone[:, None], r, of_classes[classes]), classes
        scores = np.empty((len(g), count, width + size))
        scores[..., gate] = (share * g)[:, None]
        for block, design, slope in zip(blocks, terms.designs, terms.scores, strict=True):
            scores[..., block] = slope[..., None] * design[:, None]
        if groups is not None:
            codes, v = cast(WithEffects, likelihood).groups(rows, terms.designs[0])
            scores[..., width:] = terms.scores[0][..., None] * v[:, None]
            groups.add_curvatures(codes, v, terms, blocks, r, w)
        add_missing(codes, r, w * alone, scores)
        add_by_group(class_scores, classes, w, scores)
        counts, of_gate = w[:, None] * r, w[:, None] * share
        total += np.einsum("nk,nkd->kd", counts, scores[..., :width])
        total[:, gate] -= (of_gate * p).T @ g

        flat = ((np.sqrt(of_gate) * p)[..., None] * g[:, None]).reshape(len(g), -1)
        complete[:, gate, :, gate] -= (flat.T @ flat).reshape(count, g.shape[1], count, -1)
        for k in range(count):
            complete[k, gate, k, gate] += (of_gate * p[:, k : k + 1] * g).T @ g
        _add_curvatures(terms, blocks, counts, complete, missing)
    if start.num_groups:
        codes = np.arange(start.num_groups)
        add_missing(codes, of_classes[:-1], np.ones(len(codes)), class_scores[:-1])
    if groups is not None:
        groups.take_from(complete, missing)
    return _Information(complete, missing, total)


def _add_curvatures(
    terms: Terms, blocks: list[slice], counts: np.ndarray, complete: np.ndarray, missing: np.ndarray
) -> None:
    """Whatever the observed curvature lacks counts as missing, so `complete` stays definite."""
    for (i, j), observed in terms.observed.items():
        assumed = terms.complete[i] * (i == j)
        for total, weights in (
            (complete, counts * assumed),
            (missing, counts * (assumed - observed)),
        ):
            for k in np.flatnonzero(weights.any(0)):
                gram = (weights[:, k, None] * terms.designs[i]).T @ terms.designs[j]
                total[k, blocks[i], k, blocks[j]] += gram
                total[k, blocks[j], k, blocks[i]] += gram.T * (i != j)
