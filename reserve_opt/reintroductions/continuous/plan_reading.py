"""Reads a plan's releases from a CSV table, or from the points of a GIS file.

Headings may have several spellings, and a remark in brackets, such as "time (years)". A place is a
block's row and column, x and y, or longitude and latitude. If a line has several, they must agree.
A heading that would surely be misread is refused, and one that might be gets a warning.
"""

import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from reserve_opt.arrays import Floats
from reserve_opt.errors import InputError
from reserve_opt.maps import projections
from reserve_opt.maps.features import holds_features, read_features
from reserve_opt.maps.polygons import on_grid, positions_of, single_points
from reserve_opt.maps.text_tables import (
    MULTIPLE,
    Table,
    attribute_table,
    listed,
    read_table,
    words_of,
)
from reserve_opt.problems.inputs import within
from reserve_opt.reintroductions.continuous.given_plans import (
    PlanOnRaster,
    plan_on_raster,
    raster_values,
)
from reserve_opt.reintroductions.continuous.grid import HabitatGrid
from reserve_opt.reintroductions.continuous.habitat import Habitat
from reserve_opt.reintroductions.continuous.sites import GridSites, checked_release
from reserve_opt.reintroductions.plans import ANIMALS, order_of

_AMOUNTS = ("time", "females", "males")
_BLOCK, _XY, _DEGREES = _PLACES = (("row", "column"), ("x", "y"), ("longitude", "latitude"))
_SPELLINGS = {
    **{name: name for name in (*_AMOUNTS, *_BLOCK, *_XY, *_DEGREES, "design")},
    **dict.fromkeys(("lon", "long", "lng"), "longitude"),
    "lat": "latitude",
    "col": "column",
    **dict.fromkeys(("year", "years", "release_time", "release_times", "release_year"), "time"),
    **dict.fromkeys(("release_ti", "release_ye"), "time"),  # A shapefile keeps ten letters.
    "female": "females",
    "male": "males",
    "easting": "x",
    "northing": "y",
}
# A heading with such a word is probably a time that we cannot convert.
_TIME_WORD = re.compile(r"(release)?(time|year|yr|month|week|day|date|season)s?\d*|when|timing")
_YEARS = re.compile(r"(in )?(y|yrs?|years?)( (from|since|after) .*)?")
# A remark which shows that a column does not count single animals.
_NO_COUNT = re.compile(r"%|/|\b(k|kg|log\d*|per|percent|share|density|pairs?|[x×] ?10+|10+s)\b")
# Remarks that change nothing.
_PLAIN = re.compile(
    r"n[or]?|number|count|adults?|individuals|animals|head|released|from 0"
    r"|k?m|met(re|er)s|[en]|dd|(decimal )?deg(rees)?( [en])?|wgs ?84|"
)
_FORM = (
    "Give a line of headings with females, males and, if you like, time, and with row and column, "
    "x and y, or longitude and latitude."
)
# Coordinates lose digits in another projection, or in a spreadsheet. So, in cells, a point this
# near to a block's own is taken for it, and two columns that are this near agree.
_SAME_POINT = 1e-3
_SAME_PLACE = 0.05


class _Place(NamedTuple):
    """A release's place, as one pair of columns or a point gives it."""

    source: str
    given: tuple[float, float]
    point: Floats  # On the raster's own cells. It is NaN for a block, or off the projection.


def read_plan(
    path: Path,
    sites: GridSites,
    habitats: Sequence[Habitat],
    layer: str | None = None,
    crs: str | None = None,
) -> PlanOnRaster:
    """Read one release from each line or point.

    `habitats` are the study's own, and then those of its ensemble. `layer` names a table of a
    GeoPackage, and `crs` the projection of the points, or of x and y.
    """
    grid = sites.grid
    crs = None if crs is None else projections.named(crs)
    table, geometry, cautions = _read(path, grid, layer, crs)
    used = _used_columns(path, table, geometry is not None)
    lines = []
    for row in table.rows:
        with within(f"{path}, {table.row_word} {row.number}:"):
            lines.append(table.values(row))
    if len({line["design"] for line in lines if not math.isnan(line.get("design", math.nan))}) > 1:
        raise InputError(f"{path} holds several designs: give one, such as plans/plan-1.csv.")
    if not lines and not any(habitat.grid.residents.any() for habitat in habitats):
        raise InputError(f"{path} holds no release: add a {table.row_word} for each.")
    of_lines = _places(path, lines, used, grid, crs if geometry is None else None)

    releases = np.zeros((max(len(lines), 1), 4))
    points = np.full((len(releases), 2), np.nan)
    moved = []
    for number, (row, line, places) in enumerate(zip(table.rows, lines, of_lines, strict=True)):
        with within(f"{path}, {table.row_word} {row.number}:"):
            if geometry is None:
                place = _agreed(places, grid)
            else:  # A GIS leaves the columns as they were when a point is moved.
                place = geometry[number]
                moved += [row.number] * any(not _agree(place, each, grid) for each in places)
            releases[number], points[number] = _release(line, place, sites)

    warnings = [*table.warnings, *_warnings_on_remarks(path, table)]
    warnings += _warnings_on_unused_columns(path, table, used)
    if moved:
        warnings.append(
            f"In {path.name}, the columns give another place than the point for these features: "
            f"{listed(moved)}. The points were used."
        )
    # Where the columns agree with the points, as in our own files, the projection is surely right.
    warnings += cautions if moved or not all(of_lines) else ()
    if not releases[:, ANIMALS].any():
        warnings.append(f"{path.name} releases no animals.")
    notes = list(table.notes)
    if labels := table.unused(used)[1]:
        notes.append(f"In {path.name}, these columns were taken as labels: {listed(labels)}.")
    is_empty = ~releases[:, ANIMALS].any(axis=1)
    releases[is_empty] = 0
    points[is_empty] = np.nan
    order = order_of(releases)
    plan = plan_on_raster(releases[order], points[order], sites, habitats)
    return replace(plan, warnings=tuple(warnings), notes=tuple(notes))


