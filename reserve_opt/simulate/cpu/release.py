"""Midpoint steps on the grids of a `ReleasePlan`, with one design in each vector lane.

A state is a flat buffer. Cell `i` holds a vector of females at `(i + _HALO) * _CELL` and a vector
of males after it. The `_HALO` cells at each end repeat the other end of the ring.
"""

from typing import Any

import numpy as np
from numba import njit

from reserve_opt.arrays import Floats, Ints
from reserve_opt.models.two_sex import TwoSexModel
from reserve_opt.simulate.cpu.lanes import (
    LANES,
    aligned_zeros,
    lane,
    load,
    maximum,
    minimum,
    splat,
    store,
)
from reserve_opt.simulate.release_plan import (
    STEPS_PER_CHECK,
    TAPS,
    ReleasePlan,
    ReleaseRules,
    release_plan,
    release_rules,
)
from reserve_opt.simulate.release_verdict import new_records, observe
from reserve_opt.simulate.threads import spread

_HALO = 2
_CELL = 2 * LANES
_TRACE = 1e-10  # Keeps empty cells clear of subnormal numbers, which are slow on many processors.


def run(model: TwoSexModel, females: Floats, males: Floats, max_time: float) -> Floats:
    plan, rules, records = release_plan(model), release_rules(model), new_records(len(females))

    def run_part(part: slice) -> None:
        buffers = aligned_zeros(2, (model.habitat_cells + 2 * _HALO) * _CELL)
        _run_groups(females[part], males[part], plan, rules, max_time, buffers, records[part])

    spread(run_part, len(females), chunk=LANES * min(4, 1 + len(females) // (8 * LANES)))
    return records


@njit(cache=True, nogil=True)
def _run_groups(
    females: Floats,
    males: Floats,
    plan: ReleasePlan,
    rules: ReleaseRules,
    max_time: float,
    buffers: Floats,
    records: Floats,
) -> None:
    for first in range(0, len(females), LANES):
        last = min(first + LANES, len(females))
        _fill_lanes(buffers[0], females[first:last], males[first:last])
        _decide(buffers[0], buffers[1], plan, rules, max_time, records[first:last])


@njit(cache=True)
def _fill_lanes(state: Floats, females: Floats, males: Floats) -> None:
    for cell in range(females.shape[1]):
        at = (cell + _HALO) * _CELL
        store(state, at, splat(_TRACE))
        store(state, at + LANES, splat(_TRACE))
        for design in range(len(females)):
            state[np.uintp(at + design)] = females[design, cell] + _TRACE
            state[np.uintp(at + LANES + design)] = males[design, cell] + _TRACE


@njit(cache=True)
def _decide(
    state: Floats,
    spare: Floats,
    plan: ReleasePlan,
    rules: ReleaseRules,
    max_time: float,
    records: Floats,
) -> None:
    time, cells = 0.0, plan.cells[0]
    if _all_over(state, cells, rules, time, 0.0, records):
        return
    for stage in range(len(plan.cells)):
        if plan.cells[stage] != cells:
            rows = slice(plan.offset[stage], plan.offset[stage] + plan.cells[stage])
            _coarsen(state, cells, spare, plan.sources[rows], plan.weights[rows])
            state, spare, cells = spare, state, plan.cells[stage]
        dt, near, far = plan.time_step[stage], plan.near[stage], plan.far[stage]
        interval, checks = STEPS_PER_CHECK * dt, 0
        while checks < plan.checks[stage] or stage == len(plan.cells) - 1:
            time, checks = time + interval, checks + 1
            if time > max_time:
                return
            for _ in range(STEPS_PER_CHECK):
                _add_slope(spare, state, state, cells, rules, plan.lead[stage], near, far)
                _add_slope(state, state, spare, cells, rules, dt, near, far)
            if _all_over(state, cells, rules, time, interval, records):
                return


@njit(cache=True, inline="always")
def _window(state: Floats, at: int) -> tuple[Any, Any, Any, Any]:
    return (
        load(state, at - 2 * _CELL),
        load(state, at - _CELL),
        load(state, at),
        load(state, at + _CELL),
    )


@njit(cache=True)
def _add_slope(
    out: Floats,
    base: Floats,
    state: Floats,
    cells: int,
    rules: ReleaseRules,
    dt: float,
    near: float,
    far: float,
) -> None:
    """out = base + dt × the time derivative at `state`."""
    for i in range(0, _HALO * _CELL, LANES):
        store(state, i, load(state, i + cells * _CELL))
        store(state, i + (cells + _HALO) * _CELL, load(state, i + _HALO * _CELL))
    spread_f, spread_m = dt * rules.female_diffusion, dt * rules.male_diffusion
    born_f, born_m = dt * rules.sex_ratio, dt * (1 - rules.sex_ratio)
    dead_f, dead_m = dt * rules.female_mortality, dt * rules.male_mortality
    # The stencil slides along in registers, so each value is loaded once.
    f0, f1, f, f3 = _window(state, _HALO * _CELL)
    m0, m1, m, m3 = _window(state, _HALO * _CELL + LANES)
    for at in range(_HALO * _CELL, (cells + _HALO) * _CELL, _CELL):
        f4, m4 = load(state, at + 2 * _CELL), load(state, at + 2 * _CELL + LANES)
        births = (1 - f - m) * (f * m)
        df = born_f * births - dead_f * f
        dm = born_m * births - dead_m * m
        df = df + spread_f * far * (f0 + f4 - 2 * f) + spread_f * near * (f1 + f3 - 2 * f)
        dm = dm + spread_m * far * (m0 + m4 - 2 * m) + spread_m * near * (m1 + m3 - 2 * m)
        store(out, at, load(base, at) + df)
        store(out, at + LANES, load(base, at + LANES) + dm)
        f0, f1, f, f3 = f1, f, f3, f4
        m0, m1, m, m3 = m1, m, m3, m4


@njit(cache=True)
def _coarsen(state: Floats, cells: int, out: Floats, sources: Ints, weights: Floats) -> None:
    for cell in range(len(sources)):
        f, m = splat(0), splat(0)
        for tap in range(TAPS):
            source = sources[cell] + tap
            at = (_HALO + (source if source < cells else source - cells)) * _CELL
            f += weights[cell, tap] * load(state, at)
            m += weights[cell, tap] * load(state, at + LANES)
        store(out, (cell + _HALO) * _CELL, f)
        store(out, (cell + _HALO) * _CELL + LANES, m)


@njit(cache=True, error_model="numpy")
def _all_over(
    state: Floats, cells: int, rules: ReleaseRules, time: float, interval: float, records: Floats
) -> bool:
    most_f, most_m, total = splat(0), splat(0), splat(0)
    least_f, least_m, least_total = splat(2), splat(2), splat(2)
    for at in range(_HALO * _CELL, (cells + _HALO) * _CELL, _CELL):
        f, m = load(state, at), load(state, at + LANES)
        most_f, most_m = maximum(most_f, f), maximum(most_m, m)
        least_f, least_m = minimum(least_f, f), minimum(least_m, m)
        least_total = minimum(least_total, f + m)
        total += f + m
    peak = maximum(most_f / rules.female_saddle, most_m / rules.male_saddle)
    floor = minimum(least_f / rules.female_saddle, least_m / rules.male_saddle)
    floor = minimum(floor, 2 * least_total)
    mean = total / (cells * rules.restored_density)
    over = True
    for i in range(len(records)):
        over &= observe(records, i, time, interval, lane(peak, i), lane(floor, i), lane(mean, i))
    return over
