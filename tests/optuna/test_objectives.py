import json

import numpy as np
import optuna
import pytest
from optuna.storages.journal import JournalFileBackend, JournalStorage
from pymoo.optimize import minimize

import reserve_opt as ro
import reserve_opt.optuna as roo
from tests.support import CLUSTER_STUDY, SKEWED, small_reserve

SAMPLERS = [
    optuna.samplers.TPESampler,
    optuna.samplers.NSGAIISampler,
    roo.AnnealingSampler,
    lambda seed: roo.ExhaustiveSampler(seed=seed, grid_points=2),
]


def new_study(problem, sampler, storage=None):
    return optuna.create_study(directions=roo.directions(problem), sampler=sampler, storage=storage)


@pytest.fixture
def journal(tmp_path):
    return JournalStorage(JournalFileBackend(str(tmp_path / "journal")))


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize(
    "make",
    [
        lambda: ro.ClusterSizes(SKEWED, objectives=["females", "males"]),
        lambda: ro.ReleaseShape(SKEWED, objectives=["cost", "restoration_time"]),
        lambda: small_reserve(min_growth_share=0.9),
    ],
)
def test_every_problem_runs_and_its_best_trials_are_feasible(make, sampler):
    problem = make()
    study, objective = new_study(problem, sampler(seed=1)), roo.objective(problem)
    study.optimize(objective, n_trials=60)
    assert any(max(trial.constraints.values()) > 0 for trial in study.trials)
    assert study.best_trials
    for trial in study.best_trials:
        F, G = problem.evaluate(objective.variables(trial.params))
        assert (F * problem.signs).tolist() == trial.values
        assert min(trial.values) >= 0
        assert G.max() <= 0
        assert list(trial.constraints) == list(problem.constraints)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [optuna.samplers.TPESampler, roo.AnnealingSampler])
def test_cluster_sizes_in_500_trials(sampler):
    problem = ro.ClusterSizes(SKEWED)
    study = new_study(problem, sampler(seed=1))
    study.optimize(roo.objective(problem), n_trials=500)
    assert 4.0021 < study.best_value < 1.03 * 4.0021
    assert study.best_trial.user_attrs["design"]["male_length"] == study.best_params["male_length"]


@pytest.mark.parametrize("batched", [False, True])
def test_enumeration_visits_each_reserve_once(batched):
    problem = small_reserve()
    study = new_study(problem, roo.ExhaustiveSampler())
    if batched:
        roo.optimize(study, problem, 1000)
    else:
        study.optimize(roo.objective(problem))
    assert len(study.trials) == problem.simulations == 45
    front = -minimize(problem, ro.Exhaustive()).F
    assert sorted(trial.values for trial in study.best_trials) == sorted(front.tolist())


def test_every_trial_of_a_subset_is_a_valid_design():
    problem = small_reserve(size=9)
    objective = roo.objective(problem)
    X = objective.variables([dict.fromkeys(objective.search_space, value) for value in range(4)])
    assert (np.diff(X, axis=1) > 0).all()


def test_the_batched_driver_makes_one_call_a_batch():
    problem, sizes, told = ro.ClusterSizes(SKEWED), [], []
    problem.callback = lambda X, _: sizes.append(len(X))
    study = new_study(problem, roo.AnnealingSampler(seed=1))
    roo.optimize(study, problem, 40, callbacks=[lambda _, trial: told.append(trial.number)])
    assert (sizes, told) == ([16, 16, 8], list(range(40)))
    roo.optimize(study, problem, 99, callbacks=[optuna.study.MaxTrialsCallback(50)])
    assert len(study.trials) == 56


def test_the_optunahub_methods_simulate_once():
    problem, params = ro.ClusterSizes(SKEWED), {"female_length": 12, "male_length": 3}
    objective = roo.objective(problem)
    assert list(objective.search_space) == list(params)
    assert objective.evaluate(params) == pytest.approx([4.2])
    assert objective.evaluate_constraints(params)[0] < 0
    assert problem.simulations == 1


def test_wrong_directions_are_refused():
    with pytest.raises(ro.InputError, match=r"roo\.directions"):
        optuna.create_study(direction="maximize").optimize(
            roo.objective(ro.ClusterSizes(SKEWED)), 1
        )


