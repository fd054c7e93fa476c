"""The model: each member's network gives features and a frame for y, and CAVI fits its mixture."""

import functools
from typing import Any, ClassVar, cast

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import Float

from vbdr._base import checks
from vbdr._base.numerics import diagonal, einsum
from vbdr._base.pytree import Pytree, static
from vbdr._base.row_checks import is_readable
from vbdr._base.rowwise import map_rows
from vbdr.block import Block, Design, design_widths
from vbdr.data import GROUPS, Data
from vbdr.engine.model import NetworkModel
from vbdr.engine.rules.training import held_out
from vbdr.experts.normal_wishart import NormalWishartExperts
from vbdr.gates.softmax import SoftmaxGate
from vbdr.models.mixture import MixturePosterior, MixtureSums
from vbdr.models.mixture_of_experts import MixtureOfExperts
from vbdr.models.neural import calibration, head, line, member, networks, readings
from vbdr.models.neural.calibration import CalibrationSums, Confidence
from vbdr.models.neural.frames import Frame
from vbdr.models.neural.inputs import Inputs, Logarithms
from vbdr.models.neural.line import Line, LineSums
from vbdr.models.neural.member import NUM_FEATURES, Architecture, Parameters
from vbdr.models.neural.posterior import NeuralPosterior, count_held
from vbdr.predictive.base import Distribution, row_leaves, with_row_leaves
from vbdr.predictive.framed import FramedMixture
from vbdr.predictive.maps.box import Ends, margins_of, read_bounds
from vbdr.predictive.multivariate import MultivariateStudentMixture
from vbdr.readings import Sample
from vbdr.units.scaler import Scaler


class NeuralSums(Pytree):
    mixture: MixtureSums
    calibration: CalibrationSums
    line: LineSums | None = None


