from unittest import mock

import numpy as np
import pytest
from pymoo.optimize import minimize
from scipy import ndimage

import reserve_opt as ro
from reserve_opt.algorithms.names import default_algorithm
from reserve_opt.algorithms.parallel_moves.budget_pricing import BudgetPricing, MeasuredMoves
from reserve_opt.algorithms.parallel_moves.moves import ADD, DROP, SHIFT, draw_moves
from reserve_opt.problems.structure import changes_by_place
from reserve_opt.studies import outputs
from tests.studies.breaking import essence, stop_after

pytestmark = pytest.mark.filterwarnings("ignore::reserve_opt.AccuracyWarning")

MODEL = ro.PredatorPreyModel()
QUICK = {"horizon": 4, "cells_per_unit": 2, "screening_cells": 1}
LIMITS = [
    {"size": 50},
    {"budget": 80},
    {"size": 40, "budget": 70},
    {"size": 50, "contiguous": True},
    {"budget": 120, "contiguous": True},
]


def layers(side=24):
    random = np.random.default_rng(1)
    prey = 0.05 + 0.4 * abs(ndimage.gaussian_filter(random.normal(size=(side, side)), 2))
    prey[8:12, :10] = np.nan
    locked_in, locked_out = np.zeros((2, side, side))
    locked_in[3, 3] = locked_in[15, 6] = 1
    locked_out[18:, 18:] = 1
    return {
        "prey": prey,
        "cost": random.lognormal(0.5, 0.8, (side, side)),
        "locked_in": locked_in,
        "locked_out": locked_out,
    }


LANDSCAPE = ro.Landscape(predators=0.06, **layers())


def problem_with(objectives=("spillover",), ensemble=(), **limits):
    return ro.ReserveDesign(MODEL, LANDSCAPE, ensemble, objectives=objectives, **QUICK, **limits)


@pytest.mark.slow
@pytest.mark.parametrize("limits", LIMITS, ids=str)
def test_it_keeps_to_the_limits_and_beats_the_simple_plans_and_the_other_searches(limits):
    problem = problem_with(**limits)
    assert default_algorithm(problem, None) == "parallel-moves"
    found = minimize(problem, ro.ParallelMoves(), ("n_eval", 600), seed=1)
    plan = LANDSCAPE.mask(problem.decode(found.X)["units"])
    assert plan[LANDSCAPE.locked_in].all()
    assert LANDSCAPE.candidates[plan].all()
    assert plan.sum() == limits.get("size", plan.sum())
    assert LANDSCAPE.cost[plan].sum() <= limits.get("budget", np.inf)
    assert ndimage.label(plan)[1] == 1 or "contiguous" not in limits
    assert problem.simulations <= found.algorithm.evaluator.n_eval == 600
    assert found.F[0] < problem.evaluate(np.array([*problem.simple_designs().values()]))[0].min()
    # Scattered plans of a fixed size start so near the best that, with the same help, it is a draw.
    helped = "size" not in limits or "contiguous" in limits
    for rival in (ro.SimulatedAnnealing(simple_starts=helped), ro.NSGA2(simple_starts=helped)):
        assert found.F[0] < minimize(problem, rival, ("n_eval", 600), seed=1).F.min()


@pytest.mark.parametrize("combine", ["mean", "worst"])
@pytest.mark.parametrize("objective", ["spillover", "recovered_area"])
def test_the_map_of_an_ensemble_has_its_objective_as_its_mean(objective, combine):
    members = [(MODEL, LANDSCAPE), (MODEL.replace(predation=3), LANDSCAPE)]
    problem = problem_with([objective], members, size=50, combine=combine)
    X = problem.space.sample(2, np.random.default_rng(1))
    values = problem.structure().local.values(np.array([*map(problem.space.chosen, X)]), False)
    assert np.nanmean(values, axis=1) == pytest.approx(-problem.evaluate(X)[0].ravel(), rel=1e-5)


def test_where_animals_only_diffuse_a_move_among_many_is_given_what_it_gains_alone():
    model = MODEL.replace(prey_avoidance=0, predator_pursuit=0)
    problem = ro.ReserveDesign(model, LANDSCAPE, objectives=["spillover"], size=50, **QUICK)
    network = problem.space.network
    local = problem.structure().local
    random = np.random.default_rng(1)
    chosen = problem.space.chosen(problem.space.sample(1, random)[0])
    moves = draw_moves(network, chosen, np.array([ADD]), 2 * local.reach, np.inf, random)
    sites = np.flatnonzero(moves.exist[0])
    singly = [moves.applied(chosen, (0, site)) for site in sites]
    before, together, *alone = local.values(
        np.array([chosen, *moves.trials(chosen), *singly]), False
    )
    given = moves.local_changes(network, local.places, [changes_by_place(before, together)])
    gained = np.nanmean(alone, axis=1) - np.nanmean(before)
    assert len(sites) > 8
    assert given[0, sites] == pytest.approx(gained, abs=0.02 * np.ptp(gained))


def test_each_move_keeps_one_piece_and_knows_its_change_in_fence():
    problem = problem_with(size=60, contiguous=True)
    network = problem.space.network
    fence = problem.structure().sums["perimeter"]
    random = np.random.default_rng(1)
    for x in problem.space.sample(10, random):
        chosen = problem.space.chosen(x)
        moves = draw_moves(network, chosen, np.array([ADD, DROP, SHIFT, SHIFT]), 3, np.inf, random)
        changes = moves.change_in(fence, network, chosen)
        for move in zip(*np.nonzero(moves.exist), strict=True):
            moved = moves.applied(chosen, move)
            assert ndimage.label(LANDSCAPE.mask(network.positions[moved]))[1] == 1
            assert network.total(fence, moved) - network.total(fence, chosen) == pytest.approx(
                changes[move], abs=1e-9
            )


