"""Outsiders get a sound box, unequal help is told, and only algorithms that ran are ranked."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from optuna.samplers import RandomSampler
from pymoo.algorithms.soo.nonconvex.ga import GA
from pymoo.operators.sampling.rnd import IntegerRandomSampling
from scipy import stats

import reserve_opt as ro
from reserve_opt.studies.compare import conclusion
from reserve_opt.studies.compare.runs import RunSetup
from reserve_opt.studies.compare.statistics import (
    complete_ranking,
    friedman_test,
    signed_rank_p,
)
from tests.problems.subclasses import QUESTIONS
from tests.studies.breaking import stop_after
from tests.studies.own_objects import Bowl, Mutator, Paddock


@pytest.fixture
def compare(folder, monkeypatch):
    monkeypatch.setattr(conclusion, "write_report", lambda *_: None)
    usual = {"seeds": 1, "max_evaluations": 20, "tracking": False}
    return lambda *given, **options: ro.compare(*given, **usual | options)


class Needle(ro.DesignProblem):
    """Its feasible designs fill a thousandth of its bounds."""

    SPACE = ro.Box([0, 0], [1e4, 1e4], start=[5, 5])
    OBJECTIVES = {"cost": "minimize"}  # noqa: RUF012
    CONSTRAINTS = ("room",)

    def score(self, X):
        return {"cost": X.sum(axis=1)}, X.max(axis=1) - 300


def bounds_seen(compare, problem, kind=Mutator, **options):
    seen = []

    class Witness(kind):
        def _setup(self, problem, **kwargs):
            seen.append(problem.xu.tolist())

    found = compare(problem, {"outsider": Witness()}, **options)
    assert not found.runs[0]["error"]
    return seen[-1]


@pytest.mark.parametrize("name", ["shape", "reserve", "expected", "whole"])
def test_an_outsider_gets_the_parameters_of_optunas_samplers(name, compare):
    problem = QUESTIONS[name].make(**({"size": None, "budget": 3} if name == "reserve" else {}))
    assert bounds_seen(compare, problem) == [1] * len(problem.space.encoding().parameters)


def test_sound_bounds_stay_and_raw_ones_can_be_asked_for(compare):
    assert bounds_seen(compare, Paddock()) == [50, 50]
    assert bounds_seen(compare, QUESTIONS["reserve"].make()) == [5, 5]
    assert bounds_seen(compare, Needle()) == [1, 1]
    assert bounds_seen(compare, Needle(), parameterization="all") == [1e4, 1e4]


def test_an_outsider_finds_what_the_raw_box_hides(compare):
    raw = compare(Needle(), [Mutator()], seeds=3, parameterization="all", first_guess=False)
    sound = compare(Needle(), [Mutator()], seeds=3)
    assert max(row["best_cost"] for row in sound.runs) < 20
    assert min(row["best_cost"] for row in raw.runs) > 20


def test_an_algorithm_that_was_written_for_the_question_still_gets_it(compare):
    class Insider(Mutator):
        def _initialize_infill(self):
            self.problem.decode(self.problem.space.first_guess)
            return super()._initialize_infill()

    algorithms = {
        "insider": Insider(),
        "whole": GA(pop_size=5, sampling=IntegerRandomSampling()),
        "started": GA(pop_size=2, sampling=np.array([[3.0, 4.0], [40.0, 50.0]])),
    }
    found = compare(Needle(), algorithms, max_evaluations=2)
    assert found.runs[2]["best_cost"] == 7
    assert "Every algorithm got all 2 variables, between their raw bounds." in found.notes


def test_a_stored_run_in_the_raw_box_is_made_again(compare, monkeypatch):
    call = (Needle(), [Mutator(), "annealing"])
    run = RunSetup.run
    with monkeypatch.context() as old:
        old.setattr(RunSetup, "run", lambda *given: replace(run(*given), help=None))
        assert compare(*call, seeds=2, out="out", **stop_after(3)).interrupted
    made = []
    monkeypatch.setattr(RunSetup, "run", lambda *given: made.append(given[0].label) or run(*given))
    compare(*call, seeds=2, out="out")
    assert made == ["Mutator", "Mutator", "annealing"]


def test_the_notes_say_who_got_which_help(compare):
    algorithms = {"mine": Mutator(), "darts": RandomSampler(), "ga": "ga", "ours": "annealing"}
    found = compare(QUESTIONS["expected"].make(), algorithms)
    (note,) = found.leading_notes
    assert "unequal help. mine, darts got the question's 4 parameters (1 on a log scale)." in note
    assert "ga got all 4 variables, with the question's own sampling and moves." in note
    assert "and objectives that take no evaluation." in note
    assert "unequal help" in found._repr_html_()
    assert not compare(QUESTIONS["expected"].make(), [Mutator(), "de"]).leading_notes


def test_the_report_has_unequal_help_beside_its_verdict(folder):
    found = ro.compare(Needle(), [Mutator(), "ga"], seeds=1, max_evaluations=20, tracking=False)
    assert "unequal help" in (found.directory / "report.html").read_text().partition("<h2>")[0]


class Broken(Mutator):
    """It fails on the bowls with these centres, or else on these seeds."""

    def __init__(self, centres=(), seeds=()):
        super().__init__()
        self.centres, self.seeds = centres, seeds

    def _infill(self):
        if self.problem.centre in self.centres or self.seed in self.seeds:
            raise RuntimeError
        return super()._infill()


BOWLS = {f"bowl {centre}": Bowl(centre) for centre in (0.2, 0.4, 0.6)}
SOUND = {"short": Mutator(step=0.01), "usual": Mutator(), "long": Mutator(step=1)}


def test_algorithms_that_never_ran_change_no_rank_and_no_test(compare):
    alone = compare(BOWLS, SOUND, seeds=3)
    found = compare(
        BOWLS, {"misfit": "sms-emoa", **SOUND, "dead": Broken(seeds=(1, 2, 3))}, seeds=3
    )
    assert (found.ranks, found.friedman, found.tests) == (alone.ranks, alone.friedman, alone.tests)
    assert found.leading_notes == [
        "Neither ranked nor tested: misfit, dead, of which every run failed."
    ]


def test_one_that_missed_a_problem_is_tested_on_the_others_and_not_ranked(compare):
    alone = compare(BOWLS, SOUND)
    found = compare(BOWLS, {**SOUND, "picky": Broken(centres=(0.4,))})
    assert (found.ranks, found.friedman) == (alone.ranks, alone.friedman)
    tested = {row["problem"] for row in found.tests if row["second"] == "picky"}
    assert tested == {"bowl 0.2", "bowl 0.6"}
    assert "picky, which did not run on every problem" in found.leading_notes[-1]


def test_one_that_failed_on_some_seeds_loses_those(compare):
    found = compare(Bowl(), {"usual": Mutator(), "shaky": Broken(seeds=(1, 2))}, seeds=3)
    assert (found.tests[0]["first_wins"], found.leaders) == (2, ["usual"])
    assert "Some runs of shaky failed, and count as the worst." in found.notes


def test_without_a_problem_in_common_nothing_is_ranked(compare):
    found = compare(BOWLS, {"a": Broken(centres=(0.2, 0.4)), "b": Broken(centres=(0.6,))})
    assert (found.ranks, found.friedman, found.tests) == ((), None, ())
    assert found.verdict == "No algorithm ran on every problem, so none is ranked."


def test_a_problem_is_left_out_where_no_rival_would_be_left():
    ranking = complete_ranking(
        {"p": {"a": 2, "b": 1}, "q": {"a": 1}, "r": {}, "s": {"a": 1, "b": 2}}
    )
    assert (ranking.problems, ranking.ranks.tolist()) == (["p", "s"], [[2, 1], [1, 2]])


def test_two_algorithms_get_the_sign_test():
    for wins, losses, ties in itertools.product(range(12), range(4), (0, 3)):
        if wins + losses + ties < 2:
            continue
        ranks = np.array([[1, 2]] * wins + [[2, 1]] * losses + [[1.5, 1.5]] * ties)
        found = friedman_test(ranks)
        exact = stats.binomtest(wins, wins + losses).pvalue if wins + losses else 1
        assert found["p"] == pytest.approx(exact)
        is_far = np.ptp(ranks.mean(axis=0)) > found["critical_difference"]
        assert is_far == (exact < 0.05)


@pytest.mark.parametrize("seed", range(4))
def test_the_signed_rank_test_is_exact_with_ties(seed):
    leads = np.random.default_rng(seed).choice([-2, -1, 1, 1, 2, 3], 15)
    ranks = stats.rankdata(np.abs(leads))
    sums = np.array(list(itertools.product([-1, 1], repeat=len(leads)))) @ ranks
    assert signed_rank_p(leads) == pytest.approx(np.mean(abs(sums) >= abs(np.sign(leads) @ ranks)))
