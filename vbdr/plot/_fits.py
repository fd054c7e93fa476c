"""Plots of a fit by the core."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from vbdr._base import checks, frames
from vbdr._base.programs import jit
from vbdr._base.pytree import cast_floats
from vbdr.block import Block
from vbdr.data import Data
from vbdr.engine.arguments import checked_data
from vbdr.engine.verbs import responsibilities
from vbdr.inference.comparison import experts_in_use
from vbdr.inference.table import Summary
from vbdr.inference.target import take
from vbdr.inference.terms import Terms
from vbdr.models.mixture_of_experts import MixtureOfExperts
from vbdr.plot._common import axes_or_new
from vbdr.schema import schema_in, with_schema

_MOST_ROWS, _BINS = 5000, 16


def coefficients(
    table: Summary,
    part: str = "coefficient",
    terms: Sequence[str] | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Each term's estimate and interval from a summary, with a colour for each expert.

    `part` may also be another of the table's, such as "gate" or "noise". By default the `terms`
    are all but a formula's intercept, whose size would hide the others.
    """
    checks.instance("table", table, Summary)
    checks.choice("part", part, list(dict.fromkeys(row.part for row in table.rows)))
    rows, ax = [row for row in table.rows if row.part == part], axes_or_new(ax)
    known = list(dict.fromkeys(row.term for row in rows))
    terms = ([term for term in known if term != "Intercept"] or known) if terms is None else terms
    if unknown := [term for term in terms if term not in known]:
        raise ValueError(
            f"The table lacks {frames.listed(unknown)}. It has {frames.listed(known)}."
        )
    rows = [row for row in rows if row.term in terms]
    shown = list(dict.fromkeys(row.expert for row in rows))
    for place, expert in enumerate(shown):
        own, colour = [row for row in rows if row.expert == expert], f"C{expert or 0}"
        shift = 0.6 * ((place + 0.5) / len(shown) - 0.5)
        heights = [terms.index(row.term) + shift for row in own]
        ax.hlines(heights, [row.lower for row in own], [row.upper for row in own], colour)
        ax.plot([row.estimate for row in own], heights, "o", color=colour, label=own[0].section)
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set_yticks(range(len(terms)), terms, parse_math=False)
    ax.set(xlabel=f"estimate, with its {table.level:.0%} interval", ylim=(len(terms) - 0.5, -0.5))
    if len(shown) > 1 or part == "gate":
        ax.legend(frameon=False)
    return ax


def experts(
    model: MixtureOfExperts,
    posterior: Any,
    data: Data,
    along: str | int | ArrayLike | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """The rows in the colour of their likeliest expert, with the mean that each expert fits.

    `along` is the name or the position of a column of x, or else a value for each row. The default
    is the first column that varies. An expert's line averages its fitted means over its own rows
    nearby, so other columns can bend it. Experts are numbered as in `summary`.
    """
    checks.instance("model", model, MixtureOfExperts)
    terms, shares = (
        Terms.of(model, schema_in(posterior), data),
        responsibilities(model, data, posterior),
    )
    rows = jax.tree.map(np.asarray, checked_data(model, data, posterior))
    if rows.y.ndim > 1:
        raise ValueError("This plot needs a scalar response.")
    (name, places), ax = _horizontal(rows, terms, along), axes_or_new(ax)
    weights = np.ones(rows.num_rows) if rows.weights is None else rows.weights
    counts = np.nan_to_num(weights[:, None] * np.asarray(shares))
    kept = np.random.default_rng(0).permutation(np.flatnonzero(weights))[:_MOST_ROWS]
    sizes, counts, places, rows = counts.sum(0), counts[kept], places[kept], take(rows, kept)
    means = np.asarray(_means(model, with_schema(posterior, None), rows))
    for number, k in enumerate(experts_in_use(sizes)):
        own, colour = counts.argmax(1) == k, f"C{number}"
        label = f"Expert {number}: {sizes[k] / sizes.sum():.1%} of rows"
        ax.plot(places[own], rows.y[own], ".", color=colour, alpha=0.5, markeredgewidth=0)
        ax.plot(*_binned(places, means[k], counts[:, k]), color=colour, linewidth=2, label=label)
    ax.set_xlabel(name, parse_math=False)
    ax.set_ylabel(terms.y[0] if terms.y else "y", parse_math=False)
    ax.legend(frameon=False)
    return ax


def _horizontal(rows: Data, terms: Terms, along: Any) -> tuple[str, np.ndarray]:
    if along is None:
        along = 0 if rows.x is None else int(np.ptp(rows.x, axis=0).astype(bool).argmax())
    if np.ndim(along):
        checks.shape("along", values := np.asarray(along, float), (rows.num_rows,))
        return str(getattr(along, "name", "")), values
    if rows.x is None or along not in (*terms.x, *range(len(terms.x))):
        raise ValueError(f"x has no column {along!r}. It has {frames.listed(terms.x)}.")
    column = terms.x.index(along) if isinstance(along, str) else along
    return terms.x[column], rows.x[:, column] + rows.remainders.get("x", 0 * rows.x)[
        :, column
    ].astype(float)


@jit(work=lambda *_: 0)  # it has at most a few thousand rows
def _means(model: MixtureOfExperts, posterior: Any, rows: Data) -> Float[Array, "K N"]:
    (count, _, part), block = cast_floats(model, rows.y.dtype).parts(), Block.of(rows)
    prepared = part.prepare(cast_floats(posterior.experts, rows.y.dtype))
    extras = {name: array for name, array in block.extras.items() if name in part.extra_names()}

    def alone(k: Array) -> Array:
        chosen = jnp.where(jnp.arange(count) == k, 0, -jnp.inf).astype(rows.y.dtype)
        log_weights = jnp.broadcast_to(chosen[:, None], (count, rows.num_rows))
        return part.predict(prepared, block.x, log_weights, **extras).mean()

    return jax.lax.map(alone, jnp.arange(count))


def _binned(places: np.ndarray, means: np.ndarray, counts: np.ndarray) -> list[np.ndarray]:
    """Weighted averages in bins of equal width, where the expert has half a row or more."""
    bins = np.digitize(places, np.linspace(places.min(), places.max(), _BINS + 1)[1:-1])
    total, *sums = (np.bincount(bins, counts * values) for values in (1, places, means))
    held = total >= min(0.5, total.max())
    return [each[held] / total[held] for each in sums]
