"""One restart of coordinate ascent on a CPU, as three programs that Python calls in turn.

Only the sweep touches the rows, so only it is worth optimising. The update and the review of merges
have most of the kernels, but little to do. None depends on the number of rows, restarts or steps.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from vbdr._base import platform, pool
from vbdr._base.packing import Packed, pack
from vbdr._base.programs import program
from vbdr._base.pytree import cast_floats
from vbdr.block import Block
from vbdr.data import Data
from vbdr.engine import loop
from vbdr.engine.model import Model
from vbdr.engine.rows.chunks import Chunk
from vbdr.engine.rows.sweep import block_totals
from vbdr.engine.rules import trials
from vbdr.engine.rules.ascent import Ascent, Proposal
from vbdr.engine.rules.trials import Trial
from vbdr.engine.state import RUNNING, State, Totals

_QUICK_STATE = 2**15  # numbers in a posterior; beyond, the update's own loops begin to count
_QUICK_REVIEW = 2**20  # numbers in a sweep of the sample
_CHUNKS_PER_CORE = 16  # at a time, since a wide model's sums are large

Carry = Packed[tuple[State, Proposal]]


class Stepper:
    """Making one begins to compile it. `state` and `trial` need only be shapes."""

    def __init__(
        self,
        rule: Ascent,
        model: Model,
        chunks: list[Chunk],
        sample: Data,
        state: State,
        trial: Trial | None,
    ) -> None:
        self._model, self._chunks, self._sample = model, chunks, sample
        zeros = lambda shape: np.zeros(shape.shape, shape.dtype)
        carry, totals, under_way = _packed(*jax.tree.map(zeros, (state, trial)))

        like = model, carry, totals, under_way, np.zeros((), sample.y.dtype), np.False_
        quick = model.state_cost(sample) <= _QUICK_STATE
        self._update = program(_update, rule, like=like, quick=quick)
        prepared = self._update.compile_ahead(*like)[1]

        self._sweep = program(_sweep, like=(model, prepared, chunks[0]))
        self._sweep.compile_ahead(model, prepared, chunks[0])

        if trial is not None:
            arguments = model, sample, carry, under_way, np.int32(0)
            quick = sample.num_rows * model.row_cost(sample) <= _QUICK_REVIEW
            self._review = program(_review, like=arguments, quick=quick)
            self._review.compile_ahead(*arguments)

    def advance(self, run: loop.Run, tol: Array, until: int) -> loop.Run:
        """As `loop.advance`, for a run of one restart that is held in NumPy arrays."""
        model, clock, history = self._model, int(run.clock), np.array(run.history)
        alone = jax.tree.map(lambda array: array[0], (run.states, run.trials))
        carry, totals, trial = jax.device_put(_packed(*alone))
        swept, unswept, max_steps = jax.device_put((np.True_, np.False_, np.int32(history.size)))
        carry, prepared, report = self._update(model, carry, totals, trial, tol, unswept)
        status, due = RUNNING, np.asarray(report)[2]
        while status == RUNNING and clock < until:
            pool.stop_if_cancelled()
            if due:
                carry, trial = self._review(model, self._sample, carry, trial, max_steps)
                carry, prepared, _ = self._update(model, carry, totals, trial, tol, unswept)
            if clock < 0 or not model.single_pass:
                totals = self._totals(prepared)
            carry, prepared, report = self._update(model, carry, totals, trial, tol, swept)
            history[0, max(clock, 0)], status, due = np.asarray(report).tolist()
            clock += 1
        carry, trial = jax.tree.map(np.asarray, (carry, trial))
        states, reviewed = jax.tree.map(lambda a: a[None], (carry.unpack()[0], trial.unpack()))
        return run.replace(
            states=states,
            trials=reviewed,
            status=np.array([status], np.int32),
            history=history,
            clock=np.array(clock, np.int32),
        )

    def _totals(self, prepared: Packed) -> Packed[Totals]:
        """The chunks' sums are added in order, so the result does not depend on the threads."""
        if len(self._chunks) == 1:
            return self._sweep(self._model, prepared, self._chunks[0])
        of_chunk = lambda chunk: jax.tree.map(np.asarray, self._sweep(self._model, prepared, chunk))
        total, count = None, _CHUNKS_PER_CORE * platform.num_cores()
        with np.errstate(over="ignore", invalid="ignore"):  # the status reports those
            for first in range(0, len(self._chunks), count):
                some = self._chunks[first : first + count]
                for part in pool.map(of_chunk, some, short_calls=True):
                    # Over thousands of blocks, float32 rounding would hide the ELBO's gains.
                    wide = jax.tree.map(lambda vector: vector.astype(np.float64), part)
                    total = wide if total is None else jax.tree.map(np.add, total, wide)
            return jax.tree.map(lambda whole, like: whole.astype(like.dtype), total, part)


def _sweep(model: Model, prepared: Packed, chunk: Chunk) -> Packed[Totals]:
    packed_totals = lambda *arguments: pack(block_totals(*arguments))
    return chunk.total(cast_floats(model, chunk.dtype), packed_totals, prepared.unpack())


def _packed(state: State, trial: Trial | None) -> tuple[Carry, Packed[Totals], Packed]:
    unmade = Proposal(state.posterior, state.posterior)
    return pack((state, unmade), np), pack(state.totals, np), pack(trial, np)


def _update(
    rule: Ascent,
    model: Model,
    carry: Carry,
    totals: Packed[Totals],
    under_way: Packed[Trial | None],
    tol: Array,
    swept: Array,
) -> tuple[Carry, Packed, Float[Array, " 3"]]:
    """Judge the proposal, if it has been swept, and make the next.

    It also gives that one prepared for its sweep, and the ELBO, the status and whether a review of
    merges is due.
    """
    model, trial = cast_floats(model, tol.dtype), under_way.unpack()
    state, proposal = carry.unpack()
    settled = lambda: rule.settle(model, state, proposal, totals.unpack())
    state = lax.cond(swept, settled, lambda: state)
    due = False if trial is None else trials.is_due(state, trial, tol)
    report = jnp.array([*loop.standing(rule, state, trial, tol), due], tol.dtype)
    proposal = rule.propose(model, state)
    return pack((state, proposal)), pack(model.prepare(proposal.posterior)), report


def _review(
    model: Model, sample: Data, carry: Carry, trial: Packed[Trial], max_steps: Array
) -> tuple[Carry, Packed[Trial]]:
    model, (state, proposal) = cast_floats(model, sample.y.dtype), carry.unpack()
    state, reviewed = trials.review(
        model, max_steps, Block.of(sample), state, trial.unpack(), jnp.asarray(True)
    )
    return pack((state, proposal)), pack(reviewed)
