"""Comparisons of the user's own problems, algorithms and samplers."""

import csv
import pickle
import threading
from pathlib import Path

import numpy as np
import pytest
from optuna.samplers import NSGAIISampler, RandomSampler
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.algorithms.soo.nonconvex.de import DE
from pymoo.core.evaluator import Evaluator
from pymoo.core.population import Population
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from pymoo.problems.static import StaticProblem

import reserve_opt as ro
from reserve_opt.studies.compare.runs import RunSetup
from tests.studies.breaking import killed, stop_after, untimed
from tests.studies.own_objects import Bowl, DartSampler, Mutator, Paddock, compare_everything
from tests.support import CLUSTER_STUDY, RESERVE_STUDY

pytestmark = pytest.mark.usefixtures("no_report")


def compare(problems, algorithms, **options):
    usual = {"seeds": 2, "max_evaluations": 30, "tracking": False}
    return ro.compare(problems, algorithms, **usual | options)


def column(rows, key):
    return [row[key] for row in rows]


@pytest.mark.slow
def test_anything_against_anything_goes_on_after_a_kill(monkeypatch):
    Path("reserve.toml").write_text(RESERVE_STUDY)
    whole = compare_everything()
    assert [(row["problem"], row["algorithm"], row["seed"]) for row in whole.runs] == [
        (problem, algorithm, seed)
        for problem in ("mine", "bnh", "island")
        for algorithm in ("mine", "darts", "tpe", "ours")
        for seed in (1, 2)
    ]
    assert {(row["status"], row["evaluations"]) for row in whole.runs} == {("feasible", 14)}
    assert sum(column(whole.ranks, "mean_rank")) == pytest.approx(1 + 2 + 3 + 4)
    assert whole.urgent_notes == []

    killed(lambda: compare_everything(out="out"), "writing", 20)
    kept = len(list(Path("out/checkpoint").glob("run-*-end.zip")))
    with pytest.raises(ro.InputError, match=r"your own objects .*call compare again"):
        ro.resume("out")
    made = []
    run = RunSetup.run
    monkeypatch.setattr(RunSetup, "run", lambda *given: made.append(1) or run(*given))
    again = compare_everything(out="out")
    assert 0 < len(made) == len(whole.runs) - kept < len(whole.runs)
    assert untimed(again.runs) == untimed(whole.runs)
    assert (again.fronts, again.ranks) == (whole.fronts, whole.ranks)
    assert ro.resume("out").runs == again.runs  # Once it is finished, no code is needed.


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"seeds": 3}, "its seeds"),
        ({"indicator": "igd"}, "its rules"),
        ({"problems": Bowl(0.4)}, "of Bowl"),
        ({"algorithms": {"a": Mutator(step=0.2), "b": lambda seed: Mutator(size=5)}}, "of a"),
        ({"algorithms": {"a": Mutator(), "b": lambda seed: Mutator(size=6)}}, "of b"),
        ({"algorithms": {"a": Mutator(), "b": lambda seed: Mutator(step=5)}}, "of b"),
    ],
)
def test_another_comparison_is_not_mixed_into_a_folder(change, named):
    algorithms = {"a": Mutator(), "b": lambda seed: Mutator(size=5)}
    first = {"problems": Bowl(), "algorithms": algorithms, "out": "out"}
    assert compare(**first, **stop_after(2)).interrupted
    with pytest.raises(ro.InputError, match=f"never overwritten: .*{named}"):
        compare(**first | change)


@pytest.mark.slow
def test_several_studies_of_our_algorithms_are_resumed_from_the_folder():
    Path("a.toml").write_text(CLUSTER_STUDY)
    Path("b.toml").write_text(RESERVE_STUDY)
    call = (["a.toml", "b.toml"], ["annealing", "nsga2:pop_size=10"])
    stopped = compare(*call, **stop_after(6))
    assert (stopped.interrupted, set(column(stopped.runs, "seed"))) == (True, {1})
    assert untimed(ro.resume(stopped.directory).runs) == untimed(compare(*call).runs)


def test_stock_nsga2_gives_the_front_of_minimize():
    problem = get_problem("zdt1")
    found = compare(problem, [NSGA2(pop_size=20)], max_evaluations=400)
    for seed in (1, 2):
        expected = minimize(problem, NSGA2(pop_size=20), ("n_eval", 400), seed=seed).F
        points = [[row["f0"], row["f1"]] for row in found.fronts if row["seed"] == seed]
        assert sorted(points) == sorted(expected.tolist())
    assert np.array_equal(found.reference_front, problem.pareto_front())
    with (found.directory / "fronts.csv").open() as file:
        assert [float(row["f1"]) for row in csv.DictReader(file)] == column(found.fronts, "f1")


def test_a_known_front_that_pymoo_draws_at_random_is_the_same_in_every_call():
    problem = get_problem("wfg4", n_var=6, n_obj=2)
    first, second = (compare(problem, [Mutator()], seeds=1) for _ in range(2))
    assert untimed(first.runs) == untimed(second.runs)
    assert any("known front" in note for note in first.notes)


def test_a_front_is_what_was_returned_or_all_that_was_evaluated():
    options = {"seeds": 1, "max_evaluations": 80}
    returned, evaluated = (
        compare(get_problem("bnh"), [NSGA2(pop_size=4)], front=front, **options)
        for front in (None, "evaluated")
    )
    assert len(returned.fronts) == 4 < len(evaluated.fronts)


