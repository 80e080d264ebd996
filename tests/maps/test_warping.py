from pathlib import Path

import numpy as np
import pytest
import rasterio.warp
import shapely
from rasterio import Affine
from rasterio.vrt import WarpedVRT

import reserve_opt as ro
from reserve_opt.maps import warping
from reserve_opt.maps.gis import affine
from reserve_opt.maps.layers import layer_digests
from reserve_opt.maps.rasters import read_raster
from reserve_opt.studies.study_file import load_study
from tests.maps.writing import (
    GRID,
    PREY,
    UTM,
    cells,
    landscape_of,
    plan_squares,
    polygons,
    run,
    study,
    tif,
)

# A grid, its projection, and the side of a square with the area of its cells.
GRIDS = {
    "degrees": (Affine(0.01, 0, 10.5, 0, -0.01, 60.2), "EPSG:4326", 790),
    "oblong": (Affine(100, 0, 700_000, 0, -250, 5_000_000), UTM, 160),
    "mercator": (Affine(100, 0, 1_113_195, 0, -100, 8_399_738), "EPSG:3857", 50),
    "past the date line": (Affine(0.01, 0, 179.9, 0, -0.01, -17), "EPSG:4326", 1100),
    "nowhere": (Affine(100, 0, 1000, 0, -250, 9000), None, 160),
}


def island(seed, shape=(20, 30)):
    random = np.random.default_rng(seed)
    rows, columns = np.indices(shape) / np.reshape(shape, (2, 1, 1)) - 0.5
    land = np.hypot(rows, columns) < 0.55
    prey = np.where(land, random.uniform(0.05, 0.08, shape), np.nan)
    return prey, np.where(land, random.lognormal(0, 1, shape), np.nan)


@pytest.mark.parametrize("factor", [0.4, None, 2.7])
@pytest.mark.parametrize("name", GRIDS)
def test_a_warp_keeps_the_total_cost_the_area_and_the_mean_density(name, factor):
    grid, crs, side = GRIDS[name]
    prey, cost = island(len(name))
    layers = {"prey": tif("a.tif", prey, grid, crs), "cost": tif("b.tif", cost, grid, crs)}
    warped = landscape_of(**layers, warp=side * factor if factor else True)
    assert warped.unit_size == side * (factor or 1)
    assert np.nansum(warped.cost) == pytest.approx(np.nansum(cost), rel=1e-3)
    area = warped.habitat.sum() * warped.unit_size**2
    assert area == pytest.approx(np.isfinite(prey).sum() * side**2, rel=0.06)
    assert np.nanmean(warped.prey) == pytest.approx(np.nanmean(prey), rel=0.01)
    assert "were warped onto" in warped.notes[0]
    assert warped.cautions == ()


def gdal_sum(path, grid):
    """GDAL's own sum. Unlike `reproject`, a VRT lets the transformer be exact."""
    height, width = grid.shape
    target = {"crs": grid.place.crs, "transform": affine(grid.place), "height": height}
    method = {"resampling": rasterio.warp.Resampling.sum, "tolerance": 1e-9}
    with rasterio.open(path) as file, WarpedVRT(file, **target, width=width, **method) as warped:
        return warped.read(1)


@pytest.mark.parametrize("factor", [0.7, 2.7])
@pytest.mark.parametrize(
    ("transform", "crs", "most_moved"),
    [
        (Affine(0.01, 0, 10.5, 0, -0.01, 60.2), "EPSG:4326", 1e-4),
        (Affine(100, 0, 1_050_000, 0, -100, 740_000), "EPSG:2065", 1e-3),
        (Affine(1000, 0, 1_000_000, 0, -1000, 1_000_000), "EPSG:3031", 1e-2),
    ],
    ids=["degrees", "mirrored", "rotated by 45°"],
)
def test_gdals_sum_agrees_but_could_not_resume_a_study(transform, crs, most_moved, factor):
    cost = np.nan_to_num(island(1)[1])
    raster = read_raster(Path(tif("cost.tif", cost, transform, crs)))
    grid = warping.square_grid([raster], factor * warping._cell_size(raster))
    ours, _, _ = warping._remapped(raster, grid)
    theirs = gdal_sum("cost.tif", grid)
    assert [ours.sum(), theirs.sum()] == pytest.approx([cost.sum()] * 2, rel=1e-9)
    assert abs(ours - theirs).sum() / 2 < most_moved * cost.sum()
    digests = [layer_digests({"cost": each}, raster.window, 1, None) for each in (ours, theirs)]
    assert digests[0] != digests[1]


def test_even_prices_stay_even_away_from_the_shore():
    grid = GRIDS["oblong"][0]
    even = np.ones((20, 30))
    warped = landscape_of(
        prey=tif("a.tif", 0.06 * even, grid), cost=tif("b.tif", even, grid), warp=200
    )
    assert warped.cost[3:-3, 3:-3] == pytest.approx(200**2 / (100 * 250), rel=1e-3)