class NeuralMixture(NetworkModel[NeuralPosterior, NeuralSums, NeuralPosterior, Distribution]):
    """Networks under mixtures: an average of members p(y | x) = det(∂u/∂y) Σ_k π_k(f) t_k(u | f).

    Each member's network maps x to features f, and to a *frame*: the coordinates u in which its
    mixture describes y. The networks are trained by gradient steps, and CAVI fits each mixture's
    posterior on top, as in `MixtureOfExperts`. So a member is a mixture density network (Bishop,
    1994) whose last layer is Bayesian. A tenth of the rows is held out, or with
    `Data(groups=)` a fifth of the groups. Those set the weight decay, end the training, calibrate
    the predictions, and weigh a linear model against the networks. x and y need no scaling and no
    intercept, and y may be a scalar or a vector. It needs at least 100 rows.

    `elbo` is the members' mean bound on the rows that are not held out, given their networks. Those
    are point estimates that have seen the rows, so it is no bound on the evidence, and it rewards
    overfitting. Compare fits by `log_prob` on new rows.

    Args:
        num_experts: K, in each member.
        support: `(low, high)`, which y never leaves. Each is a number, or has one for each
            coordinate. None or an infinity leaves that side open.
        num_members: How many networks, each with its mixture, are averaged.
        network: Your own first layers, as a function that builds them from a random key. What it
            builds must be a callable pytree, such as an Equinox or Flax NNX module, that maps one
            row of x to an array. Its floating arrays are trained. It must keep no state and draw no
            random numbers. x may have any shape after its first axis, with or without one.
        optimizer: An optax optimiser for the networks. The default is Adam, with clipping and
            a weight decay that adapts. Yours gets no decay but its own.
        width: The hidden units of the built-in residual blocks, which follow any `network`.
        depth: The number of those blocks.
        scale_x: Centre and scale each entry of x, on a log scale if it spans many decades. Turn it
            off if `network` wants x as it is.
        training_steps: The most gradient steps for each member. The default grows with the rows,
            and is about 4,000 for 10,000, or twice that while a fit is still gaining fast.

    >>> model = vbdr.NeuralMixture(support=(-1, 1))
    """

    num_experts: int = static(default=16)
    support: Any = static(default=None)
    num_members: int = static(default=4)
    network: Any = static(default=None)
    optimizer: Any = static(default=None)
    width: int = static(default=64)
    depth: int = static(default=3)
    scale_x: bool = static(default=True)
    training_steps: int | None = static(default=None)

    any_shape_of_x: ClassVar[bool] = True

    def __post_init__(self) -> None:
        for name, least in {"num_experts": 1, "num_members": 1, "width": 1, "depth": 0}.items():
            self._set(**{name: checks.count(name, getattr(self, name), least)})
        if self.support is not None:
            self._set(support=read_bounds(self.support))
        if self.network is not None:
            networks.check_builder(self.network)
        if self.training_steps is not None:
            self._set(training_steps=checks.count("training_steps", self.training_steps))
        checks.optimizer(self.optimizer)
        checks.choice("scale_x", self.scale_x, (True, False))

    @property
    def _mixture(self) -> MixtureOfExperts[MultivariateStudentMixture]:
        return MixtureOfExperts(
            self.num_experts, SoftmaxGate(prior_scale=None), NormalWishartExperts()
        )

    def _architecture(self, size: int) -> Architecture:
        layers = self.network, self.width, self.depth
        return Architecture(*layers, self.num_experts, self.support is not None, size)

    def _bounds(self, size: int) -> tuple[Ends, Ends]:
        low, high = (np.broadcast_to(end, size) for end in self.support or (-np.inf, np.inf))
        return tuple(low.tolist()), tuple(high.tolist())

    def _outside(self, y: Any, weights: Any) -> Any:
        """For a y `[N, P]` of either library. The bounds are rounded as y was."""
        low, high = (np.array([ends], y.dtype) for ends in self._bounds(y.shape[1]))
        return ((y < low) | (y > high)).any(1) & (weights > 0)

    def event_shape(self, posterior: NeuralPosterior) -> tuple[int, ...]:
        checks.posterior_of(self, posterior, NeuralPosterior)
        return posterior.y_scaling.origin.shape

    def extra_names(self) -> tuple[str, ...]:
        return (GROUPS,)

    def check(self, data: Data, posterior: NeuralPosterior | None = None) -> None:
        if data.x is None or data.gate_x is not None:
            raise ValueError("NeuralMixture needs x, and takes no gate_x.")
        size = data.y.size // data.num_rows
        codes = data.extras.get(GROUPS)
        if codes is not None and (codes.ndim > 1 or jnp.issubdtype(codes.dtype, jnp.floating)):
            raise ValueError(f"groups must be an integer for each row, got {jax.typeof(codes)}.")
        for end in self.support or ():
            checks.shape("Each end of support", end, (), (size,))
        if posterior is None:
            return
        shapes = {"y": self.event_shape(posterior), "x": posterior.x_scaling.origin.shape}
        for name, shape in shapes.items():
            if (found := getattr(data, name).shape[1:]) != shape:
                raise ValueError(f"A row of {name} has shape {found}, but had {shape} in the fit.")
        members, fitted = len(posterior.mixture.gate.mean), self._architecture(size)
        if members != self.num_members or not fitted.describes(posterior.parameters):
            raise ValueError("posterior belongs to a NeuralMixture with other settings.")

    def check_y(self, data: Data) -> None:
        if self.support is None or not is_readable(*jax.tree.leaves((data.y, data.weights))):
            return
        y, weights = jax.device_get((data.y, 1 if data.weights is None else data.weights))
        rows = np.flatnonzero(self._outside(y.reshape(len(y), -1), weights))
        if len(rows):
            raise ValueError(
                f"y lies outside the support {self.support} in {len(rows)} of {len(y)} rows, the "
                f"first at index {rows[0]}."
            )

    def _check_sample(self, sample: Sample) -> None:
        readings.check_sample(sample)

    def sample_size(self) -> int:
        return 2048

    def row_cost(self, data: Data) -> int:
        size = data.y.size // data.num_rows
        mixture = NUM_FEATURES**2 // 2 + self.num_experts * (3 + 2 * size)
        return design_widths(data)[0] + self.num_members * (3 * self.width + size**2 + mixture)

    def state_cost(self, data: Data) -> int:
        each = NUM_FEATURES * (NUM_FEATURES + data.y.size // data.num_rows)
        return self.num_members * self.num_experts * each

    def make_optimizer(self) -> optax.GradientTransformation:
        if self.optimizer is not None:
            return self.optimizer
        return member.default_optimizer()

    def decayed(self, parameters: Parameters, share: Float[Array, ""]) -> Parameters:
        return member.decayed(parameters, share) if self.optimizer is None else parameters

    def most_steps(self) -> int | None:
        return self.training_steps

    def start(self, sample: Block, key: Array) -> NeuralPosterior:
        x, y = _rows_first(sample)
        first = functools.partial(self._architecture(y.shape[1]).first_parameters, x)
        parameters = jax.vmap(first)(jax.random.split(key, self.num_members))
        plain = Scaler(*(jnp.full_like(x[0], each) for each in (0, 0, 1)))
        posterior = NeuralPosterior(
            x_scaling=Scaler.of_exact(x, _lost(sample)) if self.scale_x else plain,
            y_scaling=Scaler.of(sample.y.T),
            parameters=parameters,
            mixture=_at_point_estimates(parameters, sample.weights.sum()),
            calibration=calibration.first_calibration(y.dtype),
            margins=() if self.support is None else margins_of(y, *self._bounds(y.shape[1])),
        )
        if GROUPS in sample.extras:
            posterior = posterior.replace(num_held=count_held(x, y, sample.extras[GROUPS]))
        if self.scale_x:
            standard = posterior.standard(posterior.tamed(y))
            logarithms = Logarithms.of(x, standard, posterior.x_scaling)
            posterior = posterior.replace(logarithms=logarithms)
        if self.support is None and self.network is None and x[0].size <= line.MOST_INPUTS:
            posterior = posterior.replace(line=Line.first(x[0].size, y.shape[1], y.dtype))
        return posterior

    def with_parameters(
        self, posterior: NeuralPosterior, parameters: Parameters, weight: Float[Array, ""]
    ) -> NeuralPosterior:
        mixture = _at_point_estimates(parameters, weight)
        return posterior.replace(parameters=parameters, mixture=mixture)

    def _inputs(self, q: NeuralPosterior, x: Array, lost: Array | None) -> Inputs:
        if self.scale_x:
            return Inputs.of(x, lost, q.x_scaling, q.logarithms)
        return Inputs(*[q.x_scaling.apply(x, lost)] * 2)

    def _read(
        self, q: NeuralPosterior, parameters: Parameters, inputs: Inputs
    ) -> tuple[Float[Array, "D N"], Frame]:
        architecture = self._architecture(q.y_scaling.origin.size)
        return architecture.read(parameters, inputs, q.y_scaling, q.margins)

    def losses(
        self,
        posterior: NeuralPosterior,
        parameters: Parameters,
        x: Array,
        y: Array,
        lost: Array | None,
    ) -> Float[Array, " N"]:
        design, frame = self._read(posterior, parameters, self._inputs(posterior, x, lost))
        y = posterior.tamed(y.reshape(len(y), -1)).T
        # Hardly a row lies in the margins, so training spares itself their cost.
        u, log_slope = frame._replace(margins=()).apply(y, *self._bounds(len(y)))
        losses = -head.log_density(parameters["head"], design, u) - log_slope
        # A wild row pulls less, but enough to be learned if x explains it.
        pull = head.credence(*stop_gradient((parameters["head"], design, u))) ** 0.125
        return stop_gradient(losses) + pull * (losses - stop_gradient(losses))

    def prepare(self, posterior: NeuralPosterior) -> NeuralPosterior:
        return posterior.replace(mixture=jax.vmap(self._mixture.prepare)(posterior.mixture))

    def statistics(self, prepared: NeuralPosterior, block: Block) -> NeuralSums:
        x, y = _rows_first(block)
        weights, held = block.weights, held_out(x, y, block.extras.get(GROUPS))
        # Under jit a y outside the support cannot raise, so it shows in the status.
        trained = jnp.where(self._outside(y, weights), jnp.nan, jnp.where(held, 0, weights))
        # A row of no weight may hold anything, such as zeros that are far from all other rows.
        typical = lambda rows, scaling: jnp.where(
            (weights == 0).reshape(-1, *[1] * (rows.ndim - 1)),
            scaling.centre.reshape(1, *rows.shape[1:]),
            rows,
        )
        x, y = typical(x, prepared.x_scaling), prepared.tamed(typical(y, prepared.y_scaling))
        inputs, size = self._inputs(prepared, x, _lost(block)), y.shape[1]

        def of_member(parameters: Parameters, mixture: MixturePosterior) -> tuple:
            features, frame = self._read(prepared, parameters, inputs)
            (u, log_slope), design = frame.apply(y.T, *self._bounds(size)), Design(features)
            credence = head.credence(parameters["head"], features, u)
            rows = Block(design, design, u, trained * credence)
            sums = self._mixture.statistics(mixture, rows)
            sums = sums.replace(data_term=sums.data_term + (rows.weights * log_slope).sum())
            return sums, self._predictive_terms(mixture, rows, log_slope), credence

        each = jax.vmap(of_member, out_axes=(0, 1, 0))
        sums, terms, credence = each(prepared.parameters, prepared.mixture)
        trained, judged = trained * credence.min(0), weights * held * credence.max(0)
        found = NeuralSums(sums, calibration.statistics(prepared.calibration, terms, size, judged))
        if prepared.line is None:
            return found
        networks = calibration.log_density(prepared.calibration, terms, size)
        rows = inputs.straight, prepared.standard(y), trained, judged
        jacobian = jnp.log(prepared.y_scaling.scale).sum()
        return found.replace(line=prepared.line.statistics(*rows, networks + jacobian))

    def _predictive_terms(
        self, prepared: MixturePosterior, rows: Block, log_slope: Float[Array, " N"]
    ) -> tuple[Confidence, Float[Array, "K N"], Float[Array, "K N"]]:
        """One member's `calibration.Terms`."""
        square, leverage = NormalWishartExperts()._distances(prepared.experts, rows)
        size, wishart_df = len(rows.y), prepared.experts.posterior.df[:, None]
        df, logits = wishart_df - size + 1, self._mixture.gate.logits(prepared.gate, rows)
        log_det = jnp.log(diagonal(prepared.experts.whitener) * jnp.sqrt(df / wishart_df)).sum(1)
        confidence = Confidence(logits, df, 1 + leverage)
        return confidence, log_slope[None] + log_det[:, None], square * df / wishart_df

    def objective(self, posterior: NeuralPosterior, statistics: NeuralSums) -> Float[Array, ""]:
        return jax.vmap(self._mixture.objective)(posterior.mixture, statistics.mixture).mean()

    def update(
        self, posterior: NeuralPosterior, statistics: NeuralSums, step_size: Float[Array, ""]
    ) -> NeuralPosterior:
        update, own = jax.vmap(self._mixture.update, (0, 0, None)), cast(LineSums, statistics.line)
        return posterior.replace(
            mixture=update(posterior.mixture, statistics.mixture, step_size),
            calibration=calibration.update(posterior.calibration, statistics.calibration),
            line=posterior.line and posterior.line.update(own, step_size),
        )

    def extrapolate(
        self, new: NeuralPosterior, old: NeuralPosterior, momentum: Float[Array, ""]
    ) -> NeuralPosterior:
        extrapolate = jax.vmap(self._mixture.extrapolate, (0, 0, None))
        return new.replace(mixture=extrapolate(new.mixture, old.mixture, momentum))

    def predicts_by_row(self) -> bool:
        return True

    def _takes_remainders(self) -> bool:
        return True

    def predict(
        self,
        posterior: NeuralPosterior,
        x: Array | None,
        gate_x: Array | None,
        remainders: dict[str, Array] | None = None,
        groups: Array | None = None,
    ) -> Distribution:
        """Every row is taken for one of a new group."""
        x, predict_rows = cast(Array, x), functools.partial(self._predict_rows, posterior)
        cost = x[0].size + self.num_members * (4 * self.width + 8 * self.num_experts)
        rows = x, (remainders or {}).get("x")
        leaves = map_rows(lambda rows: row_leaves(predict_rows(*rows)), rows, cost)
        # A one-row prediction supplies the fields that rows share.
        return with_row_leaves(predict_rows(x[:1], None), leaves)

    def _predict_rows(
        self, posterior: NeuralPosterior, x: Array, lost: Array | None
    ) -> Distribution:
        inputs = self._inputs(posterior, x, lost)

        def of_member(parameters: Parameters, mixture: MixturePosterior) -> tuple[dict, dict]:
            design, frame = self._read(posterior, parameters, inputs)
            # The gate is taken at its mean. Calibration and the other members allow for its
            # uncertainty.
            logits, experts = einsum("kd,dn->kn", mixture.gate.mean, design), self._mixture.experts
            if posterior.margins:  # an empty expert is its broad prior, which piles up at a bound
                rows = (mixture.experts.df - mixture.experts.prior.df).clip(1e-6, 1)
                logits += jnp.log(rows)[:, None]
            dist = experts.predict(experts.prepare(mixture.experts), Design(design), logits)
            raw = Confidence(logits, dist.df, dist.inflation.T)
            log_weights, df, inflation = raw.calibrated(posterior.calibration)
            own = {
                "centre": frame.centre.T,
                "width": frame.width.T,
                "whitener": jnp.moveaxis(frame.whitener(), 2, 0),
                "log_weights": log_weights.T - float(np.log(self.num_members)),
                "loc": dist.loc + frame.shift.T[:, None],
                "inflation": inflation.T,
                "margins": tuple(each.T for each in frame.margins),
            }
            return own, {"df": df, "scale_factor": dist.scale_factor}

        own, shared = jax.vmap(of_member, out_axes=(1, 0))(posterior.parameters, posterior.mixture)
        low, high = self._bounds(own["centre"].shape[2])
        dist = FramedMixture(**own, **shared, low=low, high=high)
        if posterior.line is not None:
            dist = posterior.line.beside(dist, inputs.straight, posterior.y_scaling)
        if posterior.num_held is not None:  # a spread that is measured on so few groups
            dist = dist.replace(df=jnp.minimum(dist.df, posterior.num_held))
        return dist if self.event_shape(posterior) else dist.marginal(0)


def _at_point_estimates(parameters: Parameters, weight: Float[Array, ""]) -> MixturePosterior:
    return jax.vmap(head.as_posterior, (0, None))(parameters["head"], weight)


def _rows_first(block: Block) -> tuple[Array, Float[Array, "N P"]]:
    return block.x.values.T.reshape(-1, *block.x_shape), jnp.atleast_2d(block.y).T


def _lost(block: Block) -> Array | None:
    return None if block.x.remainder is None else block.x.remainder.T.reshape(-1, *block.x_shape)
