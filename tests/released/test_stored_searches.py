"""The searches on maps that a release left, finished or not, open and go on."""

import csv
import functools
import shutil
import tarfile
import warnings
from pathlib import Path

import pytest

import reserve_opt as ro
from reserve_opt.studies import outputs
from reserve_opt.studies.compare import conclusion
from reserve_opt.tracking.store import open_client
from tests.studies.breaking import essence, stop_after, untimed
from tests.support import ROOT

pytestmark = [
    pytest.mark.filterwarnings("ignore::reserve_opt.AccuracyWarning"),
    pytest.mark.filterwarnings("ignore:The study began with"),  # Other versions of the software.
    pytest.mark.filterwarnings("error:.*(damaged|not logged)"),
]

RUNS = ["expected", "animals", "date-line", "milp", "parallel-moves"]


def extract(folder):
    with tarfile.open(ROOT / "tests" / "fixtures" / "format-2-searches.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder


@pytest.fixture(scope="module")
def extracted(tmp_path_factory):
    """One copy for all tests, since no two of them change the same results folder."""
    return extract(tmp_path_factory.mktemp("searches") / "Étude 1")


@pytest.fixture(autouse=True)
def project(extracted, monkeypatch):
    monkeypatch.chdir(extracted)
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    monkeypatch.setattr(outputs, "write_plots", lambda *_: None)
    monkeypatch.setattr(conclusion, "write_report", lambda *_: None)


@functools.cache
def run_anew(name):
    return ro.run_study(f"{name}/study.toml", tracking=False)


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


@pytest.mark.slow
@pytest.mark.parametrize("name", ["expected", "animals"])
def test_a_stored_plan_keeps_its_cost(name):
    stored = ro.read_result(f"whole-{name}").front[-1]
    number = len(table(f"whole-{name}/front.csv"))
    (again,) = ro.evaluate_plan(f"{name}.toml", f"whole-{name}/plans/plan-{number}.csv").shown
    assert again.design == stored.design
    assert again.objectives["cost"] == stored.objectives["cost"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*searches again")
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
@pytest.mark.parametrize(
    ("name", "why"), [("animals", "rule of crowding"), ("date-line", "habitat/allowed")]
)
def test_a_run_of_a_corrected_model_searches_again_and_says_why(name, why):
    with pytest.warns(RuntimeWarning, match=f"{why}.*searches again"):
        assert ro.resume(name, **stop_after(3)).interrupted
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*searches again")
        resumed = ro.resume(name)
    assert essence(resumed) == essence(run_anew(name))
    assert Path(name, "checkpoint", "search.outdated").exists()


@pytest.mark.slow
@pytest.mark.filterwarnings("error:.*searches again")
def test_a_comparison_of_an_unchanged_model_keeps_its_runs():
    comparison = ro.resume("expected-comparison")
    costs = [float(row["best_cost"]) for row in table("whole-expected-comparison/runs.csv")]
    assert [run["best_cost"] for run in comparison.runs] == pytest.approx(costs, rel=1e-3)


@pytest.mark.slow
def test_a_comparison_of_a_corrected_model_makes_every_run_again():
    def compare(out, **options):
        names = ["annealing", "nsga2:pop_size=6"]
        return ro.compare("animals.toml", names, seeds=2, max_evaluations=24, out=out, **options)

    shutil.copytree("animals-comparison", "called-again")
    new = untimed(compare("new", tracking=False).runs)
    with pytest.warns(RuntimeWarning, match="rule of crowding"):
        assert untimed(ro.resume("animals-comparison").runs) == new
    with pytest.warns(RuntimeWarning, match="rule of crowding"):
        assert untimed(compare("called-again", tracking=False).runs) == new


@pytest.mark.slow
def test_a_sweep_of_a_corrected_model_solves_its_finished_points_again():
    before = ro.read_result("animals-sweep/point-1")
    with pytest.warns(RuntimeWarning, match="rule of crowding"):
        swept = ro.resume("animals-sweep")
    assert swept.results[0].front == run_anew("animals").front
    assert ro.read_result("animals-sweep/point-1/outdated").front == before.front


def test_no_outdated_file_is_moved_out_of_the_folder(folder, monkeypatch):
    monkeypatch.chdir(extract(folder))
    Path("mine").mkdir()
    Path("animals-sweep/point-1/outdated").symlink_to(folder / "mine")
    with pytest.raises(ro.InputError, match="outdated is a link"):
        ro.resume("animals-sweep")
    assert not list(Path("mine").iterdir())
