"""Polygons and points that a column chooses, or to which it gives values."""

from pathlib import Path

import numpy as np
import pytest
import shapely

import reserve_opt as ro
from reserve_opt.maps.polygon_values import area_sums
from reserve_opt.studies.study_file import load_study
from tests.maps.writing import (
    PREY,
    UTM,
    cells,
    habitat_of,
    landscape_of,
    polygons,
    run,
    study,
    tif,
)

DIAGONAL = [cells(n, n, n + 1, n + 1) for n in range(3)]


def locked(values, name="a.geojson", heading="chosen", **keys):
    layer = {"path": polygons(name, DIAGONAL, columns={heading: values}), **keys}
    landscape = landscape_of(prey=tif("a.tif", PREY), locked_out=layer)
    return np.diagonal(landscape.locked_out)[:3].astype(int).tolist(), landscape.cautions


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("a.geojson", [True, False, True]),
        ("a.geojson", [1, None, "1"]),
        ("a.shp", ["Yes", "no", "Y"]),
        ("a.gpkg", [1.0, np.nan, 1.0]),
        ("a.gpkg", [1, 0, 1]),
    ],
)
def test_a_column_chooses_and_is_named_until_it_is_given(name, values):
    cells, (caution,) = locked(values, name, "plan_b")
    assert cells == [1, 1, 1]
    assert 'column = "plan_b"' in caution
    assert locked(values, name, "plan_b", column="Plan_B") == ([1, 0, 1], ())


@pytest.mark.parametrize(
    ("heading", "values", "warns"),
    [
        ("status", [2, 0, 2], True),
        ("selected", [0, 0, 0], True),
        ("chosen", [1, 1, 1], False),
        ("Id", [0, 0, 0], False),
        ("row", [0, 1, 1], False),
        ("reserve_name", ["Ash", "Elm", "Oak"], False),
    ],
)
def test_only_columns_that_seem_to_choose_are_named(heading, values, warns):
    assert len(locked(values, heading=heading)[1]) == warns


def test_other_values_choose_through_classes():
    keys = {"column": "chosen", "default": 0}
    assert locked([2, 3, 0], classes={"2": 1}, **keys) == ([1, 0, 0], ())
    assert locked(["park", "farm", "park"], classes={"park": 1}, **keys) == ([1, 0, 1], ())
    assert locked(["NA", "EU", None], classes={"NA": 1}, **keys) == ([1, 0, 0], ())
    _, (caution,) = locked(["park", "Farm", "x"], classes={"park": 1, "farm": 1}, **keys)
    assert "lists 'farm'" in caution


@pytest.mark.parametrize(
    ("values", "keys", "message"),
    [
        ([1, 0, 1], {"column": "picked"}, "no column 'picked'. Its columns are: chosen"),
        ([2, 0, 1], {"column": "chosen"}, "gives 2, and must give 1"),
        (["in", "out", "in"], {"column": "chosen"}, "holds 'in', which is no number"),
        (["in", "out", "in"], {"column": "chosen", "classes": {"in": 1}}, "holds 'out', which"),
        ([1, 0, 1], {"classes": {"1": 1}}, "Without the key column"),
    ],
)
def test_a_column_that_cannot_choose_is_refused(values, keys, message):
    with pytest.raises(ro.InputError, match=message):
        locked(values, **keys)


def test_text_in_a_wrong_encoding_does_not_cost_a_shapefile_its_shapes():
    polygons("a.shp", DIAGONAL, columns={"name": ["Forêt", "b", "c"]}, encoding="cp1252")
    Path("a.cpg").write_text("UTF-8")
    assert landscape_of(prey=tif("a.tif", PREY), locked_out="a.shp").locked_out.sum() == 3


@pytest.mark.parametrize("grid", [{}, {"warp": 100}])
def test_points_allow_their_own_cells_and_none_is_lost_in_silence(grid):
    land = tif("a.tif", np.where(PREY > 0.05, PREY, np.nan))
    points = [cells(r, c, r + 1, c + 1).centroid for r, c in [(1, 2), (3, 4), (0, 0), (90, 90)]]
    habitat = habitat_of(capacity=land, allowed=polygons("a.gpkg", points), **grid)
    assert np.argwhere(habitat.allowed > 0).tolist() == [[1, 2], [3, 4]]
    assert sum("1 of the 4 points of a.gpkg lie off" in each for each in habitat.cautions) == 1
    assert sum("1 points of a.gpkg lie on cells without" in each for each in habitat.cautions) == 1


@pytest.mark.parametrize("crs", [UTM, "EPSG:4326"])
def test_densities_are_averaged_by_area(crs):
    shapes = [cells(0, 0, 2, 1.25), cells(0, 1.25, 2, 3), cells(0, 3, 2, 4.4), cells(3, 0, 4, 1)]
    woods = polygons("a.geojson", shapes, crs, {"density": [4, 8, 0, None]})
    layers = {"preference": tif("a.tif", PREY)}
    layer = {"path": woods, "column": "density"}
    nan = np.nan
    bare = habitat_of(capacity=layer, **layers)
    assert bare.cautions[0].startswith("1 features of a.geojson have nothing in the column")
    np.testing.assert_allclose(bare.capacity[1], [4, 7, 8, 0, nan, nan], rtol=1e-6, atol=0)
    filled = habitat_of(capacity=layer | {"outside": 1, "scale": 2}, **layers).capacity
    np.testing.assert_allclose(filled[[1, 3]], [[8, 14, 16, 0, 1.2, 2], [nan, *[2] * 5]], 1e-6)


