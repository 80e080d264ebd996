"""Plans that were made elsewhere: tables, points, their own cells, and the two verdicts."""

import json
from pathlib import Path

import numpy as np
import pyogrio.raw
import pytest
import rasterio
import rasterio.warp
import shapely

import reserve_opt as ro
from reserve_opt.reintroductions.continuous.plan_reading import read_plan
from reserve_opt.studies.study_file import load_study
from tests.maps.writing import UTM, tif
from tests.support import HABITAT, REINTRODUCTION_STUDY, SPECIES, small_reintroduction

pytestmark = [
    pytest.mark.filterwarnings("ignore::reserve_opt.AccuracyWarning"),
    pytest.mark.usefixtures("folder"),
]

HEAD = "row,column,females,males"
BODY = "7,8,20,5\n6,9,11,3\n"
GRID = rasterio.Affine(500, 0, 490_000, 0, -500, 5_500_000)


def read(text, problem=None):
    problem = problem or small_reintroduction()
    Path("plan.csv").write_text(text, encoding="utf-8")
    return read_plan(Path("plan.csv"), problem._model.sites, [problem.habitat])


@pytest.mark.parametrize(
    ("text", "warning", "note"),
    [
        (f"site,{HEAD}\nMill,7,8,20,5\n#2 pen,6,9,11,3", "read like any other: 3", "'site'"),
        (f"#,{HEAD}\n1,7,8,20,5\n2,6,9,11,3", "", "'#'"),
        (f"# {HEAD}\n{BODY}", "", ""),
        (f"#row,column,males,females,time\n{HEAD}\n{BODY}", "", "above the headings: 1"),
        (f'"",{HEAD}\n"1",7,8,20,5\n"2",6,9,11,3', "", "number 1"),
        (f"{HEAD},updated_by\n7,8,20,5,AB\n6,9,11,3,CD", "", "'updated_by'"),
        (f'{HEAD},note\n7,8,20,5,"by the mill,\nat 6"\n6,9,11,3,12" gate', "", "'note'"),
        (f"{HEAD},note\n7,8,20,5,total of two crates\n6,9,11,3", "", "'note'"),
        (f"{HEAD},period\n7,8,20,5,0\n6,9,11,3,8", "'period'. It has none named time", ""),
        (f"{HEAD},stage\n7,8,20,5,adult\n6,9,11,3,young", "not used: 'stage'", ""),
        (f"{HEAD},幼獣\n7,8,20,5,4\n6,9,11,3,2", "not used: '幼獣'", ""),
        (f"{HEAD},x\n7,8,20,5,4\n6,9,11,3,2", "not used: 'x'", ""),
        (f"{HEAD},,spare\n7,8,20,5,4,\n6,9,11,3,2,", "not used: number 5.", ""),
        (f"{HEAD}\n{BODY}#5,5,9,9", "as comments, since they start with #: 4", ""),
        (f"{HEAD}\n{BODY}\nSource: our survey,,,", "below the table: 5", ""),
        (f"Spring plan\n,,,\n{HEAD}\n7,8,20,5\n,,,\n{HEAD}\n6,9,11,3", "", "'Spring plan'"),
        (f"Year,3\n{HEAD}\n{BODY}", "above the headings: 1", ""),
        (f",,thousands,thousands\n{HEAD}\n{BODY}", "above the headings: 1", ""),
        (f"row,column,females (Tsd.),males (n)\n{BODY}", "'females (Tsd.)' was read as", ""),
        ("sep=;\nRow;Col;Female;Male\n7;8;20,0;5\n6;9;11;3", "", "1"),
    ],
)
def test_every_line_and_column_is_read_or_named(text, warning, note):
    given = read(text)
    assert given.releases.tolist() == [[6 * 12 + 9, 0, 11, 3], [7 * 12 + 8, 0, 20, 5]]
    for expected, said in ((warning, given.warnings), (note, given.notes)):
        assert len(said) == bool(expected)
        assert expected in " ".join(said)


