"""The sample as the pilot model sees it: a few whitened columns, and y without its wild values."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from vbdr._base import linalg
from vbdr._base.numerics import diagonal, diagonal_matrix, einsum
from vbdr.block import Block
from vbdr.families import gaussian
from vbdr.models.starts.clustering import standardized
from vbdr.models.starts.pilot import PilotRows
from vbdr.units.scaler import Bulk

_MOST_COLUMNS = 24  # which bounds the cost, and the noise that a pilot can fit
_WILD = 10  # widths of the middle 90% of y


def pilot_rows(sample: Block, gated: bool, robust: bool = False) -> PilotRows:
    """Without `gated`, the pilot's weights do not depend on x.

    A `robust` one has heavy tails, and leaves out the rows whose x is wild.
    """
    # The sample knows no more than its own rows, however many it stands for.
    weights = jnp.minimum(sample.weights, 1)
    if sample.ends is not None:  # censored rows pile up at a value that no expert made
        weights *= jnp.where(jnp.isfinite(sample.ends[1] - sample.ends[0]), 1, 1e-3)
    y, step = _without_wild_values(jnp.atleast_2d(sample.y))
    x, g = sample.x.values, sample.gate_x.values
    if robust:
        (x, tame), g = _without_wild_rows(x), _without_wild_rows(g)[0]
        weights = jnp.where(tame, weights, 0)
    if len(x) > _MOST_COLUMNS:
        # With rows enough, the columns that are left out keep the slopes that all experts share.
        plenty = weights.sum() > 4 * len(x)
        y = jnp.where(plenty, _residual(x, y), y)
    x = _whitened(_most_relevant(x, y))
    residual = _residual(x, y)
    scale = jnp.sqrt((residual**2).mean(1) + step**2 / 12 + 1e-10 * (y**2).mean(1) + 1e-30)
    ones = jnp.ones_like(y[:1])
    if gated:
        g = _most_relevant(g, y)
        # The ridge of an uncentred column keeps a constant one from being blown up.
        g = jnp.concatenate([ones, _whitened(g - g.mean(1, keepdims=True), (g**2).mean(1))])
    joint = jnp.concatenate([x, residual / scale[:, None]])
    df = jnp.ones((), y.dtype) if robust else None
    return PilotRows(joint, g if gated else ones, weights, (step / scale) ** 2 / 12, df)


def _without_wild_rows(x: Float[Array, "D N"]) -> tuple[Float[Array, "D N"], Bool[Array, " N"]]:
    """x clipped, and the rows that were left as they were. Those are all, unless they are most."""
    clipped = Bulk.of(x.T).clip(x.T).T
    tame = (clipped == x).all(0)
    tame |= 4 * tame.sum() < 3 * len(tame)
    return jnp.where(tame[None], x, clipped), tame


def _without_wild_values(
    y: Float[Array, "P N"],
) -> tuple[Float[Array, "P N"], Float[Array, " P"]]:
    """y clipped, and the usual step between its distinct values."""
    edge = y.shape[1] // 20
    middle = jnp.sort(y, axis=1)[:, edge : y.shape[1] - edge]
    low, high = middle[:, :1], middle[:, -1:]
    steps = (middle[:, 1:] > middle[:, :-1]).sum(1).astype(y.dtype)
    clipped = jnp.clip(y, low - _WILD * (high - low), high + _WILD * (high - low))
    return jnp.where(high > low, clipped, y), (high - low)[:, 0] / jnp.maximum(steps, 1)


def _residual(x: Float[Array, "D N"], y: Float[Array, "P N"]) -> Float[Array, "P N"]:
    return y - einsum("pd,dn->pn", gaussian.least_squares(x, y), x)


def _whitened(
    values: Float[Array, "D N"], sizes: Float[Array, " D"] | None = None
) -> Float[Array, "D N"]:
    """Columns that are zero or collinear, beside their mean squares `sizes`, become nearly zero."""
    scatter = einsum("dn,en->de", values, values) / values.shape[1]
    ridge = 1e-5 * (diagonal(scatter) if sizes is None else sizes) + 1e-30
    factor = linalg.cholesky(scatter + diagonal_matrix(ridge))
    return einsum("de,en->dn", linalg.inverse_lower(factor), values)


def _most_relevant(x: Float[Array, "D N"], y: Float[Array, "P N"]) -> Float[Array, "C N"]:
    """The intercept, and the columns that move y or its spread, as slopes that differ do."""
    if len(x) <= _MOST_COLUMNS:
        return x
    with_sizes = lambda unit: jnp.stack([unit, standardized(jnp.abs(unit))])
    products = einsum("adn,bpn->abdp", with_sizes(standardized(x)), with_sizes(standardized(y)))
    constant = (x.min(1) == x.max(1)) & (x[:, 0] != 0)
    relevance = jnp.where(constant, jnp.inf, (products**2).sum((0, 1, 3)))
    return x[jnp.sort(lax.top_k(relevance, _MOST_COLUMNS)[1])]
