"""The search with whole animals, and whether its numbers can be trusted."""

from pathlib import Path

import numba
import numpy as np
import pytest
from scipy import stats

import reserve_opt as ro
from reserve_opt.numerics.coroutines import run_coroutine
from reserve_opt.numerics.halving import race
from reserve_opt.reintroductions.chances import Replicates, interval
from tests.reintroductions.master_equation import expectations
from tests.reintroductions.test_expected_numbers import simulate
from tests.reintroductions.test_whole_animals import ONE_CELL
from tests.studies.breaking import essence
from tests.support import HABITAT, REINTRODUCTION_STUDY, SPECIES, small_reintroduction

pytestmark = pytest.mark.filterwarnings("ignore::reserve_opt.AccuracyWarning")

FRONT = {"problem.objectives": ["cost", "chance"], "problem.replicates": 200}


@pytest.fixture
def study(folder):
    Path("study.toml").write_text(REINTRODUCTION_STUDY)
    return "study.toml"


def in_one_cell(horizon=20, **settings):
    """It skips the check on finer cells, which changes no plan and no chance."""
    problem = ro.Reintroduction(SPECIES, ONE_CELL, target=15, horizon=horizon, **settings)
    return problem.for_ranking()


def exact_chance(solution, species=SPECIES):
    values = solution.objectives | solution.measures
    return expectations(species, 0.6, 10, 20, 15)[0][int(values["females"]), int(values["males"])]


@pytest.mark.parametrize(("successes", "count"), [(0, 10), (7, 10), (10, 10), (9123, 10_000)])
def test_the_interval_is_wilsons(successes, count):
    """Its ends are the chances from which the observed one lies 1.96 standard errors away."""
    chance, weight = successes / count, stats.norm.ppf(0.975) ** 2 / count
    expected = np.sort(np.roots([1 + weight, -2 * chance - weight, chance**2]))
    low, high = interval(chance, count)
    assert (low, high) == pytest.approx(expected, abs=1e-7)
    assert low <= chance <= high


@pytest.mark.slow
def test_over_many_seeds_the_interval_covers_the_truth_and_the_chance_is_unbiased():
    errors = []
    covered = 0
    settings = {"objectives": ["cost"], "min_chance": 0.6, "search_replicates": 25}
    problem = in_one_cell(horizon=6, replicates=200, **settings)
    chances = expectations(SPECIES, 0.6, 10, 6, 15)[0]
    for seed in range(100):
        (best,) = ro.solve(problem, seed=seed).front
        truth = chances[int(best.measures["females"]), int(best.measures["males"])]
        assert best.measures["chance"] >= 0.6
        errors.append(best.measures["chance"] - truth)
        covered += best.measures["chance_low"] <= truth <= best.measures["chance_high"]
    assert covered >= 90
    assert abs(np.mean(errors)) < 2.5 * stats.sem(errors)


@pytest.mark.slow
def test_the_front_is_the_exact_one_to_within_the_noise():
    chances = expectations(SPECIES, 0.6, 10, 20, 15)[0]
    result = ro.solve(in_one_cell(budget=24))
    assert len(result.front) >= 8
    for solution in result.front:
        cost = int(solution.objectives["cost"])
        best = max(chances[females, cost - females] for females in range(cost + 1))
        assert exact_chance(solution) > best - 0.02


@pytest.mark.slow
def test_the_reported_chance_is_that_of_its_stated_seed_which_the_search_never_saw(monkeypatch):
    seeds = {}
    phases = []
    simulate_them = Replicates.abundances

    def watched(self, plans, seed, *more):
        seeds.setdefault(phases[-1], set()).add(seed)
        return simulate_them(self, plans, seed, *more)

    monkeypatch.setattr(Replicates, "abundances", watched)
    problem = small_reintroduction(min_chance=0.7, replicates=400).for_ranking()
    (best,) = ro.solve(problem, seed=5, progress=lambda phase, *_: phases.append(phase)).front
    seed = int(best.measures["seed_of_replicates"])
    assert seed not in seeds["Searching"]
    again = simulate(SPECIES, HABITAT, [best.design], 10, replicates=400, seed=seed)
    assert (again.abundance >= 25).mean() == best.measures["chance"] >= 0.7
    assert all(isinstance(best.design["releases"][0][sex], int) for sex in ("females", "males"))