@pytest.mark.parametrize("keeps_size", [False, True])
def test_the_pricing_keeps_to_the_money_the_size_and_one_move_a_site(keeps_size):
    random = np.random.default_rng(1)
    pricing = BudgetPricing(keeps_size)
    growth = np.repeat([[1], [-1], [0], [0]], 12, axis=1)
    made = 0
    for _ in range(100):
        spending = growth * random.lognormal(size=growth.shape) + random.normal(
            size=growth.shape
        ) * (growth == 0)
        gains = np.where(
            random.random(growth.shape) < 0.2, -np.inf, growth + random.normal(size=growth.shape)
        )
        slack = random.exponential()
        which = pricing.choose(MeasuredMoves(gains, spending, growth), slack, spend_all=False)
        assert len(set(which[1])) == len(which[1])
        assert np.isfinite(gains[which]).all()
        assert spending[which].sum() <= slack + 1e-12
        assert growth[which].sum() == 0 or not keeps_size
        made += len(which[1])
    assert made > 300


@pytest.mark.slow
def test_the_front_of_cost_spans_the_budget_and_beats_the_simple_plans_along_it():
    problem = problem_with(["cost", "spillover"], budget=120)
    result = ro.solve(problem, max_evaluations=1200)
    costs = np.array([solution.objectives["cost"] for solution in result.front])
    assert len(costs) >= 10
    assert np.diff([0, *costs, 120]).max() < 0.15 * 120
    for solution in result.front[2::4]:
        simple = problem.simple_designs(solution.objectives["cost"]).values()
        best = problem.confirm(np.array([*simple])).front[-1]
        assert solution.objectives["spillover"] > best.objectives["spillover"]


@pytest.mark.slow
def test_the_front_of_adjacency_runs_from_scattered_to_compact():
    result = ro.solve(problem_with(["adjacency", "spillover"], size=50), max_evaluations=1200)
    adjacency = [solution.objectives["adjacency"] for solution in result.front]
    assert len(adjacency) >= 10
    assert adjacency[0] < 50 < 140 < adjacency[-1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("side", "evaluations", "limits"),
    [(6, 600, {"size": 3}), (6, 600, {"budget": 1.4}), (7, 1200, {"size": 4, "contiguous": True})],
    ids=str,
)
def test_it_finds_what_enumeration_finds(side, evaluations, limits):
    generated = ro.Landscape.generate(seed=2, rows=side, columns=side)
    prices = np.random.default_rng(1).uniform(0.3, 1, (side, side))
    landscape = ro.Landscape(generated.prey, generated.predators, prices)
    problem = ro.ReserveDesign(
        MODEL, landscape, objectives=["spillover"], **QUICK | {"horizon": 2}, **limits
    )
    best = -minimize(problem, ro.Exhaustive()).F.min()
    budget = ("n_eval", evaluations)
    found = [-minimize(problem, ro.ParallelMoves(), budget, seed=s).F[0] for s in range(10)]
    assert sum(each >= 0.995 * best for each in found) >= 9


@pytest.fixture
def study(folder, monkeypatch):
    monkeypatch.setattr(outputs, "write_plots", lambda *_: None)
    for name, values in layers().items():
        np.save(name, values)
    paths = "".join(f'{name} = "{name}.npy"\n' for name in layers())
    (folder / "a.toml").write_text(
        '[problem]\nkind = "reserve"\nobjectives = ["cost", "spillover"]\nbudget = 80\n'
        "horizon = 2\ncells_per_unit = 2\nscreening_cells = 1\n"
        f"[landscape]\npredators = 0.06\n{paths}[algorithm]\nmax_evaluations = 500\n"
    )
    return "a.toml"


@pytest.mark.slow
@pytest.mark.parametrize("seconds_between_marks", [0, 100])
def test_it_resumes_to_the_same_result(study, seconds_between_marks):
    whole = ro.run_study(study, out="whole", tracking=False)
    assert whole.evaluations == 500
    with mock.patch(
        "reserve_opt.studies.search.loop.SECONDS_BETWEEN_RESTART_POINTS", seconds_between_marks
    ):
        assert ro.run_study(study, out="out", tracking=False, **stop_after(9)).interrupted
        assert ro.resume("out", **stop_after(20)).interrupted
    assert essence(ro.resume("out")) == essence(whole)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rival", "overrides", "says"),
    [
        ("nsga2", {}, "Every algorithm"),
        ("nsga2", {"algorithm.simple_starts": False}, "No algorithm"),
        ("optuna-random", {}, "No algorithm"),
    ],
)
def test_a_comparison_helps_all_or_none_and_says_which(study, rival, overrides, says):
    options = {"seeds": 1, "max_evaluations": 12, "overrides": overrides, "tracking": False}
    with mock.patch.object(
        ro.ReserveDesign, "simple_designs", autospec=True, return_value={}
    ) as asked:
        found = ro.compare(study, ["parallel-moves", rival], **options)
    assert f"{says} started from the simple plans." in found.notes
    assert asked.called == (says == "Every algorithm")
    assert [row["evaluations"] for row in found.runs] == [12, 12]


def test_an_objective_that_it_cannot_follow_is_refused():
    with pytest.raises(ro.InputError, match="one simulated objective"):
        minimize(problem_with(["location", "spillover"], size=50), ro.ParallelMoves())
