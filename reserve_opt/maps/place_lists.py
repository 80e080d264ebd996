"""Tells a list with one line for each place, such as x, y and value, from a grid."""

import itertools
import re

import numpy as np

from reserve_opt.arrays import Floats
from reserve_opt.errors import InputError

_REMEDY = "Pivot it, so that each row of the map is one line, or rasterize it in a GIS."
_WIDEST_LIST = 8
_PLACE_WORDS = re.compile(
    r"(point|cent\w*|coords?|utm|decimal)?_?(x|y|lon|long|lng|lat|longitude|latitude|easting"
    r"|northing)_?(loc|coord\w*|cent\w*|utm|m|dd|\d)?|(pu|unit|cell|site|object|point|f)?_?id\d?|pu"
    r"|cell|col|column"
)
# By chance, so many rows of a real grid would all differ about once in e to this power.
_CONVINCING = 12
_FAR_APART = 100


def refuse_named_columns(header: list[str]) -> None:
    """A grid's columns are numbered or lettered. A list's are named, and one names the place."""
    names = [re.sub(r"[\s.]+", "_", re.sub(r"\(.*", "", name).strip().lower()) for name in header]
    others = [name for name in names[1:] if name]
    numbered = len({re.sub(r"[-\d_]+", "", name) for name in others}) == 1 and all(
        re.search(r"\d", name) for name in others
    )
    lettered = len(others) > 1 and others[:2] in (["a", "b"], ["b", "c"])
    if others and not (numbered or lettered) and any(map(_PLACE_WORDS.fullmatch, names)):
        raise InputError(
            f"its columns {', '.join(header[:_WIDEST_LIST])} make it a list of places, not a grid. "
            + _REMEDY
        )


def refuse_coordinates(grid: Floats) -> None:
    """The same for a list without a header, by the look of two neighbouring columns."""
    rows, width = grid.shape
    if not 3 <= width <= _WIDEST_LIST or rows <= width:
        return
    with np.errstate(all="ignore"):
        for first, second in itertools.pairwise(range(width)):
            pair = grid[:, [first, second]]
            rest = np.delete(grid, [first, second], axis=1)
            are_distinct = np.isfinite(pair).all() and len(np.unique(pair, axis=0)) == rows
            if are_distinct and (_fill_a_lattice(pair, width) or _stand_apart(pair, rest)):
                raise InputError(
                    f"its columns {first + 1} and {second + 1} look like coordinates, which makes "
                    f"it a list of places, not a grid. {_REMEDY} If it is a grid, save it as an "
                    "ASCII grid or with numpy.save."
                )


def _fill_a_lattice(pair: Floats, width: int) -> bool:
    """Whether distinct points take a few evenly spaced values in each coordinate."""
    slots = 1.0
    for column in pair.T:
        gaps = np.diff(np.unique(column))
        if not len(gaps):
            return False
        steps = gaps / gaps.min()
        if not np.allclose(steps, np.rint(steps), rtol=0.02, atol=0):
            return False
        slots *= np.rint(steps).sum() + 1
    rises = np.diff(pair, axis=0)
    is_sorted = ((rises >= 0).all(axis=0) | (rises <= 0).all(axis=0)).any()
    count = len(pair)
    fills = count >= 2 * width and count >= slots * (0.6 if is_sorted else 1)
    return bool(fills or count**2 / (2 * slots) >= _CONVINCING)


def _stand_apart(pair: Floats, rest: Floats) -> bool:
    """Whether both columns vary, but far less than they differ from each other and the rest."""
    spread = np.ptp(pair, axis=0)
    centres = pair.mean(axis=0)
    known = rest[~np.isnan(rest)]
    if not (spread.all() and len(known)):
        return False
    gaps = [abs(known - centre).min() for centre in centres]
    is_unlike_rest = (gaps > 2 * spread).all() and abs(centres).min() > 3 * np.median(abs(known))
    is_unlike_each_other = abs(centres[0] - centres[1]) > 3 * spread.max()
    is_huge = abs(centres).min() > _FAR_APART * np.median(abs(known))
    return bool(is_huge or (is_unlike_rest and is_unlike_each_other))
