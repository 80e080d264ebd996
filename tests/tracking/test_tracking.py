import json
import math
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
from mlflow import MlflowClient
from mlflow.artifacts import load_dict

import reserve_opt as ro
from reserve_opt.tracking import store
from tests.support import RESERVE_STUDY
from tests.tracking.stores import (
    all_runs,
    artifact_names,
    history,
    local_client,
    log_comparison,
    study_of,
    tracking_of,
)


def table(client, run_id, name):
    return load_dict(f"{client.get_run(run_id).info.artifact_uri}/{name}")["data"]


def state(client, run_id):
    run = client.get_run(run_id)
    return run.info.status, run.data.tags["status"]


def stopped(result):
    """As a resumed search may not: with more evaluations, and a better value."""
    first = result.front[0]
    front = (replace(first, objectives={**first.objectives, "spillover": 9.0}),)
    early = {**result.convergence[0], "hypervolume": 9.0}
    return replace(
        result, status="stopped-early", front=front, evaluations=10**6, convergence=(early,)
    )


def test_a_run_is_logged_whole(project):
    (project / "study.toml").write_text(RESERVE_STUDY)
    result, client = ro.run_study("study.toml"), local_client()
    logged = client.get_run(result.mlflow_run_id)
    assert (logged.info.status, logged.info.run_name) == (
        "FINISHED",
        "exhaustive, seed 1, on study",
    )
    assert logged.data.params["algorithm.seed"] == "1"
    assert logged.data.params["model.capacity"] == "0.35"
    assert logged.data.tags["version.reserve-opt"] == ro.__version__
    assert logged.data.metrics["best_spillover"] == result.front[0].objectives["spillover"]
    series = history(client, result.mlflow_run_id, "search/hypervolume")
    assert series == [(p["evaluations"], p["hypervolume"]) for p in result.convergence]
    files = {path.name for path in result.directory.glob("[!.]*.*")}
    assert artifact_names(client, result.mlflow_run_id) > files
    assert next((project / "mlruns").rglob("front.png"))
    saved = json.loads((result.directory / "front.json").read_text())
    assert saved["mlflow_run_id"] == result.mlflow_run_id


@pytest.mark.slow
def test_a_stopped_run_goes_on_in_the_same_run(project, reserve):
    result = replace(reserve, directory=Path(shutil.copytree(reserve.directory, "out")))
    for name in ("checkpoint/state.npz", ".lock", "landscape/.partial", "early.csv"):
        Path("out", name).parent.mkdir(exist_ok=True)
        Path("out", name).write_text("x")
    client = local_client()
    run_id = tracking_of(result).log_run(stopped(result))
    assert state(client, run_id) == ("KILLED", "stopped-early")
    assert "early.csv" in artifact_names(client, run_id)
    client.log_text(run_id, "mine", "notes.txt")

    Path("out/early.csv").unlink()
    tracking_of(result).begin()
    assert state(client, run_id) == ("RUNNING", "running")
    assert tracking_of(result).log_run(result) == run_id
    ended = client.get_run(run_id).info.end_time
    assert tracking_of(result).log_run(result) == run_id

    (run,) = all_runs(client)
    assert (*state(client, run_id), run.info.end_time) == ("FINISHED", "complete", ended)
    assert run.data.metrics["evaluations"] == result.evaluations
    assert run.data.metrics["best_spillover"] == result.front[0].objectives["spillover"]
    for key in ("hypervolume", "best_spillover"):
        expected = [(point["evaluations"], point[key]) for point in result.convergence]
        assert history(client, run_id, f"search/{key}") == expected
    assert len(table(client, run_id, "front_table.json")) == len(result.front)
    names = artifact_names(client, run_id)
    assert names & {"checkpoint", ".lock", "landscape", "early.csv", "notes.txt"} == {"notes.txt"}


def test_a_best_that_no_longer_holds_is_voided(project, clusters):
    tracking_of(clusters).log_run(replace(clusters, status="stopped-early"))
    run_id = tracking_of(clusters).log_run(replace(clusters, status="infeasible", front=()))
    assert math.isnan(local_client().get_run(run_id).data.metrics["best_cost"])
    assert "front_table.json" not in artifact_names(local_client(), run_id)


