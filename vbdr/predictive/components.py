"""The density, CDF and quantile of Student t mixtures, on `[K, values]` arrays."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from vbdr._base.numerics import epsilon, log_sum_exp
from vbdr.predictive import student


class Components(NamedTuple):
    log_weights: Float[Array, "K N"]
    loc: Float[Array, "K N"]
    scale: Float[Array, "K N"]
    df: Float[Array, "K N"]
    normaliser: Float[Array, "K N"]

    def _standard(self, y: Float[Array, " N"]) -> Float[Array, "K N"]:
        return (y[None] - self.loc) / self.scale

    def log_prob(self, y: Float[Array, " N"]) -> Float[Array, " N"]:
        kernel = student.log_kernel(self._standard(y), self.df)
        return log_sum_exp(self.log_weights + self.normaliser - jnp.log(self.scale) + kernel)

    def cdf(self, y: Float[Array, " N"]) -> Float[Array, " N"]:
        weights = jnp.exp(self.log_weights)
        mass = (weights * student.cdf(self._standard(y), self.df, self.normaliser)).sum(0)
        return jnp.where(y == -jnp.inf, 0, mass / weights.sum(0))

    def log_mass(self, cells: Float[Array, "N 3"]) -> Float[Array, " N"]:
        """The log probability of each (lower end, upper end, width)."""
        lower, upper, width = cells.T
        ends = self._standard(lower), self._standard(upper), width[None] / self.scale
        each = student.log_mass(*ends, self.df, self.normaliser)
        return jnp.where(width > 0, jnp.minimum(log_sum_exp(self.log_weights + each), 0), -jnp.inf)

    def sf(self, y: Float[Array, " N"]) -> Float[Array, " N"]:
        return self._replace(loc=-self.loc).cdf(-y)

    def quantile(self, q: Float[Array, " N"]) -> Float[Array, " N"]:
        # Upper quantiles are lower quantiles of the mirror image, where the CDF is precise.
        sign = jnp.where(q > 0.5, -1, 1).astype(q.dtype)
        tail = jnp.where(q > 0.5, 1 - q, q)
        mirrored = self._replace(loc=self.loc * sign[None])
        y = _lower_quantile(mirrored, jnp.where(tail > 0, tail, 0.25))
        return sign * jnp.where(tail > 0, y, jnp.where(tail == 0, -jnp.inf, jnp.nan))


@jax.custom_jvp
def _lower_quantile(mixture: Components, q: Float[Array, " N"]) -> Float[Array, " N"]:
    """Newton's method on the log CDF, inside a bracket that it falls back to halving."""
    eps, largest = epsilon(q), float(jnp.finfo(q.dtype).max) / 16
    weights = jnp.exp(mixture.log_weights)
    beyond = mixture.loc - mixture.scale * student.tail_point(q[None], mixture.df)
    low, high = jnp.maximum(beyond.min(0), -largest), mixture.loc.max(0)
    centre = (weights * mixture.loc).sum(0)
    unit = jnp.exp((weights * jnp.log(mixture.scale)).sum(0))
    spread = (weights * jnp.abs(mixture.loc - centre[None])).sum(0) + unit

    def improve(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        y, low, high, last_move, done, iteration = carry
        mass = mixture.cdf(y)
        low, high = jnp.where(mass < q, y, low), jnp.where(mass < q, high, y)
        error = jnp.log(mass / q)
        newton = y - error * jnp.exp(jnp.log(mass) - mixture.log_prob(y))
        # Halving on an asinh scale crosses a heavy tail's huge bracket in a few steps.
        ends = jnp.arcsinh((jnp.stack([low, high]) - centre[None]) / spread[None])
        wide = ends[1] - ends[0] > 1
        middle = jnp.where(wide, centre + spread * jnp.sinh(ends.mean(0)), low / 2 + high / 2)
        close = jnp.abs(error) < 0.1 * eps**0.5
        trusted = (newton >= low) & (newton <= high)
        # Nothing checks the last step. Between modes the CDF is flat, and it could leap over one.
        clearance = (mixture.scale + jnp.abs(y[None] - mixture.loc)).min(0)
        trusted &= jnp.abs(newton - y) <= jnp.where(close, clearance / 100, last_move / 2)
        moved = jnp.where(done | (close & ~trusted), y, jnp.where(trusted, newton, middle))
        move = jnp.abs(moved - y)
        done |= close | ~(high - low > 2 * eps * jnp.abs(y)) | (trusted & (move == 0))
        return moved, low, high, jnp.where(trusted, move, high - low), done, iteration + 1

    guess = jnp.clip(centre + spread * jax.scipy.special.ndtri(q), low, high)
    start = (guess, low, high, high - low, jnp.zeros(q.shape, bool), 0)
    return lax.while_loop(lambda c: ~c[4].all() & (c[5] < 200), improve, start)[0]


@_lower_quantile.defjvp
def _lower_quantile_jvp(
    primals: tuple[Components, Array], tangents: tuple[Components, Array]
) -> tuple[Array, Array]:
    y = _lower_quantile(*primals)
    change = jax.jvp(lambda mixture, q: q - mixture.cdf(y), primals, tangents)[1]
    return y, change * jnp.exp(-primals[0].log_prob(y))
