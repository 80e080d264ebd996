"""The averaged system against closed forms, numerical Jacobians and another integrator."""

import numpy as np
import pytest
from scipy.integrate import odeint
from scipy.optimize import brentq, root

import reserve_opt as ro
from reserve_opt.analysis import reserves

ODE = reserves.AveragedModel()
seeded = pytest.mark.parametrize("seed", range(8))


def random_case(seed):
    random = np.random.default_rng(seed)
    changes = {key: value * np.exp(random.uniform(-0.4, 0.4)) for key, value in ODE}
    return ODE.replace(**changes), random.uniform()


def equations(model, alpha):
    """(37), (38) and (49) to (51), written out anew."""
    a = model.prey_growth + model.prey_growth_rise * alpha
    b = model.predation - model.predation_fall * alpha
    c = model.predator_mortality + model.predator_mortality_rise * alpha**model.mortality_exponent
    A, K, d = model.allee_threshold, model.capacity, model.conversion

    def slopes(y, _=0):
        u, v = y
        return np.array([a * u * (u / A - 1) * (1 - u / K) - b * u * v, d * u * v - c * v])

    return slopes


def numerical_eigenvalues(slopes, state):
    point = np.array([state.prey, state.predators])
    jacobian = [slopes(point + step).imag / 1e-20 for step in 1e-20j * np.eye(2)]
    return np.sort_complex(np.linalg.eigvals(jacobian))[::-1]


def leading(model, alpha):
    state = model.equilibria(alpha)["coexistence"]
    return numerical_eigenvalues(equations(model, alpha), state)[0].real


def test_coexistence_turns_stable_at_alpha_0_42045():
    assert ODE.stabilizing_alpha == pytest.approx(0.42045, abs=5e-6)
    assert ODE.stabilizing_alpha == pytest.approx(0.5**1.25, rel=1e-12)
    assert brentq(lambda alpha: leading(ODE, alpha), 0.2, 0.8) == pytest.approx(0.42045, abs=5e-6)
    alphas = 0.2, 0.42044, ODE.stabilizing_alpha, 0.42046, 0.8
    stable = [ODE.equilibria(alpha)["coexistence"].stable for alpha in alphas]
    assert stable == [False, False, False, True, True]


def test_oscillations_grow_before_that_alpha_and_fade_after_it():
    def growth(alpha):
        state = ODE.equilibria(alpha)["coexistence"]
        path = ODE.trajectory(alpha, state.prey + 1e-6, state.predators, horizon=400)
        swing = np.abs(path.prey - state.prey)
        return swing[-100:].max() / swing[:100].max()

    assert growth(0.419) > 2
    assert growth(0.422) < 0.5


@seeded
def test_the_turn_is_where_the_numerical_jacobian_puts_it(seed):
    model, alpha = random_case(seed)
    # Move c(α) so that the turn is due somewhere near this α.
    due = model.conversion * (model.allee_threshold + model.capacity) / 2
    model = model.replace(predator_mortality=due * (1 - alpha / 2), predator_mortality_rise=due / 2)
    turn = model.stabilizing_alpha
    assert leading(model, turn * (1 - 1e-6)) > 0 > leading(model, turn * (1 + 1e-6))


@pytest.mark.parametrize(
    "changes", [{"predator_mortality": 0.7}, {"conversion": 5}, {"predator_mortality_rise": 0}]
)
def test_there_may_be_no_turn(changes):
    assert ODE.replace(**changes).stabilizing_alpha is None


@seeded
def test_the_equilibria_are_all_that_a_root_finder_finds(seed):
    model, alpha = random_case(seed)
    slopes, states = equations(model, alpha), model.equilibria(alpha).values()
    starts = [(u, v) for u in np.linspace(0, 0.6, 25) for v in (0, 0.3, 1, 3)]
    roots = [root(slopes, start, tol=1e-13).x for start in starts]
    found = {(*x.round(7),) for x in roots if np.abs(slopes(x)).max() < 1e-13 and x.min() > -1e-9}
    assert found == {(round(each.prey, 7), round(each.predators, 7)) for each in states}
    for state in states:
        expected = numerical_eigenvalues(slopes, state)
        assert state.eigenvalues == pytest.approx(expected, rel=1e-9)
        assert state.stable == (expected.real < 0).all()


