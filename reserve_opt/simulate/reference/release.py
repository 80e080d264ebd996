"""Explicit Euler with second-order differences on the habitat's own cells."""

import numpy as np
from numba import njit

from reserve_opt.arrays import Floats
from reserve_opt.models.two_sex import TwoSexModel
from reserve_opt.simulate.release_plan import ReleaseRules, reference_step, release_rules
from reserve_opt.simulate.release_verdict import new_records, observe
from reserve_opt.simulate.threads import spread

_STEPS_PER_CHECK = 25


def run(model: TwoSexModel, females: Floats, males: Floats, max_time: float) -> Floats:
    rules, dt, records = release_rules(model), reference_step(model), new_records(len(females))

    def run_one(part: slice) -> None:
        f, m = females[part.start].copy(), males[part.start].copy()
        _decide(f, m, rules, model.cell_size, dt, max_time, records[part])

    spread(run_one, len(females))
    return records


@njit(cache=True, nogil=True, error_model="numpy")
def advance(f: Floats, m: Floats, rules: ReleaseRules, dx: float, dt: float, steps: int) -> None:
    """Take `steps` steps in place."""
    theta, per_dx2 = rules.sex_ratio, 1 / dx**2
    old_f, old_m = np.empty(len(f) + 2), np.empty(len(m) + 2)
    for _ in range(steps):
        _copy_round_the_ring(f, old_f)
        _copy_round_the_ring(m, old_m)
        for i in range(len(f)):
            births = (1 - f[i] - m[i]) * f[i] * m[i]
            f_xx = (old_f[i] - 2 * f[i] + old_f[i + 2]) * per_dx2
            m_xx = (old_m[i] - 2 * m[i] + old_m[i + 2]) * per_dx2
            f_t = rules.female_diffusion * f_xx + theta * births - rules.female_mortality * f[i]
            m_t = rules.male_diffusion * m_xx + (1 - theta) * births - rules.male_mortality * m[i]
            f[i] += dt * f_t
            m[i] += dt * m_t


@njit(cache=True)
def _copy_round_the_ring(density: Floats, padded: Floats) -> None:
    for i in range(len(density)):
        padded[i + 1] = density[i]
    padded[0], padded[-1] = density[-1], density[0]


@njit(cache=True, nogil=True, error_model="numpy")
def _decide(
    f: Floats, m: Floats, rules: ReleaseRules, dx: float, dt: float, max_time: float, record: Floats
) -> None:
    time, interval = 0.0, 0.0
    while time <= max_time:
        peak, floor, total = 0.0, np.inf, 0.0
        for i in range(len(f)):
            over_f, over_m = f[i] / rules.female_saddle, m[i] / rules.male_saddle
            peak = max(peak, max(over_f, over_m))
            floor = min(floor, min(over_f, over_m, 2 * (f[i] + m[i])))
            total += f[i] + m[i]
        if observe(record, 0, time, interval, peak, floor, total / len(f) / rules.restored_density):
            return
        advance(f, m, rules, dx, dt, _STEPS_PER_CHECK)
        interval = _STEPS_PER_CHECK * dt
        time += interval
