"""What changes on average when one column is set from one value to another."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from vbdr._base import checks
from vbdr.estimator.features import columns
from vbdr.estimator.features.reading import text
from vbdr.estimator.features.reading.cells import Column
from vbdr.estimator.features.reading.tables import TableLike, read_columns
from vbdr.estimator.features.training import Inputs
from vbdr.estimator.fitted import Fitted
from vbdr.estimator.notices import listed, warn
from vbdr.estimator.report import draws
from vbdr.estimator.report.summary import LARGE_GAP, uncertainty_of
from vbdr.inference.bands import Band, functional

_NUM_DRAWS = 1000
_DRAWN_ROWS = 256  # the estimate uses every row, and so many show how the draws differ from it


def average_effect(
    fitted: Fitted,
    X: TableLike,
    feature: str | int,
    values: Sequence[object],
    of: str,
    at: ArrayLike | None,
    level: float,
) -> Band:
    checks.probability("level", level)
    if at is not None and np.ndim(at):
        raise ValueError(f"at must be one number, got shape {np.asarray(at).shape}.")
    table, position = fitted.encoder.as_trained(X), fitted.encoder.position("feature", feature)
    pair, settings = _read_values(fitted, position, values), []
    for index in range(2):
        found = list(table.columns)
        found[position] = pair.take(np.full(table.num_rows, index))
        settings.append(fitted.inputs(table.replace(columns=tuple(found))))
    _warn_of_limits(fitted, fitted.encoder.coders[position])

    def effects(rows: np.ndarray | slice, white: np.ndarray) -> np.ndarray:
        def of_setting(inputs: Inputs) -> np.ndarray:
            return np.asarray(functional(draws.densities(fitted, inputs.take(rows), white), of, at))

        return (of_setting(settings[1]) - of_setting(settings[0])).mean(1)

    half = draws.white_noise(fitted, _NUM_DRAWS // 2, 0)
    white = np.concatenate([0 * half[:1], half, -half])
    drawn = effects(np.random.default_rng(0).permutation(table.num_rows)[:_DRAWN_ROWS], white)
    if table.num_rows > _DRAWN_ROWS:
        drawn += effects(slice(None), white[:1]) - drawn[0]
    return Band(*np.quantile(drawn[1:], [(1 - level) / 2, 0.5, (1 + level) / 2]))


def _read_values(fitted: Fitted, position: int, values: Sequence[object]) -> Column:
    coder, designs = fitted.encoder.coders[position], fitted.summarised.designs
    if np.asarray(values, object).shape != (2,):
        raise ValueError(f"values must be a pair (from, to), got {values!r}.")
    own = fitted.encoder.sources == position
    if not any(m is not None and m[own].any() for m in (designs.expert_map, designs.gate_map)):
        raise ValueError(
            f"Column {coder.name!r} is not in the fit that effects come from: it is constant, or "
            "was left out among many. Fit on fewer columns, or name it in expert_features."
        )
    [pair] = read_columns(coder.name, list(values))
    if isinstance(coder, columns.Category):
        unknown = [v for v in text.factorize(pair, coder.level_of)[0] if v not in coder.levels]
        if unknown:
            raise ValueError(
                f"Column {coder.name!r} has no category {listed(unknown)}. "
                f"It has {listed(coder.levels, 20)}."
            )
    return pair


def _warn_of_limits(fitted: Fitted, coder: columns.Coder) -> None:
    q, gap = uncertainty_of(fitted), fitted.score_gap
    if gap is not None and gap > LARGE_GAP:
        warn(
            f"This effect comes from the fit in summary(), which describes the data poorly: it "
            f"gives up {gap:.2f} nats per row. The effect may be biased. Compare predictions at "
            "the two values, or add columns for the curves and interactions that it lacks."
        )
    if q.root.ndim == 3:
        warn("This interval is an uncorrected mean-field one. It runs narrow, and ignores groups.")
    if isinstance(coder, columns.Category) and coder.has_many_levels:
        warn(
            f"Column {coder.name!r} has many categories, and enters by their means of y. The "
            "interval does not allow for the noise in those means."
        )
