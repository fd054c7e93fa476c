"""The mean and variance of a latent value, after it has been mapped and recorded."""

import functools
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float
from scipy import special

from vbdr._base import tiles
from vbdr._base.numerics import Values
from vbdr._base.programs import jit
from vbdr._base.rowwise import map_rows
from vbdr.predictive import student
from vbdr.predictive.maps.base import MonotoneMap, apply, depth_of
from vbdr.predictive.stacking import for_each_row
from vbdr.predictive.support import Grid

Maps = tuple[MonotoneMap, ...]

_NODES = 32  # of the Gauss-Legendre rule in each component
_WINDOW = 4  # counts on each side of a component's centre whose masses are exact
# Normal scores out to ±5.4. They are closest in the middle, which holds most of the mass.
_SCORES = 1.15 * np.sinh(np.linspace(-2.25, 2.25, 41))
_PANEL_RULE = np.polynomial.legendre.leggauss(5)


class VarianceParts(NamedTuple):
    """Three shares of the predictive variance, which add up to it."""

    noise: Array  #: the experts' own noise
    between_experts: Array  #: the spread of the experts' means
    parameter: Array  #: uncertainty about the experts' coefficients

    @property
    def total(self) -> Array:
        return self.noise + self.between_experts + self.parameter


class Moments(NamedTuple):
    mean: Array
    parts: VarianceParts


class Quantiles(Protocol):
    """What the quadrature below asks of a batch of distributions."""

    @property
    def batch_shape(self) -> tuple[int, ...]: ...

    def cdf(self, y: Array, /) -> Array: ...

    def tail_quantile(self, mass: Values, upper: Values | bool, /) -> Array: ...


def cap_of(maps: Maps) -> float:
    return min((map.moment_cap for map in maps), default=1.0)


def _forward(maps: Maps, z: Array, batch_shape: tuple[int, ...] = ()) -> Array:
    return functools.reduce(lambda z, map: apply(map, "forward", z, batch_shape), maps, z)


def _inverse(maps: Maps, y: Array, batch_shape: tuple[int, ...] = ()) -> Array:
    return functools.reduce(lambda y, map: apply(map, "inverse", y, batch_shape), maps[::-1], y)


def by_quantiles(dist: Quantiles, maps: Maps, grid: Grid) -> Moments:
    """For any distribution, by integrating its CDF over panels that end at its quantiles.

    The panels are held still, so that a gradient sees mass move between distant modes. Nothing
    tells experts apart here, so all of the variance counts as noise.
    """
    batch = dist.batch_shape
    scores = np.minimum(_SCORES, special.ndtri(cap_of(maps))).reshape(-1, *[1] * len(batch))
    latent = lax.stop_gradient(dist).tail_quantile(special.ndtr(-np.abs(scores)), scores > 0)
    ends, nodes, latent_nodes = _panels(maps, grid, latent)
    return _integrated(ends, nodes, dist.cdf(latent_nodes))


@jit()
def _panels(maps: Maps, grid: Grid, latent: Array) -> tuple[Array, Array, Array]:
    """The panels' ends, their nodes `[5, panels, *batch]`, and the nodes on the latent scale."""
    batch = latent.shape[1:]
    ends = lax.stop_gradient(grid.record(_forward(maps, latent, batch)))
    nodes = jnp.stack(
        [ends[:-1] + float(at + 1) / 2 * jnp.diff(ends, axis=0) for at in _PANEL_RULE[0]]
    )
    return ends, nodes, _inverse(maps, grid.threshold(nodes), batch)


@jit()
def _integrated(ends: Array, nodes: Array, below: Array) -> Moments:
    """E g(Y) = g(c) + ∫ g'(y) ([y > c] − F(y)) dy, where c is the median."""
    middle = len(ends) // 2
    upper = (np.arange(len(ends) - 1) >= middle).reshape(1, -1, *[1] * (ends.ndim - 1))
    lengths = jnp.stack([float(w) / 2 * jnp.diff(ends, axis=0) for w in _PANEL_RULE[1]])
    terms = lengths * jnp.where(upper, 1 - below, -below)
    offset = terms.sum((0, 1))
    square = (2 * (nodes - ends[None, None, middle]) * terms).sum((0, 1))
    zero = jnp.zeros_like(offset)
    return Moments(
        ends[middle] + offset, VarianceParts(jnp.maximum(square - offset**2, 0), zero, zero)
    )


def by_components(fields: tuple[Array, ...], top: Array | None, maps: Maps, grid: Grid) -> Moments:
    """For the `fields` of a Student t mixture, some thirty times quicker than `by_quantiles`.

    Latent values above `top` count as lying there.
    """
    if any(map(depth_of, maps)):
        return _by_components(fields, top, maps, grid)
    batch, size = fields[0].shape[:-1], tiles.rows_per_tile(32 * fields[0].shape[-1])
    of_tile = lambda rows: _by_components(*rows, maps, grid)
    return tiles.by_rows(of_tile, (fields, top), batch, size, maps)


