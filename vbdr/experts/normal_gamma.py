"""Linear-Gaussian experts with the conjugate normal-gamma prior."""

from typing import Any, ClassVar, Generic, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from vbdr._base import checks
from vbdr._base.numerics import diagonal, einsum, push, push_positive
from vbdr._base.pytree import Pytree, static
from vbdr.block import Block, Design, design_widths
from vbdr.data import UPPER, Data
from vbdr.engine.standardising import Conversions
from vbdr.engine.state import Sums
from vbdr.engine.unconstrained import Draw, Point, Unconstrained
from vbdr.experts import learned_mean
from vbdr.experts.base import own_counts
from vbdr.experts.floors import clipped, floor_for
from vbdr.experts.residuals import ResidualSums
from vbdr.experts.scalar_noise import NOISE_REPORTS, NOISE_UNITS, ScalarNoise, log_normal
from vbdr.experts.standardised import RegressionExperts
from vbdr.families import gamma, gaussian
from vbdr.predictive.mixture import StudentMixture
from vbdr.units.maps import Units
from vbdr.units.scaled import Reports, reported

_MOST_BLUR = 4  # times the residuals' variance, that a first prior may add to the noise


class NormalGammaPrior(Pytree):
    """The prior in use, given or learned: m0 `[D]`, Λ0 and b0.

    Without a `mean_precision`, a learned m0 is a point estimate.
    """

    mean: Float[Array, " D"]
    precision: Float[Array, " D"] | Float[Array, "D D"]
    rate: Float[Array, ""]
    noise_floor: Float[Array, ""]
    mean_precision: Float[Array, " D"] | None = None

    def in_units(self, units: Units) -> "NormalGammaPrior":
        variances = units.variance(self.rate), units.variance(self.noise_floor)
        return NormalGammaPrior(
            units.coefficients(self.mean), units.precision(self.precision), *variances
        )


class NormalGammaPosterior(Pytree):
    """q(β_k | τ_k) = N(mean_k, (τ_k precision_k)⁻¹) and q(τ_k) = Gamma(concentration_k, rate_k).

    The shapes are `[K, D]`, `[K, D, D]`, `[K]` and `[K]`.
    """

    mean: Float[Array, "K D"]
    precision_factor: Float[Array, "K D D"]
    concentration: Float[Array, " K"]
    rate: Float[Array, " K"]
    prior: NormalGammaPrior

    reports: ClassVar[Reports] = NOISE_REPORTS | {
        "mean": reported(Units.coefficients, "mean"),
        "precision": reported(Units.precision, "precision"),
        "prior": lambda q, units: q.prior.in_units(units),
    }

    @property
    def precision(self) -> Array:
        return gaussian.precision(self.precision_factor)


class Prepared(NamedTuple):
    posterior: Any
    inverse_precision: Float[Array, "K D D"]


Conjugate = TypeVar("Conjugate", bound=NormalGammaPosterior)


