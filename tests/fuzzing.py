"""What is fuzzed, and the samples that fuzzing starts from.

Any bytes must give a result or an `InputError`. Each target prepares the working directory, and
returns its samples and a function that takes one input.
"""

import contextlib
import copy
import io
import json
import math
import re
import threading
import warnings
import zipfile
from pathlib import Path
from unittest import mock

import numpy as np
import shapely

import reserve_opt as ro
from reserve_opt.cli import printing
from reserve_opt.reserves.plan_files import read_given_plan
from reserve_opt.studies.search.control import SearchControl
from reserve_opt.studies.search.loop import Search
from reserve_opt.studies.study_file import load_study, parse_override, reload_study
from reserve_opt.studies.sweep import checked_grid, parse_axis
from reserve_opt.toml_text import read_toml
from tests.maps import writing as maps
from tests.support import REINTRODUCTION_STUDY

STUDY = """name = "A"
[problem]
kind = "reserve"
objectives = ["cost", "growth"]
budget = 3.5
contiguous = false
horizon = 1
cells_per_unit = 2
backend = "cpu"
[model]
capacity = 0.35
edge = "periodic"
[landscape]
prey = { path = "prey.csv", band = 1, scale = 1.0, nodata = -1 }
predators = 0.06
cost = [[1, 2, 1], [2, 1, 3]]
locked_in = 0
aggregate = 1
[[ensemble]]
model.predation = 2
[algorithm]
name = "annealing"
max_evaluations = 200
"""
CLUSTERS = """[problem]
kind = "cluster-sizes"
loss = 0.1
backend = "cpu"
[model]
sex_ratio = 0.5
female_mortality = 0.04
male_mortality = 0.04
habitat_cells = 200
"""
GRID = "0.05,0.07,NA\n0.06,0.5,0.08\n"
ASCII_GRID = (
    "ncols 3\nnrows 2\nxllcorner 0\nyllcenter 1.5\ncellsize 10\nNODATA_value -9\n1 2 3\n4 -9 6,5"
)


_VALUE = re.compile(rb'"[^"\n]*"|\[[^][]*\]|\{[^{}]*\}|[-\w.]+')


def writing(name, then):
    def take(data):
        Path(name).write_bytes(data)
        then()

    return take


def text_grid():
    samples = [
        GRID,
        'Title\n"","V1","V2"\n"1",0.5,1\n"2",2,3\n',
        "1;2,5;3\n4;5;6\n",
        "0 0 1\n0 1 2\n1 0 3\n1 1 4\n",
        "-1.#IND00,0.5,1.#QNAN0\n-nan(ind),1.#INF,2\n",
    ]
    return samples, writing("a.csv", lambda: ro.read_grid("a.csv", nodata=math.inf))


def ascii_grid():
    samples = [ASCII_GRID, ASCII_GRID.replace("cellsize 10", "dx 1\ndy 2").replace(",", ".")]
    samples.append(ASCII_GRID.replace("-9", "-1.#INF00").replace("2 3", "1.#QNAN -1,#IND"))
    return samples, writing("a.asc", lambda: ro.read_grid("a.asc"))


def one_of(names, then):
    """The samples and the function of a target whose first line says which file an input is."""
    originals = {name.encode(): Path(name).read_bytes() for name in names}

    def take(data):
        name, _, content = data.partition(b"\n")
        name = name if name in originals else names[0].encode()
        Path(name.decode()).write_bytes(content)
        try:
            then(name.decode())
        finally:
            Path(name.decode()).write_bytes(originals[name])

    return [name + b"\n" + content for name, content in originals.items()], take


def _write_features(name, crs):
    shapes = [maps.cells(0, 0, 2.5, 3), maps.cells(1, 3, 4, 7), maps.cells(3, 0, 4, 1)]
    if not name.endswith(".shp"):
        shapes[2] = shapes[2].centroid
    columns = {"chosen": [1, 0, 1], "price": [2.5, 7.0, 0.0], "cover": ["wood", "crop", "wood"]}
    return maps.polygons(name, shapes, crs, columns)