@pytest.mark.parametrize(
    ("text", "says"),
    [
        (HEAD, "holds no release"),
        (f'{HEAD},note\n7,8,20,5,"mill\n6,9,11,3,gate', "line 2 opens a quotation mark"),
        (f'{HEAD},note\n7,8,20,5,"\n6,9,11,3,"', "line 2 opens a quotation mark"),
        (f'site,{HEAD}\n"Mill,7,8,20,5\n"Gate",6,9,11,3', "line 2 opens a quotation mark"),
        (f"site,{HEAD}\na,3,4,20,5\nb,4,4,11,3\nTotal,7,8,31,8", "line 4 is labelled as a total"),
        (f"{HEAD}\n{BODY}TOTAL:,,31,8", "line 4 is labelled as a total"),
        (f"site,{HEAD}\na,7,8,20,5\na Total,7,8,20,5", "line 3 is labelled as a total"),
        (f"site,{HEAD}\na,3,4,20,5\nb,4,4,11,3\nYhteensä,7,8,31,8", "line 4 holds the sums"),
        (f"{HEAD}\n,,31,8\n{BODY}", "line 2 holds the sums"),
        (f"7,8,20,5\n{HEAD}\n6,9,11,3", "line 1 .* stands above the headings"),
        (f"{HEAD}\n7,8,20,5\nrow,column,males,females\n6,9,3,11", "line 3: it has 'row'"),
        (f"{HEAD}\n7,8,20,5\nSecond year\n6,9,11,3", "line 3 has 1 values"),
        (f"{HEAD}\n7,8,20,5\n6;9;11;3", "line 3 has 1 values"),
        (f"site,{HEAD}\na,7,8,20,5\nb;6;9;11;3", "line 3 has 1 values"),
        (f"{HEAD}\n7,8,20,5\n#REF!,9,11,3", "'#REF!' for row"),
        (f"site,{HEAD}\n#2 pen,6,9,many,3", "'many' for females"),
        (f"row,column,females (thousands),males\n{BODY}", "not count single animals"),
        (f"row,column,females,males ['000]\n{BODY}", "not count single animals"),
        (f"row,column,females (%),males\n{BODY}", "not count single animals"),
        (f"row,column,females (per km2),males\n{BODY}", "not count single animals"),
        (f"{HEAD},releaseDate\n7,8,20,5,2031-05-01", "none for time"),
        (f"{HEAD},x,y\n7,8,20,5,17,", "only one of x and y"),
        (f"{HEAD},Females\n7,8,20,5,1", "two columns for females"),
        ("lon,lat,females,males\n15,46,20,5", "no known projection"),
    ],
)
def test_a_table_that_could_be_misread_is_refused(text, says):
    with pytest.raises(ro.InputError, match=says):
        read(text)


def test_where_there_are_residents_a_plan_may_release_nothing():
    habitat = ro.Habitat(HABITAT.capacity, resident_females=0.2, resident_males=0.2, cell_size=2)
    Path("plan.csv").write_text(HEAD)
    found = small_reintroduction(habitat=habitat).assess_plan(Path("plan.csv"))
    assert (found.shown[0].objectives["cost"], found.keeps_limits) == (0, True)
    assert "plan.csv releases no animals." in found.warnings


def write_study(aggregate=4, crs=UTM, more=""):
    """A lake, private land and a cheap cell share the blocks of rows 12 to 15."""
    land = np.ones((24, 28))
    land[13, 13] = np.nan
    allowed = np.ones(land.shape)
    allowed[:, :9] = 0
    fees = np.full(land.shape, 500.0)
    fees[:, 15] = 1
    for name, values in {"land": land, "allowed": allowed, "fees": fees}.items():
        tif(f"{name}.tif", values, GRID, crs, nodata=np.nan)
    layers = 'capacity = "land.tif"\nallowed = "allowed.tif"\nsite_cost = "fees.tif"\n'
    Path("study.toml").write_text(
        REINTRODUCTION_STUDY.partition("seed = 2")[0].replace("horizon = 10", "horizon = 4")
        + f"{layers}cell_size = 0.5\naggregate = {aggregate}\n{more}"
    )


def centre(row, column):
    return 490_000 + 500 * (column + 0.5), 5_500_000 - 500 * (row + 0.5)


def at_cells(*cells):
    lines = ["{},{},30,15".format(*centre(*cell)) for cell in cells]
    Path("plan.csv").write_text("\n".join(["x,y,females,males", *lines]))
    return "plan.csv"


def verdict(found):
    return found.shown[0].objectives["cost"], found.keeps_limits, found.succeeds


@pytest.mark.parametrize("aggregate", [1, 4])
def test_a_point_is_judged_on_its_own_cell(aggregate):
    write_study(aggregate)
    with pytest.raises(ro.InputError, match=r"cell \[13, 13\], which is a barrier"):
        ro.evaluate_plan("study.toml", at_cells((13, 13)))
    for cells, cost, broken in [
        ([(12, 15)], 46, []),
        ([(12, 12)], 545, ["costs 545, and budget = 500"]),
        ([(12, 8)], 545, ["[12, 8]", "budget = 500"]),
        ([(12, 15), (14, 15)], 92, ["2 sites"]),
        ([(12, 15), (12.2, 15.2)], 91, []),
    ]:
        found = ro.evaluate_plan("study.toml", at_cells(*cells), overrides={"problem.budget": 500})
        assert verdict(found) == (cost, not broken, True)
        assert all(part in limit for part, limit in zip(broken, found.broken_limits, strict=True))
        assert found.warnings[: len(broken)] == found.broken_limits


