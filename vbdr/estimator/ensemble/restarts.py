"""Fitting restarts with the core's public `fit`, side by side."""

import functools
from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import numpy as np

from vbdr import Data, MixtureOfExperts, fit, init
from vbdr._base import pool
from vbdr._base.placement import accelerator
from vbdr._base.progress import Bar
from vbdr.engine.fit import compile_ahead
from vbdr.engine.growth import MOST_UNGROWN
from vbdr.engine.state import Outcome
from vbdr.estimator.ensemble import defaults
from vbdr.estimator.prediction.members import Member
from vbdr.estimator.settings import Settings
from vbdr.models.mixture import MixturePosterior


class Restart(NamedTuple):
    """`start` is the restart's number, or a posterior to go on from."""

    model: MixtureOfExperts
    data: Data
    tol: float
    start: int | MixturePosterior = 0
    merge: bool = True

    def follows(self, other: "Restart") -> bool:
        """Whether it differs from `other` only in having the next number, and can share its fit."""
        alike = self.model is other.model and self.data is other.data
        alike &= (self.tol, self.merge) == (other.tol, other.merge)
        # A fit that grows its sample takes only its best restart on to all the rows.
        alike &= self.data.num_rows <= MOST_UNGROWN
        return alike and isinstance(other.start, int) and self.start == other.start + 1


def expect(model: MixtureOfExperts, data: Data) -> None:
    """Begin to compile restarts of this shape, while the caller does other work."""
    if accelerator() is None:
        pool.submit(functools.partial(compile_ahead, model, data))


class Fitter:
    """Leaving it closes its progress bar."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._seed = int(np.random.default_rng(settings.seed).integers(2**32))
        self._bar = Bar(total=0, unit="restart", desc="vbdr", disable=not settings.verbose)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()

    def fit(self, restarts: Sequence[Restart]) -> list[Member]:
        """A CPU gives each restart a thread. An accelerator steps those that are alike together."""
        batches: list[list[Restart]] = []
        for restart in restarts:
            if batches and accelerator() is not None and restart.follows(batches[-1][-1]):
                batches[-1].append(restart)
            else:
                batches.append([restart])
        self._bar.total = self._bar.n + len(restarts)
        self._bar.refresh()
        fitted = pool.map(self._fit, batches, short_calls=True)
        return [member for members in fitted for member in members]

    def _fit(self, batch: list[Restart]) -> list[Member]:
        (model, data, tol, start, merge), settings = batch[0], self._settings
        number, posterior = (start, None) if isinstance(start, int) else (0, start)
        data = jax.device_put(data, accelerator())
        result = fit(
            model,
            data,
            jax.device_put(np.array([self._seed, number], np.uint32)),
            restarts=range(number, number + len(batch)),
            max_steps=settings.max_steps,
            tol=tol,
            posterior=posterior,
            merge_margin=defaults.expert_credit(settings) if merge else np.inf,
            warn=False,
        )
        ends = jax.device_get(result.restarts)
        own = lambda index: jax.tree.map(lambda stacked: np.array(stacked[index]), ends)
        members = [_member(model, data, own(index)) for index in range(len(batch))]
        self._bar.update(len(batch))
        return members


def _member(model: MixtureOfExperts, data: Data, end: Outcome) -> Member:
    totals = jax.tree.map(
        np.array, jax.device_get(init(model, data, posterior=end.posterior).totals)
    )
    history = end.history[: max(int(end.num_steps), 1)]
    return Member(end.posterior, totals, end.elbo, history, int(end.status))  # type: ignore[arg-type]
