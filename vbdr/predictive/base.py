"""What predictive distributions share."""

import abc
import dataclasses
from collections.abc import Sequence
from types import EllipsisType
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from vbdr._base import checks
from vbdr._base.jax_internals import is_traced
from vbdr._base.numerics import Values, epsilon, where
from vbdr._base.pytree import Pytree, assemble
from vbdr._base.tiles import elementwise, unstacked
from vbdr.predictive import moments, regions
from vbdr.predictive.censoring import read_ends
from vbdr.predictive.maps.base import MonotoneMap
from vbdr.predictive.moments import Moments, VarianceParts
from vbdr.predictive.stacking import for_each_row
from vbdr.predictive.support import Support

_Index = ArrayLike | slice | EllipsisType | None
Index = _Index | tuple[_Index, ...]
Shape = int | Sequence[int]

# JAX's own operators would compile for each batch size.
_exp, _sqrt = elementwise()(lambda a: jnp.exp(a)), elementwise()(lambda a: jnp.sqrt(a))
_total = elementwise()(lambda *parts: VarianceParts(*parts).total)
difference = elementwise()(lambda a, b: a - b)


class Distribution(Pytree, abc.ABC):
    """A batch of distributions, one per row. Arguments broadcast against `batch_shape`."""

    #: Fields that all rows share. The others have the rows on their first axes.
    shared_fields: ClassVar[tuple[str, ...]] = ()

    @property
    @abc.abstractmethod
    def batch_shape(self) -> tuple[int, ...]: ...

    @property
    def event_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def shared_depth(self) -> int:
        """How many of the batch's first axes the shared fields have, as `vmap` gives them some."""
        return 0

    @abc.abstractmethod
    def log_prob(self, y: ArrayLike) -> Values:
        """The log density at y."""

    @abc.abstractmethod
    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Values:
        """Draws of shape `shape + batch_shape + event_shape`."""

    @abc.abstractmethod
    def mean(self) -> Values: ...

    @abc.abstractmethod
    def variance(self) -> Values: ...

    def std(self) -> Values:
        variance = self.variance()
        return _sqrt(variance) if isinstance(variance, jax.Array) else variance**0.5

    def prob(self, y: ArrayLike) -> Values:
        """The density at y."""
        log_prob = self.log_prob(y)
        return _exp(log_prob) if isinstance(log_prob, jax.Array) else np.exp(log_prob)

    def to_numpyro(self) -> Any:
        """The same distribution as one of NumPyro, for use as a prior or with `obs=`."""
        from vbdr.predictive.numpyro_adapter import Adapter

        return Adapter(self)

    def _range(self) -> tuple[Values | float, Values | float, bool]:
        """The least and the greatest y, and whether y is a whole number."""
        return -np.inf, np.inf, False

    def __len__(self) -> int:
        if not self.batch_shape:
            raise TypeError("This distribution has no rows.")
        return self.batch_shape[0]

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, rows: Index) -> Self:
        """The distributions of some rows."""
        given = rows if isinstance(rows, tuple) else (rows,)
        index: tuple[Any, ...] = tuple(np.asarray(i) if isinstance(i, list) else i for i in given)
        traced, batch = is_traced(index), self.batch_shape
        if not traced:  # JAX clamps an index that is out of range, so NumPy checks it first
            np.broadcast_to(0, batch)[index]

        def take(field: Values | Distribution) -> Values | Distribution:
            if isinstance(field, Distribution):
                return field[index]
            own_axes = (slice(None),) * (field.ndim - len(batch))
            return (jnp.asarray(field) if traced else field)[index + own_axes]

        fields = row_fields(self)
        if self.shared_depth:
            shared = {name: vars(self)[name] for name in self.shared_fields}
            fields |= for_each_row(shared, self.shared_depth, batch)
        taken = jax.tree.map(take, fields, is_leaf=lambda node: isinstance(node, Distribution))
        return assemble(type(self), vars(self) | taken)


SomeDistribution = TypeVar("SomeDistribution", bound=Distribution)


def row_fields(dist: Distribution) -> dict[str, Any]:
    names = (field.name for field in dataclasses.fields(dist) if not field.metadata.get("static"))  # type: ignore[arg-type]
    return {name: vars(dist)[name] for name in names if name not in dist.shared_fields}


def row_leaves(dist: Distribution) -> dict[str, Any]:
    """`row_fields`, without the fields that rows share inside any wrapped distribution."""
    inner = lambda field: row_leaves(field) if isinstance(field, Distribution) else field
    return {name: inner(field) for name, field in row_fields(dist).items()}


def with_row_leaves(dist: SomeDistribution, leaves: dict[str, Any]) -> SomeDistribution:
    def replaced(old: object, new: Any) -> object:
        return with_row_leaves(old, new) if isinstance(old, Distribution) else new

    fields = {name: replaced(vars(dist)[name], new) for name, new in leaves.items()}
    return assemble(type(dist), vars(dist) | fields)


