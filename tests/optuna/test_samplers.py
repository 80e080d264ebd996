import itertools
import pickle

import numpy as np
import optuna
import pytest
from optuna.storages.journal import JournalFileBackend, JournalStorage

import reserve_opt.optuna as roo

POINTS = sorted(
    [("a", n, x) for n in range(1, 4) for x in (0, 0.5, 1)] + [("b", n) for n in (2, 4)] + [("c",)]
)


def conditional(trial):
    kind = trial.suggest_categorical("kind", ["a", "b", "c"])
    trial.suggest_int("constant", 7, 7)
    if kind == "a":
        return trial.suggest_int("n", 1, 3) + trial.suggest_float("x", 0, 1)
    return trial.suggest_int("even", 2, 4, step=2) if kind == "b" else 0


def visited(study):
    trials = study.get_trials(states=[optuna.trial.TrialState.COMPLETE])
    return sorted(tuple(v for k, v in t.params.items() if k != "constant") for t in trials)


def mixed(trial):
    x, n = trial.suggest_float("x", 1e-3, 1e3, log=True), trial.suggest_int("n", -20, 20)
    trial.set_constraint("n is at least 3", 3 - n)
    return -(np.log(x / 5) ** 2) - n**2 - (trial.suggest_categorical("c", "pqrs") != "r")


@pytest.mark.parametrize("seed", [None, 1])
@pytest.mark.parametrize("n_jobs", [1, 3])
def test_optimize_visits_every_point_once_and_stops(seed, n_jobs):
    study = optuna.create_study(sampler=roo.ExhaustiveSampler(seed=seed, grid_points=3))
    study.optimize(conditional, n_jobs=n_jobs)
    # A thread that starts as the last point is being taken can only repeat one.
    assert (visited(study) if n_jobs == 1 else sorted(set(visited(study)))) == POINTS


@pytest.mark.parametrize("batch", [1, 5])
def test_ask_and_tell_visits_every_point_once_and_ends(batch):
    study = optuna.create_study(sampler=roo.ExhaustiveSampler(seed=2, grid_points=3))
    while not study.sampler.is_exhausted(study):
        told = []
        while len(told) < batch and not study.sampler.is_exhausted(study):
            trial = study.ask()
            told.append((trial, conditional(trial)))
        for trial, value in told:
            study.tell(trial, value)
    assert visited(study) == POINTS
    with pytest.warns(UserWarning, match="repeats"):
        conditional(study.ask())


def test_enumeration_resumes_and_repeats_only_what_was_interrupted(folder):
    def load():
        sampler = roo.ExhaustiveSampler(seed=1, grid_points=3)
        return optuna.create_study(
            storage="sqlite:///s.db", study_name="s", sampler=sampler, load_if_exists=True
        )

    first = load()
    first.enqueue_trial({"kind": "b", "even": 4})
    first.optimize(conditional, n_trials=5)
    conditional(first.ask())  # Never told, as if its process had been killed.
    second = load()
    second.optimize(conditional)
    assert visited(second) == POINTS


def test_workers_that_take_turns_share_the_points():
    storage = optuna.storages.InMemoryStorage()
    optuna.create_study(storage=storage, study_name="s")
    workers = [
        optuna.load_study(
            storage=storage, study_name="s", sampler=roo.ExhaustiveSampler(grid_points=3)
        )
        for _ in range(2)
    ]
    for worker in itertools.islice(itertools.cycle(workers), len(POINTS)):
        worker.optimize(conditional, n_trials=1)
    assert visited(workers[0]) == POINTS


def test_a_space_of_one_point_ends():
    study = optuna.create_study(sampler=roo.ExhaustiveSampler())
    study.optimize(lambda trial: trial.suggest_int("n", 1, 1), n_trials=5)
    assert len(study.trials) == 1


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_annealing_solves_a_mixed_constrained_problem(seed):
    study = optuna.create_study(direction="maximize", sampler=roo.AnnealingSampler(seed=seed))
    study.optimize(mixed, n_trials=500)
    assert study.best_params == {"x": pytest.approx(5, rel=0.05), "n": 3, "c": "r"}


@pytest.mark.slow
def test_annealing_goes_on_from_a_storage_or_a_pickle_as_if_unbroken(folder):
    def run(*stages, storage=None):
        sampler = roo.AnnealingSampler(seed=1)
        for trials in stages:
            study = optuna.create_study(
                storage=storage,
                study_name="s",
                direction="maximize",
                sampler=sampler,
                load_if_exists=True,
            )
            study.optimize(mixed, n_trials=trials)
            sampler = roo.AnnealingSampler(seed=1)
        return study

    unbroken = [trial.params for trial in run(70).trials]
    journal = JournalStorage(JournalFileBackend("journal"))
    assert [trial.params for trial in run(45, 25, storage=journal).trials] == unbroken
    copy = pickle.loads(pickle.dumps(run(45)))
    copy.optimize(mixed, n_trials=25)
    assert [trial.params for trial in copy.trials] == unbroken


def test_no_point_hides_behind_an_interrupt_or_an_odd_trial():
    def objective(trial):
        x = trial.suggest_int("x", 0, 2)
        if trial.number == 2:
            raise KeyboardInterrupt
        return x + trial.suggest_float("y", 0, 1)

    sampler = roo.ExhaustiveSampler(grid_points=2)
    for _ in range(2):  # The second study has the first one's name.
        study = optuna.create_study(study_name="s", sampler=sampler)
        study.enqueue_trial({"y": 0.123})
        study.enqueue_trial({"x": 1, "y": 1.0})
        with pytest.raises(KeyboardInterrupt):
            study.optimize(objective)
        study.optimize(objective)
        assert visited(study) == sorted([(0, 0.123), *itertools.product(range(3), (0, 1))])


@pytest.mark.parametrize("seed", [None, 1])
def test_samplers_on_one_storage_share_an_enumeration(seed):
    """Each stands for a process. Their trials overlap, and so do their suggestions."""
    storage = optuna.storages.InMemoryStorage()
    shared = {"storage": storage, "study_name": "s", "load_if_exists": True}
    studies = [
        optuna.create_study(sampler=roo.ExhaustiveSampler(seed=seed), **shared) for _ in range(3)
    ]
    while working := [study for study in studies if not study.sampler.is_exhausted(study)]:
        trials = [study.ask() for study in working]
        for name, size in (("row", 6), ("column", 10)):
            for trial in trials:
                trial.suggest_int(name, 1, size)
        for trial in trials:
            trial.study.tell(trial, 0)
    points = visited(studies[0])
    assert len(set(points)) == 60
    assert len(points) <= 60 + len(studies)
