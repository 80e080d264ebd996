import numpy as np
import pytest
from pymoo.optimize import minimize

import reserve_opt as ro
from tests.support import EXPECTED, LANDSCAPE, SKEWED

SEXES = ["females", "males"]


@pytest.mark.slow
@pytest.mark.parametrize("case", EXPECTED["sex_specific_clusters"])
def test_the_front_of_the_sexes_holds_the_cheapest_clusters(case):
    result = minimize(
        ro.ClusterSizes(ro.TwoSexModel(**case["model"]), objectives=SEXES), ro.NSGA2(), seed=1
    )
    assert result.F.sum(axis=1).min() == pytest.approx(case["cost"], rel=0.01)


@pytest.mark.slow
def test_so_does_the_reported_sample_of_it():
    model = SKEWED.replace(habitat_cells=300)  # The reference confirms each design of the sample.
    front = ro.solve(ro.ClusterSizes(model, objectives=SEXES)).front
    assert len(front) > 90
    assert min(s.measures["cost"] for s in front) == pytest.approx(4.0021, rel=0.01)


@pytest.mark.slow
def test_shapes_beat_clusters():
    result = minimize(ro.ReleaseShape(SKEWED, objectives=SEXES), ro.NSGA2(), seed=1)
    assert 3.65 < result.F.sum(axis=1).min() < 4.0021


@pytest.mark.slow
def test_subsets_reach_the_enumerated_front():
    problem = ro.ReserveDesign(
        ro.PredatorPreyModel(), LANDSCAPE, objectives=["adjacency", "location"]
    )
    found, exact = (minimize(problem, a, seed=1) for a in (ro.NSGA2(), ro.Exhaustive()))
    assert np.array_equal(np.unique(found.F, axis=0), np.unique(exact.F, axis=0))
    X = found.pop.get("X")
    assert (np.diff(X, axis=1) > 0).all()
    assert len(np.unique(X, axis=0)) == len(X)
