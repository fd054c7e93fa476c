"""From a table to its training rows."""

import numpy as np
from jaxtyping import Float, Int

from vbdr.estimator.features.encoding import Encoder
from vbdr.estimator.features.exposure import by_information
from vbdr.estimator.features.folds import deal, distinct_rows, group_units, will_recur
from vbdr.estimator.features.levels import bounded_response, held_out_means
from vbdr.estimator.features.reading.tables import Table
from vbdr.estimator.features.scaling import OutlierLimits, Scaler
from vbdr.estimator.features.training import Training
from vbdr.estimator.notices import listed, warn


def training_rows(
    table: Table,
    y: Float[np.ndarray, "N P"],
    weights: Float[np.ndarray, " N"],
    groups: Int[np.ndarray, " N"] | None,
    seed: int,
    recorded: Float[np.ndarray, "N ends"] | None = None,
    exposure: Float[np.ndarray, " N"] | None = None,
    weights_count: bool = True,
) -> tuple[Encoder, Scaler, Training, OutlierLimits]:
    """`y` is standardised, and every weight is positive. See `Training` for `recorded`."""
    recorded = np.hstack([y, y]) if recorded is None else recorded
    informed = by_information(weights, recorded[:, 0], exposure)
    encoder, (features, levels) = Encoder.learn(table, bounded_response(y), informed)
    layout, counts = encoder.layout(), weights if weights_count else np.ones(len(y))
    own = np.column_stack([np.delete(features, layout.level_means.ravel(), 1), levels])
    if groups is None:
        units = distinct_rows(own)[1]
        apart = will_recur(units, features[:, layout.numbers], levels, counts)
    else:
        units, apart = group_units(own, y, groups), np.zeros(len(y), bool)
    outcome = recorded if exposure is None else np.column_stack([recorded, exposure])
    parts, weights, units, folds = deal(units, apart, outcome, weights, counts, seed)
    features, levels, y, recorded = features[parts], levels[parts], y[parts], recorded[parts]
    exposure = None if exposure is None else exposure[parts]
    informed = by_information(weights, recorded[:, 0], exposure)
    for codes, positions in zip(levels.T, layout.level_means, strict=False):
        features[:, positions] = held_out_means(codes, bounded_response(y), informed, folds % 10)
    scaler = Scaler.learn(features, weights)
    z = scaler.apply(features) * scaler.varying
    clipped = scaler.clip_to_range(z)
    pulled_in = np.abs(z - clipped) > 1e-6
    _warn_about_columns(encoder, scaler.varying, pulled_in.any(0))
    wild = OutlierLimits.none(z.shape[1])
    wild = wild.including(scaler, z, pulled_in) if pulled_in.any() else wild
    grouped = groups is not None
    rows = Training(clipped, levels, y, weights, units, folds, recorded, None, grouped, exposure)
    return encoder, scaler, rows.merged(), wild


def _warn_about_columns(encoder: Encoder, varying: np.ndarray, pulled_in: np.ndarray) -> None:
    names, sources = np.array(encoder.names, object), encoder.sources
    unused = list(np.delete(names, sources[varying]))
    if unused:
        warn(f"These columns are constant, empty or unusable, and are ignored: {listed(unused)}.")
    warn_of_outliers(encoder, pulled_in)


def warn_of_outliers(encoder: Encoder, pulled_in: np.ndarray) -> None:
    wild = [encoder.names[source] for source in np.unique(encoder.sources[pulled_in])]
    if wild:
        warn(f"Wild outliers were pulled in before fitting, in: {listed(wild)}. Check them.")
