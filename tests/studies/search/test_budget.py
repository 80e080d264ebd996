"""No algorithm gets past its budget, and no evaluation of the user's is passed by."""

import numpy as np
import pytest

import reserve_opt as ro
from reserve_opt.studies.compare import conclusion
from tests.studies.own_objects import Greedy, Mutator, Paddock
from tests.support import SKEWED

pytestmark = pytest.mark.filterwarnings("ignore::reserve_opt.AccuracyWarning")


@pytest.fixture
def compare(folder, monkeypatch):
    monkeypatch.setattr(conclusion, "write_report", lambda *_: None)
    return lambda *given: ro.compare(*given, seeds=1, max_evaluations=25, tracking=False).runs


@pytest.mark.parametrize("way", Greedy.WAYS)
def test_an_algorithm_that_evaluates_by_itself_is_stopped_at_the_budget(way, compare):
    tried = set()

    class Watched(Paddock):
        def score(self, X):
            tried.update(map(tuple, X))
            return super().score(X)

    assert ro.solve(Watched(), Greedy(way), max_evaluations=25).evaluations == len(tried) == 25
    (row,) = compare(Watched(), [Greedy(way)])
    assert (row["status"], row["evaluations"], len(tried)) == ("feasible", 25, 25)


def test_an_algorithm_with_a_loop_of_its_own_is_stopped():
    class Endless(Mutator):
        def run(self):
            for _ in range(1000):
                self.problem.evaluate(self.random_designs(7))

    assert ro.solve(Paddock(), Endless(), max_evaluations=25).evaluations == 25


def test_an_algorithm_that_spends_the_budget_on_its_setup_is_refused():
    class Surveyor(Mutator):
        def _setup(self, problem, **kwargs):
            problem.evaluate(np.ones((26, 2)))

    with pytest.raises(ro.InputError, match="max_evaluations = 25 just to set itself up"):
        ro.solve(Paddock(), Surveyor(), max_evaluations=25)


def test_an_algorithm_that_never_evaluates_does_not_hang(compare):
    class Idler(Mutator):
        def next(self):
            pass

    assert "evaluated nothing" in compare(Paddock(), [Idler()])[0]["error"]


def test_an_overridden_evaluation_is_honoured_by_compare_and_refused_by_solve(compare):
    class Taxed(ro.ClusterSizes):
        def _evaluate(self, X, out, *args, **kwargs):
            super()._evaluate(X, out, *args, **kwargs)
            out["F"] = out["F"] + 100

    assert all(row["best_cost"] > 100 for row in compare(Taxed(SKEWED), ["annealing", Mutator()]))
    with pytest.raises(ro.InputError, match=r"Taxed\._evaluate changes the values"):
        ro.solve(Taxed(SKEWED), max_evaluations=25)


def test_an_override_that_only_watches_sees_every_design():
    counts = []

    class Watched(Paddock):
        def _evaluate(self, X, out, *args, **kwargs):
            counts.append(len(X))
            super()._evaluate(X, out, *args, **kwargs)

    assert ro.solve(Watched(), max_evaluations=25).evaluations == sum(counts) == 25
