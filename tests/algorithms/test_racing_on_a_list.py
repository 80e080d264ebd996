"""The searches on a list of sites, for a model with no map, no guide and a known optimum."""

import numpy as np
import pytest
from scipy import stats

import reserve_opt as ro
from reserve_opt.algorithms.names import default_algorithm
from reserve_opt.problems.siting import Guide, Replication, Siting
from reserve_opt.problems.solution import no_progress
from reserve_opt.spaces.allocations import WholeAllocations
from reserve_opt.spaces.site_layouts import SiteList
from reserve_opt.studies.search.loop import Search
from reserve_opt.studies.study_file import named_algorithm

MIN_CHANCE = 0.8
TARGET = 4
SUPPLY = 40


class Survivors(ro.DesignProblem):
    """Each animal survives with its site's chance, and a plan needs `TARGET` surviving pairs."""

    OBJECTIVES = {"cost": "minimize"}  # noqa: RUF012
    CONSTRAINTS = ("success",)

    def __init__(self, survival, coordinates=None, slots=1, times=1, ceiling=np.inf):
        self._survival = np.asarray(survival)
        self._ceiling = ceiling
        # For each replicate, slot and sex, the luck of the animals in their order.
        self._luck = np.random.default_rng(0).random((slots, 2, SUPPLY * times, 2000))
        space = WholeAllocations(
            layout=SiteList(len(survival), coordinates),
            fees=np.zeros(len(survival)),
            cohorts=("females", "males"),
            prices=(1, 1),
            most=(SUPPLY, SUPPLY),
            slots=slots,
            times=times,
            budget=np.inf,
            usual=(4, 80),
        )
        super().__init__(space)

    def outcomes(self, X, count):
        assert count <= self._luck.shape[-1]
        pairs = np.zeros((len(X), count))
        sites, amounts = self.space.unpack(X)
        for row, slot in np.ndindex(sites.shape):
            alive = [
                (luck[:released, :count] < self._survival[sites[row, slot]]).sum(axis=0)
                for luck, released in zip(
                    self._luck[slot], amounts[row, slot].sum(axis=0).astype(int), strict=True
                )
            ]
            pairs[row] += np.minimum(np.minimum(*alive), self._ceiling)
        return pairs / TARGET

    def score(self, X):
        chances = (self.outcomes(X, 400) >= 1).mean(axis=1)
        costs = self.space.spent(self.space.unpack(X), self.space.expense)
        return {"cost": costs}, {"success": MIN_CHANCE - chances}

    def siting(self):
        replication = Replication(self.outcomes, 25, 400, MIN_CHANCE)
        return Siting({"cost": self.space.expense}, has_benefit=False, replication=replication)


def one_good_site(count, seed):
    random = np.random.default_rng(seed)
    survival = random.uniform(0.02, 0.35, count)
    survival[random.integers(1, count)] = 0.6
    return survival


def least_cost(survival):
    released = np.arange(SUPPLY + 1)
    enough = stats.binom.sf(TARGET - 1, released, survival)
    return np.add.outer(released, released)[np.outer(enough, enough) >= MIN_CHANCE].min()


def best_plan(problem, name="racing", evaluations=None, seed=1):
    search = Search(problem, named_algorithm(name, {}), seed, evaluations)
    search.run(no_progress)
    (best,) = search.problem.confirm(search.candidates()).front[:1]
    return [site for (site,) in best.design["places"]], best.objectives["cost"]


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("has_coordinates", [False, True])
@pytest.mark.parametrize("count", [3, 100, 500])
def test_racing_finds_the_best_site_and_nearly_the_least_cost(count, has_coordinates, seed):
    survival = one_good_site(count, seed)
    points = np.random.default_rng(seed).random((count, 2)) if has_coordinates else None
    problem = Survivors(survival, points)
    assert default_algorithm(problem, None) == "racing"
    sites, cost = best_plan(problem)
    assert sites == [survival.argmax()]
    assert abs(cost - least_cost(0.6)) <= 1


@pytest.mark.parametrize("count", [3, 100])
def test_racing_uses_two_sites_where_one_holds_too_few(count):
    survival = np.full(count, 0.15)
    survival[[1, -1]] = 0.7
    sites, _ = best_plan(Survivors(survival, slots=3, times=2, ceiling=TARGET - 1))
    assert sites == [1, count - 1]


@pytest.mark.parametrize("name", ["nsga2", "annealing", "optuna-tpe"])
def test_general_searches_work_on_a_list(name):
    problem = Survivors([0.2, 0.6, 0.3], [[0, 0], [0, 1], [5, 5]])
    sites, cost = best_plan(problem, name, 60 if name == "optuna-tpe" else 400)
    assert sites == [1]
    assert cost <= 1.4 * least_cost(0.6)


@pytest.mark.parametrize("guide", [None, Guide(lambda X: np.zeros(len(X)))])
def test_the_site_search_refuses_a_question_without_a_gradient(guide):
    class Deterministic(Survivors):
        def siting(self):
            return Siting({"cost": self.space.expense}, has_benefit=False, guide=guide)

    problem = Deterministic([0.2, 0.6])
    assert default_algorithm(problem, None) == "annealing"
    with pytest.raises(ro.InputError, match="gradient of a smooth model"):
        best_plan(problem, "site-search")
