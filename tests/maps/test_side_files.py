"""What is saved is what was solved, and no file makes us fetch an address."""

import http.server
import json
import shutil
import threading
from pathlib import Path

import numpy as np
import pytest
import rasterio
from rasterio import Affine

import reserve_opt as ro
from reserve_opt.maps import rasters, side_files
from reserve_opt.results.manifest import file_digest
from tests.maps.writing import (
    GRID,
    PREY,
    UTM,
    asc,
    cells,
    landscape_of,
    nodata_beside,
    plan_squares,
    polygons,
    raster,
    run,
    study,
    tif,
)

SOUTH_UP = GRID * Affine(1, 0, 0, 0, -1, 4)


def filled(values, marker=255):
    return np.nan_to_num(values, nan=marker).astype("float32")


def with_a_mask_file(name, values, **options):
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False):
        return tif(name, filled(values), mask=~np.isnan(values), **options)


def with_a_world_file(name, values, **options):
    return tif(name, filled(values), nodata=255, profile="BASELINE", tfw="YES", **options)


def in_format(name, values, **options):
    return raster(name, filled(values), nodata=255, **options)


def as_text(name, values):
    np.savetxt(name, values, delimiter=";")
    return name


def as_array(name, values):
    np.save(name, values)
    return name


# Each writes values with NaN in one way. Those of the first table can be written south up too.
TURNABLE = {
    "nan.tif": lambda name, values, **options: tif(name, values, **options),
    "tag.tif": lambda name, values, **options: tif(name, filled(values), nodata=255, **options),
    "side.TIF": lambda name, values, **more: nodata_beside(tif(name, filled(values), **more), 255),
    "key.tif": lambda name, values, **more: {
        "path": tif(name, filled(values), **more),
        "nodata": 255,
    },
    "mask.tif": lambda name, values, **more: tif(name, filled(values), mask=values > 0, **more),
    "msk.tif": with_a_mask_file,
    "alpha.tif": lambda name, values, **more: tif(
        name, [filled(values), filled(values, 0)], alpha="YES", **more
    ),
    "world.tif": with_a_world_file,
    "a.img": in_format,
    "spilled.img": lambda *given, **more: in_format(
        *given, copy_options={"USE_SPILL": "YES"}, **more
    ),
}
NORTH_UP = {
    "a.nc": in_format,
    "top-down.nc": lambda *given: in_format(*given, copy_options={"WRITE_BOTTOMUP": "NO"}),
    "a.grd": in_format,
    "a.gpkg": in_format,
    "a.b.asc": in_format,
    "side.asc": lambda name, values: nodata_beside(asc(name, filled(values).tolist()), 255),
    "a.csv": as_text,
    "a.npy": as_array,
}
FORMS = [(name, False) for name in TURNABLE | NORTH_UP] + [(name, True) for name in TURNABLE]


def write(name, is_south_up, values):
    if is_south_up:
        return TURNABLE[name](name, values[::-1], transform=SOUTH_UP)
    return (TURNABLE | NORTH_UP)[name](name, values)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "form"), list(enumerate(FORMS)), ids=map(str, FORMS))
def test_every_form_gives_one_front_at_first_when_resumed_and_from_its_copies(seed, form, folder):
    random = np.random.default_rng(seed)
    values = np.where(random.random((4, 6)) < 0.25, np.nan, random.integers(52, 90, (4, 6)) / 1024)
    prices = random.integers(1, 9, (4, 6)).astype(float)
    landscape = ro.Landscape(values, 0.06, prices, unit_size=100)
    model = ro.PredatorPreyModel().rescaled(100 / 0.12)
    settings = {"objectives": ["cost", "growth"], "size": 2, "horizon": 5, "cells_per_unit": 2}
    expected = ro.solve(ro.ReserveDesign(model, landscape, **settings)).front

    study(prey=write(*form, values), cost=tif("prices.tif", prices))
    originals = [path for path in folder.iterdir() if path.name != "study.toml"]
    assert run("study.toml", out="first").front == expected
    assert run("study.toml", out="stopped", time_limit=1e-6).interrupted
    for path in [*originals, *Path("stopped/landscape").iterdir()]:
        content = path.read_bytes()
        path.write_bytes(content + b" ")
        with pytest.raises(ro.InputError, match="have changed"):
            ro.resume("stopped")
        path.write_bytes(content)
    for path in originals:
        path.unlink()
    assert ro.resume("stopped").front == expected
    assert run("first/study.toml", out="again").front == expected
    for name in ("stopped", "again"):
        plan = Path(name, "plans", "plan-1.geojson")
        assert plan.read_text() == Path("first/plans/plan-1.geojson").read_text()


