"""From a problem to its predictor: the search, and the adjustments that its errors call for."""

import dataclasses
from typing import Any

import jax
import numpy as np
from sklearn.exceptions import ConvergenceWarning

from vbdr import Status
from vbdr.estimator.ensemble.problem import Problem
from vbdr.estimator.ensemble.restarts import Fitter
from vbdr.estimator.ensemble.search import Found, search
from vbdr.estimator.ensemble.selection import select
from vbdr.estimator.features.clusters import Clusters
from vbdr.estimator.features.training import Training
from vbdr.estimator.features.traits import KnownGroups
from vbdr.estimator.notices import warn
from vbdr.estimator.prediction import few_rows
from vbdr.estimator.prediction.average import Ensemble
from vbdr.estimator.prediction.expert_limit import ExpertLimit, learn_limit
from vbdr.estimator.prediction.marks import learn_marks
from vbdr.estimator.prediction.members import best
from vbdr.estimator.prediction.predictor import Predictor, learn_imputations
from vbdr.estimator.prediction.tails import Tails, learn_tails
from vbdr.estimator.response.scalar import Scalar


def find_predictor(problem: Problem) -> tuple[Predictor, Found]:
    found = _search(problem)
    rows = found.response.rows(problem.training)
    layout, seed = problem.layout, problem.settings.seed
    imputations = learn_imputations(problem.training.z, layout.marks, seed)
    ensembles, count = _finite(found.predictors), float(np.asarray(found.data.weights).sum())
    learned = few_rows.OF_PRIOR + few_rows.OF_LEARNERS * bool(ensembles[0].designs.learners)
    few = [few_rows.FewRows(count, learned)] * (count < few_rows.ENOUGH)
    adjustments = *few, *_for_tails(found, rows)
    predictor = Predictor(ensembles, found.response, imputations, adjustments)
    marks = learn_marks(predictor.imputed_moments, rows, found.response.unit, layout, seed)
    return predictor.replace(marks=marks), found


def with_new_groups(
    predictor: Predictor, grouped: Problem, known: KnownGroups | Clusters
) -> Predictor:
    """A second fit, which held each group out whole, answers for the rows of a new group."""
    response, settings = predictor.response, grouped.settings
    settings = dataclasses.replace(settings, num_members=min(settings.num_members or 2, 2))
    rows = response.rows(grouped.training)
    found = _search(
        grouped.replace(settings=settings, training=rows, response=response, transformed=None)
    )
    old = (ensemble.replace(groups=known) for ensemble in predictor.ensembles)
    new = (ensemble.replace(groups=known, for_new=True) for ensemble in _finite(found.predictors))
    return predictor.replace(ensembles=(*old, *new))


def _search(problem: Problem) -> Found:
    with Fitter(problem.settings) as fitter:
        return (select if problem.settings.selection else search)(problem, fitter)


def _for_tails(found: Found, rows: Training) -> tuple[ExpertLimit | Tails, ...]:
    """The limit comes first, or it would clip the tails' own components."""
    response, ensemble = found.response, found.predictors[0]
    member = best(list(ensemble.members))
    # Censored rows hide the largest errors. Under a logarithm a Student tail would have no mean.
    if not isinstance(response, Scalar) or rows.censored.any() or response.log:
        return ()
    if member.status == Status.NOT_FINITE:
        return ()
    dist: Any = ensemble.predicted(member, jax.device_get((found.data.x, found.data.gate_x)))
    steps = learn_limit(response, rows.y[:, 0]), learn_tails(dist, rows, response)
    return tuple(step for step in steps if step is not None)


def _finite(ensembles: list[Ensemble]) -> tuple[Ensemble, ...]:
    statuses = [Status(member.status) for ensemble in ensembles for member in ensemble.members]
    if all(status == Status.NOT_FINITE for status in statuses):
        raise FloatingPointError(
            "Every restart overflowed. Look for extreme sample_weight, or enable JAX's float64."
        )
    for status, advice in (
        (Status.STEP_LIMIT, "reached max_iter before converging. Raise max_iter or tol"),
        (Status.STALLED, "stalled. Remove nearly collinear columns, or enable JAX's float64"),
        (Status.NOT_FINITE, "overflowed, and were left out"),
    ):
        if status in statuses:
            warn(
                f"{statuses.count(status)} of {len(statuses)} restarts {advice}.",
                ConvergenceWarning,
            )
    finite = lambda members: tuple(m for m in members if m.status != Status.NOT_FINITE)
    return tuple(e.replace(members=finite(e.members)) for e in ensembles if finite(e.members))