@jit()
def _by_components(fields: tuple[Array, ...], top: Array | None, maps: Maps, grid: Grid) -> Moments:
    batch, count = fields[0].shape[:-1], fields[0].shape[-1]
    rows = fields, top, tuple(for_each_row(map, depth_of(map), batch) for map in maps)
    flat = jax.tree.map(lambda field: field.reshape(-1, *field.shape[len(batch) :]), rows)
    of_rows = jax.vmap(lambda row: _of_row(grid, *row))
    return jax.tree.map(lambda v: v.reshape(batch), map_rows(of_rows, flat, 64 * count))


def _of_row(grid: Grid, fields: tuple[Array, ...], top: Array | None, maps: Maps) -> Moments:
    log_weights, loc, scale, df, noise_share = fields
    if top is not None:
        cap = _forward(maps, top)
        grid = grid.replace(high=jnp.minimum(grid.high, cap), last=jnp.minimum(grid.last, cap))
    means, variances = _of_components(loc, scale, df, maps, grid)
    weights = jax.nn.softmax(log_weights.astype(means.dtype))
    mean = jnp.clip((weights * means).sum(), grid.low, grid.high)
    between = (weights * (means - mean) ** 2).sum()
    noise, parameter = ((weights * variances * s).sum() for s in (noise_share, 1 - noise_share))
    return Moments(mean, VarianceParts(noise, between, parameter))


def _of_components(
    loc: Float[Array, " K"], scale: Array, df: Array, maps: Maps, grid: Grid
) -> tuple[Array, Array]:
    """In the normal score z of `student`, a t is a normal times a smooth factor.

    That is integrated between the bounds, whose masses are exact. So are those of the counts
    nearest to each component's centre.
    """
    normaliser, centre = student.log_normaliser(df), grid.record(_forward(maps, loc))
    centre = lax.stop_gradient(centre)
    first, last = (jnp.full_like(centre, edge) for edge in (grid.first, grid.last))

    def standard(y: Array) -> Array:
        return (jnp.clip(_inverse(maps, y) - loc, -1e15 * scale, 1e15 * scale) / scale).astype(
            loc.dtype
        )

    def point(mass: Array, y: Array | float) -> Array:
        offset = jnp.where(jnp.isfinite(y), y, centre) - centre
        return jnp.stack([mass, mass * offset, mass * offset * offset])

    def score(t: Array) -> Array:
        square = df * student.log1p_square(t / df**0.5)
        return jnp.sign(t) * jnp.sqrt(jnp.clip(square, 1e-20, 100))

    def stretch(start: Array, end: Array) -> Array:
        start, end = score(standard(start)), score(standard(end))
        reach = jnp.sqrt(jnp.clip(0, start, end) ** 2 + 45)
        start, end = jnp.maximum(start, -reach), jnp.minimum(end, reach)

        def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
            z = start + (end - start) * node[0]
            w = jnp.clip(z * z / df, 1e-10, 40)
            ratio = jnp.expm1(w) / w
            mass = node[1] * (end - start) * jnp.exp(normaliser + (w - z * z) / 2) / ratio**0.5
            return total + point(mass, _forward(maps, loc + scale * z * ratio**0.5)), None

        nodes, weights = np.polynomial.legendre.leggauss(_NODES)
        rule = jnp.asarray((nodes + 1) / 2, loc.dtype), jnp.asarray(weights / 2, loc.dtype)
        return lax.scan(add, jnp.zeros((3, *loc.shape), centre.dtype), rule)[0]

    cdf = lambda t: student.cdf(t, df, normaliser)
    below, above = jax.vmap(cdf)(jnp.stack([standard(first), -standard(last)]))
    sums = point(below, grid.low) + point(above, grid.high)
    if grid.whole:
        counts = centre[None] + np.arange(-_WINDOW, _WINDOW + 2, dtype=centre.dtype)[:, None]
        edges = jnp.clip(counts - 0.5, first[None], last[None])
        masses = jnp.diff(jax.vmap(lambda edge: cdf(standard(edge)))(edges), axis=0)
        sums += jax.vmap(point)(masses, counts[:-1]).sum(0)
        rest = jax.vmap(stretch)(jnp.stack([first, edges[-1]]), jnp.stack([edges[0], last])).sum(0)
        sums += rest.at[2].add(rest[0] / 12)  # rounding adds a twelfth
    else:
        sums += stretch(first, last)
    offset = sums[1] / sums[0]
    return centre + offset, jnp.maximum(sums[2] / sums[0] - offset**2, 0)
