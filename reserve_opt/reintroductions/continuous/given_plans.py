"""A plan that was made elsewhere, judged on the raster's own cells.

Animals are simulated on blocks. Whether a point is a barrier, whether it is allowed, what its site
costs and how many sites there are is decided cell by cell, and so does not depend on `aggregate`.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from reserve_opt.arrays import Bools, Floats, Ints
from reserve_opt.problems.solution import Confirmation, Solution
from reserve_opt.reintroductions.continuous.grid import Land
from reserve_opt.reintroductions.continuous.grid_errors import COST
from reserve_opt.reintroductions.continuous.habitat import Habitat
from reserve_opt.reintroductions.plans import ANIMALS, CELL, TIME
from reserve_opt.reintroductions.settings import OUTLAYS, Terms

_SLACK = 1e-9
_EVEN_CHANCE = 0.5


@dataclass(frozen=True, eq=False)
class GivenPlan:
    """What a plan's file holds.

    Attributes:
        releases: One plan of a batch, on blocks. Two cells of one block are two of its rows.
        points: For each of those rows, its row and column on the raster's own cells, as in
            `Land.points`. They are NaN where the file gave only a block.
        warnings: What was doubtful in reading it.
        notes: What was passed over without doubt, such as a column of names.
    """

    releases: Floats
    points: Floats
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


class OwnCells(NamedTuple):
    is_open: Bools
    is_allowed: Bools
    site_cost: Floats


def own_cells(land: Land, points: Floats) -> OwnCells:
    """What the raster holds at each of these rows and columns. Off the map there is a barrier."""
    box = land.source.box
    cells = np.floor(points).astype(np.int64) - box.corner
    is_inside = np.asarray(((cells >= 0) & (cells < box.shape)).all(axis=1))
    rows, columns = (cells * is_inside[:, None]).T

    def values(name: str) -> Floats:
        return np.nan_to_num(np.broadcast_to(land.source.layers[name], box.shape)[rows, columns])

    has_data = box.cut(land.frame.has_data)[rows, columns]
    is_open = is_inside & has_data & (values("preference") > 0)
    return OwnCells(is_open, is_open & (values("allowed") > 0), values("site_cost"))


def release_points(land: Land, blocks: Ints) -> Floats:
    """Where the plans that are found by a search set their animals free."""
    return land.points.reshape(2, -1)[:, blocks].T


def own_points(given: GivenPlan, land: Land) -> Floats:
    """The plan's `points`, where a block stands for its cheapest cell that is no barrier."""
    points = given.points.copy()
    size = land.frame.aggregate
    for row in np.flatnonzero(np.isnan(points[:, 0])):
        block = int(given.releases[row, CELL])
        points[row] = release_points(land, np.array([block]))[0]
        if not land.allowed.flat[block]:
            corner = size * np.array(land.row_and_column(block))
            shape = np.minimum(size, land.frame.has_data.shape - corner)
            centres = corner + np.indices(tuple(shape)).reshape(2, -1).T + 0.5
            cells = own_cells(land, centres)
            distances = np.hypot(*(centres - points[row]).T)
            points[row] = centres[np.lexsort((distances, cells.site_cost, ~cells.is_open))[0]]
    return points


def assessed(
    given: GivenPlan,
    found: Confirmation,
    terms: Terms,
    habitats: Sequence[Habitat],
    as_subclass: Callable[[Confirmation], Confirmation] | None = None,
) -> Confirmation:
    """What was `found` on blocks, with the cost of the plan's own cells and the limits it breaks.

    `habitats` are the study's own, and then those of its ensemble. `as_subclass` applies a
    subclass's own scores and words.
    """
    is_used = given.releases[:, ANIMALS].any(axis=1)
    releases = given.releases[is_used]
    points = own_points(given, terms.land)[is_used]
    blocks = releases[:, CELL].astype(np.int64)
    sites = np.sort(np.unique(np.floor(points), axis=0, return_index=True)[1])
    fees = own_cells(terms.land, points[sites]).site_cost
    surcharge = math.fsum(fees) - math.fsum(terms.land.site_cost.flat[np.unique(blocks)])
    cost = float(terms.spent(given.releases[None])["cost"][0]) + surcharge
    broken = (
        *_forbidden_sites(blocks[sites], points[sites], terms, habitats),
        *_exceeded_limits(releases, len(sites), cost, terms),
    )
    (solution,) = found.shown
    found = replace(
        _showing(found, _at_points(solution, points, blocks, terms.land)),
        warnings=(*broken, *given.warnings, *_chance_doubts(solution), *found.warnings),
        broken_limits=broken,
    )
    found = as_subclass(found) if as_subclass else found
    (own,) = found.shown
    doubts = []
    if surcharge and _values(own).get("cost") != _values(solution)["cost"]:
        doubts.append(
            "The question's own score knows only blocks, each at its cheapest cell. What the "
            f"plan's own cells cost more, {surcharge:g}, was added to its cost."
        )
    found = _showing(found, _dearer(own, surcharge))
    return replace(found, notes=(*given.notes, *found.notes), warnings=(*found.warnings, *doubts))


