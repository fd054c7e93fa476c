"""What predictive distributions share."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from vbdr._base import checks
from vbdr._base.pytree import Pytree, namespace
from vbdr.predictive import regions
from vbdr.predictive.censoring import read_ends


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

    @abc.abstractmethod
    def log_prob(self, y: ArrayLike) -> Any:
        """The log density at y."""

    @abc.abstractmethod
    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Any:
        """Draws of shape `shape + batch_shape + event_shape`."""

    @abc.abstractmethod
    def mean(self) -> Any: ...

    @abc.abstractmethod
    def variance(self) -> Any: ...

    def std(self) -> Any:
        return self.variance() ** 0.5

    def prob(self, y: ArrayLike) -> Any:
        """The density at y."""
        log_prob = self.log_prob(y)
        return jnp.exp(log_prob) if isinstance(log_prob, jax.Array) else np.exp(log_prob)

    def _cdf_across(self, y: np.ndarray) -> tuple[Any, Any]:
        """The CDF at the two ends of what a recorded y stands for, if there is a CDF."""
        value = self.cdf(y)  # type: ignore[attr-defined]
        return value, value

    @property
    def _is_whole(self) -> bool:
        return False

    @property
    def _bounds(self) -> tuple[float, ...]:
        """The values at which a continuous y has a point mass."""
        return ()

    def __len__(self) -> int:
        if not self.batch_shape:
            raise TypeError("This distribution has no rows.")
        return self.batch_shape[0]

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, rows: Any) -> Self:
        """The distributions of some rows."""
        # JAX clamps an index that is out of range, so NumPy checks it first.
        if not isinstance(rows, jax.core.Tracer):
            rows = np.asarray(rows) if isinstance(rows, list) else rows
            np.broadcast_to(0, self.batch_shape)[rows]
        return self.replace(**jax.tree.map(lambda leaf: leaf[rows], row_fields(self)))


def row_fields(dist: Distribution) -> dict[str, Any]:
    return {name: value for name, value in vars(dist).items() if name not in dist.shared_fields}


class ScalarDistribution(Distribution):
    """A batch of distributions on the real line, continuous unless a subclass says otherwise."""

    @abc.abstractmethod
    def cdf(self, y: ArrayLike) -> Any:
        """P(Y ≤ y)."""

    @abc.abstractmethod
    def sf(self, y: ArrayLike) -> Any:
        """P(Y > y), accurate where `1 - cdf(y)` rounds to zero."""

    @abc.abstractmethod
    def quantile(self, q: ArrayLike) -> Any:
        """The y with P(Y ≤ y) = q."""

    def _log_mass(self, lower: Array | np.ndarray, upper: Array | np.ndarray) -> Any:
        """ln P(lower ≤ Y ≤ upper), for ends that differ."""
        raise TypeError(f"{type(self).__name__} cannot score censored rows.")

    def _log_prob_of_censored(self, y: ArrayLike) -> Any:
        lower, upper = read_ends(y)
        exact = self.log_prob(np.where(lower == upper, lower, 0))
        return namespace(exact).where(lower == upper, exact, self._log_mass(lower, upper))

    def interval(self, level: ArrayLike = 0.9) -> tuple[Any, Any]:
        """The lower and upper ends of the central interval that holds `level` of the mass."""
        checks.probability("level", level)
        level = level if isinstance(level, jax.Array) else np.asarray(level)
        return self.quantile((1 - level) / 2), self.quantile((1 + level) / 2)

    def modes(self, min_height: float = 0.01) -> Any:
        """Each row's local maxima, highest first: a list of arrays. Not for use under `jit`.

        Maxima lower than `min_height` times the highest are left out.
        """
        checks.probability("min_height", min_height)
        return regions.by_row(self, regions.modes, min_height)

    def highest_density_region(self, level: float = 0.9) -> Any:
        """Each row's shortest set that holds `level` of the mass. Not for use under `jit`.

        Returns a list of `[intervals, 2]` arrays of lower and upper ends. A point mass is an
        interval of no length.
        """
        if not 0 < level <= 0.999:
            raise ValueError(f"level must lie above 0 and at most at 0.999, got {level}.")
        return self._highest_density(level)

    def _highest_density(self, level: float) -> Any:
        return regions.by_row(self, regions.highest_density, level)


def sample_shape(shape: int | Sequence[int]) -> tuple[int, ...]:
    return tuple(np.atleast_1d(shape).tolist())
