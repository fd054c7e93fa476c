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
from vbdr._base.pytree import Pytree, float_type, static
from vbdr._base.rowwise import map_rows
from vbdr.block import Block, Design, condensed, design_widths, packs
from vbdr.data import UPPER, Data
from vbdr.engine.model import Model, Search
from vbdr.engine.standardising import Standardising
from vbdr.engine.state import Predictive
from vbdr.experts.base import Experts
from vbdr.experts.normal_gamma import NormalGammaExperts
from vbdr.gates.base import Gate
from vbdr.gates.softmax import SoftmaxGate
from vbdr.models.births import best_newborn, gate_with_newborn
from vbdr.models.merging import merge_targets
from vbdr.models.splitting import split_shares
from vbdr.models.starts.coordinates import pilot_rows
from vbdr.models.starts.pilot import PilotRows
from vbdr.models.starts.search import PilotSearch
from vbdr.models.starts.trimming import trimmed
from vbdr.predictive.base import Distribution, row_leaves, with_row_leaves
from vbdr.predictive.mixture import StudentMixture
from vbdr.schema import Remembering
from vbdr.units.scaled import Scaled

_ROWS_PER_COEFFICIENT = 16  # in the sample that a large fit begins on
_LEAST_BIRTH = 8.0  # nats

OfGate = TypeVar("OfGate", default=Any)
OfExperts = TypeVar("OfExperts", default=Any)
Predicted = TypeVar("Predicted", bound=Distribution, default=StudentMixture, covariant=True)


class MixturePosterior(Remembering, Generic[OfGate, OfExperts]):
    gate: OfGate
    experts: OfExperts


