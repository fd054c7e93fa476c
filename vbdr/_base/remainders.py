"""The digits that float32 drops from a value such as a Unix time, kept in a second array.

They become visible again once the column's centre has been taken from the rounded value.
"""

import numpy as np

# Rounding moves a column that is this many spreads from zero by 10⁻⁵ of its spread.
_FAR = 256
_LOOKED_AT = 1024  # rows


def is_narrowed(given: object, dtype: np.dtype) -> bool:
    """Whether `given` is on the host, in a type that has more digits than `dtype`."""
    return isinstance(given, np.ndarray) and not np.can_cast(given.dtype, dtype)


def loses_spread(given: np.ndarray, dtype: np.dtype) -> bool:
    """Whether some column lies so far from zero that `dtype` blurs how its rows differ."""
    if not is_narrowed(given, dtype):
        return False
    rows = given[:: -(-len(given) // _LOOKED_AT)].astype(float)
    rows = np.sort(np.where(np.isfinite(rows), rows, 0), 0)
    low, high = rows[len(rows) // 4], rows[-1 - len(rows) // 4]
    far = np.abs(low) > _FAR * (high - low)
    return bool(far.any() and (far & (rows.astype(dtype) != rows).any(0)).any())


def remainder(given: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """`given` less its value in `dtype`. That of an infinite end is zero."""
    lost = np.zeros(given.shape, dtype)
    np.subtract(given, given.astype(dtype), lost, where=np.isfinite(given), dtype=float)
    return lost
