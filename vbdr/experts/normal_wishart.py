"""Linear-Gaussian experts for a vector response, with the conjugate normal-Wishart prior."""

from typing import Any, ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from vbdr._base import checks, linalg
from vbdr._base.numerics import LOG_2PI, diagonal, diagonal_matrix, einsum, epsilon, identity, push
from vbdr._base.pytree import Pytree, static
from vbdr.block import Block, Design, design_widths
from vbdr.data import Data
from vbdr.engine.standardising import Conversions
from vbdr.engine.unconstrained import Draw, Unconstrained
from vbdr.experts import learned_mean, wishart_density
from vbdr.experts.base import own_counts
from vbdr.experts.floors import added_variance, clipped, floor_for, rounding_variance
from vbdr.experts.residuals import VectorResidualSums
from vbdr.experts.standardised import RegressionExperts
from vbdr.families import gamma, gaussian, wishart
from vbdr.predictive.multivariate import MultivariateStudentMixture
from vbdr.units.maps import Units
from vbdr.units.scaled import Reports, reported


class NormalWishartPrior(Pytree):
    """The prior in use, given or learned: B0 `[D, P]`, Λ0 `[D, D]`, ν0 and W0⁻¹ `[P, P]`.

    Without a `mean_precision`, a learned B0 is a point estimate.
    """

    mean: Float[Array, "D P"]
    precision: Array
    df: Array
    scatter: Array
    noise_floor: Float[Array, " P"]
    mean_precision: Float[Array, " D"] | None = None

    def in_units(self, units: Units) -> "NormalWishartPrior":
        mean, precision = units.coefficients(self.mean), units.precision(self.precision)
        variances = units.scatter(self.scatter), units.variance(self.noise_floor)
        return NormalWishartPrior(mean, precision, self.df, *variances)


class NormalWishartPosterior(Pytree):
    """q(Ω_k) = Wishart(scatter_k⁻¹, df_k), and B_k | Ω_k is matrix normal about mean_k.

    `mean` is `[K, D, P]`, the row `precision` Q `[K, D, D]`, `df` `[K]` and `scatter` `[K, P, P]`.
    """

    mean: Float[Array, "K D P"]
    precision_factor: Float[Array, "K D D"]
    df: Float[Array, " K"]
    scatter_factor: Float[Array, "K P P"]
    prior: NormalWishartPrior

    reports: ClassVar[Reports] = {
        "mean": reported(Units.coefficients, "mean"),
        "precision": reported(Units.precision, "precision"),
        "df": None,
        "scatter": reported(Units.scatter, "scatter"),
        "covariance": reported(Units.scatter, "covariance"),
        "prior": lambda q, units: q.prior.in_units(units),
    }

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


