"""Tells a list with one line for each place, such as x, y and value, from a grid."""

import itertools
import re
from collections.abc import Iterable

import numpy as np

from reserve_opt.arrays import Floats
from reserve_opt.errors import InputError

_REMEDY = (
    "Rasterize it in a GIS, or pivot it so that each row of the map is one line, with north first."
)
_WIDEST_LIST = 8  # In a wider table, only the first columns are looked at.
_EASTWARD = re.compile(
    r"x(loc|coord\w*|cent\w*|utm)?|(decimal)?lo?ng?(itude)?|east(ing)?|col(umn)?"
)
_NORTHWARD = re.compile(r"y(loc|coord\w*|cent\w*|utm)?|(decimal)?lat(itude)?|north(ing)?|row")
_NUMBERING = re.compile(r"(pu|unit|cell|site|object|point|f)?id\d?|pu|unit|cell|site")
_LEAST_DISTINCT = 0.9  # A survey may list a few places twice.
# At random, so many rows of a real grid would all differ about once in e to this power.
_CONVINCING = 12


def refuse_named_columns(lines: Iterable[str], width: int) -> None:
    """A grid's columns are numbered or lettered. A list's are named, and some name the place.

    `lines` are those above the numbers, which have `width` columns.
    """
    for line in lines:
        is_spaced = not re.search(r"[,;|\t]", line)
        names = re.split(r"\s+" if is_spaced else r"[,;|\t]", line.strip("# "))
        names = [name.strip('" ') for name in names]
        if abs(len(names) - width) > (not is_spaced) or _are_labels(names[1:]):
            continue
        words = [re.findall(r"[a-z]+\d?", name.lower()) for name in names]
        every = list(itertools.chain(*words))
        has_coordinates = all(any(map(axis.fullmatch, every)) for axis in (_EASTWARD, _NORTHWARD))
        # A title such as "Prey per cell" has its numbering word last.
        numbering = itertools.chain(*words[: 1 if is_spaced else 2])
        if has_coordinates or any(map(_NUMBERING.fullmatch, numbering)):
            shown = ", ".join(filter(None, names[:_WIDEST_LIST]))
            raise InputError(f"its columns {shown} make it a list of places, not a grid. {_REMEDY}")


def _are_labels(names: list[str]) -> bool:
    """As V1, V2, V3 or a, b, c are."""
    names = [name.lower() for name in names if name]
    stems = {re.sub(r"[-\d_.]+", "", name) for name in names}
    are_numbered = len(stems) <= 1 and all(re.search(r"\d", name) for name in names)
    return are_numbered or names[:2] in (["a", "b"], ["b", "c"])


def refuse_coordinates(grid: Floats) -> None:
    """The same for a list without a header, by the look of two of its columns."""
    rows, width = grid.shape
    if width < 3 or rows <= width:
        return
    with np.errstate(all="ignore"):
        for columns in itertools.combinations(range(min(width, _WIDEST_LIST)), 2):
            if not np.isfinite(pair := grid[:, columns]).all():
                continue
            places = np.unique(pair, axis=0)
            rest = np.delete(grid[:, :_WIDEST_LIST], columns, axis=1)
            if len(places) < _LEAST_DISTINCT * rows:
                continue
            if _fill_a_lattice(pair, len(places), width) or _stand_apart(pair, rest):
                raise InputError(
                    f"its columns {columns[0] + 1} and {columns[1] + 1} look like coordinates, "
                    f"which makes it a list of places, not a grid. {_REMEDY} If it is a grid, save "
                    "it as an ASCII grid or with numpy.save."
                )


def _fill_a_lattice(pair: Floats, count: int, width: int) -> bool:
    """Whether the `count` distinct points take a few evenly spaced values in each coordinate."""
    slots = 1.0
    for column in pair.T:
        gaps = np.diff(np.unique(column))
        if not len(gaps):
            return False
        steps = gaps / gaps.min()
        if not np.allclose(steps, np.rint(steps), rtol=0.02, atol=0):
            return False
        slots *= np.rint(steps).sum() + 1
    rises = np.diff(pair[:count], axis=0)
    is_sorted = ((rises >= 0).all(axis=0) | (rises <= 0).all(axis=0)).any()
    fills = count >= 2 * width and count >= slots * (0.6 if is_sorted else 1)
    repeats = len(pair) - count
    return bool(fills or count**2 / (2 * slots) >= _CONVINCING + 3 * repeats)


def _stand_apart(pair: Floats, rest: Floats) -> bool:
    """Whether both columns vary, but far less than they differ from each other and the rest."""
    spread = np.ptp(pair, axis=0)
    centres = pair.mean(axis=0)
    known = rest[~np.isnan(rest)]
    if not (spread.all() and len(known)):
        return False
    gaps = np.array([abs(known - centre).min() for centre in centres])
    is_unlike_rest = (gaps > spread).all() and abs(centres).min() > 3 * np.median(abs(known))
    is_unlike_each_other = abs(centres[0] - centres[1]) > 3 * spread.max()
    return bool(is_unlike_rest and is_unlike_each_other)
