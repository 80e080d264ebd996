"""A subclass's `score` and `score_carefully` are obeyed on every built-in question."""

import dataclasses
import itertools

import numpy as np
import optuna
import pytest

import reserve_opt as ro
import reserve_opt.optuna as roo
from reserve_opt.algorithms.names import algorithm_class, default_algorithm
from reserve_opt.problems.hooks import objectives_without_simulation
from tests.problems.subclasses import (
    FEE,
    QUESTIONS,
    RING,
    BothFees,
    CarefulFee,
    Fee,
    numbers,
    scoring,
    with_fee,
)
from tests.support import HABITAT, SKEWED, SPECIES

pytestmark = pytest.mark.filterwarnings("ignore::reserve_opt.AccuracyWarning")
every_question = pytest.mark.parametrize("question", QUESTIONS.values(), ids=QUESTIONS)
CLUSTERS, RESERVE, WHOLE = (QUESTIONS[name] for name in ("clusters", "reserve", "whole"))


def own_cost(solution):
    """At the default prices. Every reserve here has two units."""
    values = numbers(solution)
    return values["females"] + values["males"] if "females" in values else 2


@pytest.mark.slow
def test_a_fee_is_added_to_the_confirmed_optimum():
    result = ro.solve(type("Mine", (Fee, ro.ClusterSizes), {})(SKEWED))
    (best,) = result.front
    assert best.objectives["cost"] == pytest.approx(104.003, abs=1e-3)
    assert (best.status, best.confirmed, result.warnings) == ("persists", True, ())
    assert "Fee.score, built on the confirmed numbers of ClusterSizes" in result.notes[0]


@every_question
def test_score_carefully_gives_the_confirmed_numbers(question):
    problem = question.make()
    (confirmed,) = problem.confirm(question.x).front
    values, _ = problem.score_carefully(question.x[None])
    errors = {f"{name}_error": error for name, error in confirmed.numerical_error.items()}
    assert {name: each[0] for name, each in values.items()} == numbers(confirmed) | errors


@every_question
def test_a_change_applies_once_and_to_the_confirmed_numbers(question):
    (plain,) = question.make().confirm(question.x).front
    for mixins, fees in {(Fee,): 1, (CarefulFee,): 1, (BothFees,): 1, (CarefulFee, Fee): 2}.items():
        (own,) = question.make(*mixins).confirm(question.x).front
        assert own.objectives == {"cost": plain.objectives["cost"] + fees * FEE}
        assert (own.measures, own.status, own.design) == (
            plain.measures,
            plain.status,
            plain.design,
        )
        assert own.confirmed
        assert own.numerical_error == {
            k: v for k, v in plain.numerical_error.items() if k != "cost"
        }


@pytest.mark.slow
@every_question
@pytest.mark.parametrize("mixin", [Fee, CarefulFee])
def test_in_solve_compare_and_optuna(question, mixin, folder, monkeypatch):
    monkeypatch.setattr("reserve_opt.studies.compare.conclusion.write_report", lambda *_: None)
    problem = question.make(mixin)
    result = ro.solve(problem, max_evaluations=60)
    rule = result.rule_of_thumb
    for solution in [*result.shown, *([rule.solution] if rule else [])]:
        assert solution.objectives["cost"] == pytest.approx(own_cost(solution) + FEE)
    assert any(f"{mixin.__name__}.score" in note for note in result.notes)

    options = {"seeds": 1, "max_evaluations": 24, "tracking": False}
    (run,) = ro.compare(problem, ["annealing"], **options).runs
    assert FEE < run["best_cost"] < np.inf

    objective = roo.objective(problem)
    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(1))
    study.optimize(objective, n_trials=3)
    X = objective.variables([trial.params for trial in study.trials])
    plain = question.make().evaluate(X)[0].ravel()
    assert [trial.value for trial in study.trials] == pytest.approx(plain + FEE * (mixin is Fee))
    (confirmed,) = problem.confirm(X[0]).shown
    assert confirmed.objectives["cost"] == pytest.approx(own_cost(confirmed) + FEE)


@every_question
def test_a_subclass_adds_to_what_confirm_front_finds(question):
    class Noted:
        def confirm_front(self, X, progress):
            return dataclasses.replace(super().confirm_front(X, progress), notes=("Seen.",))

    (plain,) = question.make().confirm(question.x).front
    found = question.make(Noted, Fee).confirm(question.x)
    assert found.front[0].objectives == {"cost": plain.objectives["cost"] + FEE}
    assert found.notes == ("Seen.",)


@every_question
def test_in_haste(question):
    (plain,) = question.make().confirm_in_haste(question.x[None]).front
    (own,) = question.make(Fee).confirm_in_haste(question.x[None]).front
    assert own.objectives == {"cost": plain.objectives["cost"] + FEE}
    assert (own.confirmed, own.measures) == (plain.confirmed, plain.measures)