def _showing(found: Confirmation, solution: Solution) -> Confirmation:
    return (
        replace(found, front=(solution,)) if found.front else replace(found, nearest_miss=solution)
    )


def _values(solution: Solution) -> dict[str, float]:
    return solution.objectives | solution.measures


def _chance_doubts(solution: Solution) -> Iterator[str]:
    chance = _values(solution).get("chance", 0)
    if 0 < chance < _EVEN_CHANCE and solution.margin >= chance:  # Nothing was asked of it.
        yield (
            f"The plan's chance is only {chance:.3g}. It is said to succeed because the study sets "
            "no min_chance, so that any chance above 0 will do."
        )


def _dearer(solution: Solution, surcharge: float) -> Solution:
    objectives, measures = (
        {name: x + surcharge if name in ("cost", COST) else x for name, x in values.items()}
        for values in (solution.objectives, solution.measures)
    )
    return replace(solution, objectives=objectives, measures=measures)


def _at_points(solution: Solution, points: Floats, blocks: Ints, land: Land) -> Solution:
    """With the x and y of each release that is not where a search would have put it."""
    is_moved = (points != release_points(land, blocks)).any(axis=1)
    releases = solution.design["releases"]
    if not is_moved.any():
        return solution
    place = land.frame.placed(land.side).place
    assert place is not None
    xy = np.transpose(place.points(*points.T)).tolist()
    releases = [each | {"x": x, "y": y} for each, (x, y) in zip(releases, xy, strict=True)]
    return replace(solution, design=solution.design | {"releases": releases})


def _forbidden_sites(
    blocks: Ints, points: Floats, terms: Terms, habitats: Sequence[Habitat]
) -> Iterator[str]:
    land = terms.land
    own, *members = habitats
    is_allowed = own_cells(land, points).is_allowed
    # A search's own site stands for its whole block, which a member may close only in part.
    is_usual = (points == release_points(land, blocks)).all(axis=1)
    is_usual &= terms.allowed.flat[blocks]
    for member in members:
        is_open = own_cells(member.land, points * member.aggregate / own.aggregate).is_open
        is_allowed &= is_open | is_usual
    for block, point in zip(blocks[~is_allowed], points[~is_allowed], strict=True):
        site = str(list(land.row_and_column(block)))
        if own.aggregate > 1:
            site = f"the raster's cell {point.astype(int).tolist()} in block {site}"
        yield f"The plan uses {site}, which is not allowed."


def _exceeded_limits(releases: Floats, sites: int, cost: float, terms: Terms) -> Iterator[str]:
    if sites > terms.space.slots:
        yield f"The plan uses {sites} sites, and sites = {terms.space.slots}."
    for time in np.unique(releases[:, TIME]).tolist():
        if time not in terms.times:
            yield f"The plan releases in year {time:g}, which is not one of the release_times."
        numbers = releases[releases[:, TIME] == time, ANIMALS].sum(axis=0)
        for name, number, most in zip(OUTLAYS[1:], numbers, terms.supply, strict=True):
            if number > most * (1 + _SLACK):
                yield (
                    f"The plan needs {number:g} {name} in year {time:g}, and max_{name} = {most:g}."
                )
    if cost > terms.space.budget * (1 + _SLACK):
        yield f"The plan costs {cost:g}, and budget = {terms.space.budget:g}."