def test_the_eigenvalues_without_predators_have_closed_forms():
    a, b, c = ODE.rates(0.5)
    assert (a, b, c) == pytest.approx((1.05, 0.725, 0.26 + 0.74 * 0.5**0.8))
    states = ODE.equilibria(0.5)
    assert states["extinction"].eigenvalues == pytest.approx([-c, -a])
    assert states["threshold"].eigenvalues == pytest.approx([a * (1 - 0.07 / 0.35), 0.21 - c])
    assert states["capacity"].eigenvalues == pytest.approx([1.05 - c, a * (1 - 0.35 / 0.07)])


@pytest.mark.parametrize(("conversion", "prey_alone_are_stable"), [(1, True), (12, False)])
def test_coexistence_needs_predators_to_break_even_between_a_and_k(
    conversion, prey_alone_are_stable
):
    states = ODE.replace(conversion=conversion).equilibria(0.5)
    assert list(states) == ["extinction", "threshold", "capacity"]
    assert states["capacity"].stable == prey_alone_are_stable


@seeded
def test_trajectories_agree_with_lsoda(seed):
    model, alpha = random_case(seed)
    prey, predators = np.array([0.05, 0.15, 0.6]), np.array([[0], [0.2], [1.5]])
    path = model.trajectory(alpha, prey, predators, horizon=20, intervals=40)
    assert path.prey.shape == path.predators.shape == (3, 3, 41)
    for i, j in np.ndindex(3, 3):
        start = prey[j], predators[i, 0]
        expected = odeint(equations(model, alpha), start, path.times, rtol=1e-12, atol=1e-15)
        ours = np.column_stack([path.prey[i, j], path.predators[i, j]])
        assert ours == pytest.approx(expected, rel=1e-6, abs=1e-11)


def test_tiny_densities_keep_their_precision():
    path = ODE.trajectory(0.5, 0, 2, horizon=300)
    assert not path.prey.any()
    assert np.log(path.predators / 2) == pytest.approx(-ODE.rates(0.5)[2] * path.times, abs=1e-8)


def test_a_crowded_start_falls_to_capacity():
    assert ODE.trajectory(0.5, 1e6, 0).prey[-1] == pytest.approx(0.35, rel=1e-8)


def test_delta_is_four_and_free_of_the_unit_of_length():
    model = ro.PredatorPreyModel()
    assert reserves.scale_separation(model) == pytest.approx(4)
    assert reserves.scale_separation(model.rescaled(1000), length=1000) == pytest.approx(4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ODE.replace(capacity=0.05), "allee_threshold = 0.07 .* below capacity = 0.05"),
        (lambda: ODE.replace(predation_fall=0.8), "predation_fall = 0.8 .* below predation"),
        (lambda: ODE.replace(conversoin=1), "Did you mean conversion"),
        (lambda: ODE.equilibria(1.2), "alpha = 1.2 .* less than or equal to 1"),
        (lambda: ODE.rates(float("nan")), "alpha = nan"),
        (lambda: ODE.trajectory(0.5, [0.1, -1], 1), "prey = -1 is not allowed"),
        (lambda: ODE.trajectory(0.5, 0.1, np.nan), "predators = nan is not allowed"),
        (lambda: ODE.trajectory(0.5, [1, 2], [1, 2, 3]), r"shape \(2,\) and predators \(3,\)"),
        (lambda: ODE.trajectory(0.5, [], []), "0 starts"),
        (lambda: ODE.trajectory(0.5, 1, 1, intervals=10**9), "intervals = 1,000,000,000"),
        (lambda: ODE.trajectory(0.5, 1, 1, horizon=0), "horizon = 0"),
        (lambda: reserves.scale_separation(ODE), "model must be a PredatorPreyModel"),
        (lambda: reserves.scale_separation(ro.PredatorPreyModel(), length=-1), "length = -1"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(ro.InputError, match=message):
        call()
