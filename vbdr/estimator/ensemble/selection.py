"""Variable selection on a working set of features.

A sweep over thousands of features costs N·K·D², though nearly all of them stay out. So the
mixture sees only the most promising ones. After each round every other feature is scored by the
update it would get, at a cost of N·K·D, and the best take the places of those left out.
"""

from typing import cast

import numpy as np
from scipy import special

from vbdr import Data, MixtureOfExperts, SoftmaxGate, responsibilities
from vbdr.estimator.ensemble import defaults
from vbdr.estimator.ensemble.grouping import discounted
from vbdr.estimator.ensemble.problem import Problem
from vbdr.estimator.ensemble.restarts import Fitter, Restart
from vbdr.estimator.ensemble.search import Found
from vbdr.estimator.features.screening import screen
from vbdr.estimator.features.training import Training
from vbdr.estimator.notices import warn
from vbdr.estimator.prediction.average import Ensemble
from vbdr.estimator.prediction.designs import Designs
from vbdr.estimator.prediction.members import best
from vbdr.estimator.response import tobit
from vbdr.models.mixture import MixturePosterior

_WORKING_SET = 48  # a sweep costs the square of it
_MOST_EXPERTS = 6  # each round refits them all
_ROUNDS = 6  # a limit on time
_CLOSE = 5.0  # nats: restarts further behind the best found other features, and are dropped


def select(problem: Problem, fitter: Fitter) -> Found:
    settings, training, sources = problem.settings, problem.training, problem.layout.sources
    masks = problem.expert_mask, problem.gate_mask
    allowed = masks[0] | masks[1]
    # A column's prior probability is split among its features.
    shares = [mask / np.bincount(sources, mask, 1).clip(1)[sources] for mask in masks]
    expected = [min(5.0, share.sum() / 2) for share in shares]
    marginal = screen(training.z, training.y[:, 0], training.weights)
    ranking = np.argsort(-np.where(allowed, marginal, -np.inf), kind="stable")
    working = ranking[: min(_WORKING_SET, allowed.sum())]
    # The other columns cannot move a prediction, and a curve for each would be most of the time.
    additive = lambda used: problem.narrowed_to(np.isin(sources, sources[used])).additive(training)
    training = discounted(training, additive(working)[1] if training.grouped else [])
    model = defaults.make_model(
        settings, problem.response, training, 1 + len(working), _MOST_EXPERTS
    )
    count = settings.num_members or min(2 * defaults.num_members(training, 1 + len(working)), 8)
    tol = defaults.fine_tolerance(settings)
    starts: list[MixturePosterior | int] = [*range(count)]

    for round_ in range(_ROUNDS):
        priors = [s * (e + 1) / (s.sum() + 2) for s, e in zip(shares, expected, strict=True)]
        model = model.replace(
            experts=model.experts.replace(prior_inclusion=np.r_[1, priors[0][working]]),
            gate=model.gate.replace(prior_inclusion=np.r_[1, priors[1][working]]),
        )
        designs = Designs((np.arange(len(sources))[:, None] == working) * 1.0)
        data = problem.response.data(*designs.build(training.inputs), training)
        members = fitter.fit([Restart(model, data, tol, start) for start in starts])
        leader = best(members)
        members = [m for m in members if m.elbo >= leader.elbo - _CLOSE] or [leader]
        odds = _log_odds(model, data, leader.posterior, training, priors)
        found = [special.expit(values) for values in odds]
        found[0][working] = np.mean([m.posterior.experts.inclusion[1:] for m in members], 0)
        found[1][working] = np.mean([m.posterior.gate.relevance[1:] for m in members], 0)
        expected = [min(f.sum(), s.sum()) for f, s in zip(found, shares, strict=True)]

        promise = np.maximum(*odds)
        promise[working] = -np.inf
        if round_ == _ROUNDS - 1 or (round_ > 0 and promise.max(initial=-np.inf) < 0):
            break
        inside = np.maximum(*found)[working]
        working = _exchange(working, inside < 0.05, promise)
        starts = [member.posterior for member in (*members[: count // 2], leader)]
        unused = (round_ + 1) * count
        starts = [*starts[-count:], *range(unused, unused + count - len(starts))]
    if promise.max(initial=-np.inf) > 2:
        warn(f"More than the {_WORKING_SET} features that selection can hold seem to matter.")
    ensemble = Ensemble(model, designs, tuple(members), additive(working)[0])
    summarised = ensemble.replace(members=(best(members),))
    return Found([ensemble], problem.response, summarised, data, 0, 0.0, *found)


def _exchange(working: np.ndarray, spare: np.ndarray, promise: np.ndarray) -> np.ndarray:
    """Swap in place, so that a posterior stays a valid start."""
    count = min(spare.sum(), np.isfinite(promise).sum())
    working = working.copy()
    working[np.flatnonzero(spare)[::-1][:count]] = np.argsort(-promise, kind="stable")[:count]
    return working


def _log_odds(
    model: MixtureOfExperts,
    data: Data,
    posterior: MixturePosterior,
    training: Training,
    priors: list[np.ndarray],
) -> list[np.ndarray]:
    """For each feature, the log odds of adding it alone: to the experts, and to the gate."""
    experts, z, weights = posterior.experts, training.z, training.weights[:, None]
    x, r = np.asarray(data.x), np.asarray(responsibilities(model, data, posterior))
    noise_precision = experts.concentration / experts.rate
    means = x @ experts.mean.T
    y = training.y
    if training.ends is not None:
        pairs = zip(means.T, noise_precision**-0.5, strict=True)
        y = np.column_stack([tobit.fill(training.ends, *pair).y for pair in pairs])
    residual = y - means
    p = special.softmax(x @ posterior.gate.mean.T, axis=1)
    in_use = max(2, int(((weights * r).sum(0) >= 1).sum()))

    def evidence(slope: np.ndarray, information: np.ndarray, precision: np.ndarray) -> np.ndarray:
        total = (z**2).T @ (weights * information) + precision
        return 0.5 * ((z.T @ (weights * slope)) ** 2 / total + np.log(precision / total)).sum(1)

    gate_precision = cast(SoftmaxGate, model.gate).prior_scale ** -2
    gains = [
        evidence(r * noise_precision * residual, r * noise_precision, experts.prior.precision),
        # Only K − 1 of the gate's K scores are free.
        evidence(r - p, p * (1 - p), gate_precision) * (in_use - 1) / in_use,
    ]
    return [special.logit(prior) + gain for prior, gain in zip(priors, gains, strict=True)]
