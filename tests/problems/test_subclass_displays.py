"""The hooks that show a built-in question to people are obeyed, whichever a subclass overrides."""

import json
import pickle
import warnings
from unittest import mock

import numpy as np
import optuna
import pytest
from matplotlib.figure import Figure

import reserve_opt as ro
import reserve_opt.optuna as roo
from reserve_opt.problems import KINDS
from reserve_opt.problems.protocols import confirm_in_haste
from reserve_opt.studies.preview import preview
from reserve_opt.studies.study_file import load_study
from tests.problems.subclasses import FEE, QUESTIONS, Fee, Label, scoring
from tests.support import CLUSTER_STUDY, REINTRODUCTION_STUDY, RESERVE_STUDY

pytestmark = pytest.mark.filterwarnings("ignore::reserve_opt.AccuracyWarning")
every_question = pytest.mark.parametrize("question", QUESTIONS.values(), ids=QUESTIONS)
DOUBT = "Mind the otters."


class Shown(Label):
    def cautions(self):
        return [*super().cautions(), DOUBT]

    def describe_inputs(self):
        return {**super().describe_inputs(), "Otters": "many"}

    @classmethod
    def table_row(cls, solution):
        return {**super().table_row(solution), "otters": 3}

    def figures(self, found):
        return {**super().figures(found), "otters": Figure()}

    def write_files(self, folder, found):
        super().write_files(folder, found)
        (folder / "otters.json").write_text(json.dumps(found.shown[0].design))


@pytest.fixture
def study_of(folder):
    """Writes a study whose kind is the subclass of these mixins and a question."""

    def write(text, *bases):
        own = next(line for line in text.splitlines() if line.startswith("kind"))
        (folder / "study.toml").write_text(text.replace(own, 'kind = "mine"'))
        KINDS["mine"] = type("Mine", bases, {})
        return folder / "study.toml"

    with mock.patch.dict(KINDS):
        yield write


@pytest.mark.slow
@every_question
def test_in_solve_and_its_folder(question, folder):
    problem = question.make(Shown)
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)  # That is how a failed figure is told.
        result = ro.solve(problem, max_evaluations=100, out="out")
    rule = result.rule_of_thumb
    assert all(
        list(each.design) == ["label"]
        for each in [*result.shown, *([rule.solution] if rule else [])]
    )
    assert result.warnings.count(DOUBT) == 1
    assert json.loads((folder / "out" / "otters.json").read_text()) == result.shown[0].design
    assert {"designs.png", "otters.png"} <= {path.name for path in (folder / "out").iterdir()}
    row = problem.table_row(result.shown[0])
    assert (row["label"], row["otters"]) == (result.shown[0].design["label"], 3)


@every_question
@pytest.mark.parametrize("mixins", [(Shown,), (Shown, Fee)], ids=["alone", "rescored"])
def test_in_confirm_and_under_optuna(question, mixins):
    problem = question.make(*mixins)
    for found in (problem.confirm(question.x), confirm_in_haste(problem, question.x[None])):
        assert found.front[0].design == Label().describe(question.x)
        assert found.warnings.count(DOUBT) == 1
    assert problem.decode(question.x) == Label().describe(question.x)
    if not problem.space.has_long_designs:
        study = optuna.create_study()
        study.optimize(roo.objective(problem), n_trials=1)
        assert list(study.trials[0].user_attrs["design"]) == ["label"]


def test_the_describe_of_version_0_1_0_may_replace_the_keys_too():
    class Old:
        _describe = Label.describe

    question = QUESTIONS["clusters"]
    problem = question.make(Old)
    found = problem.confirm(question.x)
    assert found.front[0].design == Label().describe(question.x)
    assert "designs" in problem.figures(found)


def test_files_keep_their_meaning_when_describe_gives_a_key_another(folder):
    class FromOne:
        def describe(self, x):
            return {"units": np.add(super().describe(x)["units"], 1)}

    question = QUESTIONS["reserve"]
    problem = question.make(FromOne)
    found = pickle.loads(pickle.dumps(problem.confirm(question.x)))
    assert found.front[0].design == {"units": [[1, 2], [2, 2]]}
    problem.write_files(folder, found)
    rows = (folder / "units.csv").read_text().splitlines()[1:]
    assert [row.split(",")[1:3] for row in rows] == [["0", "1"], ["1", "1"]]


