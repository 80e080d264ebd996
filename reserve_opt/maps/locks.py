"""When a share of a cell locks it, and which lock a unit takes where both meet in it."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from reserve_opt.arrays import Bools, Floats
from reserve_opt.errors import InputError
from reserve_opt.maps.frame import MapFrame

_WHOLLY = 0.9  # A cell that is locked this much in both ways is a contradiction.


class LockedUnits(NamedTuple):
    locked_in: Bools
    locked_out: Bools
    notes: list[str]


def locking(shares: Floats, threshold: float) -> Floats:
    """The shares that reach the threshold, and 0 for the rest."""
    reaches = shares >= threshold * (1 - 1e-6)  # They may have been stored in single precision.
    return np.where(reaches, shares, 0)


def partial_lock_doubts(name: str, shares: Floats) -> list[str]:
    partial = shares[(shares > 0) & (locking(shares, 1) == 0)]
    if not len(partial):
        return []
    span = " to ".join(dict.fromkeys(f"{share:.3g}" for share in (partial.min(), partial.max())))
    return [
        f"{len(partial):,} cells of {span} in {name} were taken as locked, since any share above 0 "
        "locks. In a study file, the layer's key threshold sets the share that locks, as in "
        "threshold = 0.5."
    ]


def patch_doubts(name: str, shares: Floats, threshold: float) -> list[str]:
    """Say if patches of polygons lock no cell at all."""
    patches, count = ndimage.label(shares > 0, np.ones((3, 3)))
    if not (left_out := count - len(np.unique(patches[locking(shares, threshold) > 0]))):
        return []
    return [
        f"{left_out:,} patches of {name} cover less than {threshold:.0%} of any cell, and lock "
        "nothing. To count them, lower the layer's threshold."
    ]


def locked_units(
    frame: MapFrame, inside: Floats, outside: Floats, corner: tuple[int, int]
) -> LockedUnits:
    """A unit is locked if any of its cells is. `corner` is the frame's place on the whole grid."""
    clash = (np.minimum(inside, outside) > _WHOLLY) & frame.has_data
    for row, column in np.argwhere(clash)[:1] + corner:
        raise InputError(f"Cell [{row}, {column}] is both locked in and locked out: unlock it.")
    amount_in = frame.block_sums(inside)
    amount_out = frame.block_sums(outside)
    locked_in = (amount_in > 0) & (amount_in >= amount_out)
    notes = []
    if (meeting := (amount_in > 0) & (amount_out > 0)).any():
        notes.append(
            f"Land that is locked in meets land that is locked out in {meeting.sum():,} of the "
            "units. Each takes the lock that covers more of it, and is locked in at a tie. "
            f"That locks in {(meeting & locked_in).sum():,} of them."
        )
    return LockedUnits(locked_in, (amount_out > 0) & ~locked_in, notes)
