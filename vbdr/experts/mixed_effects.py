"""Linear-Gaussian experts with random intercepts and slopes for one grouping factor."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from vbdr._base import checks
from vbdr._base.numerics import identity, push
from vbdr._base.pytree import Pytree, static
from vbdr._base.standard import Zero
from vbdr.block import Block, Design, design_widths
from vbdr.data import GROUPS, Data
from vbdr.engine.standardising import Conversions
from vbdr.engine.unconstrained import Draw, Point, Unconstrained
from vbdr.experts import random_effects
from vbdr.experts.base import own_counts, spoiled
from vbdr.experts.coefficients import (
    COEFFICIENT_REPORTS,
    COEFFICIENT_UNITS,
    CoefficientPrior,
    LearnedPrior,
)
from vbdr.experts.floors import clipped, floor_for
from vbdr.experts.grouping import (
    GROUP_REPORTS,
    GroupedExperts,
    GroupedRows,
    JointGaussian,
    JointSums,
    not_a_code,
)
from vbdr.experts.random_effects import GroupSums, RandomEffects, ScaleSums
from vbdr.experts.scalar_noise import NOISE_REPORTS, NOISE_UNITS, ScalarNoise, log_normal
from vbdr.families import gamma, gaussian
from vbdr.predictive.mixture import StudentMixture
from vbdr.units.scaled import Reports, joined

_FIRST_UPDATES = 10


class MixedEffectsPrior(Pytree):
    coefficients: LearnedPrior
    rate: Float[Array, ""]
    noise_floor: Float[Array, ""]


class MixedEffectsPosterior(Pytree, JointGaussian):
    """One Gaussian over all coefficients and group effects, and a gamma for each τ_k.

    Attributes:
        mean: Of the coefficients β, `[K, D]`.
        covariance: Of each β_k, `[K, D, D]`. It allows for not knowing the groups' effects.
        group_effects: The mean of each group's effects u_j, `[num_groups, Q]`.
        group_covariance: The estimate of Σ, `[Q, Q]`.
    """

    mean: Float[Array, "K D"]
    precision_factor: Float[Array, "S S"]
    concentration: Float[Array, " K"]
    rate: Float[Array, " K"]
    effects: RandomEffects
    prior: MixedEffectsPrior
    random_columns: tuple[int, ...] = static(default=())  # needed only to report in other units

    reports: ClassVar[Reports] = COEFFICIENT_REPORTS | NOISE_REPORTS | GROUP_REPORTS


class MixedEffectsSums(Pytree):
    count: Float[Array, " K"]  # Σ w r
    square: Float[Array, " K"]  # Σ w r E ε²
    gram: Float[Array, "K D D"]  # Σ w r d dᵀ, where d is what the group's effects leave of x
    cross: Float[Array, "K D"]  # Σ w r e x
    groups: GroupSums
    lone: ScaleSums


class _Prepared(NamedTuple):
    posterior: MixedEffectsPosterior
    root: Float[Array, "S K D"]


class MixedEffectsExperts(ScalarNoise, GroupedExperts[MixedEffectsSums, StudentMixture]):
    """Experts y ~ N(x·β_k + v·u_j, 1/τ_k) for a row of group j, where u_j ~ N(0, Σ).

    v is some of the columns of x. All experts share each group's effects u_j, and Σ is learned.
    With one expert this is the linear mixed model of Laird and Ware (1982), fitted as by REML.

    Pass each row's group as `groups=` to `Data` and to `predict`. The code −1 stands for a new
    group, of which that row is the only one. Without `groups`, `predict` takes every row as new.

    Args:
        num_groups: The groups have the codes 0 to `num_groups` − 1. Some may have no rows.
        random_columns: The positions in x of v's columns. If x begins with a column of ones, the
            default gives each group its own intercept, and (0, 1) gives it its own slope too.
        prior_mean: m0, a scalar or `[D]`.
        prior_precision: Λ0 in β_k ~ N(m0, Λ0⁻¹): a scalar, a diagonal `[D]` or a matrix `[D, D]`.
            None learns how far the experts' average lies from m0, and how much they differ.
        prior_concentration: a0 in τ_k ~ Gamma(a0, b0).
        prior_rate: b0. None learns it.
        resolution: The step to which y was rounded, as in `NormalGammaExperts`.

    >>> grouped = data.replace(groups=jnp.arange(200) % 10)
    >>> mixed = vbdr.MixtureOfExperts(2, experts=vbdr.MixedEffectsExperts(10))
    >>> vbdr.fit(mixed, grouped, key).posterior.experts.group_effects.shape
    (10, 1)
    """

    num_groups: int = static()
    random_columns: tuple[int, ...] = static(default=(0,))
    prior_mean: Any = Zero()
    prior_precision: Any = None
    prior_concentration: Any = 2.0
    prior_rate: Any = None
    resolution: Any = None

    prior_units: ClassVar[Conversions] = COEFFICIENT_UNITS | NOISE_UNITS

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_grouping()
        mean, precision = CoefficientPrior.checked("prior", *self.coefficient_prior)
        self._set(prior_mean=mean, prior_precision=precision)

    @property
    def coefficient_prior(self) -> CoefficientPrior:
        return CoefficientPrior(self.prior_mean, self.prior_precision)

    def extra_names(self) -> tuple[str, ...]:
        return (GROUPS,)

    def _check(self, data: Data, posterior: MixedEffectsPosterior | None) -> None:
        self._check_noise(data)
        width = design_widths(data)[0]
        self.coefficient_prior.check("prior", width)
        if posterior is not None:
            checks.posterior_of(self, posterior, MixedEffectsPosterior)
            checks.columns("x", width, posterior.mean.shape[-1])
        self._check_groups(data, None if posterior is None else posterior.effects)

    def working_response(self, sample: Block) -> Float[Array, " N"]:
        """y less the groups' effects, as one expert finds them."""
        own, _, units = self.opened(joined(None, sample.survey and self.units_from(sample.survey)))
        sample = self.standard_block(units, sample)
        q = own._start(sample, sample.weights[None])
        rows = own._rows(*own._prepare(q), sample.x, sample.extras)
        return sample.y - (rows.mean - sample.x.linear(q.mean))[0]

    def _start(self, sample: Block, counts: Float[Array, "K N"]) -> MixedEffectsPosterior:
        """A few updates on the sample, from an even split of the spread into groups and noise."""
        x, floor = sample.x, floor_for(sample, self.resolution, len(counts))
        tame = clipped(sample.y)[None]
        pooled = gaussian.least_squares(x.values, tame)
        scale = jnp.sqrt(jnp.abs(tame - x.linear(pooled)).mean() ** 2 + floor)
        mean = jnp.broadcast_to(pooled, (len(counts), x.width))
        learned, unit = LearnedPrior.first(x), jnp.full(len(self.random_columns), scale)
        # A power of 2, so that small changes to the rows leave the prior as it is.
        rounded = jnp.exp2(jnp.round(jnp.log2(lax.stop_gradient(unit))))
        # Coefficients that are as good as known keep the first update's residuals small.
        sharp = jnp.tile(1e3 * jnp.sqrt(learned.precisions[1]) / scale, len(counts))
        q = MixedEffectsPosterior(
            mean,
            sharp[None] * identity(mean.size, mean),
            jnp.full_like(mean[:, 0], self.prior_concentration),
            jnp.full_like(mean[:, 0], self.prior_concentration * scale**2),
            random_effects.from_prior(self.num_groups, mean.shape, rounded, unit),
            MixedEffectsPrior(learned, self.prior_concentration * scale**2, floor),
            self.random_columns,
        )
        counts = own_counts(sample, counts)

        def update(_: Array, q: MixedEffectsPosterior) -> MixedEffectsPosterior:
            sums = self._statistics(self._prepare(q), sample, counts)
            return self._update(q, sums, jnp.ones_like(scale))

        return lax.fori_loop(0, _FIRST_UPDATES, update, q)

    def _prepare(self, posterior: MixedEffectsPosterior) -> _Prepared:
        return _Prepared(posterior, posterior.root)

    def _errors(
        self, q: MixedEffectsPosterior, rows: GroupedRows, y: Float[Array, " N"]
    ) -> tuple[Float[Array, "K N"], Float[Array, "K N"]]:
        """The expected squared residual, and the ratio of a new group's variance to the noise's.

        The effects of a row that is a group of its own are integrated out.
        """
        square = (y[None] - rows.mean) ** 2 + rows.shared + jnp.where(rows.known, rows.own, 0)[None]
        ratio = (q.concentration / q.rate)[:, None] * jnp.where(rows.known, 0, rows.own)[None]
        return square, ratio

    def _log_likelihood(self, prepared: _Prepared, block: Block) -> Float[Array, "K N"]:
        q, groups = prepared.posterior, block.extras.get(GROUPS)
        square, ratio = self._errors(q, self._rows(*prepared, block.x, block.extras), block.y)
        each = self._expected_log_density(q, square / (1 + ratio)) - jnp.log1p(ratio) / 2
        return each if groups is None else spoiled(each, not_a_code(self.num_groups)(groups), block)

    def _statistics(
        self, prepared: _Prepared, block: Block, counts: Float[Array, "K N"]
    ) -> MixedEffectsSums:
        q, rows = prepared.posterior, self._rows(*prepared, block.x, block.extras)
        (square, ratio), residual = self._errors(q, rows, block.y), block.y[None] - rows.mean
        tau, share = (q.concentration / q.rate)[:, None], 1 / (1 + ratio)
        alone = jnp.where(rows.known[None], 0, counts)
        lone = ScaleSums.of(rows.v, tau * share, tau * share * square - 1, alone)
        return MixedEffectsSums(
            counts.sum(1),
            (counts * share * (share * square + ratio / tau)).sum(1),
            *rows.sums(self.num_groups, block.x, counts * share * residual, counts * share, lone),
        )

    def _update(
        self,
        posterior: MixedEffectsPosterior,
        statistics: MixedEffectsSums,
        step_size: Float[Array, ""],
    ) -> MixedEffectsPosterior:
        """τ and Σ move first, so that the coefficients and effects are the best for them."""
        q, sums, prior = posterior, statistics, self.coefficient_prior
        learned = prior.learn(q.prior.coefficients, *q.moments())
        used = self._noise_prior(q.prior.replace(coefficients=learned, rate=self._best_rate(q)))
        concentration, rate = self._noise(sums.count, sums.square, used, q.mean)
        turn = random_effects.scale_step(q.effects, q.root, sums.lone, step_size)
        joint = JointSums(sums.gram, sums.cross, sums.groups, sums.lone)
        change, factor, effects = q.solved(prior, learned, joint, concentration / rate, turn)
        effects = random_effects.given(effects, change)
        return MixedEffectsPosterior(
            q.mean + change, factor, concentration, rate, effects, used, q.random_columns
        )

    def _extrapolate(
        self, new: MixedEffectsPosterior, old: MixedEffectsPosterior, momentum: Float[Array, ""]
    ) -> MixedEffectsPosterior:
        mean = push(new.mean, old.mean, momentum)
        return new.replace(mean=mean, effects=random_effects.given(new.effects, mean - new.mean))

    def _divergence(self, posterior: MixedEffectsPosterior) -> Float[Array, ""]:
        joint = posterior.joint_divergence(self.coefficient_prior, posterior.prior.coefficients)
        return joint + self._noise_divergence(posterior)

    def _predict(
        self,
        prepared: _Prepared,
        x: Design,
        log_weights: Float[Array, "K N"],
        **extras: Array,
    ) -> StudentMixture:
        q, rows, groups = prepared.posterior, self._rows(*prepared, x, extras), extras.get(GROUPS)
        noise, parameter = (q.rate / q.concentration)[:, None], rows.shared + rows.own[None]
        # Satterthwaite's degrees of freedom, for a variance that is a sum of two estimates.
        of_groups = random_effects.degrees_of_freedom(q.effects, prepared.root)
        uncertainty = (noise / (noise + parameter)) ** 2 / (2 * q.concentration[:, None])
        uncertainty += (parameter / (noise + parameter)) ** 2 / of_groups
        bad = False if groups is None else not_a_code(self.num_groups)(groups)[None]
        mean = jnp.where(bad, jnp.nan, rows.mean)
        return StudentMixture.from_experts(log_weights, mean, noise, parameter, 1 / uncertainty)

    def _draw(self, posterior: MixedEffectsPosterior, key: Array) -> dict[str, Array]:
        q, keys = posterior, jax.random.split(key, 3)
        noise = gamma.draw(q.concentration, q.rate, keys[1]) ** -0.5
        return q.joint_draw((keys[0], keys[2])) | {"noise_scale": noise}

    def _log_density(self, draw: Draw, block: Block) -> Float[Array, "K N"]:
        shift, variance = self._drawn_effects(draw, block)
        scale = None if variance is None else jnp.sqrt(draw["noise_scale"][:, None] ** 2 + variance)
        return log_normal(draw, block, block.x.linear(draw["coefficients"]) + shift, scale)

    def _unconstrained(
        self, posterior: MixedEffectsPosterior, used: Int[Array, " U"]
    ) -> Unconstrained:
        q, sizes = posterior, posterior.concentration[used]

        def effects(point: Point) -> tuple[dict[str, Array], Array]:
            usual = (sizes * sizes / q.rate[used]).sum()
            return q.effects_at(
                point, used, (sizes * jnp.exp(point["log_precision"])).sum() / usual
            )

        def draw(point: Point) -> Draw:
            noise = self._noise_draw(q, used, point["log_precision"])
            return noise | effects(point)[0]

        def log_prior(point: Point) -> Array:
            learned, (drawn, of_groups) = q.prior.coefficients, effects(point)
            fixed = self.coefficient_prior.log_density(learned, drawn["coefficients"], len(q.mean))
            return fixed + self._noise_log_prior(q, point["log_precision"]) + of_groups

        centre = {"coefficients": q.mean[used], **self._noise_centre(q, used)}
        return Unconstrained(centre | q.effects_centre(), draw, log_prior)
