"""Numbers such as −999, which files use in place of a missing value."""

import re

import numpy as np
from jaxtyping import Float

_CODE = re.compile(r"-?(9+\.?9*[6-9](\.9+)?|8{2,}|7{2,}|3276[78])|-[789]")
_APART = 2  # widths of the other values' range
_MOST = 4  # at each end, as surveys have for "refused", "don't know" and the like


def find_codes(values: Float[np.ndarray, " N"], known: tuple[float, ...] = ()) -> tuple[float, ...]:
    """Those that look like a code, and lie far from the others or are the only negative ones.

    The `known` values count among the others.
    """
    distinct = np.unique(values[np.isfinite(values)])
    ends = np.union1d(distinct[:_MOST], distinct[-_MOST:])
    likely = [float(value) for value in ends if _CODE.fullmatch(f"{value:.7g}")]
    others = np.r_[np.setdiff1d(distinct, likely), known]
    if not likely or len(np.unique(others)) < 2:
        return ()
    low, high = others.min(), others.max()
    margin = _APART * (high - low)
    return tuple(v for v in likely if v < 0 <= low or not low - margin <= v <= high + margin)