def test_the_reported_seed_has_no_say_in_which_plan_is_reported(monkeypatch):
    """Its replicates are made to fail, which must not bring another plan forward."""

    def shown():
        problem = in_one_cell(objectives=["cost"], min_chance=0.6, replicates=400)
        return problem.confirm([[0, 0, females, 5] for females in range(3, 14)])

    (best,) = shown().front
    simulate_them = Replicates.abundances

    def unlucky(self, plans, seed, *more):
        animals = simulate_them(self, plans, seed, *more)
        is_hit = (seed == best.measures["seed_of_replicates"]) & (
            np.arange(animals.shape[1]) % 4 == 0
        )
        return animals * ~is_hit

    monkeypatch.setattr(Replicates, "abundances", unlucky)
    found = shown()
    assert (found.front, found.nearest_miss.design) == ((), best.design)


def test_a_chance_a_little_short_of_the_minimum_gets_more_replicates():
    def confirmed(least):
        problem = in_one_cell(objectives=["cost"], min_chance=least, replicates=400)
        return problem.confirm([0, 0, 5, 4]).shown[0].measures

    chance = confirmed(0.1)["chance"]
    counts = [confirmed(chance + more)["replicates"] for more in (0, 0.01, 0.2)]
    assert counts == [400, 1600, 400]


@pytest.mark.parametrize(
    ("limits", "named"),
    [
        ({"budget": 6}, ["budget"]),
        ({"max_females": 2}, ["max_females", "release_times"]),
        ({"max_females": 2, "budget": 900}, ["max_females", "release_times"]),
    ],
    ids=str,
)
def test_the_remedy_names_only_the_limits_that_bind(limits, named):
    problem = in_one_cell(objectives=["cost"], min_chance=0.9, replicates=100, **limits)
    remedy = problem.confirm([0, 0, 4, 2]).notes[-1]
    keys = ("budget", "max_females", "max_males", "release_times", "sites")
    assert [key for key in keys if key in remedy] == named


def test_a_cheaper_plan_that_too_few_replicates_cannot_prove_is_named():
    chances = expectations(SPECIES, 0.6, 10, 20, 15)[0]
    problem = in_one_cell(objectives=["cost"], min_chance=chances[5, 4] - 0.03, replicates=200)
    found = problem.confirm([[0, 0, 5, 4], [0, 0, 12, 8]])
    assert found.front[0].objectives["cost"] == 20
    assert "5 F + 4 M at [0, 0] may reach min_chance too" in " ".join(found.notes)


def test_each_replicate_draws_its_member():
    frail = SPECIES.replace(fecundity=0.3)
    ensemble = [(SPECIES, ONE_CELL), (SPECIES, ONE_CELL), (frail, ONE_CELL)]
    found = in_one_cell(ensemble=ensemble, replicates=4000).confirm([0, 0, 8, 4])
    (solution,) = found.front
    truth = (2 * exact_chance(solution) + exact_chance(solution, frail)) / 3
    assert solution.objectives["chance"] == pytest.approx(truth, abs=3 * 0.5 / np.sqrt(4000))
    assert "member 3" in " ".join(found.warnings)


def test_plans_that_cannot_be_told_apart_are_said_to_be_so():
    def notes(*designs):
        return " ".join(
            in_one_cell(replicates=2000).confirm([[0, 0, *each] for each in designs]).notes
        )

    assert "told apart" not in notes((3, 2), (9, 5))
    twins = ro.Habitat([[0.6, np.nan, 0.6]], cell_size=10)
    problem = ro.Reintroduction(
        SPECIES, twins, target=15, horizon=20, objectives=["chance"], budget=9, replicates=400
    )
    assert "cannot be told apart" in " ".join(problem.confirm([[0, 0, 6, 3], [0, 2, 6, 3]]).notes)


@pytest.mark.slow
def test_a_site_that_expected_numbers_give_up_on_can_win():
    """So few animals always die out in expected numbers, but not always as whole ones."""
    capacity = [[0.6, np.nan, 0.25]]
    habitat = ro.Habitat(capacity, cell_size=10)
    problem = ro.Reintroduction(
        SPECIES, habitat, target=15, horizon=20, objectives=["chance"], budget=4, replicates=2000
    )
    (best,) = ro.solve(problem).front
    assert simulate(SPECIES, habitat, [best.design], 20).abundance[0] < 1
    assert best.design["releases"][0]["column"] == 0
    assert best.objectives["chance"] > 0.04


