import itertools

import numpy as np
import pytest
from pymoo.optimize import minimize
from scipy.ndimage import label

import reserve_opt as ro
from reserve_opt.algorithms.names import algorithm_class, fitting_algorithms
from tests.support import LANDSCAPE, SMALL_LANDSCAPE, small_reserve

MODEL = ro.PredatorPreyModel()
NINE = np.arange(1.0, 10).reshape(3, 3)


def priced(scale=1, **layers):
    return ro.Landscape(0.05 + NINE / 500, 0.06, NINE * scale, **layers)


def plans(problem, X):
    return [problem.landscape.mask(design["units"]) for design in problem.decode(np.atleast_2d(X))]


@pytest.mark.parametrize("size", [None, 3])
@pytest.mark.parametrize("contiguous", [False, True])
@pytest.mark.parametrize("locked", [0, NINE == 2, (NINE == 1) | (NINE == 3)])
def test_enumeration_evaluates_exactly_the_plans_within_the_limits(size, contiguous, locked):
    landscape, seen = priced(locked_in=locked, locked_out=NINE == 5), []
    settings = {"size": size, "budget": 14, "contiguous": contiguous}
    problem = small_reserve(landscape=landscape, objectives=["location", "perimeter"], **settings)
    problem.callback = lambda X, _: seen.extend(plan.tobytes() for plan in plans(problem, X))
    minimize(problem, ro.Exhaustive(batch_size=7))
    every = np.reshape(list(itertools.product([False, True], repeat=9)), (-1, 3, 3))
    wanted = [
        plan.tobytes()
        for plan in every[1:]
        if NINE[plan].sum() <= 14 and size in (None, plan.sum()) and not plan[1, 1]
        if (plan >= locked).all() and (label(plan)[1] == 1 or not contiguous)
    ]
    assert sorted(seen) == sorted(wanted)


def test_a_plan_scores_alike_whether_its_size_is_free_or_its_units_are_locked():
    names = ["adjacency", "perimeter", "location", "growth", "cost", "spillover"]
    fixed = small_reserve(landscape=priced(), objectives=names, size=3).evaluate(
        np.array([0, 1, 5])
    )[0]
    free = small_reserve(
        landscape=priced(locked_in=NINE == 2), objectives=names, size=None, budget=15
    )
    assert free.evaluate(np.array([0, 4, 8, 8]))[0].tolist() == fixed.tolist()


@pytest.mark.slow
@pytest.mark.parametrize("size", [None, 4])
@pytest.mark.filterwarnings("ignore::reserve_opt.AccuracyWarning")
def test_every_algorithm_keeps_to_the_limits(size):
    settings = {"size": size, "budget": 20, "contiguous": True, "cells_per_unit": 2}
    problem = small_reserve(landscape=priced(locked_in=NINE == 6), **settings)
    for name in fitting_algorithms(problem):
        # A population that holds every plan would search long, and in vain, for new offspring.
        options = {"pop_size": 4} if name in ("nsga2", "sms-emoa") else {}
        front = ro.solve(problem, algorithm_class(name)(**options), max_evaluations=40).front
        assert front, name
        for plan in (problem.landscape.mask(solution.design["units"]) for solution in front):
            assert (NINE[plan].sum() <= 20, plan[1, 2], label(plan)[1]) == (True, True, 1), name
            assert size in (None, plan.sum()), name


@pytest.mark.parametrize("scale", [1, 1e6, 0.1])
def test_both_limits_hold_in_any_currency(scale):
    problem = small_reserve(
        landscape=priced(scale), objectives=["growth"], size=3, budget=7 * scale
    )
    assert [s.design["units"] for s in ro.solve(problem).front] == [[[0, 0], [0, 1], [1, 0]]]


@pytest.mark.parametrize(
    ("layers", "settings", "message"),
    [
        ({}, {"size": 3, "budget": 5}, "the cheapest costs 6"),
        ({"locked_in": NINE > 7}, {"size": 3, "budget": 10}, "locked-in units cost 17"),
        ({"locked_in": NINE > 6}, {"size": 2}, "less than the 3 locked-in"),
        ({"locked_out": NINE > 4}, {"size": 5}, "more than the 4 candidate"),
        ({"locked_out": NINE % 2 == 0}, {"contiguous": True}, "in one piece"),
        ({"locked_in": NINE % 8 == 1, "locked_out": NINE % 2 == 0}, {"contiguous": True}, "join"),
    ],
)
def test_impossible_limits_are_refused_before_any_search(layers, settings, message):
    with pytest.raises(ro.InputError, match=message):
        small_reserve(landscape=priced(**layers), **settings)


