"""`solve` with its files and its run, and our runs inside the user's own."""

import json
import pickle
import shutil
from pathlib import Path

import mlflow
import optuna
import pytest
from pymoo.optimize import minimize

import reserve_opt as ro
from reserve_opt.tracking import store
from tests.studies.own_objects import Bowl, Mutator, Paddock
from tests.support import SKEWED, small_reserve
from tests.tracking.stores import all_runs, artifact_names, local_client


def files_of(result):
    return {path.name for path in result.directory.iterdir()}


@pytest.mark.slow
def test_solve_logs_and_writes_what_run_does(project, clusters):
    problem = ro.ClusterSizes(SKEWED)
    assert ro.solve(problem).mlflow_run_id is None
    client = local_client()
    assert all_runs(client) == []

    solved = ro.solve(problem, tracking=True)
    assert (solved.directory, [path.name for path in project.iterdir()]) == (None, ["mlruns"])
    copy = shutil.copytree(clusters.directory, "from-file")
    ours, theirs = (client.get_run(each) for each in (solved.mlflow_run_id, ro.log_results(copy)))
    assert ours.data.params == theirs.data.params
    assert ours.data.metrics | {"seconds": 0} == theirs.data.metrics | {"seconds": 0}
    assert artifact_names(client, ours.info.run_id) == artifact_names(client, theirs.info.run_id)

    written = ro.solve(problem, out="out")
    assert files_of(written) == files_of(clusters)
    assert ro.read_result("out").front == clusters.front
    with pytest.raises(ro.InputError, match="never overwritten"):
        ro.solve(problem, out="out")


@pytest.mark.slow
def test_the_study_that_solve_writes_for_a_map_runs_again(folder):
    solved = ro.solve(small_reserve(), out="out")
    assert ro.run_study("out/study.toml", tracking=False).front == solved.front


def test_the_settings_of_the_users_objects_are_parameters(project):
    solved = ro.solve(Paddock(), Mutator(step=0.25), max_evaluations=40, tracking=True)
    run = local_client().get_run(solved.mlflow_run_id)
    assert run.info.run_name == "Mutator, seed 1, on Paddock"
    assert run.data.params["algorithm.step"] == "0.25"
    assert run.data.params["problem.objectives"] == "area, fence"


@pytest.mark.slow
def test_our_runs_nest_under_the_users_own_in_its_store(project, monkeypatch):
    uri = store.uri_of(Path("mlruns/mlflow.db").rename("mine.db"))
    Path("mlruns").rmdir()
    client = mlflow.MlflowClient(uri)
    experiment = client.create_experiment("thesis", (project / "files").as_uri())
    monkeypatch.setattr(mlflow.tracking._tracking_service.utils, "_tracking_uri", uri)
    with mlflow.start_run(experiment_id=experiment) as host:
        ids = [
            ro.solve(ro.ClusterSizes(SKEWED), tracking=True).mlflow_run_id,
            ro.compare(Bowl(), [Mutator()], seeds=1, max_evaluations=20).mlflow_run_id,
        ]
        with ro.MLflowCallback() as callback:
            study = optuna.create_study()
            study.optimize(lambda trial: 1, n_trials=2, n_jobs=2, callbacks=[callback])
        assert mlflow.active_run().info.run_id == host.info.run_id
    nested = client.search_runs([experiment], f"tags.mlflow.parentRunId = '{host.info.run_id}'")
    assert {run.info.run_id for run in nested} == {*ids, callback.mlflow_run_id}
    assert not Path("mlruns").exists()


@pytest.mark.parametrize("is_new_process", [False, True])
def test_a_pickled_search_logs_its_last_front(project, is_new_process):
    with ro.MLflowCallback() as callback:
        algorithm = Mutator().setup(Bowl(), termination=("n_gen", 20), seed=1, callback=callback)
        algorithm.next()
        saved = pickle.dumps(algorithm)
    run_id = callback.mlflow_run_id
    early = algorithm.opt[0].F[0]
    if is_new_process:
        ro.tracking.callback._INSTANCES.clear()
    last = pickle.loads(saved).run().F[0]
    assert last == minimize(Bowl(), Mutator(), ("n_gen", 20), seed=1).F[0] < early
    client = local_client()
    (run,) = all_runs(client)
    assert (run.info.status, run.data.metrics["search/best_f0"]) == ("FINISHED", last)
    assert f"\n{last}," in Path(client.download_artifacts(run_id, "front.csv", ".")).read_text()


@pytest.mark.slow
def test_a_comparisons_own_row_has_its_leader_and_the_leaders_figures(project):
    algorithms = {"crawler": Mutator(step=1e-9), "walker": Mutator()}
    found = ro.compare(Bowl(), algorithms, seeds=1, max_evaluations=100)
    client = local_client()
    run = client.get_run(found.mlflow_run_id)
    assert run.data.tags["leader"] == "walker"
    assert run.data.metrics["search/best_f0"] == found.summary[1]["best_f0"]
    assert {run.info.run_name for run in all_runs(client)} == {
        "walker leads in the comparison on Bowl",
        "seed 1, crawler",
        "seed 1, walker",
    }
    assert {"fronts.png", "fronts.csv"} < artifact_names(client, found.mlflow_run_id)
    (view,) = (
        json.loads(text)["state"]
        for key, text in client.get_experiment(run.info.experiment_id).tags.items()
        if "sharedViewState" in key
    )
    assert {"tags.`leader`", "metrics.`search/best_f0`"} < set(json.loads(view)["selectedColumns"])
