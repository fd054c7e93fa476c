"""The density, CDF and quantile of mixtures of a family, on `[K, values]` arrays.

A few fixed nodes would turn a precise y, such as a large count in a new group, into a comb. So the
nodes of the first predictor are dense where the likelihood of that y peaks.
"""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri
from jaxtyping import Float

from vbdr._base.numerics import epsilon, log_sum_exp
from vbdr._base.pytree import Pytree, static
from vbdr.families import quadrature
from vbdr.families.glm import TRIALS
from vbdr.families.likelihood import Family, Predictors, deviations

_POINTS = (0, 5, 3, 3)  # along each further predictor, by how many there are
_LARGEST, _LEAST = 1e30, 1e-30  # sizes of a quantile


class FamilyComponents(Pytree):
    """The methods want `means` and `variances` `[J, K, values]`, and `extras` `[values]`."""

    log_weights: Array
    means: Array
    variances: Array
    extras: dict[str, Array]
    family: Family = static()

    def normalised(self) -> Self:
        return self

    def by_node(self, function: Callable[[Predictors], Any]) -> tuple[Any, Array]:
        """`function` at each node of the further predictors, and the nodes' log weights."""
        further = len(self.means) - 1
        nodes, weights = quadrature.hermite([_POINTS[further]] * further)
        spreads = deviations(list(self.variances[1:]))
        at = lambda rest: function([self.means[0], *rest])
        found = quadrature.at_nodes(at, list(self.means[1:]), spreads, nodes)
        return found, np.log(weights)[:, None, None].astype(self.means.dtype) + self.log_weights[
            None
        ]

    def row_extras(self) -> dict[str, Array]:
        return {name: values[None] for name, values in self.extras.items()}

    def _limits(self, like: Array) -> tuple[Array, Array]:
        low, high, _ = self.family.range
        return jnp.full_like(like, low), jnp.minimum(
            jnp.full_like(like, high), self.extras.get(TRIALS, jnp.inf)
        )

    def log_prob(self, y: Float[Array, " N"]) -> Float[Array, " N"]:
        family, possible = self.family, jnp.isfinite(y) & ~self.family.outside(y, self.extras)
        safe, extras = jax.tree.map(lambda a: a[None], family.harmless(y, self.extras, possible))
        marginal = lambda means: family.log_marginal(safe, means, self.variances[0], extras)
        total = log_sum_exp(jnp.add(*self.by_node(marginal)).reshape(-1, len(y)))
        return jnp.where(possible, total, jnp.where(jnp.isnan(y), y, -jnp.inf))

    def _tails(self, y: Float[Array, " N"]) -> Float[Array, "2 N"]:
        family, (low, high) = self.family, self._limits(y)
        whole = family.range.whole
        y = lax.stop_gradient(jnp.floor(y)) if whole else y
        none, every = y < low if whole else y <= low, y >= high
        inside = jnp.clip(jnp.full_like(y, 0 if whole else 0.5), low, high)
        safe, extras = jnp.where(none | every, inside, y)[None], self.row_extras()
        marginal = lambda means: family.log_marginal_tails(safe, means, self.variances[0], extras)
        found, log_weights = self.by_node(marginal)
        below, above = jnp.exp(found[:, 0]), jnp.exp(found[:, 1])
        both = jnp.where(
            (below < above)[None], jnp.stack([below, 1 - below]), jnp.stack([1 - above, above])
        )
        weights = jnp.exp(log_weights)
        tails = (weights[None] * both).sum((1, 2)) / weights.sum((0, 1))[None]
        return jnp.where((none | every)[None], jnp.stack([every, ~every]), tails)

    def _tail(self, y: Float[Array, " N"], side: Float[Array, " N"]) -> Float[Array, " N"]:
        below, above = self._tails(y)
        return jnp.where(side > 0, below, above)

    def cdf(self, y: Float[Array, " N"]) -> Float[Array, " N"]:
        return self._tails(y)[0]

    def sf(self, y: Float[Array, " N"]) -> Float[Array, " N"]:
        return self._tails(y)[1]

    def cdf_before(self, y: Float[Array, " N"]) -> Float[Array, " N"]:
        return self.cdf(jnp.ceil(y) - 1)

    def log_mass(self, ends: Float[Array, "N 2"]) -> Float[Array, " N"]:
        """The log probability of each (lower end, upper end), with both ends included."""
        before = jnp.ceil(ends[:, 0]) - 1 if self.family.range.whole else ends[:, 0]
        first, last = jax.vmap(self._tails)(jnp.stack([before, ends[:, 1]]))
        # The difference of the smaller tails keeps the most digits.
        mass = jnp.where(first[1] < last[0], first[1] - last[1], last[0] - first[0])
        return jnp.where(mass > 0, jnp.log(jnp.where(mass > 0, mass, 1)), -jnp.inf)

    def rank(self, y: Float[Array, " N"]) -> Float[Array, " N"]:
        """The CDF, less 1 in the upper half, where its gradient would otherwise cancel."""
        below, above = self._tails(y)
        return jnp.where(below < above, below, -above)

    def tail_quantile(self, tails: Float[Array, "N 2"]) -> Float[Array, " N"]:
        """For each (mass, side), where the side is 1 for the lower tail and −1 for the upper."""
        mass, side = tails.T
        found = _quantile(self, jnp.where(mass > 0, mass, 0.5), side)
        last = jnp.where(mass == 0, jnp.where(side > 0, *self._limits(mass)), jnp.nan)
        return jnp.where(mass > 0, found, last)


