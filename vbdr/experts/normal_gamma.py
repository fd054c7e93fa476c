"""Linear-Gaussian experts with the conjugate normal-gamma prior."""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from vbdr._base import checks
from vbdr._base.numerics import diagonal, einsum, push, push_positive
from vbdr._base.pytree import Pytree, static
from vbdr.block import Block, Design, design_widths
from vbdr.data import UPPER, Data
from vbdr.engine.state import Sums
from vbdr.experts.base import own_counts
from vbdr.experts.residuals import ResidualSums, first_precision, noise_floor
from vbdr.experts.scalar_noise import ScalarNoiseExperts
from vbdr.families import gamma, gaussian
from vbdr.predictive.mixture import StudentMixture


class NormalGammaPrior(Pytree):
    """The prior in use, given or learned: m0 `[D]`, Λ0 and b0."""

    mean: Float[Array, " D"]
    precision: Float[Array, " D"] | Float[Array, "D D"]
    rate: Float[Array, ""]
    noise_floor: Float[Array, ""]


class NormalGammaPosterior(Pytree):
    """q(β_k | τ_k) = N(mean_k, (τ_k precision_k)⁻¹) and q(τ_k) = Gamma(concentration_k, rate_k).

    The shapes are `[K, D]`, `[K, D, D]`, `[K]` and `[K]`.
    """

    mean: Float[Array, "K D"]
    precision_factor: Float[Array, "K D D"]
    concentration: Float[Array, " K"]
    rate: Float[Array, " K"]
    prior: NormalGammaPrior

    @property
    def precision(self) -> Array:
        return gaussian.precision(self.precision_factor)


class Prepared(NamedTuple):
    posterior: Any
    inverse_precision: Float[Array, "K D D"]


Conjugate = TypeVar("Conjugate", bound=NormalGammaPosterior)


