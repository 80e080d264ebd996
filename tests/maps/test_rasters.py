import json

import numpy as np
import pytest
import rasterio

import reserve_opt as ro
from reserve_opt.studies.study_file import load_study
from tests.support import RESERVE_STUDY, SMALL_LANDSCAPE

PREY = np.where(np.arange(20).reshape(4, 5) == 0, np.nan, SMALL_LANDSCAPE.prey)
HEADER = "ncols 5\nnrows 4\nxllcorner 0\nyllcorner 0\ncellsize 0.12\nNODATA_value -9999\n"


def tiff(name, values, cell=(0.12, 0.12), corner=(0, 0.48), crs="EPSG:32610", **more):
    bands = np.array(values, ndmin=3)
    grid = rasterio.Affine(cell[0], 0, corner[0], 0, -cell[1], corner[1])
    count, height, width = bands.shape
    with rasterio.open(
        name, "w", "GTiff", width, height, count, crs, grid, bands.dtype, **more
    ) as file:
        file.write(bands)
    return name


def text(folder, name, content):
    (folder / name).write_bytes(content.encode())
    return name


def table(values, gap, between):
    return "".join(
        between.join(gap if np.isnan(v) else str(v) for v in row) + "\n" for row in values
    )


def load(folder, problem=None, **landscape):
    (folder / "study.toml").write_text(RESERVE_STUDY)
    changes = {f"problem.{key}": value for key, value in (problem or {}).items()}
    return load_study(
        folder / "study.toml", {"landscape": {"predators": 0.06, **landscape}, **changes}
    ).problem


def test_every_format_gives_the_same_front(folder):
    np.save("prey.npy", PREY)
    files = [
        "prey.npy",
        tiff("Proie é.TIF", np.nan_to_num(PREY, nan=-1.7e308), nodata=-1.7e308),
        {"path": tiff("bands.tif", [PREY * 0, PREY * 2], nodata=np.nan), "band": 2, "scale": 0.5},
        text(folder, "a.asc", HEADER + table(PREY, "-9999", " ")),
        text(folder, "b.ASC", HEADER.upper().replace("-9999", "nan") + table(PREY, "nan", " ")),
        text(folder, "c.asc", HEADER.replace("\n", "\t\t\r\n") + table(PREY, "-9999.0", "\t")),
        text(folder, "a.csv", table(PREY, "", ",")),
        text(folder, "a.tsv", table(PREY, "NA", "\t")),
    ]
    problems = [load(folder, prey=file) for file in files]
    assert all(problem.landscape == ro.Landscape(PREY, 0.06) for problem in problems)
    assert ro.solve(problems[1]).front == ro.solve(problems[-1]).front


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"corner": (0.06, 0.48)}, "a.tif and .*b.tif.* 0.5 cells apart"),
        ({"values": np.ones((4, 4))}, "a.tif and .*b.tif.* 4 × 5 and 4 × 4"),
        ({"crs": "EPSG:32611"}, "a.tif and .*b.tif.* zone 10N and .* zone 11N"),
        ({"cell": (0.24, 0.24)}, "their cells are"),
        ({"cell": (0.12, 0.2)}, "b.tif .* not square. Add warp"),
        ({"crs": "EPSG:4326"}, "b.tif is in degrees.* warp = true"),
        ({"values": np.full((4, 5), 3.4e38, np.float32)}, r"b.tif: cost = 3.4e\+38 .* no-data"),
        ({"values": -np.eye(4, 5, 2)}, "b.tif: cost = -1 at row 0, column 2"),
    ],
)
def test_layers_that_do_not_fit_are_refused(folder, other, message):
    with pytest.raises(ro.InputError, match=message):
        load(folder, prey=tiff("a.tif", PREY), cost=tiff("b.tif", **{"values": PREY, **other}))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.asc", HEADER + "1 2 3", "3 values, and its header promises 4 × 5"),
        ("a.asc", HEADER.replace("cellsize", "size"), "cellsize"),
        ("a.asc", HEADER.replace("5", "500000000"), "crop or resample"),
        ("a.asc", HEADER + "1 x " * 10, "'x'"),
        ("a.tif", "not a picture", "not a readable GeoTIFF"),
        ("a.npy", "not an array", "numpy.save"),
    ],
)
def test_malformed_files_are_refused(folder, name, content, message):
    with pytest.raises(ro.InputError, match=message):
        ro.read_grid(text(folder, name, content))


