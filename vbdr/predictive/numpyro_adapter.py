"""A distribution of vbdr as one of NumPyro. Only `to_numpyro` imports this."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from vbdr._base.jax_internals import is_traced
from vbdr.predictive.maps.box import Box

try:
    from numpyro import distributions
    from numpyro.distributions import constraints, transforms
    from numpyro.distributions.batch_util import promote_batch_shape
except ImportError as error:
    raise ImportError("to_numpyro needs NumPyro: pip install numpyro") from error


class Adapter(distributions.Distribution):
    """`base` is the distribution of vbdr."""

    arg_constraints: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]
    pytree_data_fields = ("base",)

    def __init__(self, base: Any) -> None:
        self.base = base
        super().__init__(base.batch_shape, base.event_shape, validate_args=False)

    @property
    def support(self) -> constraints.Constraint:  # type: ignore[override]
        each = _constraint(*self.base._range())
        if not self.event_shape:
            return each
        return (
            constraints.real_vector
            if each is constraints.real
            else constraints.independent(each, 1)
        )

    @property
    def has_rsample(self) -> bool:
        return not self.support.is_discrete

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Whole numbers stay floating if their support reaches past JAX's integers."""
        draws, (low, high, whole) = self.base.sample(key, tuple(sample_shape)), self.base._range()
        return draws.astype(int) if whole and _fits_integers(low, high) else draws

    def log_prob(self, value: Any, intermediates: object = None) -> Array:
        return self.base.log_prob(value)

    def cdf(self, value: Any) -> Array:
        return self.base.cdf(value)

    def icdf(self, q: Any) -> Array:
        return self.base.quantile(q)

    @property
    def mean(self) -> Array:
        return self.base.mean()

    @property
    def variance(self) -> Array:
        return self.base.variance()


# NumPyro's `scan` stacks the distributions of its steps, and then asks for their new shape.
promote_batch_shape.register(Adapter, lambda stacked: Adapter(stacked.base))


def _fits_integers(*ends: Any) -> bool:
    return not is_traced(ends) and all(np.max(np.abs(end)) < 2**31 for end in ends)


def _constraint(low: Any, high: Any, whole: bool) -> constraints.Constraint:
    if whole:
        if _fits_integers(low, high):
            return constraints.integer_interval(int(low), int(high))
        if _fits_integers(low) and np.isinf(high):
            return constraints.integer_greater_than(int(low))
        return _WholeNumbers(float(low), float(high))
    if is_traced(low, high):
        return _Between(low, high)
    finite = np.isfinite(low), np.isfinite(high)
    if any(side.any() != side.all() for side in finite):
        return _Between(low, high)
    if finite[0].all():
        return (
            constraints.interval(low, high) if finite[1].all() else constraints.greater_than_eq(low)
        )
    return constraints.less_than_eq(high) if finite[1].all() else constraints.real


class _Bounds:
    """Of which any may be infinite. NumPyro's own constraints treat all coordinates alike."""

    def __init__(self, lower_bound: Any, upper_bound: Any) -> None:
        self.lower_bound, self.upper_bound = lower_bound, upper_bound

    def tree_flatten(self) -> tuple:
        return (self.lower_bound, self.upper_bound), (("lower_bound", "upper_bound"), {})

    def _box(self, like: Any) -> Box:
        like, low, high = jnp.broadcast_arrays(like * 1.0, self.lower_bound, self.upper_bound)
        both = jnp.isfinite(low) & jnp.isfinite(high)
        end = jnp.where(jnp.isfinite(low), low, jnp.where(jnp.isfinite(high), high, 0))
        width = jnp.where(both, high - low, 2) / 2
        return Box(end + jnp.where(both, width, 0), width, low, high)


class _Between(_Bounds, constraints.Constraint):
    def __call__(self, x: Any) -> Array:
        return ~self._box(x).excludes(x)

    def feasible_like(self, prototype: Any) -> Array:
        return self._box(prototype).forward(jnp.zeros_like(prototype))


class _WholeNumbers(_Bounds, constraints.Constraint):
    is_discrete = True

    def __call__(self, x: Any) -> Array:
        return (x >= self.lower_bound) & (x <= self.upper_bound) & (x % 1 == 0)

    def feasible_like(self, prototype: Any) -> Array:
        return jnp.clip(jnp.zeros_like(prototype), self.lower_bound, self.upper_bound)


class _IntoBounds(_Bounds, transforms.Transform):
    @property
    def codomain(self) -> constraints.Constraint:  # type: ignore[override]
        return _Between(self.lower_bound, self.upper_bound)

    def __call__(self, x: Any) -> Array:
        return self._box(x).forward(x)

    def _inverse(self, y: Any) -> Array:
        return self._box(y).latent(y)[0]

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: object = None) -> Array:
        return -self._box(y).log_slope(y)


transforms.biject_to.register(_Between, lambda c: _IntoBounds(c.lower_bound, c.upper_bound))