def test_a_block_stands_for_its_cheapest_cell_and_pays_for_it():
    write_study()
    for block, expected in {"3,3": (46, True, True), "3,1": (545, False, True)}.items():
        Path("plan.csv").write_text(f"{HEAD}\n{block},30,15")
        assert verdict(ro.evaluate_plan("study.toml", "plan.csv")) == expected


def test_a_cell_that_a_member_of_the_ensemble_closes_is_not_allowed():
    flooded = np.ones((24, 28))
    flooded[12, 12] = 0
    tif("flooded.tif", flooded, GRID)
    write_study(more='[[ensemble]]\nhabitat.preference = "flooded.tif"')
    assert not ro.evaluate_plan("study.toml", at_cells((12, 12))).keeps_limits
    assert ro.evaluate_plan("study.toml", at_cells((12, 14))).keeps_limits


def test_random_points_cost_and_break_the_same_on_any_blocks():
    random = np.random.default_rng(4)
    capacity = np.where(random.random((21, 23)) < 0.2, np.nan, 2.0)
    capacity[:5] = np.nan
    allowed = random.random(capacity.shape) < 0.7
    fees = random.integers(0, 90, capacity.shape)
    for aggregate in (2, 3, 5):
        habitat = ro.Habitat(
            capacity, allowed=allowed, site_cost=fees, cell_size=1, aggregate=aggregate
        )
        problem = small_reintroduction(SPECIES, habitat, horizon=1, target=1, sites=3)
        for _ in range(4):
            cells = random.choice(np.argwhere(capacity[:10, :7] > 0), 4)
            points = cells + random.uniform(0.01, 0.99, cells.shape)
            lines = [f"{column},{21 - row},3,2" for row, column in points]
            Path("plan.csv").write_text("\n".join(["x,y,females,males", *lines]))
            found = problem.assess_plan(Path("plan.csv"))
            sites = tuple(np.unique(cells, axis=0).T)
            assert found.shown[0].objectives["cost"] == 20 + fees[sites].sum()
            assert len(found.broken_limits) == (~allowed[sites]).sum() + (len(sites[0]) > 3)


def write_points(name, shapes, crs=UTM, layer=None, **columns):
    fields = [np.array(values) for values in columns.values()]
    geometries = shapely.to_wkb(shapes)
    kind = shapes[0].geom_type
    pyogrio.raw.write(
        name, geometries, fields, list(columns), crs=crs, geometry_type=kind, layer=layer
    )
    return name


def point_in(crs, row, column):
    (x,), (y,) = rasterio.warp.transform(UTM, crs, *np.reshape(centre(row, column), (2, 1)))
    return shapely.Point(x, y)


def read_file(name, **keys):
    problem = load_study(Path("study.toml"), {}).problem
    return read_plan(Path(name), problem._model.sites, [problem.habitat], **keys)


@pytest.mark.filterwarnings("ignore:Normalized/laundered")
@pytest.mark.parametrize("suffix", [".geojson", ".gpkg", ".shp"])
@pytest.mark.parametrize("crs", [UTM, "EPSG:4326", "EPSG:3035"])
def test_a_plan_may_be_points_in_any_projection(suffix, crs):
    write_study()
    shapes = [point_in(crs, 12, 12), point_in(crs, 3, 20)]
    numbers = {"Females": [30, 4], "males": ["15", "2"], "release_time": [1.5, 0], "cubs": [1, 2]}
    given = read_file(write_points(f"plan{suffix}", shapes, crs, **numbers))
    assert given.releases[:, 1:].tolist() == [[0, 4, 2], [1.5, 30, 15]]
    assert given.points == pytest.approx(np.array([[3.5, 20.5], [12.5, 12.5]]), abs=1e-4)
    assert given.warnings == (f"In plan{suffix}, these columns were not used: 'cubs'.",)


def test_the_layer_and_the_projection_can_be_named():
    write_study()
    for layer, cell in {"first": (12, 15), "second": (12, 12)}.items():
        write_points("plans.gpkg", [point_in(UTM, *cell)], layer=layer, females=[30], males=[15])
    with pytest.raises(ro.InputError, match="first, second"):
        ro.evaluate_plan("study.toml", "plans.gpkg")
    assert verdict(ro.evaluate_plan("study.toml", "plans.gpkg", layer="second"))[0] == 545
    point = point_in("EPSG:3035", 12, 12)
    feature = {"geometry": point.__geo_interface__, "properties": {"females": 30, "males": 15}}
    Path("plan.geojson").write_text(json.dumps({"features": [feature]}))
    Path("plan.csv").write_text(f"x,y,females,males\n{point.x},{point.y},30,15")
    for name, says in {"plan.geojson": "should be in longitude", "plan.csv": "off the map"}.items():
        with pytest.raises(ro.InputError, match=says):
            read_file(name)
        assert read_file(name, crs="EPSG:3035").points.astype(int).tolist() == [[12, 12]]
    with pytest.raises(ro.InputError, match="takes no column"):
        ro.evaluate_plan("study.toml", "plan.csv", column="chosen")