def _read(
    path: Path, grid: HabitatGrid, layer: str | None, crs: str | None
) -> tuple[Table, list[_Place] | None, tuple[str, ...]]:
    """Return the table and, for a GIS file, its points and any warning about their projection."""
    if not holds_features(path, layer):
        if layer is not None:
            raise InputError(f"{path} has no layer {layer!r} of points: leave layer out.")
        return read_table(path, _name_of, _FORM), None, ()
    features = read_features(path, layer)
    x, y = single_points(features)
    with within(f"{path} cannot be read:"):
        table = attribute_table(features.columns, len(x), _name_of)
    shape = grid.frame.has_data.shape
    points, cautions = positions_of(x, y, crs or features.crs, grid.georeference, shape, path.name)
    places = [_Place("x and y", (a, b), at) for a, b, at in zip(x, y, points, strict=True)]
    return table, places, cautions


def _split(heading: str) -> tuple[str | None, str]:
    """Return a heading's standard name, if it has one, and its remark in lower case."""
    word, remark = re.split(r"[(\[]|$", heading.lower(), maxsplit=1)
    return _SPELLINGS.get("_".join(word.lstrip("#").split())), remark.strip(")] ")


def _name_of(heading: str) -> str | None:
    """Return the standard name. A time whose remark does not say years has none."""
    name, remark = _split(heading)
    return None if name == "time" and remark and not re.match(r"(in )?y", remark) else name


def _used_columns(path: Path, table: Table, has_points: bool) -> set[str]:
    """Return the names of the columns to read. Refuse a table that lacks one, or would mislead."""
    names = set(table.known)
    for heading, name in zip(table.headings, table.names, strict=True):
        remark = _split(heading)[1]
        if name in ("females", "males") and (MULTIPLE.search(remark) or _NO_COUNT.search(remark)):
            raise InputError(
                f"{path} has the column {heading[:40]!r}, which does not count single animals. "
                f"Write the numbers in full, under the heading {name}."
            )
        words = words_of(heading)
        if "time" not in names and (words == ["t"] or any(map(_TIME_WORD.fullmatch, words))):
            raise InputError(
                f"{path} has the column {heading[:40]!r}, but none for time. Give each release's "
                "time in years from the start, under the heading time."
            )
    pairs = [pair for pair in _PLACES if set(pair) <= names]
    if has_points and table.rows and not {"females", "males"} <= names:
        has = f"only the columns {listed(table.headings)}" if table.headings else "no columns"
        raise InputError(
            f"{path} has {has}. Give each point females, males and, if you like, time."
        )
    if not has_points and not ({"females", "males"} <= names and pairs):
        raise InputError(f"{path} has only the columns {listed(table.headings)}. {_FORM}")
    return {*_AMOUNTS, "design", *(name for pair in pairs for name in pair)}


def _warnings_on_remarks(path: Path, table: Table) -> Iterator[str]:
    for heading, name in zip(table.headings, table.names, strict=True):
        remark = _split(heading)[1]
        plain = _YEARS if name == "time" else _PLAIN
        if name and remark and not plain.fullmatch(" ".join(words_of(remark))):
            yield (
                f"In {path.name}, the column {heading[:40]!r} was read as {name}, and its remark "
                "was passed over. Make sure that its numbers need no converting."
            )


def _warnings_on_unused_columns(path: Path, table: Table, used: Collection[str]) -> Iterator[str]:
    if columns := table.unused(used)[0]:
        timing = " It has none named time, so every release is in year 0."
        yield (
            f"In {path.name}, these columns were not used: {listed(columns)}."
            f"{'' if 'time' in table.known else timing}"
        )


