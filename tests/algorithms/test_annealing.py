import numpy as np
import pytest
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem
from pymoo.indicators.igd import IGD
from pymoo.indicators.igd_plus import IGDPlus
from pymoo.optimize import minimize
from pymoo.problems import get_problem

import reserve_opt as ro
from reserve_opt.algorithms.annealing.chains import Chains
from reserve_opt.pareto import Batch
from tests.support import EXPECTED, LANDSCAPE, SKEWED

# The steps for each model of `free_shape`.
STEPS = {
    "default": [400, 1200, 400, 400, 400],
    "published": [7000, 45_000, 24_000, 16_000, 7000],
}


class Disc(Problem):
    """Minimize x + y inside a small disc, which a random start misses."""

    def __init__(self, **more):
        super().__init__(n_var=2, n_ieq_constr=1, xl=-50, xu=50, **more)

    def _evaluate(self, X, out, *args, **kwargs):
        out["F"], out["G"] = X.sum(axis=1), ((X - 20) ** 2).sum(axis=1) - 2


@pytest.mark.slow
@pytest.mark.parametrize("number", range(len(EXPECTED["free_shape"])))
@pytest.mark.parametrize(("preset", "within"), [("default", 0.005), ("published", 0.05)])
def test_shapes_come_near_the_best_known(number, preset, within):
    case = EXPECTED["free_shape"][number]
    steps = STEPS[preset][number]
    model = ro.TwoSexModel(**case["model"])
    problem = ro.ReleaseShape(model)
    result = minimize(problem, ro.SimulatedAnnealing(preset=preset, steps=steps), seed=1)
    assert result.F[0] == pytest.approx(case["best_known"], rel=within)
    assert ro.simulate_release(model, **problem.decode(result.X), backend="reference").persists[0]
    if preset == "published":
        assert result.algorithm.steps_taken == steps


def test_the_published_preset_cools_over_the_steps_of_the_paper():
    problem = ro.ReleaseShape(SKEWED)
    default, same, longer = (
        minimize(
            problem, ro.SimulatedAnnealing(preset="published", steps=steps), ("n_eval", 60), seed=1
        ).X
        for steps in (None, 69_075, 69_076)
    )
    assert np.array_equal(default, same)
    assert not np.array_equal(default, longer)


@pytest.mark.parametrize("case", EXPECTED["free_shape"])
def test_shapes_come_near_the_best_known_on_a_small_budget(case):
    problem = ro.ReleaseShape(ro.TwoSexModel(**case["model"]))
    result = minimize(problem, ro.SimulatedAnnealing(), ("n_eval", 500), seed=1)
    assert result.F[0] == pytest.approx(case["best_known"], rel=0.02)


@pytest.mark.slow
def test_a_front_is_as_near_as_that_of_nsga2():
    problem = get_problem("zdt1")
    ours, theirs = (
        IGDPlus(problem.pareto_front())(minimize(problem, each, ("n_eval", 2000), seed=1).F)
        for each in (ro.SimulatedAnnealing(), NSGA2())
    )
    assert ours <= theirs


