"""What a question may return from its hooks, and what it is told if it returns something else."""

import csv
from dataclasses import dataclass, field
from pathlib import Path
from unittest import mock

import numpy as np
import optuna
import pytest

import reserve_opt as ro
import reserve_opt.optuna as roo
from reserve_opt.algorithms.names import algorithm_class, fitting_algorithms
from reserve_opt.problems.hooks import objectives_without_simulation
from reserve_opt.problems.inputs import study_template
from reserve_opt.problems.kinds import KINDS
from reserve_opt.studies.preview import preview
from reserve_opt.studies.study_file import load_study

pytestmark = pytest.mark.filterwarnings("ignore::reserve_opt.AccuracyWarning")

X = np.array([[0.2, 0.9], [0.5, 0.5], [0.7, 0.1]])


def question(**hooks):
    """By default, the greatest sum of two numbers from 0 to 1."""
    usual = {
        "SPACE": ro.Box([0, 0], [1, 1]),
        "OBJECTIVES": {"sum": "maximize"},
        "score": lambda _, X: X.sum(axis=1),
    }
    return type("Mine", (ro.DesignProblem,), usual | hooks)


@pytest.fixture
def study(folder):
    """Writes a study of this question, and gives its path."""

    def write(kind, text=""):
        KINDS["mine"] = kind
        Path("study.toml").write_text(f'[problem]\nkind = "mine"\n{text}')
        return Path("study.toml")

    with mock.patch.dict(KINDS):
        yield write


def run(path, **options):
    grid = {"algorithm": {"name": "exhaustive", "grid_points": 3, "batch_size": 3}}
    return ro.run_study(path, overrides=grid, tracking=False, **options)


@pytest.mark.parametrize(
    "score",
    [
        lambda _, X: (X, X[:, 0] - 0.6),
        lambda _, X: (X.tolist(), X[:, :1] - 0.6),
        lambda _, X: ({"b": X[:, 1], "other": X[:, 1], "a": X[:, 0]}, {"g": X[:, 0] - 0.6}),
    ],
)
@pytest.mark.parametrize("remembers", [True, False])
def test_arrays_and_dictionaries_mean_the_same(score, remembers):
    ways = {"a": "minimize", "b": "maximize"}
    problem = question(
        score=score, OBJECTIVES=ways, CONSTRAINTS=["g"], REMEMBERS_SCORES=remembers
    )()
    F, G = problem.evaluate(X)
    assert np.array_equal(F, X * [1, -1])
    assert np.array_equal(G, X[:, :1] - 0.6)
    (best,) = problem.confirm(X).front
    assert (best.objectives, best.status) == ({"a": 0.2, "b": 0.9}, "feasible")
    assert problem.confirm(X[2]).nearest_miss.status == "infeasible"


@pytest.mark.parametrize(
    ("hooks", "message"),
    [
        ({"score": lambda _, X: X}, r"Mine.score returned the shape \(3, 2\) for sum"),
        ({"score": lambda _, X: 1.0}, r"Mine.score returned the shape \(\)"),
        ({"score": lambda _, X: {"sum": X[0]}}, r"Mine.score returned the shape \(2,\)"),
        ({"score": lambda _, X: {"total": X[:, 0]}}, "Mine.score returned no sum"),
        ({"score": lambda _, X: None}, "Mine.score returned None"),
        ({"score": lambda _, X: ["a"] * 3}, "Mine.score returned must be an array"),
        ({"score": lambda _, X: [0, np.nan, 0]}, "Mine.score returned NaN as sum"),
        ({"score": lambda _, X: (X[:, 0], X[:, 1])}, "Mine.score returned a tuple of 2"),
        ({"CONSTRAINTS": ["g"]}, "Mine.score returned no constraints"),
        (
            {"CONSTRAINTS": ["g"], "score": lambda _, X: (X[:, 0], X[:, 1] * np.nan)},
            "Mine.score returned NaN as g",
        ),
        (
            {"CONSTRAINTS": ["g"], "score": lambda _, X: (X[:, 0], {"g": X[:, 0], "h": X[:, 0]})},
            "Mine.score returned the constraint 'h'",
        ),
        ({"score_carefully": lambda _, X: X}, "Mine.score_carefully returned the shape"),
        (
            {"score_carefully": lambda _, X: {"sum": X[:, 0], "more": X[:, 0] * np.nan}},
            "Mine.score_carefully returned NaN as more",
        ),
        (
            {"score_carefully": lambda _, X: {"sum": X[:, 0], "margin": X[:, 0]}},
            "Mine.score_carefully returned a value named 'margin'",
        ),
        ({"score_without_simulation": lambda _, X: X}, "Mine.score_without_simulation returned"),
        ({"confirm_front": lambda *_: []}, "Mine.confirm_front .* must return a Confirmation"),
        ({"describe": lambda _, x: x}, "Mine.describe .* must return a dictionary"),
        ({"describe": lambda _, x: {"x": x * np.nan}}, "Mine.describe .* no NaN"),
        ({"cautions": lambda _: "One text."}, "Mine.cautions .* a list"),
        ({"OBJECTIVES": {"sum": "minimise"}}, "Mine.OBJECTIVES"),
        ({"CONSTRAINTS": "fence"}, "constraints of Mine"),
        ({"SPACE": None}, "space of Mine"),
        ({"score": ro.DesignProblem.score}, r"give it a method score\(X\)"),
    ],
)
def test_a_faulty_hook_is_named(hooks, message):
    def use():
        problem = question(**hooks)()
        problem.evaluate(X)
        objectives_without_simulation(problem, X)
        problem.confirm(X)

    with pytest.raises(ro.InputError, match=message):
        use()


