"""Locks, prices, and a small area in a large raster."""

import json
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import rasterio
import shapely

import reserve_opt as ro
from reserve_opt.cli import main
from reserve_opt.studies.study_file import load_study
from tests.maps.writing import (
    PREY,
    UTM,
    asc,
    cells,
    landscape_of,
    polygons,
    raster,
    run,
    study,
    tif,
)


@pytest.mark.parametrize(("price", "budget"), [(0.1, 0.3), (1 / 3, 1), (1234.56, 3703.68)])
@pytest.mark.parametrize("form", ["tif", "asc", "scaled", "python"])
def test_prices_in_single_precision_fit_a_budget_that_they_meet(price, budget, form):
    prices = np.full((4, 6), price, "float32")
    if form == "python":
        landscape = ro.Landscape(PREY, 0.06, prices)
    elif form == "scaled":
        landscape = landscape_of(
            prey=tif("a.tif", PREY), cost={"path": tif("b.tif", prices), "scale": 7}
        )
        budget *= 7
    else:
        path = tif("b.tif", prices) if form == "tif" else raster("b.asc", prices)
        landscape = landscape_of(prey=tif("a.tif", PREY), cost=path)

    def most_units(budget):
        return ro.ReserveDesign(ro.PredatorPreyModel(), landscape, budget=budget).space.sizes[-1]

    assert (most_units(budget), most_units(budget * (1 - 1e-6))) == (3, 2)


def test_whole_prices_get_no_such_slack():
    landscape = ro.Landscape(PREY, 0.06, np.full((4, 6), 16_000_000, "float32"))
    problem = ro.ReserveDesign(ro.PredatorPreyModel(), landscape, budget=47_999_999)
    assert problem.space.sizes[-1] == 2


def test_shares_lock_with_a_warning_until_a_threshold_is_given():
    park = np.zeros((4, 6), "float32")
    park[:3, :3] = 0.01
    park[1, 1] = 1
    park[3, 3] = 0.7
    layers = {"prey": tif("a.tif", PREY), "locked_in": tif("park.tif", park)}
    problem = {"budget": 20}
    (caution,) = [w for w in run(study(problem, **layers)).warnings if "locked" in w]
    assert caution.startswith("9 cells of 0.01 to 0.7 in park.tif were taken as locked")
    assert "taken as locked" in ro.Landscape(PREY, 0.06, locked_in=park).cautions[0]
    park[:3, :3] = 0.01
    tif("park.tif", park)
    stated = landscape_of(prey="a.tif", locked_in={"path": "park.tif", "threshold": 0.7})
    assert (np.argwhere(stated.locked_in).tolist(), stated.cautions) == ([[3, 3]], ())
    with pytest.raises(ro.InputError, match="takes no threshold"):
        landscape_of(prey={"path": "a.tif", "threshold": 0.5})


def test_locks_that_meet_in_a_unit_are_settled_by_the_larger_share():
    park = np.array([[1, 1, 1, 0, 1, 0], [1, 0, 0, 0, 0, 0], [0] * 6, [0] * 6], "uint8")
    town = np.array([[0, 0, 0, 1, 0, 1], [0, 1, 0, 1, 0, 0], [0] * 6, [0] * 6], "uint8")
    layers = {"locked_in": tif("park.tif", park), "locked_out": tif("town.tif", town)}
    result = run(study({"size": 3}, 200, prey=tif("a.tif", PREY), aggregate=2, **layers))
    assert result.front[0].design["units"] == [[0, 0], [0, 2], [1, 2]]
    assert any(
        "in 3 of the units" in note and "locks in 2 of them" in note for note in result.notes
    )


@pytest.mark.parametrize("crs", ["EPSG:4326", UTM, "EPSG:3857", "EPSG:3035"])
@pytest.mark.parametrize("name", ["park.geojson", "park.shp", "park.gpkg"])
def test_polygons_lock_the_cells_that_they_half_cover(name, crs):
    with_a_hole = cells(1, 3, 4, 6).difference(cells(2, 4, 3, 5))
    far_away = cells(-900, -900, -800, -800)
    shapes = [
        shapely.MultiPolygon([cells(0, 0, 1, 1.6), cells(2, 0, 3, 1.4)]),
        with_a_hole,
        far_away,
    ]
    landscape = landscape_of(prey=tif("a.tif", PREY), locked_out=polygons(name, shapes, crs))
    expected = [[1, 1, 0, 0, 0, 0], [0, 0, 0, 1, 1, 1], [1, 0, 0, 1, 0, 1], [0, 0, 0, 1, 1, 1]]
    assert (landscape.locked_out.astype(int).tolist(), landscape.cautions) == (expected, ())


def test_a_polygon_too_small_to_lock_is_named_and_a_threshold_counts_it():
    layers = {
        "prey": tif("a.tif", PREY),
        "locked_in": polygons("a.geojson", [cells(1, 1, 1.5, 1.5)]),
    }
    assert landscape_of(**layers).cautions[0].startswith("1 patches of a.geojson cover less")
    layers["locked_in"] = {"path": "a.geojson", "threshold": 0.2}
    assert np.argwhere(landscape_of(**layers).locked_in).tolist() == [[1, 1]]


