"""`racing` under small budgets, against exact chances and against plans made by hand."""

import copy
from dataclasses import replace

import numpy as np
import pytest

import reserve_opt as ro
from reserve_opt.algorithms.sites.racing import Racing
from reserve_opt.problems.siting import Guide
from reserve_opt.problems.solution import no_progress
from reserve_opt.studies.search.loop import Search
from reserve_opt.studies.study_file import named_algorithm
from tests.reintroductions.master_equation import expectations
from tests.reintroductions.test_whole_animals import ONE_CELL
from tests.support import SPECIES, small_reintroduction

pytestmark = pytest.mark.filterwarnings("ignore::reserve_opt.AccuracyWarning")

QUICK = {"replicates": 400, "search_replicates": 25}
CHEAPEST = {"objectives": ["cost"], "min_chance": 0.7}


def islands(*capacities, **layers):
    """Single cells with sea between them."""

    def spaced(values):
        return [np.insert(np.array(values, float), np.arange(1, len(values)), np.nan)]

    layers = {name: np.nan_to_num(spaced(values)) for name, values in layers.items()}
    return ro.Habitat(spaced(capacities), cell_size=10, **layers)


def question(habitat=ONE_CELL, **settings):
    return ro.Reintroduction(SPECIES, habitat, **({"target": 15, "horizon": 20} | QUICK | settings))


def searched(problem, evaluations, seed=1, name="racing"):
    search = Search(problem, named_algorithm(name, {}), seed, evaluations)
    search.run(no_progress)
    return search


def confirmed(problem, evaluations, seed=1, name="racing"):
    search = searched(problem, evaluations, seed, name)
    return search.problem.confirm(search.candidates()).front


def columns(solution):
    return sorted({release["column"] for release in solution.design["releases"]})


@pytest.fixture(scope="module")
def exact():
    """The chance on the one cell, by females and males."""
    return expectations(SPECIES, 0.6, 10, 20, 15)[0]


@pytest.mark.parametrize("evaluations", [1, 2, 7, 40])
@pytest.mark.parametrize(
    "settings",
    [
        CHEAPEST,
        {"sites": 2, "release_times": [0, 1]},
        {"objectives": ["chance"], "budget": 9, "male_price": 0, "max_males": 20},
        {"objectives": ["females", "males"], "min_chance": 0.6},
        {"objectives": ["cost", "abundance"], "min_chance": 0.5, "female_price": 3},
        {"objectives": ["abundance"], "min_chance": 0.3, "budget": 8, "sites": 2},
    ],
    ids=str,
)
def test_every_replicate_is_paid_for_and_any_budget_gives_valid_plans(
    settings, evaluations, monkeypatch
):
    from reserve_opt.reintroductions.chances import Replicates

    counts = {}
    simulate = Replicates.abundances

    def counted(self, plans, seed, count, *more):
        counts.update({p.tobytes(): max(counts.get(p.tobytes(), 0), count) for p in plans})
        return simulate(self, plans, seed, count, *more)

    monkeypatch.setattr(Replicates, "abundances", counted)
    problem = question(islands(0.4, 0.6), horizon=8, **settings)
    search = searched(problem, evaluations)
    assert sum(counts.values()) <= 25 * search.history.evaluations <= 25 * evaluations
    finalists = search.candidates()
    assert len(finalists)
    assert (problem.space.repair(finalists) == finalists).all()
    assert evaluations > 2 or not search.finished


@pytest.mark.slow
@pytest.mark.parametrize("cap", [{}, {"max_females": 5}, {"max_males": 2}], ids=str)
def test_eighty_evaluations_find_the_cheapest_plan_that_fresh_replicates_allow(cap, exact):
    problem = question(**CHEAPEST, **cap)
    allowed = exact[: cap.get("max_females", 40) + 1, : cap.get("max_males", 40) + 1]
    # Four standard errors above the minimum, a plan is all but sure to be chosen.
    safe = np.argwhere(allowed >= 0.7 + 4 * np.sqrt(0.21 / 400)).sum(axis=1).min(initial=99)
    least = np.argwhere(allowed >= 0.7).sum(axis=1).min()
    costs = [confirmed(problem, 80, seed)[0].objectives["cost"] for seed in range(3)]
    assert least <= np.median(costs) <= min(safe, 1.4 * least)