def test_tiny_offsets_pass_and_cells_missing_from_one_layer_are_reported(folder):
    cost = tiff("b.tif", np.ones((4, 5)), corner=(1e-9, 0.48))
    (caution,) = load(folder, prey=tiff("a.tif", PREY), cost=cost).cautions()
    assert caution.startswith("1 cells have data in")
    assert "row 0, column 0. They count as outside" in caution


def test_locks(folder):
    prey, last = tiff("a.tif", PREY), np.where(np.arange(20).reshape(4, 5) == 19, 1, np.nan)
    unlocked = load(folder, prey=prey, locked_in=tiff("zeros.tif", np.zeros((4, 5))))
    assert unlocked.landscape == load(folder, prey=prey).landscape
    locked = load(folder, prey=prey, locked_in=tiff("lock.tif", last))
    assert all([3, 4] in solution.design["units"] for solution in ro.solve(locked).front)
    with pytest.raises(ro.InputError, match=r"\[3, 4\] is both locked in and locked out"):
        load(folder, prey=prey, locked_in="lock.tif", locked_out="lock.tif")


def test_aggregation_averages_densities_sums_costs_and_drops_slivers(folder):
    prey = np.array([[1, 3, 5, np.nan, 7], [1, 3, 9, np.nan, np.nan], [2, 4, 6, 8, 9]]) / 100
    settings = {"prey": tiff("a.tif", prey), "aggregate": 2, "candidate_min_prey": 0}
    landscape = load(folder, cost=tiff("b.tif", np.full((3, 5), 10)), **settings).landscape
    assert np.nan_to_num(landscape.prey) == pytest.approx(np.array([[2, 7, 0], [3, 7, 0]]) / 100)
    assert np.nan_to_num(landscape.cost).tolist() == [[40, 20, 0], [20, 20, 0]]
    assert landscape.unit_size == 0.24
    assert load(folder, cost=1, **settings).landscape == load(folder, **settings).landscape
    with pytest.raises(ro.InputError, match="contradicts the map"):
        load(folder, unit_size=1, **settings)


@pytest.mark.slow
def test_a_plan_lies_on_its_input_and_scores_the_same_when_read_back(folder):
    cells = np.kron(PREY, np.ones((3, 3)))[:-1]
    prey = tiff("a.tif", cells, cell=(100, 100), corner=(450_000, 5_400_000))
    model = dict(ro.PredatorPreyModel().rescaled(300 / 0.12))
    overrides = {"landscape": {"prey": prey, "predators": 0.06, "aggregate": 3}, "model": model}
    (folder / "study.toml").write_text(RESERVE_STUDY)
    result = ro.run_study("study.toml", overrides=overrides, tracking=False)
    best, path = result.front[0], result.directory / "plans" / "plan-1.tif"
    with rasterio.open(path) as plan, rasterio.open(prey) as source:
        assert (plan.transform, plan.crs, plan.shape) == (
            source.transform,
            source.crs,
            source.shape,
        )
        assert np.array_equal(plan.read(1, masked=True).mask, np.isnan(cells))
        assert (
            np.unique(np.argwhere(plan.read(1) == 1) // 3, axis=0).tolist() == best.design["units"]
        )
        feature = json.loads(path.with_suffix(".geojson").read_text())["features"][0]
        centre = np.mean(feature["geometry"]["coordinates"][0][:4], axis=0)
        (x,), (y,) = rasterio.warp.transform("EPSG:4326", plan.crs, *centre[:, None])
        assert [index // 3 for index in plan.index(x, y)] == best.design["units"][0]
    assessed = ro.evaluate_plan(result.directory / "study.toml", path)
    assert (assessed.front[0].objectives, assessed.warnings) == (best.objectives, ())
    frequency = ro.read_grid(result.directory / "selection_frequency.csv")
    assert np.nansum(frequency) == pytest.approx(2)
