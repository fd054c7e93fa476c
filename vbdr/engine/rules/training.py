"""Rounds of gradient steps for a model's networks, judged on rows that are held out.

Adam trains the networks, and their weights are averaged over about the last eighth of the steps.
After each round the weight decay doubles if the networks overfit, and halves if not. After a third
of the steps the rate shrinks linearly to nothing. If the held-out rows are then still gaining fast,
the number of steps is doubled, once. The last round that is about as good as the best is kept.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from vbdr._base.numerics import Values, as_key
from vbdr._base.pytree import Pytree, cast_floats
from vbdr.data import GROUPS, Data
from vbdr.engine.model import NetworkModel
from vbdr.engine.rules.stochastic import with_keys, without_keys

_FOLDS = 10  # one row in so many is held out
_GROUP_FOLDS = 5  # and one group, since those are few
_WILD_LOSS = 10.0  # nats over that of one row in eight, beyond which a loss grows as its logarithm
_MOST_POOLED = 2**17  # rows that a round draws its batches from
_MOST_JUDGED = 2**15  # rows, of which the held-out ones judge a round
_GAIN = 0.003  # nats per held-out row, which count as progress
_PATIENCE = 6  # rounds without any
_AVERAGED = 8  # the weights are averaged over about one part in so many of the steps so far
_STEADY = 1 / 3  # of the steps, after which they shrink to nothing
_WORTH_DOUBLING = 1.5  # nats, which that many steps again would gain at the last round's rate
_DIVERGED = 1.0  # nats per row, from the loss that training began with
_WIDEST_GAP = 0.5  # nats for each coordinate of y, between held-out rows and the others
# The share of each weight that a step takes off. No one value serves both a noisy y and a nearly
# exact one, so it follows the held-out rows. Few rows are overfitted within the first round.
_LEAST_DECAY, _MOST_DECAY = 1e-5, 3e-2
_FIRST_DECAY, _FIRST_DECAY_TIMES_ROWS = 2e-3, 4


class Sizes(NamedTuple):
    """Rows in the pool and in a batch, gradient steps in a round and in all, and y's length."""

    pool: int
    batch: int
    round: int
    total: int
    event: int
    may_double: bool

    @classmethod
    def of(
        cls, model: NetworkModel, posterior: object, num_rows: int, batch_size: int | None
    ) -> "Sizes":
        """By powers of two, so that padding leaves them as they are."""
        rows = 1 << (max(num_rows, 256) - 1).bit_length()
        batch = batch_size or int(np.clip(1 << rows.bit_length() // 2 + 1, 64, 512))
        pool, total = min(rows, _MOST_POOLED), model.most_steps() or max(int(32 * rows**0.5), 2048)
        steps = int(np.clip(2 * pool // batch, 16, max(total // 16, 16)))
        return cls(
            pool,
            batch,
            steps,
            total,
            math.prod(model.event_shape(posterior)),
            not model.most_steps(),
        )

    @property
    def judged(self) -> int:
        return min(self.pool, _MOST_JUDGED)

    @property
    def first_decay(self) -> float:
        return min(max(_FIRST_DECAY, _FIRST_DECAY_TIMES_ROWS / self.pool), _MOST_DECAY)


class Losses(NamedTuple):
    """Those of held-out rows, and then of as many others. Places with no row are not `counted`."""

    values: Float[Array, "*members 2 N"]
    counted: Bool[Array, "*members 2 N"]


class Member(Pytree):
    """Where one member's optimiser is. The posterior has the best `average` so far."""

    parameters: Any
    average: Any
    optimizer_state: optax.OptState

    @classmethod
    def first(cls, model: NetworkModel, parameters: Any, dtype: np.dtype) -> "Member":
        state = without_keys(model.make_optimizer().init(parameters))
        return cls(parameters, parameters, cast_floats(state, dtype))


class Schedule(Pytree):
    """What all members share. Losses are those of their average, in nats per row."""

    count: Int[Array, " *batch"]  # gradient steps taken
    doubled: Bool[Array, " *batch"]  # their total
    running: Bool[Array, " *batch"]
    decay: Float[Array, " *batch"]
    last: Float[Array, "*batch 2"]  # the last round's held-out and training losses
    initial: Float[Array, " *batch"]  # the greater of the two losses
    best: Float[Array, "*batch 2"]  # those of the round with the least held-out loss
    mark: Float[Array, " *batch"]  # the held-out loss when there was last progress
    waited: Int[Array, " *batch"]  # rounds since then, or −1 before the first
    key: Array

    @classmethod
    def first(cls, like: Array, key: Array) -> "Schedule":
        unknown = jnp.full_like(like, jnp.inf)
        return cls(
            count=jnp.int32(0),
            doubled=jnp.asarray(False),
            running=jnp.asarray(True),
            decay=jnp.full_like(like, _FIRST_DECAY),
            last=jnp.stack([unknown, unknown]),
            initial=unknown,
            best=jnp.stack([unknown, unknown]),
            mark=unknown,
            waited=jnp.int32(-1),
            key=jax.random.key_data(key),
        )

    def failed(self) -> Values:
        """Whether the optimiser diverged before it had learned, or no held-out loss was finite.

        A bad last round does no harm after a good one, whose networks are kept.
        """
        diverged = ~(self.last[..., 1] < self.initial + _DIVERGED)
        learned = self.best[..., 1] < self.initial - _DIVERGED
        return (diverged & ~learned) | (self.best[..., 0] == np.inf)

    def shift(self) -> Values:
        """Of the next pool's rows. Multiples of the golden ratio never come back."""
        return (self.count % 2**15 * 40503 % 2**16).astype(np.float32) / 2**16

    def total(self, sizes: Sizes) -> Int[Array, ""]:
        return jnp.where(self.doubled, 2 * sizes.total, sizes.total).astype(jnp.int32)

    def next_steps(self, sizes: Sizes) -> Int[Array, ""]:
        """Rounds grow with the training. The first takes no steps: it finds the loss to beat."""
        steps = jnp.clip(
            jnp.maximum(sizes.round, self.count // 12), 0, self.total(sizes) - self.count
        )
        return jnp.where(self.waited < 0, 0, steps)

    def after_round(self, sizes: Sizes, losses: Losses) -> tuple["Schedule", Array]:
        """Also whether the members' average is to be kept."""
        each = np.log(len(losses.values)).item() - jax.nn.logsumexp(-losses.values, 0)
        counted = losses.counted[0]
        both = each.mean(1, where=counted)
        error = each[0].std(where=counted[0]) / jnp.sqrt(counted[0].sum().astype(each.dtype))
        loss, (held_gain, own_gain), first = both[0], self.best - both, self.waited < 0
        # They overfit if the rows that they train on have gained over twice as much as the others,
        # or are far ahead of them, beyond chance. Gains count from the best round: counted from the
        # last, any slight recovery would ease the decay.
        overfit = own_gain - held_gain > jnp.maximum(held_gain, _GAIN)
        overfit |= loss - both[1] > _WIDEST_GAP * sizes.event + 2 * error
        # If both kinds of row have just lost, more decay would only wear the networks down.
        overfit &= (both - self.last).min() < _GAIN
        decay = jnp.clip(self.decay * jnp.where(overfit, 2, 0.5), _LEAST_DECAY, _MOST_DECAY)
        # Networks that were trained before get worse at first, so progress counts from then on.
        gained, count = (loss < self.mark - _GAIN) & ~first, self.count + self.next_steps(sizes)
        # A round that recovers from overfitting is no sign of the end.
        waited = jnp.where(gained | first, 0, self.waited + ~(self.last[0] - loss > _GAIN))
        # A y with little noise is still gaining fast when the steps are due to begin shrinking.
        due = (self.count < _STEADY * sizes.total) & (count >= _STEADY * sizes.total)
        fast = (self.best[0] - loss) * sizes.total > _WORTH_DOUBLING * (count - self.count)
        moved = self.replace(
            count=count,
            doubled=self.doubled | (due & fast & sizes.may_double),
            running=(waited < _PATIENCE) & (count < self.total(sizes)),
            decay=jnp.where(first, sizes.first_decay, decay).astype(loss.dtype),
            last=both,
            initial=jnp.where(first, both.max(), self.initial),
            best=jnp.where(loss < self.best[0], both, self.best),
            mark=jnp.where(gained, loss, self.mark),
            waited=waited,
        )
        # Of rounds that the held-out rows cannot tell apart, the latest has shed more of its start.
        return moved, (loss < self.best[0] + _GAIN) & ~first


def held_groups(codes: Values) -> Values:
    """By multiples of the golden ratio, which share out any run of codes evenly."""
    return codes.astype(np.uint32) * np.uint32(0x9E3779B9) < np.uint32(2**32 // _GROUP_FOLDS)


def held_out(x: Array, y: Array, groups: Array | None = None) -> Bool[Array, " N"]:
    """By a hash of a row's values, so that its copies go with it, however the rows are stored.

    A row of a group goes with that. A negative code is for a row that has none.
    """
    if groups is not None:
        return jnp.where(groups < 0, held_out(x, y), held_groups(groups))

    def mixed(bits: Array) -> Array:
        bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
        bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
        return bits ^ (bits >> 16)

    values = jnp.concatenate([a.reshape(len(a), -1) for a in (x, y)], 1)
    bits = lax.bitcast_convert_type(jnp.where(values == 0, 0, values).astype("float32"), "uint32")
    places = np.arange(1, bits.shape[1] + 1, dtype=np.uint32)[None] * np.uint32(0x9E3779B9)
    return mixed(mixed(bits + places).sum(1, dtype=jnp.uint32)) % _FOLDS == 0


def _tempered(losses: Float[Array, " N"]) -> Float[Array, " N"]:
    """So that a few wild rows cannot choose the round."""
    limit = lax.top_k(losses, len(losses) // 8 + 1)[0][-1] + _WILD_LOSS
    excess = jnp.where(losses > limit, jnp.minimum(losses - limit, 1e4), 0)
    return jnp.where(losses > limit, limit + _WILD_LOSS * jnp.log1p(excess / _WILD_LOSS), losses)


def _those_first(wanted: Bool[Array, " N"]) -> tuple[Int[Array, " N"], Int[Array, ""]]:
    """The row numbers, beginning with the wanted ones, and how many those are."""
    count = len(wanted)
    numbers = jnp.arange(count, dtype=jnp.int32) + jnp.where(wanted, 0, count).astype(jnp.int32)
    return lax.sort(numbers, is_stable=False) % count, wanted.sum()


def _picked(rows: Data, picks: Array) -> tuple[Array, Array, Array | None]:
    return jax.tree.map(lambda array: array[picks], (rows.x, rows.y, rows.remainders.get("x")))


def gradient_step(
    model: NetworkModel,
    posterior: object,
    member: Member,
    batch: tuple[Array, Array, Array | None, Array],
    schedule: Schedule,
    pace: Array | float,
) -> Member:
    """On x, y, x's remainder and each row's share of the loss. `pace` multiplies the step."""
    (x, y, lost, shares), optimizer = batch, optax.with_extra_args_support(model.make_optimizer())
    loss = lambda parameters: (shares * model.losses(posterior, parameters, x, y, lost)).sum()
    value, gradient = jax.value_and_grad(loss)(member.parameters)
    gradient = jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, 0), gradient)
    state = with_keys(member.optimizer_state, optimizer.init(member.parameters))
    change, state = optimizer.update(
        gradient, state, member.parameters, value=value, grad=gradient, value_fn=loss
    )
    shrunk = model.decayed(member.parameters, pace * schedule.decay)
    moved = jax.tree.map(lambda at, by: at + pace * by, shrunk, change)
    average = optax.incremental_update(
        moved, member.average, _AVERAGED / (_AVERAGED + schedule.count)
    )
    like = lambda new, old: jnp.asarray(new, old.dtype)
    return jax.tree.map(like, Member(moved, average, without_keys(state)), member)


def train(
    sizes: Sizes,
    model: NetworkModel,
    posterior: object,
    schedule: Schedule,
    rows: tuple[Data, Data],
    member: Member,
    number: Int[Array, ""],
) -> tuple[Member, Losses]:
    """One member's round on the first `rows`, and then its losses on some of the second."""
    (pool, judged), dtype = rows, rows[0].y.dtype
    order, available = _those_first(~held_out(pool.x, pool.y, pool.extras.get(GROUPS)))
    key = jax.random.fold_in(as_key(schedule.key), number)
    shares = jnp.full(sizes.batch, 1 / sizes.batch, dtype)

    def step(count: Array, member: Member) -> Member:
        places = jax.random.uniform(jax.random.fold_in(key, count), (sizes.batch,), jnp.float32)
        picks = order[(places * available).astype(jnp.int32)]
        pace = jnp.minimum(1, (1 - count / schedule.total(sizes)) / (1 - _STEADY))
        batch = *_picked(pool, picks), shares
        return gradient_step(model, posterior, member, batch, schedule.replace(count=count), pace)

    last = schedule.count + schedule.next_steps(sizes)
    member = lax.fori_loop(schedule.count, last, step, member)
    order, available = _those_first(held_out(judged.x, judged.y, judged.extras.get(GROUPS)))
    folds = _GROUP_FOLDS if GROUPS in judged.extras else _FOLDS
    places = np.arange(min(sizes.judged // folds + int(sizes.judged**0.5), sizes.judged // 2))
    # The others are spread over all the rows, since the last ones may be unlike the first.
    others = available + places * jnp.maximum(sizes.judged - available, len(places)) // len(places)
    picks = order[jnp.concatenate([places, others.clip(max=sizes.judged - 1)])]
    losses = model.losses(posterior, member.average, *_picked(judged, picks))
    counted = jnp.stack([available, sizes.judged - available])[:, None] > places[None]
    losses = jnp.where(jnp.isnan(losses), jnp.inf, losses)
    return member, Losses(_tempered(losses).reshape(counted.shape), counted)