@pytest.mark.slow
def test_the_chains_at_the_ends_of_a_front_stretch_it():
    """The fewest females go with males on the whole ring, far from the first designs."""
    problem = ro.ClusterSizes(SKEWED, objectives=["females", "males"])
    lengths = np.linspace(1, 4, 300)
    F, G = problem.evaluate(np.column_stack([lengths, np.full(300, problem.xu[1])]))
    fewest = F[(G <= 0).all(axis=1), 0].min()
    front = minimize(problem, ro.SimulatedAnnealing(), ("n_eval", 2000), seed=1).F
    assert front[:, 0].min() == pytest.approx(fewest, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("sex_ratio", [0.2, 0.8])
def test_shapes_come_near_gradient_descent_when_births_are_skewed(sex_ratio):
    deaths = {"female_mortality": 0.06 * sex_ratio, "male_mortality": 0.09 * (1 - sex_ratio)}
    problem = ro.ReleaseShape(ro.TwoSexModel(sex_ratio=sex_ratio, **deaths))
    ours = minimize(problem, ro.SimulatedAnnealing(), ("n_eval", 500), seed=1)
    theirs = minimize(problem, ro.GradientDescent(), seed=1)
    assert ours.F[0] == pytest.approx(theirs.F[0], rel=0.02)


@pytest.mark.slow
def test_cluster_sizes():
    result = minimize(ro.ClusterSizes(SKEWED), ro.SimulatedAnnealing(), ("n_eval", 4000), seed=1)
    assert result.F[0] == pytest.approx(4.0021, rel=1e-3)


@pytest.mark.slow
def test_subsets_reach_the_enumerated_front():
    problem = ro.ReserveDesign(ro.PredatorPreyModel(), LANDSCAPE, horizon=1)
    annealed, exact = (
        minimize(problem, a, seed=1).F for a in (ro.SimulatedAnnealing(), ro.Exhaustive())
    )
    assert np.array_equal(np.unique(annealed, axis=0), np.unique(exact, axis=0))


@pytest.mark.slow
@pytest.mark.parametrize("vtype", [float, int])
def test_it_finds_its_way_into_a_constraint(vtype):
    result = minimize(Disc(vtype=vtype), ro.SimulatedAnnealing(), ("n_eval", 6000), seed=1)
    assert result.F[0] == pytest.approx(38, abs=2e-3)
    assert result.G[0] <= 0


@pytest.mark.slow
def test_the_archive_covers_a_hollow_front():
    problem = get_problem("zdt2", n_var=3)
    result = minimize(problem, ro.SimulatedAnnealing(), seed=1)
    first = np.linspace(0, 1, 100)
    assert IGD(np.column_stack([first, 1 - first**2]))(result.F) < 0.02


def test_the_temperature_follows_the_scale_of_the_problem():
    runs = [
        minimize(
            ro.ClusterSizes(SKEWED, female_price=p, male_price=p),
            ro.SimulatedAnnealing(),
            ("n_eval", 600),
            seed=1,
        )
        for p in (1, 1024)
    ]
    assert runs[1].algorithm.starting_temperature == 1024 * runs[0].algorithm.starting_temperature
    assert np.array_equal(runs[0].X, runs[1].X)


def test_chains_sample_the_boltzmann_distribution():
    random, count, temperature = np.random.default_rng(0), 2000, 0.7

    def batch(X):
        return Batch(X, X.copy(), -X)  # Energy x, for x ≥ 0.

    chains = Chains(batch(np.ones((1, 1))), count, random)
    for _ in range(300):
        thresholds = chains.thresholds(temperature * random.standard_exponential(count))
        chains.advance(
            np.arange(count), batch(chains.X + random.normal(size=(count, 1))), thresholds
        )
    assert chains.X.mean() == pytest.approx(temperature, rel=0.06)


def test_a_dearer_proposal_is_simulated_before_it_is_accepted():
    def fewer_males_for_more_females(X, space, random, heat):
        return X * [1.3, 0.8]

    problem = ro.ClusterSizes(SKEWED)
    algorithm = ro.SimulatedAnnealing(
        move=fewer_males_for_more_females, chains=1, temperature=1e9, steps=30
    )
    state = minimize(problem, algorithm, seed=1).algorithm._states.X
    assert state[0, 0] > 20
    assert problem.evaluate(state)[1][0, 0] <= 0


def test_the_published_preset_is_for_shapes():
    with pytest.raises(ro.InputError, match="anneals shapes"):
        minimize(ro.ClusterSizes(SKEWED), ro.SimulatedAnnealing(preset="published"))


def test_unknown_keywords_are_not_swallowed():
    with pytest.raises(ro.InputError, match="Did you mean chains"):
        ro.SimulatedAnnealing(chain=3)