class ScalarDistribution(Distribution):
    """A batch of distributions on the real line, continuous unless `support` says otherwise.

    A subclass gives `batch_shape`, `log_prob`, `cdf`, `quantile` and `sample`. The other methods
    follow from those. Override them where a closed form is quicker, or more exact in the tails.
    """

    @property
    def support(self) -> Support:
        """The values that y can take."""
        return Support()

    def _range(self) -> tuple[Values | float, Values | float, bool]:
        support = self.support
        return 0.0 if support.positive else support.low, support.high, support.whole

    @abc.abstractmethod
    def log_prob(self, y: ArrayLike) -> Array:
        """The log density at y."""

    @abc.abstractmethod
    def sample(self, key: Array, shape: Shape = ()) -> Array:
        """Draws of shape `shape + batch_shape`."""

    @abc.abstractmethod
    def cdf(self, y: ArrayLike) -> Array:
        """P(Y ≤ y)."""

    @abc.abstractmethod
    def quantile(self, q: ArrayLike) -> Array:
        """The y with P(Y ≤ y) = q."""

    def sf(self, y: ArrayLike) -> Array:
        """P(Y > y). vbdr's own distributions keep it accurate where `1 - cdf(y)` rounds to zero."""
        return 1 - self.cdf(y)

    def tail_quantile(self, mass: Values, upper: Values | bool) -> Array:
        """The point with `mass` below it or, where `upper` is true, above it."""
        mass, upper = jnp.broadcast_arrays(mass, upper)
        below_one = 1 - jnp.where(mass > 0, jnp.maximum(mass, epsilon(mass)), 0)
        return self.quantile(jnp.where(upper, below_one, mass))

    def log_prob_between(self, lower: Values, upper: Values) -> Array:
        """ln P(lower ≤ Y ≤ upper). Either end may be infinite."""
        return jnp.log(self.cdf(upper) - self.cdf_across(lower)[0])

    def log_nearer_tail(self, y: Values) -> Array:
        """The log of the smaller of `cdf` and `sf`, with its sign flipped if that is `sf`."""
        below, above = self.cdf(y), self.sf(y)
        return jnp.where(below < above, 1, -1) * jnp.log(jnp.minimum(below, above))

    def cdf_across(self, y: ArrayLike) -> tuple[Array, Array]:
        """The CDF just before and just after a recorded y, which differ if y has a mass."""
        value = self.cdf(y)
        return value, value

    def interval(self, level: ArrayLike = 0.9) -> tuple[Array, Array]:
        """The lower and upper ends of the central interval that holds `level` of the mass."""
        checks.probability("level", level)
        tail = (1 - checks.argument("level", level, self.batch_shape)) / 2
        # One search finds both ends, which halves a small batch's time and a traced one's code.
        rank = max(np.ndim(tail), len(self.batch_shape))
        upper = np.array([False, True]).reshape(2, *[1] * rank)
        ends = unstacked(self.tail_quantile(tail[(None,) * (1 + rank - np.ndim(tail))], upper))
        return ends[0], ends[1]

    def moments(self, maps: tuple[MonotoneMap, ...] = (), support: Support = Support()) -> Moments:  # noqa: B008
        """The mean and the variance's parts, after Y has gone through `maps` and then `support`."""
        return moments.by_quantiles(self, maps, support.grid)

    def mean(self) -> Array:
        return self.moments().mean

    def variance(self) -> Array:
        return _total(*self.variance_parts())

    def variance_parts(self) -> VarianceParts:
        """The variance split into noise, between-expert and parameter parts."""
        return self.moments().parts

    def modes(self, min_height: float = 0.01) -> regions.ByRow:
        """Each row's local maxima, highest first: a list of arrays. Not for use under `jit`.

        Maxima lower than `min_height` times the highest are left out. A bound comes first, if it
        holds at least `min_height` of the mass.
        """
        checks.probability("min_height", min_height)
        return regions.by_row(self, lambda chunk: chunk._modes(min_height))

    def highest_density_region(self, level: float = 0.9) -> regions.ByRow:
        """Each row's shortest set that holds `level` of the mass. Not for use under `jit`.

        Returns a list of `[intervals, 2]` arrays of lower and upper ends. A point mass is an
        interval of no length.
        """
        if not 0 < level <= 0.999:
            raise ValueError(f"level must lie above 0 and at most at 0.999, got {level}.")
        return regions.by_row(self, lambda chunk: chunk._highest_density(level))

    def _guarded(self, draws: Array) -> Array:
        """Draws that keep their ranks in it. A mixture refuses their gradient if that is wrong."""
        return draws

    def _modes(self, min_height: float) -> list[np.ndarray]:
        return regions.modes(self, min_height)

    def _highest_density(self, level: float) -> list[np.ndarray]:
        return regions.highest_density(self, level)


def log_prob_of_censored(dist: ScalarDistribution, y: ArrayLike) -> Array:
    """A density for each exact row of a y from `censored`, and a probability for the others."""
    lower, upper = read_ends(y)
    exact = lower == upper
    density = dist.log_prob(np.where(exact, lower, 0))
    mass = dist.log_prob_between(np.where(exact, -np.inf, lower), np.where(exact, np.inf, upper))
    return jnp.where(np.broadcast_to(exact, density.shape), density, mass)


def quantile_by_tails(dist: ScalarDistribution, q: ArrayLike) -> Array:
    """The upper tail's mass is taken before any cast, which could round q to 1."""
    checks.probability("q", q)
    level = checks.argument("q", q, dist.batch_shape)
    upper = level > 0.5
    return dist.tail_quantile(where(upper, 1 - level, level), upper)


def sample_shape(shape: Shape) -> tuple[int, ...]:
    return tuple(np.atleast_1d(shape).tolist())
