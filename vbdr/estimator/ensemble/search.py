"""The search for the mixtures to average: list the candidates, fit each once, and weigh them."""

from typing import NamedTuple

import numpy as np

from vbdr import Data
from vbdr.estimator.ensemble import defaults, listing
from vbdr.estimator.ensemble.candidates import Candidate, class_candidate
from vbdr.estimator.ensemble.problem import Problem
from vbdr.estimator.ensemble.restarts import Fitter, Restart
from vbdr.estimator.ensemble.weighing import RIVALS, Role, weigh
from vbdr.estimator.prediction.average import Ensemble
from vbdr.estimator.prediction.members import Member, best, contenders
from vbdr.estimator.response.base import Response


class Found(NamedTuple):
    """The ensembles that predict on the scale of `response`, and the one that is summarised.

    `data` are the rows as the first of them saw them. `left_out` counts the features that the
    summarised fit has no room for, and `score_gap` is the nats per row by which it falls short.
    """

    predictors: list[Ensemble]
    response: Response
    summarised: Ensemble
    data: Data
    left_out: int = 0
    score_gap: float = 0.0
    inclusion: np.ndarray | None = None
    gate_inclusion: np.ndarray | None = None


def search(problem: Problem, fitter: Fitter) -> Found:
    listed = listing.with_learners if problem.suits_learners else listing.without_learners
    candidates, count, left_out, classes = listed(problem)
    fine = defaults.fine_tolerance(problem.settings)
    credit = defaults.expert_credit(problem.settings)
    rival = next((role for role in RIVALS if role in candidates), None)
    if rival is None:
        return _alone(fitter, candidates["plain"], count, fine, credit)

    # The plain mixture and its rival get one restart each, and are weighed by it.
    tol = problem.settings.tol if rival == "stacked" else fine
    tried: list[Role] = ["plain", rival]
    firsts = dict(zip(tried, fitter.fit([candidates[r].restart(tol) for r in tried]), strict=True))
    scores = {role: candidates[role].score(member) for role, member in firsts.items()}

    plain = candidates["plain"]
    # The summarised fit has no base learners and no transformation, so that its coefficients are
    # the table's own.
    summarised = plain.ensemble([firsts["plain"]])
    if classes and classes.log_score > max(candidates[r].in_sample(m) for r, m in firsts.items()):
        own = class_candidate(problem.settings, problem.response, problem.training, classes)
        predictor = own.ensemble(fitter.fit([own.restart(tol, merge=False)]))
        gap = classes.log_score - scores["plain"]
        return Found([predictor], own.response, summarised, own.data, left_out, gap)

    def shares_with(rival: Role) -> dict[Role, int]:
        return weigh(
            {role: scores[role] for role in ("plain", rival)},
            count,
            one_scale=plain.response is candidates[rival].response,
            reducible=rival == "stacked" and "reduced" in candidates,
            crowded="larger" in candidates and _is_crowded(plain, firsts["plain"]),
            grouped=problem.training.grouped,
        )

    shares = shares_with(rival)
    # Useless learners can cost more than the transformation gains, so it gets a trial of its own.
    if rival not in shares and "transformed" in candidates.keys() - tried:
        rival, tol = "transformed", fine
        [firsts[rival]] = fitter.fit([candidates[rival].restart(tol)])
        scores[rival] = candidates[rival].score(firsts[rival])
        shares = shares_with(rival)
    if rival not in shares:
        [role] = shares
        return _alone(fitter, candidates[role], count, fine, credit)._replace(left_out=left_out)

    fitted = _fit_shares(fitter, candidates, shares, tol, firsts)
    kept = {role: contenders(members, credit) for role, members in fitted.items()}
    ensembles = {role: candidates[role].ensemble(members) for role, members in kept.items()}
    # One ensemble holds both kinds of stacked member, and so evaluates the base learners once.
    if reduced := ensembles.pop("reduced", None):
        both = ensembles[rival].members + reduced.members
        ensembles[rival] = ensembles[rival].replace(members=both)
    predictors = list(ensembles.values())
    leading, gap = candidates[rival], scores[rival] - scores["plain"]
    return Found(predictors, leading.response, summarised, leading.data, left_out, gap)


def _alone(fitter: Fitter, plain: Candidate, count: int, tol: float, credit: float) -> Found:
    members = fitter.fit([plain.restart(tol, number) for number in range(count)])
    predictor, summarised = contenders(members, credit), [best(members, credit)]
    return Found(
        [plain.ensemble(predictor)], plain.response, plain.ensemble(summarised), plain.data
    )


def _is_crowded(candidate: Candidate, member: Member) -> bool:
    """One expert can end empty by the luck of a start, so one spare is no sign of room."""
    return len(member.in_use) >= candidate.model.num_experts - 1


def _fit_shares(
    fitter: Fitter,
    candidates: dict[Role, Candidate],
    shares: dict[Role, int],
    tol: float,
    firsts: dict[Role, Member],
) -> dict[Role, list[Member]]:
    """Each role's restarts. Those in `firsts` are not fitted again."""
    members = {role: [firsts[role]] if role in firsts else [] for role in shares}
    missing = [
        (role, n) for role, share in shares.items() for n in range(len(members[role]), share)
    ]

    def restart(role: Role, number: int) -> Restart:
        # Over base learners, spare experts improve the average. So only the first restart merges
        # them.
        stacked = role in ("stacked", "reduced")
        return candidates[role].restart(tol, number, merge=number == 0 or not stacked)

    fitted = fitter.fit([restart(*job) for job in missing])
    for (role, _), member in zip(missing, fitted, strict=True):
        members[role].append(member)
    return members
