"""The mean and variance of a recorded y, by quadrature in each component.

In the normal score z of `student`, a t is a normal times a smooth factor. That is integrated
between the bounds, whose masses are exact. So are those of the counts nearest a component's centre.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vbdr._base.pytree import cast_floats, is_traced
from vbdr._base.rowwise import map_rows
from vbdr.predictive import student
from vbdr.predictive.mixture import StudentMixture, VarianceParts
from vbdr.predictive.observed.support import Support
from vbdr.predictive.observed.warp import Warp
from vbdr.predictive.rescaled import Rescaled

_NODES = 32
_WINDOW = 4  # counts on each side of the centre


def of(latent: Rescaled, warp: Warp, support: Support) -> tuple[Any, VarianceParts]:
    """The work is done in units of the warp's range, which float32 can hold whatever y's are."""
    first, width = warp.first, warp.width
    places = [(v - first) / width for v in (support.low, support.high, *support.edges)]
    numbers = ((latent.shift - first) / width, latent.scale / width, support.whole / width, *places)
    unit = warp.replace(first=first / width, width=width / width)
    arguments = cast_floats((unit, numbers), latent.base.loc.dtype)
    found = _moments(latent.base, *arguments, support.whole)
    mean, parts = found if is_traced(found) else jax.tree.map(lambda a: np.asarray(a, float), found)
    mean = (first + width * mean).clip(0 if support.positive else support.low, support.high)
    return mean, VarianceParts(*(width**2 * part for part in parts))


@functools.partial(jax.jit, static_argnames="whole")
def _moments(
    base: StudentMixture, warp: Warp, numbers: tuple[Array, ...], whole: bool
) -> tuple[Array, VarianceParts]:
    def of_rows(dist: StudentMixture) -> tuple[Array, VarianceParts]:
        dist = jax.tree.map(jnp.transpose, dist)
        means, variances = _of_components(dist, warp, numbers, whole)
        weights = jnp.exp(dist.log_weights)
        mean = (weights * means).sum(0) / weights.sum(0)
        between = (weights * (means - mean[None]) ** 2).sum(0)
        shares = dist.noise_share, 1 - dist.noise_share
        noise, parameter = ((weights * variances * share).sum(0) for share in shares)
        return mean, VarianceParts(noise, between, parameter)

    count = base.loc.shape[-1]
    flat = jax.tree.map(lambda field: field.reshape(-1, count), base)
    return jax.tree.map(lambda v: v.reshape(base.batch_shape), map_rows(of_rows, flat, 64 * count))


def _of_components(
    dist: StudentMixture, warp: Warp, numbers: tuple[Array, ...], whole: bool
) -> tuple[Array, Array]:
    shift, factor, cell, low, high, first, last = numbers
    loc, scale, df = shift + factor * dist.loc, factor * dist.scale, dist.df
    normaliser = student.log_normaliser(df)
    centre = jnp.clip(warp.unbend(loc), low, high)
    centre = jnp.round(centre / cell) * cell if whole else centre
    standard = lambda place: jnp.clip((warp.bend(place) - loc) / scale, -1e15, 1e15)

    def point(mass: Array, place: Array) -> Array:
        offset = jnp.where(jnp.isfinite(place), place - centre, 0)
        return jnp.stack([mass, mass * offset, mass * offset**2])

    def score(t: Array) -> Array:
        return jnp.sign(t) * jnp.sqrt(jnp.minimum(df * student.log1p_square(t / df**0.5), 100))

    def stretch(start: Array, end: Array) -> Array:
        start, end = score(standard(start)), score(standard(end))
        reach = jnp.sqrt(jnp.clip(0, start, end) ** 2 + 45)
        start, end = jnp.maximum(start, -reach), jnp.minimum(end, reach)

        def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
            z = start + (end - start) * node[0]
            w = jnp.clip(z * z / df, 1e-20, 40)
            ratio = jnp.expm1(w) / w
            mass = node[1] * (end - start) * jnp.exp(normaliser + (w - z * z) / 2) / ratio**0.5
            return total + point(mass, warp.unbend(loc + scale * z * ratio**0.5)), None

        nodes, weights = np.polynomial.legendre.leggauss(_NODES)
        rule = jnp.asarray((nodes + 1) / 2, loc.dtype), jnp.asarray(weights / 2, loc.dtype)
        return jax.lax.scan(add, jnp.zeros((3, *loc.shape), loc.dtype), rule)[0]

    cdf = lambda t: student.cdf(t, df, normaliser)
    below, above = jax.vmap(cdf)(jnp.stack([standard(first), -standard(last)]))
    sums = point(below, low) + point(above, high)
    if whole:
        steps = (np.arange(-_WINDOW, _WINDOW + 2, dtype=loc.dtype) * cell)[:, None, None]
        edges = jnp.clip(centre[None] + steps - cell / 2, first, last)
        masses = jnp.diff(jax.vmap(lambda edge: cdf(standard(edge)))(edges), axis=0)
        sums += jax.vmap(point)(masses, centre[None] + steps[:-1]).sum(0)
        ends = jnp.full_like(loc, first), edges[-1], edges[0], jnp.full_like(loc, last)
        rest = jax.vmap(stretch)(jnp.stack(ends[:2]), jnp.stack(ends[2:])).sum(0)
        sums += rest.at[2].add(rest[0] * cell**2 / 12)  # rounding adds a twelfth
    else:
        sums += stretch(first, last)
    offset = sums[1] / sums[0]
    return centre + offset, jnp.maximum(sums[2] / sums[0] - offset**2, 0)
