import json

import pytest
from mlflow import MlflowClient

import reserve_opt as ro
from tests.support import CLUSTER_STUDY, RESERVE_STUDY


def run(folder, text=CLUSTER_STUDY):
    (folder / "study.toml").write_text(text)
    return ro.run_study(folder / "study.toml")


def local_client(folder):
    return MlflowClient(f"sqlite:///{folder}/mlruns/mlflow.db")


def test_a_run_is_logged_whole(folder):
    result = run(folder, RESERVE_STUDY)
    client = local_client(folder)
    logged = client.get_run(result.mlflow_run_id)
    assert logged.info.status == "FINISHED"
    assert logged.data.params["algorithm.seed"] == "1"
    assert logged.data.params["model.capacity"] == "0.35"
    assert logged.data.tags["version.reserve-opt"] == ro.__version__
    assert logged.data.metrics["best_spillover"] == result.front[0].objectives["spillover"]
    series = client.get_metric_history(result.mlflow_run_id, "search/hypervolume")
    assert [point.step for point in series] == [p["evaluations"] for p in result.convergence]
    artifacts = {artifact.path for artifact in client.list_artifacts(result.mlflow_run_id)}
    assert artifacts > {path.name for path in result.directory.iterdir()}
    assert next((folder / "mlruns").rglob("front.png"))
    saved = json.loads((result.directory / "front.json").read_text())
    assert saved["mlflow_run_id"] == result.mlflow_run_id


def test_a_deleted_experiment_gets_a_successor(folder):
    first = run(folder)
    client = local_client(folder)
    client.delete_experiment(client.get_run(first.mlflow_run_id).info.experiment_id)
    experiment = client.get_run(run(folder).mlflow_run_id).info.experiment_id
    assert client.get_experiment(experiment).name == "cluster-sizes 2"


def test_the_tracking_uri_is_honoured(folder, monkeypatch):
    uri = f"sqlite:///{folder}/mine.db"
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    run_id = run(folder).mlflow_run_id
    assert MlflowClient(uri).get_run(run_id).data.metrics["front_size"] == 1
    assert not (folder / "mlruns" / "mlflow.db").exists()


def test_a_broken_store_costs_no_result(folder):
    (folder / "mlruns").write_text("not a folder")
    with pytest.warns(RuntimeWarning, match="not logged"):
        result = run(folder)
    assert result.mlflow_run_id is None
    assert json.loads((result.directory / "front.json").read_text())["front"]
