"""Fitting the members of the average, side by side on the machine's cores."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Self

import jax
import numpy as np
from tqdm import tqdm

from vbdr.data import Data
from vbdr.engine import loop
from vbdr.engine.driver import drive
from vbdr.engine.fit import open_source
from vbdr.engine.model import Model
from vbdr.engine.threads import Returned, in_this_context
from vbdr.estimator.ensemble.members import Member
from vbdr.models.mixture import MixturePosterior

_MINIBATCH_ABOVE = 100_000
_BATCH_SIZE, _MINIBATCH_STEPS = 2048, 500


class RestartPool:
    """A pool of threads that fit members. Leaving it, by Ctrl-C too, stops their work."""

    def __init__(self, generator: np.random.Generator, max_steps: int, verbose: bool) -> None:
        self.cancel = threading.Event()
        self._generator, self._max_steps = generator, max_steps
        self._pool = ThreadPoolExecutor(min(os.cpu_count() or 1, 4))
        self._bar = tqdm(total=0, unit="restart", desc="vbdr", disable=not verbose)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.cancel.set()
        self._pool.shutdown(cancel_futures=True)
        self._bar.close()

    def submit(self, task: Callable[[], Returned]) -> Future[Returned]:
        return self._pool.submit(in_this_context(task))

    def expect(self, count: int) -> None:
        self._bar.total = self._bar.n + count
        self._bar.refresh()

    def fit(
        self,
        model: Model,
        data: Data,
        tol: float,
        posterior: MixturePosterior | None = None,
        networks: bool = False,
    ) -> Future[Member]:
        batch_size = _BATCH_SIZE if data.num_rows > _MINIBATCH_ABOVE else None
        max_steps = min(self._max_steps, _MINIBATCH_STEPS) if batch_size else self._max_steps
        rule = loop.choose_rule(model, True, max_steps, batch_size is not None)
        plan = loop.Plan(rule, 1, max_steps, batch_size)
        seed = self._generator.integers(2**32, size=2, dtype=np.uint32)

        def task() -> Member:
            source = open_source(plan, model, data)
            key = jax.random.wrap_key_data(jax.device_put(seed), impl="threefry2x32")
            result, run = drive(plan, model, source, key, tol, posterior, cancel=self.cancel)
            result, totals = jax.tree.map(np.array, (result, run.states.totals))
            self._bar.update()
            return Member(
                posterior=result.posterior,
                totals=jax.tree.map(lambda stacked: stacked[0], totals),
                elbo=result.elbo,
                history=result.history[: max(int(result.num_steps), 1)],
                status=int(result.status),
                uses_networks=networks,
            )

        return self.submit(task)

    def fit_many(
        self, model: Model, data: Data, tol: float, starts: Sequence[MixturePosterior | None]
    ) -> list[Member]:
        """One member per starting posterior (or None). The first runs alone, and compiles."""
        self.expect(len(starts))
        first = [self.fit(model, data, tol, start).result() for start in starts[:1]]
        return first + gather([self.fit(model, data, tol, start) for start in starts[1:]])


def gather(futures: list[Future[Member]]) -> list[Member]:
    return [future.result() for future in futures]
