"""The reference back end: the two-sex equations by forward Euler and central differences (FTCS).

It works in double precision on the habitat's own cells. Every reported release is confirmed by it,
and the other back ends are tested against it. `f` and `m` are the female and male densities.
"""

import numpy as np

from reserve_opt.arrays import Floats
from reserve_opt.backends.compiling import compiled
from reserve_opt.backends.threads import spread
from reserve_opt.releases.model import TwoSexModel
from reserve_opt.releases.simulate.scheme import ReleaseRules, reference_step, release_rules
from reserve_opt.releases.simulate.verdict import new_records, observe

_STEPS_PER_CHECK = 25  # Steps between two tests of whether a run is decided.


def run(model: TwoSexModel, females: Floats, males: Floats, max_time: float) -> Floats:
    """Return a record for each release, with the columns of verdict.py."""
    rules = release_rules(model)
    dt = reference_step(model)
    records = new_records(len(females))

    def run_one(part: slice) -> None:
        f = females[part.start].copy()
        m = males[part.start].copy()
        _run_to_verdict(f, m, rules, model.cell_size, dt, max_time, records[part])

    spread(run_one, len(females))
    return records


@compiled(nogil=True, error_model="numpy")
def advance(f: Floats, m: Floats, rules: ReleaseRules, dx: float, dt: float, steps: int) -> None:
    """Take `steps` steps in place."""
    # The axes are (buffer, sex, cell). The two buffers take turns as the old and the new state.
    # A ghost cell at either end closes the ring.
    states = np.empty((2, 2, len(f) + 2))
    for i in range(len(f)):
        states[0, 0, i + 1] = f[i]
        states[0, 1, i + 1] = m[i]
    for step in range(steps):
        old = states[step % 2]
        new = states[1 - step % 2]
        _step(old[0], old[1], new[0], new[1], rules, 1 / dx**2, dt)
    last = states[steps % 2]
    for i in range(len(f)):
        f[i] = last[0, i + 1]
        m[i] = last[1, i + 1]


@compiled(error_model="numpy")
def _step(
    f: Floats,
    m: Floats,
    new_f: Floats,
    new_m: Floats,
    rules: ReleaseRules,
    per_dx2: float,
    dt: float,
) -> None:
    f[0] = f[-2]
    f[-1] = f[1]
    m[0] = m[-2]
    m[-1] = m[1]
    theta = rules.sex_ratio
    for i in range(1, len(f) - 1):
        births = (1 - f[i] - m[i]) * f[i] * m[i]
        f_xx = (f[i - 1] - 2 * f[i] + f[i + 1]) * per_dx2
        m_xx = (m[i - 1] - 2 * m[i] + m[i + 1]) * per_dx2
        f_t = rules.female_diffusion * f_xx + theta * births - rules.female_mortality * f[i]
        m_t = rules.male_diffusion * m_xx + (1 - theta) * births - rules.male_mortality * m[i]
        new_f[i] = f[i] + dt * f_t
        new_m[i] = m[i] + dt * m_t


@compiled(nogil=True, error_model="numpy")
def _run_to_verdict(
    f: Floats, m: Floats, rules: ReleaseRules, dx: float, dt: float, max_time: float, record: Floats
) -> None:
    time = 0.0
    interval = 0.0
    while time <= max_time:
        peak, floor, mean = _readings(f, m, rules)
        if observe(record, 0, time, interval, peak, floor, mean):
            return
        advance(f, m, rules, dx, dt, _STEPS_PER_CHECK)
        interval = _STEPS_PER_CHECK * dt
        time += interval


@compiled(error_model="numpy")
def _readings(f: Floats, m: Floats, rules: ReleaseRules) -> tuple[float, float, float]:
    """Return the peak, floor and mean for `observe`. Only the extremes are divided, for speed."""
    max_f = 0.0
    max_m = 0.0
    total = 0.0
    min_f = np.inf
    min_m = np.inf
    min_total = np.inf
    for i in range(len(f)):
        max_f = max(max_f, f[i])
        max_m = max(max_m, m[i])
        min_f = min(min_f, f[i])
        min_m = min(min_m, m[i])
        min_total = min(min_total, f[i] + m[i])
        total += f[i] + m[i]
    peak = max(max_f / rules.female_saddle, max_m / rules.male_saddle)
    # To persist, the total must also exceed ½ everywhere: hence the factor 2.
    floor = min(min_f / rules.female_saddle, min_m / rules.male_saddle, 2 * min_total)
    return peak, floor, total / len(f) / rules.restored_density
