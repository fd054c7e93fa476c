"""Simulated data whose true conditional density is known.

>>> source = vbdr.datasets.bimodal()
>>> x, y = source.sample(key, 500)
>>> x.shape, source.density(x).log_prob(y).shape
((500, 1), (500,))
"""

import abc

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from vbdr._base import checks, frames
from vbdr._base.jax_internals import is_traced
from vbdr._base.numerics import Values, einsum
from vbdr._base.pytree import Pytree
from vbdr.data import design_rows
from vbdr.predictive.mixture import StudentMixture

__all__ = ["Simulator", "add_intercept", "bimodal", "dunson_park", "random_mixture"]


def add_intercept(x: ArrayLike) -> Values:
    """`x` `[N, D]` with a leading column of ones, as the functional core needs.

    Rows on the host give a NumPy array, which keeps all their digits and a frame's column names.
    """
    rows = design_rows("x", x)
    if isinstance(x, jax.Array) or is_traced(rows):
        return jnp.concatenate([jnp.ones((len(rows), 1), rows.dtype), rows], axis=1)
    given = frames.as_array(x)
    whole = np.c_[np.ones(len(given), np.result_type(given, np.float32)), given]
    if (names := frames.names_of(x)) is None:
        return whole
    named = whole.view(frames.Named)
    named.columns = ("(intercept)", *names)
    return named


class Simulator(Pytree, abc.ABC):
    """A joint distribution of covariates x (with no intercept column) and a response y."""

    @abc.abstractmethod
    def _covariates(self, key: Array, num_rows: int) -> Float[Array, "N D"]: ...

    @abc.abstractmethod
    def _components(self, x: Float[Array, "N D"]) -> tuple[Array, Array, Array]:
        """Log weights, means and standard deviations that broadcast to `[K, N]`."""

    def sample(self, key: Array, num_rows: int) -> tuple[Float[Array, "N D"], Float[Array, " N"]]:
        """x `[N, D]` and y `[N]`."""
        x_key, y_key = jax.random.split(key)
        x = self._covariates(x_key, checks.count("num_rows", num_rows))
        return x, self.density(x).sample(y_key)

    def density(self, x: ArrayLike) -> StudentMixture:
        """The true p(y | x), with the methods of a predictive distribution."""
        log_weights, mean, deviation = self._components(design_rows("x", x))
        return StudentMixture.from_experts(log_weights, mean, deviation**2, 0.0, jnp.inf)


class RandomMixture(Simulator):
    gate_coefficients: Float[Array, "K D"]
    coefficients: Float[Array, "K D"]
    noise_scale: Float[Array, " K"]

    def _covariates(self, key: Array, num_rows: int) -> Float[Array, "N D"]:
        return jax.random.normal(key, (num_rows, self.coefficients.shape[1] - 1))

    def _components(self, x: Float[Array, "N D"]) -> tuple[Array, Array, Array]:
        design = add_intercept(x)
        logits = einsum("kd,nd->kn", self.gate_coefficients, design)
        means = einsum("kd,nd->kn", self.coefficients, design)
        return jax.nn.log_softmax(logits, axis=0), means, self.noise_scale[:, None]


class _DunsonPark(Simulator):
    def _covariates(self, key: Array, num_rows: int) -> Float[Array, "N D"]:
        return jax.random.uniform(key, (num_rows, 1))

    def _components(self, x: Float[Array, "N D"]) -> tuple[Array, Array, Array]:
        t = x[:, 0]
        log_weights = jnp.stack([-2 * t, jnp.log(-jnp.expm1(-2 * t))])
        return log_weights, jnp.stack([t, t**4]), jnp.array([[0.1], [0.2]])


class _Bimodal(Simulator):
    def _covariates(self, key: Array, num_rows: int) -> Float[Array, "N D"]:
        return jax.random.uniform(key, (num_rows, 1), minval=-2, maxval=2)

    def _components(self, x: Float[Array, "N D"]) -> tuple[Array, Array, Array]:
        t = x[:, 0]
        log_weights = jax.nn.log_sigmoid(jnp.stack([t, -t]))
        return log_weights, jnp.stack([1.5 + 0.5 * t, -1 - 0.3 * t]), jnp.array([[0.25], [0.4]])


def random_mixture(key: Array, num_experts: int = 4, num_features: int = 4) -> RandomMixture:
    """A mixture of linear experts with a softmax gate, over standard normal covariates.

    Its `gate_coefficients` and `coefficients` `[K, 1 + D]` are standard normal, intercept first,
    and its `noise_scale` `[K]` is uniform between 0.2 and 0.6.
    """
    shape = (
        checks.count("num_experts", num_experts),
        1 + checks.count("num_features", num_features),
    )
    keys = jax.random.split(key, 3)
    noise_scale = jax.random.uniform(keys[2], shape[:1], minval=0.2, maxval=0.6)
    gate, experts = (jax.random.normal(k, shape) for k in keys[:2])
    return RandomMixture(gate, experts, noise_scale)


def dunson_park() -> Simulator:
    """Dunson and Park's two curves, for x uniform on (0, 1).

    y ~ exp(−2x) N(x, 0.1²) + (1 − exp(−2x)) N(x⁴, 0.2²).
    """
    return _DunsonPark()


def bimodal() -> Simulator:
    """Two lines that part as x goes from −2 to 2, while weight shifts to the upper one."""
    return _Bimodal()
