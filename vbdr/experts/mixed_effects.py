"""Linear-Gaussian experts with random intercepts and slopes for one grouping factor."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from vbdr._base import checks
from vbdr._base.numerics import Values, einsum, identity, push, short_sum
from vbdr._base.pytree import Pytree, static
from vbdr._base.standard import Zero
from vbdr.block import Block, Design, design_widths
from vbdr.data import Data
from vbdr.engine.standardising import Conversions
from vbdr.experts import random_effects
from vbdr.experts.base import check_extra, own_counts, spoiled
from vbdr.experts.coefficients import (
    COEFFICIENT_REPORTS,
    COEFFICIENT_UNITS,
    CoefficientPrior,
    LearnedPrior,
    Moments,
)
from vbdr.experts.floors import floor_for, pulled_in
from vbdr.experts.random_effects import GroupSums, RandomEffects, ScaleSums
from vbdr.experts.scalar_noise import NOISE_REPORTS, NOISE_UNITS, ScalarNoise
from vbdr.experts.standardised import RegressionExperts
from vbdr.families import gamma, gaussian
from vbdr.predictive.mixture import StudentMixture
from vbdr.readings import Sample
from vbdr.units.maps import Units
from vbdr.units.scaled import Reports, joined

GROUPS = "groups"
#: The extra that holds v in its own standard coordinates, where x has been put in others.
RANDOM = "random columns"
_FIRST_UPDATES = 10
_ONE_GROUP = (
    "All rows are in one group, so nothing tells how much groups differ. Random effects need "
    "several groups. For this one alone, use NormalGammaExperts."
)
_SAMPLED_PER_GROUP, _LARGEST_SAMPLE = 8, 2**14


class MixedEffectsPrior(Pytree):
    coefficients: LearnedPrior
    rate: Float[Array, ""]
    noise_floor: Float[Array, ""]


def _of_effects(units: Units, columns: tuple[int, ...]) -> Units:
    return units.replace(x=units.x.of_columns(columns))


class MixedEffectsPosterior(Pytree):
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

    reports: ClassVar[Reports] = (
        COEFFICIENT_REPORTS
        | NOISE_REPORTS
        | {
            "group_effects": lambda q, u: _of_effects(u, q.random_columns).slopes(q.group_effects),
            "group_covariance": lambda q, u: _of_effects(u, q.random_columns).covariance(
                q.group_covariance
            ),
        }
    )

    @property
    def root(self) -> Array:
        """R `[K D, K, D]`, for which the covariance of all the coefficients is Rᵀ R."""
        root = gaussian.root(self.precision_factor)
        return root.reshape(*root.shape[:-1], *self.mean.shape[-2:])

    @property
    def covariance(self) -> Array:
        root = self.root
        return einsum("...skd,...ske->...kde", root, root)

    @property
    def group_effects(self) -> Array:
        return einsum("...pq,...jq->...jp", self.effects.scale, self.effects.mean)

    @property
    def group_covariance(self) -> Array:
        return einsum("...pr,...qr->...pq", self.effects.scale, self.effects.scale)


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


class _Rows(NamedTuple):
    """Each row's x·β_k + v·u. Its variance is `shared` through β, and `own` given β."""

    codes: Int[Array, " N"]
    known: Array
    v: Float[Array, "Q N"]
    absorbed: Float[Array, "K D N"]  # the part of x that the group's effects stand in for
    mean: Float[Array, "K N"]
    shared: Float[Array, "K N"]
    own: Float[Array, " N"]


