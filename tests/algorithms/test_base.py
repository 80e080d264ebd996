"""Our algorithms behave as pymoo's own do."""

import pickle

import numpy as np
import pytest
from pymoo.core.evaluator import Evaluator
from pymoo.optimize import minimize

import reserve_opt as ro
from tests.support import SKEWED

PROBLEM = ro.ClusterSizes(SKEWED)
BUDGET = ("n_eval", 133)

pytestmark = pytest.mark.parametrize(
    "make",
    [
        ro.SimulatedAnnealing,
        ro.ThresholdSearch,
        ro.NSGA2,
        lambda: ro.Exhaustive(grid_points=20, batch_size=50),
    ],
)


def test_a_budget_is_exact_and_a_seed_repeats(make):
    first, second = (minimize(PROBLEM, make(), BUDGET, seed=4) for _ in range(2))
    assert first.algorithm.evaluator.n_eval == 133
    assert np.array_equal(first.X, second.X)
    assert np.array_equal(first.F, PROBLEM.evaluate(first.X)[0])


def test_ask_and_tell_with_a_pickle_in_between(make):
    algorithm = make().setup(PROBLEM, termination=BUDGET, seed=4)
    while algorithm.has_next():
        designs = algorithm.ask()
        algorithm.evaluator.eval(PROBLEM, designs)
        algorithm.tell(infills=designs)
        algorithm = pickle.loads(pickle.dumps(algorithm))
    assert np.array_equal(algorithm.result().X, minimize(PROBLEM, make(), BUDGET, seed=4).X)


def test_history_output_and_evaluator_callbacks(make, capsys):
    sizes = []
    evaluator = Evaluator(callback=lambda designs: sizes.append(len(designs)))
    result = minimize(
        PROBLEM, make(), ("n_gen", 3), seed=4, save_history=True, verbose=True, evaluator=evaluator
    )
    assert [past.evaluator.n_eval for past in result.history] == np.cumsum(sizes).tolist()
    assert len(sizes) == 3
    assert "n_eval" in capsys.readouterr().out


def test_without_a_feasible_design_there_is_no_result(make):
    hopeless = ro.ClusterSizes(SKEWED, loss=0.95)
    assert minimize(hopeless, make(), BUDGET, seed=4).X is None
    assert minimize(hopeless, make(), BUDGET, seed=4, return_least_infeasible=True).CV.min() > 0
