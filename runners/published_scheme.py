"""The baseline of the benchmark: the scheme of Molnár et al. (2013), compiled with Numba.

It is the forward Euler method with central differences, on a ring. It runs until the densities have
stopped changing.
"""

import numpy as np
from numba import njit

from reserve_opt import TwoSexModel
from reserve_opt.arrays import Floats

_STEADY_RATE = 1e-6  # The run ends once no density changes faster than this.
_STEPS_PER_TEST = 100  # Testing the stop rule in every step would only slow the baseline.


def published_verdict(model: TwoSexModel, females: Floats, males: Floats) -> tuple[bool, int]:
    """Return whether a release persists, and the number of steps that it took to settle."""
    dt = 0.4 * model.cell_size**2 / max(model.female_diffusion, model.male_diffusion)
    mixing = dt / model.cell_size**2
    rates = (
        (mixing * model.female_diffusion, dt * model.sex_ratio, dt * model.female_mortality),
        (mixing * model.male_diffusion, dt * (1 - model.sex_ratio), dt * model.male_mortality),
    )
    f, m, other_f, other_m = _aligned_rows(model.habitat_cells)
    f[1:-1] = females
    m[1:-1] = males
    steps = _run(f, m, other_f, other_m, rates, dt)
    return bool(f.mean() > model.saddle_state.females), steps


def _aligned_rows(cells: int) -> list[Floats]:
    """Return four rows with a ghost cell at each end, whose first real cell is aligned."""
    length = 8 * (cells // 8 + 4)
    memory = np.zeros(4 * length + 8)
    start = -(memory.ctypes.data // 8 + 1) % 8
    return [memory[start + row * length :][: cells + 2] for row in range(4)]


@njit(cache=True, fastmath=True, inline="always")
def _step(f: Floats, m: Floats, new_f: Floats, new_m: Floats, rates: tuple) -> None:
    (mix_f, born_f, dead_f), (mix_m, born_m, dead_m) = rates
    keep_f = 1 - dead_f - 2 * mix_f
    keep_m = 1 - dead_m - 2 * mix_m
    cells = len(f) - 2
    f[0], f[cells + 1], m[0], m[cells + 1] = f[cells], f[1], m[cells], m[1]
    for i in range(cells):
        female = f[i + 1]
        male = m[i + 1]
        births = (1 - female - male) * female * male
        next_f = keep_f * female + mix_f * (f[i] + f[i + 2]) + born_f * births
        next_m = keep_m * male + mix_m * (m[i] + m[i + 2]) + born_m * births
        new_f[i + 1] = next_f
        new_m[i + 1] = next_m


@njit(cache=True, fastmath=True)
def _run(f: Floats, m: Floats, other_f: Floats, other_m: Floats, rates: tuple, dt: float) -> int:
    steps = 0
    while True:
        for _ in range(_STEPS_PER_TEST // 2):
            _step(f, m, other_f, other_m, rates)
            _step(other_f, other_m, f, m, rates)
        steps += _STEPS_PER_TEST
        change = 0.0
        for i in range(1, len(f) - 1):
            change = max(change, abs(f[i] - other_f[i]), abs(m[i] - other_m[i]))
        if change < _STEADY_RATE * dt:
            return steps
