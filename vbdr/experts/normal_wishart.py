"""Linear-Gaussian experts for a vector response, with the conjugate normal-Wishart prior."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from vbdr._base import checks, linalg
from vbdr._base.numerics import LOG_2PI, diagonal, diagonal_matrix, einsum, push
from vbdr._base.pytree import Pytree, static
from vbdr.block import Block, Design, design_widths
from vbdr.data import Data
from vbdr.experts.base import Experts
from vbdr.experts.residuals import VectorResidualSums, added_variance, first_precision, noise_floor
from vbdr.families import gamma, gaussian, wishart
from vbdr.predictive.multivariate import MultivariateStudentMixture


class NormalWishartPrior(Pytree):
    """The prior in use, given or learned: B0 `[D, P]`, Λ0 `[D, D]`, ν0 and W0⁻¹ `[P, P]`."""

    mean: Float[Array, "D P"]
    precision: Array
    df: Array
    scatter: Array
    noise_floor: Float[Array, " P"]


class NormalWishartPosterior(Pytree):
    """q(Ω_k) = Wishart(scatter_k⁻¹, df_k), and B_k | Ω_k is matrix normal about mean_k.

    `mean` is `[K, D, P]`, the row `precision` Q `[K, D, D]`, `df` `[K]` and `scatter` `[K, P, P]`.
    """

    mean: Float[Array, "K D P"]
    precision_factor: Float[Array, "K D D"]
    df: Float[Array, " K"]
    scatter_factor: Float[Array, "K P P"]
    prior: NormalWishartPrior

    @property
    def precision(self) -> Array:
        return gaussian.precision(self.precision_factor)

    @property
    def scatter(self) -> Array:
        return gaussian.precision(self.scatter_factor)

    @property
    def covariance(self) -> Array:
        """Each component's noise covariance, E[Ω_k]⁻¹."""
        return self.scatter / self.df[..., None, None]


class _Prepared(NamedTuple):
    posterior: NormalWishartPosterior
    inverse_precision: Float[Array, "K D D"]
    whitener: Float[Array, "K P P"]  # its square is E[Ω]
    offset: Float[Array, " K"]