@pytest.mark.parametrize(
    ("geometry", "properties", "says"),
    [
        (None, {}, "feature 2 has no point"),
        (shapely.box(15, 49, 16, 50), {}, "feature 2 is a Polygon"),
        (shapely.MultiPoint([(15, 49), (15, 50)]), {}, "feature 2 has 2 points"),
        (shapely.Point(-75, 0), {}, "feature 2: .* off the map"),
        (shapely.Point(15, 49.6), {"males": None}, "feature 2: males is empty"),
        (shapely.Point(15, 49.6), {"males": "1,500"}, "feature 2: it has '1,500' for males"),
        (shapely.Point(15, 49.6), {"males": True}, "feature 2: it has 'True' for males"),
    ],
)
def test_no_feature_is_dropped(geometry, properties, says):
    write_study()
    numbers = {"females": 30, "males": 15}
    features = [
        {"geometry": point_in("EPSG:4326", 12, 12).__geo_interface__, "properties": numbers},
        {"geometry": geometry and geometry.__geo_interface__, "properties": numbers | properties},
    ]
    Path("plan.geojson").write_text(json.dumps({"features": features}))
    with pytest.raises(ro.InputError, match=says):
        read_file("plan.geojson")


@pytest.mark.parametrize("kind", ["projected", "placed", "generated"])
def test_the_files_that_are_written_come_back_as_they_were(kind):
    write_study(crs=UTM if kind == "projected" else None)
    plan = at_cells((12, 12), (13, 15), (2, 2))
    if kind == "generated":
        Path("study.toml").write_text(REINTRODUCTION_STUDY)
        Path(plan).write_text("x,y,females,males\n16.2,5.1,30,15")
    problem = load_study(Path("study.toml"), {"problem.target": 2, "problem.horizon": 1}).problem
    searched = problem.confirm(problem.space.repair((problem.xl + problem.xu)[None] / 2))
    for number, found in enumerate([searched, problem.assess_plan(Path(plan))]):
        Path(f"out{number}").mkdir()
        problem.write_files(Path(f"out{number}"), found)
        for suffix in ("csv", "geojson"):
            again = problem.assess_plan(Path(f"out{number}/plans/plan-1.{suffix}"))
            assert verdict(again) == verdict(found)
            assert again.front[0].design == found.front[0].design
            assert not any("plan-1" in line for line in (*again.warnings, *again.notes))


def test_a_point_that_was_moved_in_a_gis_outweighs_its_old_columns():
    write_study()
    old = {"row": [3], "column": [3], "females": [30], "males": [15]}
    given = read_file(write_points("plan.gpkg", [point_in(UTM, 3, 20)], **old))
    assert given.points.tolist() == [[3.5, 20.5]]
    assert "The points were used" in given.warnings[0]


def test_a_slight_chance_is_not_called_a_success_without_a_word():
    Path("plan.csv").write_text(f"{HEAD}\n7,8,6,4")
    settings = {"objectives": ["cost", "chance"], "replicates": 200, "horizon": 3, "target": 16}
    found = small_reintroduction(**settings).assess_plan(Path("plan.csv"))
    assert found.succeeds
    assert found.front[0].objectives["chance"] < 0.5
    assert "sets no min_chance" in found.warnings[0]
    found = small_reintroduction(**settings, min_chance=0.9).assess_plan(Path("plan.csv"))
    assert (found.keeps_limits, found.succeeds) == (True, False)
    assert "min_chance" not in " ".join(found.warnings)


def test_a_subclass_adds_its_fee_to_the_cost_of_the_own_cell():
    class WithPermit(ro.Reintroduction):
        def score(self, X):
            values, constraints = super().score(X)
            return {**values, "cost": values["cost"] + 1000}, constraints

    habitat = ro.Habitat(np.ones((8, 8)), site_cost=50 * np.eye(8), cell_size=1, aggregate=2)
    problem = WithPermit(SPECIES, habitat, target=5, horizon=1, objectives=["cost"])
    Path("plan.csv").write_text("x,y,females,males\n2.5,5.5,30,15")
    found = problem.assess_plan(Path("plan.csv"))
    assert verdict(found) == (1095, True, True)
    assert "cost more, 50" in found.warnings[-1]


def test_the_cost_on_finer_cells_has_the_fee_of_the_own_cell_too():
    write_study()
    animals = ro.evaluate_plan("study.toml", at_cells((12, 14))).front[0].measures["abundance"]
    found = ro.evaluate_plan("study.toml", "plan.csv", overrides={"problem.target": animals - 0.01})
    assert found.front[0].measures["cost_on_finer_cells"] == pytest.approx(545, abs=10)
