"""What the engine asks of a model."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, Generic, cast

import jax.numpy as jnp
import optax
from jax import Array
from jaxtyping import Float, Int

from vbdr._base.pytree import Pytree
from vbdr.block import Block, design_widths
from vbdr.data import Data
from vbdr.engine.state import Posterior, Predictive, Prepared, Sums, Totals
from vbdr.engine.unconstrained import Draw, Unconstrained
from vbdr.readings import Sample


class Updatable(Pytree, abc.ABC, Generic[Posterior, Sums, Prepared]):
    """What models and their parts share: a posterior that is updated from sums over rows."""

    def check(self, data: Data, posterior: Posterior | None = None) -> None:
        """Raise if the shapes of `data`, the prior and `posterior` do not go together."""

    def check_y(self, data: Data) -> None:
        """Raise if y holds values that the model cannot have made. Under `jit` they are unknown."""

    def check_minibatches(self) -> None:
        """Raise if the sums over a minibatch, scaled up, cannot stand for those over all rows."""

    def extra_names(self) -> tuple[str, ...]:
        """The further arrays of a `Data` that it reads. Passing any other one is an error.

        "y_upper" arrives as `Block.ends`, and the others in `Block.extras`.
        """
        return ()

    def required_names(self) -> tuple[str, ...]:
        """The arrays that later rows must have if the fit had them, such as "gate_x"."""
        return ()

    def form(self) -> str:
        """In words, any setting that its posterior cannot be read without. A fit remembers it."""
        return ""

    def event_shape(self, posterior: Posterior) -> tuple[int, ...]:
        """The shape of one response."""
        return ()

    def prepare(self, posterior: Posterior) -> Prepared:
        """Whatever is worth computing once per sweep. The block functions receive it."""
        return cast(Prepared, posterior)

    @abc.abstractmethod
    def update(
        self, posterior: Posterior, statistics: Sums, step_size: Float[Array, ""]
    ) -> Posterior:
        """The next posterior. Updates that are exact ignore `step_size`, which is at most 1."""

    def extrapolate(self, new: Posterior, old: Posterior, momentum: Float[Array, ""]) -> Posterior:
        """Carry on past the update `new`, away from the update before it."""
        return new

    def recentre(self, statistics: Sums, old: Posterior, new: Posterior) -> Sums:
        """Restate sums taken about `old` as sums about `new`, so that minibatches can blend."""
        return statistics

    def log_density(self, draw: Draw, block: Block) -> Float[Array, "K N"]:
        """At one draw of the parameters: ln p_k(y | x) for experts, and ln π_k(x) for a gate."""
        raise self._lacks("log_density")

    def unconstrained(self, posterior: Posterior, used: Int[Array, " U"]) -> Unconstrained:
        """The parameters of the experts in `used`, in that order, and their prior."""
        raise self._lacks("unconstrained")

    def _lacks(self, hook: str) -> TypeError:
        return TypeError(
            f"The exact posterior needs `{hook}`, which {type(self).__name__} does not define. A "
            "parent's does not count once a subclass has changed the mathematics. Define it, or "
            "ask sample_posterior for mean_field=True."
        )


def withdraw_if_overridden(cls: type, hook: Callable[..., object], *methods: str) -> None:
    """Give `cls` the default `hook` again, if it has new `methods` and does not restate the hook.

    A parent's hook speaks for the parent's own methods, as its `__hash__` does for its `__eq__`.
    """
    owner = lambda name: next(i for i, base in enumerate(cls.__mro__) if name in vars(base))
    if min(map(owner, methods)) < owner(hook.__name__):
        setattr(cls, hook.__name__, hook)


class Search(Pytree, abc.ABC):
    """A search that is set up, but has not run. Models of one shape share its compiled `run`."""

    @abc.abstractmethod
    def run(self) -> Float[Array, "K N"]:
        """Responsibilities for the rows of the sample."""


class Model(Updatable[Posterior, Sums, Prepared], Generic[Posterior, Sums, Prepared, Predictive]):
    """A model is sums over rows, and an update from those sums."""

    #: True if the sums do not depend on what `update` changes, so one sweep serves every step.
    single_pass: ClassVar[bool] = False
    default_restarts: ClassVar[int] = 1
    #: True if a row of x may be an array of any shape, which `Block.x_shape` then gives.
    any_shape_of_x: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        withdraw_if_overridden(cls, Model.predicts_by_row, "predict")
        withdraw_if_overridden(cls, Model._takes_remainders, "predict")
        withdraw_if_overridden(cls, Model._objective_parts, "objective")
        withdraw_if_overridden(cls, Model._exact_parts, "statistics", "objective")

    def _exact_parts(self) -> tuple[Updatable | None, Updatable]:
        """Any gate, and the part that models y. Their densities make up the exact posterior."""
        raise TypeError(
            f"The exact posterior of {type(self).__name__} is not known. Only a mixture's gate "
            "and experts, LinearRegression and LogisticRegression give their densities."
        )

    def _draws_too_narrowly(self, censored: bool) -> bool:
        """Whether intervals from its variational posterior cover less often than they claim."""
        return False

    def _objective_parts(
        self, posterior: Posterior, statistics: Sums
    ) -> tuple[Array, Array | None]:
        """The ELBO in standard coordinates, and any log Jacobian that `objective` adds to it."""
        return self.objective(posterior, statistics), None

    def _standardises(self) -> bool:
        """Whether the sample that it starts from should have a `survey` of all the rows."""
        return False

    def _takes_remainders(self) -> bool:
        """Whether `predict` takes the digits that its designs have lost, as `remainders=`."""
        return False

    def _check_sample(self, sample: Sample) -> None:
        """Raise if the rows have two readings. Under `jit` they are unknown."""

    def _has_first_pass(self) -> bool:
        """Whether a row's sums depend on other rows, so that each sweep reads the rows twice."""
        return False

    def _first_pass(self, prepared: Prepared, block: Block) -> Any:
        """The sums over all rows that `statistics` then needs."""
        raise NotImplementedError

    def _after_first_pass(self, prepared: Prepared, sums: Any) -> Prepared:
        """Both as one. It does no array work, since Python may run it between programs."""
        raise NotImplementedError

    def search(self, sample: Block, key: Array, restart: Int[Array, ""]) -> Search | None:
        """For a mixture, the search for its first responsibilities, if they take one.

        Restarts may differ in kind by their number, `restart`.
        """
        return None

    @abc.abstractmethod
    def start(self, sample: Block, key: Array) -> Posterior:
        """A first posterior, from a sample of equally weighted rows that stands for the data.

        A mixture follows `sample.responsibilities`, if there are any.
        """

    @abc.abstractmethod
    def statistics(self, prepared: Prepared, block: Block) -> Sums:
        """A pytree of sums over the block's rows, each linear in the row weights."""

    @abc.abstractmethod
    def objective(self, posterior: Posterior, statistics: Sums) -> Float[Array, ""]:
        """The ELBO, from the sums over all rows."""

    @abc.abstractmethod
    def predict(
        self,
        posterior: Posterior,
        x: Float[Array, "N D"] | None,
        gate_x: Float[Array, "N G"] | None,
    ) -> Predictive:
        """The predictive distribution. Extras that were given follow as keyword arguments."""

    def predicts_by_row(self) -> bool:
        """Whether no row's prediction depends on another row.

        A CPU then predicts a fixed number of rows at a time, and so compiles only once. A subclass
        with a new `predict` must say so again.
        """
        return False

    def count_components(self) -> int:
        """A mixture's K."""
        raise self._not_a_mixture()

    def _not_a_mixture(self) -> TypeError:
        return TypeError(f"{type(self).__name__} is not a mixture, so it has no responsibilities.")

    def responsibilities(self, prepared: Prepared, block: Block) -> Float[Array, "K N"]:
        """Each component's share of each row, `[K, rows]`."""
        raise self._not_a_mixture()

    def draw(self, posterior: Posterior, key: Array) -> dict[str, Array]:
        """One draw of the parameters, by name."""
        raise TypeError(f"{type(self).__name__} has no posterior over parameters to draw from.")

    def can_merge(self) -> bool:
        """Whether `fit` should ask for `propose_merge` now and then."""
        return False

    def propose_merge(
        self,
        posterior: Posterior,
        sample: Block,
        allowance: Float[Array, ""],
        attempt: Int[Array, ""],
    ) -> tuple[Posterior, Array]:
        """The posterior with like components merged, and whether there were any.

        `fit` keeps the proposal only if the ELBO has risen a few steps later. The larger
        `allowance` is, the more likelihood a merge may lose at first. `attempt` counts the
        proposals that have failed on this posterior, so that the next can differ.
        """
        return posterior, jnp.asarray(False)

    def can_split(self) -> bool:
        """Whether `fit` should ask for `propose_split` once it has converged."""
        return False

    def propose_split(
        self, posterior: Posterior, sample: Block
    ) -> tuple[Float[Array, "K N"], Array]:
        """Responsibilities for the sample that put a component to better use, and if there are any.

        `fit` starts from them, and keeps the result only if the ELBO soon passes the earlier one.
        """
        raise self._not_a_mixture()

    def first_rows(self, data: Data) -> int | None:
        """The least number of rows that a fit of many may begin on. None is for all of them.

        A model that gives a number must have merges, `row_scores` and `propose_birth`.
        """
        return None

    def row_scores(self, prepared: Prepared, block: Block) -> Float[Array, " N"]:
        """How well each row is explained: about its log density."""
        raise self._not_a_mixture()

    def propose_birth(
        self,
        posterior: Posterior,
        statistics: Sums,
        sizes: Float[Array, " K"],
        sample: Block,
        worst: Block,
    ) -> tuple[Posterior, Array]:
        """The posterior with an empty component put to work, and whether that promises a gain.

        `statistics` and the components' `sizes` are over all rows. `worst` holds the rows with the
        lowest `row_scores`, the lowest first. It goes on trial, as a merge does.
        """
        return posterior, jnp.asarray(False)

    def sample_size(self) -> int:
        """How many rows `start` wants."""
        return 1024

    def row_cost(self, data: Data) -> int:
        """About how many numbers a sweep holds per row. It sets the block size."""
        return sum(design_widths(data))

    def state_cost(self, data: Data) -> int:
        """About how many numbers the posterior holds. It sets the memory limit."""
        return design_widths(data)[0] ** 2


