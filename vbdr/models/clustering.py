"""The k-means clustering that mixtures start from."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from vbdr._base.numerics import einsum


def standardized(values: Float[Array, "D N"]) -> Float[Array, "D N"]:
    """Each row of `[columns, rows]` centred and scaled. Constant ones become zero."""
    centred = values - values.mean(1, keepdims=True)
    spread = jnp.abs(centred).mean(1, keepdims=True) + 1e-4 * jnp.abs(values).mean(1, keepdims=True)
    # Clipping keeps an outlier from deciding every distance.
    return jnp.clip(centred / (spread + 1e-30), -8, 8)


def cluster(points: Float[Array, "D N"], uniforms: Float[Array, " K"]) -> Float[Array, "K N"]:
    """One-hot assignments `[K, rows]` of points `[columns, rows]`, seeded by K uniform numbers."""
    points = lax.stop_gradient(points)
    count, num_rows = len(uniforms), points.shape[1]

    def seed(nearest: Array, uniform: Array) -> tuple[Array, Array]:
        # k-means++: each seed is drawn in proportion to its squared distance from the others.
        running = jnp.cumsum(nearest)
        centre = points[:, jnp.minimum((running < uniform * running[-1]).sum(), num_rows - 1)]
        return jnp.minimum(nearest, ((points - centre[:, None]) ** 2).sum(0)), centre

    def lloyd(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        centres = carry[0]
        closeness = einsum("kd,dn->kn", centres, points) - 0.5 * (centres**2).sum(1)[:, None]
        members = jax.nn.one_hot(closeness.argmax(0), count, axis=0, dtype=points.dtype)
        sizes = members.sum(1, keepdims=True)
        means = einsum("kn,dn->kd", members, points) / jnp.maximum(sizes, 1)
        return jnp.where(sizes > 0, means, centres), members

    far = jnp.full(num_rows, 4 * (points**2).sum(0).max() + 1, points.dtype)
    centres = lax.scan(seed, far, uniforms)[1]
    return lax.fori_loop(0, 8, lloyd, (centres, jnp.zeros((count, num_rows), points.dtype)))[1]
