"""Standard coordinates from the rows: roughly from a sample, and then exactly from sums over all.

The sample only keeps the sums accurate, and says which values are wild. So unless some are, the
result does not depend on which rows it held, and it has a gradient in every row and weight.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from vbdr._base import linalg
from vbdr._base.numerics import diagonal, diagonal_matrix, einsum, epsilon, identity, row_products
from vbdr.block import Block
from vbdr.units.maps import Basis, Mixing, Survey, Units
from vbdr.units.scaler import Bulk, Scaler

Columns = tuple[Float[Array, "D N"], Float[Array, "D N"] | None]  # values, and their remainder

_NEARLY_CONSTANT = 1e-3  # so that a finite difference in a column of ones leaves it the constant


class Rough(NamedTuple):
    """Columns are clipped to `limits`, scaled, and then multiplied by the inverse of `root`."""

    scaler: Scaler
    limits: Float[Array, "2 D"]  # as distances from the origin
    two_valued: Bool[Array, " D"]
    root: Float[Array, "D D"]
    whitener: Float[Array, "D D"]


class Sums(NamedTuple):
    gram: Float[Array, "E E"]  # of the whitened columns, and a last one of ones
    distance: Float[Array, " D"]  # from the origin, in scales


class _Moments(NamedTuple):
    """Of the columns over their rough scale."""

    offset: Float[Array, " D"]  # the mean, less the origin
    mean: Float[Array, " D"]
    covariance: Float[Array, "D D"]
    root: Float[Array, "D D"]  # which keeps the small directions that `covariance` rounds away
    least_scale: Float[Array, " D"]


def _columns(block: Block) -> dict[str, Columns]:
    rows_last = lambda y: None if y is None else y.reshape(-1, len(block.weights))
    found: dict[str, Any] = {"x": (block.x.given, block.x.remainder)}
    if block.gate_x is not block.x:
        found["gate_x"] = block.gate_x.given, block.gate_x.remainder
    found["y"] = rows_last(block.y), rows_last(block.y_remainders[0])
    return found


def rough(sample: Block) -> dict[str, Rough]:
    return {name: _rough(*columns) for name, columns in _columns(sample).items()}


def _rough(values: Float[Array, "D N"], remainder: Float[Array, "D N"] | None) -> Rough:
    rows, shift = values.T, jnp.zeros_like(values[:, 0])
    if remainder is not None:  # the rounded values may all be equal
        shift = Bulk.of(rows).low
        rows = rows - shift[None] + remainder.T
    bulk = Bulk.of(rows)
    scaler = lax.stop_gradient(Scaler.of(rows, bulk))
    white = lax.stop_gradient(scaler.apply(bulk.clip(rows)))
    scatter = einsum("nd,ne->de", white, white) / len(white)
    lift = 100 * epsilon(white) * diagonal(scatter)
    root = linalg.cholesky(scatter + diagonal_matrix(jnp.where(lift > 0, lift, 1)))
    origin = lax.stop_gradient(shift + scaler.origin)
    moved = lax.stop_gradient(origin - shift)
    scaler = Scaler(origin, scaler.origin - moved + scaler.offset, scaler.scale)
    limits = jnp.stack(bulk.limits()) - moved[None]
    return Rough(scaler, limits, bulk.is_two_valued(rows), root, linalg.inverse_lower(root))


def sums(_: object, roughs: dict[str, Rough], block: Block) -> dict[str, Sums]:
    def of(own: Rough, values: Array, remainder: Array | None) -> Sums:
        near = values - own.scaler.origin[:, None]
        near = jnp.clip(near if remainder is None else near + remainder, *own.limits[..., None])
        near = jnp.where(block.weights[None] == 0, near.clip(*_moderate(own)), near)
        scale = own.scaler.scale[:, None]
        white = einsum("de,en->dn", own.whitener, (near - own.scaler.offset[:, None]) / scale)
        white = jnp.concatenate([white, jnp.ones_like(white[:1])])
        distance = einsum("dn,n->d", jnp.abs(near) / scale, block.weights)
        return Sums(row_products(white, white * block.weights[None]), distance)

    return {name: of(roughs[name], *columns) for name, columns in _columns(block).items()}


def _moderate(own: Rough) -> tuple[Array, Array]:
    """For padding, in a column that has no limits."""
    far = 1e6 * own.scaler.scale[:, None]
    return -far, far


def exact(roughs: dict[str, Rough], totals: dict[str, Sums], y_shape: tuple[int, ...]) -> Survey:
    moments = {name: _moments(roughs[name], totals[name]) for name in roughs}
    weight = totals["y"].gram[-1, -1]
    bases = {name: _basis(roughs[name], moments[name], weight) for name in roughs if name != "y"}
    own, y = roughs["y"].scaler, moments["y"]
    scale = _scale(diagonal(y.covariance), y.least_scale)
    scaler = Scaler(own.origin, own.scale * y.offset, own.scale * scale)
    scaler = jax.tree.map(lambda array: array.reshape(y_shape), scaler)
    covariance = y.covariance / (scale[:, None] * scale[None]) if y_shape else None
    gate = Units(bases.get("gate_x", bases["x"]), of_gate=True, shares_x="gate_x" not in bases)
    return Survey(Units(bases["x"], scaler, covariance), gate)


def _moments(own: Rough, total: Sums) -> _Moments:
    weight = total.gram[-1, -1]
    mean = total.gram[-1, :-1] / weight
    white = total.gram[:-1, :-1] / weight - mean[:, None] * mean[None]
    lift = diagonal_matrix(16 * epsilon(white) * diagonal(total.gram)[:-1] / weight + 1e-30)
    root = einsum("de,ef->df", own.root, linalg.cholesky(lax.stop_gradient(white + lift)))
    covariance = einsum("cd,de,fe->cf", own.root, white, own.root)
    offset = own.scaler.offset / own.scaler.scale + einsum("de,e->d", own.root, mean)
    # The origin is one of two values, so this is their gap, even if the sample saw only one.
    gap = (
        (diagonal(covariance) + offset**2)
        * weight
        / jnp.where(total.distance > 0, total.distance, 1)
    )
    mean = own.scaler.origin / own.scaler.scale + offset
    return _Moments(offset, mean, covariance, root, jnp.where(own.two_valued, gap / 2, 0))


def _scale(square: Float[Array, " D"], least: Float[Array, " D"]) -> Float[Array, " D"]:
    return jnp.maximum(jnp.sqrt(jnp.where(square > 0, square, 1)), least)


def _unresolved(like: Array) -> float:
    """The spread, as a share of the columns' own, below which a direction is only rounding."""
    return max(256 * epsilon(like), 3e-7)


