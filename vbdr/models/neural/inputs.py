"""From x to what a member reads: standardised, and on a log scale if it spans many decades."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from vbdr._base.numerics import Values, einsum, namespace
from vbdr._base.pytree import Pytree
from vbdr.units.scaler import Scaler

FARTHEST = 1e6  # scales; a wild value is cut off here, so that its square stays finite
_WILD = 1e3  # scales; the gradient at a farther x would drown that of its whole batch
# Of `Decades.ratio`. It is 4 for a normal column, 7 for an exponential and 12 for a Cauchy.
_MANY_DECADES = 20.0
_STRAIGHT = 3.0  # scales; beyond, an input grows as its logarithm, and cannot swamp a network
_CLEARLY = 0.1  # of y's variance


class Decades(NamedTuple):
    """Each column is densest within a `knee` of its `origin`.

    `ratio` is that of the ninth to the third decile of its distances from there, ties apart.
    """

    origin: Any
    knee: Any
    ratio: Any

    @classmethod
    def of(cls, rows: Values) -> "Decades":
        xp, reach = namespace(rows), max(len(rows) // 50, 1)
        pick = lambda values, index: xp.take_along_axis(values, index[None], 0)[0]
        ordered = xp.sort(rows, 0)
        halves = ordered[2 * reach :] / 2 - ordered[: -2 * reach] / 2
        first = xp.where(halves > 0, halves, np.inf).argmin(0)
        origin, knee = pick(ordered, first + reach), pick(halves, first)
        distances = xp.sort(xp.abs(rows - origin[None]), 0)
        others = (distances > 0).sum(0)
        near, far = (pick(distances, len(rows) - 1 - others * tenths // 10) for tenths in (7, 1))
        return cls(origin, xp.where(knee > 0, knee, 1), far / xp.where(near > 0, near, 1))


class Logarithms(Pytree):
    """A column's log scale is asinh((x − origin) / knee), less `centre` and over `scale`.

    The network reads that `for_network`, and the straight path `for_line`, where those are 1.
    They are floating, so that a posterior can be differentiated.
    """

    origin: Array
    knee: Array
    centre: Array
    scale: Array
    for_network: Float[Array, " *shape"]
    for_line: Float[Array, " *shape"]

    @classmethod
    def of(cls, x: Array, y: Float[Array, "N P"], scaling: Scaler) -> "Logarithms":
        origin, knee, ratio = Decades.of(x)
        logs, wide = _logarithm(x, origin, knee), ratio > _MANY_DECADES
        plain = scaling.apply(x).clip(-FARTHEST, FARTHEST)
        linear = _explained(plain, y) > _explained(logs, y) + _CLEARLY
        flags = wide.astype(x.dtype), (wide & ~linear).astype(x.dtype)
        return cls(origin, knee, logs.mean(0), logs.std(0) + 1e-3, *flags)

    def apply(self, x: Array, lost: Array | None) -> Array:
        logs = _logarithm(x, self.origin, self.knee, 0 if lost is None else lost)
        return (logs - self.centre[None]) / self.scale[None]


class Inputs(NamedTuple):
    straight: Array
    for_network: Array

    @classmethod
    def of(
        cls, x: Array, lost: Array | None, scaling: Scaler, logarithms: Logarithms | None
    ) -> "Inputs":
        """x has `lost` digits."""
        straight = bent = scaling.apply(x, lost).clip(-FARTHEST, FARTHEST)
        if logarithms is not None:
            logs = logarithms.apply(x, lost)
            wide = logarithms.for_network[None] > 0
            bent = jnp.where(wide, logs, straight.clip(-_WILD / 10, _WILD / 10))
            straight = jnp.where(wide, straight, straight.clip(-_WILD, _WILD))
            straight = jnp.where(logarithms.for_line[None] > 0, logs, straight)
        return cls(straight, _STRAIGHT * jnp.arcsinh(bent / _STRAIGHT))


def _logarithm(x: Array, origin: Array, knee: Array, lost: Array | int = 0) -> Array:
    return jnp.arcsinh(((x - origin[None] + lost) / knee[None]).clip(-1e30, 1e30))


def _explained(x: Array, y: Float[Array, "N P"]) -> Array:
    """For each entry of x, its greatest squared correlation with a coordinate of y."""
    white = lambda rows: (rows - rows.mean(0)[None]) / (rows.std(0)[None] + 1e-6)
    products = einsum("nd,np->dp", white(x.reshape(len(x), -1)), white(y)) / len(x)
    return (products**2).max(1).reshape(x.shape[1:])
