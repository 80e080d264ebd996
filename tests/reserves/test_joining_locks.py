"""Reserves in one piece round several locked-in parks, and what is said when there is none."""

import numpy as np
import pytest
from pymoo.optimize import minimize
from scipy import ndimage

import reserve_opt as ro
from reserve_opt.algorithms.names import algorithm_class
from reserve_opt.spaces import networks
from reserve_opt.spaces.steiner import Joining

pytestmark = pytest.mark.filterwarnings("ignore::reserve_opt.AccuracyWarning")

MODEL = ro.PredatorPreyModel()
PARKS = np.zeros((11, 11), bool)
PARKS[[0, 5, 5, 10], [5, 0, 10, 5]] = True
CROSS = 21  # Paths from park to park take more.


def parks_problem(prices=1.0, objectives=("growth",), **limits):
    prey = np.random.default_rng(1).uniform(0.05, 0.1, PARKS.shape)
    landscape = ro.Landscape(prey, 0.06, prices, 1, PARKS)
    settings = {"horizon": 0.2, "cells_per_unit": 2, "contiguous": True, **limits}
    return ro.ReserveDesign(MODEL, landscape, objectives=objectives, **settings)


def joins_the_parks(problem, design):
    plan = problem.landscape.mask(design["units"])
    return plan[PARKS].all() and ndimage.label(plan)[1] == 1


@pytest.mark.slow
@pytest.mark.parametrize("limits", [{"budget": CROSS}, {"size": CROSS}], ids=str)
@pytest.mark.parametrize("name", ["milp", "parallel-moves", "annealing", "ga", "optuna-random"])
def test_every_search_finds_the_cross(name, limits):
    problem = parks_problem(objectives=["growth" if name == "milp" else "spillover"], **limits)
    settings = {"pop_size": 4} if name == "ga" else {}
    found = minimize(problem, algorithm_class(name)(**settings), ("n_eval", 4), seed=1)
    design = problem.decode(np.atleast_2d(found.X))[0]
    assert (joins_the_parks(problem, design), len(design["units"])) == (True, CROSS)


def test_the_simple_plans_and_random_ones_follow_the_cross():
    problem = parks_problem(budget=CROSS + 2)
    simple = np.array(list(problem.simple_designs().values()))
    drawn = problem.space.sample(5, np.random.default_rng(1))
    assert len(simple) > 1
    assert all(
        joins_the_parks(problem, each) for each in problem.decode(np.vstack([simple, drawn]))
    )
    assert problem.space.allows(drawn).all()


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [ro.IntegerProgram(), ro.SimulatedAnnealing()], ids=type)
@pytest.mark.parametrize(("key", "other"), [("budget", "size"), ("size", "budget")])
def test_a_limit_that_is_too_low_is_proven_so_and_named_alone(algorithm, key, other):
    result = ro.solve(parks_problem(**{key: CROSS - 1}), algorithm, max_evaluations=50)
    said = " ".join([*result.notes, *result.warnings])
    assert (result.status, result.front, result.gap) == ("infeasible", (), None)
    assert "It is proven that no design" in said
    assert f"at least a {key} of {CROSS} to join the 4 groups" in result.notes[-1]
    assert f"Raise {key}" in result.notes[-1]
    assert other not in result.notes[-1]
    assert "max_evaluations" not in said


@pytest.fixture
def no_paths_are_known(monkeypatch):
    def ring(problem, *_):
        return Joining(PARKS.ravel() | np.pad(np.zeros((9, 9), bool), 1, constant_values=1).ravel())

    monkeypatch.setattr(networks, "join_locks", ring)
    monkeypatch.setattr(networks.Network, "paths_between_locks", lambda net, _: net.required)


@pytest.mark.slow
@pytest.mark.usefixtures("no_paths_are_known")
def test_where_the_repair_fails_the_exact_program_finds_a_plan():
    prices = np.full(PARKS.shape, 30.0)
    prices[5] = prices[:, 5] = 1
    problem = parks_problem(prices, budget=CROSS)
    result = ro.solve(problem, ro.IntegerProgram())
    assert (joins_the_parks(problem, result.front[0].design), result.gap) == (True, 0)


@pytest.mark.slow
@pytest.mark.usefixtures("no_paths_are_known")
@pytest.mark.parametrize(
    "algorithm", [ro.IntegerProgram(seconds=1e-6), algorithm_class("ga")(pop_size=4)], ids=type
)
def test_without_a_proof_nothing_is_called_infeasible(algorithm):
    result = ro.solve(parks_problem(budget=CROSS - 1), algorithm, max_evaluations=16)
    assert (result.status, result.front) == ("stopped-early", ())
    assert any("no proof that none exists" in warning for warning in result.warnings)
    assert not any("proven" in note for note in result.notes)
