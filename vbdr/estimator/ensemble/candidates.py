"""A mixture with its rows, ready to be fitted."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool
from scipy import special

from vbdr import Data, MixtureOfExperts, NormalGammaExperts, SoftmaxGate, init
from vbdr.estimator.ensemble import defaults
from vbdr.estimator.ensemble.restarts import Restart
from vbdr.estimator.features.scaling import whitener
from vbdr.estimator.features.training import Training
from vbdr.estimator.learners.choosing import FittedLearners
from vbdr.estimator.learners.classes import Classes
from vbdr.estimator.learners.panel import Standardised
from vbdr.estimator.prediction.average import Ensemble
from vbdr.estimator.prediction.designs import Designs
from vbdr.estimator.prediction.extrapolation import Extrapolation
from vbdr.estimator.prediction.members import Member, score
from vbdr.estimator.response.base import Response
from vbdr.estimator.settings import Settings
from vbdr.models.mixture import MixturePosterior

# So that tables share compiled programs, designs are padded with zeros to one of two widths. The
# fit does not depend on that.
NARROW, WIDE = PADDED_WIDTHS = 12, 32
# Predictions change smoothly, and a gate that may draw sharp borders overfits them.
_GATE_SCALE = 0.7
_CLASS_WIDTH, _CLASS_GATE_SCALE = 0.05, 0.5  # the first is of the least gap between values
FEW_FEATURES = 3  # experts can tile so few, and then need to be many, with sharp borders


@dataclass(frozen=True)
class Candidate:
    """A model with its rows, on the scale of `response`.

    `correction` makes ELBOs compare: it is the log Jacobian, less the nats by which the ELBO
    flatters this model on new rows. If `columns` is given, the others are zero in `data`.
    A `start` takes the place of random ones.
    """

    model: MixtureOfExperts
    designs: Designs
    data: Data
    response: Response
    correction: float = 0.0
    extrapolation: Extrapolation | None = None
    columns: Bool[np.ndarray, " D"] | None = None
    start: MixturePosterior | None = None

    def restart(self, tol: float, number: int = 0, merge: bool = True) -> Restart:
        return Restart(
            self.model, self.data, tol, number if self.start is None else self.start, merge
        )

    def score(self, member: Member) -> float:
        """In nats per row."""
        return (score(member) + self.correction) / float(member.totals.weight)

    def in_sample(self, member: Member) -> float:
        """The same without the cost of the parameters, which is more than new rows would score."""
        return (float(member.totals.sums.data_term) + self.correction) / float(member.totals.weight)

    def ensemble(self, members: Sequence[Member]) -> Ensemble:
        members = [member.replace(columns=self.columns) for member in members]
        return Ensemble(self.model, self.designs, tuple(members), self.extrapolation)

    def reduced_to(self, columns: Bool[np.ndarray, " D"]) -> "Candidate":
        data = self.data.replace(x=np.asarray(self.data.x) * columns)
        return dataclasses.replace(self, data=data, columns=columns)


def full_candidate(
    settings: Settings,
    response: Response,
    rows: Training,
    expert_mask: Bool[np.ndarray, " F"],
    gate_mask: Bool[np.ndarray, " F"],
) -> Candidate:
    """With as many experts as the rows can support. `rows` are on `response`'s scale."""
    whiten = lambda mask: whitener(rows.z, rows.weights, mask)
    same = (expert_mask == gate_mask).all()
    designs = Designs(whiten(expert_mask), None if same else whiten(gate_mask))
    model = defaults.make_model(settings, response, rows, 1 + int((expert_mask | gate_mask).sum()))
    x, gate_x = designs.build(rows.inputs)
    model, data = (
        _centred(model, response.prior_mean(None, x.shape[1])),
        response.data(x, gate_x, rows),
    )
    return Candidate(model, designs, data, response, response.log_jacobian(rows))


