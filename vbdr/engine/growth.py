"""A fit of many rows begins on a sample of them, and its best restart goes on with more."""

import math
from collections.abc import Callable

import jax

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

#: Takes restarts to their end, or with `False` only measures their starts.
Drive = Callable[[Task, Source, Start, bool], Outcome]


def sample_sizes(task: Task, source: Source) -> list[int]:
    example = source.example()
    least = task.model.first_rows(example) if task.plan.merging else None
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
    for rows in stages:
        # Rows that they have not seen choose between the restarts.
        if len(start.numbers) > 1:
            ends = drive(task, rows, Start(start.numbers, ends.posterior, own=True), False)
        ends = _leader_gone_on(drive, task, rows, ends)
    return ends


def _leader_gone_on(drive: Drive, task: Task, rows: Source, ends: Outcome) -> Outcome:
    xp, leader = ends.elbo.__array_namespace__(), ending.leader_of(ends)
    posterior = jax.tree.map(lambda array: array[leader, ...], ends.posterior)
    end = drive(task, rows, Start.alone(posterior, births=True), True)
    status = xp.where(ends.status == int(Status.NOT_FINITE), ends.status, int(Status.OVERTAKEN))
    chosen = xp.arange(len(status)) == leader
    put = lambda new, old: xp.where(chosen.reshape(-1, *[1] * (old.ndim - 1)), new, old)
    return jax.tree.map(put, end, ends.replace(status=status))
