"""The candidates for a table: plain mixtures of its own features, and mixtures over guides."""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool

from vbdr.estimator.blas import one_blas_thread
from vbdr.estimator.ensemble import defaults, outlook
from vbdr.estimator.ensemble.candidates import (
    NARROW,
    WIDE,
    Candidate,
    full_candidate,
    quick_candidate,
)
from vbdr.estimator.ensemble.extrapolation import Extrapolation
from vbdr.estimator.ensemble.restarts import expect
from vbdr.estimator.ensemble.weighing import Role
from vbdr.estimator.features.encoding import Layout
from vbdr.estimator.features.exposure import by_information
from vbdr.estimator.features.folds import LEAST_UNITS
from vbdr.estimator.features.scaling import Scaler
from vbdr.estimator.features.screening import beyond_chance, screen
from vbdr.estimator.features.training import Training
from vbdr.estimator.guides import additive, classes
from vbdr.estimator.guides.base import Task
from vbdr.estimator.guides.choosing import FittedGuides, choose_guides
from vbdr.estimator.guides.classes import Classes
from vbdr.estimator.guides.tuning import CROSS_TUNED_ROWS
from vbdr.estimator.notices import warn
from vbdr.estimator.response.rates import Rates
from vbdr.estimator.response.scale import Response
from vbdr.estimator.settings import Settings

_HEAVIEST = 10  # times the mean weight
_WARP_EVIDENCE = 6  # nats, for a warp that was itself chosen on these rows


@dataclass(frozen=True)
class Problem:
    """`warped` is the response to try, if any. The masks mark the features that may be used."""

    settings: Settings
    training: Training
    response: Response
    warped: Response | None
    layout: Layout
    scaler: Scaler
    expert_mask: Bool[np.ndarray, " F"]
    gate_mask: Bool[np.ndarray, " F"]

    @property
    def can_hold_out(self) -> bool:
        rows = self.training
        distinct = len(rows.y) if rows.grouped else rows.units.max() + 1
        return bool((self.expert_mask | self.gate_mask).any() and distinct >= LEAST_UNITS)

    @property
    def suits_guides(self) -> bool:
        same = (self.expert_mask == self.gate_mask).all()
        return bool(self.settings.learn_features and same and self.can_hold_out)

    @property
    def unit(self) -> float:
        """That of the guides' y, on the experts' scale."""
        return self.response.unit if isinstance(self.response, Rates) else 1.0

    def narrowed_to(self, features: np.ndarray) -> Self:
        """With only the columns that these features come from."""
        kept = np.isin(self.layout.sources, self.layout.sources[features])
        return dataclasses.replace(
            self, expert_mask=self.expert_mask & kept, gate_mask=self.gate_mask & kept
        )

    def tasks(self, scaled: Training) -> list[Task]:
        """One for each column of y, on the scale of the rows `scaled`."""
        training, layout, mask = self.training, self.layout, self.expert_mask | self.gate_mask
        # The levels' means were taken of the unwarped y, which `rows` therefore keeps.
        weights = _capped(training.weights)
        weights = by_information(weights, training.recorded[:, 0], training.exposure)
        rows = dataclasses.replace(training, z=training.z * mask, ends=scaled.ends, weights=weights)
        counters = [j for j in layout.numbers if _counts_rows(rows.z[:, j])]
        layout = dataclasses.replace(layout, dates=np.union1d(layout.dates, counters).astype(int))
        shared = (layout, self.scaler, mask * 1.0, self.settings.seed)
        return [Task(rows, y, *shared) for y in scaled.y.T]

    def plain_extrapolation(self, response: Response) -> Extrapolation | None:
        """For a fit that has no guides to take it from."""
        if not self.can_hold_out:
            return None
        with one_blas_thread():
            models = [additive.learn(task) for task in self.tasks(response.rows(self.training))]
        return outlook.for_plain(models, self.unit)


class Listing(NamedTuple):
    """The plain mixture has no room for `left_out` features."""

    candidates: dict[Role, Candidate]
    num_members: int
    left_out: int = 0
    classes: Classes | None = None


def without_guides(problem: Problem) -> Listing:
    """Every expert gets every feature."""
    settings, training = problem.settings, problem.training
    width = 1 + int((problem.expert_mask | problem.gate_mask).sum())
    if width > max(training.size, 10):
        warn(f"X has {width - 1} features and only {len(training.y)} rows. Try selection=True.")
    masks = problem.expert_mask, problem.gate_mask

    def candidate(response: Response) -> Candidate:
        found = full_candidate(settings, response, response.rows(training), *masks)
        return dataclasses.replace(found, extrapolation=problem.plain_extrapolation(response))

    candidates: dict[Role, Candidate] = {"plain": candidate(problem.response)}
    if problem.warped is not None:
        candidates["warped"] = _charged_for_warp(candidate(problem.warped))
    return Listing(candidates, settings.num_members or defaults.num_members(training, width))