class MixtureSums(Pytree, Generic[OfGate, OfExperts]):
    data_term: Float[Array, ""]  # without `log_jacobian`
    gate: OfGate
    experts: OfExperts
    log_jacobian: Float[Array, ""] | None = None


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

    def check(self, data: Data, posterior: MixturePosterior | None = None) -> None:
        count, gate, experts = self.parts()
        if posterior is not None:
            checks.posterior_of(self, posterior, MixturePosterior)
            held = jax.tree.leaves(posterior.experts)[0].shape[0]
            if held != count:
                raise ValueError(f"posterior has {held} components, but the model has {count}.")
        experts.check(data, posterior and posterior.experts)
        gate.check(data, posterior and posterior.gate)

    def check_y(self, data: Data) -> None:
        for part in self.parts()[1:]:
            part.check_y(data)

    def _check_sample(self, sample: readings.Sample) -> None:
        count, _, experts = self.parts()
        readings.check_weights(sample)
        experts._check_sample(sample, count)

    def _standardises(self) -> bool:
        return any(isinstance(part, Standardising) for part in self.parts()[1:])

    def required_names(self) -> tuple[str, ...]:
        return tuple(name for part in self.parts()[1:] for name in part.required_names())

    def form(self) -> str:
        return " and ".join(filter(None, (part.form() for part in self.parts()[1:])))

    def check_minibatches(self) -> None:
        for part in self.parts()[1:]:
            part.check_minibatches()

    def extra_names(self) -> tuple[str, ...]:
        _, gate, experts = self.parts()
        # The ends of y are the experts' to read.
        return *(name for name in gate.extra_names() if name != UPPER), *experts.extra_names()

    def event_shape(self, posterior: MixturePosterior) -> tuple[int, ...]:
        checks.posterior_of(self, posterior, MixturePosterior)
        return self.parts()[2].event_shape(posterior.experts)

    def sample_size(self) -> int:
        count, _, experts = self.parts()
        return max(1024, experts.sample_size(count))

    def row_cost(self, data: Data) -> int:
        count, _, experts = self.parts()
        designs = [array.shape[1] for array in (data.x, data.gate_x) if array is not None]
        products = sum(d * (d + 1) // 2 if packs(d, count) else d * count for d in designs)
        responses = count * (3 + 2 * data.y.size // data.num_rows)
        return products + responses + experts.row_cost(data, count)

    def state_cost(self, data: Data) -> int:
        count, _, experts = self.parts()
        widths = (*design_widths(data), data.y.size // data.num_rows)
        return count * sum(width**2 for width in widths) + experts.state_cost(data, count)

    def count_components(self) -> int:
        return self.parts()[0]

    def start(self, sample: Block, key: Array) -> MixturePosterior:
        _, gate, experts = self.parts()
        shares = own = cast(Array, sample.responsibilities)
        if experts.heavy_tailed:
            own = trimmed(*lax.stop_gradient((self._as_lines(sample)[1], shares)))
        weights = sample.weights[None]
        return MixturePosterior(
            gate.start(sample, shares * weights), experts.start(sample, own * weights)
        )

    def _as_lines(self, sample: Block) -> tuple[Block, PilotRows]:
        """The sample in standard coordinates, with a y in which each expert is roughly a line."""
        _, gate, experts = self.parts()
        y = experts.working_response(sample)
        for units in filter(None, sample.survey or ()):
            sample = units.replace(y=None).block(sample)
        sample = dataclasses.replace(sample, y=y)
        return sample, pilot_rows(sample, gate.follows_x, experts.heavy_tailed)

    def prepare(self, posterior: MixturePosterior) -> MixturePosterior:
        _, gate, experts = self.parts()
        return MixturePosterior(gate.prepare(posterior.gate), experts.prepare(posterior.experts))

    def _assign(
        self, prepared: MixturePosterior, block: Block
    ) -> tuple[Float[Array, "K N"], Float[Array, " N"]]:
        count, gate, experts = self.parts()
        terms = [gate.logits(prepared.gate, block), experts.log_likelihood(prepared.experts, block)]
        chex.assert_shape(terms, (count, len(block.weights)))
        return softmax_and_lse(terms[0] + terms[1])

    def responsibilities(self, prepared: MixturePosterior, block: Block) -> Float[Array, "K N"]:
        return self._assign(prepared, block)[0]

    def statistics(self, prepared: MixturePosterior, block: Block) -> MixtureSums:
        _, gate, experts = self.parts()
        prepared = _with_one_basis(prepared)
        x, gate_x = _designs(prepared, block.x, block.gate_x, block.weights)
        block = dataclasses.replace(block, x=x, gate_x=gate_x)
        responsibilities, evidence = self._assign(prepared, block)
        if block.responsibilities is not None:
            responsibilities = block.responsibilities
        counts = responsibilities * block.weights[None]
        normaliser, gate_sums = gate.statistics(prepared.gate, block, counts)
        sums, jacobian = experts.statistics(prepared.experts, block, counts), None
        if (each := experts._log_jacobian(prepared.experts, block)) is not None:
            evidence, jacobian = evidence - each, (block.weights * each).sum()
        data_term = (block.weights * (evidence - normaliser)).sum()
        return MixtureSums(data_term, gate_sums, sums, jacobian)

    def _objective_parts(
        self, posterior: MixturePosterior, statistics: MixtureSums
    ) -> tuple[Array, Array | None]:
        _, gate, experts = self.parts()
        divergence = gate.divergence(posterior.gate) + experts.divergence(posterior.experts)
        return statistics.data_term - divergence, statistics.log_jacobian

    def objective(self, posterior: MixturePosterior, statistics: MixtureSums) -> Float[Array, ""]:
        standard, jacobian = Mixture._objective_parts(self, posterior, statistics)
        return standard if jacobian is None else standard + jacobian

    def update(
        self, posterior: MixturePosterior, statistics: MixtureSums, step_size: Float[Array, ""]
    ) -> MixturePosterior:
        _, gate, experts = self.parts()
        posterior = _with_one_basis(posterior)
        return MixturePosterior(
            gate.update(posterior.gate, statistics.gate, step_size),
            experts.update(posterior.experts, statistics.experts, step_size),
        )

    def extrapolate(
        self, new: MixturePosterior, old: MixturePosterior, momentum: Float[Array, ""]
    ) -> MixturePosterior:
        _, gate, experts = self.parts()
        return MixturePosterior(
            gate.extrapolate(new.gate, old.gate, momentum),
            experts.extrapolate(new.experts, old.experts, momentum),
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
        count, gate, experts = self.parts()
        if not gate.can_merge():
            return posterior, jnp.asarray(False)
        rows = condensed(sample)
        logits = gate.logits(gate.prepare(posterior.gate), rows)
        log_likelihood = experts.log_likelihood(experts.prepare(posterior.experts), rows)
        size = sample.y.size // len(sample.weights)
        cost = (sample.gate_x.width + sample.x.width * size) / 2
        targets = merge_targets(
            logits, log_likelihood, rows.weights, sample.weights[0], cost, size, allowance, attempt
        )
        found = (targets != jnp.arange(count)).any()
        merge = lambda q: gate.merge(q, sample, targets)
        return posterior.replace(gate=lax.cond(found, merge, lambda q: q, posterior.gate)), found

    def can_split(self) -> bool:
        return self.parts()[0] > 1

    def propose_split(
        self, posterior: MixturePosterior, sample: Block
    ) -> tuple[Float[Array, "K N"], Array]:
        (_, gate, experts), prepared = self.parts(), self.prepare(posterior)
        few, rows = condensed(sample), self._as_lines(sample)[1]
        joint = gate.logits(prepared.gate, few) + experts.log_likelihood(prepared.experts, few)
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
        normaliser = softmax_and_lse(self.parts()[1].logits(prepared.gate, block))[1]
        return self._assign(prepared, block)[1] - normaliser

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
            return experts.predict(prepared.experts, design, log_weights, **read_by(experts))

        arrays = jax.tree.leaves((x, gate_x, extras))
        ones = jnp.ones((len(arrays[0]) if arrays else 1, 1), float_type(posterior))
        rows = ones if x is None else x, gate_x, extras, remainders or {}
        cost = 24 * count + rows[0].shape[1] ** 2
        leaves = map_rows(lambda rows: row_leaves(predict_rows(rows)), rows, cost)
        # A one-row prediction supplies the fields that rows share.
        dist = with_row_leaves(predict_rows(jax.tree.map(lambda array: array[:1], rows)), leaves)
        return dist if arrays else dist[0]


class MixtureOfExperts(Mixture[Predicted]):
    """Density regression: p(y | x) = Σ_k π_k(x) p_k(y | x).

    Each of the K *experts* p_k is a regression of y on x, and the *gate* π gives their weights at x
    (Jacobs, Jordan, Nowlan and Hinton, 1991). The parameters of both get a variational posterior,
    as in Bishop and Svensén (2003). With the default parts,

        p(y | x) = Σ_k softmax_k(x·γ_k) N(y | x·β_k, 1/τ_k).

    Args:
        num_experts: K. Spare experts empty themselves, so err on the large side.
        gate: The weights π: `SoftmaxGate` (the default), `SpikeSlabGate` or `DirichletGate`.
        experts: The components: `NormalGammaExperts` (the default), `StudentExperts`,
            `HeteroscedasticExperts`, `PoissonExperts`, `MixedEffectsExperts`, `SpikeSlabExperts`
            or `NormalWishartExperts`.

    >>> model = vbdr.MixtureOfExperts(4, gate=vbdr.SoftmaxGate(bound="bouchard"))
    """

    num_experts: int = static(default=8)
    gate: Gate = SoftmaxGate()
    experts: Experts[Any, Any, Any, Predicted] = cast(Any, NormalGammaExperts())

    def __post_init__(self) -> None:
        self._set(num_experts=checks.count("num_experts", self.num_experts))
        checks.instance("gate", self.gate, Gate)
        checks.instance("experts", self.experts, Experts)

    def parts(self) -> tuple[int, Gate, Experts]:
        return self.num_experts, self.gate, self.experts

    @property
    def default_restarts(self) -> int:  # type: ignore[override]
        """One expert always starts from all the rows."""
        return 1 if self.num_experts == 1 else Mixture.default_restarts

    def search(self, sample: Block, key: Array, restart: Int[Array, ""]) -> Search | None:
        if self.num_experts == 1:
            return None
        return PilotSearch.of(*self._as_lines(sample), self.num_experts, key, restart)

    def start(self, sample: Block, key: Array) -> MixturePosterior:
        if self.num_experts == 1:
            whole = jnp.ones_like(sample.weights)[None]
            sample = dataclasses.replace(sample, responsibilities=whole)
        return super().start(sample, key)
