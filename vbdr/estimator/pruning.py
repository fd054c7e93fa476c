"""Deleting experts that linger.

Two experts that share one line, or one that holds a handful of rows, are a local optimum that
coordinate ascent cannot leave. A summary would show it, and on simple data predictions suffer too.
"""

from typing import Any

import numpy as np

from vbdr.data import Data
from vbdr.estimator.members import Member, Workshop, best, score

_BANISHED = 15.0  # logits below the other experts
_MOST_WORK = 150_000  # rows × experts in use
_MOST_EXPERTS = 12


def prune(workshop: Workshop, model: Any, data: Data, member: Member, tol: float) -> Member:
    """Refit without each expert in turn, smallest first, and keep whatever raises the ELBO."""
    if len(member.in_use) > _MOST_EXPERTS or len(member.in_use) * data.num_rows > _MOST_WORK:
        return member
    spared: list[int] = []
    while len(member.in_use) > 1 and len(spared) < 4:
        candidates = [k for k in member.in_use[::-1] if k not in spared]
        if not candidates:
            break
        trial = workshop.fit_many(model, data, tol, [_without(member, candidates[0])])[0]
        if trial.elbo > member.elbo and len(trial.in_use) < len(member.in_use):
            member = trial
        else:
            spared.append(candidates[0])
    return member


def promote(pruned: Member, members: list[Member]) -> list[Member]:
    """Let the pruned fit stand in for the worst restarts, the more so the further it leads them.

    A lead of a tenth of a nat per row means that they spent their experts on noise. A small lead
    is usual on real data, where their average still predicts better.
    """
    lead = (pruned.elbo - best(members).elbo) / pruned.totals.weight
    copies = int(len(members) * np.clip(4 * (np.nan_to_num(lead) - 0.03), 0, 0.75))
    ranked = sorted(members, key=score)
    return [pruned] * copies + ranked[copies:] if copies else members


def _without(member: Member, expert: int) -> Any:
    gate = member.posterior.gate
    mean = np.array(gate.mean)
    mean[expert] = mean[member.in_use].mean(0)
    mean[expert, 0] -= _BANISHED
    return member.posterior.replace(gate=gate.replace(mean=mean))
