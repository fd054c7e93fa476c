"""The maps of x and y that a posterior keeps, and what they make of parameters and predictions."""

import copy
import dataclasses
import functools
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from vbdr._base.numerics import einsum, epsilon, identity
from vbdr._base.pytree import Pytree, static
from vbdr.block import PADDING_LIMIT, Block, Design
from vbdr.families import gaussian
from vbdr.predictive.mixture import StudentMixture
from vbdr.predictive.multivariate import MultivariateStudentMixture
from vbdr.units.scaler import Scaler

Tree = TypeVar("Tree")

_NARROW = 1e-3  # of y's scale


class Mixing(Pytree):
    """The matrix that decorrelates columns once they are centred and scaled."""

    matrix: Float[Array, "D D"]
    inverse: Float[Array, "D D"]
    log_det: Float[Array, ""]


class Basis(Pytree):
    """Standard columns z = A x, which span what x does.

    `constant` is the u for which u·x is 1 in every row, or else zero. A centre is taken u·x times,
    so the map is linear and the model stays the same. The columns that make up u have no centre.
    """

    constant: Float[Array, " D"]
    scaler: Scaler
    mixing: Mixing | None = None

    def level(self, x: Design) -> Float[Array, " N"]:
        """u·x. Its rounding is removed, since a far centre would magnify that."""
        level = einsum("d,dn->n", self.constant, x.given)
        error = jax.lax.stop_gradient(level - 1)
        return level - jnp.where(jnp.abs(error) <= 4 * epsilon(level), error, 0)

    def design(self, x: Design, weights: Float[Array, " N"] | None = None) -> Design:
        for basis, known in x._in_bases:
            if basis is self:
                return known
        columns = _rows_last(self.scaler, x.given, x.remainder, self.level(x), weights)
        mixing = None if self.mixing is None else self.mixing.matrix
        return Design(columns, mixing=mixing)

    def noted_on(self, x: Design, weights: Float[Array, " N"] | None = None) -> Design:
        """`x` with its standard columns at hand. XLA would compute them again for each use."""
        noted = copy.copy(x)
        noted._in_bases = (*x._in_bases, (self, self.design(x, weights)))
        return noted

    def by_column(self) -> "Basis":
        """Without decorrelating, for a prior that is about single columns."""
        return self.replace(mixing=None)

    def of_columns(self, columns: tuple[int, ...]) -> "Basis":
        """For some columns alone. They are centred only if they still hold the constant."""
        pick = lambda array: jnp.stack([array[column] for column in columns])
        constant, (origin, offset, scale) = (
            pick(self.constant),
            map(pick, vars(self.scaler).values()),
        )
        held = (constant != 0).sum() == (self.constant != 0).sum()
        scale = jnp.where(held, scale, jnp.hypot(scale, origin + offset))
        return Basis(jnp.where(held, constant, 0), Scaler(origin, offset, scale))

    def _centring(self, sign: int) -> Float[Array, "D D"]:
        shift = self.scaler.centre[:, None] * self.constant[None]
        return identity(len(shift), shift) + sign * shift

    @property
    def matrix(self) -> Float[Array, "D D"]:
        plain = self._centring(-1) / self.scaler.scale[:, None]
        return plain if self.mixing is None else einsum("de,ef->df", self.mixing.matrix, plain)

    @property
    def inverse(self) -> Float[Array, "D D"]:
        plain = self._centring(1) * self.scaler.scale[None]
        return plain if self.mixing is None else einsum("de,ef->df", plain, self.mixing.inverse)

    @property
    def log_det(self) -> Float[Array, ""]:
        return (0 if self.mixing is None else self.mixing.log_det) - jnp.log(
            self.scaler.scale
        ).sum()