def test_a_geopackage_can_hold_the_raster_and_its_locks():
    raster("all.gpkg", PREY.astype("float32"), {"RASTER_TABLE": "PREY"})
    polygons("all.gpkg", [cells(0, 0, 1, 1)], layer="park", append=True)
    with pytest.raises(ro.InputError, match=r"2 layers.* layer: PREY, park"):
        landscape_of(prey="all.gpkg")
    prey, park = ({"path": "all.gpkg", "layer": name} for name in ("PREY", "park"))
    assert np.argwhere(landscape_of(prey=prey, locked_in=park).locked_in).tolist() == [[0, 0]]


@pytest.mark.parametrize(
    ("shape", "key", "message"),
    [
        (cells(0, 0, 1, 1).boundary, "locked_in", "holds a LineString"),
        (cells(50, 50, 51, 51), "locked_in", "No polygon .* lies on the map"),
        (cells(0, 0, 1, 1), "cost", "only a lock"),
    ],
)
def test_polygons_that_cannot_serve_are_refused(shape, key, message):
    with pytest.raises(ro.InputError, match=message):
        landscape_of(prey=tif("a.tif", PREY), **{key: polygons("a.geojson", [shape])})


def test_geojson_in_metres_needs_its_projection():
    Path("a.geojson").write_text(shapely.to_geojson(cells(0, 0, 1, 1)))
    with pytest.raises(ro.InputError, match=r"out of their range.* crs ="):
        landscape_of(prey=tif("a.tif", PREY), locked_in="a.geojson")
    assert landscape_of(prey="a.tif", locked_in={"path": "a.geojson", "crs": UTM}).locked_in[0, 0]
    assert (
        "names no projection"
        in landscape_of(prey=asc("b.asc", PREY), locked_in="a.geojson").cautions[0]
    )


def test_a_plan_can_be_scored_from_its_geojson():
    result = run(study(prey=tif("a.tif", PREY)))
    assessed = ro.evaluate_plan("study.toml", result.directory / "plans" / "plan-1.geojson")
    assert assessed.front[0].design == result.front[0].design


@pytest.mark.slow
@pytest.mark.afresh
@pytest.mark.parametrize("aggregate", [1, 2])
def test_a_small_area_in_a_large_raster_keeps_its_place(aggregate):
    land = np.full((1200, 1200), np.nan, "float32")
    land[600:604, 300:306] = PREY
    problem = {"size": 2, "objectives": ["adjacency", "spillover"]}
    options = {"side": 100 * aggregate, "aggregate": aggregate}
    path = study(problem, prey=tif("small.tif", PREY.astype("float32")), **options)
    small = ro.solve(load_study(path, {}).problem)
    large = run(study(problem, prey=tif("large.tif", land, compress="deflate"), **options))
    corner = np.array([600, 300]) // aggregate
    for near, far in zip(small.front, large.front, strict=True):
        assert far.design["units"] == (near.design["units"] + corner).tolist()
        assert far.objectives == pytest.approx(near.objectives, rel=1e-6)
    with rasterio.open(large.directory / "plans" / "plan-1.tif") as plan:
        assert np.array_equal(plan.read_masks(1) == 0, np.isnan(land))
        chosen = np.unique(np.argwhere(plan.read(1) == 1) // aggregate, axis=0)
    assert chosen.tolist() == large.front[0].design["units"]
    assert ro.read_result(large.directory).front == large.front
    assert (large.directory / "prey.png").exists()
    assessed = ro.evaluate_plan("study.toml", large.directory / "plans" / "plan-1.tif")
    assert assessed.front[0].objectives == large.front[0].objectives


@pytest.mark.parametrize("edge", ["no-flux", "periodic"])
def test_an_empty_margin_changes_no_number_and_takes_no_memory_to_simulate(edge):
    model = ro.PredatorPreyModel(edge=edge)
    island = ro.Landscape(np.pad(PREY, ((0, 1), (0, 0)), constant_values=np.nan), 0.06)
    wide = ro.Landscape(np.pad(PREY, ((0, 5000), (0, 0)), constant_values=np.nan), 0.06)
    expected = ro.simulate_reserves(model, island, [[[0, 0]]], cells_per_unit=4, horizon=1)
    tracemalloc.start()
    found = ro.simulate_reserves(model, wide, [[[0, 0]]], cells_per_unit=4, horizon=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.spillover == expected.spillover
    assert peak < 5004 * 6 * 4**2  # Less than a byte for each cell of the whole grid.
    assert wide.prey.shape == wide.candidates.shape == (5004, 6)


@pytest.mark.slow
def test_the_table_counts_the_units_of_a_large_plan(capsys, monkeypatch):
    park = np.arange(900).reshape(30, 30) < 600
    layers = {"prey": tif("a.tif", np.full((30, 30), 0.06)), "locked_in": tif("b.tif", 1.0 * park)}
    study({"size": 601}, **layers)
    monkeypatch.setattr("sys.argv", ["", "run", "study.toml", "--no-tracking", "--out", "out"])
    with pytest.raises(SystemExit):
        main()
    rows = [line for line in capsys.readouterr().out.splitlines() if "601 units" in line]
    assert rows
    assert max(map(len, rows)) <= 80
    assert len(json.loads(Path("out/front.json").read_text())["front"][0]["design"]["units"]) == 601


def test_polygons_that_are_tiny_or_at_sea_are_named():
    prey = tif("a.tif", np.where(PREY > 0.05, PREY, np.nan))
    park = polygons("a.geojson", [cells(0, 0, 1, 2), cells(3.5, 5.5, 3.51, 5.51)])
    tiny, at_sea = landscape_of(prey=prey, locked_in=park).cautions
    assert (tiny[:9], at_sea[:23]) == ("1 patches", "1 cells of the polygons")
