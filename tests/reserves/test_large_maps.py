"""Simple plans, the choice of the fine grid, and contributions, on maps of hundreds of units."""

import re

import numpy as np
import pytest
from scipy import ndimage

import reserve_opt as ro
from reserve_opt.reserves import contributions
from reserve_opt.studies.study_file import load_study
from tests.support import RESERVE_STUDY, small_reserve

pytestmark = pytest.mark.filterwarnings("ignore::reserve_opt.AccuracyWarning")

MODEL = ro.PredatorPreyModel()
WITHOUT_TAXIS = MODEL.replace(prey_avoidance=0, predator_pursuit=0)
RANDOM = np.random.default_rng(1)
PREY = RANDOM.uniform(0.05, 0.1, (24, 24))
PRICES = RANDOM.lognormal(0, 1, (24, 24))
LANDSCAPE = ro.Landscape(PREY, 0.06, PRICES)


def problem_with(model=MODEL, **settings):
    return ro.ReserveDesign(
        model,
        LANDSCAPE,
        **{"objectives": ["spillover"], "horizon": 2, "cells_per_unit": 2, **settings},
    )


def plans_of(problem):
    return {
        name: LANDSCAPE.mask(problem.decode(x)["units"])
        for name, x in problem.simple_designs().items()
    }


def test_the_simple_plans_are_what_their_names_say():
    plans = plans_of(problem_with(size=49))
    assert np.array_equal(plans["the cheapest units"], np.sort(PRICES, None)[48] >= PRICES)
    assert np.array_equal(plans["the richest units"], np.sort(PREY, None)[-49] <= PREY)
    assert ndimage.binary_erosion(plans["one compact block"], np.ones((7, 7))).sum() == 1
    spaced = plans["the cheapest units on one row and column in 2, from [0, 0]"]
    lattice = PRICES[::2, ::2]
    assert np.array_equal(spaced[::2, ::2], lattice <= np.sort(lattice, None)[48])


@pytest.mark.parametrize("contiguous", [False, True])
@pytest.mark.parametrize("limits", [{"budget": 30}, {"size": 40, "budget": 25}], ids=str)
def test_simple_and_random_plans_keep_to_the_limits(limits, contiguous):
    problem = problem_with(contiguous=contiguous, **limits)
    plans = plans_of(problem).values()
    assert plans
    for plan in plans:
        assert PRICES[plan].sum() <= limits["budget"]
        assert plan.sum() == limits.get("size", plan.sum())
        assert ndimage.label(plan)[1] == 1 or not contiguous
    assert problem.space.allows(problem.space.sample(20, np.random.default_rng(1))).mean() > 0.5


def test_a_search_is_shown_beside_the_best_simple_plan_and_an_enumeration_is_not():
    result = ro.solve(problem_with(size=49), max_evaluations=100)
    rule = result.rule_of_thumb
    plans = np.array([*plans_of(problem_with(size=49)).values()])
    by_hand = ro.simulate_reserves(
        MODEL, LANDSCAPE, plans, cells_per_unit=2, horizon=2
    ).spillover.max()
    assert rule.solution.objectives["spillover"] == pytest.approx(by_hand, rel=1e-6)
    assert rule.gain == pytest.approx(
        result.front[0].objectives["spillover"] / by_hand - 1, rel=1e-3
    )
    assert rule.gain > 0
    assert f"{100 * rule.gain:.3g}% better" in result.notes[-1]
    assert ro.solve(small_reserve()).rule_of_thumb is None


def test_a_search_that_loses_to_a_simple_plan_says_so():
    result = ro.solve(problem_with(size=49, objectives=["growth"]), ro.NSGA2(), max_evaluations=100)
    assert result.rule_of_thumb.gain < 0
    assert any("takes the richest units" in each and "worse" in each for each in result.warnings)


@pytest.mark.parametrize(
    ("side", "horizon", "cells"),
    [(8, 300, 12), (20, 30, 12), (50, 30, 6), (200, 30, 3), (800, 30, 2)],
)
def test_the_fine_grid_fits_the_map_unless_it_is_set(side, horizon, cells):
    landscape = ro.Landscape.generate(seed=1, rows=side, columns=side)
    problem = ro.ReserveDesign(MODEL, landscape, objectives=["spillover"], horizon=horizon)
    assert problem.cells_per_unit == cells
    assert ("suits a map of this size" in str(problem.describe_inputs())) == (cells < 12)
    if side < 800:
        assert ro.ReserveDesign(MODEL, landscape, cells_per_unit=12).cells_per_unit == 12


def test_the_saved_study_holds_the_chosen_grid(folder):
    (folder / "a.toml").write_text(RESERVE_STUDY.replace("cells_per_unit = 6", ""))
    study = load_study(folder / "a.toml", {"landscape.rows": 100, "landscape.columns": 100})
    assert study.resolved["problem"]["cells_per_unit"] == study.problem.cells_per_unit < 12


@pytest.mark.parametrize(("model", "within"), [(WITHOUT_TAXIS, 0.01), (MODEL, 1)])
def test_contributions_from_distant_units_together_come_with_their_error(model, within):
    """Taxis carries a change far. The estimates must then still beat giving each unit the mean."""
    problem = problem_with(model, size=200, screening_cells=1)
    found = problem.confirm(problem.space.sample(1, np.random.default_rng(1)))
    (solution,) = found.front
    plans = np.repeat(LANDSCAPE.mask(solution.design["units"])[None], 201, axis=0)
    plans[np.arange(1, 201), *np.transpose(solution.design["units"])] = False
    whole, *rest = ro.simulate_reserves(
        model, LANDSCAPE, plans, cells_per_unit=1, horizon=2, step_scale=2
    ).spillover
    alone = 1 - np.array(rest) / whole
    error = abs(solution.contributions - alone).mean()
    assert error < within * alone.std()
    stated = float(re.search(r"are estimates.* off by (\S+)", found.notes[-1])[1])
    assert error / 2 < stated < 2 * error


def test_contributions_that_would_take_too_long_are_left_out(monkeypatch):
    monkeypatch.setattr(contributions, "_AFFORDABLE", 1)
    problem = problem_with(size=40)
    found = problem.confirm(problem.space.sample(1, np.random.default_rng(1)))
    assert (found.front[0].contributions, found.notes[-1][:32]) == (
        (),
        "Some plans have no contributions",
    )


def test_a_plan_may_have_tens_of_thousands_of_units():
    landscape = ro.Landscape(np.full((300, 300), 0.06), 0.06)
    problem = ro.ReserveDesign(
        MODEL, landscape, objectives=["adjacency"], size=40_000, contiguous=True
    )
    random = np.random.default_rng(1)
    X = problem.space.move(problem.space.sample(2, random), random, 1)
    F, G = problem.evaluate(X)
    plan = landscape.mask(problem.decode(X[0])["units"])
    assert -F[0, 0] == 2 * ((plan[1:] & plan[:-1]).sum() + (plan[:, 1:] & plan[:, :-1]).sum())
    assert (G <= 0).all()
    assert problem.space.summary().startswith("about 10^26848 designs")


def test_an_evenly_spaced_plan_leaves_money_unspent_rather_than_its_lattice():
    plans = plans_of(problem_with(budget=1e9))
    assert plans["the cheapest units on one row and column in 2, from [0, 0]"].sum() == 12 * 12
