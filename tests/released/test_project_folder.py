"""What users stored with any release still opens whole. See tests/fixtures/README.md."""

import csv
import tarfile
from pathlib import Path

import pytest

import reserve_opt as ro
from reserve_opt.studies import outputs
from reserve_opt.tracking.store import open_client
from tests.support import ROOT

pytestmark = [
    pytest.mark.filterwarnings("ignore::reserve_opt.AccuracyWarning"),
    pytest.mark.filterwarnings("ignore:The study began with"),  # Other versions of the software.
    pytest.mark.filterwarnings("error:.*(damaged|not logged)"),
]

CHEAPEST = 4.0026


@pytest.fixture(autouse=True, params=[1, 2, 3], ids="format-{}".format)
def project(request, folder, monkeypatch):
    with tarfile.open(ROOT / "tests" / "fixtures" / f"format-{request.param}.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    monkeypatch.setattr(outputs, "write_plots", lambda *_: None)


def assert_same_front(result, stored):
    assert [s.objectives for s in result.front] == [
        pytest.approx(s.objectives, rel=1e-3) for s in stored.front
    ]
    assert [s.design.get("units") for s in result.front] == [
        s.design.get("units") for s in stored.front
    ]


@pytest.mark.parametrize("name", ["clusters", "island"])
def test_a_result_opens_and_its_studies_give_it_again(name):
    stored = ro.read_result(f"results/{name}")
    with Path(f"results/{name}/front.csv").open() as file:
        rows = [{key: float(row[key]) for key in stored.directions} for row in csv.DictReader(file)]
    assert [solution.objectives for solution in stored.front] == rows != []
    assert stored.convergence
    for study in (f"{name}.toml", f"results/{name}/study.toml"):
        assert_same_front(ro.run_study(study, tracking=False), stored)


@pytest.mark.parametrize("name", ["exhaustive", "nsga2", "annealing", "optuna-tpe"])
def test_a_checkpoint_is_taken_up_where_it_stopped(name):
    stopped, reports = ro.read_result(f"results/stopped-{name}"), []
    resumed = ro.resume(stopped.directory, progress=lambda *report: reports.append(report[:2]))
    assert reports[0] in [("Searching", stopped.evaluations), ("Resuming", 0)]
    assert (resumed.status, stopped.status) == ("complete", "stopped-early")
    assert resumed.convergence[0] == stopped.convergence[0]  # With the time that it took then.
    if "cost" in resumed.directions:
        assert resumed.front[0].objectives["cost"] > CHEAPEST * 0.999
        assert resumed.front[0].objectives["cost"] <= stopped.shown[0].objectives["cost"]
    else:
        assert_same_front(resumed, ro.read_result("results/island"))


def test_a_sweep_is_finished():
    first = ro.read_result("results/stopped-sweep/point-1")
    swept = ro.resume("results/stopped-sweep")
    assert swept.results[0].seconds == first.seconds
    assert [row["cost"] for row in swept.table] == pytest.approx([CHEAPEST, 4.5525], rel=1e-3)


def test_the_store_shows_its_runs_and_takes_the_rest_of_a_comparison():
    client = open_client()
    for name in ("clusters", "island"):
        stored = ro.read_result(f"results/{name}")
        assert (
            client.get_run(stored.mlflow_run_id).data.metrics["evaluations"] == stored.evaluations
        )
        kept = client.download_artifacts(stored.mlflow_run_id, "front.csv", "results")
        assert Path(kept).read_bytes() == Path(f"results/{name}/front.csv").read_bytes()
    experiment = client.get_experiment_by_name("cluster-sizes").experiment_id
    (parent,) = client.search_runs([experiment], "tags.status = 'stopped-early'")
    comparison = ro.resume("results/stopped-comparison")
    children = client.search_runs([experiment], f"tags.mlflow.parentRunId = '{parent.info.run_id}'")
    assert comparison.mlflow_run_id == parent.info.run_id
    assert len(children) == len(comparison.runs) == 4


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*milp has been corrected")
@pytest.mark.parametrize(
    ("project", "name", "starts_again"),
    [(2, "milp", True), (2, "parallel-moves", False), (3, "milp", False)],
    indirect=["project"],
)
def test_a_search_of_a_large_map_goes_on_with_its_side_file(name, starts_again):
    Path("rabbits.tif").unlink()
    stopped = ro.read_result(f"results/stopped-{name}")
    resumed = ro.resume(stopped.directory)
    assert (resumed.status, stopped.status) == ("complete", "stopped-early")
    assert any("138 in the habitat" in note for note in resumed.notes)
    assert (resumed.convergence[0]["seconds"] != stopped.convergence[0]["seconds"]) == starts_again