def test_a_front_that_the_problem_never_gave_is_not_believed():
    class Boaster(Mutator):
        def _advance(self, infills=None, **kwargs):
            self.pop = Population.new(X=infills.get("X"), F=infills.get("F") - 1000)

    assert min(column(compare(get_problem("bnh"), [Boaster()]).fronts, "f0")) >= 0


@pytest.mark.slow
def test_the_users_objects_are_not_changed():
    objects = [Bowl(), Paddock(), Mutator(), DartSampler(), RandomSampler(seed=1)]
    before = pickle.dumps(objects)
    found = compare(objects[:2], objects[2:])
    assert pickle.dumps(objects) == before
    assert len(set(column(found.runs[:6], "best_f0"))) == 6  # A sampler gets each run's seed.


def test_a_sampler_that_holds_a_lock_is_copied_all_the_same():
    algorithms = {
        "object": NSGAIISampler(population_size=8),
        "function": lambda seed: NSGAIISampler(population_size=8, seed=seed),
    }
    found = compare(get_problem("bnh"), algorithms)
    assert set(column(found.runs, "status")) == {"feasible"}
    assert column(found.runs[:2], "igd_plus") == column(found.runs[2:], "igd_plus")


def test_failures_are_shown_with_their_causes_and_the_rest_go_on():
    class Fragile(Mutator):
        def _infill(self):
            return 1 / 0

    class Lost(Mutator):
        def _infill(self):
            return Population.new(X=np.full((3, 2), np.nan))

    algorithms = {
        "raises": Fragile(),
        "nan": Lost(),
        "misfit": "de",
        "stock misfit": DE(pop_size=10),
        "no algorithm": lambda seed: seed,
        "sound": Mutator(),
    }
    found = compare(get_problem("bnh"), algorithms, seeds=1)
    assert column(found.runs, "status") == ["failed"] * 5 + ["feasible"]
    causes = ["ZeroDivisionError", "NaN", "needs one objective", "Error", "must return a pymoo"]
    for row, cause in zip(found.runs, causes, strict=False):
        assert cause in row["error"]
    assert found.leaders == ["sound"]
    assert "5 runs failed" in found._repr_html_()


def test_a_problem_that_gives_nan_fails_alone():
    found = compare({"void": Bowl(np.nan), "bowl": Bowl()}, [Mutator(), "annealing"], seeds=1)
    assert column(found.runs, "status") == ["failed", "failed", "feasible", "feasible"]
    assert "gave NaN" in found.runs[1]["error"]


def test_an_algorithm_that_does_not_repeat_is_named():
    shared = np.random.default_rng(1)

    class Careless(Mutator):
        def random_designs(self, count):
            return shared.random((count, 2))

    (note,) = compare(Bowl(), [Mutator(), Careless()]).urgent_notes
    assert note.startswith("Careless does not repeat from its seed")


@pytest.mark.parametrize("parameterization", ["few", "all"])
def test_every_algorithm_is_offered_the_same_first_guess(parameterization):
    algorithms = [Mutator(), DartSampler(), "annealing", "ga", "de", "cmaes", "optuna-random"]
    options = {"parameterization": parameterization, "seeds": 1, "max_evaluations": 1}
    problem = Paddock(objectives=["area"])
    guessed = compare(problem, algorithms, **options)
    assert column(guessed.runs, "best_area") == pytest.approx([10 * 20] * len(algorithms))
    assert not any("unequal" in note for note in guessed.notes)
    unaided = compare(problem, algorithms, first_guess=False, **options)
    assert pytest.approx(10 * 20) not in column(unaided.runs, "best_area")


def test_an_algorithm_that_evaluates_what_it_asks_for_by_itself_gets_the_first_guess():
    class AskAndTell(Mutator):
        def run(self):
            while self.has_next():
                designs = self.ask()
                F, G = self.problem.evaluate(designs.get("X"))
                Evaluator().eval(StaticProblem(self.problem, F=F, G=G), designs)
                self.tell(infills=designs)

    options = {"parameterization": "all", "seeds": 1, "max_evaluations": 1}
    (run,) = compare(Paddock(objectives=["area"]), [AskAndTell()], **options).runs
    assert run["best_area"] == 10 * 20


def test_few_parameters_stand_for_a_whole_shape():
    sizes = set()

    class Witness(Mutator):
        def _setup(self, problem, **kwargs):
            sizes.add(problem.n_var)

    Path("a.toml").write_text(CLUSTER_STUDY.replace("cluster-sizes", "release-shape"))
    found = compare("a.toml", [Witness()], parameterization="few", seeds=1)
    assert (sizes, found.runs[0]["status"]) == ({6}, "feasible")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"problems": 3}, "problems = 3 must be a list"),
        ({"problems": [3]}, "A problem is 3. Give a study file"),
        ({"problems": {1: Bowl()}}, "the label 1: each must be a text"),
        ({"problems": Bowl(threading.Lock())}, "Bowl cannot be copied"),
        ({"algorithms": []}, "at least one"),
        ({"algorithms": [3]}, "Give the name of an algorithm"),
        ({"algorithms": ["tests.absent.Search"]}, "cannot be imported"),
        ({"algorithms": ["tests.studies.own_objects.Mutator:sise=3"]}, "Check its keys"),
        ({"algorithms": ["threshold"]}, "No algorithm fits"),
        ({"indicator": "spread"}, "indicator"),
        ({"first_guess": False}, "needs parameterization"),
        ({"overrides": {"name": "a"}}, "change study files"),
    ],
)
def test_bad_input_is_refused_before_a_folder_is_made(change, message):
    with pytest.raises(ro.InputError, match=message):
        compare(**{"problems": Bowl(), "algorithms": ["annealing"]} | change)
    assert not Path("results").exists()