class Units(Pytree):
    """The standard coordinates of one part: of its design, and of y if it models y on y's scale.

    Coefficients have the design's columns on their last axis, or before a last axis for y's.
    """

    x: Basis
    y: Scaler | None = None
    y_covariance: Float[Array, "P P"] | None = None  # of a standard vector y, without wild values
    of_gate: bool = static(default=False)
    shares_x: bool = static(default=False)  # the gate had no design of its own

    def design_in(self, block: Block) -> Design:
        return block.gate_x if self.of_gate else block.x

    def block(self, block: Block) -> Block:
        """`block` with this part's own arrays in standard coordinates."""
        x, weights = self.design_in(block), block.weights
        changes: dict[str, Any] = {"gate_x" if self.of_gate else "x": self.x.design(x, weights)}
        if self.y is not None:
            changes |= _standard_y(self.y, block, self.x.level(x))
        return dataclasses.replace(block, **changes)

    def log_jacobian(self, block: Block) -> Float[Array, " #N"] | None:
        """For each row. That of an interval is zero, since a probability has no units."""
        if self.y is None:
            return None
        each = -jnp.log(self.y.scale).sum()[None]
        if block.ends is None:
            return each
        lower, upper = cast(tuple[Array, Array], self.block(block).ends)
        width = _widths(block)
        # Standardising rounds the width of a narrow one, to which its probability is proportional.
        narrow = (width > 0) & (width < _NARROW * self.y.scale)
        ratio = jnp.where(narrow, width, 1) / jnp.where(narrow & (lower < upper), upper - lower, 1)
        return jnp.log(ratio) + jnp.where(narrow | (lower >= upper), each, 0)

    def distribution(self, standard: Any, x: Design) -> Any:
        """The distribution of y itself. Its scale covers the rounding of a location far from 0."""
        if self.y is None:
            return standard
        level = self.x.level(x).reshape(-1, *[1] * (standard.loc.ndim - 1))
        origin, offset, scale = (_like(standard.loc, a) for a in vars(self.y).values())
        loc = level * origin + (level * offset + scale * standard.loc)
        blur = jax.lax.stop_gradient(epsilon(loc) / 3 * loc / scale) ** 2
        if isinstance(standard, MultivariateStudentMixture):
            blur = (blur / (standard.scale_factor**2).sum(2)[None]).max(2)
            factor = standard.scale_factor * self.y.scale[None, :, None]
            return standard.replace(
                loc=loc, inflation=standard.inflation + blur, scale_factor=factor
            )
        plain: StudentMixture = standard
        return plain.replace(loc=loc, scale=scale * jnp.sqrt(plain.scale**2 + blur))

    # From standard coordinates to the data's units.

    def slopes(self, standard: Array) -> Array:
        """Differences between coefficients, which have no share of y's centre."""
        if self._is_vector():
            return self.noise(einsum("...dp,de->...ep", standard, self.x.matrix))
        return self.noise(einsum("...d,de->...e", standard, self.x.matrix))

    def coefficients(self, standard: Array) -> Array:
        return self.slopes(standard) + _like(standard, self._flat_line())

    def covariance(self, standard: Array) -> Array:
        matrix = self.noise(self.x.matrix)
        return einsum("dc,...de,ef->...cf", matrix, standard, matrix)

    def precision(self, standard: Array) -> Array:
        """Of coefficients, as a multiple of the noise's precision."""
        inverse = self.x.inverse
        standard = gaussian.as_matrix(standard, len(inverse)) if standard.ndim < 2 else standard
        return einsum("cd,...de,fe->...cf", inverse, standard, inverse)

    def noise(self, standard: Array) -> Array:
        """Anything that scales as y does."""
        return standard if self.y is None else standard * _like(standard, self.y.scale)

    def variance(self, standard: Array) -> Array:
        return self.noise(self.noise(standard))

    def scatter(self, standard: Array) -> Array:
        """A covariance of a vector y."""
        return self.noise(self.noise(standard).swapaxes(-1, -2))

    # From the data's units to standard coordinates, for a prior that was given.

    def standard_slopes(self, given: Array) -> Array:
        rule = "...dp,de->...ep" if self._is_vector() else "...d,de->...e"
        return self.standard_noise(einsum(rule, given, self.x.inverse))

    def standard_coefficients(self, given: Array) -> Array:
        flat = self._flat_line()
        return self.standard_slopes(jnp.broadcast_to(given, flat.shape) - flat)

    def standard_precision(self, given: Array) -> gaussian.Precision:
        """Of coefficients, as a multiple of the noise's precision."""
        return gaussian.Precision.through(self.x.matrix, self.x.log_det, given)

    def standard_absolute_precision(self, given: Array) -> gaussian.Precision:
        return self.standard_precision(self.variance(given))

    def standard_noise(self, given: Array) -> Array:
        if self.y is None:
            return given
        given = given if jnp.ndim(given) else jnp.broadcast_to(given, self.y.scale.shape)
        return given / _like(given, self.y.scale)

    def standard_variance(self, given: Array) -> Array:
        return self.standard_noise(self.standard_noise(given))

    def standard_scatter(self, given: Array) -> Array:
        if jnp.ndim(given) < 2:
            return self.standard_variance(given)
        return self.standard_noise(self.standard_noise(given).T)

    def _is_vector(self) -> bool:
        return self.y is not None and self.y.scale.ndim > 0

    def _flat_line(self) -> Array:
        """The coefficients that give y's centre in every row."""
        if self.y is None:
            return jnp.zeros_like(self.x.constant)
        return einsum("d,...->d...", self.x.constant, self.y.centre)


