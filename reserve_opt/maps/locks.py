"""Locks: layers that force land into every plan (locked in), or keep it out (locked out).

A lock has a share from 0 to 1 for each cell, and any share above 0 locks. `layers.py` first applies
the layer's threshold, and then gathers the cells into units, which are square blocks of cells.
"""

import numpy as np
from scipy import ndimage

from reserve_opt.arrays import Bools, Floats
from reserve_opt.errors import InputError
from reserve_opt.maps.frame import Georeference, MapFrame
from reserve_opt.maps.polygons import Polygons, covered_shares

_WHOLLY = 0.9  # A cell that is locked this much in both ways is a contradiction.


def at_threshold(shares: Floats, threshold: float) -> Floats:
    """Return the shares that reach the threshold, and 0 for the rest."""
    reaches = shares >= threshold * (1 - 1e-6)  # They may have been stored in single precision.
    return np.where(reaches, shares, 0)


def partial_lock_warnings(name: str, shares: Floats) -> list[str]:
    """Warn if shares below 1 lock their cells, in a layer that has no threshold."""
    partial = shares[(shares > 0) & (at_threshold(shares, 1) == 0)]
    if not len(partial):
        return []
    span = " to ".join(dict.fromkeys(f"{share:.3g}" for share in (partial.min(), partial.max())))
    return [
        f"{len(partial):,} cells of {span} in {name} were taken as locked, since any share above 0 "
        "locks. In a study file, the layer's key threshold sets the share that locks, as in "
        "threshold = 0.5."
    ]


def polygon_lock(
    polygons: Polygons, threshold: float, place: Georeference | None, shape: tuple[int, ...]
) -> tuple[Floats, str, list[str]]:
    """Return the locked share of each cell, words on the rule that was used, and any warnings."""
    shares, of_reading = covered_shares(polygons, place, shape)
    cautions = list(of_reading)
    locked = at_threshold(shares, threshold)
    patches, count = ndimage.label(shares > 0, np.ones((3, 3)))
    if left_out := count - len(np.unique(patches[locked > 0])):
        cautions.append(
            f"{left_out:,} patches of {polygons.path.name} cover less than {threshold:.0%} of any "
            "cell, and lock nothing. To count them, lower the layer's threshold."
        )
    rules = (f"of which its polygons cover at least {threshold:.0%}", "in which its points lie")
    rule = ", or ".join(
        rules[is_point] for is_point in sorted({*polygons.is_point.tolist()} or {0})
    )
    return locked, rule, cautions


def locked_units(
    frame: MapFrame, shares_in: Floats, shares_out: Floats, corner: tuple[int, int]
) -> tuple[dict[str, Bools], list[str]]:
    """Return the units locked in and out, and a note if both locks meet in any.

    A unit is locked if any of its cells is. `corner` is the frame's first cell on the whole grid.
    """
    clash = (np.minimum(shares_in, shares_out) > _WHOLLY) & frame.has_data
    for row, column in np.argwhere(clash)[:1] + corner:
        raise InputError(f"Cell [{row}, {column}] is both locked in and locked out: unlock it.")
    amount_in = frame.block_sums(shares_in)
    amount_out = frame.block_sums(shares_out)
    locked_in = (amount_in > 0) & (amount_in >= amount_out)
    notes = []
    if (meeting := (amount_in > 0) & (amount_out > 0)).any():
        notes.append(
            f"Land that is locked in meets land that is locked out in {meeting.sum():,} of the "
            "units. Each takes the lock that covers more of it, and is locked in at a tie. "
            f"That locks in {(meeting & locked_in).sum():,} of them."
        )
    return {"locked_in": locked_in, "locked_out": (amount_out > 0) & ~locked_in}, notes