class NormalGammaBase(
    ScalarNoise, RegressionExperts[Sums, StudentMixture], Generic[Conjugate, Sums]
):
    """The prior and its update, for any likelihood that is Gaussian given some latent values.

    Subclasses declare the fields of `NormalGammaExperts`.
    """

    prior_units: ClassVar[Conversions] = NOISE_UNITS | {
        "prior_mean": Units.standard_coefficients,
        "prior_precision": Units.standard_precision,
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(
            prior_mean=checks.prior(checks.finite, "prior_mean", self.prior_mean),
            prior_precision=checks.prior(checks.precision, "prior_precision", self.prior_precision),
        )

    def _check(self, data: Data, posterior: Conjugate | None) -> None:
        self._check_noise(data)
        width = design_widths(data)[0]
        checks.shape("prior_mean", self.prior_mean, (), (width,))
        checks.shape("prior_precision", self.prior_precision, (), (width,), (width, width))
        if posterior is not None:
            checks.columns("x", width, posterior.mean.shape[-1])

    def _prior(self, learned: NormalGammaPrior) -> NormalGammaPrior:
        mean = learned.mean if self.prior_mean is None else self.prior_mean
        precision = self.prior_precision
        if precision is None:
            precision = learned.precision if self._units is None else _diagonal(learned)
        if isinstance(precision, gaussian.Precision):
            precision = precision.matrix
        return self._noise_prior(learned).replace(
            mean=jnp.broadcast_to(mean, learned.mean.shape),
            precision=precision if precision.ndim else jnp.full_like(learned.mean, precision),
            mean_precision=jax.lax.stop_gradient(learned.mean_precision),
        )

    def _is_shared(self, prior: NormalGammaPrior) -> Array | bool:
        return learned_mean.is_shared(self.shared_precision, prior.mean_precision)

    def _mean_variance(self, q: NormalGammaPosterior, prior: NormalGammaPrior) -> Array | None:
        """That of m0, `[D]`, if it has a posterior."""
        if (
            self.prior_mean is not None
            or self.prior_precision is not None
            or prior.mean_precision is None
        ):
            return None
        return 1 / (_diagonal(prior) * (q.concentration / q.rate).sum() + prior.mean_precision)

    def _started_from(self, sample: Block, counts: Float[Array, "K N"]) -> NormalGammaPosterior:
        tame, floor = clipped(sample.y)[None], floor_for(sample, self.resolution, len(counts))
        kept = counts.sum(0, keepdims=True) > 1e-3 * sample.weights[None]  # a robust start trims
        x, tame = Design(jnp.where(kept, sample.x.values, 0)), jnp.where(kept, tame, 0)
        pooled = gaussian.least_squares(x.values, tame)
        line = x.linear(pooled)
        of_mean = None if self._units is None else learned_mean.mean_precision(sample)
        shared = learned_mean.is_shared(self.shared_precision, of_mean)
        guess = NormalGammaPrior(
            mean=pooled[0] if of_mean is None else pooled[0] / (1 + of_mean),
            precision=learned_mean.first_precision(x, shared),
            rate=0.2 * self.prior_concentration * (jnp.abs(tame - line).mean() ** 2 + floor),
            noise_floor=floor,
            mean_precision=of_mean,
        )
        sums = ResidualSums.of(sample.x, sample.y[None] - line, own_counts(sample, counts))
        mean = jnp.broadcast_to(pooled, (len(counts), pooled.shape[1]))
        q = self._conjugate(mean, sums, self._prior(guess))
        return _unblurred(q, sums.moved(q.mean - mean))

    def _prepare(self, posterior: NormalGammaPosterior) -> Prepared:
        return Prepared(posterior, gaussian.covariance(posterior.precision_factor))

    def _updated(self, q: NormalGammaPosterior, sums: ResidualSums) -> NormalGammaPosterior:
        """Maximise the ELBO in each prior value that was left out, and then in the posterior."""
        noise_precision, prior = (q.concentration / q.rate)[:, None], self._prior(q.prior)
        pooled = (noise_precision * q.mean).sum(0) / noise_precision.sum()
        learned: Any = 0  # the share of m0 that the experts have decided, rather than its prior
        if (variance := self._mean_variance(q, prior)) is not None:
            learned = variance * _diagonal(prior) * noise_precision.sum()
            pooled *= learned
        mean = self._prior(prior.replace(mean=pooled)).mean
        spread = noise_precision * (q.mean - mean[None]) ** 2
        spread += diagonal(gaussian.covariance(q.precision_factor))
        precision = gamma.learned_precision(
            len(q.mean) - learned, spread.sum(0), self._is_shared(prior)
        )
        prior = self._prior(prior.replace(mean=mean, precision=precision, rate=self._best_rate(q)))
        variance = self._mean_variance(q, prior)
        return self._conjugate(
            q.mean, sums, prior, 0 if variance is None else (variance * precision).sum()
        )

    def _conjugate(
        self,
        mean: Float[Array, "K D"],
        sums: ResidualSums,
        prior: NormalGammaPrior,
        uncertainty: Any = 0,
    ) -> NormalGammaPosterior:
        """The conjugate update, as a change of the `mean` about which the `sums` were taken.

            Q = Λ0 + Σ w r x xᵀ        m = Q⁻¹ (Λ0 m0 + Σ w r y x)        a = a0 + ½ Σ w r
            b = b0 + ½ [Σ w r (e² + h²/12) + (m − m0)ᵀ Λ0 (m − m0)]

        `uncertainty` is what m0's own variance adds to each expert's distance from it.
        """
        prior_precision = gaussian.as_matrix(prior.precision, mean.shape[1])
        factor = gaussian.factorize(sums.gram + prior_precision[None])
        pull = einsum("kd,de->ke", mean - prior.mean[None], prior_precision)
        change = gaussian.solve(factor, sums.cross - pull)
        square = sums.moved(change).square + _distance(mean + change, prior) + uncertainty
        concentration, rate = self._noise(sums.count, square, prior, mean + change)
        if self._units is not None:  # a given one is a matrix there, and a fit may switch to it
            prior = prior.replace(precision=prior_precision)
        return NormalGammaPosterior(mean + change, factor, concentration, rate, prior)

    def _extrapolate(self, new: Conjugate, old: Conjugate, momentum: Float[Array, ""]) -> Conjugate:
        variance = push_positive(
            new.rate / new.concentration, old.rate / old.concentration, momentum
        )
        return new.replace(
            mean=push(new.mean, old.mean, momentum), rate=variance * new.concentration
        )

    def _divergence(self, posterior: Conjugate) -> Float[Array, ""]:
        prior, width = self._prior(posterior.prior), posterior.mean.shape[1]
        a, b, factor = posterior.concentration, posterior.rate, posterior.precision_factor
        trace = gaussian.covariance(factor) * gaussian.as_matrix(prior.precision, width)[None]
        given = prior.precision if self.prior_precision is None else self.prior_precision
        log_ratio = gaussian.log_det(factor) - gaussian.log_det_of(given, width)
        normal = a / b * _distance(posterior.mean, prior) + trace.sum((1, 2)) - width + log_ratio
        divergence = normal.sum() / 2 + self._noise_divergence(posterior)
        if self.prior_precision is None:
            divergence += gamma.hyperprior_penalty(_diagonal(prior), self._is_shared(prior))
        if self._mean_variance(posterior, prior) is not None:  # with that variance at its best
            own = cast(Array, prior.mean_precision)
            ratio = _diagonal(prior) * (a / b).sum() / own
            divergence += (own * prior.mean**2 + jnp.log1p(ratio)).sum() / 2
        return divergence

    def _predictive(
        self,
        prepared: Prepared,
        x: Design,
        log_weights: Float[Array, "K N"],
        df: Float[Array, " K"],
    ) -> StudentMixture:
        q = prepared.posterior
        noise = (q.rate / q.concentration)[:, None]
        return StudentMixture.from_experts(
            log_weights,
            loc=x.linear(q.mean),
            noise=noise,
            parameter=noise * x.quadratic(prepared.inverse_precision),
            df=df[:, None],
        )

    def _draw(self, posterior: Conjugate, key: Array) -> dict[str, Array]:
        noise_key, coefficient_key = jax.random.split(key)
        scale = gamma.draw(posterior.concentration, posterior.rate, noise_key) ** -0.5
        noise = gaussian.noise(posterior.precision_factor, coefficient_key)
        return {"coefficients": posterior.mean + scale[:, None] * noise, "noise_scale": scale}

    def _unconstrained(self, posterior: Conjugate, used: Int[Array, " U"]) -> Unconstrained:
        """The coefficients are measured from the fit's in units of the noise, as they spread."""
        q, prior = posterior, self._prior(posterior.prior)
        mean, fitted = q.mean[used], self._noise_centre(q, used)["log_precision"]

        def draw(point: Point) -> Draw:
            stretch = jnp.exp((fitted - point["log_precision"]) / 2)[:, None]
            noise = self._noise_draw(q, used, point["log_precision"])
            return {"coefficients": mean + stretch * (point["coefficients"] - mean), **noise}

        def log_prior(point: Point) -> Array:
            logs, usual = point["log_precision"], jnp.exp(fitted).sum().reshape(1, 1)
            spread = _spread(draw(point)["coefficients"], logs)
            of_noise = self._noise_log_prior(q, logs) - mean.shape[1] / 2 * logs.sum()
            return learned_mean.log_prior(self, prior, spread, usual) + of_noise

        return Unconstrained({"coefficients": mean, "log_precision": fitted}, draw, log_prior)


class NormalGammaExperts(NormalGammaBase[NormalGammaPosterior, ResidualSums]):
    """Experts y ~ N(x·β_k, 1/τ_k), with β_k | τ_k ~ N(m0, (τ_k Λ0)⁻¹) and τ_k ~ Gamma(a0, b0).

    This is the conjugate prior of linear regression (Gelman and others, 2013, chapter 14), so each
    update is exact, and each expert predicts a Student t. A prior value left at None is shared by
    the experts and learned by maximising the ELBO. One that you give is in the units of your data,
    unless it is a `Standard` one.

    Args:
        prior_mean: m0, a scalar or `[D]`. With under ten rows for each column, None is not
            learned: it is the line that gives y's centre everywhere.
        prior_precision: Λ0, a scalar, a diagonal `[D]` or a matrix `[D, D]`. It is learned as a
            diagonal in standard coordinates.
        prior_concentration: a0. Above 1, an empty expert's predictive variance is finite.
        prior_rate: b0.
        resolution: The step h to which y was rounded. It adds h²/12 to each squared residual,
            which stops an expert from collapsing onto tied values. None finds it, if there are
            several experts and many rows share a value.
        shared_precision: Learn one precision for all columns. None does so with under ten rows
            for each.

    >>> experts = vbdr.NormalGammaExperts(prior_mean=0.0, resolution=0.5)
    """

    prior_mean: Any = None
    prior_precision: Any = None
    prior_concentration: Any = 2.0
    prior_rate: Any = None
    resolution: Any = None
    shared_precision: bool | None = static(default=None)

    def _check(self, data: Data, posterior: NormalGammaPosterior | None) -> None:
        if posterior is not None:
            checks.posterior_of(
                self, posterior, NormalGammaPosterior, *NormalGammaPosterior.__subclasses__()
            )
        super()._check(data, posterior)

    def extra_names(self) -> tuple[str, ...]:
        return (UPPER,)

    def _is_conjugate(self) -> bool:
        return True

    def _start(self, sample: Block, counts: Float[Array, "K N"]) -> NormalGammaPosterior:
        return self._started_from(sample, counts)

    def _log_likelihood(self, prepared: Prepared, block: Block) -> Float[Array, "K N"]:
        """ℓ_nk = ½ [ψ(a_k) − ln 2π b_k − (a_k/b_k)(e_nk² + h²/12) − x_nᵀ Q_k⁻¹ x_n]."""
        q, leverage = prepared.posterior, block.x.quadratic(prepared.inverse_precision)
        return self._expected_at(q, block, block.x.linear(q.mean)) - 0.5 * leverage

    def _log_density(self, draw: Draw, block: Block) -> Float[Array, "K N"]:
        return log_normal(draw, block, block.x.linear(draw["coefficients"]))

    def _statistics(
        self, prepared: Prepared, block: Block, counts: Float[Array, "K N"]
    ) -> ResidualSums:
        q = prepared.posterior
        return self._residual_sums(q, block, block.x.linear(q.mean), counts)

    def _update(
        self, posterior: NormalGammaPosterior, statistics: ResidualSums, step_size: Float[Array, ""]
    ) -> NormalGammaPosterior:
        return self._updated(posterior, statistics)

    def _recentre(
        self, statistics: ResidualSums, old: NormalGammaPosterior, new: NormalGammaPosterior
    ) -> ResidualSums:
        return statistics.moved(new.mean - old.mean)

    def _predict(
        self, prepared: Prepared, x: Design, log_weights: Float[Array, "K N"]
    ) -> StudentMixture:
        """p(y | x) = Σ_k π_k t(y; 2a_k, x·m_k, (b_k/a_k)(1 + xᵀ Q_k⁻¹ x))."""
        return self._predictive(prepared, x, log_weights, 2 * prepared.posterior.concentration)


def _unblurred(q: NormalGammaPosterior, sums: ResidualSums) -> NormalGammaPosterior:
    """A prior that suits the pooled line would blur two experts that lie beside a far one."""
    own = jnp.minimum(sums.square / 2, q.rate)
    share = jnp.clip(_MOST_BLUR * own.sum() / q.rate.sum(), 1e-2, 1)
    enough = sums.count.sum() > 4 * q.mean.size  # or small residuals are only overfitting
    return q.replace(rate=jnp.where(enough, own + share * (q.rate - own), q.rate))


def _spread(
    coefficients: Float[Array, "U D"], log_precision: Float[Array, " U"]
) -> learned_mean.Spread:
    each = jnp.exp(log_precision)[:, None]
    total = each.sum(keepdims=True)
    average = (each / total * coefficients).sum(0, keepdims=True)
    deviations = jnp.sqrt(each) * (coefficients - average)
    log_dets = log_precision.sum(), jnp.log(total[0, 0])
    return learned_mean.Spread(len(each), average.T, deviations, total, *log_dets)


def _diagonal(prior: NormalGammaPrior) -> Float[Array, " D"]:
    return prior.precision if prior.precision.ndim == 1 else diagonal(prior.precision)


def _distance(mean: Float[Array, "K D"], prior: NormalGammaPrior) -> Float[Array, " K"]:
    """(m − m0)ᵀ Λ0 (m − m0) for each expert."""
    offset = mean - prior.mean[None]
    return (gaussian.times(prior.precision, offset) * offset).sum(1)
