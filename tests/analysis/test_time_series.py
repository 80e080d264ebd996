"""Time courses and stage I, against SciPy, the fast simulator and expected.json."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp, trapezoid

import reserve_opt as ro
from reserve_opt.analysis import reserves
from tests.support import LANDSCAPE, RESERVE, SMALL_LANDSCAPE

MODEL = ro.PredatorPreyModel()


def island():
    prey = SMALL_LANDSCAPE.prey.copy()
    prey[2, 2] = np.nan
    quality = np.linspace(0.3, 1, 20).reshape(4, 5)
    return ro.Landscape(prey, SMALL_LANDSCAPE.predators, quality=quality)


def test_a_uniform_landscape_follows_the_equations_without_space():
    def slopes(_, y):
        u, v = y
        return [0.01 * u * (u / 0.07 - 1) * (1 - u / 0.35) - u * v, u * v - 0.05 * v]

    landscape = ro.Landscape(np.full((2, 2), 0.06), 0.1)
    course = reserves.time_course(MODEL, landscape, [[]], cells_per_unit=3, horizon=300)
    u, v = solve_ivp(slopes, (0, 300), [0.06, 0.1], t_eval=course.times, rtol=1e-10, atol=1e-18).y
    for prey in (course.prey, course.prey_outside, course.peak_prey):
        assert prey[0] == pytest.approx(u, rel=1e-3)
    assert course.predators[0] == pytest.approx(v, rel=2e-3)


def test_prey_in_a_closed_reserve_grow_logistically():
    model = MODEL.replace(fence_permeability=0, stocking_density=0.1)
    landscape = ro.Landscape([[0.05, 0, np.nan, 0, 0]], 0.1)
    course = reserves.time_course(model, landscape, [[[0, 0]]], cells_per_unit=4, horizon=8)
    logistic = 0.35 / (1 + 2.5 * np.exp(-course.times))
    assert course.peak_prey[0] == pytest.approx(logistic, rel=1e-3)
    assert course.prey[0] == pytest.approx(logistic / 4, rel=1e-3)
    assert course.predators[0] == pytest.approx(0.075 * np.exp(-0.05 * course.times), rel=1e-4)
    assert not course.prey_outside.any()


@pytest.mark.parametrize("edge", ["no-flux", "periodic"])
def test_a_course_ends_as_the_fast_simulator_does(edge):
    case = MODEL.replace(edge=edge, stocking_density=0.3), island()
    designs, options = [[[0, 0], [1, 2]], [[3, 3], [3, 4]]], {"cells_per_unit": 3, "horizon": 10}
    course = reserves.time_course(*case, designs, intervals=200, **options)
    outcome = ro.simulate_reserves(*case, designs, backend="cpu", step_scale=0.5, **options)
    spillover = trapezoid(course.prey_outside, course.times) / 10
    assert spillover == pytest.approx(outcome.spillover, rel=2e-4)
    assert course.peak_prey[:, -1] / 0.07 - 1 == pytest.approx(outcome.margin, rel=2e-4)


def test_without_a_reserve_the_average_is_the_expected_spillover():
    (expected,) = [each for each in RESERVE["single_designs"] if not each["units"]]
    course = reserves.time_course(MODEL, LANDSCAPE, [[]], cells_per_unit=4, intervals=300)
    # Without a fence there is no thin layer to resolve, so 4 cells a unit are nearly as 12.
    assert trapezoid(course.prey[0], course.times) / 30 == pytest.approx(
        expected["spillover"], rel=2e-3
    )


@pytest.mark.parametrize(
    ("designs", "options", "message"),
    [
        ([[[9, 0]]], {}, "off the map"),
        ([[0, 0]], {}, "designs must be integers"),
        ([[]], {"intervals": 0}, "intervals = 0"),
        ([[]], {"horizon": 1e6, "intervals": 10_000}, r"horizon = 1e\+06 needs .* time steps"),
        ([[]], {"step_scale": 3}, "step_scale = 3"),
    ],
)
def test_bad_input_is_explained(designs, options, message):
    with pytest.raises(ro.InputError, match=message):
        reserves.time_course(MODEL, SMALL_LANDSCAPE, designs, **options)


def test_growth_potential_solves_the_logistic_equation():
    model, landscape = MODEL.replace(managed_growth=0.7, stocking_density=0.06), island()
    potential = reserves.growth_potential(model, landscape, time=2)
    chosen = landscape.candidates
    capacity, start = 0.07 + 0.28 * landscape.quality[chosen], landscape.prey[chosen].clip(0.06)
    solved = solve_ivp(lambda _, u: 0.7 * u * (1 - u / capacity), (0, 2), start, rtol=1e-10, atol=0)
    assert potential[chosen] == pytest.approx(solved.y[:, -1] * 0.12**2, rel=1e-8)
    assert np.isnan(potential[~chosen]).all()


def test_growth_potential_adds_up_to_the_objective():
    problem = ro.ReserveDesign(MODEL, LANDSCAPE, objectives=("growth",))
    x = np.array([0, 5, 17, 31])
    potential = reserves.growth_potential(MODEL, LANDSCAPE)
    total = potential[LANDSCAPE.mask(problem.decode(x)["units"])].sum()
    assert total == pytest.approx(-problem.evaluate(x)[0][0], rel=1e-10)
