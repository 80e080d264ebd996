"""Any algorithm starts from the question's first guess, and is given it only once."""

import hashlib

import numpy as np
import pytest

from reserve_opt.studies.search import loop
from reserve_opt.studies.search.budget import ProblemView
from reserve_opt.studies.search.control import SearchControl, Stopped
from reserve_opt.studies.study_file import named_algorithm
from tests.studies.own_objects import Mutator, Paddock


class OwnLoop(Mutator):
    def run(self):
        while self.has_next():
            designs = self.ask()
            self.evaluator.eval(self.problem, designs)
            self.tell(infills=designs)


def search_of(algorithm, budget):
    return loop.Search(Paddock(objectives=["area"]), algorithm, 1, budget, ProblemView("all"))


@pytest.mark.parametrize("algorithm", [Mutator(), OwnLoop()])
def test_the_first_design_is_the_guess(algorithm):
    algorithm.save_history = True  # pymoo then copies the algorithm at each step.
    search = search_of(algorithm, 30)
    search.counter.designs_to_hash = 1
    search.run(lambda *_: None)
    guess = np.array([search.problem.space.first_guess], dtype=float)
    assert search.counter.design_hash.digest() == hashlib.sha256(guess.tobytes()).digest()
    assert search.history.evaluations == 30


def test_a_restored_search_is_not_given_the_guess_again(tmp_path, monkeypatch):
    monkeypatch.setattr(loop, "SECONDS_BETWEEN_RESTART_POINTS", 0)
    whole, first, second = (search_of(named_algorithm("ga", {"pop_size": 5}), 20) for _ in "123")
    whole.run(lambda *_: None)
    stopping = SearchControl(tmp_path / "search.zip", lambda _: first.history.evaluations >= 15)
    with pytest.raises(Stopped), first.controlled_by(stopping):
        first.run(lambda *_: None)
    with second.controlled_by(SearchControl(stopping.checkpoint)):
        second.run(lambda *_: None)
    assert np.array_equal(second.algorithm.pop.get("X"), whole.algorithm.pop.get("X"))
    assert second.algorithm.evaluator.n_eval == 20
