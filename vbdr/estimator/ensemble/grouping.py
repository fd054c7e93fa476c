"""Rows whose errors go together."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from vbdr.estimator.ensemble.problem import Problem
from vbdr.estimator.features.clusters import Clusters, tight_clusters
from vbdr.estimator.features.folds import distinct_rows
from vbdr.estimator.features.training import Training
from vbdr.estimator.features.traits import KnownGroups, shared_traits
from vbdr.estimator.learners import ridge

_LEAST_CORRELATION, _CLEARLY = 0.15, 4.0  # the second is in standard errors


def _correlation(rows: Training, errors: Sequence[np.ndarray]) -> float:
    """That of two errors in one group, for the column of y in which it is highest."""
    sizes, found = np.bincount(rows.units, rows.weights), 0.0
    pairs = (sizes**2).sum() - (rows.weights**2).sum()
    for own in errors:
        weighted = rows.weights * own
        products = (np.bincount(rows.units, weighted) ** 2).sum() - (weighted**2).sum()
        found = max(found, min(products / (pairs * weighted @ own / sizes.sum() + 1e-30), 1))
    return found


def discounted(rows: Training, errors: Sequence[np.ndarray]) -> Training:
    """Rows of a group whose errors go together are worth fewer independent rows (Kish's rule)."""
    if not rows.grouped:
        return rows
    others = np.maximum(np.bincount(rows.units, rows.weights) - 1, 0)[rows.units]
    return rows.replace(weights=rows.weights / (1 + _correlation(rows, errors) * others))


def _likely_groups(problem: Problem) -> Iterator[tuple[np.ndarray, KnownGroups | Clusters]]:
    z, settings, layout = problem.training.z, problem.settings, problem.layout
    for traits in itertools.islice(shared_traits(problem.training, layout), 2):
        yield distinct_rows(z[:, traits])[1], KnownGroups.of(z, traits, settings.seed)
    if found := tight_clusters(z, np.setdiff1d(layout.numbers, layout.dates)):
        labels, known = found
        # A centre is all but a row. Without them, every row is taken as one of a new group.
        yield labels, known if settings.keep_rows else KnownGroups.none(z.shape[1])


def unnamed_groups(problem: Problem) -> tuple[Problem, KnownGroups | Clusters] | None:
    """The problem of a new group, if rows that are alike in some traits also share their errors."""
    rows = problem.training
    if rows.grouped or not problem.can_hold_out:
        return None
    for labels, known in _likely_groups(problem):
        grouped = problem.grouped_by(labels)
        tasks, sizes = grouped.tasks(grouped.training), np.bincount(grouped.training.units)
        errors = [task.y - task.out_of_fold(ridge.learn(task)[1])[:, 0] for task in tasks]
        least = max(_LEAST_CORRELATION, _CLEARLY / float(sizes @ (sizes - 1) / 2) ** 0.5)
        if _correlation(grouped.training, errors) > least:
            return grouped, known
    return None
