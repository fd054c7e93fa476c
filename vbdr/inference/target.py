"""The exact posterior density of a model's parameters, with the experts' labels summed out.

    ln p(θ | rows) = Σ_n w_n ln Σ_k π_k(g_n) p_k(y_n | x_n) + ln p(θ) + constant

The parts give their terms through the hooks `log_density` and `unconstrained`. A point is one flat
vector: the parameters proper, and then any latent values.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Float, Int

from vbdr._base import platform
from vbdr._base.numerics import softmax_and_lse
from vbdr._base.programs import jit
from vbdr._base.pytree import Pytree, assemble
from vbdr.block import Block
from vbdr.data import GROUPS, Data
from vbdr.engine.model import Model
from vbdr.engine.unconstrained import JITTER, LATENT, Draw, Unconstrained, public
from vbdr.experts.grouping import ALL_KNOWN
from vbdr.models import classes
from vbdr.models.classes import Scores
from vbdr.models.mixture import Mixture
from vbdr.schema import with_schema

#: So many points are evaluated side by side.
BATCH = 128
#: Stands for a log density that is not finite.
IMPOSSIBLE = -1e30
_CPU_BLOCK = 512  # rows, which keeps a batch's work in the cache


class Space(NamedTuple):
    """The parts' `Unconstrained` parameters as one vector."""

    parts: list[Unconstrained]
    proper: Float[Array, " P"]
    latent: Float[Array, " L"]
    jitter: Float[Array, " M"]
    points: Callable[[Array, Array], list[dict]]  # from a point and a jitter, each part's own

    def draws(self, point: Array, jitter: Array | None = None) -> list[Draw]:
        points = self.points(point, self.jitter if jitter is None else jitter)
        return [part.draw(own) for part, own in zip(self.parts, points, strict=True)]

    def log_prior(self, point: Array) -> Any:
        pairs = zip(self.parts, self.points(point, self.jitter), strict=True)
        return sum(part.log_prior(own) for part, own in pairs)


class Target(Pytree):
    """`blocks` holds the rows with a first axis of blocks."""

    model: Model
    posterior: Any
    used: Int[Array | np.ndarray, " U"]
    blocks: Data
    level: Any  # a usual log density, taken from each row's so that float32 can add up many
    prior_weight: Any

    @classmethod
    def of(cls, model: Model, posterior: Any, used: np.ndarray, rows: Data, size: int) -> Self:
        zero, one = np.arange(2, dtype=rows.y.dtype)
        used, posterior = used.astype(np.int32), with_schema(posterior, None)
        return cls(model, posterior, used, in_blocks(rows, size), zero, one)

    @property
    def dtype(self) -> np.dtype:
        return self.blocks.y.dtype

    def cast(self, dtype: Any) -> Self:
        floating = lambda leaf: jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        return jax.tree.map(lambda a: np.asarray(a, dtype) if floating(a) else a, self)

    def without_rows(self) -> Self:
        """For a program that reads none, and so need not be compiled for each length."""
        return self.replace(blocks=jax.tree.map(lambda a: np.empty(0, a.dtype), self.blocks))

    def space(self) -> Space:
        gate, experts = self.model._exact_parts()
        q, used = self.posterior, jnp.asarray(self.used)
        pairs = [(experts, q)] if gate is None else [(gate, q.gate), (experts, q.experts)]
        parts = [part.unconstrained(own, used) for part, own in pairs]
        kind = lambda name: name if name in (LATENT, JITTER) else None
        of_kind = lambda k: [{n: v for n, v in p.centre.items() if kind(n) == k} for p in parts]
        flat, unravel = zip(*(ravel_pytree(of_kind(k)) for k in (None, LATENT, JITTER)))  # noqa: B905

        def points(point: Array, jitter: Array) -> list[dict]:
            vectors = *jnp.split(point, [len(flat[0])]), jitter
            trees = (back(vector) for back, vector in zip(unravel, vectors, strict=True))
            return [a | b | c for a, b, c in zip(*trees, strict=True)]

        return Space(parts, *(vector.astype(self.dtype) for vector in flat), points)  # type: ignore[call-arg]

    def log_density(self, space: Space, point: Array) -> Float[Array, ""]:
        draws, groups = space.draws(point), num_classes(self.model)

        def of_block(rows: Data) -> tuple[Array, Array | None]:
            """The sum over rows that have a class of their own, and each group's terms."""
            found = scores(self.model, draws, block := Block.of(rows))
            found = found._replace(log_likelihood=found.log_likelihood - self.level)
            if not groups:
                return (block.weights * mixed(found.joint)).sum(), None
            totals = classes.first_pass(groups, block, found)
            alone = block.weights * (block.extras[GROUPS] < 0)
            return (alone * mixed(found.joint)).sum(), totals

        total, by_group = added_up(of_block, self.blocks)
        if by_group is not None:
            total += classes.log_evidence(by_group)
        return total + self.prior_weight * space.log_prior(point)


def num_classes(model: Model) -> int:
    """The number of groups that have one class each."""
    return model._num_groups() if isinstance(model, Mixture) else 0