class NormalGammaBase(ScalarNoiseExperts[Conjugate, Sums, Prepared]):
    """The prior and its update, for any likelihood that is Gaussian given some latent values.

    Subclasses declare the fields of `NormalGammaExperts`.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(
            prior_mean=checks.finite("prior_mean", self.prior_mean),
            prior_precision=checks.precision("prior_precision", self.prior_precision),
        )

    def check(self, data: Data, posterior: Conjugate | None = None) -> None:
        super().check(data, posterior)
        width = design_widths(data)[0]
        checks.shape("prior_mean", self.prior_mean, (), (width,))
        checks.shape("prior_precision", self.prior_precision, (), (width,), (width, width))
        if posterior is not None:
            checks.instance("posterior.experts", posterior, NormalGammaPosterior)
            checks.columns("x", width, posterior.mean.shape[-1])

    def _prior(self, learned: NormalGammaPrior) -> NormalGammaPrior:
        mean = learned.mean if self.prior_mean is None else self.prior_mean
        precision = learned.precision if self.prior_precision is None else self.prior_precision
        return self._noise_prior(learned).replace(
            mean=jnp.broadcast_to(mean, learned.mean.shape),
            precision=precision if precision.ndim else jnp.full_like(learned.mean, precision),
        )

    def _start(
        self, sample: Block, counts: Float[Array, "K N"], floor: Float[Array, ""]
    ) -> NormalGammaPosterior:
        pooled = gaussian.least_squares(sample.x.values, sample.y[None])
        residual = sample.y[None] - sample.x.linear(pooled)
        guess = NormalGammaPrior(
            mean=pooled[0],
            precision=first_precision(sample.x, self.shared_precision),
            rate=0.2 * self.prior_concentration * (jnp.abs(residual).mean() ** 2 + floor),
            noise_floor=floor,
        )
        counts = own_counts(sample, counts)
        mean = jnp.broadcast_to(pooled, (len(counts), pooled.shape[1]))
        return self._conjugate(
            mean, ResidualSums.of(sample.x, residual, counts), self._prior(guess)
        )

    def prepare(self, posterior: NormalGammaPosterior) -> Prepared:
        return Prepared(posterior, gaussian.covariance(posterior.precision_factor))

    def _learn_prior(self, q: NormalGammaPosterior) -> NormalGammaPrior:
        """Maximise the ELBO in each prior value that was left out."""
        noise_precision = (q.concentration / q.rate)[:, None]
        pooled = (noise_precision * q.mean).sum(0) / noise_precision.sum()
        mean = self._prior(q.prior.replace(mean=pooled)).mean
        spread = noise_precision * (q.mean - mean[None]) ** 2
        spread += diagonal(gaussian.covariance(q.precision_factor))
        precision = gamma.learned_precision(len(q.mean), spread.sum(0), self.shared_precision)
        return self._prior(q.prior.replace(mean=mean, precision=precision, rate=self._best_rate(q)))

    def _conjugate(
        self, mean: Float[Array, "K D"], sums: ResidualSums, prior: NormalGammaPrior
    ) -> NormalGammaPosterior:
        prior_precision = gaussian.as_matrix(prior.precision, mean.shape[1])
        factor = gaussian.factorize(sums.gram + prior_precision[None])
        pull = einsum("kd,de->ke", mean - prior.mean[None], prior_precision)
        change = gaussian.solve(factor, sums.cross - pull)
        square = sums.moved(change).square + _distance(mean + change, prior)
        concentration, rate = self._noise(sums.count, square, prior)
        return NormalGammaPosterior(mean + change, factor, concentration, rate, prior)

    def extrapolate(self, new: Conjugate, old: Conjugate, momentum: Float[Array, ""]) -> Conjugate:
        variance = push_positive(
            new.rate / new.concentration, old.rate / old.concentration, momentum
        )
        return new.replace(
            mean=push(new.mean, old.mean, momentum), rate=variance * new.concentration
        )

    def divergence(self, posterior: Conjugate) -> Float[Array, ""]:
        prior, width = self._prior(posterior.prior), posterior.mean.shape[1]
        a, b, factor = posterior.concentration, posterior.rate, posterior.precision_factor
        trace = gaussian.covariance(factor) * gaussian.as_matrix(prior.precision, width)[None]
        log_ratio = gaussian.log_det(factor) - gaussian.log_det_of(prior.precision, width)
        normal = a / b * _distance(posterior.mean, prior) + trace.sum((1, 2)) - width + log_ratio
        divergence = normal.sum() / 2 + self._noise_divergence(posterior)
        if self.prior_precision is None:
            learned = prior.precision if prior.precision.ndim == 1 else diagonal(prior.precision)
            divergence += gamma.hyperprior_penalty(learned, self.shared_precision)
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

    def draw(self, posterior: Conjugate, key: Array) -> dict[str, Array]:
        noise_key, coefficient_key = jax.random.split(key)
        scale = gamma.draw(posterior.concentration, posterior.rate, noise_key) ** -0.5
        noise = gaussian.noise(posterior.precision_factor, coefficient_key)
        return {"coefficients": posterior.mean + scale[:, None] * noise, "noise_scale": scale}


class NormalGammaExperts(NormalGammaBase[NormalGammaPosterior, ResidualSums]):
    """Experts y ~ N(x·β_k, 1/τ_k), with β_k | τ_k ~ N(m0, (τ_k Λ0)⁻¹) and τ_k ~ Gamma(a0, b0).

    This is the conjugate prior of linear regression (Gelman and others, 2013, chapter 14), so each
    update is exact, and each expert predicts a Student t. A prior value left at None is shared by
    the experts and learned by maximising the ELBO.

    Args:
        prior_mean: m0, a scalar or `[D]`.
        prior_precision: Λ0, a scalar, a diagonal `[D]` or a matrix `[D, D]`. It is learned as a
            diagonal.
        prior_concentration: a0. Above 1, an empty expert's predictive variance is finite.
        prior_rate: b0.
        resolution: The step h to which y was rounded. It adds h²/12 to each squared residual,
            which stops an expert from collapsing onto tied values.
        shared_precision: Learn one precision for all features. With under ten rows per feature
            a fully learned prior overfits: set this, and `prior_mean=0`.

    >>> experts = vbdr.NormalGammaExperts(prior_mean=0.0, resolution=0.5)
    """

    prior_mean: Any = None
    prior_precision: Any = None
    prior_concentration: Any = 2.0
    prior_rate: Any = None
    resolution: Any = 0.0
    shared_precision: bool = static(default=False)

    def extra_names(self) -> tuple[str, ...]:
        return (UPPER,)

    def start(self, sample: Block, counts: Float[Array, "K N"]) -> NormalGammaPosterior:
        return self._start(sample, counts, noise_floor(sample.y))

    def log_likelihood(self, prepared: Prepared, block: Block) -> Float[Array, "K N"]:
        q, leverage = prepared.posterior, block.x.quadratic(prepared.inverse_precision)
        return self._log_likelihood(q, block, block.x.linear(q.mean)) - 0.5 * leverage

    def statistics(
        self, prepared: Prepared, block: Block, counts: Float[Array, "K N"]
    ) -> ResidualSums:
        q = prepared.posterior
        return self._residual_sums(q, block, block.x.linear(q.mean), counts)

    def update(
        self, posterior: NormalGammaPosterior, statistics: ResidualSums, step_size: Float[Array, ""]
    ) -> NormalGammaPosterior:
        return self._conjugate(posterior.mean, statistics, self._learn_prior(posterior))

    def recentre(
        self, statistics: ResidualSums, old: NormalGammaPosterior, new: NormalGammaPosterior
    ) -> ResidualSums:
        return statistics.moved(new.mean - old.mean)

    def predict(
        self, prepared: Prepared, x: Design, log_weights: Float[Array, "K N"]
    ) -> StudentMixture:
        return self._predictive(prepared, x, log_weights, 2 * prepared.posterior.concentration)


def _distance(mean: Float[Array, "K D"], prior: NormalGammaPrior) -> Float[Array, " K"]:
    """(m − m0)ᵀ Λ0 (m − m0) for each expert."""
    offset = mean - prior.mean[None]
    if prior.precision.ndim == 1:
        return (offset**2 * prior.precision[None]).sum(1)
    return (einsum("kd,de->ke", offset, prior.precision) * offset).sum(1)
