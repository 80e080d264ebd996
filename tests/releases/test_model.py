import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.optimize import minimize_scalar

import reserve_opt as ro
from reserve_opt.releases.travelling_front import front_speed
from tests.support import SKEWED, random_model, symmetric


@pytest.mark.parametrize("seed", range(5))
def test_nothing_grows_at_the_equilibria(seed):
    model = random_model(seed)
    assert model.saddle_state.total < 0.5 < model.stable_state.total
    for state in (model.saddle_state, model.stable_state):
        assert model.growth(*state) == pytest.approx((0, 0), abs=1e-14)


def test_viable_range_is_where_models_can_be_made():
    model = SKEWED.replace(sex_ratio=0.5, female_mortality=0.04, male_mortality=0.01)
    for edge, inwards in zip(model.viable_sex_ratios, (1e-9, -1e-9), strict=True):
        inside = model.replace(sex_ratio=edge + inwards)
        assert inside.stable_state.total == pytest.approx(0.5, abs=1e-3)
        with pytest.raises(ro.InputError, match="cannot sustain"):
            model.replace(sex_ratio=edge - inwards)


def test_best_sex_ratio_gives_the_greatest_density():
    model = SKEWED.replace(sex_ratio=0.5, female_mortality=0.04, male_mortality=0.01)
    best = minimize_scalar(
        lambda ratio: -model.replace(sex_ratio=ratio).stable_state.total, bounds=(0.3, 0.9)
    )
    assert model.best_sex_ratio == pytest.approx(best.x, abs=1e-4)
    assert model.greatest_density == pytest.approx(-best.fun)


def test_critical_nucleus_is_stationary_and_has_its_cost():
    model, x, h = symmetric(0.04, diffusion=2), np.linspace(-20, 20, 41), 1e-3
    u = model.critical_nucleus(x)
    curvature = (model.critical_nucleus(x - h) - 2 * u + model.critical_nucleus(x + h)) / h**2
    assert 2 * curvature + model.growth(u, u)[0] == pytest.approx(0, abs=1e-8)
    assert 2 * quad(model.critical_nucleus, -300, 300)[0] == pytest.approx(
        model.critical_nucleus_cost
    )
    assert symmetric(0.04).critical_nucleus_cost == pytest.approx(7.07600, abs=1e-5)
    with pytest.raises(ro.InputError, match="closed form only"):
        SKEWED.critical_nucleus(0)


@pytest.mark.parametrize("mortality", [0.01, 0.04, 0.055, 0.06])
def test_front_solver_gives_the_closed_form(mortality):
    model = symmetric(mortality, diffusion=0.3)
    assert front_speed(model) == pytest.approx(model.front_speed, abs=1e-6)
    assert (model.front_speed > 0) == (mortality < 1 / 18)


@pytest.mark.slow
@pytest.mark.parametrize("sex_ratio", [0.1, 0.5])
def test_a_front_of_long_lived_animals_moves_as_a_plain_simulation_does(sex_ratio):
    model = ro.TwoSexModel(sex_ratio=sex_ratio, female_mortality=0.001, male_mortality=0.002)
    cell, step = 0.5, 0.1
    # The trace ahead of the front keeps clear of subnormal numbers, which are slow.
    state = np.array(model.stable_state)[:, None] * (np.arange(2400) < 100) + 1e-50
    places = []
    for _ in range(2):
        for _ in range(round(1200 / step)):
            flow = step / cell**2 * np.diff(state)
            state += step * np.array(model.growth(*state))
            state[:, :-1] += flow
            state[:, 1:] -= flow
        places.append(cell * np.count_nonzero(state.sum(axis=0) > 0.5))
    assert model.front_speed == pytest.approx(np.diff(places)[0] / 1200, rel=0.01)


@given(st.floats(0, 60), st.floats(0, 1), st.sampled_from([600, 601]))
def test_a_cluster_holds_its_length_times_its_density(length, density, cells):
    model = SKEWED.replace(habitat_cells=cells)
    profile = model.cluster(length, density)
    assert profile.sum() * model.cell_size == pytest.approx(length * density, abs=1e-9)
    assert np.array_equal(profile, profile[::-1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sex_ratio": 0.1}, r"sex_ratio = 0.1 cannot sustain .* between 0.139 and 0.861"),
        ({"sex_ratio": 1.5}, "sex_ratio = 1.5 is not allowed: it must be less than 1"),
        ({"female_mortality": 0.2}, "No sex_ratio can sustain"),
        ({"male_diffusion": float("nan")}, "male_diffusion = nan .* finite"),
        ({"male_diffusion": True}, "it must be a number"),
        ({"sex_ration": 0.5}, "Did you mean sex_ratio"),
    ],
)
def test_impossible_parameters_are_explained(change, message):
    with pytest.raises(ro.InputError, match=message):
        SKEWED.replace(**change)


def test_a_model_is_immutable_and_prints_as_code():
    with pytest.raises(ValueError, match="frozen"):
        SKEWED.sex_ratio = 0.5
    assert eval(str(SKEWED), {"TwoSexModel": ro.TwoSexModel}) == SKEWED


def test_animals_that_all_but_never_die_are_refused():
    with pytest.raises(ro.InputError, match="too near 0"):
        ro.TwoSexModel(sex_ratio=0.5, female_mortality=1e-320, male_mortality=1e-320)
