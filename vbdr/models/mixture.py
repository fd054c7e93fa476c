"""A mixture is a gate and experts. Any gate works with any experts."""

import abc
import dataclasses
from typing import Any, ClassVar, Generic, cast

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int
from typing_extensions import TypeVar

from vbdr import readings
from vbdr._base import checks
from vbdr._base.numerics import softmax_and_lse
from vbdr._base.pytree import Pytree, float_type
from vbdr._base.rowwise import map_rows
from vbdr.block import Block, Design, condensed, design_widths, packs
from vbdr.data import GROUPS, UPPER, Data
from vbdr.engine.model import Model
from vbdr.engine.standardising import Standardising
from vbdr.engine.state import Predictive
from vbdr.experts.base import Experts
from vbdr.experts.grouping import check_codes, rows_for_groups
from vbdr.gates.base import Gate
from vbdr.models import classes
from vbdr.models.births import best_newborn, gate_with_newborn
from vbdr.models.classes import Scores
from vbdr.models.merging import merge_targets
from vbdr.models.splitting import split_shares
from vbdr.models.starts.coordinates import pilot_rows
from vbdr.models.starts.pilot import PilotRows
from vbdr.models.starts.trimming import trimmed
from vbdr.predictive.base import row_leaves, with_row_leaves
from vbdr.schema import Remembering
from vbdr.units.scaled import Scaled

_ROWS_PER_COEFFICIENT = 16  # in the sample that a large fit begins on
_LEAST_BIRTH = 8.0  # nats

OfGate = TypeVar("OfGate", default=Any)
OfExperts = TypeVar("OfExperts", default=Any)


class MixturePosterior(Remembering, Generic[OfGate, OfExperts]):
    """With one class for each group, `classes` holds each group's probabilities, `[J, K]`."""

    gate: OfGate
    experts: OfExperts
    classes: Any = None  # once prepared, the sums of any first pass


class MixtureSums(Pytree, Generic[OfGate, OfExperts]):
    data_term: Float[Array, ""]  # without `log_jacobian`
    gate: OfGate
    experts: OfExperts
    log_jacobian: Float[Array, ""] | None = None
    classes: Float[Array, "J K"] | None = None


def _with_one_basis(both: MixturePosterior) -> MixturePosterior:
    """Parts that were fitted to one design have equal bases. As one, a block needs it only once."""
    gate, experts = both.gate, both.experts
    if not (isinstance(gate, Scaled) and isinstance(experts, Scaled) and gate.units.shares_x):
        return both
    if (gate.units.x.mixing is None) != (experts.units.x.mixing is None):
        return both
    return both.replace(gate=gate.replace(units=gate.units.replace(x=experts.units.x)))


def _designs(
    both: MixturePosterior, x: Design, gate_x: Design, weights: Array | None = None
) -> tuple[Design, Design]:
    """The experts' and the gate's, each standardised once for all that the parts do with it."""
    shared = gate_x is x
    if isinstance(both.experts, Scaled):
        x = both.experts.units.x.noted_on(x, weights)
    gate_x = x if shared else gate_x
    if isinstance(both.gate, Scaled):
        gate_x = both.gate.units.x.noted_on(gate_x, weights)
    return gate_x if shared else x, gate_x