def test_a_shapefile_is_saved_whole():
    result = run(
        study(prey=tif("a.tif", PREY), locked_in=polygons("park.shp", [cells(1, 1, 2, 2)]))
    )
    for path in Path().glob("park.*"):
        path.unlink()
    assert run(result.directory / "study.toml").front == result.front
    assert [1, 1] in result.front[0].design["units"]


def stopped_on_an_island():
    """The front of a study whose no-data value lies in a side file, and its stopped twin."""
    prey = np.where(np.arange(24).reshape(4, 6) % 6 == 0, 255, 60 + np.arange(24).reshape(4, 6))
    nodata_beside(tif("rabbits.tif", prey.astype("uint8")), 255)
    study(prey={"path": "rabbits.tif", "scale": 0.001})
    run("study.toml", out="out", time_limit=1e-6)
    return run("study.toml").front


def test_a_side_file_that_comes_or_goes_is_noticed():
    expected = stopped_on_an_island()
    Path("rabbits.prj").write_text(UTM)
    Path("rabbits.tif.aux.xml").unlink()
    with pytest.raises(ro.InputError, match=r"rabbits.prj \(new\); .*aux.xml \(missing\)"):
        ro.resume("out")
    assert ro.resume("out", from_copies=True).front == expected


def test_a_second_reading_that_differs_for_any_cause_is_refused(monkeypatch):
    stopped_on_an_island()
    read = rasters.read_with_gdal

    def otherwise(path, *arguments):
        found = read(path, *arguments)
        found.values[1, 1] += "landscape" in path.parts
        return found

    monkeypatch.setattr(rasters, "read_with_gdal", otherwise)
    with pytest.raises(ro.InputError, match=r"second reading .* landscape/prey"):
        ro.resume("out")
    with pytest.raises(ro.InputError, match="second reading"):
        run("study.toml", out="new")
    assert list(Path("new").iterdir()) == []


def as_format_1(directory):
    """As version 0.1.0 left it: without side files, and without digests of the readings."""
    path = Path(directory, "checkpoint", "manifest.json")
    manifest = json.loads(path.read_text()) | {"format": 1}
    del manifest["readings"]
    for part in ("copies", "originals"):
        manifest[part] = {k: v for k, v in manifest[part].items() if not k.endswith(".aux.xml")}
    path.write_text(json.dumps(manifest))
    for side in Path(directory).rglob("*.aux.xml"):
        side.unlink()


def test_a_folder_of_format_1_takes_its_side_files_from_the_originals():
    expected = stopped_on_an_island()
    as_format_1("out")
    shutil.copytree("out", "later")
    with pytest.warns(RuntimeWarning, match="lacked the side files landscape/prey.tif.aux.xml"):
        assert ro.resume("out").front == expected
    manifest = json.loads(Path("out/checkpoint/manifest.json").read_text())
    assert manifest["copies"]["landscape/prey.tif.aux.xml"] == file_digest(
        Path("rabbits.tif.aux.xml")
    )
    Path("rabbits.tif").unlink()
    assert run("out/study.toml").front == expected
    with (
        pytest.warns(UserWarning, match="255"),
        pytest.warns(
            RuntimeWarning, match=r"originals of landscape/prey.tif are gone.* no-data value"
        ),
    ):
        ro.resume("later")


