"""The default fit: guides, and a narrow mixture over their guesses, set against a plain mixture."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool

from vbdr.estimator.blas import one_blas_thread
from vbdr.estimator.ensemble import defaults
from vbdr.estimator.ensemble.candidates import NARROW, WIDE, make_candidate
from vbdr.estimator.ensemble.extrapolation import Extrapolation, learn_extrapolation
from vbdr.estimator.ensemble.pool import RestartPool
from vbdr.estimator.ensemble.restarts import (
    Candidate,
    Scout,
    Search,
    better_scale,
    fit_guided,
    fit_plain,
)
from vbdr.estimator.features.encoding import Layout
from vbdr.estimator.features.scaling import Scaler
from vbdr.estimator.features.screening import beyond_chance, screen
from vbdr.estimator.features.training import Training
from vbdr.estimator.guides.base import Task
from vbdr.estimator.guides.choosing import Chosen, choose_guides
from vbdr.estimator.response import tobit
from vbdr.estimator.response.scale import Response
from vbdr.estimator.settings import Settings

_LEAST_ROWS = 12
_LINEAR = 1.03  # a line's error over the guides'


def guides_can_help(training: Training, mask: Bool[np.ndarray, " F"]) -> bool:
    distinct = len(training.y) if training.grouped else training.units.max() + 1
    return bool(distinct >= _LEAST_ROWS and mask.any())


@dataclass(frozen=True)
class GuidedSearch:
    """`mask` marks the features that may be used. `warped` is the response to try, if any."""

    pool: RestartPool
    settings: Settings
    response: Response
    warped: Response | None
    training: Training
    layout: Layout
    scaler: Scaler
    mask: Bool[np.ndarray, " F"]

    def run(self) -> Search:
        pool, training, features = self.pool, self.training, np.flatnonzero(self.mask)
        tol, response = defaults.Tolerances.of(self.settings.tol), self.warped or self.response
        count = self.settings.num_members or (8 if len(training.y) < 3000 else 4)
        pool.share_programs = True
        # The programs that will be needed compile while the guides learn.
        fits_whole = len(features) < WIDE
        first = self._candidate(self.response, training, features[: WIDE - 1])
        narrow = self._candidate(response, training, features[: NARROW - 1])
        pool.compile([(first.model, first.data), (narrow.model, narrow.data)])
        if fits_whole:
            plain = Scout(pool, first, tol.scout)
        with one_blas_thread():
            tasks = self._tasks(response)
            chosen = [choose_guides(task, brief=len(tasks) > 1) for task in tasks]
            extrapolation = learn_extrapolation(chosen)
        relevance = self._relevance(chosen)
        if not fits_whole:
            features = self._leading_columns(relevance)
            plain = Scout(pool, self._candidate(self.response, training, features), tol.scout)

        rows = _discounted(training, chosen) if training.grouped else training
        guided = self._candidate(response, rows, self._raw_features(relevance, chosen), chosen)
        informed = any(found.importance.any() for found in chosen)
        guided = dataclasses.replace(guided, extrapolation=extrapolation, informed=informed)
        scout, rival = Scout(pool, guided, tol.scout), plain
        if self.warped is not None and _nearly_linear(chosen[0], features):
            warped = Scout(pool, self._candidate(response, training, features), tol.scout)
            rival = better_scale(plain, warped)
        # Linear experts go on by themselves, but know nothing of their error in later times.
        in_time = extrapolation.only(tasks[0].layout.dates)
        in_time = in_time if rival.candidate.response is response else self._unwarped(in_time)
        rival.candidate = dataclasses.replace(rival.candidate, extrapolation=in_time)

        # A plain fit can learn its groups by heart, so its ELBO says nothing about new ones.
        predictors = fit_guided(pool, scout, rival, count, tol, training.grouped)
        left_out = int(self.mask.sum()) - len(features)
        if predictors is None:
            found = self._fit_plain(rival.candidate, features, count, tol)
            if rival is plain:
                return found._replace(left_out=left_out)
            predictors, response, scout = found.predictors, found.response, rival
        summarised = plain.candidate.ensemble([plain.member])
        return Search(predictors, response, summarised, left_out, scout.score - plain.score)

    def _fit_plain(
        self, plain: Candidate, features: np.ndarray, count: int, tol: defaults.Tolerances
    ) -> Search:
        found = fit_plain(self.pool, plain, count, tol.simple)
        if not self._needs_more_experts(found, len(features)):
            return found
        larger = self._candidate(plain.response, self.training, features, shared=False)
        larger = dataclasses.replace(larger, extrapolation=plain.extrapolation)
        return fit_plain(self.pool, larger, count, tol.described)

    def _unwarped(self, extrapolation: Extrapolation) -> Extrapolation:
        """Carried over by the mean slope between the two scales."""
        assert self.warped is not None
        y, warped = self.training.y[:, 0], self.warped.rows(self.training).y[:, 0]
        return extrapolation.scaled(np.cov(y, warped)[0, 1] / np.var(warped))

    def _tasks(self, response: Response) -> list[Task]:
        scaled = response.rows(self.training)
        # The levels' means were taken of the unwarped y, which `rows` therefore keeps.
        rows = dataclasses.replace(self.training, z=self.training.z * self.mask, ends=scaled.ends)
        counters = [j for j in self.layout.numbers if _counts_rows(rows.z[:, j])]
        layout = dataclasses.replace(
            self.layout, dates=np.union1d(self.layout.dates, counters).astype(int)
        )
        shared = (layout, self.scaler, self.mask * 1.0, self.settings.seed, self.pool.map)
        return [Task(rows, y, *shared) for y in scaled.y.T]

    def _candidate(
        self,
        response: Response,
        rows: Training,
        features: np.ndarray,
        chosen: Sequence[Chosen] = (),
        shared: bool = True,
    ) -> Candidate:
        rows = rows if response is self.response else response.rows(rows)
        total = int(self.mask.sum())
        return make_candidate(self.settings, response, rows, features, total, chosen, shared)

    def _relevance(self, chosen: Sequence[Chosen]) -> np.ndarray:
        """Trees see what moves the centre. The screen also sees slopes that cancel."""
        z, weights = self.training.z, self.training.weights
        screened = sum(beyond_chance(z, y, weights) for y in self.training.y.T)
        return (screened / 4 + sum(found.importance for found in chosen)) * self.mask

    def _leading_columns(self, relevance: np.ndarray) -> np.ndarray:
        """The features of as many whole columns as the plain fit has room for."""
        training, sources = self.training, self.layout.sources
        ties = 1e-6 * screen(training.z, training.y[:, 0], training.weights)
        features: list[int] = []
        for column in np.argsort(-np.bincount(sources, relevance + ties), kind="stable"):
            own = np.flatnonzero((sources == column) & self.mask)
            if len(features) + len(own) < WIDE:
                features.extend(own)
        return np.array(features, int)

    def _raw_features(self, relevance: np.ndarray, chosen: Sequence[Chosen]) -> np.ndarray:
        """The features that fill the narrow design, and give the experts slopes of their own."""
        room = max(NARROW - 1 - sum(found.columns.shape[1] for found in chosen), 2)
        order = np.argsort(-relevance, kind="stable")[: np.count_nonzero(relevance)]
        return order[~np.isin(order, self.layout.level_means)][:room]

    def _needs_more_experts(self, found: Search, num_features: int) -> bool:
        held = found.summarised.model.num_experts
        wanted = self.settings.num_experts or defaults.num_experts(self.training, 1 + num_features)
        return wanted > held and len(found.summarised.members[0].in_use) >= held - 1


def _nearly_linear(found: Chosen, features: np.ndarray) -> bool:
    """Whether a line in `features` errs about as little as the guides do."""
    task = found.task
    design = np.column_stack([np.ones(len(task.y)), task.inputs.z[:, features]])
    line = tobit.least_squares(design)(task.y, task.weights, 1)[0]
    return task.error(line) < _LINEAR * task.error(task.y - found.errors)


def _counts_rows(values: np.ndarray) -> bool:
    """Whether a feature steps evenly from row to row, like the time of a series."""
    distinct = np.unique(values)
    if len(distinct) < max(_LEAST_ROWS, 0.9 * len(values)):
        return False
    return bool(np.ptp(distinct) < 2 * len(distinct) * np.diff(distinct).min())


def _discounted(training: Training, chosen: Sequence[Chosen]) -> Training:
    """Rows of a group whose errors go together are worth fewer independent rows (Kish's rule)."""
    sizes = np.bincount(training.units, training.weights)
    pairs, correlation = (sizes**2).sum() - (training.weights**2).sum(), 0.0
    for found in chosen:
        weighted = training.weights * found.errors
        products = (np.bincount(training.units, weighted) ** 2).sum() - (weighted**2).sum()
        variance = weighted @ found.errors / sizes.sum()
        correlation = max(correlation, min(products / (pairs * variance + 1e-30), 1))
    weights = training.weights / (1 + correlation * np.maximum(sizes - 1, 0))[training.units]
    return dataclasses.replace(training, weights=weights)
