"""A member of the average: one fitted restart."""

import numpy as np
from jaxtyping import Bool, Float

from vbdr import Status
from vbdr.estimator.features.scaling import Rows
from vbdr.extend import Pytree, Totals, static
from vbdr.inference.comparison import experts_in_use
from vbdr.models.mixture import MixturePosterior

_SIMPLE = 5  # experts; up to so many, there is likely a true mixture that a restart can miss
_CLEARLY = 5.0  # nats, or a Bayes factor of 150


class Member(Pytree):
    """One restart. `totals` are its sums over the rows so far, which `partial_fit` extends.

    If `columns` is given, it sees only those of the design, and zeros in place of the others.
    """

    posterior: MixturePosterior
    totals: Totals
    elbo: Float[np.ndarray, ""]
    history: Float[np.ndarray, " steps"]
    status: int = static()
    columns: Bool[np.ndarray, " D"] | None = None

    @property
    def sizes(self) -> np.ndarray:
        return self.totals.sums.experts.count

    @property
    def in_use(self) -> np.ndarray:
        return experts_in_use(self.sizes)

    def seen(self, x: Rows) -> Rows:
        return x if self.columns is None else x * self.columns[None]


def score(member: Member) -> float:
    return float(np.nan_to_num(float(member.elbo), nan=-np.inf))


def _fit(member: Member) -> float:
    """The ELBO before the cost of the parameters."""
    return float(member.totals.sums.data_term)


def best(members: list[Member], credit: float = 0.0) -> Member:
    """By the ELBO. A further expert earns up to `credit` nats, if it improves the fit as much."""
    leader = max(members, key=score)

    def credited(member: Member) -> float:
        further = len(member.in_use) - len(leader.in_use)
        return score(member) + max(0, min(credit * further, _fit(member) - _fit(leader)))

    return max(members, key=credited)


def contenders(members: list[Member], credit: float = 0.0) -> list[Member]:
    """Without those that missed what the best one found, if that is a simple mixture.

    Where many experts are needed, each restart is one of many approximations, and all help the
    average. So does one that is behind only because it pays for more experts.
    """
    leader = best(members, credit)
    if len(leader.in_use) > _SIMPLE:
        return members

    def behind(member: Member) -> float:
        if credit and len(member.in_use) < len(leader.in_use):  # it lost one that was asked for
            return _fit(leader) - _fit(member)
        return min(score(leader) - score(member), _fit(leader) - _fit(member))

    return [m for m in members if m.status == Status.NOT_FINITE or not behind(m) > _CLEARLY]
