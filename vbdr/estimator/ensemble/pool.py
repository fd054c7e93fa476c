"""Fitting the members of the average, side by side on the machine's cores."""

import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Self

import jax
import numpy as np

from vbdr._base import platform
from vbdr._base.numerics import as_key
from vbdr._base.progress import Bar
from vbdr.data import Data
from vbdr.engine import loop
from vbdr.engine.fit import open_source
from vbdr.engine.host.driver import drive, prepare
from vbdr.engine.host.threads import Returned, in_this_context
from vbdr.engine.model import Model
from vbdr.engine.rows.memory import PaddedRows
from vbdr.engine.rows.source import Source
from vbdr.estimator.ensemble.members import Member
from vbdr.estimator.guides.base import Item
from vbdr.models.mixture import MixturePosterior

_SHARED_ROWS, _SHARED_BLOCK = 16_384, 512
_MINIBATCH_ABOVE = 100_000
_BATCH_SIZE, _MINIBATCH_STEPS = 2048, 500


class RestartPool:
    """A pool of threads that fit members. Leaving it, by Ctrl-C too, stops their work.

    With `share_programs`, all tables up to a size use one compiled program for each model.
    `credit` is the nats that a fit must gain by each expert that it gives up.
    """

    def __init__(
        self, generator: np.random.Generator, max_steps: int, verbose: bool, credit: float = 0.0
    ) -> None:
        self.credit = credit
        self.cancel = threading.Event()
        self.share_programs = False
        self._seed, self._max_steps = generator.integers(2**32), max_steps
        self._pool = ThreadPoolExecutor(min(platform.num_cores(), 4))
        self._compiler = ThreadPoolExecutor(1)
        self._locks: dict[object, threading.Lock] = {}
        self._compiled: set[object] = set()
        self._bar = Bar(total=0, unit="restart", desc="vbdr", disable=not verbose)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.cancel.set()
        self._pool.shutdown(cancel_futures=True)
        self._compiler.shutdown(cancel_futures=True)
        self._bar.close()

    def submit(self, task: Callable[[], Returned]) -> Future[Returned]:
        return self._pool.submit(in_this_context(task))

    def map(self, function: Callable[[Item], Returned], items: Iterable[Item]) -> list[Returned]:
        return list(self._pool.map(in_this_context(function), items))

    def expect(self, count: int) -> None:
        self._bar.total = self._bar.n + count
        self._bar.refresh()

    def compile(self, problems: Sequence[tuple[Model, Data]]) -> None:
        """Begin to compile these fits, on a thread that keeps no other work waiting."""

        def task(model: Model, data: Data) -> None:
            plan, source = self._plan(model, data)
            self._compile_once(plan, model, source, None)

        for problem in problems:
            self._compiler.submit(in_this_context(task), *problem)

    def _compile_once(
        self, plan: loop.Plan, model: Model, source: Source, posterior: MixturePosterior | None
    ) -> None:
        """Threads that met a new program together would each compile it."""
        leaves, structure = jax.tree.flatten((model, source))
        program = (structure, *map(np.shape, leaves))
        with self._locks.setdefault(program, threading.Lock()):
            if (program, posterior is None) not in self._compiled:
                prepare(plan, model, source, posterior)
                self._compiled.add((program, posterior is None))

    def _plan(self, model: Model, data: Data) -> tuple[loop.Plan, Source]:
        batch_size = _BATCH_SIZE if data.num_rows > _MINIBATCH_ABOVE else None
        max_steps = min(self._max_steps, _MINIBATCH_STEPS) if batch_size else self._max_steps
        rule = loop.choose_rule(model, True, max_steps, batch_size is not None)
        plan = loop.with_merges(loop.Plan(rule, 1, max_steps, batch_size), model)
        if self.share_programs and data.num_rows <= _SHARED_ROWS:
            return plan, PaddedRows.of(data, _SHARED_ROWS, _SHARED_BLOCK)
        return plan, open_source(plan, model, data)

    def fit(
        self,
        model: Model,
        data: Data,
        tol: float,
        start: MixturePosterior | int,
        merge: bool = True,
    ) -> Future[Member]:
        """From a posterior, or afresh as the restart of that number."""
        posterior, number = (None, start) if isinstance(start, int) else (start, 0)
        seed = np.array([self._seed, number], np.uint32)

        def task() -> Member:
            plan, source = self._plan(model, data)
            self._compile_once(plan, model, source, posterior)
            key = as_key(jax.device_put(seed))
            result, run = drive(
                plan,
                model,
                source,
                key,
                tol,
                posterior,
                cancel=self.cancel,
                first_restart=number,
                merge_margin=self.credit if merge else np.inf,
            )
            result, totals = jax.tree.map(np.array, jax.device_get((result, run.states.totals)))
            self._bar.update()
            return Member(
                posterior=result.posterior,
                totals=jax.tree.map(lambda stacked: stacked[0], totals),
                elbo=result.elbo,
                history=result.history[: max(int(result.num_steps), 1)],
                status=int(result.status),
            )

        return self.submit(task)

    def fit_many(
        self, model: Model, data: Data, tol: float, starts: Sequence[MixturePosterior | int]
    ) -> list[Member]:
        self.expect(len(starts))
        return gather([self.fit(model, data, tol, start) for start in starts])


def gather(futures: list[Future[Member]]) -> list[Member]:
    return [future.result() for future in futures]