def _constant(
    own: Rough, m: _Moments, weight: Float[Array, ""]
) -> tuple[Float[Array, " D"], Array]:
    """The u for which u·x is 1, and whether it takes several columns, such as a set of dummies."""
    fixed = lax.stop_gradient(m)
    spread, size = jnp.sqrt(jnp.abs(diagonal(fixed.covariance))), jnp.abs(fixed.mean)
    variation = jnp.where(size > 0, spread / size, jnp.inf)
    alone = jnp.arange(len(size)) == variation.argmin()

    # Row j is what is left of column j when the earlier ones have explained what they can.
    ties = linalg.inverse_lower(fixed.root) * diagonal(fixed.root)[:, None]
    shares = jnp.abs(ties) * spread[None]
    least = jnp.where(own.two_valued, 1e-4, 1e-2).astype(size.dtype)
    ties = jnp.where(shares > least[None] * shares.max(1, keepdims=True), ties, 0)
    terms = ties * fixed.mean[None]
    found = diagonal(fixed.root) < _unresolved(size) * spread
    found &= (jnp.abs(terms.sum(1)) > 1e-2 * jnp.abs(terms).sum(1)) & (weight > len(size) + 2)

    several = found.any() & (variation.min() > 0)
    direction = jnp.where(several, ties[found.argmax()], alone.astype(size.dtype))
    exists = several | (variation.min() < _NEARLY_CONSTANT)
    u = direction / (own.scaler.scale * jnp.where(exists, (direction * m.mean).sum(), 1))
    # Dummies then add up to exactly 1, and centring by their sum loses no digit.
    whole = jnp.round(lax.stop_gradient(u))
    snapped = several & (jnp.abs(u - whole) <= 1e-3 * jnp.abs(whole)).all()
    return jnp.where(exists, jnp.where(snapped, whole, u), 0), several


