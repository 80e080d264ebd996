import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymoo.core.problem import Problem
from pymoo.optimize import minimize

import reserve_opt as ro
from tests.support import LANDSCAPE, SKEWED


class Ring(Problem):
    """Best where x² + y² = 25."""

    def __init__(self, **more):
        super().__init__(n_var=2, xl=-40, xu=40, **more)
        self.seen = []

    def _evaluate(self, X, out, *args, **kwargs):
        self.seen += map(tuple, X)
        out["F"] = np.abs((X**2).sum(axis=1) - 25)


def proxy_problem(landscape=LANDSCAPE, **more):
    objectives = ["adjacency", "location"]
    return ro.ReserveDesign(ro.PredatorPreyModel(), landscape, objectives=objectives, **more)


@given(st.integers(1, 11), st.data())
def test_subsets_are_each_listed_once(items, data):
    size = data.draw(st.integers(1, items))
    enumeration = ro.Subsets(range(items), size).enumeration()
    listed = enumeration.designs(np.arange(enumeration.size))
    assert sorted(map(tuple, listed)) == list(itertools.combinations(range(items), size))


@pytest.mark.parametrize(("vtype", "points"), [(int, None), (float, 81)])
def test_it_visits_every_point_once_and_keeps_ties(vtype, points):
    problem = Ring(vtype=vtype)
    result = minimize(problem, ro.Exhaustive(grid_points=points, batch_size=17))
    assert sorted(problem.seen) == list(itertools.product(range(-40, 41), repeat=2))
    assert (len(result.X), result.F.max(), result.algorithm.coverage) == (12, 0, 1)


def test_a_budget_shows_in_the_coverage():
    algorithm = minimize(proxy_problem(), ro.Exhaustive(), ("n_eval", 899)).algorithm
    assert (algorithm.design_count, algorithm.coverage, algorithm.finished) == (
        35_960,
        0.025,
        False,
    )


def test_a_grid_of_cluster_lengths():
    result = minimize(ro.ClusterSizes(SKEWED, equal_lengths=True), ro.Exhaustive(grid_points=601))
    assert result.X[0] == pytest.approx(6.7)


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (ro.ReleaseShape(SKEWED), "too many to enumerate"),
        (proxy_problem(ro.Landscape.generate(seed=1, rows=30, columns=30), size=20), "limited to"),
    ],
)
def test_hopeless_enumerations_are_refused_at_once(problem, message):
    with pytest.raises(ro.InputError, match=message):
        minimize(problem, ro.Exhaustive())


@pytest.mark.parametrize("literal", [False, True])
def test_alpha_sweep_picks_the_best_weighted_sums(literal):
    problem = proxy_problem()
    result = minimize(problem, ro.AlphaSweep(literal=literal))
    everything = -problem.evaluate(np.array(list(itertools.combinations(range(32), 4))))[0]
    low, span = (-result.F).min(axis=0), np.ptp(result.F, axis=0)
    assert list(result.algorithm.picks) == [0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8]
    for alpha, x in result.algorithm.picks.items():
        values = np.vstack([-problem.evaluate(x)[0], everything])
        merit = (-values if literal else (values - low) / span) @ [alpha, 1 - alpha]
        assert merit[0] == pytest.approx(merit.max())


def test_subsets_have_no_grid():
    with pytest.raises(ro.InputError, match="grid_points = 5 is for real variables"):
        minimize(proxy_problem(), ro.Exhaustive(grid_points=5))