def test_a_design_is_scored_once_and_no_hook_can_change_it():
    def score(_, X):
        total = X.sum(axis=1)
        X[:] = 0
        return total

    problem = question(score=score)()
    for _ in range(2):
        assert np.array_equal(problem.evaluate(X), -X.sum(axis=1, keepdims=True))
    assert problem.simulations == 3
    assert problem.confirm(X).front[0].design == {"x0": 0.2, "x1": 0.9}


def test_the_careful_scores_are_reported_and_may_prefer_a_runner_up():
    def carefully(_, X):
        return {"sum": X.sum(axis=1) - 5 * X.all(axis=1), "sum_error": X[:, 0] * 0 + 0.01}

    space = ro.Box([0, 0], [1, 2], integer=True)
    (best,) = ro.solve(question(SPACE=space, score_carefully=carefully)(), ro.Exhaustive()).front
    assert (best.design, best.objectives) == ({"x0": 0, "x1": 2}, {"sum": 2})
    assert (best.numerical_error, best.measures) == ({"sum": 0.01}, {})


def test_best_designs_that_all_fail_the_careful_scores_are_not_called_infeasible():
    problem = question(
        CONSTRAINTS=["g"],
        score=lambda _, X: (X.sum(axis=1), X.sum(axis=1) - 1),
        score_carefully=lambda _, X: (X.sum(axis=1), X.sum(axis=1) - 0.1),
    )()
    result = ro.solve(problem, ro.Exhaustive(grid_points=50))
    assert (result.status, result.front) == ("stopped-early", ())
    assert "keep a wider margin" in result.warnings[-1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "space",
    [
        ro.Box([-2, 0], [1, 3], start=[-1, 1]),
        ro.Box([-2.5, 0], [1, 3], integer=True, start=[0, 1]),
        ro.Shapes([[0, 1, 1, 0]], 0.5, ["only"]),
        ro.Subsets(np.linspace(0, 0.01, 30), 3, least=1),
    ],
    ids=["real", "whole", "shapes", "subsets"],
)
def test_every_algorithm_runs_a_question_without_constraints(space):
    problem = question(SPACE=space)()
    for name in fitting_algorithms(problem):
        options = {"pop_size": 4} if name in ("nsga2", "ga") else {}
        (best, *_) = ro.solve(problem, algorithm_class(name)(**options), max_evaluations=12).front
        assert np.isfinite(best.objectives["sum"]), name
    study = optuna.create_study(directions=roo.directions(problem))
    study.optimize(roo.objective(problem), n_trials=2)
    assert roo.objective(problem).evaluate(study.best_params) == [study.best_value]


def test_a_question_with_a_threshold_is_bisected(study):
    kind = question(
        SPACE=ro.Box([0.5, 0.5], [9, 9], start=[2, 2], threshold_variable=1),
        OBJECTIVES={"sum": "minimize"},
        CONSTRAINTS=["product"],
        score=lambda _, X: (X.sum(axis=1), 9 - X.prod(axis=1)),
        score_without_simulation=lambda _, X: X.sum(axis=1),
    )
    assert load_study(study(kind), {}).resolved["algorithm"]["name"] == "threshold"
    assert ro.solve(kind()).front[0].objectives["sum"] == pytest.approx(6, rel=1e-4)


def test_simple_designs_alone_are_where_a_search_starts():
    problem = question(simple_designs=lambda _, budget: {"everything": np.ones(2)})()
    result = ro.solve(problem, ro.SimulatedAnnealing(simple_starts=True), max_evaluations=2)
    assert (result.front[0].objectives, result.rule_of_thumb) == ({"sum": 2}, None)


def test_early_cautions_are_given_before_the_search():
    problem = question(early_cautions=lambda _: ["Too small."], score=lambda _, X: 1 / 0)()
    with pytest.warns(UserWarning, match="Too small"), pytest.raises(ZeroDivisionError):
        ro.solve(problem)


@dataclass
class Site:
    maps: list[Path]
    tags: list[str] = field(default_factory=list)
    depth: float = 2.0


class WithInputs(question()):
    TABLES = {"site": Site}  # noqa: RUF012

    def __init__(self, site, scale=2, *, weight: "float" = 1.0):
        self.site = site
        self.scale = 10 * scale
        super().__init__()


