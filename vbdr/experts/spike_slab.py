"""Linear-Gaussian experts that select their features."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logit, ndtr
from jaxtyping import Float, Int

from vbdr._base import checks
from vbdr._base.numerics import diagonal, einsum, epsilon
from vbdr._base.pytree import Pytree
from vbdr._base.standard import Standard
from vbdr.block import Block, Design, design_widths
from vbdr.data import UPPER, Data
from vbdr.engine.standardising import Conversions, refuse_slab
from vbdr.engine.unconstrained import JITTER, Draw, Point, Unconstrained, loosened
from vbdr.experts.floors import clipped, floor_for
from vbdr.experts.residuals import ResidualSums
from vbdr.experts.scalar_noise import NOISE_REPORTS, NOISE_UNITS, ScalarNoise, log_normal
from vbdr.experts.standardised import RegressionExperts
from vbdr.families import bernoulli, gamma
from vbdr.predictive.mixture import StudentMixture
from vbdr.units.maps import Survey, Units
from vbdr.units.scaled import Reports, reported


class SpikeSlabPrior(Pytree):
    """The prior in use, given or learned: π `[D]`, ξ0 and b0."""

    inclusion: Float[Array, " D"]
    precision: Float[Array, ""]
    rate: Float[Array, ""]
    noise_floor: Float[Array, ""]

    def in_units(self, units: Units) -> "SpikeSlabPrior":
        """The slab's precision stays in standard coordinates, where all columns share it."""
        return self.replace(
            rate=units.variance(self.rate), noise_floor=units.variance(self.noise_floor)
        )


def _in_units(q: Any, units: Units, name: str, slab: Array) -> Array:
    """A constant's coefficient also carries the centres, so it depends on all the others."""
    matrix = units.noise(units.x.matrix)
    if name == "mean":
        whole, own = units.coefficients(q.mean), slab * diagonal(matrix)[None]
    else:
        whole, own = einsum("kd,de->ke", q.variance, matrix**2), slab * diagonal(matrix)[None] ** 2
    return jnp.where(units.x.constant[None] != 0, whole, own)


class SpikeSlabPosterior(Pytree):
    """Feature d is in with probability inclusion_d, and then β_kd ~ N(slab_mean, slab_variance).

    The slab's arrays are `[K, D]`, and q(τ_k) = Gamma(concentration_k, rate_k).
    """

    slab_mean: Float[Array, "K D"]
    slab_variance: Float[Array, "K D"]
    inclusion: Float[Array, " D"]
    concentration: Float[Array, " K"]
    rate: Float[Array, " K"]
    prior: SpikeSlabPrior

    reports: ClassVar[Reports] = NOISE_REPORTS | {
        "inclusion": None,
        "mean": reported(Units.coefficients, "mean"),
        "variance": lambda q, units: _in_units(q, units, "variance", q.variance),
        "slab_mean": lambda q, units: _in_units(q, units, "mean", q.slab_mean),
        "slab_variance": lambda q, units: _in_units(q, units, "variance", q.slab_variance),
        "prior": lambda q, units: q.prior.in_units(units),
    }

    @property
    def mean(self) -> Array:
        return self.inclusion[..., None, :] * self.slab_mean

    @property
    def variance(self) -> Array:
        inclusion = self.inclusion[..., None, :]
        return inclusion * (self.slab_variance + (1 - inclusion) * self.slab_mean**2)


