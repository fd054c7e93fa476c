"""The report's tables of speed, from the jobs in `speed.py`."""

import contextlib

import numpy as np

from benchmarks.device import speed
from benchmarks.device.jobs import STAND_IN, Failed, in_turn
from benchmarks.speed.step import operations


def _short(value):
    return np.format_float_positional(value, 3, fractional=False, trim="-")


def timings(report, options, deadline):
    sizes = [10**power for power in range(3, options.most_rows + 1)]
    wide = [(min(10**7, sizes[-1]), speed.WIDTH), (min(2**20, sizes[-1]), 96)]
    small = options.place == STAND_IN
    calls = [(speed.ceilings, *((2**24, 2048) if small else (2**28, 8192)))]
    calls += [(speed.step, size) for size in sizes]
    calls += [(speed.blocks, *shape, (1 / 16, 1 / 4, 1, 2)) for shape in wide]
    for size in sizes:
        calls += [(speed.fit, size), (speed.svi, size, 1024 if small else 16_384)]
    with contextlib.closing(in_turn(options.place, deadline, calls, options.workers)) as turns:
        ceilings = _ceilings(report, next(turns))
        steps = _steps(report, sizes, ceilings, turns)
        _blocks(report, wide, turns)
        fits = _fits(report, sizes, turns)
    if not small:
        _aims(report, steps, fits)


def _ceilings(report, turn):
    note = "Scaling a long array, and a large square product in full float32."
    report.table("The device's ceilings", note, "", "Read and written, GB/s", "Products, GFLOP/s")
    try:
        found = turn()
    except Failed as failure:
        report.failed("measured", failure)
        return {"bandwidth": np.nan, "rate": np.nan}
    report.row("measured", f"{found['bandwidth'] / 1e9:,.0f}", f"{found['rate'] / 1e9:,.0f}")
    return found


def _steps(report, sizes, ceilings, turns):
    note = (
        f"D = {speed.WIDTH} and K = {speed.EXPERTS}. Plain is the same sums as an `einsum`. The "
        "floor is the time to read the rows or to make the products, whichever is longer."
    )
    header = "Cold, s", "Warm, ms", "Plain, ms", "Floor, ms", "Plain / warm", "Warm / floor"
    report.table("One step", note, "Rows", *header, "Kernels")
    over_floor = {}
    for size in sizes:
        try:
            found = next(turns)()
        except Failed as failure:
            report.failed(f"{size:,}", failure)
            continue
        reading = 4 * size * (speed.WIDTH + 1) / ceilings["bandwidth"]
        floor = max(reading, operations(size, speed.WIDTH, speed.EXPERTS) / ceilings["rate"])
        warm, plain, over_floor[size] = found["warm"], found["plain"], found["warm"] / floor
        cells = found["cold"], 1e3 * warm, 1e3 * plain, 1e3 * floor, plain / warm, warm / floor
        report.row(f"{size:,}", *map(_short, cells), found["kernels"])
    return over_floor


def _blocks(report, shapes, turns):
    note = "Drift is the ELBO's distance from that of the shortest block, in nats per row."
    header = "Block", "Warm step, ms", "Kernels", "Temporary memory, MB", "Drift"
    report.table("Sizes of block", note, "Rows and columns", *header)
    for size, width in shapes:
        name = f"{size:,} × {width}"
        try:
            results = next(turns)()
        except Failed as failure:
            report.failed(name, failure)
            continue
        for found in results:
            block = f"{found['size']:,}" + " (default)" * found["default"]
            cells = _short(1e3 * found["warm"]), found["kernels"], f"{found['memory'] / 1e6:,.0f}"
            report.row(name, block, *cells, f"{found['drift']:.0e}")


def _fits(report, sizes, turns):
    note = (
        "A default fit, and NumPyro's SVI on minibatches, whose steps double until its held-out KL "
        f"is within {speed.SAME_SCORE} of the fit's. A cold time is the warm one plus compiling."
    )
    header = "Cold, s", "Warm, s", "Steps", "KL", "Peak memory, GB", "Warm SVI / fit"
    report.table("A whole fit", note, "Method and rows", *header)
    cells = lambda r: (_short(r["cold"]), _short(r["warm"]), r["steps"], f"{r['KL']:.4f}")
    fits = {}
    for size in sizes:
        ours = None
        try:
            ours = fits[size] = next(turns)()
            report.row(f"vbdr, {size:,}", *cells(ours), _short(ours["memory"] / 1e9), "")
            if not ours["converged"]:
                report.failed(f"vbdr, {size:,}", "it did not converge")
        except Failed as failure:
            report.failed(f"vbdr, {size:,}", failure)
        try:
            theirs = next(turns)(ours["KL"] if ours else 0.0)
        except Failed as failure:
            report.failed(f"SVI, {size:,}", failure)
            continue
        if ours:
            ratio = _short(theirs["warm"] / ours["warm"])
            ours["against SVI"] = ratio if theirs["matched"] else f"over {ratio}"
        report.row(f"SVI, {size:,}", *cells(theirs), "", ours["against SVI"] if ours else "")
    return fits


def _aims(report, over_floor, fits):
    report.table("Aims", "For an H100, warm.", "", "Aim", "Measured")
    shown = lambda value, unit: "not run" if value is None else f"{_short(value)} {unit}"
    for size, aim in ((10**6, "0.1 s"), (10**8, "5 s")):
        report.row(f"A fit of {size:,} rows", aim, shown(fits.get(size, {}).get("warm"), "s"))
    measured = shown(over_floor.get(10**7), "times")
    report.row("A step on 10,000,000 rows, over the floor", "3 times", measured)
    ratios = [f"{f['against SVI']} at {n:,}" for n, f in fits.items() if "against SVI" in f]
    report.row("Times faster than SVI", "10", "; ".join(ratios) or "not run")
