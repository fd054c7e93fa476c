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
        draws = self.base.sample(key, tuple(sample_shape))
        return draws.astype(int) if self.support.is_discrete else draws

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


def _constraint(low: Any, high: Any, whole: bool) -> constraints.Constraint:
    if whole:
        if np.isfinite(high):
            return constraints.integer_interval(int(low), int(high))
        return constraints.integer_greater_than(int(low))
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
