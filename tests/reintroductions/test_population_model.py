"""A population model that shared code has never heard of is searched, evaluated and resumed."""

from dataclasses import replace
from pathlib import Path
from unittest import mock

import pytest
from scipy.stats import binom

import reserve_opt as ro
from reserve_opt.problems.inputs import Inputs
from reserve_opt.problems.kinds import KINDS
from tests.reintroductions.toy_model import FrogsInPonds
from tests.studies.breaking import essence, save_eagerly, stop_after

SETTLING = (0.3, 0.8, 0.9)
STUDY = f"""
[problem]
kind = "frogs"
target = 12
horizon = 1
objectives = ["cost"]
min_chance = 0.8
replicates = 1000
search_replicates = 100
[model]
young = 3
[habitat]
settling = {list(SETTLING)}
fees = [0, 0, 9]
"""
# At site 1, 6 females and 2 males succeed with 0.865, and no cheaper plan reaches 0.8.
LEAST_COST = 8


class Frogs(ro.Reintroduction):
    POPULATION_MODELS = {dict: FrogsInPonds}  # noqa: RUF012

    @classmethod
    def read_tables(cls, tables, folder):
        return Inputs([tables["model"], tables["habitat"]], tables)


@pytest.fixture(autouse=True)
def study(folder, monkeypatch):
    Path("study.toml").write_text(STUDY)
    save_eagerly(monkeypatch)
    with mock.patch.dict(KINDS, frogs=Frogs):
        yield


def run(overrides=None, **options):
    return ro.run_study("study.toml", overrides=overrides, tracking=False, **options)


def exact_chance(solution):
    (release,) = solution.design["releases"]
    settling = SETTLING[release["site"]]
    return binom.sf(3, release["females"], settling) * binom.sf(0, release["males"], settling)


@pytest.mark.parametrize(
    ("algorithm", "excess"),
    [
        ({"name": "racing"}, 0),
        ({"name": "nsga2", "pop_size": 20, "max_evaluations": 300}, 1),
        pytest.param({"name": "optuna-tpe", "max_evaluations": 60}, 2, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_each_search_finds_the_pond_and_about_the_least_cost(algorithm, excess):
    result = run({"algorithm": algorithm})
    (best,) = result.front
    assert best.design["releases"][0]["site"] == 1
    assert LEAST_COST <= best.objectives["cost"] <= LEAST_COST + excess
    assert best.measures["chance"] == pytest.approx(exact_chance(best), abs=0.04)
    assert result.rule_of_thumb.solution.design["releases"][0]["site"] == 2
    assert Frogs.table_row(best)["releases [site]"].endswith("M at [1]")
    assert Frogs.table_row(replace(best, design={"releases": []}))["releases [site]"] == "none"


def test_racing_is_the_default_and_finds_a_front():
    result = run({"problem.objectives": ["cost", "chance"], "problem.min_chance": None})
    assert len(result.front) >= 4
    for each in result.front:
        assert each.objectives["chance"] == pytest.approx(exact_chance(each), abs=0.06)


def test_a_given_plan_is_evaluated_and_held_to_the_limits():
    Path("plan.csv").write_text("site,time,females,males\n2,0,5,1\n")
    found = ro.evaluate_plan("study.toml", "plan.csv", overrides={"problem.budget": 12}, out="out")
    (solution,) = found.shown
    assert solution.measures["chance"] == pytest.approx(exact_chance(solution), abs=0.04)
    assert found.broken_limits == ("The plan costs 15, and budget = 12.",)


@pytest.mark.filterwarnings("ignore::reserve_opt.AccuracyWarning")
def test_a_stopped_study_resumes_to_the_same_result():
    assert run(out="stopped", **stop_after(3)).status == "stopped-early"
    assert essence(ro.resume("stopped", tracking=False)) == essence(run())
