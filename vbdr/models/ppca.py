"""A mixture of probabilistic principal component analysers, by maximum likelihood."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from vbdr._base import checks, frames, linalg
from vbdr._base.numerics import einsum, epsilon, identity, nonnegative, softmax_and_lse
from vbdr._base.programs import jit
from vbdr._base.pytree import Pytree, static
from vbdr._base.rowwise import map_rows
from vbdr.block import Block
from vbdr.data import Data, design_rows
from vbdr.engine.model import Model
from vbdr.experts.floors import noise_floor, rounding_variance
from vbdr.families import gaussian
from vbdr.models.starts.clustering import cluster
from vbdr.predictive.factor_mixture import FactorMixture, explain, factor_precision
from vbdr.schema import Remembering

_EMPTY = 1e-6  # a component with less weight than this keeps its parameters


class PPCAPosterior(Remembering):
    """Point estimates: `weights` `[K]`, `means` `[K, P]`, `loadings` `[K, P, L]` and σ² `[K]`."""

    weights: Float[Array, " K"]
    means: Float[Array, "K P"]
    loadings: Float[Array, "K P L"]
    noise_variance: Float[Array, " K"]
    noise_floor: Array

    def mixture(self) -> FactorMixture:
        return FactorMixture(self.weights, self.means, self.loadings, self.noise_variance)


class _EigenSums(Pytree):
    """Moments of e = y − μ."""

    count: Float[Array, " K"]
    first: Float[Array, "K P"]
    second: Float[Array, "K P P"]

    @classmethod
    def of(
        cls, means: Float[Array, "K P"], y: Float[Array, "P N"], counts: Float[Array, "K N"]
    ) -> "_EigenSums":
        offset = y[None] - means[:, :, None]
        weighted = offset * counts[:, None]
        return cls(counts.sum(1), weighted.sum(2), einsum("kpn,kqn->kpq", weighted, offset))

    def moved(self, change: Float[Array, "K P U"]) -> "_EigenSums":
        shift = change[:, :, -1]
        first = self.first - self.count[:, None] * shift
        outer = self.first[:, :, None] * shift[:, None] + shift[:, :, None] * first[:, None]
        return _EigenSums(self.count, first, self.second - outer)

    def maximise(self, num_factors: int, current: Float[Array, "K P U"]) -> tuple[Array, Array]:
        count = self.count + _EMPTY
        shift = self.first / count[:, None]
        covariance = self.second / count[:, None, None] - shift[:, :, None] * shift[:, None]
        values, vectors = linalg.eigh(covariance)
        values, vectors = values[:, ::-1], vectors[:, :, ::-1][:, :, :num_factors]
        variance = nonnegative(values[:, num_factors:].mean(1))
        lengths = jnp.sqrt(nonnegative(values[:, :num_factors] - variance[:, None]) + 1e-30)
        # An eigenvector's sign is arbitrary. Following the last one makes the update continuous.
        signs = jnp.where((vectors * current[:, :, :-1]).sum(1) < 0, -lengths, lengths)
        mean = current[:, :, -1] + shift
        return jnp.concatenate([vectors * signs[:, None], mean[:, :, None]], 2), variance


class _LatentSums(Pytree):
    """Expected sums for the regression of e = y − μ − W z on u = [z, 1]."""

    count: Float[Array, " K"]
    gram: Float[Array, "K U U"]  # Σ u uᵀ
    cross: Float[Array, "K P U"]  # Σ e uᵀ
    square: Float[Array, " K"]  # Σ |e|²

    def moved(self, change: Float[Array, "K P U"]) -> "_LatentSums":
        cross = self.cross - einsum("kpl,klm->kpm", change, self.gram)
        square = self.square - ((self.cross + cross) * change).sum((1, 2))
        return _LatentSums(self.count, self.gram, cross, nonnegative(square))

    def maximise(self, num_factors: int, current: Float[Array, "K P U"]) -> tuple[Array, Array]:
        factor = gaussian.factorize(self.gram + _EMPTY * identity(num_factors + 1, self.gram)[None])
        change = einsum("kpl,klm->kpm", self.cross, gaussian.covariance(factor))
        variance = self.moved(change).square / ((self.count + _EMPTY) * current.shape[1])
        return current + change, variance


class PPCAMixture(
    Model[
        PPCAPosterior,
        tuple[Array, _EigenSums | _LatentSums],
        tuple[FactorMixture, Array],
        FactorMixture,
    ]
):
    """y ~ Σ_k π_k N(μ_k, W_k W_kᵀ + σ_k² I), for `Data(y=y)` with y `[N, P]`.

    This is the mixture of probabilistic PCA of Tipping and Bishop (1999). It is fitted by maximum
    likelihood, so `elbo` is the log-likelihood. `fit(..., batch_size=)` gives stepwise EM.

    Args:
        num_components: K.
        num_factors: L, the columns of W. It must be below P.
        m_step: "eigen" takes fewer steps. "latent" never forms a P × P matrix.

    >>> ppca, y = vbdr.PPCAMixture(2, 1), jnp.c_[data.x[:, 1], data.y]
    >>> posterior = vbdr.fit(ppca, vbdr.Data(y=y), key).posterior
    >>> ppca.transform(posterior, y).shape, ppca.reconstruct(posterior, y).shape
    ((200, 2, 1), (200, 2))
    """

    default_restarts: ClassVar[int] = 4

    num_components: int = static()
    num_factors: int = static()
    m_step: str = static(default="eigen")

    def __post_init__(self) -> None:
        self._set(
            num_components=checks.count("num_components", self.num_components),
            num_factors=checks.count("num_factors", self.num_factors),
        )
        checks.choice("m_step", self.m_step, ("eigen", "latent"))

    def event_shape(self, posterior: PPCAPosterior) -> tuple[int, ...]:
        checks.posterior_of(self, posterior, PPCAPosterior)
        return posterior.means.shape[-1:]

    def check(self, data: Data, posterior: PPCAPosterior | None = None) -> None:
        checks.no_covariates(self, data.x, data.gate_x)
        if data.y.ndim != 2 or data.y.shape[1] <= self.num_factors:
            raise ValueError(
                f"y must have shape [N, P] with P above num_factors = {self.num_factors}, "
                f"got {data.y.shape}."
            )
        if posterior is not None:
            checks.columns("y", data.y.shape[1], self.event_shape(posterior)[0])
            shape = (self.num_components, data.y.shape[1], self.num_factors)
            checks.shape("posterior.loadings", posterior.loadings, shape)

    def count_components(self) -> int:
        return self.num_components

    def row_cost(self, data: Data) -> int:
        return 3 * self.num_components * data.y.shape[1]

    def state_cost(self, data: Data) -> int:
        size = data.y.shape[1]
        return self.num_components * size * (size if self.m_step == "eigen" else self.num_factors)

    def start(self, sample: Block, key: Array) -> PPCAPosterior:
        y, keys = sample.y, jax.random.split(key)
        uniforms = jax.random.uniform(keys[0], (self.num_components,), jnp.float32)
        centre = y.mean(1, keepdims=True)
        members = sample.responsibilities
        if members is None:
            members = cluster(y - centre, uniforms.astype(y.dtype))
        sizes = members.sum(1) + 1
        means = centre.T + einsum("kn,pn->kp", members, y - centre) / sizes[:, None]
        offset = (y[None] - means[:, :, None]) * (members / jnp.sqrt(sizes)[:, None])[:, None]
        floor = noise_floor(y).mean()
        variance = (offset**2).sum(2).mean(1) + 0.1 * y.var(1).mean()
        # Random combinations of a cluster's rows point along its main directions.
        mix = jax.random.normal(keys[1], (y.shape[1], self.num_factors), jnp.float32)
        loadings = einsum("kpn,nl->kpl", offset, mix.astype(y.dtype)) / self.num_factors**0.5
        return PPCAPosterior(sizes / sizes.sum(), means, loadings, variance / 2 + floor, floor)

    def prepare(self, posterior: PPCAPosterior) -> tuple[FactorMixture, Array]:
        return posterior.mixture(), factor_precision(posterior.mixture())

    def responsibilities(
        self, prepared: tuple[FactorMixture, Array], block: Block
    ) -> Float[Array, "K N"]:
        return softmax_and_lse(explain(prepared[0], prepared[1], block.y)[0])[0]

    def statistics(
        self, prepared: tuple[FactorMixture, Array], block: Block
    ) -> tuple[Array, _EigenSums | _LatentSums]:
        mixture, factor = prepared
        log_joint, factors, residual = explain(mixture, factor, block.y)
        responsibilities, evidence = softmax_and_lse(log_joint)
        if block.responsibilities is not None:
            responsibilities = block.responsibilities
        counts = responsibilities * block.weights[None]
        likelihood = (evidence * block.weights).sum()
        if self.m_step == "eigen":
            return likelihood, _EigenSums.of(mixture.means, block.y, counts)
        regressors = jnp.concatenate([factors, jnp.ones_like(factors[:, :1])], 1)
        weighted = regressors * counts[:, None]
        uncertainty = gaussian.covariance(factor) * counts.sum(1)[:, None, None]
        loaded = einsum("kpl,klm->kpm", mixture.loadings, uncertainty)
        return likelihood, _LatentSums(
            count=counts.sum(1),
            gram=einsum("kln,kmn->klm", weighted, regressors)
            + jnp.pad(uncertainty, [(0, 0), (0, 1), (0, 1)]),
            cross=einsum("kpn,kln->kpl", residual, weighted)
            - jnp.pad(loaded, [(0, 0), (0, 0), (0, 1)]),
            square=((residual**2).sum(1) * counts).sum(1) + (loaded * mixture.loadings).sum((1, 2)),
        )

    def objective(
        self, posterior: PPCAPosterior, statistics: tuple[Array, _EigenSums | _LatentSums]
    ) -> Float[Array, ""]:
        return statistics[0]

    def update(
        self,
        posterior: PPCAPosterior,
        statistics: tuple[Array, _EigenSums | _LatentSums],
        step_size: Float[Array, ""],
    ) -> PPCAPosterior:
        sums, current = statistics[1], _coefficients(posterior)
        best, variance = sums.maximise(self.num_factors, current)
        # Maximum likelihood lets a component with few rows shrink without limit.
        floor = jax.lax.stop_gradient(posterior.noise_floor)
        least = floor + 100 * epsilon(best) * (best[:, :, :-1] ** 2).sum((1, 2)) / best.shape[1]
        least += rounding_variance((best[:, :, -1] ** 2).mean(1)) / 256  # y is subtracted directly
        # A floor that rose with the loadings would lower the likelihood, and stall the fit.
        least = jnp.minimum(posterior.noise_variance, least)
        alive = sums.count > 1e3 * _EMPTY
        best = jnp.where(alive[:, None, None], best, current)
        variance = jnp.where(alive, jnp.maximum(variance, least), posterior.noise_variance)
        weights = (sums.count + 1e-30) / sums.count.sum()
        return PPCAPosterior(weights, best[:, :, -1], best[:, :, :-1], variance, floor)

    def recentre(
        self,
        statistics: tuple[Array, _EigenSums | _LatentSums],
        old: PPCAPosterior,
        new: PPCAPosterior,
    ) -> tuple[Array, _EigenSums | _LatentSums]:
        return statistics[0], statistics[1].moved(_coefficients(new) - _coefficients(old))

    def predict(
        self,
        posterior: PPCAPosterior,
        x: Float[Array, "N D"] | None,
        gate_x: Float[Array, "N G"] | None,
    ) -> FactorMixture:
        return posterior.mixture()

    def transform(self, posterior: PPCAPosterior, y: ArrayLike) -> Float[Array, "N K L"]:
        """E[z | y, k], `[N, K, L]`: each row's factors in each component's own coordinates."""
        return _project(posterior.mixture(), self._rows(posterior, y))[0]

    def reconstruct(self, posterior: PPCAPosterior, y: ArrayLike) -> Float[Array, "N P"]:
        """E[μ + W z | y], `[N, P]`: the rows without their noise."""
        return _project(posterior.mixture(), self._rows(posterior, y))[1]

    def _rows(self, posterior: PPCAPosterior, y: ArrayLike) -> Array:
        fitted = dict(posterior.schema.columns if posterior.schema else ()).get("y")
        order = frames.positions("y", frames.names_of(y), fitted)
        y = design_rows("y", y if order is None else frames.as_array(y)[:, order])
        checks.columns("y", y.shape[1], self.event_shape(posterior)[0])
        return y


def _coefficients(posterior: PPCAPosterior) -> Array:
    """[W, μ], `[K, P, L + 1]`."""
    return jnp.concatenate([posterior.loadings, posterior.means[:, :, None]], 2)


@jit()
def _project(mixture: FactorMixture, y: Array) -> tuple[Array, Array]:
    factor = factor_precision(mixture)

    def project(y: Array) -> tuple[Array, Array]:
        log_joint, factors, residual = explain(mixture, factor, y.T)
        noise = (softmax_and_lse(log_joint)[0][:, None] * residual).sum(0)
        return jnp.moveaxis(factors, 2, 0), y - noise.T

    return map_rows(project, y, 3 * mixture.means.size)
