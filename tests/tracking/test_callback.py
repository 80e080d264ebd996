import copy

import optuna
import pytest
from mlflow import MlflowClient
from pymoo.algorithms.soo.nonconvex.ga import GA
from pymoo.optimize import minimize

import reserve_opt as ro
import reserve_opt.optuna as roo
from tests.support import SKEWED, small_reserve


def logged(folder, callback):
    client = MlflowClient(f"sqlite:///{folder}/mlruns/mlflow.db")
    assert [file.path for file in client.list_artifacts(callback.mlflow_run_id)] == ["front.csv"]
    run = client.get_run(callback.mlflow_run_id)
    assert run.info.status == "FINISHED"
    return run.data.metrics


@pytest.mark.parametrize("algorithm", [GA(20), ro.SimulatedAnnealing()])
def test_with_pymoo(project, algorithm):
    callback = ro.MLflowCallback()
    result = minimize(
        ro.ClusterSizes(SKEWED), algorithm, ("n_eval", 200), seed=1, callback=callback
    )
    assert logged(project, callback) == {"search/best_cost": result.F[0], "evaluations": 200}


@pytest.mark.slow
def test_with_optuna(project):
    problem = small_reserve()
    study = optuna.create_study(directions=roo.directions(problem), sampler=roo.ExhaustiveSampler())
    with ro.MLflowCallback("reserves") as callback:
        study.optimize(roo.objective(problem), callbacks=[callback])
    assert logged(project, callback)["search/best_spillover"] == max(
        t.values[1] for t in study.trials
    )


def test_a_broken_store_warns_once_and_stops_nothing(folder):
    (folder / "mlruns").write_text("not a folder")
    with (
        pytest.warns(RuntimeWarning, match="not logged") as warned,
        ro.MLflowCallback() as callback,
    ):
        result = minimize(ro.ClusterSizes(SKEWED), ro.ThresholdSearch(), callback=callback)
    assert len(warned) == 1
    assert result.F[0] == pytest.approx(4.0021, rel=1e-3)


@pytest.mark.slow
def test_earlier_trials_count_and_each_search_gets_a_run(project):
    study = optuna.create_study()
    study.optimize(lambda trial: trial.number, n_trials=3)
    with ro.MLflowCallback() as callback:
        study.optimize(lambda trial: trial.number, n_trials=2, callbacks=[callback])
        first = copy.copy(callback)
        result = minimize(ro.ClusterSizes(SKEWED), GA(9, callback=callback), ("n_gen", 2), seed=1)
    assert logged(project, first)["search/best_f0"] == 0
    assert logged(project, callback)["search/best_cost"] == result.F[0]
