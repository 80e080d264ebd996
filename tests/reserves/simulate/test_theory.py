"""The reserve simulator against closed forms and an independent solver."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import reserve_opt as ro
from reserve_opt.reserves.simulate import reference
from reserve_opt.reserves.simulate.scheme import reserve_scheme
from tests.support import SMALL_LANDSCAPE, masks

STILL = ro.PredatorPreyModel(
    prey_growth=0, predation=0, predator_mortality=0, conversion=0, managed_growth=0
)


def final_state(model, landscape, units, cells, horizon):
    scheme = reserve_scheme(model, landscape, cells, horizon, reference.STEP_FACTOR)
    stages = reference.stages(scheme, masks([units], landscape.shape).ravel())
    next(stages)  # The start.
    return next(stages)[1:]


@pytest.mark.parametrize("edge", ["no-flux", "periodic"])
@pytest.mark.parametrize("avoidance", [0.06, 0.5])
def test_animals_are_conserved_and_never_negative(edge, avoidance):
    prey = SMALL_LANDSCAPE.prey.copy()
    prey[2, 2] = np.nan
    landscape = ro.Landscape(prey, SMALL_LANDSCAPE.predators)
    model = STILL.replace(edge=edge, prey_avoidance=avoidance)
    u, v = final_state(model, landscape, [[0, 0], [1, 2]], cells=2, horizon=3)
    outside = np.nansum(landscape.predators) - landscape.predators[[0, 1], [0, 2]].sum()
    assert (u.sum() / 4, v.sum() / 4) == pytest.approx((np.nansum(prey), outside), rel=1e-12)
    assert min(u.min(), v.min()) >= 0
    assert not v[:2, :2].any()
    assert not u[4:6, 4:6].any()
    assert u[:2, :2].mean() != pytest.approx(prey[0, 0], rel=1e-3)


def test_prey_cross_the_fence_until_they_are_level(backend):
    landscape = ro.Landscape([[0.3, 0, 0], [0, 0, 0]], 0)
    outcome = ro.simulate_reserves(
        STILL, landscape, [[[0, 0]]], cells_per_unit=1, horizon=600, backend=backend
    )
    assert (outcome.margin[0] + 1) * 0.07 == pytest.approx(0.05, rel=1e-4)


def test_the_fence_converges_at_second_order_to_the_exact_flux(backend):
    # Two units in a row: the solution is a cosine series with k tan(k L) = 2γ.
    side, diffusion, horizon = 0.12, 0.0025, 10
    branches = [(n * np.pi, (n + 0.5) * np.pi - 1e-9) for n in range(60)]
    z = np.array([brentq(lambda z: z * np.tan(z) - 2 * 10 * side, *ends) for ends in branches])
    weights = 2 * np.sin(z) ** 2 / (z * (z + np.sin(z) * np.cos(z)))
    decays = diffusion * (z / side) ** 2 * horizon
    exact = 0.1 * (1 - (weights * (1 - np.exp(-decays)) / decays).sum())
    landscape = ro.Landscape([[0.2, 0]], 0)
    errors = np.array(
        [
            ro.simulate_reserves(
                STILL, landscape, [[[0, 0]]], cells_per_unit=cells, horizon=horizon, backend=backend
            ).spillover[0]
            - exact
            for cells in (2, 4, 8)
        ]
    )
    assert np.log2(errors[:-1] / errors[1:]) == pytest.approx(2, abs=0.15)


def test_a_uniform_landscape_follows_the_equations_without_space(backend):
    model, capacity = ro.PredatorPreyModel(prey_growth=0.2), 0.07 + 0.8 * 0.28

    def slopes(_, y):
        u, v, _ = y
        return [0.2 * u * (u / 0.07 - 1) * (1 - u / capacity) - u * v, u * v - 0.05 * v, u / 30]

    solved = solve_ivp(slopes, (0, 30), [0.12, 0.03, 0], rtol=1e-10, atol=1e-12, dense_output=True)
    landscape = ro.Landscape(np.full((2, 2), 0.12), 0.03, quality=0.8)
    outcome = ro.simulate_reserves(model, landscape, [[]], cells_per_unit=4, backend=backend)
    assert outcome.spillover[0] == pytest.approx(solved.y[2, -1], rel=1e-3)
    above = (solved.sol(np.linspace(0, 30, 10_001))[0] > 0.07).mean()
    assert outcome.recovered_area[0] == pytest.approx(above, abs=2e-3)


def test_coexistence_is_an_equilibrium(backend):
    predators = 0.01 * (0.1 / 0.07 - 1) * (1 - 0.1 / 0.35)
    model = ro.PredatorPreyModel(predator_mortality=0.1)
    landscape = ro.Landscape(np.full((2, 2), 0.1), predators)
    outcome = ro.simulate_reserves(model, landscape, [[]], cells_per_unit=2, backend=backend)
    assert outcome.spillover[0] == pytest.approx(0.1, rel=1e-6)


def test_taxis_against_a_fixed_slope_gives_an_exponential_profile():
    # Predators all but stand still, so prey settle where D u' = −k₁ u.
    model = STILL.replace(prey_avoidance=0.01, predator_pursuit=0, predator_diffusion=1e-9)
    landscape = ro.Landscape(0.05, [np.linspace(0.1, 0.5, 12)], unit_size=0.02)
    u, _ = final_state(model, landscape, [], cells=1, horizon=60)
    assert np.diff(np.log(u[0])) == pytest.approx(-0.01 / 0.0025 * 0.02, rel=1e-3)


@pytest.mark.slow
def test_py_pde_agrees_without_reserve_and_taxis():
    pde = pytest.importorskip("pde")
    grid = pde.CartesianGrid([[0, 0.48], [0, 0.6]], [16, 20])
    layers = SMALL_LANDSCAPE.prey, SMALL_LANDSCAPE.predators
    state = pde.FieldCollection(
        [pde.ScalarField(grid, np.kron(x, np.ones((4, 4)))) for x in layers]
    )
    # The default operator would spend far longer compiling than solving.
    laplace = grid.make_operator("laplace", {"derivative": 0}, backend="scipy")

    class Equations(pde.PDEBase):
        def evolution_rate(self, state, t=0):
            (u, v), rate = state.data, state.copy()
            rate.data[0] = 0.0025 * laplace(u) + 0.01 * u * (u / 0.07 - 1) * (1 - u / 0.35) - u * v
            rate.data[1] = 0.009 * laplace(v) + u * v - 0.05 * v
            return rate

    solved = Equations().solve(
        state, 5, dt=0.005, solver="runge-kutta", tracker=None, backend="numpy"
    )
    model = ro.PredatorPreyModel(prey_avoidance=0, predator_pursuit=0)
    ours = final_state(model, SMALL_LANDSCAPE, [], cells=4, horizon=5)
    assert np.array(ours) == pytest.approx(solved.data, rel=2e-4)
