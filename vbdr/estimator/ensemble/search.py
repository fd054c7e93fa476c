"""The search for the mixtures to average: list the candidates, fit each once, and weigh them."""

from typing import NamedTuple

from vbdr.estimator.blas import one_blas_thread
from vbdr.estimator.ensemble import defaults, listing
from vbdr.estimator.ensemble.average import Ensemble
from vbdr.estimator.ensemble.candidates import Candidate
from vbdr.estimator.ensemble.members import Member, best, contenders
from vbdr.estimator.ensemble.restarts import Fitter, Restart
from vbdr.estimator.ensemble.weighing import RIVALS, Role, weigh
from vbdr.estimator.response.scale import Response


class Found(NamedTuple):
    """The ensembles that predict on the scale of `response`, and the one that is summarised.

    `left_out` counts the features that the summarised fit has no room for, and `score_gap` is the
    nats per row by which it falls short of the others.
    """

    predictors: list[Ensemble]
    response: Response
    summarised: Ensemble
    left_out: int = 0
    score_gap: float = 0.0


def search(problem: listing.Problem, fitter: Fitter) -> Found:
    candidates, count, left_out = _list(problem, fitter)
    plain, settings = candidates["plain"], problem.settings
    rival = next((role for role in RIVALS if role in candidates), None)

    # A first restart of each contender. Those that stay in the average are not fitted again.
    fine = defaults.fine_tolerance(settings)
    tol = settings.tol if rival == "guided" else fine
    tried: list[Role] = [] if rival is None else ["plain", rival]
    firsts = dict(zip(tried, fitter.fit([candidates[r].restart(tol) for r in tried]), strict=True))
    scores = {role: candidates[role].score(member) for role, member in firsts.items()}

    shares: dict[Role, int] = {"plain": count}
    if rival is not None:
        shares = weigh(
            scores,
            count,
            one_scale=plain.response is candidates[rival].response,
            reducible="reduced" in candidates,
            crowded="larger" in candidates and _is_crowded(plain, firsts["plain"]),
            grouped=problem.training.grouped,
        )

    credit = defaults.expert_credit(settings)
    if rival is None or rival not in shares:
        [role] = shares
        members = _fit_shares(fitter, candidates, shares, fine, firsts if tol == fine else {})[role]
        winner = candidates[role]
        predictor = winner.ensemble(contenders(members, credit))
        return Found(
            [predictor], winner.response, winner.ensemble([best(members, credit)]), left_out
        )

    fitted = _fit_shares(fitter, candidates, shares, tol, firsts)
    kept = {role: contenders(members, credit) for role, members in fitted.items()}
    # One ensemble then evaluates the guides for both kinds of member.
    kept[rival] += [
        m.replace(columns=candidates["reduced"].columns) for m in kept.pop("reduced", [])
    ]
    predictors = [candidates[role].ensemble(members) for role, members in kept.items()]
    # The summarised fit has no guides and no warp, so that its coefficients are the table's own.
    summarised, gap = plain.ensemble([firsts["plain"]]), scores[rival] - scores["plain"]
    return Found(predictors, candidates[rival].response, summarised, left_out, gap)


def _list(problem: listing.Problem, fitter: Fitter) -> listing.Listing:
    if not problem.suits_guides:
        return listing.without_guides(problem)
    with one_blas_thread():
        return listing.with_guides(problem, fitter.map, lambda c: fitter.compile(c.restart(0)))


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
    members = {role: [firsts[role]] if role in firsts else [] for role in shares}
    missing = [
        (role, n) for role, share in shares.items() for n in range(len(members[role]), share)
    ]

    def restart(role: Role, number: int) -> Restart:
        # Over guides, spare experts improve the average. So only the first restart merges them.
        guided = role in ("guided", "reduced")
        return candidates[role].restart(tol, number, merge=number == 0 or not guided)

    for (role, _), member in zip(
        missing, fitter.fit([restart(*job) for job in missing]), strict=True
    ):
        members[role].append(member)
    return members
