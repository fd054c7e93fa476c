"""Negative binomials with a mean m and a concentration a, whose variance is m + m²/a.

As a grows they become Poisson, and the textbook formulas cancel. These hold for any a and count.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from vbdr._base.numerics import LOG_2PI, epsilon, log_sum_exp
from vbdr._base.pytree import Pytree
from vbdr.families.gamma import stirling_remainder
from vbdr.families.logit_beta import tail_length


def _log_ratio(top: Array, bottom: Array, difference: Array) -> Array:
    close = jnp.abs(difference) < bottom / 2
    far = jnp.log(top) - jnp.log(bottom)
    return jnp.where(close, jnp.log1p(jnp.where(close, difference, 0) / bottom), far)


def log_pmf(y: Array, m: Array, a: Array, remainder: Array) -> Array:
    """In the saddle-point form of Loader (2000). `remainder` is Stirling's, of a."""
    n = jnp.maximum(y, 1)
    share = a / (a + m)
    deviance = a * _log_ratio(a + n, a + m, n - m)
    deviance += n * _log_ratio(m / (a + m) * (a + n), n, share * (m - n))
    rest = stirling_remainder(n + a) - remainder - stirling_remainder(n)
    positive = deviance + rest - (LOG_2PI + jnp.log(n) + jnp.log1p(n / a)) / 2
    return jnp.where(y > 0, positive, -a * jnp.log1p(m / a))


def log_tails(y: Array, m: Array, a: Array, remainder: Array) -> tuple[Array, Array]:
    """ln P(Y ≤ y) and ln P(Y > y), for a whole y ≥ 0.

    The CDF's slope in ln m is −n P(Y = n), where n = y + 1. Its integral from m, away from its peak
    at m = n, is the smaller tail.
    """
    n, lower = y + 1, m >= y + 1
    tail = jnp.log(n * tail_length(n, a, m)) + log_pmf(n, m, a, remainder)
    rest = jnp.log1p(-jnp.exp(tail))
    return jnp.where(lower, tail, rest), jnp.where(lower, rest, tail)


class CountComponents(Pytree):
    """The methods want fields of shape `[K, values]`, once they have been `normalised`."""

    log_weights: Array
    mean: Array
    concentration: Array
    remainder: Any = None

    def normalised(self) -> "CountComponents":
        return self.replace(remainder=stirling_remainder(self.concentration))

    def _at(self, y: Float[Array, " N"]) -> list[Array]:
        """The arguments of the functions above. A y outside the support becomes a harmless one."""
        inside = lax.stop_gradient(jnp.where(jnp.isinf(y), 0, jnp.clip(jnp.floor(y), 0, 1e18)))
        return jnp.broadcast_arrays(
            inside[None], jnp.maximum(self.mean, 1e-30), self.concentration, self.remainder
        )

    def log_prob(self, y: Float[Array, " N"]) -> Float[Array, " N"]:
        impossible = (y < 0) | jnp.isinf(y) | (y > jnp.floor(y))
        total = log_sum_exp(self.log_weights + log_pmf(*self._at(y)))
        return jnp.where(impossible, -jnp.inf, jnp.where(jnp.isnan(y), y, total))

    def _log_tails(self, y: Float[Array, " N"]) -> tuple[Array, Array]:
        """Each component's."""
        below, above = log_tails(*self._at(y))
        none, every = (y < 0)[None], (y == jnp.inf)[None]
        return (
            jnp.where(none, -jnp.inf, jnp.where(every, 0, below)),
            jnp.where(none, 0, jnp.where(every, -jnp.inf, above)),
        )

    def _mixed(self, log_masses: Float[Array, "K N"]) -> Float[Array, " N"]:
        weights = jnp.exp(self.log_weights)
        return (weights * jnp.exp(log_masses)).sum(0) / weights.sum(0)

    def cdf(self, y: Float[Array, " N"]) -> Float[Array, " N"]:
        return self._mixed(self._log_tails(y)[0])

    def sf(self, y: Float[Array, " N"]) -> Float[Array, " N"]:
        return self._mixed(self._log_tails(y)[1])

    def cdf_before(self, y: Float[Array, " N"]) -> Float[Array, " N"]:
        return self.cdf(jnp.ceil(y) - 1)

    def log_mass(self, ends: Float[Array, "N 2"]) -> Float[Array, " N"]:
        """The log probability of each (lower end, upper end), with both ends included."""
        before, last = jnp.maximum(jnp.ceil(ends[:, 0]), 0) - 1, jnp.floor(ends[:, 1])
        some = last > before
        first = self._log_tails(jnp.where(some, before, -1))
        second = self._log_tails(jnp.where(some, last, 0))
        # The difference of the smaller tails keeps the most digits.
        upper = first[1] < second[0]
        larger, smaller = (
            jnp.where(upper, first[1], second[0]),
            jnp.where(upper, second[1], first[0]),
        )
        gap = jnp.minimum(smaller - larger, -epsilon(ends))
        total = log_sum_exp(self.log_weights + larger + jnp.log(-jnp.expm1(gap)))
        return jnp.where(some, jnp.minimum(total, 0), -jnp.inf)

    def tail_quantile(self, tails: Float[Array, "N 2"]) -> Float[Array, " N"]:
        """For each (mass, side), where the side is 1 for the lower tail and −1 for the upper."""
        parts, tails = lax.stop_gradient((self, tails))
        mass, upper = jnp.where(tails[:, 0] > 0, tails[:, 0], 0.5), tails[:, 1] < 0
        # By Cantelli's inequality, no component has more than that mass beyond these ends.
        spread = jnp.sqrt(parts.mean) * jnp.sqrt(1 + parts.mean / parts.concentration)
        odds = jnp.sqrt(mass / (1 - mass)) ** jnp.where(upper, -1, 1)
        low = jnp.maximum(jnp.floor((parts.mean - spread / odds[None]).min(0)), 0) - 1
        high = jnp.minimum(jnp.ceil((parts.mean + spread * odds[None]).max(0)), 1e30)

        def middle(low: Array, high: Array) -> Array:
            geometric = jnp.sqrt(low + 2) * jnp.sqrt(high)
            return jnp.floor(jnp.where(high > 4 * (low + 2), geometric, low + (high - low) / 2))

        def halve(ends: tuple[Array, Array]) -> tuple[Array, Array]:
            y = middle(*ends)
            below, above = map(parts._mixed, parts._log_tails(y))
            enough = jnp.where(upper, above <= mass, below >= mass) & (y > ends[0])
            return jnp.where(enough, ends[0], y), jnp.where(enough, y, ends[1])

        going = lambda ends: ((middle(*ends) > ends[0]) & (middle(*ends) < ends[1])).any()
        found = lax.while_loop(going, halve, (low, high))[1]
        last = jnp.where(tails[:, 0] == 0, jnp.where(upper, jnp.inf, 0), jnp.nan)
        return jnp.where(tails[:, 0] > 0, found, last)
