"""What the integer program says of its plans, and what it leaves on standard output."""

import ctypes
import os
import platform
import threading
from dataclasses import replace

import numpy as np
import pytest
from pymoo.optimize import minimize

import reserve_opt as ro
from reserve_opt.algorithms.milp import program, reduction, search, silence
from reserve_opt.algorithms.milp.program import Answer, Task
from tests.algorithms.test_milp import MODEL, front_by, problem_on

pytestmark = pytest.mark.filterwarnings("ignore::reserve_opt.AccuracyWarning")


@pytest.mark.slow
@pytest.mark.parametrize("currency", [1e-6, 1, 1e6])
@pytest.mark.parametrize("shortfall", [2e-9, 1e-8, 1e-7, 1e-6])
def test_a_budget_just_under_the_cost_of_the_best_plan_hides_no_other(shortfall, currency):
    random = np.random.default_rng(round(-np.log(shortfall)))
    prices = currency * random.lognormal(0, 0.7, (3, 4))
    landscape = ro.Landscape(random.uniform(0.05, 1, (3, 4)), 0.06, prices)

    def within(budget):
        return ro.ReserveDesign(MODEL, landscape, objectives=["growth"], budget=budget, horizon=0.1)

    loose = within(prices.sum() / 3)
    best = loose.decode(np.atleast_2d(minimize(loose, ro.Exhaustive()).X))[0]
    tight = within(prices[landscape.mask(best["units"])].sum() * (1 - shortfall))
    found = minimize(tight, ro.IntegerProgram())
    assert (found.F.min(), found.algorithm.gap) == (front_by(ro.Exhaustive(), tight).min(), 0)


def test_the_bound_of_a_square_is_not_used_where_two_rows_wrap_round():
    landscape = ro.Landscape(np.full((2, 2), 0.06), 0.06)
    problem = ro.ReserveDesign(MODEL.replace(edge="periodic"), landscape, size=2)
    adjacency = problem.structure().sums["adjacency"].times(-1)
    one_each = adjacency._replace(items=np.ones(4), pair=0)
    answer = reduction.solve_reduced(problem.space.network, Task(adjacency, [(one_each, 2)]), [], 9)
    assert answer.bound <= -4  # Two units touch twice.


def test_a_best_value_of_zero_is_proven():
    problem = problem_on((3, 3), 1, objectives=["adjacency"], size=1)
    assert minimize(problem, ro.IntegerProgram()).algorithm.gap == 0


def test_a_bound_that_a_known_plan_beats_is_void():
    problem = problem_on((3, 3), 1, objectives=["cost"], size=1)
    network = problem.space.network
    task = Task(problem.structure().sums["cost"], [])
    cheapest, dearest = (network.mask(network.prices.argsort()[[end]]) for end in (0, -1))
    mended = reduction.no_worse_than(
        [cheapest], network, task, Answer(dearest, network.prices.max())
    )
    assert (mended.chosen is cheapest, mended.bound) == (True, -np.inf)


@pytest.mark.parametrize(("gap", "says"), [(0.5, "within 100% of"), (1, "not proven how near")])
def test_a_cost_is_set_against_the_best_and_not_against_itself(gap, says):
    algorithm = ro.IntegerProgram()
    algorithm.setup(problem_on((3, 3), 1, objectives=["cost"], size=2))
    algorithm.gaps = {(0.0,): gap}
    assert says in algorithm.proof().notes[0]


@pytest.mark.slow
@pytest.mark.parametrize("side", [7, 30])
def test_a_program_that_runs_out_of_time_says_so_and_claims_nothing(side):
    problem = problem_on((side, side), 1, objectives=["cost", "growth"], budget=30)
    result = ro.solve(problem, ro.IntegerProgram(points=3, seconds=1e-9))
    said = " ".join([*result.notes, *result.warnings])
    assert result.front
    assert result.gap > 0
    assert "reached the time limit of seconds = 1e-09" in said
    assert "Raise seconds" in said
    assert not any(claim in said for claim in ("max_evaluations", "has the best", "Every point"))


@pytest.mark.slow
def test_plans_that_die_out_are_blamed_on_no_budget(monkeypatch):
    monkeypatch.setattr(search, "_MOST_REJECTIONS", 0)
    settings = {"objectives": ["growth"], "size": 2, "horizon": 30, "screen_persistence": True}
    problem = problem_on((3, 3), 1, model=MODEL.replace(managed_growth=0), **settings)
    result = ro.solve(problem, ro.IntegerProgram())
    assert result.status == "stopped-early"
    assert "failed in the simulation" in result.warnings[0]
    assert "max_evaluations" not in result.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("lost", [0, 1, 3])
def test_the_proof_covers_only_what_confirmation_keeps(lost, monkeypatch):
    confirm = ro.ReserveDesign.confirm

    def losing(*arguments):
        found = confirm(*arguments)
        return replace(found, front=found.front[lost:])

    monkeypatch.setattr(ro.ReserveDesign, "confirm", losing)
    landscape = ro.Landscape.generate(seed=1, rows=3, columns=3)
    settings = {"objectives": ["cost", "growth"], "budget": 3, "horizon": 1, "cells_per_unit": 2}
    problem = ro.ReserveDesign(MODEL, landscape, **settings)
    result = ro.solve(problem, ro.IntegerProgram(simple_starts=False))
    assert ("Every point of the front" in result.notes[0]) == (lost == 0)
    assert ("best possible" in result.notes[0], result.gap) == ((True, 0), (False, None))[lost == 3]


@pytest.mark.parametrize("has_c_stream", [True, False])
def test_threads_that_solve_at_once_lose_no_output(has_c_stream, monkeypatch, capfd):
    """The first to begin is the first to end, and a third thread prints meanwhile."""
    if not has_c_stream:
        monkeypatch.setattr(silence, "_C_STREAM", None)
    solve = program.milp
    inside, may_end = ({name: threading.Event() for name in "ab"} for _ in range(2))

    def waiting(*arguments, **keywords):
        name = threading.current_thread().name
        inside[name].set()
        may_end[name].wait(60)
        return solve(*arguments, **keywords)

    monkeypatch.setattr(program, "milp", waiting)
    problem = problem_on((3, 3), 1, objectives=["growth"], size=1)
    work = {"target": minimize, "args": (problem, ro.IntegerProgram())}
    threads = [threading.Thread(name=name, **work) for name in "ab"]
    for thread in threads:
        thread.start()
        assert inside[thread.name].wait(60)
    os.write(1, b"during ")
    for thread in threads:
        may_end[thread.name].set()
        thread.join()
    os.write(1, b"after")
    assert capfd.readouterr().out == "during after"


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="It prints through glibc.")
@pytest.mark.parametrize("has_c_stream", [True, False])
def test_what_the_solver_prints_is_hidden_and_nothing_else(has_c_stream, monkeypatch, capfd):
    if not has_c_stream:
        monkeypatch.setattr(silence, "_C_STREAM", None)
        monkeypatch.setattr(threading, "active_count", lambda: 1)
    library = ctypes.CDLL(None)
    library.printf(b"before ")
    with silence.without_solver_output(), silence.without_solver_output():
        library.printf(b"debugging ")
    library.printf(b"after")
    library.fflush(None)
    assert capfd.readouterr().out == "before after"
