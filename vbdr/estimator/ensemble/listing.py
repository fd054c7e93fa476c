"""A table's candidates: plain mixtures of its features, and stacked ones over base learners."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vbdr.estimator.ensemble import defaults, outlook
from vbdr.estimator.ensemble.candidates import (
    NARROW,
    WIDE,
    Candidate,
    full_candidate,
    quick_candidate,
)
from vbdr.estimator.ensemble.grouping import discounted
from vbdr.estimator.ensemble.problem import Problem
from vbdr.estimator.ensemble.restarts import expect
from vbdr.estimator.ensemble.weighing import Role
from vbdr.estimator.features.screening import beyond_chance, screen
from vbdr.estimator.features.training import Training
from vbdr.estimator.learners import additive, classes
from vbdr.estimator.learners.base import CROSS_TUNED_ROWS, Task
from vbdr.estimator.learners.choosing import FittedLearners, choose_learners
from vbdr.estimator.learners.classes import Classes
from vbdr.estimator.notices import warn
from vbdr.estimator.response.base import Response
from vbdr.estimator.response.scalar import Scalar

_TRANSFORM_EVIDENCE = 6  # nats, for a transformation that was itself chosen on these rows


class Listing(NamedTuple):
    """The plain mixture has no room for `left_out` features."""

    candidates: dict[Role, Candidate]
    num_members: int
    left_out: int = 0
    classes: Classes | None = None


def without_learners(problem: Problem) -> Listing:
    """Every expert gets every feature."""
    settings, training = problem.settings, problem.training
    width = 1 + int((problem.expert_mask | problem.gate_mask).sum())
    if width > max(training.size, 10):
        warn(f"X has {width - 1} features and only {len(training.y)} rows. Try selection=True.")
    masks = problem.expert_mask, problem.gate_mask

    def candidate(response: Response, for_groups: bool = False) -> Candidate:
        beyond, errors = problem.additive(rows := response.rows(training))
        found = full_candidate(settings, response, discounted(rows, errors * for_groups), *masks)
        return dataclasses.replace(found, extrapolation=beyond)

    candidates: dict[Role, Candidate] = {"plain": candidate(problem.response)}
    if training.grouped:
        candidates["discounted"] = candidate(
            problem.transformed or problem.response, for_groups=True
        )
    elif problem.transformed is not None:
        candidates["transformed"] = _charged_for_transform(candidate(problem.transformed))
    return Listing(candidates, settings.num_members or defaults.num_members(training, width))


def with_learners(problem: Problem) -> Listing:
    settings, training, untransformed = problem.settings, problem.training, problem.response
    features, response = np.flatnonzero(problem.expert_mask), problem.transformed or untransformed
    scaled, total = response.rows(training), len(features)
    candidate = functools.partial(quick_candidate, settings, total)

    plain = candidate(untransformed, training, features[: WIDE - 1])
    # The likely shapes compile while the base learners learn.
    expect(plain.model, plain.data)
    if response.can_pad and (total >= NARROW or response is not untransformed):
        narrow = candidate(response, scaled, features[: NARROW - 1])
        expect(narrow.model, narrow.data)

    tasks = problem.tasks(scaled)
    models = [additive.learn(task) for task in tasks]
    learners = [choose_learners(model, len(tasks) > 1, settings.keep_rows) for model in models]
    errors, relevance = [found.errors for found in learners], _relevance(problem, learners)
    curves = outlook.of_curves(models, errors)

    raw = _raw_features(problem, relevance, learners)
    stacked = candidate(response, discounted(scaled, errors), raw, learners)
    beyond = outlook.for_stacked(curves, models, learners, response.unit)
    stacked = dataclasses.replace(stacked, extrapolation=beyond)
    candidates: dict[Role, Candidate] = {"stacked": stacked}
    if (columns := _centre_and_spread(stacked, learners)) is not None:
        candidates["reduced"] = stacked.reduced_to(columns)

    if total >= WIDE:
        features = _leading_columns(problem, relevance)
        plain = candidate(untransformed, training, features)
    on_its_scale = outlook.for_plain(curves, models, response.unit)
    beyond = on_its_scale.replace(unit=response.unit * _slope(training, tasks[0]))
    candidates["plain"] = dataclasses.replace(plain, extrapolation=beyond)
    if problem.transformed is not None:
        transformed = _charged_for_transform(candidate(response, scaled, features))
        candidates["transformed"] = dataclasses.replace(transformed, extrapolation=on_its_scale)
    wanted = settings.num_experts or defaults.num_experts(training, 1 + len(features))
    if wanted > plain.model.num_experts:
        mask = np.isin(np.arange(len(problem.expert_mask)), features)
        larger = full_candidate(settings, untransformed, training, mask, mask)
        candidates["larger"] = dataclasses.replace(larger, extrapolation=beyond)
    plain_y = isinstance(response, Scalar) and settings.keep_rows
    found = classes.learn(tasks[0].replace(importance=learners[0].importance)) if plain_y else None
    # Averaging helps small data most, where it is also cheap.
    count = settings.num_members or (8 if len(training.y) < 3000 else 4)
    return Listing(candidates, count, total - len(features), found)


def _charged_for_transform(candidate: Candidate) -> Candidate:
    return dataclasses.replace(candidate, correction=candidate.correction - _TRANSFORM_EVIDENCE)


def _slope(training: Training, task: Task) -> float:
    """The mean slope of the untransformed y in the learners' y. It is 1 if they are the same."""
    y = training.y[:, 0]
    return 1.0 if (y == task.y).all() else float(np.cov(y, task.y, ddof=0)[0, 1] / task.y.var())


def _relevance(problem: Problem, learners: Sequence[FittedLearners]) -> np.ndarray:
    """Trees see what moves the centre. The screen also sees slopes that cancel."""
    rows = problem.training
    screened = sum(beyond_chance(rows.z, y, rows.weights) for y in rows.y.T)
    return (screened / 4 + sum(found.importance for found in learners)) * problem.expert_mask


def _leading_columns(problem: Problem, relevance: np.ndarray) -> np.ndarray:
    """The features of as many whole columns as the plain fit has room for."""
    rows, sources = problem.training, problem.layout.sources
    ties = 1e-6 * screen(rows.z, rows.y[:, 0], rows.weights)
    features: list[int] = []
    for column in np.argsort(-np.bincount(sources, relevance + ties), kind="stable"):
        own = np.flatnonzero((sources == column) & problem.expert_mask)
        if len(features) + len(own) < WIDE:
            features.extend(own)
    return np.array(features, int)


def _raw_features(
    problem: Problem, relevance: np.ndarray, learners: Sequence[FittedLearners]
) -> np.ndarray:
    """The features that fill the narrow design, and give the experts slopes of their own."""
    room = max(NARROW - 1 - sum(found.columns.shape[1] for found in learners), 2)
    order = np.argsort(-relevance, kind="stable")[: np.count_nonzero(relevance)]
    return order[~np.isin(order, problem.layout.level_means)][:room]


def _centre_and_spread(stacked: Candidate, learners: Sequence[FittedLearners]) -> np.ndarray | None:
    """Those two columns and the intercept, if there are others, which few rows could overfit."""
    if len(learners) > 1 or stacked.data.num_rows > CROSS_TUNED_ROWS:
        return None
    first = 1 + stacked.designs.expert_map.shape[1]
    end = first + learners[0].columns.shape[1]
    spread = first if learners[0].panel.spread is None else end - 1
    kept = np.isin(np.arange(end + stacked.designs.padding), [0, first, spread])
    return None if kept.sum() == end else kept
