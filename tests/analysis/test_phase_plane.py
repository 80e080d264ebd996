"""The closed forms of the stationary solutions, against a plain ODE solver."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import reserve_opt as ro
from reserve_opt.analysis.releases import PhasePlane
from tests.support import SKEWED, symmetric


def integrated(model, start, positions):
    def slopes(_, state):
        return state[1], -model.growth(state[0], state[0])[0] / model.female_diffusion

    settings = {"t_eval": positions, "method": "DOP853", "rtol": 1e-11, "atol": 1e-13}
    return solve_ivp(slopes, (0, positions[-1]), (start, 0), **settings).y


@given(st.floats(0.005, 0.062), st.floats(0.1, 5), st.floats(0.01, 0.99))
def test_a_periodic_solution_solves_the_equation(mortality, diffusion, share):
    plane = PhasePlane(symmetric(mortality, diffusion))
    lowest, *saddles = plane.separatrices
    energy = lowest + share * (min(saddles) - lowest)
    positions = np.linspace(0, plane.period(energy), 21)
    profile = plane.profile(energy, positions)
    densities, slopes = integrated(plane.model, profile[0], positions)
    assert profile == pytest.approx(densities, rel=1e-5)
    assert densities[10] < plane.model.saddle_state.females < densities[0]
    assert (densities[-1], slopes[-1]) == pytest.approx((densities[0], 0), abs=1e-6)
    assert plane.energy(densities, slopes) == pytest.approx(energy, rel=1e-6, abs=1e-13)
    assert positions[-1] > plane.least_period


def test_the_least_period_is_that_of_the_linearized_equation():
    model, h = symmetric(0.05, diffusion=2), 1e-6
    around = model.saddle_state.females + np.array([-h, h])
    stiffness = np.diff(model.growth(around, around)[0])[0] / (2 * h) / 2
    plane = PhasePlane(model)
    assert plane.least_period == pytest.approx(2 * np.pi / np.sqrt(stiffness))
    assert plane.period(plane.separatrices[0]) == pytest.approx(plane.least_period)


def test_the_aperiodic_solution_is_the_critical_nucleus():
    model, positions = symmetric(0.05), np.array([-1e5, -30, -2, 0, 7, 100])
    plane = PhasePlane(model)
    assert plane.period(0) == np.inf
    assert plane.profile(0, positions) == pytest.approx(model.critical_nucleus(positions))


def test_where_fronts_retreat_it_is_a_gap_in_the_population():
    plane, positions = PhasePlane(symmetric(0.06)), np.linspace(0, 40, 9)
    energy = plane.separatrices[2]
    profile = plane.profile(energy, positions)
    assert profile == pytest.approx(integrated(plane.model, profile[0], positions)[0])
    assert profile[0] < plane.model.saddle_state.females
    assert plane.profile(energy, 1e4) == pytest.approx(plane.model.stable_state.females)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: PhasePlane(SKEWED), "sexes that are alike"),
        (lambda plane: plane.period(1e-3), "energy = 0.001 has no bounded solution"),
        (lambda plane: plane.profile(0, [np.nan]), "give finite numbers"),
        (lambda plane: plane.energy([1, 2], [1, 2, 3]), "one slope for each density"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(ro.InputError, match=message):
        call(PhasePlane(symmetric(0.05)))
