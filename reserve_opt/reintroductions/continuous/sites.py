"""Releases on a grid: the cells that a study allows, and the checks of the cells that a user names.

A design names a cell by its row and column on the whole grid. Its location in a batch is its flat
index in the grid's window.
"""

import reprlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from reserve_opt.arrays import Bools, Floats
from reserve_opt.errors import InputError
from reserve_opt.problems.inputs import within
from reserve_opt.reintroductions.continuous.grid import HabitatGrid
from reserve_opt.reintroductions.plans import Sites
from reserve_opt.reintroductions.settings import Animals
from reserve_opt.validation import NonNegative, Number, Parameters, Seed


@dataclass(frozen=True, eq=False)
class GridSites(Sites):
    """`allowed` marks the sites among the cells of the `grid`."""

    grid: HabitatGrid
    allowed: Bools

    def release_at(self, location: int, amounts: dict[str, float]) -> dict[str, Any]:
        row, column = self.grid.row_and_column(location)
        release = {"row": row, "column": column, **amounts}
        if self.grid.frame.place:
            release |= zip("xy", self.grid.point_of(location), strict=True)
        return release

    def location_of(self, release: Mapping[str, Any]) -> int:
        return _checked_cell(self.grid, release["row"], release["column"])


class Release(Parameters):
    """`x` and `y` are accepted and ignored, so that a reported plan can be given back."""

    row: Seed
    column: Seed
    time: NonNegative = 0.0
    females: Animals = 0.0
    males: Animals = 0.0
    x: Number | None = None
    y: Number | None = None


def batch_of(plans: Any, grid: HabitatGrid, horizon: float, is_whole: bool) -> Floats:
    """Check a user's list of plans, and return its batch. A plan may also be a whole design."""
    if isinstance(plans, Mapping | str) or not isinstance(plans, Iterable):
        raise _not_plans(plans)
    lists: list[Any] = [
        plan.get("releases") if isinstance(plan, Mapping) else plan for plan in plans
    ]
    for plan in lists:
        if not isinstance(plan, Sequence) or not all(isinstance(each, Mapping) for each in plan):
            raise _not_plans(plans)
    batch = np.zeros((len(lists), max([1, *map(len, lists)]), 4))
    for number, plan in enumerate(lists):
        for place, release in enumerate(plan):
            with within(f"Plan {number}, release {place}:"):
                batch[number, place] = checked_release(release, grid, horizon, is_whole)
    return batch


def checked_release(
    given: Mapping[str, Any], grid: HabitatGrid, horizon: float, is_whole: bool
) -> tuple[float, float, float, float]:
    """Return a user's release as a row of a batch."""
    release = Release(**{str(key): value for key, value in given.items()})
    cell = _checked_cell(grid, release.row, release.column)
    if release.time >= horizon:
        raise InputError(
            f"time = {release.time:g} is not allowed: it must be before horizon = {horizon:g}. "
            "Times are in years from the start."
        )
    if is_whole and (release.females % 1 or release.males % 1):
        raise InputError(
            f"{release.females:g} females and {release.males:g} males are not whole animals. Round "
            "them, or judge the plan in expected numbers."
        )
    return cell, release.time, release.females, release.males


def _checked_cell(grid: HabitatGrid, row: int, column: int) -> int:
    window = grid.window
    rows, columns = window.whole
    if row >= rows or column >= columns:
        raise InputError(
            f"[{row}, {column}] is off the map: rows run from 0 to {rows - 1} and columns from 0 "
            f"to {columns - 1}."
        )
    cell = int(grid.cells_at(np.array(row), np.array(column)))
    is_inside = window.top <= row < window.bottom and window.left <= column < window.right
    if not is_inside or not grid.preference.flat[cell]:
        raise InputError(
            f"[{row}, {column}] is a barrier or has no data: choose a cell of the habitat."
        )
    return cell


def _not_plans(plans: Any) -> InputError:
    return InputError(
        f"plans = {reprlib.repr(plans)} is not allowed: give a list of plans, each a list of "
        'releases such as {"row": 3, "column": 5, "time": 0, "females": 20, "males": 8}.'
    )
