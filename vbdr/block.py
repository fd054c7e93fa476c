"""A block of rows in the form that a sweep computes on: rows on the last axis."""

import copy
import dataclasses
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, Shaped

from vbdr._base.numerics import einsum, identity, nonnegative, row_products
from vbdr._base.platform import by_platform
from vbdr.data import ASSIGNED, UPPER, Data

PADDING_LIMIT = 1e6
_WIDEST_PACKED = 96
_WIDEST_MIXED = 32


def packs(width: int, num_forms: int) -> bool:
    """Whether building x xᵀ pays: it costs D²/2 per row, and the direct forms cost K·D."""
    return width <= min(8 * num_forms + 4, _WIDEST_PACKED)


class Design:
    """A design matrix `values` of shape `[D, rows]`, and the products that models need of it.

    The packed upper triangle of x xᵀ is built once. Every quadratic form and Gram matrix is
    then one matrix product, shared by the gate, the experts and all restarts.

    `remainder` holds any digits that were dropped from the values. With `mixing`, the design is
    that matrix times the values.
    """

    #: Pairs of a basis and these columns in it, which the parts that use that basis share.
    _in_bases: tuple[tuple[object, "Design"], ...] = ()

    def __init__(
        self,
        values: Shaped[Array, "D N"],
        remainder: Float[Array, "D N"] | None = None,
        mixing: Float[Array, "D D"] | None = None,
    ) -> None:
        self.values = self.given = values
        self.width, self.remainder = values.shape[0], remainder
        self._unmixed, self._folds = (mixing, values), False
        if mixing is not None:  # which lays them out as well
            self.values = self.given = values = einsum("de,en->dn", mixing, values)
        elif self.width <= _WIDEST_PACKED:
            self.values = values = _laid_out(values)
        if self.width <= _WIDEST_PACKED:
            left, right = np.triu_indices(self.width)
            # XLA drops this if nothing uses it.
            self._products = _take(values, left, 0) * _take(values, right, 0)

    @classmethod
    def of_rows(cls, x: Shaped[Array, "N D"], remainder: Float[Array, "N D"] | None) -> "Design":
        return cls(x.T, None if remainder is None else remainder.T)

    def linear(self, coefficients: Float[Array, "K D"]) -> Float[Array, "K N"]:
        """x·c for each c in `[K, D]`: shape `[K, rows]`."""
        mixing, values = self._unmixed
        if self._folds and mixing is not None:
            return einsum("kd,dn->kn", einsum("kd,de->ke", coefficients, mixing), values)
        return einsum("kd,dn->kn", coefficients, self.values)

    def _for_lines(self) -> "Design":
        """For work that is only `linear`. Mixing a wide design would cost far more than that."""
        same = copy.copy(self)
        same._folds = self.width > _WIDEST_MIXED
        return same

    def quadratic(self, matrices: Float[Array, "K D D"]) -> Float[Array, "K N"]:
        """xᵀ A x for each positive semidefinite A in `[K, D, D]`: shape `[K, rows]`."""
        if not packs(self.width, len(matrices)):
            mapped = einsum("kde,en->kdn", matrices, self.values)
            return nonnegative((mapped * self.values[None]).sum(1))
        left, right = np.triu_indices(self.width)
        packed = _take(matrices.reshape(len(matrices), -1), left * self.width + right, 1)
        packed = packed * np.where(left == right, 1, 2).astype(packed.dtype)[None]
        return nonnegative(einsum("kt,tn->kn", packed, self._products))

    def moment(self, weights: Float[Array, "K N"]) -> Float[Array, "K D"]:
        """Σ w x for each w in `[K, rows]`: shape `[K, D]`."""
        return einsum("kn,dn->kd", weights, self.values)

    def gram(self, weights: Float[Array, "K N"]) -> Float[Array, "K D D"]:
        """Σ w x xᵀ for each w in `[K, rows]`: shape `[K, D, D]`."""
        if not packs(self.width, len(weights)):
            return einsum("kdn,en->kde", weights[:, None] * self.values[None], self.values)
        left, right = np.triu_indices(self.width)
        position = np.zeros((self.width, self.width), int)
        position[left, right] = position[right, left] = np.arange(len(left))
        packed = row_products(self._products, weights)
        return _take(packed, position.ravel(), 0).T.reshape(-1, self.width, self.width)


def _laid_out(values: Shaped[Array, "D N"]) -> Shaped[Array, "D N"]:
    """The same values, by a product that makes XLA transpose the rows once on a CPU.

    It would otherwise read each factor of x xᵀ with a stride, which is six times slower.
    """
    product = lambda values: einsum("de,en->dn", identity(len(values), values), values)
    return by_platform(product, lambda values: values, values)


def _take(array: Array, indices: np.ndarray, axis: int) -> Array:
    index = (slice(None),) * axis + (indices.astype(np.uint32),)
    return array.at[index].get(mode="promise_in_bounds")


