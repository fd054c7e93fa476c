"""How many of the averaged restarts each candidate gets.

The higher ELBO wins, and a stacked mixture that leads only narrowly is averaged with the plain one.
With groups the stacked one always wins, since a plain one can learn the training groups by heart.
"""

import math
from collections.abc import Mapping
from typing import Literal

#: "plain" sees the table's own features, and "larger" is the same with more experts. "transformed"
#: is the plain one on a transformed y. "stacked" sees the base learners' columns, and "reduced"
#: only two of them. "discounted" is the plain one with less weight on the rows of a group.
Role = Literal["plain", "larger", "transformed", "stacked", "reduced", "discounted"]

RIVALS: tuple[Role, ...] = ("stacked", "discounted", "transformed")  # in the order of trial

_CLEAR_GAIN = 0.05  # nats per row; below this, averaging both beats choosing one


def weigh(
    scores: Mapping[Role, float],
    count: int,
    *,
    one_scale: bool,
    reducible: bool,
    crowded: bool,
    grouped: bool,
) -> dict[Role, int]:
    """Share out `count` restarts.

    Args:
        scores: The ELBO of the first restart of "plain" and of its rival, in nats per row.
        count: The number of restarts to average.
        one_scale: Whether both model the same scale of y. Only then can they be averaged.
        reducible: Whether there is a "reduced" candidate.
        crowded: Whether the plain mixture is short of experts, and "larger" has more.
        grouped: Whether the fit is for new groups. A plain mixture can learn its own by heart.
    """
    [rival] = (role for role in RIVALS if role in scores)
    lead = math.inf if grouped and rival != "transformed" else scores[rival] - scores["plain"]
    if not lead > 0:
        return {"larger" if crowded else "plain": count}
    plain = count // 2 if lead < _CLEAR_GAIN and one_scale else 0
    reduced = (count - plain) // 2 if reducible else 0
    shares: dict[Role, int] = {rival: count - plain - reduced, "reduced": reduced, "plain": plain}
    return {role: share for role, share in shares.items() if share}
