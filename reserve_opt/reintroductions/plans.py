"""Plans as people write them, and as the simulators take them.

A batch of plans is an array of shape (plans, releases, 4). A release is its cell, as a flat index
in the land's window, its time, and its females and males. One of no animals only fills its row.
"""

import reprlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from reserve_opt.arrays import Floats, Ints
from reserve_opt.errors import InputError
from reserve_opt.problems.inputs import within
from reserve_opt.reintroductions.continuous.grid import Land
from reserve_opt.validation import NonNegative, Number, Parameters, Seed

CELL, TIME, FEMALES, MALES = range(4)
ANIMALS = slice(FEMALES, MALES + 1)
MAX_RELEASED = 1e15

_MOST_IN_WORDS = 3

Animals = Annotated[NonNegative, Field(le=MAX_RELEASED)]


class Release(Parameters):
    """`x` and `y` are let through, so that a reported plan can be given back."""

    row: Seed
    column: Seed
    time: NonNegative = 0.0
    females: Animals = 0.0
    males: Animals = 0.0
    x: Number | None = None
    y: Number | None = None


def batch_of(plans: Any, land: Land, horizon: float, is_whole: bool) -> Floats:
    """The checked batch of a user's list of plans. A plan may also be a solution's design."""
    if isinstance(plans, Mapping | str) or not isinstance(plans, Iterable):
        raise _misshapen(plans)
    lists: list[Any] = [
        plan.get("releases") if isinstance(plan, Mapping) else plan for plan in plans
    ]
    for plan in lists:
        if not isinstance(plan, Sequence) or not all(isinstance(each, Mapping) for each in plan):
            raise _misshapen(plans)
    batch = np.zeros((len(lists), max([1, *map(len, lists)]), 4))
    for number, plan in enumerate(lists):
        for place, release in enumerate(plan):
            with within(f"Plan {number}, release {place}:"):
                batch[number, place] = checked_release(release, land, horizon, is_whole)
    return batch


def checked_release(
    given: Mapping[str, Any], land: Land, horizon: float, is_whole: bool
) -> tuple[float, float, float, float]:
    release = Release(**{str(key): value for key, value in given.items()})
    place = f"[{release.row}, {release.column}]"
    window = land.window
    rows, columns = window.whole
    if release.row >= rows or release.column >= columns:
        raise InputError(
            f"{place} is off the map: rows run from 0 to {rows - 1} and columns from 0 to "
            f"{columns - 1}."
        )
    cell = int(land.cells_at(np.array(release.row), np.array(release.column)))
    is_inside = window.top <= release.row < window.bottom
    is_inside &= window.left <= release.column < window.right
    if not is_inside or not land.preference.flat[cell]:
        raise InputError(f"{place} is a barrier or has no data: choose a cell of the habitat.")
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


def releases_of(plan: Floats, land: Land, is_whole: bool) -> list[dict[str, Any]]:
    """One plan of a batch as it is reported, in the order of time."""
    number = int if is_whole else float
    releases = []
    for cell, time, females, males in in_order(plan[None])[0].tolist():
        if females or males:
            row, column = land.row_and_column(cell)
            release = {"row": row, "column": column, "time": time}
            release |= {"females": number(females), "males": number(males)}
            if land.frame.place:
                release |= zip("xy", land.point_of(int(cell)), strict=True)
            releases.append(release)
    return releases


def releases_in_words(releases: Sequence[Mapping[str, Any]]) -> str:
    parts = [
        f"{each['females']:,.5g} F + {each['males']:,.5g} M at [{each['row']}, {each['column']}]"
        + (f" in year {each['time']:g}" if any(other["time"] for other in releases) else "")
        for each in releases[:_MOST_IN_WORDS]
    ]
    if len(releases) > _MOST_IN_WORDS:
        parts.append(f"{len(releases) - _MOST_IN_WORDS} more")
    return ", ".join(parts) or "none"


def in_order(plans: Floats) -> Floats:
    """Each plan's releases by time and then by cell, with those of no animals as zeros in front."""
    plans = plans * plans[..., ANIMALS].any(axis=-1, keepdims=True)
    return np.take_along_axis(plans, order_of(plans)[..., None], axis=1)


def order_of(plans: Floats) -> Ints:
    return np.lexsort([plans[..., key] for key in (MALES, FEMALES, CELL, TIME)])


def _misshapen(plans: Any) -> InputError:
    return InputError(
        f"plans = {reprlib.repr(plans)} is not allowed: give a list of plans, each a list of "
        'releases such as {"row": 3, "column": 5, "time": 0, "females": 20, "males": 8}.'
    )
