"""The release simulator against closed forms and an independent solver."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import reserve_opt as ro
from reserve_opt.releases.simulate import cpu
from reserve_opt.releases.simulate.reference import advance
from reserve_opt.releases.simulate.scheme import release_rules
from reserve_opt.releases.simulate.verdict import MEAN
from tests.support import SKEWED, critical_length, release_clusters, symmetric


@pytest.mark.parametrize("state", [SKEWED.stable_state, SKEWED.saddle_state])
def test_equilibria_stay(state):
    f, m = (np.full(600, density) for density in state)
    advance(f, m, release_rules(SKEWED), 0.1, 0.004, 10_000)
    assert np.abs([f - state.females, m - state.males]).max() < 1e-12


def test_a_uniform_release_follows_the_equation_without_space(backend):
    start = np.outer([0.999, 1.001, 1.3], SKEWED.saddle_state)
    females, males = (np.repeat(start[:, [sex]], 600, axis=1) for sex in (0, 1))
    outcome = ro.simulate_release(SKEWED, females, males, backend=backend)
    assert list(outcome.status) == ["extinct", "persists", "persists"]
    solved = solve_ivp(
        lambda _, y: SKEWED.growth(*y),
        (0, 1000),
        start[2],
        events=lambda _, y: y.sum() - 0.9 * SKEWED.stable_state.total,
        rtol=1e-10,
        atol=1e-12,
    )
    assert outcome.restoration_time[2] == pytest.approx(solved.t_events[0][0], rel=2e-3)


@pytest.mark.parametrize("model", [symmetric(0.04), SKEWED.replace(male_diffusion=2)])
def test_fronts_move_at_their_speed(backend, model):
    model = model.replace(habitat_length=300, habitat_cells=1200)
    short, long = release_clusters(model, [60, 140], backend=backend).restoration_time
    assert 40 / (short - long) == pytest.approx(model.front_speed, rel=2e-3)


def test_the_critical_nucleus_is_the_threshold(backend):
    model = symmetric(0.04, habitat_length=120, habitat_cells=1200)
    profiles = np.outer([0.9995, 1.0005], model.critical_nucleus(model.positions))
    outcome = ro.simulate_release(model, profiles, profiles, backend=backend)
    assert list(outcome.status) == ["extinct", "persists"]


def test_the_reference_converges_at_second_order():
    def drift(cells):
        model = symmetric(0.04, habitat_length=240, habitat_cells=cells)
        nucleus = model.critical_nucleus(model.positions)
        f, m, dt = nucleus.copy(), nucleus.copy(), 0.4 * model.cell_size**2
        advance(f, m, release_rules(model), model.cell_size, dt, round(16 / dt))
        return np.abs(f - nucleus).max()

    errors = np.array([drift(cells) for cells in (240, 480, 960)])
    assert np.log2(errors[:-1] / errors[1:]) == pytest.approx(2, abs=0.05)


def test_without_births_and_deaths_the_animals_are_conserved(monkeypatch):
    # One sex alone has no births.
    rules = release_rules(SKEWED)._replace(female_mortality=0.0, female_saddle=1e-9)
    females = np.random.default_rng(0).random(600) * (np.arange(600) % 550 < 100)
    monkeypatch.setattr(cpu, "release_rules", lambda _: rules)
    mean = cpu.run(SKEWED, females[None], np.zeros((1, 600)), 100.0)[0, MEAN]
    assert mean * rules.restored_density == pytest.approx(females.mean(), rel=1e-4)
    f = females.copy()
    advance(f, np.zeros(600), rules, 0.1, 0.004, 5000)
    assert f.sum() == pytest.approx(females.sum(), rel=1e-12)
    assert f.max() < 0.4


@pytest.mark.slow
def test_a_spectral_solver_gives_the_same_verdicts():
    model = SKEWED.replace(male_diffusion=0.5, habitat_cells=300)
    lengths = critical_length(model) * np.array([0.998, 1.002])
    y = np.array([model.cluster(lengths, density) for density in model.stable_state])
    dt = 0.05
    rates = -np.outer([1, 0.5], (2 * np.pi * np.fft.rfftfreq(300, model.cell_size)) ** 2)[:, None]
    # Strang splitting, with exact diffusion. The half steps between two reactions make a whole one.
    diffusion, whole_step = np.exp(rates * dt / 2), np.exp(rates * dt)
    for _ in range(round(900 / dt)):
        y = np.fft.irfft(np.fft.rfft(y) * diffusion)
        y = y + dt * np.array(model.growth(*(y + dt / 2 * np.array(model.growth(*y)))))
        diffusion = whole_step
    assert y.sum(axis=0).mean(axis=1) == pytest.approx([0, model.stable_state.total], abs=1e-2)
