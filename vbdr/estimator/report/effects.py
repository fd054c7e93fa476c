"""What changes on average when one column is set from one value to another."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from vbdr._base import checks
from vbdr.estimator.features import columns
from vbdr.estimator.features.reading import text
from vbdr.estimator.features.reading.cells import Column
from vbdr.estimator.features.reading.tables import TableLike, read_columns
from vbdr.estimator.features.training import Inputs
from vbdr.estimator.fitted import Fitted
from vbdr.estimator.notices import listed
from vbdr.estimator.report import debiasing, draws
from vbdr.estimator.report.halves import Halves
from vbdr.estimator.report.summary import uncertainty_of
from vbdr.inference.bands import Band, functional

_NUM_DRAWS = 1000
_DRAWN_ROWS = 256  # the estimate uses every row, and so many show how the draws differ from it


def average_effect(
    fitted: Fitted,
    halves: Callable[[], Halves],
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
    own, coder = fitted.encoder.sources == position, fitted.encoder.coders[position]
    if fitted.needs_refits(own):
        return debiasing.effect(fitted, halves, settings, own, of, at, level)
    designs = fitted.summarised.designs
    if not any(m is not None and m[own].any() for m in (designs.expert_map, designs.gate_map)):
        raise ValueError(
            f"Column {coder.name!r} is not in this fit: it is constant, or was left out among "
            "many. Fit on fewer columns, or name it in expert_features."
        )
    if (q := uncertainty_of(fitted)).root.ndim == 3 and len(q.mean) > 1:
        raise ValueError(
            "After partial_fit, or with over 2,000 parameters, a mixture's posterior is too narrow "
            "for an effect. Use fit, with fewer experts or columns if need be."
        )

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
    coder = fitted.encoder.coders[position]
    if np.asarray(values, object).shape != (2,):
        raise ValueError(f"values must be a pair (from, to), got {values!r}.")
    [pair] = read_columns(coder.name, list(values))
    if isinstance(coder, columns.Category):
        unknown = [v for v in text.factorize(pair, coder.level_of)[0] if v not in coder.levels]
        if unknown:
            raise ValueError(
                f"Column {coder.name!r} has no category {listed(unknown)}. "
                f"It has {listed(coder.levels, 20)}."
            )
    return pair
