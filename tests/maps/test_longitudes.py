"""Maps, polygons and points on both sides of 180°, and the plans that we write there."""

import json
from pathlib import Path

import numpy as np
import pytest
import rasterio.warp
import shapely
from rasterio import Affine

import reserve_opt as ro
from reserve_opt.maps.longitudes import cut_at_date_line
from tests.maps.writing import habitat_of, landscape_of, run, study, tif

DEGREES = "EPSG:4326"
LAND = np.linspace(0.1, 1, 20 * 24).reshape(20, 24)
HALF_MERCATOR = 20_037_508.342789244


def box(west, east):
    return shapely.box(west, -16.9, east, -16.7)


def geojson(*shapes):
    Path("a.geojson").write_text(shapely.to_geojson(shapely.GeometryCollection(shapes)))
    return "a.geojson"


def land_round(longitude):
    return tif("a.tif", LAND, Affine(0.02, 0, longitude - 0.24, 0, -0.02, -16.6), DEGREES)


def fiji(crs, values):
    """Cells of 1 km, with 180° in the middle."""
    (x,), (y,) = rasterio.warp.transform(DEGREES, crs, [180], [-16.8])
    rows, columns = values.shape
    return tif("a.tif", values, Affine(1e3, 0, x - 500 * columns, 0, -1e3, y + 500 * rows), crs)


@pytest.mark.parametrize("centre", [180, -180])
@pytest.mark.parametrize(
    ("shapes", "warning_count"),
    [
        ([box(179.9, 180.1)], 0),
        ([box(-180.1, -179.9)], 0),
        ([box(179.9, 180), box(-180, -179.9)], 0),
        ([box(179.9, -179.9)], 1),
    ],
)
def test_a_park_is_the_same_as_at_greenwich(centre, shapes, warning_count):
    expected = habitat_of(capacity=land_round(0), allowed=geojson(box(-0.1, 0.1)), warp=2000)
    habitat = habitat_of(capacity=land_round(centre), allowed=geojson(*shapes), warp=2000)
    assert np.array_equal(habitat.land.allowed, expected.grid.allowed)  # The name in 0.2.0.
    assert habitat.grid.allowed.sum() == 120
    assert sum("date line" in caution for caution in habitat.cautions) == warning_count


@pytest.mark.parametrize(("centre", "shape"), [(-70, box(289.9, 290.1)), (0, box(359.9, 360.1))])
def test_polygons_may_count_from_0_to_360(centre, shape):
    habitat = habitat_of(capacity=land_round(centre), allowed=geojson(shape), warp=2000)
    assert habitat.grid.allowed.sum() == 120


@pytest.mark.parametrize("shape", [box(-180, 180), shapely.box(-179, -80, 179, 80)])
def test_a_band_or_a_frame_round_the_world_stays_so(shape):
    habitat = habitat_of(capacity=land_round(20), allowed=geojson(shape), warp=2000)
    assert habitat.grid.allowed[10, 1:-1].all()


@pytest.mark.parametrize("crs", ["EPSG:3460", "EPSG:3857", "EPSG:32760"])
def test_points_and_polygons_reach_both_sides_of_a_projected_map(crs):
    land = fiji(crs, np.ones((5, 6)))
    points = geojson(*shapely.points([179.995, -179.995, 180.015, -180.015], -16.8))
    allowed = habitat_of(capacity=land, allowed=points).grid.allowed
    assert np.argwhere(allowed).tolist() == [[2, 1], [2, 2], [2, 3], [2, 4]]
    halves = geojson(box(179.99, 180), box(-180, -179.99))
    allowed = habitat_of(capacity=land, allowed=halves).grid.allowed
    assert allowed.sum(axis=0).tolist() == [0, 0, 5, 5, 0, 0]


@pytest.mark.parametrize(("west", "columns"), [(-180, 720), (0, 720), (-180, 721)])
def test_a_region_at_both_ends_of_a_world_grid_is_joined(west, columns):
    region = LAND[:4, :6]
    world = np.full((4, columns), np.nan)
    world[:, [717, 718, 719, 0, 1, 2]] = region
    world[:, 720:] = world[:, :1]
    tif("world.tif", world, Affine(0.5, 0, west, 0, -0.5, -16), DEGREES)
    tif("region.tif", region, Affine(0.5, 0, west - 1.5, 0, -0.5, -16), DEGREES)
    expected = habitat_of(capacity="region.tif", warp=50_000).capacity
    first = habitat_of(capacity="world.tif", warp=50_000).capacity
    second = habitat_of(capacity="region.tif", hazard="world.tif", warp=50_000).hazard
    np.testing.assert_allclose([first, second], [expected] * 2, rtol=1e-3)


def test_a_layer_in_mercator_may_run_past_the_date_line():
    hazard = tif(
        "b.tif", np.ones((9, 9)), Affine(1e4, 0, HALF_MERCATOR - 45e3, 0, -1e4, -185e4), 3857
    )
    alone = habitat_of(capacity=land_round(180), warp=2000)
    habitat = habitat_of(capacity="a.tif", hazard=hazard, warp=2000)
    assert np.array_equal(habitat.grid.is_open, alone.grid.is_open)


@pytest.mark.slow
def test_a_plan_is_cut_at_the_date_line_and_read_back():
    prey = np.full((5, 7), 0.055)
    prey[2, 2:4] = 0.08
    problem = {"size": 2, "objectives": ["growth"]}
    result = run(study(problem, 1000, prey=fiji("EPSG:3460", prey)))
    plan = result.directory / "plans" / "plan-1.geojson"
    features = json.loads(plan.read_text())["features"]
    whole, cut = (shapely.geometry.shape(each["geometry"]) for each in features)
    assert [part.exterior.is_ccw for part in cut.geoms] == [True, True]
    assert abs(shapely.get_coordinates(cut)[:, 0]).max() == 180
    assert cut.area == pytest.approx(whole.area, rel=1e-4)
    assert ro.evaluate_plan("study.toml", plan).front[0].design["units"] == [[2, 2], [2, 3]]
    assert landscape_of(prey="a.tif", side=1000, locked_out=str(plan)).cautions == ()


@pytest.mark.parametrize(
    ("west", "east", "expected"),
    [(179, -180, (179, 180)), (180, -179, (-180, -179)), (180 - 1e-12, -179, (-180, -179))],
)
def test_a_square_that_only_touches_the_date_line_stays_whole(west, east, expected):
    (ring,) = cut_at_date_line(np.array([[west, 0], [east, 0], [east, 1], [west, 1], [west, 0.0]]))
    assert (ring[:, 0].min(), ring[:, 0].max()) == expected
