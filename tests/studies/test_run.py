import csv
import json

import numpy as np
import pytest
from pymoo.algorithms.soo.nonconvex.ga import GA

import reserve_opt as ro
from reserve_opt.studies import outputs
from tests.support import CLUSTER_STUDY, RESERVE_STUDY, SKEWED, small_reserve


def run(folder, text, **options):
    (folder / "study.toml").write_text(text)
    return ro.run_study(folder / "study.toml", **{"tracking": False, **options})


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.mark.slow
@pytest.mark.afresh
def test_a_run_leaves_plain_files_in_full_precision(folder):
    result = run(folder, RESERVE_STUDY)
    names = {path.name for path in result.directory.iterdir()}
    tables = {"study.toml", "front.csv", "front.json", "convergence.csv", "units.csv", "plans"}
    tables.add("checkpoint")
    tables |= {f"selection_frequency.{kind}" for kind in ("csv", "tif", "png")}
    assert names == tables | {"front.png", "designs.png", "prey.png", "convergence.png"}
    saved = json.loads((result.directory / "front.json").read_text())
    assert tuple(saved.pop("convergence")) == result.convergence
    assert saved.pop("selection_frequency") == result.selection_frequency.tolist()
    assert saved == result.to_dict()
    for row, solution in zip(rows(result.directory / "front.csv"), result.front, strict=True):
        assert float(row["spillover"]) == solution.objectives["spillover"] > 0
        assert float(row["spillover_error"]) == solution.numerical_error["spillover"]
        assert json.loads(row["units"]) == solution.design["units"]


@pytest.mark.slow
@pytest.mark.afresh
def test_saved_profiles_persist(folder):
    overrides = {"problem.kind": "release-shape", "algorithm.max_evaluations": 1500}
    table = rows(run(folder, CLUSTER_STUDY, overrides=overrides).directory / "profiles.csv")
    females, males = ([float(row[sex]) for row in table] for sex in ("females", "males"))
    assert ro.simulate_release(SKEWED, females, males, backend="reference").persists[0]


@pytest.mark.slow
def test_the_resolved_study_runs_again_without_the_original_files(folder, monkeypatch):
    monkeypatch.setattr(outputs, "write_plots", lambda *_: None)
    (folder / "prey.csv").write_text("5;7;NA\n3;7;5\n")
    landscape = {"prey": {"path": "prey.csv", "scale": 0.01}, "predators": 0.05}
    first = run(folder, RESERVE_STUDY, overrides={"landscape": landscape})
    (folder / "prey.csv").unlink()
    again = ro.run_study(first.directory / "study.toml", tracking=False)
    assert again.front == first.front
    assert again.directory != first.directory


def test_results_are_never_overwritten(folder, monkeypatch):
    monkeypatch.setattr(outputs, "write_plots", lambda *_: None)
    saved = run(folder, CLUSTER_STUDY, out="out").directory / "front.json"
    before = saved.read_bytes()
    for out in ("out", saved, saved / "below"):
        with pytest.raises(ro.InputError, match=r"[Cc]hoose"):
            run(folder, CLUSTER_STUDY, out=out)
    assert saved.read_bytes() == before


@pytest.mark.slow
@pytest.mark.parametrize("name", ["../../x", r"$\frac{$ <b> 兎", "=1+1"])
@pytest.mark.afresh
def test_a_name_stays_text(folder, name):
    result = run(folder, CLUSTER_STUDY, overrides={"name": name})
    assert result.directory.resolve().parent == folder / "results"
    assert (result.directory / "front.png").exists()


@pytest.mark.slow
@pytest.mark.parametrize("literal", [False, True])
def test_the_alpha_sweep_reports_confirmed_picks(folder, literal):
    overrides = {"problem.objectives": ["adjacency", "location"]}
    overrides["algorithm"] = {"name": "alpha-sweep", "alphas": [0, 1], "literal": literal}
    result = run(folder, RESERVE_STUDY, overrides=overrides)
    table = rows(result.directory / "alpha_sweep.csv")
    assert float(table[1]["adjacency"]) == (0 if literal else 2)
    assert all(float(row["spillover_error"]) > 0 for row in table)


@pytest.mark.parametrize("algorithm", [ro.Exhaustive(), ro.SimulatedAnnealing(), ro.NSGA2(), GA()])
def test_a_budget_of_one_is_stopped_early(algorithm):
    with pytest.warns(ro.AccuracyWarning, match="stopped early"):
        result = ro.solve(small_reserve(objectives=["spillover"]), algorithm, max_evaluations=1)
    assert (result.status, result.evaluations, len(result.front)) == ("stopped-early", 1, 1)


def test_a_stock_algorithm_gets_an_exact_budget_and_a_convergence_series():
    result = ro.solve(ro.ClusterSizes(SKEWED), GA(30), max_evaluations=500)
    assert (result.status, result.evaluations) == ("complete", 500)
    best = [point["best_cost"] for point in result.convergence]
    assert (np.diff(best) <= 0).all()
    assert best[0] > best[-1] == result.front[0].objectives["cost"]