class Copies(NamedTuple):
    """Which rows of a sample are the same row, when it was drawn from only M."""

    first: Int[Array, " M"]  # a place in the sample for each of those
    repeats: Float[Array, " M"]  # how many places it has, which may be none
    original: Int[Array, " N"]  # for each place, its row


@dataclass(frozen=True)
class Block:
    """Rows as models see them: `y` is `[rows]` or `[P, rows]`, and `weights` is `[rows]`.

    Data without covariates gets a design of ones. With `Data.y_upper`, `ends` holds each row's
    lower and upper end, and `y` a finite point of its interval, which is good enough for a start.
    While a mixture starts, `responsibilities` holds those that it is to start from.

    `extras` holds the data's other further arrays by name, rows last. In a row of weight 0 they
    may be zero, whatever values they have elsewhere. `x_shape` is that of a row of x, which the
    design holds flattened. All are in the data's own units.
    """

    x: Design
    gate_x: Design
    y: Float[Array, "*P N"]
    weights: Float[Array, " N"]
    ends: tuple[Float[Array, " N"], Float[Array, " N"]] | None = None
    responsibilities: Float[Array, "K N"] | None = None
    extras: dict[str, Any] = field(default_factory=dict)
    x_shape: tuple[int, ...] = ()
    _copies: Copies | None = None
    y_remainders: tuple[Array | None, Array | None] = (None, None)  # of y, and of its upper end
    survey: Any = None  # in the sample that a fit starts from, the `Survey` of all the rows

    @classmethod
    def of(cls, data: Data, copies: Copies | None = None, survey: Any = None) -> "Block":
        ones = jnp.ones(data.num_rows, data.y.dtype)
        weights = ones if data.weights is None else data.weights

        def rows_last(array: Array) -> Array:
            array = jnp.moveaxis(array, 0, -1)
            if data.weights is None or not jnp.issubdtype(array.dtype, jnp.floating):
                return array
            # Padding may hold anything, but 0 × inf is NaN. Moderate values stay, so that the
            # gradient in a zero weight is right.
            removed = (weights == 0).reshape((1,) * (array.ndim - 1) + (-1,))
            return jnp.where(removed & ~(jnp.abs(array) < PADDING_LIMIT), 0, array)

        lost = data.remainders
        flat = lambda array: rows_last(array.reshape(len(array), -1))
        design = lambda *arrays: Design(*jax.tree.map(flat, arrays))
        x = Design(ones[None]) if data.x is None else design(data.x, lost.get("x"))
        gate_x = x if data.gate_x is None else design(data.gate_x, lost.get("gate_x"))
        # Under jit a negative weight cannot raise, so it spoils the ELBO and shows in the status.
        sound, ends = weights >= 0, None
        if UPPER in data.extras:
            y, ends, ordered = _interval(data.y, data.extras[UPPER], weights == 0)
            sound &= ordered
        else:
            y = rows_last(data.y)
        extras = {name: rows_last(array) for name, array in data.extras.items() if name != UPPER}
        given = extras.pop(ASSIGNED, None)
        weights, x_shape = jnp.where(sound, weights, jnp.nan), np.shape(data.x)[1:]
        of_y = jax.tree.map(rows_last, (lost.get("y"), lost.get(UPPER)))
        return cls(x, gate_x, y, weights, ends, given, extras, x_shape, copies, of_y, survey)


def condensed(sample: Block) -> Block:
    """The same sums in fewer rows, of unequal weights, if the sample is known to repeat some."""
    if (copies := sample._copies) is None:
        return sample
    pick = lambda tree: jax.tree.map(lambda array: array[..., copies.first], tree)
    names = "y", "ends", "responsibilities", "extras", "y_remainders"
    changes = {name: pick(getattr(sample, name)) for name in names}
    x, gate_x = (Design(*pick((d.values, d.remainder))) for d in (sample.x, sample.gate_x))
    weights = pick(sample.weights) * copies.repeats
    return dataclasses.replace(sample, x=x, gate_x=gate_x, weights=weights, _copies=None, **changes)


def _interval(
    lower: Array, upper: Array, removed: Array
) -> tuple[Array, tuple[Array, Array], Array]:
    """A finite point of each row's interval, its ends, and whether they make an interval."""
    no_lower, no_upper = lower == -jnp.inf, upper == jnp.inf
    first = jnp.where(no_lower, jnp.where(no_upper, 0, upper), lower)
    point = first / 2 + jnp.where(no_upper, first, upper) / 2
    ordered = (lower <= upper) & jnp.isfinite(point)
    junk = removed & ~(ordered & (jnp.abs(point) < PADDING_LIMIT))
    point, lower, upper = (jnp.where(junk, 0, values) for values in (point, lower, upper))
    return point, (lower, upper), ordered | junk


def design_widths(data: Data) -> tuple[int, int]:
    """The widths D and G of the designs that a block of `data` will have."""
    width = 1 if data.x is None else math.prod(data.x.shape[1:])
    return width, width if data.gate_x is None else data.gate_x.shape[1]
