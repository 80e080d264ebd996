import itertools
import math

import numpy as np
import pytest
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.optimize import minimize

import reserve_opt as ro
from reserve_opt.reserves.simulate import reference
from tests.support import LANDSCAPE, RESERVE, SMALL_LANDSCAPE, small_reserve

MODEL = ro.PredatorPreyModel()


def all_designs(problem):
    return np.array(list(itertools.combinations(range(problem.space.items), problem.n_var)))


def test_design_counts_and_best_locations():
    problem = ro.ReserveDesign(MODEL, LANDSCAPE, objectives=["adjacency", "location"])
    adjacency, location = -problem.evaluate(all_designs(problem))[0].T
    assert len(adjacency) == RESERVE["designs"]
    for case in RESERVE["by_adjacency"]:
        members = location[adjacency == case["adjacency"]]
        assert (len(members), round(members.max(), 6)) == (case["designs"], case["best_location"])
    assert problem.simulations == 0


@pytest.mark.parametrize("edge", ["no-flux", "periodic"])
def test_proxies_match_their_definitions(edge):
    random = np.random.default_rng(0)
    prey, cost = random.uniform(0.03, 0.1, (5, 17)), random.random((5, 17))
    landscape = ro.Landscape(prey, 0.1, cost, unit_size=2)
    names = ["adjacency", "perimeter", "location", "growth", "cost"]
    problem = ro.ReserveDesign(MODEL.replace(edge=edge), landscape, objectives=names, size=9)
    X = problem.space.sample(40, random)
    for scores, design in zip(
        problem.evaluate(X)[0] * problem.signs, problem.decode(X), strict=True
    ):
        units = {tuple(unit) for unit in design["units"]}
        beside = [
            (r + dr, c + dc) for r, c in units for dr, dc in ((0, 1), (0, -1), (1, 0), (-1, 0))
        ]
        touching = sum(
            ((r % 5, c % 17) if edge == "periodic" else (r, c)) in units for r, c in beside
        )
        others = {tuple(unit) for unit in np.argwhere(prey >= 0.05)} - units
        rings = [
            max(math.ceil(math.dist(u, np.mean(list(units), 0)) / 2 - 1e-9), 1) for u in others
        ]
        location = sum(math.exp(-0.35 * (ring - 1)) for ring in rings if ring <= 6)
        growth = sum(4 * 0.35 / (1 + (0.35 / prey[unit] - 1) / math.e) for unit in units)
        expected = [touching, 2 * (36 - touching), location, growth, sum(cost[u] for u in units)]
        assert scores.tolist() == pytest.approx(expected)


@pytest.mark.slow
def test_the_default_study_finds_the_best_known_reserves(monkeypatch):
    result = ro.solve(ro.ReserveDesign(MODEL, LANDSCAPE))
    assert (result.status, result.coverage, result.warnings) == ("complete", 1, ())
    best = [case["best_known_spillover"] for case in RESERVE["by_adjacency"]]
    assert [solution.objectives["adjacency"] for solution in result.front] == [0, 2, 4, 6, 8]
    assert [s.objectives["spillover"] for s in result.front] == pytest.approx(best, rel=1e-3)
    *others, compact = (solution.design["units"] for solution in result.front)
    assert others == [case["best_spillover_design"] for case in RESERVE["by_adjacency"][:4]]
    # The block is not the best known one, which spills 0.01% more, so the reference judges it.
    # For this tolerance, a step four times as long is enough for the reference.
    monkeypatch.setattr(reference, "STEP_FACTOR", 4 * reference.STEP_FACTOR)
    judged = ro.simulate_reserves(MODEL, LANDSCAPE, [compact], backend="reference")
    assert judged.spillover[0] == pytest.approx(best[4], rel=3e-3)


@pytest.mark.slow
def test_screening_ends_on_the_front_of_the_fine_grid():
    screened = ro.solve(small_reserve(size=3))
    direct = ro.solve(small_reserve(size=3, screening_cells=6))
    assert [s.objectives for s in screened.front] == [s.objectives for s in direct.front]
    assert "screened designs at 2 cells" in screened.notes[1]


@pytest.mark.slow
@pytest.mark.parametrize("objectives", [["adjacency", "spillover"], ["adjacency", "location"]])
def test_reported_numbers_are_fine_and_their_errors_cover_a_finer_grid(objectives):
    front = ro.solve(small_reserve(objectives=objectives)).front
    designs = [solution.design["units"] for solution in front]
    same, finer = (
        ro.simulate_reserves(MODEL, SMALL_LANDSCAPE, designs, cells_per_unit=cells, horizon=5)
        for cells in (6, 18)
    )
    reported = np.array([(s.objectives | s.measures)["spillover"] for s in front])
    errors = np.array([solution.numerical_error["spillover"] for solution in front])
    assert reported.tolist() == same.spillover.tolist()
    assert (np.abs(finer.spillover - reported) < errors).all()
    assert (errors < 0.03 * reported).all()