@pytest.mark.parametrize("name", ["exhaustive", "annealing", "nsga2", "optuna-tpe"])
@pytest.mark.filterwarnings("ignore::reserve_opt.AccuracyWarning")
def test_a_reserve_that_is_all_locked_in_has_one_plan(name):
    problem = small_reserve(landscape=priced(locked_in=NINE > 7))
    (only,) = ro.solve(problem, algorithm_class(name)(), max_evaluations=20).front
    assert only.design["units"] == [[2, 1], [2, 2]]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "evaluations"),
    [
        ({"size": 5, "budget": 22}, 1000),
        ({"size": 6, "contiguous": True}, 400),
        ({"budget": 20, "contiguous": True}, 200),
    ],
)
def test_the_search_finds_what_enumeration_finds(settings, evaluations):
    cost, locked = np.random.default_rng(1).uniform(3, 8, (8, 8)), LANDSCAPE.mask([[3, 3]])
    landscape = ro.Landscape(
        LANDSCAPE.prey, LANDSCAPE.predators, cost, 1, locked, LANDSCAPE.mask([[4, 2]])
    )
    problem = ro.ReserveDesign(MODEL, landscape, objectives=["spillover"], horizon=10, **settings)
    best = -minimize(problem, ro.Exhaustive()).F.min()
    found = [
        -minimize(problem, ro.SimulatedAnnealing(), ("n_eval", evaluations), seed=s).F[0]
        for s in range(10)
    ]
    assert sum(each >= 0.995 * best for each in found) >= 9


def front_of(model, landscape):
    return ro.solve(small_reserve(model, landscape, horizon=30)).front


@pytest.mark.slow
def test_a_map_in_metres_flipped_or_transposed_gives_the_same_plans():
    layers, expected = (
        (SMALL_LANDSCAPE.prey, SMALL_LANDSCAPE.predators),
        front_of(MODEL, SMALL_LANDSCAPE),
    )
    for turn, factor in ((np.array, 1000 / 0.12), (np.flipud, 1), (np.transpose, 1)):
        landscape = ro.Landscape(*map(turn, layers), unit_size=0.12 * factor)
        for ours, theirs in zip(front_of(MODEL.rescaled(factor), landscape), expected, strict=True):
            assert ours.objectives == pytest.approx(theirs.objectives, rel=1e-3)
            plan = turn(SMALL_LANDSCAPE.mask(theirs.design["units"]))
            assert ours.design["units"] == np.argwhere(plan).tolist()


def test_a_model_in_the_wrong_units_is_told_how_to_convert():
    problem = small_reserve(landscape=ro.Landscape(SMALL_LANDSCAPE.prey, 0.06, unit_size=1000))
    assert "prey_avoidance = 500" in next(problem.cautions())


@pytest.mark.parametrize(("combine", "reduce"), [("mean", np.mean), ("worst", np.min)])
def test_an_ensemble(combine, reduce):
    members = [
        (MODEL, SMALL_LANDSCAPE),
        (MODEL.replace(predation=2), ro.Landscape(SMALL_LANDSCAPE.prey, 0.2)),
    ]
    settings = {"objectives": ["spillover"], "size": 2, "horizon": 5, "cells_per_unit": 6}
    (best,) = ro.solve(
        ro.ReserveDesign(MODEL, SMALL_LANDSCAPE, members, combine=combine, **settings)
    ).front
    each = [
        ro.simulate_reserves(*m, [best.design["units"]], cells_per_unit=6, horizon=5)
        for m in members
    ]
    assert best.objectives["spillover"] == pytest.approx(reduce([o.spillover[0] for o in each]))
    assert best.margin == min(outcome.margin[0] for outcome in each)


def test_a_contribution_is_what_is_lost_without_the_unit():
    (best,) = ro.solve(small_reserve(objectives=["spillover"])).front
    first, second = best.design["units"]
    designs = [SMALL_LANDSCAPE.mask(units) for units in ([first, second], [second], [first])]
    whole, *rest = ro.simulate_reserves(
        MODEL, SMALL_LANDSCAPE, designs, cells_per_unit=2, horizon=5
    ).spillover
    assert best.contributions == pytest.approx(1 - rest / whole, abs=2e-3)


def test_an_outside_plan_is_scored_and_its_faults_are_named(tmp_path):
    problem = small_reserve(
        landscape=priced(locked_in=NINE == 2, locked_out=NINE == 9), budget=8, contiguous=True
    )
    np.save(tmp_path / "plan.npy", np.isin(NINE, [1, 7, 9]))
    found = problem.assess_plan(tmp_path / "plan.npy")
    assert found.front[0].measures["cost"] == 17
    assert len([warning for warning in found.warnings if warning.startswith("The plan")]) == 5


def test_any_member_of_an_ensemble_may_need_a_finer_grid():
    model = ro.PredatorPreyModel()
    members = [(each, SMALL_LANDSCAPE) for each in (model, model.replace(prey_diffusion=1e-4))]
    for ensemble in (members, members[::-1]):
        problem = ro.ReserveDesign(model, SMALL_LANDSCAPE, ensemble, size=2)
        assert any("It takes 72 cells a unit" in caution for caution in problem.cautions())
