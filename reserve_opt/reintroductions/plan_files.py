"""Plans and their maps as files for a spreadsheet or a GIS, and plans back from a CSV file."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from reserve_opt.arrays import Floats
from reserve_opt.errors import InputError
from reserve_opt.maps import projections
from reserve_opt.maps.export import write_geotiff, write_points
from reserve_opt.maps.text_grids import write_grid
from reserve_opt.maps.text_tables import read_table
from reserve_opt.problems.inputs import within
from reserve_opt.problems.solution import Confirmation
from reserve_opt.reintroductions.land import Land
from reserve_opt.reintroductions.outlook import Outlook
from reserve_opt.reintroductions.plans import checked_release, in_order
from reserve_opt.reintroductions.terms import Terms
from reserve_opt.results.storage import MAX_GRID_IN_TEXT
from reserve_opt.results.tables import write_csv

_COLUMNS = ("row", "column", "time", "females", "males", "x", "y")
_PLACES = (("row", "column"), ("x", "y"), ("longitude", "latitude"))
_SPELLINGS = {
    **{name: name for name in (*_COLUMNS, "longitude", "latitude", "design")},
    **dict.fromkeys(("lon", "long", "lng"), "longitude"),
    "lat": "latitude",
    "col": "column",
    **dict.fromkeys(("year", "years", "release_time", "release_times", "release_year"), "time"),
    "female": "females",
    "male": "males",
    "easting": "x",
    "northing": "y",
}
_TIME_LIKE = re.compile(r"(?i)time|year|month|week|day|date|season|when|^t$|^yr")
_FORM = (
    "Give a line of headings with females, males and, if you like, time, and with row and column, "
    "x and y, or longitude and latitude."
)


def write_plans(folder: Path, land: Land, found: Confirmation) -> None:
    """Each plan of the front as CSV and as GeoJSON points, and all of them in one table."""
    place = land.frame.place
    every = []
    for number, solution in enumerate(found.front, start=1):
        releases = []
        for release in solution.design["releases"]:
            x, y = land.point_of(int(land.cells_at(release["row"], release["column"])))
            releases.append(release if "x" in release else release | {"x": x, "y": y})
        stem = folder / "plans" / f"plan-{number}"
        stem.parent.mkdir(exist_ok=True)
        write_csv(stem.with_suffix(".csv"), releases, _COLUMNS)
        write_points(stem.with_suffix(".geojson"), place.crs if place else None, releases)
        every += [{"design": number, **release} for release in releases]
    if found.front:
        write_csv(folder / "releases.csv", every, ["design", *_COLUMNS])


def write_outlook(folder: Path, land: Land, outlook: Outlook) -> None:
    rows = np.transpose(list(outlook.years.values())).tolist()
    table = [
        {"design": outlook.number, **dict(zip(outlook.years, row, strict=True))} for row in rows
    ]
    write_csv(folder / "years.csv", table)
    maps = {name: np.where(land.is_open, grid, np.nan) for name, grid in outlook.maps.items()}
    if outlook.by_site:
        maps[outlook.by_site.name] = outlook.by_site.values
    frame = land.frame.placed(land.side)
    for name, grid in maps.items():
        write_geotiff(folder / f"{name}.tif", frame, land.window, grid.astype(np.float32), np.nan)
        if np.prod(land.window.whole) <= MAX_GRID_IN_TEXT:
            write_grid(folder / f"{name}.csv", land.window.embed(grid, np.nan))


def read_plan(path: Path, terms: Terms) -> Floats:
    """One release a line. Other columns, such as a site's name, are passed over."""
    table = read_table(path, _name_of, _FORM)
    headings, lines = table.headings, [(row.number, table.values(row)) for row in table.rows]
    names = set(filter(None, map(_name_of, headings)))
    for heading in filter(_TIME_LIKE.search, [] if "time" in names else headings):
        raise InputError(
            f"{path} has the column {heading[:40]!r}, but none for time. Give each release's "
            "time in "
            "years from the start, under the heading time."
        )
    if not {"females", "males"} <= names or not any(set(pair) <= names for pair in _PLACES):
        raise InputError(f"{path} has only the columns {', '.join(sorted(names))}. {_FORM}")
    if len({values.get("design") for _, values in lines}) > 1:
        raise InputError(f"{path} holds several designs: give one, such as plans/plan-1.csv.")
    plan = np.zeros((max(len(lines), 1), 4))
    for place, (line, values) in enumerate(lines):
        with within(f"{path}, line {line}:"):
            release: dict[str, float] = {
                key: values[key] for key in ("time", "females", "males") if key in values
            }
            for key in [key for key, value in release.items() if np.isnan(value)]:
                raise InputError(f"{key} is empty: write a number, which may be 0.")
            row, column = _cell_of(values, terms.land)
            release |= {"row": row, "column": column}
            plan[place] = checked_release(release, terms.land, terms.horizon, terms.is_whole)
    return np.asarray(in_order(plan[None])[0])


def _name_of(heading: str) -> str | None:
    """A remark in brackets may follow it. That of a time must say years."""
    word, remark = re.split(r"[(\[]|$", heading.lower(), maxsplit=1)
    name = _SPELLINGS.get(word.strip().replace(" ", "_"))
    return None if name == "time" and remark and not re.match(r"\s*y", remark) else name


def _cell_of(values: Mapping[str, float], land: Land) -> tuple[float, float]:
    """If a line gives its place in several ways, they must agree."""
    cells = {}
    for names in _PLACES:
        first, second = (values.get(name, np.nan) for name in names)
        if not np.isnan([first, second]).any():
            is_on_grid = names == _PLACES[0]
            cell = (first, second) if is_on_grid else _cell_at(first, second, names, land)
            cells[" and ".join(names)] = cell
    if not cells:
        raise InputError("it has no place: give both of its coordinates.")
    if len(set(cells.values())) > 1:
        ways = ", but ".join(f"{way} give [{r:g}, {c:g}]" for way, (r, c) in cells.items())
        raise InputError(f"{ways}. Keep only the columns that you mean.")
    return next(iter(cells.values()))


def _cell_at(x: float, y: float, names: tuple[str, str], land: Land) -> tuple[float, float]:
    place = land.frame.placed(land.side).place
    assert place is not None
    given = f"{names[0]} = {x:.10g} and {names[1]} = {y:.10g}"
    point = np.array([[x], [y]])
    if names == _PLACES[2]:
        if not (place.crs and projections.is_on_earth(place.crs)):
            raise InputError("the map has no known projection, so give x and y, or row and column.")
        point = projections.converted(projections.LONGITUDE_LATITUDE, place.crs, *point)
    rows, columns = place.cells_at(point[0], point[1], land.frame.has_data.shape)
    if not len(rows):
        height, width = land.frame.has_data.shape
        (west, east), (north, south) = place.points([0, height], [0, width])
        raise InputError(
            f"{given} lie off the map, where x runs from {west:.10g} to {east:.10g} and y from "
            f"{south:.10g} to {north:.10g}. Check their order and their projection."
        )
    return float(rows[0] // land.frame.aggregate), float(columns[0] // land.frame.aggregate)
