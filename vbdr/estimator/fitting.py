"""From a table to a `Fitted`."""

from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning

from vbdr.engine.state import Status
from vbdr.estimator.ensemble import restarts, selection
from vbdr.estimator.ensemble.designs import Designs
from vbdr.estimator.ensemble.members import Member, best
from vbdr.estimator.ensemble.pool import RestartPool
from vbdr.estimator.ensemble.pruning import promote, prune
from vbdr.estimator.ensemble.training import Training, gate_scale, warn_about_columns
from vbdr.estimator.features.encoding import Encoder
from vbdr.estimator.features.scaling import Scaler, whitener
from vbdr.estimator.features.tables import TableLike, read_table
from vbdr.estimator.fitted import Fitted
from vbdr.estimator.notices import warn
from vbdr.estimator.report.uncertainty import posterior_uncertainty
from vbdr.estimator.response.reading import read_rows
from vbdr.estimator.response.scale import Response
from vbdr.estimator.settings import Settings
from vbdr.experts.normal_gamma import NormalGammaExperts
from vbdr.experts.normal_wishart import NormalWishartExperts
from vbdr.experts.spike_slab import SpikeSlabExperts
from vbdr.gates.softmax import SoftmaxGate
from vbdr.gates.spike_slab import SpikeSlabGate
from vbdr.models.mixture import MixtureOfExperts


def fit_table(
    settings: Settings, X: TableLike, y: TableLike, sample_weight: ArrayLike | None
) -> Fitted:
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

    tol, extras = restarts.Tolerances.of(settings.tol, training), {}
    with RestartPool(generator, settings.max_steps, settings.verbose) as pool:
        if settings.selection:
            masks, count = (expert_mask, gate_mask), settings.num_members or min(2 * count, 8)
            model, designs, members, *found = selection.select(
                pool, model, training, scaler, masks, encoder.sources, count, tol
            )
            summarised, extras = best(members), {"inclusion": found[0], "gate_inclusion": found[1]}
        else:
            whiten = lambda mask: whitener(training.z, training.weights, mask)
            shared = (expert_mask == gate_mask).all()
            designs = Designs(scaler, whiten(expert_mask), None if shared else whiten(gate_mask))
            if settings.learn_features and shared and restarts.networks_can_help(training, designs):
                designs, members, plain = restarts.fit_with_networks(
                    pool, model, training, designs, generator.spawn(1)[0], count, tol
                )
            else:
                data, starts = training.data(designs), [None] * count
                members = plain = pool.fit_many(model, data, tol.described, starts)
            summarised = prune(pool, model, training.data(designs), best(plain), tol.pruned)
            members = promote(summarised, members)

    sound = _finite_members(members)
    uncertainty = posterior_uncertainty(model, summarised, training, designs, generator)
    fitted = Fitted(encoder, designs, response, model, sound, summarised, uncertainty)
    return fitted.replace(**extras, seed=settings.seed)


def _prepare(
    settings: Settings, X: TableLike, y: TableLike, sample_weight: ArrayLike | None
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
    y = _scaled_response(response, y, np.random.default_rng([settings.seed, 0]))
    encoder, features = Encoder.learn(table, np.clip(y, -8, 8), all_weights)
    scaler = Scaler.learn(features, weights)
    z = scaler.apply(features) * scaler.varying
    warn_about_columns(z, scaler.clip_to_range(z), encoder, scaler.varying)
    return encoder, scaler, response, Training.of(scaler.clip_to_range(z), y, weights)


def _scaled_response(
    response: Response, y: Float[np.ndarray, "N P"], generator: np.random.Generator
) -> Float[np.ndarray, "N P"]:
    exact = response.standardise(y)
    excess = exact - response.scaler.clip_to_range(exact)
    wild = (np.abs(excess) > 1e-6).any(1)
    if wild.any():
        warn(
            f"y has wild outliers in {wild.sum()} rows, which were pulled in before fitting. "
            "If they are real and y is positive, try target_transform='log'."
        )
    return np.where(
        wild[:, None], response.scaler.clip_to_range(exact), response.standardise(y, generator)
    )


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


def _finite_members(members: list[Member]) -> tuple[Member, ...]:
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