def test_a_race_picks_as_well_as_equal_shares_of_five_times_the_replicates():
    chances = np.linspace(0.5, 0.9, 64)
    regrets = []
    for seed in range(200):
        outcomes = 1.0 * (np.random.default_rng(seed).random((64, 1600)) < chances[:, None])
        used = np.zeros(64, int)

        def values(question, outcomes=outcomes, used=used):
            used[question[0]] = question[1]
            return outcomes[question[0], : question[1]]

        raced = run_coroutine(race(64, 50, 1600), values)[0]
        even = outcomes[:, : 5 * used.sum() // 64].mean(axis=1).argmax()
        regrets.append(0.9 - chances[[raced, even]])
    ours, theirs = np.mean(regrets, axis=0)
    assert ours <= theirs


@pytest.mark.slow
def test_the_same_seed_gives_the_same_front_on_threads_and_on_workers(study):
    overrides = FRONT | {"problem.horizon": 6, "algorithm.max_evaluations": 100}

    def front(**options):
        return essence(ro.run_study(study, overrides=overrides, tracking=False, **options))

    usual = front()
    threads = numba.get_num_threads()
    numba.set_num_threads(1)
    single = front()
    numba.set_num_threads(threads)
    assert usual == single == front(workers=2)


@pytest.mark.slow
def test_a_comparison_goes_by_fresh_seeds(study):
    overrides = FRONT | {
        "problem.objectives": ["chance"],
        "problem.budget": 10,
        "problem.replicates": 1000,
        "problem.search_replicates": 10,
    }
    names = ["racing", "annealing", "nsga2:pop_size=10", "optuna-tpe"]
    comparison = ro.compare(
        study, names, seeds=2, max_evaluations=120, overrides=overrides, tracking=False
    )
    best = ro.run_study(study, overrides=overrides, tracking=False).front[0].objectives["chance"]
    assert [run["status"] for run in comparison.runs] == ["feasible"] * 8
    # Ten replicates flatter the best of a hundred plans by 0.2 or more.
    assert max(run["best_chance"] for run in comparison.runs) < best + 0.07
    assert "fresh seeds" in " ".join(comparison.notes)


@pytest.mark.slow
def test_a_run_and_an_evaluation_leave_the_same_picture_of_a_plan(study):
    overrides = {"problem.min_chance": 0.7, "problem.replicates": 200}
    (best,) = ro.run_study(study, overrides=overrides, out="out", tracking=False).front
    again = ro.evaluate_plan(study, "out/plans/plan-1.csv", overrides=overrides, out="again")
    assert again.front[0] == best
    for folder in map(Path, ("out", "again")):
        assert {"abundance", "extinction", "occupancy", "chance_by_site"} <= {
            p.stem for p in folder.glob("*.png")
        }
        years = np.genfromtxt(folder / "years.csv", delimiter=",", names=True)
        assert years["at_target"][-1] == best.measures["chance"]
        assert (np.diff(years["extinct"]) >= 0).all()
        density = ro.read_grid(folder / "density.csv")
        assert 4 * np.nansum(density) == pytest.approx(best.measures["abundance"])
        (release,) = best.design["releases"]
        here = ro.read_grid(folder / "chance_by_site.csv")[release["row"], release["column"]]
        assert here == pytest.approx(best.measures["chance"], abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"max_females": 4, "objectives": ["cost", "chance"]},
        {"max_females": 4, "objectives": ["chance"], "budget": 150},
        {"max_females": 4, "objectives": ["cost"], "min_chance": 0.4},
        {"male_price": 0, "objectives": ["chance"], "budget": 4},
    ],
    ids=str,
)
def test_where_females_are_short_it_does_not_flood_them_with_males(settings):
    chances = expectations(SPECIES, 0.6, 10, 20, 15)[0]
    front = ro.solve(in_one_cell(replicates=2000, **settings)).front
    assert max(each.measures["males"] for each in front) < 40
    likeliest = max(map(exact_chance, front))
    assert likeliest > settings.get("min_chance", chances[4].max() - 0.04)
    assert len(front) == 1 or front[0].objectives["cost"] <= 6


@pytest.mark.slow
def test_the_rule_of_thumb_is_half_and_half_at_a_site_that_it_can_pay_for():
    habitat = ro.Habitat([[0.6, np.nan, 0.7]], site_cost=[[0, 0, 100]], cell_size=10)
    problem = ro.Reintroduction(
        SPECIES, habitat, target=15, horizon=20, max_males=3, replicates=100
    )
    (release,) = ro.solve(problem).rule_of_thumb.solution.design["releases"]
    assert (release["column"], release["females"], release["males"]) == (0, 3, 3)
