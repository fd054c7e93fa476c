"""The restarts to average: on the table's own features, on the guides' columns, or on both."""

from collections.abc import Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from typing import NamedTuple

from vbdr.data import Data
from vbdr.estimator.ensemble.average import Ensemble
from vbdr.estimator.ensemble.defaults import Tolerances
from vbdr.estimator.ensemble.designs import Designs
from vbdr.estimator.ensemble.extrapolation import Extrapolation
from vbdr.estimator.ensemble.members import Member, best, score
from vbdr.estimator.ensemble.pool import RestartPool, gather
from vbdr.estimator.ensemble.pruning import promote, prune
from vbdr.models.mixture import MixtureOfExperts

_CLEAR_GAIN, _SLIGHT_GAIN = 0.05, 0.01  # nats per row


@dataclass(frozen=True)
class Candidate:
    """A model with its rows. `optimism` is the nats by which its ELBO flatters it on new rows."""

    model: MixtureOfExperts
    designs: Designs
    data: Data
    optimism: float = 0.0
    extrapolation: Extrapolation | None = None
    informed: bool = True  # some guide beats the mean

    def ensemble(self, members: Sequence[Member]) -> Ensemble:
        return Ensemble(self.model, self.designs, tuple(members), self.extrapolation)

    def score_per_row(self, member: Member) -> float:
        return (score(member) - self.optimism) / float(member.totals.weight)

    def launch(self, pool: RestartPool, count: int, tol: float) -> list[Future[Member]]:
        pool.expect(max(count, 0))
        return [pool.fit(self.model, self.data, tol) for _ in range(count)]


class Search(NamedTuple):
    """The ensembles that predict, and the one-member ensemble that is summarised.

    `left_out` counts the features that the summarised fit has no room for.
    """

    predictors: list[Ensemble]
    summarised: Ensemble
    left_out: int = 0


def fit_plain(
    pool: RestartPool, plain: Candidate, count: int, tol: float, pruned_tol: float
) -> Search:
    members = pool.fit_many(plain.model, plain.data, tol, [None] * count)
    pruned = prune(pool, plain.model, plain.data, best(members), pruned_tol)
    return Search([plain.ensemble(promote(pruned, members))], plain.ensemble([pruned]))


def fit_guided(
    pool: RestartPool,
    guided: Candidate,
    plain: Candidate,
    scout: Future[Member],
    count: int,
    tol: Tolerances,
    guided_only: bool,
) -> Search | None:
    """None if the guides add nothing to the plain model, of which `scout` is one restart."""
    rich = gather(guided.launch(pool, 1, tol.scout))  # alone, so that it compiles only once
    gain = guided.score_per_row(rich[0]) - plain.score_per_row(scout.result())
    if guided_only or gain > _CLEAR_GAIN:
        num_plain = 0
    elif gain > _SLIGHT_GAIN:
        num_plain = count // 2
    else:
        return None
    more_rich = guided.launch(pool, count - num_plain - 1, tol.scout)
    more_plain = plain.launch(pool, num_plain - 1, tol.scout)
    pruned = prune(pool, plain.model, plain.data, scout.result(), tol.scout, patience=1)
    rich += gather(more_rich)
    # With nothing to guide it, a start slices y into bands, and only pruning puts them together.
    if not guided.informed:
        rich = promote(prune(pool, guided.model, guided.data, best(rich), tol.scout), rich)
    predictors = [guided.ensemble(rich)]
    if num_plain:
        predictors.append(plain.ensemble([pruned, *gather(more_plain)]))
    return Search(predictors, plain.ensemble([pruned]))