def test_a_search_of_format_1_on_a_misread_map_starts_afresh():
    study(prey=tif("a.tif", PREY[::-1], SOUTH_UP))
    run("study.toml", out="out", time_limit=1e-6)
    as_format_1("out")
    with pytest.warns(RuntimeWarning, match="misread a layer"):
        result = ro.resume("out")
    assert Path("out/checkpoint/search.outdated").exists()
    assert plan_squares(result)[-1].bounds[1] == pytest.approx(4_999_600)


@pytest.fixture
def address():
    """That of a server of our own, which must hear nothing."""
    heard = []

    class Listener(http.server.BaseHTTPRequestHandler):
        def parse_request(self):
            heard.append(self.raw_requestline)
            return False

    with http.server.HTTPServer(("127.0.0.1", 0), Listener) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/a.tif"
        server.shutdown()
    assert heard == []


def pointing_at(address):
    source = f"<SimpleSource><SourceFilename>{address}</SourceFilename></SimpleSource>"
    band = f'<VRTRasterBand dataType="Byte" band="1">{source}</VRTRasterBand>'
    return f'<VRTDataset rasterXSize="6" rasterYSize="4">{band}</VRTDataset>'


@pytest.mark.parametrize(
    "suffix", [".vrt", ".tif", ".nc", ".img", ".grd", ".gpkg", ".shp", ".geojson"]
)
def test_a_file_that_points_elsewhere_is_refused_under_any_name(suffix, address):
    Path(f"b{suffix}").write_text(pointing_at(address))
    with pytest.raises(ro.InputError):
        landscape_of(prey=tif("a.tif", PREY), locked_in=f"b{suffix}")


def test_nor_can_a_side_file_a_tag_or_a_link_point_elsewhere(address):
    tif("a.tif", PREY)
    Path("a.tif.ovr").write_text(pointing_at(address))
    assert np.array_equal(ro.read_grid("a.tif"), PREY)
    Path("a.tif.msk").write_text(pointing_at(address))
    with pytest.raises(ro.InputError, match="no TIFF"):
        ro.read_grid("a.tif")
    tag = f'<Metadata domain="OVERVIEWS"><MDI key="OVERVIEW_FILE">{address}</MDI></Metadata>'
    Path(f"{tif('b.tif', PREY)}.aux.xml").write_text(f"<PAMDataset>{tag}</PAMDataset>")
    with pytest.raises(ro.InputError, match="points to another file"):
        ro.read_grid("b.tif")
    link = {"type": "link", "properties": {"href": address, "type": "proj4"}}
    Path("c.geojson").write_text(
        json.dumps({"type": "FeatureCollection", "features": [], "crs": link})
    )
    with pytest.raises(ro.InputError, match="must be a name"):
        landscape_of(prey=tif("c.tif", PREY), locked_in="c.geojson")
    for path in (address, f"/vsicurl/{address}"):
        with pytest.raises(ro.InputError, match="no such file"):
            ro.read_grid(path)


def test_a_layer_is_read_where_no_link_can_be_made(monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(side_files.Path, "symlink_to", refuse)
    assert np.array_equal(ro.read_grid(raster("a.grd", PREY)), PREY)


def test_capitals_in_the_stem_of_a_side_file_do_not_count():
    with_a_mask_file("prey.tif", np.where(PREY > 0.05, PREY, np.nan))
    Path("prey.tif").rename("Prey.tif")
    assert np.isnan(ro.read_grid("Prey.tif")).sum() == 1


def test_an_ascii_grid_takes_its_scale_from_a_side_file():
    band = '<PAMRasterBand band="1"><Offset>1</Offset><Scale>0.5</Scale></PAMRasterBand>'
    Path("a.asc.aux.xml").write_text(f"<PAMDataset>{band}</PAMDataset>")
    assert ro.read_grid(asc("a.asc", [[2, 4]])).tolist() == [[2, 3]]
