import pytest
from pymoo.optimize import minimize

import reserve_opt as ro
from tests.support import EXPECTED, SKEWED


@pytest.mark.parametrize(
    ("equal", "case"),
    [(True, case) for case in EXPECTED["equal_clusters"]]
    + [(False, case) for case in EXPECTED["sex_specific_clusters"]],
)
def test_known_costs(equal, case):
    result = ro.solve(ro.ClusterSizes(ro.TwoSexModel(**case["model"]), equal_lengths=equal))
    assert result.status == "complete"
    assert result.front[0].objectives["cost"] == pytest.approx(case["cost"], rel=1e-3)


@pytest.mark.parametrize("case", EXPECTED["sex_specific_clusters"])
def test_the_default_finds_the_known_costs_on_a_small_budget(case):
    result = ro.solve(ro.ClusterSizes(ro.TwoSexModel(**case["model"])), max_evaluations=250)
    assert result.status == "complete"
    assert result.front[0].objectives["cost"] == pytest.approx(case["cost"], rel=1e-3)


@pytest.mark.slow
def test_free_densities_lie_between_free_shapes_and_stable_densities():
    result = minimize(ro.ClusterSizes(SKEWED, free_densities=True), ro.ThresholdSearch())
    assert 3.6516 < result.F[0] < 3.66


@pytest.mark.slow
def test_it_finds_a_threshold_far_from_its_first_guess():
    problem = ro.ClusterSizes(SKEWED, free_densities=True, equal_lengths=True, loss=0.7)
    found = minimize(problem, ro.ThresholdSearch()).F[0]
    annealed = minimize(problem, ro.SimulatedAnnealing(), ("n_eval", 8000), seed=1).F[0]
    hasty = minimize(problem, ro.ThresholdSearch(), ("n_eval", 500)).F[0]
    assert [found, hasty] == pytest.approx([annealed] * 2, rel=2e-3)


@pytest.mark.parametrize(
    "problem",
    [
        ro.ReleaseShape(SKEWED),
        ro.ClusterSizes(SKEWED, objectives=["females", "males"]),
        ro.ClusterSizes(SKEWED, objectives=["females"]),
        ro.ClusterSizes(SKEWED, objectives=["restoration_time"]),
    ],
)
def test_it_refuses_what_it_cannot_bisect(problem):
    with pytest.raises(ro.InputError, match="Try annealing"):
        minimize(problem, ro.ThresholdSearch())
