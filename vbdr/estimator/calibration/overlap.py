"""Noticing that rows which should be held out were fitted."""

import zlib

import numpy as np
from jaxtyping import UInt64
from scipy import stats

from vbdr.estimator.features.reading.cells import Column
from vbdr.estimator.features.reading.tables import Table
from vbdr.estimator.features.reading.text import factorize
from vbdr.estimator.response.reading import Recorded

_KEPT = 8192  # hashes, or 64 kB
_FALSE_ALARMS = 1e-6  # the chance of refusing rows that are new


def _as_numbers(column: Column) -> np.ndarray:
    if column.kind in ("number", "date"):
        return column.values
    labels, codes = factorize(column)
    return np.array([zlib.crc32(ascii(label).encode()) for label in labels])[codes]


def row_hashes(table: Table, recorded: Recorded) -> UInt64[np.ndarray, " N"]:
    """Of y and the columns, in whatever order those come."""
    hashes = np.zeros(table.num_rows, np.uint64)
    for values in (*map(_as_numbers, table.columns), *recorded.points.T):
        bits = np.nan_to_num(values).astype(np.float64).view(np.uint64)
        for odd in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):  # SplitMix64's multipliers
            bits = (bits ^ (bits >> np.uint64(31))) * np.uint64(odd)
        hashes += bits
    return hashes


def smallest(hashes: UInt64[np.ndarray, " N"]) -> UInt64[np.ndarray, " kept"]:
    """A sample of bounded size, in which any row with a small enough hash can be looked up."""
    return np.sort(hashes)[:_KEPT].copy()


def refuse_fitted(fitted: UInt64[np.ndarray, " kept"], new: UInt64[np.ndarray, " N"]) -> None:
    """A new row repeats a fitted one about as often as the fitted ones repeat each other."""
    new = new if len(fitted) < _KEPT else new[new <= fitted[-1]]
    counts = np.unique(fitted, return_counts=True)[1]
    found, unique = np.isin(new, fitted).sum(), (counts == 1).sum()
    tally = [[found, len(new) - found], [len(fitted) - unique, unique]]
    if stats.fisher_exact(tally, alternative="greater").pvalue < _FALSE_ALARMS:
        raise ValueError(
            f"About {found / len(new):.0%} of these rows were used for fitting, so calibrated "
            "intervals would be too narrow. Calibrate on rows that were held out."
        )
