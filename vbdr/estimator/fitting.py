"""From a table to a `Fitted`: features, response, guides, ensemble, report."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning

from vbdr._base.placement import led_by_host
from vbdr.engine.state import Status
from vbdr.estimator.blas import one_blas_thread
from vbdr.estimator.ensemble.average import Ensemble
from vbdr.estimator.ensemble.expert_limit import ExpertLimit, learn_limit
from vbdr.estimator.ensemble.growing_spread import find_rises, with_rises
from vbdr.estimator.ensemble.listing import Problem
from vbdr.estimator.ensemble.members import best
from vbdr.estimator.ensemble.restarts import Fitter
from vbdr.estimator.ensemble.search import Found, search
from vbdr.estimator.ensemble.selection import select
from vbdr.estimator.ensemble.tails import Tails, learn_tails
from vbdr.estimator.features.exposure import read_exposure
from vbdr.estimator.features.folds import read_groups
from vbdr.estimator.features.preparing import training_rows
from vbdr.estimator.features.reading.tables import TableLike, read_table
from vbdr.estimator.fitted import Fitted
from vbdr.estimator.notices import warn
from vbdr.estimator.report.uncertainty import posterior_uncertainty
from vbdr.estimator.response.rates import Rates
from vbdr.estimator.response.reading import Recorded, read_rows
from vbdr.estimator.response.scale import Response, filled_in
from vbdr.estimator.response.warping import propose_warp
from vbdr.estimator.response.weights import rows_per_weight
from vbdr.estimator.settings import Settings


@led_by_host
def fit_table(
    settings: Settings,
    X: TableLike,
    y: TableLike,
    sample_weight: ArrayLike | None,
    groups: ArrayLike | None,
    exposure: ArrayLike | None = None,
) -> Fitted:
    table = read_table(X)
    recorded, weights = read_rows(y, sample_weight, table.num_rows)
    # A row that is open at both ends says nothing.
    kept = (weights > 0) & ~np.isnan(recorded.points[:, 0])
    if not kept.any():
        raise ValueError("Every row of y is open at both ends, so there is nothing to fit.")
    labels = None if groups is None else read_groups(groups, len(kept))[kept]
    spans = None if exposure is None else read_exposure(exposure, len(kept))[kept]
    table, recorded, weights = table.take(kept), recorded.take(kept), weights[kept]
    factor = rows_per_weight(weights, settings.weight_type)
    weights = weights if factor is None else weights * factor
    _warn_if_few(weights)

    if spans is None:
        response = Response.learn(
            recorded, weights, settings.log, settings.resolution, settings.support
        )
        scaled = _scaled_response(response, recorded, weights)
    else:
        response, scaled = Rates.of(settings, recorded, weights, spans)
    encoder, scaler, training, wild = training_rows(
        table, scaled, weights, labels, settings.seed, np.hstack(recorded), spans, factor is None
    )
    training = response.rows(training)

    expert_mask = encoder.choose("expert_features", settings.expert_features) & scaler.varying
    gate_mask = encoder.choose("gate_features", settings.gate_features) & scaler.varying
    warped = None
    if settings.may_warp and not settings.selection and spans is None:
        with one_blas_thread():
            warped = propose_warp(response, training, settings.seed)
    problem = Problem(
        settings, training, response, warped, encoder.layout(), scaler, expert_mask, gate_mask
    )
    generator, inclusion, gate_inclusion = np.random.default_rng(settings.seed), None, None
    with Fitter(settings, int(generator.integers(2**32))) as fitter:
        if settings.selection:
            found, problem, inclusion, gate_inclusion = select(problem, fitter)
        else:
            found = search(problem, fitter)

    predictors, tails = _beyond_the_rows(problem, found)
    return Fitted(
        encoder=encoder,
        scaler=scaler,
        response=found.response,
        summary_response=response,
        predictors=predictors,
        summarised=found.summarised,
        uncertainty=posterior_uncertainty(found.summarised, training, generator),
        inclusion=inclusion,
        gate_inclusion=gate_inclusion,
        left_out=found.left_out,
        seed=settings.seed,
        score_gap=max(float(found.score_gap), 0.0),
        outlier_limits=wild,
        rows_per_weight=factor,
        first_weight=float(weights.sum()),
        tails=tails,
        expert_limit=_expert_limit(problem, found.response),
    )


def _beyond_the_rows(problem: Problem, found: Found) -> tuple[tuple[Ensemble, ...], Tails | None]:
    """The predictors with any growing spread, and any power law, that their errors show."""
    predictors, training, response = _finite(found.predictors), problem.training, found.response
    member = best(list(found.predictors[0].members))
    gaussian = training.y.shape[1] == 1 and training.exposure is None
    # Censored rows hide the largest errors.
    if not gaussian or training.censored.any() or member.status == Status.NOT_FINITE:
        return predictors, None
    dist: Any = found.predictors[0].predicted(
        member, jax.device_get((found.data.x, found.data.gate_x))
    )
    [task] = problem.tasks(response.rows(training))
    with one_blas_thread():
        rises = find_rises(task, dist) if problem.can_hold_out else []
    # Under a logarithm a Student tail would have no mean.
    tails = None if response.log else learn_tails(dist, task.y, training.weights, response)
    return tuple(with_rises(ensemble, task, rises) for ensemble in predictors), tails


def _expert_limit(problem: Problem, response: Response) -> ExpertLimit | None:
    # Past a censored row, y may well lie beyond every value that was seen.
    if response is not problem.warped or problem.training.censored.any():
        return None
    return learn_limit(response, response.rows(problem.training).y[:, 0])


def _warn_if_few(weights: Float[np.ndarray, " N"]) -> None:
    if weights.mean() < 0.1:
        warn(
            f"sample_weight counts rows, and these {len(weights)} weights sum to "
            f"{weights.sum():.3g}. If they are relative, pass weight_type='relative'."
        )
    elif weights.sum() < 10:
        warn(f"With only {weights.sum():.3g} rows, the density is mostly a guess.")


def _scaled_response(
    response: Response, recorded: Recorded, weights: Float[np.ndarray, " N"]
) -> Float[np.ndarray, "N P"]:
    y, ends, wild = response.latent(recorded)
    if wild.any():
        warn(
            f"y has wild outliers in {wild.sum()} rows, which were pulled in before fitting. "
            "If they are real and y is positive, try target_transform='log'."
        )
    return filled_in(y, ends, ~recorded.exact, weights)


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
