"""A comparison and a sweep that a release left in mid-search end as that release's did."""

import csv
import tarfile
from pathlib import Path

import pytest
from mlflow import MlflowClient

import reserve_opt as ro
from tests.support import ROOT

pytestmark = [
    pytest.mark.filterwarnings("ignore::reserve_opt.AccuracyWarning"),
    pytest.mark.filterwarnings("ignore:The study began with"),  # Other versions of the software.
    pytest.mark.filterwarnings("error:.*(damaged|not logged)"),
]


@pytest.fixture(autouse=True)
def project(folder):
    with tarfile.open(ROOT / "tests" / "fixtures" / "format-1-interrupted.tar.xz") as archive:
        archive.extractall(folder, filter="data")


def columns(path, names):
    with Path(path).open(encoding="utf-8") as file:
        return [[row[name] for name in names] for row in csv.DictReader(file)]


def assert_same_table(folder, name, exact, simulated):
    resumed, whole = f"{folder}/{name}", f"whole-{folder}/{name}"
    assert columns(resumed, exact) == columns(whole, exact)
    ours, theirs = (
        [float(value or 0) for (value,) in columns(path, [simulated])] for path in (resumed, whole)
    )
    assert ours == pytest.approx(theirs, rel=1e-3)


def children_of(folder, outcome):
    client = MlflowClient(f"sqlite:///{folder}/mlruns/mlflow.db")
    experiment = client.get_experiment_by_name("reserve").experiment_id
    assert len(client.search_runs([experiment], "tags.study = 'Île'")) == 2  # No new parent.
    query = f"tags.mlflow.parentRunId = '{outcome.mlflow_run_id}'"
    return [run.info.status for run in client.search_runs([experiment], query)]


def test_the_comparison(folder):
    assert Path("comparison/checkpoint/run-2-2.zip").exists()
    comparison = ro.resume("comparison")
    exact = ["algorithm", "seed", "status", "evaluations", "best_adjacency"]
    assert_same_table("comparison", "runs.csv", exact, "best_spillover")
    assert children_of(folder, comparison) == ["FINISHED"] * 4


def test_the_sweep(folder):
    assert ro.read_result("sweep/point-3").interrupted
    Path("sweep/point-3/plans/plan-9.geojson").write_text("{}")  # As a longer front would leave.
    swept = ro.resume("sweep")
    assert_same_table("sweep", "sweep.csv", ["point", "status", "adjacency", "units"], "spillover")
    assert children_of(folder, swept) == ["FINISHED"] * 3
    assert not Path("sweep/point-3/plans/plan-9.geojson").exists()
