"""One column from two batches of it, which may have come in different forms."""

import numpy as np

from vbdr.estimator.features.reading import text, zones
from vbdr.estimator.features.reading.cells import Column, with_none


def join(first: Column, second: Column) -> Column:
    kinds = {first.kind, second.kind}
    if "date" in kinds:
        first, second = text.as_dates(first), text.as_dates(second)
        zone = zones.zone_of(first)
        values = np.r_[first.values, zones.on_clock(second, zone)]
        if first.offsets is None:
            return Column(first.name, "date", values)
        # Only the zone's name is read from these, since the values are on its clock already.
        return Column(first.name, "date", values, zone, np.resize(first.offsets, len(values)))
    if kinds == {"number"} and first.integers is None and second.integers is None:
        return Column(first.name, "number", np.r_[first.values, second.values])
    cells = [with_none(c.values if c.integers is None else c.integers) for c in (first, second)]
    return Column(first.name, "category" if "category" in kinds else "text", np.concatenate(cells))
