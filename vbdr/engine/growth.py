"""A fit of many rows begins on a sample of them, and its best restart goes on with more.

Rows are drawn in proportion to their weights, and each counts as up to four. If a row counted once,
the sample would merge experts that the whole table can tell apart. If it stood for its full share
of the table, the sample's noise would keep spare experts alive.
"""

import math
from collections.abc import Callable

import jax
import numpy as np

from vbdr._base.control import branch
from vbdr._base.numerics import Values
from vbdr.engine import ending
from vbdr.engine.beginning import Start
from vbdr.engine.loop import Task
from vbdr.engine.rows.source import Source
from vbdr.engine.state import Outcome, Status

#: No fit of this many rows, or fewer, grows a sample.
MOST_UNGROWN = 2**16
_FACTOR = 8  # between samples, and at least that again from the last of several to all rows
_MOST_NUMBERS = 2**26  # in a later sample
# A row of a sample counts for up to so many. Counted once, it would merge experts that all the
# rows can tell apart. Counted in full, its noise would keep spare ones alive.
_MOST_WEIGHT = 4.0
# Restarts are at the same optimum if they are apart by half a nat, and so many quiet steps' gain.
_SAME, _QUIET = 0.5, 8

#: Takes restarts to their end, or with `False` only measures their starts.
Drive = Callable[[Task, Source, Start, bool], Outcome]


def sample_sizes(task: Task, source: Source) -> list[int]:
    example = source.example()
    least = task.model.first_rows(example) if task.plan.merging and task.model.can_merge() else None
    if least is None:
        return []
    first = max(MOST_UNGROWN // 4, 1 << (least - 1).bit_length())
    if source.num_rows <= 4 * first:
        return []
    width = sum(math.prod(array.shape[1:]) for array in jax.tree.leaves(example))
    most = min((source.num_rows - 1) // _FACTOR, _MOST_NUMBERS // width)
    return [first, *(size for size in (_FACTOR * first, _FACTOR**2 * first) if size <= most)]


def grow(drive: Drive, task: Task, source: Source, start: Start) -> Outcome:
    """All restarts, each with its ELBO on all of `source`."""
    sizes = sample_sizes(task, source) if start.posterior is None else []
    stages = (source.sampled(size, _MOST_WEIGHT) if size else source for size in (*sizes, None))
    ends = drive(task, next(stages), start, True)
    for size, rows in zip(sizes, stages, strict=True):
        ends = _gone_on(drive, task, rows, ends, _SAME + _QUIET * task.tol * _MOST_WEIGHT * size)
    return ends


def _gone_on(drive: Drive, task: Task, rows: Source, ends: Outcome, same: Values) -> Outcome:
    """The leader, fitted to `rows`. Restarts within `same` nats of it share its result."""
    xp, before = ends.elbo.__array_namespace__(), ends.elbo

    def with_leader(ends: Outcome) -> Values:
        leader = ending.leader_of(ends)
        with np.errstate(invalid="ignore"):
            return (abs(before - before[leader]) <= same) | (xp.arange(len(before)) == leader)

    def measured(ends: Outcome) -> Outcome:
        numbers = np.arange(len(before), dtype=np.int32)
        return drive(task, rows, Start(numbers, ends.posterior, own=True), False)

    if len(before) > 1:  # rows that they have not seen choose between different optima
        ends = branch(~with_leader(ends).all(), ends, measured)
    leader, chosen = ending.leader_of(ends), with_leader(ends)
    posterior = jax.tree.map(lambda array: array[leader, ...], ends.posterior)
    end = drive(task, rows, Start.alone(posterior, births=True), True)
    status = xp.where(ends.status == int(Status.NOT_FINITE), ends.status, int(Status.OVERTAKEN))
    put = lambda new, old: xp.where(chosen.reshape(-1, *[1] * (old.ndim - 1)), new, old)
    return jax.tree.map(put, end, ends.replace(status=status))
