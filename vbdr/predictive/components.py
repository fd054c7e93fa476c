"""The density, CDF and quantile of Student t mixtures, on `[K, values]` arrays."""

import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from vbdr._base.numerics import epsilon, log_sum_exp
from vbdr._base.pytree import Pytree
from vbdr.predictive import student


class Components(Pytree):
    """The methods want fields of shape `[K, values]`, and the `normaliser` of each df."""

    log_weights: Array
    loc: Array
    scale: Array
    df: Array
    normaliser: Any

    def normalised(self) -> Self:
        return self.replace(normaliser=student.log_normaliser(self.df))

    def _mark_outside(self, y: Float[Array, " N"], bounds_too: bool) -> Float[Array, " N"]:
        """y, but infinite where it lies beyond the support."""
        return y

    def _standard(self, y: Float[Array, " N"]) -> Float[Array, "K N"]:
        return per_scale(y[None] - self.loc, self.scale)

    def _log_slope(self, y: Float[Array, " N"]) -> Float[Array, "K N"]:
        return -jnp.log(self.scale)

    def _standard_width(self, lower: Array, upper: Array, width: Array) -> Float[Array, "K N"]:
        return per_scale(width[None], self.scale)

    def point(self, t: Array) -> Array:
        """Each component's y at the standard value t."""
        return self.loc + self.scale * t

    def places(self) -> tuple[Array, Array]:
        """Each component's median and rough width, in the units of y."""
        return self.loc, self.scale

    def mirrored(self, sign: Float[Array, " N"]) -> Self:
        """Those of sign · y."""
        return self.replace(loc=self.loc * sign[None])

    def log_prob(self, y: Float[Array, " N"]) -> Float[Array, " N"]:
        y = self._mark_outside(y, False)
        finite = jnp.where(jnp.isinf(y), 0, y)
        kernel = student.log_kernel(self._standard(finite), self.df)
        terms = self.log_weights + self.normaliser + self._log_slope(finite) + kernel
        return jnp.where(jnp.isinf(y), -jnp.inf, log_sum_exp(terms))

    def cdf(self, y: Float[Array, " N"]) -> Float[Array, " N"]:
        y, weights = self._mark_outside(y, True), jnp.exp(self.log_weights)
        t = self._standard(jnp.where(jnp.isinf(y), 0, y))
        mass = (weights * student.cdf(t, self.df, self.normaliser)).sum(0)
        return jnp.where(jnp.isinf(y), (y > 0).astype(y.dtype), mass / weights.sum(0))

    def rough_cdf(self, y: Float[Array, " N"]) -> Float[Array, " N"]:
        y, weights = self._mark_outside(y, True), jnp.exp(self.log_weights)
        return (weights * student.rough_cdf(self._standard(y), self.df)).sum(0) / weights.sum(0)

    def log_mass(self, cells: Float[Array, "N 3"]) -> Float[Array, " N"]:
        """The log probability of each (lower end, upper end, width)."""
        lower, upper, width = cells.T
        lower, upper = self._mark_outside(lower, True), self._mark_outside(upper, True)
        # Between equal infinities the width is NaN.
        width = jnp.where((width > 0) & (lower < jnp.inf) & (upper > -jnp.inf), width, 0)
        ends = self._standard(lower), self._standard(upper)
        each = student.log_mass(
            *ends, self._standard_width(lower, upper, width), self.df, self.normaliser
        )
        return jnp.where(width > 0, jnp.minimum(log_sum_exp(self.log_weights + each), 0), -jnp.inf)

    def sf(self, y: Float[Array, " N"]) -> Float[Array, " N"]:
        return self.mirrored(-jnp.ones_like(y)).cdf(-y)

    def log_nearer_tail(self, y: Float[Array, " N"]) -> Float[Array, " N"]:
        y = self._mark_outside(y, True)
        t = self._standard(jnp.where(jnp.isinf(y), 0, y))
        size = jnp.minimum(jnp.where(t > 0, t, -t), float(jnp.finfo(t.dtype).max) ** 0.45)
        tail = student.log_tail(size, self.df, self.normaliser)
        rest = jnp.log1p(-jnp.exp(tail))
        below = log_sum_exp(self.log_weights + jnp.where(t > 0, rest, tail))
        above = log_sum_exp(self.log_weights + jnp.where(t > 0, tail, rest))
        return jnp.where(jnp.isinf(y), y, jnp.where(below < above, below, -above))

    def rank(self, y: Float[Array, " N"]) -> Float[Array, " N"]:
        """The CDF, less 1 in the upper half, where its gradient would otherwise cancel."""
        side = jnp.where(self.rough_cdf(y) > 0.5, -1, 1).astype(y.dtype)
        return side * self.mirrored(side).cdf(side * y)

    def tail_quantile(self, tails: Float[Array, "N 2"]) -> Float[Array, " N"]:
        """For each (mass, side), where the side is 1 for the lower tail and −1 for the upper."""
        tail, sign = tails.T
        # Upper quantiles are lower quantiles of the mirror image, where the CDF is precise.
        mirrored = self.mirrored(sign)
        y = _lower_quantile(mirrored, jnp.where(tail > 0, tail, 0.25))
        return sign * jnp.where(tail > 0, y, jnp.where(tail == 0, mirrored._least(), jnp.nan))

    def _least(self) -> Array | float:
        return -jnp.inf