def _basis(own: Rough, m: _Moments, weight: Float[Array, ""]) -> Basis:
    (constant, several), unit = _constant(own, m, weight), own.scaler.scale
    centred = (constant == 0) & (constant != 0).any()
    # Only a column that is nearly constant passes any spread on to those that it centres.
    centring = jnp.where(centred & ~several, m.mean, 0)[:, None] * (constant * unit)[None]
    centring, left = identity(len(unit), unit) - centring, jnp.where(centred, 0, m.mean)
    root = jnp.concatenate([einsum("de,ef->df", centring, m.root), left[:, None]], 1)
    second = einsum("cd,de,fe->cf", centring, m.covariance, centring) + left[:, None] * left[None]
    size = _scale(diagonal(second), jnp.zeros_like(unit))
    scale = jnp.maximum(size, m.least_scale)

    chance = jnp.sqrt((diagonal(second) > 0).sum().astype(unit.dtype) / weight)
    root = lax.stop_gradient(root / size[:, None])
    white = _whitener(second / (size[:, None] * size[None]), root, chance)
    ratio = size / scale  # so that a rare indicator stays as small as it was made
    mixing = Mixing(
        white.matrix * ratio[:, None] / ratio[None],
        white.inverse * ratio[:, None] / ratio[None],
        white.log_det,
    )
    origin, offset = (jnp.where(centred, part, 0) for part in (own.scaler.origin, unit * m.offset))
    return Basis(constant, Scaler(origin, offset, unit * scale), mixing)


def _stretch(spreads: Float[Array, " D"], chance: Float[Array, ""]) -> Float[Array, " D"]:
    """The spreads of unrelated columns lie within √(D/N) of 1 (Marchenko and Pastur, 1967).

    Others are brought to that range, and no further. So with few rows, noise is not blown up.
    """
    resolved = spreads > _unresolved(spreads)
    spreads = jnp.where(resolved, spreads, 1)
    return jnp.clip(spreads, 1 - chance, 1 + chance) / spreads


@jax.custom_jvp
def _whitener(second: Float[Array, "D D"], root: Array, chance: Float[Array, ""]) -> Mixing:
    """It is symmetric, so it turns each column as little as it can, whatever their order."""
    axes, spreads = linalg.left_svd(root)
    stretch = _stretch(spreads, chance)
    along = lambda factors: einsum("di,ei->de", axes * factors[None], axes)
    return Mixing(along(stretch), along(1 / stretch), jnp.log(stretch).sum())


@_whitener.defjvp
def _whitener_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Mixing, Mixing]:
    """By Daleckii and Krein's formula, which unlike that of the axes holds at equal spreads."""
    white, (axes, spreads) = _whitener(*primals), linalg.left_svd(lax.stop_gradient(primals[1]))
    chance, spreads = primals[2], jnp.maximum(spreads, 1e-10)
    stretch, own = jax.jvp(lambda chance: _stretch(spreads, chance), (chance,), (tangents[2],))
    slope = jax.jvp(lambda s: _stretch(s, chance), (spreads,), (jnp.ones_like(spreads),))[1]
    gaps, total = spreads[:, None] - spreads[None], spreads[:, None] + spreads[None]
    tied = jnp.abs(gaps) <= epsilon(gaps) ** 0.5 * total
    slopes = (stretch[:, None] - stretch[None]) / jnp.where(tied, 1, gaps)
    slopes = jnp.where(tied, slope[:, None], slopes) / total
    inner = slopes * einsum("di,de,ej->ij", axes, tangents[0], axes) + diagonal_matrix(own)
    outer = lambda inner: einsum("di,ij,ej->de", axes, inner, axes)
    inverse = -outer(inner / (stretch[:, None] * stretch[None]))
    return white, Mixing(outer(inner), inverse, (diagonal(inner) / stretch).sum())