@pytest.mark.slow
def test_a_study_file_can_keep_its_trials_in_a_storage(folder):
    (folder / "study.toml").write_text(CLUSTER_STUDY)
    algorithm = {"name": "optuna-tpe", "storage": "sqlite:///trials.db", "max_evaluations": 20}
    result = ro.run_study("study.toml", overrides={"algorithm": algorithm}, tracking=False)
    stored = optuna.load_study(study_name=None, storage="sqlite:///trials.db")
    assert (len(stored.trials), stored.metric_names) == (20, ["cost"])
    assert stored.best_value == result.front[0].objectives["cost"]


@pytest.mark.parametrize("sampler", [optuna.samplers.RandomSampler, roo.ExhaustiveSampler])
def test_an_objective_takes_a_fixed_trial_and_the_best_one(sampler):
    problem = small_reserve(objectives=["spillover"])
    objective = roo.objective(problem)
    study = new_study(problem, sampler(seed=1))
    study.optimize(objective, n_trials=5)
    fixed = optuna.trial.FixedTrial(study.best_params)
    assert objective(fixed) == objective(study.best_trial) == study.best_value
    assert fixed.user_attrs["design"] == study.best_trial.user_attrs["design"]


def in_the_dashboard(journal, objectives, **options):
    """A study of clusters, and what the dashboard's server says of it."""
    from optuna_dashboard import wsgi

    problem = ro.ClusterSizes(SKEWED, objectives=objectives)
    study = new_study(problem, optuna.samplers.RandomSampler(seed=1), journal)
    study.optimize(roo.objective(problem, **options), n_trials=20)
    request = {"REQUEST_METHOD": "GET", "PATH_INFO": "/api/studies/0"}
    return study, json.loads(b"".join(wsgi(journal)(request, lambda *_: None)))


@pytest.mark.slow
@pytest.mark.parametrize("objectives", [["cost"], ["females", "males"]])
def test_the_dashboards_best_trials_are_feasible(objectives, journal):
    study, shown = in_the_dashboard(journal, objectives)
    best = [trial["number"] for trial in shown["best_trials"]]
    assert best == [trial.number for trial in study.best_trials]
    assert max(max(study.trials[number].constraints.values()) for number in best) <= 0


@pytest.mark.slow
@pytest.mark.parametrize(("objectives", "worst"), [(["cost"], None), (["females", "males"], False)])
def test_the_dashboard_sees_the_constraints(objectives, worst, journal):
    study, shown = in_the_dashboard(journal, objectives, worst_if_infeasible=worst)
    extinct = [max(trial.constraints.values()) > 0 for trial in study.trials]
    assert [max(trial["constraints"], default=0) > 0 for trial in shown["trials"]] == extinct
    assert any(extinct)


@pytest.mark.parametrize("objectives", [["cost"], ["females", "males"]])
@pytest.mark.parametrize(
    "sampler",
    [
        optuna.samplers.TPESampler,
        lambda seed: optuna.samplers.NSGAIISampler(population_size=6, seed=seed),
        roo.AnnealingSampler,
    ],
)
def test_the_worst_values_of_a_stored_study_change_no_trial(sampler, objectives, journal):
    problem = ro.ClusterSizes(SKEWED, objectives=objectives)
    plain, stored = (new_study(problem, sampler(seed=1), each) for each in (None, journal))
    for study in (plain, stored):
        study.optimize(roo.objective(problem), n_trials=28)
    assert any(np.isinf(trial.values).all() for trial in stored.trials)
    assert [(trial.params, trial.values) for trial in plain.trials] == [
        (each.params, each.user_attrs.get("real_values", each.values)) for each in stored.trials
    ]


@pytest.mark.parametrize("is_worst", [False, True])
def test_the_worst_values_can_be_asked_for_or_declined(is_worst, journal):
    problem = ro.ClusterSizes(SKEWED)
    study = new_study(problem, optuna.samplers.RandomSampler(seed=1), None if is_worst else journal)
    roo.optimize(study, problem, 12, worst_if_infeasible=is_worst)
    assert any(np.isinf(trial.value) for trial in study.trials) == is_worst