@pytest.mark.parametrize("objective", ["cost", "growth", "spillover"])
def test_a_changed_ranking_decides_the_reserve(objective):
    sign = 1 if objective == "cost" else -1
    for wanted in ([0, 5], [2, 3]):

        def change(X, values, constraints, wanted=wanted):
            penalty = 50 * (wanted != X).any(axis=1)
            return {**values, objective: values[objective] + sign * penalty}, constraints

        problem = RESERVE.make(scoring(change), objectives=[objective])
        result = ro.solve(problem)
        assert [each.design for each in result.front] == [problem.decode(wanted)]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["expected", "whole"])
def test_a_changed_ranking_decides_the_site(name):
    def change(X, values, constraints):
        return {**values, "cost": values["cost"] + 1000 * (X[:, 1] > 3)}, constraints

    plain = ro.solve(QUESTIONS[name].make(), max_evaluations=300).front[0]
    assert plain.design["releases"][0]["column"] > 3
    (best,) = ro.solve(QUESTIONS[name].make(scoring(change)), max_evaluations=300).front
    assert best.design["releases"][0]["column"] <= 3
    assert best.objectives["cost"] == pytest.approx(own_cost(best))


@pytest.mark.slow
def test_an_added_constraint_binds():
    def change(X, values, persists):
        return values, {"persists": persists, "males": values["males"] - 1.2}

    problem = CLUSTERS.make(scoring(change, CONSTRAINTS=("persists", "males")))
    (best,) = ro.solve(problem, max_evaluations=1500).front
    assert 1.15 < best.measures["males"] <= 1.2
    assert best.objectives["cost"] > 4.05
    found = problem.confirm(CLUSTERS.x)
    assert (found.front, found.nearest_miss.status) == ((), "infeasible")


def test_a_release_that_fails_narrowly_is_enlarged_within_the_subclasses_cap():
    fails, persists = 4.0, 12.0
    for _ in range(10):
        middle = (fails + persists) / 2
        _, G = CLUSTERS.make().score_carefully(np.array([[middle, 4.0]]))
        fails, persists = (middle, persists) if G[0] > 0 else (fails, middle)

    class Capped(ro.ClusterSizes):
        CONSTRAINTS = ("persists", "cap")

        def score(self, X):
            values, persists = super().score(X)
            return values, {"persists": persists - 0.01, "cap": X[:, 1] - 4}

        def score_carefully(self, X):
            values, persists = super().score_carefully(X)
            return values, {"persists": persists, "cap": X[:, 1] - 4}

    (best,) = Capped(RING).confirm([fails, 4.0]).front
    assert best.design["male_length"] == 4
    assert fails < best.design["female_length"] < 1.01 * fails


@every_question
def test_an_added_objective_constraint_and_measure(question):
    def change(X, values, constraints):
        columns = constraints.values() if isinstance(constraints, dict) else [constraints]
        G = np.column_stack([*columns, X.sum(axis=1) - question.x.sum() - 0.5])
        return {**values, "effort": X.sum(axis=1), "twice": 2 * values["cost"]}, G

    kind = question.kind
    mixin = scoring(
        change,
        OBJECTIVES={**kind.OBJECTIVES, "effort": "maximize"},
        CONSTRAINTS=(*kind.CONSTRAINTS, "workload"),
    )
    larger = question.x + np.eye(len(question.x))[-1]
    found = question.make(mixin, objectives=["effort"]).confirm([question.x, larger])
    (best,) = found.front
    assert best.objectives == {"effort": question.x.sum()}
    assert best.measures["twice"] == 2 * best.measures["cost"]
    assert "changed or added effort, twice" in found.notes[1]


@pytest.mark.parametrize(
    ("name", "settings", "algorithm"),
    [
        ("clusters", {}, "threshold"),
        ("shape", {}, "gradient"),
        ("reserve", {}, "milp"),
        ("reserve", {"objectives": ["spillover"]}, "parallel-moves"),
        ("expected", {}, "site-search"),
        ("whole", {}, "racing"),
    ],
)
def test_a_search_that_would_ignore_score_says_so(name, settings, algorithm):
    problem = QUESTIONS[name].make(Fee, **settings)
    assert default_algorithm(problem, 5) == "annealing"
    with pytest.raises(ro.InputError, match=r"would ignore \w+\.score"):
        ro.solve(problem, algorithm_class(algorithm)())


def test_an_inherited_short_cut_is_not_used_and_an_overridden_one_is():
    class Quick(Fee):
        def score_without_simulation(self, X):
            return with_fee((super().score_without_simulation(X), None))[0]

    X = CLUSTERS.x[None]
    assert objectives_without_simulation(CLUSTERS.make(Fee), X) is None
    problem = CLUSTERS.make(Quick)
    assert objectives_without_simulation(problem, X) == problem.evaluate(X)[0]
    (best,) = ro.solve(problem, ro.ThresholdSearch(tolerance=1e-4)).front
    assert best.objectives["cost"] == pytest.approx(104, abs=0.1)


