"""Finding the values that y can take, or holding y to those that the user declared."""

from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import special

from vbdr._base.durations import in_days
from vbdr.estimator.features.missing_codes import find_codes
from vbdr.estimator.notices import listed
from vbdr.estimator.response.reading import Recorded
from vbdr.estimator.response.rounding import detect_resolution, find_origin
from vbdr.extend import Support
from vbdr.predictive.maps.box import End, read_bounds
from vbdr.predictive.wrappers.host import in_float64

NAMED = {
    "real": Support(declared=True),
    "positive": Support(positive=True, declared=True),
    "count": Support(low=0.0, step=1.0, whole=True, declared=True),
    "integer": Support(step=1.0, whole=True, declared=True),
}
_SMALL_COUNT = 50  # whole numbers stay whole if a quarter of all but the zeros are below this
_MASS_ROWS, _MASS_RATIO = 8, 4  # beyond what ties by chance or by rounding give
_EXPECTED_BEYOND = 5  # none of so many turns up by chance under 1% of the time


def read_support(given: Any) -> Support | tuple[End, End] | None:
    """The estimator's `support` argument. None stands for "auto", and a pair for a vector's box."""
    if isinstance(given, str) and given in ("auto", *NAMED):
        return NAMED.get(given)
    try:
        low, high = read_bounds(tuple(map(in_days, given)))
    except (TypeError, ValueError):
        raise ValueError(
            "support must be 'auto', 'real', 'positive', 'count', 'integer' or a pair (low, high) "
            f"with low < high, got {given!r}."
        ) from None
    if np.size(low) > 1 or np.size(high) > 1:
        return low, high
    return Support(np.asarray(low).item(), np.asarray(high).item(), declared=True)


def learn_support(
    recorded: Recorded,
    weights: Float[np.ndarray, " N"],
    declared: Support | None,
    step: float | None,
) -> Support:
    """For a y with one column. `step` is the resolution, if the user gave one."""
    exact = recorded.exact
    y, counts = recorded.lower[exact, 0], weights[exact]
    support = declared or _find(recorded, weights, step)
    if support.positive and (y == 0).any():
        support = support.replace(low=0.0, positive=False)
    if support.whole and step not in (None, 1):
        raise ValueError(f"support={support.name!r} has a resolution of 1, but resolution={step}.")
    if support.whole:
        return support
    # Ties at a bound say nothing about rounding.
    inside = ~np.isin(y, support.bounds)
    step = detect_resolution(y[inside], counts[inside]) if step is None else step
    if not step:
        return support
    origin = find_origin(y[inside], counts[inside], step)
    return support.replace(step=float(step), inclusive=True, origin=origin)


def _find(recorded: Recorded, weights: Float[np.ndarray, " N"], step: float | None) -> Support:
    exact, points = recorded.exact, recorded.points[:, 0]
    values, index = np.unique(points[exact], return_inverse=True)
    if np.ptp(points) == 0:
        return Support()
    sizes, ends = np.bincount(index, weights[exact]), np.concatenate(recorded).ravel()
    ends, rows = ends[np.isfinite(ends)], np.bincount(index)
    at_mass = lambda side, end: _is_point_mass(values[::side], sizes[::side], rows[::side], end)
    low = float(ends.min()) if at_mass(1, ends.min()) else -np.inf
    high = float(ends.max()) if at_mass(-1, ends.max()) else np.inf
    if exact.all() and step in (None, 1) and _are_small_integers(values, sizes):
        low = values[0] if _stops_short(values, sizes) else low
        high = values[-1] if _stops_short(values[::-1], sizes[::-1]) else high
        return Support(float(max(low, 0) if values[0] >= 0 else low), float(high), 1.0, whole=True)
    if low == -np.inf and ends.min() >= 0 and _is_plainly_positive(points, weights):
        return Support(high=high, positive=True) if high == np.inf else Support(0.0, high)
    return Support(low, high)


def _is_point_mass(values: np.ndarray, sizes: np.ndarray, rows: np.ndarray, end: float) -> bool:
    """Whether the first value is the `end`, and has far more rows than any of the next few."""
    if len(values) < 2 or values[0] != end or rows[0] < 3:
        return False
    return bool(sizes[0] >= max(_MASS_ROWS, _MASS_RATIO * sizes[1:6].max()))


def _stops_short(values: np.ndarray, sizes: np.ndarray) -> bool:
    """Whether the whole number before the first would surely have had rows, as in ratings."""
    expected = sizes[0] * min(sizes[0] / sizes[1], 1)
    return bool(abs(values[1] - values[0]) == 1 and expected > 2 * _EXPECTED_BEYOND)


def _are_small_integers(values: np.ndarray, sizes: np.ndarray) -> bool:
    if np.abs(values).max() > 2**53 or (values % 1).any():
        return False
    others = sizes[values != 0]
    small = others[np.abs(values[values != 0]) < _SMALL_COUNT].sum() >= others.sum() / 4
    return bool(small and np.gcd.reduce(values.astype(np.int64)) == 1)


def _is_plainly_positive(y: np.ndarray, weights: np.ndarray) -> bool:
    """Whether a normal y with this mean and spread would surely have had negative rows."""
    y = y / y.max()
    mean = np.average(y, weights=weights)
    spread = np.sqrt(np.average((y - mean) ** 2, weights=weights))
    return bool(weights.sum() * special.ndtr(-mean / spread) > _EXPECTED_BEYOND)


def refuse_outside(support: Support, recorded: Recorded) -> None:
    lower, upper = recorded
    outside = in_float64(support.grid.excludes, lower, upper)
    outside |= support.whole & (np.ceil(lower) > np.floor(upper))
    if len(rows := np.flatnonzero(outside.any(1))):
        found = "" if support.declared else ", which was found from the first rows,"
        raise ValueError(
            f"y lies outside the support {support.name!r}{found} in {len(rows)} of {len(lower)} "
            f"rows, with values such as {listed(recorded.points[rows, 0].tolist(), 3)}. Correct "
            "those rows, or fit with another support=."
        )


def refuse_codes(recorded: Recorded) -> None:
    if codes := find_codes(recorded.lower[recorded.exact, 0]):
        raise ValueError(
            f"y has the value {codes[0]:g}, which lies apart from the others. If it is a code for "
            "a missing value, drop those rows. If it is real, declare support=, such as 'real'."
        )
