"""Experts whose likelihood depends on linear predictors, fitted by non-conjugate message passing.

Each predictor has a Gaussian posterior. With p = ∂ℓ/∂mean and c = −2 ∂ℓ/∂variance for each row,

    Q ← Λ0 + Σ w r c x xᵀ        m ← m + Q⁻¹ [Σ w r p x − Λ0 (m − m0)]

in damped steps (Knowles and Minka, 2011). Random effects enter the first predictor.
"""

import abc
import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from vbdr._base import checks
from vbdr._base.numerics import Values, namespace, push
from vbdr._base.row_checks import check_each_row
from vbdr.block import Block, Design, design_widths
from vbdr.data import EXPOSURE, GROUPS, Data
from vbdr.engine.standardising import Conversions
from vbdr.engine.state import Predictive
from vbdr.engine.unconstrained import Draw, Point, Unconstrained
from vbdr.experts import linked_groups, linked_start, random_effects
from vbdr.experts.base import check_extra, check_scalar_y, own_counts, spoiled
from vbdr.experts.coefficients import (
    COEFFICIENT_UNITS,
    CoefficientPrior,
    Coefficients,
    FirmPrior,
    Moments,
    NewtonSums,
    without_floor,
)
from vbdr.experts.floors import rounding_variance
from vbdr.experts.grouping import (
    GroupedExperts,
    GroupedRows,
    not_a_code,
)
from vbdr.experts.linked_groups import GroupedSums
from vbdr.experts.linked_posterior import GLMMPosterior, GLMPosterior, GLMSums
from vbdr.experts.linked_start import Observations
from vbdr.families import gaussian
from vbdr.families.glm import LOG_DISPERSION, TRIALS, not_a_count
from vbdr.families.likelihood import Family, Needs, Terms
from vbdr.readings import Sample, check_point_masses
from vbdr.units.maps import Survey, Units

OFFSET = "offset"
FURTHER_PRIOR = CoefficientPrior(np.zeros((), np.float32), None)
_FIRST_UPDATES = 10
_SETTLED = 50  # rows for each coefficient
_NOTED = "terms of the likelihood"


class _Prepared(NamedTuple):
    first: Any  # its `Moments`, or with groups the posterior and its root
    further: list[Moments]
    sizes: Float[Array, " K"]
    scales: list[Array]  # a large change in each predictor
    noise_floor: Array | None


class _RowTerms(NamedTuple):
    terms: Terms
    rows: GroupedRows | None
    lone: linked_groups.Lone | None