class SpikeSlabExperts(ScalarNoise, RegressionExperts[ResidualSums, StudentMixture]):
    """Experts y ~ N(x·β_k, 1/τ_k) whose features are each in or out, for all experts at once.

    With probability π_d the K coefficients of feature d are N(0, 1/ξ0); otherwise they are zero.
    The noise precisions are τ_k ~ Gamma(a0, b0). The posterior keeps each feature's switch together
    with its coefficients (Titsias and Lázaro-Gredilla, 2011). A prior value left at None is
    learned.

    Args:
        prior_inclusion: π, one probability or `[D]`. A 1 keeps a feature. The intercept is
            always kept, since the other columns are centred against it.
        prior_precision: ξ0, the slab's precision. With a plain number, nothing is centred.
        prior_concentration: a0.
        prior_rate: b0.
        resolution: The step to which y was rounded, as in `NormalGammaExperts`.

    >>> experts = vbdr.SpikeSlabExperts(prior_inclusion=[1.0, 0.1, 0.1])
    """

    prior_inclusion: Any = None
    prior_precision: Any = None
    prior_concentration: Any = 2.0
    prior_rate: Any = None
    resolution: Any = None

    prior_units: ClassVar[Conversions] = NOISE_UNITS | {"prior_precision": refuse_slab}

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(
            prior_inclusion=checks.inclusion("prior_inclusion", self.prior_inclusion),
            prior_precision=checks.prior(checks.positive, "prior_precision", self.prior_precision),
        )
        if self._is_in_data_units("prior_precision") and isinstance(self.prior_rate, Standard):
            raise ValueError("A Standard prior_rate needs a prior_precision that is Standard too.")

    def units_from(self, survey: Survey) -> Units | None:
        """A slab in the data's units is about the coefficients as they are, with no centring."""
        if self._is_in_data_units("prior_precision"):
            return None
        return Units(survey.experts.x.by_column(), survey.experts.y)

    def _check(self, data: Data, posterior: SpikeSlabPosterior | None) -> None:
        self._check_noise(data)
        width = design_widths(data)[0]
        checks.shape("prior_inclusion", self.prior_inclusion, (), (width,))
        checks.shape("prior_precision", self.prior_precision, ())
        if posterior is not None:
            checks.posterior_of(self, posterior, SpikeSlabPosterior)
            checks.columns("x", width, posterior.slab_mean.shape[-1])

    def extra_names(self) -> tuple[str, ...]:
        return (UPPER,)

    def _prior(self, learned: SpikeSlabPrior) -> SpikeSlabPrior:
        inclusion = learned.inclusion if self.prior_inclusion is None else self.prior_inclusion
        return self._noise_prior(learned).replace(
            inclusion=jnp.where(
                self._constant_columns(len(learned.inclusion)),
                1,
                jnp.broadcast_to(inclusion, learned.inclusion.shape),
            ),
            precision=learned.precision if self.prior_precision is None else self.prior_precision,
        )

    def _start(self, sample: Block, counts: Float[Array, "K N"]) -> SpikeSlabPosterior:
        x, y = sample.x.values, sample.y
        tame, floor = clipped(y), floor_for(sample, self.resolution, len(counts))
        counts = counts / jnp.maximum(sample.weights[0], 1)
        spread = tame.var() + floor
        guess = SpikeSlabPrior(
            inclusion=jnp.full(len(x), min(0.5, 5 / len(x)), y.dtype),
            precision=((x**2).mean() + 1e-12) / ((tame**2).mean() + floor),
            rate=0.1 * self.prior_concentration * spread,
            noise_floor=floor,
        )
        prior, zeros = self._prior(guess), jnp.zeros((len(counts), len(x)), y.dtype)
        ones = jnp.ones(len(counts), y.dtype)
        empty = SpikeSlabPosterior(
            zeros, zeros, 0 * prior.inclusion, ones, spread * ones / 2, prior
        )
        sums = ResidualSums.of(sample.x, jnp.broadcast_to(y, counts.shape), counts)

        def refine(_: int, q: SpikeSlabPosterior) -> SpikeSlabPosterior:
            return self._ascend(q, sums.moved(q.mean), prior)

        return lax.fori_loop(0, 3, refine, empty)

    def _log_likelihood(self, prepared: SpikeSlabPosterior, block: Block) -> Float[Array, "K N"]:
        q = prepared
        leverage = (q.concentration / q.rate)[:, None] * _fit_variance(q, block.x)
        return self._expected_at(q, block, block.x.linear(q.mean)) - 0.5 * leverage

    def _statistics(
        self, prepared: SpikeSlabPosterior, block: Block, counts: Float[Array, "K N"]
    ) -> ResidualSums:
        return self._residual_sums(prepared, block, block.x.linear(prepared.mean), counts)

    def _update(
        self, posterior: SpikeSlabPosterior, statistics: ResidualSums, step_size: Float[Array, ""]
    ) -> SpikeSlabPosterior:
        return self._ascend(posterior, statistics, self._learn_prior(posterior))

    def _learn_prior(self, q: SpikeSlabPosterior) -> SpikeSlabPrior:
        square = (q.inclusion[None] * (q.slab_mean**2 + q.slab_variance)).sum()
        best = q.prior.replace(
            inclusion=jnp.full_like(
                q.inclusion,
                bernoulli.learned_rate(q.inclusion, self._constant_columns(len(q.inclusion))),
            ),
            precision=gamma.learned_precision(len(q.rate) * q.inclusion.sum(), square),
            rate=self._best_rate(q),
        )
        return self._prior(best)

    def _ascend(
        self, q: SpikeSlabPosterior, sums: ResidualSums, prior: SpikeSlabPrior
    ) -> SpikeSlabPosterior:
        """Update each feature in turn, and then the noise.

        With S_k = Σ w r x xᵀ and τ_k = a_k/b_k,

            s_dk = 1/(τ_k S_k,dd + ξ0)
            m_dk = s_dk τ_k (Σ w r y x_d − Σ_{j≠d} S_k,dj λ_j m_jk)
            logit λ_d = logit π_d + ½ Σ_k [ln(ξ0 s_dk) + m_dk²/s_dk]
        """
        noise_precision = (q.concentration / q.rate)[:, None]
        norms, old = diagonal(sums.gram), q.mean
        variance = 1 / (noise_precision * norms + prior.precision)
        eps = epsilon(old)
        base_odds = logit(jnp.clip(prior.inclusion, eps**2, 1 - eps))
        base_odds += 0.5 * jnp.log(prior.precision * variance).sum(0)
        certain = (prior.inclusion == 0) | (prior.inclusion == 1)

        def feature(cross: Array, d: tuple) -> tuple[Array, tuple[Array, Array]]:
            index, own, gain, variance, odds, certain, given, old = d
            slab = gain * (cross[:, index] + own)
            odds = odds + 0.5 * (slab**2 / variance).sum()
            inclusion = jnp.where(certain, given, jax.nn.sigmoid(odds))
            change = inclusion * slab - old
            return cross - sums.gram[:, index] * change[:, None], (slab, inclusion)

        # Whatever does not depend on earlier features is computed outside the sequential loop.
        per_feature = (
            np.arange(old.shape[1], dtype=np.uint32),
            (norms * old).T,
            (variance * noise_precision).T,
            variance.T,
            base_odds,
            certain,
            prior.inclusion,
            old.T,
        )
        slab, inclusion = lax.scan(feature, sums.cross, per_feature)[1]
        q = q.replace(slab_mean=slab.T, slab_variance=variance, inclusion=inclusion, prior=prior)
        square = sums.moved(q.mean - old).square + (norms * q.variance).sum(1)
        concentration, rate = self._noise(sums.count, square, prior, q.mean)
        return q.replace(concentration=concentration, rate=rate)

    def _recentre(
        self, statistics: ResidualSums, old: SpikeSlabPosterior, new: SpikeSlabPosterior
    ) -> ResidualSums:
        return statistics.moved(new.mean - old.mean)

    def _divergence(self, posterior: SpikeSlabPosterior) -> Float[Array, ""]:
        q, prior = posterior, self._prior(posterior.prior)
        shrunk = prior.precision * q.slab_variance
        slab = 0.5 * (shrunk + prior.precision * q.slab_mean**2 - 1 - jnp.log(shrunk)).sum(0)
        divergence = (bernoulli.divergence(q.inclusion, prior.inclusion) + q.inclusion * slab).sum()
        if self.prior_inclusion is None:
            divergence += bernoulli.rate_penalty(
                jnp.where((rate := prior.inclusion.min()) < 1, rate, 0.5)
            )
        if self.prior_precision is None:
            divergence += gamma.hyperprior_penalty(prior.precision)
        return divergence + self._noise_divergence(q)

    def _predict(
        self, prepared: SpikeSlabPosterior, x: Design, log_weights: Float[Array, "K N"]
    ) -> StudentMixture:
        """Each expert's t has the mean and the variance of its sum over subsets of features."""
        # The exact predictive sums over 2^D subsets. A t with its mean and variance stands in.
        q = prepared
        df = 2 * q.concentration[:, None]
        parameter = _fit_variance(q, x) * jnp.maximum(1 - 2 / df, 0.1)
        noise = (q.rate / q.concentration)[:, None]
        return StudentMixture.from_experts(log_weights, x.linear(q.mean), noise, parameter, df)

    def _draw(self, posterior: SpikeSlabPosterior, key: Array) -> dict[str, Array]:
        q, keys = posterior, jax.random.split(key, 3)
        noise = jax.random.normal(keys[0], q.slab_mean.shape, q.slab_mean.dtype)
        included = jax.random.bernoulli(keys[1], q.inclusion)[None]
        return {
            "coefficients": included * (q.slab_mean + jnp.sqrt(q.slab_variance) * noise),
            "noise_scale": gamma.draw(q.concentration, q.rate, keys[2]) ** -0.5,
        }

    def _log_density(self, draw: Draw, block: Block) -> Float[Array, "K N"]:
        return log_normal(draw, block, block.x.linear(draw["coefficients"]))

    def _unconstrained(
        self, posterior: SpikeSlabPosterior, used: Int[Array, " U"]
    ) -> Unconstrained:
        """Given the features that are likelier in than out. The switches keep their fitted chances.

        A feature that is out when the rest are explored keeps its fitted slab as well.
        """
        q, slab = posterior, self._prior(posterior.prior).precision
        mean, kept = q.slab_mean[used], (q.inclusion > 0.5)[None]

        def draw(point: Point) -> Draw:
            included = (ndtr(point[JITTER]) < q.inclusion)[None]
            noise = self._noise_draw(q, used, point["log_precision"])
            return {"coefficients": included * point["coefficients"], **noise}

        def log_prior(point: Point) -> Array:
            values = point["coefficients"]
            squares = slab * (kept * values**2).sum()
            learned = self.prior_precision is None
            inside = loosened(len(used) * kept.sum(), squares) if learned else -squares / 2
            outside = (~kept * (values - mean) ** 2 / q.slab_variance[used]).sum() / 2
            return inside - outside + self._noise_log_prior(q, point["log_precision"])

        centre = {"coefficients": mean, JITTER: jnp.zeros_like(q.inclusion)}
        return Unconstrained(centre | self._noise_centre(q, used), draw, log_prior)


def _fit_variance(q: SpikeSlabPosterior, x: Design) -> Float[Array, "K N"]:
    """Var(x·β_k), `[K, rows]`, the uncertainty of inclusion among it."""
    return einsum("kd,dn->kn", q.variance, x.values**2)
