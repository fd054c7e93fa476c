"""From a table to a `Fitted`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from vbdr.engine.state import Status
from vbdr.estimator import search, selection
from vbdr.estimator.designs import Designs
from vbdr.estimator.encoding import Encoder
from vbdr.estimator.fitted import Fitted
from vbdr.estimator.members import Member, Workshop, best
from vbdr.estimator.notices import warn
from vbdr.estimator.pruning import promote, prune
from vbdr.estimator.response import Response, read_rows
from vbdr.estimator.scaling import Scaler, whitener
from vbdr.estimator.tables import read_table
from vbdr.estimator.training import Training, gate_scale, report_oddities
from vbdr.experts.normal_gamma import NormalGammaExperts
from vbdr.experts.normal_wishart import NormalWishartExperts
from vbdr.experts.spike_slab import SpikeSlabExperts
from vbdr.gates.softmax import SoftmaxGate
from vbdr.gates.spike_slab import SpikeSlabGate
from vbdr.inference import linear_response
from vbdr.models.mixture import MixtureOfExperts

_MOST_CORRECTED = 700  # parameters; the correction costs rows × parameters²
_MOST_CORRECTION_WORK = 1e10


@dataclass(frozen=True)
class Settings:
    """The estimator's arguments, checked. None stands for "auto"."""

    num_experts: int | None
    num_members: int | None
    max_steps: int
    tol: float
    bound: Any
    selection: bool
    learn_features: bool
    gate_features: Any
    expert_features: Any
    log: bool
    resolution: Any
    seed: int
    verbose: bool


def fit_table(settings: Settings, X: Any, y: Any, sample_weight: Any) -> Fitted:
    generator = np.random.default_rng(settings.seed)
    encoder, scaler, response, training = _prepare(settings, X, y, sample_weight)
    expert_mask = encoder.choose("expert_features", settings.expert_features) & scaler.varying
    gate_mask = encoder.choose("gate_features", settings.gate_features) & scaler.varying
    width = 1 + int((expert_mask | gate_mask).sum())
    if settings.selection:
        width = min(width, 1 + selection.WORKING_SET)
    elif width > max(training.size, 10):
        warn(f"X has {width - 1} features and only {len(training.y)} rows. Try selection=True.")
    model = _model(settings, response, training, width)
    count = settings.num_members or training.num_members(width)

    tol, extras = search.Tolerances.of(settings.tol, training), {}
    with Workshop(generator, settings.max_steps, settings.verbose) as workshop:
        if settings.selection:
            masks, count = (expert_mask, gate_mask), settings.num_members or min(2 * count, 8)
            model, designs, members, *found = selection.select(
                workshop, model, training, Designs(scaler, None), masks, encoder.sources, count, tol
            )
            readable, extras = best(members), {"inclusion": found[0], "gate_inclusion": found[1]}
        else:
            whiten = lambda mask: whitener(training.z, training.weights, mask)
            shared = (expert_mask == gate_mask).all()
            designs = Designs(scaler, whiten(expert_mask), None if shared else whiten(gate_mask))
            if settings.learn_features and shared and search.networks_can_help(training, designs):
                designs, members, plain = search.fit_with_networks(
                    workshop, model, training, designs, generator.spawn(1)[0], count, tol
                )
            else:
                data, starts = training.data(designs), [None] * count
                members = plain = workshop.fit_many(model, data, tol.described, starts)
            readable = prune(workshop, model, training.data(designs), best(plain), tol.pruned)
            members = promote(readable, members)

    sound = _sound(members)
    uncertainty = _uncertainty(model, readable, training, designs, generator)
    fitted = Fitted(encoder, designs, response, model, sound, readable, uncertainty)
    return fitted.replace(**extras, seed=settings.seed)


