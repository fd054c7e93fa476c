"""What experts with random effects share, whatever their likelihood."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from vbdr._base import checks, linalg
from vbdr._base.numerics import Values, einsum, identity, short_sum
from vbdr.block import Block, Design, design_widths
from vbdr.data import GROUPS, Data
from vbdr.engine.state import Predictive, Sums
from vbdr.engine.unconstrained import LATENT, Draw, Point
from vbdr.experts import random_effects
from vbdr.experts.base import check_extra
from vbdr.experts.coefficients import CoefficientPrior, LearnedPrior, Moments
from vbdr.experts.random_effects import GroupSums, RandomEffects, ScaleSums
from vbdr.experts.standardised import RegressionExperts
from vbdr.families import gaussian
from vbdr.readings import Sample
from vbdr.units.maps import Units
from vbdr.units.scaled import Reports

#: The extra that holds v in its own standard coordinates, where x has been put in others.
RANDOM = "random columns"
#: An extra that is there if no row is a group of its own, so that no work is done for such rows.
ALL_KNOWN = "all groups are known"
_ONE_GROUP = (
    "All rows are in one group, so nothing tells how much groups differ. Random effects need "
    "several groups. For this one alone, use experts without them."
)
_SAMPLED_PER_GROUP, _LARGEST_SAMPLE = 8, 2**14


def _of_effects(units: Units, columns: tuple[int, ...]) -> Units:
    return units.replace(x=units.x.of_columns(columns))


GROUP_REPORTS: Reports = {
    "group_effects": lambda q, u: _of_effects(u, q.random_columns).slopes(q.group_effects),
    "group_covariance": lambda q, u: _of_effects(u, q.random_columns).covariance(
        q.group_covariance
    ),
}


class JointGaussian:
    """For a posterior that is one Gaussian over all coefficients and all groups' effects."""

    mean: Any
    precision_factor: Any
    effects: Any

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

    def moments(self) -> tuple[Moments, Float[Array, "D D"]]:
        """Each expert's, and the covariance of their sum."""
        total = self.root.sum(1)
        return Moments(self.mean, self.covariance), einsum("sd,se->de", total, total)

    def joint_divergence(self, prior: CoefficientPrior, learned: LearnedPrior) -> Float[Array, ""]:
        (moments, total), log_det = self.moments(), gaussian.log_det(self.precision_factor)
        fixed = prior.divergence(learned, moments, log_det, total)
        return fixed + random_effects.divergence(self.effects, self.root)

    def solved(
        self,
        prior: CoefficientPrior,
        learned: LearnedPrior,
        sums: "JointSums",
        weights: Float[Array, " K"],
        turn: Float[Array, "Q Q"],
    ) -> tuple[Float[Array, "K D"], Float[Array, "S S"], RandomEffects]:
        """Newton's change of the mean, the precision's factor, and the effects before that change.

        Each expert's sums count `weights` times. All are the best for L `turn`, the next L.

        With c = w r a/b, and x̃ the row's x in its expert's block of the stacked coefficients,

            C_j = (Σ⁻¹ + Σ_j c u uᵀ)⁻¹        B_j = Σ_j c x̃ uᵀ
            Q = Λ0 + Σ c x̃ x̃ᵀ − Σ_groups B_j C_j B_jᵀ

        where u holds the columns that have effects, and Σ_j runs over group j's rows.
        """
        effects, precision, gradient = random_effects.eliminate(
            self.effects, sums.groups, weights, turn
        )
        count, own = len(weights), weights[:, None, None] * sums.gram
        precision += own[:, :, None] * identity(count, own)[:, None, :, None]
        precision += prior.precisions(learned, count).stacked(count)
        gradient += weights[:, None] * sums.cross - prior.pull(learned, self.mean)
        factor = gaussian.factorize(precision.reshape(self.mean.size, -1))
        # Where rows are fitted exactly, rounding can leave the difference above indefinite.
        factor = jnp.where(jnp.isnan(factor[-1, -1]), self.precision_factor, factor)
        return gaussian.solve(factor, gradient.ravel()).reshape(self.mean.shape), factor, effects

    def joint_draw(self, keys: tuple[Array, Array]) -> dict[str, Array]:
        change = gaussian.noise(self.precision_factor, keys[0]).reshape(self.mean.shape)
        effects = random_effects.draw(self.effects, change, keys[1])
        of_groups = {"group_effects": effects, "group_covariance": self.group_covariance}
        return {"coefficients": self.mean + change, **of_groups}

    def effects_centre(self) -> Point:
        white, size = jnp.zeros_like(self.effects.mean), len(self.effects.unit)
        return {"group_scale": jnp.zeros(size * (size + 1) // 2, white.dtype), LATENT: white}

    def effects_at(
        self, point: Point, used: Int[Array, " U"], sharpening: Array | float = 1.0
    ) -> tuple[dict[str, Array], Array]:
        """The coefficients, the effects and Σ by name, with the last two's log prior.

        The part of the coefficients' spread that comes from the groups grows with Σ, which makes a
        funnel. So the point's own coefficients are stretched by that much.
        """
        own, mean = self.effects.replace(coupling=self.effects.coupling[:, used]), self.mean[used]
        root = self.root[:, used].reshape(-1, mean.size)
        factor = gaussian.factorize(einsum("sa,sb->ab", root, root))
        through = einsum("jaq,ab->jqb", own.coupling.reshape(len(own.mean), mean.size, -1), factor)
        shares, axes = linalg.eigh(einsum("jqa,jqb->ab", through, through))
        growth = jnp.exp(2 * point["group_scale"][: len(own.unit)]).mean()
        stretch = jnp.sqrt(1 + jnp.clip(shares, 0, 0.99) * (growth - 1))
        change = (point["coefficients"] - mean).ravel()
        white = einsum("ac,ab,b->c", axes, gaussian.root(factor), change)
        change += einsum("ab,bc,c->a", factor, axes, (stretch - 1) * white)
        change = change.reshape(mean.shape)
        draw, log_prior = random_effects.at_point(
            own, change, point["group_scale"], point[LATENT], sharpening
        )
        return draw | {"coefficients": mean + change}, log_prior + jnp.log(stretch).sum()


class JointSums(NamedTuple):
    """Where each row has a slope p and a curvature h in its predictor."""

    gram: Float[Array, "K D D"]  # Σ w r h d dᵀ, where d is what the group's effects leave of x
    cross: Float[Array, "K D"]  # Σ w r p x
    groups: GroupSums
    lone: ScaleSums


class GroupedRows(NamedTuple):
    """Each row's x·β_k + v·u. Its variance is `shared` through β, and `own` given β."""

    codes: Int[Array, " N"]
    known: Bool[Array, " N"]
    v: Float[Array, "Q N"]
    absorbed: Float[Array, "K D N"]  # the part of x that the group's effects stand in for
    mean: Float[Array, "K N"]
    shared: Float[Array, "K N"]
    own: Float[Array, " N"]

    def sums(
        self, num_groups: int, x: Design, slope: Array, curvature: Array, lone: ScaleSums
    ) -> JointSums:
        """From each row's weighted slope and curvature, `[K, rows]`."""
        left, known = x.values[None] - self.absorbed, self.known[None]
        groups = GroupSums.of(
            num_groups, self.codes, self.v, x.values, slope * known, curvature * known
        )
        gram = einsum("kdn,ken->kde", curvature[:, None] * left, left)
        return JointSums(gram, x.moment(slope), groups, lone)


class GroupedExperts(RegressionExperts[Sums, Predictive]):
    """A subclass has the fields `num_groups` and `random_columns`. None means no random effects."""

    @property
    def _groups(self) -> tuple[int, tuple[int, ...]]:
        """How many there are, which may be none, and the columns that have effects."""
        return vars(self).get("num_groups") or 0, vars(self).get("random_columns", ())

    def _check_grouping(self) -> None:
        """For `__post_init__`."""
        count, columns = vars(self)["num_groups"], vars(self)["random_columns"]
        if np.ndim(columns) != 1 or not len(columns):
            raise ValueError(f"random_columns must list positions in x, as (0,) does: {columns!r}.")
        columns = tuple(checks.count("Each of random_columns", c, 0) for c in columns)
        if len(set(columns)) < len(columns):
            raise ValueError(f"random_columns names a column twice: {columns}.")
        self._set(num_groups=checks.count("num_groups", count), random_columns=columns)

    def form(self) -> str:
        return f"the random columns {self._groups[1]}" if self._groups[0] else ""

    def standard_block(self, units: Units | None, block: Block) -> Block:
        if units is None:
            return block
        extras = block.extras | self._standard_extras(units, block.x, block.weights)
        return dataclasses.replace(units.block(block), extras=extras)

    def _standard_extras(
        self, units: Units, x: Design, weights: Array | None = None
    ) -> dict[str, Array]:
        if not self._groups[0]:
            return {}
        arrays = (None if a is None else self._random_part(a) for a in (x.given, x.remainder))
        own = units.x.of_columns(self._groups[1])
        return {RANDOM: own.design(Design(*arrays), weights).given}  # type: ignore[arg-type]

    def _random_part(self, x: Float[Array, "D N"]) -> Float[Array, "Q N"]:
        return jnp.stack([x[column] for column in self._groups[1]])

    def draws_in(self, units: Units | None, standard: dict[str, Any]) -> dict[str, Any]:
        draws = super().draws_in(units, standard)
        if units is None or not self._groups[0]:
            return draws
        own = _of_effects(units, self._groups[1])
        return draws | {
            "group_effects": own.slopes(draws["group_effects"]),
            "group_covariance": own.covariance(draws["group_covariance"]),
        }

    def _drawn_effects(
        self, draw: Draw, block: Block
    ) -> tuple[Float[Array, "1 N"], Float[Array, "1 N"] | None]:
        """What each row's group adds, and the variance of that if it is a group of its own."""
        extras = block.extras
        v = extras[RANDOM] if RANDOM in extras else self._random_part(block.x.values)
        groups = extras.get(GROUPS, jnp.full(v.shape[1], -1, jnp.int32))
        codes, known = codes_of(groups, self._groups[0])
        own = draw["group_effects"].T.at[:, codes].get(mode="promise_in_bounds")
        shift = short_sum(own * (v * known[None]), 0)[None]
        if ALL_KNOWN in extras:
            return shift, None
        return shift, (~known * einsum("pn,pq,qn->n", v, draw["group_covariance"], v))[None]

    def _check_sample(self, sample: Sample, count: int) -> None:
        super()._check_sample(sample, count)
        if self._groups[0] and (groups := sample.extras[GROUPS]).min() == groups.max() >= 0:
            raise ValueError(_ONE_GROUP)

    def _check_groups(self, data: Data, effects: RandomEffects | None) -> None:
        """`effects` are those of any posterior."""
        (count, columns), width = self._groups, design_widths(data)[0]
        if max(columns) >= width:
            raise ValueError(f"random_columns are {columns}, but x has {width} columns.")
        check_codes(data, count)
        if effects is not None:
            checks.shape("The posterior's group_effects", effects.mean, (count, len(columns)))
        elif GROUPS not in data.extras:
            name = type(self).__name__
            raise ValueError(f"To fit {name}, give each row's group: Data(groups=...).")
        elif count == 1:
            raise ValueError(_ONE_GROUP)

    def check_minibatches(self) -> None:
        if self._groups[0]:
            raise ValueError(
                f"{type(self).__name__} cannot use minibatches, since a group's effects need all "
                "its rows. Leave out batch_size. For rows that do not fit in memory, pass a stream."
            )

    def sample_size(self, count: int) -> int:
        """Only several rows of a group can tell its effects from a difference between experts."""
        return max(rows_for_groups(self._groups[0]) * (count > 1), super().sample_size(count))

    def row_cost(self, data: Data, count: int) -> int:
        shared = count**2 * design_widths(data)[0]
        return (self._numbers_per_group(data, count) + shared) * bool(self._groups[0])

    def state_cost(self, data: Data, count: int) -> int:
        joint = (count * design_widths(data)[0]) ** 2 * bool(self._groups[0])
        return joint + self._groups[0] * self._numbers_per_group(data, count)

    def _numbers_per_group(self, data: Data, count: int) -> int:
        size = len(self._groups[1])
        return count * size * (design_widths(data)[0] + size + 1)

    def _rows(
        self, q: JointGaussian, root: Float[Array, "S K D"], x: Design, extras: Mapping[str, Array]
    ) -> GroupedRows:
        groups = extras.get(GROUPS, jnp.full(x.values.shape[1], -1, jnp.int32))
        codes, known = codes_of(groups, self._groups[0])
        of_group = lambda table: jnp.moveaxis(table.at[codes].get(mode="promise_in_bounds"), 0, -1)
        columns = extras[RANDOM] if RANDOM in extras else self._random_part(x.values)
        v = einsum("pq,pn->qn", q.effects.scale, columns)
        seen = jnp.where(known[None], v, 0)
        absorbed = short_sum(of_group(q.effects.coupling) * seen[None, None], 2)
        # As sums of squares, since the expanded quadratic forms cancel when groups are large.
        white = einsum("skd,dn->ksn", root, x.values) - einsum("skd,kdn->sn", root, absorbed)[None]
        left = jnp.where(known[None], short_sum(of_group(q.effects.root) * v[None], 1), v)
        mean = x.linear(q.mean) + short_sum(of_group(q.effects.mean) * seen, 0)[None]
        shared, own = short_sum(white**2, 1), short_sum(left**2, 0)
        return GroupedRows(codes, known, v, absorbed, mean, shared, own)


def rows_for_groups(num_groups: int) -> int:
    """In a sample that is to hold several of each."""
    return min(_SAMPLED_PER_GROUP * num_groups, _LARGEST_SAMPLE)


def codes_of(groups: Array, num_groups: int) -> tuple[Int[Array, " N"], Bool[Array, " N"]]:
    """Codes that are safe to look up, and whether each is a known group's."""
    known = (groups >= 0) & (groups < num_groups)
    return jnp.where(known, groups, 0).astype(jnp.int32), known


def check_codes(data: Data, num_groups: int) -> None:
    problem = f"is neither a code from 0 to {num_groups - 1} nor −1 for a new group"
    check_extra(data, GROUPS, problem, not_a_code(num_groups))


@functools.lru_cache(64)  # so that a device compiles each test once
def not_a_code(num_groups: int) -> Callable[[Values], Values]:
    return lambda codes: (codes < -1) | (codes >= num_groups) | (codes != codes.round())