def _lay_features(name, land="land.tif", **grid):
    """As a lock, with and without a column, and as amounts and classes."""
    layers = (
        {"allowed": name, "resident_males": {"path": name, "column": "price"}},
        {"allowed": {"path": name, "column": "chosen"}},
        {"hazard": {"path": name, "column": "cover", "classes": {"wood": 2}, "default": 1}},
    )
    for each in layers:
        with contextlib.suppress(ro.InputError):
            maps.habitat_of(capacity=land, **each, **grid)


def geojson():
    """On a map in UTM, or on one across the date line if the text names Fiji."""
    maps.tif("land.tif", maps.PREY)
    maps.tif("fiji.tif", maps.PREY, maps.rasterio.Affine(1e3, 0, 2130e3, 0, -1e3, 4025e3), 3460)
    samples = [
        Path(_write_features("a.geojson", crs)).read_text() for crs in ("EPSG:4326", maps.UTM)
    ]
    for east in (180.1, -179.9):
        shape = shapely.to_geojson(shapely.box(179.99, -16.9, east, -16.7))
        columns = '{"chosen": true, "price": 3, "cover": "Fiji"}'
        samples.append(f'{{"type": "Feature", "properties": {columns}, "geometry": {shape}}}')

    def lay():
        is_fiji = b"Fiji" in Path("a.geojson").read_bytes()
        _lay_features("a.geojson", "fiji.tif" if is_fiji else "land.tif")

    return samples, writing("a.geojson", lay)


def shapefile():
    maps.tif("land.tif", maps.PREY)
    _write_features("a.shp", maps.UTM)
    return one_of(["a.dbf", "a.shp", "a.cpg"], lambda _: _lay_features("a.shp"))


def netcdf():
    in_km = {"y": 4999.95 - 0.1 * np.arange(4), "x": 500.05 + 0.1 * np.arange(6)}
    in_degrees = {"lat": -16.0 - np.arange(4), "lon": [177, 178, 179, -180, -179, -178]}
    mapping = {"crs_wkt": maps.rasterio.CRS.from_string(maps.UTM).to_wkt()}
    files = (
        maps.netcdf(*arguments, flag_values=[1, 2], flag_meanings="wood crop")
        for arguments in ((in_km, maps.PREY, "km", mapping), (in_degrees,))
    )
    return [Path(name).read_bytes() for name in files], writing(
        "a.nc", lambda: ro.read_grid("a.nc")
    )


def _write_cover():
    codes = np.resize(np.array([11, 41, 41, 82], "uint8"), (2, 4, 6))
    maps.tif("cover.tif", codes, names=["old", "new"])
    maps.legend_beside("cover.tif", {11: "Lake", 41: "Wood"})


def land_cover():
    """A GeoTIFF with named bands, or its attribute table."""
    _write_cover()

    def read(_):
        for keys in ({}, {"layer": "new", "classes": {"11": 0, "41": 1}, "default": 0.5}):
            with contextlib.suppress(ro.InputError):
                maps.habitat_of(capacity={"path": "cover.tif", **keys})

    return one_of(["cover.tif.aux.xml", "cover.tif"], read)


def layer_keys():
    _write_cover()
    _write_features("a.geojson", "EPSG:4326")
    cover = 'capacity = { path = "cover.tif", layer = "new", classes = { 11 = nan, 41 = 1.5 }, '
    cover += "default = 0, scale = 2 }\n"
    values = '{ path = "a.geojson", column = "price", outside = 1, nodata = 7, scale = 2 }\n'
    lock = '{ path = "a.geojson", column = "cover", classes = { wood = 1, default = 0 } }\n'
    samples = [
        f"{cover}allowed = {lock}",
        f"{cover}resident_males = {values}",
        f"capacity = {values}warp = 100\n",
    ]
    return samples, writing("a.toml", lambda: maps.habitat_of(**read_toml(Path("a.toml"))))


def _write_studies():
    Path("prey.csv").write_text(GRID)
    Path("study.toml").write_text(STUDY)


def set_option():
    _write_studies()

    def take(data):
        load_study(
            Path("study.toml"), dict([parse_override(data.decode(errors="surrogateescape"))])
        )

    samples = [
        "problem.size=2",
        "problem.objectives=[cost,growth]",
        'landscape.prey={path="prey.csv"}',
    ]
    return [*samples, "model.capacity=1e3", "algorithm.name=nsga2", "landscape.warp=true"], take