def per_scale(lengths: Array, scale: Array) -> Array:
    """`lengths / scale`. An infinite length stays one, and gives the scale no gradient."""
    infinite = jnp.isinf(lengths)
    return jnp.where(infinite, lengths, jnp.where(infinite, 0, lengths) / scale)


@jax.custom_jvp
def _lower_quantile(mixture: Components, q: Float[Array, " N"]) -> Float[Array, " N"]:
    """Newton's method on the log CDF, inside a bracket that it falls back to halving."""
    eps, largest = epsilon(q), float(jnp.finfo(q.dtype).max) / 16
    weights = jnp.exp(mixture.log_weights)
    loc, scale = mixture.places()
    beyond = mixture.point(-student.tail_point(q[None], mixture.df))
    low, high = jnp.maximum(beyond.min(0), -largest), loc.max(0)
    centre = (weights * loc).sum(0)
    unit = jnp.exp((weights * jnp.log(scale)).sum(0))
    spread = (weights * jnp.abs(loc - centre[None])).sum(0) + unit

    def improve(carry: tuple[Array, ...], rough: Array) -> tuple[Array, ...]:
        y, low, high, last_move, done, iteration = carry
        mass = lax.cond(rough, mixture.rough_cdf, mixture.cdf, y)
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
        clearance = (scale + jnp.abs(y[None] - loc)).min(0)
        trusted &= jnp.abs(newton - y) <= jnp.where(close, clearance / 100, last_move / 2)
        moved = jnp.where(done | (close & ~trusted), y, jnp.where(trusted, newton, middle))
        move = jnp.abs(moved - y)
        done |= close | ~(high - low > 2 * eps * jnp.abs(y)) | (trusted & (move == 0))
        return moved, low, high, jnp.where(trusted, move, high - low), done, iteration + 1

    def solve(stage: Array, guess: Array) -> Array:
        start: tuple[Array, ...] = (jnp.clip(guess, low, high), low, high, high - low)
        start += (jnp.zeros(q.shape, bool), jnp.int32(0))
        going = lambda carry: ~carry[4].all() & (carry[5] < jnp.where(stage == 0, 30, 200))
        return lax.while_loop(going, functools.partial(improve, rough=stage == 0), start)[0]

    # From Pólya's normal quantile to the rough CDF's, which the exact one has only to polish.
    # As turns of one loop, the two stages share their compiled code.
    score = jnp.sign(q - 0.5) * jnp.sqrt(jnp.abs(jnp.log(4 * q * (1 - q))) * (jnp.pi / 2))
    return lax.fori_loop(jnp.int32(0), jnp.int32(2), solve, centre + spread * score)


@_lower_quantile.defjvp
def _lower_quantile_jvp(
    primals: tuple[Components, Array], tangents: tuple[Components, Array]
) -> tuple[Array, Array]:
    y = _lower_quantile(*primals)
    change = jax.jvp(lambda mixture, q: q - mixture.cdf(y), primals, tangents)[1]
    return y, change * jnp.exp(-primals[0].log_prob(y))