@jax.custom_jvp
def _quantile(
    parts: FamilyComponents, mass: Float[Array, " N"], side: Float[Array, " N"]
) -> Float[Array, " N"]:
    """Halving on a log scale finds y's size. The secant rule on normal scores then closes in."""
    whole, eps = parts.family.range.whole, epsilon(mass)
    least, target = 1.0 if whole else _LEAST, side * ndtri(mass)
    to_log = lambda y: jnp.sign(y) * jnp.log(jnp.abs(y) + least) - jnp.sign(y) * jnp.log(least)
    from_log = lambda u: jnp.sign(u) * (jnp.exp(jnp.abs(u) + jnp.log(least)) - least)

    def proposal(turn: Array, ends: Array, errors: Array) -> Array:
        (low, high), logs = ends, to_log(ends)
        near = jnp.isfinite(errors).all(0) & (jnp.abs(errors).max(0) < 5) & (turn % 4 < 3)
        share = jnp.where(near, errors[0] / (errors[0] - errors[1]), 0.5)
        wide = logs[1] - logs[0] > 0.1
        y = jnp.where(
            wide, from_log(logs[0] + share * (logs[1] - logs[0])), low + share * (high - low)
        )
        y = jnp.clip(jnp.round(y), low + 1, high - 1) if whole else y
        middle = jnp.floor(low / 2 + high / 2) if whole else low / 2 + high / 2
        return jnp.where((y > low) & (y < high), y, middle)

    def going(carry: tuple[Array, ...]) -> Array:
        turn, ends, _, done = carry[:4]
        y = proposal(*carry[:3])
        return ~done & (y > ends[0]) & (y < ends[1]) & (turn < 200)

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        (turn, ends, errors, done, was_enough), y, open_ = carry, proposal(*carry[:3]), going(carry)
        tail = parts._tail(y, side)
        error = side * ndtri(jnp.clip(tail, 0, 1)) - target
        close = (jnp.abs(error) < 0.03 * eps**0.5) & (not whole)
        enough = (side * (tail - mass) >= 0) | close
        moves = jnp.stack([~enough, enough]) & open_[None]
        # As in the Illinois rule, an end that stays twice counts for half.
        errors = jnp.where(moves, error[None], errors / jnp.where(enough == was_enough, 2, 1)[None])
        return turn + 1, jnp.where(moves, y[None], ends), errors, done | close, enough

    low, high = parts._limits(mass)
    ends = jnp.clip(jnp.stack([low - whole, high]), -_LARGEST, _LARGEST)
    no = jnp.zeros(mass.shape, bool)
    first: tuple[Array, ...] = jnp.int32(0), ends, jnp.full_like(ends, jnp.inf), no, no
    return lax.while_loop(lambda carry: going(carry).any(), improve, first)[1][1]


@_quantile.defjvp
def _quantile_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    y, parts, side = _quantile(*primals), primals[0], primals[2]
    if parts.family.range.whole:
        return y, jnp.zeros_like(y)
    excess = lambda parts, mass: side * (mass - parts._tail(y, side))
    return y, jax.jvp(excess, primals[:2], tangents[:2])[1] * jnp.exp(-parts.log_prob(y))