def test_the_saved_study_holds_what_was_given_and_copies_of_its_files(study):
    Path("a.txt").write_text("first")
    path = study(WithInputs, 'weight = 3\n[site]\nmaps = ["a.txt"]')
    saved = load_study(run(path, out="out").directory / "study.toml", {})
    assert saved.resolved["problem"] == {"kind": "mine", "scale": 2, "weight": 3}
    assert saved.problem.site == Site([Path("out/site/maps-1.txt")], [], 2)
    assert saved.problem.site.maps[0].read_text() == "first"
    with pytest.raises(AttributeError, match="scale cannot be changed"):
        saved.problem.scale = 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('weight = "heavy"', r"\[problem\] weight = 'heavy' is not allowed"),
        ("[site]", r"\[site\] maps is missing"),
        ("[site]\nmaps = []\ndept = 1", "Did you mean depth"),
        ('[site]\nmaps = ["none.txt"]', r"\[site\] none.txt cannot be read"),
        ("[sight]", "sight has no use .* Did you mean site"),
    ],
)
def test_mistakes_in_its_tables_are_explained(study, text, message):
    with pytest.raises(ro.InputError, match=message):
        load_study(study(WithInputs, text), {})


def test_templates_show_the_keys_and_name_the_kind():
    text = study_template(WithInputs, "mine")
    assert 'kind = "mine"\n# scale = 2\n# weight = 1.0\n\n[site]\n# Give maps a value' in text
    assert 'kind = "child"' in study_template(type("Child", (ro.ClusterSizes,), {}), "child")


def test_a_design_never_hides_a_number_of_the_same_name(study):
    result = run(study(question(describe=lambda _, x: {"sum": "both", "margin": x[0]})))
    (row,) = csv.DictReader((result.directory / "front.csv").read_text().splitlines())
    assert (row["sum"], row["design_sum"], row["design_margin"]) == ("2.0", "both", "1.0")


@pytest.mark.parametrize(
    ("hooks", "message"),
    [
        ({"figures": lambda *_: 1 / 0}, "Mine.figures failed"),
        ({"figures": lambda *_: {"../up": None}}, "Mine.figures .* plain file name"),
        ({"write_files": lambda *_: 1 / 0}, "Mine.write_files failed"),
        (
            {"write_files": lambda _, folder, __: (folder / "study.toml").write_text("")},
            "Mine.write_files wrote study.toml",
        ),
    ],
)
def test_a_faulty_figure_or_file_costs_no_numbers(study, hooks, message):
    with pytest.warns(RuntimeWarning, match=message):
        result = run(study(question(**hooks)))
    assert ro.resume(result.directory).front[0].objectives == {"sum": 2}
    assert (result.directory / "front.png").exists()


def test_the_files_of_an_interrupted_result_are_replaced_and_the_users_stay(study):
    def write_files(_, folder, found):
        (folder / f"sum-{found.front[0].objectives['sum']:g}.txt").write_text("")

    run(study(question(write_files=write_files)), out="out", time_limit=1e-6)
    ro.resume("out", time_limit=1e-6)
    assert [path.name for path in Path("out").glob("*.txt")] == ["sum-1.txt"]
    Path("out/notes.txt").write_text("mine")
    ro.resume("out")
    assert {path.name for path in Path("out").glob("*.txt")} == {"sum-2.txt", "notes.txt"}


@pytest.mark.parametrize("named", [True, False])
def test_a_constraint_that_is_true_or_false_is_refused(named):
    def score(_, X):
        holds = X.sum(axis=1) <= 1
        return X.sum(axis=1), {"land": holds} if named else holds

    with pytest.raises(ro.InputError, match=r"Mine.score .* True would count as broken"):
        question(CONSTRAINTS=["land"], score=score)().evaluate(X)


@pytest.mark.parametrize("name", ["data", "strict", "memory"])
def test_an_attribute_that_would_be_overwritten_is_named(name):
    def start(self):
        setattr(self, name, 2.0)
        ro.DesignProblem.__init__(self)

    with pytest.raises(ro.InputError, match=f"Mine sets self.{name}"):
        question(__init__=start)()


def test_a_question_may_have_a_name():
    def start(self):
        self.name = "north"
        ro.DesignProblem.__init__(self)

    assert ro.solve(question(__init__=start)(), ro.Exhaustive()).front[0].objectives == {"sum": 2}


def test_slips_in_the_other_hooks_are_named(study):
    with pytest.raises(ro.InputError, match=r"Mine.__init__ must call super"):
        ro.solve(question(__init__=lambda _: None)())
    with pytest.raises(ro.InputError, match=r"Mine.table_row must be a @classmethod"):
        question(table_row=lambda _, solution: {})
    with pytest.raises(ro.InputError, match=r"Mine.assess_plan returned \{\}"):
        ro.evaluate_plan(study(question(assess_plan=lambda *_: {})), "plan.csv")
    with pytest.raises(ro.InputError, match=r"Mine.describe_inputs returned \[\]"):
        list(preview(load_study(study(question(describe_inputs=lambda _: [])), {})))
    with pytest.raises(ro.InputError, match=r"Mine.describe returned 3"):
        question(describe=lambda *_: 3)().evaluate(X)