@pytest.mark.parametrize("name", ["degrees", "oblong"])
def test_plans_lie_on_the_rich_patch_and_hold_the_small_park(name):
    grid, crs, side = GRIDS[name]
    prey = np.full((20, 30), 0.05)
    prey[3:7, 20:25] = 0.09
    park = np.zeros(prey.shape)
    park[15, 4] = 1
    layers = {"prey": tif("a.tif", prey, grid, crs), "locked_in": tif("b.tif", park, grid, crs)}
    with pytest.raises(ro.InputError, match="warp = true"):
        landscape_of(**layers)
    result = run(study({"size": 2, "objectives": ["growth"]}, 2 * side, **layers, warp=2 * side))
    rich, locked = plan_squares(result, crs)
    assert shapely.box(*(grid * (20, 7)), *(grid * (25, 3))).contains(rich.centroid)
    assert locked.contains(shapely.Point(grid * (4.5, 15.5)))
    assert any("were warped" in note for note in result.notes)
    again = run(result.directory / "study.toml")
    assert again.front == result.front
    plan = ro.evaluate_plan("study.toml", result.directory / "plans" / "plan-1.tif")
    assert plan.front[0].design == result.front[0].design


def test_layers_on_different_grids_and_polygons_meet_on_one():
    prey = tif("a.tif", np.full((20, 30), 0.06))
    (west,), (north,) = rasterio.warp.transform(UTM, "EPSG:3035", [499_000], [5_001_000])
    wider = tif("b.tif", np.full((200, 200), 9.0), Affine(30, 0, west, 0, -30, north), "EPSG:3035")
    town = polygons("town.geojson", [cells(0, 0, 10, 10)])
    with pytest.raises(ro.InputError, match=r"must lie on one grid.* warp = true"):
        landscape_of(prey=prey, cost=wider)
    warped = landscape_of(prey=prey, cost=wider, locked_out=town, warp=100)
    assert np.nansum(warped.cost) == pytest.approx(3000 * 2000 * 9 / 30**2, rel=2e-3)
    assert warped.locked_out.sum() == 100
    assert warped.locked_out[:10, :10].all()


def test_a_layer_without_a_place_follows_its_twin_and_lost_layers_are_refused():
    grid = GRIDS["oblong"][0]
    np.save("cost.npy", np.full((4, 6), 2.0))
    warped = landscape_of(prey=tif("a.tif", PREY, grid), cost="cost.npy", warp=True)
    assert np.nansum(warped.cost) == pytest.approx(48, rel=1e-3)
    with pytest.raises(ro.InputError, match="do not overlap"):
        landscape_of(prey="a.tif", cost=tif("b.tif", PREY, GRID), warp=True)
    with pytest.raises(ro.InputError, match="needs layers with a place"):
        landscape_of(prey="cost.npy", warp=True)
    with pytest.raises(ro.InputError, match=r"warp = 0.001 makes .* in metres"):
        landscape_of(prey="a.tif", warp=0.001)


@pytest.mark.parametrize(
    ("grid", "crs"),
    [
        (Affine(0.1, 0, 10.5, 0, -0.1, 60.4), "EPSG:4326"),
        (Affine(1, 0, 10, 0, -1, 84), "EPSG:4326"),
        (Affine(1000, 0, 5_000_000, 0, -1000, 6_000_000), "ESRI:54008"),  # Sheared.
        (Affine(100, 0, 1_050_000, 0, -100, 740_000), "EPSG:2065"),  # Mirrored.
    ],
)
@pytest.mark.parametrize("aggregate", [1, 2])
def test_a_map_of_few_cells_keeps_its_total_too(grid, crs, aggregate):
    layers = {"prey": tif("a.tif", PREY, grid, crs), "cost": tif("b.tif", 100 * PREY, grid, crs)}
    warped = landscape_of(**layers, warp=True, aggregate=aggregate)
    assert np.nansum(warped.cost) == pytest.approx(100 * PREY.sum(), rel=1e-3)


def test_a_world_raster_serves_a_map_across_its_seam_but_is_no_map_itself():
    world = tif("b.tif", np.ones((180, 360)), Affine(1, 0, 0, 0, -1, 90), "EPSG:4326")
    prey = tif("a.tif", np.full((20, 40), 0.06), Affine(0.1, 0, -2, 0, -0.1, 52), "EPSG:4326")
    assert np.nansum(landscape_of(prey=prey, cost=world, warp=True).cost) == pytest.approx(
        8, rel=2e-3
    )
    with pytest.raises(ro.InputError, match="too large"):
        landscape_of(prey=world, warp=True)


def test_what_a_warp_would_lose_is_named():
    prey = np.full((20, 30), np.nan)
    prey[:8, :8] = prey[18, 28] = 0.06
    layers = {"prey": tif("a.tif", prey), "cost": "a.tif", "warp": 200}
    assert "with 1.5% of the total of cost" in landscape_of(**layers).cautions[0]
    with pytest.raises(ro.InputError, match=r"No locked cell of b.tif"):
        landscape_of(**layers, locked_in=tif("b.tif", np.ones((2, 2)), crs="EPSG:32634"))


def test_the_members_of_an_ensemble_lie_on_the_studys_grid():
    def members(member, **keys):
        path = study(prey=tif("a.tif", PREY), **keys)
        return load_study(path, {"ensemble": [{"landscape": {"prey": member}}]}).problem.ensemble

    shifted = tif("b.tif", PREY, GRID * Affine.translation(5, 0))
    for keys in ({}, {"warp": 100}):
        with pytest.raises(ro.InputError, match="Member 1 of the ensemble"):
            members(shifted, **keys)
    finer = tif("c.tif", np.kron(PREY, np.ones((2, 2))), GRID * Affine.scale(0.5))
    ((_, landscape),) = members(finer, warp=True)
    assert landscape.prey[:4, :6] == pytest.approx(PREY, rel=1e-3)