class Survey(NamedTuple):
    """The standard coordinates of some rows, from which a model or its parts take their own."""

    experts: Units
    gate: Units

    @classmethod
    def held_by(cls, posterior: object) -> "Survey | None":
        """One from which its parts would take the coordinates that they have, or else None."""
        held = {u.of_gate: u for u in jax.tree.leaves(posterior, is_units) if is_units(u)}
        return cls(*cast(Any, (held.get(False), held.get(True)))) if held else None

    def restated(self, tree: Tree) -> Tree:
        """`tree` with these arrays in the place of the equal ones that it holds."""

        def own(old: Units) -> Units:
            new = dict(jax.tree.leaves_with_path(self.gate if old.of_gate else self.experts))
            return jax.tree.map_with_path(lambda path, _: new[path], old)

        return map_units(own, tree)


def is_units(node: object) -> bool:
    return isinstance(node, Units)


def map_units(function: Any, tree: Tree) -> Tree:
    return jax.tree.map(lambda n: function(n) if is_units(n) else n, tree, is_leaf=is_units)


def _like(array: Array, last_axes: Array) -> Array:
    return last_axes[(None,) * (jnp.ndim(array) - last_axes.ndim)]


def _rows_last(
    scaler: Scaler, values: Array, remainder: Array | None, level: Array, weights: Array | None
) -> Array:
    """A row of no weight may hold anything, which a small scale would make huge."""
    columns, level = jax.tree.map(lambda array: array[..., None], scaler), _like(values, level)
    if weights is not None:
        far = jnp.abs(values - level * columns.origin) > PADDING_LIMIT * columns.scale
        # Ending in a division also keeps XLA from repeating all this for each expert.
        columns = columns.replace(
            scale=jnp.where(far & _like(values, weights == 0), jnp.inf, columns.scale)
        )
    return columns.apply(values, remainder, level)


def _widths(block: Block) -> Float[Array, " N"]:
    (lower, upper), lost = cast(tuple[Array, Array], block.ends), block.y_remainders
    return upper - lower + (0 if lost[0] is None or lost[1] is None else lost[1] - lost[0])


def _standard_y(scaler: Scaler, block: Block, level: Float[Array, " N"]) -> dict[str, Any]:
    standard = functools.partial(_rows_last, scaler, level=level, weights=None)

    def end(y: Array, remainder: Array | None) -> Array:  # whose gradient is finite at infinity
        return jnp.where(jnp.isinf(y), y, standard(jnp.where(jnp.isinf(y), 0, y), remainder))

    lower, upper = block.y_remainders
    ends = block.ends and (end(block.ends[0], lower), end(block.ends[1], upper))
    if ends is not None:  # XLA may round the two differently, and make a point an interval
        ends = ends[0], jnp.where(_widths(block) == 0, *ends)
    y = standard(block.y, lower, weights=block.weights)
    return {"y": y, "ends": ends, "y_remainders": (None, None)}