@pytest.mark.slow
def test_the_fine_grid_overrules_a_coarse_verdict():
    # At this growth rate, prey persist in the block on 2 cells a unit, and die out on 4.
    model = MODEL.replace(inside="allee", prey_growth=0.28, stocking_density=0.2)
    problem = ro.ReserveDesign(model, LANDSCAPE, horizon=100, cells_per_unit=4)
    numbers = problem.space.positions.tolist()
    x = np.array([numbers.index(unit) for unit in [[3, 2], [3, 3], [4, 2], [4, 3]]])
    assert problem.evaluate(x)[1][0] < 0
    confirmed = problem.confirm(x)
    assert confirmed.front == ()
    assert confirmed.nearest_miss.status == "extinct"
    assert any("grids disagree" in warning for warning in confirmed.warnings)


def test_a_leader_that_dies_gives_way_to_the_next():
    # Prey persist only on the rich land, which costs more.
    landscape = ro.Landscape([[0.06] * 4], 0.1, cost=[[1, 2, 3, 4]], quality=[[0, 0, 1, 1]])
    model = MODEL.replace(fence_permeability=1)
    with pytest.warns(ro.AccuracyWarning, match="screen_persistence"):
        result = ro.solve(
            small_reserve(model, landscape, size=1, objectives=["cost"], screen_persistence=False)
        )
    assert [solution.design["units"] for solution in result.front] == [[[0, 2]]]


def test_designs_short_of_growth_are_not_simulated():
    problem = small_reserve(min_growth_share=1)
    result = minimize(problem, ro.Exhaustive())
    assert problem.simulations == math.comb((SMALL_LANDSCAPE.prey == 0.07).sum(), 2)
    for design in problem.decode(result.X):
        assert [SMALL_LANDSCAPE.prey[tuple(unit)] for unit in design["units"]] == [0.07, 0.07]


def test_ties_are_reported():
    landscape = ro.Landscape(np.full((3, 3), 0.07), 0.02)
    result = ro.solve(small_reserve(landscape=landscape, objectives=["adjacency"]))
    assert len(result.front) == 4
    assert "12 designs tie" in result.notes[2]


def test_stock_operators_give_valid_reserves():
    problem = small_reserve(size=3)
    result = minimize(problem, NSGA2(20), ("n_gen", 5), seed=1)
    for design in problem.decode(result.X):
        units = {tuple(unit) for unit in design["units"]}
        assert len(units) == 3
        assert all(SMALL_LANDSCAPE.candidates[unit] for unit in units)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"size": 11}, "more than the 10 candidate units"),
        ({"screening_cells": 8}, "at most cells_per_unit"),
        ({"screen_persistence": False}, "not simulated"),
        ({"horizon": 1e9}, "time steps"),
        ({"landscape": ro.Landscape([[0.1, 0.1]], 0)}, "whole habitat"),
    ],
)
def test_bad_settings_are_explained(settings, message):
    with pytest.raises(ro.InputError, match=message):
        small_reserve(**settings)


def test_giving_up_on_the_best_designs_is_not_called_infeasible():
    cost, quality = np.arange(12.0).reshape(2, 6), np.arange(12).reshape(2, 6) > 9
    inputs = MODEL.replace(fence_permeability=1), ro.Landscape(0.06, 0.1, cost, quality)
    with pytest.warns(ro.AccuracyWarning, match="screen_persistence"):
        lazy = ro.solve(
            small_reserve(*inputs, size=1, objectives=["cost"], screen_persistence=False)
        )
    assert (lazy.status, lazy.front) == ("stopped-early", ())
    assert ro.solve(small_reserve(*inputs, size=1, objectives=["cost"])).front[0].objectives == {
        "cost": 10
    }


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (
            {
                "objectives": ["adjacency", "recovered_area"],
                "landscape": ro.Landscape.generate(seed=1, rows=4, columns=5),
            },
            "numerical error",
        ),
        ({"landscape": ro.Landscape(SMALL_LANDSCAPE.prey, 0.1, unit_size=10)}, "not resolved"),
        ({"landscape": ro.Landscape(SMALL_LANDSCAPE.prey * 20, 0.1), "size": 1}, "above capacity"),
    ],
)
def test_doubtful_numbers_come_with_a_warning(settings, message):
    with pytest.warns(ro.AccuracyWarning, match=message):
        ro.solve(small_reserve(**settings))


def test_costs_that_tie_on_paper_tie_and_no_unit_touches_itself():
    landscape = ro.Landscape(0.06, 0.1, [[0.1, 0.15, 0.2, 0.15, 9]])
    problem = small_reserve(
        MODEL.replace(edge="periodic"), landscape, objectives=["cost", "adjacency"]
    )
    assert problem.evaluate(np.array([[0, 2], [1, 3]]))[0].tolist() == [[0.3, 0], [0.3, 0]]
