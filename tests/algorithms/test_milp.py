"""The integer program, against enumeration and against bounds that are found in other ways."""

from unittest import mock

import numpy as np
import pytest
from pymoo.optimize import minimize
from scipy import ndimage
from scipy.optimize import linprog

import reserve_opt as ro
from reserve_opt.algorithms.milp import reduction, search
from reserve_opt.algorithms.milp.program import Task
from reserve_opt.algorithms.milp.relaxation import relax
from reserve_opt.algorithms.names import default_algorithm
from reserve_opt.studies import outputs
from tests.studies.breaking import stop_after

pytestmark = pytest.mark.filterwarnings("ignore::reserve_opt.AccuracyWarning")

MODEL = ro.PredatorPreyModel()
OBJECTIVES = [
    ["cost", "growth"],
    ["growth", "perimeter"],
    ["adjacency", "cost"],
    ["cost", "growth", "perimeter"],
    ["growth"],
]
LIMITS = [
    {"size": 4},
    {"budget": 7},
    {"size": 4, "budget": 12},
    {"size": 5, "contiguous": True},
    {"budget": 11, "contiguous": True},
    {"size": 4, "min_growth_share": 0.85},
]


def problem_on(shape, seed, locks=False, model=MODEL, **settings):
    random = np.random.default_rng(seed)
    locked_in, locked_out = np.zeros((2, *shape))
    locked_in[0, 0] = locked_in[1, 1] = locked_out[2, 2] = locks
    prices = np.where(locked_in, 1, random.lognormal(1, 0.7, shape).round(2))
    landscape = ro.Landscape(
        random.uniform(0.05, 0.1, shape), 0.06, prices, 1, locked_in, locked_out
    )
    return ro.ReserveDesign(model, landscape, **{"horizon": 1, "cells_per_unit": 2, **settings})


def front_by(algorithm, problem):
    return np.unique(np.atleast_2d(minimize(problem, algorithm, seed=1).F), axis=0)


def assert_same_front_as_enumeration(problem):
    ours, exact = (front_by(each, problem) for each in (ro.IntegerProgram(), ro.Exhaustive()))
    assert ours.tolist() == exact.tolist()


@pytest.mark.slow
@pytest.mark.parametrize("limits", LIMITS, ids=str)
@pytest.mark.parametrize("objectives", OBJECTIVES, ids=str)
def test_it_gives_the_front_of_enumeration(objectives, limits):
    seed = len(str(objectives) + str(limits))
    shape = (3, 4) if len(objectives) < 3 else (3, 3)  # A front of three has many more points.
    problem = problem_on(shape, seed, locks=seed % 2, objectives=objectives, **limits)
    assert_same_front_as_enumeration(problem)


def test_so_it_does_across_a_periodic_edge():
    periodic = MODEL.replace(edge="periodic")
    problem = problem_on(
        (3, 4), 1, model=periodic, objectives=["perimeter", "cost"], size=4, contiguous=True
    )
    assert_same_front_as_enumeration(problem)


def test_a_plan_that_dies_out_gives_way_to_the_next():
    prey = np.array([[0.06, 0.06, 0.06, 0.3]] * 2)
    landscape = ro.Landscape(prey, 2.0, np.array([[1, 2, 3, 4], [1.5, 2.5, 3.5, 4.5]]))
    model = MODEL.replace(inside="allee", prey_growth=0.3)
    problem = ro.ReserveDesign(
        model, landscape, objectives=["cost"], size=1, horizon=3, cells_per_unit=2
    )
    assert front_by(ro.Exhaustive(), problem) > 1
    assert front_by(ro.IntegerProgram(), problem) == front_by(ro.Exhaustive(), problem)


