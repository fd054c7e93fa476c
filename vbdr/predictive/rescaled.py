"""Distributions carried from the standardised scale back to the user's units.

The shift happens on the host in float64, where an offset of 10⁹ costs no precision, so results
are NumPy arrays. Under `jit` it happens in JAX's own precision.
"""

from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from vbdr._base import checks
from vbdr._base.pytree import is_traced, static
from vbdr._base.rowwise import map_rows
from vbdr.predictive.base import Distribution, ScalarDistribution
from vbdr.predictive.calibrated import Calibrated, moments
from vbdr.predictive.censoring import is_censored
from vbdr.predictive.mixture import StudentMixture, VarianceParts

_LOG_CAP = 1 - 1e-4  # the exponential of a t has moments only if it is capped at some quantile


def _host(values: Array | np.ndarray) -> Any:
    return values if is_traced(values) else np.asarray(values, float)


class _Affine(Distribution):
    base: Any
    shift: Any
    scale: Any

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.base.batch_shape

    @property
    def event_shape(self) -> tuple[int, ...]:
        return self.base.event_shape

    @property
    def weights(self) -> Any:
        return _host(self.base.weights)

    def __getitem__(self, rows: Any) -> Self:
        return self.replace(base=self.base[rows])

    def _argument(self, y: ArrayLike) -> Any:
        return checks.argument("y", y, self.batch_shape, self.event_shape)

    def _inward(self, y: Array | np.ndarray) -> Any:
        z = (y - self.shift) / self.scale
        # A finite y must stay finite when it is cast.
        return z if is_traced(z) else np.where(np.isfinite(z), np.clip(z, -1e30, 1e30), z)

    def _outward(self, z: Array | np.ndarray) -> Any:
        return self.shift + self.scale * _host(z)

    def log_prob(self, y: ArrayLike) -> Any:
        log_scale = (jnp if is_traced(self.scale) else np).log(self.scale).sum()
        return _host(self.base.log_prob(self._inward(self._argument(y)))) - log_scale

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Any:
        return self._outward(self.base.sample(key, shape))

    def mean(self) -> Any:
        return self._outward(self.base.mean())

    def variance(self) -> Any:
        return self.scale**2 * _host(self.base.variance())


class RescaledVector(_Affine):
    """shift + scale · Z, for a vector Z."""

    def covariance(self) -> Any:
        return self.scale[:, None] * self.scale[None] * _host(self.base.covariance())

    def marginal(self, index: int) -> "Rescaled":
        return Rescaled(self.base.marginal(index), self.shift[index], self.scale[index])


class Rescaled(_Affine, ScalarDistribution):
    """shift + scale · Z, or with `log` its exponential.

    The exponential of a t has no finite moments. So with `log`, moments count the highest 0.01%
    of the mass as lying at that quantile.
    """

    log: bool = static(default=False)

    def _inward(self, y: Array | np.ndarray) -> Any:
        return super()._inward(_log(y) if self.log else y)

    def _outward(self, z: Array | np.ndarray) -> Any:
        y = super()._outward(z)
        if self.log:
            y = (
                jnp.exp(y)
                if is_traced(y)
                else np.exp(np.where(np.isfinite(y), y.clip(-700, 700), y))
            )
        return y

    def log_prob(self, y: ArrayLike) -> Any:
        if is_censored(y):
            return self._log_prob_of_censored(y)
        if not self.log:
            return super().log_prob(y)
        y = self._argument(y)
        where = jnp.where if is_traced(self, y) else np.where
        safe = where(y > 0, y, 1.0)
        return where(y > 0, super().log_prob(safe) - _log(safe), -np.inf)

    def _log_mass(self, lower: Array | np.ndarray, upper: Array | np.ndarray) -> Any:
        return _host(self.base._log_mass(self._inward(lower), self._inward(upper)))

    def cdf(self, y: ArrayLike) -> Any:
        return _host(self.base.cdf(self._inward(self._argument(y))))

    def sf(self, y: ArrayLike) -> Any:
        return _host(self.base.sf(self._inward(self._argument(y))))

    def quantile(self, q: ArrayLike) -> Any:
        return self._outward(self.base.quantile(q))

    @property
    def _cap(self) -> float:
        return _LOG_CAP if self.log else 1.0

    def mean(self) -> Any:
        if isinstance(self.base, Calibrated):
            return moments(self.base, self._outward, self._cap)[0]
        if not self.log:
            return super().mean()
        pivot, mean, _ = _exponential_moments(self.base, self.scale)
        return self._outward(pivot) * _host(mean)

    def variance(self) -> Any:
        return sum(self.variance_parts())

    def variance_parts(self) -> VarianceParts:
        """The variance split into noise, between-expert and parameter parts."""
        if isinstance(self.base, Calibrated):
            parts = self.replace(base=self.base.base).variance_parts()
            return parts.scaled_to(moments(self.base, self._outward, self._cap)[1])
        if not self.log:
            return VarianceParts(*(self.scale**2 * _host(p) for p in self.base.variance_parts()))
        pivot, _, parts = _exponential_moments(self.base, self.scale)
        unit = self._outward(pivot).clip(0, 1e150 if not is_traced(pivot) else None)
        return VarianceParts(*(unit**2 * _host(part) for part in parts))


def _log(y: Array | np.ndarray) -> Any:
    xp = jnp if is_traced(y) else np
    return xp.where(y > 0, xp.log(xp.where(y > 0, y, 1.0)), -np.inf)


@jax.jit
def _exponential_moments(base: StudentMixture, scale: Array) -> tuple[Array, Array, VarianceParts]:
    """A high quantile of Z, and the moments of exp(scale · min(Z − that quantile, 0))."""
    count = base.loc.shape[-1]
    scores = np.linspace(-6, 6, 64, dtype=base.loc.dtype)[:, None, None]

    def moments(dist: StudentMixture) -> tuple[Array, Array, VarianceParts]:
        pivot = dist.quantile(_LOG_CAP)
        # In the normal score of `student`, each t is a normal times a smooth factor.
        w = scores**2 / dist.df[None]
        mass = jnp.exp(-(scores**2) / 2) * jnp.sqrt(w / -jnp.expm1(-w))
        mass /= mass.sum(0, keepdims=True)
        z = dist.loc[None] + dist.scale[None] * scores * jnp.sqrt(jnp.expm1(w) / w)
        values = jnp.exp(scale * jnp.minimum(z - pivot[None, :, None], 0))
        means = (mass * values).sum(0)
        within = dist.weights * (mass * (values - means[None]) ** 2).sum(0)
        mean = (dist.weights * means).sum(1)
        between = (dist.weights * (means - mean[:, None]) ** 2).sum(1)
        noise, parameter = ((within * s).sum(1) for s in (dist.noise_share, 1 - dist.noise_share))
        return pivot, mean, VarianceParts(noise, between, parameter)

    flat = jax.tree.map(lambda field: field.reshape(-1, count), base)
    return jax.tree.map(lambda v: v.reshape(base.batch_shape), map_rows(moments, flat, 64 * count))
