"""The question on the architecture page of version 0.1.0 still works everywhere."""

import runpy
from unittest import mock

import optuna
import pytest
from pymoo.algorithms.soo.nonconvex.ga import GA
from pymoo.optimize import minimize

import reserve_opt as ro
import reserve_opt.optuna as roo
from reserve_opt.problems import KINDS
from tests.support import ROOT, symmetric

# A cluster that fills the ring is uniform, so it persists from the saddle's density on.
MODEL, LEAST = symmetric(0.04), 2 * (0.25 - (1 / 16 - 0.04) ** 0.5)
STUDY = """
[problem]
kind = "least-density"
length = 60
[model]
sex_ratio = 0.5
female_mortality = 0.04
male_mortality = 0.04
"""


@pytest.fixture
def problem(folder):
    (folder / "toy.toml").write_text(STUDY)
    with mock.patch.dict(KINDS):
        runpy.run_path(str(ROOT / "tests" / "released" / "examples/0.1.0/architecture.py"))
        yield KINDS["least-density"](MODEL, length=60)


def test_under_pymoo_and_optuna(problem):
    searched = minimize(problem, GA(pop_size=20), ("n_eval", 600), seed=1)
    assert problem.decode(searched.X) == {"each_sex": pytest.approx(LEAST / 2, rel=0.01)}
    sampler = optuna.samplers.TPESampler(seed=1)
    study = optuna.create_study(directions=roo.directions(problem), sampler=sampler)
    study.optimize(roo.objective(problem), n_trials=80)
    assert LEAST <= study.best_value < 1.05 * LEAST


def test_in_a_run_and_a_comparison(problem):
    result = ro.run_study("toy.toml", overrides={"algorithm.max_evaluations": 3000})
    assert result.front[0].objectives == {"density": pytest.approx(LEAST, rel=0.005)}
    assert result.mlflow_run_id
    assert (result.directory / "front.png").exists()
    names = ["annealing", "de", "optuna-random"]
    compared = ro.compare("toy.toml", names, seeds=2, max_evaluations=100, tracking=False)
    assert [row["algorithm"] for row in compared.summary] == names
    assert all(LEAST <= run["best_density"] < 1.3 * LEAST for run in compared.runs)


def test_without_a_feasible_design_there_is_a_nearest_miss(problem):
    found = problem.confirm([[0.01], [0.09]])
    assert (found.front, found.nearest_miss.design) == ((), {"each_sex": 0.09})
    assert found.nearest_miss.status == "extinct"


def test_in_a_sweep_that_is_stopped_and_resumed(problem):
    grid = {"problem.length": [60, 59.9]}
    options = {"overrides": {"algorithm.max_evaluations": 3000}, "tracking": False}
    stopped = ro.sweep("toy.toml", grid, time_limit=1e-6, **options)
    assert stopped.interrupted
    table = ro.resume(stopped.directory).table
    assert [row["density"] for row in table] == pytest.approx([LEAST, LEAST], rel=0.005)
    assert list(table[0]) == [
        *("point", "problem.length", "status", "density", "each_sex", "margin", "message")
    ]
