"""The stopping rule of a run on the ring, and the record that a run leaves.

A run is extinct once both sexes are everywhere below their saddle densities (the Allee threshold).
It persists once both are everywhere above them and the total is everywhere above ½. It then goes on
until the habitat is restored, to find that time too. reference.py and cpu.py take the readings for
this rule in their own loops and call `observe`. kernel.cu repeats it, and adjoint.py differentiates
the readings.
"""

import numpy as np

from reserve_opt.arrays import Floats
from reserve_opt.backends.compiling import compiled
from reserve_opt.backends.verdicts import EXTINCT, PERSISTS, UNDECIDED

# The columns of a run's record. EXIT_TIME is the time of the verdict, which margin.py turns into a
# margin. The last three are the latest readings.
VERDICT, EXIT_TIME, RESTORATION_TIME, PEAK, FLOOR, MEAN = range(6)


def new_records(count: int) -> Floats:
    records = np.full((count, MEAN + 1), np.nan)
    records[:, VERDICT] = UNDECIDED
    return records


@compiled(error_model="numpy", inline="always")
def _crossing(before: float, now: float, time: float, interval: float) -> float:
    """Return when a reading passed 1. Linear interpolation keeps the margin continuous."""
    return time if interval == 0 else time - interval * (now - 1) / (now - before)


@compiled(error_model="numpy", inline="always")
def observe(
    records: Floats, run: int, time: float, interval: float, peak: float, floor: float, mean: float
) -> bool:
    """Record readings taken `interval` after the last ones, and say whether the run is over.

    Each reading is scaled so that 1 is its threshold: `peak` is the highest density over its
    saddle value, `floor` is the lowest density over what persistence needs, and `mean` is the
    mean density over that of a restored habitat.
    """
    if records[run, VERDICT] == EXTINCT:
        return True
    if records[run, VERDICT] == UNDECIDED:
        if peak < 1:
            records[run, VERDICT] = EXTINCT
            crossed = _crossing(records[run, PEAK], peak, time, interval)
            # A release that is decided at the start gets a negative time. The fewer animals it
            # has, the lower that is, so that margins still rank such releases.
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