@pytest.mark.parametrize("seed", range(3))
def test_under_a_cap_the_finalists_keep_the_scarce_sex_and_spare_the_other(seed, exact):
    """The chance is so flat in males that the search's own replicates cannot tell how many do."""
    problem = question(objectives=["cost"], min_chance=exact[4].max() - 0.06, max_females=4)
    finalists = searched(problem, 120, seed).candidates()
    males = finalists[finalists[:, 2] == 4, 3]
    assert set(range(int(np.argmax(exact[4] >= problem.min_chance)), 9)) <= set(males)


@pytest.mark.slow
def test_it_adds_as_many_islands_as_the_target_needs():
    habitat = islands(0.3, 0.6, 0.25, 0.6, 0.3, 0.6)
    problem = question(habitat, target=85, sites=3, **CHEAPEST)
    (best,) = confirmed(problem, 150)
    by_hand = [[[0, column, 2 * n, n] for column in (2, 6, 10)] for n in range(3, 9)]
    (thirds,) = problem.confirm(np.reshape(by_hand, (6, -1))).front
    assert columns(best) == [2, 6, 10]
    assert best.objectives["cost"] <= 1.1 * thirds.objectives["cost"]


@pytest.mark.slow
def test_it_finds_an_island_for_each_member_of_an_ensemble():
    members = [(SPECIES, islands(0.6, 0.6, 0.6, 0.01)), (SPECIES, islands(0.01, 0.01, 0.01, 0.6))]
    problem = question(islands(0.6, 0.6, 0.6, 0.6), ensemble=members, sites=2, **CHEAPEST)
    (best,) = confirmed(problem, 80)
    assert len(columns(best)) == 2
    assert columns(best)[1] == 6
    assert best.objectives["cost"] < 30


def test_it_releases_again_where_one_time_has_too_few():
    problem = question(release_times=[0, 1, 2], max_females=3, max_males=2, **CHEAPEST)
    (best,) = confirmed(problem, 80)
    assert best.measures["females"] > 3
    assert best.objectives["cost"] <= 13


@pytest.mark.slow
def test_a_front_has_both_the_free_site_and_the_dear_one():
    front = confirmed(question(islands(0.5, 0.9, site_cost=[0, 500]), target=33), 150)
    assert columns(front[0]) == [0]
    assert columns(front[-1]) == [2]
    assert front[-1].objectives["chance"] > 0.95


def test_it_needs_no_gradient_and_no_true_word_from_the_guide(monkeypatch):
    siting = ro.Reintroduction.siting

    def unguided(self):
        found = siting(self)
        flat = np.zeros_like(found.suitability)
        return replace(found, guide=Guide(lambda X: np.zeros(len(X))), suitability=flat)

    monkeypatch.setattr(ro.Reintroduction, "siting", unguided)
    problem = question(islands(0.25, 0.3, 0.25, 0.8, 0.3), objectives=["chance"], budget=8)
    assert columns(confirmed(problem, 80)[0]) == [6]


def test_stopped_at_any_moment_it_has_plans_and_a_copy_ends_alike():
    problem = question(islands(0.3, 0.6), **CHEAPEST)
    racing = Racing().setup(problem, termination=("n_eval", 80), seed=1)
    while racing.evaluator.n_eval < 50:
        racing.next()
    assert not racing.converged
    assert problem.confirm_in_haste(racing.finalists()).shown[0].objectives["cost"] < 20
    twin = copy.deepcopy(racing)
    for each in (racing, twin):
        each.run()
    assert racing.converged
    assert np.array_equal(racing.finalists(), twin.finalists())


@pytest.mark.slow
@pytest.mark.parametrize("rival", ["optuna-tpe", "nsga2"])
def test_on_a_small_budget_it_is_no_worse_than_a_general_search(rival):
    problem = small_reintroduction(horizon=6, target=20, **CHEAPEST | QUICK)

    def cost(name):
        fronts = [confirmed(problem, 80, seed, name) for seed in (1, 2, 3)]
        return np.median([front[0].objectives["cost"] if front else np.inf for front in fronts])

    assert cost("racing") <= cost(rival)
