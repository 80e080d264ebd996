import copy
import pickle

import numpy as np
import pytest
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.algorithms.moo.sms import SMSEMOA
from pymoo.algorithms.soo.nonconvex.de import DE
from pymoo.algorithms.soo.nonconvex.ga import GA
from pymoo.optimize import minimize

import reserve_opt as ro
from reserve_opt.releases import problem as release
from reserve_opt.releases.simulate.ring import on_ring
from tests.support import SKEWED, critical_length, symmetric


@pytest.mark.parametrize(
    ("settings", "x", "design"),
    [
        ({"equal_lengths": True}, [7], [7, 7, 0.2, 0.6]),
        ({}, [12, 3], [12, 3, 0.2, 0.6]),
        ({"free_densities": True}, [12, 3, 0.5, 0.4], [12, 3, 0.5, 0.4]),
        ({"free_densities": True, "equal_lengths": True}, [7, 0.5, 0.4], [7, 7, 0.5, 0.4]),
    ],
)
def test_cluster_variables_and_objectives(settings, x, design):
    problem = ro.ClusterSizes(
        SKEWED, objectives=["cost", "females", "males"], male_price=3, **settings
    )
    keys = ["female_length", "male_length", "female_density", "male_density"]
    assert problem.decode(x) == pytest.approx(dict(zip(keys, design, strict=True)))
    females, males = design[0] * design[2], design[1] * design[3]
    F, G = problem.evaluate(np.array(x))
    assert F.tolist() == pytest.approx([females + 3 * males, females, males])
    assert G[0] < 0


def test_a_shape_scores_as_the_cluster_it_draws():
    objectives = ["cost", "restoration_time"]
    shape = np.concatenate(SKEWED.cluster([12.34, 3.21], SKEWED.stable_state))
    as_shape = ro.ReleaseShape(SKEWED, objectives=objectives).evaluate(shape)
    as_cluster = ro.ClusterSizes(SKEWED, objectives=objectives).evaluate(np.array([12.34, 3.21]))
    assert np.concatenate(as_shape) == pytest.approx(np.concatenate(as_cluster))


def test_objectives_are_finite_for_a_release_that_dies():
    F, G = ro.ClusterSizes(SKEWED, objectives=["restoration_time"]).evaluate(np.zeros((1, 2)))
    assert np.isfinite(F).all()
    assert G[0, 0] > 0


def test_one_call_simulates_a_population_and_equal_designs_once(monkeypatch):
    problem, batches, run = ro.ClusterSizes(SKEWED), [], release.run_releases
    monkeypatch.setattr(release, "run_releases", lambda *a: batches.append(len(a[1])) or run(*a))
    X = np.array([[12, 3], [5, 5], [12, 3], [9, 9]])
    first = problem.evaluate(X)[1]
    assert np.array_equal(problem.evaluate(X[::-1])[1], first[::-1])
    assert (batches, problem.simulations) == ([3], 3)


def test_a_release_with_loss_persists_after_it():
    best = ro.solve(ro.ClusterSizes(SKEWED, equal_lengths=True, loss=0.2)).front[0].design
    profiles = [
        SKEWED.cluster([best["female_length"]] * 2, np.array([0.8, 0.799]) * d) for d in (0.2, 0.6)
    ]
    assert list(ro.simulate_release(SKEWED, *profiles, backend="reference").persists) == [
        True,
        False,
    ]


def test_confirmation_tops_up_a_near_miss_and_drops_a_far_one():
    problem, length = ro.ClusterSizes(SKEWED, equal_lengths=True), critical_length(SKEWED)
    (solution,) = problem.confirm([[0.9995 * length], [0.9 * length], [1.1 * length]]).front
    assert length < solution.design["female_length"] < 1.001 * length
    assert solution.objectives["cost"] == pytest.approx(0.8 * solution.design["female_length"])
    missed = problem.confirm([[0.5 * length], [0.9 * length]])
    assert missed.front == ()
    assert missed.nearest_miss.design["female_length"] == 0.9 * length


@pytest.mark.parametrize(
    ("algorithm", "objectives"),
    [
        (GA(30), ["cost"]),
        (DE(30), ["cost"]),
        (NSGA2(30), ["females", "males"]),
        (SMSEMOA(30), ["females", "males"]),
    ],
)
def test_stock_algorithms_run(algorithm, objectives):
    problem = ro.ClusterSizes(SKEWED, objectives=objectives)
    result = minimize(problem, algorithm, ("n_gen", 40), seed=1)
    assert 4.002 < np.atleast_2d(result.F).sum(axis=1).min() < 4.6


@pytest.mark.parametrize(
    "model", [symmetric(0.056), symmetric(1 / 18), SKEWED.replace(sex_ratio=0.15)]
)
def test_retreating_fronts_are_refused(model):
    with pytest.raises(ro.InputError, match=r"fronts retreat.*Lower the mortalities"):
        ro.ReleaseShape(model)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"objectives": ["costs"]}, "Did you mean cost"),
        ({"objectives": "cost"}, "must be a list"),
        ({"objectives": []}, "at least one"),
        ({"objectives": ["cost", "cost"]}, "only once"),
        ({"loss": 1}, "loss = 1"),
        ({"equal_length": True}, "Did you mean equal_lengths"),
    ],
)
def test_bad_settings_are_explained(settings, message):
    with pytest.raises(ro.InputError, match=message):
        ro.ClusterSizes(SKEWED, **settings)


def test_a_problem_is_immutable_printable_and_copyable():
    problem = ro.ClusterSizes(SKEWED, loss=0.1)
    with pytest.raises(AttributeError, match="loss cannot be changed"):
        problem.loss = 0.2
    assert "loss=0.1" in str(problem)
    X = np.array([[13.0, 3.0]])
    for twin in (copy.deepcopy(problem), pickle.loads(pickle.dumps(problem))):
        assert np.array_equal(twin.evaluate(X), problem.evaluate(X))
    with pytest.raises(ro.InputError, match="no feasible design"):
        problem.decode(None)


@pytest.mark.slow
def test_a_front_that_barely_advances_is_given_time():
    model = symmetric(0.0555, habitat_length=120, habitat_cells=300)
    best = ro.solve(ro.ClusterSizes(model, equal_lengths=True)).front[0]
    assert best.design["female_length"] == pytest.approx(35.1, rel=0.01)


def test_a_habitat_that_shapes_the_answer_is_pointed_out():
    with pytest.warns(ro.AccuracyWarning, match="depend on the size of the habitat"):
        ro.solve(ro.ClusterSizes(symmetric(0.03, 25, habitat_cells=100), equal_lengths=True))


@pytest.mark.slow
def test_heavy_loss_needs_dense_shapes_and_defeats_stable_clusters():
    assert ro.solve(ro.ReleaseShape(SKEWED, loss=0.9)).front[0].objectives["cost"] < 62
    missed = ro.solve(ro.ClusterSizes(SKEWED, loss=0.9))
    assert missed.nearest_miss.design["male_length"] == 60
    assert "free_densities" in missed.notes[-1]


@pytest.mark.parametrize("shift", [0, 17, 300, 590])
def test_a_release_stays_in_one_piece_on_a_longer_ring(shift):
    profiles = np.stack([SKEWED.cluster([length], 0.3) for length in (40, 3)])
    longer = on_ring(np.roll(profiles, shift, axis=2), 2400)
    assert np.array_equal(longer, np.pad(profiles, ((0, 0), (0, 0), (0, 1800))))