class LinkedExperts(GroupedExperts[GLMSums, Predictive]):
    """A subclass has the fields `prior_mean` and `prior_precision`, for the first predictor."""

    prior_units: ClassVar[Conversions] = COEFFICIENT_UNITS

    @property
    @abc.abstractmethod
    def likelihood(self) -> Family: ...

    @property
    def further(self) -> tuple[tuple[str, bool], ...]:
        """The name of each further predictor that is learned, and whether it follows x."""
        return ()

    def given_predictors(self) -> list[Array]:
        """The values of those that are not."""
        return []

    @property
    def coefficient_prior(self) -> CoefficientPrior:
        bounded = self.likelihood.range.high < np.inf or TRIALS in self.likelihood.extra_names
        kind = FirmPrior if bounded else CoefficientPrior
        return kind(vars(self)["prior_mean"], vars(self)["prior_precision"])

    def _check_prior(self) -> None:
        mean, precision = CoefficientPrior.checked("prior", *self.coefficient_prior)
        self._set(prior_mean=mean, prior_precision=precision)

    def units_from(self, survey: Survey) -> Units:
        return Units(survey.experts.x)

    # Checks

    def _check(self, data: Data, posterior: GLMPosterior | None) -> None:
        check_scalar_y(self, data)
        check_extra(data, EXPOSURE, "is not positive", _not_positive)
        check_extra(data, TRIALS, "must be a count, but is not", not_a_count)
        for name, values in data.extras.items():
            if name in (OFFSET, *self.likelihood.extra_names):
                checks.shape(name, values, values.shape[:1])
        if lacking := sorted(set(self.likelihood.extra_names) - {TRIALS, *data.extras}):
            raise ValueError(
                f"The family takes {lacking}, which the rows lack. Pass {lacking[0]}=."
            )
        width = design_widths(data)[0]
        self.coefficient_prior.check("prior", width)
        if posterior is not None:
            kinds = (GLMMPosterior,) if self._groups[0] else (GLMPosterior, GLMMPosterior)
            checks.posterior_of(self, posterior, *kinds)
            checks.columns("x", width, posterior.mean.shape[-1])
        if self._groups[0]:
            self._check_groups(data, getattr(posterior, "effects", None))

    def check_y(self, data: Data) -> None:
        for problem, test in self.likelihood.faults().items():
            given = [data.extras.get(name) for name in self.likelihood.extra_names]
            ones = np.broadcast_to(np.int32(1), data.y.shape)
            more = (ones if values is None else values for values in given)
            check_each_row(problem, test, data.y, data.weights, *more)

    def _check_sample(self, sample: Sample, count: int) -> None:
        super()._check_sample(sample, count)
        if count > 1 and not self.likelihood.range.whole:
            check_point_masses(
                sample, "Fit the chance of that value apart, and the other rows here."
            )

    def _linked(self, sample: Sample) -> np.ndarray:
        offset = sample.extras.get(OFFSET, 0) + np.log(sample.extras.get(EXPOSURE, 1))
        return self.likelihood.linked(sample.y, sample.extras) - offset

    def row_cost(self, data: Data, count: int) -> int:
        return super().row_cost(data, count) + count * 8 * (1 + len(self.further))

    def state_cost(self, data: Data, count: int) -> int:
        following = sum(follows for _, follows in self.further)
        return super().state_cost(data, count) + following * count * design_widths(data)[0] ** 2

    # Rows

    def known_arrays(
        self, extras: Mapping[str, Array], like: Array
    ) -> tuple[Array, dict[str, Array]]:
        """What is added to the first predictor, and the arrays that the family reads."""
        read = lambda name, default: extras.get(name, jnp.full_like(like, default)).astype(
            like.dtype
        )
        exposure = read(EXPOSURE, 1)
        offset = read(OFFSET, 0) + jnp.log(jnp.where(exposure > 0, exposure, 1))
        return offset, {name: read(name, 1) for name in self.likelihood.extra_names}

    def observed(self, block: Block) -> Observations:
        offset, extras = self.known_arrays(block.extras, block.y)
        bad = self.likelihood.outside(block.y, extras) | ~(block.extras.get(EXPOSURE, 1) > 0)
        if self._groups[0] and GROUPS in block.extras:
            bad |= not_a_code(self._groups[0])(block.extras[GROUPS])
        return Observations(*self.likelihood.harmless(block.y, extras, ~bad), offset, bad)

    def _further_moments(self, prepared: _Prepared, x: Design) -> tuple[list[Array], list[Array]]:
        pairs = zip(prepared.further, self.further, strict=True)
        both = [q.at(x) if follows else (q.mean, q.covariance[:, 0]) for q, (_, follows) in pairs]
        return [mean for mean, _ in both], [variance for _, variance in both]

    def _row_terms(self, prepared: _Prepared, block: Block) -> _RowTerms:
        if _NOTED in block.extras:
            return cast(_RowTerms, block.extras[_NOTED])
        seen, (means, variances) = self.observed(block), self._further_moments(prepared, block.x)
        family, (y, extras, offset) = self.likelihood, jax.tree.map(lambda a: a[None], seen[:3])
        means += [jnp.asarray(value, y.dtype).reshape(1, 1) for value in self.given_predictors()]
        # An empty expert has large variances, but no rows for which they could matter.
        count = prepared.sizes[:, None]
        ignored = (count < jnp.minimum(count.max(), 1)) | (block.weights == 0)[None]
        settled = (count > _SETTLED * block.x.width) & (not self._groups[0])

        def terms_at(mean: Array, variance: Array, quick: bool = True) -> Terms:
            if prepared.noise_floor is not None:  # or an exact fit would have no dispersion at all
                variance += prepared.noise_floor + rounding_variance((mean + offset) ** 2)
            needs = Needs(prepared.scales, settled, ignored if quick else None)
            return family.terms(y, [mean + offset, *means], [variance, *variances], extras, needs)

        if self._groups[0]:
            rows = self._rows(prepared.first[0], prepared.first[1], block.x, block.extras)
            terms, lone = linked_groups.terms(terms_at, rows, prepared.scales[0])
        else:
            terms, rows, lone = terms_at(*prepared.first.at(block.x)), None, None
        return _RowTerms(
            terms._replace(expected=spoiled(terms.expected, seen.bad, block)), rows, lone
        )

    def _noted(self, prepared: Any, block: Block) -> Block:
        own, standard, units = self.opened(prepared)
        terms: Any = own._row_terms(standard, self.standard_block(units, block))
        return dataclasses.replace(block, extras=block.extras | {_NOTED: terms})

    def _log_likelihood(self, prepared: _Prepared, block: Block) -> Float[Array, "K N"]:
        return self._row_terms(prepared, block).terms.expected

    def _statistics(
        self, prepared: _Prepared, block: Block, counts: Float[Array, "K N"]
    ) -> GLMSums:
        (terms, rows, lone), counts = self._row_terms(prepared, block), without_floor(block, counts)
        designs = [block.x, *(block.x if follows else None for _, follows in self.further)]
        pairs = zip(designs, terms.slopes, terms.curvatures, strict=True)
        first, *further = (NewtonSums.weighted(x, counts * p, counts * h) for x, p, h in pairs)
        if rows is None or lone is None:
            return GLMSums(counts.sum(1), first, tuple(further))
        grouped = linked_groups.sums(self._groups[0], rows, lone, terms, block.x, counts)
        return GLMSums(counts.sum(1), grouped, tuple(further))

    # Steps

    def working_response(self, sample: Block) -> Float[Array, " N"]:
        y = linked_start.working_response(self.likelihood, self.observed(sample))
        return linked_groups.within_groups(y, sample, self._groups[0]) if self._groups[0] else y

    def _start(self, sample: Block, counts: Float[Array, "K N"]) -> GLMPosterior:
        counts, follows = own_counts(sample, counts), [follows for _, follows in self.further]
        family, seen = self.likelihood, self.observed(sample)
        guess = lax.stop_gradient(family.guess(*seen[:3], 0.5))
        first, *further = linked_start.predictors(
            family,
            guess,
            seen,
            sample,
            counts,
            [self.coefficient_prior, *[FURTHER_PRIOR] * len(follows)],
            follows,
            self.given_predictors(),
        )
        floor = (
            None
            if family.range.whole
            else linked_start.noise_floor(guess, seen, sample, len(counts))
        )
        rest = counts.sum(1), tuple(further), self.further, floor
        if not self._groups[0]:
            return GLMPosterior(first.mean, first.precision_factor, first.prior, *rest)
        factor, effects = linked_groups.unknown_effects(first, *self._groups)
        q = GLMMPosterior(first.mean, factor, first.prior, *rest, effects, self._groups[1])

        def update(_: Array, q: GLMPosterior) -> GLMPosterior:
            sums = self._statistics(self._prepare(q), sample, counts)
            return self._update(q, sums, jnp.ones((), counts.dtype))

        # Until the effects are known, the first sweep would take them for differences of experts.
        return lax.fori_loop(0, _FIRST_UPDATES, update, q) if len(counts) > 1 else q

    def _prepare(self, posterior: GLMPosterior) -> _Prepared:
        q, moments = posterior, lambda q: Moments(q.mean, q.covariance)
        first = (q, q.root) if isinstance(q, GLMMPosterior) else moments(q)
        return _Prepared(
            first,
            list(map(moments, q.further)),
            q.count,
            [own.prior.scale for own in (q, *q.further)],
            lax.stop_gradient(q.noise_floor),
        )

    def _update(
        self, posterior: GLMPosterior, statistics: GLMSums, step_size: Float[Array, ""]
    ) -> GLMPosterior:
        def moved(
            prior: CoefficientPrior, q: Coefficients, sums: Any, concave: bool
        ) -> Coefficients:
            sums = sums if concave else prior.definite(q, sums)
            return prior.damped_update(q, sums, step_size, q.prior.scale)

        q, prior, sums = posterior, self.coefficient_prior, statistics.first
        if isinstance(q, GLMMPosterior) and isinstance(sums, GroupedSums):
            first = linked_groups.update(q, prior, q.prior, sums, step_size)
        else:
            first = vars(moved(prior, q, sums, self.likelihood.log_concave))
        further = (
            moved(FURTHER_PRIOR, *pair, False)
            for pair in zip(q.further, statistics.further, strict=True)
        )
        return q.replace(
            **first,
            count=statistics.count,
            noise_floor=lax.stop_gradient(q.noise_floor),
            further=tuple(further),
        )

    def _extrapolate(
        self, new: GLMPosterior, old: GLMPosterior, momentum: Float[Array, ""]
    ) -> GLMPosterior:
        pushed = lambda new, old: new.replace(mean=push(new.mean, old.mean, momentum))
        q = pushed(new, old).replace(further=tuple(map(pushed, new.further, old.further)))
        if not isinstance(q, GLMMPosterior):
            return q
        return q.replace(effects=random_effects.given(q.effects, q.mean - new.mean))

    def _recentre(self, statistics: GLMSums, old: GLMPosterior, new: GLMPosterior) -> GLMSums:
        moved = lambda sums, old, new: sums.moved(new.mean - old.mean)
        further = tuple(map(moved, statistics.further, old.further, new.further))
        return statistics.replace(first=moved(statistics.first, old, new), further=further)

    def _divergence(self, posterior: GLMPosterior) -> Float[Array, ""]:
        q, prior = posterior, self.coefficient_prior
        further = sum(map(FURTHER_PRIOR.divergence_of, q.further))
        if isinstance(q, GLMMPosterior):
            return q.joint_divergence(prior, q.prior) + further
        return prior.divergence_of(q) + further

    def _first_moments(
        self, prepared: _Prepared, x: Design, extras: Mapping[str, Array]
    ) -> tuple[Float[Array, "K N"], Float[Array, "K N"], Array | float]:
        """For a prediction: the mean, and the variances from the coefficients and the group."""
        offset = self.known_arrays(extras, x.values[0])[0][None]
        if not self._groups[0]:
            mean, variance = prepared.first.at(x)
            return mean + offset, variance, 0.0
        rows = self._rows(prepared.first[0], prepared.first[1], x, extras)
        bad = not_a_code(self._groups[0])(extras[GROUPS])[None] if GROUPS in extras else False
        return jnp.where(bad, jnp.nan, rows.mean + offset), rows.shared, rows.own[None]

    # Draws

    def _draw(self, posterior: GLMPosterior, key: Array) -> dict[str, Array]:
        q, keys = posterior, jax.random.split(key, 2 + len(self.further))
        drawn = lambda q, key: q.mean + gaussian.noise(q.precision_factor, key)
        further = list(map(drawn, q.further, keys[2:]))
        if isinstance(q, GLMMPosterior):
            return self.named(q.joint_draw((keys[0], keys[1])), further)
        return self.named({"coefficients": drawn(q, keys[0])}, further)

    def _log_density(self, draw: Draw, block: Block) -> Float[Array, "K N"]:
        def further(name: str, follows: bool) -> Array:
            if follows:
                return block.x.linear(draw[f"{name}_coefficients"])
            return (jnp.log(draw["dispersion"]) if name == LOG_DISPERSION else draw[name])[:, None]

        y, extras, offset = jax.tree.map(lambda array: array[None], self.observed(block)[:3])
        shift, variance = self._drawn_effects(draw, block) if self._groups[0] else (0, None)
        etas = [block.x.linear(draw["coefficients"]) + (offset + shift)]
        etas += [further(*each) for each in self.further]
        etas += [jnp.asarray(value, y.dtype).reshape(1, 1) for value in self.given_predictors()]
        if variance is None:
            return self.likelihood.log_density(y, etas, extras)
        return self.likelihood.log_marginal(y, etas, variance, extras)

    def _unconstrained(self, posterior: GLMPosterior, used: Int[Array, " U"]) -> Unconstrained:
        q, count = posterior, len(posterior.mean)
        centre = {"coefficients": q.mean[used], "further": [own.mean[used] for own in q.further]}
        first: Any = lambda point: ({"coefficients": point["coefficients"]}, 0)
        if isinstance(q, GLMMPosterior) and self._groups[0]:
            centre, first = centre | q.effects_centre(), lambda point: q.effects_at(point, used)

        def log_prior(point: Point) -> Array:
            (drawn, total), pairs = first(point), zip(q.further, point["further"], strict=True)
            total += self.coefficient_prior.log_density(q.prior, drawn["coefficients"], count)
            return total + sum(FURTHER_PRIOR.log_density(p.prior, own, count) for p, own in pairs)

        draw = lambda point: self.named(first(point)[0], point["further"])
        return Unconstrained(centre, draw, log_prior)

    def named(self, first: dict[str, Any], further: list[Any]) -> dict[str, Any]:
        """Draws in standard coordinates, with any leading axes, from each predictor's."""
        draws, like = dict(first), first["coefficients"][..., 0]
        xp = namespace(like)
        for (name, follows), values in zip(self.further, further, strict=True):
            draws[f"{name}_coefficients" if follows else name] = (
                values if follows else values[..., 0]
            )
        for value in self.given_predictors():
            draws[LOG_DISPERSION] = xp.full_like(like, value)
        if LOG_DISPERSION in draws:
            draws["dispersion"] = xp.exp(draws.pop(LOG_DISPERSION))
        return draws

    def draws_in(self, units: Units | None, standard: dict[str, Any]) -> dict[str, Any]:
        draws = dict(super().draws_in(units, standard))
        for name, follows in self.further:
            if follows and units is not None:
                draws[f"{name}_coefficients"] = units.coefficients(draws[f"{name}_coefficients"])
        ratios = self.likelihood.ratios
        return draws if ratios is None else draws | {ratios: jnp.exp(draws["coefficients"])}


def _not_positive(values: Values) -> Values:
    return values <= 0
