"""Linear experts with Student t noise."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from vbdr._base import checks
from vbdr._base.pytree import Pytree, static
from vbdr.block import Block, Design
from vbdr.data import Data
from vbdr.engine.unconstrained import Draw, Point, Unconstrained
from vbdr.experts.floors import ADDED
from vbdr.experts.normal_gamma import NormalGammaBase, NormalGammaPosterior, Prepared
from vbdr.experts.residuals import ResidualSums
from vbdr.families import gamma
from vbdr.predictive import student
from vbdr.predictive.mixture import StudentMixture
from vbdr.units.scaled import Reports

_FIRST_DF = 4.0
_LEAST_DF = 0.5
# The mode of a weak gamma prior on ν. Gaussian rows would otherwise send ν to infinity.
USUAL_DF = 30.0


class StudentPosterior(NormalGammaPosterior):
    """A `NormalGammaPosterior`, with the degrees of freedom `df` that the experts share."""

    df: Float[Array, ""]

    reports: ClassVar[Reports] = NormalGammaPosterior.reports | {"df": None}


class StudentSums(Pytree):
    count: Float[Array, " K"]  # Σ w r
    residuals: ResidualSums  # weighted by w r E u
    slope: Float[Array, ""]  # of Σ w r ℓ in ln ν, but for the normaliser
    curvature: Float[Array, ""]


class StudentExperts(NormalGammaBase[StudentPosterior, StudentSums]):
    """Experts y = x·β_k + ε/√τ_k, where ε is a Student t with ν degrees of freedom.

    Their tails fall as a power of y, and outliers barely move their lines (Lange, Little and
    Taylor, 1989). The other arguments are those of `NormalGammaExperts`.

    Args:
        df: ν, which all experts share. None learns it. The smaller it is, the heavier the tails.
            At 2 or below, the predictive variance is infinite.

    >>> robust = vbdr.MixtureOfExperts(2, experts=vbdr.StudentExperts())
    >>> bool(vbdr.fit(robust, data, key).posterior.experts.df > 10)  # this noise is Gaussian
    True
    """

    heavy_tailed: ClassVar[bool] = True

    df: Any = None
    prior_mean: Any = None
    prior_precision: Any = None
    prior_concentration: Any = 2.0
    prior_rate: Any = None
    resolution: Any = None
    shared_precision: bool | None = static(default=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(df=checks.positive("df", self.df))

    def _check(self, data: Data, posterior: StudentPosterior | None) -> None:
        checks.shape("df", self.df, ())
        if posterior is not None:
            checks.posterior_of(self, posterior, StudentPosterior)
        super()._check(data, posterior)

    def _df(self, posterior: StudentPosterior) -> Float[Array, ""]:
        return posterior.df if self.df is None else self.df

    def _start(self, sample: Block, counts: Float[Array, "K N"]) -> StudentPosterior:
        gaussian = self._started_from(sample, counts)
        df = jnp.asarray(_FIRST_DF if self.df is None else self.df, sample.y.dtype)
        return StudentPosterior(**vars(gaussian), df=df)

    def _distances(
        self, prepared: Prepared, block: Block
    ) -> tuple[Float[Array, "K N"], Float[Array, "K N"]]:
        """The residuals, and their expected squares in units of the noise, over ν."""
        q = prepared.posterior
        residual = block.y[None] - block.x.linear(q.mean)
        square = (q.concentration / q.rate)[:, None] * (
            residual**2 + self._added_variance(q.prior, q.mean)[:, None]
        )
        return residual, (square + block.x.quadratic(prepared.inverse_precision)) / self._df(q)

    def _log_likelihood(self, prepared: Prepared, block: Block) -> Float[Array, "K N"]:
        """With each row's precision factor u_n at its optimum, and d = (a/b) e² + xᵀ Q⁻¹ x,

        ℓ = ½ [ψ(a) − ln π ν b] + ln Γ((ν + 1)/2) − ln Γ(ν/2) − ½ (ν + 1) ln(1 + d/ν).
        """
        q, df = prepared.posterior, self._df(prepared.posterior)
        peak = gamma.expected_log(q.concentration, q.rate) / 2 + student.log_normaliser(df)
        return peak[:, None] - (df + 1) / 2 * jnp.log1p(self._distances(prepared, block)[1])

    def _statistics(
        self, prepared: Prepared, block: Block, counts: Float[Array, "K N"]
    ) -> StudentSums:
        """The sums of Gaussian experts, with the further weight E u = (ν + 1)/(ν + d)."""
        df, (residual, distance) = self._df(prepared.posterior), self._distances(prepared, block)
        near = 1 / (1 + distance)
        far = distance * near
        slope = (far + df * (far - jnp.log1p(distance))) / 2
        curvature = slope + far * ((df + 1) * far - 2) / 2
        return StudentSums(
            counts.sum(1),
            ResidualSums.of(block.x, residual, counts * near * (1 + 1 / df)),
            (counts * slope).sum(),
            (counts * curvature).sum(),
        )

    def _update(
        self, posterior: StudentPosterior, statistics: StudentSums, step_size: Float[Array, ""]
    ) -> StudentPosterior:
        q = self._updated(posterior, statistics.residuals)
        q = q.replace(concentration=self.prior_concentration + statistics.count / 2)
        df = _moved_df(posterior.df, statistics, step_size) if self.df is None else self.df
        return StudentPosterior(**vars(q), df=df)

    def _recentre(
        self, statistics: StudentSums, old: StudentPosterior, new: StudentPosterior
    ) -> StudentSums:
        return statistics.replace(
            residuals=statistics.residuals.moved(new.mean - old.mean),
            slope=statistics.slope + statistics.curvature * jnp.log(new.df / old.df),
        )

    def _divergence(self, posterior: StudentPosterior) -> Float[Array, ""]:
        return super()._divergence(posterior) + (
            _df_penalty(posterior.df) if self.df is None else 0
        )

    def _predict(
        self, prepared: Prepared, x: Design, log_weights: Float[Array, "K N"]
    ) -> StudentMixture:
        q, df = prepared.posterior, self._df(prepared.posterior)
        # An uncertain scale thickens light tails, but cannot thicken a power law's by much.
        thickened = 1 / (1 / df + jnp.maximum(1 - 2 / df, 0) / (2 * q.concentration))
        return self._predictive(prepared, x, log_weights, thickened)

    def _draw(self, posterior: StudentPosterior, key: Array) -> dict[str, Array]:
        df = jnp.full_like(posterior.rate, self._df(posterior))
        return super()._draw(posterior, key) | {"df": df}

    def _log_density(self, draw: Draw, block: Block) -> Float[Array, "K N"]:
        df, scale = draw["df"][:, None], draw["noise_scale"][:, None]
        square = (block.y[None] - block.x.linear(draw["coefficients"])) ** 2 + draw.get(ADDED, 0)
        peak = student.log_normaliser(df) - jnp.log(scale)
        return peak - (df + 1) / 2 * jnp.log1p(square * (1 / (df * scale**2)))

    def _unconstrained(self, posterior: StudentPosterior, used: Int[Array, " U"]) -> Unconstrained:
        gaussian, learned = super()._unconstrained(posterior, used), self.df is None

        def draw(point: Point) -> Draw:
            df = jnp.exp(point["log_df"]) if learned else self.df
            return {**gaussian.draw(point), "df": jnp.full_like(point["log_precision"], df)}

        def log_prior(point: Point) -> Array:
            of_df = point["log_df"] - _df_penalty(jnp.exp(point["log_df"])) if learned else 0
            return gaussian.log_prior(point) + of_df

        own = {"log_df": jnp.log(posterior.df)} if learned else {}
        return Unconstrained(gaussian.centre | own, draw, log_prior)


def _df_penalty(df: Array) -> Array:
    """Minus the log prior, taken as zero at its mode so that the ELBO stays a lower bound."""
    return df / USUAL_DF - 1 - jnp.log(df / USUAL_DF)


def _moved_df(
    df: Float[Array, ""], sums: StudentSums, step_size: Float[Array, ""]
) -> Float[Array, ""]:
    """A Newton step in ln ν, of at most 1. The usual update, through E ln u, crawls."""
    rest = lambda t: sums.count.sum() * student.log_normaliser(jnp.exp(t)) - _df_penalty(jnp.exp(t))
    slope, curvature = jax.value_and_grad(jax.grad(rest))(jnp.log(df))
    slope, curvature = slope + sums.slope, curvature + sums.curvature
    move = slope / jnp.maximum(-curvature, jnp.abs(slope) + df / USUAL_DF)
    return jnp.maximum(df * jnp.exp(step_size * move), _LEAST_DF)
