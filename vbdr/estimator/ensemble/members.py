"""A member of the average: one fitted restart."""

import numpy as np
from jaxtyping import Bool, Float

from vbdr._base.pytree import Pytree, static
from vbdr.engine.state import Totals
from vbdr.inference.linear_response import experts_in_use
from vbdr.models.mixture import MixturePosterior


class Member(Pytree):
    """One restart. `totals` are its sums over the rows so far, which `partial_fit` extends."""

    posterior: MixturePosterior
    totals: Totals
    elbo: Float[np.ndarray, ""]
    history: Float[np.ndarray, " steps"]
    status: int = static()

    @property
    def in_use(self) -> np.ndarray:
        return experts_in_use(self.totals.sums.experts.count)

    def seen(self, x: Float[np.ndarray, "N D"]) -> Float[np.ndarray, "N D"]:
        return x


class BriefMember(Member):
    """It sees only some `columns` of the design, and zeros in place of the others."""

    columns: Bool[np.ndarray, " D"]

    def seen(self, x: Float[np.ndarray, "N D"]) -> Float[np.ndarray, "N D"]:
        return x * self.columns


def score(member: Member) -> float:
    return float(np.nan_to_num(float(member.elbo), nan=-np.inf))


def best(members: list[Member]) -> Member:
    return max(members, key=score)


def contenders(members: list[Member]) -> list[Member]:
    return members
