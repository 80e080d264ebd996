"""Reserves that were planned elsewhere: what counts, what is left out, and the two verdicts."""

import csv
import json
from pathlib import Path

import numpy as np
import pyogrio.raw
import pytest
import rasterio
import shapely

import reserve_opt as ro
from reserve_opt.reserves.plan_files import read_given_plan
from tests.cli.test_commands import cli  # noqa: F401
from tests.maps.writing import PREY, UTM, cells, landscape_of, polygons, study, tif

pytestmark = pytest.mark.usefixtures("folder")


def units_and_warnings(name, landscape, **keys):
    protected, warnings = read_given_plan(Path(name), landscape, **keys)
    return np.argwhere(protected).tolist(), " ".join(warnings)


def write_solution(name="solution.gpkg", **options):
    """Four planning units, of which the first and the last are chosen."""
    shapes = shapely.to_wkb([cells(1, column, 2, column + 1) for column in range(4)])
    chosen = [np.array([1, 0, 0, 1])]
    pyogrio.raw.write(name, shapes, chosen, ["chosen"], crs=UTM, geometry_type="Polygon", **options)
    return name


def test_a_column_chooses_among_the_polygons():
    landscape = landscape_of(prey=tif("a.tif", PREY))
    units, warnings = units_and_warnings(write_solution(), landscape)
    assert len(units) == 4
    assert "'chosen'" in warnings
    assert units_and_warnings("solution.gpkg", landscape, column="chosen") == ([[1, 0], [1, 3]], "")


def test_a_point_protects_its_whole_unit():
    landscape = landscape_of(prey=tif("a.tif", PREY), aggregate=2)
    points = [
        cells(row, column, row + 0.1, column + 0.1).centroid
        for row, column in [(0.5, 0.5), (3.8, 4.1)]
    ]
    assert units_and_warnings(polygons("a.geojson", points), landscape) == ([[0, 0], [1, 2]], "")


@pytest.mark.parametrize("lost", [cells(40, 0, 41, 1), cells(3, 5, 4, 6), cells(2, 2, 2.1, 2.1)])
def test_a_polygon_that_does_not_count_is_named(lost):
    prey = PREY.copy()
    prey[3, 5] = np.nan
    landscape = landscape_of(prey=tif("a.tif", prey))
    units, warnings = units_and_warnings(polygons("a.gpkg", [cells(0, 0, 1, 2), lost]), landscape)
    assert units == [[0, 0], [0, 1]]
    assert "features of a.gpkg, 1 went uncounted" in warnings


def test_marks_that_do_not_count_are_named():
    prey = PREY.copy()
    prey[2:, 4:] = np.nan
    landscape = landscape_of(prey=tif("a.tif", prey), aggregate=2)
    marks = np.zeros(PREY.shape)
    marks[0, :3] = marks[3, 5] = 1
    np.save("units.npy", [[1, 0, 0], [0, 0, 1]])
    for name in (tif("cells.tif", marks), "units.npy"):
        units, warnings = units_and_warnings(name, landscape)
        assert units == [[0, 0]]
        assert f"50% of what {name} marks was left out" in warnings


def test_marks_beyond_a_warped_map_are_named():
    landscape = landscape_of(prey=tif("a.tif", PREY), warp=100)
    marks = np.zeros((4, 40))
    marks[1:3, 2:4] = marks[1:3, 30:32] = 1
    units, warnings = units_and_warnings(tif("plan.tif", marks), landscape)
    assert len(units) == 4
    assert "50% of what" in warnings


def test_a_band_and_a_projection_can_be_named():
    landscape = landscape_of(prey=tif("a.tif", PREY))
    stack = np.zeros((2, *PREY.shape))
    stack[0, 0, 0] = stack[1, 2, 3] = 1
    with rasterio.open(tif("stack.tif", stack), "r+") as file:
        file.descriptions = ("first", "second")
    assert "Only band 1" in units_and_warnings("stack.tif", landscape)[1]
    for keys in ({"band": 2}, {"layer": "second"}):
        assert units_and_warnings("stack.tif", landscape, **keys) == ([[2, 3]], "")
    Path("bare.geojson").write_text(shapely.to_geojson(cells(1, 1, 2, 2)))
    assert units_and_warnings("bare.geojson", landscape, crs=UTM) == ([[1, 1]], "")
    for name, keys in {"stack.tif": {"column": "a"}, "bare.geojson": {"band": 2}}.items():
        with pytest.raises(ro.InputError, match=f"no {next(iter(keys))}"):
            units_and_warnings(name, landscape, **keys)


@pytest.mark.slow
def test_limits_and_success_are_told_apart_everywhere(cli):  # noqa: F811
    study({"budget": 3}, prey={"path": tif("a.tif", PREY)})
    command = f"evaluate study.toml {write_solution()}"
    code, out, warnings = cli(f"{command} --out out")
    assert code == 0
    assert "keeps the limits: no\nsucceeds: yes\n" in out
    assert "Warning: The plan is over the budget." in warnings
    (row,) = csv.DictReader(Path("out/assessment.csv").read_text().splitlines())
    assert (row["keeps_limits"], row["succeeds"]) == ("False", "True")
    data = json.loads(cli(f"{command} --json")[1])
    assert data == json.loads(Path("out/assessment.json").read_text())
    assert (data["status"], data["keeps_limits"], data["succeeds"]) == ("complete", False, True)
    assert data["broken_limits"] == ["The plan is over the budget."] == data["warnings"][:1]
    few_prey = "--set landscape.prey.scale=0.001 --set landscape.candidate_min_prey=0"
    code, out, _ = cli(f"{command} --column chosen {few_prey}")
    assert code == 1
    assert "keeps the limits: yes\nsucceeds: no\n" in out


def test_a_question_that_does_not_check_its_limits_apart_claims_nothing_of_a_miss():
    design = ro.Solution({"cost": 1.0}, {}, "feasible", 0.0)
    assert ro.Confirmation((design,)).keeps_limits is True
    assert ro.Confirmation((), design).keeps_limits is None
