"""Fitting restarts with the core's public `fit`, side by side on the machine's cores."""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import numpy as np

from vbdr._base import platform
from vbdr._base.numerics import as_key
from vbdr._base.progress import Bar
from vbdr.data import Data
from vbdr.engine.fit import fit
from vbdr.engine.host.workers import Workers
from vbdr.engine.verbs import init
from vbdr.estimator.ensemble import defaults
from vbdr.estimator.ensemble.members import Member
from vbdr.estimator.settings import Settings
from vbdr.models.mixture import MixtureOfExperts, MixturePosterior

# Beyond this many rows, a few hundred minibatches come as close as full sweeps, and far sooner.
_MINIBATCH_ABOVE = 100_000
_BATCH_SIZE, _MINIBATCH_STEPS = 2048, 500


class Restart(NamedTuple):
    """`start` is the restart's number, or a posterior to go on from."""

    model: MixtureOfExperts
    data: Data
    tol: float
    start: int | MixturePosterior = 0
    merge: bool = True
    block_size: int | None = None


class Fitter:
    """Leaving it, by Ctrl-C too, stops its work. `map` lends its threads to other work."""

    def __init__(self, settings: Settings, seed: int) -> None:
        self._settings, self._seed, self._exit = settings, seed, contextlib.ExitStack()
        enter = self._exit.enter_context
        self._bar = enter(Bar(total=0, unit="restart", desc="vbdr", disable=not settings.verbose))
        self._compiler = enter(Workers(1))
        self.map = enter(Workers(min(platform.num_cores(), 4))).map

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._exit.close()

    def fit(self, restarts: Sequence[Restart]) -> list[Member]:
        def one(restart: Restart) -> Member:
            member = self._fit(restart)
            self._bar.update()
            return member

        self._bar.total = self._bar.n + len(restarts)
        self._bar.refresh()
        return self.map(one, restarts)

    def compile(self, restart: Restart) -> None:
        """Begin to compile restarts of this shape, by fitting one that is content with any gain."""
        if restart.data.num_rows <= _MINIBATCH_ABOVE:  # minibatches would take all their steps
            self._compiler.submit(lambda: self._fit(restart._replace(tol=1e30, merge=False)))

    def _fit(self, restart: Restart) -> Member:
        (model, data, tol, start, merge, block_size), settings = restart, self._settings
        number, posterior = (start, None) if isinstance(start, int) else (0, start)
        large = data.num_rows > _MINIBATCH_ABOVE
        result = fit(
            model,
            data,
            as_key(jax.device_put(np.array([self._seed, number], np.uint32))),
            restarts=range(number, number + 1),
            max_steps=min(settings.max_steps, _MINIBATCH_STEPS) if large else settings.max_steps,
            tol=tol,
            posterior=posterior,
            batch_size=_BATCH_SIZE if large else None,
            block_size=block_size,
            merge_margin=defaults.expert_credit(settings) if merge else np.inf,
            warn=False,
        )
        totals = init(model, data, posterior=result.posterior, block_size=block_size).totals
        result, totals = jax.tree.map(np.array, jax.device_get((result, totals)))
        history = result.history[: max(int(result.num_steps), 1)]
        return Member(result.posterior, totals, result.elbo, history, int(result.status))
