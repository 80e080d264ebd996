"""When a release's fate is certain.

A run is extinct once both sexes are everywhere below their saddle densities. It persists once
both are everywhere above them and the total is everywhere above ½. Each back end takes the
readings for this rule in its own loop: see reference.py, cpu.py, adjoint.py and kernel.cu.
"""

import numpy as np

from reserve_opt.arrays import Floats
from reserve_opt.backends.compiling import compiled
from reserve_opt.backends.verdicts import EXTINCT, PERSISTS, UNDECIDED

# The columns of a run's record. The last three are its latest readings.
VERDICT, EXIT_TIME, RESTORATION_TIME, PEAK, FLOOR, MEAN = range(6)


def new_records(count: int) -> Floats:
    records = np.full((count, MEAN + 1), np.nan)
    records[:, VERDICT] = UNDECIDED
    return records


@compiled(error_model="numpy", inline="always")
def _crossing(before: float, now: float, time: float, interval: float) -> float:
    """When a reading passed 1. Interpolating keeps the margin continuous."""
    return time if interval == 0 else time - interval * (now - 1) / (now - before)


@compiled(error_model="numpy", inline="always")
def observe(
    records: Floats, run: int, time: float, interval: float, peak: float, floor: float, mean: float
) -> bool:
    """Record readings taken `interval` after the last ones, and say whether the run is over.

    Each reading is scaled so that 1 is its threshold: `peak` is the highest density over its
    saddle value, `floor` the least of the persistence tests, `mean` the share of restoration.
    """
    if records[run, VERDICT] == EXTINCT:
        return True
    if records[run, VERDICT] == UNDECIDED:
        if peak < 1:
            records[run, VERDICT] = EXTINCT
            crossed = _crossing(records[run, PEAK], peak, time, interval)
            # A release that starts beyond a threshold left, as it were, before time began:
            # the earlier, the fewer animals it has.
            records[run, EXIT_TIME] = crossed if interval > 0 else (peak - 1) * (2 - mean)
            records[run, RESTORATION_TIME] = np.inf
            return True
        if floor > 1:
            records[run, VERDICT] = PERSISTS
            crossed = _crossing(records[run, FLOOR], floor, time, interval)
            records[run, EXIT_TIME] = crossed if interval > 0 else 1 - floor
    if mean >= 1 and np.isnan(records[run, RESTORATION_TIME]):
        records[run, RESTORATION_TIME] = _crossing(records[run, MEAN], mean, time, interval)
    records[run, PEAK] = peak
    records[run, FLOOR] = floor
    records[run, MEAN] = mean
    return records[run, VERDICT] == PERSISTS and not np.isnan(records[run, RESTORATION_TIME])