@pytest.mark.slow
def test_a_stored_design_is_drawn_only_if_it_has_kept_our_keys(folder):
    class More:
        def describe(self, x):
            return {**super().describe(x), "note": "mine"}

    question = QUESTIONS["clusters"]
    ro.solve(question.make(More), max_evaluations=30, out="more")
    assert "designs" in ro.read_result("more").figures(question.make(More))
    ro.solve(question.make(Label), max_evaluations=30, out="label")
    with pytest.raises(ro.InputError, match="describe has replaced its keys"):
        ro.read_result("label").figures(question.make(Label))


@pytest.mark.slow
def test_plans_are_drawn_when_score_has_changed_their_chance():
    mixin = scoring(lambda X, values, G: ({**values, "chance": values["chance"] / 2}, G))
    problem = QUESTIONS["whole"].make(mixin, objectives=["cost", "chance"], min_chance=None)
    found = problem.confirm([[5, 5, 18, 12], [5, 5, 50, 25]])
    (line,) = problem.figures(found)["chance"].axes[0].lines
    assert list(line.get_ydata()) == [each.objectives["chance"] for each in found.front]


@pytest.mark.slow
def test_in_a_study_file(study_of):
    path = study_of(CLUSTER_STUDY, Shown, Fee, ro.ClusterSizes)
    lines = list(preview(load_study(path, {})))
    assert {("Otters", "many"), ("Warning", DOUBT)} <= set(lines)
    result = ro.run_study(path, overrides={"algorithm.max_evaluations": 60}, tracking=False)
    assert result.front[0].objectives["cost"] > FEE
    assert list(result.front[0].design) == ["label"]


def reserve_plan(folder, *columns):
    plan = np.zeros((4, 5))
    plan[1, list(columns)] = 1
    np.save(folder / "plan.npy", plan)
    return folder / "plan.npy"


def release_plan(folder, *times):
    lines = "".join(f"5,5,{time},40,20\n" for time in times)
    (folder / "plan.csv").write_text(f"row,column,time,females,males\n{lines}")
    return folder / "plan.csv"


PLANS = {
    "reserve": (RESERVE_STUDY, ro.ReserveDesign, reserve_plan, (1, 2), (1, 2, 3)),
    "releases": (REINTRODUCTION_STUDY, ro.Reintroduction, release_plan, (0,), (0, 1)),
}
every_plan = pytest.mark.parametrize(
    ("text", "kind", "write", "usual", "unusual"), PLANS.values(), ids=PLANS
)


@every_plan
def test_in_evaluate(text, kind, write, usual, unusual, study_of, folder):
    class Signed:
        def assess_plan(self, path, progress):
            self.assessed.append(path.name)
            return super().assess_plan(path, progress)

        assessed = []  # noqa: RUF012

    plan = write(folder, *usual)
    (plain,) = ro.evaluate_plan(study_of(text, kind), plan).front
    found = ro.evaluate_plan(study_of(text, Signed, Shown, Fee, kind), plan)
    (own,) = found.front
    values = plain.objectives | plain.measures
    assert own.objectives | own.measures == values | {"cost": values["cost"] + FEE}
    assert (list(own.design), Signed.assessed) == (["label"], [plan.name])
    assert found.warnings.count(DOUBT) == 1


@every_plan
def test_a_plan_that_the_variables_cannot_express(
    text, kind, write, usual, unusual, study_of, folder
):
    plan = write(folder, *unusual)
    with pytest.raises(ro.InputError, match=r"Fee\.score takes the study's variables"):
        ro.evaluate_plan(study_of(text, Fee, kind), plan)
    found = ro.evaluate_plan(study_of(text, Label, kind), plan)
    assert f"shown in the words of {kind.__name__}" in found.warnings[-1]


def test_a_plan_over_the_budget_is_named_and_does_not_fail(study_of, folder):
    path = study_of(REINTRODUCTION_STUDY, Fee, ro.Reintroduction)
    found = ro.evaluate_plan(path, release_plan(folder, 0), overrides={"problem.budget": 50})
    assert found.front[0].objectives == {"cost": 60 + FEE}