@pytest.mark.slow
def test_a_stopped_comparison_keeps_its_children(project, comparison):
    client = local_client()
    first_seed = {
        table: tuple(row for row in getattr(comparison, table) if row["seed"] == 1)
        for table in ("runs", "fronts")
    }
    early = replace(comparison, interrupted=True, **first_seed)
    parent = log_comparison(early, [[(10, 9.0), (99, 9.0)]] * 2)
    assert state(client, parent) == ("KILLED", "stopped-early")
    before = {run.info.run_id for run in all_runs(client)}
    assert log_comparison(comparison) == parent
    children = all_runs(client, f"tags.mlflow.parentRunId = '{parent}'")
    assert len(before) == 3
    assert before < {parent, *(child.info.run_id for child in children)}
    assert [history(client, c.info.run_id, "hypervolume") for c in children] == [[(10, 0.5)]] * 4
    assert len(table(client, parent, "summary_table.json")) == 2


@pytest.mark.slow
def test_a_sweep_is_completed_after_a_log_that_died_half_way(project, clusters, monkeypatch):
    grid, client = {"model.sex_ratio": [0.3, 0.3, 0.4]}, local_client()
    points = [({"model.sex_ratio": r}, study_of(clusters), clusters) for r in (0.3, 0.3, 0.4)]
    tracking = tracking_of(clusters, "sweep", swept=list(grid))
    tracking.begin()
    parent = tracking.log_sweep(grid, [], complete=False)
    with monkeypatch.context() as patch:
        patch.setattr(MlflowClient, "set_terminated", lambda *_: 1 / 0)
        with pytest.warns(RuntimeWarning, match="division"):
            tracking.log_sweep(grid, points, complete=True)
    assert tracking.log_sweep(grid, points, complete=True) == parent
    assert sorted((run.info.run_name, run.info.status) for run in all_runs(client)) == [
        (name, "FINISHED")
        for name in [*(f"{r} (sex_ratio)" for r in (0.3, 0.3, 0.4)), "sex_ratio swept in Island"]
    ]
    assert client.get_run(parent).data.params["model.sex_ratio"] == "0.3, 0.3, 0.4"


def test_abort_ends_the_run_that_began_and_makes_none(project, clusters):
    tracking, client = tracking_of(clusters), local_client()
    tracking.abort("KILLED")
    assert all_runs(client) == []
    tracking.begin()
    tracking.abort("FAILED")
    (run,) = all_runs(client)
    assert state(client, run.info.run_id) == ("FAILED", "failed")
    assert run.data.params["model.sex_ratio"] == "0.25"


def test_a_deleted_run_or_experiment_gets_a_successor(project, clusters):
    tracking, client = tracking_of(clusters), local_client()
    client.delete_run(first := tracking.log_run(clusters))
    second = tracking.log_run(clusters)
    assert second not in (first, None)
    client.delete_experiment(client.get_run(second).info.experiment_id)
    experiment = client.get_run(tracking.log_run(clusters)).info.experiment_id
    assert client.get_experiment(experiment).name == "cluster-sizes 2"


def test_the_tracking_uri_is_honoured(project, clusters, monkeypatch):
    uri = store.uri_of(Path("mlruns/mlflow.db").rename("mine.db"))
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    run_id = tracking_of(clusters).log_run(clusters)
    assert MlflowClient(uri).get_run(run_id).data.metrics["front_size"] == 1
    assert not Path("mlruns/mlflow.db").exists()


def test_a_report_is_logged_with_its_files_table_and_metrics(project):
    Path("figures").mkdir()
    Path("figures/note.txt").write_text("mine")
    run_id = ro.log_report("figures", table=[{"claim": "<b>"}], metrics={"claims": 1})
    run = local_client().get_run(run_id)
    assert (run.info.run_name, run.data.metrics) == ("figures", {"claims": 1})
    files = {file.path for file in local_client().list_artifacts(run_id)}
    assert files == {"note.txt", "report_table.json"}