def quick_candidate(
    settings: Settings,
    total: int,
    response: Response,
    rows: Training,
    features: np.ndarray,
    learners: Sequence[FittedLearners] = (),
) -> Candidate:
    """With few experts and a usual shape, on some of `total` features and the learners' columns."""
    mapping = whitener(rows.z, rows.weights, np.isin(np.arange(rows.z.shape[1]), features))
    predictions = [found.columns for found in learners]
    width = 1 + mapping.shape[1] + sum(columns.shape[1] for columns in predictions)
    padded = next((size for size in PADDED_WIDTHS if size >= width and response.can_pad), width)
    designs = Designs(mapping, None, tuple(found.learner for found in learners), padded - width)
    # A wide plain mixture costs seven times as much per expert.
    most = None if total <= FEW_FEATURES else 8 if learners or width <= NARROW else 4
    model = defaults.make_model(settings, response, rows, width, most)
    if learners and total > FEW_FEATURES:
        model = model.replace(gate=model.gate.replace(prior_scale=_GATE_SCALE))

    # The ELBO pays nothing for a prior mean taken from y, nor for the choice of features. Without
    # these charges, the summary's `score_gap` would flatter the plain mixture.
    free, data = 0, response.data(*designs.build(rows.inputs, predictions), rows)
    if learners:
        centre = _stacked(learners, 1 + mapping.shape[1], padded)
    elif getattr(model.experts, "prior_mean", 0) is None:
        free, centre = width * rows.y.shape[1], _pooled(np.asarray(data.x, float), rows)
    else:
        centre = np.zeros((padded, *data.y.shape[1:]))
    model = _centred(model, response.prior_mean(centre, padded))
    choice = -np.log(total + 1) - special.betaln(len(features) + 1, total - len(features) + 1)
    correction = response.log_jacobian(rows) - free - choice
    return Candidate(model, designs, data, response, correction)


def class_candidate(
    settings: Settings, response: Response, rows: Training, classes: Classes
) -> Candidate:
    """A narrow expert at each value of y, under a gate that reads the base learner's log-odds."""
    count, none = classes.predictions.shape[1], np.zeros((rows.z.shape[1], 0))
    each = lambda value: np.full(count, value, float)
    limits = classes.predictions.min(0), classes.predictions.max(0)
    learner = Standardised(classes.learner, each(1 / count), each(1 / classes.sharpness), *limits)
    designs, intercept = Designs(none, none, (learner,)), np.arange(1 + count) == 0
    x, gate_x = designs.build(rows.inputs, [learner.apply(classes.predictions)])
    data = Data(x * intercept, rows.y[:, 0], gate_x, rows.weights)

    width = _CLASS_WIDTH * np.diff(np.unique(rows.y)).min()
    experts = NormalGammaExperts(0.0, width**2, 50.0, 50 * width**2, resolution=12**0.5 * width)
    model = defaults.TableMixture(count, SoftmaxGate(settings.bound, _CLASS_GATE_SCALE), experts)
    start = init(model, data, responsibilities=np.eye(count)[classes.codes]).posterior
    return Candidate(model, designs, data, response, columns=intercept, start=start)


def _centred(model: MixtureOfExperts, mean: np.ndarray | None) -> MixtureOfExperts:
    return model if mean is None else model.replace(experts=model.experts.replace(prior_mean=mean))


def _stacked(learners: Sequence[FittedLearners], first: int, width: int) -> np.ndarray:
    """The coefficients that give back the stacked centres. The predictions start at `first`."""
    coefficients = np.zeros((width, len(learners)))
    for response, found in enumerate(learners):
        coefficients[[0, first], response] = found.learner.centre[0], found.learner.scale[0]
        first += found.columns.shape[1]
    return coefficients if len(learners) > 1 else coefficients[:, 0]


def _pooled(x: np.ndarray, rows: Training) -> np.ndarray:
    """Least squares. As a given prior mean, it lets a plain fit use a stacked one's program."""
    weighted = x.T * rows.weights / rows.weights.mean()
    coefficients = np.linalg.solve(weighted @ x + np.eye(x.shape[1]), weighted @ rows.y)
    return coefficients if rows.y.shape[1] > 1 else coefficients[:, 0]