def scores(model: Model, draws: list[Draw], block: Block) -> Scores:
    """`draws` holds any gate's, and then the experts'."""
    gate, experts = model._exact_parts()
    each = experts.log_density(draws[-1], block)
    logits = jnp.zeros_like(each) if gate is None else gate.log_density(draws[0], block)
    return Scores(logits, each, block.weights)


def mixed(joint: Float[Array, "K N"]) -> Float[Array, " N"]:
    return joint[0] if len(joint) == 1 else softmax_and_lse(joint)[1]


def added_up(of_block: Callable[[Data], Any], blocks: Data) -> Any:
    first = jax.tree.map(lambda array: array[0], blocks)
    if len(blocks.y) == 1:
        return of_block(first)
    # A gradient then holds one block's work at a time.
    again = jax.checkpoint(jax.jit(of_block, inline=True), prevent_cse=False)
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(again, first))
    add = lambda total, rows: (jax.tree.map(jnp.add, total, again(rows)), None)
    return lax.scan(add, zeros, blocks)[0]


def weighted_rows(data: Data) -> Data:
    """On the host, with weights, and without the rows of weight zero, which may hold anything."""
    data = jax.tree.map(np.asarray, data)
    weights = np.ones(data.num_rows, data.y.dtype) if data.weights is None else data.weights
    data = assemble(Data, vars(data) | {"weights": weights})
    data = data if weights.all() else take(data, np.flatnonzero(weights))
    if GROUPS in data.extras and data.extras[GROUPS].min() >= 0:
        data._set(extras=data.extras | {ALL_KNOWN: np.ones(data.num_rows, np.int8)})
    return data


def take(rows: Data, index: np.ndarray) -> Data:
    return jax.tree.map(lambda array: array[index], rows)


def block_size(model: Model, rows: Data, device: jax.Device) -> int:
    """It is rounded up, so that tables of about one length share their programs."""
    room = platform.working_numbers(device, rows.y.dtype.itemsize) // BATCH // model.row_cost(rows)
    count = -(-rows.num_rows // (_CPU_BLOCK if platform.on_cpu(device) else max(room, _CPU_BLOCK)))
    size = -(-rows.num_rows // count)
    step = max(32, 2 ** (size.bit_length() - 3))
    return -(-size // step) * step


def in_blocks(rows: Data, size: int) -> Data:
    """The last block is filled with copies of a row, which have no weight."""
    places = np.arange(-(-rows.num_rows // size) * size).reshape(-1, size)
    blocks = take(rows, np.minimum(places, rows.num_rows - 1))
    blocks._set(weights=blocks.weights * (places < rows.num_rows))
    return blocks


def _hessians_work(target: Target, proper: Array, tangents: Array) -> int:
    return target.blocks.y.size * len(proper) * (len(proper) + 50) // 32


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, IMPOSSIBLE)


def centre(target: Target) -> list[np.ndarray]:
    """The fit's own point, as its proper parameters, its latent values and its jitter."""
    return [np.asarray(vector, float) for vector in _centre(target.without_rows())]


@jit(work=lambda target: 0)
def _centre(target: Target) -> tuple[Array, Array, Array]:
    return target.space()[1:4]


@jit()
def log_densities(target: Target, points: Float[Array, "B S"]) -> Float[Array, " B"]:
    space = target.space()
    return _finite(jax.vmap(lambda point: target.log_density(space, point))(points))


@jit(work=_hessians_work)
def derivatives(
    target: Target, proper: Float[Array, " P"], tangents: Float[Array, "T P"]
) -> tuple[Float[Array, ""], Float[Array, " P"], Float[Array, "T P"]]:
    """The log density, its gradient, and its Hessian times each tangent. Latent values are zero."""
    space = target.space()
    at = jax.value_and_grad(lambda p: target.log_density(space, jnp.concatenate([p, space.latent])))
    along = lambda tangent: jax.jvp(at, (proper,), (tangent,))
    (value, slope), (_, products) = jax.vmap(along, out_axes=(None, 0))(tangents)
    return _finite(value), _finite(slope), _finite(products)


@jit(work=lambda *_: 0)
def _named(target: Target, points: Array, jitters: Array) -> dict[str, Array]:
    space = target.space()
    one = lambda *both: {n: v for draw in space.draws(*both) for n, v in public(draw).items()}
    return jax.vmap(one)(points, jitters)


def named(target: Target, points: np.ndarray, jitters: np.ndarray) -> dict[str, np.ndarray]:
    """The parameters by name, in the units of the data."""
    bare = target.without_rows()
    return in_batches(lambda *batch: _named(bare, *batch), target.dtype, points, jitters)


def in_batches(program: Callable, dtype: np.dtype, *trees: Any) -> Any:
    """`program` for each row of the arrays in `trees`. It is compiled for one size alone."""
    count = len(jax.tree.leaves(trees)[0])
    places = np.minimum(np.arange(-(-count // BATCH) * BATCH), count - 1).reshape(-1, BATCH)
    found = [program(*jax.tree.map(lambda a, at=at: a[at].astype(dtype), trees)) for at in places]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *jax.device_get(found))
