"""From a table to its training rows."""

import numpy as np
from jaxtyping import Float, Int

from vbdr.estimator.features.encoding import Encoder
from vbdr.estimator.features.folds import deal, distinct_rows, group_units, will_recur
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
    outcome: Float[np.ndarray, "N columns"] | None = None,
    information: Float[np.ndarray, " N"] | None = None,
    weights_count: bool = True,
) -> tuple[Encoder, Scaler, Training, OutlierLimits]:
    """`y` is standardised, and every weight is positive. See `Training` for the rest."""
    outcome = np.hstack([y, y]) if outcome is None else outcome
    information = np.ones(len(y)) if information is None else information
    target = np.clip(y, -8, 8)  # so that one far row cannot carry its level off
    encoder, (features, levels, _) = Encoder.learn(table, target, weights * information)
    layout, counts = encoder.layout(), weights if weights_count else np.ones(len(y))
    own = np.column_stack([np.delete(features, layout.level_means.ravel(), 1), levels])
    if groups is None:
        units = distinct_rows(own)[1]
        apart = will_recur(units, features[:, layout.numbers], levels, counts)
    else:
        units, apart = group_units(own, y, groups), np.zeros(len(y), bool)
    rows = Training(features, levels, y, target, outcome, weights, information, units, units)
    parts, weights, units, folds = deal(units, apart, outcome, weights, counts, seed)
    rows = rows.take(parts).replace(
        weights=weights, units=units, folds=folds, grouped=groups is not None
    )
    features = rows.with_level_means(layout, None).z
    scaler = Scaler.learn(features, weights)
    z, clipped = scaler.apply(features) * scaler.varying, scaler.clips(features) & scaler.varying
    _warn_about_columns(encoder, scaler.varying, clipped.any(0))
    limits = OutlierLimits.none(z.shape[1]).including(scaler, z, clipped)
    return encoder, scaler, rows.replace(z=scaler.clip_to_range(z)).merged(), limits


def _warn_about_columns(encoder: Encoder, varying: np.ndarray, clipped: np.ndarray) -> None:
    names, sources = np.array(encoder.names, object), encoder.sources
    unused = list(np.delete(names, sources[varying]))
    if unused:
        warn(f"These columns are constant, empty or unusable, and are ignored: {listed(unused)}.")
    warn_of_outliers(encoder, clipped)


def warn_of_outliers(encoder: Encoder, clipped: np.ndarray) -> None:
    wild = [encoder.names[source] for source in np.unique(encoder.sources[clipped])]
    if wild:
        warn(f"Wild outliers were clipped before fitting, in: {listed(wild)}. Check them.")