@pytest.mark.slow
@pytest.mark.parametrize("limits", LIMITS, ids=str)
@pytest.mark.parametrize("objectives", OBJECTIVES[:3], ids=str)
def test_the_gap_of_a_reduced_program_is_never_too_small(objectives, limits, monkeypatch):
    for name in ("_CORE", "_CORE_WITH_PAIRS"):
        monkeypatch.setattr(reduction, name, 8)
    monkeypatch.setattr(search, "_FEW_ITEMS", 0)
    monkeypatch.setattr(search, "_FEW_DESIGNS", 0)
    problem = problem_on((4, 4), 3, locks=len(limits) == 2, objectives=objectives, **limits)
    checked = []
    solve_reduced = reduction.solve_reduced

    def solve_both_ways(network, task, known, seconds):
        answer = solve_reduced(network, task, known, seconds)
        exact = reduction.solve_whole(network, task, [], seconds)
        best = exact.bound if exact.chosen is None else network.total(task.objective, exact.chosen)
        assert answer.bound <= best + 1e-12 * abs(best)
        assert answer.chosen is None or task.is_met(network, answer.chosen)
        checked.append(answer.chosen is not None)
        return answer

    monkeypatch.setattr(reduction, "solve_reduced", solve_both_ways)
    minimize(problem, ro.IntegerProgram(points=3), seed=1)
    assert any(checked)


def test_the_bound_with_pairs_is_that_of_the_linear_program():
    problem = problem_on((8, 8), 1, objectives=["growth"], budget=60)
    network = problem.space.network
    sums = problem.structure().sums
    task = Task(sums["growth"].times(-1), [(sums["cost"], 60), (sums["perimeter"], 3)])
    first, second = network.pairs
    within_ends = [np.hstack([-np.eye(64)[ends], np.eye(len(ends))]) for ends in (first, second)]
    rows = [
        np.append(each.items, np.full(len(first), each.pair))
        for each in (task.objective, sums["cost"], sums["perimeter"])
    ]
    linear = linprog(
        rows[0], np.vstack([*rows[1:], *within_ends]), [60, 3] + [0] * 2 * len(first), bounds=(0, 1)
    )
    assert relax(network, task, np.ones(64, bool), [], 10).bound == pytest.approx(
        linear.fun, rel=2e-4
    )


@pytest.mark.parametrize("ties", [False, True])
def test_a_large_knapsack_beats_sorting_and_meets_the_linear_bound(ties):
    problem = problem_on((60, 60), 1, objectives=["growth"], budget=3000)
    if ties:
        landscape = ro.Landscape.generate(seed=1, rows=100, columns=100)
        problem = ro.ReserveDesign(
            MODEL, landscape, objectives=["growth"], budget=3000, cells_per_unit=2
        )
    assert default_algorithm(problem, None) == "milp"
    growth = problem.structure().sums["growth"].items
    prices = problem.space.network.prices
    order = np.argsort(prices / growth)
    linear = np.interp(3000, prices[order].cumsum(), growth[order].cumsum())
    by_sorting = growth[order][prices[order].cumsum() <= 3000].sum()
    found = minimize(problem, ro.IntegerProgram(), seed=1)
    assert by_sorting * (1 - 1e-11) <= -found.F[0] <= linear * (1 + 1e-11)
    assert found.algorithm.gap < 1e-5


def test_the_least_fence_round_a_square_number_is_found_and_proven():
    problem = problem_on((30, 30), 1, objectives=["perimeter"], size=100)
    found = minimize(problem, ro.IntegerProgram(), seed=1)
    assert (found.F[0], found.algorithm.gap) == (pytest.approx(40 * 0.12), 0)


@pytest.mark.parametrize(
    ("gap", "percent"), [(0.00973, "0.98"), (0.07, "7"), (8.61e-8, "0.0000087"), (1, "100")]
)
def test_the_stated_gap_is_rounded_up(gap, percent):
    algorithm = ro.IntegerProgram()
    algorithm.setup(problem_on((3, 3), 1, objectives=["growth"], size=2))
    algorithm.gaps = {(0.0,): gap}
    assert f"within {percent}% of" in algorithm.proof().notes[0]


@pytest.mark.slow
def test_a_large_plan_in_one_piece_joins_its_locks_and_says_that_it_was_repaired():
    random = np.random.default_rng(1)
    parks = np.zeros((30, 30))
    parks[2, 2] = parks[27, 5] = parks[10, 28] = 1
    landscape = ro.Landscape(
        random.uniform(0.05, 0.1, (30, 30)), 0.06, random.lognormal(1, 1, (30, 30)), 1, parks
    )
    settings = {"budget": 400, "contiguous": True, "horizon": 1, "cells_per_unit": 2}
    result = ro.solve(ro.ReserveDesign(MODEL, landscape, objectives=["growth"], **settings))
    plan = landscape.mask(result.front[0].design["units"])
    assert (ndimage.label(plan)[1], plan[parks > 0].all()) == (1, True)
    assert result.rule_of_thumb.gain > 0
    assert "Contiguity was repaired" in result.notes[0]