@pytest.mark.parametrize("crs", [UTM, "EPSG:4326"])
def test_amounts_are_shared_out_by_area(crs):
    two_parts = shapely.MultiPolygon([cells(0, 0, 1, 1), cells(2, 0, 3, 3)])
    shapes = [
        two_parts,
        cells(0, 5, 1, 9),
        cells(3.5, 4.5, 3.501, 4.501),
        cells(1, 1, 2, 2).centroid,
    ]
    layer = {"path": polygons("a.gpkg", shapes, crs, {"n": [8, 4, 3, 5]}), "column": "n"}
    habitat = habitat_of(capacity=tif("a.tif", PREY), resident_males=layer)
    expected = np.zeros((4, 6))
    expected[[0, 2, 2, 2, 0, 3, 1], [0, 0, 1, 2, 5, 4, 1]] = 2, 2, 2, 2, 1, 3, 5
    np.testing.assert_allclose(habitat.resident_males, expected, atol=1e-3)
    assert any("17 of 20 lie on the map" in note for note in habitat.notes)


@pytest.mark.parametrize("grid", [{}, {"warp": 100}])
def test_the_price_outside_the_polygons_draws_no_warning_at_sea(grid):
    parcels = polygons("a.geojson", [cells(2, 0, 4, 2)], columns={"price": [20]})
    cost = {"path": parcels, "column": "price", "outside": 1}
    landscape = landscape_of(
        prey=tif("a.tif", np.where(PREY > 0.05, PREY, np.nan)), cost=cost, **grid
    )
    assert np.nansum(landscape.cost) == pytest.approx(20 + 19, rel=0.01)
    assert landscape.cautions == ()


def test_a_fee_is_not_diluted_by_the_free_land_in_its_cell():
    layer = {"path": polygons("a.geojson", [cells(0, 0, 1, 1.3)], columns={"fee": [500]})}
    habitat = habitat_of(capacity=tif("a.tif", PREY), site_cost=layer | {"column": "fee"})
    assert habitat.site_cost[0] == pytest.approx([500, 500, 0, 0, 0, 0])


def test_overlapping_values_are_named_and_values_out_of_range_refused():
    shapes = [cells(0, 0, 4, 4), cells(0, 3, 4, 6)]
    polygons("a.geojson", shapes, columns={"a": [1, 3], "b": [-1, 3]})
    layers = {"capacity": tif("a.tif", PREY)}
    habitat = habitat_of(hazard={"path": "a.geojson", "column": "a"}, **layers)
    assert habitat.hazard[0] == pytest.approx([1, 1, 1, 2, 3, 3])
    assert "overlap in 4 cells" in habitat.cautions[0]
    with pytest.raises(ro.InputError, match=r"a\.geojson: hazard = -1 is not allowed"):
        habitat_of(hazard={"path": "a.geojson", "column": "b"}, **layers)


def test_polygons_alone_make_a_map_with_a_warp():
    shapes = [cells(0, 0, 40, 30), cells(0, 30, 40, 60)]
    layer = {"path": polygons("a.shp", shapes, columns={"cover": ["wood", "crop"]})}
    layer |= {"column": "cover", "classes": {"wood": 2, "crop": 0.5}}
    with pytest.raises(ro.InputError, match="need a grid"):
        habitat_of(capacity=layer)
    habitat = habitat_of(capacity=layer, warp=100)
    assert np.nansum(habitat.capacity) * 0.1**2 == pytest.approx(12 * 2 + 12 * 0.5, rel=0.01)


@pytest.mark.parametrize("seed", range(5))
def test_areas_agree_with_shapely(seed):
    random = np.random.default_rng(seed)
    corners = random.uniform(-2, 9, (6, 7, 2))
    corners[:2] = corners[:2].round()
    shapes = shapely.make_valid(shapely.polygons(corners))
    shapes[0] = shapely.box(-1, 1, 6, 9).difference(shapely.Point(3, 3).buffer(1.2))
    weights = random.random((2, 6))
    rows, columns = np.indices((5, 7))
    squares = shapely.box(columns, rows, columns + 1, rows + 1)
    areas = shapely.area(shapely.intersection(shapes[:, None, None], squares))
    expected = np.tensordot(weights, areas, 1)
    np.testing.assert_allclose(area_sums(shapes, weights, (5, 7)), expected, atol=1e-12)


@pytest.mark.slow
def test_the_saved_study_gives_the_same_map_and_its_plan_draws_no_warning():
    columns = {"price": [6.0, 36.0], "park": [1, 0]}
    polygons("a.shp", [cells(0, 0, 1, 1), cells(1, 0, 4, 6)], UTM, columns)
    path = study(
        prey=tif("a.tif", PREY),
        cost={"path": "a.shp", "column": "price", "outside": 1},
        locked_in={"path": "a.shp", "column": "park"},
    )
    result = run(path)
    again = load_study(result.directory / "study.toml", {}).problem.landscape
    assert again == load_study(path, {}).problem.landscape
    assert again.cost[:2, :2].ravel() == pytest.approx([6, 1, 2, 2])
    plan = str(result.directory / "plans" / "plan-1.geojson")
    assert landscape_of(prey="a.tif", locked_out=plan).cautions == ()