Total = Callable[[Callable[[Any, Any, Block], Any], Any], Any]


class GradientModel(Model[Posterior, Sums, Prepared, Predictive]):
    """A model whose `posterior.parameters` an optax optimiser moves.

    Its posterior is a `Pytree`, and `parameters` is a dictionary of arrays.
    """

    #: True if the objective is a sum over rows, so that a minibatch estimates it.
    additive: ClassVar[bool] = True
    #: True if `gradient` is a Monte Carlo estimate.
    noisy: ClassVar[bool] = False

    @abc.abstractmethod
    def make_optimizer(self, num_steps: int | None) -> optax.GradientTransformation:
        """The optax optimiser, for a run of `num_steps` if that is known."""

    @abc.abstractmethod
    def gradient_at(
        self, posterior: Posterior, total: Total, key: Array
    ) -> tuple[Totals[Sums], dict[str, Array]]:
        """The sums of `statistics`, and the objective's gradient in `posterior.parameters`.

        `total(function, argument)` sums `function(model, argument, block)` over all blocks.
        """

    def update(
        self, posterior: Posterior, statistics: Sums, step_size: Float[Array, ""]
    ) -> Posterior:
        """Store in the posterior whatever prediction needs of the sums."""
        return posterior


class NetworkModel(Model[Posterior, Sums, Prepared, Predictive]):
    """A conjugate model on top of networks, which an optimiser trains until it stops early.

    Its posterior is a `Pytree` whose `parameters` are stacked, with a first axis of members. They
    are fixed as far as `update` is concerned.
    """

    @abc.abstractmethod
    def make_optimizer(self) -> optax.GradientTransformation:
        """The optax optimiser for one member."""

    def decayed(self, parameters: Any, share: Float[Array, ""]) -> Any:
        """One member's parameters, with this share taken off those that weight decay applies to."""
        return parameters

    def most_steps(self) -> int | None:
        """Of the optimiser, by which its steps shrink to nothing. None goes by the rows."""
        return None

    @abc.abstractmethod
    def losses(
        self, posterior: Posterior, parameters: Any, x: Array, y: Array, lost: Array | None
    ) -> Array:
        """Each row's loss in nats, under one member's `parameters`. The rows come first.

        `lost` is any remainder of x.
        """

    @abc.abstractmethod
    def with_parameters(
        self, posterior: Posterior, parameters: Any, weight: Float[Array, ""]
    ) -> Posterior:
        """A posterior to go on from with these networks, for rows of this total weight."""


def decaying_rate(peak: float, num_steps: int | None) -> optax.Schedule:
    """A learning rate that ends with a fit, or decays without end in a user's own loop."""
    if num_steps is None:
        return lambda step: peak / (1 + step / 100)
    return optax.cosine_decay_schedule(peak, num_steps, 1e-3)
