import numpy as np
import pytest
from pymoo.optimize import minimize

import reserve_opt as ro
from tests.support import EXPECTED, SKEWED


@pytest.mark.slow
@pytest.mark.parametrize("case", EXPECTED["free_shape"])
def test_it_reaches_the_best_known_shapes(case):
    problem, gradients = ro.ReleaseShape(ro.TwoSexModel(**case["model"])), []
    problem.callback = lambda _, out: gradients.append("dG" in out)
    result = minimize(problem, ro.GradientDescent())
    assert result.F[0] == pytest.approx(case["best_known"], rel=1e-3)
    # An adjoint run goes forwards and back, so here it counts as two.
    assert problem.simulations + 2 * sum(gradients) <= 1500
    assert result.algorithm.evaluator.n_eval == len(gradients)
    design = problem.decode(result.X)
    assert ro.simulate_release(problem.model, **design, backend="reference").persists[0]
    assert problem.optimality_gap(result.X) < 0.01


def test_the_optimality_gap_bounds_what_is_left_to_gain():
    problem = ro.ReleaseShape(SKEWED)
    rectangles = SKEWED.cluster([11.86, 2.721], SKEWED.stable_state).ravel()
    assert 1 - 3.6516 / 4.0021 < problem.optimality_gap(rectangles) < 1


@pytest.mark.slow
@pytest.mark.parametrize("loss", [0, 0.2])
@pytest.mark.parametrize("side", [0.985, 0.996])
def test_the_gradient_matches_finite_differences_of_the_reference(loss, side):
    model = SKEWED.replace(male_diffusion=1.5)
    problem = ro.ReleaseShape(model, loss=loss, male_price=3, backend="reference")
    x = side * problem.space.start.ravel()
    G, dF, dG = problem.evaluate(x, return_values_of=["G", "dF", "dG"])
    assert (G[0] > 0) == (side < 0.99)
    bumps = np.exp(-((model.positions - np.array([[0], [-2], [3]])) ** 2) * 4) * (x[:600] > 0.1)
    steps = 2e-3 * np.vstack([np.kron(sex, bumps) for sex in np.eye(2)])
    above, below = problem.evaluate(x + steps), problem.evaluate(x - steps)
    assert steps @ dF[0] == pytest.approx((above[0] - below[0]).ravel() / 2)
    assert steps @ dG[0] == pytest.approx((above[1] - below[1]).ravel() / 2, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{"loss": 0.6}, {"male_price": 10}])
def test_shapes_cost_no_more_than_free_clusters(settings):
    shape = minimize(ro.ReleaseShape(SKEWED, **settings), ro.GradientDescent())
    clusters = minimize(
        ro.ClusterSizes(SKEWED, free_densities=True, **settings), ro.ThresholdSearch()
    )
    assert 0.95 * clusters.F[0] < shape.F[0] < clusters.F[0]


@pytest.mark.parametrize("budget", [1, 2, 7])
def test_a_budget_is_kept(budget):
    with pytest.warns(ro.AccuracyWarning, match="stopped early"):
        result = ro.solve(ro.ReleaseShape(SKEWED), max_evaluations=budget)
    assert (result.evaluations, result.status) == (budget, "stopped-early")


def test_a_hopeless_release_ends():
    assert ro.solve(ro.ReleaseShape(SKEWED, loss=0.99)).status == "infeasible"


def test_running_out_of_steps_is_stopping_early():
    with pytest.warns(ro.AccuracyWarning, match="stopped early"):
        assert (
            ro.solve(ro.ReleaseShape(SKEWED), ro.GradientDescent(steps=5)).status == "stopped-early"
        )
