"""The searches on maps that a release left, finished or not, open and go on."""

import csv
import tarfile
from pathlib import Path

import pytest

import reserve_opt as ro
from reserve_opt.studies import rendering
from reserve_opt.tracking.store import open_client
from tests.support import ROOT

pytestmark = [
    pytest.mark.filterwarnings("ignore::reserve_opt.AccuracyWarning"),
    pytest.mark.filterwarnings("ignore:The study began with"),  # Other versions of the software.
    pytest.mark.filterwarnings("error:.*(damaged|not logged)"),
]

RUNS = ["expected", "animals", "date-line", "milp", "parallel-moves"]


@pytest.fixture(autouse=True)
def project(folder, monkeypatch):
    with tarfile.open(ROOT / "tests" / "fixtures" / "format-2-searches.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    monkeypatch.setattr(rendering, "write_plots", lambda *_: None)


def table(path):
    with Path(path).open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("name", RUNS)
def test_a_finished_run_opens_whole_and_stays_as_it_is(name):
    stored = ro.read_result(f"whole-{name}")
    rows = table(f"whole-{name}/front.csv")
    values = [{key: float(row[key]) for key in stored.directions} for row in rows]
    assert [solution.objectives for solution in stored.front] == values != []
    assert open_client().get_run(stored.mlflow_run_id).data.tags["status"] == stored.status
    assert ro.resume(stored.directory, tracking=False).front == stored.front


@pytest.mark.parametrize("name", ["expected", "animals"])
def test_a_finished_comparison_opens_whole(name):
    stored = table(f"whole-{name}-comparison/runs.csv")
    runs = ro.resume(f"whole-{name}-comparison").runs
    assert [run["best_cost"] for run in runs] == [float(row["best_cost"]) for row in stored]


@pytest.mark.parametrize("name", ["expected", "animals"])
def test_a_stored_plan_keeps_its_cost(name):
    stored = ro.read_result(f"whole-{name}").front[-1]
    number = len(table(f"whole-{name}/front.csv"))
    (again,) = ro.evaluate_plan(f"{name}.toml", f"whole-{name}/plans/plan-{number}.csv").shown
    assert again.design == stored.design
    assert again.objectives["cost"] == stored.objectives["cost"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "objective", "best"),
    [("expected", "cost", min), ("milp", "growth", max), ("parallel-moves", "spillover", max)],
)
def test_an_interrupted_run_ends_as_well_as_the_releases_did(name, objective, best):
    stopped = ro.read_result(name)
    resumed = ro.resume(name)
    assert (stopped.interrupted, resumed.interrupted) == (True, False)
    assert resumed.mlflow_run_id == stopped.mlflow_run_id
    ours, theirs = (
        best(solution.objectives[objective] for solution in result.front)
        for result in (resumed, ro.read_result(f"whole-{name}"))
    )
    assert ours == pytest.approx(theirs, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["animals", "date-line"])
def test_an_interrupted_run_ends_as_a_new_one_does(name):
    resumed = ro.resume(name)
    assert resumed.front == ro.run_study(f"{name}.toml", tracking=False).front != ()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["expected", "animals"])
def test_an_interrupted_comparison_is_finished(name):
    comparison = ro.resume(f"{name}-comparison")
    assert not comparison.interrupted
    assert [run["evaluations"] for run in comparison.runs] == [24] * 4
