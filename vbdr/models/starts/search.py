"""The search for a good division of the sample among a mixture's experts.

No one kind of start suits all mixtures, and with over two experts each is often wrong somewhere. So
a pilot model is refined from a start, and then tries moves that delete one expert and split
another, in the manner of Ueda, Nakano, Ghahramani and Hinton (2000).
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from vbdr._base.numerics import einsum
from vbdr._base.pytree import select
from vbdr.block import Block, Copies, Design
from vbdr.engine.model import Search
from vbdr.models.starts.clustering import cluster, regression_points
from vbdr.models.starts.pilot import (
    PilotFit,
    PilotRows,
    refine,
    regress,
    residuals,
    unfitted,
    worth_of,
)

_STEPS = 8  # of EM, before a proposal is judged
_MOST_MOVES = 32
_PATIENCE = 12  # moves in a row that gain nothing
_MARGIN = 0.5  # nats, so that rounding never decides between two labellings of one optimum


class PilotSearch(Search):
    """It refines the first `num_starts` of `starts`, and makes up to `num_moves` from the best."""

    rows: PilotRows
    starts: Float[Array, "S K N"]
    uniforms: Float[Array, "moves U"]
    num_starts: Int[Array, ""]
    num_moves: Int[Array, ""]
    copies: Copies | None = None

    @classmethod
    def of(
        cls, sample: Block, rows: PilotRows, count: int, key: Array, restart: Int[Array, ""]
    ) -> "PilotSearch":
        """Restart 0 tries every kind of start, and those from 2 on take the kinds in turn.

        Restart 1 is k-means alone. It owes nothing to the pilot, and so still serves where that
        describes the experts poorly.
        """
        dtype = sample.y.dtype
        # One draw serves everything, since each is slow to compile.
        uniforms = jax.random.uniform(key, (count + 1 + _MOST_MOVES, rows.width + 4), jnp.float32)
        of_starts, weight, of_moves = jnp.split(uniforms.astype(dtype), [count, count + 1])
        clusters = cluster(regression_points(sample, weight[0, 0]), of_starts[:, 0])
        starts = jnp.concatenate([clusters[None], _other_starts(rows, of_starts[:, 1:])])
        return cls(
            rows,
            starts[(jnp.arange(len(starts)) + jnp.maximum(restart - 1, 0)) % len(starts)],
            of_moves,
            jnp.where(restart == 0, len(starts), restart > 1).astype(jnp.int32),
            jnp.where(restart == 1, 0, _MOST_MOVES).astype(jnp.int32),
            sample._copies,
        )

    def run(self) -> Float[Array, "K N"]:
        rows, count = self.rows, self.starts.shape[1]
        if (copies := self.copies) is not None:
            starts = self.starts[..., copies.first]
            fewer = self.replace(rows=rows.condensed(copies), starts=starts, copies=None)
            return fewer.run()[:, copies.original]
        flat = jnp.zeros((count, len(rows.g)), rows.g.dtype)
        patience = min(4 * (count - 1), _PATIENCE)

        def going(carry: tuple[Array, Array, PilotFit]) -> Array:
            return carry[0] < jnp.minimum(carry[1] + patience, self.num_starts + self.num_moves)

        def attempt(carry: tuple[Array, Array, PilotFit]) -> tuple[Array, Array, PilotFit]:
            index, gained, best = carry
            fresh = index < self.num_starts
            moved = _delete_and_split(rows, best, self.uniforms[index % len(self.uniforms)])
            fit = refine(rows, *select(fresh, (self.starts[index], flat), moved), _STEPS)
            # A spare expert gains about half a nat per coefficient by chance alone.
            margin = jnp.where(fresh, _MARGIN, len(rows.joint))
            better = fit.log_likelihood > best.log_likelihood + margin
            return (
                index + 1,
                jnp.where(fresh | better, index + 1, gained),
                select(better, fit, best),
            )

        zero, unrefined = jnp.int32(0), unfitted(rows, self.starts[0], flat)
        return lax.while_loop(going, attempt, (zero, zero, unrefined))[2].responsibilities


def _other_starts(rows: PilotRows, uniforms: Float[Array, "K U"]) -> Float[Array, "3 K N"]:
    """Each row goes to the nearest of K random lines, of K spreads, or of K parallel bands."""
    (count, _), num_rows = uniforms.shape, len(rows.weights)
    picks = (uniforms[:, 1:] * num_rows).astype(jnp.int32)
    through = jax.nn.one_hot(picks, num_rows, dtype=uniforms.dtype).sum(1)
    lines = (residuals(rows, regress(rows, Design(rows.joint), through)[0]) ** 2).sum(1)
    y = rows.joint[rows.width :]
    places = ((jnp.arange(count, dtype=uniforms.dtype) + uniforms[:, 0]) / count)[:, None]
    direction = y[:, jnp.abs(y).sum(0).argmax()]
    along = einsum("p,pn->n", direction, y)
    bands = jnp.abs(along[None] / (along.std() + 1e-30) - (4 * places - 2))
    spreads = jnp.abs(jnp.log((y**2).mean(0) + 1e-4)[None] / 2 - (4 * places - 3))
    nearest = jnp.stack([lines, spreads, bands]).argmin(1)
    return jax.nn.one_hot(nearest, count, axis=1, dtype=uniforms.dtype)


def _delete_and_split(
    rows: PilotRows, fit: PilotFit, uniforms: Float[Array, " U"]
) -> tuple[Float[Array, "K N"], Float[Array, "K G"]]:
    """An expert that adds little gives up its rows, and takes some from a large and noisy one."""
    shares, weights = fit.responsibilities, rows.weights[None]
    index = jnp.arange(len(shares))
    gone = _draw(1 / jnp.maximum(worth_of(shares, rows.weights), 1), uniforms[0])
    shares = jnp.where((index == gone)[:, None], 0, shares + 1e-20)
    shares /= shares.sum(0, keepdims=True)

    errors, counts = residuals(rows, fit.to_residuals), shares * weights
    squares = einsum("kpn,kn->kp", errors**2, counts)
    parent = _draw(jnp.sqrt(counts.sum(1) * squares.sum(1)), uniforms[1])
    response = _draw(squares[parent], uniforms[3])
    error, counts = errors[parent, response], counts[parent]
    tilt = einsum("d,dn->n", uniforms[4:] - 0.5, rows.joint[: rows.width])
    # The two halves become parallel, crossing or nested experts.
    halves = jnp.stack([error, error * tilt, error**2 * counts.sum() - squares[parent, response]])
    taken = shares[parent] * (halves[_draw(jnp.array([0.3, 0.5, 0.2]), uniforms[2])] > 0)
    change = (index == gone).astype(taken.dtype) - (index == parent)
    gate = jnp.where((index == gone)[:, None], fit.gate[parent][None], fit.gate)
    return shares + change[:, None] * taken[None], gate


def _draw(odds: Float[Array, " C"], uniform: Float[Array, ""]) -> Int[Array, ""]:
    running = jnp.cumsum(odds)
    return (running[:-1] <= uniform * running[-1]).sum()