def test_there_is_no_gradient_of_an_overridden_score():
    with pytest.raises(ro.InputError, match="no known gradient"):
        QUESTIONS["shape"].make(Fee).worth(QUESTIONS["shape"].x)


def test_nothing_is_proven_of_an_overridden_careful_score():
    assert ro.solve(RESERVE.make(), ro.IntegerProgram()).gap == 0
    result = ro.solve(RESERVE.make(CarefulFee), ro.IntegerProgram())
    assert result.gap is None
    assert not any("best possible" in note for note in result.notes)
    assert any("Make the same change in score" in warning for warning in result.warnings)


def test_a_careful_score_chooses_among_the_runners_up():
    class Dislike:
        def score_carefully(self, X):
            values, constraints = super().score_carefully(X)
            return {**values, "growth": -values["growth"]}, constraints

    pairs = list(itertools.combinations(range(6), 2))
    growth = np.sort(-RESERVE.make(objectives=["growth"]).evaluate(np.array(pairs))[0].ravel())
    (best,) = ro.solve(RESERVE.make(Dislike, objectives=["growth"])).front
    assert best.objectives["growth"] == pytest.approx(-growth[-10])


def test_a_score_that_never_asks_the_parent_is_not_confirmed():
    class Guess(ro.ClusterSizes):
        def score(self, X):
            return {"cost": X.sum(axis=1)}, 3 - X.min(axis=1)

    found = Guess(RING).confirm([[3, 3], [4, 4]])
    assert [(each.objectives, each.confirmed) for each in found.front] == [({"cost": 6}, False)]
    assert "not confirmed" in found.warnings[0]


def test_a_score_may_change_the_designs_and_name_its_parent():
    class Halved(ro.ClusterSizes):
        def score(self, X):
            return ro.ClusterSizes.score(self, X / 2)

    (plain,) = CLUSTERS.make().confirm(CLUSTERS.x).front
    (own,) = Halved(RING).confirm(2 * CLUSTERS.x).front
    assert (numbers(own), own.confirmed) == (numbers(plain), True)


def test_a_changed_value_loses_its_error_and_its_interval():
    def halved(name):
        return scoring(lambda X, values, G: ({**values, name: values[name] / 2}, G))

    (reserve,) = (
        RESERVE.make(halved("spillover"), objectives=["spillover"]).confirm(RESERVE.x).front
    )
    assert list(reserve.numerical_error) == ["recovered_area"]
    problem = WHOLE.make(halved("chance"))
    (plan,) = problem.confirm(WHOLE.x).front
    assert "chance_low" not in plan.measures
    assert problem.table_row(plan)["chance"] == f"{plan.measures['chance']:.3f}"


def test_the_reported_replicates_choose_nothing():
    asked = []

    class Watched:
        def score_carefully(self, X):
            values, constraints = super().score_carefully(X)
            asked.extend(values["seed_of_replicates"])
            return values, constraints

    X = [[5, 5, females, 20] for females in (10, 20, 30, 40)]
    (best,) = WHOLE.make(Watched).confirm(X).front
    assert len(asked) == len(X) + 1
    assert asked.count(best.measures["seed_of_replicates"]) == 1


def test_an_inherited_careful_score_that_lacks_the_change_is_warned_of():
    class Paddock(ro.DesignProblem):
        SPACE = ro.Box([1], [5])
        OBJECTIVES = {"cost": "minimize"}  # noqa: RUF012
        CONSTRAINTS = ("size",)

        def score(self, X):
            return {"cost": X[:, 0]}, 2 - X[:, 0]

        def score_carefully(self, X):
            return Paddock.score(self, X)

    stricter = scoring(lambda X, values, G: (values, G + 0.1))
    assert type("Mine", (stricter, Paddock), {})().confirm([3]).warnings == ()
    for found in (
        type("Mine", (Fee, Paddock), {})().confirm([3]),
        CLUSTERS.make(Fee, CarefulFee).confirm(CLUSTERS.x),
    ):
        assert "Fee.score changes an objective, and the reported numbers lack" in found.warnings[0]


@pytest.mark.slow
def test_an_undecided_release_does_not_pass_for_a_subclass():
    class Same(ro.ClusterSizes):
        def score(self, X):
            return super().score(X)

    problem = Same(ro.TwoSexModel(sex_ratio=0.5, female_mortality=0.04, male_mortality=0.04))
    problem._max_time = 20
    found = problem.confirm([[5.7, 5.7]])
    assert (found.front, found.nearest_miss.status) == ((), "undecided")


def test_a_plan_is_drawn_though_a_subclass_gives_none_of_our_numbers():
    class Rule(ro.Reintroduction):
        def score(self, X):
            return {"females": X[:, 2]}, {"success": 10 - X[:, 2]}

    problem = Rule(SPECIES, HABITAT, target=25, horizon=10, objectives=["females"])
    assert "designs" in problem.figures(problem.confirm([[7, 8, 20, 8]]))