def _places(
    path: Path,
    lines: Sequence[Mapping[str, float]],
    used: Collection[str],
    grid: HabitatGrid,
    crs: str | None,
) -> list[list[_Place]]:
    """Return for each line the places that its columns give, with the most exact first."""
    place = grid.georeference
    of_lines: list[list[_Place]] = [[] for _ in lines]
    if crs and "x" not in used:
        raise InputError(f"{path} has no x and y, so it takes no crs: leave crs out.")
    for names in (pair for pair in (_XY, _DEGREES, _BLOCK) if pair[0] in used):
        given = np.reshape([[line[name] for name in names] for line in lines], (-1, 2))
        rows = np.flatnonzero(~np.isnan(given).all(axis=1))
        x, y = given[rows].T
        source = projections.named(projections.LONGITUDE_LATITUDE) if names == _DEGREES else crs
        if names == _BLOCK or not len(rows):
            points = np.full((len(rows), 2), np.nan)
        elif source is None:
            points = on_grid(x, y, place)
        elif projections.is_on_earth(place.crs):
            shape = grid.frame.has_data.shape
            points, _ = positions_of(x, y, source, place, shape, path.name)
        else:
            raise InputError(
                f"{path} cannot be laid on the map, which has no known projection. Give only x and "
                "y in the map's own coordinates, or row and column."
            )
        for row, point in zip(rows, points, strict=True):
            of_lines[row].append(_Place(" and ".join(names), tuple(given[row]), point))
    return of_lines


def _is_block(place: _Place) -> bool:
    return place.source == " and ".join(_BLOCK)


def _block_of(place: _Place, grid: HabitatGrid) -> tuple[float, float]:
    row, column = place.given if _is_block(place) else np.floor(place.point / grid.frame.aggregate)
    return float(row), float(column)


def _agree(point: _Place, other: _Place, grid: HabitatGrid) -> bool:
    if _is_block(other):
        return _block_of(point, grid) == _block_of(other, grid)
    is_near = math.dist(point.point, other.point) < _SAME_PLACE
    return is_near or np.array_equal(np.floor(point.point), np.floor(other.point))


def _agreed(places: Sequence[_Place], grid: HabitatGrid) -> _Place:
    """Return the most exact of a line's places, after checking that they agree."""
    if not places:
        raise InputError("it has no place: give both of its coordinates.")
    for place in places:
        if np.isnan(place.given).any():
            raise InputError(f"it has only one of {place.source}: give both, or neither.")
        _require_on_map(place, grid)
    first, *others = places
    for other in (other for other in others if not _agree(first, other, grid)):
        is_block = _is_block(other)
        cells = [_block_of(each, grid) if is_block else each.point // 1 for each in (other, first)]
        one, two = (f"[{row:g}, {column:g}]" for row, column in cells)
        blocks = f" Here rows and columns count blocks of aggregate = {grid.frame.aggregate}."
        raise InputError(
            f"{other.source} give {one}, but {first.source} give {two}. Keep only the columns that "
            f"you mean.{blocks if is_block else ''}"
        )
    return first


def _in_words(place: _Place) -> str:
    names = place.source.split(" and ")
    return " and ".join(f"{name} = {x:.10g}" for name, x in zip(names, place.given, strict=True))


def _require_on_map(place: _Place, grid: HabitatGrid) -> None:
    height, width = shape = grid.frame.has_data.shape
    if not _is_block(place) and not ((place.point >= 0) & (place.point < shape)).all():
        (west, east), (north, south) = grid.georeference.points([0, height], [0, width])
        raise InputError(
            f"{_in_words(place)} lie off the map, where x runs from {west:.10g} to {east:.10g} and "
            f"y from {south:.10g} to {north:.10g}. Check their order and their projection."
        )


def _release(
    line: Mapping[str, float], place: _Place, sites: GridSites
) -> tuple[tuple[float, ...], Floats]:
    """Return the release as a row of a batch, and its point on the raster."""
    grid = sites.grid
    amounts = {key: line[key] for key in _AMOUNTS if key in line}
    for key in (key for key, value in amounts.items() if math.isnan(value)):
        raise InputError(f"{key} is empty: write a number, which may be 0.")
    _require_on_map(place, grid)
    point = place.point
    if not _is_block(place) and not raster_values(grid, point[None]).is_open[0]:
        raise InputError(
            f"{_in_words(place)} lie in the raster's cell {point.astype(int).tolist()}, which is a "
            "barrier or has no data: choose a cell of the habitat."
        )
    block = dict(zip(_BLOCK, _block_of(place, grid), strict=True))
    is_whole = sites.space.has_whole_numbers
    release = checked_release(amounts | block, grid, sites.settings.horizon, is_whole)
    cell = int(release[0])
    usual = grid.release_points(cell)
    is_usual = grid.allowed.flat[cell] and math.dist(point, usual) < _SAME_POINT
    return release, usual if is_usual else point
