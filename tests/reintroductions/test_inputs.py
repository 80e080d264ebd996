"""Species, habitats and study files: what they accept, and what they name before a search."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import rasterio
from rasterio.transform import Affine

import reserve_opt as ro
from reserve_opt.errors import EarlyWarning
from reserve_opt.studies.preview import preview
from reserve_opt.studies.study_file import load_study
from tests.reintroductions.test_expected_numbers import simulate
from tests.support import HABITAT, REINTRODUCTION_STUDY, SPECIES, plan_at, small_reintroduction

pytestmark = pytest.mark.filterwarnings("ignore::reserve_opt.AccuracyWarning")

WITHOUT_MAP = REINTRODUCTION_STUDY.partition("seed = 2")[0]


def write_tif(name, values, cell=500, crs="EPSG:32633"):
    place = {"crs": crs, "transform": Affine(cell, 0, 490_000, 0, -cell, 5_500_000)}
    rows, columns = values.shape
    with rasterio.open(
        name, "w", "GTiff", columns, rows, 1, dtype="float64", nodata=np.nan, **place
    ) as file:
        file.write(values, 1)


def study_with(*lines, **overrides):
    Path("study.toml").write_text(WITHOUT_MAP + "\n".join(lines))
    return load_study(Path("study.toml"), overrides)


def test_a_survival_stands_for_a_mortality():
    changed = SPECIES.replace(female_survival=np.exp(-0.1), male_survival=1)
    assert changed.mortalities == pytest.approx((0.1, 0))
    with pytest.raises(ro.InputError, match="only one"):
        ro.Species(**dict(SPECIES), male_survival=0.8)
    with pytest.raises(ro.InputError, match="male_survival = 80"):
        SPECIES.replace(male_survival=80)


def test_a_habitat_is_immutable_and_keeps_its_own_copy():
    capacity = np.ones((3, 4))
    habitat = ro.Habitat(capacity, cell_size=2)
    capacity[:] = 5
    assert (
        habitat == pickle.loads(pickle.dumps(habitat)) == ro.Habitat(np.ones((3, 4)), cell_size=2)
    )
    with pytest.raises(AttributeError):
        habitat.cell_size = 3
    with pytest.raises(ValueError, match="read-only"):
        habitat.capacity[0, 0] = 2


@pytest.mark.parametrize(
    ("layers", "says"),
    [
        ({"capacity": [[1, -1]]}, "capacity = -1 at row 0, column 1"),
        ({"capacity": 1}, "at least one as a grid"),
        ({"capacity": [[1, 1]], "hazard": [[1], [1]]}, "1 × 2"),
        ({"capacity": [[1, 1]], "preference": 0}, "empty"),
        ({"capacity": [[1, 1]], "allowed": [[2, 0]]}, "between 0 and 1"),
    ],
)
def test_a_wrong_layer_is_refused(layers, says):
    with pytest.raises(ro.InputError, match=says):
        ro.Habitat(**layers, cell_size=1)


@pytest.mark.parametrize(
    ("plans", "says"),
    [
        (plan_at(7, 8, 1, 1), "a list of plans"),
        ([plan_at(10, 0, 1, 1)], "off the map"),
        ([plan_at(*np.argwhere(np.isnan(HABITAT.capacity))[0], 1, 1)], "barrier"),
        ([plan_at(7, 8, -1, 1)], "females = -1"),
        ([plan_at(7, 8, 1, 1, time=2026)], "before horizon"),
        ([plan_at(7, 8, 1.5, 1)], "not whole"),
        ([[{"row": 7, "column": 8, "female": 2}]], "Did you mean females"),
    ],
)
def test_a_wrong_plan_is_refused(plans, says):
    with pytest.raises(ro.InputError, match=says):
        simulate(SPECIES, HABITAT, plans, 5, replicates=1)


def test_blocks_keep_the_capacity_and_the_residents():
    random = np.random.default_rng(1)
    capacity = random.random((6, 9))
    residents = np.where(random.random((6, 9)) < 0.5, np.nan, 1)
    habitat = ro.Habitat(
        capacity, resident_males=residents, resident_females=0.5, cell_size=1, aggregate=3
    )
    assert habitat.shape == (2, 3)
    assert 9 * habitat.grid.capacity.sum() == pytest.approx(capacity.sum())
    assert habitat.grid.residents.sum(axis=(1, 2)).tolist() == [27, np.nansum(residents)]
    assert not habitat.cautions


def test_blocks_that_bridge_a_barrier_are_named():
    preference = np.ones((12, 12))
    preference[:, 5] = 0
    assert "barrier" in ro.Habitat(1, preference, cell_size=1, aggregate=3).cautions[0]


def test_check_gives_the_densities_at_which_an_even_population_turns(folder):
    def change(density):
        males = SPECIES.male_share * density * 100
        habitat = ro.Habitat(
            [[0.6]], resident_males=males, resident_females=100 * density - males, cell_size=10
        )
        return simulate(SPECIES, habitat, [[]], 2).abundance[0] / (100 * density) - 1

    lines = dict(preview(study_with("capacity = [[0.6]]", "cell_size = 10")))
    threshold = float(lines["Declines below"].split()[0])
    holding = float(lines["Within reach"].split()[-2])
    assert change(0.99 * threshold) < 0 < change(1.01 * threshold)
    assert change((holding + 0.5) / 100) < 0 < change((holding - 0.5) / 100)
    assert lines["Growth rate"].startswith("0.3 a year")
    assert "roughly" in lines["Expected time"]


@pytest.mark.parametrize(
    ("changes", "says"),
    [
        ({"species": SPECIES.replace(fecundity=0.3)}, "cannot grow.*daughters"),
        ({"species": SPECIES.replace(mating_range=0.1)}, "cannot grow.*find a male"),
        ({"target": 5000}, "cannot be reached"),
        ({"max_females": 0, "max_males": 20}, "cannot be reached"),
        ({"species": SPECIES.replace(male_dispersal=5000)}, "metres"),
        ({"objectives": ["abundance"]}, "Set a budget"),
        ({"release_times": [0, 10]}, "before horizon"),
        ({"replicates": 100}, "no use in expected numbers"),
        ({"habitat": ro.Habitat(HABITAT.capacity, allowed=0, cell_size=2)}, "allowed"),
        (
            {"habitat": ro.Habitat(HABITAT.capacity, site_cost=9, cell_size=2), "budget": 9},
            "budget",
        ),
        ({"ensemble": [(SPECIES, ro.Habitat(HABITAT.capacity, cell_size=3))]}, "same grid"),
        ({"ensemble": [(SPECIES, HABITAT), (SPECIES.replace(fecundity=0), HABITAT)]}, "member 2"),
    ],
)
def test_a_hopeless_study_is_refused(changes, says):
    with pytest.raises(ro.InputError, match=says):
        small_reintroduction(**changes)


@pytest.mark.parametrize(
    ("changes", "says"),
    [
        ({"habitat": ro.Habitat(HABITAT.capacity, cell_size=4)}, "too coarse"),
        ({"habitat": ro.Habitat(HABITAT.capacity, cell_size=2000)}, "metres"),
        ({"species": SPECIES.replace(mating_range=2500)}, "metres"),
        ({"target": 90}, "over half"),
    ],
)
def test_a_doubt_is_named_before_the_search(changes, says):
    assert not small_reintroduction().cautions()

    def stop(*_):
        raise KeyboardInterrupt

    with pytest.warns(EarlyWarning, match=says), pytest.raises(KeyboardInterrupt):
        ro.solve(small_reintroduction(**changes), progress=stop)


def test_a_projection_gives_the_cell_size_and_the_dispersal_the_blocks(folder):
    write_tif("k.tif", np.ones((40, 48)))
    study = study_with('capacity = "k.tif"')
    assert study.resolved["habitat"] | {"capacity": 0} == {
        "capacity": 0,
        "cell_size": 0.5,
        "aggregate": 4,
    }
    assert "aggregate = 4 was chosen" in dict(preview(study))["Note"]
    with pytest.raises(ro.InputError, match="contradicts"):
        study_with('capacity = "k.tif"', "cell_size = 500")
    write_tif("feet.tif", np.ones((4, 4)), cell=1000, crs="EPSG:2263")
    feet = study_with('capacity = { path = "feet.tif", scale = 100 }').problem.habitat
    assert feet.cell_size == pytest.approx(0.3048, rel=1e-5)
    write_tif("bare.tif", np.ones((4, 4)), crs=None)
    with pytest.raises(ro.InputError, match="cell_size is missing"):
        study_with('capacity = "bare.tif"')


@pytest.mark.slow
def test_releases_are_points_on_allowed_land_and_come_back_as_a_plan(folder):
    capacity = np.pad(np.ones((40, 48)), ((9, 0), (13, 0)), constant_values=np.nan)
    allowed = np.full(capacity.shape, np.nan)
    allowed[28, 31] = 1
    for name, values in (("k", capacity), ("allowed", allowed), ("males", 2 * allowed)):
        write_tif(f"{name}.tif", values)
    study_with('capacity = "k.tif"', 'allowed = "allowed.tif"', 'resident_males = "males.tif"')
    best = ro.run_study("study.toml", out="out", tracking=False).front[0]
    (release,) = best.design["releases"]
    assert (release["row"], release["column"]) == (7, 7)
    with rasterio.open("out/animals_needed.tif") as file:
        assert file.index(release["x"], release["y"]) == (28, 31)
        assert file.read(1)[28, 31] == pytest.approx(best.objectives["cost"], rel=3e-3)
    (point,) = json.loads(Path("out/plans/plan-1.geojson").read_text())["features"]
    longitude, latitude = point["geometry"]["coordinates"]
    assert (longitude, latitude) == pytest.approx((15.08, 49.524), abs=2e-3)
    numbers = [release["females"], release["males"], longitude, latitude]
    lines = [
        "Site;Females;Males (adult);Lon;Lat",
        "=A;" + ";".join(map(repr, numbers)).replace(".", ","),
    ]
    Path("typed.csv").write_text("\r\n".join(lines), encoding="utf-8-sig")
    for plan in ("out/plans/plan-1.csv", "typed.csv"):
        again = ro.evaluate_plan("out/study.toml", plan)
        assert again.front[0].measures == best.measures


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("7,8,20,5", "no headings"),
        ("row,column,time (months),females,males\n7,8,6,20,5", "none for time"),
        ("row,column,Release date,females,males\n7,8,2026-05-01,20,5", "none for time"),
        ("row,column,females\n7,8,20", "only the columns"),
        ("row,column,females,males\n7,8,,5", "line 2: females is empty"),
        ("row,column,females,males\n7,8,20,5,1", "5 values"),
        ("row,column,females,males\n7.5,8,20,5", "row = 7.5"),
        ("x,y,females,males\n700,8,20,5", "off the map"),
        ("row,column,x,y,females,males\n7,8,1,1,20,5", "but x and y give"),
        ("design,row,column,females,males\n1,7,8,20,5\n2,7,8,9,5", "several designs"),
    ],
)
def test_a_wrong_plan_file_is_refused(text, says, folder):
    Path("plan.csv").write_text(text)
    with pytest.raises(ro.InputError, match=says):
        small_reintroduction().assess_plan(Path("plan.csv"))


def test_a_plan_made_elsewhere_is_judged_whatever_rules_it_breaks(folder):
    Path("plan.csv").write_text(
        "row,column,Release time (years),females,males\n7,8,0,20,5\n6,8,1,3,0\n"
    )
    found = small_reintroduction(max_females=10, budget=20).assess_plan(Path("plan.csv"))
    plans = [plan_at(7, 8, 20, 5) + plan_at(6, 8, 3, 0, time=1)]
    assert (
        found.shown[0].measures["abundance"]
        == simulate(SPECIES, HABITAT, plans, 10, "reference").abundance
    )
    for rule in ("sites = 1", "max_females = 10", "release_times", "budget = 20"):
        assert rule in " ".join(found.warnings)


@pytest.mark.slow
def test_a_study_of_python_objects_is_saved_as_one_that_loads(folder):
    problem = small_reintroduction(
        habitat=ro.Habitat(np.kron(HABITAT.capacity, np.ones((2, 2))), cell_size=1, aggregate=2)
    )
    result = ro.solve(problem, out="out")
    assert ro.run_study("out/study.toml", tracking=False).front == result.front


def test_blocks_keep_narrow_land_or_are_made_smaller(folder):
    valleys = np.tile([1, 1, np.nan, np.nan, np.nan, np.nan], (48, 8))
    coarse = ro.Habitat(valleys, cell_size=0.5, aggregate=4)
    assert 4 * coarse.grid.capacity.sum() == pytest.approx(np.nansum(valleys) / 4)
    assert "narrower than a block" in " ".join(coarse.cautions)
    write_tif("k.tif", 4 * valleys)
    chosen = study_with('capacity = "k.tif"').problem.habitat
    assert (chosen.aggregate, chosen.cautions) == (2, ())


def test_a_short_life_needs_finer_cells(folder):
    write_tif("k.tif", np.full((40, 48), 20.0))
    quick = {"model.fecundity": 20, "model.female_mortality": 2, "model.male_mortality": 2}
    assert study_with('capacity = "k.tif"', **quick).problem.habitat.aggregate == 1
    assert (
        "too coarse"
        in study_with('capacity = "k.tif"', "aggregate = 4", **quick).problem.cautions()[0]
    )


def test_a_block_is_released_into_at_its_cheapest_cell():
    grid = ro.Habitat(
        1, site_cost=[[1001, 7], [1, 1]], allowed=[[1, 1], [0, 0]], cell_size=1, aggregate=2
    ).grid
    assert (grid.site_cost.item(), grid.point_of(0)) == (7, (1.5, 1.5))


def test_a_saved_study_keeps_a_survival_as_it_was_given(folder):
    Path("study.toml").write_text(
        REINTRODUCTION_STUDY.replace("female_mortality = 0.2", "female_survival = 0.8")
    )
    model = load_study(Path("study.toml"), {}).resolved["model"]
    assert (model["female_survival"], "female_mortality" in model) == (0.8, False)
