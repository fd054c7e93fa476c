"""The restarts to average: on the table's own features, on the guides' columns, or on both."""

import dataclasses
from collections.abc import Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from vbdr.data import Data
from vbdr.estimator.ensemble.average import Ensemble
from vbdr.estimator.ensemble.defaults import Tolerances
from vbdr.estimator.ensemble.designs import Designs
from vbdr.estimator.ensemble.extrapolation import Extrapolation
from vbdr.estimator.ensemble.members import BriefMember, Member, best, contenders, score
from vbdr.estimator.ensemble.pool import RestartPool, gather
from vbdr.estimator.response.scale import Response
from vbdr.models.mixture import MixtureOfExperts

_CLEAR_GAIN = 0.05  # nats per row
_TIE = 2  # nats
_FAR = 30  # nats
_WARP_EVIDENCE = 6  # nats, for a warp that was itself chosen on these rows


@dataclass(frozen=True)
class Candidate:
    """A model with its rows, on the scale of `response`.

    `correction` makes ELBOs compare: it is the log Jacobian, less the nats by which the ELBO
    flatters this model on new rows. `brief` marks the columns that brief members may see.
    """

    model: MixtureOfExperts
    designs: Designs
    data: Data
    response: Response
    correction: float = 0.0
    extrapolation: Extrapolation | None = None
    informed: bool = True  # some guide beats the mean
    brief: Bool[np.ndarray, " D"] | None = None

    def briefly(self) -> "Candidate":
        data = Data(**{**vars(self.data), "x": np.asarray(self.data.x) * self.brief})
        return dataclasses.replace(self, data=data)

    def ensemble(self, members: Sequence[Member]) -> Ensemble:
        return Ensemble(self.model, self.designs, tuple(members), self.extrapolation)

    def launch(
        self, pool: RestartPool, numbers: range, tol: float, merge: bool = True
    ) -> list[Future[Member]]:
        pool.expect(len(numbers))
        return [pool.fit(self.model, self.data, tol, number, merge) for number in numbers]


class Scout:
    """The first restart of a candidate, which begins at once."""

    def __init__(self, pool: RestartPool, candidate: Candidate, tol: float) -> None:
        self.candidate, self._pool, self._tol = candidate, pool, tol
        self._tries = candidate.launch(pool, range(1), tol)

    def try_again(self) -> None:
        if len(self._tries) == 1:
            self._tries += self.candidate.launch(self._pool, range(1, 2), self._tol)

    def launch_others(self, count: int, merge: bool = True) -> list[Future[Member]]:
        """The further restarts that make `count` with `member`."""
        numbers = range(len(self._tries), len(self._tries) + count - 1)
        return self.candidate.launch(self._pool, numbers, self._tol, merge)

    @property
    def member(self) -> Member:
        return best(gather(self._tries), self._pool.credit)

    @property
    def score(self) -> float:
        """Per row."""
        return (score(self.member) + self.candidate.correction) / float(self.member.totals.weight)


class Search(NamedTuple):
    """The ensembles that predict on the scale of `response`, and the one that is summarised.

    `left_out` counts the features that the summarised fit has no room for, and `score_gap` is the
    nats per row by which it falls short of the others.
    """

    predictors: list[Ensemble]
    response: Response
    summarised: Ensemble
    left_out: int = 0
    score_gap: float = 0.0


def gain(scout: Scout, rival: Scout) -> float:
    """Per row. A narrow lead can be the luck of one restart, so then both get a second."""
    narrow = max(_CLEAR_GAIN, _FAR / float(scout.member.totals.weight))
    if 0 < scout.score - rival.score < narrow:
        scout.try_again()
        rival.try_again()
    return scout.score - rival.score


def better_scale(unwarped: Scout, warped: Scout) -> Scout:
    ahead = gain(warped, unwarped) * float(warped.member.totals.weight)
    return warped if ahead > _WARP_EVIDENCE else unwarped


def fit_plain(pool: RestartPool, plain: Candidate, count: int, tol: float) -> Search:
    members = pool.fit_many(plain.model, plain.data, tol, range(count))
    summarised = plain.ensemble([best(members, pool.credit)])
    return Search([plain.ensemble(contenders(members, pool.credit))], plain.response, summarised)


def fit_unguided(
    pool: RestartPool, plain: Candidate, warped: Candidate | None, count: int, tol: Tolerances
) -> Search:
    """The summarised fit is never warped, so that its coefficients are in y's own units."""
    if warped is not None:
        unwarped = Scout(pool, plain, tol.described)
        better = better_scale(unwarped, Scout(pool, warped, tol.described))
        if better is not unwarped:
            found = fit_plain(pool, warped, count, tol.described)
            summarised = plain.ensemble([unwarped.member])
            return found._replace(summarised=summarised, score_gap=better.score - unwarped.score)
    return fit_plain(pool, plain, count, tol.described)


def fit_guided(
    pool: RestartPool,
    scout: Scout,
    rival: Scout,
    count: int,
    tol: Tolerances,
    guided_only: bool,
) -> list[Ensemble] | None:
    """None if the guided `scout` adds nothing to the plain `rival`."""
    guided, plain = scout.candidate, rival.candidate
    brief = None if guided.brief is None or count < 2 else Scout(pool, guided.briefly(), tol.scout)
    ahead = _CLEAR_GAIN if guided_only else gain(scout, rival)
    nats = ahead * float(scout.member.totals.weight)
    if not nats > -_TIE:
        return None
    # Members can be averaged only on one scale.
    num_plain = count // 2 if ahead < _CLEAR_GAIN and plain.response is guided.response else 0
    # Where guides are needed the table is complex, and spare experts improve the average.
    merge = not guided.informed or nats < _FAR
    num_brief, more_brief = 0, []
    if brief is not None and scout.score - brief.score < _CLEAR_GAIN:
        num_brief = (count - num_plain) // 2
        more_brief = brief.launch_others(num_brief, merge)
    more_rich = scout.launch_others(count - num_plain - num_brief, merge)
    more_plain = rival.launch_others(num_plain)

    def members(first: Scout, more: list[Future[Member]]) -> list[Member]:
        return contenders([first.member, *gather(more)], pool.credit)

    kept = members(scout, more_rich)
    if brief is not None and guided.brief is not None and num_brief:
        kept += [BriefMember(**vars(m), columns=guided.brief) for m in members(brief, more_brief)]
    predictors = [guided.ensemble(kept)]
    if num_plain:
        predictors.append(plain.ensemble(members(rival, more_plain)))
    return predictors