class MixedEffectsExperts(ScalarNoise, RegressionExperts[MixedEffectsSums, StudentMixture]):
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
        if np.ndim(self.random_columns) != 1 or not len(self.random_columns):
            raise ValueError(
                f"random_columns must list positions in x, as (0,) does: {self.random_columns!r}."
            )
        columns = tuple(checks.count("Each of random_columns", c, 0) for c in self.random_columns)
        if len(set(columns)) < len(columns):
            raise ValueError(f"random_columns names a column twice: {columns}.")
        mean, precision = CoefficientPrior.checked("prior", *self.coefficient_prior)
        self._set(
            num_groups=checks.count("num_groups", self.num_groups),
            random_columns=columns,
            prior_mean=mean,
            prior_precision=precision,
        )

    @property
    def coefficient_prior(self) -> CoefficientPrior:
        return CoefficientPrior(self.prior_mean, self.prior_precision)

    def extra_names(self) -> tuple[str, ...]:
        return (GROUPS,)

    def form(self) -> str:
        return f"the random columns {self.random_columns}"

    def standard_block(self, units: Units | None, block: Block) -> Block:
        if units is None:
            return block
        extras = block.extras | self._standard_extras(units, block.x, block.weights)
        return dataclasses.replace(units.block(block), extras=extras)

    def _standard_extras(
        self, units: Units, x: Design, weights: Array | None = None
    ) -> dict[str, Array]:
        arrays = (None if a is None else self._random_part(a) for a in (x.given, x.remainder))
        own = units.x.of_columns(self.random_columns)
        return {RANDOM: own.design(Design(*arrays), weights).given}  # type: ignore[arg-type]

    def _random_part(self, x: Float[Array, "D N"]) -> Float[Array, "Q N"]:
        return jnp.stack([x[column] for column in self.random_columns])

    def _random(self, x: Design, extras: Mapping[str, Array]) -> Float[Array, "Q N"]:
        return extras[RANDOM] if RANDOM in extras else self._random_part(x.values)

    def draws_in(self, units: Units | None, standard: dict[str, Any]) -> dict[str, Any]:
        draws = super().draws_in(units, standard)
        if units is None:
            return draws
        effects = _of_effects(units, self.random_columns).slopes(draws["group_effects"])
        return draws | {"group_effects": effects}

    def _check_sample(self, sample: Sample, count: int) -> None:
        super()._check_sample(sample, count)
        if (groups := sample.extras[GROUPS]).min() == groups.max() >= 0:
            raise ValueError(_ONE_GROUP)

    def _check(self, data: Data, posterior: MixedEffectsPosterior | None) -> None:
        self._check_noise(data)
        width, last = design_widths(data)[0], self.num_groups - 1
        self.coefficient_prior.check("prior", width)
        if max(self.random_columns) >= width:
            raise ValueError(
                f"random_columns are {self.random_columns}, but x has {width} columns."
            )
        problem = f"is neither a code from 0 to {last} nor −1 for a new group"
        check_extra(data, GROUPS, problem, _not_a_code(self.num_groups))
        if posterior is not None:
            checks.posterior_of(self, posterior, MixedEffectsPosterior)
            checks.columns("x", width, posterior.mean.shape[-1])
            shape = self.num_groups, len(self.random_columns)
            checks.shape("The posterior's group_effects", posterior.effects.mean, shape)
        elif GROUPS not in data.extras:
            raise ValueError("To fit MixedEffectsExperts, give each row's group: Data(groups=...).")
        elif self.num_groups == 1:
            raise ValueError(_ONE_GROUP)

    def check_minibatches(self) -> None:
        raise ValueError(
            "MixedEffectsExperts cannot use minibatches, since a group's effects need all its "
            "rows. Leave out batch_size. For rows that do not fit in memory, pass a stream."
        )

    def sample_size(self, count: int) -> int:
        """Only several rows of a group can tell its effects from a difference between experts."""
        wanted = min(_SAMPLED_PER_GROUP * self.num_groups, _LARGEST_SAMPLE) * (count > 1)
        return max(wanted, super().sample_size(count))

    def row_cost(self, data: Data, count: int) -> int:
        return self._numbers_per_group(data, count) + count**2 * design_widths(data)[0]

    def state_cost(self, data: Data, count: int) -> int:
        joint = (count * design_widths(data)[0]) ** 2
        return joint + self.num_groups * self._numbers_per_group(data, count)

    def _numbers_per_group(self, data: Data, count: int) -> int:
        size = len(self.random_columns)
        return count * size * (design_widths(data)[0] + size + 1)

    def working_response(self, sample: Block) -> Float[Array, " N"]:
        """y less the groups' effects, as one expert finds them."""
        own, _, units = self.opened(joined(None, sample.survey and self.units_from(sample.survey)))
        sample = self.standard_block(units, sample)
        q = own._start(sample, sample.weights[None])
        rows = own._rows(own._prepare(q), sample.x, sample.extras)
        return sample.y - (rows.mean - sample.x.linear(q.mean))[0]

    def _start(self, sample: Block, counts: Float[Array, "K N"]) -> MixedEffectsPosterior:
        """A few updates on the sample, from an even split of the spread into groups and noise."""
        x, floor = sample.x, floor_for(sample, self.resolution, len(counts))
        tame = pulled_in(sample.y)[None]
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

    def _rows(self, prepared: _Prepared, x: Design, extras: Mapping[str, Array]) -> _Rows:
        q, root, groups = prepared.posterior, prepared.root, extras.get(GROUPS)
        groups = jnp.full(x.values.shape[1], -1, jnp.int32) if groups is None else groups
        known = (groups >= 0) & (groups < self.num_groups)
        codes = jnp.where(known, groups, 0).astype(jnp.int32)
        of_group = lambda table: jnp.moveaxis(table.at[codes].get(mode="promise_in_bounds"), 0, -1)
        v = einsum("pq,pn->qn", q.effects.scale, self._random(x, extras))
        seen = jnp.where(known[None], v, 0)
        absorbed = short_sum(of_group(q.effects.coupling) * seen[None, None], 2)
        # As sums of squares, since the expanded quadratic forms cancel when groups are large.
        white = einsum("skd,dn->ksn", root, x.values) - einsum("skd,kdn->sn", root, absorbed)[None]
        left = jnp.where(known[None], short_sum(of_group(q.effects.root) * v[None], 1), v)
        mean = x.linear(q.mean) + short_sum(of_group(q.effects.mean) * seen, 0)[None]
        return _Rows(codes, known, v, absorbed, mean, short_sum(white**2, 1), short_sum(left**2, 0))

    def _errors(
        self, q: MixedEffectsPosterior, rows: _Rows, y: Float[Array, " N"]
    ) -> tuple[Float[Array, "K N"], Float[Array, "K N"]]:
        """The expected squared residual, and the ratio of a new group's variance to the noise's.

        The effects of a row that is a group of its own are integrated out.
        """
        square = (y[None] - rows.mean) ** 2 + rows.shared + jnp.where(rows.known, rows.own, 0)[None]
        ratio = (q.concentration / q.rate)[:, None] * jnp.where(rows.known, 0, rows.own)[None]
        return square, ratio

    def _log_likelihood(self, prepared: _Prepared, block: Block) -> Float[Array, "K N"]:
        q, groups = prepared.posterior, block.extras.get(GROUPS)
        square, ratio = self._errors(q, self._rows(prepared, block.x, block.extras), block.y)
        each = self._expected_log_density(q, square / (1 + ratio)) - jnp.log1p(ratio) / 2
        return (
            each if groups is None else spoiled(each, _not_a_code(self.num_groups)(groups), block)
        )

    def _statistics(
        self, prepared: _Prepared, block: Block, counts: Float[Array, "K N"]
    ) -> MixedEffectsSums:
        q, x = prepared.posterior, block.x.values
        rows = self._rows(prepared, block.x, block.extras)
        (square, ratio), residual = self._errors(q, rows, block.y), block.y[None] - rows.mean
        tau, share = (q.concentration / q.rate)[:, None], 1 / (1 + ratio)
        left = x[None] - rows.absorbed
        return MixedEffectsSums(
            counts.sum(1),
            (counts * share * (share * square + ratio / tau)).sum(1),
            einsum("kdn,ken->kde", (counts * share)[:, None] * left, left),
            block.x.moment(counts * share * residual),
            GroupSums.of(
                self.num_groups, rows.codes, rows.v, x, residual, counts * rows.known[None]
            ),
            ScaleSums.of(rows.v, tau * share, square, jnp.where(rows.known[None], 0, counts)),
        )

    def _update(
        self,
        posterior: MixedEffectsPosterior,
        statistics: MixedEffectsSums,
        step_size: Float[Array, ""],
    ) -> MixedEffectsPosterior:
        """τ and Σ move first, so that the coefficients and effects are the best for them."""
        q, sums, root, prior = posterior, statistics, posterior.root, self.coefficient_prior
        learned = prior.learn(q.prior.coefficients, *_moments(q.mean, root))
        used = self._noise_prior(q.prior.replace(coefficients=learned, rate=self._best_rate(q)))
        concentration, rate = self._noise(sums.count, sums.square, used, q.mean)
        tau, count = concentration / rate, len(q.mean)

        turn = random_effects.scale_step(q.effects, root, sums.lone, step_size)
        effects, precision, gradient = random_effects.eliminate(q.effects, sums.groups, tau, turn)
        own = (tau[:, None, None] * sums.gram)[:, :, None] * identity(count, tau)[:, None, :, None]
        precision += own + prior.precisions(learned, count).stacked(count)
        gradient += tau[:, None] * sums.cross - prior.pull(learned, q.mean)
        factor = gaussian.factorize(precision.reshape(q.mean.size, -1))
        # Where rows are fitted exactly, rounding can leave the difference above indefinite.
        factor = jnp.where(jnp.isnan(factor[-1, -1]), q.precision_factor, factor)
        change = gaussian.solve(factor, gradient.ravel()).reshape(q.mean.shape)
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
        q, root = posterior, posterior.root
        (moments, total), log_det = _moments(q.mean, root), gaussian.log_det(q.precision_factor)
        fixed = self.coefficient_prior.divergence(q.prior.coefficients, moments, log_det, total)
        return fixed + random_effects.divergence(q.effects, root) + self._noise_divergence(q)

    def _predict(
        self,
        prepared: _Prepared,
        x: Design,
        log_weights: Float[Array, "K N"],
        **extras: Array,
    ) -> StudentMixture:
        q, rows, groups = prepared.posterior, self._rows(prepared, x, extras), extras.get(GROUPS)
        noise, parameter = (q.rate / q.concentration)[:, None], rows.shared + rows.own[None]
        # Satterthwaite's degrees of freedom, for a variance that is a sum of two estimates.
        of_groups = random_effects.degrees_of_freedom(q.effects, prepared.root)
        doubt = (noise / (noise + parameter)) ** 2 / (2 * q.concentration[:, None])
        doubt += (parameter / (noise + parameter)) ** 2 / of_groups
        bad = False if groups is None else _not_a_code(self.num_groups)(groups)[None]
        mean = jnp.where(bad, jnp.nan, rows.mean)
        return StudentMixture.from_experts(log_weights, mean, noise, parameter, 1 / doubt)

    def _draw(self, posterior: MixedEffectsPosterior, key: Array) -> dict[str, Array]:
        q, keys = posterior, jax.random.split(key, 3)
        change = gaussian.noise(q.precision_factor, keys[0]).reshape(q.mean.shape)
        return {
            "coefficients": q.mean + change,
            "noise_scale": gamma.draw(q.concentration, q.rate, keys[1]) ** -0.5,
            "group_effects": random_effects.draw(q.effects, change, keys[2]),
        }


def _moments(
    mean: Float[Array, "K D"], root: Float[Array, "S K D"]
) -> tuple[Moments, Float[Array, "D D"]]:
    """Each expert's, and the covariance of their sum."""
    total = root.sum(1)
    return Moments(mean, einsum("skd,ske->kde", root, root)), einsum("sd,se->de", total, total)


@functools.lru_cache(64)  # so that a device compiles each test once
def _not_a_code(num_groups: int) -> Callable[[Values], Values]:
    return lambda codes: (codes < -1) | (codes >= num_groups) | (codes != codes.round())