def over_option():
    def take(data):
        checked_grid(dict([parse_axis(data.decode(errors="surrogateescape"))]))

    return ["a.b=0.3:0.7:5", "a=1,2,3", 'a=[1,2],{b="c"}', "a=x,y"], take


def study():
    _write_studies()
    generated = '[problem]\nkind = "reserve"\n[landscape]\nseed = 1\nrows = 4\nunit_size = 0.12\n'
    return [STUDY, CLUSTERS, generated], writing("a.toml", lambda: load_study(Path("a.toml"), {}))


def reintroduction():
    _write_studies()
    study = REINTRODUCTION_STUDY.partition("seed = 2")[0].replace("horizon = 10", "horizon = 2")
    limits = "budget = 90\nsites = 2\nrelease_times = [0, 1]\nmax_males = 9\nmin_chance = 0.5\n"
    layers = 'capacity = { path = "prey.csv", scale = 90 }\nresident_males = 1\ncell_size = 2\n'
    ensemble = "[[ensemble]]\nmodel.male_survival = 0.8\nhabitat.hazard = 2\n"
    samples = [study + layers + ensemble, study.replace("[model]", f"{limits}[model]") + layers]
    return samples, writing("a.toml", lambda: load_study(Path("a.toml"), {}))


def _placed_study(text):
    """On a map in UTM, with blocks of two cells."""
    values = np.full((8, 8), 0.06)
    values[0, 0] = np.nan
    maps.tif("land.tif", values)
    Path("study.toml").write_text(f"{text}\naggregate = 2")
    return load_study(Path("study.toml"), {"problem.horizon": 0.01}).problem


def _assessing(name):
    """Reads a plan of releases and checks its limits, without the time that simulating takes."""
    rates = REINTRODUCTION_STUDY.partition("seed = 2")[0].replace("target = 25", "target = 0.01")
    problem = _placed_study(rates + 'capacity = { path = "land.tif", scale = 900 }')
    model = problem._model

    def assess():
        given = model.read_plan(Path(name), None, None)
        solution = model.sites.solution(given.releases, {}, 0)
        given.assessed(ro.Confirmation((solution,)), lambda found: found)

    return writing(name, assess)


def _features(*geometries, **properties):
    features = [{"geometry": each, "properties": properties} for each in geometries]
    return json.dumps({"type": "FeatureCollection", "features": features})


def plan():
    samples = [
        "row,column,time,females,males\n1,2,0,20,5\n3,1,0.001,3,0\n2,2,0,1,1\n",
        "A plan\nx;y;females (n);males;period\n500350;4999550;2,5;1;3\n# Old\nSource: us",
        'site,lon,lat,row,col,females,males,note\n#2,15.004,45.15,1,1,3,2,"by the\nmill"\n',
    ]
    return samples, _assessing("plan.csv")


def plan_of_points():
    point = {"type": "Point", "coordinates": [15.004, 45.15]}
    several = {"type": "MultiPoint", "coordinates": [[15.006, 45.149, 300]]}
    samples = [
        _features(point, several, females=3, males="2", time=0, site="Mill"),
        _features(point, females=3, males=2, row=1, column=1, x=500314.5, y=4999613.7),
    ]
    return samples, _assessing("a.geojson")


def reserve_plan():
    """GeoJSON, or else a grid."""
    tables = '[problem]\nkind = "reserve"\n[landscape]\npredators = 0.06\nprey = "land.tif"'
    landscape = _placed_study(tables).landscape
    ring = [[15.001, 45.149], [15.006, 45.149], [15.006, 45.152], [15.001, 45.149]]
    shapes = {"type": "Polygon", "coordinates": [ring]}, {"type": "Point", "coordinates": ring[0]}

    def take(data):
        path = Path("a.geojson" if data.startswith(b"{") else "a.csv")
        path.write_bytes(data)
        read_given_plan(path, landscape, column="chosen" if b"chosen" in data else None)

    grids = ["0,1,0,1\n" * 4, "1;1;0;1;NA;0;0;0\n" * 8]
    return [_features(*shapes, chosen=1), _features(*shapes, status=0), *grids], take


def result():
    _write_studies()
    ro.run_study("study.toml", out="out", tracking=False)

    def show():
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            printing.print_outcome(ro.read_result("out"), as_json=False)

    return [Path("out/front.json").read_text()], writing("out/front.json", show)


