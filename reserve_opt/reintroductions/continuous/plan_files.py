"""Plans and their maps as files for a spreadsheet or a GIS."""

from pathlib import Path

import numpy as np

from reserve_opt.maps.export import write_geotiff, write_points
from reserve_opt.maps.text_grids import write_grid
from reserve_opt.problems.solution import Confirmation
from reserve_opt.reintroductions.continuous.grid import Land
from reserve_opt.reintroductions.continuous.plan_report import Outlook
from reserve_opt.results.storage import MAX_GRID_IN_TEXT
from reserve_opt.results.tables import write_csv

_COLUMNS = ("row", "column", "time", "females", "males", "x", "y")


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