@pytest.mark.slow
def test_a_stopped_program_reports_its_gap_and_resumes(folder, monkeypatch):
    monkeypatch.setattr(outputs, "write_plots", lambda *_: None)
    random = np.random.default_rng(1)
    np.save("cost.npy", random.lognormal(1, 1, (20, 20)))
    np.save("prey.npy", random.uniform(0.05, 0.1, (20, 20)))
    (folder / "a.toml").write_text(
        '[problem]\nkind = "reserve"\nobjectives = ["cost", "growth"]\nbudget = 40\nhorizon = 1\n'
        'cells_per_unit = 2\n[landscape]\nprey = "prey.npy"\ncost = "cost.npy"\npredators = 0.06\n'
    )
    whole = ro.run_study("a.toml", out="whole", tracking=False)
    assert len(whole.front) == 20
    assert whole.front[-1].objectives["cost"] > 39
    assert ro.read_result("whole").rule_of_thumb == whole.rule_of_thumb
    stopped = ro.run_study("a.toml", out="out", tracking=False, time_limit=1e-6)
    assert stopped.gap < 1e-5
    assert "best possible growth" in stopped.notes[0]
    with mock.patch("reserve_opt.studies.search.loop.SECONDS_BETWEEN_RESTART_POINTS", 0):
        ro.resume("out", **stop_after(6))
    resumed = ro.resume("out")
    assert (resumed.front, resumed.gap, resumed.notes) == (whole.front, whole.gap, whole.notes)


def test_an_objective_that_is_no_sum_is_refused():
    with pytest.raises(ro.InputError, match="all sums"):
        minimize(problem_on((3, 3), 1, objectives=["location"]), ro.IntegerProgram())


@pytest.mark.slow
@pytest.mark.parametrize("dear", [1e6, 1e9, 1e13])
@pytest.mark.parametrize(
    "settings",
    [
        {"objectives": ["cost", "growth"], "budget": 15},
        {"objectives": ["cost"], "size": 4, "contiguous": True},
    ],
    ids=str,
)
def test_a_price_that_means_not_for_sale_hides_nothing(dear, settings):
    random = np.random.default_rng(5)
    prices = random.uniform(1, 10, (4, 4))
    prices[0, 0] = dear
    landscape = ro.Landscape(random.uniform(0.05, 0.1, (4, 4)), 0.06, prices)
    problem = ro.ReserveDesign(MODEL, landscape, **settings)
    assert_same_front_as_enumeration(problem)


def best_in_one_piece(landscape, **limits):
    problem = ro.ReserveDesign(MODEL, landscape, objectives=["growth"], contiguous=True, **limits)
    found = minimize(problem, ro.IntegerProgram(), seed=1)
    assert found.algorithm.gap is not None
    return landscape.mask(problem.decode(found.X)["units"])


def test_a_plan_in_one_piece_may_lie_on_the_smaller_island():
    prey = np.tile(np.concatenate([[0.1] * 13, [np.nan], [0.5] * 7]), (21, 1))
    assert best_in_one_piece(ro.Landscape(prey, 0.06), budget=160)[:, 14:].all()


def test_a_tight_budget_for_one_piece_is_met_from_the_one_place_that_allows_it():
    prices = np.full((14, 14), 5.0)
    prices[:4, :4] = 1.5  # The cheapest square, but too small.
    prices[12, :] = prices[:, 12] = 2
    assert (
        prices[best_in_one_piece(ro.Landscape(0.06, 0.06, prices), size=27, budget=54)].sum() == 54
    )


def test_locks_are_joined_by_a_dearer_path_if_the_cheapest_is_too_long():
    prices = np.ones((21, 21))
    prices[0, 1:20] = 5
    parks = np.zeros((21, 21))
    parks[0, [0, 20]] = 1
    assert best_in_one_piece(ro.Landscape(0.06, 0.06, prices, 1, parks), size=22, budget=400)[
        0
    ].all()