def with_guides(problem: Problem) -> Listing:
    settings, training, unwarped = problem.settings, problem.training, problem.response
    features, response = np.flatnonzero(problem.expert_mask), problem.warped or unwarped
    scaled, total = response.rows(training), len(features)
    candidate = functools.partial(quick_candidate, settings, total)

    plain = candidate(unwarped, training, features[: WIDE - 1])
    # The likely shapes compile while the guides learn.
    if training.exposure is None:
        expect(plain.model, plain.data)
    if training.exposure is None and (total >= NARROW or response is not unwarped):
        narrow = candidate(response, scaled, features[: NARROW - 1])
        expect(narrow.model, narrow.data)

    tasks = problem.tasks(scaled)
    models = [additive.learn(task) for task in tasks]
    guides = [choose_guides(model, reduced=len(tasks) > 1) for model in models]
    extrapolation, relevance = outlook.for_guided(models, guides), _relevance(problem, guides)

    rows = _discounted(scaled, guides) if training.grouped else scaled
    guided = candidate(response, rows, _raw_features(problem, relevance, guides), guides)
    guided = dataclasses.replace(guided, extrapolation=extrapolation.replace(unit=problem.unit))
    candidates: dict[Role, Candidate] = {"guided": guided}
    if (columns := _centre_and_spread(guided, guides)) is not None:
        candidates["reduced"] = guided.reduced_to(columns)

    if total >= WIDE:
        features = _leading_columns(problem, relevance)
        plain = candidate(unwarped, training, features)
    beyond = outlook.for_plain(models, problem.unit * _slope(training, tasks[0]))
    candidates["plain"] = dataclasses.replace(plain, extrapolation=beyond)
    if problem.warped is not None:
        warped = _charged_for_warp(candidate(response, scaled, features))
        on_its_scale = outlook.for_plain(models, problem.unit)
        candidates["warped"] = dataclasses.replace(warped, extrapolation=on_its_scale)
    wanted = settings.num_experts or defaults.num_experts(training, 1 + len(features))
    if wanted > plain.model.num_experts:
        mask = np.isin(np.arange(len(problem.expert_mask)), features)
        larger = full_candidate(settings, unwarped, training, mask, mask)
        candidates["larger"] = dataclasses.replace(larger, extrapolation=beyond)
    plain_y = training.y.shape[1] == 1 and training.exposure is None
    found = classes.learn(tasks[0].replace(importance=guides[0].importance)) if plain_y else None
    # Averaging helps small data most, where it is also cheap.
    count = settings.num_members or (8 if len(training.y) < 3000 else 4)
    return Listing(candidates, count, total - len(features), found)


def _charged_for_warp(candidate: Candidate) -> Candidate:
    return dataclasses.replace(candidate, correction=candidate.correction - _WARP_EVIDENCE)


def _capped(weights: np.ndarray) -> np.ndarray:
    """A row is held out whole, so it is one test of a guide however often it was counted."""
    ordered = np.sort(weights)
    # The mean weight if each in turn were the cap.
    means = (ordered.cumsum() + ordered * np.arange(len(ordered))[::-1]) / len(ordered)
    return np.minimum(weights, _HEAVIEST * means[ordered <= _HEAVIEST * means].max())


def _counts_rows(values: np.ndarray) -> bool:
    """Whether a feature steps evenly from row to row, like the time of a series."""
    distinct = np.unique(values)
    if len(distinct) < max(LEAST_UNITS, 0.9 * len(values)):
        return False
    return bool(np.ptp(distinct) < 2 * len(distinct) * np.diff(distinct).min())


def _slope(training: Training, task: Task) -> float:
    """The mean slope of the unwarped y in the guides' y, which is 1 if they are the same."""
    y = training.y[:, 0]
    return 1.0 if (y == task.y).all() else float(np.cov(y, task.y, ddof=0)[0, 1] / task.y.var())


def _relevance(problem: Problem, guides: Sequence[FittedGuides]) -> np.ndarray:
    """Trees see what moves the centre. The screen also sees slopes that cancel."""
    rows = problem.training
    screened = sum(beyond_chance(rows.z, y, rows.weights) for y in rows.y.T)
    return (screened / 4 + sum(found.importance for found in guides)) * problem.expert_mask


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
    problem: Problem, relevance: np.ndarray, guides: Sequence[FittedGuides]
) -> np.ndarray:
    """The features that fill the narrow design, and give the experts slopes of their own."""
    room = max(NARROW - 1 - sum(found.columns.shape[1] for found in guides), 2)
    order = np.argsort(-relevance, kind="stable")[: np.count_nonzero(relevance)]
    return order[~np.isin(order, problem.layout.level_means)][:room]


def _centre_and_spread(guided: Candidate, guides: Sequence[FittedGuides]) -> np.ndarray | None:
    """Those two columns and the intercept, if there are others, which few rows could overfit."""
    if len(guides) > 1 or guided.data.num_rows > CROSS_TUNED_ROWS:
        return None
    first = 1 + guided.designs.expert_map.shape[1]
    end = first + guides[0].columns.shape[1]
    spread = first if guides[0].panel.spread is None else end - 1
    kept = np.isin(np.arange(end + guided.designs.padding), [0, first, spread])
    return None if kept.sum() == end else kept


def _discounted(training: Training, guides: Sequence[FittedGuides]) -> Training:
    """Rows of a group whose errors go together are worth fewer independent rows (Kish's rule)."""
    sizes = np.bincount(training.units, training.weights)
    pairs, correlation = (sizes**2).sum() - (training.weights**2).sum(), 0.0
    for found in guides:
        weighted = training.weights * found.errors
        products = (np.bincount(training.units, weighted) ** 2).sum() - (weighted**2).sum()
        variance = weighted @ found.errors / sizes.sum()
        correlation = max(correlation, min(products / (pairs * variance + 1e-30), 1))
    weights = training.weights / (1 + correlation * np.maximum(sizes - 1, 0))[training.units]
    return dataclasses.replace(training, weights=weights)