class NormalWishartExperts(
    Experts[NormalWishartPosterior, VectorResidualSums, _Prepared, MultivariateStudentMixture]
):
    """Experts y ~ N(B_kᵀx, Ω_k⁻¹) for y of length P, with Ω_k ~ Wishart(W0, ν0).

    B_k | Ω_k is matrix normal with mean B0, row precision Λ0 and column precision Ω_k, which is the
    conjugate prior (Minka, 2000). With P = 1 these are `NormalGammaExperts` with ν0 = 2 a0 and
    W0⁻¹ = 2 b0.

    Args:
        prior_mean: B0: a scalar, `[P]` or `[D, P]`. None learns it.
        prior_precision: Λ0: a scalar, `[D]` or `[D, D]`. None learns a diagonal.
        prior_df: ν0, above P − 1. The default is P + 3.
        prior_scatter: W0⁻¹: a scalar, `[P]` or `[P, P]`. None learns a diagonal.
        resolution: The steps to which y was rounded, a scalar or `[P]`.
        shared_precision: As in `NormalGammaExperts`.

    >>> model = vbdr.MixtureOfExperts(3, experts=vbdr.NormalWishartExperts())
    """

    prior_mean: Any = None
    prior_precision: Any = None
    prior_df: Any = None
    prior_scatter: Any = None
    resolution: Any = 0.0
    shared_precision: bool = static(default=False)

    def __post_init__(self) -> None:
        self._set(
            prior_mean=checks.finite("prior_mean", self.prior_mean),
            prior_precision=checks.precision("prior_precision", self.prior_precision),
            prior_df=checks.positive("prior_df", self.prior_df),
            prior_scatter=checks.precision("prior_scatter", self.prior_scatter),
            resolution=checks.given("resolution", self.resolution, or_zero=True),
        )

    def event_shape(self, posterior: NormalWishartPosterior) -> tuple[int, ...]:
        checks.instance("posterior.experts", posterior, NormalWishartPosterior)
        return posterior.mean.shape[-1:]

    def check(self, data: Data, posterior: NormalWishartPosterior | None = None) -> None:
        if data.y.ndim != 2:
            raise ValueError(f"y must have shape [N, P] for a vector response, got {data.y.shape}.")
        width, size = design_widths(data)[0], data.y.shape[1]
        checks.shape("prior_mean", self.prior_mean, (), (size,), (width, size))
        checks.shape("prior_precision", self.prior_precision, (), (width,), (width, width))
        checks.shape("prior_scatter", self.prior_scatter, (), (size,), (size, size))
        checks.shape("prior_df", self.prior_df, ())
        checks.shape("resolution", self.resolution, (), (size,))
        checks.above("prior_df", self.prior_df, size - 1)
        if posterior is not None:
            checks.columns("y", size, self.event_shape(posterior)[0])
            checks.columns("x", width, posterior.mean.shape[-2])

    def _prior(self, learned: NormalWishartPrior) -> NormalWishartPrior:
        width, size = learned.mean.shape
        pick = lambda given, fallback: fallback if given is None else given
        return NormalWishartPrior(
            mean=jnp.broadcast_to(pick(self.prior_mean, learned.mean), (width, size)),
            precision=gaussian.as_matrix(pick(self.prior_precision, learned.precision), width),
            df=jnp.asarray(pick(self.prior_df, size + 3), learned.mean.dtype),
            scatter=gaussian.as_matrix(pick(self.prior_scatter, learned.scatter), size),
            noise_floor=jax.lax.stop_gradient(learned.noise_floor),
        )

    def _added_variance(self, prior: NormalWishartPrior) -> Float[Array, " P"]:
        return added_variance(self.resolution, prior.noise_floor, self.prior_scatter is None)

    def start(self, sample: Block, counts: Float[Array, "K N"]) -> NormalWishartPosterior:
        pooled = gaussian.least_squares(sample.x.values, sample.y)
        floor = noise_floor(sample.y)
        precision = first_precision(sample.x, self.shared_precision)
        scatter = self._first_scatter(sample.y - sample.x.linear(pooled), floor)
        prior = self._prior(NormalWishartPrior(pooled.T, precision, scatter, scatter, floor))
        counts = counts / jnp.maximum(sample.weights[0], 1)
        mean = jnp.broadcast_to(pooled.T, (len(counts), *pooled.T.shape))
        sums = VectorResidualSums.of(sample.x, _residual(mean, sample), counts)
        return self._conjugate(mean, sums, prior)

    def _first_scatter(self, residual: Float[Array, "P N"], floor: Float[Array, " P"]) -> Array:
        return 0.2 * (len(floor) + 3) * (jnp.abs(residual).mean(1) ** 2 + floor)

    def prepare(self, posterior: NormalWishartPosterior) -> _Prepared:
        q = posterior
        whitener = gaussian.root(q.scatter_factor) * jnp.sqrt(q.df)[:, None, None]
        rounding = ((whitener**2).sum(1) * self._added_variance(q.prior)[None]).sum(1)
        log_det = wishart.expected_log_det(q.df, q.scatter_factor)
        offset = 0.5 * (log_det - q.mean.shape[2] * LOG_2PI - rounding)
        return _Prepared(q, gaussian.covariance(q.precision_factor), whitener, offset)

    def log_likelihood(self, prepared: _Prepared, block: Block) -> Float[Array, "K N"]:
        square, leverage = self._distances(prepared, block)
        return prepared.offset[:, None] - 0.5 * (square + len(block.y) * leverage)

    def _distances(
        self, prepared: _Prepared, block: Block
    ) -> tuple[Float[Array, "K N"], Float[Array, "K N"]]:
        """Each residual's squared length under E[Ω], and each row's leverage."""
        white = einsum("kij,kjn->kin", prepared.whitener, _residual(prepared.posterior.mean, block))
        return (white**2).sum(1), block.x.quadratic(prepared.inverse_precision)

    def statistics(
        self, prepared: _Prepared, block: Block, counts: Float[Array, "K N"]
    ) -> VectorResidualSums:
        return VectorResidualSums.of(block.x, _residual(prepared.posterior.mean, block), counts)

    def update(
        self,
        posterior: NormalWishartPosterior,
        statistics: VectorResidualSums,
        step_size: Float[Array, ""],
    ) -> NormalWishartPosterior:
        return self._conjugate(posterior.mean, statistics, self._learn_prior(posterior))

    def _learn_prior(self, q: NormalWishartPosterior) -> NormalWishartPrior:
        count, _, size = q.mean.shape
        expected = gaussian.covariance(q.scatter_factor) * q.df[:, None, None]
        total = expected.sum(0)
        # Solving for the change of B0 keeps the factorisation's error out of the fixed point.
        pull = einsum("kdp,kpq->dq", q.mean - q.prior.mean[None], expected)
        pooled = q.prior.mean + einsum(
            "dp,pq->dq", pull, gaussian.covariance(gaussian.factorize(total))
        )
        prior = self._prior(q.prior.replace(mean=pooled))
        spread = _weighted_squares(q, prior.mean).sum(0)
        spread += size * gaussian.covariance(q.precision_factor).sum(0)
        best = prior.replace(
            precision=gamma.learned_precision(
                count * size, diagonal(spread), self.shared_precision
            ),
            scatter=count * prior.df / diagonal(total),
        )
        return self._prior(best)

    def _conjugate(
        self, mean: Float[Array, "K D P"], sums: VectorResidualSums, prior: NormalWishartPrior
    ) -> NormalWishartPosterior:
        factor = gaussian.factorize(sums.gram + prior.precision[None])
        pull = einsum("de,kep->kdp", prior.precision, mean - prior.mean[None])
        change = einsum("kde,kep->kdp", gaussian.covariance(factor), sums.cross - pull)
        offset = mean + change - prior.mean[None]
        scatter = sums.moved(change).square + prior.scatter[None]
        scatter += einsum("kdp,de,keq->kpq", offset, prior.precision, offset)
        scatter += diagonal_matrix(sums.count[:, None] * self._added_variance(prior)[None])
        return NormalWishartPosterior(
            mean + change, factor, prior.df + sums.count, gaussian.factorize(scatter), prior
        )

    def extrapolate(
        self, new: NormalWishartPosterior, old: NormalWishartPosterior, momentum: Float[Array, ""]
    ) -> NormalWishartPosterior:
        return new.replace(mean=push(new.mean, old.mean, momentum))

    def recentre(
        self,
        statistics: VectorResidualSums,
        old: NormalWishartPosterior,
        new: NormalWishartPosterior,
    ) -> VectorResidualSums:
        return statistics.moved(new.mean - old.mean)

    def divergence(self, posterior: NormalWishartPosterior) -> Float[Array, ""]:
        q, prior = posterior, self._prior(posterior.prior)
        _, width, size = q.mean.shape
        spread = _weighted_squares(q, prior.mean) + size * gaussian.covariance(q.precision_factor)
        log_ratio = gaussian.log_det(q.precision_factor) - gaussian.log_det_of(
            prior.precision, width
        )
        normal = (spread * prior.precision[None]).sum((1, 2)) + size * (log_ratio - width)
        prior_factor = linalg.cholesky(prior.scatter)
        noise = wishart.divergence(q.df, q.scatter_factor, prior.df, prior_factor)
        learned = self.prior_precision is None
        penalty = (
            gamma.hyperprior_penalty(diagonal(prior.precision), self.shared_precision)
            if learned
            else 0
        )
        return (normal / 2 + noise).sum() + penalty

    def predict(
        self, prepared: _Prepared, x: Design, log_weights: Float[Array, "K N"]
    ) -> MultivariateStudentMixture:
        q = prepared.posterior
        df = q.df - q.mean.shape[2] + 1
        inflation = 1 + x.quadratic(prepared.inverse_precision)
        return MultivariateStudentMixture(
            log_weights=log_weights.T,
            loc=einsum("kdp,dn->nkp", q.mean, x.values),
            inflation=inflation.T,
            df=df,
            scale_factor=jnp.tril(q.scatter_factor) / jnp.sqrt(df)[:, None, None],
        )

    def draw(self, posterior: NormalWishartPosterior, key: Array) -> dict[str, Array]:
        q, keys = posterior, jax.random.split(key)
        noise_root = wishart.draw_covariance_root(q.df, q.scatter_factor, keys[0])
        white = jax.random.normal(keys[1], q.mean.shape, q.mean.dtype)
        noise = einsum("ked,kep,kqp->kdq", gaussian.root(q.precision_factor), white, noise_root)
        covariance = einsum("kpi,kqi->kpq", noise_root, noise_root)
        return {"coefficients": q.mean + noise, "noise_covariance": covariance}


def _residual(mean: Float[Array, "K D P"], block: Block) -> Float[Array, "K P N"]:
    """y − Bᵀx, `[K, P, rows]`."""
    if block.x.width == 1:  # elementwise, so that it fuses into whatever uses it
        return block.y[None] - mean[:, 0, :, None] * block.x.values[None]
    return block.y[None] - einsum("kdp,dn->kpn", mean, block.x.values)


def _weighted_squares(
    q: NormalWishartPosterior, centre: Float[Array, "D P"]
) -> Float[Array, "K D D"]:
    """(B̄ − B0) E[Ω] (B̄ − B0)ᵀ, `[K, D, D]`."""
    white = einsum("kij,kdj->kdi", gaussian.root(q.scatter_factor), q.mean - centre[None])
    return einsum("kdi,kei->kde", white, white) * q.df[:, None, None]
