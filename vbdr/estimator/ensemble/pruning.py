"""Deleting experts that linger.

Two experts that share one line, or one that holds a handful of rows, are a local optimum that
coordinate ascent cannot leave. A summary would show it, and on simple data predictions suffer too.
"""

import numpy as np

from vbdr.data import Data
from vbdr.estimator.ensemble.members import Member, best, score
from vbdr.estimator.ensemble.pool import RestartPool
from vbdr.models.mixture import MixtureOfExperts, MixturePosterior

_DELETED = 15.0  # logits below the other experts
_MOST_WORK = 150_000  # rows × experts in use
_MOST_EXPERTS = 12
_TIE = 1.0  # nats


def prune(
    pool: RestartPool,
    model: MixtureOfExperts,
    data: Data,
    member: Member,
    tol: float,
    patience: int = 4,
) -> Member:
    """Refit without each expert in turn, smallest first, and keep whatever raises the ELBO.

    It stops once `patience` experts have proved their worth.
    """
    if len(member.in_use) > _MOST_EXPERTS or len(member.in_use) * data.num_rows > _MOST_WORK:
        return member
    spared: list[int] = []
    while len(member.in_use) > 1 and len(spared) < patience:
        candidates = [k for k in member.in_use[::-1] if k not in spared]
        if not candidates:
            break
        trial = pool.fit_many(model, data, tol, [_without(member, candidates[0])])[0]
        if trial.elbo > member.elbo and len(trial.in_use) < len(member.in_use):
            member = trial
        else:
            spared.append(candidates[0])
    return member


def promote(pruned: Member, members: list[Member]) -> list[Member]:
    """Let the pruned fit stand in for the worst restarts, the more so the fewer experts it needs.

    If it matches their ELBO with a fraction of their experts, they spent the rest on noise. If it
    needs nearly as many, the data are complex, and their average predicts better.
    """
    if not score(pruned) > score(best(members)) - _TIE:
        return members
    needed = len(pruned.in_use) / np.mean([len(member.in_use) for member in members])
    copies = int(len(members) * np.clip(1.5 * (0.75 - needed), 0, 0.75))
    return [pruned] * copies + sorted(members, key=score)[copies:] if copies else members


def _without(member: Member, expert: int) -> MixturePosterior:
    gate = member.posterior.gate
    mean = np.array(gate.mean)
    mean[expert] = mean[member.in_use].mean(0)
    mean[expert, 0] -= _DELETED
    return member.posterior.replace(gate=gate.replace(mean=mean))