class Mixture(Model[MixturePosterior, MixtureSums, MixturePosterior, Predictive]):
    """The mathematics that all mixtures share."""

    default_restarts: ClassVar[int] = 4

    @abc.abstractmethod
    def parts(self) -> tuple[int, Gate, Experts]:
        """K, the gate and the experts."""

    def _num_groups(self) -> int:
        """Of which each has one class. With none, each row has its own."""
        return 0

    def check(self, data: Data, posterior: MixturePosterior | None = None) -> None:
        count, gate, experts = self.parts()
        if posterior is not None:
            checks.posterior_of(self, posterior, MixturePosterior)
            held = jax.tree.leaves(posterior.experts)[0].shape[0]
            if held != count:
                raise ValueError(f"posterior has {held} components, but the model has {count}.")
        if groups := self._num_groups():
            check_codes(data, groups)
            if vars(experts).get("num_groups") not in (None, groups):
                raise ValueError(
                    "The model and its experts read one groups=, so give both one num_groups."
                )
            checks.shape(
                "The posterior's classes", getattr(posterior, "classes", None), (groups, count)
            )
        experts.check(data, posterior and posterior.experts)
        gate.check(data, posterior and posterior.gate)

    def check_y(self, data: Data) -> None:
        for part in self.parts()[1:]:
            part.check_y(data)
        if self._num_groups():
            classes.check_rows(data, self.parts()[1].follows_x)

    def _check_sample(self, sample: readings.Sample) -> None:
        count, gate, experts = self.parts()
        readings.check_weights(sample)
        g = sample.x if sample.gate_x is None else sample.gate_x
        if self._num_groups() and gate.follows_x and g is not None:
            classes.check_gate_columns(g, sample.extras[GROUPS], sample.gate_x is not None)
        experts._check_sample(sample, count)

    def _standardises(self) -> bool:
        return any(isinstance(part, Standardising) for part in self.parts()[1:])

    def required_names(self) -> tuple[str, ...]:
        return tuple(name for part in self.parts()[1:] for name in part.required_names())

    def form(self) -> str:
        own = "one class for each group" * bool(self._num_groups())
        return " and ".join(filter(None, (*(part.form() for part in self.parts()[1:]), own)))

    def check_minibatches(self) -> None:
        if self._num_groups():
            raise ValueError(
                "With num_groups there are no minibatches, since a group's class needs all its "
                "rows. Leave out batch_size. For rows that do not fit in memory, pass a stream."
            )
        for part in self.parts()[1:]:
            part.check_minibatches()

    def extra_names(self) -> tuple[str, ...]:
        _, gate, experts = self.parts()
        # The ends of y are the experts' to read.
        names = *(name for name in gate.extra_names() if name != UPPER), *experts.extra_names()
        return names + (GROUPS,) * bool(self._num_groups() and GROUPS not in names)

    def event_shape(self, posterior: MixturePosterior) -> tuple[int, ...]:
        checks.posterior_of(self, posterior, MixturePosterior)
        return self.parts()[2].event_shape(posterior.experts)

    def sample_size(self) -> int:
        count, _, experts = self.parts()
        return max(1024, experts.sample_size(count), rows_for_groups(self._num_groups()))

    def row_cost(self, data: Data) -> int:
        count, _, experts = self.parts()
        designs = [array.shape[1] for array in (data.x, data.gate_x) if array is not None]
        products = sum(d * (d + 1) // 2 if packs(d, count) else d * count for d in designs)
        responses = count * (3 + 2 * data.y.size // data.num_rows)
        return products + responses + experts.row_cost(data, count)

    def state_cost(self, data: Data) -> int:
        count, _, experts = self.parts()
        widths = (*design_widths(data), data.y.size // data.num_rows)
        own = sum(width**2 for width in widths) + self._num_groups()
        return count * own + experts.state_cost(data, count)

    def count_components(self) -> int:
        return self.parts()[0]

    def start(self, sample: Block, key: Array) -> MixturePosterior:
        _, gate, experts = self.parts()
        shares = own = cast(Array, sample.responsibilities)
        if experts.heavy_tailed:
            own = trimmed(*lax.stop_gradient((self._as_lines(sample)[1], shares)))
        gated, groups = self._for_gate(sample), self._num_groups()
        return MixturePosterior(
            gate.start(gated, shares * gated.weights[None]),
            experts.start(sample, own * sample.weights[None]),
            jnp.zeros((groups, len(shares)), sample.weights.dtype) if groups else None,
        )

    def _for_gate(self, sample: Block) -> Block:
        return classes.for_gate(self._num_groups(), sample) if self._num_groups() else sample

    def _as_lines(self, sample: Block) -> tuple[Block, PilotRows]:
        """The sample in standard coordinates, with a y in which each expert is roughly a line."""
        _, gate, experts = self.parts()
        y = experts.working_response(sample)
        for units in filter(None, sample.survey or ()):
            sample = units.replace(y=None).block(sample)
        sample = dataclasses.replace(sample, y=y)
        rows = pilot_rows(sample, gate.follows_x, experts.heavy_tailed)
        if self._num_groups():
            rows = rows._replace(groups=classes.first_places(self._num_groups(), sample))
        return sample, rows

    def prepare(self, posterior: MixturePosterior) -> MixturePosterior:
        _, gate, experts = self.parts()
        return MixturePosterior(gate.prepare(posterior.gate), experts.prepare(posterior.experts))

    def _own_scores(self, prepared: MixturePosterior, block: Block) -> Scores:
        count, gate, experts = self.parts()
        terms = [gate.logits(prepared.gate, block), experts.log_likelihood(prepared.experts, block)]
        chex.assert_shape(terms, (count, len(block.weights)))
        return Scores(terms[0], terms[1], block.weights)

    def _standard_scores(self, prepared: MixturePosterior, block: Block) -> Scores:
        """Without the log Jacobian, which in a group's sum would round the rest away."""
        rows, each = (
            self._own_scores(prepared, block),
            self.parts()[2]._log_jacobian(prepared.experts, block),
        )
        return (
            rows if each is None else rows._replace(log_likelihood=rows.log_likelihood - each[None])
        )

    def _has_first_pass(self) -> bool:
        return bool(self._num_groups())

    def _first_pass(self, prepared: MixturePosterior, block: Block) -> Float[Array, "J C"]:
        return classes.first_pass(self._num_groups(), block, self._standard_scores(prepared, block))

    def _after_first_pass(self, prepared: MixturePosterior, sums: Any) -> MixturePosterior:
        return prepared.replace(classes=sums)

    def _scores(self, prepared: MixturePosterior, block: Block) -> Scores:
        """Before any first pass, the block is taken to hold all of each group's rows."""
        if not self._num_groups():
            return self._own_scores(prepared, block)
        totals = self._first_pass(prepared, block) if prepared.classes is None else prepared.classes
        return classes.pooled(totals, block, self._standard_scores(prepared, block))

    def _sample_scores(self, posterior: MixturePosterior, sample: Block) -> Scores:
        """Of the distinct rows. A group's rows in a sample are all that is known of it."""
        if self._num_groups():
            sample = dataclasses.replace(sample, weights=jnp.minimum(sample.weights, 1))
        return self._scores(self.prepare(posterior), condensed(sample))

    def responsibilities(self, prepared: MixturePosterior, block: Block) -> Float[Array, "K N"]:
        """r_nk = softmax_k(ℓ_nk + M_nk), the best q(z_n = k)."""
        return softmax_and_lse(self._scores(prepared, block).joint)[0]

    def statistics(self, prepared: MixturePosterior, block: Block) -> MixtureSums:
        """One block's share of a sweep: the parts' sums under the counts w_n r_nk, and

            data_term = Σ_n w_n [lse_k(ℓ_nk + M_nk) − B_n].

        The responsibilities are at their optimum, so they are never stored.
        """
        (_, gate, experts), groups = self.parts(), self._num_groups()
        prepared = _with_one_basis(prepared)
        x, gate_x = _designs(prepared, block.x, block.gate_x, block.weights)
        block = experts._noted(prepared.experts, dataclasses.replace(block, x=x, gate_x=gate_x))
        scores = self._scores(prepared, block)
        shares, evidence = softmax_and_lse(scores.joint)
        if block.responsibilities is not None:
            shares = block.responsibilities
        gated, counts = (
            dataclasses.replace(block, weights=scores.weights),
            shares * scores.weights[None],
        )
        normaliser, gate_sums = gate.statistics(prepared.gate, gated, counts)
        sums = experts.statistics(prepared.experts, block, shares * block.weights[None])
        each = experts._log_jacobian(prepared.experts, block)
        if each is not None and not groups:
            evidence -= each
        return MixtureSums(
            (scores.weights * (evidence - normaliser)).sum(),
            gate_sums,
            sums,
            None if each is None else (block.weights * each).sum(),
            classes.group_sums(groups, block, counts) if groups else None,
        )

    def _objective_parts(
        self, posterior: MixturePosterior, statistics: MixtureSums
    ) -> tuple[Array, Array | None]:
        _, gate, experts = self.parts()
        divergence = gate.divergence(posterior.gate) + experts.divergence(posterior.experts)
        return statistics.data_term - divergence, statistics.log_jacobian

    def objective(self, posterior: MixturePosterior, statistics: MixtureSums) -> Float[Array, ""]:
        """ELBO = Σ_n w_n [lse_k(ℓ_nk + M_nk) − B_n] − KL(gate) − KL(experts).

        The sum is the `data_term` of a sweep under `posterior`. In standard coordinates each exact
        y adds its Jacobian, −w_n ln s.
        """
        standard, jacobian = Mixture._objective_parts(self, posterior, statistics)
        return standard if jacobian is None else standard + jacobian

    def update(
        self, posterior: MixturePosterior, statistics: MixtureSums, step_size: Float[Array, ""]
    ) -> MixturePosterior:
        """q(γ) and q(β, τ) move to their optima given r, or `step_size` of the way if damped.

        Both read the sums of one sweep, and neither depends on the other.
        """
        _, gate, experts = self.parts()
        posterior = _with_one_basis(posterior)
        return MixturePosterior(
            gate.update(posterior.gate, statistics.gate, step_size),
            experts.update(posterior.experts, statistics.experts, step_size),
            statistics.classes,
        )

    def extrapolate(
        self, new: MixturePosterior, old: MixturePosterior, momentum: Float[Array, ""]
    ) -> MixturePosterior:
        _, gate, experts = self.parts()
        return MixturePosterior(
            gate.extrapolate(new.gate, old.gate, momentum),
            experts.extrapolate(new.experts, old.experts, momentum),
            new.classes,
        )

    def can_merge(self) -> bool:
        count, gate, _ = self.parts()
        return count > 1 and gate.can_merge()

    def propose_merge(
        self,
        posterior: MixturePosterior,
        sample: Block,
        allowance: Float[Array, ""],
        attempt: Int[Array, ""],
    ) -> tuple[MixturePosterior, Array]:
        count, gate, _ = self.parts()
        if not gate.can_merge():
            return posterior, jnp.asarray(False)
        scores, gated = self._sample_scores(posterior, sample), self._for_gate(sample)
        size = sample.y.size // len(sample.weights)
        cost = (sample.gate_x.width + sample.x.width * size) / 2
        targets = merge_targets(*scores, gated.weights[0], cost, size, allowance, attempt)
        found = (targets != jnp.arange(count)).any()
        merge = lambda q: gate.merge(q, gated, targets)
        return posterior.replace(gate=lax.cond(found, merge, lambda q: q, posterior.gate)), found

    def can_split(self) -> bool:
        return self.parts()[0] > 1

    def propose_split(
        self, posterior: MixturePosterior, sample: Block
    ) -> tuple[Float[Array, "K N"], Array]:
        rows, joint = self._as_lines(sample)[1], self._sample_scores(posterior, sample).joint
        if (copies := sample._copies) is None:
            return split_shares(rows, joint)
        shares, found = split_shares(rows.condensed(copies), joint)
        return shares[:, copies.original], found

    def first_rows(self, data: Data) -> int | None:
        try:
            self.check_minibatches()
        except ValueError:  # then no sample can stand for the rows
            return None
        widest = max(*design_widths(data), data.y.size // data.num_rows)
        return max(self.sample_size(), _ROWS_PER_COEFFICIENT * self.state_cost(data) // widest)

    def row_scores(self, prepared: MixturePosterior, block: Block) -> Float[Array, " N"]:
        scores = self._own_scores(prepared, block)
        return softmax_and_lse(scores.joint)[1] - softmax_and_lse(scores.logits)[1]

    def propose_birth(
        self,
        posterior: MixturePosterior,
        statistics: MixtureSums,
        sizes: Float[Array, " K"],
        sample: Block,
        worst: Block,
    ) -> tuple[MixturePosterior, Array]:
        _, gate, experts = self.parts()
        scores = self.row_scores(self.prepare(posterior), worst)
        born, counts, gain = best_newborn(
            experts, posterior.experts, statistics.experts, sizes, worst, scores
        )
        moved = gate_with_newborn(gate, posterior.gate, sample, worst, counts)
        # The gain leaves out what the gate's new coefficients cost.
        return MixturePosterior(moved, born), gain > _LEAST_BIRTH + worst.gate_x.width

    def recentre(
        self, statistics: MixtureSums, old: MixturePosterior, new: MixturePosterior
    ) -> MixtureSums:
        _, gate, experts = self.parts()
        return statistics.replace(
            gate=gate.recentre(statistics.gate, old.gate, new.gate),
            experts=experts.recentre(statistics.experts, old.experts, new.experts),
        )

    def draw(self, posterior: MixturePosterior, key: Array) -> dict[str, Array]:
        _, gate, experts = self.parts()
        keys = jax.random.split(key)
        return gate.draw(posterior.gate, keys[0]) | experts.draw(posterior.experts, keys[1])

    def _exact_parts(self) -> tuple[Gate, Experts]:
        return self.parts()[1:]

    def _draws_too_narrowly(self, censored: bool) -> bool:
        count, _, experts = self.parts()
        return count > 1 or censored or not experts._is_conjugate()

    def predicts_by_row(self) -> bool:
        return True

    def _takes_remainders(self) -> bool:
        return True

    def predict(
        self,
        posterior: MixturePosterior,
        x: Float[Array, "N D"] | None,
        gate_x: Float[Array, "N G"] | None,
        remainders: dict[str, Array] | None = None,
        **extras: Array,
    ) -> Predictive:
        count, gate, experts = self.parts()
        prepared = _with_one_basis(self.prepare(posterior))

        def predict_rows(
            rows: tuple[Array, Array | None, dict[str, Array], dict[str, Array]],
        ) -> Predictive:
            design = Design.of_rows(rows[0], rows[3].get("x"))
            gate_design = (
                design if rows[1] is None else Design.of_rows(rows[1], rows[3].get("gate_x"))
            )
            design, gate_design = _designs(prepared, design, gate_design)
            given = {name: jnp.moveaxis(array, 0, -1) for name, array in rows[2].items()}
            read_by = lambda part: {n: a for n, a in given.items() if n in part.extra_names()}
            log_weights = gate.log_weights(prepared.gate, gate_design, **read_by(gate))
            if self._num_groups() and GROUPS in given:
                log_weights = classes.log_weights(posterior.classes, given[GROUPS], log_weights)
            return experts.predict(prepared.experts, design, log_weights, **read_by(experts))

        arrays = jax.tree.leaves((x, gate_x, extras))
        ones = jnp.ones((len(arrays[0]) if arrays else 1, 1), float_type(posterior))
        rows = ones if x is None else x, gate_x, extras, remainders or {}
        cost = 24 * count + rows[0].shape[1] ** 2
        leaves = map_rows(lambda rows: row_leaves(predict_rows(rows)), rows, cost)
        # A one-row prediction supplies the fields that rows share.
        dist = with_row_leaves(predict_rows(jax.tree.map(lambda array: array[:1], rows)), leaves)
        return dist if arrays else dist[0]
