"""Gaussian process regression with pseudo-inputs (FITC)."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jaxtyping import Float

from vbdr import readings
from vbdr._base import checks, linalg
from vbdr._base.numerics import LOG_2PI, diagonal, einsum, epsilon, identity, nonnegative
from vbdr._base.pytree import static
from vbdr._base.rowwise import map_rows
from vbdr.block import Block, Design
from vbdr.data import Data
from vbdr.engine.model import GradientModel, Total, decaying_rate
from vbdr.engine.rows.sweep import block_totals
from vbdr.engine.state import Totals
from vbdr.families import gaussian
from vbdr.models import kernels
from vbdr.models.starts.clustering import cluster
from vbdr.predictive.mixture import StudentMixture
from vbdr.schema import Remembering
from vbdr.units.scaler import Bulk, Scaler

_LEAST_JITTER = 2.0**-39  # float64's epsilon to the power of 3/4


class GPPosterior(Remembering):
    """`inducing_points` `[M, D]`, `lengthscale` `[D]`, `signal_variance` and `noise_variance`.

    `level` is the prior mean. The optimiser sees `parameters`, which are about the data's centre,
    in units of its spread. `mean` and `precision_factor` describe the whitened function values at
    the pseudo-inputs.
    """

    parameters: dict[str, Array]
    units: dict[str, Array]
    mean: Float[Array, " M"]
    precision_factor: Float[Array, "M M"]

    def _unit(self, name: str) -> Array:
        return jax.lax.stop_gradient(self.units[name])

    @property
    def _epsilon(self) -> Array:
        """At least that of the fit, so that a wider floating type gives the same function."""
        fitted = jax.lax.stop_gradient(self.units["epsilon"])
        return jnp.maximum(fitted, epsilon(self.mean)).astype(self.mean.dtype)

    @property
    def inducing_points(self) -> Array:
        return self._unit("x_origin")[..., None, :] + self._points

    @property
    def _points(self) -> Array:
        return self.parameters["inducing_points"] * self._unit("x")[..., None, :]

    @property
    def level(self) -> Array:
        return self._unit("y_origin") + self.parameters.get("level", 0) * jnp.sqrt(self._unit("y"))

    @property
    def lengthscale(self) -> Array:
        return jnp.exp(self.parameters["log_lengthscale"]) * self._unit("x")

    @property
    def signal_variance(self) -> Array:
        return self._signal * self._unit("y")

    @property
    def noise_variance(self) -> Array:
        return self._noise * self._unit("y")

    # In units of y's spread, since a gradient holds the square of a variance, which can overflow.

    @property
    def _signal(self) -> Array:
        return jnp.exp(self.parameters["log_signal"])

    @property
    def _noise(self) -> Array:
        # The floor, tied to the signal, keeps the M × M system within the floating type's reach.
        return jnp.exp(self.parameters["log_noise"]) + 100 * self._epsilon * self._signal


class SparseGP(
    GradientModel[GPPosterior, dict[str, Array], tuple[GPPosterior, Array], StudentMixture]
):
    """A Gaussian process summarised by M pseudo-inputs, in O(N M²) time.

    The model is FITC (Snelson and Ghahramani, 2006): y ~ N(c, Q + diag(K − Q) + σ² I). K is the
    kernel between the rows, and Q = K_NM K_MM⁻¹ K_MN is the part that the pseudo-inputs explain.

    `elbo` is the log of that density, which an optax optimiser maximises in the pseudo-inputs, the
    kernel's parameters and the noise. The last four arguments are starting values, taken from the
    data if left out; `optimizer=optax.set_to_zero()` holds them. The constant c is learned too,
    unless you give a `signal_variance`, which is then the amplitude about c = 0.

    Args:
        num_inducing: M.
        kernel: "rbf", "matern12", "matern32", "matern52", or a function k(a, b) of two `[D]`
            points. The points are divided by the lengthscales, and the result is multiplied by
            the signal variance.
        optimizer: An optax optimiser. The default is Adam with a decaying rate.
        inducing_points: Z, `[M, D]`.
        lengthscale: A scalar or `[D]`.
        signal_variance: The kernel's amplitude.
        noise_variance: σ².

    >>> gp = vbdr.SparseGP(8, kernel="matern52")
    >>> result = vbdr.fit(gp, vbdr.Data(data.x[:, 1:], data.y), key)
    >>> result.posterior.inducing_points.shape
    (8, 1)
    """

    additive: ClassVar[bool] = False

    num_inducing: int = static()
    kernel: str | kernels.Kernel = static(default="rbf")
    optimizer: optax.GradientTransformation | None = static(default=None)
    inducing_points: Any = None
    lengthscale: Any = None
    signal_variance: Any = None
    noise_variance: Any = None

    def __post_init__(self) -> None:
        if not callable(self.kernel):
            checks.choice("kernel", self.kernel, kernels.BY_NAME)
        checks.optimizer(self.optimizer)
        self._set(
            num_inducing=checks.count("num_inducing", self.num_inducing),
            inducing_points=checks.finite("inducing_points", self.inducing_points),
            lengthscale=checks.positive("lengthscale", self.lengthscale),
            signal_variance=checks.positive("signal_variance", self.signal_variance),
            noise_variance=checks.positive("noise_variance", self.noise_variance),
        )

    def check(self, data: Data, posterior: GPPosterior | None = None) -> None:
        checks.plain_regression(self, data, posterior, GPPosterior, lambda q: q.units["x"])
        width = data.x.shape[1]
        checks.shape("inducing_points", self.inducing_points, (self.num_inducing, width))
        checks.shape("lengthscale", self.lengthscale, (), (width,))
        checks.shape("signal_variance", self.signal_variance, ())
        checks.shape("noise_variance", self.noise_variance, ())

    def form(self) -> str:
        return "a kernel of your own" if callable(self.kernel) else f"the {self.kernel} kernel"

    def _check_sample(self, sample: readings.Sample) -> None:
        readings.check_weights(sample)

    def sample_size(self) -> int:
        return max(1024, 8 * self.num_inducing)

    def row_cost(self, data: Data) -> int:
        return self.num_inducing * (4 + data.x.shape[1])

    def state_cost(self, data: Data) -> int:
        return self.num_inducing**2

    def make_optimizer(self, num_steps: int | None) -> optax.GradientTransformation:
        return self.optimizer or optax.adam(decaying_rate(0.05, num_steps), b2=0.99)

    def start(self, sample: Block, key: Array) -> GPPosterior:
        count, levelled = self.num_inducing, self.signal_variance is None
        # Only a kernel of the distance between two points is the same about any origin.
        x_origin = Bulk.of(sample.x.values.T).low * (not callable(self.kernel))
        y_origin = Bulk.of(sample.y).low * levelled
        x, y = _near(sample.x, x_origin), _near_y(sample, y_origin)
        remainder = None if sample.x.remainder is None else sample.x.remainder.T
        x_unit, level = Scaler.of_exact(sample.x.values.T, remainder).scale, y.mean() * levelled
        varies = (y != y[0] * levelled).any()
        y_unit = jnp.where(
            varies, ((y - level) ** 2).mean(), jnp.where(y_origin == 0, 1, y_origin**2)
        )
        scaled = x / x_unit[:, None]
        if self.inducing_points is None:
            centre = scaled.mean(1, keepdims=True)
            uniforms = jax.random.uniform(key, (count,), jnp.float32).astype(x.dtype)
            members = cluster(scaled - centre, uniforms)
            sizes = jnp.maximum(members.sum(1), 1)[:, None]
            points = centre.T + einsum("mn,dn->md", members, scaled - centre) / sizes
        else:
            points = (self.inducing_points - x_origin[None]) / x_unit[None]

        def log_start(given: Array | None, unit: Array, default: float) -> Array:
            return jnp.log(jnp.full_like(unit, default) if given is None else given / unit)

        parameters = {
            "inducing_points": points,
            "log_lengthscale": log_start(self.lengthscale, x_unit, 0.5 * len(x) ** 0.5),
            "log_signal": log_start(self.signal_variance, y_unit, 1.0),
            "log_noise": log_start(self.noise_variance, y_unit, 0.1),
        }
        units = {"x": x_unit, "y": y_unit, "epsilon": jnp.full_like(y_unit, epsilon(x))}
        units |= {"x_origin": x_origin, "y_origin": y_origin}
        parameters |= {"level": level / jnp.sqrt(y_unit)} if levelled else {}
        return GPPosterior(
            parameters, units, jnp.zeros(count, x.dtype), jnp.eye(count, dtype=x.dtype)
        )

    def _correlation(self, a: Array, b: Array) -> Array:
        kernel = self.kernel if callable(self.kernel) else kernels.BY_NAME[self.kernel]
        return jax.vmap(jax.vmap(kernel, (None, 1)), (1, None))(a, b)

    def prepare(self, posterior: GPPosterior) -> tuple[GPPosterior, Array]:
        points = posterior._points.T / posterior.lengthscale[:, None]
        gram = self._correlation(points, points)
        # Jitter lets pseudo-inputs coincide.
        jitter = (20 + 4 * len(gram)) * jnp.maximum(posterior._epsilon, _LEAST_JITTER)
        gram += (jitter * diagonal(gram).mean() + 1e-30) * identity(len(gram), gram)
        return posterior, gaussian.root(linalg.cholesky(gram))

    def _features(
        self, prepared: tuple[GPPosterior, Array], design: Design
    ) -> tuple[Float[Array, "M N"], Float[Array, " N"]]:
        """Whitened kernel features, and the variance that they miss, in units of y's spread."""
        q, whitener = prepared
        x = _near(design, q._unit("x_origin"))
        points, x = q._points.T / q.lengthscale[:, None], x / q.lengthscale[:, None]
        features = einsum("lm,mn->ln", whitener, self._correlation(points, x))
        own = jax.vmap(lambda a: self._correlation(a[:, None], a[:, None])[0, 0], 1)(x)
        missed = nonnegative(own - (features**2).sum(0))
        return features * jnp.sqrt(q._signal), missed * q._signal

    def statistics(self, prepared: tuple[GPPosterior, Array], block: Block) -> dict[str, Array]:
        q, (features, missed) = prepared[0], self._features(prepared, block.x)
        variance, unit = missed + q._noise, q._unit("y")
        y = _near_y(block, q._unit("y_origin")) / jnp.sqrt(unit) - q.parameters.get("level", 0)
        # Residuals about the last mean avoid cancellation, and the objective does not depend on it.
        residual = y - einsum("m,mn->n", jax.lax.stop_gradient(q.mean), features)
        weighted = features * (block.weights / variance)[None]
        misfit = residual**2 / variance + jnp.log(variance) + jnp.log(unit) + LOG_2PI
        return {
            "gram": einsum("ln,mn->lm", weighted, features),
            "cross": einsum("mn,n->m", weighted, residual),
            "misfit": (block.weights * misfit).sum(),
        }

    def _solve(self, posterior: GPPosterior, sums: dict[str, Array]) -> tuple[Array, Array, Array]:
        mean = jax.lax.stop_gradient(posterior.mean)
        factor = linalg.cholesky(sums["gram"] + identity(len(mean), mean))
        change = gaussian.solve(factor, sums["cross"] - mean)
        misfit = sums["misfit"] + (mean**2).sum() - (change * (sums["cross"] - mean)).sum()
        return mean + change, factor, -0.5 * (misfit + gaussian.log_det(factor))

    def objective(self, posterior: GPPosterior, statistics: dict[str, Array]) -> Float[Array, ""]:
        return self._solve(posterior, statistics)[2]

    def update(
        self, posterior: GPPosterior, statistics: dict[str, Array], step_size: Float[Array, ""]
    ) -> GPPosterior:
        mean, factor, _ = self._solve(posterior, statistics)
        return GPPosterior(
            posterior.parameters, jax.lax.stop_gradient(posterior.units), mean, factor
        )

    def gradient_at(
        self, posterior: GPPosterior, total: Total, key: Array
    ) -> tuple[Totals, dict[str, Array]]:
        def evaluate(parameters: dict[str, Array]) -> tuple[Array, Totals]:
            moved = posterior.replace(parameters=parameters)
            totals = total(block_totals, self.prepare(moved))
            return self.objective(moved, totals.sums), totals

        gradient, totals = jax.grad(evaluate, has_aux=True)(posterior.parameters)
        return totals, gradient

    def predicts_by_row(self) -> bool:
        return True

    def _takes_remainders(self) -> bool:
        return True

    def predict(
        self,
        posterior: GPPosterior,
        x: Any,
        gate_x: Float[Array, "N G"] | None,
        remainders: dict[str, Array] | None = None,
    ) -> StudentMixture:
        prepared, root = self.prepare(posterior), gaussian.root(posterior.precision_factor)

        def predict_rows(rows: tuple[Array, Array | None]) -> StudentMixture:
            features, missed = self._features(prepared, Design.of_rows(*rows))
            unit, rise = posterior._unit("y"), einsum("m,mn->n", posterior.mean, features)
            loc = posterior.level + jnp.sqrt(unit) * rise[None]
            spread = unit * (missed + (einsum("lm,mn->ln", root, features) ** 2).sum(0))
            noise, df = posterior.noise_variance, jnp.full_like(loc, jnp.inf)
            return StudentMixture.from_experts(jnp.zeros_like(loc), loc, noise, spread[None], df)

        return map_rows(
            predict_rows, (x, (remainders or {}).get("x")), self.num_inducing * (4 + x.shape[1])
        )


def _near(x: Design, origin: Float[Array, " D"]) -> Float[Array, "D N"]:
    return x.given - origin[:, None] + (0 if x.remainder is None else x.remainder)


def _near_y(block: Block, origin: Float[Array, ""]) -> Float[Array, " N"]:
    return block.y - origin + (0 if block.y_remainders[0] is None else block.y_remainders[0])