def _prepare(
    settings: Settings, X: Any, y: Any, sample_weight: Any
) -> tuple[Encoder, Scaler, Response, Training]:
    table = read_table(X)
    y, all_weights = read_rows(y, sample_weight, table.num_rows)
    y, weights = y[all_weights > 0], all_weights[all_weights > 0]
    if weights.mean() < 0.1:
        warn(
            f"sample_weight counts rows, and these {len(y)} weights sum to {weights.sum():.3g}. "
            "If they are relative, divide them by their mean."
        )
    elif weights.sum() < 10:
        warn(f"With only {weights.sum():.3g} rows, the density is mostly a guess.")
    response = Response.learn(y, weights, settings.log, settings.resolution)
    y = _tame_response(response, y, np.random.default_rng([settings.seed, 0]))
    encoder, features = Encoder.learn(table, np.clip(y, -8, 8), all_weights)
    scaler = Scaler.learn(features, weights)
    z = scaler.apply(features) * scaler.varying
    report_oddities(z, scaler.tame(z), encoder, scaler.varying)
    return encoder, scaler, response, Training.of(scaler.tame(z), y, weights)


def _tame_response(response: Response, y: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    exact = response.standardise(y)
    excess = exact - response.scaler.tame(exact)
    wild = (np.abs(excess) > 1e-6).any(1)
    if wild.any():
        warn(
            f"y has wild outliers in {wild.sum()} rows, which were pulled in before fitting. "
            "If they are real and y is positive, try target_transform='log'."
        )
    return np.where(wild[:, None], response.scaler.tame(exact), response.standardise(y, generator))


def _model(
    settings: Settings, response: Response, training: Training, width: int
) -> MixtureOfExperts:
    vector, count = training.y.shape[1] > 1, training.num_experts(width)
    options: dict[str, Any] = {
        "resolution": response.model_resolution if vector else response.model_resolution[0]
    }
    if settings.selection:
        if vector:
            raise ValueError("selection=True needs a y with one column.")
        parts = SpikeSlabGate(settings.bound, gate_scale(width - 1)), SpikeSlabExperts(**options)
        return MixtureOfExperts(settings.num_experts or min(count, 6), *parts)
    if training.size < 10 * width:
        # A learned prior mean is a free coefficient per feature, and so few rows would overfit it.
        options |= {"prior_mean": 0.0, "shared_precision": True}
    if width > len(training.y):
        # Any rows can now be fitted exactly, so the ELBO would learn that there is no noise.
        options["prior_precision"] = 4.0 * len(training.y)
    experts = (NormalWishartExperts if vector else NormalGammaExperts)(**options)
    return MixtureOfExperts(
        settings.num_experts or count, SoftmaxGate(settings.bound, gate_scale(width - 1)), experts
    )


def _sound(members: list[Member]) -> tuple[Member, ...]:
    statuses = [Status(member.status) for member in members]
    if all(status == Status.NOT_FINITE for status in statuses):
        raise FloatingPointError(
            "Every restart overflowed. Look for extreme sample_weight, or enable JAX's float64."
        )
    for status, advice in (
        (Status.STEP_LIMIT, "reached max_iter before converging. Raise max_iter or tol"),
        (Status.STALLED, "stalled. Remove nearly collinear columns, or enable JAX's float64"),
        (Status.NOT_FINITE, "overflowed, and were left out"),
    ):
        if status in statuses:
            warn(
                f"{statuses.count(status)} of {len(members)} restarts {advice}.", ConvergenceWarning
            )
    return tuple(member for member in members if member.status != Status.NOT_FINITE)


def _uncertainty(
    model: Any, member: Member, training: Training, designs: Designs, generator: np.random.Generator
) -> linear_response.GaussianSummary | None:
    if training.y.shape[1] > 1 or member.status == Status.NOT_FINITE:
        return None
    size = linear_response.num_parameters(model, member.posterior)
    if size > _MOST_CORRECTED:
        return linear_response.mean_field(model, member.posterior)
    most = int(_MOST_CORRECTION_WORK / size**2)
    if len(training.y) > most:
        rows = generator.choice(len(training.y), most, replace=False)
        weights = training.weights[rows] * training.weights.sum() / training.weights[rows].sum()
        training = Training(training.z[rows], training.y[rows], weights, training.groups[rows])
    return linear_response.corrected(model, training.data(designs), member.posterior)