class NormalWishartExperts(RegressionExperts[VectorResidualSums, MultivariateStudentMixture]):
    """Experts y ~ N(B_kᵀx, Ω_k⁻¹) for y of length P, with Ω_k ~ Wishart(W0, ν0).

    B_k | Ω_k is matrix normal with mean B0, row precision Λ0 and column precision Ω_k, which is the
    conjugate prior (Minka, 2000). With P = 1 these are `NormalGammaExperts` with ν0 = 2 a0 and
    W0⁻¹ = 2 b0.

    Args:
        prior_mean: B0: a scalar, `[P]` or `[D, P]`. None learns it.
        prior_precision: Λ0: a scalar, `[D]` or `[D, D]`. None learns a diagonal.
        prior_df: ν0, above P − 1. The default is P + 3.
        prior_scatter: W0⁻¹: a scalar, `[P]` or `[P, P]`. None learns a diagonal.
        resolution: The steps to which y was rounded, a scalar or `[P]`. None finds them.
        shared_precision: As in `NormalGammaExperts`.

    >>> model = vbdr.MixtureOfExperts(3, experts=vbdr.NormalWishartExperts())
    """

    prior_mean: Any = None
    prior_precision: Any = None
    prior_df: Any = None
    prior_scatter: Any = None
    resolution: Any = None
    shared_precision: bool | None = static(default=None)

    prior_units: ClassVar[Conversions] = {
        "prior_mean": lambda units, given: units.standard_coefficients(jnp.atleast_2d(given)),
        "prior_precision": Units.standard_precision,
        "prior_scatter": Units.standard_scatter,
        "resolution": Units.standard_noise,
    }
    draw_units: ClassVar[Conversions] = {
        "coefficients": Units.coefficients,
        "noise_covariance": Units.scatter,
    }

    def __post_init__(self) -> None:
        self._set(
            prior_mean=checks.prior(checks.finite, "prior_mean", self.prior_mean),
            prior_precision=checks.prior(checks.precision, "prior_precision", self.prior_precision),
            prior_df=checks.positive("prior_df", self.prior_df),
            prior_scatter=checks.prior(checks.precision, "prior_scatter", self.prior_scatter),
            resolution=checks.positive("resolution", self.resolution, or_zero=True),
        )

    def _event_shape(self, posterior: NormalWishartPosterior) -> tuple[int, ...]:
        checks.posterior_of(self, posterior, NormalWishartPosterior)
        return posterior.mean.shape[-1:]

    def _check(self, data: Data, posterior: NormalWishartPosterior | None) -> None:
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
            checks.columns("y", size, self._event_shape(posterior)[0])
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
            mean_precision=jax.lax.stop_gradient(learned.mean_precision),
        )

    def _added_variance(
        self, prior: NormalWishartPrior, mean: Float[Array, "K D P"]
    ) -> Float[Array, "K P"]:
        floor = prior.noise_floor[None] + rounding_variance((mean**2).sum(1))
        resolution = None if self.resolution is None else jnp.reshape(self.resolution, (1, -1))
        return added_variance(resolution, floor, self.prior_scatter is None)

    def _is_shared(self, prior: NormalWishartPrior) -> Array | bool:
        return learned_mean.is_shared(self.shared_precision, prior.mean_precision)

    def _mean_precision(self, sample: Block) -> Float[Array, " D"] | None:
        return None if self._units is None else learned_mean.mean_precision(sample)

    def _mean_factor(self, total: Float[Array, "P P"], prior: NormalWishartPrior) -> Array | None:
        """If B0 has a posterior: the factor of each row's precision over its prior's, `[D, P, P]`.

        `total` is Σ_k E[Ω_k].
        """
        if (
            self.prior_mean is not None
            or self.prior_precision is not None
            or prior.mean_precision is None
        ):
            return None
        ratio = _ratio(prior)[:, None, None] * total[None]
        return gaussian.factorize(ratio + identity(len(total), total)[None])

    def _start(self, sample: Block, counts: Float[Array, "K N"]) -> NormalWishartPosterior:
        tame, floor = clipped(sample.y), floor_for(sample, self.resolution, len(counts))
        pooled, of_mean = (
            gaussian.least_squares(sample.x.values, tame),
            self._mean_precision(sample),
        )
        shared = learned_mean.is_shared(self.shared_precision, of_mean)
        precision = learned_mean.first_precision(sample.x, shared)
        scatter = self._first_scatter(tame - sample.x.linear(pooled), floor)
        centre = pooled.T if of_mean is None else pooled.T / (1 + of_mean[:, None])
        prior = self._prior(NormalWishartPrior(centre, precision, scatter, scatter, floor, of_mean))
        mean = jnp.broadcast_to(pooled.T, (len(counts), *pooled.T.shape))
        sums = VectorResidualSums.of(sample.x, _residual(mean, sample), own_counts(sample, counts))
        return self._conjugate(mean, sums, prior)

    def _first_scatter(self, residual: Float[Array, "P N"], floor: Float[Array, " P"]) -> Array:
        return 0.2 * (len(floor) + 3) * (jnp.abs(residual).mean(1) ** 2 + floor)

    def _prepare(self, posterior: NormalWishartPosterior) -> _Prepared:
        q = posterior
        whitener = gaussian.root(q.scatter_factor) * jnp.sqrt(q.df)[:, None, None]
        rounding = ((whitener**2).sum(1) * self._added_variance(q.prior, q.mean)).sum(1)
        log_det = wishart.expected_log_det(q.df, q.scatter_factor)
        offset = 0.5 * (log_det - q.mean.shape[2] * LOG_2PI - rounding)
        return _Prepared(q, gaussian.covariance(q.precision_factor), whitener, offset)

    def _log_likelihood(self, prepared: _Prepared, block: Block) -> Float[Array, "K N"]:
        square, leverage = self._distances(prepared, block)
        return prepared.offset[:, None] - 0.5 * (square + len(block.y) * leverage)

    def _distances(
        self, prepared: _Prepared, block: Block
    ) -> tuple[Float[Array, "K N"], Float[Array, "K N"]]:
        """Each residual's squared length under E[Ω], and each row's leverage."""
        white = einsum("kij,kjn->kin", prepared.whitener, _residual(prepared.posterior.mean, block))
        return (white**2).sum(1), block.x.quadratic(prepared.inverse_precision)

    def _statistics(
        self, prepared: _Prepared, block: Block, counts: Float[Array, "K N"]
    ) -> VectorResidualSums:
        return VectorResidualSums.of(block.x, _residual(prepared.posterior.mean, block), counts)

    def _update(
        self,
        posterior: NormalWishartPosterior,
        statistics: VectorResidualSums,
        step_size: Float[Array, ""],
    ) -> NormalWishartPosterior:
        prior, uncertainty = self._learn_prior(posterior), None
        if (factor := self._mean_factor(total_precision(posterior), prior)) is not None:
            ratio = _ratio(prior)
            uncertainty = einsum("d,dpq->pq", ratio, gaussian.covariance(factor))
        return self._conjugate(posterior.mean, statistics, prior, uncertainty)

    def _learn_prior(self, q: NormalWishartPosterior) -> NormalWishartPrior:
        (count, _, size), prior = q.mean.shape, self._prior(q.prior)
        expected, total = _expected_precision(q), total_precision(q)
        # Solving for the change of B0 keeps the factorisation's error out of the fixed point.
        pull = einsum("kdp,kpq->dq", q.mean - prior.mean[None], expected)
        learned: Any = 0  # how many of each row's entries the experts have decided
        if (factor := self._mean_factor(total, prior)) is None:
            change = einsum("dp,pq->dq", pull, gaussian.covariance(gaussian.factorize(total)))
        else:
            ratio = _ratio(prior)
            change = gaussian.solve(factor, ratio[:, None] * pull - prior.mean)
            learned = ratio * (gaussian.covariance(factor) * total[None]).sum((1, 2))
            change = jnp.where(learned[:, None] > epsilon(total), change, -prior.mean)
        prior = self._prior(prior.replace(mean=prior.mean + change))
        spread = _weighted_squares(q, prior.mean).sum(0)
        spread += size * gaussian.covariance(q.precision_factor).sum(0)
        precision = gamma.learned_precision(
            count * size - learned, diagonal(spread), self._is_shared(prior)
        )
        return self._prior(
            prior.replace(precision=precision, scatter=count * prior.df / diagonal(total))
        )

    def _conjugate(
        self,
        mean: Float[Array, "K D P"],
        sums: VectorResidualSums,
        prior: NormalWishartPrior,
        uncertainty: Float[Array, "P P"] | None = None,
    ) -> NormalWishartPosterior:
        """`uncertainty` is what B0's own variance adds to each expert's scatter about it."""
        factor = gaussian.factorize(sums.gram + prior.precision[None])
        pull = einsum("de,kep->kdp", prior.precision, mean - prior.mean[None])
        change = einsum("kde,kep->kdp", gaussian.covariance(factor), sums.cross - pull)
        offset = mean + change - prior.mean[None]
        scatter = sums.moved(change).square + prior.scatter[None]
        scatter = scatter if uncertainty is None else scatter + uncertainty[None]
        scatter += einsum("kdp,de,keq->kpq", offset, prior.precision, offset)
        scatter += diagonal_matrix(sums.count[:, None] * self._added_variance(prior, mean + change))
        return NormalWishartPosterior(
            mean + change, factor, prior.df + sums.count, gaussian.factorize(scatter), prior
        )

    def _extrapolate(
        self, new: NormalWishartPosterior, old: NormalWishartPosterior, momentum: Float[Array, ""]
    ) -> NormalWishartPosterior:
        return new.replace(mean=push(new.mean, old.mean, momentum))

    def _recentre(
        self,
        statistics: VectorResidualSums,
        old: NormalWishartPosterior,
        new: NormalWishartPosterior,
    ) -> VectorResidualSums:
        return statistics.moved(new.mean - old.mean)

    def _divergence(self, posterior: NormalWishartPosterior) -> Float[Array, ""]:
        q, prior = posterior, self._prior(posterior.prior)
        _, width, size = q.mean.shape
        spread = _weighted_squares(q, prior.mean) + size * gaussian.covariance(q.precision_factor)
        given = prior.precision if self.prior_precision is None else self.prior_precision
        log_ratio = gaussian.log_det(q.precision_factor) - gaussian.log_det_of(given, width)
        normal = (spread * prior.precision[None]).sum((1, 2)) + size * (log_ratio - width)
        prior_factor = linalg.cholesky(prior.scatter)
        noise = wishart.divergence(q.df, q.scatter_factor, prior.df, prior_factor)
        divergence = (normal / 2 + noise).sum()
        if self.prior_precision is None:
            divergence += gamma.hyperprior_penalty(
                diagonal(prior.precision), self._is_shared(prior)
            )
        if (factor := self._mean_factor(total_precision(q), prior)) is not None:
            own = cast(Array, prior.mean_precision) * (prior.mean**2).sum(1) + gaussian.log_det(
                factor
            )
            divergence += own.sum() / 2
        return divergence

    def _predict(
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

    def _draw(self, posterior: NormalWishartPosterior, key: Array) -> dict[str, Array]:
        q, keys = posterior, jax.random.split(key)
        noise_root = wishart.draw_covariance_root(q.df, q.scatter_factor, keys[0])
        white = jax.random.normal(keys[1], q.mean.shape, q.mean.dtype)
        noise = einsum("ked,kep,kqp->kdq", gaussian.root(q.precision_factor), white, noise_root)
        covariance = einsum("kpi,kqi->kpq", noise_root, noise_root)
        return {"coefficients": q.mean + noise, "noise_covariance": covariance}

    def _is_conjugate(self) -> bool:
        return True

    def _log_density(self, draw: Draw, block: Block) -> Float[Array, "K N"]:
        return wishart_density.log_density(draw, _residual(draw["coefficients"], block))

    def _unconstrained(
        self, posterior: NormalWishartPosterior, used: Int[Array, " U"], firm: bool = False
    ) -> Unconstrained:
        """A `firm` prior scatter counts as given."""
        prior, mean = self._prior(posterior.prior), posterior.mean[used]
        whitener, added = self._prepare(posterior).whitener[used], self._added_variance(prior, mean)
        learned = self.prior_scatter is None and not firm
        return wishart_density.unconstrained(self, prior, mean, whitener, added, learned)


def _ratio(prior: NormalWishartPrior) -> Float[Array, " D"]:
    """Of the experts' precision about B0 to that of B0's own prior."""
    return diagonal(prior.precision) / cast(Array, prior.mean_precision)


def _residual(mean: Float[Array, "K D P"], block: Block) -> Float[Array, "K P N"]:
    """y − Bᵀx, `[K, P, rows]`."""
    if block.x.width == 1:  # elementwise, so that it fuses into whatever uses it
        return block.y[None] - mean[:, 0, :, None] * block.x.values[None]
    return block.y[None] - einsum("kdp,dn->kpn", mean, block.x.values)


def _expected_precision(q: NormalWishartPosterior) -> Float[Array, "K P P"]:
    return gaussian.covariance(q.scatter_factor) * q.df[:, None, None]


def total_precision(q: NormalWishartPosterior) -> Float[Array, "P P"]:
    return _expected_precision(q).sum(0)


def _weighted_squares(
    q: NormalWishartPosterior, centre: Float[Array, "D P"]
) -> Float[Array, "K D D"]:
    """(B̄ − B0) E[Ω] (B̄ − B0)ᵀ, `[K, D, D]`."""
    white = einsum("kij,kdj->kdi", gaussian.root(q.scatter_factor), q.mean - centre[None])
    return einsum("kdi,kei->kde", white, white) * q.df[:, None, None]
