"""The k-means clustering that mixtures start from."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from vbdr._base import linalg
from vbdr._base.numerics import diagonal, diagonal_matrix, einsum, identity
from vbdr.block import Block
from vbdr.families import gaussian

_CANDIDATES, _STEPS = 4, 3  # of k-means, where it has seeds to spare


def standardized(values: Float[Array, "D N"]) -> Float[Array, "D N"]:
    """Each row of `[columns, rows]` centred and scaled. Constant ones become zero."""
    centred = values - values.mean(1, keepdims=True)
    spread = jnp.abs(centred).mean(1, keepdims=True) + 1e-4 * jnp.abs(values).mean(1, keepdims=True)
    # Clipping keeps an outlier from deciding every distance.
    return jnp.clip(centred / (spread + 1e-30), -8, 8)


def cluster(
    points: Float[Array, "D N"], uniforms: Float[Array, " K"], candidates: int = 1, steps: int = 8
) -> Float[Array, "K N"]:
    """One-hot assignments `[K, rows]` of points `[columns, rows]`, seeded by K uniform numbers.

    Each seed is the best of `candidates` draws. More of them miss fewer clusters, but make the
    restarts more alike.
    """
    points = lax.stop_gradient(points)
    count, num_rows, squares = len(uniforms), points.shape[1], (points**2).sum(0)

    def seed(nearest: Array, uniform: Array) -> tuple[Array, Array]:
        # k-means++: each seed is drawn in proportion to its squared distance from the others.
        running = jnp.cumsum(nearest)
        shares = (uniform + jnp.arange(candidates, dtype=uniform.dtype)) / candidates
        drawn = (running[None] < shares[:, None] * running[-1]).sum(1)
        centres = points[:, jnp.minimum(drawn, num_rows - 1)]
        products = einsum("dc,dn->cn", centres, points)
        distances = squares[None] - 2 * products + (centres**2).sum(0)[:, None]
        nearer = jnp.clip(distances, 0, nearest[None])
        best = nearer.sum(1).argmin() if candidates > 1 else 0
        return nearer[best], centres[:, best]

    def lloyd(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        centres = carry[0]
        closeness = einsum("kd,dn->kn", centres, points) - 0.5 * (centres**2).sum(1)[:, None]
        members = jax.nn.one_hot(closeness.argmax(0), count, axis=0, dtype=points.dtype)
        return jnp.where(members.any(1, keepdims=True), _centres(points, members), centres), members

    far = jnp.full(num_rows, 4 * squares.max() + 1, points.dtype)
    centres = lax.scan(seed, far, uniforms)[1]
    return lax.fori_loop(0, steps, lloyd, (centres, jnp.zeros((count, num_rows), points.dtype)))[1]


def agglomerated(
    points: Float[Array, "D N"], uniforms: Float[Array, " M"], count: int
) -> Float[Array, "K N"]:
    """`count` clusters, joined by Ward's rule from the M that k-means finds.

    With seeds to spare, k-means misses few clusters. Its first clusters also show how the points
    spread within one, which is the measure that tells clusters apart.
    """

    def measured_within(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        members = cluster(points := carry[0], uniforms, _CANDIDATES, _STEPS)
        within = points - einsum("md,mn->dn", _centres(points, members), members)
        scatter = einsum("dn,en->de", within, within) + 1e-3 * einsum("dn,en->de", points, points)
        factor = gaussian.factorize(
            scatter / points.shape[1] + 1e-12 * identity(len(points), points)
        )
        return einsum("de,en->dn", gaussian.root(factor), points), members

    index, none = (
        jnp.arange(len(uniforms)),
        jnp.zeros((len(uniforms), points.shape[1]), points.dtype),
    )
    points, members = lax.fori_loop(0, 2, measured_within, (points, none))

    def join(_: int, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        centres, sizes, owners = carry
        pair = sizes[:, None] + sizes[None] + 1e-6
        cost = (
            ((centres[:, None] - centres[None]) ** 2).sum(2) * sizes[:, None] * sizes[None] / pair
        )
        left = owners == index
        cost = jnp.where(left[:, None] & left[None] & (index[:, None] < index[None]), cost, jnp.inf)
        kept, gone = jnp.divmod(cost.argmin(), len(index))
        moved = (centres[gone] - centres[kept]) * sizes[gone] / pair[kept, gone]
        owners = jnp.where(owners == gone, kept, owners)
        return centres.at[kept].add(moved), sizes.at[kept].add(sizes[gone]), owners

    first = _centres(points, members), members.sum(1), index
    owners = lax.fori_loop(count, len(index), join, first)[2]
    labels = (jnp.cumsum(owners == index) - 1)[owners]
    return einsum("mk,mn->kn", jax.nn.one_hot(labels, count, dtype=points.dtype), members)


def _centres(points: Float[Array, "D N"], members: Float[Array, "K N"]) -> Float[Array, "K D"]:
    return einsum("kn,dn->kd", members, points) / jnp.maximum(members.sum(1, keepdims=True), 1)


def whitened(values: Float[Array, "D N"]) -> Float[Array, "D N"]:
    """The same points, up to a rotation, after any linear change of coordinates.

    Directions are then stretched by how far from Gaussian they are (invariant coordinates; Tyler
    and others, 2009), since clusters differ along those, however short they were.
    """
    values = lax.stop_gradient(values)
    weights, size = jnp.ones_like(values[0]), len(values)
    for _ in range(3):  # far rows count for less each time
        values = values - (values * weights[None]).sum(1, keepdims=True) / weights.sum()
        scatter = einsum("dn,en->de", values * weights[None], values) / weights.sum()
        factor = gaussian.factorize(scatter + diagonal_matrix(1e-12 * diagonal(scatter) + 1e-30))
        values = einsum("de,en->dn", gaussian.root(factor), values)
        squares = (values**2).sum(0)
        weights = jnp.minimum(1, (2 * size + 12) / (squares + 1e-30))
    values = values * jnp.sqrt(weights)[None]
    fourth = einsum("dn,en->de", values * (squares * weights)[None], values)
    values = einsum("de,dn->en", linalg.eigh(fourth)[1], values)
    return values * (2 / jnp.clip(_slack(values), 0.3, 2))[:, None]


def _slack(centred: Float[Array, "D N"]) -> Float[Array, " D"]:
    """In Pearson's inequality between kurtosis and skewness: 2 for a Gaussian, 0 for two points."""
    unit = centred * lax.rsqrt((centred**2).mean(1, keepdims=True) + 1e-30)
    return (unit**4).mean(1) - (unit**3).mean(1) ** 2 - 1


def regression_points(sample: Block, uniform: Float[Array, ""]) -> Float[Array, "C N"]:
    """The gate's columns and y, which counts for more by a factor that differs between restarts."""
    response = _response_to_cluster(sample.x.values, jnp.atleast_2d(sample.y))
    weight = 3 * 2 ** (2 * uniform - 1)
    return jnp.concatenate([standardized(sample.gate_x.values), weight * response])


def _response_to_cluster(x: Float[Array, "D N"], y: Float[Array, "P N"]) -> Float[Array, "P N"]:
    """y, or else its residuals if those fall into groups, as they do for steep parallel lines."""
    x, y = lax.stop_gradient((x, y))
    residual = y - einsum("pd,dn->pn", gaussian.least_squares(x, y), x)
    residual = whitened(residual) if len(y) > 1 else standardized(residual)
    grouped = _slack(residual).min() < 1
    return jnp.where(grouped, residual / (jnp.abs(residual).mean(1).max() + 1e-30), standardized(y))