def _stopped_study():
    _write_studies()
    stop = threading.Event()

    def progress(phase, done, total):
        if done > 40:
            stop.set()

    with mock.patch("reserve_opt.studies.search.loop.SECONDS_BETWEEN_RESTART_POINTS", 0):
        ro.run_study("study.toml", out="out", tracking=False, stop=stop, progress=progress)
    Path("out/checkpoint/search.previous.zip").unlink(missing_ok=True)


def manifest():
    """That of a finished run, comparison or sweep, as the first line says, through `resume`."""
    _write_studies()
    ro.run_study("study.toml", out="run", tracking=False)
    ro.compare("study.toml", ["annealing"], seeds=2, out="compare", tracking=False)
    ro.sweep("study.toml", {"algorithm.seed": [1]}, out="sweep", tracking=False)
    paths = {
        name: Path(name, "checkpoint", "manifest.json") for name in ("run", "compare", "sweep")
    }

    def take(data):
        line, _, content = data.partition(b"\n")
        name = line.decode() if line in (b"compare", b"sweep") else "run"
        paths[name].write_bytes(content)
        with mock.patch("reserve_opt.studies.sweep.save"):
            ro.resume(name, tracking=False)

    return [f"{name}\n{path.read_text()}" for name, path in paths.items()], take


def checkpoint():
    """The zip as a whole, or its document or one of its arrays in a zip that has no seal."""
    _stopped_study()
    path = Path("out/checkpoint/search.zip")
    whole = path.read_bytes()
    saved = reload_study(Path("out/study.toml"))
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    del members["seal.txt"]

    def take(data):
        name, _, content = data.partition(b"\n")
        if (name := name.decode(errors="replace")) in members:
            with zipfile.ZipFile(path, "w") as archive:
                for each in members:
                    archive.writestr(each, content if each == name else members[each])
        else:
            path.write_bytes(data)
        with Search(copy.deepcopy(saved.problem), saved.algorithm, 1, 200).controlled_by(
            SearchControl(path)
        ):
            pass

    return [whole, *(name.encode() + b"\n" + data for name, data in members.items())], take


TARGETS = {
    target.__name__: target
    for target in (
        text_grid,
        ascii_grid,
        geojson,
        shapefile,
        netcdf,
        land_cover,
        layer_keys,
        set_option,
        over_option,
        study,
        reintroduction,
        plan,
        plan_of_points,
        reserve_plan,
        result,
        manifest,
        checkpoint,
    )
}


def prepared(name):
    """The target's samples as bytes, and its function, which lets only faults through."""
    with warnings.catch_warnings(action="ignore"):
        samples, take = TARGETS[name]()

    def try_input(data):
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(ro.InputError):
            take(data)

    return [each if isinstance(each, bytes) else each.encode() for each in samples], try_input


# Values that random bytes would seldom spell.
WORDS = [
    *(
        b"nan",
        b"inf",
        b"-inf",
        b"NaN",
        b"Infinity",
        b"null",
        b"true",
        b"1e308",
        b"1e-320",
        b"-1",
        b"0",
    ),
    *(b"1e999", b"9" * 30, b"9" * 400, b"100000", b"[]", b"{}", b'""', b"[[]]", b'["a"]', b"[1.5]"),
    *(b'"\\u0000"', b'"\\ud800"', b'"."', b"1979-05-27", b"\\", b"\xa0", b"\xff\xfe", b"\n", b"="),
    *(b"-1.#INF", b"1.#QNAN0", b"180", b"-180.1", b"360"),
]


def mutated(data, random):
    """With a few words or numbers replaced, or some bytes cut, repeated or changed."""
    for _ in range(random.choice([1, 1, 1, 2, 4])):
        spans = [found.span() for found in _VALUE.finditer(data)]
        if spans and random.random() < 0.7:
            start, end = random.choice(spans)
            new = random.choice(WORDS)
        else:
            start = random.randrange(len(data) + 1)
            end = start + random.choice([0, 1, 1, 8, 100])
            new = random.choice([b"", 2 * data[start:end], random.randbytes(1)])
        data = data[:start] + new + data[end:]
    return data
