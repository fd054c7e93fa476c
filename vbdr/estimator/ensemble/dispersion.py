"""Choosing how much more than a Poisson's spread the experts for counts have."""

import dataclasses

import numpy as np

from vbdr.estimator.ensemble.candidates import Candidate
from vbdr.estimator.ensemble.members import score
from vbdr.estimator.ensemble.restarts import Fitter

_LARGEST, _SMALLEST = 3.0, 1e-6
_STEP = 4.0


def with_dispersion(candidate: Candidate, fitter: Fitter, tol: float) -> Candidate:
    """At the peak of the ELBO, which is found by walking down a ladder until it falls."""

    def at(log_dispersion: float) -> Candidate:
        experts = candidate.model.experts.replace(dispersion=float(np.exp(log_dispersion)))
        return dataclasses.replace(candidate, model=candidate.model.replace(experts=experts))

    ladder = np.arange(np.log(_LARGEST), np.log(_SMALLEST), -np.log(_STEP))
    scores: list[float] = []
    for pair in ladder[: len(ladder) // 2 * 2].reshape(-1, 2):
        scores += map(score, fitter.fit([at(rung).restart(tol) for rung in pair]))
        if scores[-1] < max(scores[:-1]) + 0.5:
            break
    peak = int(np.argmax(scores))
    if not 0 < peak < len(scores) - 1 or not np.isfinite(scores[peak - 1 : peak + 2]).all():
        return at(ladder[peak])
    before, top, after = scores[peak - 1 : peak + 2]
    return at(ladder[peak] + np.log(_STEP) * (after - before) / (2 * (before + after - 2 * top)))
